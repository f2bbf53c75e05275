# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type, valid-type, index"
"""Works out which quote Lynx had at each message, and where that puts the order against the cap.

A quote's corrected time is right only to within the judge's tolerance. Inside that span it is a candidate.
It is applied as soon as the feed shows that Lynx has it, by a move that it explains, a price that only it
allows or a trade at its midpoint, and otherwise when the span ends. While candidates disagree about an order,
the order's position is unknown.

When the feed contradicts a symbol's NBBO, a quote is missing or late, and that NBBO is put in doubt.

An owner who sees a quote before Lynx does may anticipate it, by amending an order just as Lynx would reprice
it. A tightly fitted clock tells the two apart. If the quotes' times scatter and anticipation has been seen,
the cause of a move by one order alone is not `certain`.
"""

import cython
from cython.cimports.itch.events import ADD, DELETE, REPLACE
from cython.cimports.libc.stdint import int64_t, uint32_t
from cython.cimports.rebuild.lynx.display_cap import behind, current_cap, display_cap
from cython.cimports.rebuild.lynx.market import (
    BY_FREED_MIDPOINT,
    BY_QUOTE,
    INSTANT_NS,
    NO_DOUBT,
    UNTIL_EXPLAINED,
    UNTIL_QUOTED,
    Findings,
    Market,
    Move,
    is_ahead,
)
from cython.cimports.rebuild.lynx.nbbo_judge import TRUSTED, UNFITTED_NS, NbboJudge
from cython.cimports.rebuild.lynx.quote_window import QuoteWindow, Requote
from cython.cimports.rebuild.lynx.repricing import EXACT_FIT, allows, fit
from cython.cimports.rebuild.records import BUY, SELL, TAG_AT_CAP, TAG_NONE, TAG_UNKNOWN, Change

ANTICIPATION_NS = cython.declare(int64_t, 1_000_000)  # how long before Lynx an owner may see a quote
MOST_CANDIDATES = cython.declare(cython.int, 64)  # with more, an order's position is unknown


