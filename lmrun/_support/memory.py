"""How much memory this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def usable_bytes() -> int:
    """The machine's memory, or the lower limit of a container, a scheduler or `ulimit -v`."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limit(), *_ulimit()])


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control groups and of their ancestors, in versions 2 and 1."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, place in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        group = PurePosixPath(place.lstrip("/"))
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # "max" stands for no limit
                yield int((_CGROUPS / controllers / folder / name).read_text())


def _slurm_limit() -> Iterator[int]:
    """A cluster may enforce it without control groups. 0 stands for the whole node."""

    def number(name: str) -> int:
        return int(value) if (value := os.environ.get(name, "")).isdecimal() else 0

    by_cpus = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    if megabytes := number("SLURM_MEM_PER_NODE") or by_cpus:
        yield megabytes * 2**20


def _ulimit() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS") and (soft := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        yield soft
