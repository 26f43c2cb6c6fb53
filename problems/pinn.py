"""Physics-informed networks: a network u that solves a differential equation at random points.

F is the mean squared residual of the equation at points inside the domain, plus the mean squared
difference from the known solution at points on its boundary.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lmrun import Examples, Problem, checks
from lmrun.losses import Squares

Field = Callable[[Array], Array]
_TEST_POINTS = 2000


class Equation(ABC):
    """On the unit cube. The boundary values come from the solution."""

    dim: int
    hidden: tuple[int, ...]
    points: int
    axes = "$x_1$", "$x_2$"

    @abstractmethod
    def solution(self, points: Any, numpy: Any = np) -> Any:
        """At points whose coordinates lie on the last axis."""

    @abstractmethod
    def residual(self, u: Field, point: Array) -> Array: ...

    def faces(self) -> list[tuple[int, float]]:
        """Where the values are given, as a coordinate and its value."""
        return [(axis, side) for axis in range(self.dim) for side in (0.0, 1.0)]


def _derivative(u: Field, direction: Array) -> Field:
    return lambda point: jax.jvp(u, (point,), (direction,))[1]


def _laplacian(u: Field, point: Array) -> Array:
    def second(direction: Array) -> Array:
        return _derivative(_derivative(u, direction), direction)(point)

    return jax.vmap(second)(jnp.eye(len(point), dtype=point.dtype)).sum()


class Poisson2d(Equation):
    """−Δu = 2π²·sin πx₁·sin πx₂."""

    dim, hidden, points = 2, (48, 48), 800

    def solution(self, points: Any, numpy: Any = np) -> Any:
        return numpy.sin(np.pi * points).prod(axis=-1)

    def residual(self, u: Field, point: Array) -> Array:
        return _laplacian(u, point) + 2 * np.pi**2 * self.solution(point, jnp)


class Poisson5d(Equation):
    """−Δu = π²·Σ cos πxᵢ."""

    dim, hidden, points = 5, (20, 20, 20), 2400

    def solution(self, points: Any, numpy: Any = np) -> Any:
        return numpy.cos(np.pi * points).sum(axis=-1)

    def residual(self, u: Field, point: Array) -> Array:
        return _laplacian(u, point) + np.pi**2 * self.solution(point, jnp)


class Burgers(Equation):
    """∂u/∂t + u·∂u/∂x = ν·∂²u/∂x², with the coordinates (x, t)."""

    dim, hidden, points = 2, (32, 32, 32), 1200
    axes = "$x$", "$t$"
    viscosity = 0.02

    def solution(self, points: Any, numpy: Any = np) -> Any:
        """A fast front overtakes a slow one. It is −2ν·∂(log φ)/∂x for a φ that solves the heat
        equation (Cole and Hopf), here a sum of three exponentials."""
        x, t = points[..., :1], points[..., 1:]
        speeds, offsets = np.array([1.0, 0.5, 0.0]), np.array([0.4, 0.3, 0.0])
        terms = numpy.exp((offsets - speeds * x + speeds**2 * t / 2) / (2 * self.viscosity))
        return (speeds * terms).sum(axis=-1) / terms.sum(axis=-1)

    def residual(self, u: Field, point: Array) -> Array:
        along_x, along_t = jnp.eye(2, dtype=point.dtype)
        slope = _derivative(u, along_x)
        diffusion = self.viscosity * _derivative(slope, along_x)(point)
        return _derivative(u, along_t)(point) + u(point) * slope(point) - diffusion

    def faces(self) -> list[tuple[int, float]]:
        return [(0, 0.0), (0, 1.0), (1, 0.0)]


EQUATIONS = {"poisson2d": Poisson2d(), "poisson5d": Poisson5d(), "burgers": Burgers()}


class Layer(NamedTuple):
    weights: Any
    bias: Any


def perceptron(layers: list[Layer], values: Any, numpy: Any = jnp) -> Any:
    """Each layer but the last is followed by tanh."""
    for weights, bias in layers[:-1]:
        values = numpy.tanh(values @ weights + bias)
    weights, bias = layers[-1]
    return values @ weights + bias


def network(layers: list[Layer], points: Any, numpy: Any = jnp) -> Any:
    return perceptron(layers, 2 * points - 1, numpy)[..., 0]


def _interior(equation: Equation, layers: list[Layer], point: Array) -> Array:
    return equation.residual(partial(network, layers), point)


def _boundary(layers: list[Layer], point: Array, value: Array) -> Array:
    return network(layers, point) - value


@dataclass(frozen=True)
class Pinn:
    """A tanh network that solves a differential equation whose solution is known.

    Attributes:
        equation: "poisson2d", "poisson5d" or "burgers".
        hidden: The widths of the hidden layers. None leaves them to the equation.
        points: The random points inside the domain. None leaves their number to the equation.
        boundary_share: The points on the boundary, as a multiple of those inside.
    """

    equation: str = "poisson2d"
    hidden: tuple[int, ...] | None = None
    points: int | None = None
    boundary_share: float = 0.25

    def __post_init__(self) -> None:
        checks.validate(
            self,
            equation=checks.one_of(*EQUATIONS),
            hidden=checks.optional(checks.several(checks.integer(1))),
            points=checks.optional(checks.integer(1)),
            boundary_share=checks.positive,
        )
        weights = sum((before + 1) * after for before, after in pairwise(self._widths))
        points = (1 + self.boundary_share) * (self.points or 0)
        size = 8 * checks.VECTORS_HELD * (weights + points)
        checks.require_memory("the network and its points", size, on_device=True)

    @property
    def _widths(self) -> tuple[int, ...]:
        equation = EQUATIONS[self.equation]
        return equation.dim, *(equation.hidden if self.hidden is None else self.hidden), 1

    def build(self, seed: int = 0) -> Problem:
        """The problem, with all of its randomness drawn from `seed`."""
        equation, random = EQUATIONS[self.equation], np.random.default_rng(seed)
        inside = random.uniform(size=(self.points or equation.points, equation.dim))
        edge = _on_the_boundary(equation, max(round(self.boundary_share * len(inside)), 1), random)
        tests = random.uniform(size=(_TEST_POINTS, equation.dim))

        def errors(layers: list[Layer]) -> dict[str, float]:
            truth = equation.solution(tests)
            distance = np.linalg.norm(network(layers, tests, np) - truth)
            return {"relative_error": float(distance / np.linalg.norm(truth))}

        return Problem(
            c={
                "interior": Examples(partial(_interior, equation), inside),
                "boundary": Examples(_boundary, edge, equation.solution(edge)),
            },
            h={"interior": Squares(1 / len(inside)), "boundary": Squares(1 / len(edge))},
            x0=[_first_layer(*sizes, random) for sizes in pairwise(self._widths)],
            metrics=errors,
            track=errors,
            plot=partial(_plot, equation),
        )


def _first_layer(inputs: int, outputs: int, random: np.random.Generator) -> Layer:
    """Weights as in Glorot and Bengio (2010). Without biases it would be an odd function."""
    weights = random.normal(size=(inputs, outputs)) * np.sqrt(2 / (inputs + outputs))
    return Layer(weights, 0.1 * random.normal(size=outputs))


def _on_the_boundary(equation: Equation, count: int, random: np.random.Generator) -> np.ndarray:
    points, faces = random.uniform(size=(count, equation.dim)), equation.faces()
    for place, (axis, side) in enumerate(faces):
        points[place :: len(faces), axis] = side
    return points


def _plot(equation: Equation, layers: list[Layer], figure: Any) -> None:
    """On the plane of the first two coordinates. Any others are ½."""
    across, up = np.meshgrid(*[np.linspace(0, 1, 101)] * 2)
    points = np.stack([across, up, *[np.full_like(up, 0.5)] * (equation.dim - 2)], axis=-1)
    values = network(layers, points, np)
    error = values - equation.solution(points)
    largest = np.abs(error).max()
    panels = (
        ("the network", values, {"cmap": "viridis"}),
        ("its error", error, {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}),
    )
    for axes, (title, field, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        image = axes.imshow(field, origin="lower", extent=(0, 1, 0, 1), **colours)
        figure.colorbar(image, cax=axes.inset_axes((1.05, 0, 0.05, 1)))
        axes.set(title=title, xlabel=equation.axes[0], ylabel=equation.axes[1])
        axes.grid(False)
