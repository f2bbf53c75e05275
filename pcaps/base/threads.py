"""Work on other threads, with a bound on how much may be waiting."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from queue import Empty, Queue
from threading import Thread
from typing import Any, Generic, TypeVar

from pcaps.base.thread_priority import lower_priority

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
READ_AHEAD_ITEMS = 2

Item = TypeVar("Item")
Result = TypeVar("Result")


class TaskQueue:
    """Tasks for a pool of threads, collected in the order in which they were submitted.

    With a `niceness`, the threads run at a lower priority than the one that reads the feed.
    """

    def __init__(self, name: str, threads: int = 1, niceness: int | None = None) -> None:
        start = None if niceness is None else lambda: lower_priority(niceness)
        self._pool = ThreadPoolExecutor(threads, name, start)
        self._pending: deque[Future[Any]] = deque()

    def submit(self, task: Callable[..., Any], *arguments: Any) -> None:
        self._pending.append(self._pool.submit(task, *arguments))

    def results(self, most_pending: int = 0) -> Iterator[Any]:
        """The results of the oldest tasks, until no more than `most_pending` are left."""
        while len(self._pending) > most_pending:
            yield self._pending.popleft().result()

    def wait(self, most_pending: int = 0) -> None:
        """Blocks until no more than `most_pending` tasks are left. Raises the error of any that failed."""
        while self._pending and (len(self._pending) > most_pending or self._pending[0].done()):
            self._pending.popleft().result()

    def close(self, cancel: bool = False) -> None:
        self._pool.shutdown(cancel_futures=cancel)


def ordered_map(task: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Like `map`, on several threads, each of which works at most one item ahead of the reader."""
    tasks = TaskQueue("map", threads)
    try:
        for item in items:
            tasks.submit(task, item)
            yield from tasks.results(threads)
        yield from tasks.results()
    finally:
        tasks.close(cancel=True)


class ReadAhead(Generic[Item]):
    """Runs a generator a few items ahead of its reader, on a thread. Its errors are raised to the reader.

    `close` does not wait for a generator that `may_block` for ever, as on a silent pipe.
    """

    def __init__(self, items: Generator[Item, None, None], name: str, may_block: bool) -> None:
        self._items, self._may_block = items, may_block
        self._queue: Queue[tuple[Item] | BaseException | None] = Queue(READ_AHEAD_ITEMS)
        self._thread = Thread(target=self._run, name=name, daemon=True)
        self._started = self._closed = False

    def __iter__(self) -> Iterator[Item]:
        if not (self._started or self._closed):
            self._started = True
            self._thread.start()
        while not self._closed:
            entry = self._queue.get()
            if isinstance(entry, tuple):
                yield entry[0]
                continue
            self.close()
            if entry is not None:
                raise entry

    def close(self) -> None:
        self._closed = True
        with suppress(Empty):
            while True:
                self._queue.get_nowait()
        if self._started and not self._may_block:
            self._thread.join()

    def _run(self) -> None:
        try:
            with closing(self._items):
                for item in self._items:
                    self._queue.put((item,))
                    if self._closed:
                        return
            self._queue.put(None)
        except BaseException as error:
            self._queue.put(error)
