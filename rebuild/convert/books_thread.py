"""Runs a day in three stages at once: decoding on the caller's thread, then the books, then tags and rows.

A batch's result is collected a fixed number of batches later, so no row depends on the threads' timing.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from itch.decode.decoder import VALID_BATCHES
from itch.decode.timed_events import TimedMessages
from pcaps.base.threads import CORES, TaskQueue
from rebuild.pipeline import DueEvents, Rebuilder

FEWEST_MESSAGES = 1024  # a run of smaller batches is not worth handing over
WAITING_ROWS = 2  # batches


class ThreadedRebuilder(Rebuilder):
    """Its state may be read only after `settle` or `finish`, or from `after_batch`. Always `close` it.

    An error on one of its threads is raised by a later call.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.after_batch: Callable[[], None] = lambda: None
        # With two cores a thread for rows costs memory, and gains time only if there are tags too.
        self._has_rows_thread = CORES > 2 or (CORES == 2 and self._tagger is not None)
        self._orders.gives_records = self._levels.gives_records = self._has_rows_thread
        self._books, self._rows = TaskQueue("books"), TaskQueue("rows")
        self._deferred: list[Callable[[], None]] | None = None  # a list only on the books' thread
        self._flooded = self._has_failed = False
        self._recent_sizes: deque[int] = deque(maxlen=VALID_BATCHES)

    def write_rows(self) -> None:
        self._rows.wait()
        while self._deferred:
            self._deferred.pop(0)()

    def settle(self) -> None:
        super().settle()
        self._wait()

    def take_flood(self) -> bool:
        flooded, self._flooded = self._flooded, False
        return flooded

    def close(self) -> None:
        self._books.close()
        self._rows.close()
        self.after_batch = lambda: None  # it refers back to this object, which would keep the books in memory

    def _apply_all(self, events: DueEvents) -> None:
        self._recent_sizes.append(sum(len(event) for event in events if isinstance(event, TimedMessages)))
        if events and max(self._recent_sizes) >= FEWEST_MESSAGES:
            run = self._run_and_hand_on if self._has_rows_thread else self._run
            self._books.submit(self._unless_failed, run, events, self._names.counts())
            self._wait(0 if self._has_failed else VALID_BATCHES - 1)
        else:
            self._wait()
            if events:
                self._flooded |= self._unless_failed(self._run, events, self._names.counts())

    def _then(self, task: Callable[..., None], *arguments: Any) -> None:
        if self._deferred is None:
            task(*arguments)
        else:
            self._deferred.append(partial(task, *arguments))

    def _run(self, events: DueEvents, name_counts: tuple[int, int, int]) -> bool:
        """Returns whether the events brought a flood."""
        self._then(self._names.catch_up, name_counts)
        for event in events:
            self.apply(event)
        self.after_batch()
        return super().take_flood()

    def _run_and_hand_on(self, events: DueEvents, name_counts: tuple[int, int, int]) -> bool:
        tasks: list[Callable[[], None]] = []
        self._deferred = tasks
        flooded, self._deferred = self._run(events, name_counts), None
        self._rows.submit(self._unless_failed, lambda: [task() for task in tasks])
        self._rows.wait(WAITING_ROWS)
        return flooded

    def _unless_failed(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Work that was queued behind an error is not done."""
        try:
            return not self._has_failed and task(*arguments)
        except BaseException:
            self._has_failed = True
            raise

    def _wait(self, most_pending: int = 0) -> None:
        self._flooded |= any(list(self._books.results(most_pending)))
        if not most_pending:
            self._rows.wait()
