"""The process that `limits.supervise` starts. It reads one job from its standard input."""

import json
import os
import sys
from pathlib import Path
from threading import Thread

from ..errors import INTERRUPTED
from ..machine import collect_garbage_seldom, keep_freed_memory


def main() -> None:
    collect_garbage_seldom()
    keep_freed_memory()
    order = json.loads(sys.stdin.readline())
    Thread(target=_end_with_the_supervisor, daemon=True).start()

    from ..runs.job_config import Job
    from .job import crash_report, execute
    from .limits import report_error

    try:
        job, folder = Job(*order["job"]), Path(order["folder"])
        execute(job, folder, order["resume"], concurrency=order["concurrency"])
    except Exception as error:
        report_error(Path(order["report"]), error, crash_report(error))


def _end_with_the_supervisor() -> None:
    """Without it no limit holds, and another process may claim the folder."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
