"""`lbfgs` and `adam` are optax's where g = 0, and right where it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

import lmrun
from lmrun import Problem, Stop
from lmrun.problems.rosenbrock import Rosenbrock
from lmrun.regularizers import Box, Custom
from lmrun.solvers import Adam


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "theirs"), [("lbfgs", optax.lbfgs()), (Adam(0.01), optax.adam(0.01))]
)
def test_the_iterates_are_those_of_optax(x64, solver, theirs):
    problem = Rosenbrock(8, -1.2).build()

    def objective(x):
        return jnp.sum(problem.c(x) ** 2)

    @jax.jit
    def step(x, state):
        value, gradient = jax.value_and_grad(objective)(x)
        known = dict(value=value, grad=gradient, value_fn=objective)
        update, state = optax.with_extra_args_support(theirs).update(gradient, state, x, **known)
        return x + update, state, value

    x, state, expected = jnp.asarray(problem.x0), theirs.init(jnp.asarray(problem.x0)), []
    for _ in range(21):
        x, state, value = step(x, state)
        expected.append(value)
    trace = lmrun.solve(problem, solver, Stop(iterations=20)).trace
    np.testing.assert_allclose(trace["objective"], expected, rtol=1e-7)


@pytest.mark.parametrize("solver", ["lbfgs", Adam(0.03)])
def test_bounded_regressions_agree_with_scipy(solver):
    for seed in range(5):
        random = np.random.default_rng(seed)
        a, b = random.normal(size=(40, 20)) + 0.5, random.normal(size=40)
        box = Box(-0.1, 0.15)
        problem = Problem(c=lambda x, a, b: a @ x - b, args=(a, b), g=box, x0=np.zeros(20))
        result = lmrun.solve(problem, solver)
        assert result.success
        np.testing.assert_allclose(result.x, lsq_linear(a, b, box.bounds, "bvls").x, atol=1e-6)


def test_a_coupled_constraint_is_taken_by_adam_and_refused_by_lbfgs():
    norm = jnp.linalg.norm
    ball = Custom(
        lambda x: jnp.where(norm(x) > 1 + 1e-12, jnp.inf, 0),
        lambda x, _: x / jnp.maximum(norm(x), 1),
    )
    problem = Problem(c=lambda x: x - np.array([3, 4]), g=ball, x0=np.zeros(2))
    np.testing.assert_allclose(lmrun.solve(problem, Adam(0.03)).x, [0.6, 0.8], atol=1e-6)
    with pytest.raises(ValueError, match="separable"):
        lmrun.solve(problem, "lbfgs")
