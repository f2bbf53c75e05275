"""Splits a session whose name and sequence numbers continue past midnight into one session per day.

The split comes before the first message that both clocks, the feed's and the capture's, put on a later
day at the venue. The new day is a late start with empty books, because the feed does not say what was
carried over. So its rows do not depend on how much of the day before was read.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from itch.clock import (
    DAY_NS,
    HOUR_NS,
    SET_CLOCKS_NS,
    local_time,
    midnight_ns,
    nearest_date,
    night_between,
    whole_hours_apart,
)
from itch.decode.decoder import Decoder
from itch.events import EarlyEnd, Event, Gap, LateStart, Messages, StreamEnded
from itch.sequencing.sequencer import FAR_MESSAGES
from itch.sequencing.stream import Stream
from itch.venues import Venue
from pcaps.base.errors import Damage, LynxbookError
from rebuild.convert.sessions import Session, Sessions

ONE_DAY = timedelta(days=1)
LONGEST_PAUSE_NS = 30 * DAY_NS  # within one session
RUNS_ON = "The session runs on from an earlier day. Its lines' counts cover all of it that was read."


class Continuation(NamedTuple):
    """How a line begins in a later file."""

    session: str
    first_seq: int
    start_ns: int

    def continues(self, stream: Stream) -> bool:
        ahead = self.first_seq - stream.sequencer.known_end
        near = ahead == 0 or (ahead > -FAR_MESSAGES and not night_between(stream.last_ns, self.start_ns))
        return self.session in stream.names and self.first_seq > 1 and near and not stream.successor


def trading_date(venue: Venue, wire_ns: int, captured_ns: int) -> date | None:
    """The trading date of a mid-session message; None if the feed's and capture's clocks disagree."""
    zone = venue.dialect.clock_zone
    counted_from = nearest_date(wire_ns, captured_ns, zone) if zone else date.max
    event_ns = midnight_ns(counted_from, zone) + wire_ns
    if abs(captured_ns - event_ns) >= HOUR_NS and not whole_hours_apart(event_ns, captured_ns):
        return None
    return min(counted_from, local_time(event_ns, venue.zone).date())


def day_by_day(
    sessions: Sessions, joined_before: date | None, continued: Collection[Continuation] = ()
) -> Iterator[tuple[Session, Event] | Damage]:
    """Yields the events of `sessions`, split so that no session spans two days.

    A session joined mid-way and captured before the date `joined_before` takes the capture's local date, even
    if a feed clock that counts in UTC has already reached the next day. One that is `continued` in a file
    that is not being read has no early end.
    """
    running: dict[Session, _DaySplitter] = {}
    first: _DaySplitter | None = None
    for item in sessions:
        if isinstance(item, Damage):
            yield item
            continue
        session, event = item
        if isinstance(event, EarlyEnd) and any(later.continues(session.stream) for later in continued):
            continue
        if session not in running:
            running[session] = _DaySplitter(session, sessions.options.date is not None, joined_before)
            first = first or running[session]
            running[session].check_against(first)
        yield from running[session].take(event)
        if isinstance(event, StreamEnded):
            del running[session]


class _DaySplitter:
    def __init__(self, session: Session, date_given: bool, joined_before: date | None) -> None:
        self._original = self._today = session
        self._date_given = date_given
        self._gaps: list[Gap] = []  # noticed after midnight: they go with the message that follows them
        stream = session.stream
        self._last: Messages | None = None  # the message before, captured at `_last_ns`
        self._last_ns, self._step_ns = stream.first_ns, 0  # and how far the capture's clock has been stepped
        self._has_clock = stream.first_ns in SET_CLOCKS_NS
        captured = local_time(stream.first_ns, session.venue.zone).date() if self._has_clock else None
        if joined_before and captured and captured < joined_before and stream.sequencer.first_sequence > 1:
            self._today = replace(session, known_date=captured)
        self._start_day(captured if captured and date_given else self._today.day.date)

    def check_against(self, first: _DaySplitter) -> None:
        if not (self._date_given and self._has_clock and first._has_clock) or self._date == first._date:
            return
        earlier, later = first._original.stream, self._original.stream
        is_timed = min(earlier.packets, later.packets) > 1  # one packet's time may be wild
        if is_timed and later.first_ns - earlier.first_ns > 12 * HOUR_NS:
            raise several_days_error(first._date, self._date)

    def take(self, event: Event) -> Iterator[tuple[Session, Event]]:
        if isinstance(event, Gap) and self._has_clock and event.recv_ns >= self._midnight_ns:
            self._gaps.append(event)
            return
        while isinstance(event, Messages) and (rollover := self._find_rollover(event)):
            index, day = rollover
            if self._date_given:
                raise several_days_error(self._date, day)
            if index:
                yield from self._deliver(event[:index])
            yield self._today, StreamEnded()
            event = event[index:]
            self._today = replace(self._original, known_date=day, notes=[*self._original.notes, RUNS_ON])
            self._original.stream.distrust()  # so that the next snapshot is applied
            self._start_day(day)
            first_seq = self._gaps[0].first_seq if self._gaps else int(event.index["seq"][0])
            yield self._today, LateStart(first_seq)
        yield from self._deliver(event)

    def _start_day(self, day: date) -> None:
        self._date, self._midnight_ns = day, midnight_ns(day + ONE_DAY, self._original.venue.zone)

    def _deliver(self, event: Event) -> Iterator[tuple[Session, Event]]:
        events, self._gaps = [*self._gaps, event], []
        return ((self._today, each) for each in events)

    def _find_rollover(self, messages: Messages) -> tuple[int, date] | None:
        """The index of the first message of a later day, and that day."""
        before, self._last = self._last, messages[-1:]
        if not (self._has_clock and messages):
            return None
        captured, venue = np.ascontiguousarray(messages.index["recv_ns"]), self._original.venue
        before_ns, self._last_ns = self._last_ns, captured.item(-1)
        latest_ns = captured.max()
        steady = latest_ns - min(captured.min(), before_ns) < HOUR_NS and before_ns - self._last_ns < HOUR_NS
        if steady and latest_ns - self._step_ns < self._midnight_ns:
            return None
        decoder = Decoder(venue.dialect)
        wire_before = decoder.decode(before or messages[:1])["time_ns"].item(0)
        wire = decoder.decode(messages)["time_ns"]
        # Where the feed's clock runs on and the capture's jumps, the capture's is wrong.
        passed = np.diff(wire, prepend=wire_before) % DAY_NS
        jumps = np.diff(captured, prepend=before_ns)
        is_step = np.abs(jumps - passed) > np.where(passed < HOUR_NS, HOUR_NS, LONGEST_PAUSE_NS)
        steps = self._step_ns + np.cumsum(jumps * is_step)
        is_step |= (np.abs(steps) > HOUR_NS) & (np.abs(steps + jumps) < HOUR_NS)  # back, beside a wild stamp
        steps = self._step_ns + np.cumsum(jumps * is_step)
        captured, self._step_ns = captured - steps, steps.item(-1)
        late = np.flatnonzero((captured >= self._midnight_ns) & (wire != 0))
        # Every zone's midnight is on a minute, so only each minute's first message is checked.
        for index in late[np.diff(wire[late] // (HOUR_NS // 60), prepend=-1) != 0].tolist():
            day = trading_date(venue, int(wire[index]), int(captured[index]))
            if day and day > self._date:
                self._last, self._last_ns, self._step_ns = None, captured.item(index), 0
                return index, day
        return None


def several_days_error(first: date, second: date) -> LynxbookError:
    return LynxbookError(
        f"--date names one day, but the input holds both {first} and {second}. Leave it out, or give only "
        "one day's files."
    )
