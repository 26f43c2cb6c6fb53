"""Generated models, each solved on every route and compared with an independent solver.

    python benchmarks/generated.py [--families 14] [--members 72] [--first 0]
    python benchmarks/generated.py --crossed --families 36 --members 28

tests/models.py makes the first kind, and tests/crossed_models.py the second. Each fault is printed
with its seeds, and the counts follow at the end.
"""

import argparse
import sys
from collections import Counter
from functools import partial
from multiprocessing import get_context
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import crossed_models
import models

from lmrun.machine import usable_cores

#: Compiled code piles up in a process, so each makes way for a new one after so many families.
FAMILIES_IN_A_PROCESS = 10


def outcomes_of(seed: int, members: int, is_crossed: bool) -> list[models.Comparison]:
    family, found = (crossed_models if is_crossed else models).Family(seed), []
    for member in range(members):
        if is_crossed:
            comparisons = crossed_models.compare(family, member)
        else:
            comparisons = models.compare(family.model(member))
        for comparison in comparisons:
            found.append(comparison)
            if comparison.outcome not in ("agrees", "stays at the saddle"):
                print(f"family {seed} ({family.name}), member {member}: {comparison}", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for name, default in (("families", 14), ("members", 72), ("first", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--crossed", action="store_true")
    options = parser.parse_args()
    seeds, counts = range(options.first, options.first + options.families), Counter()
    work = partial(outcomes_of, members=options.members, is_crossed=options.crossed)
    # A ProcessPoolExecutor of Python 3.11 hangs once it has retired its first processes.
    with get_context("spawn").Pool(usable_cores(), maxtasksperchild=FAMILIES_IN_A_PROCESS) as pool:
        for done, found in enumerate(pool.imap(work, seeds), 1):
            counts.update(found)
            print(f"{done} of {len(seeds)} families", file=sys.stderr, flush=True)
    for (route, ran, outcome), count in sorted(counts.items(), key=str):
        print(f"{count:6,}  {route} (ran as {ran}): {outcome}")
    if not options.crossed:
        looped = sum(models.Family(seed).is_vectorised for seed in seeds)
        print(f"The loop vectoriser has rewritten the functions of {looped} families.")


if __name__ == "__main__":
    main()
