"""Seeded random fits that cross the features, and their comparison with CVXPY and IPOPT.

Most models are linear in q = φ(x), and so are convex in q, where CVXPY finds the minimum. With
φ(x) = x² in one variable, a start at 0 is symmetric and leads to a saddle. The others are decays,
for which IPOPT must find no lower point. The models of a family differ only in their data.
"""

import warnings
from typing import NamedTuple

import casadi
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from models import Comparison
from scipy.optimize import LinearConstraint, NonlinearConstraint

import lmrun
from lmrun import losses

ROUTES = "single", "batch", "functional", "float32"
SIZE, POINTS, DELTA, LEVEL = 4, 30, 0.15, 0.3
T = np.linspace(0, 3, POINTS)
SHAPES = {
    "linear": lambda x, xp: x,
    "curved": lambda x, xp: xp.sinh(x),
    "symmetric": lambda x, xp: xp.append(x[0] ** 2, x[1:]),
    "decay": lambda x, xp: x,
}
FILL_VALUES = 0, 0, 0, -9999, 1e8, 1e13, 1e20, -1e30, 9.96921e36


class Term(NamedTuple):
    loss: object
    #: Of the residuals as a vector, in which a block is two neighbours.
    by_cvxpy: object
    #: Its slopes far below and far above 0, if it is linear there.
    tails: tuple | None = None


def _norms(r):
    return cp.norm(cp.vstack([r[::2], r[1::2]]), axis=0)


def _soft_l1(r):
    lengths = cp.norm(cp.vstack([r, np.full(r.size, DELTA)]), axis=0)
    return 2 * DELTA * cp.sum(lengths - DELTA)


TERMS = {
    "squares": Term(losses.Squares(), cp.sum_squares),
    "huber": Term(losses.Huber(DELTA), lambda r: cp.sum(cp.huber(r, DELTA)), (2 * DELTA,) * 2),
    "soft_l1": Term(losses.PseudoHuber(DELTA), _soft_l1, (2 * DELTA,) * 2),
    "huber on blocks": Term(
        losses.Huber(DELTA, axis=-1), lambda r: cp.sum(cp.huber(_norms(r), DELTA)), (2 * DELTA,) * 2
    ),
    "absolute": Term(losses.Absolute(), cp.norm1, (1, 1)),
    "quantile": Term(
        losses.Quantile(LEVEL),
        lambda r: cp.sum(cp.maximum(LEVEL * r, (LEVEL - 1) * r)),
        (1 - LEVEL, LEVEL),
    ),
    "norms": Term(losses.Norms(), lambda r: cp.sum(_norms(r)), (1, 1)),
    "maximum": Term(losses.Maximum(), cp.norm_inf),
}
#: The rows of the first branch. A fill value lies among them.
FIRST = 20


