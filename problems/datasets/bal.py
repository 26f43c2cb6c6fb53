"""The format of Bundle Adjustment in the Large (Agarwal, Snavely, Seitz and Szeliski, 2010)."""

from typing import NamedTuple

import numpy as np

from lmrun import InputError

from .number_files import TextFile, as_words

CAMERA_SIZE = 9


class Scene(NamedTuple):
    #: A row for each camera: a rotation vector, a translation, the focal length, k₁ and k₂.
    cameras: np.ndarray
    points: np.ndarray
    #: A row for each observation: its camera and its point, and its place in the image.
    pairs: np.ndarray
    pixels: np.ndarray


def parse(file: TextFile) -> Scene:
    """Observations have a line each. The parameters after them may be laid out in any way."""
    words: list[str] = []
    numbers, lengths = [], []
    for number, line in file.lines():
        words += line
        numbers.append(number)
        lengths.append(len(line))
    if not words:
        raise InputError(f"{file.path} is empty.")
    if lengths[0] != 3 or not all(w.isdecimal() and len(w) < 19 and int(w) for w in words[:3]):
        raise file.error(
            numbers[0],
            "a BAL file starts with the counts of its cameras, points and observations, "
            f"not with {' '.join(words[: lengths[0]])!r:.40}",
        )
    cameras, points, observations = map(int, words[:3])
    counts = f"line {numbers[0]} counts {observations:,} observations"
    for at in np.flatnonzero(np.array(lengths[1 : 1 + observations]) != 4)[:1] + 1:
        found = f"an observation has 4 numbers, and this line has {lengths[at]}"
        raise file.error(numbers[at], f"{found}; {counts}, and {at - 1:,} came before this line")

    lines = np.repeat(numbers, lengths)
    ends = np.cumsum([3, 4 * observations, CAMERA_SIZE * cameras, 3 * points], dtype=object)
    if len(words) != ends[-1]:
        where, what = (lines[-1], "ends") if len(words) < ends[-1] else (lines[ends[-1]], "goes on")
        raise file.error(
            where,
            f"the file {what} here, with {len(words):,} numbers in all; {counts}, "
            f"{cameras:,} cameras and {points:,} points, which make {ends[-1]:,}",
        )
    _, seen, camera_values, point_values = np.split(file.numbers(words, lines), [*ends[:-1]])
    pairs, pixels = np.hsplit(seen.reshape(-1, 4), 2)
    is_wrong = (pairs < 0) | (pairs >= [cameras, points]) | (pairs % 1 != 0)
    for row, column in np.argwhere(is_wrong)[:1]:
        kind, count = (("camera", cameras), ("point", points))[column]
        raise file.error(
            numbers[1 + row],
            f"there is no {kind} {pairs[row, column]:g}; they are 0 to {count - 1}",
        )
    parameters = camera_values.reshape(cameras, -1), point_values.reshape(points, 3)
    return Scene(*parameters, pairs.astype(np.int32), pixels.copy())


def line_of_observation(file: TextFile, index: int) -> int:
    return next(number for at, (number, _) in enumerate(file.lines()) if at == index + 1)


def as_text(scene: Scene) -> str:
    counts = f"{len(scene.cameras)} {len(scene.points)} {len(scene.pairs)}"
    seen = (f"{as_words(a)} {as_words(b)}" for a, b in zip(scene.pairs, scene.pixels, strict=True))
    parameters = np.concatenate([scene.cameras.ravel(), scene.points.ravel()])
    return "\n".join([counts, *seen, *map(repr, parameters.tolist()), ""])
