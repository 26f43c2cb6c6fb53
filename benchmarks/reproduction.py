"""Put the figures and the tables of a run of `lmrun figures` into the docs.

lmrun figures --budget long --out FOLDER
python benchmarks/reproduction.py FOLDER
"""

import shutil
import sys
from pathlib import Path

import pandas as pd
from common import ROOT, table, write_blocks

FIGURES = "theory", "comparison", "mnist-seeds", "rho-min", "lower-bound", "rosenbrock-2d"


def as_table(frame: pd.DataFrame) -> str:
    return table(list(frame), frame.to_numpy().tolist())


def main(folder: Path) -> None:
    for name in FIGURES:
        for kind in ("png", "pdf", "csv"):
            shutil.copyfile(folder / f"{name}.{kind}", ROOT / "docs/figures" / f"{name}.{kind}")
    claims, seeds = (
        pd.read_csv(folder / f"{name}.csv", dtype=str) for name in ("claims", "mnist-seeds-table")
    )
    claims["claim"] = claims["claim"].mask(claims["claim"].duplicated(), "")
    claims["verdict"] = claims["verdict"].replace("fails", "**fails**")
    blocks = {"claims": as_table(claims), "mnist seeds": as_table(seeds)}
    write_blocks(ROOT / "docs/reference/reproduction.md", blocks)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else sys.exit(__doc__)))
