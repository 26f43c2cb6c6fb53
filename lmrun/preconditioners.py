"""The preconditioner hook of `auto`, and two ready preconditioners.

A hook is a JAX function `hook(site, *args)` that returns a function v ↦ M⁻¹v on trees shaped like
x, where M is symmetric positive definite and close to JᵀHJ + site.damping·I (J is the Jacobian
of c, H the Hessian of h). The hook runs once for each subproblem and the function that it returns
once for each CG step. If the hook has a method `setup(c, x0, *args)`, that runs once in a run,
and its result is `site.fixed`. All three are on the solver's clock.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._jaxpr.context import trace_state
from .errors import InputError


class Site(NamedTuple):
    """Where a preconditioner is wanted. Its arrays are float32 when the products are.

    Attributes:
        x: The iterate.
        damping: The multiple of the identity that is added to JᵀHJ.
        free: Shaped like x: 0 for a variable that a bound holds, else 1. M need only fit on the
            free ones.
        room: Shaped like x: the distance to the nearest bound, or to the kink of an ℓ1 term.
        probe: A random vector shaped like c(x) with covariance H, so that Jᵀ·probe has covariance
            JᵀHJ.
        c: The problem's c, as a function of x alone.
        fixed: What the hook's method `setup` returned, if it has one.
    """

    x: Any
    damping: Array
    free: Any
    room: Any
    probe: Any
    c: Callable[[Any], Any]
    fixed: Any


class _Spectrum(NamedTuple):
    values: Array
    vectors: Array

    @classmethod
    def of(cls, rows: Array) -> "_Spectrum":
        """The eigenvalues and eigenvectors of rowsᵀ·rows, with a floor that bounds its inverse."""
        values, vectors = jnp.linalg.eigh(rows.T @ rows)
        return cls(jnp.maximum(values, 1e-5 * values[-1]), vectors)


@dataclass(frozen=True)
class KroneckerFactored:
    """For a c that applies a stack of `flax.linen.Dense` layers, with x their parameters.

    Each layer's block of JᵀHJ is taken as A ⊗ G: the second moments of the layer's inputs and of
    the gradients at its outputs (Martens and Grosse's K-FAC). The first layer's inputs are the
    data, so its A is decomposed once. Parameters outside dense layers get a scalar, and so do
    those of layers that c calls under a transformation.
    """

    def setup(self, c: Callable[[Any], Any], x0: Any, *args: Any) -> _Spectrum:
        """Decompose the first layer's A."""
        _, layers = _run_layers(c, x0, {})
        if not layers:
            raise InputError(
                "KroneckerFactored found no flax.linen.Dense layer in c. "
                "It cannot see layers under jit, vmap, jvp or scan: call the network on the whole "
                "batch, or leave the preconditioner out."
            )
        inputs, _ = next(iter(layers.values()))
        return _Spectrum.of(inputs)

    def __call__(self, site: Site, *args: Any) -> Callable[[Any], Any]:
        _, layers = _run_layers(site.c, site.x, {})
        zeros = {path: jnp.zeros_like(out) for path, (_, out) in layers.items()}
        _, pull_back, layers = jax.vjp(
            lambda n: _run_layers(site.c, site.x, n), zeros, has_aux=True
        )
        (gradients,) = pull_back(site.probe)
        blocks: dict[Any, tuple[_Spectrum, _Spectrum]] = {}
        for path in zeros:
            inputs = _Spectrum.of(layers[path][0]) if blocks else site.fixed
            outputs = _Spectrum.of(gradients[path].reshape(-1, gradients[path].shape[-1]))
            blocks[path] = inputs, outputs
        typical = jnp.array([a.values.mean() * g.values.mean() for a, g in blocks.values()]).max()
        divisors = {
            path: jnp.outer(a.values, g.values) + site.damping for path, (a, g) in blocks.items()
        }

        def solve(v: Any) -> Any:
            named = jax.tree.leaves_with_path(v)
            leaves = {
                tuple(jax.tree_util.keystr((k,), simple=True) for k in p): a for p, a in named
            }
            solved = {key: leaf / (typical + site.damping) for key, leaf in leaves.items()}
            for path, (a, g) in blocks.items():
                keys = _parameter_keys(leaves, path)
                if keys:
                    rotated = a.vectors.T @ jnp.vstack([leaves[key] for key in keys]) @ g.vectors
                    matrix = a.vectors @ (rotated / divisors[path]) @ g.vectors.T
                    parts = matrix[: len(leaves[keys[0]])], matrix[-1]
                    solved |= dict(zip(keys, parts, strict=False))
            return jax.tree.unflatten(jax.tree.structure(v), solved.values())

        return solve


def _parameter_keys(leaves: dict[Any, Any], path: tuple[str, ...]) -> list[Any]:
    """The keys of a layer's kernel and bias, wherever in x the model's parameters hang."""
    kernels = [key for key in leaves if key[-len(path) - 1 :] == (*path, "kernel")]
    kernel = min(kernels, key=len, default=())
    return [key for key in (kernel, (*kernel[:-1], "bias")) if kernel and key in leaves]


def _run_layers(c: Callable[[Any], Any], x: Any, offsets: dict[Any, Array]) -> tuple[Any, Any]:
    """c(x) with `offsets` added to the dense layers' outputs, and their inputs and outputs."""
    import flax.linen as nn

    layers, outside = {}, trace_state()

    def intercept(method: Any, args: Any, kwargs: Any, context: Any) -> Any:
        output, module = method(*args, **kwargs), context.module
        is_dense = isinstance(module, nn.Dense) and context.method_name == "__call__"
        # What a layer computes under a transformation cannot be taken out of it.
        if not is_dense or module.path in layers or trace_state() != outside:
            return output
        rows = args[0].reshape(-1, args[0].shape[-1]).astype(output.dtype)
        rows = jnp.pad(rows, ((0, 0), (0, int(module.use_bias))), constant_values=1)
        layers[module.path] = rows / len(rows) ** 0.5, output
        return output + offsets[module.path] if offsets else output

    with nn.intercept_methods(intercept):
        return c(x), layers


@dataclass(frozen=True)
class RowWise:
    """For a factorisation that predicts ⟨uᵢ, vⱼ⟩ at some pairs (i, j).

    Row i's block of JᵀHJ is the sum of vⱼvⱼᵀ over its pairs. It is taken to have one eigenvalue
    along the mean of V's rows, which dominates when the factors are nonnegative, and another one
    across it; and likewise for the rows of V.

    Attributes:
        pairs: `pairs(*args)` returns the array of the rows i and the array of the rows j.
        rows: The number of rows of U, if x is U stacked on V. None if x is the pair (U, V).
    """

    pairs: Callable[..., tuple[Array, Array]]
    rows: int | None = None

    def __call__(self, site: Site, *args: Any) -> Callable[[Any], Any]:
        def split(x: Any) -> list[Array]:
            return jax.tree.leaves(x) if self.rows is None else [x[: self.rows], x[self.rows :]]

        (u, v), (i, j) = split(site.x), self.pairs(*args)
        curvature = jnp.mean(site.probe**2)
        free_u, free_v = map(_mobility, (u, v), split(site.free), split(site.room))
        solvers = [
            _row_solver(u, free_u, i, v, j, curvature, site.damping),
            _row_solver(v, free_v, j, u, i, curvature, site.damping),
        ]

        def solve(tree: Any) -> Any:
            solved = [solver(part) for solver, part in zip(solvers, split(tree), strict=True)]
            if self.rows is None:
                return jax.tree.unflatten(jax.tree.structure(tree), solved)
            return jnp.concatenate(solved)

        return solve


def _mobility(factor: Array, free: Array, room: Array) -> Array:
    """A weight for each entry, low near a bound, so that steps lose little to the projection.

    A row has far more entries than pairs, so its pairs can be fitted by the entries that are far
    from their bounds.
    """
    typical = jnp.abs(factor).mean(axis=1, keepdims=True) + 1e-30
    return free * (0.03 + 0.97 * jnp.minimum(room / typical, 1))


def _row_solver(
    factor: Array,
    free: Array,
    own: Array,
    partner: Array,
    partners: Array,
    curvature: Array,
    damping: Array,
) -> Callable[[Array], Array]:
    """Inverts across·I + along·mmᵀ on each row's free entries, m being the mean direction."""
    mean = partner.sum(axis=0)
    mean /= jnp.maximum(jnp.linalg.norm(mean), 1e-30)
    along = (partner @ mean) ** 2
    across = jnp.maximum(jnp.sum(partner**2, axis=1) - along, 1e-4 * along)
    parts = jnp.stack([along, across, jnp.ones_like(along)], axis=1)
    along, across, degree = jax.ops.segment_sum(parts[partners], own, len(factor)).T
    # `across` is a trace, which up to min(degree, rank) eigenvalues share. They are not equal, so
    # the power is below 1.
    across /= jnp.clip(degree, 1, partner.shape[1]) ** 0.75
    along, across = curvature * along, curvature * across + damping
    deflation = along / (across + along * (free @ mean**2))

    def solve(part: Array) -> Array:
        return free * (part - jnp.outer(deflation * ((free * part) @ mean), mean)) / across[:, None]

    return solve
