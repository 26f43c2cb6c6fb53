"""Generated models, each solved on every route and compared with NumPy and SciPy.

    python benchmarks/generated.py [--families 14] [--members 72] [--first 0]

tests/models.py makes them. Each fault is printed with its seeds, and the counts follow at the end.
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import models

from lmrun.machine import usable_cores

#: Compiled code piles up in a process, so each makes way for a new one after so many families.
FAMILIES_IN_A_PROCESS = 10


def outcomes_of(seed: int, members: int) -> list[models.Comparison]:
    family, found = models.Family(seed), []
    for member in range(members):
        for comparison in models.compare(family.model(member)):
            found.append(comparison)
            if comparison.outcome != "agrees":
                print(f"family {seed} ({family.name}), member {member}: {comparison}", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for name, default in (("families", 14), ("members", 72), ("first", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    seeds, counts = range(options.first, options.first + options.families), Counter()
    context, work = get_context("spawn"), partial(outcomes_of, members=options.members)
    with ProcessPoolExecutor(
        usable_cores(), context, max_tasks_per_child=FAMILIES_IN_A_PROCESS
    ) as pool:
        for done, found in enumerate(pool.map(work, seeds), 1):
            counts.update(found)
            print(f"{done} of {len(seeds)} families", file=sys.stderr, flush=True)
    for (route, ran, outcome), count in sorted(counts.items(), key=str):
        print(f"{count:6,}  {route} (ran as {ran}): {outcome}")
    looped = sum(models.Family(seed).is_vectorised for seed in seeds)
    print(f"The loop vectoriser has rewritten the functions of {looped} families.")


if __name__ == "__main__":
    main()
