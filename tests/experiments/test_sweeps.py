"""Sweeps, launchers, figures, plots and the report."""

import math
import os
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL_WAVE, in_subprocess, result_of

from lmrun.experiments.compose import CommandLine, count_jobs
from lmrun.experiments.grids import grid_lines
from lmrun.plots.curves import concurrency_note
from lmrun.plots.overlay import overlay
from lmrun.runs.job_config import varied_keys
from lmrun.runs.ranking import goal_of, ranked, seconds_to
from lmrun.runs.records import Record, read_run, read_runs

GRID = [*SMALL_WAVE, "solver.rho_min=1e-3,1", "stop.iterations=3"]


def stamps(folder):
    return {path.parent: path.stat().st_mtime_ns for path in Path(folder).glob("*/result.json")}


def test_the_named_grids_take_overrides():
    def sizes(name, *overrides):
        lines = grid_lines(name, CommandLine.parse(overrides, multirun=True))
        return {solver: count_jobs(line) for solver, line in lines.items()}

    assert sizes("solvers") == {"proposed": 5, "dp": 49, "abo": 1, "pg": 5}
    assert sizes("solvers", "solver=dp,auto", "solver.mu=1", "seed=0,1") == {"dp": 14, "auto": 2}
    assert sizes("lower-bound") == {"proposed": 6}


@pytest.mark.slow
def test_five_values_compile_once_and_a_repeat_runs_only_what_is_missing(cli, compilations):
    sweep = "sweep", "rho-min", *SMALL_WAVE, "problem.observations=31", "out=grid"
    status, out, _ = cli(*sweep)
    assert status == 0
    assert out.split()[:3] == ["rank", "solver.rho_min", "status"]
    assert compilations.count("jit(_advance)") == 1
    assert Path("grid/overlay.png").exists()

    before = stamps("grid")
    killed, torn, emptied, *whole = before
    (killed / "result.json").unlink()
    (torn / "result.json").write_text('{"format_version": 1, "sta')
    (emptied / "trace.csv").write_text("")
    assert cli(*sweep).status == 0
    after = stamps("grid")
    assert [folder for folder in before if after[folder] == before[folder]] == whole
    assert list(pd.read_csv("grid/summary.csv")["status"]) == ["converged"] * 5

    assert cli("solve", "solver.rho_min=1.0,3", "-m", *sweep[2:]).status == 0  # 1.0 is the job 1
    assert len(stamps("grid")) == 6


@pytest.mark.slow
def test_divergence_is_a_result_and_a_crash_is_not(cli, tmp_path):
    diverging = "problem.dim=5", "solver=dp", "solver.lipschitz=1,1e4", "stop.iterations=5"
    assert cli("solve", "-m", *diverging, "out=a").status == 0
    assert list(pd.read_csv("a/summary.csv")["status"]) == ["iteration_limit", "diverged"]

    hostile = r"=<script>$\frac$../x"
    model = tmp_path / "model.py"
    source = "import lmrun\ndef build(name):\n    {}\n    return lmrun.Problem(c=lambda x: x, x0=1)"
    model.write_text(source.format("assert name != 'bad', '<b>no</b>'"))
    sweep = "solve", "-m", "problem=custom", "problem.source=model.py:build", "out=b"
    sweep += (f"problem.args.name=bad,'{hostile}',good",)
    assert cli(*sweep).status == 1
    summary = pd.read_csv("b/summary.csv").set_index("problem.args.name")
    assert list(summary["status"] == "crashed") == [True, False, False]
    assert "<b>no</b>" in summary["message"]["bad"]
    assert "'" + hostile in summary.index
    assert len(list(Path("b").glob("*/config.yaml"))) == 3

    assert cli("report", "b").status == 0
    tags, parser, page = [], HTMLParser(), Path("b/report.html").read_text()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    assert [a["src"][:5] for tag, a in tags if tag == "img"] == ["data:"] * 3
    assert "lmrun solve problem=custom" in page

    model.write_text(source.format("pass"))
    assert cli("resume", "b").status == 0


@pytest.mark.slow
def test_repeating_a_sweep_keeps_a_run_that_was_extended(cli):
    cli("solve", "-m", *GRID, "out=grid")
    (folder,) = Path("grid").glob("*rho_min-1_*")
    cli("resume", folder, "stop.iterations=5")
    assert cli("solve", "-m", *GRID, "out=grid").status == 0
    assert result_of(folder)["iterations"] == 5


@pytest.mark.slow
def test_seeds_become_a_median_and_a_band(cli):
    cli("solve", "-m", *GRID, "seed=0,1,2", "out=grid")
    records, _ = read_runs([Path("grid")])
    left, right = overlay(records, "iterations").axes
    assert (len(left.lines), len(left.collections)) == (2, 2)
    assert all("median of 3" in text.get_text() for text in right.get_legend().get_texts())
    finals = sorted(r.final["objective"] for r in records if r.parameters["solver.rho_min"] == 1)
    assert left.lines[1].get_ydata()[-1] == finals[1]
    for axis in ("seconds", "oracles"):
        assert cli("plot", "grid", "--by", axis, "--out", f"{axis}.pdf").status == 0
    assert cli("plot", "grid", "--by", "flops").status == 2


