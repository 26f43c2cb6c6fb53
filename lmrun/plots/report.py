"""One self-contained HTML page about a run or a sweep. Every value passes through `escape`."""

import base64
import io
import json
from collections.abc import Sequence
from html import escape
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from .._support.files import write_text
from .._support.style import styled
from ..runs.folder import SOLUTION_PICTURE
from ..runs.job_config import repeat_command, to_yaml
from ..runs.profiles import COSTS, TOLERANCES, profiles, spans_problems, tally
from ..runs.ranking import RULE, cell_text, table
from ..runs.records import Record
from .curves import X_AXES, concurrency_note
from .overlay import overlay
from .profiles import profile_figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 76rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: white; overflow-wrap: anywhere; }
img { max-width: 100%; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap;
         border-bottom: 1px solid #ddd; }
th:last-child, td:last-child { text-align: left; }
pre { background: #f5f5f5; padding: .6rem; white-space: pre-wrap; }
summary { cursor: pointer; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(title: str, records: Sequence[Record], damage: Sequence[str], path: Path) -> None:
    troubles = [
        f"{record.folder.name}: {record.status}. {record.message}"
        for record in records
        if record.has_failed or not record.is_finished
    ]
    troubles += [f"Damaged: {message}" for message in damage]
    environments = dict.fromkeys(
        to_yaml({key: record.result.get(key) for key in ("machine", "versions")})
        for record in records
        if record.result
    )
    sections = [
        "<!doctype html><html lang=en><meta charset=utf-8>",
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name=viewport content="width=device-width">',
        f"{_tag('title', title)}<style>{_STYLE}</style>{_tag('h1', title)}",
        *_profiles(records),
        "<h2>Convergence</h2>",
        *(_plot(records, x_axis) for x_axis in X_AXES),
        *(_solution(records[0]) if len(records) == 1 else []),
        f"<h2>Ranking</h2>{_tag('p', RULE)}",
        _table(table(records).drop(columns=["message", "concurrency"])),
        "<h2>Failures</h2>",
        f"<ul>{''.join(_tag('li', text) for text in troubles)}</ul>"
        if troubles
        else "<p>None.</p>",
        "<h2>Runs</h2>",
        *map(_details, records),
        "<h2>Machine</h2>",
        *(_tag("pre", text) for text in environments),
    ]
    write_text(path, "\n".join(sections) + "\n</html>\n")


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _image(png: bytes, description: str) -> str:
    encoded = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


@styled
def _drawn(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return _image(png.getvalue(), description)


def _plot(records: Sequence[Record], x_axis: str) -> str:
    return _drawn(overlay(records, x_axis), f"objective and stationarity by {x_axis}")


def _profiles(records: Sequence[Record]) -> list[str]:
    if not spans_problems(records):
        return []
    parts = []
    for by in COSTS:
        if not (costs := profiles(records, by, TOLERANCES)).empty:
            figure = profile_figure(costs, by, concurrency_note(records, by))
            parts += [_drawn(figure, f"profiles by {by}"), _table(tally(costs))]
    return ["<h2>Profiles</h2>", *parts] if parts else []


def _solution(record: Record) -> list[str]:
    picture = record.folder / SOLUTION_PICTURE
    if not picture.is_file() or picture.is_symlink():
        return []
    return ["<h2>Solution</h2>", _image(picture.read_bytes(), "the solution")]


def _table(frame: pd.DataFrame) -> str:
    rows = ["".join(_tag("th", name) for name in frame)]
    rows += ["".join(_tag("td", cell_text(cell)) for cell in row) for row in frame.to_numpy()]
    return f"<div class=wide><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"


def _details(record: Record) -> str:
    outcome = {k: record.result[k] for k in ("metrics", "data", "warnings") if record.result.get(k)}
    parts = [
        _tag("summary", f"{record.folder.name}: {record.status}"),
        _tag("pre", repeat_command(record.result.get("arguments"), record.folder)),
        _tag("pre", to_yaml(record.config)),
        _tag("pre", json.dumps(outcome, indent=2, ensure_ascii=False)) if outcome else "",
        _tag("pre", record.error) if record.error else "",
    ]
    return f"<details>{''.join(parts)}</details>"
