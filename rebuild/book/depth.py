# cython: language_level=3
# mypy: disable-error-code="name-defined, attr-defined, has-type, valid-type, index"
# ruff: noqa: F821
"""Writes a record of a book's best levels, on both sides, whenever one of them changes. `Levels` calls it."""

import cython
import numpy as np
from cython.cimports.libc.stdint import INT64_MIN, int64_t, uint32_t
from cython.cimports.libc.string import memset
from cython.cimports.pcaps.base.huge_pages import free_pages, zeroed_pages
from cython.cimports.rebuild.book.ladder import Ladder, Rung
from cython.cimports.rebuild.records import Change, Head

from rebuild.records import depth_record


class Depth:
    """`take` gives the records since `begin`. They are valid until the next `begin`."""

    def __init__(self, levels: uint32_t) -> None:
        self.levels, self.dtype = levels, depth_record(levels)
        self.size = self.dtype.itemsize
        self.out = self.records = np.empty(0, np.uint8)
        self.written = cython.cast(
            cython.pointer[Rung], zeroed_pages(2 * INSTRUMENTS * cython.sizeof(Rung) * levels)
        )
        if not self.written:
            raise MemoryError

    def __dealloc__(self) -> None:
        free_pages(self.written, 2 * INSTRUMENTS * cython.sizeof(Rung) * self.levels)

    def take(self) -> np.ndarray:
        return np.frombuffer(self.records, self.dtype, self.count)

    def begin(self, most: cython.Py_ssize_t, new_buffer: cython.bint) -> cython.int:
        self.count = 0
        if most * self.size > self.out.shape[0] or new_buffer:
            self.out = self.records = np.empty(most * self.size, np.uint8)
        return 0

    def write(
        self, change: cython.pointer[cython.const[Change]], sides: cython.pointer[cython.const[Ladder]]
    ) -> cython.void:
        """Writes a record if the change's book differs from its last one."""
        levels: uint32_t = self.levels
        written: cython.pointer[Rung] = self.written + 2 * change.instrument * levels
        changed: cython.bint = False
        side: cython.int
        for side in range(2):
            if self.touched[change.instrument] >> side & 1:
                changed |= self.refresh(written + side * levels, sides + side)
        self.touched[change.instrument] = 0
        if not changed:
            return
        head = cython.cast(cython.pointer[Head], cython.address(self.out[self.count * self.size]))
        head[0] = Head(change.time_ns, change.recv_ns, change.seq, change.symbol, change.stale, True)
        prices = cython.cast(cython.pointer[int64_t], head + 1)
        shares: cython.pointer[int64_t] = prices + 2 * levels
        orders = cython.cast(cython.pointer[uint32_t], shares + 2 * levels)
        i: uint32_t
        for i in range(2 * levels):  # without branches, as books are short at random
            price: uint32_t = written[i].key ^ -cython.cast(uint32_t, i >= levels)  # an ask's key is inverted
            missing: int64_t = -cython.cast(int64_t, written[i].orders == 0)
            prices[i] = (price & ~missing) | (INT64_MIN & missing)
            shares[i], orders[i] = written[i].shares, written[i].orders
        self.count += 1

    def refresh(
        self, written: cython.pointer[Rung], ladder: cython.pointer[cython.const[Ladder]]
    ) -> cython.bint:
        """Copies the ladder's best levels over `written`, and returns whether any differed."""
        differences: int64_t = 0
        end: cython.pointer[Rung] = written + self.levels
        rungs: cython.pointer[Rung] = ladder.top.rungs
        count: uint32_t = ladder.top.count
        lower: uint32_t = ladder.lower_count
        while written < end and (count or lower):
            if not count:
                lower -= 1
                rungs, count = ladder.lower[lower].rungs, ladder.lower[lower].count
                continue
            count -= 1
            differences |= (rungs[count].key ^ written.key) | (rungs[count].orders ^ written.orders)
            differences |= rungs[count].shares ^ written.shares
            written[0] = rungs[count]
            written += 1
        if written < end and written.orders:  # the side has become shorter
            memset(written, 0, (end - written) * cython.sizeof(Rung))
            return True
        return differences != 0
