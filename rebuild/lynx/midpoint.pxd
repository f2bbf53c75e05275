cimport cython
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint32_t

from rebuild.lynx.market cimport Market
from rebuild.tables.lynx cimport DepthRow, MidpointRow
from rebuild.lynx.vector cimport Vector
from rebuild.records cimport Head, Trade

# One symbol's Midpoint Book. A link is an index plus 1, and 0 is none.
cdef struct Book:
    int64_t cumulative_shares
    uint32_t tally  # a link, while the book has trades in the current Match Event
    int8_t state

# One book's totals in the current Match Event.
cdef struct Tally:
    MidpointRow row
    int32_t slot
    uint32_t first_broker

# The shares that one broker traded on one side, within a tally.
cdef struct BrokerShares:
    int64_t shares
    int32_t broker
    uint32_t next
    int8_t side

# A trade, kept in case it is busted or amended.
cdef struct Fill:
    int64_t match
    uint32_t shares
    int32_t slot  # -1 once it is busted

@cython.final
cdef class MidpointBooks:
    cdef readonly Vector rows, depth
    cdef Vector books  # by slot
    cdef Vector tallies, brokers, fills
    cdef bint ascending  # the match numbers in `fills` have only risen
    cdef bint has_nbbo, open, halted
    cdef int update_state(self, int32_t slot, Market *market, Head *now) except -1 nogil
    cdef bint traded_at_other_price(self, int32_t slot, int64_t price) noexcept nogil
    cdef int add(self, Trade *trade, int32_t slot, Market *market) except -1 nogil
    cdef int correct(self, Trade *correction, Market *markets) except -1 nogil
    cdef int end_event(self) except -1 nogil
    cdef int add_broker_shares(self, Tally *tally, int side, int32_t broker, int64_t shares) except -1 nogil
    cdef int write_tally(self, Book *book) except -1 nogil
    cdef Fill *find(self, int64_t match) noexcept nogil

    cdef inline Book *book(self, int32_t slot) noexcept nogil:
        return <Book *>self.books.data + slot
    cdef inline Tally *tally(self, uint32_t link) noexcept nogil:
        return <Tally *>self.tallies.data + link - 1
    cdef inline BrokerShares *broker_shares(self, uint32_t link) noexcept nogil:
        return <BrokerShares *>self.brokers.data + link - 1
    cdef inline Fill *fill(self, Py_ssize_t index) noexcept nogil:
        return <Fill *>self.fills.data + index
    cdef inline Tally *new_tally(self) except NULL nogil:
        return <Tally *>self.tallies.append()
    cdef inline BrokerShares *new_broker_shares(self) except NULL nogil:
        return <BrokerShares *>self.brokers.append()
    cdef inline Fill *new_fill(self) except NULL nogil:
        return <Fill *>self.fills.append()
    cdef inline MidpointRow *new_row(self) except NULL nogil:
        return <MidpointRow *>self.rows.append()
    cdef inline DepthRow *new_depth_row(self) except NULL nogil:
        return <DepthRow *>self.depth.append()
