"""Least-squares problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def watson(x: Array) -> Any:
    t, j = np.arange(1, 30)[:, None] / 29, np.arange(len(x))
    fit = (j * t ** (j - 1.0)) @ x - (t**j @ x) ** 2 - 1
    return [fit, x[0], x[1] - x[0] ** 2 - 1]


def helical_valley(x: Array) -> Any:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return [10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


def brown_dennis(x: Array) -> Any:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def broyden_banded(x: Array) -> Any:
    terms = jnp.pad(x * (1 + x), (5, 1))
    return x * (2 + 5 * x**2) + 1 - sum(terms[k : k + len(x)] for k in (0, 1, 2, 3, 4, 6))


def powell_singular(x: Array) -> Any:
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def wood(x: Array) -> Any:
    a, b, c, d = x
    coupling = [10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    return [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, *coupling]


I3, I10 = np.arange(1, 4), np.arange(1, 11)
#: Residuals, start and the published minima of F.
MGH: dict[str, tuple[Callable[[Array], Any], Any, list[float]]] = {
    "Freudenstein and Roth": (
        lambda x: [
            x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
            x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
        ],
        [0.5, -2],
        [0, 48.9842],
    ),
    "Powell badly scaled": (
        lambda x: [1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001],
        [0, 1],
        [0],
    ),
    "Brown badly scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], [0]),
    "Beale": (lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** I3), [1, 1], [0]),
    "Jennrich and Sampson": (
        lambda x: 2 + 2 * I10 - jnp.exp(I10 * x[0]) - jnp.exp(I10 * x[1]),
        [0.3, 0.4],
        [124.362],
    ),
    "helical valley": (helical_valley, [-1, 0, 0], [0]),
    "Powell singular": (powell_singular, [3, -1, 0, 1], [0]),
    "Wood": (wood, [-3, -1, -3, -1], [0]),
    "Brown and Dennis": (brown_dennis, [25, 5, -5, -1], [85822.2]),
    "Watson": (watson, np.zeros(9), [1.39976e-6]),
    "penalty I": (lambda x: [1e-5**0.5 * (x - 1), x @ x - 0.25], I10, [7.08765e-5]),
    "Broyden banded": (broyden_banded, -np.ones(300), [0]),
    "linear, rank 1": (lambda x: I10 * (np.arange(1, 6) @ x) - 1, np.ones(5), [90 / 42]),
}


def biggs(x: Array) -> Array:
    t = np.arange(1, 14) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def box(x: Array) -> Array:
    t = I10 / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


MGH["Biggs EXP6"] = biggs, [1, 2, 1, 1, 1, 1], [0, 5.65565e-3]
MGH["Box"] = box, [0, 10, 20], [0]


def _mesh(size: int) -> np.ndarray:
    return np.arange(1, size + 1) / (size + 1)


def variably_dimensioned(x: Array) -> Any:
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return [x - 1, total, total**2]


def trigonometric(x: Array) -> Array:
    return len(x) - jnp.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def boundary_value(x: Array) -> Array:
    t = _mesh(len(x))
    return t[0] ** 2 * (x + t + 1) ** 3 / 2 - jnp.diff(jnp.pad(x, 1), 2)


def integral_equation(x: Array) -> Array:
    t = _mesh(len(x))
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * green @ (x + t + 1) ** 3


def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def chebyquad(x: Array) -> Array:
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(len(x) - 1):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0 if k % 2 else -1 / (k**2 - 1) for k in range(1, len(x) + 1)]
    return jnp.stack(polynomials[1:]).mean(axis=1) - np.array(integrals)


#: Those of any size that is a multiple of 4: residuals, and the start for a size.
SCALABLE: dict[str, tuple[Callable[[Array], Any], Callable[[int], np.ndarray]]] = {
    "extended Rosenbrock": (
        lambda x: [10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]],
        lambda d: np.tile([-1.2, 1], d // 2),
    ),
    "extended Powell": (
        lambda x: powell_singular(x.reshape(-1, 4).T),
        lambda d: np.tile([3.0, -1, 0, 1], d // 4),
    ),
    "penalty I": (MGH["penalty I"][0], lambda d: np.arange(1.0, d + 1)),
    "variably dimensioned": (variably_dimensioned, lambda d: 1 - np.arange(1, d + 1) / d),
    "trigonometric": (trigonometric, lambda d: np.full(d, 1 / d)),
    "boundary value": (boundary_value, lambda d: _mesh(d) * (_mesh(d) - 1)),
    "integral equation": (integral_equation, lambda d: _mesh(d) * (_mesh(d) - 1)),
    "Broyden tridiagonal": (broyden_tridiagonal, lambda d: -np.ones(d)),
}
