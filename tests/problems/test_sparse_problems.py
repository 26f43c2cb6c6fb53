"""Bundle adjustment and pose graphs: their residuals, their files and their runs."""

import bz2
import gzip
import lzma
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SOLVERS, result_of
from scipy.spatial.transform import Rotation

import lmrun
from lmrun import InputError, Stop
from lmrun._rotations import quaternion_of
from lmrun._support.catalog import default_solver, entry
from lmrun.problems.bundle import Bundle
from lmrun.problems.datasets import bal, g2o
from lmrun.problems.pose_graph import PoseGraph

BAL = """2 2 3
0 0 -1.5 2.25
1 0 3 -4e-1
1 1 0.5 0.5
0 0 0 0 0 -5 400 0 0
0.1 -0.2 0.3 1 0 -6 410 0.01 -0.001
0.5 0.25 1
-1 0 0.5
"""
G2O = """VERTEX_SE2 10 0 0 0
VERTEX_SE2 20 1.1 0 1.5
VERTEX_SE2 35 1 1.2 3.1
EDGE_SE2 10 20 1 0 1.57 4 1 0 5 0.5 6
EDGE_SE2 20 35 1 0 1.57 1 0 0 1 0 1
EDGE_SE2 35 10 1 1 3.14 1 0 0 1 0 0
"""
G2O_3D = """VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1
VERTEX_SE3:QUAT 1 1 0 0 0 0 0.6 0.8
EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1 1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1
"""
SAMPLES = {"bal": (Bundle, BAL), "g2o": (PoseGraph, G2O), "g2o in space": (PoseGraph, G2O_3D)}


@pytest.fixture
def load(tmp_path):
    def write_and_load(kind, content):
        path = tmp_path / "input"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return kind(str(path)).load()[0]

    return write_and_load


def assert_same(first, second):
    np.testing.assert_equal(first, second)


def test_the_samples_are_read_as_written(load):
    scene, graph = load(Bundle, BAL), load(PoseGraph, G2O)
    assert (scene.pairs.tolist(), scene.pixels[1, 1]) == ([[0, 0], [1, 0], [1, 1]], -0.4)
    assert (scene.cameras[1, 6], scene.points[1].tolist()) == (410, [-1, 0, 0.5])
    edges = graph.edges["EDGE_SE2"]
    assert (graph.ids, edges.ends.tolist()) == ([10, 20, 35], [[0, 1], [1, 2], [2, 0]])
    assert edges.information[0].tolist() == [[4, 1, 0], [1, 5, 0.5], [0, 0.5, 6]]


@pytest.mark.parametrize("name", SAMPLES)
def test_every_way_to_save_a_file_gives_the_same_data(load, name):
    kind, text = SAMPLES[name]
    plain, raw = load(kind, text), text.encode()
    commented = "# made by hand\n\n" + text.replace("\n", "  # so\n \n").replace(" ", " \t")
    variants = [text.replace("\n", end) for end in ("\r\n", "\r")]
    variants += [text.encode(codec) for codec in ("utf-8-sig", "utf-16")]
    variants += [module.compress(raw) for module in (gzip, bz2, lzma)]
    for content in (
        *variants,
        commented,
        text.rstrip(),
        (bal if kind is Bundle else g2o).as_text(plain),
    ):
        assert_same(load(kind, content), plain)


