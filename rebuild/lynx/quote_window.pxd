cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t

from rebuild.lynx.market cimport Market
from rebuild.lynx.vector cimport Vector

cdef enum:
    WINDOW_QUOTES = 1 << 19

# The QUOTE record of rebuild/nbbo/quotes.py.
cdef struct Quote:
    int64_t time_ns
    int32_t symbol
    uint32_t bid, ask

# A change in one symbol's NBBO. They are numbered from 1, and 0 is none.
cdef struct Requote:
    int64_t time_ns
    uint32_t nbbo[2]
    uint32_t before[2]
    uint32_t previous, next  # of the same symbol
    int32_t slot
    uint8_t applied

@cython.final
cdef class QuoteWindow:
    cdef Vector ring
    cdef uint32_t oldest, newest  # the oldest that is not yet applied, and the last added
    cdef int64_t spacing_ns  # the least time so far between two quotes of a symbol
    cdef int add(self, const Quote *quote, int32_t slot, Market *market) except -1 nogil
    cdef void apply(self, Market *market, int64_t time_ns) noexcept nogil

    cdef inline Requote *at(self, uint32_t number) noexcept nogil:  # NULL for 0, or if overwritten
        if number == 0 or self.newest - number >= <uint32_t>WINDOW_QUOTES:
            return NULL
        return <Requote *>self.ring.data + number % WINDOW_QUOTES
    cdef inline Requote *first_pending(self) noexcept nogil:
        return self.at(self.oldest)
    cdef inline bint is_full(self) noexcept nogil:
        return self.newest + 1 - self.oldest >= <uint32_t>WINDOW_QUOTES
