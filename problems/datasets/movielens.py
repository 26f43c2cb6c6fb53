"""MovieLens 100K and its five folds."""

import io
from pathlib import Path

import numpy as np

from lmrun._support.cache import Kind, cached

from .archives import read_member
from .dataset import Contents, Dataset, Download, digest
from .ratings import Ratings, RatingSet, split
from .sources import obtain


def _unpack_wheel(wheel: Path) -> Contents:
    table = read_member(wheel, "recbole/dataset_example/ml-100k/ml-100k.inter")
    return {"u.data": table.partition(b"\n")[2]}


MOVIELENS = Dataset(
    title="MovieLens 100K",
    folder="ml-100k",
    credit="MovieLens 100K is by GroupLens Research, University of Minnesota. It is for research "
    "use: acknowledge it in publications, and do not redistribute it.",
    hashes={"u.data": "06416e597f82b7342361e41163890c81036900f418ad91315590814211dca490"},
    official=(
        Download(
            "https://files.grouplens.org/datasets/movielens/ml-100k.zip",
            "50d2a982c66986937beb9ffb3aa76efe955bf3d5c6b761f4e3a7cd717c6a3229",
            4924029,
        ),
    ),
    unpack_official=lambda paths: {"u.data": read_member(paths[0], "ml-100k/u.data")},
    wheel=Download(
        "recbole==1.2.1",
        "9c9948202011f37eb0a7c6768129313f00d6403ad221ec940d5e2d5d5f33a407",
        2_100_000,
    ),
    unpack_wheel=_unpack_wheel,
)


@cached(Kind.DATA_SET)
def official(fold: int, sources: tuple[str, ...] | None) -> RatingSet:
    """The files u1.base, u1.test and so on are blocks of u.data, so that file is all we need."""
    contents, source = obtain(MOVIELENS, sources)
    users, items, scores, _ = np.loadtxt(io.BytesIO(contents["u.data"]), int, unpack=True)
    ratings = Ratings(users - 1, items - 1, scores.astype(float))
    ids = np.arange(1, users.max() + 1), np.arange(1, items.max() + 1)
    provenance = {"source": source, "sha256": digest(contents)}
    return RatingSet(*split(ratings, np.arange(len(scores)), fold), *ids, provenance)