class Aligner:
    """`unmoved` arguments say that the order took its old price before the NBBO last moved."""

    def __init__(self, window: QuoteWindow, judge: NbboJudge) -> None:
        self.window, self.judge = window, judge

    def apply(self, market: cython.pointer[Market], time_ns: int64_t, pace_ns: int64_t) -> cython.void:
        """Applies the symbol's first pending quote. Lynx's reaction may wait for one message's `pace_ns`."""
        self.window.apply(market, time_ns)
        latest_ns: int64_t = market.quoted_ns - self.judge.offset_ns + self.judge.tolerance_ns
        market.fresh_until_ns = latest_ns + INSTANT_NS + pace_ns
        if market.doubt == UNTIL_QUOTED:
            market.doubt = NO_DOUBT

    def candidate(self, number: uint32_t, time_ns: int64_t) -> cython.pointer[Requote]:
        """That pending quote, if Lynx may have had it by this time."""
        quote: cython.pointer[Requote] = self.window.at(number)
        if quote and quote.time_ns - self.judge.offset_ns - self.judge.tolerance_ns <= time_ns:
            return quote
        return cython.NULL

    def shown_by_change(
        self,
        change: cython.pointer[Change],
        market: cython.pointer[Market],
        found: cython.pointer[Findings],
        unmoved: cython.bint,
    ) -> cython.pointer[Requote]:
        """The first candidate that explains the move, or else allows a price beyond the cap, or NULL."""
        is_move: cython.bint = found.move.old_price and not found.move.resized
        continues: cython.bint = (
            not found.move.starts_burst or found.move.time_ns - market.applied_ns <= INSTANT_NS
        )
        if change.action not in (ADD, REPLACE) or (
            is_move and continues and unmoved and self.last_quote_explains(market, found)
        ):
            return cython.NULL
        beyond: cython.bint = is_ahead(change.side, change.price, market.cap[change.side])
        allowing: cython.pointer[Requote] = cython.NULL
        number: uint32_t = market.pending if is_move or beyond else 0
        _: cython.int
        for _ in range(MOST_CANDIDATES):
            quote: cython.pointer[Requote] = self.candidate(number, change.time_ns)
            if not quote:
                break
            if (
                is_move
                and fit(cython.address(found.move), quote.before, quote.nbbo, market.half_cent)
                and allows(quote.nbbo, found.outlook.worst, market.half_cent)
            ):
                return quote
            if beyond and not allowing and allows(quote.nbbo, market.best, market.half_cent):
                allowing = quote
            number = quote.next
        return allowing

    def shown_by_midpoint(
        self, market: cython.pointer[Market], price: int64_t, time_ns: int64_t
    ) -> cython.pointer[Requote]:
        """The first candidate with this midpoint, if the NBBO in force has another. Otherwise NULL."""
        number: uint32_t = 0 if is_midpoint(market.nbbo, price) else market.pending
        _: cython.int
        for _ in range(MOST_CANDIDATES):
            quote: cython.pointer[Requote] = self.candidate(number, time_ns)
            if not quote or is_midpoint(quote.nbbo, price):
                return quote
            number = quote.next
        return cython.NULL

    def check_midpoint(self, market: cython.pointer[Market], price: int64_t, time_ns: int64_t) -> cython.void:
        """Tests the NBBO by a Midpoint Book trade. Until its clock is fitted, a nearby quote will do."""
        agrees: cython.bint = is_midpoint(market.nbbo, price)
        if not agrees and not self.judge.clock.locked:
            agrees = self.shown_by_midpoint(market, price, time_ns + UNFITTED_NS) != cython.NULL or (
                time_ns - market.applied_ns <= UNFITTED_NS and is_midpoint(market.before, price)
            )
        if not agrees:
            market.doubt = UNTIL_EXPLAINED
            self.judge.see_settled_book(market, time_ns)
        self.judge.see_midpoint(agrees)

    def last_quote_explains(
        self, market: cython.pointer[Market], found: cython.pointer[Findings]
    ) -> cython.bint:
        return (
            found.move.time_ns <= market.fresh_until_ns
            and fit(cython.address(found.move), market.before, market.nbbo, market.half_cent) != 0
            and allows(market.nbbo, found.outlook.worst, market.half_cent)
        )

    def find_cause(
        self,
        change: cython.pointer[Change],
        market: cython.pointer[Market],
        found: cython.pointer[Findings],
        unmoved: cython.bint,
    ) -> cython.void:
        """Sets the cause of a move, and the symbol's doubt."""
        move: cython.pointer[Move] = cython.address(found.move)
        side: cython.int = move.side
        if not move.resized and unmoved and self.last_quote_explains(market, found):
            found.cause, market.doubt = BY_QUOTE, NO_DOUBT
            self.explained += move.starts_burst
            is_tight: cython.bint = self.judge.tolerance_ns <= INSTANT_NS
            # Often is one burst in five. Under scatter only a quarter of anticipations are detected.
            found.often_anticipated = (5 if is_tight else 20) * self.anticipated > self.explained + 100
            found.certain = (
                is_tight
                or 30 * self.anticipated <= self.explained
                or (
                    (found.follows or found.outlook.followed)
                    and allows(market.nbbo, found.outlook.at_once, market.half_cent)
                )
            )
        elif (
            not move.resized
            and not move.starts_burst
            and move.price == market.cap[side] == market.cap[1 - side]
            and move.old_price == behind(side, move.price, market.half_cent)
            and (move.old_opposite == move.price or found.outlook.together or found.follows)
        ):
            found.cause, found.certain = BY_FREED_MIDPOINT, True
        elif self.anticipates(market, move):
            self.anticipated += 1
            market.doubt = max(market.doubt, UNTIL_QUOTED)
        elif found.outlook.together and not is_ahead(side, market.settled[side], move.old_price):
            market.doubt = UNTIL_EXPLAINED
        elif is_ahead(side, move.old_price, move.price):
            best: uint32_t = found.outlook.best[side] if found.outlook.complete else move.price
            if not is_ahead(side, best, move.price):  # the cap may have fallen to its new price
                market.doubt = max(market.doubt, UNTIL_QUOTED)
        if move.renumbered and self.judge.renumbering <= 0:  # on this feed, a new number means an amendment
            found.certain = False

    def anticipates(self, market: cython.pointer[Market], move: cython.pointer[Move]) -> cython.bint:
        """Whether an unexplained move is what the next quote, which is about to come, would have caused."""
        quote: cython.pointer[Requote] = self.candidate(market.pending, move.time_ns + ANTICIPATION_NS)
        return (
            quote
            and self.judge.trust == TRUSTED
            and not move.resized
            and fit(move, quote.before, quote.nbbo, market.half_cent) == EXACT_FIT
        )

    def position(
        self, change: cython.pointer[Change], market: cython.pointer[Market], found: cython.pointer[Findings]
    ) -> cython.int:
        """The order's tag by the NBBO alone. Also sets `near`, and extends `fresh_until_ns` over a burst."""
        side: cython.int = change.side
        if change.time_ns < market.applied_ns:  # the feed's clock went back, and that time's NBBO is gone
            return TAG_UNKNOWN
        if (found.move.time_ns or change.time_ns) <= market.fresh_until_ns:
            market.fresh_until_ns = max(market.fresh_until_ns, change.time_ns + found.burst_gap_ns)
        elif not found.is_readded and not allows(market.nbbo, market.best, market.half_cent):
            market.doubt = max(market.doubt, UNTIL_QUOTED)
        if market.doubt:
            return TAG_UNKNOWN
        trusted: cython.bint = self.judge.trust == TRUSTED
        tag: cython.int = position_against(side, change.price, current_cap(market, side, change.opposite))
        if change.action == DELETE:
            tag = self.position_of_removal(change, market, found, tag)
        if trusted and not is_ahead(
            side, change.price, behind(side, market.nbbo[1 - side], market.half_cent)
        ):
            found.near, found.sure_of_near = market.nbbo[side], True

        number: uint32_t = 0 if found.is_readded else market.pending
        horizon_ns: int64_t = change.time_ns + (0 if self.judge.clock.locked else UNFITTED_NS)
        _: cython.int
        for _ in range(MOST_CANDIDATES):
            quote: cython.pointer[Requote] = self.candidate(number, horizon_ns)
            if not quote or not self.may_be_in_force(quote, market, found):
                return tag if trusted or tag != TAG_NONE else TAG_UNKNOWN
            number = quote.next
            move: cython.pointer[Move] = cython.address(found.move)
            if found.cause == BY_QUOTE and not fit(move, quote.before, quote.nbbo, market.half_cent):
                continue
            cap: uint32_t = display_cap(quote.nbbo, side, change.opposite, market.half_cent)
            if position_against(side, change.price, cap) != tag:
                tag = TAG_UNKNOWN
            found.sure_of_near &= quote.nbbo[side] == found.near
        found.sure_of_near = False
        return TAG_UNKNOWN

    def may_be_in_force(
        self, quote: cython.pointer[Requote], market: cython.pointer[Market], found: cython.pointer[Findings]
    ) -> cython.bint:
        """False if the quote would have pushed back orders that are still there."""
        if found.move.old_price:
            return allows(quote.nbbo, found.outlook.worst, market.half_cent)
        return allows(quote.nbbo, market.best, market.half_cent)

    def position_of_removal(
        self,
        change: cython.pointer[Change],
        market: cython.pointer[Market],
        found: cython.pointer[Findings],
        now: cython.int,
    ) -> cython.int:
        """A deleted order may have had no chance to follow a cap that moved in the same burst."""
        side: cython.int = change.side
        requoted: cython.bint = change.time_ns <= market.fresh_until_ns and (
            found.is_readded
            or not self.judge.looks_ahead
            or change.time_ns - market.applied_ns <= found.burst_gap_ns
        )
        nbbo: cython.pointer[uint32_t] = market.nbbo
        if requoted:
            nbbo = market.before
        cap: uint32_t = display_cap(nbbo, side, market.settled[1 - side], market.half_cent)
        then: cython.int = position_against(side, change.price, cap)
        if then == now:
            return now
        if requoted and not found.is_readded:
            return TAG_UNKNOWN if not self.judge.looks_ahead or then == TAG_AT_CAP else now
        if TAG_AT_CAP in (then, now):
            return TAG_AT_CAP
        return TAG_UNKNOWN


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def position_against(side: cython.int, price: uint32_t, cap: uint32_t) -> cython.int:
    return TAG_NONE if is_ahead(side, cap, price) else TAG_AT_CAP if cap and price == cap else TAG_UNKNOWN


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def is_midpoint(nbbo: cython.pointer[uint32_t], price: int64_t) -> cython.bint:
    return 0 < nbbo[BUY] < nbbo[SELL] and (cython.cast(int64_t, nbbo[BUY]) + nbbo[SELL]) // 2 == price
