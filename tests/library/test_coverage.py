"""Error bars are judged by how often their 95% interval holds the truth, and by iminuit."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from iminuit import Minuit
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lmrun import InputError, least_squares, least_squares_many
from lmrun.losses import (
    Arctan,
    Cauchy,
    Huber,
    Logistic,
    Poisson,
    PseudoHuber,
    SoftmaxCrossEntropy,
    Squares,
)

FITS, POINTS, NOISE = 600, 120, 0.1
T = np.linspace(-1, 1, POINTS)
DESIGN, TRUTH = np.c_[np.ones(POINTS), T, np.cos(5 * T)], np.array([1.5, 0.7, 0.3])
EXACT = DESIGN @ TRUTH


def flat(p, y):
    return DESIGN @ p - y


def in_blocks(p, y):
    return flat(p, y).reshape(-1, 3)


def in_branches(p, y):
    return flat(p, y)[:60], flat(p, y)[60:].reshape(-1, 2)


def log_cosh(r):
    return jnp.logaddexp(r / NOISE, -r / NOISE)


class Case(NamedTuple):
    residual: Any
    #: From the size of the noise in the units in which the loss sees it, the loss.
    loss: Any
    #: The share of outliers among the last 60 points.
    outliers: float = 0.1
    constraints: Any = ()


CASES = {
    "squares": Case(flat, lambda s: Squares(), 0),
    "huber": Case(flat, lambda s: Huber(s)),
    "soft_l1": Case(flat, lambda s: PseudoHuber(s)),
    "cauchy": Case(flat, lambda s: Cauchy(2 * s)),
    "arctan": Case(flat, lambda s: Arctan(3 * s)),
    "huber on blocks": Case(in_blocks, lambda s: Huber(1.5 * s, axis=-1)),
    "cauchy on blocks": Case(in_blocks, lambda s: Cauchy(3 * s, axis=-1)),
    "trusted points": Case(flat, lambda s: Huber(np.where(T < 0, np.inf, s))),
    "branches": Case(in_branches, lambda s: (Squares(5.0), Cauchy(3 * s, axis=-1))),
    "an equality": Case(
        in_branches, lambda s: (Huber(s),) * 2, 0.1, LinearConstraint([1, 1, 1], 2.5, 2.5)
    ),
    "a nearby inequality": Case(
        flat, lambda s: Huber(s), 0.1, LinearConstraint([1, 1, 1], ub=2.51)
    ),
}


def data(outliers):
    random = np.random.default_rng(0)
    is_outlier = (random.random((FITS, POINTS)) < outliers) & (T > 0)
    return EXACT + NOISE * random.normal(size=is_outlier.shape) * np.where(is_outlier, 30, 1)


def assert_covers(fits, truth=TRUTH, absolute=False):
    """The count for one variable has a standard error of 0.9%."""
    assert fits.success.mean() > 0.99
    shares = np.mean(abs(fits.x - truth) < 1.96 * fits.standard_errors(absolute), axis=0)
    assert np.all(abs(shares - 0.95) < 0.035), shares


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_squares_and_robust_losses_cover_with_and_without_known_errors(name):
    """By default `sigma` gives only ratios, so the first count is also that without it."""
    residual, loss, outliers, constraints = CASES[name]
    options = {"loss": loss(1.0), "constraints": constraints, "sigma": NOISE}
    fits = least_squares_many(residual, TRUTH, (data(outliers),), **options)
    assert_covers(fits)
    if name != "branches":  # whose weight is no inverse variance
        assert_covers(fits, absolute=True)


@pytest.mark.parametrize("name", ["huber on blocks", "trusted points", "branches"])
def test_the_default_errors_do_not_depend_on_the_unit_of_sigma(name):
    residual, loss, outliers, _ = CASES[name]
    y = data(outliers)[0]
    with_sigma = least_squares(residual, TRUTH, (y,), loss=loss(1.0), sigma=NOISE)
    without = least_squares(residual, TRUTH, (y,), loss=loss(NOISE))
    np.testing.assert_allclose(without.covariance(), with_sigma.covariance(), 1e-6)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    ("residual", "loss"),
    [(flat, Huber(10.0)), (in_blocks, Huber(10.0, axis=-1)), (in_branches, (Huber(10.0), None))],
    ids=["entries", "blocks", "branches"],
)
def test_without_outliers_a_huber_loss_has_the_errors_of_squares(residual, loss, absolute):
    robust, plain = (
        least_squares(residual, TRUTH, (data(0)[0],), loss=h, sigma=NOISE) for h in (loss, None)
    )
    # Each branch has its own estimate of the noise.
    tolerance = 0.1 if residual is in_branches and not absolute else 1e-6
    np.testing.assert_allclose(*(r.standard_errors(absolute) for r in (robust, plain)), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0.5, 1.0])
def test_counts_beside_a_prior_cover_under_either_convention(weight):
    random = np.random.default_rng(0)
    counts, prior = random.poisson(3 * EXACT, (FITS, POINTS)), random.normal(0.7, 0.08, (FITS, 1))
    fits = least_squares_many(
        lambda p, prior: (3 * DESIGN @ p, (p[1] - prior) / 0.08),
        TRUTH,
        (prior,),
        loss=(Poisson(counts), Squares(weight)),
    )
    assert_covers(fits)
    assert_covers(fits, absolute=True)


@pytest.mark.slow
def test_counts_beside_measurements_of_unknown_noise_cover():
    counts = np.random.default_rng(1).poisson(100 * EXACT, (FITS, POINTS))
    loss = Poisson(counts), Squares(30.0)
    assert_covers(
        least_squares_many(
            lambda p, y: (100 * DESIGN @ p, flat(p, y)), TRUTH, (data(0),), loss=loss
        )
    )


def test_other_weights_beside_a_likelihood_need_absolute():
    counts = np.random.default_rng(0).poisson(3 * EXACT)
    weighted, divided = (
        least_squares(
            lambda p, s: (3 * DESIGN @ p, (p[1:2] - 0.7) / s),
            TRUTH,
            (deviation,),
            loss=(Poisson(counts), Squares(weight)),
        )
        for deviation, weight in ((1.0, 0.5 / 0.08**2), (0.08, 0.5))
    )
    with pytest.warns(RuntimeWarning, match="absolute=True"):
        assert np.isnan(weighted.standard_errors()).all()
    np.testing.assert_allclose(weighted.covariance(True), divided.covariance(), 1e-6)
    np.testing.assert_allclose(weighted.intervals(absolute=True), divided.intervals(), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "softmax", "own"])
def test_classifiers_and_a_loss_of_ones_own_cover(name):
    if name == "own":
        assert_covers(least_squares_many(flat, TRUTH, (data(0.1),), loss=log_cosh))
        return
    design = np.tile(DESIGN, (3, 1))
    labels = np.random.default_rng(0).random((FITS, 360)) < 1 / (1 + np.exp(-design @ TRUTH))
    model, loss = {
        "logistic": (lambda p: design @ p, Logistic(labels)),
        "softmax": (lambda p: jnp.outer(design @ p, np.arange(2)), SoftmaxCrossEntropy(labels)),
    }[name]
    assert_covers(least_squares_many(model, TRUTH, loss=loss))


SAMPLE = np.random.default_rng(0).gamma(3, 2, 400)


def gamma_log_density(p):
    return (p[0] - 1) * np.log(SAMPLE) - SAMPLE / p[1] - jax.lax.lgamma(p[0]) - p[0] * jnp.log(p[1])


#: A model, a negative log-likelihood of its values, a start, and whether the fit shows what it is.
LIKELIHOODS = {
    "densities": (lambda p: jnp.exp(gamma_log_density(p)), lambda y: -jnp.log(y), [2, 2], True),
    "terms": (lambda p: -gamma_log_density(p), jnp.sum, [2, 2], True),
    "total": (lambda p: -gamma_log_density(p).sum(), jnp.sum, [2, 2], False),
    "extended": (
        lambda p: (p[2], p[2] * jnp.exp(gamma_log_density(p))),
        lambda y: y[0] - jnp.log(y[1]).sum(),
        [2, 2, 300],
        True,
    ),
    "mean and width": (
        lambda p: (p[0] * jnp.ones(400), jnp.exp(p[1]) * jnp.ones(400)),
        lambda y: (((SAMPLE - y[0]) / y[1]) ** 2 / 2 + jnp.log(y[1])).sum(),
        [5, 1],
        False,
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_of_ones_own_agrees_with_iminuit(x64, name):
    model, loss, x0, is_recognised = LIKELIHOODS[name]
    total = jax.jit(lambda p: jnp.sum(loss(model(p))))
    result = least_squares(model, x0, loss=loss, bounds=(0.1, None))
    minuit = Minuit(total, result.x)
    minuit.errordef = Minuit.LIKELIHOOD
    minuit.migrad().hesse()
    assert result.success and not result.warnings
    np.testing.assert_allclose(result.standard_errors(True), minuit.errors, 5e-3)
    if is_recognised:
        np.testing.assert_allclose(result.standard_errors(), minuit.errors, 5e-3)
    else:
        with pytest.warns(RuntimeWarning, match="absolute=True"):
            assert np.isnan(result.standard_errors()).all()


@pytest.mark.parametrize("factor", [2, 1 / 400])
def test_a_multiple_of_a_likelihood_is_not_taken_for_one(factor):
    model, loss, x0, _ = LIKELIHOODS["densities"]
    scaled, plain = (
        least_squares(model, x0, loss=h, bounds=(0.1, None))
        for h in (lambda y: factor * loss(y), loss)
    )
    np.testing.assert_allclose(scaled.standard_errors(), plain.standard_errors(True), 0.15)


def test_a_likelihood_in_numpy_gets_its_hessian_by_differences():
    result = least_squares(
        lambda p: ((SAMPLE - p[0]) / p[1], np.log(p[1])),
        [5, 2],
        loss=lambda y: (y[0] ** 2).sum() / 2 + 400 * y[1],
        jac="3-point",
    )
    np.testing.assert_allclose(result.standard_errors(True), SAMPLE.std() / [20, 800**0.5], 1e-3)


@pytest.mark.parametrize(
    "limit",
    [LinearConstraint([0, 1, 0], ub=0.6), NonlinearConstraint(lambda p: p[1] ** 3, -np.inf, 0.216)],
    ids=["linear", "nonlinear"],
)
def test_an_inequality_on_one_variable_counts_as_its_bound(limit):
    y = data(0)[0]
    bounded = least_squares(flat, np.zeros(3), (y,), bounds={"x[1]": (None, 0.6)})
    limited = least_squares(flat, np.zeros(3), (y,), constraints=limit)
    with pytest.warns(RuntimeWarning, match=r"active at x\[1\]"):
        errors = limited.standard_errors()
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(errors, bounded.standard_errors(), 1e-6)
    assert np.isnan(errors).tolist() == [False, True, False]


@pytest.mark.slow
def test_the_interval_at_an_active_inequality_has_its_closed_form():
    y, limit = data(0)[0], LinearConstraint([0, 1, 0], ub=0.6)
    result = least_squares(flat, np.zeros(3), (y,), constraints=limit, sigma=NOISE)
    with pytest.warns(RuntimeWarning, match="upper side"):
        lower, upper = result.intervals(absolute=True, of=1)
    free, variance = np.linalg.lstsq(DESIGN, y)[0][1], np.linalg.inv(DESIGN.T @ DESIGN)[1, 1]
    end = free - np.sqrt((free - 0.6) ** 2 + 1.959964**2 * NOISE**2 * variance)
    np.testing.assert_allclose([lower[1], upper[1]], [end, 0.6], 1e-6)


def test_an_inequality_on_several_variables_does_not_count_as_exact():
    options = {"args": (data(0)[0],), "sigma": NOISE}
    limited = least_squares(flat, TRUTH, constraints=LinearConstraint([1, 1, 1], ub=2.4), **options)
    with pytest.warns(RuntimeWarning, match="inequality"):
        covariance = limited.covariance(True)
    free = least_squares(flat, TRUTH, **options).covariance(True)
    np.testing.assert_allclose(covariance, free, atol=1e-12 * free.max())


@pytest.mark.slow
def test_a_model_in_numpy_is_not_refitted_to_other_data():
    y = data(0)[0]
    expected = least_squares(flat, TRUTH, (y,)).intervals()
    with_args = least_squares(flat, TRUTH, (y,), jac="3-point")
    with_closure = least_squares(lambda p: flat(p, y), TRUTH, jac="3-point")
    y[7] += 0.01
    np.testing.assert_allclose(with_args.intervals(), expected, 1e-6)
    for method in (with_closure.intervals, with_closure.standard_errors):
        with pytest.raises(InputError, match="have changed"):
            method()
