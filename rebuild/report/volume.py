"""What one pass over a day's trades gives: volume by time, book and symbol, and price improvement.

`flagged`, `block` and `at_midpoint` are as in the query in docs/venues.md.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from itch.layout import BOOKS, PRICE_SCALE, TRADE_KINDS
from itch.ticks import CENT
from rebuild.records import SIDES
from rebuild.report.quotes import StandingQuotes
from rebuild.report.tape import BOOK_NAMES, Tape, Trades
from rebuild.report.timeline import Timeline

MEASURES = ("trades", "shares", "priced", "midpoint_book", "flagged", "block", "at_midpoint", "quoted")
FLAGGED_KINDS = (TRADE_KINDS.index("melo"), TRADE_KINDS.index("conditional"))
BLOCK_DOLLARS, LARGE_SHARES, LARGE_DOLLARS = 100_000, 5_000, 30_000
IMPROVEMENTS = {"≤ ½": 0.5, "≤ 1": 1, "≤ 2": 2, "≤ 3": 3, "≤ 5": 5, "≤ 10": 10, "> 10": np.inf}  # cents


class Volume:
    """Totals of a day's trades. `at_midpoint` and `quoted` stay 0 without an `nbbo`."""

    def __init__(self, tape: Tape, timeline: Timeline, nbbo: StandingQuotes | None) -> None:
        self._symbols, self._timeline, self._nbbo = tape.symbols, timeline, nbbo
        self.dollars = 0.0
        self.by_book = {name: np.zeros(timeline.columns) for name in BOOK_NAMES}
        self._by_symbol = {name: np.zeros(0) for name in MEASURES}
        self._met_display = self._against_display = self._worse = self._stale = 0  # shares
        self._improved, self._improvement_dollars = np.zeros(len(IMPROVEMENTS)), 0.0
        for trades in tape.trades():
            self._add(trades)
            self._add_improvement(trades)

    def by_symbol(self, measure: str) -> np.ndarray:
        return self._symbols.padded(self._by_symbol[measure])

    def total(self, measure: str) -> int:
        return int(self._by_symbol[measure].sum())

    def _add(self, trades: Trades) -> None:
        shares, dollars = trades.shares, trades.prices.astype(float) * trades.shares / PRICE_SCALE
        self.dollars += dollars.sum()
        for number, name in enumerate(BOOK_NAMES):
            self.by_book[name] += self._timeline.sums(trades.times_ns, shares * (trades.books == number))
        in_midpoint_book = trades.books == BOOKS.index("midpoint")
        counted = {
            "shares": True,
            "priced": trades.prices > 0,
            "midpoint_book": in_midpoint_book,
            "flagged": in_midpoint_book | np.isin(trades.kinds, FLAGGED_KINDS),
            "block": (dollars > BLOCK_DOLLARS) | ((shares > LARGE_SHARES) & (dollars > LARGE_DOLLARS)),
        }
        if self._nbbo:
            bids, asks = self._nbbo.at(trades.symbols, trades.times_ns)
            counted["quoted"] = (bids > 0) & (bids < asks)
            counted["at_midpoint"] = counted["quoted"] & (2 * trades.prices == bids + asks)
        amounts = {name: shares * chosen for name, chosen in counted.items()}
        amounts["trades"] = np.ones(len(shares))
        for name, amount in amounts.items():
            self._by_symbol[name] = self._symbols.add(self._by_symbol[name], trades.symbols, amount)

    def _add_improvement(self, trades: Trades) -> None:
        """Adds the incoming orders' price improvement: for a seller, the amount above the displayed bid.

        A stale trade counts: its displayed price is right unless a lost message repriced that very order.
        """
        chosen = (trades.display_prices > 0) & (trades.prices > 0) & ~trades.amended
        direction = np.where(trades.aggressors == SIDES.index("sell"), 1, -1)
        cents = ((trades.prices - trades.display_prices) * direction)[chosen] / CENT
        shares = trades.shares[chosen]
        self._against_display += int(shares.sum())
        self._met_display += int(trades.shares[trades.kinds == TRADE_KINDS.index("displayed")].sum())
        self._stale += int(shares[trades.stale[chosen]].sum())
        self._worse += int(shares[cents < 0].sum())
        cents, shares = cents[cents > 0], shares[cents > 0]
        bins = np.searchsorted([*IMPROVEMENTS.values()], cents)
        self._improved += np.bincount(bins, shares, len(IMPROVEMENTS))
        self._improvement_dollars += (cents * shares).sum() / 100

    def improvement(self) -> dict[str, Any]:
        return {
            "against_display": self._against_display,
            "met_display": self._met_display,
            "stale": self._stale,
            "worse": self._worse,
            "dollars": self._improvement_dollars,
            "cents": list(IMPROVEMENTS),
            "shares": self._improved,
        }
