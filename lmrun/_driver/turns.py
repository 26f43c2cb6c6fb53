"""Many runs that take turns, so that a slow one does not hold up the others.

The turns are counted in steps, and each round waits for all of its turns. So neither the clock nor
the number of threads decides what a run does, short of the time limit.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from itertools import count, islice
from math import inf
from time import monotonic
from typing import Any

from .._fit.review import FEW_VARIABLES
from .._jaxpr.context import host_settings
from .._model.explanations import explaining_callback_errors
from .._support.device import chosen_device
from ..machine import usable_cores
from ..oracles import Oracles
from ..stop import Ending, Status, Stop
from .run import Run, Watch

STEPS_PER_TURN = 40
#: From so many operations for c and J on, the model takes much longer than the method's Python.
_EXPENSIVE = 2e7
INTERRUPTED = Ending(Status.INTERRUPTED, "Ctrl-C or the callback ended the search.")


def step_cost(oracles: Oracles) -> int:
    """About the operations that the model needs for one step."""
    products = min(oracles.variables.size, FEW_VARIABLES) + 4
    return products * oracles.jacobian.c.summary.cost + 1


def is_expensive(oracles: Oracles) -> bool:
    return step_cost(oracles) > _EXPENSIVE


def threads_for(oracles: Oracles) -> int:
    """Only XLA's work runs in parallel. A user's Python and a factorisation cannot be shared."""
    jacobian, findings = oracles.jacobian, oracles.findings or {}
    has_python = jacobian.is_black_box or not jacobian.c.is_comparable
    has_factorisation = "analysis" in findings or not oracles.h.is_smooth
    return usable_cores() if is_expensive(oracles) and not (has_python or has_factorisation) else 1


class Limit:
    """What ends all runs: an interruption, or the seconds of `stop` from the call of `start`."""

    def __init__(self, stop: Stop) -> None:
        self._stop, self._started = stop, inf
        self._ending: Ending | None = None

    def start(self) -> None:
        self._started = min(self._started, monotonic())

    def end(self, ending: Ending = INTERRUPTED) -> None:
        self._ending = self._ending or ending

    def ending(self) -> Ending | None:
        return self._ending or self._stop.budget_spent(-1, max(monotonic() - self._started, 0))


@contextmanager
def mapping_on(threads: int, limit: Limit) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yields a `map`. After an exception such as Ctrl-C, the `limit` ends the threads' runs."""
    if threads == 1:
        yield map
        return

    def in_thread(function: Callable[[Any], Any], item: Any) -> Any:
        with host_settings(device):
            return context.copy().run(function, item)

    context, device, pool = copy_context(), chosen_device(), ThreadPoolExecutor(threads)
    try:
        yield lambda function, items: pool.map(lambda item: in_thread(function, item), items)
    except BaseException:
        limit.end()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def in_turns(
    begin: Callable[[int], Run],
    indices: Iterable[int],
    limit: Limit,
    threads: int = 1,
    monitor: Callable[[Run], None] | None = None,
    after_round: Callable[[list[Run]], None] = lambda runs: None,
) -> Iterator[tuple[int, Run | Exception]]:
    """Each run once it has ended, or what it has raised. After the `limit` no run begins.

    `monitor` sees every step, and `after_round` the runs that are waiting for their next turn.
    """
    watch, waiting = Watch(ending=limit.ending), iter(indices)
    watch = watch._replace(monitor=monitor, every_iteration=True) if monitor else watch
    runs: dict[int, Run] = {}

    def turn(index: int) -> Run | Exception | None:
        if index not in runs and limit.ending():
            return None
        try:
            with explaining_callback_errors():
                run = runs.get(index) or begin(index)
                limit.start()  # the model has been compiled
                skips = is_expensive(run.oracles)
                run.take_turn(STEPS_PER_TURN, watch._replace(skips_rejections=skips))
        except Exception as error:
            return error
        return run

    with mapping_on(threads, limit) as mapped:
        # The first run begins alone, and compiles. Ever more join, so that the early ones end soon.
        for joining in count(1):
            active = [*runs, *islice(waiting, 0 if limit.ending() else joining)]
            if not active:
                return
            for index, run in zip(active, mapped(turn, active), strict=True):
                if isinstance(run, Run) and run.conclusion is None:
                    runs[index] = run
                elif run is not None:
                    runs.pop(index, None)
                    yield index, run
            after_round([*runs.values()])
