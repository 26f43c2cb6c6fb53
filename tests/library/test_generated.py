"""A sample of the generated models. benchmarks/generated.py runs a thousand."""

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
    assert routes >= {"batch", "functional", "plain"}
    assert ("compiled" if family.core.size > 50 else "single call") in routes
