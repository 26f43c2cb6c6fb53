"""The table of `lmrun table` as Markdown, LaTeX or CSV. In each of them, names stay text."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._support.files import write_csv, write_text
from ..runs.comparison import DIGITS, Row, Spread, Target, compare, rounded
from ..runs.job_config import varied_keys
from ..runs.records import Record
from .curves import concurrency_note

SUFFIXES = ".md", ".tex", ".csv"
_HEADER = ["problem", "solver", "arrived", *DIGITS]
_LEGEND = (
    "Seconds and oracle calls are those to the target. Each cell has the median over the seeds, "
    "with the lowest and the highest in brackets, and a dash where runs did not arrive or failed. "
    "The best median on each problem is bold."
)

_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma"
_GREEK += " tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_LETTERS = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True))
_LATEX = {letter: f"$\\{name}$" for letter, name in _LETTERS.items()}
_SIGNS = "leq geq neq approx pm times cdot infty to nabla partial in ell".split()
_LATEX |= {sign: f"$\\{name}$" for sign, name in zip("≤≥≠≈±×·∞→∇∂∈ℓ", _SIGNS, strict=True)}
_LATEX |= {"−": "$-$", "–": "--{}", "—": "---{}"}
_LATEX |= {mark: f"\\{mark}" for mark in "#$%&_{}"}
# Bare, these could be read as an argument of the row's end, or as half of a ligature.
_LATEX |= {mark: f"{{{mark}}}" for mark in "[*"} | {mark: f"{mark}{{}}" for mark in "-'"}
_LATEX |= {
    mark: f"\\text{name}{{}}"
    for mark, name in zip(
        "\\~^<>|`",
        "backslash asciitilde asciicircum less greater bar asciigrave".split(),
        strict=True,
    )
}
_LATEX['"'] = '\\texttt{"}'


class _Markup(NamedTuple):
    text: Callable[[str], str]
    number: Callable[[str], str]
    bold: str
    dash: str

    def cells(self, row: Row) -> list[str]:
        names = (self.text(" ".join(name.split())) for name in (row.problem, row.solver))
        measures = (self._cell(row, name) for name in DIGITS)
        return [*names, f"{row.arrived} of {len(row.runs)}", *measures]

    def _cell(self, row: Row, name: str) -> str:
        def shown(value: float) -> str:
            return self.number(f"{rounded(name, value):.7g}") if math.isfinite(value) else self.dash

        middle, lowest, highest = map(shown, row.measures[name])
        spread = f" [{lowest}, {highest}]" if lowest != highest else ""
        return (self.bold.format(middle) if name in row.best else middle) + spread


def _markdown_text(text: str) -> str:
    """An underscore inside a word means nothing."""
    return re.sub(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _latex_text(text: str) -> str:
    """A character that LaTeX cannot set without a package is shown by its code point."""

    def escaped(character: str) -> str:
        is_known = character.isascii() or _is_accented_letter(character)
        return _LATEX.get(character, character if is_known else f"U+{ord(character):04X}")

    return "".join(escaped(character) for character in text if character >= " ")


def _is_accented_letter(character: str) -> bool:
    """LaTeX's default fonts have the Latin letters with any accent but the ogonek."""
    parts = unicodedata.normalize("NFD", character)
    is_composed = character <= "ž" and parts[0].isascii() and "\u0328" not in parts
    return is_composed or character in "ßæÆøØœŒłŁ"


def _latex_number(text: str) -> str:
    digits, _, exponent = text.partition("e")
    return f"${digits}\\cdot10^{{{int(exponent)}}}$" if exponent else f"${digits}$"


def _notes(records: Sequence[Record], target: Target) -> list[str]:
    return [*filter(None, (target.describe(), _LEGEND, concurrency_note(records, "seconds")))]


def as_markdown(records: Sequence[Record], target: Target) -> str:
    markup = _Markup(_markdown_text, str, "**{}**", "–")
    lines = [_HEADER, *map(markup.cells, compare(records, target))]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    table = [f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines]
    return "\n".join([*table, "", *_notes(records, target), ""])


def as_latex(records: Sequence[Record], target: Target) -> str:
    """A `tabular` that needs no package. What a caption should say is in comments above it."""
    markup = _Markup(_latex_text, _latex_number, "{{\\boldmath{}}}", "--")
    lines = [f"% {note}" for note in _notes(records, target)]
    lines += ["\\begin{tabular}{llrlll}", "\\hline", " & ".join(_HEADER) + " \\\\"]
    problem = None
    for row in compare(records, target):
        lines += ["\\hline"] * (row.problem != problem)
        lines.append(" & ".join(markup.cells(row)) + " \\\\")
        problem = row.problem
    return "\n".join([*lines, "\\hline", "\\end{tabular}", ""])


def as_frame(records: Sequence[Record], target: Target) -> pd.DataFrame:
    """With all digits, and a column for each number and for each parameter that varies."""
    keys = [key for key in varied_keys(record.config for record in records) if key != "seed"]

    def columns(row: Row) -> dict[str, Any]:
        parameters = row.runs[0].parameters
        cells = {key: parameters.get(key, "") for key in ("problem", "solver", *keys)}
        cells |= {"runs": len(row.runs), "arrived": row.arrived}
        for name, spread in row.measures.items():
            parts = zip((*Spread._fields, "is_best"), (*spread, name in row.best), strict=True)
            cells |= {f"{name.replace(' ', '_')}_{part}": value for part, value in parts}
        return cells

    return pd.DataFrame(map(columns, compare(records, target)), dtype=object)


def write_table(records: Sequence[Record], target: Target, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".csv":
        write_csv(path, as_frame(records, target))
    else:
        write_text(path, (as_latex if suffix == ".tex" else as_markdown)(records, target))
