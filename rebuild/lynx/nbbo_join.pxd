cimport cython
from libc.stdint cimport int32_t, int64_t

from rebuild.lynx.alignment cimport Aligner
from rebuild.lynx.constraints cimport Constraints
from rebuild.lynx.display_tags cimport DisplayTags
from rebuild.lynx.market cimport Findings, Market
from rebuild.lynx.match_events cimport MatchEvents
from rebuild.lynx.midpoint cimport MidpointBooks
from rebuild.lynx.nbbo_judge cimport NbboJudge
from rebuild.lynx.own_book cimport OwnBook
from rebuild.lynx.quote_window cimport Quote, QuoteWindow, Requote
from rebuild.lynx.vector cimport Vector
from rebuild.records cimport Change, Head, Trade
from rebuild.tables.lynx cimport NbboRow

@cython.final
cdef class NbboJoin:
    cdef readonly OwnBook own_book
    cdef readonly NbboJudge judge
    cdef readonly DisplayTags tags
    cdef readonly Constraints constraints
    cdef QuoteWindow window
    cdef Aligner aligner
    cdef MatchEvents events
    cdef MidpointBooks midpoint
    cdef tuple tables
    cdef Vector nbbo
    cdef readonly int64_t first_order_ns, last_order_ns, last_quote_ns
    cdef Vector markets, feed_slots, quote_slots
    cdef Head now  # the latest message, or a quote after it
    cdef int64_t aligned_ns  # of the last row of `nbbo`
    cdef bint has_nbbo, keeps_nbbo, keeps_constraints, hours_known
    cdef void prefetch_changes(self, Change *change) noexcept nogil
    cdef int read_quote(self, const Quote *quote) except -1 nogil
    cdef int apply_due_quotes(self, int64_t time_ns) except -1 nogil
    cdef int apply_quotes_through(self, Requote *quote, int64_t time_ns) except -1 nogil
    cdef int apply_quote(self, int32_t slot, int64_t time_ns) except -1 nogil
    cdef int apply_change(self, Change *change, Change *end, Trade *trade) except -1 nogil
    cdef int tag_order(self, Change *change, Change *end, Trade *trade, int32_t slot) except -1 nogil
    cdef int position_by_nbbo(self, Change *change, Market *market, Findings *found) except -1 nogil
    cdef int check_midpoint(self, Trade *trade, Market *market) except -1 nogil
    cdef int apply_trade(self, Change *change, Trade *trade, int32_t slot) except -1 nogil
    cdef int apply_status(self, int effect, int32_t slot) except -1 nogil
    cdef int update_symbol(self, int32_t slot, bint requoted=*) except -1 nogil
    cdef int write_nbbo(self, Market *market) except -1 nogil
    cdef int end_event(self) except -1 nogil

    cdef inline Market *market(self, int32_t slot) noexcept nogil:
        return <Market *>self.markets.data + slot
    cdef inline NbboRow *new_nbbo_row(self) except NULL nogil:
        return <NbboRow *>self.nbbo.append()

cdef inline int32_t slot_of(Vector slots, int32_t symbol) noexcept nogil:  # -1 for no symbol
    return (<int32_t *>slots.data)[symbol] if 0 <= symbol < slots.count else -1
cdef inline int32_t *new_slot(Vector slots) except NULL:
    return <int32_t *>slots.append()
