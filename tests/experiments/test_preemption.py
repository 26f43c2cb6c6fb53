"""Warnings of a pre-emption, dead workers, full queues and limits lose nothing."""

import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import in_subprocess, result_of

from lmrun import checks
from lmrun._support import memory
from lmrun.errors import InputError
from lmrun.experiments import launchers
from lmrun.experiments.launchers import Launcher
from lmrun.experiments.preemption import held_warning
from lmrun.runs.records import read_runs
from lmrun.runs.trace_file import read_trace

MODEL = """import os, signal, time, lmrun, numpy as np
from pathlib import Path
def build(fate="lives"):
    with Path(f"{fate}.starts").open("a") as starts:
        starts.write(".")
    if fate == "dies":
        os.kill(os.getpid(), signal.SIGKILL)
    if fate == "hangs":
        time.sleep(1000)
    if fate == "swells":
        held = np.ones(2**28)
        time.sleep(1000)
    calls = []
    def c(x):  # a black box, so that the signal arrives inside a callback from compiled code
        calls.append(1)
        if fate == "warned" and len(calls) == 300 and Path("warned.starts").read_text() == ".":
            os.kill(os.getpid(), signal.SIGUSR2)
        if fate == "dawdles" and len(calls) == 300:
            time.sleep(4)
        return np.array([x[0] - 1, 10 * (x[1] - x[0] ** 2)])
    return lmrun.Problem(c=c, jac="2-point", x0=[-1.2, 1.0])
"""
JOB = "problem=custom", "problem.source=model.py:build", "solver=pg", "stop.iterations=200"


@pytest.fixture(autouse=True)
def model(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)


def by_fate(folder):
    return {r.parameters["problem.args.fate"]: r for r in read_runs([Path(folder)])[0]}


def test_a_warning_reaches_its_handler_only_after_the_block():
    calls = []
    previous = signal.signal(signal.SIGUSR2, lambda *_: calls.append("handler"))
    try:
        with held_warning(), held_warning() as is_warned:
            signal.raise_signal(signal.SIGUSR2)
            calls.append(is_warned.is_set())
    finally:
        signal.signal(signal.SIGUSR2, previous)
    assert calls == [True, "handler"]


@pytest.mark.slow
def test_a_warning_without_a_scheduler_ends_the_run_with_a_checkpoint(tmp_path):
    outcome = in_subprocess("solve", *JOB, "problem.args.fate=warned", "out=run", cwd=tmp_path)
    assert outcome.status == 130, outcome
    assert "SIGUSR2" in outcome.out
    assert (tmp_path / "run/checkpoint.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits",
    [(), ("limits.extra_seconds=200",)],
    ids=["plain", "limited"],
)
def test_a_warned_job_is_requeued_and_goes_on_even_under_overwrite(cli, tmp_path, limits):
    pytest.importorskip("submitit")
    grid = "solve", "-m", *JOB, "problem.args.fate=warned,lives", "overwrite=true", "out=grid"
    # A job that started anew would repeat its first 300 calls.
    model = MODEL.replace(
        "calls.append(1)", "calls.append(1); open(f'{fate}.calls', 'a').write('.')"
    )
    (tmp_path / "model.py").write_text(model)
    outcome = in_subprocess(*grid, *limits, "hydra/launcher=submitit_local", cwd=tmp_path)
    assert outcome.status == 0, outcome
    assert "interrupted" not in outcome.err
    assert Path("warned.starts").read_text() == ".."
    warned, lives = (by_fate("grid")[fate].folder / "trace.csv" for fate in ("warned", "lives"))
    assert (
        read_trace(warned).drop(columns="seconds").equals(read_trace(lives).drop(columns="seconds"))
    )
    assert len(Path("warned.calls").read_text()) < len(Path("lives.calls").read_text()) + 200


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["submitit_local", "joblib"])
def test_a_dead_worker_takes_no_other_with_it(cli, tmp_path, launcher):
    pytest.importorskip(launcher.removesuffix("_local"))
    chosen = [f"hydra/launcher={launcher}", *["hydra.launcher.n_jobs=2"] * (launcher == "joblib")]
    fates = "problem.args.fate=dies,dawdles,lives"
    outcome = in_subprocess("solve", "-m", *JOB, fates, *chosen, "out=grid", cwd=tmp_path)
    assert outcome.status == 1, outcome
    statuses = {fate: record.status for fate, record in by_fate("grid").items()}
    assert statuses == {"dies": "crashed", "dawdles": "iteration_limit", "lives": "iteration_limit"}
    assert "crashed" in outcome.out


