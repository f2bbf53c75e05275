"""Tradelogiq's Level 2 and Level 1 feeds, as Lynx and Omega would publish them.

The rules seldom say which message is sent. docs/simulate.md lists what is assumed here.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from itertools import count

from sortedcontainers import SortedDict

from itch.clock import DAY_NS
from itch.venues import VENUES
from lynxbook.sim.engine.instructions import DayConfig, Side
from lynxbook.sim.engine.model import MAX_UINT32
from lynxbook.sim.engine.orders import Order, Trade
from lynxbook.sim.engine.publisher import Feed, Publisher

CROSS_TYPES = {"intentional": "M", "internal": "I", "derivatives": "D", "nav": "N"}
SETTLEMENTS = {"regular": "0", "cash": "1", "next_day": "2", "delayed": "3"}

Display = tuple[int, int]  # an order's displayed price and shares


class TopOfBook:
    """The displayed shares at each price of one symbol, for Level 1."""

    def __init__(self) -> None:
        self._levels = {Side.BUY: SortedDict(), Side.SELL: SortedDict()}
        self._published = self._quote()

    def update(self, side: Side, old: Display | None, new: Display | None) -> dict[str, int] | None:
        """Replace an order's displayed price and shares. Returns the quote, if that has changed."""
        levels = self._levels[side]
        for price, shares in filter(None, (old and (old[0], -old[1]), new)):
            levels[price] = levels.get(price, 0) + shares
            if not levels[price]:
                del levels[price]
        previous, self._published = self._published, self._quote()
        return None if self._published == previous else self._published

    def _quote(self) -> dict[str, int]:
        bids, asks = self._levels[Side.BUY], self._levels[Side.SELL]
        bid, bid_size = bids.peekitem(-1) if bids else (0, 0)
        ask, ask_size = asks.peekitem(0) if asks else (0, 0)
        bid_size, ask_size = min(bid_size, MAX_UINT32), min(ask_size, MAX_UINT32)
        return {"bid": bid, "bid_size": bid_size, "ask": ask, "ask_size": ask_size}


