"""The nonlinear equations and least-squares problems of CUTEst, as sif2jax has them in JAX."""

import ast
import importlib
import importlib.util
import sys
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

from lmrun import InputError, Problem, checks
from lmrun.errors import unknown
from lmrun.regularizers import Box

#: sif2jax's `__init__` files build every problem, which takes over a minute. So its modules are
#: loaded under this name, in empty packages, and an `import sif2jax` elsewhere is not affected.
_ALIAS = "_lmrun_sif2jax"
_EQUATIONS = "_nonlinear_equations"


@dataclass(frozen=True)
class Cutest:
    """One problem of CUTEst as a sum of squares, with its bounds.

    Attributes:
        name: Its name in sif2jax, such as "BARDNE", in either case.
        start_factor: A factor on the standard start, such as 10 or 100.
        start_noise: The standard deviation of a random move of the start, relative to each entry,
            or absolute where that is 0. It is drawn by the seed.
    """

    name: str | None = None
    start_factor: float = 1.0
    start_noise: float = 0.0

    def __post_init__(self) -> None:
        checks.validate(self, start_factor=checks.finite, start_noise=checks.nonnegative)
        if self.name is None:
            raise InputError("name must be given, such as BARDNE. `lmrun list cutest` shows all.")
        if str(self.name).upper() not in _modules():
            raise unknown("CUTEst problem", self.name, names())

    def build(self, seed: int = 0) -> Problem:
        """The problem. A start outside the bounds is moved onto them."""
        name = str(self.name).upper()
        with jax.enable_x64(True):
            source = load(name)
            x0, bounds = np.asarray(source.y0, float), source.bounds
        move = self.start_noise * np.random.default_rng(seed).normal(size=x0.shape)
        x0 = self.start_factor * x0
        x0 = x0 + move * np.where(x0 == 0, 1, np.abs(x0))
        g = None if bounds is None else Box(*(np.asarray(bound, float) for bound in bounds))

        def residuals(x: Any) -> Any:
            return source.constraint(x)[0]

        return Problem(
            c=residuals,
            g=g,
            x0=x0 if g is None else np.clip(x0, *g.bounds),
            provenance={"source": f"sif2jax {version('sif2jax')}", "name": name},
        )


def names(family: str = _EQUATIONS) -> list[str]:
    """The problems that the installed sif2jax has in one of its packages."""
    return sorted(_modules(family))


def load(name: str, family: str = _EQUATIONS) -> Any:
    """sif2jax's own object. Call under `jax.enable_x64`: some make their data as they load."""
    path = "cutest", family
    for depth in range(len(path) + 1):
        package = ModuleType(".".join([_ALIAS, *path[:depth]]))
        package.__path__ = [str(_folder().joinpath(*path[:depth]))]
        sys.modules.setdefault(package.__name__, package)
    return getattr(importlib.import_module(f"{package.__name__}.{_modules(family)[name]}"), name)()


def _folder() -> Path:
    if not ((spec := importlib.util.find_spec("sif2jax")) and spec.origin):
        raise InputError('the CUTEst problems need an extra: pip install ".[cutest]"')
    return Path(spec.origin).parent


@cache
def _modules(family: str = _EQUATIONS) -> dict[str, str]:
    """The module of each problem that sif2jax lists, read from its source without running it."""
    tree = ast.parse(_folder().joinpath("cutest", family, "__init__.py").read_bytes())
    calls = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    listed = {function.id for function in calls if isinstance(function, ast.Name)}
    return {
        imported.name: node.module
        for node in tree.body
        if isinstance(node, ast.ImportFrom) and node.module
        for imported in node.names
        if imported.name in listed
    }
