cimport cython
from libc.stdint cimport int8_t, int16_t, uint8_t, uint32_t

from rebuild.lynx.market cimport Market
from rebuild.lynx.stretch cimport Resting, Stretch
from rebuild.lynx.vector cimport Vector
from rebuild.records cimport Head
from rebuild.tables.lynx cimport ConstraintRow

# A stretch that has ended, and that later evidence may yet prove.
cdef struct Waiting:
    Stretch stretch
    uint32_t earlier  # a link to the order's stretch before it, or to the next free record
    int16_t lead
    int8_t evidence
    uint8_t count  # this and the earlier ones

@cython.final
cdef class Hindsight:
    cdef readonly Vector rows
    cdef Vector waiting
    cdef uint32_t free
    cdef void update_bounds(
        self, Resting *order, uint32_t price, uint32_t near, Market *market
    ) noexcept nogil
    cdef void update_lead(self, Resting *order, uint32_t near, Market *market) noexcept nogil
    cdef int disprove(self, Resting *order, Market *market, Head *now) except -1 nogil
    cdef int add_ended(self, Resting *order, Market *market, Head *now) except -1 nogil
    cdef int flush(self, Resting *order, Market *market, Head *now) except -1 nogil
    cdef int write_waiting(self, Resting *order, Market *market, Head *now) except -1 nogil
    cdef int write(
        self, Resting *order, Stretch *stretch, int evidence, Market *market, Head *now
    ) except -1 nogil

    cdef inline Waiting *waiting_at(self, uint32_t link) noexcept nogil:
        return <Waiting *>self.waiting.data + link - 1
    cdef inline ConstraintRow *new_row(self) except NULL nogil:
        return <ConstraintRow *>self.rows.append()
