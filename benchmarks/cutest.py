"""`auto`, SciPy and optimistix on CUTEst. A whole run writes its table and profile into the docs.

python benchmarks/cutest.py
python benchmarks/cutest.py BARDNE HEART6 --only auto --set problem.start_factor=10

The runs are kept in `--out`, and those that it already holds are not made again.

Each solver gets 10 s a problem on one core, after its compilation, and exact derivatives from JAX.
A job that has not ended after 75 s in all counts as "no answer". The profiles leave out
compilation, and charge `auto` for its set-up and its final check before its first step.

`auto` has its defaults. SciPy's trf has tolerances of 1e-15, and optimistix's Levenberg–Marquardt
method of 1e-12. Up to 1,000 variables they factorise a dense Jacobian, and above that they take
LSMR and CG. optimistix knows no bounds, so its residuals clip their argument. Neither peer is told
a sparsity pattern, and neither has the array form that lmrun gives to a long Python loop.

Wherever `auto` claims success with F above 1e-12, SciPy starts from its answer and gets 3 s. It
"goes on" if it reaches an objective that is lower and not equal.
"""

import argparse
import json
import math
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from queue import Queue
from statistics import median
from typing import Any

import cutest_peers
import numpy as np
import pandas as pd
from common import ROOT, Table, configured, in_child, timed, write_blocks
from peers import Contest

import lmrun
from lmrun.machine import single_threaded_blas
from lmrun.plots.profiles import draw_profiles
from lmrun.problems.cutest import names
from lmrun.runs.records import Record
from lmrun.runs.trace_file import COUNTS

SECONDS, EXTRA_SECONDS = 10, 65
PEERS = {"SciPy": cutest_peers.scipy_trf, "optimistix": cutest_peers.optimistix_lm}
ENTRANTS = ("auto", *PEERS)
#: Two objectives are equal within this share of the lower one, plus `NEGLIGIBLE`.
TOLERANCE, NEGLIGIBLE = 1e-6, 1e-12
#: The seconds that SciPy gets to go on from a point at which `auto` has claimed success.
CHALLENGE_SECONDS = 3

Outcome = dict[str, Any]


def is_as_low(objective: float, lowest: float) -> bool:
    return math.isfinite(objective) and objective <= (1 + TOLERANCE) * lowest + NEGLIGIBLE


def run_auto(problem: Any) -> Outcome:
    wall, result = timed(lambda: lmrun.solve(problem, "auto", stop=lmrun.Stop(seconds=SECONDS)))
    # Set-up and the final check are on no clock of lmrun's. They are charged before the first step.
    overhead = max(wall - result.compile_seconds - result.seconds, 0)
    curve = np.column_stack([result.trace["seconds"] + overhead, result.trace["objective"]])
    claim = np.asarray(result.x).tolist() if result.success else None
    ending = {"objective": result.objective, "status": result.status, "claim": claim}
    return {"curve": curve.tolist(), "wall": wall} | ending


def run_peer(problem: Any, peer: str, seconds: float) -> Outcome:
    contest = Contest(problem, target=0.0, limit=seconds)
    compiling, solve = timed(PEERS[peer], contest)

    def solve_until_breakdown() -> None:
        with suppress(np.linalg.LinAlgError):  # what it has reached by then still counts
            solve()

    with single_threaded_blas(), np.errstate(all="ignore"):
        solving, curve = timed(contest.run, solve_until_breakdown)
    return {"curve": [point[:2] for point in curve], "wall": compiling + solving}


def run(name: str, entrant: str, overrides: list[str], claim_file: str | None) -> Outcome:
    problem, _ = configured("problem=cutest", f"problem.name={name}", *overrides)
    if claim_file:
        problem = replace(problem, x0=np.array(json.loads(Path(claim_file).read_text())["claim"]))
    try:
        seconds = CHALLENGE_SECONDS if claim_file else SECONDS
        outcome = run_auto(problem) if entrant == "auto" else run_peer(problem, entrant, seconds)
    except ValueError as error:  # such as a start that is not finite
        outcome = {"curve": [], "status": str(error)}
    return outcome | {"variables": np.size(problem.x0)}


def final(outcome: Outcome) -> float:
    """A peer has its lowest value. `auto` has the one it returns, not that of a rejected trial."""
    values = [outcome["objective"]] if "objective" in outcome else [f for _, f in outcome["curve"]]
    return min(filter(math.isfinite, values), default=math.inf)


