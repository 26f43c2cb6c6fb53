"""Many starts, and models that are expensive or slow."""

import pickle
import signal

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.optimize

import lmrun
from lmrun import InputError, Stop, multistart
from lmrun._driver import turns
from lmrun._multistart import search

pytestmark = pytest.mark.filterwarnings("ignore:Only one start")
ROOTS = [[-3.77931, -3.283186], [-2.805118, 3.131313], [3, 2], [3.584428, -1.848127]]
T = np.linspace(0, 6, 60)
WAVE = 2 * np.sin(3 * T) + np.random.default_rng(0).normal(0, 0.1, T.size)
START, BOUNDS = {"height": 1, "pitch": 9}, {"height": (0.5, 5), "pitch": (0.5, 10)}


def himmelblau(x):
    return [x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7]


def wave(p, y, sin=jnp.sin):
    return p["height"] * sin(p["pitch"] * T) - y


def by_scipy(**options):
    def flat(x):
        return wave(dict(zip(START, x, strict=True)), WAVE, np.sin)

    return scipy.optimize.least_squares(flat, [1.4, 3], xtol=1e-14, ftol=1e-14, **options).x


@pytest.fixture
def expensive(monkeypatch):
    """Every model counts as expensive, and so takes turns on several threads."""
    monkeypatch.setattr(turns, "_EXPENSIVE", 0)


@pytest.mark.parametrize("starts", [32, pytest.param(600, marks=pytest.mark.slow)])
def test_separate_minima_with_one_objective_are_told_apart(starts):
    minima = multistart(himmelblau, [0, 0], bounds=(-5, 5), starts=starts)
    table = minima.to_frame()
    np.testing.assert_allclose(table.sort_values("x[0]")[["x[0]", "x[1]"]], ROOTS, atol=1e-6)
    assert table["starts"].sum() == starts
    np.testing.assert_allclose(minima.x, table[["x[0]", "x[1]"]].iloc[minima.minimum], atol=1e-6)
    np.testing.assert_array_equal(minima.best.x, table.loc[0, ["x[0]", "x[1]"]].astype(float))


@pytest.mark.parametrize(
    "residual",
    [
        lambda x: x[0] * x[1] * T - WAVE,
        lambda x: x @ x - 1,
        lambda x: jnp.array([x[0] - 1, 0.5]),
    ],
    ids=["product", "circle", "idle variable"],
)
def test_a_flat_valley_is_one_minimum(residual):
    minima = multistart(residual, [1, -1], bounds=([0.1, -3], [3, 3]), starts=16)
    assert minima.to_frame()["starts"].tolist() == [16]


def test_singular_roots_and_minima_at_an_offset_are_separate():
    assert len(multistart(lambda x: (x**2 - 1) ** 2, 0.5, bounds=(-3, 3), starts=8)) == 2
    shifted = multistart(lambda x: (x - 1e6) ** 2 - 1, 1e6 + 2, bounds=(1e6 - 3, 1e6 + 3), starts=8)
    np.testing.assert_allclose(np.sort(shifted.to_frame()["x"]) - 1e6, [-1, 1])


