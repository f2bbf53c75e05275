# cython: language_level=3
# mypy: disable-error-code="attr-defined"
"""Builds the `midpoint` and `midpoint_depth` tables from the trades in each symbol's Midpoint Book.

The book's orders are never published. Its trades in one Match Event make one `midpoint` row, timed at the
last trade, and one depth row for each broker and side. A bust or an amendment has a row of its own, so
`shares` always sums to `cumulative_shares`.

A book is `closed` outside market hours, else `halted` in a halt of the symbol or of the market, else
`no_midpoint` if an NBBO was supplied and it is missing, locked or crossed. A trade proves that there was a
midpoint, whatever that NBBO says.
"""

import cython
from cython.cimports.itch.events import BUST
from cython.cimports.libc.stdint import INT64_MIN, int32_t, int64_t, uint32_t
from cython.cimports.rebuild.lynx.display_cap import or_null
from cython.cimports.rebuild.lynx.market import Market
from cython.cimports.rebuild.lynx.midpoint import Book, BrokerShares, Fill, Tally
from cython.cimports.rebuild.lynx.vector import Vector
from cython.cimports.rebuild.records import BUY, SELL, Head, Trade
from cython.cimports.rebuild.tables.lynx import (
    BY_AMENDMENT,
    BY_BUST,
    BY_MATCH,
    BY_STATE,
    CLOSED,
    HALTED,
    NO_MIDPOINT,
    TRADING,
    DepthRow,
    MidpointRow,
)

from rebuild.tables.lynx import DEPTH_ROW, MIDPOINT_ROW


