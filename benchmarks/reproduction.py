"""Put the figures and the tables of a run of `lmrun figures` into the docs.

lmrun figures --budget long --out FOLDER
python benchmarks/reproduction.py FOLDER
"""

import shutil
import sys
from pathlib import Path

import pandas as pd
from common import ROOT, Table, write_blocks

FIGURES = "theory", "comparison", "mnist-seeds", "rho-min", "lower-bound", "rosenbrock-2d"


def as_table(frame: pd.DataFrame) -> Table:
    return Table(list(frame), frame.to_numpy().tolist())


def main(folder: Path) -> None:
    for name in FIGURES:
        for kind in ("png", "pdf", "csv"):
            shutil.copyfile(folder / f"{name}.{kind}", ROOT / "docs/figures" / f"{name}.{kind}")
    claims, seeds = (
        pd.read_csv(folder / f"{name}.csv", dtype=str) for name in ("claims", "mnist-seeds-table")
    )
    as_table(claims).save("claims")
    verdicts = (
        claims.pivot_table("runs", "claim", "verdict", "; ".join, fill_value="", sort=False)
        .reset_index()
        .rename(columns={"holds": "holds on", "fails": "fails on"})
    )
    as_table(seeds).save("mnist-seeds")
    write_blocks(ROOT / "docs/reference/reproduction.md", {"claims": as_table(verdicts)})


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else sys.exit(__doc__)))
