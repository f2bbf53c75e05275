"""Lynx ATS under periodic matching.

In a Collection Phase orders are entered, amended, cancelled and repriced, and nothing trades. A Match Event
then runs, for each symbol:

1. EOC-to-DAY. EOC orders, oldest first, take DAY orders at the DAY order's executable price: by price, then
   displayed before reserve, then broker, then time. Nothing trades if the NBBO is locked or crossed.
2. The EOC Final Turn. What is left of them, unless opted out, trades with other EOC orders at the midpoint.
3. EOC orders are cancelled, and icebergs whose display was used up are refreshed.
4. The Midpoint Book. Its pegs, oldest first, trade with each other at the midpoint by broker, anonymous or
   not, then time. A Post Only peg takes no turn. Its EOC pegs are then cancelled.

A DAY order in the Visible Book loses its time priority when its executable price changes, but not when only
its display price does. Other orders keep theirs as the NBBO moves. An incoming order that would trade
beyond the marketplace threshold is cancelled.
"""

from functools import partial

import numpy as np

from itch.clock import MICROSECOND_NS
from itch.ticks import is_tick, tick_size
from lynxbook.sim.engine.instructions import DayConfig, Instruction, Quote, Side
from lynxbook.sim.engine.model import MAX_UINT32, require
from lynxbook.sim.engine.orders import Order, by_broker_and_time, by_time
from lynxbook.sim.engine.thresholds import ThresholdModel
from lynxbook.sim.publishers.tradelogiq import Tradelogiq
from lynxbook.sim.venues.lynx_books import Books, is_passive
from lynxbook.sim.venues.lynx_prices import display_cap, display_price, executable_price

BLOCK = 1 << 16  # Match Event times drawn at once: a day has millions, nearly all empty


class Schedule:
    """The times of one group of symbols' Match Events, which depend only on the seed.

    Each follows the last by a static duration, plus or minus a uniformly random part of a window.
    """

    def __init__(self, day: DayConfig, open_ns: int, group: int = 0) -> None:
        self._shortest_ns = day.match_interval_ns - day.match_window_ns
        self._interval_count = 2 * day.match_window_ns // MICROSECOND_NS + 1
        self._bits = np.random.PCG64(day.seed).jumped(group)  # its raw stream is the same in every release
        stagger_us = day.match_interval_ns // MICROSECOND_NS * group // day.match_groups
        self._times_ns = np.array([open_ns - stagger_us * MICROSECOND_NS])
        self._first = 0  # the number of the block's first event; the open counts as event 0

    def after(self, time_ns: int) -> tuple[int, int]:
        """The number and time of the first Match Event later than `time_ns`. Call in time order."""
        while self._times_ns[-1] <= time_ns:
            extra_us = (self._bits.random_raw(BLOCK) % self._interval_count).astype(np.int64)
            self._first += len(self._times_ns)
            self._times_ns = self._times_ns[-1] + np.cumsum(self._shortest_ns + extra_us * MICROSECOND_NS)
        index = int(np.searchsorted(self._times_ns, time_ns, side="right"))
        return self._first + index, int(self._times_ns[index])


def check_terms(terms: Instruction, board_lot: int, tick: int) -> None:
    """Reject what Lynx does not accept."""
    day, midpoint = terms.tif == "day", terms.type == "midpoint_peg"
    require(
        terms.type in ("limit", "primary_peg", "market_peg", "midpoint_peg"), "Lynx has no such order type"
    )
    require(terms.tif in ("day", "ioc"), "Lynx takes no Fill or Kill or All or None orders")
    require((terms.shares or 0) % board_lot == 0, f"Lynx takes only whole board lots of {board_lot}")
    require(terms.type != "primary_peg" or day, "a Primary Peg must be a DAY order")
    require(terms.type != "market_peg" or not day, "a Market Peg must be an EOC order")
    require(terms.type != "limit" or terms.price, "a limit order needs a price")
    require(
        terms.type in ("primary_peg", "market_peg") or not terms.offset, "that order type takes no offset"
    )
    if terms.price and midpoint:
        require(2 * terms.price % tick_size(terms.price, tick) == 0, "the price is not a whole or half tick")
    elif terms.price:
        require(is_tick(terms.price, tick), "the price is not a whole tick")
    if terms.display is not None:
        require(day and not midpoint, "only a DAY order in the Visible Book can be an iceberg")
        require(terms.display > 0 and terms.display % board_lot == 0, "an iceberg displays whole board lots")
    require(
        not terms.min_size or midpoint or terms.display, "a minimum size needs an iceberg or a Midpoint Peg"
    )
    require(not terms.post_only or (midpoint and day), "only a DAY Midpoint Peg can be Post Only")
    require(
        terms.self_trade != "no_cancel" or midpoint or not day, "No Cancel needs an EOC or a Midpoint Peg"
    )


