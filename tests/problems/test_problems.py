"""Each problem against plain NumPy, and its derivatives against finite differences."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen
from scipy.spatial.transform import Rotation
from scipy.special import expit, log_softmax

import lmrun
from lmrun._driver.prepare import prepare
from lmrun._support import numba_kernels
from lmrun._support.catalog import entries
from lmrun.problems.bundle import Bundle
from lmrun.problems.factor_products import Graph, Numba, PureJax
from lmrun.problems.mnist import Mnist
from lmrun.problems.nmf import Nmf
from lmrun.problems.phase_retrieval import PhaseRetrieval
from lmrun.problems.pinn import EQUATIONS, Pinn
from lmrun.problems.pose_graph import PoseGraph
from lmrun.problems.rosenbrock import Rosenbrock
from lmrun.problems.wave import Wave

SMALL = {
    "rosenbrock": Rosenbrock(dim=7),
    "mnist": Mnist(samples=20, hidden=(6, 4), data="synthetic"),
    "nmf": Nmf(rank=3, ridge=0.1, data="synthetic", users=9, items=11, ratings=60),
    "wave": Wave(cells=10, steps=24, observations=40),
    "bundle": Bundle(data="synthetic", cameras=3, points=5),
    "pose_graph": PoseGraph(data="synthetic", poses=7, dim=3, start="given"),
    "phase_retrieval": PhaseRetrieval(dim=4, condition=3),
    "pinn": Pinn(hidden=(4,), points=8),
}


def mnist_objective(problem, x):
    activations = problem.args[0]
    for index, layer in enumerate(x["params"].values()):
        activations = (expit(activations) if index else activations) @ layer["kernel"] + layer[
            "bias"
        ]
    return -log_softmax(activations, axis=1)[np.arange(20), problem.h.labels.astype(int)].mean()


def nmf_objective(problem, x):
    train = SMALL["nmf"].load(0).train
    errors = (x[:9] @ x[9:].T)[train.users, train.items] - train.scores
    return np.mean(errors**2) + 0.1 * np.sum(x**2)


def wave_objective(problem, x):
    u = np.zeros((25, 11))
    u[:2, 1:-1] = x
    for j in range(1, 24):
        for i in range(1, 10):
            force = 100 * (u[j, i + 1] - 2 * u[j, i] + u[j, i - 1]) - np.exp(u[j, i])
            u[j + 1, i] = 2 * u[j, i] - u[j - 1, i] + force / 24**2
    *_, places, observed = problem.args
    return np.mean((u[1:, 1:-1].ravel()[places] - observed) ** 2)


def bundle_objective(problem, x):
    pairs, pixels = problem.args
    camera = x["cameras"][pairs[:, 0]]
    q = Rotation.from_rotvec(camera[:, :3]).apply(x["points"][pairs[:, 1]]) + camera[:, 3:6]
    squared = np.sum((p := -q[:, :2] / q[:, 2:]) ** 2, axis=1)
    scale = camera[:, 6] * (1 + camera[:, 7] * squared + camera[:, 8] * squared**2)
    return np.sum((scale[:, None] * p - pixels) ** 2)


def pose_graph_objective(problem, x):
    graph = SMALL["pose_graph"].load(0)[0]
    ((ends, measured, information, _),) = graph.edges.values()
    (i, j), turns = ends.T, Rotation.from_rotvec(x[:, 3:]) * Rotation(graph.poses[:, 3:])
    back = Rotation(measured[:, 3:]).inv()
    shift = back.apply(turns[i].inv().apply(x[j, :3] - x[i, :3]) - measured[:, :3])
    errors = np.hstack([shift, (back * turns[i].inv() * turns[j]).as_quat(canonical=True)[:, :3]])
    return np.einsum("ki,kij,kj", errors, information, errors)


def pinn_objective(problem, x):
    (inside,), (edge, _) = (problem.c.functions[name].data for name in ("interior", "boundary"))
    (weights, bias), (outer, offset) = x
    solution, h = EQUATIONS["poisson2d"].solution, np.tanh((2 * inside - 1) @ weights + bias)
    laplacian = (-8 * h * (1 - h**2) * np.sum(weights**2, axis=0)) @ outer[:, 0]
    on_edge = np.tanh((2 * edge - 1) @ weights + bias) @ outer[:, 0] + offset
    interior = laplacian + 2 * np.pi**2 * solution(inside)
    return np.mean(interior**2) + np.mean((on_edge - solution(edge)) ** 2)


OBJECTIVES = {
    "pinn": pinn_objective,
    "rosenbrock": lambda problem, x: rosen(x),
    "mnist": mnist_objective,
    "nmf": nmf_objective,
    "wave": wave_objective,
    "bundle": bundle_objective,
    "pose_graph": pose_graph_objective,
    "phase_retrieval": lambda problem, x: np.abs(
        (problem.args[0] @ x) ** 2 - problem.args[1]
    ).mean(),
}


@pytest.mark.parametrize("name", sorted(entries("problem").keys() - {"custom", "cutest"}))
def test_objective_and_derivatives(x64, name):
    problem = SMALL[name].build(0)
    oracles, x0, _ = prepare(problem)
    random = np.random.default_rng(1)
    x, u = x0 + random.uniform(0.1, 0.3, x0.size), random.normal(size=x0.size)
    x = oracles.g.prox(x, 0.0)  # which puts a fixed variable back
    point = oracles.evaluate(x)
    expected = OBJECTIVES[name](problem, oracles.variables.unravel(np.array(x)))
    assert point.objective == pytest.approx(expected, rel=1e-12)

    ahead, behind = oracles.evaluate(x + 1e-6 * u), oracles.evaluate(x - 1e-6 * u)
    pushed, v = oracles.jvp(point, u), random.normal(size=point.c.size)
    np.testing.assert_allclose(
        pushed, (ahead.c - behind.c) / 2e-6, rtol=1e-7, atol=1e-7 * max(1, np.abs(point.c).max())
    )
    assert oracles.vjp(point, v) @ u == pytest.approx(float(pushed @ v), rel=1e-11)
    slope = (oracles.h.value(ahead.c) - oracles.h.value(behind.c)) / 2e-6
    assert oracles.gradient(point) @ u == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.slow
def test_phase_retrieval_recovers_the_signal_and_traces_its_error():
    recipe = PhaseRetrieval(dim=30, condition=10)
    result, signal = lmrun.solve(recipe.build(1)), recipe.instance(1).signal
    errors = result.trace["relative_error"]
    assert result.success
    np.testing.assert_allclose(result.x * np.sign(result.x @ signal), signal, atol=1e-9)
    assert errors.iloc[-1] < 1e-9 < 0.1 < errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mnist", "nmf", "wave"])
def test_the_seed_decides_the_instance(name):
    def start(seed):
        return lmrun.solve(SMALL[name].build(seed), "pg", lmrun.Stop(iterations=0)).objective

    assert start(3) == start(3) != start(4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("threads", [1, 2, 7])
def test_numba_kernels_agree_with_pure_jax(x64, monkeypatch, threads, dtype):
    monkeypatch.setattr(numba_kernels, "_THREADS", threads)
    monkeypatch.setattr(numba_kernels, "_PARALLEL_WORK", 0)
    random = np.random.default_rng(threads)
    # Rows 0, 20 to 24 and the last ones have no edge.
    graph = Graph.of(random.integers(1, 20, 150), random.integers(25, 60, 150), rows=64)
    x, u = (jnp.array(random.normal(size=(64, 13)), dtype) for _ in range(2))
    v, tolerance = jnp.array(random.normal(size=150), dtype), 100 * np.finfo(dtype).eps
    for name, arguments in (("predict", [x]), ("jvp", [x, u]), ("vjp", [x, v])):
        ours, plain = (getattr(kernels, name)(*arguments, graph) for kernels in (Numba, PureJax))
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, plain, atol=tolerance)


def test_nmf_never_forms_users_times_items():
    huge = Nmf(rank=2, data="synthetic", users=300_000, items=300_000, ratings=1000)
    result = lmrun.solve(huge.build(0), "pg", lmrun.Stop(iterations=2))  # dense: 720 GB
    assert result.iterations == 2


@pytest.mark.slow
def test_the_wave_is_recovered_at_the_papers_size():
    problem = Wave().build(0)
    result = lmrun.solve(problem, "proposed")
    assert result.status == "converged"
    assert 2e-5 < result.objective < 1e-4  # noise² × (128 − 63) / 128 is expected
    assert problem.metrics(result.x)["relative_error"] < 0.05


def test_the_papers_instances_on_real_data(x64, real_data):
    nmf = Nmf()
    train, test, *_ = nmf.load(0)
    for part, name in ((train, "u1.base"), (test, "u1.test")):
        expected = np.loadtxt(f"{real_data}/ml-100k/{name}")[:, :3] - [1, 1, 0]
        np.testing.assert_array_equal(np.transpose(part), expected)
    for recipe, size, start in ((nmf, 1_312_500, 13.6995), (Mnist(), 104_938, 2.4)):
        oracles, x0, _ = prepare(recipe.build(0))
        assert x0.size == size
        assert oracles.evaluate(x0).objective == pytest.approx(
            start, rel=1e-5 if size > 2e5 else 0.1
        )
