"""The process that `limits.supervise` starts. It reads one job from its standard input."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from threading import Thread
from time import sleep

import psutil

from ..errors import INTERRUPTED
from ..machine import collect_garbage_seldom, keep_freed_memory

_POLL_SECONDS = 0.1


def main() -> None:
    collect_garbage_seldom()
    keep_freed_memory()
    order = json.loads(sys.stdin.readline())
    Thread(target=_end_with, args=[order["supervisor"]], daemon=True).start()

    from ..runs.job_config import Job
    from .job import crash_report, execute
    from .limits import report_error

    try:
        job, folder = Job(*order["job"]), Path(order["folder"])
        execute(job, folder, order["resume"], concurrency=order["concurrency"])
    except Exception as error:
        report_error(Path(order["report"]), error, crash_report(error))


def _end_with(supervisor: int) -> None:
    """Without it no limit holds, and another process may claim the folder.

    To wait for the end of the standard input would be simpler, but on Windows a thread that blocks
    on a pipe makes the import of NumPy hang.
    """
    with suppress(psutil.Error):
        process = psutil.Process(supervisor)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            sleep(_POLL_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
