# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type, valid-type"
"""Merges the feed with the NBBO in time order, and takes each change through this package's stages.

Quotes are read some way ahead of the feed, and wait in the window until the `Aligner` finds that Lynx has
them. The feed and the NBBO number their symbols differently, so both numbers map to a shared index, the slot,
under which the symbol's state is kept.
"""

import cython
import numpy as np
from cython.cimports.itch.events import (
    ADD,
    AMEND,
    BAD_TIME,
    BUST,
    CLOSE,
    DELETE,
    END,
    EXECUTE,
    HALT,
    HALT_ALL,
    OPEN,
    RESUME,
    RESUME_ALL,
)
from cython.cimports.libc.stdint import INT64_MIN, int32_t, int64_t, uint32_t
from cython.cimports.pcaps.base.intrinsics import prefetch
from cython.cimports.pcaps.base.record_pointers import records_in, writable_records_in
from cython.cimports.rebuild.lynx.alignment import Aligner
from cython.cimports.rebuild.lynx.constraints import Constraints
from cython.cimports.rebuild.lynx.display_cap import or_null
from cython.cimports.rebuild.lynx.display_tags import DisplayTags
from cython.cimports.rebuild.lynx.market import UNTIL_EXPLAINED, Findings, Market
from cython.cimports.rebuild.lynx.match_events import MatchEvents
from cython.cimports.rebuild.lynx.midpoint import MidpointBooks
from cython.cimports.rebuild.lynx.nbbo_join import new_slot, slot_of
from cython.cimports.rebuild.lynx.nbbo_judge import REFUTED, TRUSTED, NbboJudge
from cython.cimports.rebuild.lynx.own_book import OwnBook
from cython.cimports.rebuild.lynx.quote_window import Quote, QuoteWindow, Requote
from cython.cimports.rebuild.lynx.vector import Vector
from cython.cimports.rebuild.records import (
    BUY,
    MIDPOINT_BOOK,
    SELL,
    TAG_UNKNOWN,
    VISIBLE_BOOK,
    Change,
    Head,
    Trade,
)
from cython.cimports.rebuild.tables.lynx import CLOSED, NbboRow

from rebuild import records
from rebuild.nbbo.quotes import QUOTE
from rebuild.tables.lynx import NBBO_ROW

PREFETCH = cython.declare(cython.Py_ssize_t, 8)  # quotes ahead
# Changes are prefetched for this many at a time. A prefetch that misses the TLB holds up the processor, and
# only those that are issued together wait together.
GROUP = cython.declare(cython.int, 16)


