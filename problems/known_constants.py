"""Small problems whose constants are known, for the figure `theory`.

Each is a source for `problem=custom`, and states its constants as metrics. The loss is the sum of
squares, so L_h = 2, and g* + h* = 0.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lmrun import Problem
from lmrun.regularizers import L1, Custom, Regularizer

from .rosenbrock import Rosenbrock

_NEWTON_STEPS = 30


def _stating(problem: Problem, **constants: float) -> Problem:
    return replace(problem, metrics=lambda x: {"L_h": 2.0, **constants})


def linear(dim: int = 200) -> Problem:
    """A linear c with F(x₀) = 1, so that the first damping is ρ. It has ‖∇c‖ = 1.

    Its singular values fill five decades, so the subproblem is as hard as its condition number
    allows.
    """
    singular_values, x0 = np.geomspace(1e-5, 1, dim), np.zeros(dim)
    return _stating(Problem(c=lambda x: singular_values * x - dim**-0.5, x0=x0), sigma=1.0)


def growing(r: float, residual: float = 0.0) -> Problem:
    """F(x) − F(0) grows like |x|ʳ, for 1 ≤ r < 3, and F(0) = residual². The trace gets that gap.

    The growth comes from c if r = 2. Otherwise it comes from g = |x|ʳ, and c is flatter than that.
    """
    slope = float(r <= 2)

    def c(x: Array) -> Array:
        return jnp.concatenate([slope * x + x**2, residual + x**2])

    def gap(x: Any) -> dict[str, float]:
        (t,) = x  # without the subtraction, which would lose the digits
        smooth = (slope * t + t**2) ** 2 + t**2 * (2 * residual + t**2)
        return {"gap": smooth + (r != 2) * abs(t) ** r}

    g = None if r == 2 else L1(1.0) if r == 1 else _power(r)
    return _stating(Problem(c=c, g=g, x0=np.ones(1), track=gap), r=r, residual=residual)


def _power(r: float) -> Regularizer:
    """Σ|xᵢ|ʳ for r > 1."""

    def prox(x: Array, step: Array) -> Array:
        # z + step·r·zʳ⁻¹ = |x| is convex in log z, where Newton's method descends from above.
        size, weight = jnp.abs(x), step * r

        def newton(_: int, z: Array) -> Array:
            pull = weight * z ** (r - 1)
            return jnp.where(z > 0, z * jnp.exp((size - z - pull) / (z + (r - 1) * pull)), 0)

        above = jnp.minimum(size, (size / weight) ** (1 / (r - 1)))
        return jnp.sign(x) * lax.fori_loop(0, _NEWTON_STEPS, newton, above)

    return Custom(lambda x: jnp.sum(jnp.abs(x) ** r), prox, infimum=0.0)


def parabola() -> Problem:
    """c(x) = 1 + x²/2. At its minimum the model misses all curvature, so ρ has to rise."""
    return _stating(Problem(c=lambda x: 1 + x**2 / 2, x0=np.array([3.0])), L_c=1.0)


def rosenbrock() -> Problem:
    return _stating(replace(Rosenbrock(2, [-1.2, 1]).build(), track=None), L_c=20.0)
