# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type"
"""Judges each stretch by all that the order did between two of its owner's amendments, and writes its row.

In that time the order's limit is at least as aggressive as any price at which it was displayed or traded. If
it is a peg, its offset is at least its greatest lead over its own side of the NBBO. Where both put it ahead
of its display, it was held back, and the evidence is `reached`. Where only the limit does, it is `likely`.

A stretch that is not yet proved waits until the order is amended or removed, or until too many are waiting.
"""

import cython
from cython.cimports.libc.stdint import int64_t, uint32_t
from cython.cimports.rebuild.lynx.display_cap import or_null, tick_number
from cython.cimports.rebuild.lynx.hindsight import Waiting
from cython.cimports.rebuild.lynx.market import Market, is_ahead, lead
from cython.cimports.rebuild.lynx.stretch import GUESSED, LEFT_BEHIND, NO_LEAD, UNPROVABLE, Resting, Stretch
from cython.cimports.rebuild.lynx.vector import Vector
from cython.cimports.rebuild.records import Head
from cython.cimports.rebuild.tables.lynx import AT_CAP, LIKELY, NO_EVIDENCE, REACHED, ConstraintRow

from rebuild.tables.lynx import CONSTRAINT_ROW

MOST_FOR_AN_ORDER = cython.declare(cython.int, 64)  # stretches that wait
MOST_IN_ALL = cython.declare(cython.Py_ssize_t, 1 << 19)


class Hindsight:
    def __init__(self) -> None:
        self.rows, self.waiting = Vector(CONSTRAINT_ROW), Vector(cython.sizeof(Waiting))

    def update_bounds(
        self, order: cython.pointer[Resting], price: uint32_t, near: uint32_t, market: cython.pointer[Market]
    ) -> cython.void:
        """Raises the bounds on its limit and offset: it could trade at `price` when the near side was `near`.

        `near` is 0 if it is not known.
        """
        if not is_ahead(order.side, order.limit, price):
            order.limit = price
        if near:
            order.offset = max(order.offset, ticks_ahead(order.side, price, near, market))

    def update_lead(
        self, order: cython.pointer[Resting], near: uint32_t, market: cython.pointer[Market]
    ) -> cython.void:
        """The order's side of the NBBO was `near` during its stretch, or is not known if that is 0."""
        ticks: cython.int = ticks_ahead(order.side, order.stretch.price, near, market) if near else UNPROVABLE
        order.lead = max(order.lead, ticks)

    def disprove(
        self, order: cython.pointer[Resting], market: cython.pointer[Market], now: cython.pointer[Head]
    ) -> cython.int:
        """The order is not held back. If its bounds said that it was, an unseen amendment has voided them."""
        if is_ahead(order.side, order.limit, order.stretch.price) and order.offset > order.lead:
            self.flush(order, market, now)
        order.lead = UNPROVABLE
        return 0

    def add_ended(
        self, order: cython.pointer[Resting], market: cython.pointer[Market], now: cython.pointer[Head]
    ) -> cython.int:
        """Takes the order's stretch, which has ended. One of no length counts only if a message proved it."""
        stretch: cython.pointer[Stretch] = cython.address(order.stretch)
        evidence: cython.int = order.evidence
        if order.flags & LEFT_BEHIND:
            self.disprove(order, market, now)
        order.evidence = NO_EVIDENCE
        order.flags &= ~LEFT_BEHIND
        if evidence == NO_EVIDENCE or (evidence < REACHED and stretch.start_ns == stretch.end_ns):
            return 0
        if order.last_waiting and self.waiting_at(order.last_waiting).count == MOST_FOR_AN_ORDER:
            self.write_waiting(order, market, now)
        judged: cython.int = judge(order, stretch, order.lead, evidence)
        if judged >= REACHED or (not self.free and self.waiting.count == MOST_IN_ALL):
            return self.write(order, stretch, judged, market, now)
        if not self.free:
            self.waiting.append()
            self.free = self.waiting.count
        link: uint32_t = self.free
        self.free = self.waiting_at(link).earlier
        count: cython.int = self.waiting_at(order.last_waiting).count + 1 if order.last_waiting else 1
        self.waiting_at(link)[0] = Waiting(stretch[0], order.last_waiting, order.lead, evidence, count)
        order.last_waiting = link
        return 0

    def flush(
        self, order: cython.pointer[Resting], market: cython.pointer[Market], now: cython.pointer[Head]
    ) -> cython.int:
        """Writes the order's stretches that wait, and forgets the bounds on its limit and offset."""
        if order.last_waiting:
            self.write_waiting(order, market, now)
        order.limit, order.offset = 0, NO_LEAD
        order.flags &= ~GUESSED
        return 0

    def write_waiting(
        self, order: cython.pointer[Resting], market: cython.pointer[Market], now: cython.pointer[Head]
    ) -> cython.int:
        waiting: cython.pointer[Waiting]
        link: uint32_t = 0
        while order.last_waiting:  # reverses the list, so that the earliest is written first
            waiting = self.waiting_at(order.last_waiting)
            link, order.last_waiting, waiting.earlier = order.last_waiting, waiting.earlier, link
        while link:
            waiting = self.waiting_at(link)
            stretch: cython.pointer[Stretch] = cython.address(waiting.stretch)
            self.write(order, stretch, judge(order, stretch, waiting.lead, waiting.evidence), market, now)
            self.free, link, waiting.earlier = link, waiting.earlier, self.free
        return 0

    def write(
        self,
        order: cython.pointer[Resting],
        stretch: cython.pointer[Stretch],
        evidence: cython.int,
        market: cython.pointer[Market],
        now: cython.pointer[Head],
    ) -> cython.int:
        if evidence >= AT_CAP:
            row: cython.pointer[ConstraintRow] = self.new_row()
            row.head = Head(now.time_ns, now.recv_ns, now.seq, market.symbol, now.stale, True)
            row.order, row.side, row.broker = stretch.order, order.side, order.broker
            row.start_ns, row.end_ns, row.evidence = stretch.start_ns, stretch.end_ns, evidence
            row.display_price, row.executable_price = stretch.price, or_null(stretch.executable)
        return 0


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def judge(
    order: cython.pointer[Resting], stretch: cython.pointer[Stretch], ticks: cython.int, evidence: cython.int
) -> cython.int:
    """The stretch's evidence, given its lead in `ticks` and the order's bounds as they now stand."""
    if evidence >= REACHED or stretch.executable or not is_ahead(order.side, order.limit, stretch.price):
        return evidence
    return REACHED if order.offset > ticks and not order.flags & GUESSED else LIKELY


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def ticks_ahead(
    side: cython.int, price: uint32_t, near: uint32_t, market: cython.pointer[Market]
) -> cython.int:
    ticks: int64_t = lead(side, tick_number(price, market.half_cent), tick_number(near, market.half_cent))
    return max(NO_LEAD + 1, min(ticks, UNPROVABLE))
