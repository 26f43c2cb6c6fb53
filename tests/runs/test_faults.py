"""Signals, kills, full disks and damaged folders lose nothing that was saved."""

import json
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import LMRUN, ROOT, SMALL_WAVE, SOLVERS, in_subprocess, result_of
from hypothesis import given, settings
from hypothesis import strategies as st

from lmrun.errors import InputError
from lmrun.runs.folder import claim
from lmrun.runs.records import read_runs
from lmrun.runs.trace_file import TraceWriter, read_trace
from lmrun.solvers.auto.direct.policy import DenseSteps

VERSION_1 = ROOT / "tests" / "data" / "version-1"
# One subproblem that takes far longer than any test.
ENDLESS = ["problem.dim=50", "solver=dp", "solver.mu=1e-12", "solver.lipschitz=1e12"]


def rows(folder):
    return read_trace(Path(folder, "trace.csv")).drop(columns="seconds")


def started(*arguments, until):
    process = subprocess.Popen([*LMRUN, *arguments], stdout=subprocess.DEVNULL)
    deadline = time.monotonic() + 120
    while not until():
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            pytest.fail("the run ended, or never got that far")
        time.sleep(0.01)
    return process


@pytest.mark.slow
@pytest.mark.parametrize("solver", [*SOLVERS, "auto solver.subproblem=cg"])
def test_a_run_in_pieces_equals_the_whole_run(cli, solver):
    run = "solve", "problem.dim=20", *f"solver={solver}".split()
    cli(*run, "stop.iterations=6", "out=whole")
    cli(*run, "stop.iterations=2", "out=pieces")
    spent = result_of("pieces")["seconds"]
    # A limit that ends the run after one more call: inside a subproblem, where there is one.
    assert cli("resume", "pieces", "stop.iterations=6", f"stop.seconds={spent + 1e-9}").status == 0
    assert result_of("pieces")["status"] == "time_limit"
    assert solver != "dp" or not rows("pieces")["accepted"].iloc[-1]
    assert cli("resume", "pieces", "stop.seconds=null").status == 0
    pd.testing.assert_frame_equal(rows("pieces"), rows("whole"), check_exact=True)
    np.testing.assert_array_equal(*(np.load(f"{f}/solution.npz")["x"] for f in ("pieces", "whole")))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_long_subproblem_in_good_order(cli, number):
    process = started("solve", *ENDLESS, "out=run", until=Path("run/trace.csv").exists)
    assert "in use" in cli("resume", "run").err
    process.send_signal(number)
    assert process.wait(30) == 130
    result = result_of("run")
    assert result["status"] == "interrupted"
    assert rows("run")["jvps"].iloc[-1] == result["jvps"]
    assert cli("resume", "run", f"stop.seconds={result['seconds'] + 0.01}").status == 0
    assert result_of("run")["jvps"] > result["jvps"]


@pytest.mark.slow
def test_a_suspension_does_not_use_up_the_budget(cli):
    job = "solve", *ENDLESS, "stop.seconds=2", "pictures=false", "out=run"
    process = started(*job, until=Path("run/trace.csv").exists)
    process.send_signal(signal.SIGSTOP)
    time.sleep(6)
    process.send_signal(signal.SIGCONT)
    assert process.wait(60) == 0
    assert 1 < result_of("run")["seconds"] < 6


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_iterates(cli):
    sweep = ["solve", "-m", "problem.dim=2000", "solver.rho_min=0.1,1", "stop.objective=1e-20"]

    def second_job_has_a_checkpoint():
        return len(list(Path("killed").glob("*/checkpoint.npz"))) == 2

    process = started(
        *sweep, "checkpoint.seconds=0", "out=killed", until=second_job_has_a_checkpoint
    )
    process.kill()
    process.wait()
    (unfinished,) = (f for f in Path("killed").glob("*_*") if not (f / "result.json").exists())
    with (unfinished / "trace.csv").open("a") as file:
        file.write("99,1234,0.5")  # a torn row
    assert cli("plot", "killed").status == 0

    assert cli("resume", "killed").status == 0
    cli(*sweep, "out=whole")
    pd.testing.assert_frame_equal(
        rows(unfinished), rows(Path("whole", unfinished.name)), check_exact=True
    )