@pytest.mark.parametrize(
    ("options", "peer"),
    [
        ({}, {}),
        ({"loss": "huber", "f_scale": 0.1}, {"loss": "huber", "f_scale": 0.1}),
        ({"sigma": 0.1}, {}),
        ({"jac": "3-point"}, {}),
        ({"solver": "proposed", "stop": Stop(iterations=60)}, {}),
        ({"loss": "soft_l1", "sigma": 1.0, "starts": 500}, {"loss": "soft_l1"}),
        (
            {"constraints": lmrun.Constraint(lambda p, y: p["height"], upper=1.5)},
            {"bounds": ([0, 0], [1.5, 9])},
        ),
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.slow
def test_the_best_minimum_is_that_of_scipy_from_a_good_start(options, peer):
    def residual(p, y):
        return wave(p, y, np.sin if "jac" in options else jnp.sin)

    minima = multistart(residual, START, (WAVE,), bounds=BOUNDS, **{"starts": 32} | options)
    assert minima.best.success
    np.testing.assert_allclose([*minima.best.x.values()], by_scipy(**peer), rtol=1e-6)
    assert minima.to_frame()["objective"].is_monotonic_increasing
    assert len(minima) > 3


def test_the_starts_are_seeded_and_keep_fixed_values():
    def starts(**options):
        return multistart(wave, START, (WAVE,), starts=9, **{"bounds": BOUNDS} | options).starts

    first = starts()
    assert (first["height"][0], first["pitch"][0]) == (1, 9)
    # Eight points of a Sobol sequence have one in each eighth of every side.
    assert sorted((first["pitch"][1:] - 0.5) // (9.5 / 8)) == [*range(8)]
    np.testing.assert_array_equal(first["pitch"], starts()["pitch"])
    assert not np.array_equal(first["pitch"], starts(seed=1)["pitch"])
    assert (starts(bounds={"pitch": (1, 9)}, fixed="height")["height"] == 1).all()


@pytest.mark.parametrize(
    "given",
    [
        [[1, 2.9], [2, 7]],
        {"height": [1, 2], "pitch": np.array([2.9, 7])},
        [{"height": 1, "pitch": 2.9}, {"pitch": 7, "height": 2}],
    ],
)
def test_given_starts_need_no_bounds(given):
    minima = multistart(wave, START, (WAVE,), starts=given)
    assert minima.starts["pitch"].tolist() == [9, 2.9, 7]
    assert minima.best.x["pitch"] == pytest.approx(by_scipy()[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"height": (0, 1), "pitch": (0, np.inf)}}, r"x\['pitch'\] has no finite"),
        ({"starts": np.ones((4, 3))}, "starts has the shape"),
        ({"starts": 0}, "starts"),
        ({"seed": -1}, "seed"),
        ({"bound": BOUNDS}, "bounds"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        multistart(wave, START, (WAVE,), **{"bounds": BOUNDS} | options)


@pytest.mark.parametrize("jac", [None, "2-point"])
def test_a_start_at_which_the_model_fails_is_counted(jac):
    def residual(x):
        if jac and x < 0:
            raise ArithmeticError("negative")
        return jnp.log(x) - 1 if jac is None else np.log(x) - 1

    minima = multistart(residual, -1.0, jac=jac, starts=[2.5, -2, 3, np.nan])
    assert minima.status.tolist() == ["failed", "converged", "failed", "converged", "failed"]
    assert minima.best.x == pytest.approx(np.e)
    with pytest.raises((InputError, ArithmeticError)):
        multistart(residual, -1.0, jac=jac, starts=[-2.0])


def test_huge_objectives_at_the_starts_do_not_merge_minima():
    def residual(x):
        return jnp.array([x**2 - 1, 0.1 * (x - 1), 1e-20 * x**40])

    minima = multistart(residual, 9.0, starts=[-9, 8, -8])
    np.testing.assert_allclose(minima.to_frame()["x"], [1, -0.995], atol=1e-3)


def test_a_first_start_outside_a_kept_constraint_is_counted():
    disc = lmrun.Constraint(lambda x: x @ x, upper=16, keep_feasible=True)
    minima = multistart(himmelblau, [5, 5], starts=[[2, 2], [1, 1]], constraints=disc)
    assert minima.status[0] == "failed"
    np.testing.assert_allclose(minima.best.x, [3, 2], atol=1e-6)


def test_a_best_minimum_that_is_reached_once_gets_a_warning(recwarn):
    with pytest.warns(RuntimeWarning, match="Only one start"):
        multistart(wave, START, (WAVE,), starts=[[1, 3]])
    assert not multistart(wave, START, (WAVE,), starts=[[1, 3], [2, 3.1]]).best.warnings


def test_a_hopeless_run_is_dropped(monkeypatch):
    def residual(x):
        """The root is at 0. Beyond x[0] = 2 lies a narrow valley, whose floor is at F = 1."""
        return jnp.where(x[0] < 2, jnp.append(x, 0), jnp.array([x[0] - 5, 1e-3 * x[1], 1]))

    def outcome():
        stop = Stop(iterations=150)
        return multistart(residual, [0.5, 0], starts=[[6, 9]], solver="gd", stop=stop).status[1]

    assert outcome() == "dropped"
    monkeypatch.setattr(search, "_HOPELESS_STEPS", np.inf)
    assert outcome() == "iteration_limit"


@pytest.mark.parametrize("way", ["Ctrl-C", "callback", "seconds"])
def test_a_search_that_is_cut_short_keeps_what_it_has(monkeypatch, way):
    seen = []

    def callback(progress):
        seen.append(progress.objective)
        if len(seen) == 100 and way == "Ctrl-C":
            signal.raise_signal(signal.SIGINT)
        return len(seen) == 100 and way == "callback"

    monkeypatch.setattr(turns, "monotonic", lambda: len(seen))
    stop, before = Stop(seconds=100 if way == "seconds" else None), signal.getsignal(signal.SIGINT)
    with pytest.warns(RuntimeWarning, match="cut short"):
        minima = multistart(wave, START, (WAVE,), bounds=BOUNDS, callback=callback, stop=stop)
    assert {"converged", "not_begun"} <= set(minima.status)
    assert minima.best.objective == pytest.approx(min(seen))
    assert signal.getsignal(signal.SIGINT) is before


def test_a_search_without_time_returns_its_first_start():
    with pytest.warns(RuntimeWarning, match="cut short"):
        minima = multistart(wave, START, (WAVE,), bounds=BOUNDS, stop=Stop(seconds=0))
    assert (minima.best.status, minima.best.x) == ("time_limit", START)


def test_a_target_ends_the_search_and_a_faulty_callback_is_no_failed_start():
    minima = multistart(wave, START, (WAVE,), bounds=BOUNDS, stop=Stop(objective=1))
    assert minima.best.status == "target_reached"
    assert "not_begun" in minima.status
    with pytest.raises(ZeroDivisionError):
        multistart(wave, START, (WAVE,), bounds=BOUNDS, callback=lambda progress: 1 / 0)


def test_the_outcome_is_shown_drawn_and_pickled(capsys, tmp_path):
    minima = multistart(wave, START, (WAVE,), bounds=BOUNDS, starts=16, verbose=True)
    assert "16 of 16 starts" in capsys.readouterr().err
    (axes,) = minima.plot(tmp_path / "starts.png").axes
    drawn = np.concatenate([line.get_ydata() for line in axes.lines])
    np.testing.assert_allclose(np.sort(drawn), np.sort(minima.objectives))
    assert repr(pickle.loads(pickle.dumps(minima))) == repr(minima)


def test_threads_change_no_result(expensive, monkeypatch):
    def outcome(cores):
        monkeypatch.setattr(turns, "usable_cores", lambda: cores)
        minima = multistart(wave, START, (WAVE,), bounds=BOUNDS, starts=24)
        return minima.objectives, minima.status, minima.best.intervals()

    jax.tree.map(np.testing.assert_array_equal, outcome(1), outcome(3))


def test_a_fit_its_intervals_and_its_multistart_share_one_compilation(compilations, capsys):
    def residual(p, y):
        """A loop of unknown length, as in an adaptive integrator."""
        rounds = jax.lax.while_loop(lambda n: n < p["height"], lambda n: n + 1, 0.0)
        return wave(p, y) + 0 * rounds

    fit = lmrun.least_squares(residual, {"height": 2, "pitch": 3}, (WAVE,), BOUNDS)
    first = list(compilations)
    fit.intervals(verbose=True)
    minima = multistart(residual, START, (WAVE,), bounds=BOUNDS, starts=16)
    assert minima.best.objective == pytest.approx(fit.objective)
    assert (
        first.count("jit(_value_and_matrix)") == compilations.count("jit(_value_and_matrix)") == 1
    )
    assert "4 of 4 ends" in capsys.readouterr().err


def test_a_batch_of_an_expensive_model_gives_single_solves(expensive):
    data, uppers = WAVE * np.c_[[1, 0.5, 2, np.nan]], np.c_[[9, 9, 3, 9], [9] * 4]

    def flat(x, y):
        return wave({"height": x[0], "pitch": x[1]}, y)

    fits = lmrun.least_squares_many(flat, [1, 3], (data,), bounds=(0, uppers), sigma=0.1)
    assert fits.status.tolist() == ["converged"] * 3 + ["non_finite"]
    assert set(fits.route[:3]) == {"host"}
    for k in range(2):
        single = lmrun.least_squares(flat, [1, 3], (data[k],), (0, uppers[k]), sigma=0.1)
        np.testing.assert_allclose(fits.x[k], single.x, rtol=1e-9)
        np.testing.assert_allclose(fits.covariance()[k], single.covariance(), rtol=1e-6)
    assert fits.x[2, 0] == 3


@pytest.mark.parametrize("route", ["compiled", "host", "black box"])
def test_a_row_that_never_ends_holds_up_neither_the_others_nor_the_time_limit(
    monkeypatch, request, route
):
    if route == "host":
        request.getfixturevalue("expensive")
    ticks = iter(range(10**9))
    monkeypatch.setattr(turns, "monotonic", lambda: next(ticks))

    def residual(x, weight):
        return (x - 1) * weight

    weights = np.array([[1, 1e-4], [1, 1], [2, 2], [1, 1.5]])
    options = {"solver": "gd", "stop": Stop(seconds=3000), "jac": "cs" if " " in route else None}
    fits = lmrun.least_squares_many(residual, [0, 0], (weights,), **options)
    assert fits.status.tolist() == ["time_limit"] + ["converged"] * 3
    assert fits.x[0, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_minimum_on_bounds_is_met_exactly(seed):
    """The residuals vanish on the bounds, or outside them."""
    random = np.random.default_rng(seed)
    matrix, truth = random.normal(size=(12, 4)), np.array([0, 1, 0.3, 0.6])
    truth[:2] += seed % 2 * np.array([-0.3, 0.3])
    y = np.sinh(matrix @ truth)

    def residual(x, matrix, y):
        return jnp.sinh(matrix @ x) - y

    fit = lmrun.least_squares(residual, np.full(4, 0.5), (matrix, y), (0, 1))
    peer = scipy.optimize.least_squares(
        lambda x: np.sinh(matrix @ x) - y, fit.x, bounds=(0, 1), method="dogbox"
    )
    assert fit.success and fit.iterations < 30
    np.testing.assert_allclose(fit.x, peer.x, atol=1e-6)
    is_on_bound = abs(fit.x - fit.x.round()) < 1e-6
    assert is_on_bound.any()
    np.testing.assert_allclose(
        fit.x[is_on_bound], fit.x[is_on_bound].round(), 0, 1e-14 * (seed % 2 == 0)
    )


@pytest.mark.slow
def test_a_failure_inside_an_implicit_integrator_only_rejects_the_trial(caplog):
    """lineax raises from a callback that no jaxpr shows."""

    def residual(x):
        matrix = lineax.MatrixLinearOperator(jnp.where(x < 3, 1.0, 0.0) * jnp.eye(2))
        solution = lineax.linear_solve(matrix, jnp.exp(x) * jnp.ones(2)).value
        return eqx.error_if(solution, x > 1e9, "a callback that the jaxpr shows") - 12

    minima = multistart(residual, -2.0, starts=[0.0, 4.0], solver=lmrun.solvers.Auto(rho=1e-9))
    assert minima.status.tolist() == ["converged", "converged", "failed"]
    assert minima.best.x == pytest.approx(np.log(12))
    assert len(caplog.records) <= 1  # that of the failed start
