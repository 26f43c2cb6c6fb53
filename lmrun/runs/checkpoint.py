"""`checkpoint.npz`: everything that a run needs to go on exactly as if it had never stopped."""

import json
import math
import zipfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._driver.pacing import Pacer
from .._driver.run import Checkpoint, Run
from .._driver.trace_rows import Row
from .._support.files import atomic
from ..errors import UnusableCheckpoint
from ..oracles import Point
from ..pytrees.nodes import is_random_key
from ..solver import Scratch
from .folder import CHECKPOINT, CHECKPOINT_VERSION, TRACE, require_known_version
from .trace_file import read_trace

_TREES = "state", "best", "best_iterate"


def save(folder: Path, run: Run) -> None:
    """Call when the state is that of the trace's last row, and the trace is on disk."""
    saved = run.checkpoint()
    arrays = _named_arrays({name: getattr(saved, name) for name in _TREES})
    if run.oracles.chart:
        arrays["base"] = run.oracles.base
    header = {"format_version": CHECKPOINT_VERSION, "jax": jax.__version__, "rows": len(saved.rows)}
    header |= {"repaired": saved.is_repaired, "saddle_escapes": saved.restarts}
    header |= {"predecessor": saved.predecessor}
    with atomic(folder / CHECKPOINT) as file:
        np.savez(file, header=json.dumps(header | {"pacer": asdict(saved.pacer)}), **arrays)


def restore(folder: Path, run: Run) -> None:
    """Take a run that has just been created to the checkpoint. Rows after it are dropped."""
    path = folder / CHECKPOINT
    header, arrays = _read(path)
    version, restarts_subproblem = header["format_version"], False
    if run.oracles.chart:
        if np.shape(arrays.get("base", ())) != np.shape(run.oracles.base):
            raise UnusableCheckpoint(f"{path} does not fit the manifolds of this problem.")
        run.move_base(arrays["base"])
    # Before there were Newton steps, every run with constraints was made in rounds.
    began_in_rounds = not (run.setup.is_last or run.oracles.h.is_smooth)
    predecessor = header.get("predecessor", "" if began_in_rounds else None)
    has_handed_over = predecessor is not None
    rows = _rows(folder, header["rows"], run.rows[0], has_handed_over)
    if has_handed_over and not run.hand_over(run.setup.x0):
        raise UnusableCheckpoint(f"{path} does not fit this solver and problem.")
    if version < CHECKPOINT_VERSION:
        old = {k.removeprefix("state."): a for k, a in arrays.items() if k.startswith("state.")}
        state, restarts_subproblem = run.setup.solver.migrate(
            version, old, _named_arrays(run.state)
        )
        arrays |= {f"state.{name}": array for name, array in state.items()}

    # What a tape holds is JAX's choice and lmrun's, so under another version it is recorded anew.
    has_valid_tapes = version == CHECKPOINT_VERSION and header["jax"] == jax.__version__
    pacer = Pacer(**header["pacer"] | {"trials": 1})  # this machine may be slower
    saved = Checkpoint(
        **_filled(path, run, arrays, has_valid_tapes),
        rows=rows,
        pacer=replace(pacer, since_row=0) if restarts_subproblem else pacer,
        restarts=header.get("saddle_escapes", 0),
        is_repaired=header.get("repaired", False),
        predecessor=predecessor,
    )
    run.resume(saved)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays["header"].item())
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise UnusableCheckpoint(
            f"{path} is damaged ({error}). Delete it to start the run again."
        ) from None
    require_known_version(path, header.get("format_version"), CHECKPOINT_VERSION)
    return header, arrays


def _rows(folder: Path, length: int, first: Row, has_handed_over: bool) -> list[Row]:
    """The first `length` rows of the trace, which must start as the new run's row `first` does."""
    trace = read_trace(folder / TRACE, finished=False).head(length)
    if has_handed_over:  # the trace may have begun with either solver's columns
        first = {name: first.get(name, 0.0) for name in trace}
    if len(trace) < length or not set(first) <= set(trace):
        raise UnusableCheckpoint(
            f"{folder / TRACE} lacks rows or columns that the checkpoint needs."
        )
    if not math.isclose(trace["objective"][0], first["objective"], rel_tol=1e-9):
        raise UnusableCheckpoint(
            f"the problem has changed since {folder} was written: F(x0) was "
            f"{trace['objective'][0]:.10g} and is now {first['objective']:.10g}."
        )
    rows: Any = trace[list(first)].astype({name: type(value) for name, value in first.items()})
    return rows.to_dict("records")


def _filled(path: Path, run: Run, arrays: dict[str, Any], has_valid_tapes: bool) -> dict[str, Any]:
    """The run's state and best points, with the checkpoint's arrays in their leaves."""

    def load(place: Any, like: Any) -> Any:
        name = _name(place)
        if _is_scratch(like) or (".tape." in name and not has_valid_tapes):
            return like
        if name not in arrays or np.shape(arrays[name]) != np.shape(_plain(like)):
            raise UnusableCheckpoint(f"{path} does not fit this solver and problem: see {name}.")
        if is_random_key(like):
            return jax.random.wrap_key_data(jnp.array(arrays[name]), impl=jax.random.key_impl(like))
        if isinstance(like, jax.Array):
            return jnp.array(arrays[name], like.dtype)
        return np.asarray(arrays[name])[()]

    def with_new_tape(node: Any) -> Any:
        return run.steps.with_tape(node) if isinstance(node, Point) else node

    template = {name: getattr(run.checkpoint(), name) for name in _TREES}
    saved = jax.tree.map_with_path(load, template, is_leaf=_is_scratch)
    if has_valid_tapes:
        return saved
    return jax.tree.map(with_new_tape, saved, is_leaf=lambda node: isinstance(node, Point))


def _named_arrays(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf=_is_scratch)
    return {_name(path): _plain(leaf) for path, leaf in leaves if not _is_scratch(leaf)}


def _plain(leaf: Any) -> Any:
    """NumPy has no type for a random key."""
    return jax.random.key_data(leaf) if is_random_key(leaf) else leaf


def _is_scratch(node: Any) -> bool:
    return isinstance(node, Scratch)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
