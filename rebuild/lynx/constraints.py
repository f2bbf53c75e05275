# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type"
"""Follows each stretch of time that an order spends at the display cap or held back, for `constraints`.

The cap can reach or leave an order with no message about that order, so a move of the cap updates the orders
at its old and new prices. Where the cap is not known, an order that may be at it has an UNSURE stretch.

A flickering quote could write a row per order per flicker, so the day has an allowance of rows that grows
with its messages. While the allowance is used up, an order that the cap has left twice (two lapses) is set
aside: it gets no new stretch until the next message about it.

A stretch goes to `Hindsight` only when the order is repriced or removed, or its next stretch begins, because
that message can add evidence: an order that follows the cap forward, when a peg would not, was held back.
"""

import cython
from cython.cimports.itch.events import DELETE
from cython.cimports.libc.stdint import INT64_MIN, int32_t, uint32_t
from cython.cimports.pcaps.base.intrinsics import prefetch
from cython.cimports.rebuild.lynx.constraints import LAPSE_COST
from cython.cimports.rebuild.lynx.display_cap import current_cap
from cython.cimports.rebuild.lynx.hindsight import Hindsight
from cython.cimports.rebuild.lynx.level_index import LevelIndex
from cython.cimports.rebuild.lynx.market import BY_QUOTE, Findings, Market, is_ahead
from cython.cimports.rebuild.lynx.nbbo_judge import REFUTED, TRUSTED, UNJUDGED
from cython.cimports.rebuild.lynx.stretch import (
    GONE,
    GUESSED,
    INDEXED,
    LAPSED,
    LEFT_BEHIND,
    NO_LEAD,
    SET_ASIDE,
    UNPROVABLE,
    UNSURE,
    Resting,
    Stretch,
)
from cython.cimports.rebuild.records import TAG_AT_CAP, TAG_NONE, Change, Head, Trade
from cython.cimports.rebuild.tables.lynx import AT_CAP, FOLLOWED, NO_EVIDENCE, PUSHED_BACK

FIRST_ALLOWANCE = 250_000  # lapses


