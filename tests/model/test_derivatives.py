"""Any differentiable model is solved, with whichever derivatives it has."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from jax import lax
from jax.experimental import io_callback
from jax.experimental.ode import odeint

import lmrun
from lmrun import InputError, Stop, least_squares
from lmrun.losses import Squares
from lmrun.solvers import Auto

T = np.linspace(0, 3, 12)
NOISY = 2 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.02, 12)
EXACT, COVARIANCE = scipy.optimize.curve_fit(
    lambda t, a, k: a * np.exp(-k * t), T, NOISY, xtol=1e-14, ftol=1e-14
)


def by_odeint(p, t):
    return odeint(lambda u, t, k: -k * u, p[0], t, p[1])


def by_diffrax(solver, **options):
    def model(p, t):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, u, k: -k * u),
            solver,
            *(t[0], t[-1], None, p[0], p[1]),
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(1e-8, 1e-8),
            **options,
        ).ys

    return model


def by_series(p, t):
    def add_term(carry):
        k, term, total = carry
        return k + 1, -term * p[1] * t / k, total + term

    start = 1, jnp.ones_like(t), jnp.zeros_like(t)
    return p[0] * lax.while_loop(lambda c: jnp.abs(c[1]).max() > 1e-17, add_term, start)[2]


MODELS = {
    "odeint": (by_odeint, "reverse mode only"),
    "diffrax": (by_diffrax(diffrax.Tsit5()), "reverse mode only"),
    "diffrax, stiff": (by_diffrax(diffrax.Kvaerno5()), "reverse mode only"),
    "diffrax, forward": (by_diffrax(diffrax.Tsit5(), adjoint=diffrax.ForwardMode()), "forward"),
    "while_loop": (by_series, "forward mode only"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_one_mode_is_enough(name):
    model, mode = MODELS[name]
    result = least_squares(lambda p, t: model(p, t) - NOISY, [1.0, 1.0], (T,))
    assert (result.status, result.warnings, mode in result.method) == ("converged", [], True)
    np.testing.assert_allclose(result.x, EXACT, rtol=1e-6)
    np.testing.assert_allclose(result.covariance(), COVARIANCE, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "proposed", "gd", "pg", "abo"])
@pytest.mark.parametrize("name", ["odeint", "while_loop"])
def test_every_solver_takes_one_mode(name, solver):
    def residual(k):
        return MODELS[name][0]((1.0, k[0]), jnp.arange(2.0))[1] - np.exp(-0.7)

    result = least_squares(residual, [1.0], solver=solver)
    assert result.success
    assert result.x == pytest.approx(0.7, rel=1e-6)


@pytest.mark.slow
def test_an_inexact_model_converges_to_its_own_accuracy():
    def coarse(p):
        def rates(u, t, p):
            return jnp.array([p[0] - u[1], u[0] - p[1]]) * u

        return odeint(rates, jnp.ones(2), 3 * T, p, rtol=1e-4, atol=1e-4)

    def single(p):
        return (p[0].astype("f4") * jnp.exp(-p[1].astype("f4") * T.astype("f4"))).astype("f8")

    exact = scipy.integrate.odeint(
        lambda u, t: np.array([1.5 - u[1], u[0] - 3]) * u, [1, 1], 3 * T, rtol=1e-11, atol=1e-11
    )
    for model, data, error in ((coarse, exact, 1e-2), (single, 1.5 * np.exp(-3 * T), 1e-6)):
        result = least_squares(lambda p, f=model, y=data: f(p) - y, [1.4, 2.8])
        assert (result.success, "accuracy of the model" in result.message) == (True, True)
        np.testing.assert_allclose(result.x, [1.5, 3], rtol=error)


@pytest.mark.slow
def test_reverse_mode_with_many_residuals():
    t = np.linspace(0, 3, 600)
    result = least_squares(lambda p: by_odeint(p, t) - 2 * np.exp(-0.7 * t), [1.0, 0.0])
    assert (result.success, "JVPs by differences" in result.method) == (True, True)
    np.testing.assert_allclose(result.x, [2, 0.7], rtol=1e-6)


def test_a_rule_may_close_over_an_argument():
    def residual(x, t):
        grow = jax.custom_jvp(lambda x: jnp.exp(x * t))
        grow.defjvps(lambda u, value, x: u * t * value)
        return grow(x) - np.exp(0.3 * T)

    assert least_squares(residual, 0.0, (T,)).x == pytest.approx(0.3)


def on_host(function, like, *arrays, call=jax.pure_callback):
    return call(lambda *a: function(*map(np.asarray, a)), like, *arrays)


def exp_with_jvp_callback():
    exp = jax.custom_jvp(lambda x: on_host(np.exp, x, x))
    exp.defjvps(lambda u, _, x: on_host(lambda x, u: np.exp(x) * u, x, x, u))
    return {"c": exp}


def exp_with_vjp_callback():
    exp = jax.custom_vjp(lambda x: on_host(np.exp, x, x))
    exp.defvjp(lambda x: (exp(x), x), lambda x, v: (on_host(lambda x, v: np.exp(x) * v, x, x, v),))
    return {"c": exp}


def exp_with_hooks(call=jax.pure_callback):
    def product(x, u):
        return on_host(lambda x, u: np.exp(x) * u, x, x, u)

    return {"c": lambda x: on_host(np.exp, x, x, call=call), "jvp": product, "vjp": product}


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 20_000])
@pytest.mark.parametrize(
    "make",
    [
        exp_with_jvp_callback,
        exp_with_vjp_callback,
        exp_with_hooks,
        lambda: exp_with_hooks(io_callback),
    ],
    ids=["jvp rule", "vjp rule", "hooks", "io_callback"],
)
def test_callbacks_in_float64(make, size):
    """XLA runs the callbacks of a larger program on its own threads."""
    parts, y = make(), np.linspace(1.1, 3, size)
    if make is exp_with_jvp_callback:
        y = y[:30]  # forward mode forms the Jacobian
    exp = parts.pop("c")
    result = lmrun.solve(lmrun.Problem(c=lambda x: exp(x) - y, x0=0 * y, **parts))
    assert not jax.config.jax_enable_x64
    assert result.success
    np.testing.assert_allclose(result.x, np.log(y), rtol=1e-13)


def test_no_derivative_at_all_points_to_jac():
    with pytest.raises(InputError, match=r"neither mode.*jac="):
        least_squares(lambda x: on_host(np.exp, x, x) - 2, [0.0])


DECAY = 1.0


def decaying(t, u, k):
    return -DECAY * k * u


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.ForwardMode(), diffrax.RecursiveCheckpointAdjoint()])
def test_a_diffrax_model_is_compiled_once_and_never_served_stale(
    monkeypatch, compilations, adjoint
):
    is_forward = isinstance(adjoint, diffrax.ForwardMode)

    def residual(p, y):
        return y - diffrax.diffeqsolve(
            diffrax.ODETerm(decaying),
            diffrax.Kvaerno3() if is_forward else diffrax.Tsit5(),
            *(0.0, 3.0, None, p[0], p[1]),
            saveat=diffrax.SaveAt(ts=T),
            stepsize_controller=diffrax.PIDController(1e-9, 1e-9),
            adjoint=adjoint,
        ).ys  # fmt: skip

    least_squares(residual, [1.0, 1.0], (NOISY,))
    of_the_model = {"jit(_value_and_matrix)", "jit(__call__)"}
    assert of_the_model <= set(compilations)
    compilations.clear()
    assert least_squares(residual, [1.0, 1.0], (2 * NOISY,)).x == pytest.approx(EXACT * [2, 1])
    assert not of_the_model & set(compilations)
    monkeypatch.setitem(globals(), "DECAY", 2.0)
    assert least_squares(residual, [1.0, 1.0], (NOISY,)).x == pytest.approx(EXACT / [1, 2])


@pytest.mark.slow
def test_an_integrator_that_gives_up_is_explained():
    model = by_diffrax(diffrax.Tsit5(), max_steps=2, adjoint=diffrax.ForwardMode())
    with pytest.raises(InputError, match="max_steps"):
        least_squares(lambda p: model(p, T) - NOISY, [1.0, 1.0])


T5, DOSES, FAR = np.arange(5.0), np.array([0, 0.1, 0.3, 1, 3, 10]), np.array([-800.0, -1, 1])
GAPS, SIGMA = np.where(T > 2.5, np.nan, NOISY), np.where(T > 2.5, np.nan, 0.02)
ANCHORS = np.array([[0.0, 0], [4, 0], [0, 3]])


def weibull(xp, p):
    return xp.exp(-((T5 / p[0]) ** p[1])) - np.exp(-((T5 / 2) ** 0.6))


def with_gaps(xp, p):
    return xp.where(np.isnan(GAPS), 0, (p[0] * xp.exp(-p[1] * T) - GAPS) / SIGMA)


BROKEN_DERIVATIVES = {
    "Weibull at 0": (weibull, [1, 1]),
    "Hill at 0": (lambda xp, p: 1 / (1 + (DOSES / p[0]) ** p[1]) - 1 / (1 + DOSES**0.7), [2, 0.9]),
    "overflow": (
        lambda xp, p: 1 / (1 + xp.exp(-p * FAR)) - [0, 0.1192029, 0.8807971] @ np.eye(3),
        [0.5],
    ),
    "missing data": (with_gaps, [1, 1]),
    "sinc": (lambda xp, p: xp.where(T > 0, xp.sin(p * T) / (p * T), 1) - np.sinc(T / 3), [0.8]),
    "a root of time": (lambda xp, p: xp.sqrt(p * T) - np.sqrt(3 * T), [1]),
    "a start at an anchor": (lambda xp, p: xp.linalg.norm(p - ANCHORS, axis=1) - 2.5, [0, 0]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *((name, "auto") for name in BROKEN_DERIVATIVES),
        *(("Weibull at 0", solver) for solver in ("proposed", "pg", Auto("cg"))),
        ("missing data", "proposed"),
    ],
    ids=str,
)
def test_a_derivative_that_is_not_finite_stops_no_fit_that_scipy_completes(name, solver):
    residual, start = BROKEN_DERIVATIVES[name]
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    scipys = scipy.optimize.least_squares(lambda p: residual(np, p), start, "3-point", **tight)
    result = least_squares(lambda p: residual(jnp, p), start, solver=solver)
    assert (result.status, result.warnings) == ("converged", [])
    np.testing.assert_allclose(result.x, scipys.x, rtol=1e-6)
    assert list(result.trace["iteration"][result.trace["accepted"]]) == [
        *range(result.iterations + 1)
    ]
    assert np.isfinite(result.standard_errors(absolute=True)).all()


@pytest.mark.slow
def test_missing_data_in_a_large_problem():
    random = np.random.default_rng(0)
    a, y, sigma = random.normal(size=(900, 600)), random.normal(size=900), np.ones(900)
    y[:3] = sigma[:3] = np.nan
    a[:3, 10:] = 0
    result = least_squares(
        lambda x: jnp.append(
            jnp.where(np.isnan(y[:3]), 0, (a[:3, :10] @ x[:10] - y[:3]) / sigma[:3]),
            a[3:] @ x - y[3:],
        ),
        np.zeros(600),
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(a[3:], y[3:])[0], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("residual", "place"),
    [
        (lambda p: [p["a"] - 1, jnp.sqrt(p["b"] ** 2) - 1], r"c(x)[1] with respect to x['b']"),
        (lambda p: [p["a"], jnp.sqrt(-(p["b"] ** 2)) - 1], r"c(x)[1] with respect to x['b']"),
    ],
    ids=["a kink", "an isolated point of the domain"],
)
def test_a_derivative_that_does_not_exist_is_named(residual, place):
    result = least_squares(residual, {"a": 2.0, "b": 0.0})
    assert result.status == "non_finite"
    assert place in result.message


OMEGA = np.logspace(-1, 3, 15)


def impedance(p):
    return p[0] + p[1] / (1 + 1j * OMEGA * p[1] * p[2])


@pytest.mark.slow
@pytest.mark.parametrize("jac", [None, "3-point"])
def test_complex_residuals_agree_with_their_stacked_parts(jac):
    z = impedance([10, 100, 1e-3]) * (
        1 + np.random.default_rng(0).normal(0, 0.01, (15, 2)) @ [1, 1j]
    )

    def stacked(p):
        r = (impedance(p) - z) / abs(z)
        return np.append(r.real, r.imag)

    start = [5, 50, 2e-3]
    x, covariance = scipy.optimize.curve_fit(lambda _, *p: stacked(p), 0, np.zeros(30), start)
    result = least_squares(
        lambda p, z: impedance(p) - z, start, (z,), loss=Squares(abs(z) ** -2), jac=jac
    )
    assert result.success
    np.testing.assert_allclose(result.x, x, rtol=1e-6)
    np.testing.assert_allclose(result.covariance(), covariance, rtol=1e-3)
    np.testing.assert_allclose(result.residuals, impedance(result.x) - z)


def test_complex_parameters_are_refused_with_the_remedy():
    with pytest.raises(InputError, match="complex one as two real"):
        least_squares(lambda z: z - 1j, [1 + 1j])


def test_an_equinox_network():
    network = eqx.nn.MLP("scalar", "scalar", 6, 1, jnp.tanh, key=jax.random.key(0))
    result = least_squares(
        lambda model, t: jax.vmap(model)(t) - np.sin(T), network, (T,), stop=Stop(objective=1e-8)
    )
    assert result.success
    assert (type(result.x), result.x.activation) == (eqx.nn.MLP, jnp.tanh)
    np.testing.assert_allclose(jax.vmap(result.x)(T), np.sin(T), atol=2e-4)
    assert "layers[0].weight[0, 0]" in result.summary()
    assert "19 values" in repr(result)


class Power(eqx.Module):
    amplitude: jax.Array
    offset: jax.Array
    exponent: int
    scale: float
    shape: object


def test_only_the_arrays_of_a_module_are_fitted():
    def residual(m):
        return m.amplitude * m.shape(m.scale * T) ** m.exponent + m.offset - 3 * np.sin(2 * T) ** 2

    start = Power(jnp.ones(()), jnp.ones(()), 2, 2.0, jnp.sin)
    result = least_squares(residual, start, bounds=({"offset": 0.5}, None))
    assert (result.x.offset, result.x.exponent, result.x.scale) == (0.5, 2, 2.0)
    basis = np.sin(2 * T) ** 2
    assert result.x.amplitude == pytest.approx(3 - 0.5 * basis.sum() / (basis @ basis))
    assert least_squares(residual, start, fixed="amplitude").x.amplitude == 1
