"""Sweeps on a mock of Slurm, whose jobs the tests suspend, cancel and leave behind."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from time import monotonic, sleep

import pytest
from helpers import LMRUN, ROOT

from lmrun.experiments import slurm
from lmrun.runs.records import read_runs

SLURM = "hydra/launcher=submitit_slurm"
SWEEP = "solve", "-m", "problem.dim=3", "solver=pg", "stop.iterations=2", "pictures=false"
SWEEP += "out=grid", SLURM


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    pytest.importorskip("submitit")
    home = tmp_path / "cluster"
    home.mkdir()
    for command in ("sacct", "sbatch", "scancel", "scontrol", "squeue", "srun"):
        script = (ROOT / "tests/mock_slurm.py").read_text()
        (home / command).write_text(f"#!{sys.executable} -S\n{script}")
        (home / command).chmod(0o755)
    monkeypatch.setenv("PATH", f"{home}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    return home


@pytest.fixture
def start(cluster):
    processes = []

    def start(*arguments):
        with Path("log").open("w") as log:
            processes.append(subprocess.Popen([*LMRUN, *arguments], stdout=log, stderr=log))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def states(cluster):
    return {job.stem: job.read_text() for job in cluster.glob("*.job")}


def wait_for(condition):
    deadline = monotonic() + 120
    while not condition():
        assert monotonic() < deadline, Path("log").read_text()
        sleep(0.05)


@pytest.mark.parametrize(
    ("history", "has_ended"),
    [
        ("RUNNING SUSPENDED SUSPENDED SUSPENDED", False),
        ("RUNNING STOPPED STOPPED", False),
        ("RUNNING COMPLETING COMPLETING", False),
        ("RUNNING PREEMPTED PENDING PREEMPTED", False),
        ("RUNNING down down down", False),
        ("PENDING CANCELLED CANCELLED", True),
        ("RUNNING OUT_OF_MEMORY forgotten", True),
        ("forgotten forgotten", True),
    ],
)
def test_a_job_has_ended_when_the_queue_says_so(cluster, tmp_path, monkeypatch, history, has_ended):
    monkeypatch.setattr(slurm, "_FIRST_PAUSE", 0)
    queue, answers = slurm.Queue(tmp_path), []
    queue.add(["7_0"])
    for state in history.split():
        (cluster / "7_0.job").unlink(missing_ok=True)
        if state != "forgotten":
            (cluster / ("down" if state == "down" else "7_0.job")).write_text(state)
        answers.append(queue.has_ended("7_0"))
    assert answers == [False] * (len(answers) - 1) + [has_ended]


@pytest.mark.slow
def test_a_sweep_larger_than_an_array_is_split(cluster, start):
    (cluster / "runs").touch()
    assert start(*SWEEP, "seed=0,1,2").wait(250) == 0, Path("log").read_text()
    assert set(states(cluster)) == {"1_0", "1_1", "3"}
    assert [run.status for run in read_runs([Path("grid")])[0]] == ["iteration_limit"] * 3
    assert not Path("grid", slurm.SUBMITTED).exists()


@pytest.mark.slow
def test_a_cancelled_job_is_recorded_and_a_suspended_one_awaited(cluster, start):
    command = start(*SWEEP, "seed=0,1")
    wait_for(Path("grid", slurm.SUBMITTED).exists)
    (cluster / "1_0.job").write_text("SUSPENDED")
    (cluster / "1_1.job").write_text("CANCELLED")
    wait_for(lambda: "1_1 (CANCELLED)" in Path("log").read_text())
    assert (command.poll(), len(list(Path("grid").glob("*/error.txt")))) == (None, 1)
    command.terminate()
    assert command.wait(60) == 130
    assert states(cluster)["1_0"] == "CANCELLED"


@pytest.mark.slow
def test_jobs_that_outlive_their_command_are_not_submitted_again(cluster, start):
    command = start(*SWEEP, "seed=0,1")
    wait_for(Path("grid", slurm.SUBMITTED).exists)
    command.send_signal(signal.SIGKILL)
    command.wait()

    start("resume", "grid", SLURM)
    wait_for(lambda: "Waiting" in Path("log").read_text())
    (cluster / "1_0.job").write_text("FAILED")
    sleep(4)
    assert len(states(cluster)) == 2
    (cluster / "1_1.job").write_text("FAILED")
    wait_for(lambda: len(states(cluster)) == 4)


@pytest.mark.slow
def test_a_sweep_waits_at_the_limit_on_submitted_jobs(cluster, start):
    (cluster / "runs").touch()
    (cluster / "limit").write_text("0")
    command = start(*SWEEP, "seed=0,1")
    wait_for(lambda: "limit on submitted jobs" in Path("log").read_text())
    (cluster / "limit").write_text("1")
    assert command.wait(250) == 0, Path("log").read_text()
    assert set(states(cluster)) == {"1", "2"}
    assert [run.status for run in read_runs([Path("grid")])[0]] == ["iteration_limit"] * 2


@pytest.mark.slow
def test_jobs_on_another_cluster_are_followed_and_cancelled_there(cluster, start):
    (cluster / "remote").touch()
    command = start(*SWEEP, "seed=0,1", "+hydra.launcher.additional_parameters.clusters=other")
    wait_for(Path("grid", slurm.SUBMITTED).exists)
    (cluster / "1_1.job").write_text("FAILED")
    wait_for(lambda: "1_1 (FAILED)" in Path("log").read_text())
    assert len(list(Path("grid").glob("*/error.txt"))) == 1
    command.send_signal(signal.SIGKILL)
    command.wait()

    later = start("resume", "grid", SLURM)
    wait_for(lambda: "Waiting" in Path("log").read_text())
    sleep(3)
    later.terminate()
    later.wait(60)
    assert states(cluster) == {"1_0": "CANCELLED", "1_1": "CANCELLED"}


@pytest.mark.slow
def test_a_grid_in_a_config_file_is_submitted_once(cluster, start, cli):
    Path("grid.yaml").write_text(
        "defaults: [config, _self_]\nhydra: {mode: MULTIRUN, sweeper: {params: {seed: '0,1'}}}\n"
    )
    (cluster / "runs").touch()
    command = start("solve", "-cd", ".", "-cn", "grid", *SWEEP[2:])
    assert command.wait(250) == 0, Path("log").read_text()
    assert (len(states(cluster)), len(read_runs([Path("grid")])[0])) == (2, 2)
    assert "seed=0,1,2" in cli("solve", "-m", "+hydra.sweeper.params.seed='0,1'").err
