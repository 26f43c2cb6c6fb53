"""Constrained least squares, against SLSQP and IPOPT. All three get exact derivatives."""

from collections import Counter
from time import perf_counter
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from constrained_problems import CASES, HOCK_SCHITTKOWSKI, LUKSAN_VLCEK, Case

import lmrun

TOLERANCE, LIMIT_SECONDS = 1e-6, 10.0
SOLVED, LOCAL, FAILED, FALSE = "solved", "another minimum", "no success", "false success"


class Answer(NamedTuple):
    x: np.ndarray
    success: bool
    seconds: float


def auto(case: Case, x0: np.ndarray) -> Answer:
    problem, stop = case.problem(), lmrun.Stop(LIMIT_SECONDS)
    lmrun.solve(problem, stop=stop)
    seconds, result = common.timed(lmrun.solve, problem, "auto", stop)
    return Answer(result.x, result.success, seconds)


def slsqp(case: Case, x0: np.ndarray) -> Answer:
    def compiled(function: Any) -> Any:
        code = jax.jit(function).lower(x0).compile()
        return lambda x: jax.tree.map(np.array, code(x))

    objective = compiled(jax.value_and_grad(lambda x: jnp.sum(case.part(0)(x) ** 2)))
    constraints = [
        {"type": kind, "fun": compiled(case.part(at)), "jac": compiled(jax.jacfwd(case.part(at)))}
        for at, kind in ((1, "eq"), (2, "ineq"))
        if case.parts(np, x0)[at]
    ]
    started = perf_counter()

    def watch(intermediate_result: Any) -> None:
        if perf_counter() > started + LIMIT_SECONDS:
            raise StopIteration

    found = scipy.optimize.minimize(
        objective,
        x0,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(case.lower, case.upper),
        constraints=constraints,
        callback=watch,
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return Answer(found.x, found.success, perf_counter() - started)


def ipopt(case: Case, x0: np.ndarray, **options: Any) -> Answer:
    import casadi

    x = casadi.SX.sym("x", len(x0))
    residuals, equalities, inequalities = (casadi.vertcat(*part) for part in case.parts(casadi, x))
    problem = {"x": x, "f": casadi.sumsqr(residuals), "g": casadi.vertcat(equalities, inequalities)}
    options |= {"print_level": 0, "sb": "yes", "tol": 1e-10, "max_wall_time": LIMIT_SECONDS}
    options["bound_relax_factor"] = 0
    solver = casadi.nlpsol("solver", "ipopt", problem, {"ipopt": options, "print_time": False})
    upper = np.repeat([0, np.inf], [equalities.numel(), inequalities.numel()])
    started = perf_counter()
    found = solver(x0=x0, lbx=case.lower, ubx=case.upper, lbg=0, ubg=upper)
    return Answer(found["x"].full().ravel(), solver.stats()["success"], perf_counter() - started)


ENTRANTS = {"`auto`": auto, "SLSQP": slsqp, "IPOPT": ipopt}


def _value(case: Case, x: np.ndarray) -> float:
    """F, which is infinite where a constraint is violated."""
    residuals, equalities, inequalities = (np.hstack([[], *part]) for part in case.parts(np, x))
    violations = np.hstack([abs(equalities), -inequalities, case.lower - x, x - case.upper])
    return residuals @ residuals if violations.max() <= TOLERANCE else np.inf


def _is_lower(value: float, other: float) -> bool:
    return value < other - TOLERANCE * max(abs(value), 1)


def _is_minimum(case: Case, x: np.ndarray) -> bool:
    """Whether IPOPT finds nothing lower in a small box around x."""
    reach = 1e-3 * np.maximum(abs(x), 1)
    lower, upper = np.maximum(case.lower, x - reach), np.minimum(case.upper, x + reach)
    nearby = ipopt(case._replace(lower=lower, upper=upper), x).x
    return np.isfinite(value := _value(case, x)) and not _is_lower(_value(case, nearby), value)


def outcomes(name: str) -> dict[str, tuple[str, float]]:
    case = CASES[name]
    answers = {title: solve(case, np.array(case.start, float)) for title, solve in ENTRANTS.items()}
    least = min(_value(case, answer.x) for answer in answers.values())
    least = least if case.least is None else case.least

    def outcome(answer: Answer) -> str:
        if not answer.success:
            return FAILED
        if np.isfinite(value := _value(case, answer.x)) and not _is_lower(least, value):
            return SOLVED
        return LOCAL if _is_minimum(case, answer.x) else FALSE

    return {title: (outcome(answer), answer.seconds) for title, answer in answers.items()}


def of_set(names: list[str]) -> dict[str, Any]:
    return {name: outcomes(name) for name in names}


def measure() -> dict[str, str]:
    rows, kinds = [], (SOLVED, LOCAL, FAILED, FALSE)
    for title, cases in (("small", HOCK_SCHITTKOWSKI), ("large", LUKSAN_VLCEK)):
        found = common.in_child(of_set, [*cases])
        for entrant in ENTRANTS:
            ends, seconds = zip(*(own[entrant] for own in found.values()), strict=True)
            print(entrant, {n: end for n, end in zip(cases, ends, strict=True) if end != SOLVED})
            counts = Counter(ends)
            median = f"{1e3 * np.median(seconds):,.0f}"
            rows.append([f"{len(cases)} {title}", entrant, *(counts[k] for k in kinds), median])
    return {"constrained": common.table(("problems", "solver", *kinds, "median ms"), rows)}
