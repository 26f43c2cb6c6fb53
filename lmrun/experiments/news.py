"""Telling when each job of a sweep has ended. Workers may be on other machines, so their folders
are the only news of them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from ..runs.records import Record
from .orders import Order


class News:
    """Calls `on_end` once for each order that ends."""

    def __init__(self, orders: Iterable[Order], on_end: Callable[[Record], None]) -> None:
        self.waiting, self.on_end = dict.fromkeys(orders), on_end

    def look_at(self, order: Order, may_be_requeued: bool = False) -> None:
        if order.has_ended() and not (may_be_requeued and order.is_preempted()):
            record = order.record()
            if record.result or record.error:
                del self.waiting[order]
                self.on_end(record)

    def look(self, may_be_requeued: bool = False) -> None:
        for order in list(self.waiting):
            self.look_at(order, may_be_requeued)

    @contextmanager
    def polled(self) -> Iterator[None]:
        """Not for jobs in this process: the thread would take the interpreter from a timed run."""
        over = Event()

        def poll() -> None:
            while not over.wait(0.5 + len(self.waiting) / 1000):
                self.look(may_be_requeued=True)

        thread = Thread(target=poll, daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()
