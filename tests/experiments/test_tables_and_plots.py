"""`lmrun table` and `lmrun plot --y`, on runs whose numbers are known."""

import json
import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL_WAVE, result_of
from markdown_it import MarkdownIt

from lmrun.plots.overlay import overlay
from lmrun.plots.tables import _latex_text
from lmrun.runs.job_config import to_yaml
from lmrun.runs.records import read_runs
from lmrun.runs.trace_file import COUNTS, TraceWriter, read_trace

HOSTILE = r"[=a_b _c_ *d* |e| <b>\input{f}$g^2$ & 5% #1 ~ -- `h` ρ é"


def write_run(solver, seed, objectives, pace=1, problem=None, columns=(), **result):
    """Step k takes pace·k seconds and 3·pace·k oracle calls."""
    folder = Path("runs", str(len(list(Path().glob("runs/*")))))
    folder.mkdir(parents=True)
    steps = pace * np.arange(len(objectives))
    trace = dict.fromkeys([*COUNTS, "seconds"], steps) | {"objective": objectives}
    trace |= {"stationarity": 1.0, "accepted": True} | dict(columns)
    pd.DataFrame(trace).to_csv(folder / "trace.csv", index=False)
    config = {"problem": problem or {"_name_": "p"}, "solver": {"_name_": solver}, "seed": seed}
    (folder / "config.yaml").write_text(to_yaml(config | {"stop": {}}), "utf-8")
    outcome = {"format_version": 1, "status": "converged", "objective": objectives[-1]}
    (folder / "result.json").write_text(json.dumps(outcome | result))


@pytest.fixture
def runs(cli):
    """The minimum of each seed's instance is the seed plus 1."""
    for seed, pace in enumerate([1, 5, 2]):
        mine = {"columns": {"Step Size": [pace, 10 * pace, 100 * pace]}, "metrics": {"error": pace}}
        write_run("fast", seed, [seed + f for f in (101, 2, 1)], pace, **mine)
        write_run("slow", seed, [seed + f for f in (101, 11, 2, 1 if seed else 1.5)], 10)
        write_run("wild", seed, [101.0 + seed, 1e9], status="diverged")


def table_of(cli, *options):
    assert cli("table", "runs", "--out", "t.csv", *options).status == 0
    return pd.read_csv("t.csv").set_index("solver")


def test_a_table_has_the_median_and_range_of_each_setting(cli, runs):
    table = table_of(cli)
    spread = ["seconds_median", "seconds_lowest", "seconds_highest"]
    assert table[spread].to_numpy().tolist() == [[4, 2, 10], [30, 30, math.inf], [math.inf] * 3]
    assert list(table["arrived"]) == [3, 2, 0]
    assert list(table["oracle_calls_median"]) == [12, 90, math.inf]
    assert list(table["final_objective_median"]) == [2, 2, math.inf]
    assert list(table["seconds_is_best"]) == [True, False, False]
    assert list(table["final_objective_is_best"]) == [True, True, False]

    assert list(table_of(cli, "--tolerance", "0.1")["seconds_median"]) == [2, 10, math.inf]
    assert list(table_of(cli, "--target", "1.7")["arrived"]) == [1, 1, 0]
    assert not table_of(cli, "--target", "0")["seconds_is_best"].any()
    assert "| 3 of 3  | **4** [2, 10] |" in cli("table", "runs").out


def test_each_problem_has_its_own_best_and_files_of_one_name_stay_apart(cli):
    for path, paces in (("/a/g.g2o", (1, 2)), ("/b/g.g2o", (4, 3))):
        for solver, pace in zip("xy", paces, strict=True):
            write_run(solver, 0, [2, 1], pace, {"_name_": "p", "path": path})
    assert list(table_of(cli)["seconds_is_best"]) == [True, False, False, True]
    assert "p, /b/g.g2o" in cli("table", "runs").out


@pytest.fixture
def hostile(cli):
    for name in (HOSTILE, "=1+1", "*"):
        write_run(name, 0, [1, 2.5e-12], problem={"_name_": name})


def test_names_stay_text_in_markdown_and_csv(cli, hostile):
    tokens = MarkdownIt("gfm-like", {"linkify": False}).parse(cli("table", "runs").out)
    cells = [[(c.type, c.content) for c in t.children] for t in tokens if t.type == "inline"]
    assert cells.count([("text", HOSTILE)]) == cells.count([("text", "*")]) == 2
    assert set(table_of(cli).index) == {HOSTILE, "'=1+1", "*"}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles_and_shows_the_names(cli, hostile):
    assert cli("table", "runs", "--out", "table.tex").status == 0
    page = r"\documentclass{article}\pdfpagewidth=50cm\begin{document}\input{table}\end{document}"
    Path("paper.tex").write_text(page)
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], check=True, stdin=subprocess.DEVNULL)
    if shutil.which("pdftotext"):
        text = subprocess.check_output(["pdftotext", "-layout", "paper.pdf", "-"], text=True)
        assert r"*d*|e|<b>\input{f}$g" in text.replace(" ", "")


