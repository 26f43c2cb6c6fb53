"""Losses and regularizers against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lmrun import least_squares, losses
from lmrun import regularizers as reg
from lmrun.pytrees import Layout

MATRIX = Layout.of(np.zeros((2, 3)))


def indicator(holds):
    return 0 if holds else np.inf


def boxed(x):
    return indicator(np.all((x >= 0.5) & (x <= 2)))


def within_unit_box(x, step):
    return jnp.clip(x, -1, 1)


REGULARIZERS = {
    "box": (reg.Box(0.5, 2), boxed),
    "nonnegative": (reg.NonNegative(), lambda x: indicator(x.min() >= 0)),
    "l1": (reg.L1([0.7, 0, 2]), lambda x: np.sum(np.abs(x).reshape(2, 3) * [0.7, 0, 2])),
    "l1 on a box": (reg.L1(0.7, 0.5, 2), lambda x: 0.7 * np.abs(x).sum() + boxed(x)),
    "ridge on a box": (reg.Ridge(0.3, 0.5, 2), lambda x: 0.3 * x @ x + boxed(x)),
    "elastic net": (reg.ElasticNet(0.7, 0.3), lambda x: 0.7 * np.abs(x).sum() + 0.3 * x @ x),
    "groups by index": (
        reg.GroupLasso(0.9, [[0, 4], [1, 2, 3]]),
        lambda x: 0.9 * (np.linalg.norm(x[[0, 4]]) + np.linalg.norm(x[1:4])),
    ),
    "groups by label": (
        reg.GroupLasso(0.9, np.array([[7], [3]])),
        lambda x: 0.9 * np.linalg.norm(x.reshape(2, 3), axis=1).sum(),
    ),
    "simplex": (reg.Simplex(2), lambda x: indicator(x.min() >= 0 and abs(x.sum() - 2) < 1e-9)),
    "ball": (reg.Ball(1.5, 0.2), lambda x: indicator(np.linalg.norm(x - 0.2) < 1.5 + 1e-9)),
    "nuclear": (reg.NuclearNorm(0.8), lambda x: 0.8 * np.linalg.norm(x.reshape(2, 3), "nuc")),
    "custom": (
        reg.Custom(lambda x: jnp.where(jnp.abs(x).max() <= 1, 0, jnp.inf), within_unit_box, 0),
        lambda x: indicator(np.abs(x).max() <= 1),
    ),
}


@pytest.mark.parametrize("name", REGULARIZERS)
def test_every_prox_satisfies_its_optimality_condition(x64, name):
    """p = prox(v) exactly when (v − p) / step is a subgradient of g at p."""
    regularizer, definition = REGULARIZERS[name]
    g, random = regularizer.bind(MATRIX), np.random.default_rng(0)
    assert definition(np.array(g.prox(jnp.zeros(6), 1.0))) == pytest.approx(g.infimum)
    for _ in range(40):
        v, step = random.normal(size=6) * 10 ** random.uniform(-1, 1), 10 ** random.uniform(-2, 1)
        p = np.array(g.prox(jnp.array(v), step))
        assert np.isfinite(definition(p))
        for point in (p, v):
            assert float(g.value(jnp.array(point))) == pytest.approx(definition(point))
        for reach in (1e-3, 1e-3, 1, 10):
            z = np.array(g.prox(jnp.array(p + reach * random.normal(size=6)), 1e-9))
            assert definition(z) >= definition(p) + (v - p) @ (z - p) / step - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["groups by index", "simplex", "ball", "nuclear", "custom"])
@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_denoising_ends_at_the_prox(x64, name, scale):
    regularizer = REGULARIZERS[name][0]
    if hasattr(regularizer, "weight"):
        regularizer = regularizer.replace(weight=regularizer.weight * scale**2)
    y = 2 * np.random.default_rng(1).normal(size=(2, 3))
    result = least_squares(denoising, np.full((2, 3), 1 / 3), (y, scale), regularizer=regularizer)
    exact = regularizer.bind(MATRIX).prox(jnp.ravel(y), 0.5 / scale**2)
    assert result.success
    np.testing.assert_allclose(result.x.ravel(), exact, atol=1e-8)


def denoising(x, y, scale):
    return scale * (x - y)


LABELS = np.array([1, 0, 0, 1, 1, 0])
LOSSES = {
    "squares": (losses.Squares([1, 0, 2]), lambda y: np.sum(y.reshape(2, 3) ** 2 * [1, 0, 2])),
    "huber": (
        losses.Huber(0.7),
        lambda y: np.where(abs(y) <= 0.7, y**2, 1.4 * abs(y) - 0.49).sum(),
    ),
    "pseudo-huber": (losses.PseudoHuber(2), lambda y: np.sum(8 * (np.sqrt(1 + y**2 / 4) - 1))),
    "logistic": (losses.Logistic(LABELS), lambda y: np.mean(np.logaddexp(0, y) - LABELS * y)),
    "softmax": (
        losses.SoftmaxCrossEntropy([2, 0]),
        lambda y: np.mean(np.log(np.exp(y).reshape(2, 3).sum(axis=1)) - y[[2, 3]]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_losses(x64, name):
    loss, definition = LOSSES[name]
    h, (y, v) = loss.bind(MATRIX), jnp.array(np.random.default_rng(0).normal(size=(2, 6)))
    assert float(h.value(y)) == pytest.approx(definition(np.array(y)))
    root = np.array([h.curvature_root(y, unit) for unit in jnp.eye(6)]).T
    np.testing.assert_allclose(root @ root.T @ v, h.curvature(y, v), atol=1e-12)
    # The step is far too short for a difference of values.
    assert float(h.divergence(y, 1e-9 * v) / (v @ h.curvature(y, v))) == pytest.approx(
        5e-19, rel=1e-4, abs=0
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: losses.Huber(0), "delta"),
        (lambda: losses.Squares([1, -1]), "weights"),
        (lambda: losses.Squares([1, 1]).bind(MATRIX), "weights has shape"),
        (lambda: losses.Logistic([0, 2]), "labels"),
        (lambda: losses.SoftmaxCrossEntropy([0, 3]).bind(MATRIX), "classes from 0 to 2"),
        (lambda: reg.L1(-1), "weight"),
        (lambda: reg.GroupLasso(1, [[0, 1], [1]]).bind(MATRIX), "at most once"),
        (lambda: reg.NuclearNorm(1).bind(Layout.of(np.zeros(3))), "matrix"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()


_SCALES = np.array([0.5, np.inf, 2.0, 0.1] * 3)
ON_NUMPY = [
    losses.Squares(np.arange(12.0).reshape(4, 3)),
    losses.Poisson(np.arange(12.0).reshape(4, 3)),
    *(
        kind(*options)
        for kind in (losses.Huber, losses.PseudoHuber, losses.Cauchy, losses.Arctan)
        for options in ([_SCALES.reshape(4, 3)], [1.5, -1])
    ),
    losses.Absolute(),
    losses.Quantile(0.3),
    losses.Norms(),
]


@pytest.mark.parametrize("loss", ON_NUMPY, ids=lambda loss: type(loss).__name__)
def test_closed_forms_on_numpy_equal_automatic_derivatives(x64, loss):
    y, v, multipliers = np.random.default_rng(0).normal(size=(3, 12))
    y = abs(y) if isinstance(loss, losses.Poisson) else y
    h = loss.bind(Layout.of(np.zeros((4, 3)))).moreau_envelope(multipliers / 4, np.full(12, 0.7))
    found = h.value(y), h.gradient(y), h.curvature(y, v)
    assert not any(isinstance(value, jax.Array) for value in found)
    expected = jax.jit(lambda y: (h.value(y), *jax.jvp(jax.grad(h.value), (y,), (v,))))(y)
    for value, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, exact, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("parent", [losses.Squares, losses.Huber, losses.Cauchy])
def test_a_subclass_with_a_value_of_its_own_inherits_no_closed_form(parent):
    class Shifted(parent):
        def value(self, y):
            return super().value(y - 3)

    result = least_squares(lambda x: x, 2.0, loss=Shifted())
    assert (result.success, result.x) == (True, pytest.approx(3))
