cimport cython
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint32_t

from rebuild.records cimport Change, Trade

cdef enum:
    GAPS = 64
    MOST_USED_UP = 256  # an event's earlier ones are forgotten

# An order whose displayed shares have all traded in the current Match Event.
cdef struct UsedUp:
    int64_t trade_price
    uint32_t display_price
    int32_t symbol, broker
    int8_t side, display_tag
    uint8_t has_reserve, refreshed

@cython.final
cdef class MatchEvents:
    cdef int64_t number, start_ns, last_trade_ns
    cdef int64_t end_ns  # the event under way is over after this, which is INT64_MAX if there is none
    cdef readonly int64_t gap_ns
    cdef int64_t gaps_ns[GAPS]  # a ring
    cdef int64_t gap_count
    cdef UsedUp used_up[MOST_USED_UP]  # a ring
    cdef int64_t used_up_count
    cdef int32_t final_turn_symbol
    cdef bint is_over(self, int64_t time_ns) noexcept nogil
    cdef void end(self) noexcept nogil
    cdef void add(self, Change *change, Trade *trade) noexcept nogil
    cdef void learn_gap(self, int64_t gap_ns) noexcept nogil
    cdef void set_stage(self, Trade *trade) noexcept nogil
    cdef uint32_t executable_of_refresh(self, Change *change) noexcept nogil
    cdef UsedUp *recent(self, int64_t age) noexcept nogil
