"""Constrained least squares, against SLSQP and IPOPT. All three get exact derivatives.

The small problems are 32 of Hock and Schittkowski's. The large ones have 2,000 variables, and
follow eight of Lukšan and Vlček's. Every solver gets 10 s. `auto` has a plan, and IPOPT has
CasADi's symbolic derivatives, built beforehand. Times are medians of five solves, and the table has
their geometric mean. A problem is solved by a success that is feasible to 1e-6, and within 1e-6 of
the published minimum or else of the lowest that any solver finds. Another success is false if it is
not feasible, or if IPOPT finds a lower point close by.

The table of trajectories has milliseconds, with the iterations in brackets. They have 100 to 1,000
knots, and limits on states and controls. The loop of predictive control steers a unicycle with 30
knots past a drifting obstacle, and IPOPT gets its own multipliers and a small first barrier. The
peers end at their default tolerances, and `auto` at the limit of precision.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from time import perf_counter
from typing import Any, NamedTuple

import common
import control
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from constrained_problems import CASES, HOCK_SCHITTKOWSKI, LUKSAN_VLCEK, Case
from trajectory_problems import TRAJECTORIES

import lmrun

TOLERANCE, LIMIT_SECONDS = 1e-6, 10.0
SOLVED, LOCAL, FAILED, FALSE = "solved", "another minimum", "no success", "false success"


class Answer(NamedTuple):
    x: np.ndarray
    success: bool
    seconds: float
    iterations: int = 0


def _repeated(call: Callable[[], Any]) -> tuple[float, Any]:
    """The median seconds of the calls after the first, and the last result."""
    call()
    seconds, results = zip(*(common.timed(call) for _ in range(control.REPEATS)), strict=True)
    return float(np.median(seconds)), results[-1]


def auto(case: Case, x0: np.ndarray) -> Answer:
    seconds, result = _repeated(lmrun.prepare(case.problem(), stop=lmrun.Stop(LIMIT_SECONDS)).solve)
    return Answer(result.x, result.success, seconds, result.iterations)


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
    options = {"tol": 1e-10, "bound_relax_factor": 0} | options
    options |= {"print_level": 0, "sb": "yes", "max_wall_time": LIMIT_SECONDS}
    solver = casadi.nlpsol("solver", "ipopt", problem, {"ipopt": options, "print_time": False})
    upper = np.repeat([0, np.inf], [equalities.numel(), inequalities.numel()])
    limits = {"lbx": case.lower, "ubx": case.upper, "lbg": 0, "ubg": upper}
    (seconds, found), stats = _repeated(partial(solver, x0=x0, **limits)), solver.stats()
    return Answer(found["x"].full().ravel(), stats["success"], seconds, stats["iter_count"])


ENTRANTS = {"`auto`": auto, "SLSQP": slsqp, "IPOPT": ipopt}


def _value(case: Case, x: np.ndarray) -> float:
    """F, which is infinite where a constraint is violated."""
    residuals, equalities, inequalities = (np.hstack([[], *part]) for part in case.parts(np, x))
    violations = np.hstack([abs(equalities), -inequalities, case.lower - x, x - case.upper])
    return residuals @ residuals if violations.max() <= TOLERANCE else np.inf


def _is_lower(value: float, other: float) -> bool:
    return value < other - TOLERANCE * max(abs(value), 1)


def verdict(
    answer: Answer, least: float, value: Callable[..., float], lowest_in: Callable[..., Any]
) -> str:
    """A higher point is a minimum if `lowest_in` a small box around it is no lower."""
    if not answer.success:
        return FAILED
    if not np.isfinite(own := value(x := answer.x)):
        return FALSE
    if not _is_lower(least, own):
        return SOLVED
    reach = 1e-3 * np.maximum(abs(x), 1)
    return FALSE if _is_lower(value(lowest_in(x, x - reach, x + reach)), own) else LOCAL


def outcomes(case: Case, entrants: dict[str, Any]) -> dict[str, tuple[str, float, int]]:
    answers = {title: solve(case, np.array(case.start, float)) for title, solve in entrants.items()}
    value = partial(_value, case)
    least = min(value(answer.x) for answer in answers.values())
    least = least if case.least is None else case.least

    def lowest_in(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        lower, upper = np.maximum(case.lower, lower), np.minimum(case.upper, upper)
        return ipopt(case._replace(lower=lower, upper=upper), x).x

    return {
        title: (verdict(answer, least, value, lowest_in), answer.seconds, answer.iterations)
        for title, answer in answers.items()
    }


def of_set(names: list[str]) -> dict[str, Any]:
    return {name: outcomes(CASES[name], ENTRANTS) for name in names}


def trajectory(name: str) -> list[Any]:
    """IPOPT has its own tolerance here, which is looser than that of `auto`."""
    case = TRAJECTORIES[name]
    found = outcomes(case, {"auto": auto, "IPOPT": partial(ipopt, tol=1e-8)})
    (_, seconds, steps), (_, peer_seconds, peer_steps) = found.values()
    remarks = "".join(f"; {title}: {end}" for title, (end, *_) in found.items() if end != SOLVED)
    title = f"{name} ({len(case.start):,} variables{remarks})"
    return [title, "IPOPT", steps, seconds, peer_steps, peer_seconds]


def _mean_ratio(seconds: Any, peer_seconds: Any) -> str:
    return common.as_ratio(geometric_mean(np.divide(peer_seconds, seconds)))


def _timed_table() -> common.Table:
    def row(title: str, peer: str, steps: int, seconds: float, *of_peer: float) -> list[Any]:
        cells = (f"{1e3 * t:.1f} ({n:g})" for n, t in ((steps, seconds), of_peer))
        return [title, peer, *cells, _mean_ratio([seconds], of_peer[1:])]

    found = [common.in_child(trajectory, name) for name in TRAJECTORIES]
    mean = _mean_ratio(*np.array([[entry[3], entry[5]] for entry in found]).T)
    rows = [*(row(*entry) for entry in found), ["their geometric mean", "IPOPT", "", "", mean]]
    rows += [
        row(*common.in_child(f)) for f in (control.predictive_control, control.convex_regression)
    ]
    return common.Table(("problem", "peer", "`auto`", "the peer", "speed of `auto`"), rows)


def measure() -> dict[str, common.Table]:
    rows, kinds = [], (SOLVED, LOCAL, FAILED, FALSE)
    for title, cases in (("small", HOCK_SCHITTKOWSKI), ("large", LUKSAN_VLCEK)):
        found = common.in_child(of_set, [*cases])
        for entrant in ENTRANTS:
            ends, seconds, _ = zip(*(own[entrant] for own in found.values()), strict=True)
            print(entrant, {n: end for n, end in zip(cases, ends, strict=True) if end != SOLVED})
            counts, mean = Counter(ends), f"{1e3 * geometric_mean(seconds):,.1f}"
            rows.append([f"{len(cases)} {title}", entrant, *(counts[k] for k in kinds), mean])
    table = common.Table(("problems", "solver", *kinds, "mean ms"), rows)
    return {"constrained": table, "trajectories": _timed_table()}
