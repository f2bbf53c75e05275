# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type"
"""Infers Match Events, which are not on the feed, and the stage of each hidden trade in the Visible Book.

A trade begins a new event if it comes more than the match gap after the last trade of any symbol, or if the
event has run for 30 such gaps. The gap is learnt: it is 2.5 times the usual time between two trades of one
event, taken as the lower quartile of the latest short times between trades, and at least 200 µs.

An iceberg's reserve trades only once its displayed shares are used up, and at the same price. So a hidden
trade with the price and broker of an order used up in the same event is that order's reserve. Any other is
in the Final Turn, which comes last. An add like the used-up order, as the event ends, is its refresh.
"""

import cython
from cython.cimports.itch.events import EXECUTE
from cython.cimports.libc.stdint import INT64_MAX, int64_t, uint32_t
from cython.cimports.rebuild.lynx.market import lead
from cython.cimports.rebuild.lynx.match_events import GAPS, MOST_USED_UP, UsedUp
from cython.cimports.rebuild.records import BUY, FINAL_TURN, RESERVE, VISIBLE_BOOK, Change, Trade

LEAST_GAP_NS = cython.declare(int64_t, 200_000)
SHORT_NS = cython.declare(int64_t, 1_000_000)  # the gap is learnt only from trades at most this far apart
LONGEST_EVENT = cython.declare(int64_t, 30)  # gaps: 6 ms at the least, which is the longest schedule
REFRESH_NS = cython.declare(int64_t, 20_000)  # a later add may be a new order, unless a reserve was seen


class MatchEvents:
    def __init__(self) -> None:
        self.gap_ns = LEAST_GAP_NS
        self.end()

    def is_over(self, time_ns: int64_t) -> cython.bint:
        """Whether a trade at this time would begin a new event."""
        return self.end_ns == INT64_MAX or not self.start_ns - self.gap_ns <= time_ns <= self.end_ns

    def end(self) -> cython.void:
        self.end_ns, self.used_up_count, self.final_turn_symbol = INT64_MAX, 0, -1

    def add(self, change: cython.pointer[Change], trade: cython.pointer[Trade]) -> cython.void:
        """Numbers a trade's event, and sets its stage. After `end` it begins a new event."""
        if self.end_ns == INT64_MAX:
            self.number, self.start_ns = self.number + 1, trade.time_ns
        if 0 <= trade.time_ns - self.last_trade_ns <= SHORT_NS:
            self.learn_gap(trade.time_ns - self.last_trade_ns)
        self.last_trade_ns, trade.match_event = trade.time_ns, self.number
        self.end_ns = min(trade.time_ns + self.gap_ns, self.start_ns + LONGEST_EVENT * self.gap_ns)
        if trade.book != VISIBLE_BOOK:
            return
        if change.listed and not change.remaining:
            self.used_up_count += 1
            self.recent(0)[0] = UsedUp(
                trade.price, change.price, change.symbol, change.broker,
                change.side, change.display_tag, False, False,
            )  # fmt: skip
        elif change.action != EXECUTE and not trade.stale:  # after a gap, the used-up order may be missing
            self.set_stage(trade)

    def learn_gap(self, gap_ns: int64_t) -> cython.void:
        self.gaps_ns[self.gap_count % GAPS] = gap_ns
        self.gap_count += 1
        if self.gap_count < 4 or (self.gap_count > GAPS and self.gap_count % GAPS):
            return
        count: cython.int = min(self.gap_count, GAPS)
        quartile_ns: int64_t = SHORT_NS
        i: cython.int
        j: cython.int
        for i in range(count):
            no_longer: cython.int = 0
            for j in range(count if self.gaps_ns[i] < quartile_ns else 0):
                no_longer += self.gaps_ns[j] <= self.gaps_ns[i]
            if 4 * no_longer > count:
                quartile_ns = self.gaps_ns[i]
        self.gap_ns = max(LEAST_GAP_NS, 5 * quartile_ns // 2)

    def set_stage(self, trade: cython.pointer[Trade]) -> cython.void:
        age: int64_t
        for age in range(
            0 if trade.symbol == self.final_turn_symbol else min(self.used_up_count, MOST_USED_UP)
        ):
            order: cython.pointer[UsedUp] = self.recent(age)
            broker: cython.int = trade.buy_broker if order.side == BUY else trade.sell_broker
            if order.symbol == trade.symbol and order.trade_price == trade.price and order.broker == broker:
                order.has_reserve = True
                trade.stage, trade.aggressor, trade.display_tag = RESERVE, 1 - order.side, order.display_tag
                return
        trade.stage, self.final_turn_symbol = FINAL_TURN, trade.symbol

    def executable_of_refresh(self, change: cython.pointer[Change]) -> uint32_t:
        """If an add refreshes an iceberg that has just traded ahead of this price, that trade's price.

        Where it could be the refresh of several orders, the least aggressive of their trades counts.
        """
        least: cython.pointer[UsedUp] = cython.NULL
        age: int64_t
        for age in range(min(self.used_up_count, MOST_USED_UP)):
            order: cython.pointer[UsedUp] = self.recent(age)
            if (
                order.symbol == change.symbol
                and order.side == change.side
                and order.broker == change.broker
                and order.display_price == change.price
                and (order.has_reserve or change.time_ns - self.last_trade_ns <= REFRESH_NS)
                and not order.refreshed
                and (not least or lead(change.side, least.trade_price, order.trade_price) > 0)
            ):
                least = order
        if not least:
            return 0
        least.refreshed = True
        return least.trade_price if lead(change.side, least.trade_price, change.price) > 0 else 0

    def recent(self, age: int64_t) -> cython.pointer[UsedUp]:
        return cython.address(self.used_up[(self.used_up_count - 1 - age) % MOST_USED_UP])
