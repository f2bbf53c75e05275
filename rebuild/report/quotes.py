"""Looks up the quotes that were in force at given times."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from rebuild.dataset.scan import TIME, Piece
from rebuild.dataset.stored_day import StoredDay
from rebuild.report.tape import Symbols
from rebuild.report.timeline import sort_keys


class StandingQuotes:
    """Looks up quotes in one pass over a day's `nbbo` or `bbo`. Each call must ask about later times."""

    def __init__(
        self, day: StoredDay, table: str, symbols: Symbols, only: Collection[str] | None = None
    ) -> None:
        self._sides = ("bid", "ask") if table == "nbbo" else ("bid_price", "ask_price")
        aligned = all("aligned_ns" in schema.names for schema in day.table(table).schemas.values())
        self._time = "aligned_ns" if aligned else TIME
        self._pieces = day.table(table).pieces((self._time, "symbol", *self._sides), only)
        self._piece = next(self._pieces, None)
        self._symbols, self._origin_ns = symbols, day.unix_ns("00:00")
        self._standing = [np.zeros(0, np.int64), np.zeros(0, np.int64)]

    def at(self, numbers: np.ndarray, times_ns: np.ndarray) -> list[np.ndarray]:
        """The bids and the offers of those symbols at those times, in 0.0001, with 0 for none."""
        found = [self._symbols.padded(prices)[numbers] for prices in self._standing]
        asked, last_ns = sort_keys(numbers, times_ns, self._origin_ns), times_ns.max()
        while self._piece:
            due = self._piece.values(self._time) // 1000 <= last_ns // 1000
            if due.any():
                self._take(self._piece[due], numbers, asked, found)
            if not due.all():
                self._piece = self._piece[~due]
                break
            self._piece = next(self._pieces, None)
        return found

    def _take(self, piece: Piece, numbers: np.ndarray, asked: np.ndarray, found: list[np.ndarray]) -> None:
        quoted = self._symbols.of(piece.columns["symbol"])[piece.chosen]
        keys = sort_keys(quoted, piece.values(self._time), self._origin_ns)
        order = np.argsort(keys, kind="stable")
        indices = np.searchsorted(keys[order], asked, "right") - 1
        latest = order[indices]
        known = (indices >= 0) & (quoted[latest] == numbers)
        for side, name in enumerate(self._sides):
            prices = piece.values(name).clip(0)
            found[side][known] = prices[latest[known]]
            self._standing[side] = self._symbols.padded(self._standing[side])
            self._standing[side][quoted] = prices
