"""The benchmark. Each part writes its tables into docs/measurements, unless it has options.

python benchmarks/bench.py
python benchmarks/bench.py wave small-fits
python benchmarks/bench.py nmf --only auto --set problem.rank=100
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager

import compare
import composite
import constrained
import false_loops
import far_starts
import headlines
import kinks
import networks
import nist
import numpy as np
import psutil
import rotations
import small_fits
import sparse_problems
import steps
import whole_wait
from common import ROOT

OTHER_PARTS = {
    "whole-wait": whole_wait.measure,
    "sparse": sparse_problems.measure,
    "composite": composite.measure,
    "kinks": kinks.measure,
    "constrained": constrained.measure,
    "false-loops": false_loops.measure,
    "far-starts": far_starts.measure,
    "rotations": rotations.measure,
    "networks": networks.measure,
    "small-fits": small_fits.measure,
    "steps": steps.measure,
    "accuracy": nist.measure,
}
PARTS = tuple(dict.fromkeys(["whole-wait", *compare.CASES, *OTHER_PARTS]))


@contextmanager
def watching_the_host(part: str, shares: dict[str, float]) -> Iterator[None]:
    """Note for which share of their working time a virtual machine's cores were withheld."""
    before = psutil.cpu_times()
    yield
    spent = dict(zip(before._fields, np.subtract(psutil.cpu_times(), before), strict=True))
    shares[part] = spent.get("steal", 0) / (spent["user"] + spent["system"] + spent.get("steal", 0))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--only", action="append", choices=compare.ENTRANTS, metavar="ENTRANT")
    parser.add_argument("--set", action="append", default=[], metavar="OVERRIDE")
    options = parser.parse_args()
    if not set(options.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")

    results, withheld, is_standard = {}, {}, not (options.only or options.set)
    for part in options.parts or PARTS:
        with watching_the_host(part, withheld):
            if part in OTHER_PARTS:
                tables = OTHER_PARTS[part]()
            else:
                results[part] = compare.measure(
                    part, options.only or [*compare.ENTRANTS], options.set
                )
                tables = {part: compare.entrant_table(part, results[part])}
        print(*tables.values(), sep="\n", flush=True)
        for name, table in tables.items() if is_standard else ():
            table.save(name)
    shares = ", ".join(f"{share:.0%} in {part}" for part, share in withheld.items())
    print(f"The host withheld the cores for this share of their work: {shares}.\n")

    has_all_problems = is_standard and set(results) == set(compare.CASES)
    if has_all_problems:
        compare.ratio_table(results).save("ratios")
    picture = ROOT / ("docs/figures" if has_all_problems else "outputs") / "benchmark.png"
    if results:
        print(compare.ratio_table(results))
        compare.draw(results, picture)
        print(f"The curves of the first seed are in {picture}")
    headlines.write()


if __name__ == "__main__":
    main()
