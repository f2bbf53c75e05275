cimport cython
from libc.stdint cimport int8_t, int64_t, uint8_t, uint32_t

from rebuild.lynx.market cimport Market
from rebuild.lynx.store cimport Store
from rebuild.records cimport Change, Trade

# Why an order is known to be held back, if it is.
cdef struct Proof:
    uint32_t placed  # how often the NBBO had moved when the order took its display price
    uint32_t reach  # a price that it could trade at
    uint32_t near  # its own side of the NBBO then, or 0
    int8_t evidence
    uint8_t at_cap  # it was at the cap then
    int64_t held_ns  # the last change at which it held

@cython.final
cdef class Grades:
    cdef Store proofs  # by handle
    cdef readonly int64_t quoted, beyond
    cdef int grade(self, Change *change, Trade *trade, Market *market) except -2 nogil
    cdef int position(self, Change *change, Market *market) noexcept nogil
