"""What the readers of BAL and g2o files share: lines of numbers, with errors that name the line."""

from collections.abc import Iterator, Sequence
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from lmrun import InputError, checks
from lmrun._support import tables

from .archives import read_file

#: Reading takes about this many bytes of memory for each byte of text.
_MEMORY_PER_BYTE = 16


class TextFile(NamedTuple):
    path: Path
    text: str
    provenance: dict[str, str]

    @classmethod
    def read(cls, name: str) -> Self:
        path = Path(name)
        if not path.exists():
            raise InputError(f"problem.path names {path}, which does not exist.")
        checks.require_memory(
            f"{path} is too large: reading it", _MEMORY_PER_BYTE * path.stat().st_size
        )
        content = read_file(path)
        checks.require_memory(f"{path} is too large: reading it", _MEMORY_PER_BYTE * len(content))
        text = tables.decode(path, content)
        return cls(path, text, {"source": str(path), "sha256": sha256(content).hexdigest()})

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """The number and the words of each line that is neither blank nor a comment."""
        for number, line in enumerate(self.text.split("\n"), 1):
            if words := line.partition("#")[0].split():
                yield number, words

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}.")

    def numbers(self, words: Sequence[str], lines: np.ndarray) -> np.ndarray:
        """`lines` has the line of each word."""
        try:
            values = np.array(words, float)
        except ValueError:
            values = np.array([_number_or_nan(word) for word in words])
        for index in np.flatnonzero(~np.isfinite(values))[:1]:
            raise self.error(lines[index], f"{words[index]!r:.40} is not a finite number")
        return values


def _number_or_nan(word: str) -> float:
    try:
        return float(word.replace("\u2212", "-"))
    except ValueError:
        return np.nan


def as_words(values: np.ndarray) -> str:
    """With all digits, so that reading gives the same numbers."""
    return " ".join(map(repr, values.tolist()))
