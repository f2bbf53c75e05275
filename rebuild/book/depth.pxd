cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from pcaps.base.intrinsics cimport prefetch
from rebuild.book.ladder cimport Ladder, Rung
from rebuild.records cimport Change

cdef enum:
    INSTRUMENTS = 65536

@cython.final
cdef class Depth:
    cdef readonly object dtype
    cdef uint32_t levels
    cdef Rung *written  # `levels` for each side of each instrument, best first, as of its last record
    cdef uint8_t touched[INSTRUMENTS]  # a bit for each side that has changed within those levels since
    cdef object records
    cdef uint8_t[::1] out
    cdef Py_ssize_t count, size
    cdef int begin(self, Py_ssize_t most, bint new_buffer) except -1
    cdef void write(self, const Change *change, const Ladder *sides) noexcept nogil
    cdef bint refresh(self, Rung *written, const Ladder *ladder) noexcept nogil

    cdef inline void prefetch_book(self, uint32_t instrument) noexcept nogil:
        cdef uint32_t level
        for level in range(0, 2 * self.levels + 3, 4):  # four to a cache line
            prefetch(self.written + 2 * instrument * self.levels + level)

    # Notes a change at this ladder key. A missing level has key 0, so every key is within a short side.
    cdef inline void touch(self, uint32_t instrument, int side, uint32_t key) noexcept nogil:
        self.touched[instrument] |= (key >= self.written[(2 * instrument + side + 1) * self.levels - 1].key) << side
