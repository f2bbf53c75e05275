"""A seeded random day at one venue: traders who enter, amend and cancel orders in the shared market.

The traders see the model as it runs, so they amend and cancel orders that are really open. Now and then they
bust or amend a trade. Each venue's subclass chooses the orders that they enter.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count
from typing import ClassVar, get_args

from lynxbook.sim.engine.instructions import Instruction, Quote, SelfTrade, Side, VenueInput
from lynxbook.sim.engine.model import Model
from lynxbook.sim.traders.market import Market, Rng, Turn

BROKERS = (2, 7, 9, 33, 39, 79, 85)
DEFAULT_MIX = {"enter": 52, "amend": 10, "cancel": 10, "bust": 0.1, "amend_trade": 0.1}
CROWDED = 40  # open orders in a symbol at which traders cancel as often as they enter


class Traders(ABC):
    """A venue's random order flow. Iterating yields about `size` inputs."""

    # The relative frequency of each kind of input: the name of a method that takes a symbol.
    mix: ClassVar[Mapping[str, float]] = DEFAULT_MIX
    self_trade_rules: ClassVar = tuple(rule for rule in get_args(SelfTrade) if rule != "no_cancel")

    def __init__(self, model: Model, size: int) -> None:
        self.model = model
        self.market = Market(model.day, size)
        self.touches, self.spread = self.market.touches, self.market.spread
        self.random = Rng(model.day.seed)
        self.chance, self.pick = self.random.chance, self.random.pick
        self.now = model.open_ns
        self._ids = count(1)

    @abstractmethod
    def order(self, plain: Instruction, side: Side) -> Instruction:
        """Turn `plain`, which has its id, side, shares and broker, into a random order for the venue."""

    def __iter__(self) -> Iterator[VenueInput]:
        for item in self.market:
            yield from self.answers(item.time_ns)
            if isinstance(item, Quote):
                yield from self.reactions(item)
            self.now = item.time_ns
            self.model.advance(self.now)
            yield self._input(item.symbol) if isinstance(item, Turn) else item
        yield from self.answers(self.model.close_ns)

    def answers(self, until_ns: int) -> Iterator[Instruction]:
        """Yield the replies to the venue, such as firm-ups, that are due before `until_ns`."""
        return iter(())

    def reactions(self, quote: Quote) -> Iterator[Instruction]:
        """Yield the instructions of traders who see `quote` before the venue does."""
        return iter(())

    def _input(self, symbol: str) -> VenueInput:
        kind = self.pick(self.mix)
        if kind == "enter" and self.chance(len(self.model.orders[symbol]) / CROWDED - 0.5):
            kind = "cancel"
        return getattr(self, kind)(symbol) or self.enter(symbol)

    def lots(self, symbol: str, mean: float = 4) -> int:
        """A random number of shares, in whole board lots."""
        return self.model.listings[symbol].board_lot * (1 + int(self.random.expovariate(1 / mean)))

    def price(self, symbol: str, side: Side, least: int, most: int) -> int:
        """A random price, `least` to `most` ticks more aggressive than the side's best in the market."""
        best = self.touches[symbol][side is Side.SELL]
        return side.offset(best, self.random.randint(least, most), self.model.day.tick(symbol))

    # The kinds of input. When one returns None, a new order is entered instead.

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

    def bust(self, symbol: str) -> Instruction:
        return Instruction(self.now, symbol, "bust")

    def amend_trade(self, symbol: str) -> Instruction:
        return Instruction(self.now, symbol, "amend_trade", shares=self.lots(symbol, 1))
