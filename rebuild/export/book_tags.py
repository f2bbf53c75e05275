"""Tags the orders that rest in a Lynx book at one moment.

The display cap moves without any message, so each order is tagged again at that moment: first against
Lynx's own best prices, then against the NBBO if that was trusted. The tag on its last row serves only as
proof that it was held back. That proof lapses if the order is now behind the cap, or if its side of the NBBO
has retreated, which may have repriced a peg.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice, pairwise
from operator import itemgetter
from typing import Any

from itch.ticks import CENT, HALF_CENT, add_ticks, is_tick
from rebuild.book.order_book import Order, OrderBook, units
from rebuild.dataset.scan import SEQ, TIME
from rebuild.dataset.stored_day import Cutoff, StoredDay
from rebuild.lynx.display_cap import display_caps
from rebuild.lynx.own_book import BURST_GAPS_NS, CHANGES_SEEN_AHEAD
from rebuild.records import SIDES

Quote = dict[str, Any]

ALIGNED = "aligned_ns"
BURST_GAP_NS, SLOWEST_GAP_NS = BURST_GAPS_NS


class BookTags:
    """`quote` is the NBBO then, and `caps` its cap for each side. A missing price is 0."""

    def __init__(
        self, day: StoredDay, symbol: str, cutoff: Cutoff, book: OrderBook, halted: bool, stale: bool
    ) -> None:
        quotes = _quotes_back_from(day, symbol, cutoff)
        self.quote = quote = next(quotes, None)
        bid, ask = (levels[0].price if levels else 0 for levels in (book.bids, book.asks))
        prices = [level.price for level in (*book.bids, *book.asks)]
        half_cent = any(is_tick(price, HALF_CENT) and not is_tick(price) for price in prices)
        caps = (
            display_caps(quote["bid"], quote["ask"], bid, ask, half_cent) if quote and not halted else (0, 0)
        )
        self.caps: dict[str, int] = dict(zip(SIDES, caps, strict=True))

        self._best = {"buy": bid, "sell": ask}
        unsettled = any(_behind(side, self.caps[side], self._best[side]) for side in SIDES)
        self._trusted = bool(quote and quote["trusted"]) and not unsettled
        refuted = (day.manifest.get("nbbo") or {}).get("fault") and not self._trusted
        self._believed_caps = dict.fromkeys(SIDES, 0) if refuted else self.caps
        if stale or halted or 0 < ask <= bid or _is_repricing(day, symbol, cutoff, self._best):
            self._best, bid = dict.fromkeys(SIDES, 0), 0
        self._one_tick = bid > 0 and add_ticks(bid, 1, HALF_CENT if half_cent else CENT) == ask
        self._proved = set(_still_proved(book, None if refuted else quote, quotes))

    def of(self, order: Order) -> str:
        cap = self._believed_caps[order.side]
        behind_cap = _behind(order.side, order.price, cap)
        if _behind(order.side, order.price, self._best[order.side]) or (self._trusted and behind_cap):
            return "none"
        if order.order_id in self._proved and not behind_cap:
            return "constrained"
        return "at_cap" if self._one_tick or 0 < cap == order.price else "unknown"


def _is_repricing(day: StoredDay, symbol: str, cutoff: Cutoff, best: dict[str, int]) -> bool:
    """Whether Lynx may be midway through repricing, so that its best prices say nothing of the cap.

    The sign is an order of the latest burst that may be at the cap, yet is behind the best price. On a slow
    feed, a burst may have gaps of twice the shortest between the symbol's latest rows.
    """
    columns = ["side", "price", "remaining", "display_tag"]
    rows = list(islice(day.backwards("orders", columns, symbol, cutoff), CHANGES_SEEN_AHEAD))
    shortest_ns = min((later[TIME] - earlier[TIME] for later, earlier in pairwise(rows)), default=0)
    gap_ns = min(max(BURST_GAP_NS, 2 * shortest_ns), SLOWEST_GAP_NS)
    later_ns = None
    for row in rows:
        if later_ns is not None and later_ns - row[TIME] > gap_ns:
            break
        later_ns = row[TIME]
        may_be_at_cap = row["remaining"] and row["display_tag"] not in (None, "none")
        if may_be_at_cap and _behind(row["side"], units(row["price"]), best[row["side"]]):
            return cutoff.column == SEQ or cutoff.value - later_ns <= CHANGES_SEEN_AHEAD * gap_ns
    return False


def _still_proved(book: OrderBook, now: Quote | None, earlier: Iterator[Quote]) -> Iterator[int]:
    """The numbers of the `constrained` orders whose side of the NBBO has not retreated since."""
    then = now
    proofs = [(order.constrained_ns, order) for order in book if order.constrained_ns is not None]
    for proved_ns, order in sorted(proofs, key=itemgetter(0), reverse=True):
        while then and then[TIME] > proved_ns:
            then = next(earlier, None)
        own = "bid" if order.side == "buy" else "ask"
        if not (now and then and _behind(order.side, now[own], then[own])):
            yield order.order_id


def _behind(side: str, price: int, other: int) -> bool:
    """Whether `price` is less aggressive than `other`. False if either is missing (0)."""
    return bool(price and other) and (price < other if side == "buy" else price > other)


def _quotes_back_from(day: StoredDay, symbol: str, cutoff: Cutoff) -> Iterator[Quote]:
    """The quotes, latest first, at their aligned times. A day with no verdict uses their own times."""
    if not day.has("nbbo"):
        return
    is_judged = bool(day.manifest.get("nbbo"))
    if cutoff.column == SEQ:  # a quote has the sequence number of the message before it
        cutoff = Cutoff(SEQ, cutoff.value - 1)
    elif is_judged:
        cutoff = Cutoff(ALIGNED, cutoff.value)
    for row in day.backwards("nbbo", ["bid", "ask", ALIGNED, "trusted"], symbol, cutoff):
        if cutoff.column != ALIGNED or (row[ALIGNED] or row[TIME]) <= cutoff.value:
            prices = {side: units(row[side] or 0) for side in ("bid", "ask")}
            yield prices | {TIME: row[ALIGNED] or row[TIME], "trusted": row["trusted"] is not False}
