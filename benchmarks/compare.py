"""Time to a target on the paper's four problems, by the wall: lmrun's solvers and their peers.

Each entrant first solves one instance in a process of its own, compilation included. Those that
reach the target then take turns in one process, once compiled, on the instances of all seeds.

The targets are F ≤ 1e-20 on Rosenbrock, 1e-6 on MNIST and 1e-5 on NMF. On the wave problem the
target is within 1e-5 of the minimum, relative to it. An entrant that misses its target has its last
F in the table. "No hook" means that `auto` goes without the problem's preconditioner. A peer may
have any precision, since `auto` computes some products in float32 too.

The first solve, the oracle calls and the memory are from the first seed, without a cache of
compiled code but with Numba's kernels compiled. Adam's rate and optimistix's limit on CG
iterations, which follow their names, are the best of two or three there. The compiled time is the
median over the seeds 101 to 103, on which nothing was tuned, with their range. Each seed has 9
turns on Rosenbrock and 31 on the wave problem, of which the median counts.

lmrun's time is that of a whole call of `plan.solve`, with its trace and its certificate, and its
first solve includes `lmrun.prepare`. A peer's time is that of its loop, with its data and its
sparsity pattern ready. On the small problems, optax and optimistix make up to 32 compiled steps in
a call, as `proposed` does. All get the same instances, starts, kernels, compiler options and
allocator setting, and lmrun's single kernel for a model's loop. The row "plain jit" shows a peer
without that kernel, as its own users would run it.
"""

import math
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import common
import numpy as np
import peers

import lmrun
from lmrun._support.style import new_figure, save_figure, solver_look, styled

#: The constants of `auto` were chosen on the seeds 0 to 2.
SEEDS = 101, 102, 103


class Case(NamedTuple):
    title: str
    target: float
    limit: float
    turns: int = 1  # on each seed; a run of milliseconds needs many
    relative: bool = False  # to the minimum


CASES = {
    "rosenbrock": Case("Rosenbrock", 1e-20, 1.0, turns=9),
    "wave": Case("wave", 1e-5, 0.3, turns=31, relative=True),
    "mnist": Case("MNIST", 1e-6, 12.0),
    "nmf": Case("NMF", 1e-5, 12.0),
}
LEAST_SQUARES, HOOKED = ("rosenbrock", "wave"), ("wave", "mnist", "nmf")
UNCONSTRAINED = (*LEAST_SQUARES, "mnist")


class Entrant(NamedTuple):
    problems: tuple[str, ...]
    run: Callable[..., peers.Solve] | tuple[str, ...]  # a peer, or overrides for lmrun
    grid: dict[str, tuple[Any, ...]] | None = None
    dtype: Any = np.float64


_RATES = {
    "rosenbrock": (0.01, 0.1),
    "wave": (0.03, 0.1, 0.3),
    "mnist": (0.01, 0.03),
    "nmf": (0.03, 0.1, 0.3),
}
_LINEAR = {
    "rosenbrock": ("20", "100", "1000"),
    "wave": ("qr", "20", "100"),
}  # QR, or CG's step limit
ENTRANTS = {
    "auto": Entrant(tuple(CASES), ("solver=auto",)),
    "auto, no hook": Entrant(HOOKED, ("solver=auto", "solver.preconditioner=false")),
    "proposed": Entrant(tuple(CASES), ("solver=proposed",)),
    "SciPy L-BFGS-B": Entrant(tuple(CASES), peers.scipy_lbfgsb),
    "SciPy least_squares": Entrant(LEAST_SQUARES, peers.scipy_least_squares),
    "optax L-BFGS": Entrant(UNCONSTRAINED, peers.optax_lbfgs),
    "optax Adam": Entrant(tuple(CASES), peers.optax_adam, _RATES),
    "optimistix LM": Entrant(LEAST_SQUARES, peers.optimistix_lm, _LINEAR),
    "SciPy L-BFGS-B, float32": Entrant(("mnist",), peers.scipy_lbfgsb, dtype=np.float32),
    "optax L-BFGS, float32": Entrant(UNCONSTRAINED, peers.optax_lbfgs, dtype=np.float32),
    "optax L-BFGS, float32, plain jit": Entrant(("wave",), peers.plain_lbfgs, dtype=np.float32),
    "optax Adam, float32": Entrant(("nmf",), peers.optax_adam, {"nmf": (0.1, 0.3)}, np.float32),
}


