"""The one error that users are meant to see."""

import os
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path

#: The exit statuses of a process.
BAD_INPUT, INTERRUPTED = 2, 130

OUTSIDE_AT_THE_START = "x0 violates a constraint that has keep_feasible. Start within it."


class InputError(ValueError):
    """Bad input. The message names the cause, and the command line exits with status 2."""


class UnusableCheckpoint(InputError):
    """The run cannot go on from this checkpoint, but it can start again."""


class NonFiniteStart(InputError):
    """x0, or the objective there, is not finite. Among many fits that fails only the one."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`."""
    choices = list(choices)
    by_last_part = {choice.rpartition(".")[2]: choice for choice in choices}
    guess = get_close_matches(str(name).rpartition(".")[2], by_last_part, n=1, cutoff=0.7)
    hint = f" Did you mean {by_last_part[guess[0]]!r}?" if guess else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Valid choices: {', '.join(choices)}.")


@contextmanager
def users_code() -> Iterator[None]:
    """Report an exception from a user's file as bad input, with their line and no traceback."""
    try:
        yield
    except Exception as error:
        place = users_line(error)
        if place is None:
            raise
        summary = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{kind}{summary}\n{place}") from None


def users_line(error: BaseException) -> str | None:
    """The innermost line of the traceback that is neither lmrun's nor an installed library's."""
    frames = [(f.filename, f.lineno, f.line) for f in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        frames.append((error.filename or "<", error.lineno, error.text))
    for filename, number, line in reversed(frames):
        if not filename.startswith(installed_folders()) and Path(filename).is_file():
            return f"  at {filename}, line {number}: {(line or '').strip()}"
    return None


def installed_folders() -> tuple[str, ...]:
    """Those of lmrun, Python and the libraries. All other code is the user's."""
    ours = [sys.modules.get(name) for name in ("lmrun", "lmrun.problems", "lmrun.solvers")]
    folders = [folder for module in ours if module for folder in module.__path__]
    folders += [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(folder + os.sep for folder in folders)


def plug_in_folders() -> dict[str, Path]:
    """Where lmrun's `problems` and `solvers` lie. In a clone, users add to them and edit them."""
    specs = {name: find_spec(f"lmrun.{name}") for name in ("problems", "solvers")}
    return {name: Path(spec.origin).parent for name, spec in specs.items() if spec and spec.origin}
