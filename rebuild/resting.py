# cython: language_level=3
# mypy: disable-error-code="name-defined, attr-defined, has-type"
# ruff: noqa: F821
"""The resting orders of every symbol, by order number.

They lie in one open-addressing table, at most a third full, so that a lookup is usually one cache line
and can be prefetched. The hash is seeded afresh each run: no choice of order numbers makes it slow.
Nothing that is written depends on where an order lies.
"""

import os
from typing import Any

import cython
import numpy as np
from cython.cimports.libc.stdint import int32_t, int64_t, uint32_t, uint64_t
from cython.cimports.libc.stdlib import free, realloc
from cython.cimports.pcaps.machine import scramble
from cython.cimports.rebuild.pages import free_pages, zeroed_pages

from pcaps.errors import LimitError

MAX_RESTING_ORDERS = 1 << 25


class Resting:
    def __init__(self, limit: int = MAX_RESTING_ORDERS) -> None:
        self.limit, self.seed = limit, int.from_bytes(os.urandom(8), "big")
        self.resize(128)

    def __dealloc__(self) -> None:
        free_pages(self.slots, (self.mask + 1) * cython.sizeof(Order))
        free(self.free_handles)

    def home(self, number: int64_t) -> cython.pointer[Order]:
        """Sixteen neighbouring numbers are scattered over one page: they are mostly live together."""
        mixed: uint64_t = scramble(cython.cast(uint64_t, number) >> 4 ^ self.seed)
        return self.slots + ((mixed ^ (number & 15) * 8) & self.mask)

    def find(self, number: int64_t) -> cython.pointer[Order]:
        """The order, or the empty slot where it would go."""
        place: uint64_t = self.home(number) - self.slots
        while self.slots[place].shares and self.slots[place].number != number:
            place = (place + 1) & self.mask
        return self.slots + place

    def reserve(self) -> cython.int:
        """Makes room for one more order. Orders may move."""
        if self.count >= self.limit:
            with cython.gil:
                raise LimitError(f"More than {self.limit:,} orders rest at once. Is this one venue's feed?")
        if 3 * self.count > cython.cast(int64_t, self.mask):
            with cython.gil:
                self.resize(2 * (self.mask + 1))
        return 0

    def resize(self, size: uint64_t) -> cython.int:
        handles = cython.cast(cython.pointer[uint32_t], realloc(self.free_handles, 4 * (size // 2 + 1)))
        if handles == cython.NULL:
            raise MemoryError
        self.free_handles = handles
        slots = cython.cast(cython.pointer[Order], zeroed_pages(size * cython.sizeof(Order)))
        if slots == cython.NULL:
            raise MemoryError
        old: cython.pointer[Order] = self.slots
        old_size: uint64_t = self.mask + 1 if old else 0
        self.slots, self.mask = slots, size - 1
        i: uint64_t
        with cython.nogil:
            for i in range(old_size):
                if old[i].shares:
                    self.find(old[i].number)[0] = old[i]
            free_pages(old, old_size * cython.sizeof(Order))
        return 0

    def new_handle(self) -> uint32_t:
        """The one released last, whose entries in other tables are likeliest to be in cache."""
        self.count += 1
        if self.count > self.handles:
            self.handles += 1
            return self.handles
        return self.free_handles[self.handles - self.count]

    def vacate(self, order: cython.pointer[Order]) -> cython.void:
        """Empties the slot, moving back any orders that had to pass it."""
        hole: uint64_t = order - self.slots
        place: uint64_t = (hole + 1) & self.mask
        while self.slots[place].shares:
            home: uint64_t = self.home(self.slots[place].number) - self.slots
            if (place - home) & self.mask >= (place - hole) & self.mask:
                self.slots[hole] = self.slots[place]
                hole = place
            place = (place + 1) & self.mask
        self.slots[hole].shares = 0

    def release(self, handle: uint32_t) -> cython.void:
        self.free_handles[self.handles - self.count] = handle
        self.count -= 1

    def in_queue_order(self, instrument: int32_t, before: int64_t, grouped: cython.bint = False) -> Any:
        """The numbers of an instrument's orders, or everyone's for -1, that were queued before then.

        If `grouped`, each instrument's come together.
        """
        found = np.empty((self.count + 1, 2), np.int64)
        out: int64_t[:, ::1] = found
        count: cython.Py_ssize_t = 0
        place: uint64_t
        with cython.nogil:
            for place in range(self.mask + 1):  # without branches, as slots are empty at random
                order: cython.pointer[Order] = self.slots + place
                out[count, 0] = order.arrival + (cython.cast(int64_t, order.instrument * grouped) << 32)
                out[count, 1] = order.number
                asked: cython.bint = (order.instrument == instrument) | (instrument < 0)
                count += asked & (order.shares != 0) & (order.arrival < before)
        return found[np.argsort(np.ascontiguousarray(found[:count, 0])), 1]