class Timed(NamedTuple):
    seconds: float  # by the wall around the solve, or infinity if it missed the target
    curve: peers.Curve


def _solver(
    name: str, entrant: str, option: Any, seed: int, target: float, overrides: list[str]
) -> Callable[[], Callable[[float], Timed]]:
    """Build the instance. The result prepares the entrant, and returns a solve for a time limit."""
    entry = ENTRANTS[entrant]
    own = entry.run if isinstance(entry.run, tuple) else ()
    problem, solver = common.configured(f"problem={name}", f"seed={seed}", *overrides, *own)

    def prepare_plan() -> Callable[[float], Timed]:
        plan = lmrun.prepare(problem, solver=solver)

        def ours(limit: float) -> Timed:
            started = perf_counter()
            result = plan.solve(stop=lmrun.Stop(limit, objective=target))
            seconds, trace = perf_counter() - started, result.trace
            calls = trace["c_evals"] + trace["jvps"] + trace["vjps"]
            curve = list(zip(trace["seconds"], trace["objective"], calls, strict=True))
            return Timed(seconds if result.objective <= target else math.inf, curve)

        return ours

    def compile_peer() -> Callable[[float], Timed]:
        contest = peers.Contest(problem, target, 0.0, entry.dtype)
        solve = entry.run(contest, *([] if option is None else [option]))  # type: ignore[operator]

        def theirs(limit: float) -> Timed:
            contest.limit, started = limit, perf_counter()
            curve = contest.run(solve)
            return Timed(perf_counter() - started if curve[-1][1] <= target else math.inf, curve)

        return theirs

    return prepare_plan if own else compile_peer


def targets(name: str, overrides: list[str]) -> list[float]:
    """For each seed. This also lets Numba compile the NMF kernels, which it does only once."""
    case, found = CASES[name], []
    for seed in SEEDS:
        problem, _ = common.configured(f"problem={name}", f"seed={seed}", *overrides)
        if case.relative:
            found.append(lmrun.solve(problem, "proposed").objective * (1 + case.target))
        elif not found:
            lmrun.solve(problem, stop=lmrun.Stop(iterations=0))
    return found or [case.target] * len(SEEDS)


def first_solve(name: str, entrant: str, option: Any, target: float, overrides: list[str]) -> Any:
    compile_entrant = _solver(name, entrant, option, SEEDS[0], target, overrides)
    started = perf_counter()
    solve = compile_entrant()
    compiling = perf_counter() - started
    seconds, curve = solve(CASES[name].limit)
    memory = common.peak_megabytes()
    return {"option": option, "first": compiling + seconds, "curve": curve, "memory": memory}


def in_turns(name: str, options: dict[str, Any], goals: list[float], overrides: list[str]) -> Any:
    """For each entrant, the median seconds on each seed."""
    case, medians = CASES[name], {entrant: [] for entrant in options}
    for seed, target in zip(SEEDS, goals, strict=True):
        solves = [_solver(name, *pair, seed, target, overrides)() for pair in options.items()]
        for solve in solves:
            solve(0.0)  # which compiles what is left, and ends after one step
        turns = [[solve(case.limit).seconds for solve in solves] for _ in range(case.turns)]
        for entrant, seconds in zip(options, np.median(turns, axis=0), strict=True):
            medians[entrant].append(seconds)
    return medians


def measure(name: str, entrants: list[str], overrides: list[str]) -> dict[str, Any]:
    """By entrant. Of a peer's options the one is kept that is fastest on the first seed."""
    goals, results = common.in_child(targets, name, overrides), {}
    for entrant in (e for e in entrants if name in ENTRANTS[e].problems):
        options = (ENTRANTS[entrant].grid or {}).get(name, [None])
        tried = [
            common.in_child(first_solve, name, entrant, o, goals[0], overrides) for o in options
        ]
        results[entrant] = min(tried, key=_order) | {"target": goals[0], "compiled": [math.inf]}
    arrived = {e: result["option"] for e, result in results.items() if result["first"] < math.inf}
    for entrant, seconds in common.in_child(in_turns, name, arrived, goals, overrides).items():
        results[entrant]["compiled"] = seconds
    return results