class Tradelogiq(Publisher):
    """Publishes `lynx` or `omega`. With `keeps_numbers`, a repriced order keeps its order number.

    `before_message` is called before each Level 2 message, and may advance the clock to space them out.
    """

    level1: Feed

    def __init__(
        self,
        day: DayConfig,
        now: Callable[[], int],
        venue: str,
        keeps_numbers: bool = False,
        before_message: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(day, now)
        self.feed = Feed(VENUES[venue], f"{venue.upper()}SIM2")
        self.level1 = Feed(VENUES[f"{venue}-l1"], f"{venue.upper()}SIM1")
        self._keeps_numbers = keeps_numbers
        self._before_message = before_message
        self._instruments = {listing.symbol: n for n, listing in enumerate(day.listings, 1)}
        self._numbers = count(1)
        self._shown: dict[Order, Display] = {}  # as subscribers last saw each order
        self._tops: dict[str, TopOfBook] = defaultdict(TopOfBook)

    def begin(self) -> None:
        self._send_both("S", code="O")
        for listing in self.day.listings:
            entry: dict = {"symbol": listing.symbol, "instrument": self._instruments[listing.symbol]}
            terms: dict = {"board_lot": listing.board_lot, "market": "t", "shortable": "S", "currency": "CAD"}
            self._send_both("R", **entry, **terms)
        for listing in self.day.listings:
            self.status(listing.symbol, halted=False)
        self._send_both("S", code="S")

    def market(self, is_open: bool) -> None:
        self._send_both("S", code="Q" if is_open else "M")

    def end(self) -> None:
        self._send_both("S", code="E")
        self._send_both("S", code="C")

    def status(self, symbol: str, halted: bool) -> None:
        if not symbol:
            self._send_both("S", code="B" if halted else "R")
            return
        action = {"state": "H", "reason": "R"} if halted else {"state": "T"}
        self._level2("H", symbol, **action)
        self._send(self.level1, "H", symbol=symbol, **action)

    def show(self, order: Order, silently: bool = False) -> None:
        was = self._shown.get(order)
        now = (order.display_price, order.displayed) if order.display_price and order.displayed else None
        if now == was:
            return
        if not silently:
            self._announce(order, was, now)
        self._remember(order, now)

    def _announce(self, order: Order, was: Display | None, now: Display | None) -> None:
        symbol, number = order.symbol, order.number or 0
        if now is None:
            self._level2("D", symbol, order=number)
            return
        price, shares = now
        if was and price == was[0] and shares < was[1]:
            self._level2("X", symbol, order=number, shares=was[1] - shares)
            return
        keeps_number = was and price != was[0] and self._keeps_numbers
        order.number = number if keeps_number else next(self._numbers)
        if was:
            self._level2("U", symbol, order=number, new_order=order.number, shares=shares, price=price)
        else:
            side, broker = order.side.name[0], order.public_broker
            self._level2(
                "A", symbol, side=side, order=order.number, shares=shares, price=price, broker=broker
            )
        order.queue_seq = len(self.feed)

    def _remember(self, order: Order, now: Display | None) -> None:
        """Store what the order now displays, and send a Level 1 quote if the top of the book changed."""
        was = self._shown.pop(order, None)
        if now:
            self._shown[order] = now
        if order.book != "odd_lot" and (quote := self._tops[order.symbol].update(order.side, was, now)):
            self._send(self.level1, "W", symbol=order.symbol, **quote)

    def trade(self, trade: Trade) -> None:
        symbol, cross, resting = trade.symbol, trade.cross, trade.resting
        size = {"match": trade.match or 0, "shares": trade.shares}
        brokers = {"buy_broker": trade.buy_broker, "sell_broker": trade.sell_broker}
        details = size | brokers | {"price": trade.price}
        self._before_message()  # so that both feeds give the trade one time
        self._send(self.level1, "T", symbol=symbol, conditions=_conditions(trade), **details)
        if cross:
            terms = {"cross_type": CROSS_TYPES[cross.cross_type], "settlement": SETTLEMENTS[cross.settlement]}
            self._level2("Q", symbol, bypass="Y" if cross.bypass else "N", **terms, **details)
        elif resting and trade.kind == "displayed":
            price, shares = self._shown[resting]
            contra = trade.sell_broker if resting.side is Side.BUY else trade.buy_broker
            execution = size | {"order": resting.number or 0, "contra_broker": contra}
            if trade.price == price:
                self._level2("E", symbol, **execution)
            else:
                self._level2("C", symbol, price=trade.price, **execution)
            self._remember(resting, (price, shares - trade.shares) if shares > trade.shares else None)
        else:
            in_midpoint_book = trade.book == "midpoint"
            self._level2("P", symbol, side="B", midpoint_book=int(in_midpoint_book), **details)

    def bust(self, trade: Trade) -> None:
        self._level2("B", trade.symbol, match=trade.match or 0)
        self._send(self.level1, "N", symbol=trade.symbol, match=trade.match or 0)

    def amend_trade(self, trade: Trade, price: int, shares: int) -> None:
        old = {"match": trade.match or 0, "old_price": trade.price, "old_shares": trade.shares}
        self._level2("M", trade.symbol, price=price, shares=shares, **old)
        self._send(self.level1, "M", symbol=trade.symbol, price=price, shares=shares, **old)

    def _send(self, feed: Feed, type: str, /, **fields: int | str) -> None:
        if feed is self.feed:
            self._before_message()
        now = self.now()
        feed.send(now, type, time=now % DAY_NS, **fields)

    def _level2(self, type: str, symbol: str, /, **fields: int | str) -> None:
        self._send(self.feed, type, instrument=self._instruments[symbol], **fields)

    def _send_both(self, type: str, /, **fields: int | str) -> None:
        self._send(self.feed, type, **fields)
        self._send(self.level1, type, **fields)


def _conditions(trade: Trade) -> str:
    flags = {
        "W": trade.is_bypass,
        "X": trade.cross and trade.cross.cross_type == "internal",
        "E": trade.book == "odd_lot",
    }
    return "".join(code for code, applies in flags.items() if applies)
