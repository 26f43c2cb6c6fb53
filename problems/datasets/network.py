"""Downloads. Each runs in a child process, so that one that hangs can be ended."""

import hashlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn

from .dataset import Download, Unavailable

#: A source that sends nothing for this long is given up.
SILENCE_SECONDS = 8.0
#: What a child may take to start, or pip to query its indexes.
START_SECONDS = 45.0


def fetch_urls(downloads: Sequence[Download], scratch: Path) -> list[Path]:
    """Download and verify through tensorflow-datasets' download manager."""
    target = scratch / "downloads"
    command = [sys.executable, "-P", str(Path(__file__).with_name("tfds_worker.py"))]
    command += [str(target), json.dumps(downloads)]
    _supervise(command, target, sum(download.size for download in downloads), SILENCE_SECONDS)
    return [target / str(index) for index in range(len(downloads))]


def fetch_wheel(wheel: Download, scratch: Path) -> Path:
    """Download a wheel with the user's pip and its settings. Nothing in it is installed or run."""
    target = scratch / "wheel"
    command = [sys.executable, "-P", "-m", "pip", "download", wheel.address, "--dest", str(target)]
    command += ["--no-deps", "--only-binary", ":all:", "--no-input", "--ignore-requires-python"]
    command += ["--retries", "1", "--timeout", str(SILENCE_SECONDS), "--disable-pip-version-check"]
    _supervise(command, target, wheel.size, START_SECONDS)
    for path in target.glob("*.whl"):
        if hashlib.sha256(path.read_bytes()).hexdigest() == wheel.sha256:
            return path
    raise Unavailable(f"the wheel {wheel.address} has the wrong checksum")


def _supervise(command: list[str], target: Path, total: int, silence: float) -> None:
    """Run `command` while the files beside and below `target` keep growing."""
    scratch, console = target.parent, Console(stderr=True)
    columns = TextColumn("downloading"), BarColumn(), DownloadColumn()
    log = scratch / "log"
    with (
        log.open("wb") as output,
        Progress(*columns, console=console, disable=not console.is_terminal) as bar,
        subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=os.environ | {"TMPDIR": str(scratch)},  # pip's partial file counts as progress
        ) as child,
    ):
        task = bar.add_task("", total=total)
        seen, changed = (False, 0), time.monotonic()
        try:
            while child.poll() is None:
                time.sleep(0.05)
                now = target.exists(), _size(scratch) - log.stat().st_size
                if now != seen:
                    seen, changed = now, time.monotonic()
                    bar.update(task, completed=min(now[1], total))
                patience = silence if seen[0] else START_SECONDS
                if time.monotonic() - changed > patience:
                    raise Unavailable(f"no data came for {patience:g} s")
        finally:
            child.kill()
        if child.returncode:
            lines = log.read_text(errors="replace").strip().splitlines() or ["no reason given"]
            raise Unavailable(lines[-1][:300])
        bar.update(task, completed=total)


def _size(folder: Path) -> int:
    size = 0
    with suppress(FileNotFoundError):  # the child renames files as it goes
        for path in folder.rglob("*"):
            size += path.stat().st_size if path.is_file() else 0
    return size
