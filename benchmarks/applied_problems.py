"""Constrained fits from applications, each in any size."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lmrun import Problem


def _zero(function: Any) -> NonlinearConstraint:
    return NonlinearConstraint(function, 0, 0)


def hanging_chain(links: int) -> Problem:
    """Links of one length between two hooks, with the joints as near to the floor as they get."""

    def stretch(joints: Any) -> Any:
        steps = jnp.diff(joints, axis=0, prepend=jnp.zeros((1, 2)), append=jnp.array([[1.0, 0.2]]))
        return jnp.sum(steps**2, axis=1) - (1.6 / links) ** 2

    along = np.linspace(0, 1, links + 1)[1:-1]
    x0 = np.c_[along, 0.2 * along - along * (1 - along)]
    return Problem(c=lambda joints: joints[:, 1] + 2, x0=x0, constraints=_zero(stretch))


def swing_up(steps: int) -> Problem:
    """The least torque that brings a pendulum to rest at the top in four seconds."""

    def dynamics(x: Any) -> Any:
        angle, speed = jnp.r_[0, x["angle"], jnp.pi], jnp.pad(x["speed"], 1)
        force = x["torque"] - 3 * jnp.sin(angle[:-1])
        return jnp.stack([jnp.diff(angle), jnp.diff(speed)]) - 4 / steps * jnp.stack(
            [speed[1:], force]
        )

    x0 = {
        "angle": np.linspace(0, 3, steps - 1),
        "speed": np.ones(steps - 1),
        "torque": np.zeros(steps),
    }
    return Problem(c=lambda x: x["torque"], x0=x0, constraints=_zero(dynamics))


def directions(count: int) -> Problem:
    """A smooth path of unit vectors through noisy ones."""
    t = np.linspace(0, 6, count)
    seen = np.c_[np.cos(t), np.sin(t), np.sin(3 * t)]
    seen += np.random.default_rng(count).normal(0, 0.3, seen.shape)
    return Problem(
        c=lambda x: (x - seen, 5 * jnp.diff(x, axis=0)),
        x0=seen,
        constraints=_zero(lambda x: jnp.sum(x**2, axis=1) - 1),
    )


def rotation(size: int) -> Problem:
    """The orthogonal matrix that best maps one cloud of points to another."""
    random = np.random.default_rng(size)
    points, turn = random.normal(size=(40, size)), np.linalg.qr(random.normal(size=(size, size)))[0]
    seen = points @ turn + random.normal(size=points.shape)
    return Problem(
        c=lambda q: points @ q - seen,
        x0=np.linalg.lstsq(points, seen)[0],
        constraints=_zero(lambda q: (q.T @ q - jnp.eye(size))[np.triu_indices(size)]),
    )


def logistic_growth(steps: int) -> Problem:
    """The rate and the capacity of a population, whose equation is a constraint on its course."""
    t = np.linspace(0, 10, steps)
    seen = 5 / (1 + 20 * np.exp(-0.9 * t)) + np.random.default_rng(steps).normal(0, 0.2, steps)

    def equation(x: Any) -> Any:
        middle = (x["size"][1:] + x["size"][:-1]) / 2
        return jnp.diff(x["size"]) - t[1] * x["rate"] * middle * (1 - middle / x["capacity"])

    x0 = {"size": seen, "rate": 0.3, "capacity": 8.0}
    return Problem(c=lambda x: x["size"] - seen, x0=x0, constraints=_zero(equation))


def convex_curve(points: int) -> Problem:
    seen = np.linspace(-1, 1, points) ** 2 + np.random.default_rng(points).normal(0, 0.1, points)
    bends = LinearConstraint(np.diff(np.eye(points), 2, axis=0), lb=0)
    return Problem(c=lambda x: x - seen, x0=seen, constraints=bends)