class Family:
    def __init__(self, seed):
        self.seed, random = seed, np.random.default_rng([seed, 0])
        self.shape = [*SHAPES][seed % len(SHAPES)]
        names = ["squares", "huber", "soft_l1"] if self.shape == "decay" else [*TERMS]
        self.names = [*map(str, random.choice(names, random.choice([1, 1, 2])))]
        self.limits = [k for k in ("equality", "inequality", "ball") if random.random() < 0.3]
        self.has_sigma, self.has_fixed, self.has_bounds = random.random(3) < 0.35
        self.matrix, self.rows = random.normal(size=(POINTS, SIZE)), random.normal(size=(3, SIZE))
        self.sigma = random.uniform(0.5, 2, POINTS) if self.has_sigma else np.ones(POINTS)
        self.sigma[[5, 26]] = np.inf if self.has_sigma else 1
        self.x0 = np.array([1.0, 0.5, 0.8, 1.0])
        self.lower = np.array([-np.inf, 0.3, 0.7, -np.inf] if self.has_bounds else [-np.inf] * SIZE)
        # The constraints leave room around this point, and the data pull away from it.
        self.centre = np.array([0.8, 0.7, 0.9, self.phi(self.x0)[3]])
        flags = [name for name in ("sigma", "fixed", "bounds") if getattr(self, f"has_{name}")]
        self.name = ", ".join([self.shape, *self.names, *self.limits, *flags])
        self.pure = jax.jit(self._pure)

    def phi(self, x, xp=np):
        return SHAPES[self.shape](x, xp)

    def predicted(self, x, xp=np):
        """With new arrays, since JAX remembers the precision in which it has seen one."""
        if self.shape == "decay":
            return x[0] * xp.exp(x[1] * (-2 * T)) + x[2] * xp.sin(x[3] * (2 * T))
        return self.matrix.copy() @ self.phi(x, xp)

    def split(self, vector):
        parts = [vector] if len(self.names) == 1 else [vector[:FIRST], vector[FIRST:]]
        parts = [part.reshape(-1, 2) for part in parts]
        return parts[0] if len(parts) == 1 else tuple(parts)

    def residual(self, x, y):
        return self.split(self.predicted(x, jnp) - y)

    def options(self):
        def on_rows(rows, lower):
            limit = rows @ self.centre + (lower < 0) * 0.05
            if self.shape in ("linear", "decay"):
                return LinearConstraint(rows, limit + lower, limit)
            return NonlinearConstraint(
                lambda x: rows.copy() @ self.phi(x, jnp), limit + lower, limit
            )

        def distance(x):
            return jnp.sum((self.phi(x, jnp) - self.centre.copy()) ** 2)

        constraints = {
            "equality": on_rows(self.rows[:1], 0.0),
            "inequality": on_rows(self.rows[1:], -np.inf),
            "ball": NonlinearConstraint(distance, -np.inf, 0.09),
        }
        terms = tuple(TERMS[name].loss for name in self.names)
        return {
            "loss": terms if len(terms) > 1 else terms[0],
            "constraints": [constraints[name] for name in self.limits],
            "sigma": self.split(self.sigma.copy()) if self.has_sigma else None,
            "fixed": [3] if self.has_fixed else None,
            "bounds": (self.lower.copy(), None) if self.has_bounds else None,
        }

    def start(self, member):
        is_symmetric = self.shape == "symmetric" and member % 2 == 0
        return np.append(0 if is_symmetric else 1, self.x0[1:])

    def data(self, member):
        random = np.random.default_rng([self.seed, 1 + member])
        truth = self.centre + 0.25 * random.normal(size=SIZE)
        y = self.predicted(truth) if self.shape == "decay" else self.matrix @ truth
        y += 0.1 * random.standard_t(4, POINTS)
        fill = FILL_VALUES[member % len(FILL_VALUES)] * bool(TERMS[self.names[0]].tails)
        if fill and (abs(fill) > 1e6 or not {"norms", "huber on blocks"} & {self.names[0]}):
            y[random.choice([2, 4, 8, 12, 16], random.integers(1, 3), replace=False)] = fill
        return y

    def _pure(self, x0, y, dy):
        """The solution, and the derivative of x along dy in forward and in reverse mode."""

        def solve(y):
            found = lmrun.functional.least_squares(self.residual, x0, (y,), **self.options())
            return found.x, found

        _, forward, found = jax.linearize(solve, y, has_aux=True)
        (backward,) = jax.linear_transpose(forward, y)(jnp.ones(SIZE))
        return found, forward(dy), backward @ dy


class Reference:
    """The least F, in which a fill value counts by its slope alone."""

    def __init__(self, family, y):
        self.family, self.is_fill = family, abs(y) > 1e3
        name, is_kept = family.names[0], ~self.is_fill
        if name in ("norms", "huber on blocks"):
            is_kept = is_kept.reshape(-1, 2).all(axis=1).repeat(2)
        below, above = TERMS[name].tails or (0, 0)
        self.slopes = self.is_fill * np.where(y > 0, -below, above) / family.sigma
        self.weights, self.y = is_kept / family.sigma, np.where(is_kept, y, 0)

    def total(self, predicted):
        r, names = cp.multiply(self.weights, predicted - self.y), self.family.names
        parts = [r] if len(names) == 1 else [r[:FIRST], r[FIRST:]]
        terms = (TERMS[name].by_cvxpy(part) for name, part in zip(names, parts, strict=True))
        return sum(terms) + self.slopes @ predicted

    def objective(self, x):
        return self.total(cp.Constant(self.family.predicted(x))).value

    def excesses(self, q, sum_of_squares):
        """Values that must be at most 0."""
        family = self.family
        away = [sum(row[k] * (q[k] - family.centre[k]) for k in range(SIZE)) for row in family.rows]
        found = {
            "equality": [away[0], -away[0]],
            "inequality": [away[1] - 0.05, away[2] - 0.05],
            "ball": [sum_of_squares(q - family.centre) - 0.09],
        }
        values = [value for name in family.limits for value in found[name]]
        values += [family.phi(family.lower)[k] - q[k] for k in (1, 2) if family.has_bounds]
        return values + [q[3] - family.centre[3], family.centre[3] - q[3]] * int(family.has_fixed)

    def violation(self, x):
        return max([0, *self.excesses(self.family.phi(x), lambda v: v @ v)])

    def least(self, x):
        return self._by_ipopt(x) if self.family.shape == "decay" else self._by_cvxpy()

    def _by_cvxpy(self):
        q = cp.Variable(SIZE)
        limits = [value <= 0 for value in self.excesses(q, cp.sum_squares)]
        limits += [q[0] >= 0] * (self.family.shape == "symmetric")
        problem = cp.Problem(cp.Minimize(self.total(self.family.matrix @ q)), limits)
        return problem.solve(cp.CLARABEL)

    def _by_ipopt(self, start):
        x, names = casadi.SX.sym("x", SIZE), self.family.names
        predicted = self.family.predicted(x, casadi)
        r = self.weights * (predicted - self.y)
        shapes = {
            "squares": r**2,
            "huber": casadi.if_else(r**2 < DELTA**2, r**2, 2 * DELTA * casadi.fabs(r) - DELTA**2),
            "soft_l1": 2 * DELTA * (casadi.sqrt(r**2 + DELTA**2) - DELTA),
        }
        total = casadi.sum1(shapes[names[0]][:FIRST]) + casadi.sum1(shapes[names[-1]][FIRST:])
        problem = {"x": x, "f": total + casadi.dot(casadi.DM(self.slopes), predicted)}
        problem["g"] = casadi.vertcat(*self.excesses(x, casadi.sumsqr))
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "mu_init": 1e-6}
        quiet = {"print_time": False, "show_eval_warnings": False}
        solver = casadi.nlpsol("check", "ipopt", problem, {"ipopt": options, **quiet})
        return float(solver(x0=start + 1e-3, ubg=0)["f"])


