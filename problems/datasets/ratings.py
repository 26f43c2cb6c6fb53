"""Ratings, as the factorisation problem takes them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Ratings(NamedTuple):
    """Rows of U, rows of V and scores."""

    users: np.ndarray
    items: np.ndarray
    scores: np.ndarray

    def take(self, positions: np.ndarray) -> "Ratings":
        """Some of the ratings, sorted by user and then by item."""
        order = positions[np.lexsort((self.items[positions], self.users[positions]))]
        return Ratings(*(column[order] for column in self))


class RatingSet(NamedTuple):
    train: Ratings
    test: Ratings
    user_ids: np.ndarray
    item_ids: np.ndarray
    provenance: dict[str, str]
    warnings: Sequence[str] = ()


def held_out(order: np.ndarray, fold: int) -> np.ndarray:
    """Which ratings are for testing. Fold k tests on the k-th fifth of `order`."""
    fifth, is_test = len(order) // 5, np.zeros(len(order), bool)
    is_test[order[(fold - 1) * fifth : fold * fifth]] = True
    return is_test


def split(ratings: Ratings, order: np.ndarray, fold: int) -> tuple[Ratings, Ratings]:
    """Training and test ratings."""
    is_test = held_out(order, fold)
    return ratings.take(np.flatnonzero(~is_test)), ratings.take(np.flatnonzero(is_test))


def synthetic(users: int, items: int, count: int, fold: int, seed: int) -> RatingSet:
    """`count` distinct pairs, scored from 1 to 5 by a noisy model of rank 5."""
    random = np.random.default_rng([seed, 1])
    user, item = np.divmod(random.choice(users * items, count, replace=False), items)
    tastes, traits = random.random((users, 5)), random.random((items, 5))
    scores = 2.7 * np.einsum("ek,ek->e", tastes[user], traits[item]) + random.normal(0, 0.3, count)
    ratings = Ratings(user, item, np.clip(np.round(scores), 1, 5))
    ids = np.arange(1, users + 1), np.arange(1, items + 1)
    return RatingSet(*split(ratings, np.arange(count), fold), *ids, {"source": "synthetic"})
