"""Seeded random fits, each with a twin in NumPy, and their comparison on every route.

Models come in families. Those of one family share a function, and differ in their data, scales,
bounds and in the globals that the function reads, as the fits of a user's session do.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import programs
import scipy.optimize
from jax import lax

import lmrun
from lmrun._jaxpr.vectorisation import vectorised

ROUTES = "single", "plan", "batch", "functional", "plain"
T = np.linspace(0.1, 2, 24)
#: What the functions below read, besides their arguments. `Family.model` changes it.
STATE = {"rate": np.ones(1)}


class Core(NamedTuple):
    """A map from `size` parameters near 1 to predictions near 1."""

    size: int
    jax: Callable
    numpy: Callable


def _either(size, function):
    return Core(size, lambda p: function(p, jnp), lambda p: function(p, np))


def _curve(random):
    terms = [
        lambda a, b, xp: a * xp.exp(-b * T * STATE["rate"]),
        lambda a, b, xp: a * xp.sin(3 * b * T),
        lambda a, b, xp: a * T**b,
        lambda a, b, xp: a / (1 + (4 * (T - b)) ** 2),
        lambda a, b, xp: xp.where(T > 1, a * xp.log1p(b * T), b * T),
    ]
    chosen = [terms[k] for k in random.choice(len(terms), random.integers(1, 3), replace=False)]

    def curve(p, xp):
        return sum(term(p[2 * k], p[2 * k + 1], xp) for k, term in enumerate(chosen))

    return _either(2 * len(chosen), curve)


def _control_flow(random):
    twin = programs.generate(random.integers(2**32), 0, depth=2)
    mixing = np.random.default_rng(0).normal(size=(12, programs.SIZE))
    return Core(programs.SIZE, lambda p: mixing @ twin.jax(p), lambda p: mixing @ twin.numpy(p))


def _decay(state, _=None):
    """Made once, so that JAX finds its trace again."""
    value, rate = state
    value = value - 0.05 * STATE["rate"][0] * rate * value
    return (value, rate), value


def _turn(_, state):
    return _decay(state)[0]


def _persistent_body(random):
    start, last = (lambda p: (p[0] * jnp.ones(T.size), p[1] * T)), (lambda state: state[0])
    steps, function = [
        (9, lambda p: lax.scan(_decay, start(p), length=9)[1][-1]),
        (40, lambda p: lax.scan(_decay, start(p), length=40)[1][-1]),
        (9, lambda p: last(lax.fori_loop(0, 9, _turn, start(p)))),
        (1, lambda p: lax.cond(p[0] > 0, _decay, _decay, start(p))[1]),
        (1, lambda p: jax.checkpoint(_decay)(start(p))[1]),
    ][random.integers(5)]
    return Core(2, function, lambda p: p[0] * (1 - 0.05 * STATE["rate"][0] * p[1] * T) ** steps)


def _python_loop(random):
    """Long enough for the loop vectoriser."""
    size, count = int(random.integers(3, 7)), int(random.integers(24, 30))
    formulas = [
        lambda p, i, j, w, xp: w * p[i] * xp.cos(p[j] / 2),
        lambda p, i, j, w, xp: xp.where(p[i] > -w, p[i] ** 2, -p[j]) + p[j] / w,
        lambda p, i, j, w, xp: xp.sum(p[min(i, size - 2) :][:2] * np.array([w, -0.3])),
        lambda p, i, j, w, xp: xp.maximum(p[i], -w) * xp.exp(-w * p[::-1][j]),
        lambda p, i, j, w, xp: xp.stack([p[i], p[j]]) @ np.array([w, 1.0]) + xp.tanh(p[i] * w),
        lambda p, i, j, w, xp: xp.roll(p, j)[i] * STATE["rate"][0] + xp.sqrt(w + p[i] ** 2),
    ]
    chosen = random.choice(len(formulas), 2)
    rows = [
        (formulas[random.choice(chosen)], k % size, int(random.integers(size)), 0.5 + k / count)
        for k in range(count)
    ]
    return _either(size, lambda p, xp: xp.array([f(p, *row, xp) for f, *row in rows]))


def _sparse(random):
    """A band, or couplings at random."""
    size = int(random.choice([60, 130, 520]))
    is_banded = random.random() < 0.5
    partners = np.arange(1, size + 1).clip(0, size - 1) if is_banded else random.permutation(size)
    return _either(size, lambda p, xp: xp.concatenate([p + p**3 / 4, p * xp.sin(p[partners])]))


CORES = _curve, _curve, _control_flow, _persistent_body, _python_loop, _python_loop, _sparse
#: From a vector to the shape of x0, and back.
SHAPES = {
    "array": (lambda v: v, lambda x, xp: x),
    "dict": (lambda v: {"a": v[0], "b": v[1:]}, lambda x, xp: xp.append(x["a"], x["b"])),
    "nested": (lambda v: (v[:1], [v[1:, None]]), lambda x, xp: xp.append(x[0], x[1][0])),
}
#: Each loss as a function of z = (r / f_scale)², as SciPy defines it.
LOSSES = {
    "linear": lambda z: z,
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "soft_l1": lambda z: 2 * z / (np.sqrt(1 + z) + 1),
    "cauchy": np.log1p,
}
#: Data are counts, this many to the unit, so that every type can hold them.
COUNTS, OFFSET = 1000, 20


class Family:
    def __init__(self, seed):
        self.seed, random = seed, np.random.default_rng([seed, 0])
        kind = CORES[seed % len(CORES)]
        self.core = kind(random)
        shape, self.loss = (
            str(random.choice(names)) for names in ([*SHAPES], ["linear", "own", *LOSSES])
        )
        self.dtype = np.dtype(random.choice(["f8", "f8", "f4", "i4", "u2"]))
        self.has_bounds, self.closes_over, returns_tree = random.random(3) < 0.4
        self.shaped, self.flat = SHAPES[shape]
        self.name = f"{kind.__name__[1:]}, {shape}, {self.dtype}, {self.loss}"
        self.closure = {}

        def residual(x, y, units=None):
            units = self.closure["units"] if units is None else units
            predicted = self.core.jax(self.flat(x, jnp) / units[:-1])
            r = units[-1:] * (predicted + OFFSET - y / COUNTS)  # a scalar would be compiled in
            return {"first": r[:3], "rest": r[3:]} if returns_tree else r

        self.residual = residual

    @property
    def is_vectorised(self):
        """Whether the loop vectoriser rewrites its function."""
        closed = jax.make_jaxpr(self.core.jax)(np.ones(self.core.size))
        return vectorised(closed, 0) is not closed

    def model(self, member):
        random, size = np.random.default_rng([self.seed, 1 + member]), self.core.size
        if member == 3:
            STATE["rate"] = random.uniform(0.5, 1.5, 1)
        elif member == 0:
            STATE["rate"] = np.ones(1)
        units = 10.0 ** (random.uniform(-8, 8, size + 1) * (member % 2 == 1))
        truth = random.uniform(0.8, 1.2, size)
        exact = self.core.numpy(truth)
        y = (COUNTS * (exact + OFFSET + 0.02 * random.standard_t(4, exact.size))).astype(self.dtype)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        if self.has_bounds:
            lower, upper = truth * random.uniform(0.5, 1.02, size), truth * 1.5
        x0 = np.clip(truth * random.uniform(0.9, 1.1, size), lower, upper)
        self.closure["units"] = units
        return Model(self, y, units, *(units[:-1] * v for v in (x0, lower, upper)))


@dataclass
class Model:
    family: Family
    y: np.ndarray
    units: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def loss(self):
        return "linear" if self.family.loss == "own" else self.family.loss

    def residuals(self, p):
        """In units in which parameters and predictions are near 1."""
        return self.family.core.numpy(p) + OFFSET - self.y.astype(float) / COUNTS

    def objective(self, x):
        squares = (self.residuals(x / self.units[:-1]) / 0.03) ** 2
        return (0.03 * self.units[-1]) ** 2 * LOSSES[self.loss](squares).sum()

    def by_scipy(self, x):
        units, options = self.units[:-1], dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12)
        bounds = self.lower / units, self.upper / units
        options |= {"bounds": bounds, "loss": self.loss, "f_scale": 0.03}
        if x.size > 100:
            probe = np.linspace(0.9, 1.1, x.size)
            options["jac_sparsity"] = scipy.optimize.approx_fprime(probe, self.residuals) != 0
        start = np.clip(x / units, *bounds)
        return self.objective(
            units * scipy.optimize.least_squares(self.residuals, start, **options).x
        )

    def solve(self, route):
        """x, the objective, whether that is a success, and the route that the result names."""
        family, options = self.family, {}
        if family.has_bounds:
            options["bounds"] = family.shaped(self.lower), family.shaped(self.upper)
        if family.loss == "own":
            options["loss"] = _squares
        elif family.loss != "linear":
            options |= {"loss": family.loss, "f_scale": 0.03 * self.units[-1]}
        shared = () if family.closes_over else (self.units,)
        given = family.residual, family.shaped(self.x0), (self.y, *shared)
        if route == "batch":
            rows, axes = np.stack([self.y + 7, self.y]), (None, 0, *[None] * len(shared))
            fits = lmrun.least_squares_many(*given[:2], (rows, *shared), axes, **options)
            x = jax.tree.map(lambda a: a[1], fits.x)
            return family.flat(x, np), fits.objective[1], fits.success[1], fits.route[1]
        if route == "functional":
            with jax.enable_x64(True):
                found = jax.device_get(lmrun.functional.least_squares(*given, **options))
        elif route == "plain":
            with patch.dict(os.environ, LMRUN_PLAIN="1"):
                found = lmrun.least_squares(*given, **options)
        elif route == "plan":  # which is made for other data
            plan = lmrun.prepare(*given[:2], (self.y + 7, *shared), **options)
            found = plan.solve(args=given[2])
        else:
            found = lmrun.least_squares(*given, **options)
        return family.flat(found.x, np), found.objective, found.success, found.route


def _squares(r):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(r))


class Comparison(NamedTuple):
    route: str
    #: What the result names as its route.
    ran: Any
    outcome: str


def compare(model):
    """The outcome on each route. All but "agrees" and "another minimum" are faults."""
    reference, checked = model.by_scipy(model.x0), {}
    for route in ROUTES:
        try:
            with warnings.catch_warnings(action="ignore"):
                x, objective, success, ran = model.solve(route)
        except Exception as error:
            yield Comparison(route, None, f"raises {type(error).__name__}: {error}"[:200])
            continue
        direct = model.objective(x)
        if (rounded := f"{direct:.9e}") not in checked:
            checked[rounded] = model.by_scipy(x) if success else direct
        faults = {
            "no success": not success,
            "wrong objective": not abs(objective - direct) <= 1e-8 * direct,
            "SciPy goes on": checked[rounded] < (1 - 1e-6) * direct,
            "another minimum": reference < (1 - 1e-6) * direct,
        }
        yield Comparison(route, str(ran), next((k for k, v in faults.items() if v), "agrees"))