WATCHFUL_MODEL = """import gc, sys, threading, weakref, lmrun
class Cycle:
    def __init__(self):
        self.itself = self
sys.leftovers = getattr(sys, "leftovers", [])
def build(job):
    seen = {"alive": sum(ref() is not None for ref in sys.leftovers)}
    seen["threads"] = threading.active_count()
    sys.leftovers.append(weakref.ref(cycle := Cycle()))
    gc.collect()  # makes it old, as a job's arrays are at its end
    return lmrun.Problem(c=lambda x: x - job, x0=[0.0], metrics=lambda x: seen)
"""


@pytest.mark.slow
def test_a_serial_job_has_the_process_to_itself(tmp_path):
    (tmp_path / "model.py").write_text(WATCHFUL_MODEL)
    model = "problem=custom", "problem.source=model.py:build", "problem.args.job=1,2,3"
    outcome = in_subprocess("solve", "-m", *model, "pictures=false", "out=grid", cwd=tmp_path)
    assert outcome.status == 0, outcome
    seen = [result_of(folder)["metrics"] for folder in stamps(tmp_path / "grid")]
    assert seen == [{"alive": 0, "threads": 1}] * 3
    assert [line[:5] for line in outcome.err.splitlines()[1:]] == ["[1/3]", "[2/3]", "[3/3]"]


def test_a_key_that_two_solvers_share_is_not_varied():
    solvers = [{"_name_": "a", "alpha": 1}, *({"_name_": "b", "alpha": 2, "mu": m} for m in (1, 2))]
    assert varied_keys({"solver": solver} for solver in solvers) == ["solver", "solver.mu"]


def test_the_ranking_rule():
    def record(name, status, objective, seconds):
        config = {"problem": {"_name_": "p"}, "solver": {"_name_": name}, "stop": {}}
        made = Record(Path(name), config, {"status": status, "objective": objective})
        vars(made)["trace"] = pd.DataFrame({"seconds": [0, seconds], "objective": [9, objective]})
        return made

    expected = [
        record("quick", "time_limit", 1.0000001, 1),
        record("slow", "converged", 1.0, 2),
        record("short", "time_limit", 1.1, 0.1),
        record("lucky", "diverged", 0.5, 0.1),
    ]
    assert ranked(expected[::-1]) == expected


@pytest.mark.slow
def test_figures(cli, tmp_path):
    (tmp_path / "budget").mkdir()
    (tmp_path / "budget/tiny.yaml").write_text(
        "problems:\n"
        f"  wave: {{seconds: 0.05, screen_seconds: 0.01, repeats: 3,"
        f" overrides: {SMALL_WAVE[1:]}}}\n"
        "screened:\n  pg: {finalists: 2, distinct: solver.lipschitz_min}\n"
        "caveat: Too short to tell.\n"
    )
    (tmp_path / "sweep").mkdir()
    (tmp_path / "sweep/solvers.yaml").write_text(
        "grids:\n  proposed: []\n  pg: ['solver.lipschitz_min=0.1,1,1e6']\n"
    )
    (tmp_path / "figure").mkdir()
    (tmp_path / "figure/again.yaml").write_text("kind: best\nsweep: solvers\nclaims: [fastest]\n")
    command = "figures", "--budget", "tiny", "--config-dir", ".", "--out", "figures"
    names = "comparison", "rho-min", "lower-bound", "rosenbrock-2d", "again"
    status, out, err = cli(*command, *names)
    assert status == 0
    claims = pd.read_csv("figures/claims.csv")
    assert list(claims["runs"]) == ["wave, 0.05 s"] * 4
    assert list(claims["claim"].duplicated()) == [False, True, False, False]
    assert all(evidence in out for evidence in claims["evidence"])
    assert "Too short to tell." in out
    assert err.startswith("Estimated time")
    for name in names:
        assert all(Path(f"figures/{name}.{kind}").stat().st_size for kind in ("pdf", "png"))
    assert not list(Path("figures/runs").rglob("*.png"))
    drawn = pd.read_csv("figures/comparison.csv")
    assert set(drawn["solver"]) == {"proposed", "pg"}
    assert drawn["solver.lipschitz_min"].max() < 1e6
    repeats = [read_run(run) for run in Path("figures/runs/tiny").glob("wave-repeat-*/*proposed*")]
    assert len(repeats) == 3
    ends = sorted(seconds_to(run, goal_of(repeats)) for run in repeats)
    assert np.isclose(drawn.query("solver == 'proposed'")["seconds"], ends[1], rtol=1e-9).any()
    assert pd.read_csv("figures/lower-bound.csv")["solver.lower_bound"].nunique() == 6
    path = pd.read_csv("figures/rosenbrock-2d.csv").query("solver == 'proposed'")[["x1", "x2"]]
    assert (list(path.iloc[0]), list(path.iloc[-1].round(4))) == ([0, 0], [1, 1])

    (tmp_path / "figure/seeds.yaml").write_text(
        "{kind: repeats, sweep: solvers, problem: wave, seeds: [3, 4], level: 1, "
        "variants: {pg: pg-authors}}"
    )
    assert cli(*command, "seeds").status == 0
    repeated = pd.read_csv("figures/seeds.csv").groupby("solver")
    assert dict(repeated["seed"].nunique()) == {"proposed": 2, "pg": 2, "pg-authors": 2}
    tuned = repeated["solver.lipschitz_min"].max()
    assert tuned["pg"] == tuned["pg-authors"] == drawn["solver.lipschitz_min"].max()
    assert len(pd.read_csv("figures/seeds-table.csv")) == 3
    assert "gives mnist no time" in cli(*command, "mnist-seeds").err

    before = stamps("figures/runs/tiny/wave")
    assert cli(*command, "comparison", "rosenbrock-2d", "--by", "oracles").status == 0
    assert stamps("figures/runs/tiny/wave") == before
    for name in ("comparison", "rosenbrock-2d"):
        assert pd.read_csv(f"figures/{name}-by-oracles.csv")["oracles"].min() == 2  # c and a VJP


