"""Time to a target: lmrun's solvers and their peers, on the same instances and oracles.

    python benchmarks/compare.py [PROBLEM ...] [--seeds 3] [--only auto] [--set problem.rank=100]

Every entrant runs in a process of its own. One that has a grid (Adam's rate) tries it on the first
seed and keeps its best. Once an entrant misses every target on a seed, the others are skipped.
"""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import common
import numpy as np
import peers
import psutil

import lmrun
from lmrun.plots.style import new_figure, save_figure, solver_look, styled


class Case(NamedTuple):
    targets: tuple[float, ...]
    limit: float
    repeats: int = 1  # a run of milliseconds is repeated, and its median run kept
    relative: bool = False  # to the minimum


CASES = {
    "rosenbrock": Case((1e-20,), 1.0, repeats=7),
    "wave": Case((1e-5,), 0.15, repeats=15, relative=True),
    "mnist": Case((1e-4, 1e-6), 15.0),
    "nmf": Case((1e-3, 1e-5), 15.0),
}
LEAST_SQUARES, HOOKED = ("rosenbrock", "wave"), ("wave", "mnist", "nmf")
UNCONSTRAINED = (*LEAST_SQUARES, "mnist")


class Entrant(NamedTuple):
    problems: tuple[str, ...]
    run: Callable[..., None] | tuple[str, ...]  # a peer, or overrides for lmrun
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
    "optax Adam, float32": Entrant(("nmf",), peers.optax_adam, {"nmf": (0.1, 0.3)}, np.float32),
}


