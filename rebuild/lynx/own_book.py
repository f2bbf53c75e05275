# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type, valid-type"
"""What Lynx's own book shows about the display cap, with no NBBO.

Nothing is displayed beyond the cap. So an order behind the best price on its side is behind the cap, and if
the best bid and ask are one tick apart, both are at the cap.

That holds only for a settled book. When the cap moves, Lynx reprices one order at a time, and the first to
fall back is behind others that have yet to follow. So a move is judged by the book at the end of its burst.
Without looking ahead, a move back is known to be behind the cap only if another has landed ahead of it.

A feed so slow that no two changes lately came within half of BURST_GAP_NS has its bursts spread out too. They
may then have gaps of twice the shortest seen, up to SLOWEST_GAP_NS.
"""

import cython
import numpy as np
from cython.cimports.itch.events import ADD, DELETE, REPLACE
from cython.cimports.libc.stdint import INT64_MAX, int64_t, uint32_t
from cython.cimports.libc.string import memset
from cython.cimports.pcaps.base.record_pointers import writable_records_in
from cython.cimports.rebuild.lynx.display_cap import behind, set_caps
from cython.cimports.rebuild.lynx.market import (
    BURST_GAP_NS,
    INSTANT_NS,
    Findings,
    Market,
    Move,
    Outlook,
    is_ahead,
)
from cython.cimports.rebuild.lynx.own_book import LOOK_AHEAD
from cython.cimports.rebuild.records import BUY, SELL, TAG_AT_CAP, TAG_NONE, TAG_UNKNOWN, Change

from rebuild import records

PACE_STEP_NS = cython.declare(int64_t, 1_000)
SLOWEST_GAP_NS = cython.declare(int64_t, 1_000_000)
CHANGES_SEEN_AHEAD, BURST_GAPS_NS = LOOK_AHEAD, (BURST_GAP_NS, SLOWEST_GAP_NS)  # for Python


