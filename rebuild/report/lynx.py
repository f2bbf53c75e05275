"""What is inferred about periodic Lynx: time at the display cap, and the spacing of Match Events."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from itch.clock import MILLISECOND_NS
from itch.events import NULL
from rebuild.dataset.scan import TIME
from rebuild.dataset.stored_day import StoredDay
from rebuild.report.tape import Symbols, among
from rebuild.report.timeline import Cover, Timeline
from rebuild.tables.lynx import PROOF

SPACING = Timeline(0, MILLISECOND_NS // 4, 80)
CAP_STATES = ("at_cap", "held_back")  # held_back is a subset of at_cap


def market_hours(day: StoredDay) -> tuple[int, int]:
    """From the open to the close, or as much of that as the feed covers."""
    opens, closes = [], []
    for piece in day.table("status").pieces((TIME, "code")):
        opens += piece.values(TIME)[among(piece, "code", ["Q"])].tolist()
        closes += piece.values(TIME)[among(piece, "code", ["M"])].tolist()
    open_ns = min(opens, default=day.manifest["first_event_ns"])
    return open_ns, max(open_ns + 1, max(closes, default=day.manifest["last_event_ns"]))


class Caps:
    """The times when each symbol had an order at the display cap, and one known to be held back.

    For the `charted` symbols, these times are also kept by side.
    """

    def __init__(self, day: StoredDay, symbols: Symbols, charted: Sequence[str]) -> None:
        self._symbols = symbols
        self._open_ns, self._close_ns = market_hours(day)
        self._either_side = {state: Cover(self._open_ns) for state in CAP_STATES}
        self._by_side = {state: Cover(self._open_ns) for state in CAP_STATES}
        for piece in day.table("constraints").pieces(("symbol", "side", "start_ns", "end_ns", "evidence")):
            numbers, ends_ns = symbols.of(piece.columns["symbol"]), piece.values("end_ns")
            starts_ns = piece.values("start_ns").clip(self._open_ns)
            ends_ns = np.where(ends_ns == NULL, self._close_ns, ends_ns.clip(max=self._close_ns))
            sides, kept = 2 * numbers + among(piece, "side", ["sell"]), among(piece, "symbol", charted)
            held_back = among(piece, "evidence", PROOF)
            for state, chosen in zip(CAP_STATES, (np.ones(len(piece), bool), held_back), strict=True):
                self._either_side[state].add(numbers[chosen], starts_ns[chosen], ends_ns[chosen])
                self._by_side[state].add(*(values[chosen & kept] for values in (sides, starts_ns, ends_ns)))

    def fractions_of_day(self, listed: np.ndarray) -> dict[str, Any]:
        """The fraction of market hours spent in each cap state, for each symbol in `listed`."""
        fractions = {}
        for state, cover in self._either_side.items():
            numbers, starts_ns, ends_ns = cover.stretches()
            covered_ns = self._symbols.add(np.zeros(0), numbers, ends_ns - starts_ns)
            fractions[state] = covered_ns[listed] / (self._close_ns - self._open_ns)
        return fractions

    def through_time(self, number: int, timeline: Timeline) -> dict[str, Any]:
        """For each cap state, the percentage of each column spent in it: a symbol's bids, then offers."""
        percentages = {}
        for state, cover in self._by_side.items():
            sides, starts_ns, ends_ns = cover.stretches()
            own = sides // 2 == number
            fractions = timeline.averages(2, sides[own] % 2, starts_ns[own], ends_ns[own])
            percentages[state] = np.rint(100 * fractions).astype(int)
        return percentages


def match_event_spacing(day: StoredDay) -> dict[str, Any]:
    """A histogram of the time between Match Events' first trades. A busted trade still marks an event."""
    counts, events, latest = np.zeros(SPACING.columns, int), 0, NULL
    starts_ns = np.empty(0, np.int64)
    for piece in day.table("trades").pieces((TIME, "match_event")):
        if piece := piece[piece.values("match_event") != NULL]:
            numbers = piece.values("match_event")
            begins = numbers != np.append(latest, numbers[:-1])
            starts_ns = np.append(starts_ns[-1:], piece.values(TIME)[begins])
            spacings_ns = np.diff(starts_ns)
            counts += SPACING.sums(spacings_ns[(spacings_ns >= 0) & (spacings_ns < SPACING.end_ns)])
            events, latest = events + int(begins.sum()), numbers[-1]
    return {"events": events, "width_ms": SPACING.width_ns / MILLISECOND_NS, "counts": counts}
