"""The two feeds that carry no orders: Nasdaq Basic Canada, and MATCHNow's trades on PITCH."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable

from itch.dialects.matchnow import CONDITIONAL
from itch.dialects.nasdaq_canada import BASIC
from itch.layout import PRICE_SCALE
from itch.venues import VENUES
from lynxbook.sim.engine.instructions import DayConfig
from lynxbook.sim.engine.model import MAX_UINT32, Rejected
from lynxbook.sim.engine.orders import Order, Trade
from lynxbook.sim.engine.publisher import Feed, Publisher
from lynxbook.sim.publishers.tradelogiq import Display, TopOfBook

EIGHT_DECIMALS = BASIC.price_scale // PRICE_SCALE
CROSS_TYPES = {"intentional": "X", "internal": "I", "derivatives": "D", "nav": "X"}
SETTLEMENTS = {"regular": "", "cash": "T", "next_day": "C", "delayed": "D"}


class TradeFeed(Publisher):
    """The base of both feeds. Neither has a market-wide halt message, so every symbol is halted in turn."""

    def __init__(self, day: DayConfig, now: Callable[[], int]) -> None:
        super().__init__(day, now)
        self.volumes: Counter[str] = Counter()
        self._halted: set[str] = set()

    @abstractmethod
    def state(self, symbol: str, state: str) -> None: ...

    def all_states(self, state: str) -> None:
        for listing in self.day.listings:
            self.state(listing.symbol, "H" if self._halted & {"", listing.symbol} else state)

    def status(self, symbol: str, halted: bool) -> None:
        self._halted ^= {symbol}
        if symbol:
            self.state(symbol, "H" if halted or "" in self._halted else "T")
        else:
            self.all_states("T")


class BasicCanada(TradeFeed):
    """Nasdaq Basic Canada for CXC alone. Nothing trades on CX2 or CXD, so consolidated volume is CXC's."""

    def __init__(self, day: DayConfig, now: Callable[[], int]) -> None:
        super().__init__(day, now)
        self.feed = Feed(VENUES["nasdaq-canada"], "CXCSIM")
        self._midnight_ns = day.at("00:00")
        self._shown: dict[Order, Display] = {}
        self._tops: dict[str, TopOfBook] = defaultdict(TopOfBook)

    def begin(self) -> None:
        self._send("S", book="A", code="O")
        for listing in self.day.listings:
            named = {"symbol": listing.symbol, "market": "T"}
            self._send("R", **named, name="SIMULATED", board_lot=str(listing.board_lot), currency="C")
            self._send("G", **named, price=listing.close * EIGHT_DECIMALS)
        self.all_states("T")
        self._send("S", book="A", code="S")

    def market(self, is_open: bool) -> None:
        self._send("S", book="A", code="Q" if is_open else "M")

    def end(self) -> None:
        self._send("S", book="A", code="E")
        self._send("S", book="A", code="C")

    def state(self, symbol: str, state: str) -> None:
        self._send("H", symbol=symbol, book="A", state=state)

    def show(self, order: Order, silently: bool = False) -> None:
        was = self._shown.pop(order, None)
        if order.display_price and order.displayed and order.book != "odd_lot":
            self._shown[order] = order.display_price, order.displayed
        if quote := self._tops[order.symbol].update(order.side, was, self._shown.get(order)):
            prices = {side: quote[side] * EIGHT_DECIMALS for side in ("bid", "ask")}
            sizes = {f"cxc_{size}": quote[size] for size in ("bid_size", "ask_size")}
            self._send("C", symbol=order.symbol, **quote | prices | sizes)

    def trade(self, trade: Trade) -> None:
        self.volumes[trade.symbol] += trade.shares
        cross = trade.cross
        self._send(
            "T",
            **_trade_key(trade),
            price=trade.price * EIGHT_DECIMALS,
            shares=trade.shares,
            buy_broker=f"{trade.buy_broker:03}",
            sell_broker=f"{trade.sell_broker:03}",
            attribute="L" if trade.kind == "melo" else "B" if trade.is_bypass else "",
            cross_type=CROSS_TYPES[cross.cross_type] if cross else "",
            settlement=SETTLEMENTS[cross.settlement] if cross else "",
            lot="A" if trade.book == "odd_lot" else "B",
            consolidated_volume=self.volumes[trade.symbol],
        )

    def bust(self, trade: Trade) -> None:
        self.volumes[trade.symbol] -= trade.shares
        self._send("X", book="C", match=trade.match or 0)

    def amend_trade(self, trade: Trade, price: int, shares: int) -> None:
        self.volumes[trade.symbol] += shares - trade.shares
        old = {"old_price": trade.price * EIGHT_DECIMALS, "old_shares": trade.shares}
        self._send("Z", **_trade_key(trade), **old, price=price * EIGHT_DECIMALS, shares=shares)

    def _send(self, type: str, /, **fields: int | str) -> None:
        self.feed.send(self.now(), type, time=self.now() - self._midnight_ns, **fields)


def _trade_key(trade: Trade) -> dict[str, int | str]:
    return {"book": "C", "symbol": trade.symbol, "match": trade.match or 0}


class Pitch(TradeFeed):
    def __init__(self, day: DayConfig, now: Callable[[], int]) -> None:
        super().__init__(day, now)
        self.feed = Feed(VENUES["matchnow"], "1")  # the session is the PITCH unit

    def begin(self) -> None:
        self.all_states("A")

    def market(self, is_open: bool) -> None:
        if is_open:
            self.all_states("T")

    def end(self) -> None:
        self.feed.send(self.now(), "0x2D")

    def state(self, symbol: str, state: str) -> None:
        self.feed.send(self.now(), "0x43", time=self.now(), symbol=symbol, market="XTSE", state=state)

    def trade(self, trade: Trade) -> None:
        self.volumes[trade.symbol] += trade.shares
        self._print(trade, "")

    def bust(self, trade: Trade) -> None:
        self.volumes[trade.symbol] -= trade.shares
        self._print(trade, "X")

    def amend_trade(self, trade: Trade, price: int, shares: int) -> None:
        raise Rejected("the feed has no message that amends a trade")

    def _print(self, trade: Trade, condition: str) -> None:
        self.feed.send(
            self.now(),
            "0x42",
            time=self.now(),
            symbol=trade.symbol,
            shares=trade.shares,
            price=trade.price,
            match=trade.match or 0,
            buy_broker=trade.buy_broker,
            sell_broker=trade.sell_broker,
            total_volume=min(self.volumes[trade.symbol], MAX_UINT32),
            condition=condition,
            flags=CONDITIONAL if trade.kind == "conditional" else 0,
        )
