"""The sparse method and the working set, against dense algebra, SciPy and optimality conditions."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import large_problems as large
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit

import lmrun
from lmrun import InputError, Problem, Stop, least_squares
from lmrun._driver.prepare import prepare
from lmrun._jaxpr.small_products import with_unrolled_products
from lmrun._sparse.cholesky import Cholesky
from lmrun._sparse.inverse import inverse_gram
from lmrun._sparse.normal_equations import Analysis
from lmrun._sparse.sparsity import Sparsity
from lmrun.losses import Huber, Squares
from lmrun.problems.bundle import Bundle
from lmrun.pytrees import ravel
from lmrun.regularizers import L1, Box
from lmrun.solvers import Auto
from lmrun.solvers.auto.direct.stored import Stored
from lmrun.solvers.auto.direct.working_set import Effort, Quadratic


def random_pattern(kind, random):
    if kind == "bundle":  # its variables in any order, with a prior on each, and some unused
        pairs = np.stack([random.integers(6, size=400), 6 + random.integers(90, size=400)], axis=1)
        ties = (pairs[:, :, None] == np.arange(96)).any(axis=1).repeat(2, 0)
        ties = ties.repeat([4] * 6 + [*random.integers(1, 5, 90)], 1)
        rows = np.vstack([ties, np.eye(ties.shape[1], dtype=bool)[::2]])
        return np.pad(rows, ((1, 1), (0, 3)))[:, random.permutation(ties.shape[1] + 3)]
    if kind == "grid":
        line = np.eye(12) + np.eye(12, k=1)
        return np.kron(np.kron(line, line), np.ones((7, 5))) != 0
    return random.random((300, 200)) < {"thin": 0.004, "full": 0.05}[kind]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["bundle", "grid", "thin", "full"])
def test_the_factorisation_agrees_with_dense_algebra(monkeypatch, kind, seed):
    monkeypatch.setattr("lmrun._support.numba_kernels._PARALLEL_WORK", 1e9 * seed)
    random = np.random.default_rng(seed)
    pattern = random_pattern(kind, random)
    jacobian, weights = pattern * random.normal(size=pattern.shape), random.random(len(pattern))
    sparsity = Sparsity.of(scipy.sparse.csr_array(pattern))
    seeds = sparsity.colours == np.arange(sparsity.colours.max() + 1)[:, None]
    assert (pattern @ seeds.T.astype(int)).max() == 1

    analysis, exact = Analysis(sparsity), jacobian.T * weights @ jacobian
    assert bool(analysis.eliminated) == (kind == "bundle") or kind == "thin"
    matrix, (shift, v) = (
        analysis.matrix(seeds @ jacobian.T, weights, None),
        random.random((2, len(exact))),
    )
    np.testing.assert_allclose(matrix.times(v), exact @ v, atol=1e-11)
    members = np.flatnonzero(random.random(len(v)) < 0.9)
    free = random.random(len(members)) < 0.9
    found, moving = matrix.block(members).solve(shift[members], free, v[members]), members[free]
    expected = np.linalg.solve((exact + np.diag(shift))[np.ix_(moving, moving)], v[moving])
    np.testing.assert_allclose(found[free], expected, rtol=1e-8, atol=1e-12)
    assert not found[~free].any()


@pytest.mark.parametrize("library", ["_dense", "_simplicial", "_supernodal"])
def test_every_library_reports_a_matrix_that_is_not_positive(library):
    size, width = {"_dense": (20, 19), "_simplicial": (300, 1), "_supernodal": (1500, 200)}[library]
    offsets = list(range(width + 1))
    upper = scipy.sparse.diags_array(
        [4.0 * width] + [1.0] * width, offsets=offsets, shape=(size, size)
    )
    cholesky = Cholesky((upper := upper.tocsr()).astype(bool))
    assert cholesky._method.__name__ == library
    for pivot in (0.0, -1.0):
        solution = cholesky.factorise(upper.data)(np.ones(size))
        np.testing.assert_allclose((upper + upper.T) @ solution - 4 * width * solution, 1)
        with pytest.raises(np.linalg.LinAlgError):
            cholesky.factorise(np.append(upper.data[:-1], pivot))


def test_a_mesh_is_ordered_by_dissection_where_that_is_cheaper(monkeypatch):
    line = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(17, 17))
    cube = scipy.sparse.triu(scipy.sparse.kron(scipy.sparse.kron(line, line), line), format="csr")
    cube.eliminate_zeros()
    best = Cholesky(cube.astype(bool)).operations
    monkeypatch.setattr("lmrun._sparse.cholesky._WORTH_DISSECTING", np.inf)
    assert best < 0.8 * Cholesky(cube.astype(bool)).operations


@pytest.mark.parametrize("seed", range(40))
def test_a_working_set_meets_the_optimality_conditions(seed):
    """With any mixture of bounds, ℓ1 and ridge terms, from any start, for tall and wide J."""
    random, size = np.random.default_rng(seed), 40
    a = random.normal(size=(rows := random.choice([8, 30, 90]), size)).cumsum(axis=1)
    l1, l2 = 10 * random.random((2, size)) * (random.random((2, size)) < random.random((2, 1)))
    lower = random.choice([-np.inf, -1, 0, 0.2], size)
    upper = np.maximum(lower, random.choice([np.inf, 1, 0.2, 0, -0.5], size))
    center, start = np.clip(random.normal(size=(2, size)) * (seed % 3), lower, upper)
    gradient, damping = (
        10 * random.normal(size=rows) @ a,
        np.full(size, 10 ** random.uniform(-3, 1)),
    )
    matrix, limits = Stored(False).matrix(a.T, np.ones(rows), None), Effort(1000, 3, 0.0, 2, 0.5)
    with np.errstate(all="ignore"):
        model = Quadratic(matrix, limits, center, gradient, damping, l1, l2, lower, upper)
        x, _, _, value, _, solves, _ = model.minimised(start)

    u = x - center
    slope = gradient + a.T @ (a @ u) + damping * u + 2 * l2 * x
    shrunk = x - slope - np.clip(x - slope, -l1, l1)
    np.testing.assert_allclose(np.clip(shrunk, lower, upper), x, atol=1e-6)
    terms = l1 @ (abs(x) - abs(center)) + l2 @ (x**2 - center**2)
    assert value == pytest.approx(
        gradient @ u + (np.sum((a @ u) ** 2) + damping @ u**2) / 2 + terms
    )
    assert solves < 1000


def membrane(u, y):
    return [jnp.sinh(u) - y, 2 * jnp.diff(u, axis=0), 2 * jnp.diff(u, axis=1)]


NOISE = np.random.default_rng(0).standard_t(2, (24, 24))
MEMBRANE = Problem(c=membrane, x0=np.zeros((24, 24)), args=(np.sin(np.arange(24) / 3) + NOISE / 5,))
TERMS = {
    "bounds": {"g": Box(-0.3, 0.5)},
    "l1": {"g": L1(0.7, upper=0.4)},
    "weights": {"h": Squares([NOISE**2, np.ones((23, 24)), np.zeros((24, 23))])},
    "Huber": {"h": Huber(0.05), "fixed": NOISE > 2},
    "a loss of one's own": {"h": lambda c: sum(jnp.sum(jnp.cosh(part)) for part in c)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
def test_every_kind_of_term_agrees_with_the_dense_method(name):
    problem = replace(MEMBRANE, **TERMS[name])
    sparse, dense = (lmrun.solve(problem, Auto(method)) for method in ("auto", "dense"))
    assert (sparse.status, "sparse factorisation" in sparse.method) == ("converged", True)
    np.testing.assert_allclose(sparse.x, dense.x, atol=1e-7)
    np.testing.assert_array_equal(sparse.x == 0, dense.x == 0)


@pytest.mark.parametrize("name", ["sparse", "working set"])
def test_a_jacobian_in_pieces_changes_no_iterate(monkeypatch, name):
    problem = replace(MEMBRANE, g=L1(0.7, -0.3)) if name == "sparse" else large.lasso(0, 100, 600)
    whole = lmrun.solve(problem, stop=lmrun.Stop(iterations=3))
    monkeypatch.setattr("lmrun._model.on_host._PIECE_NUMBERS", 5000)
    pieces = lmrun.solve(problem, stop=lmrun.Stop(iterations=3))
    np.testing.assert_allclose(pieces.x, whole.x, atol=1e-11)
    assert pieces.counts == whole.counts


def test_bratu_agrees_with_newtons_method():
    result = lmrun.solve(large.bratu(30))
    assert (result.status, "sparse" in result.method) == ("converged", True)
    np.testing.assert_allclose(result.x, large.bratu_by_newton(30, 1e-27), atol=1e-11)


@pytest.mark.slow
def test_a_free_gauge_is_no_obstacle_and_shows_in_the_standard_errors(monkeypatch):
    monkeypatch.setattr("lmrun._fit.information._MAX_DENSE_ENTRIES", 0)
    problem = Bundle(data="synthetic", cameras=6, points=200).build(0)
    result = lmrun.solve(problem)
    assert (result.status, "Schur complement of size 54" in result.method) == ("converged", True)
    assert result.stationarity < 1e-10 * result.trace["stationarity"][0]
    with pytest.warns(RuntimeWarning, match=r"rank 647 of 654"):
        errors = result.standard_errors()
    assert np.isinf(errors["points"]).all()

    with jax.enable_x64(True):
        parts = jax.jit(jax.jacfwd(problem.c))(result.x, *problem.args)
    jacobian = np.hstack([np.reshape(parts[key], (1600, -1)) for key in ("cameras", "points")])
    lengths = np.linalg.norm(jacobian, axis=0)
    variances = np.sum(np.linalg.pinv(jacobian / lengths, 1e-9) ** 2, axis=1) / lengths**2
    expected = np.sqrt(variances[:54] * result.objective / (1600 - 647)).reshape(6, 9)
    np.testing.assert_allclose(errors["cameras"][:, 6:], expected[:, 6:], rtol=1e-6)


@pytest.mark.parametrize("kind", ["bundle", "grid", "thin", "full"])
def test_the_inverse_agrees_with_the_pseudoinverse(kind):
    random = np.random.default_rng(0)
    pattern = random_pattern(kind, random)
    a = pattern * random.choice([-1.0, 1, 2], pattern.shape)  # so that entries of L cancel
    exact, units = np.linalg.pinv(a, 1e-10), 10 ** random.uniform(-6, 6, a.shape[1])
    is_known = np.isclose(np.diag(exact @ a), 1, rtol=1e-9)
    part, whole = (inverse_gram(scipy.sparse.csr_array(a * units), flag) for flag in (False, True))
    assert part.rank == whole.rank == np.linalg.matrix_rank(a)
    np.testing.assert_array_equal(part.undetermined, ~is_known)
    expected, known = exact @ exact.T, np.ix_(is_known, is_known)
    np.testing.assert_allclose((part.values * units**2)[is_known], np.diag(expected[known]), 1e-8)
    np.testing.assert_allclose(
        (whole.values * np.outer(units, units))[known], expected[known], atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Bounds are active")
@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"h": Huber(0.05), "fixed": [1]},
        {"g": Box(None, 2.5), "h": Squares(np.arange(3400) % 5)},
    ],
    ids=["plain", "Huber and fixed", "bounds and weights"],
)
def test_sparse_standard_errors_are_the_dense_ones(monkeypatch, parts):
    problem = replace(large.global_fit(0, 170, 20), **parts)
    with monkeypatch.context() as patch:
        patch.setattr("lmrun._fit.information._dense", None)
        result = lmrun.solve(problem)
        errors, covariance = result.standard_errors(), result.covariance()
    monkeypatch.setattr("lmrun._fit.information._ALWAYS_DENSE", 10**6)
    exact = lmrun.solve(problem).covariance()
    np.testing.assert_allclose(errors, np.sqrt(np.diag(exact)), rtol=1e-8)
    np.testing.assert_allclose(covariance, exact, rtol=1e-6, atol=1e-15)


@pytest.mark.slow
def test_standard_errors_need_no_square_matrix():
    result = lmrun.solve(large.global_fit(0, 40_000, 25), stop=Stop(iterations=8))  # 115 GB
    assert np.nanmedian(result.standard_errors()) < 0.1
    assert "standard error" in result.summary()
    with pytest.raises(InputError, match="GB of memory"):
        result.covariance()


def edges(x, i, j, y):
    return [x[i] - x[j] - y, x / 10]


@pytest.mark.slow
def test_new_indices_get_their_own_pattern_and_no_new_code(compilations):
    for seed in range(3):
        random = np.random.default_rng(seed)
        i, y = random.permutation(600), random.normal(size=600)
        compilations.clear()
        result = least_squares(edges, np.zeros(600), (i[:300], i[300:], y[:300]))
        assert "sparse" in result.method
        np.testing.assert_allclose(result.x[i], np.append(y[:300], -y[:300]) / 2.01, atol=1e-12)
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", pytest.param("sparse", marks=pytest.mark.falls_back)])
def test_a_batch_does_not_take_the_pattern_of_its_first_fit(method):
    random = np.random.default_rng(0)
    i, y = random.permuted(np.tile(np.arange(600), (2, 1)), axis=1), random.normal(size=(2, 300))
    args = i[:, :300], i[:, 300:], y
    fits = lmrun.least_squares_many(edges, np.zeros(600), args, solver=Auto(method))
    np.testing.assert_allclose(fits.x[1, i[1]], np.append(y[1], -y[1]) / 2.01, atol=1e-10)


@pytest.mark.slow
def test_cg_stays_where_a_factorisation_would_not_pay_or_not_fit(monkeypatch):
    i, j = np.random.default_rng(0).integers(20_000, size=(2, 100_000))
    problem, stop = Problem(c=edges, x0=np.ones(20_000), args=(i, j, 1.0)), Stop(iterations=0)
    assert "CG" in lmrun.solve(problem, stop=stop).method
    monkeypatch.setattr("lmrun.checks.total_memory", lambda: 1e5)
    assert "CG" in lmrun.solve(MEMBRANE, stop=stop).method


@pytest.mark.slow
def test_cg_keeps_a_bounded_problem_that_is_well_conditioned():
    a = np.random.default_rng(0).normal(size=(1800, 600))
    for matrix, method in ((a, "CG"), (a.cumsum(axis=1), "working set")):
        args, stop = (matrix, a[:, 0]), Stop(iterations=0)
        assert method in least_squares(large.linear, np.ones(600), args, (0, 2), stop=stop).method


@pytest.mark.parametrize(
    "loss",
    [lambda c: jnp.sum(c) ** 4, lambda c: jnp.where(c @ c < 25, c @ c, 10 * jnp.sqrt(c @ c) - 25)],
    ids=["coupled", "coupled for outliers"],
)
def test_a_loss_that_is_no_sum_is_refused(loss):
    with pytest.raises(InputError, match="subproblem=sparse needs a loss that is a sum"):
        least_squares(jnp.sin, np.ones(3), loss=loss, solver=Auto("sparse"))


@pytest.mark.slow
def test_a_derivative_that_is_not_finite_is_repaired():
    t, truth = np.linspace(0, 3, 10), np.random.default_rng(0).uniform(0.6, 0.9, (2, 300, 1))

    def weibull(x, y):
        return jnp.exp(-((t / x[0]) ** x[1])) - y

    y = np.exp(-((t / truth[0]) ** truth[1]))
    result = least_squares(weibull, np.full(truth.shape, 0.8), (y,))
    assert (result.status, "sparse" in result.method) == ("converged", True)
    np.testing.assert_allclose(result.x, truth, rtol=1e-8)


@pytest.mark.slow
def test_a_working_set_may_be_empty():
    problem = large.lasso(0, 150, 600)
    result = lmrun.solve(replace(problem, x0=problem.x0 + 1, g=L1(1e3 * problem.g.l1)))
    assert (result.status, "working set" in result.method) == ("converged", True)
    assert not result.x.any()


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("rows", [150, 700])
def test_deconvolution_agrees_with_scipy(rows, start):
    problem = large.deconvolution(0, rows, 600)
    result = lmrun.solve(replace(problem, x0=problem.x0 + start))
    assert (result.status, "working set" in result.method) == ("converged", True)
    exact = scipy.optimize.nnls(*problem.args, maxiter=10**6)[1] ** 2
    assert result.objective == pytest.approx(exact, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_classification_meets_the_optimality_conditions(start):
    problem = large.classification(0, 150, 600)
    result, a, weight = (
        lmrun.solve(replace(problem, x0=problem.x0 + start)),
        problem.args[0],
        problem.g.l1,
    )
    assert (result.status, "working set" in result.method) == ("converged", True)
    slope, used = (expit(a @ result.x) - problem.h.labels) @ a / 150, result.x != 0
    np.testing.assert_allclose(slope[used], -weight * np.sign(result.x[used]), rtol=1e-8)
    assert np.abs(slope[~used]).max() < weight


@pytest.mark.slow
def test_a_stored_jacobian_follows_a_nonlinear_model():
    a, b = large.lasso(0, 40, 90).args
    options = dict(x0=np.zeros(90), args=(a / 10, np.tanh(b)), regularizer=L1(0.1))
    stored, dense = (
        least_squares(lambda x, a, b: jnp.sinh(a @ x) - b, solver=Auto(method), **options)
        for method in ("working_set", "dense")
    )
    assert stored.status == "converged"
    np.testing.assert_allclose(stored.x, dense.x, atol=1e-8)


@pytest.mark.slow
def test_the_dense_method_fits_a_network_with_moderate_weights():
    for seed in range(3):
        result = lmrun.solve(large.network(seed, (1, 40, 1), 200), stop=Stop(iterations=150))
        assert "dense" in result.method
        assert np.sqrt(result.objective / 200) < 1e-4
        assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(result.x)) < 30


def star(kind):
    """Terms on pairs of 70 poses, of which the first twenty are all tied to each other."""
    random, hub = np.random.default_rng(0), np.transpose(np.triu_indices(20, 1))
    ends = np.vstack([hub, np.c_[np.arange(69), np.arange(1, 70)], [[3, 3]]])
    mixing, (i, j) = random.normal(size=(len(ends), 2, 3)), ends.T

    def terms(a, b):
        return jax.vmap(lambda a, b, m: m @ (jnp.sin(a) * b - b) - 0.1)(a, b, mixing)

    beyond = np.where(i == 0, 99, i)

    def with_work_before(x):
        turned = jnp.cos(x) * x[:, np.array([1, 2, 0])]
        return terms(turned[i], x[j] + turned[j])

    return {
        "two gathers": lambda x: terms(x[i], x[j]),
        "one gather": lambda x: terms(x[ends][:, 0], x[ends][:, 1]),
        "under jit": jax.jit(lambda x: terms(jnp.take(x, i, axis=0), x[j])),
        "work before the gathers": with_work_before,
        "a prior": lambda x: [terms(x[i], x[j]), jnp.diff(x, axis=0) ** 2],
        "indices out of range": lambda x: terms(x.at[beyond].get(mode="fill", fill_value=1), x[j]),
        "a shared factor": lambda x: x[0, 0] * terms(x[i], x[j]),
    }[kind]


STARS = "two gathers", "one gather", "under jit", "work before the gathers", "a prior"
STARS += "indices out of range", "a shared factor"
REPEATED = np.arange(8000) % 130


@pytest.mark.parametrize("kind", STARS)
def test_a_jacobian_by_blocks_is_that_by_columns(x64, kind):
    random = np.random.default_rng(1)
    oracles, x, _ = prepare(Problem(c=star(kind), x0=random.normal(size=(70, 3))))
    analysis, weights = oracles.normal_equations(x, 1000), random.random(oracles.outputs.size)
    _, gather, _, *colours = analysis.factors
    assert colours[0].max() < 3 < 30 < analysis.sparsity.colours.max()

    @jax.jit
    def products(rows, columns):
        stages = oracles.jacobian.stages(x, oracles.evaluate(x).tape)
        pull_back = jax.linear_transpose(stages.after, stages.gathered_shapes)
        backward = jax.vmap(lambda v: ravel(pull_back(v)))(rows)
        return backward, jax.vmap(lambda u: ravel(stages.before(u)))(columns)

    seeds = [(own == np.arange(own.max() + 1)[:, None]).astype(float) for own in colours]
    matrix, v = analysis.matrix((*map(np.array, products(*seeds)),), weights, x), random.random(210)
    jacobian = np.asarray(jax.jit(jax.jacfwd(oracles.jacobian.c.__call__))(x))
    assert gather.shape[0] >= 6 * 260
    np.testing.assert_allclose(matrix.times(v), jacobian.T @ (weights * (jacobian @ v)), 1e-11)


@pytest.mark.parametrize("kind", ["indices that move", "a sum of terms", "no gather"])
def test_a_jacobian_without_blocks_is_taken_by_columns(x64, kind):
    terms = star("two gathers")
    c = {
        "indices that move": lambda x: jnp.take_along_axis(x, (x > 0).astype(int), axis=1) ** 2,
        "a sum of terms": lambda x: terms(x).reshape(-1, 4).sum(axis=1)[REPEATED],
        "no gather": lambda x: jnp.cumsum(jnp.sin(x).reshape(-1, 15), axis=1),
    }[kind]
    x0 = np.random.default_rng(0).normal(size=(70, 15 if "move" in kind else 3))
    oracles, x, _ = prepare(Problem(c=c, x0=x0))
    analysis = oracles.normal_equations(x, 1000)
    assert analysis.sparsity.colours.max() >= 14
    assert analysis.factors is None


@pytest.mark.slow
def test_blocks_and_unrolled_products_leave_the_iterates_as_they_were(monkeypatch):
    x0 = np.random.default_rng(1).normal(size=(70, 3))
    problem = Problem(c=star("work before the gathers"), x0=x0, h=Huber(0.5, axis=-1))
    quick = lmrun.solve(problem, Auto("sparse"), Stop(iterations=5))
    monkeypatch.setenv("LMRUN_PLAIN", "1")
    plain = lmrun.solve(problem, Auto("sparse"), Stop(iterations=5))
    assert ("by blocks" in quick.method, "by blocks" in plain.method) == (True, False)
    np.testing.assert_allclose(quick.trace["objective"], plain.trace["objective"], 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The run ended:RuntimeWarning")
def test_a_loss_on_blocks_has_the_same_covariance_by_both_methods(monkeypatch):
    x0, terms = np.random.default_rng(1).normal(size=(70, 3)), star("two gathers")
    problem = Problem(c=lambda x: [terms(x), x], x0=x0, h=Huber(0.9, axis=-1), fixed="x[0]")
    dense, sparse = (lmrun.solve(problem, "gd", Stop(iterations=0)) for _ in range(2))
    expected = dense.covariance(True)
    monkeypatch.setattr("lmrun._fit.information._ALWAYS_DENSE", 0)
    monkeypatch.setattr("lmrun._fit.information._dense", None)
    np.testing.assert_allclose(sparse.covariance(True, of="x[5]"), expected[15:18, 15:18], 1e-3)
    np.testing.assert_allclose(sparse.standard_errors(True).ravel() ** 2, np.diag(expected), 1e-3)


@pytest.mark.slow
def test_sparse_errors_follow_the_noise_of_each_branch(monkeypatch):
    """Each variable is a mean of 20 values, with the noise 1 or 1000 by its branch."""
    noise = np.random.default_rng(0).normal(size=(2, 20, 60))
    monkeypatch.setattr("lmrun._fit.information._ALWAYS_DENSE", 0)
    monkeypatch.setattr("lmrun._fit.information._dense", None)
    result = least_squares(
        lambda x: (x[0] - noise[0], x[1] - 1e3 * noise[1]),
        np.zeros((2, 60)),
        loss=(Huber(10.0), Huber(1e4)),
    )
    np.testing.assert_allclose(result.standard_errors() / [[1], [1e3]], 20**-0.5, 0.05)


@pytest.mark.slow
def test_blocks_go_on_after_a_repair():
    terms, data = star("two gathers"), np.where(np.arange(260) % 9, 1, np.nan)[:, None]
    x0 = np.random.default_rng(1).normal(size=(70, 3)) / 9

    def masked(x, data):
        return [jnp.where(jnp.isnan(data), 0, terms(x) * data), x]

    repaired, clean = (
        least_squares(masked, x0, (d,), solver=Auto("sparse")) for d in (data, np.nan_to_num(data))
    )
    assert all(words in repaired.method for words in ("by blocks", "differences"))
    assert repaired.success
    assert repaired.objective == pytest.approx(clean.objective, 1e-9)


@pytest.mark.parametrize("formula", ["nij,nj->ni", "nij,nkj->nik", "jni,ijn->n", "nmi,mnk->mnki"])
def test_unrolled_products_are_those_of_numpy(x64, formula):
    random, sizes = np.random.default_rng(0), {"n": 300, "i": 2, "j": 3, "k": 4, "m": 1}
    names = formula.partition("-")[0].split(",")
    arrays = [random.normal(size=[sizes[axis] for axis in name]) for name in names]
    jaxpr = jax.make_jaxpr(lambda a, b: jnp.einsum(formula, a, b))(*arrays).jaxpr
    unrolled = with_unrolled_products(jaxpr)
    assert ("dot_general" in str(unrolled)) == ("j" not in formula and "dot_general" in str(jaxpr))
    (found,) = jax.core.eval_jaxpr(unrolled, [], *arrays)
    np.testing.assert_allclose(found, np.einsum(formula, *arrays), atol=1e-14)
