"""`lmrun solve` and its run folder."""

import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ROOT, SMALL_WAVE, SOLVERS, in_subprocess, result_of

from lmrun._support.catalog import entries
from lmrun.runs.job_config import repeat_command

EXTENSION = ROOT / "examples" / "extension"
COLUMNS = (
    "iteration inner_iterations seconds objective stationarity accepted c_evals jvps vjps proxes"
)
TINY_NMF = ["problem=nmf", "problem.data=synthetic", "problem.rank=3", "problem.users=20"]
TINY_NMF += ["problem.items=30", "problem.ratings=300"]


@pytest.mark.parametrize(
    ("argument", "expected"),
    [("--help", "resume"), ("--version", "lmrun 0."), ("list", "dataset movielens")],
)
def test_quick_answers_do_not_import_jax(argument, expected):
    command = [sys.executable, "-P", "-X", "importtime", "-m", "lmrun", argument]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert expected in done.stdout
    assert " typer" in done.stderr  # the imports are listed
    assert " jax" not in done.stderr


@pytest.mark.slow
def test_a_run_without_pictures_imports_neither_matplotlib_nor_pandas(tmp_path):
    command = [sys.executable, "-P", "-X", "importtime", "-m", "lmrun", "solve", "problem.dim=2"]
    command += ["pictures=false", "solver=pg", "stop.iterations=1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = [name for name in ("jax", "matplotlib", "pandas") if f" {name}\n" in done.stderr]
    assert imported == ["jax"]


def test_a_run_writes_its_folder(cli, tmp_path):
    status, out, err = cli("solve", *SMALL_WAVE)
    (folder,) = (tmp_path / "outputs").iterdir()
    assert status == 0
    assert out.startswith("converged")
    assert str(folder) in out
    assert "\x1b" not in err
    files = "checkpoint.npz config.yaml convergence.png result.json solution.npz solution.png "
    files += "sources.json trace.csv"
    assert sorted(path.name for path in folder.iterdir()) == files.split()

    trace, result = (
        pd.read_csv(folder / "trace.csv", dtype=str),
        result_of(folder),
    )
    assert list(trace)[:12] == [*COLUMNS.split(), "mu", "rho"]
    # A later trial may be a digit lower.
    last_accepted = trace.index[trace["accepted"] == "True"][-1]
    assert result["objective"] == min(map(float, trace["objective"][last_accepted:]))
    assert (result["format_version"], result["jvps"]) == (1, int(trace["jvps"].iloc[-1]))
    assert result["metrics"]["relative_error"] < 0.05
    assert np.load(folder / "solution.npz")["x"].shape == (7,)

    for number, arguments in enumerate((result["arguments"], None)):
        again = shlex.split(repeat_command(arguments, folder))[1:]
        assert cli(*again, f"out=again{number}").status == 0
        assert result_of(f"again{number}")["objective"] == result["objective"]


@pytest.mark.slow
@pytest.mark.parametrize("solver", sorted(set(SOLVERS) - {"gd"}))
def test_every_solver_saves_feasible_factors(cli, solver):
    curvature = ["solver.lipschitz=100"] * (solver == "dp")  # the default suits MovieLens only
    arguments = *TINY_NMF, f"solver={solver}", *curvature, "stop.seconds=0.05", "out=run"
    assert cli("solve", *arguments).status == 0
    solution = np.load("run/solution.npz")
    assert (solution["U"].shape, solution["V"].shape) == ((20, 3), (30, 3))
    assert min(solution["U"].min(), solution["V"].min()) >= 0
    assert result_of("run")["data"] == {"source": "synthetic"}


@pytest.mark.slow
def test_mnist_saves_its_layers(cli):
    small = "problem.data=synthetic", "problem.samples=50", "problem.hidden=[5]"
    assert cli("solve", "problem=mnist", *small, "stop.iterations=3", "out=run").status == 0
    assert np.load("run/solution.npz")["Dense_1/kernel"].shape == (5, 10)
    assert set(result_of("run")["metrics"]) == {"train_accuracy", "test_accuracy"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("problem=wav", "Did you mean 'wave'"),
        ("problem=null", "rosenbrock"),
        ("solver=newton", "proposed"),
        ("solver.rho=1", "solver.rho_min"),
        ("+solver.rho=1", "solver.rho_min"),
        ("stop.time=1", "stop.seconds"),
        ("sed=1", "seed"),
        ("--fast", "--multirun"),
        ("solver.theta=1", "solver.theta must be a number strictly between 0 and 1"),
        ("solver.rho_min=nan", "positive"),
        ("stop.seconds=-1", "stop.seconds"),
        ("seed=1,2", "-m"),
        ("solver.rho_min=é", "Quote the value"),
        ("wave", "key=value"),
        ("problem=wave problem.steps=10", "unstable"),
        ("problem=nmf problem.fold=6", "from 1 to 5"),
        ("problem=nmf problem.rank=100000000", "GB of memory"),
        ("problem=mnist problem.hidden=[100000000]", "GB of memory"),
        ("problem.dim=1e13", "GB of memory"),
        ("problem=nmf", "LMRUN_DATA_DIR/ml-100k"),
        ("problem=nmf problem.path=nowhere", "does not exist"),
        (" ".join(TINY_NMF) + " solver=gd", "gd needs g = 0"),
        ("problem.dim=3 solver.lower_bound=1e9", "lower_bound is wrong"),
        ("-m seed=range(1000) solver.check_every=range(1,1001)", "1,000,000 jobs"),
        ("-m solver.theta=0.5,2", "solver.theta"),
        ("-m seed=0,1 hydra/launcher=cloud", "basic"),
        ("problem=custom", "file.py:function"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(cli, tmp_path, arguments, message):
    status, out, err = cli("solve", *arguments.split(), "out=deep/run")
    assert (status, out) == (2, "")
    assert message in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", entries("dataset"))
def test_data_fetch_finds_each_data_set(cli, real_data, name):
    status, out, _ = cli("data", "fetch", name)
    assert (status, real_data in out) == (0, True)


def test_data_fetch_names_its_choices(cli):
    status, _, err = cli("data", "fetch", "mnst")
    assert (status, "Did you mean 'mnist'" in err) == (2, True)


def test_cfg_shows_the_tuned_default(cli):
    config = yaml.safe_load(cli("solve", "problem=nmf", "--cfg", "job").out)
    assert config["solver"]["rho_min"] == config["problem"]["tuned"]["proposed"]["rho_min"]


def test_divergence_is_exit_status_1_with_a_finite_solution(cli):
    arguments = "problem.dim=10", "solver=dp", "solver.lipschitz=1", "solver.mu=1e-4", "out=run"
    assert cli("solve", *arguments).status == 1
    assert result_of("run")["status"] == "diverged"
    assert np.isfinite(np.load("run/solution.npz")["x"]).all()


@pytest.mark.slow
def test_awkward_paths_work(cli, tmp_path):
    out = tmp_path / "a b,c=é $x [1]"
    assert cli("solve", *SMALL_WAVE, f"out={out}").status == 0
    assert cli("solve", "-m", *SMALL_WAVE, "seed=0,1", f"out={out}/more, ü").status == 0
    assert cli("plot", out).status == 0


def test_out_is_never_overwritten_unasked(cli, tmp_path):
    cli("solve", *SMALL_WAVE, "out=run")
    saved = (tmp_path / "run/trace.csv").read_bytes()
    assert cli("solve", *SMALL_WAVE, "out=run").status == 0
    assert "different run" in cli("solve", *SMALL_WAVE, "seed=1", "out=run").err
    assert cli("solve", "-m", *SMALL_WAVE, "seed=0,1", "out=run").status == 2
    assert (tmp_path / "run/trace.csv").read_bytes() == saved
    assert cli("solve", *SMALL_WAVE, "seed=1", "out=run", "overwrite=true").status == 0
    assert (tmp_path / "run/trace.csv").read_bytes() != saved


@pytest.mark.slow
def test_a_solver_and_a_problem_from_the_users_folder_join_a_comparison(cli):
    status, out, _ = cli(
        *("sweep", "solvers", "--config-dir", EXTENSION, "solver=bb,auto", "out=mine"),
        *("problem=custom", f"problem.source={EXTENSION}/decay.py:build", "problem.args.points=40"),
    )
    summary = pd.read_csv("mine/summary.csv")
    assert status == 0
    assert "bb" in out
    assert list(summary["status"]) == ["converged"] * 2
    assert summary["objective"][0] == pytest.approx(summary["objective"][1], rel=1e-8)


MODEL = """import lmrun, jax.numpy as jnp, numpy as np
def residual(x):
    return {residual}
def build(n=2):
    return {result}
"""


@pytest.mark.parametrize(
    ("residual", "result", "expected"),
    [
        ("x - y", "lmrun.Problem(c=residual, x0=np.ones(n))", ["NameError", "line 3"]),
        ("np.exp(x)", "lmrun.Problem(c=residual, x0=np.ones(n))", ["jax.numpy", "line 3"]),
        ("x + jnp.ones(5)", "lmrun.Problem(c=residual, x0=np.ones(n))", ["shapes", "line 3"]),
        ("x +", "0", ["SyntaxError", "line 3"]),
        ("x", "1 / 0", ["ZeroDivisionError", "line 5"]),
        ("x", "n", ["must return an lmrun.Problem"]),
    ],
)
def test_a_mistake_in_the_users_file_names_their_line(cli, tmp_path, residual, result, expected):
    (tmp_path / "model.py").write_text(MODEL.format(residual=residual, result=result))
    status, _, err = cli("solve", "problem=custom", "problem.source=model.py:build")
    assert status == 2
    assert all(part in err for part in expected)
    assert not (tmp_path / "outputs").exists()


def test_a_module_as_source_and_a_broken_hook(cli, tmp_path):
    result = "lmrun.Problem(c=residual, x0=np.ones(n), metrics=lambda x: {}['key'])"
    (tmp_path / "my_model.py").write_text(MODEL.format(residual="x - 2", result=result))
    source = "problem=custom", "problem.source=my_model:build"
    assert cli("solve", *source, "problem.args={n:3}", "out=run").status == 0
    np.testing.assert_allclose(np.load("run/solution.npz")["x"], [2, 2, 2])
    assert "metrics hook failed" in result_of("run")["warnings"][0]
    assert "unexpected keyword" in cli("solve", *source, "problem.args.m=3").err


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("--hydra-help", "hydra/launcher"),
        ("--info=searchpath", "lmrun.conf"),
        ("-c hydra -p hydra.launcher", "BasicLauncher"),
    ],
)
def test_hydras_flags_show_something_and_run_nothing(tmp_path, flags, shown):
    """In another process, since Hydra's set-up of logging would close pytest's streams."""
    status, out, _ = in_subprocess("solve", *flags.split(), cwd=tmp_path)
    assert (status, shown in out, [*tmp_path.iterdir()]) == (0, True, [])
