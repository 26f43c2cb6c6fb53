"""The length of the driver's calls, on a simulated clock."""

import pytest

from lmrun._driver.pacing import SLICE_SECONDS, Pacer


@pytest.mark.parametrize("first_share", [0.01, 1])
@pytest.mark.parametrize("trial_seconds", [1e-4, 0.03, 0.07, 0.15, 0.3])
def test_calls_stay_near_a_slice_even_if_the_first_trial_is_free(trial_seconds, first_share):
    pacer, calls = Pacer.after_start(10**6, trial_seconds), []
    for _ in range(10):
        budget = pacer.budget()
        calls.append(trial_seconds * (budget if calls else budget - 1 + first_share))
        pacer.sample_due(budget, calls[-1])
    assert max(calls) <= 2 * SLICE_SECONDS
    assert calls[-1] >= SLICE_SECONDS / 2