class MidpointBooks:
    """All Midpoint Books. The caller sizes `books` for every slot. `open` and `halted` are market-wide."""

    def __init__(self, has_nbbo: bool) -> None:
        self.rows, self.depth = Vector(MIDPOINT_ROW), Vector(DEPTH_ROW)
        self.tallies, self.brokers = Vector(cython.sizeof(Tally)), Vector(cython.sizeof(BrokerShares))
        self.books, self.fills = Vector(cython.sizeof(Book)), Vector(cython.sizeof(Fill))
        self.has_nbbo, self.ascending = has_nbbo, True

    def update_state(
        self, slot: int32_t, market: cython.pointer[Market], now: cython.pointer[Head]
    ) -> cython.int:
        """Writes a row if the symbol's state has changed."""
        state: cython.int = TRADING
        if not self.open:
            state = CLOSED
        elif self.halted or market.halted:
            state = HALTED
        elif self.has_nbbo and not 0 < market.nbbo[BUY] < market.nbbo[SELL]:
            state = NO_MIDPOINT
        book: cython.pointer[Book] = self.book(slot)
        if state != book.state:
            self.write_tally(book)
            book.state = state
            self.new_row()[0] = row_of(BY_STATE, book, market, now)
        return 0

    def traded_at_other_price(self, slot: int32_t, price: int64_t) -> cython.bint:
        """Whether the Match Event under way has traded in that book at another price."""
        link: uint32_t = self.book(slot).tally
        return link and self.tally(link).row.price != price

    def add(self, trade: cython.pointer[Trade], slot: int32_t, market: cython.pointer[Market]) -> cython.int:
        book: cython.pointer[Book] = self.book(slot)
        now = cython.cast(cython.pointer[Head], trade)
        if book.state == NO_MIDPOINT:
            book.state = TRADING
            self.new_row()[0] = row_of(BY_STATE, book, market, now)
        if not book.tally:
            new: cython.pointer[Tally] = self.new_tally()
            new.row, new.slot, new.first_broker = row_of(BY_MATCH, book, market, now), slot, 0
            book.tally = self.tallies.count
        tally: cython.pointer[Tally] = self.tally(book.tally)
        book.cumulative_shares += trade.shares
        tally.row.head, tally.row.match_event, tally.row.price = now[0], trade.match_event, trade.price
        tally.row.shares += trade.shares
        tally.row.trades += 1
        tally.row.cumulative_shares = book.cumulative_shares
        self.add_broker_shares(tally, BUY, trade.buy_broker, trade.shares)
        self.add_broker_shares(tally, SELL, trade.sell_broker, trade.shares)

        if self.fills.count and trade.match <= self.fill(self.fills.count - 1).match:
            self.ascending = False
        self.new_fill()[0] = Fill(trade.match, trade.shares, slot)
        return 0

    def correct(self, correction: cython.pointer[Trade], markets: cython.pointer[Market]) -> cython.int:
        """Applies a bust or amendment, unless its trade was in another book."""
        fill: cython.pointer[Fill] = self.find(correction.match)
        if not fill or fill.slot < 0:
            return 0
        book: cython.pointer[Book] = self.book(fill.slot)
        busted: cython.bint = correction.action == BUST
        shares: int64_t = 0 if busted else correction.shares
        self.write_tally(book)
        book.cumulative_shares += shares - fill.shares
        now = cython.cast(cython.pointer[Head], correction)
        row: cython.pointer[MidpointRow] = self.new_row()
        row[0] = row_of(BY_BUST if busted else BY_AMENDMENT, book, markets + fill.slot, now)
        row.price, row.shares, row.trades = correction.price, shares - fill.shares, -busted
        fill.shares, fill.slot = shares, -1 if busted else fill.slot
        return 0

    def end_event(self) -> cython.int:
        i: cython.Py_ssize_t
        for i in range(self.tallies.count):
            book: cython.pointer[Book] = self.book(self.tally(i + 1).slot)
            if book.tally == i + 1:
                self.write_tally(book)
        self.tallies.count = self.brokers.count = 0
        return 0

    def add_broker_shares(
        self, tally: cython.pointer[Tally], side: cython.int, broker: int32_t, shares: int64_t
    ) -> cython.int:
        self.brokers.reserve(self.brokers.count + 1)
        link: cython.pointer[uint32_t] = cython.address(tally.first_broker)
        while link[0]:
            broker_shares: cython.pointer[BrokerShares] = self.broker_shares(link[0])
            if broker_shares.broker == broker and broker_shares.side == side:
                broker_shares.shares += shares
                return 0
            link = cython.address(broker_shares.next)
        self.new_broker_shares()[0] = BrokerShares(shares, broker, 0, side)
        link[0] = self.brokers.count
        return 0

    def write_tally(self, book: cython.pointer[Book]) -> cython.int:
        """Writes the rows of what has traded in the book during the Match Event under way."""
        if not book.tally:
            return 0
        tally: cython.pointer[Tally] = self.tally(book.tally)
        book.tally = 0
        self.new_row()[0] = tally.row
        link: uint32_t = tally.first_broker
        while link:
            broker_shares: BrokerShares = self.broker_shares(link)[0]
            row: cython.pointer[DepthRow] = self.new_depth_row()
            row.head, row.match_event = tally.row.head, tally.row.match_event
            row.side, row.broker, row.shares = broker_shares.side, broker_shares.broker, broker_shares.shares
            link = broker_shares.next
        return 0

    def find(self, match: int64_t) -> cython.pointer[Fill]:
        """Returns the latest fill with this match number, by binary search if the numbers have only risen."""
        low: cython.Py_ssize_t = 0
        high: cython.Py_ssize_t = self.fills.count
        while low < high:
            middle: cython.Py_ssize_t = (low + high) // 2 if self.ascending else high - 1
            if self.fill(middle).match == match:
                return self.fill(middle)
            if self.ascending and self.fill(middle).match < match:
                low = middle + 1
            else:
                high = middle
        return cython.NULL


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def row_of(
    cause: cython.int, book: cython.pointer[Book], market: cython.pointer[Market], now: cython.pointer[Head]
) -> MidpointRow:
    """A row with nothing traded in it."""
    row = cython.declare(MidpointRow)
    row.head = Head(now.time_ns, now.recv_ns, now.seq, market.symbol, now.stale, True)
    row.cause, row.state, row.cumulative_shares = cause, book.state, book.cumulative_shares
    row.match_event, row.price, row.shares, row.trades = INT64_MIN, INT64_MIN, 0, 0
    row.bid, row.ask = or_null(market.nbbo[BUY]), or_null(market.nbbo[SELL])
    return row
