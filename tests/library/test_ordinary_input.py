"""Correct programs get an answer, or a refusal that names the cause."""

import os
import subprocess
import sys
from functools import lru_cache
from textwrap import dedent

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.scipy.spatial.transform import Rotation
from jax.scipy.special import xlogy

import lmrun
from lmrun import InputError, least_squares, least_squares_many
from lmrun.preconditioners import KroneckerFactored

T = np.linspace(0, 2, 12)


def in_python(code, **environment):
    command = [sys.executable, "-P", "-c", dedent(code)]
    options = {"capture_output": True, "text": True, "timeout": 200}
    done = subprocess.run(command, env=os.environ | environment, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_trial_at_which_an_integrator_gives_up_is_rejected(x64):
    diffrax = pytest.importorskip("diffrax")

    def model(rate):  # it blows up at t = 1 / rate
        term = diffrax.ODETerm(lambda t, y, rate: rate * y**2)
        options = {"stepsize_controller": diffrax.PIDController(1e-9, 1e-9), "max_steps": 256}
        options |= {"saveat": diffrax.SaveAt(ts=T), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.1, 1.0, rate, **options).ys

    def residual(rate):
        return model(rate) - 1 / (1 - 0.49 * T)

    result = least_squares(residual, 0.3, solver=lmrun.solvers.Auto(rho=1e-9))
    assert result.success
    assert result.x == pytest.approx(0.49)
    assert result.trace["objective"].isna().any()
    with pytest.raises(InputError, match="maximum number of solver steps"):
        least_squares(residual, 0.9)


def test_a_callback_that_raises_rejects_a_trial_on_every_route(x64):
    def on_host(x):
        if x <= 0:
            refused.append(x)
            raise ValueError("outside the table")
        return np.log(x)

    log = jax.custom_jvp(lambda x: jax.pure_callback(on_host, x, x, vmap_method="sequential"))
    log.defjvps(lambda u, _, x: u / x)
    given, options = (lambda x, y: log(x) - y, 1e3), {"solver": lmrun.solvers.Auto(rho=1e-9)}
    for solve in (least_squares, lmrun.functional.least_squares, least_squares_many):
        refused = []
        result = solve(*given, (np.zeros(1),), **options)
        assert refused
        assert np.all(result.success)
        np.testing.assert_allclose(result.x, 1)
    with pytest.raises(InputError, match="outside the table"):
        least_squares(given[0], -1.0, (0.0,))


@pytest.mark.slow
@pytest.mark.parametrize("peaks", [60, 300])
def test_the_entries_of_a_sparse_jac_may_move(peaks):
    random, samples = np.random.default_rng(0), np.arange(20.0 * peaks)
    truth = np.stack([random.uniform(1, 2, peaks), 20 * np.arange(peaks) + 10.3], 1).ravel()

    def parts(x):
        distance = samples[:, None] - x[1::2]
        return distance, np.exp(-(distance**2) / 4) * (abs(distance) < 8)

    def jac(x):
        distance, shape = parts(x)
        columns = np.stack([shape, x[::2] * shape * distance / 2], 2)
        return scipy.sparse.csr_array(columns.reshape(len(samples), -1))

    y = parts(truth)[1] @ truth[::2] + 0.01 * random.normal(size=samples.size)
    given = lambda x: parts(x)[1] @ x[::2] - y, truth + np.tile([0, 2.2], peaks)
    solver = lmrun.solvers.Auto(subproblem="sparse" if peaks < 100 else "auto")
    result = least_squares(*given, jac=jac, solver=solver)
    assert result.success
    assert "sparse" in result.method
    assert result.objective == pytest.approx(2 * scipy.optimize.least_squares(*given, jac).cost)
    gram = (jac(result.x).T @ jac(result.x)).toarray()
    variances = np.diag(np.linalg.inv(gram)) * result.objective / (y.size - truth.size)
    np.testing.assert_allclose(result.standard_errors() ** 2, variances, rtol=1e-6)


def test_fits_that_run_off_are_not_solved_again():
    def peak(p, y):
        return p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3] - y

    t, noise = np.linspace(-5, 5, 60), np.random.default_rng(0).normal(0, 0.1, (40, 60))
    fits = least_squares_many(peak, [1, 0, 1, 0], (noise,))
    runaway = np.flatnonzero(fits.status == "stalled")
    assert runaway.size
    assert set(fits.route[runaway]) == {"batch"}
    alone = least_squares(peak, [1, 0, 1, 0], (noise[runaway[0]],))
    assert alone.message == fits.message[runaway[0]]


def test_a_masked_array_with_nothing_masked_keeps_its_class():
    def residual(p, y):
        return jnp.where(y.mask, 0, p - y.filled(0))

    rows = np.ma.masked_greater([[1.0, 2, 6], [1, 2, 99]], 50)
    assert least_squares(residual, 0.0, (rows[0],)).x == pytest.approx(3)
    np.testing.assert_allclose(least_squares_many(residual, 0.0, (rows,)).x, [3, 1.5])
    np.testing.assert_allclose(least_squares_many(residual, 0.0, (rows[:1],)).x, [3])