@pytest.mark.slow
def test_the_theory_figure_shows_the_theorems(cli):
    assert cli("figures", "theory", "--out", ".").status == 0
    curves = pd.read_csv("theory.csv").drop_duplicates("curve").set_index("panel")
    work, order, rho = (curves.loc[name] for name in ("inner_work", "local_order", "damping"))
    assert list(work["observed"]) == pytest.approx([0.5, 1], abs=0.05)
    # By hand, for these problems: only at r = 2.5 is the order above the theorem's 4/3.
    exact = [math.inf, math.inf, 3.5, 2, 2, 1, 1.5]
    assert list(order["observed"]) == pytest.approx(exact, rel=0.06)
    assert list(order["theory"]) == pytest.approx([*exact[:-1], 4 / 3])
    assert 0.1 < rho["observed"].max() <= 1


def ray_sandbox(home):
    """Ray probes the network as it starts, so it gets a namespace with nothing but loopback."""
    prefix = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*prefix, "true"], capture_output=True).returncode
    ):
        pytest.skip("cannot make a network namespace (needs root, unshare and ip) to confine Ray")
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    environment = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    environment |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    return {"prefix": prefix, "env": environment | {"HOME": str(home)}}


LAUNCHERS = {
    "joblib": ["hydra.launcher.n_jobs=2"],
    "submitit_local": [],
    "ray": [
        "hydra.launcher.ray.init.address=local",
        "+hydra.launcher.ray.init.include_dashboard=False",
        "+hydra.launcher.ray.init.resources={TPU:0}",
    ],
}
PID_MODEL = """import os, lmrun
from lmrun.problems.wave import Wave
from dataclasses import replace
def build():
    return replace(Wave(8, 16, 30).build(), metrics=lambda x: {"parent": os.getppid()})
"""


@pytest.mark.slow
@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_launchers_give_the_serial_values(cli, tmp_path, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.removesuffix('_local')}_launcher")
    options = ray_sandbox(tmp_path) if launcher == "ray" else {}
    (tmp_path / "model.py").write_text(PID_MODEL)
    grid = ["solve", "-m", "problem=custom", "problem.source=model.py:build", *GRID[-2:]]
    chosen = f"hydra/launcher={launcher}", *LAUNCHERS[launcher]
    outcome = in_subprocess(*grid, *chosen, "out=parallel", cwd=tmp_path, **options)
    assert outcome.status == 0, outcome
    cli(*grid, "out=serial")
    assert len(stamps("serial")) == 2
    for folder in stamps("serial"):
        result = result_of(Path("parallel", folder.name))
        assert result["objective"] == result_of(folder)["objective"]
        assert result["metrics"]["parent"] != os.getpid()  # a worker, not the command itself
    assert "2 jobs ran at once" in concurrency_note(read_runs([Path("parallel")])[0], "seconds")
    assert not concurrency_note(read_runs([Path("serial")])[0], "seconds")


@pytest.mark.slow
def test_local_jobs_get_a_gpu_each_and_claim_only_what_they_need(cli, tmp_path, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    monkeypatch.setattr("lmrun._support.device.visible_gpus", lambda: ["3", "5"])
    monkeypatch.setattr("lmrun.experiments.launchers.usable_cores", lambda: 8)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    metrics = """"gpu": int(os.environ["CUDA_VISIBLE_DEVICES"]),
        "shares": os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    """
    (tmp_path / "model.py").write_text(PID_MODEL.replace('"parent": os.getppid()', metrics))
    grid = "solve", "-m", "problem=custom", "problem.source=model.py:build", "seed=0,1,2"
    outcome = cli(
        *grid, "solver=auto", "hydra/launcher=submitit_local", "pictures=false", "out=runs"
    )
    assert outcome.status == 0, outcome
    results = [result_of(folder) for folder in sorted(stamps("runs"))]
    assert {result["metrics"]["gpu"] for result in results} == {3, 5}
    assert all(result["concurrency"] == 2 and result["metrics"]["shares"] for result in results)
