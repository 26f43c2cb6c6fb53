"""Nonnegative matrix factorisation of ratings: mean (⟨uᵢ, vⱼ⟩ − s)² + λ‖U‖² + λ‖V‖², U, V ≥ 0.

The paper appends U and V to c to put the ridge term into h. It is quadratic, so carrying it in g
gives the same subproblem without the long vector.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from lmrun import InputError, Problem, checks
from lmrun._support.device import is_on_cpu
from lmrun.losses import Squares
from lmrun.preconditioners import RowWise
from lmrun.regularizers import Ridge

from .datasets import movielens, ratings
from .datasets.rating_columns import Columns
from .datasets.ratings import Ratings, RatingSet
from .datasets.sources import source_list
from .factor_products import Graph, Numba, PureJax


@dataclass(frozen=True)
class Nmf:
    """Nonnegative factors U and V whose products ⟨uᵢ, vⱼ⟩ fit the ratings of users i for items j.

    Attributes:
        rank: The columns of U and V.
        ridge: The weight λ of their squared norms.
        fold: Which fifth of the ratings is the test set, from 1 to 5.
        path: A file, folder or zip of ratings to use in place of MovieLens 100K.
        data: "real", or "synthetic" for ratings that need no download.
        sources: Where to look for MovieLens, in order: "data_dir", "cache", "official", "index".
        users, items, ratings: The size of synthetic data.
        kernels: The code for c and its products: "numba", "jax", or "auto" for Numba on a CPU.
        user_column, item_column, rating_column: For `path`, a column's name or its number from 1,
            if it is not recognised.
        encoding: For `path`, the encoding of a file that is not UTF-8, UTF-16 or Windows-1252.
    """

    rank: int = 500
    ridge: float = 1e-10
    fold: int = 1
    path: str | None = None
    data: str = "real"
    sources: tuple[str, ...] | None = None
    users: int = 943
    items: int = 1682
    ratings: int = 100_000
    kernels: str = "auto"
    user_column: str | None = None
    item_column: str | None = None
    rating_column: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        checks.validate(
            self,
            rank=checks.integer(1),
            ridge=checks.nonnegative,
            fold=checks.integer(1, 5),
            path=checks.optional(checks.text),
            data=checks.one_of("real", "synthetic"),
            sources=source_list,
            users=checks.integer(1, 2**30),
            items=checks.integer(1, 2**30),
            ratings=checks.integer(1),
            **dict.fromkeys(
                ("user_column", "item_column", "rating_column", "encoding"),
                checks.optional(checks.text),
            ),
            kernels=checks.one_of("auto", "numba", "jax"),
        )
        if self.data == "synthetic":
            if self.path:
                raise InputError("path and data=synthetic exclude each other.")
            if self.ratings > self.users * self.items:
                raise InputError(
                    f"ratings must be at most users × items, {self.users * self.items}."
                )
        elif (self.users, self.items, self.ratings) != (Nmf.users, Nmf.items, Nmf.ratings):
            raise InputError("users, items and ratings size the data of data=synthetic only.")
        if not self.path:
            self._require_memory(self.users + self.items, self.ratings)

    def _require_memory(self, rows: int, count: int) -> None:
        size = 8 * checks.VECTORS_HELD * rows * self.rank + 200 * count
        what = f"rank={self.rank} with {rows:,} rows and {count:,} ratings"
        checks.require_memory(what, size, on_device=True)

    def load(self, seed: int) -> RatingSet:
        """The ratings, split into a training set and a test set."""
        if self.data == "synthetic":
            return ratings.synthetic(self.users, self.items, self.ratings, self.fold, seed)
        if self.path:
            from .datasets import rating_files  # which loads pyarrow

            columns = Columns(self.user_column, self.item_column, self.rating_column)
            return rating_files.read(Path(self.path), self.fold, seed, columns, self.encoding)
        return movielens.official(self.fold, self.sources)

    def build(self, seed: int = 0) -> Problem:
        """The problem, with all of its randomness drawn from `seed`."""
        data = self.load(seed)
        train, users = data.train, len(data.user_ids)
        rows = users + len(data.item_ids)
        self._require_memory(rows, len(train.scores))
        on_cpu = self.kernels == "auto" and is_on_cpu()
        model = _MODELS[Numba if on_cpu or self.kernels == "numba" else PureJax]
        return Problem(
            c=model.residuals,
            jvp=model.jvp,
            vjp=model.vjp,
            args=(Graph.of(train.users, users + train.items, rows), train.scores),
            h=Squares(1 / len(train.scores)),
            g=Ridge(self.ridge, lower=0.0),
            x0=np.random.default_rng(seed).uniform(0, 1e-3, (rows, self.rank)),
            preconditioner=RowWise(partial(_pairs, users), users),
            metrics=partial(_metrics, data),
            arrays=lambda x: {
                "U": x[:users],
                "V": x[users:],
                "user_ids": data.user_ids,
                "item_ids": data.item_ids,
            },
            plot=partial(_plot, data),
            provenance=data.provenance,
            warnings=data.warnings,
        )


@dataclass(frozen=True)
class _Model:
    products: Any

    def residuals(self, x: Array, graph: Graph, scores: Array) -> Array:
        return self.products.predict(x, graph) - scores

    def jvp(self, x: Array, u: Array, graph: Graph, scores: Array) -> Array:
        return self.products.jvp(x, u, graph)

    def vjp(self, x: Array, v: Array, graph: Graph, scores: Array) -> Array:
        return self.products.vjp(x, v, graph)


# One instance each, so that every build has the same functions and shares compiled code.
_MODELS = {products: _Model(products) for products in (Numba, PureJax)}


def _pairs(users: int, graph: Graph, scores: Array) -> tuple[Array, Array]:
    return graph.heads, graph.tails - users


def _predictions(data: RatingSet, x: np.ndarray) -> dict[str, tuple[Ratings, np.ndarray]]:
    u, v = np.split(x, [len(data.user_ids)])

    def predict(part: Ratings) -> np.ndarray:
        blocks = [np.s_[at : at + 2048] for at in range(0, len(part.scores), 2048)]
        return np.concatenate([np.vecdot(u[part.users[b]], v[part.items[b]]) for b in blocks])

    parts = {"train": data.train, "test": data.test}
    return {name: (part, predict(part)) for name, part in parts.items() if len(part.scores)}


def _metrics(data: RatingSet, x: np.ndarray) -> dict[str, float]:
    return {
        f"{name}_rmse": np.sqrt(np.mean((predicted - part.scores) ** 2))
        for name, (part, predicted) in _predictions(data, x).items()
    }


def _plot(data: RatingSet, x: np.ndarray, figure: Any) -> None:
    predictions = _predictions(data, x)
    panels = figure.subplots(1, len(predictions), sharey=True, squeeze=False)[0]
    for axes, (name, (part, predicted)) in zip(panels, predictions.items(), strict=True):
        levels = np.unique(part.scores)
        if len(levels) > 12:
            axes.plot(part.scores[:5000], predicted[:5000], ".", alpha=0.2)
        else:
            width = 0.5 * np.diff(levels).min(initial=1.0)
            groups = [predicted[part.scores == level] for level in levels]
            axes.boxplot(groups, positions=levels, widths=width, whis=(5, 95), showfliers=False)
            axes.set_xticks(levels, [f"{level:g}" for level in levels])
        axes.plot(levels[[0, -1]], levels[[0, -1]], ":", color="grey")
        axes.set(title=f"{name} ratings", xlabel="rating")
    panels[0].set_ylabel("prediction (quartiles, 5% and 95%)")
