"""Progress on stderr: a live line on a terminal, and a few plain lines in a pipe."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from .run import Run


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def progress_bar(*columns: Any, auto_refresh: bool) -> Progress:
    return Progress(
        BarColumn(16),
        *columns,
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        auto_refresh=auto_refresh,
        refresh_per_second=1,
        transient=True,
        disable=not sys.stderr.isatty(),
    )


@contextmanager
def _display() -> Iterator[Callable[[Callable[[], tuple[str, float]]], None]]:
    """Yields a function that shows a line and a share of the work, whenever that is due.

    It draws between steps, so no thread competes with the solver.
    """
    bar = progress_bar(auto_refresh=False)
    task, started, due = bar.add_task("", total=1.0), monotonic(), 0.0

    def show(state: Callable[[], tuple[str, float]]) -> None:
        nonlocal due
        if (now := monotonic()) < due:
            return
        line, share = state()
        if bar.disable:
            say(line)
            due = now + max(5.0, (now - started) / 4)
            return
        bar.start()  # not earlier: a download has a bar of its own
        bar.update(task, description=line, completed=share, refresh=True)
        due = now + 0.15

    try:
        yield show
    finally:
        if not bar.disable:
            bar.stop()


@contextmanager
def run_progress(title: str) -> Iterator[Callable[[Run], None]]:
    """A monitor for the driver."""

    def state(run: Run) -> tuple[str, float]:
        row, stop = run.rows[-1], run.stop
        line = (
            f"{run.clock.seconds:5.1f} s  k {row['iteration']}  inner {row['inner_iterations']}  "
            f"F {run.best.objective:.4e}  ω {run.best.stationarity:.1e}"
        )
        used = (
            run.clock.seconds / (stop.seconds or 1e99),
            row["iteration"] / (stop.iterations or 1e99),
        )
        return line, max(used)

    say(f"{title}: setting up")
    with _display() as show:
        yield lambda run: show(lambda: state(run))


@contextmanager
def count_progress(total: int, things: str, delay: float) -> Iterator[Callable[..., None]]:
    """Yields a function that takes how many more of the `things` are done, and a remark.

    Nothing is shown within the first `delay` seconds.
    """
    started, done, is_shown = monotonic(), 0, delay == 0

    def add(more: int, remark: str = "") -> None:
        nonlocal done, is_shown
        done += more
        if is_shown := monotonic() - started >= delay:
            show(lambda: (f"{done:,} of {total:,} {things}{remark}", done / total))

    if is_shown:
        say(f"lmrun: setting up {total:,} {things}")
    with _display() as show:
        yield add
    if is_shown:
        say(f"{done:,} of {total:,} {things} in {monotonic() - started:.1f} s")