class OwnBook:
    """Follows each symbol's best prices, tick and bursts. It is shown every change to a board lot."""

    def __init__(self, looks_ahead: bool) -> None:
        self.looks_ahead = looks_ahead

    def ready(self, batch: np.ndarray) -> int:
        """How many of the changes can be judged without seeing any after the last."""
        changes = cython.cast(cython.pointer[Change], writable_records_in(batch, records.CHANGE))
        count: cython.Py_ssize_t = len(batch)
        end: cython.pointer[Change] = changes + count
        outlook = cython.declare(Outlook)
        i: cython.Py_ssize_t
        for i in range(max(0, count - LOOK_AHEAD), count if self.looks_ahead else 0):
            change: cython.pointer[Change] = changes + i
            if not change.listed:  # it names no known order, so it has no side
                continue
            may_move: cython.bint = change.action == REPLACE or (
                change.action == ADD and (i == 0 or is_readded(change - 1, change, SLOWEST_GAP_NS))
            )
            if may_move and not look_ahead(change, 0, 0, SLOWEST_GAP_NS, end, cython.address(outlook)):
                return i
            if change.action == DELETE and i == count - 1:
                return i
        return count

    def read(
        self,
        change: cython.pointer[Change],
        end: cython.pointer[Change],
        market: cython.pointer[Market],
        found: cython.pointer[Findings],
    ) -> cython.void:
        """Starts the findings about a change. The changes after it run up to `end`."""
        memset(found, 0, cython.sizeof(Findings))
        side: cython.int = change.side
        self.shortest_ns = min(self.shortest_ns + PACE_STEP_NS, max(0, change.time_ns - self.changed_ns))
        self.changed_ns = change.time_ns
        burst_gap_ns: int64_t = min(max(BURST_GAP_NS, 2 * self.shortest_ns), SLOWEST_GAP_NS)
        found.burst_gap_ns = burst_gap_ns
        starts_burst: cython.bint = not 0 <= change.time_ns - market.changed_ns <= burst_gap_ns
        if starts_burst:
            market.settled[0], market.settled[1] = market.best[0], market.best[1]
            market.landed[0] = market.landed[1] = 0
            self.first_moved_order = INT64_MAX
        if not market.half_cent and change.price > 5_000 and change.price % 100 == 50:
            market.half_cent = True
            set_caps(market)

        move: cython.pointer[Move] = cython.address(found.move)
        if change.action == REPLACE and change.price != change.old_price:
            move.old_price, move.time_ns, move.starts_burst = change.old_price, change.time_ns, starts_burst
            move.resized, move.renumbered = (
                change.shares != change.old_shares,
                change.order != change.old_order,
            )
        elif is_readded(cython.address(self.deleted), change, burst_gap_ns):
            move.old_price, move.time_ns = self.deleted.price, self.deleted.time_ns
            move.starts_burst, move.renumbered = self.delete_started_burst, True
        if move.old_price:
            move.side, move.price = side, change.price
            move.opposite, move.old_opposite = change.opposite, market.settled[1 - side]
            if market.landed[0] | market.landed[1]:
                gap_ns: int64_t = move.time_ns - self.moved_ns
                found.follows = gap_ns <= INSTANT_NS + self.pace_ns
                self.pace_ns += PACE_STEP_NS * ((gap_ns > self.pace_ns) - (0 <= gap_ns < self.pace_ns))
            self.moved_ns = change.time_ns
            if move.renumbered:
                self.first_moved_order = min(self.first_moved_order, change.order)
            if self.looks_ahead:
                look_ahead(
                    change, move.old_price, self.pace_ns, burst_gap_ns, end, cython.address(found.outlook)
                )
            if not is_ahead(side, market.landed[side], change.price):
                market.landed[side] = change.price

        self.deleted.action = ADD
        if change.action == DELETE:
            self.deleted, self.delete_started_burst = change[0], starts_burst
            found.is_readded = (
                self.looks_ahead and change + 1 < end and is_readded(change, change + 1, burst_gap_ns)
            )
        market.best[side], market.best[1 - side] = change.best, change.opposite

    def position(
        self, change: cython.pointer[Change], market: cython.pointer[Market], found: cython.pointer[Findings]
    ) -> cython.int:
        """TAG_NONE or TAG_AT_CAP if the book proves it, and otherwise TAG_UNKNOWN."""
        side: cython.int = change.side
        price: uint32_t = change.price
        if change.stale or change.synthetic:  # the best price may belong to an order that has gone
            return TAG_UNKNOWN
        now: cython.int = position_in(market.best, side, price, market.half_cent)
        if change.action == DELETE:  # it may be the first half of a move, and still have its old price
            if change.order >= self.first_moved_order:  # it was not in the book before the burst
                return TAG_UNKNOWN
            then: cython.int = position_in(market.settled, side, price, market.half_cent)
            return then if then == now or found.is_readded else TAG_UNKNOWN
        if not found.move.old_price:
            return now
        if found.outlook.complete:
            if not found.outlook.again:
                return position_in(found.outlook.best, side, price, market.half_cent)
            if is_ahead(side, found.outlook.worst[side], price):
                return TAG_NONE
        if is_ahead(side, price, found.move.old_price):
            return now
        landed: uint32_t = market.landed[side]
        return TAG_NONE if is_ahead(side, landed, price) and landed != found.move.old_price else TAG_UNKNOWN


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def position_in(
    best: cython.pointer[uint32_t], side: cython.int, price: uint32_t, half_cent: cython.bint
) -> cython.int:
    """Where a price stands in a settled book that has these best prices."""
    if 0 < best[SELL] <= best[BUY]:  # locked or crossed
        return TAG_UNKNOWN
    is_behind: cython.bint = is_ahead(side, best[side], price)
    is_at_cap: cython.bint = (price != 0) & (price == behind(side, best[1 - side], half_cent))
    return TAG_NONE * is_behind + TAG_AT_CAP * (is_at_cap > is_behind)  # TAG_UNKNOWN is 0


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def is_readded(
    deleted: cython.pointer[Change], added: cython.pointer[Change], burst_gap_ns: int64_t
) -> cython.bint:
    """Whether two changes in a row move one order. The add then inherits the deleted order's handle."""
    return (
        deleted.action == DELETE
        and added.action == ADD
        and added.handle == deleted.handle
        and added.listed & deleted.listed
        and not added.synthetic | deleted.synthetic
        and added.symbol == deleted.symbol
        and added.side == deleted.side
        and added.broker == deleted.broker
        and added.shares == deleted.shares
        and added.price != deleted.price
        and 0 <= added.time_ns - deleted.time_ns <= burst_gap_ns
    )


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def look_ahead(
    change: cython.pointer[Change],
    old_price: uint32_t,
    pace_ns: int64_t,
    burst_gap_ns: int64_t,
    end: cython.pointer[Change],
    outlook: cython.pointer[Outlook],
) -> cython.bint:
    """Reads the rest of a move's burst. Returns False if the changes ran out first."""
    seen = cython.declare(Outlook)
    memset(cython.address(seen), 0, cython.sizeof(Outlook))
    seen.worst[change.side] = seen.at_once[change.side] = change.best
    seen.worst[1 - change.side] = seen.at_once[1 - change.side] = change.opposite
    last: cython.pointer[Change] = change
    later: cython.pointer[Change] = change + 1
    at_once: cython.bint = True
    while later < end and later.time_ns - last.time_ns <= burst_gap_ns:
        if later - change == LOOK_AHEAD:
            return True
        if later.symbol == change.symbol and later.listed and not later.odd_lot:
            came_from: uint32_t = later.old_price if later.action == REPLACE else 0
            if is_readded(last, later, burst_gap_ns):
                came_from = last.price
            at_once &= later.time_ns - last.time_ns <= INSTANT_NS + pace_ns
            if later.handle == change.handle:
                seen.again = True
            elif at_once and came_from and came_from != later.price:
                # The other side takes a freed midpoint even if it was the order's owner who freed it.
                seen.followed |= later.side == change.side or later.price != old_price
                seen.together |= came_from == old_price and later.price == change.price
            if not later.best or is_ahead(later.side, seen.worst[later.side], later.best):
                seen.worst[later.side] = later.best
            if at_once:
                seen.at_once[later.side] = seen.worst[later.side]
            last = later
        later += 1
    seen.best[last.side], seen.best[1 - last.side] = last.best, last.opposite
    seen.complete = True
    outlook[0] = seen
    return later < end
