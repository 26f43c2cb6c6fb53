"""A sweep's progress on stderr."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import TimeElapsedColumn

from .._driver.progress import progress_bar, say
from ..runs.records import Record


@contextmanager
def sweep_progress(total: int, pending: int) -> Iterator[Callable[[Record], None]]:
    say(f"{total} jobs" + (f", of which {total - pending} are finished" if pending < total else ""))
    done = total - pending
    bar = progress_bar(TimeElapsedColumn(), auto_refresh=True)
    task = bar.add_task(f"{done}/{total} jobs", total=total, completed=done)

    def job_ended(record: Record) -> None:
        nonlocal done
        done += 1
        outcome = record.message if record.error else f"F {record.final['objective']:.4e}"
        say(f"[{done}/{total}] {record.folder.name}: {record.status}, {outcome}")
        bar.update(task, description=f"{done}/{total} jobs", completed=done)

    if bar.disable:
        yield job_ended
        return
    with bar:
        yield job_ended
