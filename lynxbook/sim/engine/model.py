"""The base class of the venue models: it keeps time, handles instructions, trades and records the truth.

A model is given inputs in time order, and leaves messages in `publisher` and the facts in `truth`. Its
clock counts whole microseconds and never goes back, so an input that arrives while the venue is busy waits.
Timers that are due run before an input of the same time. Orders are taken only while the venue is open
and the symbol is not halted, and a halt or the close cancels them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from heapq import heappop, heappush
from itertools import count
from typing import ClassVar, Self

from itch.clock import HOUR_NS, MICROSECOND_NS, SECOND_NS
from lynxbook.sim.engine.ground_truth import CorrectionRow, OrderRow, RejectionRow, TradeRow, Truth
from lynxbook.sim.engine.instructions import CORE_HOURS, DayConfig, Instruction, Quote, Side, VenueInput
from lynxbook.sim.engine.orders import Order, Trade, self_trade_rule
from lynxbook.sim.engine.publisher import Publisher

MAX_UINT32 = 2**32 - 1  # shares and prices have four bytes on the wire
AFTER_HOURS_NS = HOUR_NS  # how long the feed stays up after the close, to correct trades
AMENDABLE = ("shares", "price", "offset", "display")
BASIC_TERMS = {"time_ns", "symbol", "action", "id", "side", "shares", "price", "type", "tif", "broker"}
DEFAULT_TERMS = {term.name: term.default for term in fields(Instruction) if term.name not in BASIC_TERMS}
SIDE_NAMES = {Side.BUY: "buy", Side.SELL: "sell"}


class Rejected(Exception):
    """The venue refuses an instruction. Raise it before changing anything."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Rejected(reason)


