"""Open orders, their trades, and the priority rules that the Canadian venues share.

Priority is price, then broker, then time. Broker preference needs both orders to be attributed, except in
books that prefer anonymous orders too, and never applies to a jitney order. Self-trade prevention needs
one broker, one key and an instruction on both orders; the active order's instruction is the one applied.
No Cancel alone needs no instruction on the other order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from math import inf

from sortedcontainers import SortedDict

from lynxbook.sim.engine.instructions import ANONYMOUS, Instruction, SelfTrade, Side


@dataclass(eq=False, slots=True)
class Order:
    """An order as the venue holds it. After changing one, a model calls `Model.update`."""

    terms: Instruction  # as entered, or as last amended
    side: Side
    book: str
    size: int  # as entered: what a minimum interaction size is compared with
    remaining: int
    anonymous: bool
    priority: int = 0  # lower is earlier; no two orders have the same
    priority_ns: int = 0
    executable: int | None = None  # None while it cannot trade
    display_price: int | None = None
    displayed: int = 0  # shares
    number: int | None = None  # on the feed; set by the publisher
    queue_seq: int | None = None  # the message that last queued it at its level; set by the publisher

    @property
    def symbol(self) -> str:
        return self.terms.symbol

    @property
    def public_broker(self) -> int:
        return ANONYMOUS if self.anonymous else self.terms.broker

    @property
    def held_back(self) -> bool:
        """Whether the executable price is more aggressive than the display price."""
        if self.executable is None or self.display_price is None:
            return False
        return self.side * self.executable > self.side * self.display_price

    def accepts_size_of(self, contra: Order) -> bool:
        """Whether `contra`, as entered, meets this order's minimum size (capped at its open shares)."""
        return contra.size >= min(self.terms.min_size or 0, self.remaining)


@dataclass(slots=True)
class Trade:
    """A trade between two orders, or a cross, which has none. `book` and `kind` are as in `trades`."""

    symbol: str
    price: int
    shares: int
    book: str
    kind: str
    buy_broker: int  # as published
    sell_broker: int
    active: Order | None = None
    resting: Order | None = None
    cross: Instruction | None = None
    stage: str | None = None
    match_event: int | None = None
    match: int | None = None  # None if it is kept off the feed

    @property
    def is_bypass(self) -> bool:
        terms = self.active.terms if self.active else self.cross
        return bool(terms and terms.bypass)


class Queue:
    """One side's orders in price and time priority. An order whose `price` is None is left out."""

    def __init__(self, side: Side, price: Callable[[Order], int | None] = lambda order: order.executable):
        self.side = side
        self._price = price
        self._orders = SortedDict()
        self._keys: dict[Order, tuple[int, int]] = {}

    def reindex(self, order: Order) -> None:
        """Insert or move the order to match its price and priority, or remove it if it has no shares."""
        price = self._price(order) if order.remaining else None
        key = None if price is None else (-self.side * price, order.priority)
        if key == self._keys.get(order):
            return
        if order in self._keys:
            del self._orders[self._keys.pop(order)]
        if key:
            self._orders[key], self._keys[order] = order, key

    def __iter__(self) -> Iterator[Order]:
        return iter(self._orders.values())

    def __len__(self) -> int:
        return len(self._keys)

    def price_of(self, order: Order) -> int | None:
        """The order's price when it was last indexed."""
        return -self.side * self._keys[order][0] if order in self._keys else None

    @property
    def best(self) -> int | None:
        return -self.side * self._orders.peekitem(0)[0][0] if self._keys else None

    def levels(self) -> Iterator[tuple[int, list[Order]]]:
        """Each price, best first, with its orders in time priority. The queue may change meanwhile."""
        rank = -inf
        while following := next(self._orders.irange((rank, inf)), None):
            rank = following[0]
            keys = self._orders.irange(following, (rank, inf))
            yield -self.side * following[0], [self._orders[key] for key in keys]


def by_time(orders: Iterable[Order]) -> list[Order]:
    return sorted(orders, key=lambda order: order.priority)


def same_broker(active: Order, resting: Order, anonymous_too: bool = False) -> bool:
    """Whether broker preference applies between the two orders."""
    if active.terms.jitney or resting.terms.jitney or active.terms.broker != resting.terms.broker:
        return False
    return active.terms.broker != ANONYMOUS and (anonymous_too or not (active.anonymous or resting.anonymous))


def by_broker_and_time(active: Order, resting: Iterable[Order], anonymous_too: bool = False) -> list[Order]:
    return sorted(resting, key=lambda order: (not same_broker(active, order, anonymous_too), order.priority))


def meets_minimums(one: Order, other: Order, shares: int | None = None) -> bool:
    """Whether a fill (by default the largest) meets both minimum sizes, each capped at its open shares."""
    shares = shares or min(one.remaining, other.remaining)
    return all(shares >= min(order.terms.min_size or 0, order.remaining) for order in (one, other))


def self_trade_rule(active: Order, resting: Order) -> SelfTrade | None:
    ours, theirs = active.terms, resting.terms
    same_owner = ours.broker == theirs.broker and ours.self_trade_key == theirs.self_trade_key
    instructed = theirs.self_trade or ours.self_trade == "no_cancel"
    return ours.self_trade if same_owner and ours.self_trade_key and instructed else None
