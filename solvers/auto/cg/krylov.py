"""Preconditioned conjugate gradients for (JᵀHJ + diag(damping))·u = r, on the free variables."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from lmrun.oracles import Operator
from lmrun.pytrees import strongly_typed
from lmrun.solver import Scalar


class Krylov(NamedTuple):
    """The state of CG, with the usual symbols: the solution u, the residual r, the direction p,
    the step length α, and rᵀz for z = M⁻¹r.

    `r` lags one step behind, so that the last step of a truncated solve needs no VJP.
    """

    u: Array
    r: Array
    p: Array
    image: Array  # Ju
    weighted_image: Array  # HJp
    alpha: Scalar = 0.0
    rz: Scalar = 1.0
    first_rz: Scalar = 1.0
    gain: Scalar = 0.0  # the decrease of the damped model
    steps: Scalar = 0
    solved: Scalar = False

    @classmethod
    def start(cls, r: Array, like_c: Array) -> Self:
        zero, zero_c = jnp.zeros_like(r), jnp.zeros_like(like_c)
        return strongly_typed(cls(zero, r, zero, zero_c, zero_c))

    def cast(self, dtype: Any) -> Self:
        """The long vectors in another precision. Those the size of c stay float64, as h needs."""
        return self._replace(u=self.u.astype(dtype), r=self.r.astype(dtype), p=self.p.astype(dtype))


@dataclass(frozen=True)
class System:
    """`damping` decides the precision: the operators take and return vectors of its type."""

    jvp: Operator
    vjp: Operator
    hessian: Operator
    precondition: Operator
    damping: Array
    free: Array
    #: The factor by which rᵀz must fall.
    tolerance: Scalar
    #: A second step that adds less than this share to the gain shows the first to be the solution.
    negligible_gain: Scalar = 0.0

    def run(self, state: Krylov, until: Scalar) -> Krylov:
        """Iterate until the system is solved, or `until` iterations are done in all."""
        first = state.cast(self.damping.dtype)
        last = lax.while_loop(lambda k: ~k.solved & (k.steps < until), self._step, first)
        return last.cast(float)

    def _step(self, k: Krylov) -> Krylov:
        dtype = k.u.dtype
        gauss_newton_p = lax.cond(
            k.steps > 0, lambda: self.vjp(k.weighted_image.astype(dtype)), lambda: k.p
        )
        r = k.r - k.alpha.astype(dtype) * self.free * (gauss_newton_p + self.damping * k.p)
        z = self.free * self.precondition(r)
        rz = (r @ z).astype(float)
        p = z + (rz / k.rz).astype(dtype) * k.p

        image = self.jvp(p).astype(float)
        weighted_image = self.hessian(image)
        curvature = image @ weighted_image + _weighted_square(self.damping, p)
        alpha = jnp.where(rz == 0, 0, rz / curvature)
        first_rz = jnp.where(k.steps == 0, rz, k.first_rz)
        gain = alpha * rz / 2
        is_exact = (k.steps == 1) & (gain < self.negligible_gain * k.gain)
        return Krylov(
            u=k.u + alpha.astype(dtype) * p,
            r=r,
            p=p,
            image=k.image + alpha * image,
            weighted_image=weighted_image,
            alpha=alpha,
            rz=rz,
            first_rz=first_rz,
            gain=k.gain + gain,
            steps=k.steps + 1,
            solved=is_exact | ~(rz > self.tolerance * first_rz),
        )


def _weighted_square(weights: Array, v: Array) -> Array:
    return (weights * v) @ v if weights.ndim else weights * (v @ v)
