"""Minimise g(x) + h(c(x)) with generalized Levenberg–Marquardt methods, in JAX."""

import sys
from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

# In a checkout this folder shadows an installed lmrun, which holds conf, problems and solvers.
__path__ = extend_path(__path__, __name__)

if TYPE_CHECKING:
    from . import functional as functional
    from . import losses as losses
    from . import manifolds as manifolds
    from . import preconditioners as preconditioners
    from . import regularizers as regularizers
    from ._examples.functions import Examples as Examples
    from ._multistart.minima import Minima as Minima
    from ._multistart.search import multistart as multistart
    from ._support.cache import clear_cache as clear_cache
    from .api import least_squares as least_squares
    from .api import prepare as prepare
    from .api import solve as solve
    from .errors import InputError as InputError
    from .many import Fits as Fits
    from .many import least_squares_many as least_squares_many
    from .plan import Plan as Plan
    from .problem import Constraint as Constraint
    from .problem import Problem as Problem
    from .result import Result as Result
    from .solver import Solver as Solver
    from .stop import Status as Status
    from .stop import Stop as Stop

# Names load on first use, so that `lmrun --help` does not wait for JAX.
_MODULES = (
    "functional",
    "losses",
    "manifolds",
    "preconditioners",
    "problems",
    "regularizers",
    "solvers",
)
_HOMES = {
    "Constraint": "problem",
    "Examples": "_examples.functions",
    "Fits": "many",
    "InputError": "errors",
    "Minima": "_multistart.minima",
    "Plan": "plan",
    "Problem": "problem",
    "Result": "result",
    "Solver": "solver",
    "Status": "stop",
    "Stop": "stop",
    "clear_cache": "_support.cache",
    "least_squares": "api",
    "least_squares_many": "many",
    "multistart": "_multistart.search",
    "prepare": "api",
    "solve": "api",
}
__all__ = [*_MODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


if "jax" in sys.modules:  # then there is little to wait for, and a first solve need not
    import_module(".api", __name__)
    import_module("._support.catalog", __name__).default_solver("auto")
