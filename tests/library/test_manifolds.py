"""Rotations and unit vectors as variables, against closed forms."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from jax.scipy.spatial.transform import Rotation as JaxRotation
from scipy.spatial.transform import Rotation

import lmrun
from lmrun import InputError, functional
from lmrun.manifolds import Custom, Quaternion, RotationMatrix, Sphere

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.normal(size=(12, 3)) * [3, 1, 0.5]
SEEN = Rotation.from_rotvec([1, -2, 0.5]).apply(POINTS) + RANDOM.normal(0, 0.05, (12, 3))
BEST = Rotation.align_vectors(SEEN, POINTS)[0]
#: With the half turns from the solution, which are stationary points.
STARTS = Rotation.concatenate(
    [Rotation.random(12, 1), Rotation.identity(), BEST * Rotation.from_rotvec(np.pi * np.eye(3))]
)
UNIT = np.array([0.0, 0, 0, 1])
slow = pytest.mark.slow


def jaxlie():
    """jaxlie reads JAX's internals, and cannot be imported beside every version of JAX."""
    return pytest.importorskip("jaxlie", exc_type=ImportError)


def turned(q, points=POINTS):
    twice = 2 * jnp.cross(q[:3], points)
    return points + q[3] * twice + jnp.cross(q[:3], twice)


def wahba(q, seen):
    return turned(q) - seen


def cayley(matrix, step):
    cross = jnp.cross(jnp.eye(3), step / 2)
    return matrix @ jnp.linalg.solve(jnp.eye(3) - cross, jnp.eye(3) + cross)


#: The residual, the manifold, and the ways from SciPy's rotation and back to a matrix.
FORMS = {
    "quaternion": (wahba, Quaternion(), Rotation.as_quat, lambda q: Rotation(q).as_matrix()),
    "matrix": (lambda m, y: POINTS @ m.T - y, RotationMatrix(), Rotation.as_matrix, np.asarray),
    "custom": (lambda m, y: POINTS @ m.T - y, Custom(cayley, 3), Rotation.as_matrix, np.asarray),
    "jaxlie": (
        lambda r, y: r @ POINTS - y,
        None,
        lambda r: jaxlie().SO3(r.as_quat(scalar_first=True)),
        lambda r: Rotation.from_quat(r.wxyz, scalar_first=True).as_matrix(),
    ),
    "jax.scipy": (
        lambda r, y: r.apply(POINTS) - y,
        None,
        lambda r: JaxRotation(r.as_quat()),
        lambda r: Rotation(r.quat).as_matrix(),
    ),
}


def body_covariance(points=POINTS):
    """For residuals of variance 1. In the body frame it does not depend on the rotation."""
    return np.linalg.inv(np.sum(points**2) * np.eye(3) - points.T @ points)


def assert_is_rotation(q, rotation=BEST, tolerance=1e-9):
    np.testing.assert_allclose(np.linalg.norm(q, axis=-1), 1, min(tolerance, 1e-5))
    assert np.max((Rotation(np.array(q, float)).inv() * rotation).magnitude()) < tolerance


@pytest.mark.parametrize("form", FORMS)
def test_wahbas_problem_from_starts_all_over_the_manifold(form):
    residual, manifold, from_scipy, as_matrix = FORMS[form]
    plan = lmrun.prepare(residual, from_scipy(STARTS[0]), (SEEN,), manifold=manifold)
    for start in STARTS:
        fit = plan.solve(from_scipy(start))
        assert fit.success and not fit.warnings
        np.testing.assert_allclose(as_matrix(fit.x), BEST.as_matrix(), atol=1e-10)
        np.testing.assert_allclose(fit.covariance(True), body_covariance(), 1e-8, 1e-13)
        assert fit.trace["iteration"].is_monotonic_increasing
    exact = plan.solve(args=(BEST.apply(POINTS),))
    assert exact.success and exact.objective < 1e-26
    errors = pickle.loads(pickle.dumps(fit)).standard_errors(True)
    np.testing.assert_allclose(errors, np.diag(body_covariance()) ** 0.5)


@pytest.mark.parametrize("size", [2, 3, 7])
def test_the_normal_of_a_plane(size):
    points = np.random.default_rng(size).normal(size=(30, size)) * np.geomspace(0.05, 2, size)
    _, values, vectors = np.linalg.svd(points)
    plan = lmrun.prepare(lambda n: points @ n, np.eye(size)[0], manifold=Sphere())
    for start in (*np.eye(size), *-vectors):
        fit = plan.solve(start)
        assert fit.success
        np.testing.assert_allclose(fit.x * np.sign(fit.x @ vectors[-1]), vectors[-1], atol=1e-9)
    variances = np.linalg.eigvalsh(fit.covariance(absolute=True))
    np.testing.assert_allclose(variances, values[:-1] ** -2, rtol=1e-7)
    _, errors = fit.propagate(lambda n: vectors[:-1] @ n, absolute=True)
    np.testing.assert_allclose(errors, 1 / values[:-1], rtol=1e-7)