def test_a_full_disk_damages_nothing(cli, tmp_path):
    cli("solve", "problem.dim=20", "solver=pg", "stop.iterations=5", "out=run")
    before = rows("run")

    small_files_only = ["sh", "-c", 'ulimit -f 100 && exec "$@"', "sh"]
    arguments = "resume", "run", "stop.iterations=3000"
    status, _, err = in_subprocess(*arguments, cwd=tmp_path, prefix=small_files_only)
    assert status == 2
    assert "trace.csv" in err
    assert "Traceback" not in err
    pd.testing.assert_frame_equal(rows("run").head(len(before)), before)
    assert cli("resume", "run").status == 0
    assert result_of("run")["iterations"] == 3000


def test_an_unwritable_out(cli, tmp_path):
    (tmp_path / "file").write_text("mine")
    status, _, err = cli("solve", *SMALL_WAVE, "out=file/run")
    assert (status, "cannot write to" in err) == (2, True)


def test_runs_started_together_get_their_own_folders(cli):
    with claim(None, "a") as first, claim(None, "a") as second:
        assert first != second
        with pytest.raises(InputError, match="in use"), claim(first, ""):
            pass
        assert first.is_dir()


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder", sorted(VERSION_1.parent.glob("version-*/*")), ids=lambda f: "/".join(f.parts[-2:])
)
def test_released_folders_open_and_resume(cli, folder, monkeypatch):
    if folder.name == "auto-dense-paused":  # the release let early steps land on the bounds
        monkeypatch.setattr(DenseSteps, "_short_of_bounds", lambda self, g, *_: g)
    shutil.copytree(folder, "old")
    before = rows("old")
    if result_of("old")["status"] == "interrupted" and folder.parent != VERSION_1:
        before = before[:-1]  # a sample that was taken only because that run had to end
    records, damage = read_runs([Path("old")])
    assert (len(records), damage) == (1, [])
    further, method = result_of("old")["iterations"] + 3, result_of("old")["method"]
    assert cli("resume", "old", f"stop.iterations={further}").status == 0
    assert result_of("old")["iterations"] == further
    pd.testing.assert_frame_equal(rows("old").head(len(before)), before)
    whole = folder / "continued.csv"  # the same run by the release, without a stop
    has_left_cg = "given preconditioner" in method and "dense" in result_of("old")["method"]
    if whole.exists() and not has_left_cg:
        expected = pd.read_csv(whole)
        if folder.name == "auto-working-set-paused":  # a resumed run assembles its matrix again
            expected = expected[["iteration", "objective"]]
        if folder.name == "auto-apg-paused":  # `auto` spends JVPs on probing a callback for noise
            expected = expected.drop(columns="jvps")
        found = rows("old").query("accepted")[list(expected)]
        # `auto` ends its subproblem as it would have, and goes on under today's heuristics.
        compared = slice(-2 if folder.name.startswith("auto") else None)
        np.testing.assert_allclose(found[compared], expected[compared], 1e-9)


def test_the_last_released_folders_cover_every_solver_and_subproblem_method():
    folders = [*VERSION_1.parent.glob("version-5/*")]
    methods = " ".join(result_of(folder)["method"] for folder in folders)
    assert {folder.name.partition("-")[0] for folder in folders} >= {*SOLVERS, "stochastic"}
    for method in "dense", "banded", "sparse", "stored", "diagonal", "given", "with Algorithm 2":
        assert method in methods
    assert "Gram" in methods and "rounds" in methods


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder",
    [*VERSION_1.parent.glob("version-2/proposed*"), *VERSION_1.parent.glob("version-3/*paused")],
    ids=lambda f: f.name,
)
def test_a_released_checkpoint_goes_on_to_the_iterates_of_a_new_run(cli, folder):
    """Not `auto` from version 2, whose first iterates came from other heuristics."""
    shutil.copytree(folder, "old")
    limits = f"stop.iterations={result_of('old')['iterations'] + 3}", "stop.seconds=null"
    assert cli("solve", "--config-path", "old", *limits, "out=new").status == 0
    assert cli("resume", "old", *limits).status == 0
    old, new = (rows(name).query("accepted")["objective"] for name in ("old", "new"))
    # At the minimum, rounding decides whether one more step is accepted.
    old, new = (np.pad(f, (0, max(len(old), len(new)) - len(f)), "edge") for f in (old, new))
    np.testing.assert_allclose(old, new, rtol=1e-9)


@pytest.mark.slow
def test_a_released_run_of_cg_goes_on_in_the_space_of_the_residuals(cli, monkeypatch):
    """The release chose CG for few residuals, and had the state that CG still has."""
    Path("model.py").write_text(
        "import jax.numpy as jnp, lmrun, numpy as np\n"
        "def build():\n"
        "    a = np.random.default_rng(0).normal(size=(20, 600))\n"
        "    return lmrun.Problem(c=lambda x: jnp.sinh(a @ x) - 5, x0=np.zeros(600))"
    )
    with monkeypatch.context() as released:
        released.setattr("lmrun.solvers.auto.selection.gram_method", lambda *_: None)
        released.setattr("lmrun.runs.checkpoint.CHECKPOINT_VERSION", 4)
        run = "solve", "problem=custom", "problem.source=model.py:build", "solver=auto"
        cli(*run, "stop.iterations=2", "out=old")
    before = rows("old")
    assert "CG" in result_of("old")["method"]
    assert cli("resume", "old", "stop.iterations=50").status == 0
    assert "Gram" in result_of("old")["method"] and result_of("old")["objective"] < 1e-20
    assert rows("old").head(len(before)).equals(before)


@pytest.mark.slow
def test_a_run_with_repaired_derivatives_resumes_to_the_same_rows(cli):
    Path("model.py").write_text(
        "import jax.numpy as jnp, lmrun\n"
        "def build():\n"
        "    t = jnp.arange(5)\n"
        "    c = lambda p: jnp.exp(-(t / p[0]) ** p[1]) - 0.6 ** t ** 0.5\n"
        "    return lmrun.Problem(c=c, x0=[1, 1])"
    )
    run = "solve", "problem=custom", "problem.source=model.py:build", "solver=auto"
    cli(*run, "stop.iterations=12", "out=whole")
    cli(*run, "stop.iterations=8", "out=pieces")
    assert "differences" in result_of("pieces")["method"]
    assert cli("resume", "pieces", "stop.iterations=12").status == 0
    pd.testing.assert_frame_equal(rows("pieces"), rows("whole"), check_exact=True)


@pytest.mark.slow
def test_a_checkpoint_is_always_at_the_last_row(cli, monkeypatch):
    """Also when a burst adds rows and then pauses in a subproblem."""
    saved = []

    def save(folder, run):
        saved.append((int(run.state.iterate.counts.inner_iterations), run.rows[-1]))

    monkeypatch.setattr("lmrun.runs.checkpoint.save", save)
    monkeypatch.setattr("lmrun._driver.run.BURST_SECONDS", 1e6)
    monkeypatch.setattr("lmrun._driver.pacing.Pacer.budget", lambda self: 5)
    # Its first subproblem takes 5 steps, and later ones more.
    cg = "solver=auto", "solver.subproblem=cg", "solver.preconditioner=false"
    cli("solve", *SMALL_WAVE, *cg, "checkpoint.seconds=1e-9", "out=run")
    assert len(saved) > 3
    assert len(saved) < len(rows("run")) - 1  # so some call has made several rows
    assert all(steps == row["inner_iterations"] for steps, row in saved)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1/auto-wave", "1/auto-cg-paused", "2/auto-wave", "2/auto-cg"])
def test_a_migrated_run_reaches_the_minimum(cli, name):
    shutil.copytree(VERSION_1.parent / f"version-{name}", "old")
    problem = [word for word in result_of("old")["arguments"] if word.startswith("problem")]
    cli("solve", *problem, "solver=proposed", "out=new")
    for iterations in (4, "null"):  # the second time from the checkpoint that the first one wrote
        assert cli("resume", "old", f"stop.iterations={iterations}").status == 0
    assert result_of("old")["status"] == "converged"
    assert result_of("old")["objective"] == pytest.approx(result_of("new")["objective"], abs=1e-14)
    counts = rows("old")[["inner_iterations", "c_evals", "jvps", "vjps"]]
    assert (counts.diff().dropna() >= 0).all(axis=None)


@pytest.mark.slow
def test_a_released_run_of_cg_goes_on_with_the_sparse_method(cli):
    shutil.copytree(VERSION_1.parent / "version-3/auto-cg-sparse", "old")
    before = result_of("old")
    for iterations in (5, 7):
        assert cli("resume", "old", f"stop.iterations={iterations}").status == 0
    assert ("CG" in before["method"], "sparse" in result_of("old")["method"]) == (True, True)
    assert result_of("old")["objective"] < before["objective"]


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("result.json", json.dumps({"format_version": 2}), "Upgrade lmrun"),
        ("result.json", "[1, 2", "result.json is damaged"),
        (
            "config.yaml",
            "problem: !!python/object/apply:os.mkdir [executed]",
            "config.yaml is damaged",
        ),
        ("config.yaml", "a: &a [1]\nb: [*a, *a]", "aliases"),
        ("trace.csv", "\0\1\2", "trace.csv"),
    ],
)
def test_a_damaged_run_is_named_and_the_rest_drawn(cli, file, content, message):
    for name in ("good", "bad"):
        shutil.copytree(VERSION_1 / "proposed", f"runs/{name}")
    Path("runs/bad", file).write_text(content)
    status, _, err = cli("plot", "runs")
    assert (status, message in err) == (0, True)
    assert cli("plot", "runs/bad").status == 2
    assert cli("resume", "runs/bad", "stop.iterations=3").status == 2
    assert not Path("executed").exists()


def test_resume_refuses_a_damaged_checkpoint_and_other_changes(cli):
    shutil.copytree(VERSION_1 / "proposed", "run")
    assert "stop.seconds" in cli("resume", "run", "solver.theta=0.1").err
    Path("run/checkpoint.npz").write_bytes(Path("run/checkpoint.npz").read_bytes()[:500])
    assert "damaged" in cli("resume", "run", "stop.iterations=9").err
    assert result_of("run")["iterations"] == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_trace_saved_by_a_spreadsheet(tmp_path, encoding):
    original = VERSION_1 / "proposed" / "trace.csv"
    text = original.read_text().upper().replace(",", ";").replace(".", ",").replace("TRUE", "WAHR")
    text = f"Läufe;;;\n\n{text};;;".replace("\n", "\r\n")
    (tmp_path / "trace.csv").write_bytes(text.encode(encoding))
    pd.testing.assert_frame_equal(read_trace(tmp_path / "trace.csv"), read_trace(original))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(values=st.lists(st.floats(), min_size=1, max_size=5))
def test_floats_round_trip(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("trace") / "trace.csv"
    row = read_trace(VERSION_1 / "proposed" / "trace.csv").to_dict("records")[0]
    TraceWriter(path, [row | {"objective": value} for value in values])
    np.testing.assert_array_equal(read_trace(path)["objective"], values)


@pytest.mark.slow
def test_released_folders_go_into_a_report(cli):
    shutil.copytree(VERSION_1.parent, "old")
    status, _, err = cli("report", "old")
    assert (status, err) == (0, "")
    assert Path("old/report.html").read_text().count("<details>") == len(
        list(Path("old").glob("*/*"))
    )
