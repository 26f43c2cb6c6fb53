"""Programs that were written against an earlier release keep working."""

import inspect
import subprocess
import sys
from importlib import import_module
from pkgutil import resolve_name

import pytest
from helpers import ROOT

from lmrun._support.moved import MOVED

#: Names of the first release, by module.
RELEASED = {
    "": "InputError Problem Result Solver Status Stop least_squares solve",
    ".api": "DEFAULT_STOP Progress least_squares solve",
    ".catalog": "default_solver entries entry",
    ".checks": "fraction integer positive validate",
    ".compiled": "compile_solver",
    ".driver": "Run",
    ".errors": "InputError",
    ".iterate": "Iterate",
    ".machine": "keep_freed_memory",
    ".oracles": "Oracles Point",
    ".precision": "is_stationary lost_in_rounding",
    ".prepare": "prepare",
    ".problems.custom": "Custom",
    ".problems.mnist": "Mnist",
    ".problems.nmf": "Nmf",
    ".problems.rosenbrock": "Rosenbrock",
    ".problems.wave": "Wave",
    ".pytrees": "Layout Node as_float_tree host_only ravel select static strongly_typed",
    ".runs.compose": "CommandLine compose",
    ".runs.config": "Job instantiate repeat_command",
    ".runs.records": "Record read_run read_runs",
    ".solver": "Configurable Counts EPSILON Event Info Scalar Solver Verdict",
    ".solvers.abo": "TrustRegion",
    ".solvers.auto": "Auto",
    ".solvers.dp": "ProxLinear",
    ".solvers.gd": "GradientDescent",
    ".solvers.pg": "ProximalGradient",
    ".solvers.proposed": "Proposed",
    ".solvers.subproblem.secants": "Secants",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_are_where_they_were(module):
    for name in RELEASED[module].split():
        assert resolve_name(f"lmrun{module}.{name}") is not None


def test_all_that_the_released_manual_names_has_its_parameters_in_their_order():
    """Each line of the file has a name, and the parameters that it had at its release."""
    for line in (ROOT / "tests/data/released-names.txt").read_text().splitlines():
        name, *released = line.split()
        found = resolve_name(name)
        if released:
            present = [p for p in inspect.signature(found).parameters if p in released]
            assert present == released, name


def test_a_module_that_has_moved_is_one_module_under_both_names():
    for old, homes in MOVED.items():
        module = import_module(f"lmrun.{old}")
        assert (module is import_module(f"lmrun.{homes[0]}")) == (len(homes) == 1)


def test_an_old_path_works_as_the_first_import():
    script = "from lmrun.runs.config import instantiate; import lmrun; lmrun.prepare.prepare"
    subprocess.run([sys.executable, "-P", "-c", script], check=True)
