"""Hiding from JAX's types along which axes of a mesh a value varies, inside `shard_map`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from jax import lax

from ..pytrees import is_tracer

Axes = frozenset[Any]


@cache
def _retype() -> Any:
    """The identity, which gives its result another set of axes. Its transpose gives the old one."""
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def retyped(aval: Any, *, axes: Axes, before: Axes) -> Any:
        mesh = jax.sharding.get_abstract_mesh()
        sharding = aval.sharding.update(mesh=mesh) if aval.sharding.mesh.empty else aval.sharding
        kind = aval.manual_axis_type.update(varying=axes)
        return aval.update(sharding=sharding, manual_axis_type=kind)

    retype = Primitive("retype_varying")
    retype.def_impl(lambda x, **_: x)
    retype.def_abstract_eval(retyped)
    ad.deflinear2(retype, lambda ct, _, axes, before: [retype.bind(ct, axes=before, before=axes)])
    batching.defvectorized(retype)
    mlir.register_lowering(retype, lambda context, x, **_: [x])
    return retype


def axes_of(value: Any) -> Axes:
    return jax.typeof(value).manual_axis_type.varying if is_tracer(value) else frozenset()


def revealed(tree: Any, axes: Axes) -> Any:
    """The inverse of `hidden`."""
    if not axes:
        return tree
    return _map_tracers(lambda x: _retype().bind(x, axes=axes, before=frozenset()), tree)


def hidden(tree: Any, axes: Axes) -> Any:
    """What all devices share is cast first, so that its derivative is summed over them."""

    def hide(x: Any) -> Any:
        missing = tuple(axes - axes_of(x))
        varying = lax.pcast(x, missing, to="varying") if missing else x
        return _retype().bind(varying, axes=frozenset(), before=axes)

    return _map_tracers(hide, tree) if axes else tree


def with_closure_hidden(function: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """For `custom_linear_solve`, which makes all its operands vary if one of them does."""
    closed = jax.make_jaxpr(function)(like)
    types, none = [axes_of(constant) for constant in closed.consts], frozenset[Any]()
    pairs = zip(closed.consts, types, strict=True)
    constants = [_retype().bind(c, axes=none, before=axes) if axes else c for c, axes in pairs]

    def call(v: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, [*map(revealed, constants, types)], v)[0]

    return call


def _map_tracers(function: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(lambda x: function(x) if is_tracer(x) else x, tree)
