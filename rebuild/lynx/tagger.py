"""Lynx's stage of the pipeline: tags orders and trades, and writes their rows and Lynx's own tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import date

import numpy as np

from itch.clock import SECOND_NS, local_time, midnight_ns
from itch.venues import TORONTO
from pcaps.base.errors import LynxbookError
from rebuild.lynx.nbbo_join import NbboJoin
from rebuild.lynx.own_book import CHANGES_SEEN_AHEAD
from rebuild.lynx.verdict import PRICE_PAIRS, Verdict, scale_advice, verdict, wrong_scale
from rebuild.nbbo import NbboFile
from rebuild.nbbo.quotes import NO_QUOTES, QuoteSource, split_after
from rebuild.records import CHANGE, TRADE

SILENCE_NS = 30 * 60 * SECOND_NS  # this long with orders and no quotes suggests the wrong hours or zone
NO_CHANGES = np.empty(0, CHANGE)


class Tagger:
    """Tags one day of one feed. `symbols` is the decoder's list, which grows.

    `write` gets a table's name and records, which are valid only during the call. An NbboFile is opened at
    the first message and closed by `finish`. The caller closes a QuoteSource.

    If it `looks_ahead`, it reads quotes ahead of the feed, and holds changes until their burst has ended.
    """

    def __init__(
        self,
        symbols: list[str],
        tables: frozenset[str],
        quotes: QuoteSource | NbboFile | None,
        day: date,
        write: Callable[[str, np.ndarray], None],
        aligns: bool,
        looks_ahead: bool,
    ) -> None:
        self._symbols, self._write, self._aligns, self._looks_ahead = symbols, write, aligns, looks_ahead
        self._file = quotes if isinstance(quotes, NbboFile) else None
        self._quotes = quotes if isinstance(quotes, QuoteSource) else None
        self._join = NbboJoin(tables, quotes is not None, aligns, looks_ahead)
        self._slots: dict[str, int] = {}
        self._assigned = {True: 0, False: 0}  # symbols with slots, keyed by `of_feed`
        self._midnight_ns = midnight_ns(day, TORONTO)
        self._first_quote_ns: int | None = None
        self._held_changes, self._held_trades = NO_CHANGES, np.empty(0, TRADE)
        self._must_check_scale = quotes is not None and looks_ahead  # a listener must keep recording

    @property
    def holds_rows(self) -> bool:
        return len(self._held_changes) > 0

    def prepare(self, orders: int) -> None:
        self._join.prepare(orders)

    def apply(self, changes: np.ndarray, trades: np.ndarray) -> None:
        """Tags the records, and writes them to `orders` and `trades`, now or with a later batch."""
        if not len(changes):
            return
        if self.holds_rows and len(changes) > CHANGES_SEEN_AHEAD:  # spares copying the whole batch
            self._release(changes[:CHANGES_SEEN_AHEAD])
        elif self.holds_rows:
            changes, trades = _joined(self._held_changes, changes), _joined(self._held_trades, trades)
        ready = self._join.own_book.ready(changes)
        traded = self._tag(changes, trades, ready)
        if self._looks_ahead:
            self._held_changes, self._held_trades = _joined(changes[ready:]), _joined(trades[traded:])

    def tag_resting(self, adds: np.ndarray) -> None:
        self._join.tags.tag_resting(adds)

    def new_session(self) -> None:
        self._release()
        self._join.new_session()
        self._write_rows()

    def finish(self) -> None:
        self._release()
        self._join.finish()
        self._write_rows()
        self._check_scale()
        if self._file and self._quotes:
            self._quotes.close()

    def verdict(self) -> Verdict | None:
        """How far the NBBO could be trusted, or None if there is none."""
        if self._quotes is None:
            return None
        judge = self._join.judge
        return verdict(
            judge.hours.filled(), judge.totals, judge.price_pairs.filled(), self._aligns, self._looks_ahead
        )

    def warnings(self) -> list[str]:
        """Signs that the NBBO does not belong with this feed, and a note of any rows left out."""
        if self._quotes is None:
            return []
        found = self._quotes.warnings() + self._mismatch(self._quotes)
        if count := self._join.constraints.set_aside_count:
            found.append(
                "The NBBO flickers so much that the constraints table leaves out some returns of the cap to "
                f"idle orders. Orders affected: up to {count:,}. No tag is affected."
            )
        return found

    def _release(self, following: np.ndarray = NO_CHANGES) -> None:
        """Tags and writes the held changes, looking ahead into `following`."""
        if self.holds_rows:
            held, self._held_changes = self._held_changes, NO_CHANGES
            self._tag(_joined(held, following), self._held_trades, len(held))

    def _tag(self, changes: np.ndarray, trades: np.ndarray, ready: int) -> int:
        """Tags and writes the first `ready` changes and their trades. Returns the number of those trades."""
        self._assign_slots(self._symbols, of_feed=True)
        done = traded = 0
        while done < ready:  # once, unless the times go back
            until_ns = max(changes["time_ns"].item(done), changes["time_ns"].item(ready - 1))
            for quotes, more in self._quotes_until(until_ns):
                taken = self._join.run(changes[done:], ready - done, trades[traded:], quotes, more, until_ns)
                done, traded = done + taken[0], traded + taken[1]
                self._write_rows()  # a batch of a quiet feed can span any number of quotes
        self._write("orders", changes[:done])
        self._write("trades", trades[:traded])
        if self._must_check_scale and len(self._join.judge.price_pairs.filled()) == PRICE_PAIRS:
            self._check_scale()
        return traded

    def _quotes_until(self, time_ns: int) -> Iterator[tuple[np.ndarray, bool]]:
        """The blocks of quotes that the changes up to that time need, each with whether more follow."""
        if self._file and not self._quotes:
            self._quotes = self._file.open()
        if source := self._quotes:
            for quotes in source.until(time_ns + self._join.judge.max_offset_ns):
                if self._first_quote_ns is None:
                    _, quotes = split_after(quotes, self._midnight_ns - 1)  # yesterday's NBBO is no evidence
                    if not len(quotes):
                        continue
                    self._first_quote_ns = int(quotes["time_ns"][0])
                self._assign_slots(source.symbols, of_feed=False)
                yield quotes, True
        yield NO_QUOTES, False

    def _check_scale(self) -> None:
        must_check, self._must_check_scale = self._must_check_scale, False
        if must_check and self._quotes and (scale := wrong_scale(self._join.judge.price_pairs.filled())):
            if self._file:
                self._quotes.close()
            raise LynxbookError(f"{self._quotes.name}: {scale_advice(scale)}")

    def _assign_slots(self, symbols: list[str], of_feed: bool) -> None:
        for symbol in symbols[self._assigned[of_feed] :]:
            self._join.add_symbol(self._slots.setdefault(symbol.upper(), len(self._slots)), of_feed)
            self._assigned[of_feed] += 1

    def _write_rows(self) -> None:
        for table, records in self._join.take_rows():
            self._write(table, records)

    def _mismatch(self, source: QuoteSource) -> list[str]:
        join, name = self._join, source.name
        usage = {symbol: join.usage(slot) for symbol, slot in self._slots.items()}
        traded = sorted(symbol for symbol, (orders, _) in usage.items() if orders)
        if source.span is None:
            return [f"No quote came from {name}, so no order could be compared with the display cap."]
        feed_symbols = {symbol.upper() for symbol in self._symbols}
        if feed_symbols and feed_symbols.isdisjoint(source.symbols):
            return [
                f"The NBBO in {name} matches none of the feed's symbols: it has {_sample(source.symbols)}, "
                f"and the feed has {_sample(traded or self._symbols)}."
            ]
        if not traded:
            return []
        clocks = (
            f"its quotes run {_period(*source.span)}, and the feed's orders "
            f"{_period(join.first_order_ns, join.last_order_ns)}. "
            "Check its date, --nbbo-zone and --nbbo-offset."
        )
        first_ns = self._first_quote_ns
        if (
            first_ns is None
            or first_ns > join.last_order_ns
            or join.last_quote_ns < join.first_order_ns - SILENCE_NS
        ):
            return [f"The NBBO in {name} matches none of the feed's hours: {clocks}"]
        found = []
        starts_late = first_ns > join.first_order_ns + SILENCE_NS
        if starts_late or join.last_quote_ns < join.last_order_ns - SILENCE_NS:
            found.append(f"The NBBO in {name} covers only part of the feed's hours: {clocks}")
        if unquoted := [symbol for symbol in traded if not usage[symbol][1]]:
            found.append(
                f"The NBBO in {name} has no quotes for {len(unquoted):,} of the {len(traded):,} symbols "
                f"that had orders: {_sample(unquoted)}."
            )
        if (judged := self.verdict()) and judged["fault"]:
            found.append(judged["text"])
        return found


def _joined(*parts: np.ndarray) -> np.ndarray:
    """A copy of the records, end to end. numpy's own copies go field by field, which is slow to set up."""
    return np.frombuffer(bytearray().join([part.tobytes() for part in parts]), parts[0].dtype)


def _period(first_ns: int, last_ns: int) -> str:
    first, last = local_time(first_ns, TORONTO), local_time(last_ns, TORONTO)
    return f"from {first:%Y-%m-%d %H:%M:%S} to {last:%Y-%m-%d %H:%M:%S %Z}"


def _sample(symbols: list[str]) -> str:
    return ", ".join(symbols[:3]) + (", ..." if len(symbols) > 3 else "")
