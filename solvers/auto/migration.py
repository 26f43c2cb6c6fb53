"""The state of `auto` from checkpoints of versions 1 to 5."""

import numpy as np

from lmrun.solver import Event, Migration, SavedState

from ..subproblem.apg import with_lead

#: The fields that had other names, at any depth of the state.
_RENAMED = {
    "work": "inner",
    "inner": "apg",
    "advice": "feedback",
    "agreement": "gain_ratio",
    "caution": "progress",
    "careful": "is_refining",
    "blind": "refinements",
    "blind_rejections": "failed_refinements",
    "scale": "max_diagonal",
    "reach": "max_magnitude",
    "squared": "scaling",
    "built_at": "assembled_at",
    "contracting": "is_contracting",
    "effort": "iteration_limit",
    "single": "in_float32",
    "common": "uniform",
    "evenness": "uniform_weight",
    "pushed": "image",
    "curved": "weighted_image",
}
#: What the set-up of a preconditioner returned. The names below this one are the user's.
_HOOK_SETUP = "work.fixed"


def migrated(version: int, saved: SavedState, fresh: SavedState) -> Migration:
    arrays = {name if version > 2 else _present_name(name): a for name, a in saved.items()}
    arrays = with_lead(arrays, "inner.apg.")
    if "inner.max_diagonal" in fresh:
        if "inner.max_diagonal" not in arrays:  # it had CG, and now has a direct method
            return _with_new_subproblem(arrays, fresh)
        arrays = _without_unfinished_work(arrays, fresh)
    restarts = saved.get("iterate.event") != arrays.get("iterate.event")
    if version > 3:
        return Migration(arrays, restarts)
    arrays |= _below("inner.has_one_unit", fresh)  # false, so a direct method keeps its scaling
    if version > 2:
        return Migration(arrays, restarts)

    is_cg = "inner.krylov.u" in fresh
    if version == 1 and is_cg:
        # CG had another state, and some of its problems another method.
        return _with_new_subproblem(arrays, fresh)
    if (
        is_cg
        and np.shape(arrays.get("inner.secants.core", ())) != fresh["inner.secants.core"].shape
    ):
        arrays |= _below("inner.secants.", fresh)  # more problems get secant pairs now
    return Migration(arrays)


def _without_unfinished_work(arrays: SavedState, fresh: SavedState) -> SavedState:
    """Up to version 5 a direct method could pause, and held a large matrix in another form."""
    if matrix := _below("inner.matrix.", fresh):
        iteration = arrays["iterate.counts.iteration"]
        assembled_at = np.minimum(arrays["inner.assembled_at"], iteration - 1)
        arrays = arrays | matrix | {"inner.assembled_at": assembled_at}
        arrays["inner.matrix.has_been_solved"] = iteration > 0
    return _not_paused(arrays | {"inner.done": np.True_})


def _with_new_subproblem(arrays: SavedState, fresh: SavedState) -> Migration:
    """The run keeps its iterate, its counts and its damping."""
    return Migration(_not_paused(arrays | _below("inner.", fresh)), restarts_subproblem=True)


def _not_paused(arrays: SavedState) -> SavedState:
    is_paused = arrays.get("iterate.event") == Event.PAUSED
    return arrays | {"iterate.event": np.array(Event.REJECTED)} if is_paused else arrays


def _present_name(name: str) -> str:
    if name.startswith(_HOOK_SETUP):
        return "inner.hook_setup" + name.removeprefix(_HOOK_SETUP)
    return ".".join(_RENAMED.get(field, field) for field in name.split("."))


def _below(prefix: str, arrays: SavedState) -> SavedState:
    return {name: array for name, array in arrays.items() if name.startswith(prefix)}
