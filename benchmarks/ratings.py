"""Read a ratings file of the size and form of MovieLens 25M, beside `pandas.read_csv`.

python benchmarks/ratings.py [ROWS]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import common
import numpy as np
import pandas as pd

from lmrun.problems.datasets import rating_files
from lmrun.problems.datasets.rating_columns import Columns

USERS, ITEMS = 162_541, 59_047


def write(path: str, rows: int) -> None:
    random = np.random.default_rng(0)
    users, items = np.divmod(np.unique(random.integers(USERS * ITEMS, size=rows)), ITEMS)
    columns = {"userId": users + 1, "movieId": 3 * items + 1}
    columns["rating"] = random.integers(1, 11, len(users)) / 2
    columns["timestamp"] = random.integers(8 * 10**8, 16 * 10**8, len(users))
    pd.DataFrame(columns).to_csv(path, index=False)


def measure(reader: str, path: str) -> list[str]:
    started = perf_counter()
    if reader == "pandas":
        pd.read_csv(path)
    else:
        rating_files.read(Path(path), 1, 0, Columns(), None)
    return [reader, f"{perf_counter() - started:.1f}", f"{common.peak_megabytes() / 1e3:.1f}"]


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        path = str(Path(folder, "ratings.csv"))
        common.in_child(write, path, int(sys.argv[1]) if sys.argv[1:] else 25_000_000)
        rows = [common.in_child(measure, reader, path) for reader in ("pandas", "lmrun") * 2]
    print(common.Table(["reader", "seconds", "peak GB"], rows))
