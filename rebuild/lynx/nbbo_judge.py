# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type, valid-type"
"""Decides, as the day goes on, how far the supplied NBBO can be trusted.

It is TRUSTED while all of these hold, mostly over its latest few dozen checks:

- Its quotes explain Lynx's repricing at a steady offset, and that offset can be corrected.
- It is not conflated.
- Midpoint Book trades are at its midpoint.
- Lynx sometimes displays a price inside it, which never happens if it includes Lynx's own quotes.

It is REFUTED while one of the first three fails, and UNJUDGED until there is enough to go on. Trust lapses
after an hour in which it explained nothing.
"""

import cython
from cython.cimports.libc.stdint import INT64_MAX, INT64_MIN, int64_t, uint32_t, uint64_t
from cython.cimports.libc.stdlib import llabs
from cython.cimports.rebuild.lynx.clock_fit import CHOICES, ClockFit, Sample
from cython.cimports.rebuild.lynx.market import (
    BURST_GAP_NS,
    INSTANT_NS,
    Findings,
    Market,
    Move,
    is_ahead,
)
from cython.cimports.rebuild.lynx.nbbo_judge import REFUTED, TRUSTED, UNFITTED_NS, UNJUDGED, Hour, PricePair
from cython.cimports.rebuild.lynx.quote_window import QuoteWindow, Requote
from cython.cimports.rebuild.lynx.repricing import EXACT_FIT, fit
from cython.cimports.rebuild.lynx.vector import Vector
from cython.cimports.rebuild.records import Change

from rebuild.lynx.verdict import HOUR, PRICE_PAIR, PRICE_PAIRS

HOUR_NS = cython.declare(int64_t, 3_600_000_000_000)
MAX_OFFSET_NS = cython.declare(int64_t, 3_000_000_000)  # the largest offset that can be found
SEARCHED = cython.declare(cython.int, 128)  # a symbol's quotes, each way, in which a burst's cause is sought
REFUTING_BURSTS = cython.declare(cython.int, 20)
MOST_PRICE_PAIRS = cython.declare(cython.Py_ssize_t, PRICE_PAIRS)
LONE_BURSTS = cython.declare(cython.int, 8)  # moves by one order count once this many come in a row