def compare(family, member, routes=ROUTES):
    """The outcome on each route. Only a pure solve may stay at a saddle, and without success."""
    y, dy = family.data(member), np.random.default_rng(member).normal(size=POINTS)
    x0, reference, least, in_float64 = family.start(member), Reference(family, y), None, None
    for route in routes:
        try:
            with warnings.catch_warnings(action="ignore"), jax.enable_x64(route != "float32"):
                x, status, changes = _solved(family, x0, y, dy, route)
                expected = _differences(family, x0, y, dy) if route == "functional" else None
                least = reference.least(x) if least is None or family.shape == "decay" else least
        except Exception as error:
            yield Comparison(route, None, f"raises {type(error).__name__}: {error}"[:200])
            continue
        is_single, success = route == "float32", status == "converged"
        slack = (3e-5 if is_single else 1e-6) * (1 + abs(least))
        faults = {
            "a false infeasible": status == "infeasible",
            "a derivative without success": not (success or np.isnan(changes).all()),
            "stays at the saddle": not (success or x0[0] or route in ("single", "batch")),
            "no success": not success,
            "a violation": reference.violation(x) > (2e-5 if is_single else 1e-7),
            "not the minimum": reference.objective(x) > least + slack,
        }
        if route == "functional" and success:
            in_float64 = x, expected
        elif is_single and in_float64 and family.shape != "decay":  # which has several minima
            faults["an inexact x"] = abs(family.phi(x) - family.phi(in_float64[0])).max() > 2e-4
            expected = in_float64[1] if np.sign(x[0]) == np.sign(in_float64[0][0]) else None
        if expected is not None:
            error = abs(changes - np.append(expected, expected.sum())).max()
            allowed = (2e-2 if is_single else 1e-3) * (abs(expected).max() + 0.1)
            faults["a wrong derivative"] = error > allowed
            faults["no derivative"] = np.isnan(error)
        yield Comparison(route, family.shape, next((k for k, v in faults.items() if v), "agrees"))


def _solved(family, x0, y, dy, route):
    given, unknown = (family.residual, x0), np.full(SIZE + 1, np.nan)
    if route == "single":
        result = lmrun.least_squares(*given, (y,), **family.options())
        return result.x, result.status, unknown
    if route == "batch":
        rows = np.stack([family.data(0), y])
        fits = lmrun.least_squares_many(*given, (rows,), **family.options())
        return fits.x[1], fits.status[1], unknown
    found, forward, backward = jax.device_get(family.pure(x0, y, dy))
    status = lmrun.functional.STATUSES[found.status]
    return found.x.astype(float), status, np.append(forward, backward)


def _differences(family, x0, y, dy, step=1e-5):
    """None where the solution has a kink, or jumps."""
    behind, here, ahead = (family.pure(x0, y + side * step * dy, dy)[0].x for side in (-1, 0, 1))
    forward, backward = np.array(ahead - here) / step, np.array(here - behind) / step
    return (forward + backward) / 2 if abs(forward - backward).max() < 1e-4 else None
