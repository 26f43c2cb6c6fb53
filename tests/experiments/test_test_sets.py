"""CUTEst, and the profiles that compare solvers on a test set."""

import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lmrun
from lmrun.experiments.compose import CommandLine, count_jobs
from lmrun.experiments.grids import grid_lines
from lmrun.plots.overlay import curves_of
from lmrun.plots.profiles import profile_figure
from lmrun.problems.cutest import Cutest, names
from lmrun.runs.profiles import profiles, tally
from lmrun.runs.records import Record


@pytest.fixture
def sif2jax():
    import importlib.util

    if not importlib.util.find_spec("sif2jax"):  # importing it would take over a minute
        pytest.skip("needs the extra cutest")


def sizes(name, *overrides):
    lines = grid_lines(name, CommandLine.parse(overrides, multirun=True))
    return {solver: count_jobs(line) for solver, line in lines.items()}


def test_the_sweeps_choose_their_solvers_and_problems(sif2jax):
    assert sizes("cutest") == dict.fromkeys(["auto", "proposed", "lbfgs"], len(names()))
    assert sizes("cutest", "problem.name=BOOTH,BOXBOD", "solver=adam") == {"adam": 2}
    assert {"auto", "lbfgs", "adam"} == set(sizes("solvers", "problem=custom")) - set(
        sizes("solvers", "problem=wave")
    )


def test_a_problem_reaches_its_certified_minimum_without_loading_the_others(sif2jax):
    assert len(names()) >= 185
    result = lmrun.solve(Cutest("misra1a").build(), "auto")
    assert result.objective == pytest.approx(1.2455138894e-01, rel=1e-9)  # from NIST
    assert "sif2jax" not in sys.modules


def test_other_starts_follow_the_seed_and_the_bounds(sif2jax):
    usual, far = (Cutest("BARDNE", factor).build().x0 for factor in (1, 10))
    np.testing.assert_array_equal(far, 10 * usual)
    noisy = Cutest("CHEBYQADNE", start_noise=5)
    first, again, other = (noisy.build(seed).x0 for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).any()
    assert (first.min(), first.max()) == (0, 1)
    with pytest.raises(ValueError, match="Did you mean 'BARDNE'"):
        Cutest("BARDEN")


def record(problem, solver, objectives, status="converged"):
    """A run on 4 variables whose k-th row has cost k seconds and 10k oracle calls."""
    config = {"problem": {"_name_": "set", "name": problem}, "solver": {"_name_": solver}}
    result = {"status": status, "objective": min(objectives), "variables": 4} if objectives else {}
    made = Record(Path(problem, solver), config, result, "" if objectives else "crashed")
    k = np.arange(len(objectives))
    columns = {
        "seconds": k,
        "objective": objectives,
        "c_evals": 2 * k,
        "jvps": 3 * k,
        "vjps": 5 * k,
    }
    vars(made)["trace"] = pd.DataFrame(columns)
    return made


def test_the_profiles_of_a_set_worked_out_by_hand():
    records = [
        record("P", "a", [11, 1.05, 1]),
        record("P", "b", [11, 5, 3, 1.09, 1.09]),
        record("Q", "a", [1, math.nan, 0.5]),
        record("Q", "b", [1, 0.5, 0]),
        record("R", "a", []),
        record("R", "b", [1, -1]),
        record("unstarted", "a", []),  # and b is missing
        record("unmoved", "a", [3]),
    ]
    table = profiles(records, "oracles", [1e-2, 1e-3])
    loose, tight = (
        rows.set_index(["problem", "solver"]) for _, rows in table.groupby("tolerance", sort=False)
    )
    inf = math.inf
    assert list(loose["oracles"]) == [10, 30, inf, 20, inf, 10, inf, inf]
    assert list(loose["ratio"]) == [1, 3, inf, 1, inf, 1, inf, inf]
    assert list(loose["budget"]["P"]) == [2, 6]
    assert list(tight["ratio"]["P"]) == [1, inf]
    assert tally(table).loc[1, "problems":].tolist() == [4, 3, 2]

    _, b = profile_figure(table, "oracles").axes[0].lines
    assert b.get_xydata().tolist() == [[1, 0.5], [3, 0.75], [10, 0.75]]


def test_no_two_solvers_of_a_picture_look_alike():
    solvers = ["auto", "pg-authors", "SciPy", "optimistix", *(f"mine{k}" for k in range(6))]
    records = [record("P", solver, [2, 1]) for solver in solvers]
    lines = profile_figure(profiles(records, "seconds", [0.1]), "seconds").axes[0].lines
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == len(solvers)
    assert len({curve.look for curve in curves_of(records)}) == len(solvers)
    assert len({curve.look.color for curve in curves_of(records[:4])}) == 4


@pytest.mark.slow
def test_a_sweep_with_a_solver_of_ones_own_is_profiled(cli, sif2jax):
    Path("solver").mkdir()
    # The user's own file of this name is older than ours, and must still be the one that is used.
    Path("solver/lbfgs.yaml").write_text("_target_: lmrun.solvers.pg.ProximalGradient")
    chosen = "problem.name=BOOTH,BARDNE", "solver=auto,lbfgs", "stop.iterations=30"
    unlimited = "limits.extra_seconds=null", "limits.memory_gb=null"
    status, out, _ = cli("sweep", "cutest", *chosen, *unlimited, "--config-dir=.", "out=set")
    assert (status, "lmrun profile" in out) == (0, True)
    assert "proximal" in next(Path("set").glob("*lbfgs*/result.json")).read_text()

    assert cli("profile", "set", "--by", "oracles", "--tolerance", "1e-9").status == 0
    table = pd.read_csv("set/profile.csv").set_index(["solver", "problem"])
    assert dict(table["variables"]["auto"]) == {"BARDNE": 3, "BOOTH": 2}
    assert list(table["ratio"]["auto"]) == [1, 1]
    assert Path("set/profile.png").exists()
    assert cli("report", "set").status == 0
    assert "profiles by oracles" in Path("set/report.html").read_text()
    assert cli("profile", "set", "--tolerance", "2").status == 2
    assert "BOOTH" in cli("list", "cutest").out.split()
