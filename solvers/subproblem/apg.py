"""Algorithm 2 of the paper: accelerated proximal gradient on the subproblem.

The comments give the line numbers of the paper (arXiv:2204.12016). Its symbols: H̄ is the smooth
part of the subproblem, x̄ (`x`) the iterate, z the auxiliary sequence, y the point between them
where the gradient is taken, η the estimate of that gradient's Lipschitz constant, and b the weight
accumulated so far.

x̄ is held as the prox returned it, so that it is exactly feasible. y and z are held as steps from
x̄: the *lead* is z − x̄, and y − x̄ is τ times that. A trial then passes over few long vectors, which
on a large problem cost as much as the products. x̄ and the lead each have an *image*, from which
`model.py` gets the gradient with at most one product.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from lmrun.floats import epsilon, extreme, tolerance
from lmrun.pytrees import select, strongly_typed
from lmrun.solver import Counts, SavedState, Scalar

from .model import Model

# Once μb is this large, τ and φ depend on the ratio of successive b's alone. Holding b there
# changes no iterate, and keeps it from overflowing.
_MAX_MU_B = 1e30
#: If the Jacobian is not finite, no η passes the backtracking test. The search gives up here.
MAX_ETA = 1e300


class ApgState(NamedTuple):
    x: Array
    x_image: Array
    lead: Array
    lead_image: Array
    eta: Scalar
    b: Scalar = 0.0
    t: Scalar = 0
    done: Scalar = False

    def at_rest(self) -> Self:
        """With z = x̄, and so with no momentum."""
        lead, lead_image = jnp.zeros_like(self.lead), jnp.zeros_like(self.lead_image)
        return self._replace(lead=lead, lead_image=lead_image)


@dataclass(frozen=True)
class Apg:
    model: Model
    mu: Scalar
    theta: Scalar
    alpha_bar: Scalar
    beta_bar: Scalar
    check_every: Scalar

    def start(self, eta: Scalar = 0.0) -> ApgState:
        """Lines 1 and 2. A warm start may raise the first η to `eta`."""
        x_k, image = self.model.center.x, self.model.center_image()
        eta = jnp.maximum(eta, self.alpha_bar * self.mu)
        return strongly_typed(ApgState(x_k, image, jnp.zeros_like(x_k), jnp.zeros_like(image), eta))

    def run(
        self, state: ApgState, counts: Counts, budget: Array, max_steps: float = jnp.inf
    ) -> tuple[ApgState, Counts]:
        """The loop of line 3: make trials until x̄ lies in S_{k,μ}, but at most `budget`."""
        limit = counts.proxes + budget  # a trial makes one prox

        def is_open(state: ApgState, counts: Counts) -> Array:
            return ~state.done & (state.t < max_steps) & (counts.proxes < limit)

        return lax.while_loop(lambda c: is_open(*c), lambda c: self._trial(*c), (state, counts))

    def _trial(self, state: ApgState, counts: Counts) -> tuple[ApgState, Counts]:
        """One pass through lines 4 to 14."""
        model, mu, x_k = self.model, self.mu, self.model.center.x
        x, x_image, lead, lead_image, eta, b, t, _ = state

        # Line 4.
        b_next = (1 + 2 * eta * b + jnp.sqrt(1 + 4 * eta * b * (1 + mu * b))) / (2 * (eta - mu))
        tau = (b_next - b) * (1 + mu * b) / (b_next * (1 + mu * b) + mu * b * (b_next - b))

        # Line 5.
        ahead = tau * lead  # y − x̄
        y_image = x_image + tau * lead_image

        # Line 6: the proximal gradient step from y.
        y_gradient = model.gradient(y_image)
        descent = (y_gradient + mu * ((x - x_k) + ahead)) / eta
        x_next = model.oracles.g.prox(x + (ahead - descent), 1 / eta)

        # Line 7: the backtracking test, with H̄(y), the linear term and the damping cancelled.
        step = (x_next - x) - ahead
        step_image, above_tangent = model.move(y_image, step)
        bound_holds = above_tangent <= (eta - mu) / 2 * jnp.vdot(step, step)

        # Lines 8 and 9: if it fails, try again with a larger η.
        backtracked = state._replace(eta=self.alpha_bar * eta, done=~(eta < extreme(MAX_ETA)))

        # Lines 12 to 14: z becomes (1 − μφ)z + μφy + ηφ·step, and x̄ becomes y + step.
        phi = (b_next - b) / (1 + mu * b_next)
        kept, gained = (1 - mu * phi) * (1 - tau), eta * phi - 1
        advanced = ApgState(
            x=x_next,
            x_image=y_image + step_image,
            lead=kept * lead + gained * step,
            lead_image=kept * lead_image + gained * step_image,
            eta=self._decreased(eta),
            b=jnp.minimum(b_next, tolerance(_MAX_MU_B) / mu),
            t=t + 1,
        )
        state = select(bound_holds, advanced, backtracked)

        # Lines 10 and 11: the termination test, which also passes within its own rounding error.
        # It comes last, so that x̄ is overwritten in place. If it passes, η stays as it was.
        def terminates() -> Array:
            change = model.gradient_change(y_image, step_image, y_gradient)
            allowed = self.theta * mu * norm(state.x - x_k)
            rounding = self._rounding_error(eta, state.x)
            return norm(change + (mu - eta) * step) <= jnp.maximum(allowed, rounding)

        checked = bound_holds & ((t + 1) % self.check_every == 0)
        done = lax.cond(checked, terminates, lambda: jnp.array(False))

        vjps = 1 + checked * model.vjps_per_gradient
        counts = counts.add(inner_iterations=bound_holds, jvps=1, vjps=vjps, proxes=1)
        return state._replace(eta=jnp.where(done, eta, state.eta), done=done | state.done), counts

    def _decreased(self, eta: Array) -> Array:
        """β̄η, unless that is too close to μ for the formula of b: then η starts afresh."""
        eta = self.beta_bar * eta
        return jnp.where(eta > (1 + 1e-6) * self.mu, eta, self.alpha_bar * self.mu)

    def _rounding_error(self, eta: Array, x: Array) -> Array:
        """The rounding error of the termination test's left side: from x̄, and from ∇H̄."""
        loss = jnp.abs(self.model.oracles.h.value(self.model.center.c))
        return epsilon() * (eta * norm(x) + jnp.sqrt(eta * loss))


def with_lead(saved: SavedState, prefix: str) -> SavedState:
    """Checkpoints up to version 4 hold z as a step from x_k, in the `ApgState` under `prefix`."""
    x, x_image, z, z_image = (saved.get(prefix + name) for name in ("x", "x_image", "z", "z_image"))
    x_k = saved.get("iterate.point.x")
    if x is None or x_image is None or z is None or z_image is None or x_k is None:
        return saved
    return saved | {f"{prefix}lead": z - (x - x_k), f"{prefix}lead_image": z_image - x_image}
