"""The traders who make random days at the continuous venues: Omega, the earlier Lynx, and CXC."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from lynxbook.sim.engine.instructions import (
    CrossType,
    Instruction,
    OrderType,
    Protection,
    Settlement,
    Side,
    TimeInForce,
)
from lynxbook.sim.traders.base import BROKERS, Traders

PROTECTIONS: Mapping[Protection, float] = {"cancel": 5, "reprice": 3, "dao": 2}
TIMES_IN_FORCE: Mapping[TimeInForce, float] = {"day": 2, "ioc": 6, "fok": 1}  # of liquidity-taking orders
CROSS_TYPES: Mapping[CrossType, float] = {"intentional": 6, "internal": 2, "derivatives": 1}
SETTLEMENTS: Mapping[Settlement, float] = {"regular": 12, "cash": 1, "next_day": 1, "delayed": 1}
BLOCK_LOTS = 150  # the mean size of a block


class ContinuousTraders(Traders):
    mix: ClassVar = {**Traders.mix, "cross": 0.3, "sale": 1}
    types: ClassVar[Mapping[OrderType, float]] = {"limit": 85, "midpoint_peg": 15}

    def order(self, plain: Instruction, side: Side) -> Instruction:
        if self.chance(0.01):
            plain = replace(plain, shares=self.lots(plain.symbol, BLOCK_LOTS))
        order_type = self.pick(self.types)
        if order_type == "limit":
            return self.limit_order(replace(plain, protection=self.pick(PROTECTIONS)), side)
        price = self.price(plain.symbol, side, 0, self.spread(plain.symbol) + 2)
        hidden = replace(plain, type=order_type, price=price)
        if order_type == "melo":
            return hidden
        if "min_size" in self.model.terms and self.chance(0.1):
            hidden = replace(hidden, min_size=self.lots(plain.symbol, 2))
        if self.chance(0.15):
            return replace(hidden, tif="ioc")
        return replace(hidden, post_only=self.chance(0.2))

    def limit_order(self, plain: Instruction, side: Side) -> Instruction:
        symbol, spread = plain.symbol, self.spread(plain.symbol)
        odd = self.random.randrange(1, self.model.listings[symbol].board_lot)
        shares = self.pick({plain.shares: 16, odd: 3, (plain.shares or 0) + odd: 1})
        if self.chance(0.25):
            tif, price = self.pick(TIMES_IN_FORCE), self.price(symbol, side, spread - 1, spread + 2)
            bypass = tif == "ioc" and self.chance(0.2)
            return replace(plain, shares=shares, price=price, tif=tif, bypass=bypass)
        resting = replace(plain, price=self.price(symbol, side, -4, 0), post_only=self.chance(0.2))
        if self.chance(0.15):
            return replace(resting, shares=self.lots(symbol, 12), display=self.lots(symbol, 1))
        return replace(resting, shares=shares)

    def cross(self, symbol: str) -> Instruction:
        return Instruction(
            self.now,
            symbol,
            "cross",
            shares=self.lots(symbol, BLOCK_LOTS),
            price=self.price(symbol, Side.BUY, -1, self.spread(symbol)),
            broker=self.random.choice(BROKERS),
            bypass=self.chance(0.2),
            cross_type=self.pick(CROSS_TYPES),
            settlement=self.pick(SETTLEMENTS),
        )

    def sale(self, symbol: str) -> Instruction:
        return Instruction(self.now, symbol, "sale", price=self.random.choice(self.touches[symbol]))


class Lynx2020Traders(ContinuousTraders):
    types: ClassVar = {"limit": 65, "midpoint_peg": 15, "hidden": 8, "primary_peg": 6, "improvement_peg": 6}

    def order(self, plain: Instruction, side: Side) -> Instruction:
        order = super().order(plain, side)
        return replace(order, latency_sensitive=self.chance(0.7 if order.post_only else 0.01))


class CxcTraders(ContinuousTraders):
    types: ClassVar = {"limit": 70, "midpoint_peg": 13, "melo": 14, "hidden": 3}