def measure(name: str, entrant: str, seeds: int, overrides: list[str]) -> dict[str, Any]:
    case, entry = CASES[name], ENTRANTS[entrant]
    options, runs, first_setup = list(entry.grid[name]) if entry.grid else [None], [], math.nan
    for seed in range(seeds):
        problem, solver = _instance(name, entrant, seed, overrides)
        targets = _targets(case, problem)
        tried = []
        for option in options:
            started = perf_counter()
            run = _runner(entry, option, problem, solver, targets[-1], case.limit)
            curves = _curves(run, targets[-1], case.repeats)
            if math.isnan(first_setup):
                first_setup = perf_counter() - started - sum(curve[-1][0] for curve in curves)
            scored = [(_arrivals(curve, targets), curve) for curve in curves]
            tried.append((*sorted(scored, key=_order)[len(curves) // 2], option))
        arrivals, curve, best = min(tried, key=_order)
        options = [best]
        runs.append({"arrivals": arrivals, "curve": curve, "targets": targets})
        if not math.isfinite(arrivals[0][0]):
            break
    return {"runs": runs, "option": best, "setup": first_setup, "memory": common.peak_megabytes()}


def _targets(case: Case, problem: lmrun.Problem) -> list[float]:
    if not case.relative:
        return list(case.targets)
    minimum = lmrun.solve(problem, "proposed").objective
    return [minimum * (1 + target) for target in case.targets]


def _runner(
    entry: Entrant, option: Any, problem: Any, solver: Any, target: float, limit: float
) -> Callable[[], list[Any]]:
    """A function that makes one run and returns its curve."""
    contest = peers.Contest(problem, target, limit, entry.dtype)

    def run() -> list[Any]:
        if isinstance(entry.run, tuple):
            trace = lmrun.solve(problem, solver, lmrun.Stop(limit, objective=target)).trace
            calls = trace["c_evals"] + trace["jvps"] + trace["vjps"]
            return list(zip(trace["seconds"], trace["objective"], calls, strict=True))
        with suppress(peers.Over):
            entry.run(contest, *([] if option is None else [option]))
        return contest.curve

    return run


def _curves(run: Callable[[], list[Any]], target: float, repeats: int) -> list[Any]:
    curves = [run()]
    while len(curves) < repeats and any(point[1] <= target for point in curves[-1]):
        curves.append(run())
    return curves


def duel(name: str, options: dict[str, Any], seeds: int, overrides: list[str]) -> dict[str, Any]:
    """Median seconds to the last target for each seed, with the entrants taking turns.

    A shared machine changes speed between two processes by more than short runs differ.
    """
    case, medians = CASES[name], {entrant: [] for entrant in options}
    for seed in range(seeds):
        runs = {}
        for entrant, option in options.items():
            problem, solver = _instance(name, entrant, seed, overrides)
            targets = _targets(case, problem)[-1:]
            runs[entrant] = _runner(
                ENTRANTS[entrant], option, problem, solver, *targets, case.limit
            )
        turns = [[_arrivals(run(), targets)[0][0] for run in runs.values()] for _ in range(31)]
        for entrant, seconds in zip(runs, np.median(turns, axis=0), strict=True):
            medians[entrant].append(seconds)
    return medians


def _instance(name: str, entrant: str, seed: int, overrides: list[str]) -> tuple[Any, Any]:
    run = ENTRANTS[entrant].run
    own = run if isinstance(run, tuple) else ()
    return common.configured(f"problem={name}", f"seed={seed}", *overrides, *own)


def _arrivals(curve: list[Any], targets: list[float]) -> list[tuple[float, int]]:
    """Seconds and oracle calls to each target."""
    return [next(((t, n) for t, f, n in curve if f <= target), (math.inf, 0)) for target in targets]


def _order(scored: Any) -> Any:
    return math.prod(t for t, _ in scored[0]), scored[0][0][0], np.nanmin([p[1] for p in scored[1]])


def _seconds(result: dict[str, Any], target: int) -> list[float]:
    return [run["arrivals"][target][0] for run in result["runs"]]


def report(name: str, results: dict[str, Any]) -> None:
    case, rows = CASES[name], []
    for entrant, result in results.items():
        cells = [entrant + ("" if result["option"] is None else f" ({result['option']})")]
        for target in range(len(case.targets)):
            times = _seconds(result, target)
            if math.isfinite(median(times)):
                calls = median(run["arrivals"][target][1] for run in result["runs"])
                cells += [
                    f"{median(times):.3g} ({min(times):.3g}–{max(times):.3g})",
                    f"{calls or '–'}",
                ]
            else:
                curve = result["runs"][-1]["curve"]
                cells += [
                    f"F = {np.nanmin([p[1] for p in curve]):.3g} at {curve[-1][0]:.2g} s",
                    "–",
                ]
        rows.append([*cells, f"{result['setup']:.1f}", f"{result['memory']:.0f}"])
    header = [cell for target in case.targets for cell in (f"seconds to {target:g}", "calls")]
    common.print_table([name, *header, "compile, s", "peak MB"], rows)


def report_ratios(task: dict[str, Any], results: dict[str, Any]) -> None:
    name, case = task["name"], CASES[task["name"]]
    rivals = {e: r for e, r in results.items() if callable(ENTRANTS[e].run) and "float32" not in e}
    for target in range(len(case.targets) if rivals and "auto" in results else 0):
        times = {entrant: median(_seconds(result, target)) for entrant, result in rivals.items()}
        best = min(times, key=times.__getitem__)
        seconds = {e: _seconds(r, target) for e, r in results.items() if e == best or "auto" in e}
        if case.repeats > 1 and math.isfinite(times[best]):
            options = {entrant: results[entrant]["option"] for entrant in seconds}
            seconds = common.in_child(__file__, task | {"options": options})
            print("Taking turns:", *(f"{e} {median(s):.3g} s;" for e, s in seconds.items()))
        theirs = seconds.pop(best)
        for entrant, ours in seconds.items():
            by_seed = ", ".join(f"{a / b:.2f}" for a, b in zip(theirs, ours, strict=False))
            print(
                f"{name}, {case.targets[target]:g}: {best} takes "
                f"{median(theirs) / median(ours):.2f} times as long as {entrant} ({by_seed})\n"
            )


@styled
def draw(results: dict[str, dict[str, Any]], path: Path) -> None:
    figure = new_figure(11, 3.4 * math.ceil(len(results) / 2) + 0.6)
    colours = ["#0072B2", "#56B4E9", "#009E73", "#CC79A7", "#E69F00"]
    peer_names = dict.fromkeys(e.partition(",")[0] for e in ENTRANTS if callable(ENTRANTS[e].run))
    colour_of, handles = dict(zip(peer_names, colours, strict=True)), {}
    for index, (name, entrants) in enumerate(results.items()):
        axes = figure.add_subplot(math.ceil(len(results) / 2), 2, index + 1)
        for entrant, result in entrants.items():
            (run, *_), (family, variant, _) = result["runs"], entrant.partition(",")
            seconds, objective, _ = np.array(run["curve"]).T
            minimum = (
                run["targets"][0] / (1 + CASES[name].targets[0]) if CASES[name].relative else 0
            )
            shown = np.fmin.accumulate(objective / minimum - 1 if minimum else objective)
            colour = colour_of.get(family) or solver_look(family).color
            (handles[entrant],) = axes.loglog(seconds, shown, ":" if variant else "-", color=colour)
            if len(seconds) < 4:  # a peer reports once a call, and may need only one
                axes.plot(
                    seconds, shown, "o", color=colour, fillstyle="none" if variant else "full"
                )
        for target in CASES[name].targets:
            axes.axhline(target, color="grey", linewidth=0.6)
        axes.set_ylim(bottom=CASES[name].targets[-1] / 30)
        axes.set_xlim(left=CASES[name].limit / 1000)
        axes.set(
            title=name, xlabel="seconds", ylabel="$F/F^* - 1$" if minimum else "$F$, best so far"
        )
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, path)


def main() -> None:
    common.serve_child(lambda **task: (duel if "options" in task else measure)(**task))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problems", nargs="*", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", action="append", choices=ENTRANTS, metavar="ENTRANT")
    parser.add_argument("--set", action="append", default=[], metavar="OVERRIDE")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark.png"))
    options, results = parser.parse_args(), {}
    if not set(options.problems) <= set(CASES):
        parser.error(f"the problems are {', '.join(CASES)}")
    for name in options.problems or CASES:
        task = {"name": name, "seeds": options.seeds, "overrides": options.set}
        before = psutil.cpu_times()
        results[name] = {
            entrant: common.in_child(__file__, task | {"entrant": entrant})
            for entrant in options.only or ENTRANTS
            if name in ENTRANTS[entrant].problems
        }
        report(name, results[name])
        report_ratios(task, results[name])
        spent = dict(zip(before._fields, np.subtract(psutil.cpu_times(), before), strict=True))
        if (stolen := spent.get("steal", 0) / spent["user"]) > 0.05:
            print(f"The host withheld the cores for {stolen:.0%} of that time. Measure again.\n")
    draw(results, options.out)
    print(f"The curves of the first seed are in {options.out}")


if __name__ == "__main__":
    main()
