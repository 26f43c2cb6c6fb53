"""Programs that follow the released manual keep working, and pickled results still open."""

import inspect
import pickle
from pkgutil import resolve_name

import numpy as np
import pytest
from helpers import ROOT

T = np.linspace(0, 2, 12)
Y = 1 + 2 * T + 0.1 * np.cos(7 * np.arange(12))
A = np.c_[np.ones(12), T]


def test_all_that_the_released_manual_names_has_its_parameters_in_their_order():
    """Each line of the file has a name, and the parameters that it had at its release."""
    for line in (ROOT / "tests/data/released-names.txt").read_text().splitlines():
        name, *released = line.split()
        found = resolve_name(name)
        if released:
            present = [p for p in inspect.signature(found).parameters if p in released]
            assert present == released, name


@pytest.fixture(scope="module")
def pickled():
    """Fits of the line a + b·T to Y, as the release 236863d pickled them."""
    return pickle.loads((ROOT / "tests/data/results-236863d.pickle").read_bytes())


@pytest.mark.parametrize(
    ("name", "inverse_covariance"),
    [
        ("plain", np.eye(12)),
        ("sigma", np.diag([0] + [100] * 11)),
        ("correlated", np.linalg.inv(0.01 * 0.5 ** abs(np.arange(12) - np.arange(12)[:, None]))),
    ],
)
def test_a_pickled_result_has_its_solution_and_its_errors(pickled, name, inverse_covariance):
    result, covariance = pickled[name], np.linalg.inv(A.T @ inverse_covariance @ A)
    x = covariance @ A.T @ inverse_covariance @ Y
    np.testing.assert_allclose([result.x["a"], result.x["b"]], x)
    np.testing.assert_allclose(result.covariance(absolute=True), covariance)
    np.testing.assert_allclose(result.residuals[1:], (A @ x - Y)[1:])
    total = result.propagate(lambda p: p["a"] + p["b"], absolute=True)
    np.testing.assert_allclose(total, [x.sum(), covariance.sum() ** 0.5])


@pytest.mark.parametrize("name", ["plain", "constrained", "kinked", "redundant"])
def test_a_pickled_result_can_be_shown_and_pickled_again(pickled, name, tmp_path):
    result = pickle.loads(pickle.dumps(pickled[name]))
    assert result.success and result.summary().startswith("converged")
    assert result.trace["objective"].iloc[-1] == pytest.approx(result.objective)
    assert len(result.multipliers) == (name == "constrained")
    result.plot(tmp_path / "fit.png")


@pytest.mark.parametrize("name", ["batch", "plain batch"])
def test_a_pickled_batch_has_its_errors(pickled, name):
    errors = np.sqrt(np.diag(np.polyfit(T, Y, 1, cov=True)[1]))
    np.testing.assert_allclose(pickled[name].to_frame()["b error"], [errors[0], 2 * errors[0]])
