"""Routes live events to each day's books and writer, on the caller's thread.

A stream's day is opened once a message gives the date.
Events do not wait for proof of the venue: it is the requested one, or the one in the session's name, or the
dialect's first. A day is closed when its session ends, and reopened if more of it arrives. It is
compacted when its session ends, or else when the next day begins.
"""

from __future__ import annotations

import logging
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from itertools import groupby
from typing import Any, Self, cast

import pyarrow as pa

from itch.events import Event, Messages, StreamEnded
from itch.handler.handler import StreamEvent
from itch.handler.venue_and_date import Identity
from itch.live.source import LiveSource
from itch.sequencing.stream import Stream
from pcaps.base.errors import Damage, UsageError
from rebuild.book.order_book import OrderBook, book_of_records
from rebuild.convert.sessions import Session, SessionFinder, identify_session
from rebuild.convert.summary import DaySummary, Summary
from rebuild.dataset.store import Day, Store
from rebuild.live.compaction import Compactor
from rebuild.live.dating import Dating
from rebuild.live.day import ListenJob, LiveDay
from rebuild.live.status import Status, read_status
from rebuild.nbbo import QuoteSource
from rebuild.options import unknown_symbol
from rebuild.tables.batch_builder import as_read
from rebuild.tables.rows import Rows

STATUS_NS = 500_000_000
EARLY_DAMAGE = 1000  # kept for a day that has not begun

log = logging.getLogger("lynxbook")