@pytest.mark.slow
def test_a_job_is_ended_at_a_limit_and_the_others_go_on(cli):
    fates = "problem.args.fate=swells,dies,lives"
    assert cli("solve", "-m", *JOB, fates, "limits.memory_gb=1.5", "out=grid").status == 1
    records = by_fate("grid")
    assert "1.5 GB" in records["swells"].message
    assert "SIGKILL" in records["dies"].message
    assert result_of(records["lives"].folder)["iterations"] == 200

    status, out, _ = cli("solve", *JOB, "problem.args.fate=hangs", "limits.extra_seconds=2")
    assert status == 1
    assert "limit of 2 s before its first step" in out
    assert cli("solve", *JOB, "limits.memory_gb=-1").status == 2


@pytest.mark.slow
@pytest.mark.parametrize("limits", [(), ("limits.memory_gb=5",)])
def test_limits_do_not_change_how_a_single_run_meets_bad_input(cli, limits):
    assert cli("solve", *JOB, *limits, "out=run").status == 0
    trace = Path("run/trace.csv").read_bytes()
    Path("run/checkpoint.npz").write_text("torn")
    status, _, err = cli("resume", "run", "stop.iterations=300")
    assert (status, "checkpoint" in err) == (2, True)
    assert Path("run/trace.csv").read_bytes() == trace

    status, _, err = cli("solve", *JOB, *limits, "problem.source=model.py:missing", "out=other")
    assert (status, "missing" in err) == (2, True)
    assert not Path("other/error.txt").exists()


def launcher_of(kind, job_gb=None, **settings):
    return Launcher({"_target_": f"plugin.{kind}Launcher", **settings}, job_gb)


def test_one_machine_gets_as_many_jobs_as_its_cores_and_memory_hold(monkeypatch):
    monkeypatch.setattr(launchers, "usable_cores", lambda: 8)
    monkeypatch.setattr(checks, "total_memory", lambda: 20e9)
    assert launcher_of("Local").concurrency(100) == 8
    assert launcher_of("Local").concurrency(3) == 3
    assert launcher_of("Local", cpus_per_task=4).concurrency(100) == 2
    assert launcher_of("Local", mem_gb=6).concurrency(100) == 3
    assert launcher_of("Local", job_gb=50).concurrency(100) == 1


def test_jobs_are_sent_as_there_is_room(tmp_path, monkeypatch):
    monkeypatch.setattr(launchers, "usable_cores", lambda: 2)
    monkeypatch.setattr(launchers, "_POLL_SECONDS", 0)
    running, loads, failures = set(), [], []

    class Handle:
        def __init__(self, job):
            self.job, self.polls = job, job % 3
            result = tmp_path if job != 5 else tmp_path / "none"
            self.paths = SimpleNamespace(result_pickle=result, stderr="log")
            running.add(job)
            loads.append(len(running))

        def done(self):
            self.polls -= 1
            if self.polls < 0:
                running.discard(self.job)
            return self.polls < 0

        def exception(self):
            return None

        stderr = exception

    def note_failure(index, failure):
        failures.append(index)

    handles = launcher_of("Local").drain(
        [*range(11)], lambda jobs: [*map(Handle, jobs)], note_failure, tmp_path
    )
    assert sorted(handle.job for handle in handles) == [*range(5), *range(6, 11)]
    assert (max(loads), failures, running) == (2, [5], set())


@pytest.mark.parametrize(
    ("membership", "files", "environment"),
    [
        ("0::/job/step", {"job/memory.max": 2**29, "job/step/memory.max": "max"}, {}),
        ("0::/", {"memory.max": 2**29}, {}),
        ("3:cpu:/a\n4:memory:/on/the/host", {"memory/memory.limit_in_bytes": 2**29}, {}),
        ("0::/", {}, {"SLURM_MEM_PER_NODE": "512"}),
        ("0::/", {}, {"SLURM_MEM_PER_CPU": "128", "SLURM_CPUS_ON_NODE": "4"}),
    ],
)
def test_memory_checks_know_a_lower_limit(tmp_path, monkeypatch, membership, files, environment):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    checks.require_memory("this", 2**29)
    with pytest.raises(InputError, match=r"this needs about 1\.0 GB.*may use 0\.5 GB"):
        checks.require_memory("this", 1e9)