def test_a_retraction_that_reaches_half_the_sphere_gets_everywhere():
    def retract(p, step):
        moved = p + step[0] * jnp.array([-p[1], p[0]])
        return moved / jnp.linalg.norm(moved)

    angles = np.array([0.3, 2.9, -2.5])
    goals, starts = np.c_[np.cos(angles), np.sin(angles)], np.tile([1.0, 0], (3, 1))
    fit = lmrun.least_squares(lambda p: p - goals, starts, manifold=Custom(retract, 1))
    assert fit.success
    np.testing.assert_allclose(fit.x, goals, atol=1e-12)


@pytest.mark.parametrize("solver", ["auto", "proposed", "lbfgs"])
def test_a_model_and_a_callback_see_only_rotations(solver):
    lengths = []

    def residual(q):
        lengths.append(np.linalg.norm(q))
        return Rotation(np.asarray(q)).apply(POINTS) - SEEN

    start = 1.02 * (BEST * Rotation.from_rotvec([0, 3, 0])).as_quat()
    options = {"manifold": Quaternion(), "jac": "3-point", "solver": solver}
    fit = lmrun.least_squares(
        residual, start, callback=lambda at: lengths.append(np.linalg.norm(at.x)), **options
    )
    assert_is_rotation(fit.x, tolerance=1e-7)
    np.testing.assert_allclose(lengths, 1, rtol=1e-14)


def registration(p, seen):
    return p["scale"] * turned(p["q"]) + p["t"] - seen


POSE = {"q": (BEST * Rotation.from_rotvec([0, 2.8, 0])).as_quat(), "scale": 1.0, "t": np.zeros(3)}
ON = {"q": Quaternion()}


def by_scipy(residual, seen, **options):
    """Over a rotation vector in the body frame of the solution, the scale, and t."""

    def pose(x):
        return {"q": (BEST * Rotation.from_rotvec(x[:3])).as_quat(), "scale": x[3], "t": x[4:]}

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    with jax.enable_x64(True):
        fit = scipy.optimize.least_squares(
            lambda x: np.ravel(residual(pose(x), seen)), 0.9 * np.eye(7)[3], **tight, **options
        )
    return pose(fit.x)


@slow
@pytest.mark.parametrize("route", ["single", "batch", "functional", "multistart"])
@pytest.mark.parametrize("case", ["bounds", "constraint", "robust", "sigma"])
def test_the_other_options_apply(x64, route, case):
    upper, sigma = np.where(np.arange(7) == 3, 0.95, np.inf), np.linspace(1, 2, 36).reshape(12, 3)
    options, peer = {
        "bounds": ({"bounds": {"scale": (0.5, 0.95)}}, {"bounds": (-np.inf, upper)}),
        "constraint": (
            {"constraints": scipy.optimize.LinearConstraint(np.eye(8)[4], 0.5, 0.95)},
            {"bounds": (-np.inf, upper)},
        ),
        "robust": ({"loss": "huber", "f_scale": 0.05}, {"loss": "huber", "f_scale": 0.05}),
        "sigma": ({"sigma": sigma}, {}),
    }[case]
    options = {"manifold": ON, "bounds": {"scale": (0.5, 2)}} | options
    weights, start = sigma if case == "sigma" else 1, POSE | {"scale": 0.9}
    expected = by_scipy(lambda p, y: registration(p, y) / weights, SEEN, **peer)
    if route == "batch":
        fit = lmrun.least_squares_many(registration, start, (np.stack([SEEN] * 2),), **options)
    elif route == "multistart":
        options["bounds"] |= {"t": (-1, 1)}
        fit = lmrun.multistart(registration, start, (SEEN,), starts=4, **options).best
    else:
        solve = lmrun.least_squares if route == "single" else functional.least_squares
        fit = solve(registration, start, (SEEN,), **options)
    assert np.all(fit.success)
    assert_is_rotation(fit.x["q"], Rotation(expected["q"]), 1e-6)
    np.testing.assert_allclose(fit.x["scale"], expected["scale"], 1e-6)


def test_a_constraint_on_the_rotation():
    """The body's z axis must stay vertical, which leaves one angle."""
    upright = lmrun.Constraint(lambda q, seen: turned(q, np.eye(3)[2])[:2], 0, 0)
    fit = lmrun.least_squares(wahba, UNIT, (SEEN,), manifold=Quaternion(), constraints=upright)
    angle = np.angle(np.vdot(POINTS[:, :2] @ [1, 1j], SEEN[:, :2] @ [1, 1j]))
    assert fit.success
    assert_is_rotation(fit.x, Rotation.from_rotvec([0, 0, angle]), 1e-7)