class NbboJoin:
    def __init__(self, tables: frozenset[str], has_nbbo: bool, aligns: bool, looks_ahead: bool) -> None:
        self.own_book, self.tags, self.events = OwnBook(looks_ahead), DisplayTags(), MatchEvents()
        self.window = QuoteWindow()
        self.judge = NbboJudge(self.window, aligns, looks_ahead)
        self.aligner = Aligner(self.window, self.judge)
        self.constraints, self.midpoint = Constraints(has_nbbo), MidpointBooks(has_nbbo)
        self.has_nbbo = has_nbbo
        self.keeps_nbbo, self.keeps_constraints = "nbbo" in tables, "constraints" in tables
        self.nbbo, self.markets = Vector(NBBO_ROW), Vector(cython.sizeof(Market))
        self.feed_slots, self.quote_slots = Vector(cython.sizeof(int32_t)), Vector(cython.sizeof(int32_t))
        self.now.recv_ns = INT64_MIN
        self.tables = (
            ("midpoint", self.midpoint.rows),
            ("midpoint_depth", self.midpoint.depth),
            ("constraints", self.constraints.hindsight.rows),
            ("nbbo", self.nbbo),
        )

    def prepare(self, orders: int) -> None:
        vectors = [self.tags.states, self.tags.proofs]
        if self.keeps_constraints:
            self.constraints.index.make_room(orders - 1)
            vectors += [self.constraints.index.orders, self.constraints.index.chains]
        for vector in vectors:
            vector.prepare(orders)

    def add_symbol(self, slot: int32_t, of_feed: cython.bint) -> None:
        """Maps the next symbol number of the feed, or of the NBBO, to this slot."""
        if slot < 0:
            raise ValueError("a slot is not negative")
        new_slot(self.feed_slots if of_feed else self.quote_slots)[0] = slot
        self.markets.count = max(self.markets.count, slot + 1)
        self.markets.reserve(self.markets.count)
        self.midpoint.books.reserve(self.markets.count)

    def usage(self, slot: int32_t) -> tuple[bool, bool]:
        """Whether the slot's symbol has had orders, and quotes."""
        if not 0 <= slot < self.markets.count:
            raise IndexError(slot)
        return bool(self.market(slot).has_orders), self.market(slot).newest > 0

    def run(
        self,
        change_records: np.ndarray,
        ready: cython.Py_ssize_t,
        trade_records: np.ndarray,
        quote_records: np.ndarray,
        more_quotes: cython.bint,
        until_ns: int64_t,
    ) -> tuple[int, int]:
        """Takes quotes and the first `ready` changes in order. Returns how many changes and trades it took.

        The trades are those of the changes, in order. If `more_quotes`, it stops at the last quote.
        It also stops at a change that is later than `until_ns`, for which the quotes have not been read.
        """
        changes = cython.cast(cython.pointer[Change], writable_records_in(change_records, records.CHANGE))
        trades = cython.cast(cython.pointer[Trade], writable_records_in(trade_records, records.TRADE))
        quotes = cython.cast(cython.pointer[cython.const[Quote]], records_in(quote_records, QUOTE))
        change_count: cython.Py_ssize_t = len(change_records)
        trade_count: cython.Py_ssize_t = len(trade_records)
        quote_count: cython.Py_ssize_t = len(quote_records)
        ready = min(ready, change_count)
        done: cython.Py_ssize_t = 0
        traded: cython.Py_ssize_t = 0
        quoted: cython.Py_ssize_t = 0
        with cython.nogil:
            while quoted < quote_count or (done < ready and not more_quotes):
                if quoted < quote_count and (
                    done == ready
                    or quotes[quoted].time_ns - self.judge.max_offset_ns <= changes[done].time_ns
                ):
                    if quoted + 2 * PREFETCH < quote_count:
                        prefetch(quotes + quoted + 4 * PREFETCH)
                        slots = cython.cast(cython.pointer[int32_t], self.quote_slots.data)
                        prefetch(slots + quotes[quoted + 2 * PREFETCH].symbol)
                        prefetch(
                            self.market(slot_of(self.quote_slots, quotes[quoted + PREFETCH].symbol)).latest
                        )
                    self.read_quote(quotes + quoted)
                    quoted += 1
                    continue
                if changes[done].time_ns > until_ns:
                    break
                if done & (GROUP - 1) == 0 and done + 3 * GROUP <= change_count:
                    self.prefetch_changes(changes + done)
                is_trade: cython.bint = changes[done].trade >= 0 and traded < trade_count
                self.apply_change(
                    changes + done, changes + change_count, trades + traded if is_trade else cython.NULL
                )
                done, traded = done + 1, traded + is_trade
        return done, traded

    def take_rows(self) -> list[tuple[str, np.ndarray]]:
        """The new records of each table that has some, valid until the next `run`."""
        vector: Vector
        rows = []
        for table, vector in self.tables:
            if vector.count:
                rows.append((table, vector.take()))
        return rows

    def new_session(self) -> None:
        """Forgets the last session's midpoint totals, match numbers, halts and hours."""
        self.end_event()
        self.midpoint.fills.count, self.midpoint.ascending = 0, True
        self.midpoint.open = self.midpoint.halted = self.hours_known = False
        slot: int32_t
        for slot in range(self.markets.count):
            self.midpoint.book(slot).cumulative_shares, self.midpoint.book(slot).state = 0, CLOSED
            if self.market(slot).halted:
                self.apply_status(RESUME, slot)

    def finish(self) -> None:
        self.apply_due_quotes(self.now.time_ns + self.judge.tolerance_ns)
        self.end_event()
        self.constraints.finish(self.market(0), cython.address(self.now))

    def prefetch_changes(self, change: cython.pointer[Change]) -> cython.void:
        """Prefetches for later groups, in stages: a record, its slot, its state, then its neighbours."""
        i: cython.int
        for i in range(GROUP):
            prefetch(cython.address(change[4 * GROUP + i].symbol))
            prefetch(cython.address(change[4 * GROUP + i].odd_lot))
            prefetch(
                cython.cast(cython.pointer[int32_t], self.feed_slots.data) + change[2 * GROUP + i].symbol
            )
            later: cython.pointer[Change] = change + GROUP + i
            market: cython.pointer[Market] = self.market(slot_of(self.feed_slots, later.symbol))
            # A branch here would be mispredicted.
            handle: uint32_t = later.handle * ((not later.odd_lot) | (later.old_shares != 0))
            prefetch(market)
            prefetch(market.latest)
            prefetch(self.tags.state(handle))
            prefetch(self.constraints.index.linked(handle * self.keeps_constraints + 1))
        for i in range(GROUP if self.keeps_constraints and self.constraints.index.active else 0):
            if not (later := change + GROUP // 2 + i).odd_lot:
                self.constraints.prefetch_change(later, slot_of(self.feed_slots, later.symbol))

    def read_quote(self, quote: cython.pointer[cython.const[Quote]]) -> cython.int:
        slot: int32_t = slot_of(self.quote_slots, quote.symbol)
        if slot < 0:
            raise IndexError("a quote's symbol has no slot")
        self.last_quote_ns = quote.time_ns
        self.apply_due_quotes(quote.time_ns - self.judge.max_offset_ns)  # the feed may long be silent
        if self.window.is_full():
            crowded_out: int32_t = self.window.first_pending().slot
            self.apply_quote(crowded_out, self.now.time_ns)
            self.market(crowded_out).doubt = UNTIL_EXPLAINED
        return self.window.add(quote, slot, self.market(slot))

    def apply_due_quotes(self, time_ns: int64_t) -> cython.int:
        """Applies the quotes that Lynx must have had by this time."""
        quote: cython.pointer[Requote] = self.window.first_pending()
        while quote and quote.time_ns - self.judge.offset_ns + self.judge.tolerance_ns <= time_ns:
            if later := self.window.at(self.window.oldest + 2):
                prefetch(self.market(later.slot))
                prefetch(self.market(later.slot).latest)
                prefetch(self.midpoint.book(later.slot))
            expected_ns: int64_t = quote.time_ns - self.judge.offset_ns
            self.judge.see_settled_book(self.market(quote.slot), expected_ns)
            self.apply_quote(quote.slot, expected_ns)
            quote = self.window.first_pending()
        return 0

    def apply_quotes_through(self, quote: cython.pointer[Requote], time_ns: int64_t) -> cython.int:
        """Applies a quote that the feed showed at this time, and its symbol's earlier ones."""
        while quote and not quote.applied:
            first: cython.pointer[Requote] = self.window.at(self.market(quote.slot).pending)
            expected_ns: int64_t = first.time_ns - self.judge.offset_ns
            self.apply_quote(quote.slot, time_ns if first == quote else min(expected_ns, time_ns))
        return 0

    def apply_quote(self, slot: int32_t, time_ns: int64_t) -> cython.int:
        """Applies the symbol's first pending quote, at this time, or at `now` if that is later."""
        market: cython.pointer[Market] = self.market(slot)
        if time_ns > self.events.end_ns:
            self.end_event()
        time_ns = max(time_ns, self.now.time_ns)
        self.aligner.apply(market, time_ns, self.own_book.pace_ns)
        if not market.known:
            return 0
        self.now.time_ns, self.now.recv_ns = time_ns, INT64_MIN
        self.write_nbbo(market)
        return self.update_symbol(slot, True)

    def apply_change(
        self, change: cython.pointer[Change], end: cython.pointer[Change], trade: cython.pointer[Trade]
    ) -> cython.int:
        """Applies one change. The later ones, up to `end`, are only looked at."""
        if self.has_nbbo:
            self.apply_due_quotes(change.time_ns)
        if change.time_ns > self.events.end_ns:
            self.end_event()
        slot: int32_t = slot_of(self.feed_slots, change.symbol)
        if slot >= 0:
            market: cython.pointer[Market] = self.market(slot)
            if not market.known:
                market.known, market.symbol = True, change.symbol
                self.now = cython.cast(cython.pointer[Head], change)[0]
                if market.moves:
                    self.write_nbbo(market)
                if not change.effect:
                    self.update_symbol(slot)
            if change.listed:
                if change.action != DELETE:  # the close deletes orders long after the last quote
                    market.has_orders, self.last_order_ns = True, change.time_ns
                    self.first_order_ns = self.first_order_ns or change.time_ns
                if not change.odd_lot:
                    self.tag_order(change, end, trade, slot)
                elif change.old_shares and self.keeps_constraints:  # a board lot has become an odd one
                    self.constraints.forget(change, market)
            elif trade and trade.book == MIDPOINT_BOOK and self.has_nbbo and change.anomaly != BAD_TIME:
                self.check_midpoint(trade, market)
        self.now = cython.cast(cython.pointer[Head], change)[0]
        if self.keeps_constraints and self.has_nbbo and self.judge.trust != self.constraints.trust:
            self.constraints.set_trust(
                self.judge.trust, self.market(0), self.markets.count, cython.address(self.now)
            )
        if trade:
            if trade.action == EXECUTE and trade.book == VISIBLE_BOOK:
                trade.display_tag = change.display_tag if change.listed else TAG_UNKNOWN
            return self.apply_trade(change, trade, slot)
        return self.apply_status(change.effect, slot) if change.effect else 0

    def tag_order(
        self,
        change: cython.pointer[Change],
        end: cython.pointer[Change],
        trade: cython.pointer[Trade],
        slot: int32_t,
    ) -> cython.int:
        findings = cython.declare(Findings)
        found: cython.pointer[Findings] = cython.address(findings)
        market: cython.pointer[Market] = self.market(slot)
        if change.handle >= self.tags.proofs.capacity:
            self.tags.make_room(change.handle)
        if self.judge.tolerance_ns:  # the change may bring a quote in before it is due
            self.judge.see_settled_book(market, change.time_ns)
        self.own_book.read(change, end, market, found)
        position: cython.int = TAG_UNKNOWN
        if change.anomaly != BAD_TIME:
            position = self.own_book.position(change, market, found)
            if self.has_nbbo:
                by_nbbo: cython.int = self.position_by_nbbo(change, market, found)
                position = by_nbbo if position == TAG_UNKNOWN else position
        market.changed_ns = change.time_ns
        if change.action == ADD and self.events.used_up_count and not found.move.old_price:
            found.executable = self.events.executable_of_refresh(change)
        self.tags.tag(change, trade, market, found, position, self.judge.trust != REFUTED)
        return self.constraints.apply(change, trade, found, slot, market) if self.keeps_constraints else 0

    def position_by_nbbo(
        self, change: cython.pointer[Change], market: cython.pointer[Market], found: cython.pointer[Findings]
    ) -> cython.int:
        """Lets the change test the NBBO and show which quote is in force, then places it against the cap."""
        self.judge.see_change(change, market, found)
        if self.judge.trust == REFUTED:
            return TAG_UNKNOWN
        if market.pending:
            unmoved: cython.bint = self.tags.is_unmoved(change.handle, market)
            shown: cython.pointer[Requote] = self.aligner.shown_by_change(change, market, found, unmoved)
            self.apply_quotes_through(shown, found.move.time_ns or change.time_ns)
        if found.move.old_price:
            self.aligner.find_cause(change, market, found, self.tags.is_unmoved(change.handle, market))
        return self.aligner.position(change, market, found)

    def check_midpoint(self, trade: cython.pointer[Trade], market: cython.pointer[Market]) -> cython.int:
        """Tests the NBBO by a book's first trade in a Match Event."""
        if self.midpoint.book(market - self.market(0)).tally or not market.newest:
            return 0
        self.apply_quotes_through(
            self.aligner.shown_by_midpoint(market, trade.price, trade.time_ns), trade.time_ns
        )
        self.aligner.check_midpoint(market, trade.price, trade.time_ns)
        return 0

    def apply_trade(
        self, change: cython.pointer[Change], trade: cython.pointer[Trade], slot: int32_t
    ) -> cython.int:
        if trade.action in (BUST, AMEND):
            return self.midpoint.correct(trade, self.market(0))
        if slot < 0 or trade.book not in (VISIBLE_BOOK, MIDPOINT_BOOK):
            return 0
        if not self.hours_known:  # the feed was joined after the open
            self.apply_status(OPEN, -1)
        if self.events.is_over(trade.time_ns) or (
            trade.book == MIDPOINT_BOOK and self.midpoint.traded_at_other_price(slot, trade.price)
        ):
            self.end_event()
        self.events.add(change, trade)
        return self.midpoint.add(trade, slot, self.market(slot)) if trade.book == MIDPOINT_BOOK else 0

    def apply_status(self, effect: cython.int, slot: int32_t) -> cython.int:
        if effect in (HALT, RESUME):
            if slot < 0:
                return 0
            self.market(slot).halted = effect == HALT
            return self.update_symbol(slot)
        if effect in (HALT_ALL, RESUME_ALL):
            self.midpoint.halted = effect == HALT_ALL
        elif effect in (OPEN, CLOSE, END):
            self.midpoint.open, self.hours_known = effect == OPEN, True
        self.midpoint.end_event()
        for slot in range(self.markets.count):
            if self.market(slot).known:
                self.update_symbol(slot)
        return 0

    def update_symbol(self, slot: int32_t, requoted: cython.bint = False) -> cython.int:
        """Updates a symbol's stretches and Midpoint Book after its NBBO or trading state changes."""
        if self.keeps_constraints and self.constraints.trust != REFUTED:
            self.constraints.update_caps(slot, self.market(slot), cython.address(self.now), requoted)
        return self.midpoint.update_state(slot, self.market(slot), cython.address(self.now))

    def write_nbbo(self, market: cython.pointer[Market]) -> cython.int:
        if self.keeps_nbbo:
            self.aligned_ns = max(self.aligned_ns, market.applied_ns)
            self.new_nbbo_row()[0] = NbboRow(
                Head(market.quoted_ns, INT64_MIN, self.now.seq, market.symbol, False, True),
                or_null(market.nbbo[BUY]),
                or_null(market.nbbo[SELL]),
                self.aligned_ns,
                self.judge.trust == TRUSTED,
            )
        return 0

    def end_event(self) -> cython.int:
        self.events.end()
        return self.midpoint.end_event()
