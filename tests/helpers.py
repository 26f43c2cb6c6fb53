import importlib
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from lmrun._driver import stopping
from lmrun._driver.loop import Limits
from lmrun._driver.prepare import prepare
from lmrun._driver.setup import Setup
from lmrun._driver.stepping import steps_for
from lmrun._support.catalog import entries
from lmrun.solver import Event, Verdict

ROOT = Path(__file__).parent.parent
LMRUN = [sys.executable, "-P", "-m", "lmrun"]
SMALL_WAVE = ["problem=wave", "problem.cells=8", "problem.steps=16", "problem.observations=30"]
#: Every solver that conf lists, under its shortest name. Its other names only set parameters.
_BY_LENGTH = sorted(entries("solver").items(), key=lambda item: -len(item[0]))
_NAMES = {entry.values["_target_"]: name for name, entry in _BY_LENGTH}.values()
#: `stochastic` takes only a sum over examples, and is tested with those.
SOLVERS = sorted(set(_NAMES) - {"stochastic"})


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def in_subprocess(*arguments, cwd, prefix=(), **options):
    command = [*prefix, *LMRUN, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300, **options)
    return Outcome(done.returncode, done.stdout, done.stderr)


def forget_modules(folder):
    """As a new process would, for the user's modules in `folder`."""
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(folder)):
            del sys.modules[name]
    importlib.invalidate_caches()


def result_of(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((Path(folder) / "result.json").read_text(), parse_constant=refuse)


def infos(problem, solver, steps, budget=10**6):
    """Like `states`, but what each state tells the driver."""
    oracles, x0, _ = prepare(problem)
    configured = solver.configure(oracles, x0)
    for state in states(problem, solver, steps, budget):
        yield configured.info(oracles, jax.block_until_ready(state))


def trials_and_pauses(problem, solver, count, budget):
    """The start and the first accepted or rejected trials, and how often the solver paused."""
    trials, pauses = [], 0
    for info in infos(problem, solver, 10**6, budget):
        if info.event == Event.PAUSED:
            pauses += 1
        elif len(trials := [*trials, info]) == count:
            break
    return trials, pauses


def states(problem, solver, steps, budget=10**6):
    """The solver's states, with no driver and so no evaluations for the trace. Needs x64."""
    oracles, x0, _, solver, *_ = Setup.of(problem, solver)
    stepper, one_step = steps_for(solver, oracles, x0), Limits(trials=budget, steps=1)
    state, outcome = stepper.init(x0), stopping.Outcome.before_start(x0)
    for _ in range(steps):
        yield state if solver.runs_on_host else jax.tree.map(lambda leaf: leaf.copy(), state)
        if solver.info(oracles, state).verdict != Verdict.CONTINUE:
            return
        with np.errstate(all="ignore"):
            state, _ = stepper.advance(state, stopping.Goals(), one_step, outcome)
    yield state


def has_bursts(trace):
    """The rows of a burst share its seconds evenly, to more digits than a clock has."""
    laps = np.diff(trace["seconds"])
    return bool((np.isclose(laps[1:], laps[:-1], rtol=1e-11, atol=0) & (laps[1:] > 0)).sum() > 1)
