"""One use of each dependency, against a known answer. CI also runs these on the lowest versions."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import spsolve

import lmrun

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("shape", [(900, 1), (60, 60)], ids=["thin factor", "thick factor"])
def test_a_sparse_linear_fit_has_the_solution_of_its_normal_equations(shape):
    size, random = np.prod(shape), np.random.default_rng(0)
    rows, columns = (scipy.sparse.eye(n, k=1) - scipy.sparse.eye(n) for n in shape)
    parts = scipy.sparse.kron(rows, np.eye(shape[1])), scipy.sparse.kron(np.eye(shape[0]), columns)
    matrix = scipy.sparse.vstack(parts).tocsc()[:, random.permutation(size)]
    y = random.normal(size=2 * size)
    result = lmrun.least_squares(lambda x, a, y: a @ x - y, np.zeros(size), (matrix, y))
    assert result.success and "sparse factorisation" in result.method
    np.testing.assert_allclose(result.x, spsolve(matrix.T @ matrix, matrix.T @ y), atol=1e-8)


def test_ratings_in_a_file_become_a_sweep_a_table_and_a_report(cli, tmp_path):
    lines = [f"Zoë {u};film {i};{u * i},5" for u in range(1, 9) for i in range(1, 9)]
    (tmp_path / "r.csv").write_text("\n".join(["user;item;rating", *lines]), "cp1252")
    problem = "problem=nmf", "problem.path=r.csv", "problem.rank=2", "stop.iterations=30"
    assert cli("solve", "-m", *problem, "solver=auto,adam", "out=runs").status == 0
    solutions = [np.load(file) for file in tmp_path.glob("runs/*/solution.npz")]
    assert [solution["user_ids"][0] for solution in solutions] == ["Zoë 1"] * 2
    assert "1 of 1" in cli("table", "runs", "--target", "1e-3").out
    assert cli("report", "runs").status == 0 and (tmp_path / "runs/report.html").exists()


def test_a_network_learns_its_images(cli, tmp_path):
    problem = "problem=mnist", "problem.data=synthetic", "problem.samples=50", "problem.hidden=[32]"
    outcome = cli("solve", *problem, "solver=lbfgs", "stop.objective=0.1", "out=run")
    assert outcome.out.startswith("target_reached")
