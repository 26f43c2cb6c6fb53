"""Import paths of earlier releases, which lead to the modules' present places.

The old name of a module that has moved is that very module. The old name of one that was split
offers the names of all its parts.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    # A pickled `Result` names these two.
    "_model.fingerprint": ["_support.cache"],
    "_model.layout": ["pytrees.layout"],
    "bursts": ["_driver.trace_rows", "_driver.pacing"],
    "catalog": ["_support.catalog"],
    "compiled": ["_driver.executables"],
    "covariance": ["_fit.covariance"],
    "driver": ["_driver.run"],
    "files": ["_support.files"],
    "jacobian": ["_model.jacobian"],
    "pacing": ["_driver.pacing"],
    "precision": ["_fit.stationarity", "iterate"],
    "prepare": ["_driver.prepare"],
    "sparse": ["_sparse"],
    "tables": ["_support.tables"],
    "tracing": ["_jaxpr.tracing"],
    "xla": ["_jaxpr.execution"],
    "plots.fit": ["_fit.picture"],
    "plots.style": ["_support.style"],
    "runs.compose": ["experiments.compose"],
    "runs.config": ["runs.job_config", "experiments.instantiation"],
    "runs.figures": ["experiments.figures"],
    "runs.grids": ["experiments.grids"],
    "runs.job": ["experiments.job"],
    "runs.sweep": ["experiments.sweep"],
    "solvers.adaptive": ["solvers.auto.outer_loop"],
    "solvers.auto.constants": ["solvers.auto.tuning"],
    "solvers.subproblem.banded": ["solvers.auto.direct.banded"],
    "solvers.subproblem.cg": ["solvers.auto.cg.policy"],
    "solvers.subproblem.dense": ["solvers.auto.direct.dense"],
    "solvers.subproblem.direct": ["solvers.auto.direct.policy"],
    "solvers.subproblem.krylov": ["solvers.auto.cg.krylov"],
    "solvers.subproblem.method": ["solvers.auto.method"],
    "solvers.subproblem.products": ["_model.operators"],
    "solvers.subproblem.proximal": ["solvers.auto.proximal"],
    "solvers.subproblem.scaling": ["solvers.auto.cg.scaling"],
    "solvers.subproblem.search": ["solvers.auto.cg.line_search"],
    "solvers.subproblem.secants": ["solvers.auto.cg.secants"],
}
MOVED |= {
    f"sparse.{name}": [f"_sparse.{name}"]
    for name in "cholesky colouring gram inverse normal_equations patterns schur shifts".split()
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "lmrun" and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        homes = MOVED[module.__name__.partition(".")[2]]
        parts: list[Any] = [import_module(f"lmrun.{home}") for home in homes]
        if len(parts) == 1:
            sys.modules[module.__name__] = parts[0]
            return
        for part in parts:
            vars(module).update({k: v for k, v in vars(part).items() if not k.startswith("__")})
