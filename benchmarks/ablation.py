"""Switch each heuristic of `auto` off in turn, and compare the runs with the usual ones.

    python benchmarks/ablation.py [PATTERN ...] [--only HEURISTIC] [--jobs 2] [--out FILE.csv]

A pattern such as `nist/*` selects cases from ablation_cases.py. A run has *solved* its case if it
succeeded, and has 9 digits of the known answer or an F within 1e-9 of the best from its start.
Without a heuristic, a run is given up at four times the oracle calls that it takes with it.
Oracle calls do not depend on the clock. The seconds in the CSV file need `--jobs 1`.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatch
from math import inf
from pathlib import Path
from time import perf_counter
from typing import Any

import common
import numpy as np
import pandas as pd
from ablation_cases import Case, cases
from heuristics import HEURISTICS, TIME_SAVERS, Ablation, oracle_calls

ALL_ON = "all on"
SWITCHES = HEURISTICS | TIME_SAVERS
CASES_FOR_A_PROCESS = 4
PATIENCE = 4


def measure(names: list[str], heuristics: list[str]) -> list[dict[str, Any]]:
    rows = []
    for name in names:
        started, case = perf_counter(), cases()[name]()
        ablation = Ablation(case)
        usual = list(ablation.results())
        rows += _rows(name, case, ALL_ON, usual, [inf] * len(usual))
        limits = [
            oracle_calls(r.counts) * (PATIENCE if r.success else 1) if r else 0 for r in usual
        ]
        for off in heuristics:
            if ablation.affects(SWITCHES[off]):
                rows += _rows(name, case, off, ablation.results(limits, SWITCHES[off].off), limits)
        print(f"{name}: {perf_counter() - started:.0f} s", file=sys.stderr, flush=True)
    return rows


def _rows(
    name: str, case: Case, off: str, results: Any, limits: list[float]
) -> list[dict[str, Any]]:
    return [
        {
            "case": name,
            "start": start,
            "off": off,
            "method": result.method,
            "status": result.status if oracle_calls(result.counts) <= limit else "given up",
            "objective": inf if result.violation and not result.success else result.objective,
            "first_objective": result.trace["objective"][0],
            "error": case.error(result.x),
            "calls": oracle_calls(result.counts),
            "seconds": result.seconds,
        }
        for start, (result, limit) in enumerate(zip(results, limits, strict=True))
        if result is not None
    ]


def with_solved(runs: pd.DataFrame) -> pd.DataFrame:
    best = runs.groupby(["case", "start"])["objective"].transform("min")
    tolerance = 1e-9 * best.abs() + 1e-20 * runs["first_objective"].abs().clip(upper=1)
    is_right = (runs["error"] <= 1e-9) | (
        runs["error"].isna() & (runs["objective"] <= best + tolerance)
    )
    converged = (runs["status"] == "converged") & is_right
    return runs.assign(solved=converged | (runs["status"] == "target_reached"))


def report(runs: pd.DataFrame) -> common.Table:
    usual = runs[runs["off"] == ALL_ON]
    solved, cases_run = usual["solved"].sum(), usual["case"].nunique()
    print(f"{solved} of {len(usual)} runs on {cases_run} cases are solved.\n")
    rows = []
    for off, group in runs[runs["off"] != ALL_ON].groupby("off", sort=False):
        pairs = group.merge(usual, on=["case", "start"], suffixes=("", "_on"))
        pairs = pairs[
            (pairs["calls"] != pairs["calls_on"]) | (pairs["objective"] != pairs["objective_on"])
        ]
        pairs = pairs[pairs["solved"] | pairs["solved_on"]]
        both = pairs[pairs["solved"] & pairs["solved_on"]]
        lost = (pairs["solved_on"] & ~pairs["solved"]).sum()
        gained = (pairs["solved"] & ~pairs["solved_on"]).sum()
        ratio = np.exp(np.log(both["calls"] / both["calls_on"]).mean())  # the geometric mean
        rows.append([off, len(pairs), lost, gained, f"{ratio:.2f}"])
    rows.sort(key=lambda row: list(SWITCHES).index(row[0]))
    return common.Table(["switched off", "runs changed", "lost", "gained", "calls"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--only", action="append", choices=SWITCHES, metavar="HEURISTIC")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("outputs/ablation.csv"))
    options = parser.parse_args()
    names = [name for name in cases() if any(fnmatch(name, p) for p in options.patterns)]
    if not names:
        parser.error(f"no case matches. The cases are: {'; '.join(cases())}")

    count = -(-len(names) // CASES_FOR_A_PROCESS)
    heuristics = options.only or list(HEURISTICS)
    with ThreadPoolExecutor(options.jobs) as pool:
        parts = pool.map(
            lambda k: common.in_child(measure, names[k::count], heuristics), range(count)
        )
        runs = with_solved(pd.DataFrame([row for part in parts for row in part]))
    options.out.parent.mkdir(parents=True, exist_ok=True)
    runs.to_csv(options.out, index=False)
    print(table := report(runs))
    if options.patterns == ["*"] and not options.only:
        table.save("ablation")
    print(f"Every run is in {options.out}")


if __name__ == "__main__":
    main()
