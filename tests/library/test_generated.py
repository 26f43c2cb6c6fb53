"""A sample of the generated models. benchmarks/generated.py runs a thousand."""

import crossed_models
import models
import pytest


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (3, 4, 6))])
def test_every_route_agrees_with_numpy_and_scipy(seed):
    family, routes = models.Family(seed), set()
    for member in (0, 3 if seed < 4 else 1):  # other scales, and from 3 on another global
        comparisons = list(models.compare(family.model(member)))
        assert {c.outcome for c in comparisons} == {"agrees"}, comparisons
        routes |= {c.ran for c in comparisons}
    assert family.is_vectorised == family.name.startswith("python_loop")
    assert routes >= {"batch", "functional", "plain", "host"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "routes"),
    [(1, ["functional", "float32"]), (2, ["single", "batch"]), (3, ["single"]), (5, ["single"])],
)
def test_crossed_features_agree_with_cvxpy_and_ipopt(seed, routes):
    family = crossed_models.Family(seed)
    for member in range(len(crossed_models.FILL_VALUES)):
        comparisons = list(crossed_models.compare(family, member, routes))
        assert {c.outcome for c in comparisons} == {"agrees"}, (family.name, member, comparisons)
