"""Turns a stream's events into the rows of every table. Captures and live traffic share this pipeline.

    messages -> Decoder -> FeedClock -> Orders -> Levels -> Tagger -> BatchBuilder -> Arrow batches

Each stage is compiled, and takes thousands of messages at a time so that it can prefetch what they need.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from datetime import date
from typing import Any

import numpy as np

from itch.clock import MINUTE_NS, local_time, midnight_ns
from itch.decode.timed_events import TimedEvents, TimedMessages
from itch.events import (
    NULL,
    Conflict,
    Directory,
    EarlyEnd,
    Event,
    Gap,
    LateStart,
    Messages,
    SecondStart,
    Snapshot,
    StreamEnded,
)
from itch.layout import BOOKS, Kind
from itch.sequencing.lifecycle import State, after
from itch.venues import Venue
from pcaps.base.errors import Damage
from rebuild.book.levels import Levels
from rebuild.book.orders import Orders
from rebuild.book.sample_clock import SampleClock
from rebuild.lynx.tagger import Tagger
from rebuild.lynx.verdict import Verdict
from rebuild.nbbo import QuoteSource
from rebuild.options import Options
from rebuild.pipeline_outputs import DecodedNames, Outputs
from rebuild.records import TRADE
from rebuild.tables.batch_builder import BATCH_ROWS, Emit
from rebuild.tables.gaps_and_anomalies import Moment, Quality
from rebuild.tables.message_tables import MessageTables

STEP = 16_384  # messages taken at a time, roughly. Fewer would fit the cache, but cost more Python
NO_TRADES = np.empty(0, TRADE)
NO_MESSAGES = Messages.of([])

DueEvents = list[TimedMessages | Event | Damage]


class Rebuilder:
    """Rebuilds one venue's day. `emit` gets each table's batches as they fill, and at `flush` or `finish`.

    `last` is the last message applied. `trades_by_book` counts executions. `session_starts_ns` has the time
    of each session's first message, after the first session. `quotes` overrides `options.nbbo`, and the
    caller closes it. If it `looks_ahead`, Lynx's orders and trades wait for the end of a burst of repricing,
    even past a `flush`.
    """

    def __init__(
        self,
        venue: Venue,
        day: date,
        options: Options,
        emit: Emit,
        quotes: QuoteSource | None = None,
        batch_rows: int = BATCH_ROWS,
        looks_ahead: bool = False,
    ) -> None:
        self.venue, self.day, self.options = venue, day, options
        self._events: TimedEvents[Event | Damage] = TimedEvents(venue, day)
        self.decoder, self.clock = self._events.decoder, self._events.clock
        self._names = DecodedNames(self.decoder)
        self.quality = Quality()
        self.messages = self.changes = 0
        self.last = Moment(midnight_ns(day, venue.zone), NULL, 0)
        self.first_ns: int | None = None
        self.session_starts_ns: list[int] = []
        self._between_sessions = False
        self._orders = Orders(venue.tradelogiq_books)
        self._kept_executions = np.zeros(len(BOOKS) + 1, np.int64)
        self._levels = Levels("levels" in options.tables, options.depth_levels)
        self._message_tables = MessageTables(venue.dialect, options.tables)
        self._snapshots = None
        if "snapshots" in options.tables:
            self._snapshots = SampleClock(midnight_ns(day, venue.zone), options.every_ns)
        self.outputs = Outputs(options, self._names, self.quality, self._message_tables, emit, batch_rows)
        self._tagger = None
        self._nbbo = quotes or options.nbbo
        if venue.periodic and options.model == "periodic":
            aligns = options.nbbo.align if options.nbbo else True
            self._tagger = Tagger(
                self._names.symbols, options.tables, self._nbbo, day, self.outputs.add, aligns, looks_ahead
            )
        self._undated: list[Gap | Damage] = []  # events that came before any message gave a time

    @property
    def stale(self) -> bool:
        return bool(self._orders.stale)

    @property
    def resting_orders(self) -> int:
        return int(self._orders.resting.count)

    @property
    def trades_by_book(self) -> Counter[str]:
        return _by_book(np.asarray(self._orders.executions))

    @property
    def kept_trades_by_book(self) -> Counter[str]:
        """Of the symbols whose rows are written."""
        return _by_book(self._kept_executions) if self.options.symbols else self.trades_by_book

    @property
    def holds_rows(self) -> bool:
        """Whether the books are ahead of the rows of `orders`."""
        return self._tagger is not None and self._tagger.holds_rows

    def orders_of(self, symbol: str | None) -> np.ndarray:
        """Returns a symbol's resting orders (all for None) as CHANGE records of adds, in queue order."""
        self.settle()
        if symbol is None:
            return self._orders.of_symbol(-1)
        numbers = [number for number, name in enumerate(self.decoder.symbols) if name == symbol]
        return self._orders.of_symbol(numbers[-1] if numbers else len(self.decoder.symbols))

    def orders_by_symbol(self) -> Iterator[np.ndarray]:
        """Yields all resting orders as batches of adds, by symbol. Only `constrained` orders have a tag."""
        numbers = self._orders.by_instrument()
        for start in range(0, len(numbers), STEP):
            adds = self._orders.as_adds(numbers[start : start + STEP])
            if self._tagger:
                self._tagger.tag_resting(adds)
            yield adds

    def prepare(self, orders: int) -> None:
        """Allocates memory for this many resting orders now, so that no message has to wait for it."""
        self._orders.resting.prepare(orders)
        self._levels.prepare(orders)
        if self._tagger:
            self._tagger.prepare(orders)

    def handle(self, event: Event | Damage) -> None:
        """Applies the event, or holds it behind a message whose time is in doubt until more have come."""
        if isinstance(event, Messages):
            steps = round(len(event) / (2 * STEP if self._tagger else STEP))  # tags cost more Python a step
            step = len(event) // max(steps, 1) + 1  # so that no step is left very short
            for start in range(0, len(event), step):
                if not self.decoder.time_ns:  # a Unix-time feed's first messages may have no time yet
                    self.decoder.time_ns = max(int(event.index["recv_ns"][0]), self.last.time_ns)
                self._apply_all(self._events.add_messages(event[start : start + step]))
        elif isinstance(event, Directory | Snapshot | SecondStart | StreamEnded):
            self.settle()
            self.apply(event)
        else:
            self._apply_all(self._events.add(event))

    def write_rows(self) -> None:
        """Brings the tags and rows up to the books."""

    def settle(self) -> None:
        """Applies every event that is being held."""
        self._apply_all(self._events.settle())

    def settle_overdue(self) -> None:
        """Likewise, but only if they were already held at the last call."""
        self._apply_all(self._events.settle_overdue())

    def apply(self, event: TimedMessages | Event | Damage) -> None:
        """Applies an event whose turn has come."""
        match event:
            case TimedMessages():
                self._handle_messages(event)
            case Gap():
                self._follow(event)
                self._log(event)
            case LateStart(first_seq):
                self._follow(event)
                joined = f"the stream was joined at message {first_seq:,}"
                unopened = "the first message is neither the start of messages nor the directory"
                self._log(Damage("late_start", joined if first_seq > 1 else unopened))
            case Conflict(first_seq, count, why):
                self._follow(event)
                self._log(
                    Damage("conflicting_copies", f"message {first_seq:,} cannot be trusted: {why}", count)
                )
            case EarlyEnd(last_seq):
                when = local_time(self.last.time_ns, self.venue.zone)
                detail = f"the session stops at {when:%H:%M:%S}, after message {last_seq:,}, without its end"
                self._log(Damage("early_end", detail))
            case Damage():
                self._log(event)
            case Directory(messages):
                self._handle_directory(messages)
            case Snapshot():
                self._handle_snapshot(event)
            case SecondStart(first_seq):
                detail = f"the file starts again at message {first_seq:,}, and so do the books"
                self._log(Damage("second_start", detail))
                self.new_session()

    def take_flood(self) -> bool:
        """Whether a flood of unknown orders has made the books stale since the last call."""
        flooded, self._orders.flooded = self._orders.flooded, False
        return bool(flooded) and self.stale

    def new_session(self) -> None:
        """Empties the books with synthetic deletes, and forgets all else that the last session said."""
        self.settle()
        self._publish(self._orders.replace_all(self.decoder.decode(NO_MESSAGES), *self.last))
        self._orders.stale = False
        self._orders.forget_instruments()
        self.decoder.forget_instruments()
        self.clock.new_session()
        if self._tagger:
            self._tagger.new_session()
        self._between_sessions = self.first_ns is not None

    def flush(self) -> None:
        self.settle()
        self.outputs.flush()

    def finish(self) -> None:
        self.settle()
        self._between_sessions = False
        self._start_clock(self.last.time_ns)
        if self._snapshots:
            self._write_snapshots(self._snapshots.due_through(self.last.time_ns))
        if self._tagger:
            self._tagger.finish()
        self.flush()

    def nbbo_verdict(self) -> Verdict | None:
        return self._tagger.verdict() if self._tagger else None

    def warnings(self) -> list[str]:
        if self._tagger:
            return self.outputs.warnings() + self._tagger.warnings()
        unused = f"The NBBO was not used for {self.venue.name}: only Lynx's periodic book has a display cap."
        return self.outputs.warnings() + ([unused] if self._nbbo else [])

    def _follow(self, event: Event) -> None:
        self._orders.stale = after(State.STALE if self.stale else State.IN_SEQUENCE, event) is State.STALE

    def _apply_all(self, events: DueEvents) -> None:
        self._names.catch_up()
        for event in events:
            self.apply(event)

    def _handle_messages(self, batch: TimedMessages) -> None:
        times_ns, start = batch.decoded["time_ns"], 0
        self._start_clock(times_ns.item(0))
        for index, instants in self._snapshots.cuts(times_ns) if self._snapshots else ():
            self._apply(batch[start:index])
            self._write_snapshots(instants)
            start = index
        self._apply(batch[start:] if start else batch)
        self.messages += len(batch)

    def _apply(self, batch: TimedMessages) -> None:
        if not batch:
            return
        messages, decoded, kinds = batch.messages, batch.decoded, batch.kinds
        changes, trades = self._orders.apply(decoded, messages.index)
        self._publish(changes, trades, messages)
        if kinds & 1 << Kind.QUOTE:
            self._then(self.outputs.add, "bbo", self._levels.quote(decoded, messages.index, self.stale))
        if kinds & self._message_tables.kinds:
            self.write_rows()
            for table, records in self._message_tables.records(messages, decoded, kinds):
                self.outputs.add(table, records)
        seq, recv_ns, _, _ = messages.index.item(-1)
        self.last = Moment(decoded["time_ns"].item(-1), recv_ns, seq)

    def _publish(
        self, changes: np.ndarray, trades: np.ndarray = NO_TRADES, messages: Messages = NO_MESSAGES
    ) -> None:
        tops, levels = self._levels.apply(changes)
        others = {"bbo": tops, "levels": levels}
        if self._levels.depth:
            others["depth"] = self._levels.depth.take()
        has_anomalies = self._orders.anomaly_count or self._levels.anomaly_count
        self.changes += len(changes)
        self._then(self._write, changes, trades, others, self._orders.correction_count > 0)
        if has_anomalies:
            self._then(
                lambda: self.outputs.add("anomalies", self.quality.marked_anomalies(changes, messages))
            )

    def _write(
        self, changes: np.ndarray, trades: np.ndarray, others: dict[str, np.ndarray], has_corrections: bool
    ) -> None:
        if self._tagger:
            self._tagger.apply(changes, trades)
        else:
            self.outputs.add("orders", changes)
            self.outputs.add("trades", trades)
        for table, records in others.items():
            self.outputs.add(table, records)
        if self.options.symbols and len(trades):
            wanted = np.append(self.outputs.wanted(), 1)[trades["symbol"]]  # -1, for none, picks the 1
            np.add.at(self._kept_executions, trades["book"] + 1, wanted * trades["listed"])
        if has_corrections:
            corrections = trades[~trades["listed"]]
            corrections["listed"] = True
            self.outputs.add("corrections", corrections)

    def _then(self, task: Callable[..., None], *arguments: Any) -> None:
        """Does what follows from the books: tags and rows. A subclass may put it off until `write_rows`."""
        task(*arguments)

    def _handle_directory(self, messages: Messages) -> None:
        """Applies directory messages from outside the sequence. Their `seq` is 0, and the clock stays put."""
        index, last, time_ns = messages.index.copy(), self.last, self.decoder.time_ns
        index["seq"] = 0
        batch = self._events.decode(Messages(messages.data, index))
        self._names.catch_up()
        self._apply(batch)
        self.last, self.decoder.time_ns = last, time_ns

    def _handle_snapshot(self, snapshot: Snapshot) -> None:
        """Replaces the books. The rows take the time of the last message covered, or the nearest known."""
        adds, time_ns = self.decoder.decode(snapshot.orders), self.last.time_ns
        self._names.catch_up()
        if self.last.seq != snapshot.sequence:
            times_ns = adds["time_ns"] + self.clock.shift_ns
            possible = times_ns[times_ns - MINUTE_NS < snapshot.recv_ns]  # none, if the clocks disagree
            time_ns = int((possible if len(possible) else times_ns).max(initial=time_ns))
        self._start_clock(time_ns)
        if self._snapshots:
            self._write_snapshots(self._snapshots.due_through(time_ns - 1))
        self._follow(snapshot)
        self.last = Moment(time_ns, snapshot.recv_ns, snapshot.sequence)
        self._publish(self._orders.replace_all(adds, *self.last))

    def _write_snapshots(self, instants: range) -> None:
        if not instants:
            return
        self.write_rows()
        if len(rows := self._levels.ladders(self.options.depth or 2**32 - 1, self.outputs.wanted())):
            rows["recv_ns"], rows["seq"], rows["stale"] = NULL, self.last.seq, self.stale
            for instant in instants:
                rows["time_ns"] = instant
                self.outputs.add("snapshots", rows)

    def _start_clock(self, time_ns: int) -> None:
        if self._between_sessions:
            self._between_sessions = False
            self.session_starts_ns.append(time_ns)
        if self.first_ns is None:
            self.first_ns, self.last = time_ns, self.last._replace(time_ns=time_ns)
            for event in self._undated:
                self._log(event)

    def _log(self, event: Gap | Damage) -> None:
        if self.first_ns is None:
            self._undated.append(event)
            return
        self.write_rows()
        if isinstance(event, Gap):
            self.outputs.add("gaps", self.quality.gap(event, self.last.time_ns))
        else:
            row = self.quality.anomaly(event.kind, event.detail, self.last, event.count)
            self.outputs.add("anomalies", row)


def _by_book(executions: np.ndarray) -> Counter[str]:
    return +Counter(dict(zip(BOOKS, executions[1:].tolist(), strict=True)))
