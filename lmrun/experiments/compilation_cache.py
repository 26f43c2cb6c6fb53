"""JAX's cache of compiled code on disk, which the command line turns on."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from .._support.files import cache_dir
from .._support.shortcuts import is_plain

_UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def use_compilation_cache() -> None:
    """Keep compiled code between processes, unless the user has configured that already."""
    folder = cache_dir() / "compiled"
    if _configured_folder() is None and not is_plain() and _is_writable(folder):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@contextmanager
def replacing_torn_entries() -> Iterator[None]:
    """JAX does not write its entries atomically, and never replaces one.

    It does warn of a torn entry before it compiles, so deleting that then lets it write a new one.
    A cache that the user has configured is left alone.
    """
    folder = cache_dir() / "compiled"
    if _configured_folder() != str(folder):
        yield
        return
    show = warnings.showwarning

    def mend_or_show(message: Any, *details: Any, **options: Any) -> None:
        if not (unreadable := re.match(_UNREADABLE, str(message))):
            return show(message, *details, **options)
        for entry in folder.glob(f"{unreadable[1]}*"):  # the warning names only the function
            with suppress(OSError):
                entry.unlink()
        return None

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = mend_or_show
        yield


def _configured_folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)