class NbboJudge:
    """`offset_ns` and `tolerance_ns` are the correction to apply. Both are 0 unless it `aligns`."""

    def __init__(self, window: QuoteWindow, aligns: bool, looks_ahead: bool) -> None:
        self.window, self.clock, self.hours = window, ClockFit(), Vector(HOUR)
        self.price_pairs = Vector(PRICE_PAIR)
        self.aligns, self.looks_ahead = aligns, looks_ahead
        self.max_offset_ns = MAX_OFFSET_NS if looks_ahead else 0
        self.lone_bursts = LONE_BURSTS
        self.totals.first_offset_ns, self.totals.quote_spacing_ns = INT64_MIN, INT64_MAX

    def see_change(
        self, change: cython.pointer[Change], market: cython.pointer[Market], found: cython.pointer[Findings]
    ) -> cython.int:
        time_ns: int64_t = change.time_ns
        if time_ns >= self.hour_end_ns:
            start_ns: int64_t = time_ns - time_ns % HOUR_NS
            cython.cast(cython.pointer[Hour], self.hours.append())[0] = Hour(start_ns, 0, 0, 0, 0, 0, 0)
            self.hour_end_ns = start_ns + HOUR_NS
        if self.clock.locked and time_ns > self.confirmed_ns + HOUR_NS:
            self.clock.forget()
            self.decide()
        hour: cython.pointer[Hour] = self.hour()
        hour.changes += 1
        hour.trusted += self.trust == TRUSTED
        hour.refuted += self.trust == REFUTED
        if self.price_pairs.count < MOST_PRICE_PAIRS and market.cap[0]:
            pair = cython.cast(cython.pointer[PricePair], self.price_pairs.append())
            pair[0] = PricePair(change.symbol, change.price, market.cap[0])
        move: cython.pointer[Move] = cython.address(found.move)
        is_from_best: cython.bint = move.old_price == market.settled[move.side]
        if move.starts_burst and is_from_best and not move.resized and not change.stale and market.newest:
            self.see_burst(market, found)
        return 0

    def see_settled_book(self, market: cython.pointer[Market], time_ns: int64_t) -> cython.void:
        """Compares Lynx's best prices with the NBBO, if neither has changed lately."""
        quiet_ns: int64_t = 2 * self.clock.tolerance_ns + BURST_GAP_NS if self.clock.locked else UNFITTED_NS
        if time_ns - market.changed_ns < (quiet_ns if self.clock.locked else quiet_ns // 5):
            return
        if time_ns - market.applied_ns < quiet_ns or not market.cap[0]:
            return
        side: cython.int
        for side in range(2):
            inside: cython.bint = is_ahead(side, market.best[side], market.nbbo[side])
            if inside or market.best[side] == market.nbbo[side]:
                self.inside = self.inside << 1 | inside
                self.totals.inside += inside
                self.totals.level += not inside

    def see_midpoint(self, agrees: cython.bint) -> cython.void:
        self.midpoints_missed = self.midpoints_missed << 1 | (not agrees)
        self.totals.midpoints += 1
        self.totals.midpoints_missed += not agrees
        self.decide()

    def see_burst(self, market: cython.pointer[Market], found: cython.pointer[Findings]) -> cython.void:
        """Takes a burst that begins with a move from Lynx's best price."""
        sample = cython.declare(Sample)
        sample.together, sample.count = found.outlook.together, 0
        self.lone_bursts = 0 if sample.together else min(self.lone_bursts + 1, LONE_BURSTS)
        if not sample.together and self.lone_bursts < LONE_BURSTS:
            return
        if sample.together:
            self.check_spacing(market, found.move.time_ns)
        self.collect(market, found, False, cython.address(sample))
        self.collect(market, found, True, cython.address(sample))

        was_locked: cython.bint = self.clock.locked
        self.totals.bursts += 1
        if self.clock.add(cython.address(sample)):
            self.totals.explained += 1
            self.confirmed_ns = found.move.time_ns
            self.renumbering = max(-8, min(8, self.renumbering + (1 if found.move.renumbered else -1)))
        if self.clock.locked:
            if not was_locked:
                self.confirmed_ns = found.move.time_ns
                if self.aligns and llabs(self.clock.offset_ns - self.offset_ns) > UNFITTED_NS // 5:
                    # The checks so far used the wrong offset. One miss is kept, for new ones to outweigh.
                    self.midpoints_missed, self.inside = self.midpoints_missed != 0, 0
            if self.totals.first_offset_ns == INT64_MIN:
                self.totals.first_offset_ns = self.clock.offset_ns
            self.totals.last_offset_ns = self.clock.offset_ns
            hour: cython.pointer[Hour] = self.hour()
            hour.fits += 1
            hour.offset_sum_ns += self.clock.offset_ns
            hour.scatter_sum_ns += self.clock.scatter_ns
        self.decide()

    def check_spacing(self, market: cython.pointer[Market], time_ns: int64_t) -> cython.void:
        """The NBBO is conflated if Lynx often reprices a symbol sooner than any quote follows another."""
        spacing_ns: int64_t = self.window.spacing_ns
        if spacing_ns < self.totals.quote_spacing_ns // 2:
            self.closer_bursts = 0
        self.totals.quote_spacing_ns = spacing_ns
        self.closer_bursts += market == self.burst_market and time_ns - self.burst_ns < spacing_ns < INT64_MAX
        self.burst_market, self.burst_ns = market, time_ns
        self.totals.conflated = self.closer_bursts >= max(3, self.totals.bursts // 200)

    def collect(
        self,
        market: cython.pointer[Market],
        found: cython.pointer[Findings],
        forward: cython.bint,
        sample: cython.pointer[Sample],
    ) -> cython.void:
        """Adds the nearest of the pending quotes, or of the applied ones, that would explain the move."""
        furthest_ns: int64_t = MAX_OFFSET_NS
        if self.clock.locked:
            furthest_ns = llabs(self.clock.offset_ns) + 8 * self.clock.tolerance_ns + UNFITTED_NS
        number: uint32_t = market.pending
        if not forward:
            number = self.window.at(number).previous if number else market.newest
        most: cython.int = sample.count + CHOICES // 2
        _: cython.int
        for _ in range(SEARCHED):
            quote: cython.pointer[Requote] = self.window.at(number)
            if not quote or sample.count == most:
                return
            offset_ns: int64_t = quote.time_ns - found.move.time_ns
            if (offset_ns if forward else -offset_ns) > furthest_ns:
                return
            if fit(cython.address(found.move), quote.before, quote.nbbo, market.half_cent) == EXACT_FIT:
                sample.offsets_ns[sample.count] = offset_ns
                sample.count += 1
            number = quote.next if forward else quote.previous

    def decide(self) -> cython.void:
        offset_ns: int64_t = self.clock.offset_ns
        tolerance_ns: int64_t = self.clock.tolerance_ns
        correctable: cython.bint = llabs(offset_ns) + tolerance_ns <= INSTANT_NS and offset_ns <= 0
        if self.aligns:
            correctable = offset_ns + tolerance_ns <= self.max_offset_ns
        usable: cython.bint = self.clock.locked and correctable
        self.tolerance_ns = tolerance_ns if usable and self.aligns else 0
        if usable and self.aligns:
            self.offset_ns = offset_ns
        unexplained: cython.bint = not usable and self.clock.count >= REFUTING_BURSTS
        if unexplained or self.totals.conflated or bits_in(self.midpoints_missed) > 3:
            self.trust = REFUTED
        elif not usable or bits_in(self.inside) < 4:
            self.trust = UNJUDGED
        elif self.trust != TRUSTED:
            self.trust = UNJUDGED if self.midpoints_missed & 0b111 else TRUSTED


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def bits_in(bits: uint64_t) -> cython.int:
    count: cython.int = 0
    while bits:
        bits &= bits - 1
        count += 1
    return count
