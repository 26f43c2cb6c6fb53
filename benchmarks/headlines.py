"""The README's table, which repeats a few figures from docs/measurements."""

import common
import pandas as pd

#: The work, the peer, and where the two times stand: a file, a row, and the start of two columns.
HEADLINES = [
    ("10 small fits, the whole wait", "SciPy", "loops-of-fits", "Gaussian (4 × 64)", "10 fits"),
    ("400 small fits, the whole wait", "SciPy", "loops-of-fits", "Gaussian (4 × 64)", "400 fits"),
    (
        "10,000 small fits at once, compiled",
        "optimistix",
        "compiled-fits",
        "Gaussian (4 × 64)",
        "10,000 fits at once",
    ),
    (
        "a bundle adjustment, the whole wait",
        "a plain loop in JAX",
        "first-solves",
        "problem-49-7776-pre",
        "a first solve",
    ),
    ("the paper's NMF, the whole wait", "SciPy or optax", "ratios", "NMF", "a first solve"),
    ("the paper's NMF, compiled", "SciPy or optax", "ratios", "NMF", "a later solve"),
]


def write() -> None:
    rows = []
    for work, peer, file, row, column in HEADLINES:
        figures = pd.read_csv(common.MEASUREMENTS / f"{file}.csv", index_col=0).loc[row]
        ours, theirs = (figures[f"{column}: {side}, s"] for side in ("lmrun", "peer"))
        rows.append([work, peer, common.compared(ours, theirs)])
    table = common.Table(["work", "peer", "lmrun and the peer: speed"], rows)
    common.write_blocks(common.ROOT / "README.md", {"headlines": table})