def test_vertices_may_come_in_any_order_and_after_the_edges(load):
    lines = G2O.splitlines()
    assert_same(load(PoseGraph, "\n".join(lines[3:] + lines[2::-1])), load(PoseGraph, G2O))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_graph_without_vertices_starts_from_its_edges(load, dim):
    chain = PoseGraph(data="synthetic", poses=3, dim=dim).load()[0]
    edges = "".join(line for line in g2o.as_text(chain).splitlines(True) if "EDGE" in line)
    np.testing.assert_allclose(load(PoseGraph, edges).poses, chain.poses, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("bal", BAL, "", "is empty"),
        ("bal", "2 2 3", "2 2", "line 1: a BAL file starts with the counts"),
        ("bal", "2 2 3", "2 -2 3", "line 1: a BAL file starts"),
        (
            "bal",
            "2 2 3",
            "2 2 99999999999999",
            "line 5: .* has 9; line 1 counts 99,999,999,999,999",
        ),
        ("bal", "2 2 3", "999999999999 2 3", "line 8: the file ends here"),
        ("bal", "3 -4e-1", "3", "line 3: an observation has 4 numbers"),
        ("bal", "-1 0 0.5\n", "-1 0", "line 8: the file ends here"),
        ("bal", "-1 0 0.5\n", "-1 0 0.5\n\n7", "line 10: the file goes on here"),
        ("bal", "410", "4,10", "line 6: '4,10' is not a finite number"),
        ("bal", "2.25", "nan", "line 2: 'nan' is not a finite"),
        ("bal", "1 1 0.5", "2 1 0.5", "line 4: there is no camera 2; they are 0 to 1"),
        ("bal", "1 1 0.5", "1 0.5 0.5", "line 4: there is no point 0.5"),
        ("bal", "0.25 1", "0.25 5", "line 2: the point has no projection"),
        ("g2o", G2O, BAL, "line 1: '2' is none of the g2o lines"),
        ("g2o", G2O, "VERTEX_SE2 1 0 0 0", "has no line with EDGE_SE2"),
        ("g2o", "0.5 6", "0.5", "line 4: EDGE_SE2 needs 11 numbers, and has 10"),
        ("g2o", "35 1 1.2", "20 1 1.2", "line 3: vertex 20 is already in line 2"),
        ("g2o", "0.5 6\n", "0.5 6 ", "line 4: 'EDGE_SE2' is not a finite number"),
        ("g2o", G2O, "VERTEX2 0 0 0 0", "line 1: VERTEX2 is of TORO's format"),
        (
            "g2o",
            G2O,
            G2O + "EDGE_SE2_XY 10 20 1 1 1 0 1",
            "line 7: .* needs a landmark, and vertex 20",
        ),
        ("g2o", G2O, G2O + "VERTEX_XY 20 1 1", "line 7: vertex 20 is already in line 2"),
        (
            "g2o",
            G2O,
            G2O + "EDGE_SE2_POINTXY_OFFSET 10 1 4 1 1 1 0 1",
            "line 7: .* no sensor offset 4",
        ),
        ("g2o", "20 35", "20 20", "line 5: the edge joins vertex 20 to itself"),
        ("g2o", "20 35", "20 3.5", "line 5: the id '3.5' is not an integer"),
        ("g2o", "1.2", "1e999", "line 3: '1e999' is not a finite"),
        ("g2o", G2O, G2O + "FIX 11", "line 7: the file has no vertex 11"),
        ("g2o", G2O, G2O + G2O_3D, "line 7: VERTEX_SE3:QUAT does not go with"),
        ("g2o in space", "0.6 0.8", "0 0", "line 2: the quaternion has the length 0"),
    ],
)
def test_a_damaged_file_gets_its_name_the_line_and_the_cause(load, name, old, new, message):
    kind, text = SAMPLES[name]
    with pytest.raises(InputError, match=f"input,? {message}"):
        load(kind, text.replace(old, new, 1))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_compressed_file_that_is_cut_or_inflates_too_far(load, monkeypatch, module):
    packed = module.compress(BAL.encode())
    for damaged in (packed[:-9], packed[:20] + bytes(20) + packed[40:]):
        with pytest.raises(InputError, match="input is a damaged"):
            load(Bundle, damaged)
    monkeypatch.setattr("lmrun.problems.datasets.archives.MAX_INFLATED_BYTES", 50)
    with pytest.raises(InputError, match="input inflates to"):
        load(Bundle, packed)


def test_a_file_too_large_for_the_machine_is_not_read(tmp_path):
    with (path := tmp_path / "huge.g2o").open("wb") as file:
        file.truncate(2**40)
    with pytest.raises(InputError, match=r"huge\.g2o is too large"):
        PoseGraph(str(path)).build()


