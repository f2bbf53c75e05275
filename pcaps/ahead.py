"""Runs a generator a few items ahead of its reader, on a thread of its own."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from queue import Empty, Queue
from threading import Thread
from typing import Generic, TypeVar

AHEAD = 2  # items

Item = TypeVar("Item")


class Ahead(Generic[Item]):
    """The thread starts at the first item, and closes the generator. Its errors are raised to the reader.

    A generator that `may_block` for ever, as on a silent pipe, cannot be woken, so it is not waited for.
    """

    def __init__(self, items: Generator[Item, None, None], name: str, may_block: bool) -> None:
        self._items, self._may_block = items, may_block
        self._queue: Queue[tuple[Item] | BaseException | None] = Queue(AHEAD)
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