@pytest.mark.parametrize("dtype", ["u2", pytest.param("i8", marks=pytest.mark.slow)])
def test_integer_counts_in_a_batch(dtype):
    counts = np.random.default_rng(0).poisson(30, (3, 12)).astype(dtype)
    fits = least_squares_many(lambda p, y: (p - y) / jnp.sqrt(y), 20.0, (counts,))
    assert set(fits.route) == {"batch"}
    np.testing.assert_allclose(fits.x, 1 / np.mean(1 / counts, axis=1))

    def deviance(p, y):
        return p - y + xlogy(y, y / p)

    fits = least_squares_many(deviance, 20.0, (counts,), loss=lambda r: r)
    np.testing.assert_allclose(fits.x, counts.mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "times"),
    [
        (scipy.sparse.csr_array, lambda a, x: a @ x),
        (scipy.sparse.csc_matrix, lambda a, x: a * x),
        (scipy.sparse.coo_array, lambda a, x: x @ a.T),
        (scipy.sparse.csr_array, lambda a, x: (2 * a).dot(x[:, None])[:, 0] / 2),
    ],
)
def test_a_sparse_matrix_in_args(kind, times):
    dense = np.tri(12, 4) * (1 + T[:, None])
    result = least_squares(lambda x, a, y: times(a, x) - y, np.zeros(4), (kind(dense), T))
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(dense, T)[0], atol=1e-12)


def test_a_sparse_matrix_in_a_closure_is_named():
    matrix = scipy.sparse.eye_array(3, format="csr")
    with pytest.raises(InputError, match="Pass it in args"):
        least_squares(lambda x: matrix @ x, np.ones(3))


@pytest.mark.falls_back
def test_a_cached_jax_array_is_named_as_the_cause():
    grid = lru_cache(lambda: jnp.linspace(0, 1, 12))
    for solve in (least_squares, lmrun.functional.least_squares, least_squares):
        with pytest.raises(InputError, match="lru_cache"):
            solve(lambda p: p * grid() - T, 0.0)


def test_differences_that_would_fill_the_memory_are_refused():
    with pytest.raises(InputError, match=r"without a pattern in sparsity= needs about .* GB"):
        least_squares(lambda x: x - 1, np.zeros(1_000_000), jac="2-point")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_pool_is_told_to_spawn():
    code = """
        import multiprocessing, lmrun
        def fit(y):
            return lmrun.least_squares(lambda x: x - y, 0.0).x
        fit(1.0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            try:
                pool.map_async(fit, [2.0]).get(60)
            except lmrun.InputError as error:
                print(error)
    """
    assert "spawn" in in_python(code)


@pytest.mark.slow
def test_chunks_that_factorise_stacks_of_matrices_do_not_wait_for_each_other():
    code = """
        import jax.numpy as jnp, numpy as np, lmrun
        random = np.random.default_rng(0)
        a, rows = random.normal(size=(60, 40)), random.normal(size=(200, 60))
        fits = lmrun.least_squares_many(lambda x, y: a @ x - y, np.zeros(40), (rows,))
        np.testing.assert_allclose(fits.x, np.linalg.lstsq(a, rows.T)[0].T, atol=1e-10)
        stack = 30 * np.eye(60) + random.normal(size=(8, 60, 60))
        def residual(p, y):
            return jnp.linalg.solve(stack * p, y) - np.linalg.solve(stack * 2, np.ones(60))
        more = lmrun.least_squares_many(residual, 1.0, (np.ones((40, 60)),))
        np.testing.assert_allclose(more.x, 2)
        print({*fits.route, *more.route} == {"batch"})
    """
    assert "True" in in_python(code)


@pytest.mark.slow
def test_data_on_other_devices():
    code = """
        import jax, numpy as np, lmrun
        jax.config.update("jax_enable_x64", True)
        mesh = jax.sharding.Mesh(np.array(jax.devices()), ["rows"])
        for size in (40, 400_000):
            t = np.linspace(0, 1, size)
            for place in (jax.devices()[1], jax.NamedSharding(mesh, jax.P("rows"))):
                y, x0 = jax.device_put(3 * t, place), jax.device_put(0.0, jax.devices()[1])
                for _ in range(4):
                    given = lmrun.least_squares(lambda p, y: p * t - y, x0, (y,))
                closed = lmrun.least_squares(lambda p: p * t - y, 0.0)
                for result in (given, closed):
                    assert result.success and abs(result.x - 3) < 1e-12
                    assert np.abs(result.residuals).max() < 1e-12
        print("solved")
    """
    assert "solved" in in_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=2")


