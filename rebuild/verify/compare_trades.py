"""Pairs the messages that each feed should carry once: trades, busts, amendments, statuses and listings.

Trades and corrections are paired by match number, and statuses by symbol. A field is compared if both
feeds give it. An unpaired message is a difference, unless the other feed had an outage at that time.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rebuild.verify.context import Comparison
from rebuild.verify.findings import Difference, FeedView, dollars
from rebuild.verify.records import (
    FAR,
    LEVEL1,
    LEVEL2,
    REPORT,
    REPORT_KINDS,
    STATUS,
    TRADE,
    UNKNOWN,
    PendingRows,
)

PAIRING_WINDOW_NS = 10**9  # messages further apart than this are not paired
FIELDS = ("symbol", "price", "shares", "buy_broker", "sell_broker", "odd_lot", "internal_cross", "status")
TEXT_FIELDS = ("symbol", "buy_broker", "sell_broker", "status")
LEVELS = ("Level 2", "Level 1")


class ReportComparer:
    def __init__(self, comparison: Comparison) -> None:
        self._feeds, self._strings, self._tolerance_ns, self._findings, self._evidence = comparison
        self._pending = PendingRows(REPORT)
        self._widest_skew_ns = 0

    def compare(self, until_ns: int) -> None:
        for feed in self._feeds:
            self._pending.add(feed.reports)
            feed.reports.clear()
        keys = self._pending.rows["subject"] * len(REPORT_KINDS) + self._pending.rows["kind"]
        rows, begins = self._pending.take(keys, PAIRING_WINDOW_NS, until_ns)
        ours, theirs = _pairs(rows, begins)
        if unnamed := self._feeds[LEVEL2].lacks_names:
            rows["symbol"][ours] = rows["symbol"][theirs]
        self._compare_pairs(rows[ours], rows[theirs])
        self._compare_unpaired(np.delete(rows, np.concatenate([ours, theirs])), unnamed)

    def _compare_pairs(self, ours: np.ndarray, theirs: np.ndarray) -> None:
        skews_ns = np.abs(ours["time_ns"] - theirs["time_ns"])
        differs = {"time": (skews_ns > self._tolerance_ns) & ~(ours["optional"] & theirs["optional"])} | {
            name: (ours[name] != theirs[name]) & (ours[name] != UNKNOWN) & (theirs[name] != UNKNOWN)
            for name in FIELDS
        }
        agreed = ~np.logical_or.reduce(list(differs.values()))

        def describe(index: int) -> Difference:
            kind = REPORT_KINDS[ours["kind"][index]]
            fields = " and ".join(name.replace("_", " ") for name in differs if differs[name][index])
            views = self._view(ours[index]), self._view(theirs[index])
            return Difference(kind, f"The {kind} differs in {fields}.", *views)

        self._count(ours, np.ones(len(ours), bool), agreed)
        self._findings.keep(~agreed, ours["time_ns"], describe)
        self._evidence.count("midpoint_trades_on_level1", np.ones(ours["midpoint"].sum(), bool))
        self._check_times(skews_ns[ours["kind"] == TRADE])

    def _check_times(self, skews_ns: np.ndarray) -> None:
        self._evidence.count("same_times", skews_ns == 0)
        if (widest_ns := int(skews_ns.max(initial=0))) > self._widest_skew_ns:
            self._widest_skew_ns = widest_ns
            self._evidence.notes["same_times"] = (
                f"They are up to {-(-widest_ns // 1000)}us apart, which --tolerance can allow for."
            )

    def _compare_unpaired(self, rows: np.ndarray, unnamed: bool) -> None:
        span = rows["time_ns"] - self._tolerance_ns, rows["time_ns"] + self._tolerance_ns
        ours = rows["source"] == LEVEL2
        in_outage = np.where(
            ours, self._feeds[LEVEL1].outages.overlaps(*span), self._feeds[LEVEL2].outages.overlaps(*span)
        )
        missed = ~(in_outage | rows["optional"] | (unnamed & (rows["kind"] == STATUS)))

        def describe(index: int) -> Difference:
            row = rows[index]
            kind, source, own = REPORT_KINDS[row["kind"]], row["source"], self._view(row)
            other = FeedView(own.symbol, own.time_ns)
            views = (own, other) if source == LEVEL2 else (other, own)
            return Difference(kind, f"Only {LEVELS[source]} has this {kind}.", *views)

        self._count(rows, missed, np.zeros(len(rows), bool))
        self._findings.keep(missed, rows["time_ns"], describe)
        self._evidence.count("midpoint_trades_on_level1", np.zeros((missed & rows["midpoint"]).sum(), bool))

    def _count(self, rows: np.ndarray, compared: np.ndarray, agreed: np.ndarray) -> None:
        for number, kind in enumerate(REPORT_KINDS):
            chosen = rows["kind"] == number
            self._findings.count(kind, compared[chosen], agreed[chosen])

    def _view(self, row: np.void) -> FeedView:
        says: dict[str, Any] = {} if row["kind"] == STATUS else {"match_id": int(row["subject"])}
        for name in FIELDS:
            if (value := int(row[name])) == UNKNOWN:
                continue
            if name in TEXT_FIELDS:
                says[name] = self._strings.texts[value]
            else:
                says[name] = dollars(value) if name == "price" else value if name == "shares" else bool(value)
        return FeedView(says.pop("symbol"), int(row["time_ns"]), int(row["seq"]), says)

    def compare_directories(self) -> None:
        """Compares the stock directories, at the end. Times are ignored: each feed chooses its own."""
        ours, theirs = (feed.listings for feed in self._feeds)
        symbols = list(ours | theirs)
        whole = [not feed.outages.overlaps(-FAR, FAR) for feed in self._feeds]
        in_ours, in_theirs = (
            np.array([symbol in listed for symbol in symbols], bool) for listed in (ours, theirs)
        )
        compared = (in_ours | whole[LEVEL2]) & (in_theirs | whole[LEVEL1])
        agreed = np.array(
            [s in ours and s in theirs and ours[s].terms == theirs[s].terms for s in symbols], bool
        )
        times_ns = np.array([(ours.get(symbol) or theirs[symbol]).time_ns for symbol in symbols], np.int64)

        def describe(index: int) -> Difference:
            symbol = symbols[index]
            views = (
                FeedView(symbol, *listed.get(symbol, (int(times_ns[index]), None, None)))
                for listed in (ours, theirs)
            )
            return Difference("directory", "The directory entry differs.", *views)

        self._findings.count("directory", compared, agreed)
        self._findings.keep(compared & ~agreed, times_ns, describe)


def _pairs(rows: np.ndarray, begins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of Level 2's rows and of their Level 1 partners, paired in order within each run.

    If the feeds have different numbers of rows in a run, only rows with equal times are paired.
    """
    runs, ours = np.cumsum(begins) - 1, rows["source"] == LEVEL2
    uneven = np.bincount(runs, np.where(ours, 1, -1))[runs] != 0
    runs = np.cumsum(begins | (uneven & (np.diff(rows["time_ns"], prepend=0) != 0)))
    level2, level1 = np.flatnonzero(ours), np.flatnonzero(~ours)
    keys = [
        runs[own] * len(rows) + np.arange(len(own)) - np.searchsorted(runs[own], runs[own])
        for own in (level2, level1)
    ]
    _, in_ours, in_theirs = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
    return level2[in_ours], level1[in_theirs]
