"""One venue's day while it is live: its books, and the dataset that it starts or continues.

To continue a day, the journal is first replayed, writing only damaged tables. A known session resumes at its
next message: earlier messages are dropped, so no row is doubled, and missed ones are an ordinary gap. Any
other session starts with empty books. Venues reuse session names, so a session also counts as new if it has
different messages under the same numbers, or continues after the known one ended. Under another name, the
same messages are a standby's continuation.

A stop lists open holes as gaps and writes the rows behind them, in case it is the last. But those rows are
provisional: the journal only holds their messages, and the next start withdraws them and goes on fetching.
"""

from __future__ import annotations

import logging
import weakref
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from itch.clock import DAY_NS
from itch.decode.detection import usual_time
from itch.events import (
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
from itch.layout import Dialect
from itch.sequencing.lifecycle import ends_day
from itch.sequencing.sequencer import Sequencer
from itch.sequencing.stream import OPENING_MESSAGES, Stream
from pcaps.base.errors import Damage
from rebuild.convert.sessions import InputOptions, Session
from rebuild.convert.stock_directory import directory_of
from rebuild.convert.summary import DaySummary, summarise
from rebuild.dataset.store import Manifest, Store
from rebuild.live.dating import WITNESSES
from rebuild.live.journal import Held, JournalEntry, NewSession
from rebuild.live.latest_rows import LatestRows
from rebuild.live.writer import LIVE_BATCH_ROWS, LiveWriter
from rebuild.nbbo import QuoteSource
from rebuild.options import Options
from rebuild.pipeline import NO_MESSAGES, Rebuilder
from rebuild.tables.batch_builder import Emit
from rebuild.tables.rows import Rows
from rebuild.version import VERSION

log = logging.getLogger("lynxbook")

PREPARED_ORDERS = 600_000


@dataclass(frozen=True)
class ListenJob:
    """A listener's settings. With no `out`, nothing is written."""

    input_options: InputOptions
    options: Options
    out: str | None = None
    overwrite: bool = False
    publish_every_ns: int = 60 * 10**9


class LiveDay:
    def __init__(
        self,
        first: Session,
        job: ListenJob,
        quotes: QuoteSource | None,
        emit: Emit,
    ) -> None:
        self.day, self.job = first.day, job
        # With no cycle, the books' memory goes with the day and does not wait for the garbage collector.
        take_batch = partial(LiveDay._emit, weakref.proxy(self))
        self.rebuilder = Rebuilder(
            first.venue, self.day.date, job.options, take_batch, quotes, LIVE_BATCH_ROWS
        )
        self.rebuilder.clock.live = True
        if first.venue.has_orders:
            self.rebuilder.prepare(PREPARED_ORDERS)
        self.sessions: list[Session] = []
        self.writer: LiveWriter | None = None
        self.is_closed = False
        self.midpoints = LatestRows()
        self._also_emit = emit
        self._nbbo = quotes.name if quotes else None
        self._is_consistent = True  # false if handling an event was interrupted
        self._next_sequence: dict[str, int] = {}  # by name, for the sessions in the current books
        self._resumed_at: dict[str, int] = {}
        self._first_names: dict[str, str] = {}  # of sessions that went on under another, by the later name
        self._last_written = NO_MESSAGES  # by the earlier runs
        self._highest = NO_MESSAGES  # the last few that the earlier runs had, held ones too
        self._had_last_message = False  # the earlier runs' messages end with the one that closes a day
        self._held: dict[str, list[Held]] = defaultdict(list)  # by earlier runs
        self._is_provisional = False
        self._earlier_sessions: list[Mapping[str, Any]] = []
        self._continued: dict[Session, int] = {}  # and from which message
        if job.out:
            schemas = self.rebuilder.outputs.schemas
            self.writer = LiveWriter(Store(job.out), self.day, schemas, self._options(), job.overwrite)
        try:
            self._begin()
        except BaseException:
            self._abandon()
            raise

    def may_be_renamed(self, stream: Stream) -> bool:
        """Whether the stream may be a standby's continuation of the unfinished session."""
        return self._is_unfinished and stream.session not in {*self._resumed_at, *self._first_names}

    def add_session(self, session: Session, events: Sequence[Event], now_ns: int) -> list[Event]:
        """Starts or resumes a session, given its first events. Returns the events to handle."""
        stream = session.stream
        self.sessions.append(session)
        if (name := self._earlier_name(stream, events)) is None:
            if follows := bool(self._next_sequence) and not stream.dialect.framing.has_units:
                self._write_off_earlier(now_ns)
                self._next_sequence, self._resumed_at, self._first_names = {}, {}, {}
                self._handle(NewSession())
            self._resumed_at.pop(stream.session, None)
            self._next_sequence[stream.session] = 1
            if follows:  # or a run that starts after a kill would take it for the earlier session
                self.publish()
            return list(events)
        if name != stream.session:
            stream.session, stream.names = name, [name, *stream.names]
        next_sequence = self._continued[session] = self._resumed_at[stream.session]
        log.info("Continuing %s from message %s of %s.", self.day, f"{next_sequence:,}", stream)
        for seq, _, raw in self._last_written:  # it is asked for again, in case the venue has restarted
            if seq == next_sequence - 1 and not stream.dialect.framing.has_units:
                stream.sequencer.copies.recall(seq, raw)
        held = self._held.pop(stream.session, [])
        for each in held:
            stream.sequencer.restore(each.messages, each.known_end, now_ns)
        filled = [part for event in events for part in _filled(event, held, next_sequence, now_ns)]
        return filled + stream.continue_from(next_sequence, self.rebuilder.stale, now_ns)

    def handle(self, session: Session, event: Event, is_stopping: bool = False) -> None:
        name = session.stream.session
        if not (unwritten := _unwritten_part(self._resumed_at.get(name, 1), event, session.stream.first_ns)):
            return
        is_loss = isinstance(unwritten, LateStart) or (isinstance(unwritten, Gap) and not unwritten.recovered)
        can_be_fetched = (
            is_loss and session.stream.dialect.framing.recoverable and not session.stream.successor
        )
        if self._is_provisional or (is_stopping and can_be_fetched):
            self._handle_provisionally(unwritten, session.stream)
            return
        self._handle(unwritten)
        if self.rebuilder.take_flood():
            session.stream.distrust()
        match unwritten:
            case Messages():
                next_sequence = unwritten.index["seq"].item(-1) + 1
            case Gap(_, last_seq) | Snapshot(last_seq):
                next_sequence = last_seq + 1
            case _:
                next_sequence = unwritten.first_seq if isinstance(unwritten, LateStart) else 0
        self._next_sequence[name] = max(self._next_sequence.get(name, 1), next_sequence)

    def report(self, damage: Damage) -> None:
        if self._is_provisional:
            self._handle_provisionally(damage)
        else:
            self._handle(damage)

    @property
    def has_ended(self) -> bool:
        """Whether every session has announced its end or sent the day's last message, with no open gap."""
        streams = [session.stream for session in self.sessions]
        return bool(streams) and all(stream.finished or self._is_at_end(stream) for stream in streams)

    def publish(self) -> None:
        self.rebuilder.flush()
        if self.writer:
            self.writer.publish(self._facts())

    def close(self, complete: bool) -> DaySummary | None:
        """Publishes the rest. If an event was only half applied, publishes nothing and returns None."""
        try:
            if not self._is_consistent:
                return None
            for session in self.sessions if complete else ():
                for event in session.stream.pass_on(session.stream.sequencer.finish(session.stream.last_ns)):
                    self.handle(session, event)
            if not self._is_provisional:
                self.publish()
            self.rebuilder.finish()
            if not self.writer:
                return self._summary()
            self.writer.publish(self._facts(), complete, closing=True)
            return replace(self._summary(), rows=self.writer.rows())
        finally:
            self._abandon()

    def _is_at_end(self, stream: Stream) -> bool:
        had_ended = self._had_last_message and stream.sequencer.known_end == self._resumed_at.get(
            stream.session
        )
        return not (stream.sequencer.holes(1) or stream.sequencer.paused) and (stream.has_ended or had_ended)

    def _earlier_name(self, stream: Stream, events: Sequence[Event]) -> str | None:
        """The name that an earlier run knew the stream's session by, if the stream continues one."""
        name = self._first_names.get(stream.session, stream.session)
        is_renamed = (
            name not in self._resumed_at and self._is_unfinished and not stream.dialect.framing.has_units
        )
        name = next(iter(self._resumed_at), name) if is_renamed else name
        if name not in self._resumed_at or any(each.stream.session == name for each in self.sessions[:-1]):
            return None
        assert self.writer
        first = next(
            (event[:OPENING_MESSAGES] for event in events if isinstance(event, Messages)), NO_MESSAGES
        )
        sample = stream.opening | {seq: raw for seq, _, raw in first}
        has_ended = {earlier["session"]: earlier["ended"] for earlier in self._earlier_sessions}.get(name)
        goes_back = _goes_back(stream.dialect, self._highest, sample) or (
            has_ended and sample and not self._highest
        )
        if goes_back or any(0 < seq < self._resumed_at[name] for seq in sample):
            *earlier, last = self.writer.journal.verdicts(sample)
            return name if last or (not goes_back and (last is None or any(earlier))) else None
        known_end = max((held.known_end for held in self._held.get(name, [])), default=0)
        is_beyond_end = sample and (has_ended or self._had_last_message) and min(sample) >= known_end
        return None if is_renamed or is_beyond_end else name

    @property
    def _is_unfinished(self) -> bool:
        """Whether an earlier run left a session that had not ended, and this run has not taken it up."""
        ended = self._had_last_message or any(each["ended"] for each in self._earlier_sessions[-1:])
        return bool(self._resumed_at) and not self._continued and not ended

    def _handle_provisionally(self, entry: JournalEntry, stream: Stream | None = None) -> None:
        if not self._is_provisional:
            self.publish()
            self._is_provisional = True
            if self.writer and stream:
                log.info("What is still missing is listed as gaps for now. A restart goes on fetching it.")
        self._is_consistent = False
        self._apply(entry)
        if self.writer and stream:
            messages = entry if isinstance(entry, Messages) else NO_MESSAGES
            self.writer.record(Held(stream.session, stream.sequencer.known_end, messages))
        self._is_consistent = True

    def _write_off_earlier(self, now_ns: int) -> None:
        """An earlier run's session is over. Its holes are gaps after all, and its end may be missing."""
        last_seq = max(self._resumed_at.values(), default=1) - 1
        for name, held in self._held.items():
            last_seq = max(each.known_end for each in held) - 1
            for event in _filled(Gap(1, last_seq, now_ns), held, self._resumed_at[name], now_ns):
                self._handle(cast(JournalEntry, event))
        self._held.clear()
        if self._is_unfinished:
            self._handle(EarlyEnd(last_seq))

    def _abandon(self) -> None:
        self.is_closed = True
        if self.writer:
            self.writer.close()

    def _begin(self) -> None:
        resumed = self.writer and self.writer.resumed
        if self.writer and resumed:
            self._resumed_at, self._earlier_sessions = resumed["live"]["next_sequence"], resumed["sessions"]
            self._next_sequence = dict(self._resumed_at)
            self._first_names, latest = resumed["live"].get("first_names", {}), NO_MESSAGES
            log.info("Running the %s messages of %s again.", f"{resumed['messages']:,}", self.day)
            self.rebuilder.outputs.muted = self.rebuilder.outputs.tables.keys() - self.writer.damaged_tables
            for entry in self.writer.journal.read():
                if isinstance(entry, NewSession):
                    self._held.clear()
                latest = entry if isinstance(entry, Messages) and entry else latest
                if not isinstance(entry, Held):
                    self._apply(entry)
                elif entry.known_end > self._resumed_at.get(entry.session, entry.known_end):
                    self._held[entry.session].append(entry)
            self.rebuilder.flush()  # as it was when the journal was published
            self.rebuilder.outputs.muted = set()
            dialect = self.rebuilder.venue.dialect
            behind = [each.messages for held in self._held.values() for each in held if each.messages]
            self._last_written = latest[-1:]
            self._highest = [latest, *behind][-1][-WITNESSES:]
            self._had_last_message = any(ends_day(dialect, raw) for _, _, raw in latest[-1:])
        directory = None if resumed else self.job.input_options.directory
        names = directory_of(directory, self.day) if directory else None
        if self.writer:
            self.writer.begin(self._facts())
        if names:
            self._handle(Directory(names))

    def _handle(self, entry: JournalEntry) -> None:
        self._is_consistent = False
        self._apply(entry)
        if self.writer:
            self.writer.record(entry)
        self._is_consistent = True

    def _apply(self, entry: JournalEntry) -> None:
        if isinstance(entry, NewSession):
            self.rebuilder.new_session()
        elif not isinstance(entry, Held):
            self.rebuilder.handle(entry)

    def _emit(self, table: str, rows: Rows) -> None:
        if self.writer:
            self.writer.write(table, rows)
        if table == "midpoint":
            self.midpoints.add(rows.arrow())
        if not self.rebuilder.outputs.muted:  # rows from the journal are not new
            self._also_emit(table, rows)

    def _summary(self) -> DaySummary:
        summary = summarise(self.rebuilder, self.sessions)
        sessions = list(self._earlier_sessions)
        for session, described in zip(self.sessions, summary.sessions, strict=True):
            if session in self._continued:
                index = max(n for n, each in enumerate(sessions) if each["session"] == described["session"])
                sessions[index] = _merge_descriptions(
                    sessions[index], described, self._continued[session] > 1
                )
            else:
                sessions.append(described)
        return replace(summary, sessions=sessions)

    def _options(self) -> Manifest:
        """The options that must stay the same all day."""
        options = self.job.options
        return {"tables": sorted(options.tables), "symbols": sorted(options.symbols)} | {
            name: getattr(options, name) for name in ("prices", "model", "every_ns", "depth")
        }

    def _facts(self) -> Manifest:
        provenance = {"lynxbook": VERSION, "inputs": [], "options": self._options() | {"nbbo": self._nbbo}}
        streams = [each.stream for each in self.sessions if each.stream.session in self._next_sequence]
        first_names = self._first_names | {
            name: stream.session for stream in streams for name in stream.names[1:]
        }
        live = {"next_sequence": dict(self._next_sequence)} | (
            {"first_names": first_names} if first_names else {}
        )
        return provenance | self._summary().facts() | {"live": live}


def _goes_back(dialect: Dialect, highest: Messages, sample: Mapping[int, bytes]) -> bool:
    """Whether the sample has lower numbers but later times. Half a day later is a clock that wrapped."""
    if not (highest and sample) or min(sample) > highest.index["seq"][-1]:
        return False
    lowest = Messages.of([sample[seq] for seq in sorted(sample)[:WITNESSES]])
    earlier_ns = max(usual_time(dialect, part) for part in (highest, highest[-1:]))
    later_ns = min(usual_time(dialect, part) for part in (lowest, lowest[:1]))
    return bool(earlier_ns and 0 < later_ns - earlier_ns < DAY_NS // 2)


def _filled(event: Event, held: Sequence[Held], first: int, now_ns: int) -> list[Event]:
    """The event. If it is a loss, the held messages in it from `first` on, and the losses between them."""
    if isinstance(event, LateStart):
        last = event.first_seq - 1
    elif isinstance(event, Gap) and not event.recovered:
        first, last = max(first, event.first_seq), event.last_seq
    else:
        return [event]
    if not held or last < first:
        return [event]
    sequencer = Sequencer(0)
    sequencer.pause()
    sequencer.give_up(first - 1, now_ns)
    for each in held:
        sequencer.restore(each.messages, each.known_end, now_ns)
    return sequencer.give_up(last, now_ns)


def _unwritten_part(first: int, event: Event, time_ns: int) -> JournalEntry | None:
    """The part of an event from sequence number `first` on; earlier messages are already written."""
    match event:
        case StreamEnded() | SecondStart():  # only a raw file has a second start
            return None
        case Messages() if first > 1 and event and 0 < event.index["seq"][0] < first:
            return event[event.index["seq"] >= first]
        case LateStart(first_seq) if first > 1:
            return _unwritten_part(first, Gap(1, first_seq - 1, time_ns), time_ns)
        case Gap(first_seq, last_seq):
            return replace(event, first_seq=max(first_seq, first)) if last_seq >= first else None
        case Snapshot(sequence) if sequence + 1 < first:
            return None
    return event


def _merge_descriptions(
    earlier: Mapping[str, Any], later: Mapping[str, Any], had_begun: bool
) -> dict[str, Any]:
    """Combines two runs' descriptions of the same session."""
    lines: dict[str, Counter[str]] = defaultdict(Counter)
    for line in (*earlier["lines"], *later["lines"]):
        lines[line["line"]].update({name: count for name, count in line.items() if name != "line"})
    summed = [{"line": name, **counts} for name, counts in lines.items()]
    return {**later, "first_seq": (earlier if had_begun else later)["first_seq"], "lines": summed}