class Listener:
    """A feed being received. Iterate over it, or `run` it. Leaving its `with` block publishes the rest.

    Only `stop` and `status` may be used from another thread. `status` is renewed twice a second.
    """

    def __init__(
        self,
        source: LiveSource,
        job: ListenJob,
        quotes: QuoteSource | None,
        resources: ExitStack,
        watchers: Sequence[Callable[[Status], None]],
        duration_s: float | None = None,
        once: bool = False,
    ) -> None:
        self._source, self._job, self._quotes = source, job, quotes
        self._resources, self._once = resources, once
        self.status = read_status(source, None, Status(0), 0)
        self._deadline = time.monotonic() + duration_s if duration_s else None
        self._today: LiveDay | None = None
        self._days: dict[Day, DaySummary] = {}
        self._dating = Dating(
            Store(job.out) if job.out else None, job.input_options.venue, job.input_options.date
        )
        self._finder = SessionFinder(self._can_date, self._identify)
        self._early_damage: deque[Damage] = deque(maxlen=EARLY_DAMAGE)
        self._batches: deque[tuple[str, pa.RecordBatch]] = deque()  # made, and not yet handed out
        self._iterating = False
        self._watchers = watchers
        self._stop_requested = False
        self._compactor = Compactor(Store(job.out)) if job.out else None
        self._lag_ns = self._published_ns = 0
        self._stopping = self._closed = self._seen_ended = self._interrupted = False
        self._is_finishing = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yields (table, batch) as the rows are made. The books are at least as new as the batch."""
        shield = _interrupt_shield()
        while self._batches or not self._closed:
            if self._batches:
                yield self._batches.popleft()
                continue
            self._iterating = True
            try:
                with shield():
                    self._step() if self._is_running() else self.close()
            finally:
                self._iterating = False

    def run(self) -> Summary:
        """Listens until `stop`, the end of the duration, or with `once` the end of the session."""
        shield = _interrupt_shield()
        with self:
            while self._is_running():
                with shield():
                    self._step()
        return self.close()

    def stop(self) -> None:
        self._stopping = self._stop_requested = True

    def book(self, symbol: str) -> OrderBook:
        """A copy of the symbol's displayed orders as they stand."""
        today, symbol = self._find(symbol)
        if not today.rebuilder.venue.has_orders:
            raise UsageError(f"{today.day.venue} publishes no orders. See its trades and bbo rows.")
        return book_of_records(today.rebuilder.orders_of(symbol), today.rebuilder.decoder.brokers)

    def midpoint(self, symbol: str) -> dict[str, Any] | None:
        """Lynx's Midpoint Book: the symbol's latest row of `midpoint`, if this run has made one."""
        today, symbol = self._find(symbol)
        today.rebuilder.flush()
        return today.midpoints.of(symbol)

    def close(self) -> Summary:
        """Processes what has arrived, records what is still missing as gaps, and publishes."""
        if not self._closed:
            self._closed = True
            with ExitStack() as last, self._resources:
                if self._compactor:
                    last.callback(self._compactor.finish, lambda: self._stop_requested)
                try:
                    if not self._interrupted:
                        self._drain()
                finally:
                    self._close_day(self._seen_ended)
        return Summary(list(self._days.values()), [] if self._days else ["No message was received."])

    def _find(self, symbol: str) -> tuple[LiveDay, str]:
        known = self._today.rebuilder.decoder.symbols if self._today else []
        spelled = next((name for name in known if name.upper() == symbol.upper()), None)
        if not self._today or spelled is None:
            raise UsageError(unknown_symbol(symbol, known))
        return self._today, spelled

    def _is_running(self) -> bool:
        return not (self._stopping or self._closed or (self._deadline and time.monotonic() >= self._deadline))

    def _step(self) -> list[StreamEvent]:
        """Waits briefly for traffic, and processes it."""
        if reviewed := abs(self._source.now_ns - self.status.time_ns) >= STATUS_NS:
            self._housekeeping(self._source.now_ns)
        self._source.wait()
        items = self._take()
        if (items or reviewed) and self._iterating and self._today:
            self._today.rebuilder.outputs.flush()
        return items

    def _take(self) -> list[StreamEvent]:
        self._interrupted = True
        items = self._source.take()
        self._handle(items)
        for stream in self._source.feeds.streams:  # so that a day is opened before any hole is filled
            if stream in self._finder.sessions or not stream.is_recoverable:
                continue
            stream.look_ahead()
            if stream.opening and not self._dating.awaits_start(stream, self._source.now_ns):
                opening = Messages.of(list(stream.opening.values()), recv_ns=self._source.now_ns)
                self._route(stream, [opening], hold=False)
        self._lag_ns = max(self._lag_ns, time.time_ns() - self._source.oldest_ns)
        self._interrupted = False
        return items

    def _drain(self) -> None:
        self._source.receiver.close()
        self._take()
        while self._source.receiver.backlog_bytes:
            self._take()
        self._seen_ended = bool(self._today and self._today.has_ended)
        self._is_finishing = True
        self._handle(self._source.finish())

    def _handle(self, items: list[StreamEvent]) -> None:
        """A stream's events go together, as resuming it releases others that must follow them all."""
        for stream, group in groupby(items, lambda item: None if isinstance(item, Damage) else item[0]):
            if stream:
                self._route(stream, [item[1] for item in group if not isinstance(item, Damage)])
            else:
                for item in group:
                    self._report(cast(Damage, item))

    def _report(self, damage: Damage) -> None:
        if self._is_finishing and damage.kind == "snapshot_cut_short":  # by our own stop
            return
        if self._today and not self._today.is_closed:
            self._today.report(damage)
        elif self._today and damage.kind == "after_session_end":  # the day has lost something after all
            session = self._today.sessions[-1]
            self._open_day(session).add_session(session, [], self._source.now_ns)
            self._today.report(damage)
        else:
            if not self._early_damage:
                log.warning("Outside a session, %s.", damage.detail)
            self._early_damage.append(damage)

    def _route(self, stream: Stream, incoming: list[Event], hold: bool = True) -> None:
        """Opens the stream's day as soon as it is known, even if no event is ready for it."""
        ready = [each for event in incoming for _, each in self._finder.take(stream, event, hold)]
        events: list[Event] = [each for each in ready if not isinstance(each, StreamEnded)]
        session = self._finder.sessions.get(stream)
        if isinstance(incoming[-1], StreamEnded):
            del self._finder.sessions[stream]
        if not (session and (events or not hold)):
            return
        today = self._today
        if not today or today.is_closed or session not in today.sessions:
            today = self._open_day(session)
            if not events and today.may_be_renamed(stream):
                return  # its earlier messages will tell
            events = today.add_session(session, events, self._source.now_ns)
        for each in events:
            today.handle(session, each, self._is_finishing)

    def _can_date(self, identity: Identity, event: Event) -> bool:
        return self._dating.can_date(identity, event, self._source.now_ns)

    def _identify(self, identity: Identity) -> Session | None:
        stream = identity.stream
        if stream.finished and not stream.opening:  # there were only heartbeats
            return None
        date = self._dating.date_of(identity, self._source.now_ns)
        session = identify_session(identity, replace(self._job.input_options, date=date))
        if session and self._dating.is_past(stream, session.day):
            self._report(Damage("after_session_end", f"{stream} came after the next had begun"))
            return None
        if session:
            log.info("Receiving %s: %s.", session.day, stream)
            for note in session.notes:
                log.warning("%s", note)
        else:
            log.warning("Ignored: %s is %s, not the venue asked for.", stream, identity.likeliest_venue.name)
        return session

    def _open_day(self, session: Session) -> LiveDay:
        if self._today and self._today.day != session.day:
            self._close_day(self._today.has_ended)
        if not self._today or self._today.is_closed:
            job = replace(self._job, overwrite=False) if session.day in self._days else self._job
            if self._compactor:
                self._compactor.abandon(session.day)
            self._today = LiveDay(session, job, self._quotes, self._emit)
            if self._compactor and self._today.writer:
                for day in self._today.writer.earlier_days:
                    self._compactor.start(day, superseded=True)
            self._published_ns = self._source.now_ns
            while self._early_damage:
                self._today.report(self._early_damage.popleft())
        return self._today

    def _close_day(self, complete: bool) -> None:
        if self._today and not self._today.is_closed and (summary := self._today.close(complete)):
            self._days[self._today.day] = summary
            if complete and self._compactor:
                self._compactor.start(self._today.day)

    def _housekeeping(self, now_ns: int) -> None:
        today, was_ended = self._today, self._seen_ended
        if today and not today.is_closed:
            today.rebuilder.settle_overdue()
            # The end must be seen twice in a row, to give the slower line and a snapshot time to arrive.
            self._seen_ended = today.has_ended
            if self._seen_ended and was_ended and (today.writer or self._once):
                log.info("The session has ended, and %s is complete.", today.day)
                self._close_day(complete=True)
                self._stopping |= self._once
            elif abs(now_ns - self._published_ns) >= self._job.publish_every_ns:
                self._published_ns = now_ns
                today.publish()
            elif today.writer:
                today.writer.check()
        self.status = read_status(self._source, today, self.status, self._lag_ns)
        self._lag_ns = 0
        for watcher in self._watchers:
            watcher(self.status)

    def _emit(self, table: str, rows: Rows) -> None:
        if self._iterating and self._today:
            day = self._today.day
            metadata = {"venue": day.venue, "date": str(day.date)}
            self._batches.append((table, as_read(rows.arrow()).replace_schema_metadata(metadata)))


def _interrupt_shield() -> Callable[[], AbstractContextManager[None]]:
    """A context manager that defers Ctrl-C, so that it cannot leave the books half updated."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    raises = on_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return _deferred_interrupt if raises else nullcontext


@contextmanager
def _deferred_interrupt() -> Iterator[None]:
    pending = []
    before = signal.signal(signal.SIGINT, lambda number, frame: pending.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
    if pending:
        signal.raise_signal(signal.SIGINT)