@slow
def test_a_batch_has_the_solutions_and_errors_of_its_rows():
    turns = Rotation.random(len(STARTS), 2)
    seen = np.stack([turn.apply(SEEN) for turn in turns])
    starts = (turns * STARTS).as_quat()
    starts[0] = np.nan
    fits = lmrun.least_squares_many(wahba, starts, (seen,), in_axes=0, manifold=Quaternion())
    assert fits.success.tolist() == [False] + [True] * (len(starts) - 1)
    assert set(fits.route[:13]) == {"batch"}
    assert_is_rotation(fits.x[1:], turns[1:] * BEST)
    for covariance in fits.covariance(absolute=True)[1:]:
        np.testing.assert_allclose(covariance, body_covariance(), 1e-7, 1e-12)
    assert {"x[3]", "x.tangent[2] error"} <= set(fits.to_frame())


@slow
@pytest.mark.parametrize("form", ["quaternion", "matrix", "custom", "jaxlie"])
@pytest.mark.parametrize("is_double", [True, False])
def test_a_pure_solve_and_its_derivative(form, is_double):
    residual, manifold, from_scipy, _ = FORMS[form]
    change = np.random.default_rng(1).normal(size=SEEN.shape)

    def image(step, start):
        x = functional.least_squares(residual, start, (SEEN + step * change,), manifold=manifold).x
        return residual(x, 0)[0, 0]

    def closed_form(step):
        return Rotation.align_vectors(SEEN + step * change, POINTS)[0].apply(POINTS[0])[0]

    with jax.enable_x64(is_double):
        value, slope = jax.jit(jax.value_and_grad(image))(0.0, from_scipy(Rotation(POSE["q"])))
    tolerance = 1e-7 if is_double else 2e-3
    assert value == pytest.approx(closed_form(0), abs=tolerance)
    assert slope == pytest.approx((closed_form(1e-5) - closed_form(-1e-5)) / 2e-5, abs=tolerance)


def test_many_starts_are_uniform_and_the_two_signs_are_one_minimum():
    minima = lmrun.multistart(wahba, UNIT, (SEEN,), manifold=Quaternion(), starts=65)
    assert minima.to_frame()["starts"].tolist() == [65]
    assert_is_rotation(minima.x)
    assert abs(Rotation(minima.starts[1:]).as_matrix().mean(axis=0)).max() < 0.15


def graph(count):
    """A ring of poses, with edges to the next one and to the fifth."""
    random, truth = np.random.default_rng(0), Rotation.random(count, 0)
    places = random.normal(size=(count, 3))
    i = np.tile(np.arange(count), 2)
    j = (i + np.repeat([1, 5], count)) % count
    turns = truth[i].inv() * truth[j] * Rotation.from_rotvec(random.normal(0, 1e-4, (len(i), 3)))
    shifts = truth[i].inv().apply(places[j] - places[i])
    start = truth * Rotation.from_rotvec(random.normal(0, 0.2, (count, 3)))
    return {"R": start.as_matrix(), "t": places}, (i, j, turns.as_matrix(), shifts)


def edge_errors(x, i, j, turns, shifts):
    error = turns.mT @ x["R"][i].mT @ x["R"][j]
    angles = (error - error.mT)[:, [2, 0, 1], [1, 2, 0]] / 2
    seen = jnp.einsum("kba,kb->ka", x["R"][i], x["t"][j] - x["t"][i])
    return jnp.hstack([angles, seen - shifts])


@slow
@pytest.mark.parametrize("loss", [None, lmrun.losses.Huber(1.0, axis=-1)])
def test_a_sparse_graph_has_the_marginals_of_gtsam(loss):
    gtsam = pytest.importorskip("gtsam")
    start, edges = graph(120)
    options = {"manifold": {"R": RotationMatrix()}, "fixed": ["R[0]", "t[0]"], "loss": loss}
    fit = lmrun.least_squares(edge_errors, start, edges, **options)
    assert fit.success and "sparse" in fit.method
    np.testing.assert_allclose(fit.x["R"][0], start["R"][0], atol=1e-15)

    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for k, (turn, place) in enumerate(zip(fit.x["R"], fit.x["t"], strict=True)):
        values.insert(k, gtsam.Pose3(gtsam.Rot3(turn), place))
    factors.add(gtsam.NonlinearEqualityPose3(0, values.atPose3(0)))
    for i, j, turn, shift in zip(*edges, strict=True):
        measured = gtsam.Pose3(gtsam.Rot3(turn), shift)
        factors.add(gtsam.BetweenFactorPose3(i, j, measured, gtsam.noiseModel.Unit.Create(6)))
    assert 2 * factors.error(values) == pytest.approx(fit.objective, rel=1e-3)
    if loss is None:
        marginal = gtsam.Marginals(factors, values).marginalCovariance(37)[:3, :3]
        np.testing.assert_allclose(fit.covariance(True, of="R[37]"), marginal, atol=1e-3)


