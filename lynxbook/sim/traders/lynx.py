"""The orders of a random day on Lynx: every type and feature, and a few that it rejects."""

from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

from itch.clock import MICROSECOND_NS
from itch.ticks import tick_size
from lynxbook.sim.engine.instructions import Instruction, Protection, Quote, SelfTrade, Side
from lynxbook.sim.engine.orders import Order
from lynxbook.sim.traders.base import Traders
from lynxbook.sim.venues.lynx_prices import display_cap

PROTECTIONS: dict[Protection, float] = {"cancel": 70, "reprice": 15, "dao": 15}
LEAD_US = (20, 500)  # by how much a fast trader's amendment beats the quote to Lynx


class LynxTraders(Traders):
    self_trade_rules = get_args(SelfTrade)

    def order(self, plain: Instruction, side: Side) -> Instruction:
        # Takers tend to arrive together, and that is what gives the EOC Final Turn its trades.
        takers = [order for order in self.model.orders[plain.symbol].values() if order.terms.tif == "ioc"]
        if takers and self.chance(0.3):
            side = takers[0].side.other
            return self._eoc(replace(plain, side=side, shares=self.lots(plain.symbol, 10)), side)
        kinds = {self._day: 52, self._eoc: 27, self._midpoint_peg: 20.5, self._unsupported: 0.5}
        return self.pick(kinds)(plain, side)

    def reactions(self, quote: Quote) -> Iterator[Instruction]:
        """Fast traders amend their limits to follow a quote, just before Lynx has it and reprices them."""
        if not (chance := self.model.day.fast_traders) or not quote.midpoint:
            return
        orders = self.model.orders[quote.symbol]
        moves = [
            (quote.time_ns - self.random.randint(*LEAD_US) * MICROSECOND_NS, order.terms.id, price)
            for order in orders.values()
            if (price := self._following(order, quote)) and self.chance(chance)
        ]
        for time_ns, name, price in sorted(moves):
            self.model.advance(time_ns)
            if name in orders:
                yield Instruction(self.model.now, quote.symbol, "amend", name, price=price)

    def _following(self, order: Order, quote: Quote) -> int | None:
        """The new limit of an order at or inside the NBBO. It moves with the near side, up to the new cap."""
        side, limit, tick = order.side, order.terms.price, self.model.day.tick(order.symbol)
        old, new = self.model.quotes[order.symbol].near(side), quote.near(side)
        shown = order.display_price
        if order.terms.type != "limit" or not (shown and old and new and side.reaches(shown, old)):
            return None
        moved = side.round_back(shown + new - old, tick)
        price = side.least_aggressive(moved, display_cap(side, quote, None, tick))
        return price if price not in (limit, shown) else None

    def _day(self, order: Instruction, side: Side) -> Instruction:
        symbol, spread = order.symbol, self.spread(order.symbol)
        if order.self_trade == "no_cancel":
            order = replace(order, self_trade="cancel_oldest")
        if self.chance(0.15):
            min_size = self.lots(symbol) if self.chance(0.4) else None
            shares, display = 4 * self.lots(symbol), self.lots(symbol, 1)
            order = replace(order, shares=shares, display=display, min_size=min_size)
        if self.chance(0.2):
            limit = self.price(symbol, side, 0, spread + 2) if self.chance(0.5) else None
            return replace(order, type="primary_peg", offset=self.random.randint(-2, 3), price=limit)
        least, most = (0, spread + 1) if self.chance(0.3) else (-7, 0)
        return replace(order, price=self.price(symbol, side, least, most))

    def _eoc(self, order: Instruction, side: Side) -> Instruction:
        spread = self.spread(order.symbol)
        protection = self.pick(PROTECTIONS)
        order = replace(order, tif="ioc", protection=protection, final_turn=self.chance(0.85))
        limit = self.price(order.symbol, side, spread // 2, spread + 2)
        if self.chance(0.25):
            offset = self.random.randint(-2, 1)
            return replace(order, type="market_peg", offset=offset, price=limit if self.chance(0.4) else None)
        return replace(order, price=limit)

    def _midpoint_peg(self, order: Instruction, side: Side) -> Instruction:
        symbol, day = order.symbol, self.chance(0.6)
        limit = self.price(symbol, side, 0, self.spread(symbol) + 1)
        limit += tick_size(limit, self.model.day.tick(symbol)) // 2 if self.chance(0.4) else 0
        return replace(
            order,
            type="midpoint_peg",
            tif="day" if day else "ioc",
            shares=self.lots(symbol, 7),
            price=limit if self.chance(0.6) else None,
            min_size=self.lots(symbol) if self.chance(0.2) else None,
            post_only=day and self.chance(0.15),
        )

    def _unsupported(self, order: Instruction, side: Side) -> Instruction:
        order = self._eoc(order, side)
        return self.random.choice(
            [replace(order, shares=37), replace(order, tif="fok"), replace(order, bypass=True)]
        )