@pytest.mark.parametrize("angle", [0, 3e-6, 1e-5, 1, 4])
def test_rotations_are_those_of_scipy(angle):
    vector = angle * np.array([[0.6, 0, -0.8]])
    np.testing.assert_allclose(quaternion_of(vector), Rotation.from_rotvec(vector).as_quat(), 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "file", "first", "last"),
    [
        (Bundle, "bal/problem-49-7776-pre.txt", 850_912.5, 13_344.26),
        (PoseGraph, "g2o/intel.g2o", 274.598, 22.2089),
        (PoseGraph, "g2o/sphere2500.g2o", 1_292_384, 677.009),
    ],
)
def test_real_files_reach_the_costs_of_ceres(real_data, kind, file, first, last):
    if not (path := Path(real_data, file)).exists():
        pytest.skip(f"{file} is not in LMRUN_DATA_DIR")
    like_ceres = {"error": "ceres", "start": "given"} if kind is PoseGraph else {}
    result = lmrun.solve(kind(str(path), **like_ceres).build(), stop=Stop(iterations=25))
    assert result.trace["objective"][0] / 2 == pytest.approx(first, rel=2e-6)
    assert result.objective / 2 == pytest.approx(last, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "suffix"),
    [
        (["problem=bundle", "problem.points=200"], "bal"),
        (["problem=pose_graph"], "g2o"),
        (["problem=pose_graph", "problem.dim=3", "problem.poses=100"], "g2o"),
    ],
    ids=["bundle", "plane", "space"],
)
def test_a_run_resumes_exactly_and_saves_a_file_that_starts_where_it_ended(cli, words, suffix):
    command = "solve", *words, "problem.data=synthetic", "problem.loss=soft_l1", "solver=auto"
    command += ("problem.start=given",) * (suffix == "g2o")
    assert cli(*command, "stop.iterations=2", "out=parts").status == 0
    assert cli("resume", "parts", "stop.iterations=6").status == 0
    assert cli(*command, "stop.iterations=6", "out=whole").status == 0
    parts, whole = (
        pd.read_csv(f"{n}/trace.csv").drop(columns="seconds") for n in ("parts", "whole")
    )
    pd.testing.assert_frame_equal(parts, whole, check_exact=True)
    assert "sparse factorisation" in result_of("whole")["method"]
    assert (result_of("whole")["warnings"], Path("whole/solution.png").exists()) == ([], True)

    shutil.copy(f"whole/solution.{suffix}", "saved")
    again = words[0], "problem.path=saved", "problem.loss=soft_l1", "solver=pg", "stop.iterations=0"
    assert cli("solve", *again, "out=again").status == 0
    assert result_of("again")["objective"] == pytest.approx(whole["objective"].min(), rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("solver", sorted(set(SOLVERS) - {"auto"}))
@pytest.mark.parametrize("name", ["bundle", "pose_graph"])
def test_every_solver_lowers_the_objective(name, solver):
    recipe = (
        Bundle(data="synthetic", points=9)
        if name == "bundle"
        else PoseGraph(data="synthetic", poses=9, start="given")
    )
    tuned = entry("problem", name).values["tuned"].get(solver, {})
    result = lmrun.solve(
        recipe.build(), replace(default_solver(solver), **tuned), Stop(iterations=3)
    )
    assert result.iterations == 3
    assert result.objective < result.trace["objective"][0]


@pytest.mark.slow
def test_fix_lines_hold_their_poses_and_a_robust_loss_ignores_a_false_edge(tmp_path):
    graph = PoseGraph(data="synthetic", poses=40).load()[0]._replace(fixed=[3])
    (path := tmp_path / "graph.g2o").write_text(g2o.as_text(graph))
    clean = lmrun.solve(PoseGraph(str(path)).build()).x
    assert (clean[3] == graph.poses[3]).all()
    assert (clean[0] != graph.poses[0]).all()
    path.write_text(g2o.as_text(graph) + "EDGE_SE2 5 30 9 9 1 400 0 0 400 0 400")
    plain, robust = (
        lmrun.solve(PoseGraph(str(path), loss=n, f_scale=3).build()).x for n in ("linear", "cauchy")
    )
    assert np.abs(robust - clean).max() < 0.1 < 1 < np.abs(plain - clean).max()


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [PoseGraph(data="synthetic", dim=2), Bundle(data="synthetic")])
def test_a_robust_loss_on_whole_measurements_keeps_the_sparse_method(x64, recipe):
    problem = replace(recipe, loss="cauchy", f_scale=2.0, axis=-1).build()
    result = lmrun.solve(problem)
    squares = np.sum(np.asarray(problem.c(result.x, *problem.args)) ** 2, axis=1)
    assert result.success
    assert "sparse factorisation" in result.method
    assert result.objective == pytest.approx(4 * np.log1p(squares / 4).sum(), 1e-12)