class Lynx(ThresholdModel):
    terms = frozenset(
        {"offset", "display", "min_size", "anonymous", "jitney", "post_only", "protection", "final_turn"}
        | {"self_trade", "self_trade_key"}
    )

    def __init__(self, day: DayConfig) -> None:
        super().__init__(day)
        self.publisher = Tradelogiq(day, lambda: self.now, "lynx", day.repricing == "keep", self._keep_gap)
        self.books = {symbol: Books() for symbol in self.listings}
        self._groups = {symbol: n % day.match_groups for n, symbol in enumerate(self.listings)}
        self._schedules = [Schedule(day, self.open_ns, group) for group in range(day.match_groups)]
        self._waiting: dict[int, set[str]] = {}  # the symbols that each group's next Match Event must process
        self._match_event = 0

    def _keep_gap(self) -> None:
        """Advance the clock to at least `message_gap_ns` after the last message."""
        if sent_ns := self.publisher.feed.times_ns:
            self.now = max(self.now, sent_ns[-1] + self.day.message_gap_ns)

    def reindex(self, order: Order) -> None:
        self.books[order.symbol].reindex(order)

    # The Collection Phase.

    def on_new(self, new: Instruction) -> None:
        order = self.admit(new, "midpoint" if new.type == "midpoint_peg" else "visible")
        check_terms(new, self.listings[new.symbol].board_lot, self.day.tick(new.symbol))
        order.executable = self._executable_price(order)
        self._display(order, "new")
        self._await_match_event(new.symbol)

    def on_amend(self, amend: Instruction) -> None:
        order = self.find(amend)
        old, new = order.terms, self.amended_terms(order, amend)
        check_terms(new, self.listings[amend.symbol].board_lot, self.day.tick(amend.symbol))
        shares = new.shares or order.remaining
        if not is_passive(order):
            grows = shares > order.remaining
        elif new.display and new.display == old.display:
            grows = False  # only the reserve changes
        else:
            displayed, order.displayed = order.displayed, min(new.display or shares, shares)
            grows = order.displayed > displayed
        order.size += shares - order.remaining
        order.terms, order.remaining = new, shares
        if grows or (new.price, new.offset or 0) != (old.price, old.offset or 0):
            self.reset_priority(order)
        order.executable = self._executable_price(order)
        self._display(order, "amend")
        self._reprice(amend.symbol)
        self._await_match_event(amend.symbol)

    def on_cancel(self, cancel: Instruction) -> None:
        super().on_cancel(cancel)
        self._reprice(cancel.symbol)

    def on_quote(self, quote: Quote) -> None:
        self._reprice(quote.symbol)
        for order in self.books[quote.symbol].hidden():
            if (price := self._executable_price(order)) != order.executable:
                order.executable = price
                self.update(order, "reprice")
        self._await_match_event(quote.symbol)

    def _executable_price(self, order: Order) -> int | None:
        return executable_price(order, self.quotes[order.symbol], self.day.tick(order.symbol))

    def _cap(self, symbol: str, side: Side) -> int | None:
        opposite = self.books[symbol].displayed[side.other].best
        return display_cap(side, self.quotes[symbol], opposite, self.day.tick(symbol))

    def _display_price(self, order: Order) -> int | None:
        price = display_price(order, self._cap(order.symbol, order.side))
        return price if price and price <= MAX_UINT32 else None

    def _display(self, order: Order, event: str) -> None:
        """Publish the order. A Visible Book DAY order is displayed as aggressively as its cap allows."""
        if is_passive(order):
            price = self._display_price(order)
            peak = order.displayed or order.terms.display or order.remaining
            shown_at = self.books[order.symbol].displayed[order.side].price_of(order)
            if self.day.repricing == "delete-add" and price and shown_at not in (None, price):
                self._withdraw(order, event)
            order.display_price = price
            order.displayed = min(peak, order.remaining) if price else 0
        self.update(order, event)

    def _withdraw(self, order: Order, event: str) -> None:
        """Delete the order from the feed. As for a cancel, its truth row has the prices that it had."""
        executable = order.executable
        order.executable, order.displayed = self.books[order.symbol].day[order.side].price_of(order), 0
        self.update(order, event)
        order.executable = executable

    def _reprice(self, symbol: str) -> None:
        """Bring DAY orders into line with the NBBO and with each other.

        Orders that must fall back move before any moves up, so the displayed book is never locked or
        crossed. A midpoint that both sides want goes to the first order to get there.
        """
        books = self.books[symbol]
        beyond = (order for side in Side for order in books.displayed_beyond(side, self._cap(symbol, side)))
        orders = by_time({*books.floating, *beyond})
        repriced = set()
        for order in orders:
            if (price := self._executable_price(order)) != order.executable:
                order.executable = price
                self.reset_priority(order)
                repriced.add(order)
        staying = []
        for order in by_time(orders):
            if self._must_fall_back(order):
                self._display(order, "reprice")
            else:
                staying.append(order)
        for order in staying:
            if order in repriced or self._display_price(order) != order.display_price:
                self._display(order, "reprice")

    def _must_fall_back(self, order: Order) -> bool:
        """Whether a displayed order must move to a less aggressive price, or leave the display."""
        if not order.display_price:
            return False
        price = self._display_price(order)
        return price is None or not order.side.reaches(price, order.display_price)

    # Match Events.

    def _await_match_event(self, symbol: str) -> None:
        if not self.books[symbol].awaits_match_event:
            return
        group = self._groups[symbol]
        if group not in self._waiting:
            number, time_ns = self._schedules[group].after(self.now)
            self.at(time_ns, partial(self._run_match_event, group, number))
        self._waiting.setdefault(group, set()).add(symbol)

    def _run_match_event(self, group: int, number: int) -> None:
        self._match_event = number * self.day.match_groups + group
        changed = [symbol for symbol in sorted(self._waiting.pop(group)) if self._match(symbol)]
        # A fill can shrink a minimum size, and so leave a trade for the next event.
        for symbol in changed:
            self._await_match_event(symbol)

    def _match(self, symbol: str) -> bool:
        """Run a Match Event for one symbol, and return whether any order changed."""
        books, nbbo, changes = self.books[symbol], self.quotes[symbol], len(self.truth.orders)
        if not nbbo.locked_or_crossed:
            for eoc in by_time(books.eoc):
                self._take_day_orders(eoc, books)
        if midpoint := nbbo.midpoint:
            willing = [eoc for eoc in books.eoc if eoc.terms.final_turn]
            self._match_at_midpoint(willing, midpoint, "final_turn")
        for eoc in by_time(books.eoc):
            self.cancel(eoc, "expire")
        for iceberg in by_time(books.exhausted):
            self.reset_priority(iceberg)
            self._display(iceberg, "refresh")
        self._reprice(symbol)

        if midpoint:
            self._match_at_midpoint(list(books.midpoint), midpoint, "midpoint")
        for peg in by_time(books.midpoint):
            if peg.terms.tif == "ioc":
                self.cancel(peg, "expire")
        return len(self.truth.orders) > changes

    def _take_day_orders(self, eoc: Order, books: Books) -> None:
        allowed = self.thresholds[eoc.symbol].price_band(self.now)
        for price, level in books.day[eoc.side.other].levels():
            if eoc.executable is None or not eoc.side.reaches(eoc.executable, price):
                return
            if not allowed(price):
                self.cancel(eoc, "threshold")
                return
            queue = by_broker_and_time(eoc, level)
            for day in queue:
                if day.displayed and not self._execute(eoc, day, price, "eoc_to_day", "displayed"):
                    return
            for day in queue:
                eligible = day.remaining and day.accepts_size_of(eoc)
                if eligible and not self._execute(eoc, day, price, "eoc_to_day"):
                    return

    def _match_at_midpoint(self, orders: list[Order], midpoint: int, stage: str) -> None:
        eligible = by_time(o for o in orders if o.executable and o.side.reaches(o.executable, midpoint))
        sides = {side: [order for order in eligible if order.side is side] for side in Side}
        for active in eligible:
            if not active.remaining or active.terms.post_only:
                continue
            other, allowed = active.side.other, self.thresholds[active.symbol].price_band(self.now)
            contras = sides[other] = [order for order in sides[other] if order.remaining]
            for resting in by_broker_and_time(active, contras, anonymous_too=stage == "midpoint"):
                if not (active.accepts_size_of(resting) and resting.accepts_size_of(active)):
                    continue
                if not allowed(midpoint):
                    self.cancel(self.incoming(active, resting), "threshold")
                elif not self._execute(active, resting, midpoint, stage):
                    break
                if not active.remaining:
                    break

    def incoming(self, active: Order, resting: Order) -> Order:
        """Against a displayed order it is the EOC order. At the midpoint it is the later of the two."""
        return active if is_passive(resting) else by_time((active, resting))[-1]

    def _execute(self, active: Order, resting: Order, price: int, stage: str, kind: str = "hidden") -> bool:
        self.now += self.day.trade_ns
        return self.execute(active, resting, price, kind, stage, self._match_event)