class Model(ABC):
    hours: ClassVar = CORE_HOURS
    anonymous_by_default: ClassVar = False
    terms: ClassVar[frozenset[str]] = frozenset()  # the optional order terms that the venue accepts

    publisher: Publisher

    def __init__(self, day: DayConfig) -> None:
        self.day = day
        self.listings = {listing.symbol: listing for listing in day.listings}
        self.open_ns, self.close_ns = day.session(self.hours)
        self.now = 0
        self.is_open = False
        self.truth = Truth()
        self.quotes = {symbol: Quote(0, symbol) for symbol in self.listings}
        self.orders: dict[str, dict[str, Order]] = {symbol: {} for symbol in self.listings}  # open, by id
        self.halted: set[str] = set()  # holds "" during a market-wide halt
        self.trades: dict[int, Trade] = {}  # published and not busted, by match number
        self._timers: list[tuple[int, int, Callable[[], None]]] = []
        self._counter = count(1)
        self._matches = count(1)
        self._ended = False

    # Methods that each venue implements.

    @abstractmethod
    def on_new(self, new: Instruction) -> None: ...

    @abstractmethod
    def on_amend(self, amend: Instruction) -> None: ...

    @abstractmethod
    def on_quote(self, quote: Quote) -> None:
        """React to a new NBBO, which is already stored in `quotes`."""

    @abstractmethod
    def reindex(self, order: Order) -> None:
        """Update the venue's queues after an order changes. An order with no shares left is removed."""

    # Time.

    def run(self, inputs: Iterable[VenueInput]) -> Self:
        """Run the whole day, from the first message to the last."""
        self.at(self.open_ns - SECOND_NS, self.publisher.begin)
        self.at(self.open_ns, self._open)
        self.at(self.close_ns, self._close)
        for item in inputs:
            if item.time_ns > self.close_ns + AFTER_HOURS_NS:
                self._end()
            self.advance(item.time_ns)
            if isinstance(item, Quote):
                self._take_quote(item)
            else:
                self._take_instruction(item)
        self._end()
        return self

    def at(self, time_ns: int, action: Callable[[], None]) -> None:
        heappush(self._timers, (time_ns, next(self._counter), action))

    def advance(self, time_ns: int) -> None:
        while self._timers and self._timers[0][0] <= max(time_ns, self.now):
            due_ns, _, action = heappop(self._timers)
            self.now = max(self.now, due_ns - due_ns % MICROSECOND_NS)
            action()
        self.now = max(self.now, time_ns - time_ns % MICROSECOND_NS)

    def _open(self) -> None:
        self.is_open = True
        self.publisher.market(is_open=True)

    def _close(self) -> None:
        self.is_open = False
        self.publisher.market(is_open=False)
        self._cancel_all(self.listings, "close")

    def _end(self) -> None:
        if not self._ended:
            self.advance(self.close_ns)
            self.publisher.end()
            self._ended = True

    def _take_quote(self, quote: Quote) -> None:
        # A quote gets a later time than all that came before it, so that an as-of join is exact.
        sent_ns, taken = self.publisher.feed.times_ns, self.truth.instructions
        while (sent_ns and sent_ns[-1] >= self.now) or (taken and taken[-1].time_ns >= self.now):
            self.advance(self.now + MICROSECOND_NS)
        quote = self.quotes[quote.symbol] = Quote(self.now, quote.symbol, quote.bid, quote.ask)
        self.truth.quotes.append(quote)
        self.on_quote(quote)

    def _take_instruction(self, given: Instruction) -> None:
        timed = given if given.time_ns == self.now else replace(given, time_ns=self.now)
        self.truth.instructions.append(timed)
        try:
            market_wide = not given.symbol and given.action in ("halt", "resume")
            require(market_wide or given.symbol in self.listings, "the symbol is not listed")
            require(self.now >= self.open_ns - SECOND_NS and not self._ended, "the venue is closed")
            for name, value in (("shares", given.shares), ("price", given.price)):
                require(
                    value is None or 0 < value <= MAX_UINT32, f"the feed cannot carry that value of {name}"
                )
            handler = getattr(self, f"on_{given.action}", None)
            if handler is None:
                raise Rejected(f"the venue does not take a {given.action}")
            handler(given)
        except Rejected as refusal:
            row = RejectionRow(*self._row_prefix(given.symbol), given.action, given.id, str(refusal))
            self.truth.rejections.append(row)

    def _row_prefix(self, symbol: str) -> tuple[int, int, str]:
        return self.now, len(self.publisher.feed), symbol

    # Orders.

    def trading(self, symbol: str) -> bool:
        return self.is_open and symbol not in self.halted and "" not in self.halted

    def require_trading(self, given: Instruction) -> None:
        require(self.is_open, "the venue is closed")
        require(self.trading(given.symbol), "the symbol is halted")
        require(0 < given.broker < 1000, "a broker number is from 1 to 999")

    def admit(self, new: Instruction, book: str) -> Order:
        """Run the checks common to all venues and build the order. It is not open until `update`."""
        self.require_trading(new)
        require(new.id not in self.orders[new.symbol], "an open order has that id")
        for name, default in DEFAULT_TERMS.items():
            require(name in self.terms or getattr(new, name) == default, f"the venue does not take {name}")
        if new.side is None or new.shares is None:
            raise Rejected("an order needs a side and shares")
        anonymous = self.anonymous_by_default if new.anonymous is None else new.anonymous
        order = Order(new, new.side, book, new.shares, new.shares, anonymous)
        self.reset_priority(order)
        return order

    def find(self, instruction: Instruction) -> Order:
        require(instruction.id in self.orders[instruction.symbol], "no open order has that id")
        return self.orders[instruction.symbol][instruction.id]

    def amended_terms(self, order: Order, amend: Instruction) -> Instruction:
        """The order's terms after the amendment. `shares` is the quantity left open."""
        changes: dict = {name: value for name in AMENDABLE if (value := getattr(amend, name)) is not None}
        require(changes, "the amendment changes nothing")
        changes.setdefault("shares", order.remaining)
        return replace(order.terms, **changes)

    def reset_priority(self, order: Order) -> None:
        """Move the order to the back in time priority."""
        order.priority, order.priority_ns = next(self._counter), self.now

    def update(self, order: Order, event: str, message: str | None = None, silently: bool = False) -> None:
        """Reindex, publish and record a change. `message` is the type of any message already sent for it."""
        terms, feed = order.terms, self.publisher.feed
        order.displayed = min(order.displayed, order.remaining)
        if order.remaining:
            self.orders[terms.symbol][terms.id] = order
        else:
            self.orders[terms.symbol].pop(terms.id, None)
        self.reindex(order)
        sent = len(feed)
        self.publisher.show(order, silently)
        # fmt: off
        self.truth.orders.append(OrderRow(
            *self._row_prefix(terms.symbol), feed.last_type if len(feed) > sent else message, event, terms.id,
            order.number, order.book, SIDE_NAMES[order.side], terms.type, terms.tif, terms.broker,
            order.anonymous, terms.price, order.executable, order.display_price, order.remaining,
            order.displayed, order.held_back, order.priority, order.priority_ns, order.queue_seq,
        ))
        # fmt: on

    def cancel(self, order: Order, event: str, shares: int | None = None, silently: bool = False) -> None:
        """Cancel the whole order, or only `shares` of it, taken from the reserve first."""
        order.remaining -= order.remaining if shares is None else shares
        self.update(order, event, silently=silently)

    def _cancel_all(self, symbols: Iterable[str], event: str, silently: bool = False) -> None:
        for symbol in symbols:
            for order in list(self.orders[symbol].values()):
                self.cancel(order, event, silently=silently)

    def on_cancel(self, cancel: Instruction) -> None:
        self.cancel(self.find(cancel), "cancel")

    def on_halt(self, halt: Instruction) -> None:
        require(halt.symbol not in self.halted, "it is already halted")
        self.halted.add(halt.symbol)
        self.publisher.status(halt.symbol, halted=True)
        self._cancel_all([halt.symbol] if halt.symbol else self.listings, "halt", not self.day.halt_deletes)

    def on_resume(self, resume: Instruction) -> None:
        require(resume.symbol in self.halted, "it is not halted")
        self.halted.remove(resume.symbol)
        self.publisher.status(resume.symbol, halted=False)

    # Trades.

    def incoming(self, active: Order, resting: Order) -> Order:
        """Which of two matched orders is the incoming, or newest, one."""
        return active

    def execute(
        self,
        active: Order,
        resting: Order,
        price: int,
        kind: str = "hidden",
        stage: str | None = None,
        match_event: int | None = None,
        most: int = MAX_UINT32,
    ) -> bool:
        """Trade two orders for up to `most` shares, unless self-trade prevention applies.

        Returns whether `active` may go on trading. A `displayed` trade takes only displayed shares.
        """
        rule = self_trade_rule(active, resting)
        if rule == "no_cancel":
            return False
        if rule in ("cancel_newest", "cancel_oldest"):
            newest = self.incoming(active, resting)
            oldest = resting if newest is active else active
            self.cancel(newest if rule == "cancel_newest" else oldest, "self_trade")
        elif rule == "decrement":
            shares = min(active.remaining, resting.remaining)
            self.cancel(resting, "self_trade", shares)
            self.cancel(active, "self_trade", shares)
        else:
            offered = resting.displayed if kind == "displayed" else resting.remaining
            shares = min(active.remaining, offered, most)
            buy, sell = (active, resting) if active.side is Side.BUY else (resting, active)
            brokers = buy.public_broker, sell.public_broker
            trade = Trade(active.symbol, price, shares, resting.book, kind, *brokers, active, resting)
            trade.stage, trade.match_event = stage, match_event
            self.report(trade, public=rule is None)
            active.remaining -= shares
            resting.remaining -= shares
            if kind == "displayed":
                resting.displayed -= shares
            announced = kind == "displayed" and rule is None
            self.update(resting, "trade", self.publisher.feed.last_type if announced else None)
            self.update(active, "trade")
        return active.remaining > 0

    def report(self, trade: Trade, public: bool = True) -> None:
        """Number, publish and record a trade. Its orders are not changed."""
        if public:
            trade.match = next(self._matches)
            self.trades[trade.match] = trade
            self.publisher.trade(trade)
        ids = {order.side: order.terms.id for order in (trade.active, trade.resting) if order}
        shown = trade.resting if trade.kind == "displayed" else None
        # fmt: off
        self.truth.trades.append(TradeRow(
            *self._row_prefix(trade.symbol), trade.match, trade.price, trade.shares, trade.book, trade.kind,
            trade.stage, trade.match_event, SIDE_NAMES[trade.active.side] if trade.active else None,
            ids.get(Side.BUY), ids.get(Side.SELL), trade.buy_broker, trade.sell_broker,
            shown.number if shown else None, shown.display_price if shown else None,
        ))
        # fmt: on

    def _find_trade(self, given: Instruction) -> tuple[int, Trade]:
        for match, trade in reversed(self.trades.items()):
            ids = [order.terms.id for order in (trade.active, trade.resting) if order]
            if trade.symbol == given.symbol and given.match in (None, match) and given.id in ("", *ids):
                return match, trade
        raise Rejected("there is no such trade")

    def on_bust(self, bust: Instruction) -> None:
        match, trade = self._find_trade(bust)
        del self.trades[match]
        self.publisher.bust(trade)
        self.truth.corrections.append(
            CorrectionRow(*self._row_prefix(trade.symbol), "bust", match, None, None)
        )

    def on_amend_trade(self, amend: Instruction) -> None:
        match, trade = self._find_trade(amend)
        price, shares = amend.price or trade.price, amend.shares or trade.shares
        self.publisher.amend_trade(trade, price, shares)
        trade.price, trade.shares = price, shares
        row = CorrectionRow(*self._row_prefix(trade.symbol), "amend", match, price, shares)
        self.truth.corrections.append(row)
