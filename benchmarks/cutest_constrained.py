"""`auto` and IPOPT on the small constrained problems of CUTEst, with the objective as the loss.

    python benchmarks/cutest_constrained.py [NAME ...]

IPOPT gets dense derivatives from JAX through Python, so only the outcomes are compared.

The problems have up to 200 variables and 2,000 constraints. Many are not convex, and some are
unbounded or infeasible as sif2jax has them. The method was developed on those of Hock and
Schittkowski. The others were not used for tuning, but FLT, SIPOW1 and SIPOW2 are solved only since
two faults that they showed were mended. HS13 counts as a false success of `auto`: it has the true
minimum of 1, and IPOPT finds a lower point by violating a constraint within the tolerance.
"""

import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from common import Table, in_child
from constrained import FAILED, FALSE, LIMIT_SECONDS, LOCAL, SOLVED, TOLERANCE, Answer, verdict
from jax.flatten_util import ravel_pytree
from scipy.optimize import NonlinearConstraint

import lmrun
from lmrun.problems.cutest import load, names
from lmrun.regularizers import Box

FAMILY = "_constrained_minimisation"
MAX_VARIABLES, MAX_CONSTRAINTS = 200, 2000
#: The method was developed on the problems of Hock and Schittkowski.
TUNED_ON = "HS"
_IN_A_PROCESS = 25


class Source:
    """A problem of sif2jax, with all its constraints in one vector from 0 to `highest`."""

    def __init__(self, name: str) -> None:
        self._source = source = load(name, FAMILY)
        self.x0 = np.asarray(source.y0, float)
        bounds = (-np.inf, np.inf) if source.bounds is None else source.bounds
        self.lower, self.upper = (np.full(self.x0.shape, bound, float) for bound in bounds)
        counts = [ravel_pytree(part)[0].size for part in source.constraint(jnp.array(self.x0))]
        self.highest = np.repeat([0, np.inf], counts)

    def objective(self, x: Any) -> Any:
        return self._source.objective(jnp.asarray(x), self._source.args)

    def constraints(self, x: Any) -> Any:
        return ravel_pytree(self._source.constraint(jnp.asarray(x)))[0]

    def problem(self) -> lmrun.Problem:
        limits = NonlinearConstraint(self.constraints, 0, self.highest)
        g = Box(self.lower, self.upper)
        return lmrun.Problem(c=lambda x: x, h=self.objective, x0=self.x0, g=g, constraints=limits)

    def value(self, x: np.ndarray) -> float:
        """The objective, which is infinite where a constraint is violated."""
        k = np.asarray(self.constraints(x))
        violation = np.r_[-k, k - self.highest, self.lower - x, x - self.upper].max()
        return float(self.objective(x)) if violation <= TOLERANCE else np.inf


class _Callback(casadi.Callback):
    def __init__(self, function: Callable[..., Any], *sizes: int) -> None:
        super().__init__()
        self._function, self._sizes = jax.jit(function), sizes
        self._outputs = jax.eval_shape(function, *map(np.zeros, sizes))
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(self._sizes[index])

    def get_sparsity_out(self, index: int) -> Any:
        return casadi.Sparsity.dense(*self._outputs[index].shape or (1,))

    def eval(self, arguments: list[Any]) -> list[Any]:
        return list(map(np.array, self._function(*(a.full().ravel() for a in arguments))))


class Ipopt:
    def __init__(self, source: Source) -> None:
        f, k, d, m = source.objective, source.constraints, source.x0.size, source.highest.size
        hessian = jax.hessian(lambda x, weight, slopes: weight[0] * f(x) + slopes @ k(x))
        self._source = source
        self._callbacks = values, gradient, jacobian, second = (
            _Callback(lambda x: (f(x), k(x)), d),
            _Callback(jax.value_and_grad(f), d),
            _Callback(lambda x: (k(x), jax.jacfwd(k)(x)), d),
            _Callback(lambda *arguments: (hessian(*arguments),), d, 1, m),
        )
        x, none, weight, slopes = (casadi.MX.sym("x", size) for size in (d, 0, 1, m))
        upper = casadi.triu(second(x, weight, slopes))
        options = {
            "grad_f": casadi.Function("gradient", [x, none], gradient(x)),
            "jac_g": casadi.Function("jacobian", [x, none], jacobian(x)),
            "hess_lag": casadi.Function("hessian", [x, none, weight, slopes], [upper]),
            "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": LIMIT_SECONDS},
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "show_eval_warnings": False,
        }
        options["ipopt"] |= {"bound_relax_factor": 0, "constr_viol_tol": TOLERANCE}
        problem = dict(zip("xfg", (x, *values(x)), strict=True))
        self._solver = casadi.nlpsol("solver", "ipopt", problem, options)

    def solve(self, x0: np.ndarray, lower: Any = -np.inf, upper: Any = np.inf) -> Answer:
        source = self._source
        bounds = {"lbx": np.maximum(lower, source.lower), "ubx": np.minimum(upper, source.upper)}
        x = self._solver(x0=x0, lbg=0, ubg=source.highest, **bounds)["x"].full().ravel()
        return Answer(x, self._solver.stats()["success"], np.nan)


def _auto(source: Source) -> Answer:
    try:
        result = lmrun.solve(source.problem(), stop=lmrun.Stop(LIMIT_SECONDS))
    except lmrun.InputError:  # the model is not finite at the start
        return Answer(source.x0, False, np.nan)
    return Answer(result.x, result.success, np.nan)


def outcomes(name: str) -> dict[str, str]:
    source = Source(name)
    ipopt = Ipopt(source)
    answers = {"`auto`": _auto(source), "IPOPT": ipopt.solve(source.x0)}
    least = min(source.value(answer.x) for answer in answers.values())
    return {
        title: verdict(answer, least, source.value, lambda *box: ipopt.solve(*box).x)
        for title, answer in answers.items()
    }


def _is_small(name: str) -> bool:
    source = load(name, FAMILY)
    if (x0 := jax.eval_shape(lambda: source.y0)).size > MAX_VARIABLES:
        return False
    values = jax.tree.leaves(jax.eval_shape(source.constraint, x0))
    return sum(part.size for part in values) <= MAX_CONSTRAINTS


def of_set(chosen: list[str]) -> dict[str, dict[str, str]]:
    with jax.enable_x64(True):
        return {name: outcomes(name) for name in chosen if _is_small(name)}


def main(chosen: list[str]) -> None:
    found, listed, kinds = {}, chosen or names(FAMILY), (SOLVED, LOCAL, FAILED, FALSE)
    for first in range(0, len(listed), _IN_A_PROCESS):
        found |= (part := in_child(of_set, listed[first : first + _IN_A_PROCESS]))
        print({name: ends for name, ends in part.items() if {*ends.values()} != {SOLVED}})
    rows = []
    for title, is_tuned in (("of Hock and Schittkowski", True), ("others", False)):
        part = [ends for name, ends in found.items() if name.startswith(TUNED_ON) == is_tuned]
        for entrant in ("`auto`", "IPOPT"):
            counts = Counter(ends[entrant] for ends in part)
            rows.append([f"{len(part)} {title}", entrant, *(counts[kind] for kind in kinds)])
    print(table := Table(("problems", "solver", *kinds), rows))
    if not chosen:
        table.save("cutest-constrained")


if __name__ == "__main__":
    main(sys.argv[1:])
