"""A seeded random day: wandering NBBOs, and traders who enter, amend and cancel orders in bursts.

Now and then an NBBO is locked, crossed or one-sided, a symbol is halted, and a trade is busted or amended.
The traders see the model as it runs, so they amend and cancel orders that are really open. A venue's own
subclass says what orders they enter.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import accumulate, count
from random import Random
from typing import ClassVar, TypeVar, get_args

from itch.prices import add_ticks
from itch.sim.inputs import MICROSECOND, Input, Instruction, Listing, Quote, SelfTrade, Side
from itch.sim.model import Model

T = TypeVar("T")

BROKERS = (2, 7, 9, 33, 39, 79, 85)
# The third is under $0.50, and the fifth wanders across it.
FIRST_LISTINGS = (("MAPL", 245_000), ("LOON", 100_100), ("PNNY", 3_200), ("BORE", 873_500), ("HALF", 5_000))
BURST = 12  # the mean number of inputs in a burst
BURST_GAP_NS = 600 * MICROSECOND  # the mean time between them
CROWDED = 40  # open orders in a symbol at which traders cancel as often as they enter
LOWEST_BID = 1_000


def random_listings(symbols: int, seed: int) -> tuple[Listing, ...]:
    """Invented symbols."""
    random = Random(seed)
    more = [(f"SIM{n}", random.randrange(100, 9_000) * 100) for n in range(len(FIRST_LISTINGS), symbols)]
    return tuple(Listing(*entry) for entry in (*FIRST_LISTINGS, *more)[:symbols])


class Traders(ABC):
    """Iterating gives about `size` inputs, between the model's open and its close."""

    # The relative frequency of each kind of input: the name of a method that takes a symbol.
    mix: ClassVar[Mapping[str, float]] = {
        "quote": 20,
        "enter": 52,
        "amend": 10,
        "cancel": 10,
        "halt": 0.06,
        "bust": 0.1,
        "amend_trade": 0.1,
    }
    self_trade_rules: ClassVar = tuple(rule for rule in get_args(SelfTrade) if rule != "no_cancel")

    def __init__(self, model: Model, size: int) -> None:
        self.model = model
        self.size = size
        self.random = Random(model.day.seed)
        self.now = model.open_ns
        # Where the market really is, even while the quote is locked, crossed or one-sided.
        self.markets = {
            symbol: (listing.close, add_ticks(listing.close, 3)) for symbol, listing in model.listings.items()
        }
        self._ids = count(1)

    @abstractmethod
    def order(self, plain: Instruction, side: Side) -> Instruction:
        """One of the venue's orders, from a `plain` one that has its id, side, shares and broker."""

    def __iter__(self) -> Iterator[Input]:
        symbols = list(self.markets)
        popularity = list(accumulate(1 / (rank + 2) for rank in range(len(symbols))))
        for symbol in symbols:
            yield Quote(self.now, symbol, *self.markets[symbol])
        for start_ns, length in self._bursts():
            self.now = max(self.now, start_ns)
            for step in range(length):
                if step == 0 or self.chance(0.15):
                    symbol = self.random.choices(symbols, cum_weights=popularity)[0]
                self.now += (1 + int(self.random.expovariate(MICROSECOND / BURST_GAP_NS))) * MICROSECOND
                if self.now >= self.model.close_ns:
                    return
                self.model.advance(self.now)
                yield self._input(symbol)

    def _bursts(self) -> list[tuple[int, int]]:
        """When each starts, and its length. They are commoner near the open and the close."""
        span_us = (self.model.close_ns - self.model.open_ns) // MICROSECOND
        bursts, left = [], self.size
        while left > 0:
            length = min(left, 1 + int(self.random.expovariate(1 / BURST)))
            share = self.random.random()
            share = (share + share * share * (3 - 2 * share)) / 2
            bursts.append((self.model.open_ns + int(0.99 * share * span_us) * MICROSECOND, length))
            left -= length
        return sorted(bursts)

    def _input(self, symbol: str) -> Input:
        if symbol in self.model.halted and self.chance(0.1):
            return Instruction(self.now, symbol, "resume")
        kind = self.pick(self.mix)
        if kind == "enter" and self.chance(len(self.model.orders[symbol]) / CROWDED - 0.5):
            kind = "cancel"
        return getattr(self, kind)(symbol) or self.quote(symbol)

    # Dice.

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def pick(self, weights: Mapping[T, float]) -> T:
        return self.random.choices(list(weights), list(weights.values()))[0]

    def lots(self, symbol: str, mean: float = 4) -> int:
        """Shares, in whole board lots."""
        return self.model.listings[symbol].board_lot * (1 + int(self.random.expovariate(1 / mean)))

    def price(self, symbol: str, side: Side, least: int, most: int) -> int:
        """Between that many ticks more aggressive than the side's own best price in the market."""
        return side.offset(self.markets[symbol][side is Side.SELL], self.random.randint(least, most))

    def spread(self, symbol: str) -> int:
        """In ticks."""
        bid, ask = self.markets[symbol]
        return next(ticks for ticks in count(1) if add_ticks(bid, ticks) >= ask)

    # The kinds of input. One that gives None is replaced by a quote.

    def quote(self, symbol: str) -> Quote:
        bid, ask = self.markets[symbol]
        step, spread = self.random.choice((-1, 1)) * self.pick({1: 9, 2: 1}), self.spread(symbol)
        widen = abs(step) if self.chance(1 - spread / 6) else -min(abs(step), spread - 1)
        match self.pick({"bid": 2, "ask": 2, "both": 1}):
            case "bid":
                bid = add_ticks(bid, -widen)
            case "ask":
                ask = add_ticks(ask, widen)
            case "both":
                bid, ask = add_ticks(bid, step), add_ticks(ask, step)
        if bid >= LOWEST_BID:
            self.markets[symbol] = bid, ask
        bid, ask = self.markets[symbol]
        forms = {(bid, ask): 96, (bid, bid): 1.5, (ask, bid): 0.7, (bid, None): 0.8, (None, ask): 0.8}
        return Quote(self.now, symbol, *self.pick({**forms, (None, None): 0.2}))

    def enter(self, symbol: str) -> Instruction:
        side, rule = self.random.choice(list(Side)), self.random.choice(self.self_trade_rules)
        plain = Instruction(self.now, symbol, "new", f"o{next(self._ids)}", side, self.lots(symbol))
        extras = {
            "anonymous": self.chance(0.25),
            "jitney": self.chance(0.03),
            **({"self_trade": rule, "self_trade_key": "K1"} if self.chance(0.25) else {}),
        }
        taken: dict = {name: value for name, value in extras.items() if name in self.model.terms}
        return self.order(replace(plain, broker=self.random.choice(BROKERS), **taken), side)

    def amend(self, symbol: str) -> Instruction | None:
        if not (orders := list(self.model.orders[symbol].values())):
            return None
        order = self.random.choice(orders)
        price = shares = None
        if order.terms.price and self.chance(0.65):
            price = self.price(symbol, order.side, -3, self.spread(symbol))
        if price is None or self.chance(0.2):
            shares = self.lots(symbol)
        return Instruction(self.now, symbol, "amend", order.terms.id, shares=shares, price=price)

    def cancel(self, symbol: str) -> Instruction | None:
        ids = list(self.model.orders[symbol])
        return Instruction(self.now, symbol, "cancel", self.random.choice(ids)) if ids else None

    def halt(self, symbol: str) -> Instruction | None:
        return None if symbol in self.model.halted else Instruction(self.now, symbol, "halt")

    def bust(self, symbol: str) -> Instruction:
        return Instruction(self.now, symbol, "bust")

    def amend_trade(self, symbol: str) -> Instruction:
        return Instruction(self.now, symbol, "amend_trade", shares=self.lots(symbol, 1))