@pytest.mark.parametrize("under", ["vmap", "jvp"])
def test_kronecker_factors_name_a_transformation_as_the_cause(under):
    import flax.linen as nn

    network, inputs = nn.Dense(1), T[:, None]
    x0 = network.init(jax.random.key(0), inputs)

    def residual(x):
        def apply(inputs):
            return network.apply(x, inputs)

        return jax.vmap(apply)(inputs) if under == "vmap" else jax.jvp(apply, [inputs], [inputs])

    with pytest.raises(InputError, match="under jit, vmap, jvp"):
        least_squares(
            residual, x0, preconditioner=KroneckerFactored(), solver=lmrun.solvers.Auto("cg")
        )


def test_strict_promotion():
    def residual(p, y):
        return p[0] * T + p[1] - y

    rows = np.array([2 * T + 1, np.cos(T)])
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fits = least_squares_many(residual, [0, 0], (rows,), bounds=(-9, 9))
        single = least_squares(residual, [0, 0], (rows[1],))
        np.testing.assert_allclose(fits.standard_errors()[1], single.standard_errors())
    np.testing.assert_allclose(fits.x, np.polyfit(T, rows.T, 1).T)


@pytest.mark.parametrize("kind", [">i2", ">f4"])
def test_big_endian_data_in_a_fit_and_in_a_batch(kind):
    counts = np.arange(6).reshape(2, 3).astype(kind)
    assert lmrun.least_squares(lambda x, y: x - y, 0.0, (counts[1],)).x == pytest.approx(4)
    fits = lmrun.least_squares_many(lambda x, y: x - y, 0.0, (counts,))
    assert (fits.x.tolist(), set(fits.route)) == (pytest.approx([1, 4]), {"batch"})


def test_an_infinite_sigma_leaves_a_count_out():
    counts, sigma = np.array([3.0, 4, 5, 100, 4]), np.array([1, 1, 1, np.inf, 1])
    loss = lmrun.losses.Poisson(counts)
    result = lmrun.least_squares(lambda p: p * np.ones(5), 1.0, loss=loss, sigma=sigma)
    assert (result.x, result.standard_errors()) == pytest.approx((4, 1))
    in_a_branch = lmrun.least_squares(
        lambda p: (p * np.ones(5), p - 4), 1.0, loss=(loss, None), sigma=(sigma, 1)
    )
    assert in_a_branch.x == pytest.approx(4)
    fits = lmrun.least_squares_many(
        lambda p: p * np.ones(5), 1.0, loss=loss, sigma=np.stack([sigma, np.roll(sigma, 1)])
    )
    assert (fits.x.tolist(), set(fits.route)) == (pytest.approx([4, 28]), {"batch"})


@pytest.mark.slow
def test_a_quantile_for_each_column_or_for_each_fit():
    y, levels = np.random.default_rng(0).normal(size=21), np.array([0.1, 0.5, 0.8])
    loss, expected = lmrun.losses.Quantile(levels), np.quantile(y, levels, method="inverted_cdf")
    by_column = lmrun.least_squares(lambda x: y[:, None] - x, np.zeros(3), loss=loss)
    by_fit = lmrun.least_squares_many(lambda x: y - x, 0.0, loss=loss)
    np.testing.assert_allclose([by_column.x, by_fit.x], [expected] * 2, 1e-8)
    with pytest.raises(lmrun.InputError, match="between 0 and 1"):
        lmrun.losses.Quantile([0.5, 1])


@pytest.mark.slow
def test_a_pure_solve_names_the_remedy_for_a_rotation_vector_of_zero():
    target = Rotation.from_rotvec(jnp.array([0.1, 0.2, 0.3])).as_matrix()

    def fit(start):
        return lmrun.functional.least_squares(
            lambda v: Rotation.from_rotvec(v).as_matrix() - target, np.full(3, start)
        )

    with pytest.warns(RuntimeWarning, match="start it at 1e-6"):
        assert "from_rotvec" in fit(0.0).message
    np.testing.assert_allclose(fit(1e-6).x, [0.1, 0.2, 0.3], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["single", "pure"])
def test_an_error_inside_diffrax_never_waits_for_the_keyboard(monkeypatch, route):
    """The final check disturbs the data, and the last time to save at is the end of the range."""
    import diffrax

    prompts, times = [], np.linspace(0, 4, 20)
    monkeypatch.setattr("builtins.input", prompts.append)

    def residual(rate, y):
        solution = diffrax.diffeqsolve(
            *(diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.Tsit5(), 0.0, 4.0, None, 1.0, rate),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
            adjoint=diffrax.ForwardMode(),
        )
        return solution.ys - y

    solve = lmrun.least_squares if route == "single" else lmrun.functional.least_squares
    with jax.enable_x64(True):
        result = solve(residual, 1.0, (np.exp(-0.7 * times),))
    assert (bool(result.success), float(result.x), prompts) == (True, pytest.approx(0.7), [])