def test_a_rigid_motion_of_jaxlie_may_be_far_away():
    start = jaxlie().SE3(np.array([1.0, 0, 0, 0, 0, 0, 0]))
    fit = lmrun.least_squares(lambda pose: pose @ POINTS - BEST.apply(POINTS) - 500, start)
    assert fit.success
    assert_is_rotation(np.roll(fit.x.wxyz_xyz[:4], -1))
    np.testing.assert_allclose(fit.x.wxyz_xyz[4:], 500)


def test_a_group_of_jaxlie_has_the_names_of_an_array():
    start = {"turns": jaxlie().SO3(np.tile([1.0, 0, 0, 0], (2, 1)))}
    fit = lmrun.least_squares(
        lambda x: x["turns"] @ POINTS[:, None] - SEEN[:, None], start, fixed="turns[0]"
    )
    np.testing.assert_array_equal(fit.x["turns"].wxyz[0], [1, 0, 0, 0])
    assert_is_rotation(np.roll(fit.x["turns"].wxyz[1], -1))
    assert "turns.tangent[1, 2]" in fit.summary() and "turns[1, 3]" in fit.summary()
    assert "{'turns': [[1.0, 0.0" in repr(fit)


def test_the_statistics_name_the_tangent():
    fit = lmrun.least_squares(registration, POSE, (SEEN,), manifold=ON, fixed=["scale", "t"])
    assert "q.tangent[2]" in fit.summary() and "q[3]" in fit.summary()
    assert [*fit.covariance(of="q", labels=True)] == [f"q.tangent[{k}]" for k in range(3)]
    (lower, upper), errors = fit.intervals(0.6827), fit.standard_errors()["q"]
    np.testing.assert_allclose([-lower["q"], upper["q"]], [errors] * 2, rtol=0.03)
    held = lmrun.least_squares(registration, POSE, (SEEN,), manifold=ON, fixed="q")
    np.testing.assert_allclose(held.x["q"], POSE["q"], atol=1e-15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": POSE | {"q": 0 * UNIT}}, r"x0\['q'\]\[0\] belongs to an element that is far"),
        ({"x0": POSE | {"q": 2 * UNIT}}, r"x0\['q'\]\[3\]"),
        ({"x0": POSE | {"q": -np.eye(3)}, "manifold": {"q": RotationMatrix()}}, "determinant"),
        ({"x0": POSE | {"q": BEST}}, "Rotation of SciPy"),
        ({"manifold": {"t": Quaternion()}}, r"t has the shape \(3,\), which holds no Quaternion"),
        ({"manifold": {"p": Quaternion()}}, "key in manifold"),
        ({"manifold": {"q": Quaternion}}, "manifold must be"),
        ({"manifold": {"q": Custom(lambda q, step: step, 3)}}, "retract fits no element"),
        ({"bounds": (-5, 5)}, r"x\['q'\]\[0\] lies on a manifold"),
        ({"bounds": {"q[3]": (0, 1)}}, r"x\['q'\]\[3\] lies on a manifold"),
        ({"regularizer": lmrun.regularizers.Ball(9)}, "lies on a manifold"),
        ({"fixed": "q[1]"}, "only a part of an element"),
        ({"jac": lambda p, seen: 0}, "jac does not combine"),
    ],
)
def test_what_cannot_apply_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        lmrun.least_squares(registration, args=(SEEN,), **{"x0": POSE, "manifold": ON} | options)


def test_a_run_resumes_in_the_chart_that_it_had_reached(cli):
    Path("turn.py").write_text(
        "import numpy as np, lmrun\n"
        "def problem():\n"
        "    goal, start = np.array([-0.99, 0.1, 0.1]), np.eye(3)[0]\n"
        "    on = lmrun.manifolds.Sphere()\n"
        "    return lmrun.Problem(c=lambda n: n - goal, x0=start, manifold=on)\n"
    )

    def objectives(folder, *command):
        status, _, errors = cli(*command)
        assert status == 0, errors
        return pd.read_csv(Path(folder, "trace.csv"))["objective"]

    solve = "solve", "problem=custom", "problem.source=turn.py:problem", "solver=auto"
    first = objectives("parts", *solve, "stop.iterations=7", "out=parts")
    assert first.iloc[-1] < 2 - 2 * np.cos(1)  # so the step has gone beyond the first chart
    resumed = objectives("parts", "resume", "parts", "stop.iterations=100")
    assert len(resumed) > len(first)
    np.testing.assert_array_equal(resumed, objectives("whole", *solve, "out=whole"))