class Jobs:
    """Each job has a process and a core of its own, and its outcome a file."""

    def __init__(self, folder: Path, overrides: list[str]) -> None:
        self.folder, self.overrides = folder.joinpath(*overrides), overrides
        self.folder.mkdir(parents=True, exist_ok=True)
        self.free_cores: Queue[int] = Queue()
        for core in os.sched_getaffinity(0):
            self.free_cores.put(core)

    def outcomes(self, name: str, entrants: list[str]) -> dict[str, Outcome]:
        core = self.free_cores.get()
        os.sched_setaffinity(0, {core})  # of this thread, and so of the processes that it starts
        found = {entrant: self._outcome(name, entrant) for entrant in entrants}
        if found.get("auto", {}).get("claim") and final(found["auto"]) > NEGLIGIBLE:
            found["challenge"] = self._outcome(name, "SciPy", starts_from="auto")
        self.free_cores.put(core)
        print(name, *(f"{key} {final(o):.9g}" for key, o in found.items()), sep="  ", flush=True)
        return found

    def _outcome(self, name: str, entrant: str, starts_from: str = "") -> Outcome:
        path = self.folder / f"{name}-{starts_from}{entrant}.json"
        if not path.exists():
            claim = str(self.folder / f"{name}-{starts_from}.json") if starts_from else None
            try:
                outcome = in_child(
                    run, name, entrant, self.overrides, claim, timeout=SECONDS + EXTRA_SECONDS
                )
            except subprocess.TimeoutExpired:
                outcome = {"curve": [], "status": "no answer"}
            path.write_text(json.dumps(outcome))
        return json.loads(path.read_text())


def misses(outcomes: dict[str, dict[str, Outcome]], entrant: str, rivals: list[str]) -> list[str]:
    return [
        name
        for name, found in outcomes.items()
        if not is_as_low(final(found[entrant]), min(final(found[rival]) for rival in rivals))
    ]


def summary(outcomes: dict[str, dict[str, Outcome]], entrants: list[str]) -> str:
    def hits(entrant: str, rivals: list[str]) -> int:
        return len(outcomes) - len(misses(outcomes, entrant, rivals))

    rows = []
    for entrant in entrants:
        walls = [found[entrant].get("wall", math.inf) for found in outcomes.values()]
        rows.append(
            [entrant, hits(entrant, entrants), walls.count(math.inf), f"{median(walls):.1f}"]
        )
    header = f"lowest $F$, of {len(outcomes)}", "no answer", "median seconds with compilation"
    text = str(Table(["solver", *header], rows))
    if "auto" not in entrants:
        return text
    for peer in filter(entrants.__contains__, PEERS):
        pair = ["auto", peer]
        text += (
            f"\n- Beside {peer} alone, `auto` has the lower or an equal $F$ on "
            f"{hits('auto', pair)} problems, and {peer} on {hits(peer, pair)}. "
            f"`auto` misses {', '.join(misses(outcomes, 'auto', pair)) or 'none'}."
        )
    challenged = {name: found for name, found in outcomes.items() if "challenge" in found}
    unchecked = [name for name, found in challenged.items() if not found["challenge"]["curve"]]
    refuted = misses(challenged, "auto", ["challenge"])
    return text + (
        f"\n- `auto` claims success at {len(challenged)} points with $F$ above {NEGLIGIBLE:g}. "
        f"SciPy goes on from {', '.join(refuted) or 'none of them'}"
        + (f", and gives no answer for {', '.join(unchecked)}.\n" if unchecked else ".\n")
    )


def as_record(name: str, entrant: str, outcome: Outcome) -> Record:
    """What `lmrun profile` would read from a run's folder."""
    config = {"problem": {"_name_": "cutest", "name": name}, "solver": {"_name_": entrant}}
    record = Record(Path(name), config, {"variables": outcome.get("variables", 0)})
    curve = pd.DataFrame(outcome["curve"], columns=["seconds", "objective"], dtype=float)
    vars(record)["trace"] = curve.assign(**dict.fromkeys(COUNTS, 0))
    return record


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--only", action="append", choices=ENTRANTS)
    parser.add_argument("--set", action="append", default=[], metavar="OVERRIDE")
    parser.add_argument("--out", type=Path, default=Path("outputs/cutest-benchmark"))
    options = parser.parse_args()
    problems, entrants = options.problems or names(), options.only or [*ENTRANTS]

    jobs = Jobs(options.out, options.set)
    with ThreadPoolExecutor(jobs.free_cores.qsize()) as pool:
        found = pool.map(lambda name: jobs.outcomes(name, entrants), problems)
        outcomes = dict(zip(problems, found, strict=True))
    print(text := summary(outcomes, entrants))

    is_whole = not (options.problems or options.only or options.set)
    picture = (ROOT / "docs/figures" if is_whole else jobs.folder) / "cutest.png"
    records = [as_record(name, e, outcomes[name][e]) for name in problems for e in entrants]
    draw_profiles(records, "seconds", picture)
    print(f"The profiles are in {picture}")
    if is_whole:
        write_blocks(ROOT / "docs/how-to/test-sets.md", {"cutest": text})


if __name__ == "__main__":
    main()
