cimport cython
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

from rebuild.lynx.clock_fit cimport ClockFit, Sample
from rebuild.lynx.market cimport Findings, Market
from rebuild.lynx.quote_window cimport QuoteWindow
from rebuild.lynx.vector cimport Vector
from rebuild.records cimport Change

cdef enum:
    UNJUDGED, TRUSTED, REFUTED

cdef enum:
    UNFITTED_NS = 5000000  # how far out the clock is assumed to be until it is fitted

# The HOUR record of verdict.py.
cdef struct Hour:
    int64_t start_ns, changes, trusted, refuted, fits, offset_sum_ns, scatter_sum_ns

# The PRICE_PAIR record of verdict.py.
cdef struct PricePair:
    int32_t symbol
    uint32_t displayed, quoted

# The day's totals. `bursts` of repricing and `midpoints` were tests of the NBBO. `inside` and `level` count
# Lynx's best prices that were inside it and equal to it. `quote_spacing_ns` is the least time between two
# quotes of a symbol.
cdef struct Totals:
    int64_t bursts, explained, midpoints, midpoints_missed, inside, level
    int64_t first_offset_ns, last_offset_ns, quote_spacing_ns, conflated

@cython.final
cdef class NbboJudge:
    cdef readonly Totals totals
    cdef readonly Vector hours, price_pairs
    cdef QuoteWindow window
    cdef ClockFit clock
    cdef bint aligns, looks_ahead
    cdef int trust
    cdef readonly int64_t max_offset_ns
    cdef int64_t offset_ns, tolerance_ns
    cdef int64_t hour_end_ns, confirmed_ns, burst_ns
    cdef int64_t closer_bursts  # those that followed the symbol's last sooner than any two quotes do
    cdef Market *burst_market
    cdef int lone_bursts  # since orders last moved together
    cdef int renumbering  # a running vote, positive if Lynx's own repricing gives orders new numbers
    cdef uint32_t midpoints_missed  # a bit for each of the latest checks
    cdef uint64_t inside  # likewise
    cdef int see_change(self, Change *change, Market *market, Findings *found) except -1 nogil
    cdef void see_burst(self, Market *market, Findings *found) noexcept nogil
    cdef void see_midpoint(self, bint agrees) noexcept nogil
    cdef void see_settled_book(self, Market *market, int64_t time_ns) noexcept nogil
    cdef void check_spacing(self, Market *market, int64_t time_ns) noexcept nogil
    cdef void collect(self, Market *market, Findings *found, bint forward, Sample *sample) noexcept nogil
    cdef void decide(self) noexcept nogil

    cdef inline Hour *hour(self) noexcept nogil:
        return <Hour *>self.hours.data + max(self.hours.count - 1, 0)
