"""`checkpoint.npz`: everything that a run needs to go on exactly as if it had never stopped."""

import json
import math
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..driver import Candidate, Run
from ..errors import InputError
from ..files import atomic
from ..oracles import Oracles, Point
from ..pacing import Pacer
from ..pytrees import strongly_typed
from ..solver import Event, Scratch
from ..xla import compiled_on_demand
from .folder import CHECKPOINT, CHECKPOINT_VERSION, TRACE, require_known_version
from .trace_file import read_trace


class UnusableCheckpoint(InputError):
    """The run cannot go on from this checkpoint, but it can start again."""


def save(folder: Path, run: Run) -> None:
    """Call when the state is that of the trace's last row, and the trace is on disk."""
    best = {"best": run.best, "best_iterate": run.best_iterate}
    leaves = jax.tree.leaves_with_path({"state": run.state, **best}, is_leaf=_is_scratch)
    header = {"format_version": CHECKPOINT_VERSION, "jax": jax.__version__, "rows": len(run.rows)}
    header |= {"repaired": run.is_repaired, "saddle_escapes": run.saddle_escapes}
    arrays = {_name(path): leaf for path, leaf in leaves if not _is_scratch(leaf)}
    with atomic(folder / CHECKPOINT) as file:
        np.savez(file, header=json.dumps(header | {"pacer": asdict(run.pacer)}), **arrays)


def restore(folder: Path, run: Run) -> None:
    """Take a run that has just been created to the checkpoint. Rows after it are dropped."""
    path = folder / CHECKPOINT
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays["header"].item())
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise UnusableCheckpoint(
            f"{path} is damaged ({error}). Delete it to start the run again."
        ) from None
    require_known_version(path, header.get("format_version"), CHECKPOINT_VERSION)

    if header.get("repaired") and not run.is_repaired:
        run.repair()
    run.saddle_escapes = header.get("saddle_escapes", 0)

    trace = read_trace(folder / TRACE, finished=False).head(header["rows"])
    first = run.rows[0]
    if len(trace) < header["rows"] or not set(first) <= set(trace):
        raise UnusableCheckpoint(
            f"{folder / TRACE} lacks rows or columns that the checkpoint needs."
        )
    if not math.isclose(trace["objective"][0], first["objective"], rel_tol=1e-9):
        raise UnusableCheckpoint(
            f"the problem has changed since {folder} was written: F(x0) was "
            f"{trace['objective'][0]:.10g} and is now {first['objective']:.10g}."
        )
    rows: Any = trace[list(first)].astype({name: type(value) for name, value in first.items()})

    is_migrated = header["format_version"] == 1 and _migrate_work(arrays, run)

    # What a tape holds is JAX's choice and lmrun's: under another version it is recorded anew.
    is_older = header["format_version"] < CHECKPOINT_VERSION
    retape = is_older or header["jax"] != jax.__version__

    def load(place: Any, like: Any) -> Any:
        name = _name(place)
        if _is_scratch(like) or (retape and ".tape." in name):
            return like
        if is_older and name.startswith("state.work.progress."):  # the dense method never paused
            return like
        if name not in arrays or arrays[name].shape != np.shape(like):
            raise UnusableCheckpoint(f"{path} does not fit this solver and problem: see {name}.")
        return jnp.array(arrays[name], jnp.result_type(like))

    def with_new_tape(node: Any) -> Any:
        if not isinstance(node, Point):
            return node
        return node._replace(tape=jax.tree.map(jnp.copy, _tape(run.oracles, node.x)))

    template = {"state": run.state, "best": run.best, "best_iterate": run.best}
    saved = jax.tree.map_with_path(load, template, is_leaf=_is_scratch)
    if retape:
        saved = jax.tree.map(with_new_tape, saved, is_leaf=lambda node: isinstance(node, Point))
    run.best, run.best_iterate = (
        Candidate(saved[name].x, *map(float, saved[name][1:])) for name in ("best", "best_iterate")
    )
    run.pacer = Pacer(**header["pacer"] | {"trials": 1})  # this machine may be slower
    records = rows.to_dict("records")
    if is_migrated:
        run.pacer.since_row = 0
    run.continue_from(saved["state"], records)
    if is_migrated:
        run.rows[-1] = records[-1]  # it may show a point that only the old work held


def _migrate_work(arrays: dict[str, Any], run: Run) -> bool:
    """Version 1 has other state for `auto`'s CG method, and solved the wave problem without it.

    The run keeps its iterate, counts and damping, and starts a subproblem with this run's work.
    """
    leaves = jax.tree.leaves_with_path({"state": run.state})
    work = {name: leaf for path, leaf in leaves if (name := _name(path)).startswith("state.work.")}
    event = "state.iterate.event"
    if "state.work.secants.core" not in work or event not in arrays:
        return False
    arrays |= work
    if arrays[event] == Event.PAUSED:
        arrays[event] = np.array(Event.REJECTED)
    return True


@compiled_on_demand
def _tape(oracles: Oracles, x: Any) -> Any:
    return strongly_typed(oracles.evaluate(x).tape)


def _is_scratch(node: Any) -> bool:
    return isinstance(node, Scratch)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