class Constraints:
    def __init__(self, has_nbbo: bool) -> None:
        self.index, self.hindsight = LevelIndex(has_nbbo), Hindsight()
        self.allowance = FIRST_ALLOWANCE * LAPSE_COST
        self.trust = UNJUDGED if has_nbbo else REFUTED

    def set_trust(
        self,
        trust: cython.int,
        markets: cython.pointer[Market],
        count: int32_t,
        now: cython.pointer[Head],
    ) -> cython.int:
        """A refuted NBBO gives no caps, so the index is dropped, but only once: rebuilding it is slow."""
        if trust != REFUTED and not self.index.active:
            self.index_was_rebuilt = True
            self.index.set_active(True)
        caps_change: cython.bint = REFUTED in (trust, self.trust)
        self.trust = trust
        slot: int32_t
        for slot in range(count if caps_change else 0):
            self.update_caps(slot, markets + slot, now, False)
        return self.index.set_active(trust != REFUTED or self.index_was_rebuilt)

    def apply(
        self,
        change: cython.pointer[Change],
        trade: cython.pointer[Trade],
        found: cython.pointer[Findings],
        slot: int32_t,
        market: cython.pointer[Market],
    ) -> cython.int:
        self.allowance += 1
        if change.handle >= self.index.orders.capacity:
            self.index.make_room(change.handle)
        now = cython.cast(cython.pointer[Head], change)
        order: cython.pointer[Resting] = self.index.linked(change.handle + 1)
        stretch: cython.pointer[Stretch] = cython.address(order.stretch)
        if order.place == GONE:
            stretch[0] = Stretch(change.order, change.time_ns, change.time_ns, change.price, 0)
            order.slot, order.side, order.broker = slot, change.side, change.broker
            order.evidence, order.limit, order.offset, order.flags = NO_EVIDENCE, 0, NO_LEAD, 0
        elif stretch.price != change.price or stretch.order != change.order:
            self.leave_price(order, change, found, market)
        if order.place != INDEXED:
            self.index.add(order)
        order.flags &= ~LAPSED
        if change.action != DELETE:
            self.observe(order, change, trade, found, market)
        elif found.is_readded and stretch.end_ns >= market.applied_ns > stretch.start_ns:
            stretch.end_ns = now.time_ns  # the quote that ended it is only now taking effect
        if not change.remaining and not found.is_readded:
            self.remove(order, market, now)
        midpoint_is_tick: cython.bint = market.cap[0] == market.cap[1] != 0
        if midpoint_is_tick and self.trust != REFUTED and not found.is_readded:
            self.update_caps(slot, market, now, False)
        return 0

    def forget(self, change: cython.pointer[Change], market: cython.pointer[Market]) -> cython.int:
        """Drops an order that has become an odd lot."""
        if change.handle >= self.index.orders.capacity or self.index.linked(change.handle + 1).place == GONE:
            return 0
        return self.remove(
            self.index.linked(change.handle + 1), market, cython.cast(cython.pointer[Head], change)
        )

    def leave_price(
        self,
        order: cython.pointer[Resting],
        change: cython.pointer[Change],
        found: cython.pointer[Findings],
        market: cython.pointer[Market],
    ) -> cython.int:
        """Ends the stretch of an order with a new price or number. Only an amendment voids its bounds."""
        now = cython.cast(cython.pointer[Head], change)
        side: cython.int = order.side
        if order.stretch.end_ns == INT64_MIN:
            order.stretch.end_ns = now.time_ns
        # An owner who anticipates a rise of the cap changes the limit unseen, as the display stays put.
        is_forward: cython.bint = is_ahead(side, change.price, order.stretch.price)
        certain: cython.bint = found.certain and not (
            found.often_anticipated
            and is_forward
            and order.evidence == AT_CAP
            and change.display_tag == TAG_AT_CAP
        )
        if (
            found.cause == BY_QUOTE
            and order.evidence == AT_CAP
            and order.stretch.start_ns >= market.applied_ns
        ):
            order.evidence = NO_EVIDENCE  # the cap met a price that Lynx was about to change
        elif (
            order.evidence == AT_CAP
            and certain
            and is_forward
            and not order.stretch.executable
            and (found.cause != BY_QUOTE or market.before[side] == market.nbbo[side])
        ):
            order.evidence = FOLLOWED

        trusted: cython.bint = self.trust == TRUSTED
        if found.cause or not trusted:
            order.flags &= ~LEFT_BEHIND
        if trusted and found.certain and found.cause == BY_QUOTE:
            self.hindsight.update_bounds(order, order.stretch.price, market.before[side], market)
        self.hindsight.add_ended(order, market, now)
        self.index.remove(order, SET_ASIDE)
        if trusted:
            if not certain or order.flags & GUESSED:
                self.hindsight.flush(order, market, now)
        elif found.move.old_price and not found.move.resized and change.display_tag != TAG_NONE:
            order.flags |= GUESSED
        else:
            self.hindsight.flush(order, market, now)
        order.stretch = Stretch(change.order, change.time_ns, change.time_ns, change.price, 0)
        return 0

    def observe(
        self,
        order: cython.pointer[Resting],
        change: cython.pointer[Change],
        trade: cython.pointer[Trade],
        found: cython.pointer[Findings],
        market: cython.pointer[Market],
    ) -> cython.int:
        """Begins, continues or ends the stretch as the change's tag says."""
        now = cython.cast(cython.pointer[Head], change)
        stretch: cython.pointer[Stretch] = cython.address(order.stretch)
        is_proved: cython.bint = found.evidence != NO_EVIDENCE
        lost_proof: cython.bint = order.evidence >= PUSHED_BACK and not is_proved
        if stretch.end_ns == INT64_MIN and (change.display_tag == TAG_NONE or lost_proof):
            stretch.end_ns = now.time_ns
        if lost_proof:
            self.hindsight.add_ended(order, market, now)
        if is_proved:
            self.begin(order, found.evidence, market, now)
        elif change.display_tag != TAG_NONE:
            at_cap: cython.bint = change.price and change.price == market.stretch_cap[order.side]
            self.begin(order, AT_CAP if at_cap else UNSURE, market, now)
        self.hindsight.update_bounds(
            order, found.executable or change.price, found.near * found.sure_of_near, market
        )
        if stretch.end_ns == INT64_MIN:
            self.hindsight.update_lead(order, found.near, market)
            if trade:
                stretch.executable = trade.price
                if not is_proved:
                    self.hindsight.disprove(order, market, now)
        return 0

    def update_caps(
        self, slot: int32_t, market: cython.pointer[Market], now: cython.pointer[Head], requoted: cython.bint
    ) -> cython.int:
        """Ends and begins the stretches of a symbol whose caps may have moved."""
        usable: cython.bint = self.trust != REFUTED and not market.halted
        order: cython.pointer[Resting]
        side: cython.int
        for side in range(2):
            cap: uint32_t = current_cap(market, side, market.best[1 - side]) if usable else 0
            moved: cython.bint = cap != market.stretch_cap[side]
            if moved:
                following: cython.pointer[Resting] = self.index.first(slot, side, market.stretch_cap[side])
                while following:
                    order, following = following, self.index.after(following)
                    if order.stretch.end_ns == INT64_MIN and is_ahead(side, cap, order.stretch.price):
                        order.flags |= LEFT_BEHIND
                    self.lapse(order, now)
                market.stretch_cap[side] = cap
            if moved or (requoted and is_ahead(side, market.before[side], market.nbbo[side])):
                near: uint32_t = market.nbbo[side] if self.trust == TRUSTED and not market.doubt else 0
                order = self.index.first(slot, side, cap)
                while order:
                    if moved:
                        self.begin(order, AT_CAP, market, now)
                    lead: cython.int = order.lead
                    self.hindsight.update_lead(order, near, market)
                    if not moved and order.lead == lead and (lead != UNPROVABLE or not near):
                        break  # the rest are older, and have seen this price too
                    order = self.index.after(order)
        return 0

    def lapse(self, order: cython.pointer[Resting], now: cython.pointer[Head]) -> cython.void:
        """Ends the stretch of an order that the cap has left, and charges a repeat to the allowance."""
        if order.stretch.end_ns == INT64_MIN:
            order.stretch.end_ns = now.time_ns
        if order.stretch.start_ns == now.time_ns:
            return
        if not order.flags & LAPSED:
            order.flags |= LAPSED
        elif self.allowance >= LAPSE_COST:
            self.allowance -= LAPSE_COST
        else:
            self.index.remove(order, SET_ASIDE)
            self.set_aside_count += 1

    def finish(self, markets: cython.pointer[Market], now: cython.pointer[Head]) -> cython.int:
        handle: cython.Py_ssize_t
        for handle in range(self.index.orders.capacity):
            order: cython.pointer[Resting] = self.index.linked(handle + 1)
            if order.place != GONE:
                self.hindsight.add_ended(order, markets + order.slot, now)
                self.hindsight.flush(order, markets + order.slot, now)
        return 0

    def remove(
        self, order: cython.pointer[Resting], market: cython.pointer[Market], now: cython.pointer[Head]
    ) -> cython.int:
        self.index.remove(order, GONE)
        if order.stretch.end_ns == INT64_MIN:
            order.stretch.end_ns = now.time_ns
        if order.evidence != NO_EVIDENCE:
            self.hindsight.add_ended(order, market, now)
        return self.hindsight.flush(order, market, now) if order.last_waiting else 0

    def begin(
        self,
        order: cython.pointer[Resting],
        evidence: cython.int,
        market: cython.pointer[Market],
        now: cython.pointer[Head],
    ) -> cython.int:
        """Starts a stretch, or continues one that is open or that ended at this instant."""
        stretch: cython.pointer[Stretch] = cython.address(order.stretch)
        if stretch.end_ns == INT64_MIN and order.evidence == UNSURE and evidence == AT_CAP:
            stretch.end_ns = now.time_ns  # it is known to be at the cap only from now
            self.hindsight.add_ended(order, market, now)
        has_ended: cython.bint = INT64_MIN < stretch.end_ns < now.time_ns + (evidence == UNSURE)
        if order.evidence == NO_EVIDENCE or has_ended:
            if order.evidence != NO_EVIDENCE:
                self.hindsight.add_ended(order, market, now)
            stretch.start_ns, stretch.executable = now.time_ns, 0
            order.evidence, order.lead = evidence, NO_LEAD
        order.flags &= ~LEFT_BEHIND
        order.evidence, stretch.end_ns = max(order.evidence, evidence), INT64_MIN
        return 0

    def prefetch_change(self, change: cython.pointer[Change], slot: int32_t) -> cython.void:
        """Prefetches what linking or unlinking the order will touch."""
        prefetch(self.index.chain(slot, change.side, change.price))
        if change.handle < self.index.orders.capacity:
            prefetch(self.index.linked(self.index.linked(change.handle + 1).previous))
            prefetch(self.index.linked(self.index.linked(change.handle + 1).next))
