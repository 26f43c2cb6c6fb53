"""A problem from the user's own file or module."""

import importlib
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from lmrun import InputError, Problem
from lmrun._support.cache import Kind, cached
from lmrun.errors import unknown


@dataclass(frozen=True)
class Custom:
    """A problem that a function of yours returns.

    Attributes:
        source: "file.py:function" or "module:function".
        args: Its arguments, as a dict or a list. A parameter named `seed` gets the run's seed.
    """

    source: str | None = None
    args: Any = None

    def __post_init__(self) -> None:
        self._call(seed=0)

    def build(self, seed: int = 0) -> Problem:
        """What the function returns. It runs with float64 switched on."""
        with jax.enable_x64(True):
            problem = self._call(seed)()
        if not isinstance(problem, Problem):
            raise InputError(f"{self.source} must return an lmrun.Problem, not {problem!r:.60}.")
        return problem

    def _call(self, seed: int) -> Callable[[], Any]:
        """The user's function with its arguments, which are checked but not yet used."""
        function = _function(self.source)
        signature = inspect.signature(function)
        if not isinstance(self.args, list | tuple | dict | None):
            raise InputError(f"args must be keys with values, or a list, not {self.args!r}.")
        named = self.args if isinstance(self.args, dict) else {}
        try:
            bound = signature.bind_partial(*(() if named else self.args or ()), **named)
            if "seed" in signature.parameters:
                bound.arguments.setdefault("seed", seed)
            signature.bind(*bound.args, **bound.kwargs)
        except TypeError as error:
            raise InputError(f"args do not fit {self.source}{signature}: {error}.") from None
        return lambda: function(*bound.args, **bound.kwargs)


def _function(source: Any) -> Callable[..., Any]:
    place, _, name = str(source).rpartition(":")
    if not (place and name.isidentifier()):
        raise InputError(f"source must be file.py:function or module:function, not {source!r}.")
    with jax.enable_x64(True):  # arrays that the module makes as it loads must be float64 too
        if place.endswith(".py"):
            if not Path(place).is_file():
                raise InputError(f"source names {place}, which does not exist.")
            module = _load_file(Path(place), Path(place).read_bytes())
        else:
            module = _import(place)
    if not callable(getattr(module, name, None)):
        functions = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise unknown(f"function in {place}:", name, functions)
    return getattr(module, name)


def _import(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):  # one that the user's module imports
            raise
        raise InputError(f"source names the module {name}, which cannot be found.") from None


@cached(Kind.NOTE)
def _load_file(path: Path, content: bytes) -> ModuleType:
    """Once for each content, so that a sweep's jobs share functions and thus compiled code."""
    module = ModuleType(f"_lmrun_custom_{len(sys.modules)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the file's neighbours
    exec(compile(content, path, "exec"), vars(module))
    return module
