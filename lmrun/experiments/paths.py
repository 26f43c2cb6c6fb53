"""Overrides whose values are paths, or patterns of paths."""

import re
from glob import glob
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from ..errors import InputError

_PATH_KEYS = ("out", "problem.path", "problem.source")
_QUOTES = "'\""


def quoted(text: object) -> str:
    """`text` as one value of an override, whatever characters it holds."""
    return QuotedString(str(text), Quote.double).with_quotes()


def with_quoted_paths(override: str, multirun: bool) -> str:
    """Hydra's grammar has no place for `=`, commas or accents in a bare value; paths do.

    A pattern becomes the list of the paths that match it.
    """
    key, _, value = override.partition("=")
    name = key.lstrip("+~")
    # On a config group, such as `solver`, glob(…) is Hydra's own.
    if name.startswith(("problem.", "solver.")) and (call := re.fullmatch(r"glob\((.+)\)", value)):
        return f"{key}={','.join(_matches(name, call[1].strip(_QUOTES), multirun))}"
    if name not in _PATH_KEYS or value in ("", "null") or value[0] in _QUOTES:
        return override
    is_one = not multirun or name == "out" or Path(value.rpartition(":")[0] or value).exists()
    words = []
    for part in [value] if is_one else value.split(","):
        if name == "problem.path" and _is_pattern(part):
            words += _matches(name, part, multirun)
        else:
            words.append(quoted(part))
    return f"{key}={','.join(words)}"


def _is_pattern(text: str) -> bool:
    """A file may have a wildcard in its name."""
    return bool(re.search(r"[*?[]", text)) and not Path(text).expanduser().exists()


def _matches(key: str, pattern: str, multirun: bool) -> list[str]:
    # Path.glob takes no absolute pattern, and does not skip hidden files as a shell does.
    paths = sorted(glob(str(Path(pattern).expanduser()), recursive=True))  # noqa: PTH207
    if not paths:
        raise InputError(f"{key}: no file matches {pattern}.")
    if len(paths) > 1 and not multirun:
        raise InputError(f"{key}: {len(paths)} files match {pattern}. Add -m to run each.")
    return [quoted(path.replace("${", "\\${")) for path in paths]
