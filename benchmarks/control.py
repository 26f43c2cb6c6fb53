"""A loop of predictive control against IPOPT, and a convex regression against Clarabel."""

from functools import partial
from statistics import median
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import timed
from scipy import sparse
from scipy.optimize import LinearConstraint

import lmrun

KNOTS, STEP, RADIUS, LIMIT, TICKS = 30, 0.2, 0.6, 0.8, 40
REPEATS = 5


def _unicycle(m: Any, z: Any, now: Any, obstacle: Any) -> tuple[list[Any], list[Any]]:
    """The residuals and the constraints. z holds each state at all knots, then each control."""
    x, y, heading, speed, turn = (z[k * KNOTS : (k + 1) * KNOTS] for k in range(5))
    join = jnp.hstack if m is jnp else m.vcat
    before = [join([now[k], row[:-1]]) for k, row in enumerate((x, y, heading))]
    rates = speed * m.cos(before[2]), speed * m.sin(before[2]), turn
    defects = [
        a - b - STEP * rate for a, b, rate in zip((x, y, heading), before, rates, strict=True)
    ]
    clearance = (x - obstacle[0]) ** 2 + (y - obstacle[1]) ** 2 - RADIUS**2
    return [0.5 * (x - 4), 0.5 * y, speed, turn], [*defects, clearance]


_BOUND = np.repeat([np.inf, LIMIT], [3 * KNOTS, 2 * KNOTS])
_HIGHEST = np.repeat([0, np.inf], [3 * KNOTS, KNOTS])


def _shifted(vector: Any) -> np.ndarray:
    rows = np.reshape(vector, (-1, KNOTS))
    return np.hstack([rows[:, 1:], rows[:, -1:]]).ravel()


def _ipopt(**options: Any) -> Any:
    import casadi

    z, data = casadi.SX.sym("z", 5 * KNOTS), casadi.SX.sym("data", 5)
    residuals, constraints = map(casadi.vcat, _unicycle(casadi, z, data[:3], data[3:]))
    problem = {"x": z, "p": data, "f": casadi.sumsqr(residuals), "g": constraints}
    options |= {"print_level": 0, "sb": "yes"}
    return casadi.nlpsol("solver", "ipopt", problem, {"ipopt": options, "print_time": False})


def predictive_control() -> list[Any]:
    """Both solvers get the same states and the same start, each with its own multipliers."""

    def part(index: int) -> Any:
        return lambda *arguments: jnp.hstack(_unicycle(jnp, *arguments)[index])

    data = np.zeros(3), np.array([2, -0.1])
    constraint = lmrun.Constraint(part(1), 0, _HIGHEST)
    limits = {"lbx": -_BOUND, "ubx": _BOUND, "lbg": 0, "ubg": _HIGHEST}
    plan = lmrun.prepare(
        part(0), np.zeros(5 * KNOTS), data, bounds=(-_BOUND, _BOUND), constraints=constraint
    )
    result = plan.solve()
    pushes = {f"warm_start_{name}_push": 1e-8 for name in ("bound", "slack_bound", "mult_bound")}
    ipopt = _ipopt(warm_start_init_point="yes", mu_init=1e-6, **pushes)
    found = _ipopt()(x0=result.x, p=np.hstack(data), **limits)
    at_solution = plan.solve(result.x, multipliers=result.multipliers).iterations

    ours, theirs = [], []
    for _ in range(TICKS):
        data = result.x[: 3 * KNOTS : KNOTS], data[1] - [0, 0.015]
        guess, multipliers = _shifted(result.x), [_shifted(result.multipliers[0])]
        warm = {f"{name}0": _shifted(found[name].full()) for name in ("lam_x", "lam_g")}
        seconds, result = timed(partial(plan.solve, guess, data, multipliers=multipliers))
        ours.append((seconds, result.iterations))
        seconds, found = timed(partial(ipopt, x0=guess, p=np.hstack(data), **warm, **limits))
        theirs.append((seconds, ipopt.stats()["iter_count"]))
        assert result.success and np.isclose(result.objective, float(found["f"]), 1e-5, 1e-7)
    (seconds, steps), (peer_seconds, peer_steps) = np.median([ours, theirs], axis=1)
    title = f"a warm step of predictive control ({at_solution} iteration from the solution)"
    return [title, "IPOPT", steps, seconds, peer_steps, peer_seconds]


def convex_regression(size: int = 5000, seed: int = 0) -> list[Any]:
    import clarabel

    random = np.random.default_rng(seed)
    t = np.sort(random.random(size))
    y = 4 * (t - 0.4) ** 2 + random.normal(0, 0.1, size)
    first, second = (sparse.diags([-1.0, 1], [0, 1], (n - 1, n)) for n in (size, size - 1))
    bends = (second @ sparse.diags(1 / np.diff(t)) @ first).tocsc()
    plan = lmrun.prepare(lambda x: x - y, y, constraints=LinearConstraint(bends, lb=0))
    settings, cones = clarabel.DefaultSettings(), [clarabel.NonnegativeConeT(size - 2)]
    settings.verbose = False
    data = 2 * sparse.eye(size, format="csc"), -2 * y, -bends, np.zeros(size - 2), cones, settings

    result, found = plan.solve(), clarabel.DefaultSolver(*data).solve()
    assert result.success and np.isclose(result.objective, np.sum((found.x - y) ** 2), 1e-6)
    calls = plan.solve, lambda: clarabel.DefaultSolver(*data).solve()
    seconds, peer_seconds = (median(timed(call)[0] for _ in range(REPEATS)) for call in calls)
    title = f"convex regression on {size:,} points"
    return [title, "Clarabel", result.iterations, seconds, found.iterations, peer_seconds]
