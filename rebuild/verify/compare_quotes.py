"""Compares each symbol's top of book, an instant at a time.

An instant is one symbol's changes, in either feed, that have the same time, or that follow one another
within the tolerance. Level 1 may conflate an instant's changes, so the feeds agree if

- they have the same top of book once the instant is over, and
- each quote that Level 1 sent in it is a state that Level 2 was in.

An instant is not compared while Level 2's books are stale, nor between an outage of Level 1 and its next
quote for the symbol.
"""

from __future__ import annotations

import numpy as np

from rebuild.verify.context import Comparison
from rebuild.verify.findings import Difference, FeedView, dollars
from rebuild.verify.halts import Halts
from rebuild.verify.records import FAR, LEVEL1, LEVEL2, ODD_LOT, QUOTE, TOP_FIELDS, PendingRows

# Hash multipliers. They are odd, so a change to any one field changes the fingerprint.
MIXERS = np.array(
    [0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0xD6E8FEB86659FD93, 0xA0761D6478BD642F],
    np.uint64,
).view(np.int64)


def same_top(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return np.logical_and.reduce([ours[name] == theirs[name] for name in TOP_FIELDS])


def is_empty(tops: np.ndarray) -> np.ndarray:
    return (tops["bid_shares"] == 0) & (tops["ask_shares"] == 0)


class Instants:
    """Rows grouped into instants. `before` and `after` give each feed's top of book around each instant."""

    def __init__(self, rows: np.ndarray, begins: np.ndarray, standing: np.ndarray) -> None:
        self.rows, self.of_row = rows, np.cumsum(begins) - 1
        firsts, lasts = np.flatnonzero(begins), np.flatnonzero(np.roll(begins, -1))
        self.symbols = rows["symbol"][firsts]
        self.starts_ns, self.ends_ns = rows["time_ns"][firsts], rows["time_ns"][lasts]
        self.opens_symbol = np.diff(self.symbols, prepend=-1) != 0
        self.changes, self.before, self.after = [], [], []
        for source in (LEVEL2, LEVEL1):
            own = rows["source"] == source
            latest = np.maximum.accumulate(np.where(own, np.arange(len(rows)), -1))[lasts]
            after = rows.take(latest)
            unchanged = (latest < 0) | (after["symbol"] != self.symbols)
            after[unchanged] = standing[source].take(self.symbols[unchanged])
            self.changes.append(np.bincount(self.of_row[own], minlength=len(firsts)))
            self.before.append(self.previous(after, standing[source]))
            self.after.append(after)

    def previous(self, values: np.ndarray, by_symbol: np.ndarray) -> np.ndarray:
        """Each instant's value at its symbol's previous instant. `by_symbol` carries over between calls."""
        previous = np.roll(values, 1)
        previous[self.opens_symbol] = by_symbol.take(self.symbols[self.opens_symbol])
        closes_symbol = np.roll(self.opens_symbol, -1)
        by_symbol[self.symbols[closes_symbol]] = values[closes_symbol]
        return previous

    def stray_quotes(self) -> np.ndarray:
        """For each instant, the index of a Level 1 quote that matches no Level 2 state in it, or -1."""
        strays, sources = np.full(len(self.symbols), -1), self.rows["source"]
        several = self.changes[LEVEL1] > 1  # a single quote is compared as the instant's final state
        ours, theirs = (np.flatnonzero(several[self.of_row] & (sources == s)) for s in (LEVEL2, LEVEL1))
        states = np.concatenate(
            [
                _fingerprints(self.rows.take(ours), self.of_row[ours]),
                _fingerprints(self.before[LEVEL2][several], np.flatnonzero(several)),
            ]
        )
        unknown = theirs[~np.isin(_fingerprints(self.rows.take(theirs), self.of_row[theirs]), states)]
        strays[self.of_row[unknown]] = unknown
        return strays


def _fingerprints(tops: np.ndarray, instants: np.ndarray) -> np.ndarray:
    return np.column_stack([instants, *(tops[name] for name in TOP_FIELDS)]) @ MIXERS


class QuoteComparer:
    def __init__(self, comparison: Comparison) -> None:
        self._feeds, self._strings, self._tolerance_ns, self._findings, self._evidence = comparison
        self._pending = PendingRows(QUOTE)
        self._standing = np.zeros((2, 0), QUOTE)  # by feed and symbol, as of the instants compared
        self._differing = np.zeros(0, bool)  # by symbol: whether its last instant differed

    def collect(self) -> None:
        for feed in self._feeds:
            self._pending.add(feed.quotes)
            feed.quotes.clear()
        new = np.zeros((2, len(self._strings.texts) - len(self._differing)), QUOTE)
        new["time_ns"] = -FAR
        self._standing = np.hstack([self._standing, new])
        self._differing = np.append(self._differing, np.zeros(new.shape[1], bool))

    def quoted_before(self, source: int, time_ns: int) -> np.ndarray:
        """By symbol, whether the feed had a bid or offer just before `time_ns`, a time not yet compared."""
        rows, quoted = self._pending.rows, ~is_empty(self._standing[source])
        earlier = rows[(rows["source"] == source) & (rows["time_ns"] < time_ns)]
        quoted[earlier["symbol"]] = ~is_empty(earlier)
        return quoted

    def compare(self, until_ns: int, halts: Halts) -> None:
        rows, begins = self._pending.take(self._pending.rows["symbol"], self._tolerance_ns, until_ns)
        if not len(rows):
            return
        instants = Instants(rows, begins, self._standing)
        (ours, theirs), strays = instants.after, instants.stray_quotes()
        from_ns, to_ns = instants.starts_ns - self._tolerance_ns, instants.ends_ns + self._tolerance_ns
        known = ~self._feeds[LEVEL2].stale_spans.overlaps(from_ns, to_ns)
        known &= ~self._feeds[LEVEL1].outages.overlaps(np.minimum(theirs["time_ns"], from_ns), to_ns)
        agreed = same_top(ours, theirs) & (strays < 0)
        if (emptied := known & ~agreed & is_empty(theirs)).any():
            known &= ~(emptied & halts.awaiting_deletes(instants.symbols, instants.ends_ns, ours["seq"]))

        changed = instants.changes[LEVEL2] + instants.changes[LEVEL1] > 0
        self._findings.count("top_of_book", known[changed], agreed[changed])
        differs = known & ~agreed
        differed = instants.previous(differs, self._differing)
        self._findings.keep(
            differs & ~differed, instants.ends_ns, lambda i: self._describe(instants, i, strays[i])
        )

        several = known & agreed & ~differed & (instants.changes[LEVEL2] > 1)
        self._evidence.count(
            "every_change_quoted", (instants.changes[LEVEL1] >= instants.changes[LEVEL2])[several]
        )
        self._check_odd_lots(instants, known, agreed)

    def _check_odd_lots(self, instants: Instants, known: np.ndarray, agreed: np.ndarray) -> None:
        """Tests that odd lots stay out of the top of book: contradicted if Level 1 shows one's price."""
        chosen = (instants.rows["source"] == ODD_LOT) & known[instants.of_row]
        odd, of_odd = instants.rows[chosen], instants.of_row[chosen]
        ours, theirs = (after.take(of_odd) for after in instants.after)
        for side, direction in (("bid", 1), ("ask", -1)):
            price, shares = f"{side}_price", f"{side}_shares"
            at_top = (odd[price] > 0) & ((ours[shares] == 0) | (direction * (odd[price] - ours[price]) >= 0))
            shown = (theirs[price] == odd[price]) & (theirs[shares] != ours[shares])
            self._evidence.count("odd_lots_apart", ~shown[at_top & (agreed[of_odd] | shown)])

    def _describe(self, instants: Instants, index: int, stray: int) -> Difference:
        ours, theirs = (after[index] for after in instants.after)
        problem = "The top of book differs."
        if same_top(ours, theirs):
            theirs, problem = instants.rows[stray], "Level 1 quotes a top of book that Level 2 never had."
        symbol, time_ns = self._strings.texts[instants.symbols[index]], int(instants.ends_ns[index])
        views = (
            FeedView(symbol, time_ns, int(top["seq"]) or None, _top_fields(top)) for top in (ours, theirs)
        )
        return Difference("top_of_book", problem, *views)


def _top_fields(top: np.void) -> dict[str, float | int | None]:
    return {
        name: (dollars(top[name]) or None) if name.endswith("price") else int(top[name])
        for name in TOP_FIELDS
    }
