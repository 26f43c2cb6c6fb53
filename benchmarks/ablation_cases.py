"""The problems on which `ablation.py` tries the heuristics of `auto`, by group."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import applied_problems as applied
import jax
import jax.numpy as jnp
import kinked_problems as kinked
import large_problems as large
import nist_problems
import numpy as np
from hard_problems import HARD
from jax import Array
from jax.experimental.ode import odeint
from jax.flatten_util import ravel_pytree
from mgh_problems import MGH, SCALABLE, chebyquad

from lmrun import Constraint, Problem, losses, regularizers
from lmrun.problems.bundle import Bundle
from lmrun.problems.cutest import Cutest
from lmrun.problems.mnist import Mnist
from lmrun.problems.nmf import Nmf
from lmrun.problems.phase_retrieval import PhaseRetrieval
from lmrun.problems.pose_graph import PoseGraph
from lmrun.problems.rosenbrock import Rosenbrock
from lmrun.problems.wave import Wave


class Case(NamedTuple):
    problem: Problem
    #: Flat starts. None stands for the problem's own.
    starts: list[Any]
    #: The answer, where it is known. Otherwise runs are compared by their F.
    solution: Any = None
    #: The F at which a run stops, where the minimum is too far to wait for.
    target: float | None = None
    #: The method, where the case is there for one that `auto` would not choose.
    subproblem: str = "auto"
    #: Its constraints get the rounds, as they would in a batch or beside a loss with kinks.
    in_rounds: bool = False

    def error(self, x: Any) -> float:
        """The largest relative error of an entry, or NaN if the answer is not known."""
        return np.nan if self.solution is None else np.abs(x / self.solution - 1).max()


def _moved(start: Any, count: int = 3, spread: float = 0.1) -> list[np.ndarray]:
    """The start, and others with each entry changed by up to `spread` of itself."""
    factors = np.random.default_rng(0).uniform(1 - spread, 1 + spread, (count, np.size(start)))
    return [np.asarray(start, float), *(factors * start)]


def _nist(folder: Path, name: str) -> Case:
    fit = nist_problems.load(folder, name)
    starts = [moved for start in fit.starts for moved in _moved(start, 2)]
    return Case(Problem(c=fit.residual, args=fit.args, x0=starts[0]), starts, fit.certified)


def _cutest(name: str) -> Case:
    starts = [Cutest(name, start_noise=0.05).build(seed).x0 for seed in (4, 5)]
    return Case(Cutest(name).build(), starts, target=1e-16)


def _mgh(residual: Callable[..., Any], start: Any) -> Case:
    """Its authors also ask for ten times the start."""
    return Case(Problem(c=residual, x0=start), [*_moved(start, 2), 10 * np.asarray(start, float)])


def _constrained_mgh(residual: Callable[..., Any], start: Any) -> Case:
    """Within a ball that is far too wide to matter."""
    case, size = _mgh(residual, start), 1e14 * (1 + np.square(start).sum())
    ball = Constraint(lambda x: x @ x, upper=size)
    return case._replace(problem=replace(case.problem, constraints=ball))


def _in_rounds(build: Callable[..., Problem], size: int) -> Case:
    return Case(build(size), [None], in_rounds=True)


def _moved_starts(build: Callable[..., Problem], size: int) -> Case:
    problem = build(size)
    return Case(problem, _moved(ravel_pytree(problem.x0)[0], 2, 0.02))


def _hard(residual: Callable[..., Any], start: Any, bounds: Any, answer: Any) -> Case:
    box = bounds and regularizers.Box(*bounds)
    return Case(Problem(c=residual, x0=start, g=box), [None], np.array(answer))


def _fit(
    model: Callable[..., Array], truth: Any, spread: float, noise: float, **parts: Any
) -> Case:
    """Recover `truth` from starts around it. With a robust loss, a fifth are outliers."""
    random, exact = np.random.default_rng(1), np.asarray(model(jnp.array(truth, float)))
    errors = random.normal(0, noise, exact.shape)
    if "h" in parts:
        errors *= np.where(random.random(exact.shape) < 0.2, 100, 1)
    starts = _moved(truth, 5, spread)[1:]
    return Case(Problem(c=lambda x: model(x) - (exact + errors), x0=starts[0], **parts), starts)


def _peaks(count: int, **parts: Any) -> Case:
    """A spectrum of overlapping Gaussians, whose places are given as offsets from a grid."""
    t, random = np.linspace(0, count, 25 * count), np.random.default_rng(count)

    def model(x: Array) -> Array:
        height, offset, width = x.reshape(3, count, 1)
        return (height * jnp.exp(-(((t - np.arange(count)[:, None] - offset) / width) ** 2))).sum(0)

    truth = random.uniform([[10], [0.4], [0.2]], [[300], [0.6], [0.4]], (3, count)).ravel()
    return _fit(model, truth, 0.8, 1.0, **parts)


def _decays(curves: int) -> Case:
    """A global fit: each curve has its own amplitudes and fast rate, and all share a slow one."""
    t, random = np.linspace(0, 10, 40), np.random.default_rng(curves)

    def model(x: Array) -> Array:
        amplitude, rate, slow = x[1:].reshape(3, curves, 1)
        return amplitude * jnp.exp(-rate * t) + slow * jnp.exp(-x[0] * t)

    truth = random.uniform([[100], [1], [10]], [[900], [5], [90]], (3, curves)).ravel()
    return _fit(model, [0.1, *truth], 0.95, 0.5)


def _network(inputs: int, hidden: int, target: float) -> Case:
    """Fit a network with one hidden layer to a smaller one."""
    random = np.random.default_rng(hidden)
    data = random.normal(size=(40 * inputs, inputs))
    y = np.tanh(data @ random.normal(size=(inputs, 3)) / inputs**0.5) @ random.normal(size=3)

    def residual(x: Array, data: Array, y: Array) -> Array:
        weights = x.reshape(inputs + 2, hidden)
        return jnp.tanh(data @ weights[2:] + weights[1]) @ weights[0] - y

    starts = list(random.normal(0, inputs**-0.5, (3, (inputs + 2) * hidden)))
    problem = Problem(c=residual, args=(data, y), x0=starts[0])
    return Case(problem, starts, target=target * y @ y)


def _regression(rows: int, size: int, decades: float = 0, hook: bool = False, **parts: Any) -> Case:
    """A linear model with correlated columns, whose units span `decades` in both directions."""
    random = np.random.default_rng(size)
    matrix = random.normal(size=(rows, size)) + random.normal(size=(rows, 5)).repeat(size // 5, 1)
    y = matrix @ (random.normal(size=size) * (random.random(size) < 0.3)) + random.normal(size=rows)
    units = 10 ** random.uniform(-decades, decades, size)
    if parts.get("h") == "logistic":
        parts, y = parts | {"h": losses.Logistic(y > 0)}, 0 * y

    exact = None if parts else np.linalg.lstsq(matrix, y)[0] / units

    def jacobi(site: Any, matrix: Array, y: Array) -> Callable[[Array], Array]:
        return lambda v: v / (2 * jnp.sum(matrix**2, axis=0) + site.damping)

    starts = [np.zeros(size), 1 / units / size]
    problem = Problem(c=lambda x, a, y: a @ x - y, args=(matrix * units, y), x0=starts[0], **parts)
    return Case(replace(problem, preconditioner=jacobi if hook else None), starts, exact)


def _narrow_valley(size: int, weak: int, width: float) -> Case:
    """A linear fit with a few weak directions, from starts whose error lies along those alone."""
    random = np.random.default_rng(size)
    left, right = (np.linalg.qr(random.normal(size=(n, size)))[0] for n in (2 * size, size))
    values = np.append(width * np.geomspace(1, 30, weak), random.uniform(0.5, 1, size - weak))
    matrix, truth, noise = (
        left * values @ right,
        random.uniform(1, 2, size),
        random.normal(size=2 * size),
    )
    y = matrix @ truth + 0.1 * (noise - left @ (left.T @ noise))  # so that `truth` is the answer
    starts = [truth + error * right[:weak].sum(axis=0) for error in (1e-2, 1e-4, 1e-6)]
    return Case(Problem(c=lambda x, a, y: a @ x - y, args=(matrix, y), x0=starts[0]), starts, truth)


def _bratu(side: int, hook: bool) -> Case:
    """−Δu = 5·exp(u) on a square. The hook inverts the Laplacian by sine transforms."""
    angles = np.pi * np.arange(1, side + 1) / (side + 1)
    sines = (2 / (side + 1)) ** 0.5 * np.sin(np.outer(angles, np.arange(1, side + 1)))
    eigenvalues = np.add.outer(*[2 - 2 * np.cos(angles)] * 2)

    def residual(u: Array) -> Array:
        p = jnp.pad(u, 1)
        neighbours = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
        return 4 * u - neighbours - 5 * jnp.exp(u) / (side + 1) ** 2

    def poisson(site: Any) -> Callable[[Array], Array]:
        return lambda v: sines @ (sines @ v @ sines / (2 * eigenvalues**2 + site.damping)) @ sines

    problem = Problem(
        c=residual, x0=np.zeros((side, side)), preconditioner=poisson if hook else None
    )
    return Case(problem, [None, np.random.default_rng(0).uniform(0, 0.5, side**2)], target=1e-20)


def _phase_retrieval(size: int) -> Case:
    random = np.random.default_rng(size)
    matrix, (truth, *starts) = random.normal(size=(6 * size, size)), random.normal(size=(3, size))
    args = matrix, (matrix @ truth) ** 2 + random.normal(size=6 * size)
    return Case(Problem(c=lambda x, a, y: (a @ x) ** 2 - y, args=args, x0=starts[0]), starts)


def _completion(side: int, rank: int | None) -> Case:
    """A matrix from a third of its entries: by two factors, or else by the nuclear norm."""
    random = np.random.default_rng(side)
    left, right = random.normal(size=(2, side, 3))
    i, j = np.nonzero(random.random((side, side)) < 1 / 3)
    y = (left @ right.T)[i, j] + random.normal(0, 0.1, len(i))
    if rank is None:
        g = regularizers.NuclearNorm(2.0)
        return Case(Problem(c=lambda x: x[i, j] - y, g=g, x0=np.zeros((side, side))), [None])
    starts = random.normal(size=(3, 2, side, rank))
    problem = Problem(c=lambda x: jnp.sum(x[0, i] * x[1, j], axis=1) - y, x0=starts[0])
    return Case(problem, list(starts.reshape(3, -1)))


def _denoising(size: int, **parts: Any) -> Case:
    """A smooth signal seen through a saturating sensor."""
    random = np.random.default_rng(size)
    y = np.tanh(1.5 * np.sin(np.arange(size) / 40)) + 0.05 * random.standard_t(3, size)
    problem = Problem(c=lambda x: [jnp.tanh(x) - y, 3 * jnp.diff(x, 2)], x0=np.zeros(size), **parts)
    return Case(problem, [None, y, random.normal(size=size)])


def _paper(source: Any, target: float | None, hook: bool = True, seed: int = 0) -> Case:
    problem = source.build(seed)
    return Case(problem if hook else replace(problem, preconditioner=None), [None], target=target)


def _own_start(build: Callable[..., Problem], *arguments: Any, target: Any = None) -> Case:
    return Case(build(*arguments), [None], target=target)


def _by_cg(build: Callable[[], Case]) -> Case:
    return build()._replace(subproblem="cg")


def _predators(p: Array) -> Array:
    def slope(u: Array, t: Array, p: Array) -> Array:
        return u * jnp.array([p[0] - p[1] * u[1], p[2] * u[0] - p[3]])

    return odeint(slope, jnp.ones(2), jnp.linspace(0, 3, 12), p, mxstep=500)


def _impedance(p: Array) -> Array:
    z = p[0] + p[1] / (1 + 1j * np.logspace(1, 6, 30) * p[1] * p[2])
    return jnp.stack([z.real, z.imag])


_T = np.linspace(0, 4, 30)
_CURVES: dict[str, tuple[Callable[[Array], Array], list[float], float]] = {
    "Weibull with t = 0": (lambda p: jnp.exp(-((_T / p[0]) ** p[1])), [2, 0.6], 0.01),
    "Hill with a zero dose": (lambda p: p[0] / (1 + (_T / p[1]) ** p[2]), [90, 1.2, 2.5], 1),
    "logistic growth": (lambda p: p[0] * jax.nn.sigmoid(p[1] * (_T - p[2])), [5e3, 3, 2], 30),
    "damped wave": (lambda p: p[0] * jnp.exp(-p[1] * _T) * jnp.cos(p[2] * _T), [2, 0.4, 2], 0.05),
    "impedance": (_impedance, [50, 1e3, 1e-6], 2),
    "predators and prey": (_predators, [1.5, 1, 1, 2], 0.02),
}
_ROUNDING = {
    "a unit hides a variable": (
        lambda x: [x[0] - 2, x[0], 1e-14 * x[1] - 2],
        [0.5, 1e14],
        None,
        [1, 2e14],
    ),
    "a large constant residual": (lambda x: [jnp.exp(x / 3) - 2, 1e7], [9], None, [3 * np.log(2)]),
    "flat start": (
        lambda x: x[2] + x[0] * jnp.exp(-750 * _T[1:] / x[1]) - (25 + 70 * np.exp(-_T[1:] / 0.6)),
        [1, 4, 1],
        None,
        [70, 450, 25],
    ),
}
_SMALL_MNIST = Mnist(samples=600, hidden=(32, 16), data="synthetic")
_SMALL_NMF = Nmf(rank=80, data="synthetic", users=150, items=200, ratings=4000)


def cases() -> dict[str, Callable[[], Case]]:
    """Builders by `group/name`. The groups `nist` and `paper` need $LMRUN_DATA_DIR, and
    `cutest` needs that extra.
    """
    found: dict[str, Callable[[], Case]] = {}

    def add(name: str, build: Callable[..., Case], *arguments: Any, **options: Any) -> None:
        found[name] = partial(build, *arguments, **options)

    if data := os.environ.get("LMRUN_DATA_DIR"):
        for hook, suffix in ((True, ""), (False, ", no hook")):
            add(f"paper/MNIST{suffix}", _paper, Mnist(), 1e-6, hook, seed=3)
            add(f"paper/NMF{suffix}", _paper, Nmf(), 1e-5, hook, seed=3)
        for name in sorted(nist_problems.MODELS):
            add(f"nist/{name}", _nist, Path(data, "nist"), name)
    add("paper/Rosenbrock", _paper, Rosenbrock(), 1e-20)
    add("paper/wave, no hook", _paper, Wave(), None, hook=False)
    for seed in (3, 4):
        add(f"paper/wave, seed {seed}", _paper, Wave(), None, seed=seed)
        for hook, suffix in ((True, ""), (False, ", no hook")):
            add(f"paper/small MNIST{suffix}, seed {seed}", _paper, _SMALL_MNIST, 1e-6, hook, seed)
            add(f"paper/small NMF{suffix}, seed {seed}", _paper, _SMALL_NMF, 1e-5, hook, seed)

    for name, (residual, start, _) in MGH.items():
        add(f"mgh/{name}", _mgh, residual, start)
    add("mgh/Chebyquad", _mgh, chebyquad, np.arange(1, 9) / 9)
    for name, (residual, start_for) in SCALABLE.items():
        for size in (16, 40, 600):
            add(f"mgh/{name}, {size}", _mgh, residual, start_for(size))
    for name, row in (HARD | _ROUNDING).items():
        add(f"hard/{name}", _hard, *row)

    for name, (model, truth, noise) in _CURVES.items():
        add(f"fits/{name}", _fit, model, truth, 0.9, noise)
    model, truth, noise = _CURVES["damped wave"]
    add("fits/damped wave, Huber", _fit, model, truth, 0.5, noise, h=losses.Huber(noise))
    add("fits/damped wave, Cauchy", _fit, model, truth, 0.5, noise, h=losses.Cauchy(noise))
    for count in (3, 7, 9, 14):
        add(f"fits/{count} peaks", _peaks, count)
    add("fits/9 peaks, nonnegative", _peaks, 9, g=regularizers.NonNegative())
    add("fits/9 peaks, Huber", _peaks, 9, h=losses.Huber(1.0))
    for curves in (4, 7, 8, 15):
        add(f"fits/{curves} decays", _decays, curves)
    add("large/200 decays", _decays, 200)
    for inputs, hidden in ((2, 5), (4, 8), (8, 16), (30, 20)):
        add(f"large/network of {(inputs + 2) * hidden} weights", _network, inputs, hidden, 1e-6)

    for size in (20, 60, 600):
        regression = partial(_regression, 3 * size, size)
        add(f"large/regression, {size}", regression, 2)
        add(f"large/nonnegative regression, {size}", regression, g=regularizers.NonNegative())
        add(f"large/lasso, {size}", regression, g=regularizers.L1(size / 3))
        add(f"large/Huber regression, {size}", regression, h=losses.Huber(0.1))
        add(f"large/logistic, {size}", regression, h="logistic", g=regularizers.Ridge(1e-3))
        add(f"large/phase retrieval, {size}", _phase_retrieval, size)
    add("large/regression with a hook", _regression, 1800, 600, 1, hook=True)
    for size in (20, 510):
        add(f"large/narrow valley, {size}", _narrow_valley, size, 8, 1e-3)
    add("large/Bratu", _bratu, 25, hook=False)
    add("large/Bratu with a hook", _bratu, 60, hook=True)
    add("large/matrix factors", _completion, 100, 3)
    add("large/denoising", _denoising, 1000)
    add("large/denoising, bounded", _denoising, 1000, g=regularizers.Box(-1.2, 1.2))
    add("large/denoising, Huber", _denoising, 1000, h=losses.Huber(0.05))

    for name in (
        "Bratu",
        "200 decays",
        "matrix factors",
        "lasso, 600",
        "nonnegative regression, 600",
    ):
        add(f"large/{name}, by CG", _by_cg, found[f"large/{name}"])
    for seed in (101, 102):
        add(
            f"sparse/bundle, seed {seed}", _own_start, Bundle(data="synthetic", views=2).build, seed
        )
        for dim in (2, 3):
            graph = PoseGraph(data="synthetic", poses=600, dim=dim, start="given")
            add(f"sparse/pose graph in {dim}-D, seed {seed}", _own_start, graph.build, seed)
        add(f"sparse/global fit, seed {seed}", _own_start, large.global_fit, seed, 200, 40)
        for build in (large.deconvolution, large.lasso, large.classification):
            add(f"composite/{build.__name__}, seed {seed}", _own_start, build, seed, 200, 800)
        add(f"coupled/completion, seed {seed}", _own_start, large.completion, seed, 60)
        for widths in ((1, 40, 1), (1, 10, 10, 1)):
            name = f"large/network {'-'.join(map(str, widths))}, seed {seed}"
            add(name, _own_start, large.network, seed, widths, 200, target=2e-6)

    if find_spec("sif2jax"):
        add("cutest/POROUS2", _cutest, "POROUS2")

    # Added after the numbers of `auto` were chosen, to judge the heuristics that rest on few cases.
    for seed, hidden in ((11, (24,)), (12, (48, 24)), (13, (20, 20, 20))):
        digits = Mnist(samples=400, hidden=hidden, data="synthetic")
        add(f"later/digits {hidden}", _paper, digits, 1e-5, False, seed)
    for seed, widths in ((11, (1, 30, 30, 1)), (12, (1, 16, 16, 16, 1)), (13, (1, 200, 1))):
        network = partial(_own_start, large.network, seed, widths, 300, target=1e-4)
        add(f"later/network {widths}", _by_cg, network)
    for inputs, hidden in ((20, 30), (50, 12)):
        add(f"later/teacher, {inputs} inputs", _by_cg, partial(_network, inputs, hidden, 1e-5))
    add("later/phase retrieval", _by_cg, partial(_phase_retrieval, 300))
    add("later/matrix factors", _by_cg, partial(_completion, 70, 4))
    add("later/Bratu with a hook", _bratu, 40, hook=True)
    add("later/regression with a hook", _regression, 900, 400, 2, hook=True)
    add("later/wave", _paper, Wave(cells=32, steps=128), None, seed=11)
    factors = Nmf(rank=40, data="synthetic", users=120, items=90, ratings=1500)
    add("later/NMF", _paper, factors, 1e-5, seed=11)
    for name in "ARGTRIG", "CHANDHEQ", "INTEGREQ", "LUKSAN21", "MANCINONE", "QINGNE":
        if find_spec("sif2jax"):
            add(f"later/{name}", _by_cg, partial(_cutest, name))
    for seed in (11, 12):
        add(f"later/bundle, seed {seed}", _own_start, Bundle(data="synthetic", views=3).build, seed)
        graph = PoseGraph(data="synthetic", poses=900, dim=seed - 9, start="given")
        add(f"later/pose graph, seed {seed}", _own_start, graph.build, seed)
    add("later/Bratu", _bratu, 45, hook=False)
    add("later/400 decays", _decays, 400)

    for build, sizes in (
        (applied.hanging_chain, (12, 30)),
        (applied.swing_up, (50, 300)),
        (applied.directions, (40, 800)),
        (applied.rotation, (5, 10)),
        (applied.convex_curve, (80, 600)),
    ):
        for size in sizes:
            add(f"rounds/{build.__name__}, {size}", _in_rounds, build, size)
            add(f"newton/{build.__name__}, {size}", _moved_starts, build, size)
    for name, (residual, start, _) in MGH.items():
        add(f"newton/{name}", _constrained_mgh, residual, start)
    for kind in kinked.REGRESSIONS:
        add(f"rounds/{kind} regression", _own_start, partial(kinked.regression, kind), 21, 700, 30)
    for kind in kinked.TV_WEIGHTS:
        add(f"rounds/{kind}", _own_start, partial(kinked.total_variation, kind), 21, 40)
    add("rounds/phase retrieval", _own_start, PhaseRetrieval(60, condition=30).build, 21)

    groups = regularizers.GroupLasso(20.0, np.arange(60) // 5)
    add("coupled/group lasso", _regression, 50, 60, g=groups)
    add("coupled/group lasso, mixed units", _regression, 180, 60, 1, g=groups)
    add("coupled/simplex", _regression, 100, 60, 0.5, g=regularizers.Simplex(10))
    add("coupled/logistic in a ball", _regression, 180, 60, h="logistic", g=regularizers.Ball(20))
    add("coupled/nuclear norm", _completion, 30, None)
    return found
