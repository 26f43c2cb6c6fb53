"""A g2o file means what g2o means by it, and a poor start is not trusted."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, result_of
from scipy.spatial.transform import Rotation

import lmrun
from lmrun.problems.datasets import g2o
from lmrun.problems.graph_errors import composed, relative
from lmrun.problems.pose_graph import PoseGraph

PLANE = """PARAMS_SE2OFFSET 7 0.1 0.2 0.3
PARAMS_SE2OFFSET 8 0.3 0.1 -0.3
VERTEX_SE2 0 1 2 0.5
VERTEX_SE2 1 3 1 2.5
VERTEX_XY 2 4 5
VERTEX_XY 3 1 5
"""
SPACE = """PARAMS_SE3OFFSET 7 0.1 0.2 0.3 0 0 0.6 0.8
PARAMS_SE3OFFSET 8 0.1 0.2 0.3 0 0.6 0 0.8
VERTEX_SE3:QUAT 0 1 2 3 0.6 0 0 0.8
VERTEX_SE3:QUAT 1 2 2 1 0 0.8 0 0.6
VERTEX_TRACKXYZ 2 4 5 6
VERTEX_TRACKXYZ 3 1 5 2
"""
#: Each line without its information matrix, and the error that g2opy 2.3 gives it.
BY_G2O = {
    "EDGE_SE2_OFFSET 0 1 7 8 1 2 0.3": [-1.7734, -3.6471, 1.1],
    "EDGE_SE2_POINTXY_OFFSET 0 2 7 1 2": [3.071, -0.8055],
    "EDGE_PRIOR_SE2 0 2 3 0.1": [-1.0948, -0.8952, 0.4],
    "EDGE_PRIOR_SE2_XY 0 3 5": [-2, -3],
    "EDGE_PRIOR_XY 2 3 7": [1, -2],
    "EDGE_POINTXY 2 3 3 7": [-6, -7],
    "EDGE_BEARING_SE2_XY 0 2 0.7": [0.4146],
    "EDGE_SE3_OFFSET 0 1 7 8 1 2 3 0 0.6 0 0.8": [3.148, -3.7399, -3.8583, 0.672, 0.728, -0.096],
    "EDGE_SE3_PRIOR 0 7 1 2 3 0 0.6 0 0.8": [-0.237, -0.232, 0.1733, 0.096, -0.672, 0.672],
    "EDGE_SE3_TRACKXYZ 0 2 7 3 1 2": [1.1912, -2.7984, -4.34],
    "EDGE_SE3_XYZ_PRIOR 0 7 3 1 2": [-2, 1, 1],
    "EDGE_POINTXYZ 2 3 3 1 2": [-6, -1, -6],
    "EDGE_POINTXYZ_PRIOR 2 3 1 2": [1, 4, 4],
}


def words(values):
    return " ".join(map(str, np.ravel(values)))


def triangle(matrix):
    return words(matrix[np.triu_indices(len(matrix))])


@pytest.fixture
def recipe(tmp_path):
    def write(text, **options):
        (path := tmp_path / "graph.g2o").write_text(text)
        return PoseGraph(str(path), **options)

    return write


def first_chi2(recipe):
    problem = recipe.build()
    return problem.metrics(problem.x0)["chi2"]


@pytest.mark.parametrize("line", BY_G2O)
def test_every_kind_of_edge_has_the_error_of_g2o_and_is_written_back(recipe, line):
    error = np.array(BY_G2O[line])
    information = np.cov(np.random.default_rng(0).normal(size=(len(error), 9))).reshape(
        len(error), -1
    )
    vertices = SPACE if "SE3" in line or "XYZ" in line else PLANE
    problem = recipe(f"{vertices}{line} {triangle(information)}", start="given").build()
    found = problem.c(problem.x0, *problem.args)
    np.testing.assert_allclose(found[0], error @ np.linalg.cholesky(information), atol=2e-4)
    is_left_out = line.startswith(("EDGE_SE2_POINTXY_OFFSET", "EDGE_SE3_XYZ_PRIOR"))
    assert ["leaves the sensor offset" in w for w in problem.warnings] == [True] * is_left_out
    saved = problem.export(problem.x0)[".g2o"]
    assert line.split()[0] in saved
    assert first_chi2(recipe(saved, start="given")) == pytest.approx(np.sum(found**2), 1e-12)


def test_the_weights_of_a_position_are_in_the_frame_of_the_measurement(recipe):
    text = "EDGE_SE2 0 1 1 0 1.5707963268 100 0 0 1 0 1\nEDGE_SE2 0 1 2 1 1.5707963268 1 0 0 1 0 1"
    by_g2o, by_ceres = (lmrun.solve(recipe(text, error=e).build()).x for e in ("g2o", "ceres"))
    np.testing.assert_allclose(by_g2o[1, :2], [1.5, 1 / 101], atol=1e-8)
    np.testing.assert_allclose(by_ceres[1, :2], [102 / 101, 0.5], atol=1e-8)


def test_the_sign_of_a_quaternion_does_not_matter(recipe):
    coupled = triangle(np.eye(6) + 0.5)
    values = [
        first_chi2(recipe(f"{SPACE}EDGE_SE3:QUAT 0 1 1 2 3 {q} {coupled}", start="given"))
        for q in ("0 0.6 0 0.8", "0 -0.6 0 -0.8")
    ]
    assert values[0] == pytest.approx(values[1], 1e-14)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_files_of_other_programs_are_read_as_g2o_reads_them(recipe, dim):
    text = g2o.as_text(PoseGraph(data="synthetic", poses=9, dim=dim).load()[0])
    lines, expected = text.splitlines(), first_chi2(recipe(text, start="given"))
    exported = ["PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1"] + [
        f"{a} 1" if "EDGE" in a else a for a in lines
    ]
    for changed, warning in (
        ("\n".join(exported), "lines with extra columns (11)"),
        (text.replace(".", ","), ""),
        (text + "ROBOTLASER1 0 a b", "lines with scans"),
        ("\n".join(lines[:5] + lines[6:]), "No VERTEX line gives 1 of the 9 vertices, such as 5"),
    ):
        problem = recipe(changed, start="given").build()
        assert warning in "".join(problem.warnings)
        assert len(problem.warnings) == bool(warning)
        assert problem.metrics(problem.x0)["chi2"] == pytest.approx(expected, 1e-9)


def test_an_indefinite_matrix_is_clipped_with_a_warning_and_written_back_as_it_was(recipe):
    edges = "EDGE_SE2 0 1 1 0 0 1 0 0 -2 0 1\nEDGE_SE2 0 1 3 5 0 1 0 0 1 0 1"
    result = lmrun.solve(problem := recipe(edges).build())
    np.testing.assert_allclose(result.x[1], [2, 5, 0], atol=1e-9)
    assert ["indefinite in 1 of the 2 edges" in warning for warning in result.warnings] == [True]
    assert " -2.0 " in problem.export(result.x)[".g2o"]


def exact_graph(dim, seed, holding):
    """Two tours with sensor offsets and landmarks, measured without noise, from a random start."""
    random, count = np.random.default_rng(seed), 12
    kind = g2o.PLANE if dim == 2 else PoseGraph(data="synthetic", dim=3).load()[0].kind

    def poses(count):
        turns = Rotation.random(count, random).as_quat() if dim == 3 else random.normal(0, 9, count)
        return np.column_stack([random.normal(0, 5, (count, dim)), turns])

    truth, sensor, points = poses(count), poses(1), kind.as_poses(poses(3)[:, :dim])
    seen_from, unit = composed(truth, sensor.repeat(count, 0)), np.eye(kind.degrees_of_freedom)
    lines = [f"{kind.offset} 4 {words(sensor)}"]
    lines += [f"{kind.pose} {i} {words(pose)}" for i, pose in enumerate(poses(count))]
    for i in range(count):
        j = i + 1 - 6 * (i % 6 == 5)
        motion = relative(seen_from[[i]], seen_from[[j]])
        lines.append(f"EDGE_SE{dim}_OFFSET {i} {j} 4 4 {words(motion)} {triangle(unit)}")
    for k in range(3):
        tag = "EDGE_SE2_POINTXY_OFFSET" if dim == 2 else "EDGE_SE3_TRACKXYZ"
        seen = relative((truth if dim == 2 else seen_from)[[k]], points[[k]])[0, :dim]
        lines.append(f"{tag} {k} {50 + k} 4 {words(seen)} {triangle(np.eye(dim))}")
    if holding == "prior":
        head = f"EDGE_PRIOR_SE2 3 {words(truth[3])}"
        head = head if dim == 2 else f"EDGE_SE3_PRIOR 3 4 {words(seen_from[3])}"
        lines.append(f"{head} {triangle(unit)}")
    return "\n".join(lines + ["FIX 8"] * (holding == "FIX")), truth, points[:, :dim]


@pytest.mark.parametrize("holding", ["prior", "FIX", "nothing"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_chordal_start_solves_a_graph_without_noise(recipe, dim, holding):
    for seed in range(3):
        text, truth, points = exact_graph(dim, seed, holding)
        assert first_chi2(recipe(text, start="given")) > 100
        problem = recipe(text).build()
        arrays, given = problem.arrays(problem.x0), recipe(text).load()[0]
        assert problem.metrics(problem.x0)["chi2"] < 1e-12
        assert arrays["point_ids"].tolist() == [50, 51, 52]
        if holding == "prior":
            np.testing.assert_allclose(arrays["poses"][:6, :dim], truth[:6, :dim], atol=1e-7)
            np.testing.assert_allclose(arrays["points"], points, atol=1e-7)
        else:
            row = 8 * (holding == "FIX")
            np.testing.assert_array_equal(arrays["poses"][row, :dim], given.poses[row, :dim])


@pytest.mark.parametrize(
    ("prior", "is_held"),
    [
        ("EDGE_PRIOR_SE2 1 1 0 0 1 0 0 1 0 1", False),
        ("EDGE_PRIOR_SE2_XY 1 1 0 1 0 1", True),
        ("VERTEX_XY 2 1 1\nEDGE_SE2_XY 0 2 1 1 1 0 1\nEDGE_PRIOR_XY 2 1 1 1 0 1", True),
    ],
)
def test_only_a_prior_on_a_whole_pose_frees_the_first_pose(recipe, prior, is_held):
    lines = "VERTEX_SE2 0 0 0 0", "VERTEX_SE2 1 1 0 0", "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1", prior
    problem = recipe("\n".join(lines)).build()
    errors = lmrun.solve(problem).standard_errors(absolute=True)
    poses = errors["poses"] if isinstance(errors, dict) else errors
    assert np.isfinite(poses).all()
    assert (poses[0] == 0).all() == is_held


def test_a_given_start_is_kept_where_it_is_better_under_the_loss(recipe):
    graph = PoseGraph(data="synthetic", poses=40).build()
    text = graph.export(graph.x0)[".g2o"] + "EDGE_SE2 5 30 9 9 3 400 0 0 400 0 2500"
    starts = [recipe(text, loss=loss).build().provenance["start"] for loss in ("linear", "cauchy")]
    assert starts == ["chordal", "given"]


def test_a_users_config_gets_todays_error_and_a_stored_one_keeps_its_own(cli):
    shutil.copytree(ROOT / "tests/data/version-4/auto-sparse", "old")
    Path("mine/problem").mkdir(parents=True)
    own = "_target_: lmrun.problems.pose_graph.PoseGraph\ndata: synthetic\nposes: 3"
    Path("mine/problem/own.yaml").write_text(own)
    quick = "pictures=false", "stop.iterations=0"
    assert cli("solve", "--config-dir=mine", "problem=own", *quick, "out=own").status == 0
    assert (
        cli("solve", "--config-path=old", *quick, "solver.subproblem=dense", "out=again").status
        == 0
    )
    assert "error: g2o" in Path("own/config.yaml").read_text()
    assert "error: ceres" in Path("again/config.yaml").read_text()
    arguments = json.loads(Path("old/result.json").read_text())["arguments"]
    assert "holds a different run" in cli("solve", *arguments, "out=old").err
    assert (
        cli("solve", *arguments, "problem.error=ceres", "problem.start=given", "out=old").status
        == 0
    )
    assert result_of("old")["compile_seconds"] == pytest.approx(6.96, 1e-3)  # it has not run again


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "least"),
    [
        ("g2o/intel.g2o", 45.005),
        ("g2o/sphere2500.g2o", 727.15),
        ("more-g2o/CSAIL.g2o.gz", 40.56),
        ("more-g2o/MIT.g2o.gz", 41.16),
        ("more-g2o/pose-landmark.g2o.gz", 474.10),
    ],
)
def test_public_files_reach_the_chi2_of_g2o(real_data, file, least):
    if not (path := Path(real_data, file)).exists():
        pytest.skip(f"{file} is not in LMRUN_DATA_DIR")
    result = lmrun.solve(problem := PoseGraph(str(path)).build())
    assert result.success
    assert problem.metrics(result.x)["chi2"] == pytest.approx(result.objective, 1e-10)
    assert result.objective == pytest.approx(least, 2e-4)
