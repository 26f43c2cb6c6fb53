"""The benchmarks use lmrun's internals, and would otherwise break only when someone runs them."""

import subprocess
import sys

import numpy as np
import peers
import pytest
from helpers import ROOT

from lmrun.problems.rosenbrock import Rosenbrock

pytestmark = pytest.mark.slow


def test_each_script_can_be_imported():
    folder = ROOT / "benchmarks"
    modules = ", ".join(script.stem for script in folder.glob("*.py"))
    subprocess.run([sys.executable, "-c", f"import {modules}"], cwd=folder, check=True)


@pytest.mark.parametrize(
    ("peer", "options"),
    [
        (peers.scipy_lbfgsb, ()),
        (peers.scipy_least_squares, ()),
        (peers.optax_lbfgs, ()),
        (peers.optax_adam, (0.01,)),
        (peers.optimistix_lm, ("20",)),
    ],
)
def test_each_peer_lowers_the_objective_of_a_banded_problem(x64, peer, options):
    problem = Rosenbrock(dim=120).build(0)
    first = np.sum(np.square(problem.c(problem.x0, *problem.args)))
    contest = peers.Contest(problem, target=first / 2, limit=60)
    _, objective, _ = contest.run(peer(contest, *options))[-1]
    assert 0 <= objective <= first / 2