def test_latex_has_no_bare_markup_from_a_name(cli, hostile):
    cli("table", "runs", "--out", "table.tex")
    text = Path("table.tex").read_text("utf-8")
    assert r"\textbackslash{}input\{f\}\$g\textasciicircum{}2\$ \& 5\% \#1" in text
    assert r"{\boldmath$2.5\cdot10^{-12}$}" in text


@pytest.mark.parametrize(
    ("name", "latex"),
    [("x≤μ", r"x$\leq$$\mu$"), ("Gauß é", "Gauß é"), ("解ą😀", "U+89E3U+0105U+1F600")],
)
def test_latex_gets_no_character_that_it_cannot_set(name, latex):
    assert _latex_text(name) == latex


@pytest.mark.parametrize("name", ["=2+2", "+a", "-a", "@a", "'a"])
def test_a_tracked_name_stays_text_in_a_trace(tmp_path, name):
    row = dict.fromkeys([*COUNTS, "seconds", "objective", "stationarity", "accepted"], 1)
    TraceWriter(path := tmp_path / "trace.csv", [row | {name: 2.5}])
    assert path.read_text().splitlines()[0].endswith(",'" + name.lstrip("'"))
    assert read_trace(path)[name].tolist() == [2.5]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("table runs --out t.xlsx", ".tex"),
        ("table runs --target 1 --tolerance 0.1", "exclude"),
        ("table runs --tolerance 2", "--tolerance"),
        ("plot runs --y stepsize", "Did you mean 'step_size'? Valid choices: gap, "),
        ("plot runs --y nothing", "error"),
    ],
)
def test_bad_options(cli, runs, arguments, message):
    status, _, err = cli(*arguments.split())
    assert (status, message in err.removeprefix("error")) == (2, True)


def panel(quantity):
    (axes,) = overlay(read_runs([Path("runs")])[0], "seconds", [quantity]).axes
    return axes


def test_a_column_of_one_solver_is_drawn_as_median_and_band(cli, runs):
    axes = panel("step_size")
    (line,), (band,) = axes.lines, axes.collections
    assert line.get_ydata()[[0, -1]].tolist() == [2, 200]
    heights = band.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (1, 500)
    assert cli("plot", "runs", "--y", "Step Size", "--y", "gap").status == 0


@pytest.mark.parametrize("span", [1.2, 3, 9, 25, 60, 1e4])
@pytest.mark.parametrize("first", [1e-4, 2.5e-4, 7e-4])
def test_the_labels_of_a_time_axis_do_not_overlap(cli, first, span):
    write_run("fast", 0, [3, 2, 1], columns={"seconds": np.geomspace(first, first * span, 3)})
    figure = overlay(read_runs([Path("runs")])[0], "seconds")
    figure.draw_without_rendering()
    axes = figure.axes[0]
    low, high = axes.get_xlim()
    labels = [t for t in axes.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert len(boxes) >= 2 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_legend_lists_numbers_by_their_size(cli):
    for size in 100, 2, 30:
        write_run("fast", 0, [3, 2, 1], problem={"_name_": "p", "size": size})
    entries = [text.get_text() for text in panel("objective").get_legend().get_texts()]
    assert entries == ["fast, size=2", "fast, size=30", "fast, size=100"]


def test_the_gap_is_from_each_instances_own_minimum(runs):
    fast, slow, _ = panel("gap").lines
    assert fast.get_ydata()[[0, -1]].tolist() == [100, 0]
    assert slow.get_ydata().tolist() == [100, 10, 1, 0]


def test_the_gap_is_from_a_known_minimum(cli):
    write_run("a", 0, [5.0, 3.0], minimum=1.0)
    write_run("b", 0, [5.0, 2.0])
    assert [line.get_ydata().tolist() for line in panel("gap").lines] == [[4, 2], [4, 1]]


def test_a_final_metric_is_a_point_with_the_range_of_the_seeds(runs):
    axes = panel("error")
    assert axes.lines[0].get_xydata().tolist() == [[4, 2]]
    assert axes.collections[0].get_segments()[0].tolist() == [[4, 1], [4, 5]]


@pytest.mark.slow
def test_tracked_metrics_are_a_curve_that_ends_at_the_final_one(cli):
    cli("solve", *SMALL_WAVE, "track_metrics=true", "stop.iterations=3", "out=runs")
    (line,) = panel("relative_error").lines
    assert line.get_ydata()[[0, -1]].tolist() == [1, result_of("runs")["metrics"]["relative_error"]]
    assert "different run" in cli("solve", *SMALL_WAVE, "stop.iterations=3", "out=runs").err
