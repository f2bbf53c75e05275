"""One session of one feed: its lines, its sequencer, and how it applies a snapshot.

A stream that has lost nothing ignores snapshots. Any other stream pauses when a spin starts. When the spin is
complete, the stream delivers the buffered messages from before it, so that their trades are kept, then the
snapshot, then the messages after it.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from itch.clock import DAY_NS, LONG_SILENCE_NS, RESTART_NS, SECOND_NS
from itch.decode.detection import usual_time
from itch.events import Conflict, Directory, EarlyEnd, Event, LateStart, Messages, Snapshot, StreamEnded
from itch.layout import Dialect
from itch.sequencing.copies import REMEMBERED
from itch.sequencing.holdback import Holdback
from itch.sequencing.lifecycle import Cause, State, after, ends_day, opens_day
from itch.sequencing.output_buffer import unpack
from itch.sequencing.packets import Packets
from itch.sequencing.sequencer import MAX_LINES, LineCounts, Sequencer
from itch.soupbintcp.spins import Spin, SpinAbandoned, SpinEvent, SpinStarted
from pcaps.base.errors import Damage
from pcaps.base.text import quantity

RETRANSMISSIONS = "retransmissions"
LONGEST_SPIN_NS = 120 * 10**9
OPENING_MESSAGES = 64
CLOSING_MESSAGES = 8  # the day's last message is looked for among this many


class LineReport(NamedTuple):
    name: str
    packets: int
    messages: int
    lost: int  # of the messages sent since the stream was joined, those that this line did not bring
    last_ns: int


@dataclass(eq=False)
class Stream:
    """One session. `number` counts an input's streams from 0. A raw file has no session or lines."""

    number: int
    dialect: Dialect
    session: str
    sequencer: Sequencer
    first_ns: int
    last_ns: int
    scrubbed: bool = False
    origin: str = ""  # the name of a raw file
    lines: list[str] = field(default_factory=lambda: [RETRANSMISSIONS])
    spare_lines: set[str] = field(default_factory=set)  # they carry it too, but without true numbers
    opening: dict[int, bytes] = field(default_factory=dict)  # its first messages, by number
    first_stamp_ns: int = 0  # the feed's own time in those
    successor: Stream | None = None  # the session that has taken one of its lines
    joined_at: int | None = None  # the lowest number that a line opened with
    began_ns: int = 0  # in the handler's elapsed time
    state: State = State.JOINING
    is_multicast: bool = False  # on some line
    is_guessed: bool = False  # its numbers may be too low, so no snapshot can be placed among them
    has_released: bool = False  # some event has gone to the books
    _latest: Messages | None = None
    _spin: Spin | None = None
    _open_spins: int = 0
    _paused_ns: int = 0  # in the handler's elapsed time
    _spins_from: int = 0  # the lowest number that the open spin can have
    _strays: int = 0  # reported so far

    def __post_init__(self) -> None:
        self.names = [self.session]  # a standby may go on under another
        self._shows_start = not self.origin  # by its numbers; otherwise only its first message can
        self._held = Holdback(self.sequencer.copies.disputes)

    def __str__(self) -> str:
        if self.origin:
            return self.origin
        return f"session {self.session!r} on {' and '.join(self.lines[1:]) or 'a snapshot'}"

    def is_after(self, earlier: Stream) -> bool:
        return not (self.origin or earlier.origin) and (
            bool(earlier.successor) or earlier.last_ns < self.first_ns
        )

    @property
    def stale(self) -> bool:
        return self.state is State.STALE

    @property
    def finished(self) -> bool:
        return self.state is State.FINISHED

    @property
    def is_recoverable(self) -> bool:
        """Whether the venue's servers are in this session, as far as is known."""
        return self.state not in (State.QUEUED, State.FINISHED) and not self.successor

    @property
    def has_ended(self) -> bool:
        """Whether it has sent an end-of-session packet, or the day's last message."""
        if self.sequencer.ended or self.sequencer.copies.has_closed:  # even behind a hole
            return True
        closing = self._latest[-CLOSING_MESSAGES:] if self._latest else ()
        return any(ends_day(self.dialect, raw) for _, _, raw in closing)

    def is_before(self, stamp_ns: int) -> bool:
        """Whether a session that begins at that time, on the feed's clock, could follow this one."""
        last_ns = self.sequencer.copies.last_time
        return bool(stamp_ns and (not last_ns or RESTART_NS < (stamp_ns - last_ns) % DAY_NS < DAY_NS // 2))

    def add_line(self, name: str, session: str, first_seq: int) -> int:
        """The line's index. Lines past the limit are read, but counted with the last."""
        if session not in self.names:
            self.names.insert(0 if first_seq < (self.joined_at or 0) else len(self.names), session)
        self.joined_at = first_seq if self.joined_at is None else min(self.joined_at, first_seq)
        if name not in self.lines and len(self.lines) < MAX_LINES:
            self.lines.append(name)
        return self.lines.index(name) if name in self.lines else MAX_LINES - 1

    @property
    def sent(self) -> int:
        """How many messages were sent since the stream was joined."""
        first = self.sequencer.first_sequence or self.sequencer.known_end
        return int(max(self.sequencer.known_end - max(first, self.joined_at or 0), 0))

    @property
    def packets(self) -> int:
        return sum(line.packets for line in self.line_reports())

    def line(self, name: str) -> LineCounts:
        """All 0 if it is none of the stream's."""
        return self.sequencer.line(self.lines.index(name)) if name in self.lines else LineCounts()

    def heard_ns(self, line: str) -> int:
        """When that line last brought a packet; any line, if it is none of the stream's."""
        return int(self.line(line).last_ns if line in self.lines else self.sequencer.last_ns)

    def messages_from(self, line: str) -> int:
        """How many that line has brought; how many there are, if it is none of the stream's."""
        return int(self.line(line).messages if line in self.lines else self.sequencer.known_end - 1)

    def line_reports(self) -> list[LineReport]:
        reports = []
        for number, name in enumerate(self.lines):
            packets, messages, last_ns, *_ = self.sequencer.line(number)
            if packets:
                lost = max(self.sent - messages, 0) if number and not self.scrubbed else 0
                reports.append(LineReport(name, packets, messages, lost, last_ns))
        return reports

    def description(self) -> dict[str, Any]:
        """The stream's entry in the manifest and in `inspect`."""
        return {
            "session": self.session,
            "first_seq": self.sequencer.first_sequence,
            "last_seq": self.sequencer.next_sequence - 1,
            "ended": self.sequencer.ended and not self.sequencer.holes(1),
            "lines": [
                {"line": line.name, "packets": line.packets, "messages": line.messages, "lost": line.lost}
                for line in self.line_reports()
            ],
        }

    def cautions(self) -> list[str]:
        """Warnings for the user about the stream's sequence numbers, once it has been read."""
        sequencer, cautions = self.sequencer, []
        if self.scrubbed:
            cautions.append(
                "The packets have no sequence numbers, so their messages are numbered in capture order. "
                "Losses and repeats cannot be seen."
            )
        if self.scrubbed and len(self.lines) > 2:
            cautions.append(
                f"Every packet of {self} is used. If those lines are copies, choose one with --line."
            )
        if len(self.names) > 1:
            cautions.append(
                f"Session {self.names[0]!r} went on as {self.names[-1]!r}, with the same numbers."
            )
        if sequencer.unsequenced:
            cautions.append(
                f"{quantity(sequencer.unsequenced, 'message')} came unsequenced, and from only one line. "
                "Such messages have seq 0."
            )
        if max(sequencer.gap_timeout_ns, 1) <= sequencer.lateness_ns < LONG_SILENCE_NS:
            cautions.append(
                "Some of the missing messages did come, but too late to be used. "
                f"--gap-timeout {sequencer.lateness_ns // 10**9 + 1}s would wait for them."
            )
        return cautions

    def open_with(self, messages: Messages, began_ns: int, now_ns: int, over_tcp: bool) -> None:
        self._note_opening(messages)
        self._held.opened_ns = now_ns
        self.began_ns, self._shows_start = began_ns, not (self.scrubbed and over_tcp)

    def look_ahead(self) -> None:
        """Takes its opening from behind a hole, as it must if it began with heartbeats."""
        for messages in self.sequencer.first_buffered(OPENING_MESSAGES - len(self.opening)):
            self._note_opening(messages)

    def receive(self, packets: Packets, line: int, repeats: list[int]) -> None:
        """Takes packets that have waited. Apart from their `repeats`, their messages may have come first."""
        self.sequencer.receive(packets, line)
        for messages in unpack(*packets) if not self.scrubbed else ():
            numbers = messages.index["seq"]
            came_first = (numbers > 0) & (numbers < self.sequencer.known_end) & ~np.isin(numbers, repeats)
            self._held.arrivals += [messages.index[came_first]] if came_first.any() else []

    def queue(self) -> None:
        self.state = State.QUEUED
        self.sequencer.pause()

    def take_turn(self) -> None:
        if self.state is State.QUEUED:
            self.state = after(self.state, Cause.TURN)
            self._take(self.sequencer.resume())

    def give_way(self, successor: Stream | None) -> None:
        """Notes the session that follows on one of its lines. None takes that back."""
        self.successor, self.sequencer.superseded = successor, bool(successor)
        stamp_ns = successor.first_stamp_ns if successor else 0
        self.sequencer.copies.ceiling = stamp_ns if self.is_before(stamp_ns) else 0

    def distrust(self) -> None:
        """The books have found that they lack something, so the next snapshot is to be applied."""
        self.state = after(self.state, Cause.LOSS)

    def continue_from(self, next_sequence: int, stale: bool, now_ns: int) -> list[Event]:
        """Goes on at `next_sequence` from an earlier run, which may have left the books `stale`."""
        cause = Cause.LOSS if stale or self.stale else Cause.MESSAGES
        events = self.pass_on(self.sequencer.give_up(next_sequence - 1, now_ns))
        self._held.passed = max(self._held.passed, next_sequence - 1)
        self.sequencer.misses = 0  # so that repeats of those messages do not seem to have come too late
        self.state = after(State.JOINING, cause)
        return events

    def advance(self, now_ns: int, elapsed_ns: int) -> Damage | None:
        """Lets time pass. Returns the report of any packets that were ignored."""
        waited_ns = elapsed_ns - self._paused_ns
        self._take(self.sequencer.advance(now_ns))
        self.last_ns = self.sequencer.last_ns or self.last_ns
        if self._spin:
            # A snapshot may be ahead of the lines. Wait for the messages it covers, to keep their trades.
            if self.sequencer.known_end > self._spin.sequence or waited_ns >= self.sequencer.gap_timeout_ns:
                self._apply_spin()
        elif self._open_spins and waited_ns >= LONGEST_SPIN_NS:
            self._open_spins = 0
            self._resume()
        return self._new_strays()

    def compared_up_to(self, now_ns: int, expects_line: bool) -> int | None:
        """The first message of which a live line may yet bring a copy. None if there is only one line."""
        if self.scrubbed or (len(self.lines) < 3 and not expects_line):
            return None
        lines = map(self.sequencer.line, range(1, len(self.lines)))
        alive_ns = max(self.sequencer.gap_timeout_ns, 2 * SECOND_NS)
        nexts = [line.next_seq for line in lines if abs(now_ns - line.last_ns) < alive_ns]
        nexts = [0] if expects_line else nexts
        return max(min(nexts), self.sequencer.next_sequence - REMEMBERED) if nexts else None

    def release(self, horizon: int | None = None) -> list[Event | Damage]:
        """The events for the books, up to message `horizon`."""
        if self.state is State.QUEUED:
            return []
        events = self._held.release(horizon)
        self.has_released |= bool(events)
        if self.sequencer.copies.conflicts:
            marks = [
                event for event in (*events, *self._held.events) if isinstance(event, Conflict | Snapshot)
            ]
            if marks and isinstance(marks[-1], Conflict):
                self.distrust()
        return events

    def hold_behind(self, damage: Damage) -> bool:
        """False if no event is being held for it to follow."""
        if is_holding := bool(self._held.events) and self.state is not State.QUEUED:
            self._held.events.append(damage)
        return is_holding

    def pass_on(self, events: list[Event]) -> list[Event]:
        """Takes a raw file's events, and returns those that the books are to get."""
        self._take(events)
        return [event for event in self.release() if not isinstance(event, Damage)]  # only captures have any

    def finish(self, cut_short: bool = True) -> list[Event | Damage]:
        """The last events. `cut_short` says that it is a fault for the session not to have ended."""
        self._take(self.sequencer.advance(self.last_ns))
        self._apply_spin()
        self._take(self.sequencer.finish(self.last_ns))
        events: list[Event | Damage] = [*self.release(), *filter(None, [self._new_strays()])]
        if cut_short and self._latest and not self.has_ended:
            events.append(EarlyEnd(self._latest.index["seq"].item(-1)))
        self.discard()
        return [*events, StreamEnded()]

    def discard(self) -> None:
        self.state = after(self.state, Cause.END)
        self._held.events.clear()

    def discard_late(self, now_ns: int) -> int:
        """Counts the messages that are new or in dispute, now that it is too late to use them."""
        late = sum(len(event) for event in self.sequencer.advance(now_ns) if isinstance(event, Messages))
        late += len(self.sequencer.copies.disputes)
        self.sequencer.copies.disputes.clear()
        return late

    def on_spin(self, event: SpinEvent, elapsed_ns: int) -> None:
        self._take(self.sequencer.advance(self.last_ns))
        self._open_spins = max(self._open_spins + (1 if isinstance(event, SpinStarted) else -1), 0)
        if isinstance(event, SpinStarted) and self._open_spins == 1:
            # A server has had time to catch up with a quiet session. If it is behind, it is in the next.
            is_quiet = event.time_ns - self.sequencer.noticed_ns > (0 if self.has_ended else 2 * SECOND_NS)
            self._spins_from = self.sequencer.known_end - 1 if is_quiet else 0
        is_behind = isinstance(event, Spin) and event.orders is not None and event.sequence < self._spins_from
        if isinstance(event, SpinAbandoned) or is_behind or not self._needs_snapshot():
            self._resume()
            return
        self.sequencer.pause()
        self._paused_ns = elapsed_ns
        if isinstance(event, Spin):
            self._take([Directory(event.directory)])
            self._spin = self._spin if event.orders is None else event
            self._resume()

    def _take(self, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, Messages) and event:
                unshown = self.state is State.JOINING and not self._shows_start
                if unshown and not opens_day(self.dialect, next(iter(event))[2]):
                    self._take([LateStart(1)])
                if len(self.opening) < OPENING_MESSAGES:
                    self._note_opening(event)
                self._latest = event
            self.state = after(self.state, event)
            self._held.events.append(event)

    def _note_opening(self, messages: Messages) -> None:
        self.opening |= {seq: raw for seq, _, raw in messages[:OPENING_MESSAGES]}
        lowest = Messages.of([raw for _, raw in sorted(self.opening.items())[:3]])
        self.first_stamp_ns = usual_time(self.dialect, lowest)

    def _new_strays(self) -> Damage | None:
        count, self._strays = self.sequencer.strays - self._strays, self.sequencer.strays
        if not count:
            return None
        detail = f"a packet of {self} was numbered far beyond {self.sequencer.known_end:,}, and was ignored"
        return Damage("stray_packet", detail, count)

    def _needs_snapshot(self) -> bool:
        return self.state is not State.IN_SEQUENCE or bool(self.sequencer.holes(1)) or self._held.has_conflict

    def _resume(self) -> None:
        if not (self._spin or (self._open_spins and self._needs_snapshot())):
            self._take(self.sequencer.resume())

    def _apply_spin(self) -> None:
        spin, self._spin = self._spin, None
        is_placed = spin and not self.is_guessed and self.sequencer.next_sequence <= spin.sequence + 1
        if spin and spin.orders is not None and is_placed:
            self._take(self.sequencer.give_up(spin.sequence, spin.time_ns))
            if self.stale or self._held.has_conflict:
                self._take([Snapshot(spin.sequence, spin.time_ns, spin.orders)])
        self._take(self.sequencer.resume())
