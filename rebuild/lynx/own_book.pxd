cimport cython
from libc.stdint cimport int64_t

from rebuild.lynx.market cimport Findings, Market
from rebuild.records cimport Change

cdef enum:
    LOOK_AHEAD = 256  # changes, of all symbols. A burst that runs on past them is not complete

@cython.final
cdef class OwnBook:
    cdef bint looks_ahead
    cdef Change deleted  # the last change, if it was a delete
    cdef bint delete_started_burst
    cdef int64_t changed_ns  # the last change to any order
    cdef int64_t shortest_ns  # the least time between two changes. It creeps up, to forget old ones
    cdef int64_t moved_ns  # the last move of any order
    cdef int64_t pace_ns  # a running median of the time between two moves in a burst
    cdef int64_t first_moved_order  # the first new number that a move took in this burst
    cdef void read(self, Change *change, Change *end, Market *market, Findings *found) noexcept nogil
    cdef int position(self, Change *change, Market *market, Findings *found) noexcept nogil