def _order(result: dict[str, Any]) -> tuple[float, float]:
    seconds, objectives, _ = zip(*result["curve"], strict=True)
    return seconds[-1] if result["first"] < math.inf else math.inf, np.nanmin(objectives)


def _label(entrant: str, result: dict[str, Any]) -> str:
    return entrant + ("" if result["option"] is None else f" ({result['option']})")


def entrant_table(name: str, results: dict[str, Any]) -> common.Table:
    rows = []
    for entrant, result in results.items():
        times, (seconds, objectives, calls) = result["compiled"], zip(*result["curve"], strict=True)
        cells = [f"F = {np.nanmin(objectives):.2g} after {seconds[-1]:.2g} s", "–", "–"]
        if result["first"] < math.inf:
            spread = f"{median(times):.3g} ({min(times):.3g}–{max(times):.3g})"
            cells = [
                spread.replace("inf", "missed"),
                f"{result['first']:.2f}",
                f"{calls[-1] or '–'}",
            ]
        rows.append([_label(entrant, result), *cells, f"{result['memory']:.0f}"])
    header = [CASES[name].title, "compiled, s", "first solve, s", "calls", "peak MB"]
    return common.Table(header, rows)


def ratio_table(results: dict[str, dict[str, Any]]) -> common.Table:
    """Against the peer that is soonest, and the one that is fastest once compiled."""
    rows = []
    for name, found in results.items():
        rivals = [entrant for entrant in found if callable(ENTRANTS[entrant].run)]
        if not rivals or "auto" not in found:
            continue
        first = {entrant: result["first"] for entrant, result in found.items()}
        later = {entrant: median(result["compiled"]) for entrant, result in found.items()}
        cells = []
        for seconds in (first, later):
            best = min(rivals, key=seconds.__getitem__)
            cells.append(f"{common.compared(seconds['auto'], seconds[best])}, {best}")
        without_hook = later.get("auto, no hook")
        cells.append(common.as_ratio(later[best] / without_hook) if without_hook else "has no hook")
        rows.append([CASES[name].title, *cells])
    header = "problem", "a first solve", "a later solve", "the same without the hook"
    return common.Table(header, rows)


@styled
def draw(results: dict[str, dict[str, Any]], path: Path) -> None:
    """The first seed's curves, stretched to end at their times by the wall once compiled."""
    figure = new_figure(11, 3.4 * math.ceil(len(results) / 2) + 0.6)
    colours = ["#0072B2", "#56B4E9", "#009E73", "#CC79A7", "#E69F00"]
    peer_names = dict.fromkeys(e.partition(",")[0] for e in ENTRANTS if callable(ENTRANTS[e].run))
    colour_of, handles = dict(zip(peer_names, colours, strict=True)), {}
    for index, (name, entrants) in enumerate(results.items()):
        case, axes = CASES[name], figure.add_subplot(math.ceil(len(results) / 2), 2, index + 1)
        for entrant, result in entrants.items():
            family, variant, _ = entrant.partition(",")
            seconds, objective, _ = np.array(result["curve"]).T
            if (wall := result["compiled"][0]) < math.inf:
                seconds *= wall / seconds[-1]
            minimum = result["target"] / (1 + case.target) if case.relative else 0
            shown = np.fmin.accumulate(objective / minimum - 1 if minimum else objective)
            shown = np.maximum(shown, case.target / 20)  # so that a lone last point is seen
            colour = colour_of.get(family) or solver_look(family).color
            style = ("-", ":", "--")[entrant.count(",")]
            (handles[entrant],) = axes.loglog(seconds, shown, style, color=colour)
            if len(seconds) < 4:  # a peer reports once a call, and may need only one
                fill = "none" if variant else "full"
                marker = "s" if entrant.count(",") > 1 else "o"
                axes.plot(seconds, shown, marker, color=colour, fillstyle=fill)
        axes.axhline(case.target, color="grey", linewidth=0.6)
        axes.set_ylim(bottom=case.target / 30)
        axes.set_xlim(left=case.limit / 1000)
        quantity = "$F/F^* - 1$" if case.relative else "$F$, best so far"
        axes.set(title=case.title, xlabel="seconds by the wall", ylabel=quantity)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, path)
