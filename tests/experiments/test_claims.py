"""The search of a figure's grids, and the claims that are decided from its runs."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lmrun.experiments.tuning import Halving, extended
from lmrun.runs.claims import arrivals, findings, slowdown
from lmrun.runs.job_config import Job
from lmrun.runs.records import Record


def job_of(solver, problem="rosenbrock", seed=0, seconds=64, **keys):
    config = {"problem": {"_name_": problem}, "solver": {"_name_": solver, **keys}, "seed": seed}
    return Job(config | {"stop": {"seconds": seconds, "objective": 1e-20}}, [])


def record_of(job, curve, status=None):
    """A run in which F is `curve(seconds)`, with a row and an oracle call every 0.1 s."""
    seconds = np.arange(1 + round(10 * job.config["stop"]["seconds"])) / 10
    trace = pd.DataFrame({"seconds": seconds, "objective": [*map(curve, seconds)]})
    trace = trace[trace["objective"].shift(fill_value=1) > 1e-20]
    trace = trace.assign(accepted=True, c_evals=trace.index, jvps=0, vjps=0)
    last = trace["objective"].iloc[-1]
    status = status or ("target_reached" if last <= 1e-20 else "time_limit")
    record = Record(Path(), job.config, {"status": status, "objective": last})
    vars(record)["trace"] = trace
    return record


def at_rate(digits_a_second, solver="proposed", **keys):
    return record_of(job_of(solver, **keys), lambda t: 10 ** (2 - min(digits_a_second * t, 30)))


def verdicts(claim, *records):
    return [row["verdict"] for row in findings([claim], records, "seconds")]


def test_halving_finds_the_late_winner_that_one_short_run_misses():
    def curve_of(job):
        mu = job.config["solver"]["mu"]
        head_start, rate = mu / 10, 0.12 if mu == 14 else 0.05
        return lambda t: 10 ** -(head_start * min(t, 1) + rate * t)

    halving = Halving(1, 64, finalists=1, distinct="solver.mu")
    jobs = [job_of("dp", mu=mu) for mu in range(1, 17)]
    rounds = halving.run(jobs, lambda jobs: [record_of(job, curve_of(job)) for job in jobs])
    sizes = [(len(runs), runs[0].parameters["stop.seconds"]) for runs in rounds]
    assert sizes == [(16, 1), (8, 2), (4, 4), (2, 8), (1, 64)]
    assert min(rounds[0], key=lambda r: r.final["objective"]).parameters["solver.mu"] == 16
    assert rounds[-1][0].parameters["solver.mu"] == 14


def test_halving_keeps_seeds_together_and_a_safe_step_length_alive():
    def run(jobs):
        def one(job):
            lipschitz, mu = (job.config["solver"][key] for key in ("lipschitz", "mu"))
            fails = lipschitz == 1 and job.config["stop"]["seconds"] > 20
            return record_of(job, lambda t: 1 / (1 + mu * t / lipschitz), fails and "diverged")

        return [*map(one, jobs)]

    grid = [(mu, lipschitz) for mu in range(1, 9) for lipschitz in (1, 100)]
    jobs = [job_of("dp", seed=s, mu=mu, lipschitz=L) for mu, L in grid for s in (0, 1)]
    *_, full = Halving(1, 64, 2, "solver.lipschitz").run(jobs, run)
    keys = "solver.mu", "solver.lipschitz", "seed"
    assert [[r.parameters[k] for k in keys] for r in full if not r.has_failed] == [
        [8, 100, 0],
        [8, 100, 1],
    ]


@pytest.mark.parametrize(
    ("best", "ends"), [(-2, (-4, 0)), (-1, (-4, 1)), (-5, (-7, 0)), (-20, (-7, 0)), (1, (-4, 3))]
)
def test_a_grid_grows_until_its_best_is_inside(best, ends):
    def run(jobs):
        values = [job.config["solver"]["rho_min"] for job in jobs]
        return [at_rate(10 / (1 + abs(math.log10(v) - best)), rho_min=v) for v in values]

    def jobs_at(value):
        return [job_of("proposed", rho_min=value)]

    jobs = [job for value in (1e-4, 1e-3, 1e-2, 0.1, 1) for job in jobs_at(value)]
    values = [
        r.parameters["solver.rho_min"] for r in extended(jobs, "solver.rho_min", jobs_at, run)
    ]
    assert values == [float(f"1e{power}") for power in range(ends[0], ends[1] + 1)]


def test_a_slowdown_is_the_ratio_of_rates_even_if_a_run_is_cut_off():
    for rate, other in ((1, 2), (0.1, 0.2), (0.25, 0.5)):
        slow, fast = at_rate(rate), at_rate(other)
        assert slowdown(slow, fast, "seconds") == pytest.approx(2, rel=0.02)
        assert slowdown(fast, slow, "oracles") == pytest.approx(0.5, rel=0.02)
    failed = record_of(job_of("dp"), lambda t: 1e-3, "diverged")
    assert slowdown(failed, fast, "seconds") == math.inf
    stuck = record_of(job_of("abo", seconds=0.2), lambda t: 100 - t, "stalled")
    assert slowdown(stuck, at_rate(0.01), "seconds") == math.inf


def test_the_main_claim_goes_by_each_baselines_best_setting():
    ours, slow = at_rate(1), at_rate(0.5, "dp", mu=1)
    assert verdicts("fastest", ours, slow, at_rate(1.1, "abo")) == ["holds"]
    assert verdicts("fastest", ours, slow, at_rate(2, "dp", mu=2)) == ["fails"]
    assert verdicts("fastest", ours, at_rate(9, "proposed-authors"), slow) == ["holds"]
    assert verdicts("fastest", ours) == []
    (row,) = arrivals([at_rate(0.5), at_rate(0.01, seed=1)], 1e-4).to_dict("records")
    assert list(row.values())[1:3] == ["12, –", "120, –"]


def test_superlinear_convergence_is_told_from_linear_and_from_unfinished():
    quadratic = record_of(job_of("proposed", seconds=0.7), lambda t: 0.5 ** (2 ** (10 * t)))
    assert verdicts("superlinear", quadratic) == ["holds"]
    assert verdicts("superlinear", at_rate(1)) == ["fails"]
    assert verdicts("superlinear", at_rate(0.01)) == ["undecided"]
    assert verdicts("superlinear", at_rate(1, problem="wave")) == []


def test_the_claims_on_the_baselines():
    early = record_of(job_of("dp", mu=10), lambda t: 10 ** (2 - 3 * min(t, 1) - t / 2))
    assert verdicts("dp", early, at_rate(1, "dp", mu=1)) == ["holds"]
    assert verdicts("dp", early, at_rate(0.4, "dp", mu=1)) == ["fails"]
    for problem, claim, expected in (("wave", "abo-small", "fails"), ("nmf", "abo-large", "holds")):
        runs = at_rate(5, problem=problem), at_rate(1, "abo", problem=problem)
        assert verdicts(claim, *runs) == [expected]


def test_the_claims_on_sensitivity():
    def grid(key, rates):
        return [at_rate(rate, **{key: value}) for value, rate in rates.items()]

    assert verdicts("rho-min", *grid("rho_min", {0.1: 2, 1: 3, 10: 1})) == ["holds"]
    assert verdicts("rho-min", *grid("rho_min", {0.1: 1, 1: 3, 10: 2})) == ["fails"]
    assert verdicts("rho-min", *grid("rho_min", {0.1: 3, 1: 2, 10: 1})) == ["undecided"]
    assert verdicts("lower-bound", *grid("lower_bound", {0: 3, -1e-6: 3, -1: 1})) == ["holds"]
    assert verdicts("lower-bound", *grid("lower_bound", {0: 3, -1e-6: 2, -1: 1})) == ["fails"]
