"""A listener's status, and the alarms that are logged when it changes."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from itch.live import sockets
from itch.live.source import LiveSource
from itch.sequencing.recovery import STATES
from rebuild.live.day import LiveDay

SILENT_S = 3.0  # a line has a heartbeat each second
BEHIND_S = 1.0
REPEAT_NS = 10 * 10**9  # a count that keeps rising is logged this often
LISTENING, ENDED = "listening", "ended"
ALL_STATES = (LISTENING, *STATES, ENDED)

log = logging.getLogger("lynxbook")


@dataclass(frozen=True)
class LineStatus:
    """One line's counts. `lost` is messages that it missed; `drops` is packets that the kernel dropped."""

    line: str
    packets: int
    messages: int
    lost: int
    drops: int
    silent_s: float


@dataclass(frozen=True)
class Status:
    """A reading of a listener. Counts are for the day; those in `lines` are for this run of the session.

    `lag_s` is the longest recent time from a packet's arrival to its effect on the books.
    """

    time_ns: int
    state: str = LISTENING
    day: str = ""
    session: str = ""
    next_sequence: int = 0
    messages: int = 0
    messages_per_s: float = 0
    resting_orders: int = 0
    stale: bool = False
    gaps: int = 0
    lost_messages: int = 0
    recovered_messages: int = 0
    requests: int = 0
    spins: int = 0
    anomalies: Mapping[str, int] = field(default_factory=dict)
    lag_s: float = 0
    backlog_bytes: int = 0
    held_bytes: int = 0
    published_ns: int = 0
    recording_failed: bool = False
    lines: tuple[LineStatus, ...] = ()


def read_status(source: LiveSource, today: LiveDay | None, before: Status, lag_ns: int) -> Status:
    streams = source.feeds.streams
    state = max((each.state for each in source.recoveries.values()), key=STATES.index, default=LISTENING)
    status = Status(
        source.now_ns,
        state=ENDED if today and today.is_closed and state in (STATES[0], STATES[-1]) else state,
        session=", ".join(stream.session for stream in streams),
        next_sequence=sum(stream.sequencer.next_sequence for stream in streams),
        requests=source.requests,
        spins=source.feeds.spins,
        lag_s=lag_ns / 1e9,
        backlog_bytes=source.receiver.backlog_bytes,
        held_bytes=sum(stream.sequencer.held_bytes for stream in streams),
        recording_failed=bool(source.recorder and source.recorder.has_failed),
        lines=_lines(source),
    )
    if not today:
        return status
    rebuilder, quality = today.rebuilder, today.rebuilder.quality
    new_messages = rebuilder.messages - before.messages if before.day == str(today.day) else 0
    return replace(
        status,
        day=str(today.day),
        messages=rebuilder.messages,
        messages_per_s=new_messages * 1e9 / max(source.now_ns - before.time_ns, 1),
        resting_orders=rebuilder.resting_orders,
        stale=rebuilder.stale,
        gaps=quality.gaps,
        lost_messages=quality.lost_messages,
        recovered_messages=quality.recovered_messages,
        anomalies=dict(quality.counts),
        published_ns=today.writer.published_ns if today.writer else 0,
    )


def _lines(source: LiveSource) -> tuple[LineStatus, ...]:
    readings = [
        (str(line.address), sockets.kernel_drops(sock), heard_ns)
        for line, sock, heard_ns in zip(
            source.sources.lines, source.lines, source.receiver.heard_ns, strict=False
        )
    ]
    if source.subscription:
        readings.append((str(source.subscription.server), 0, source.subscription.heard_ns))
    streams = source.feeds.streams
    reports = [report for stream in streams for report in stream.line_reports()]
    sent = sum(stream.sent for stream in streams)
    lines = []
    for name, drops, heard_ns in readings:
        packets = sum(report.packets for report in reports if report.name == name)
        messages = sum(report.messages for report in reports if report.name == name)
        silent_s = max(source.now_ns - (heard_ns or source.started_ns), 0) / 1e9
        lines.append(LineStatus(name, packets, messages, max(sent - messages, 0), drops, silent_s))
    return tuple(lines)


class Alarms:
    """Logs each problem when it appears or grows, and when it clears."""

    def __init__(self) -> None:
        self._raised: set[str] = set()
        self._counted: dict[str, tuple[int, int]] = {}  # the count when last logged, and when that was

    def review(self, status: Status) -> None:
        for line in status.lines:
            if status.state != ENDED:
                silence = f"Line {line.line} has been silent for {SILENT_S:.0f} s."
                self._alarm(line.silent_s >= SILENT_S, silence, f"Line {line.line} is back.")
            self._log_rise(status, line.drops, f"Packets dropped by the kernel on line {line.line}")
        self._log_rise(status, status.lost_messages, "Messages lost for good, and listed in the gaps table")
        for kind, count in status.anomalies.items():
            self._log_rise(status, count, f"Anomalies of the kind {kind}")
        self._alarm(status.stale, "The books are stale: rows are marked so.", "The books are right again.")
        behind = f"The listener is more than {BEHIND_S:.0f} s behind the feed."
        self._alarm(status.lag_s >= BEHIND_S, behind, "The listener has caught up.")

    def _alarm(self, condition: bool, alarm: str, all_clear: str) -> None:
        if condition and alarm not in self._raised:
            self._raised.add(alarm)
            log.warning("%s", alarm)
        elif not condition and alarm in self._raised:
            self._raised.remove(alarm)
            log.info("%s", all_clear)

    def _log_rise(self, status: Status, count: int, what: str) -> None:
        logged, logged_ns = self._counted.get(what, (0, 0))
        if count < logged:  # a new day
            del self._counted[what]
        elif count > logged and abs(status.time_ns - logged_ns) >= REPEAT_NS:
            self._counted[what] = count, status.time_ns
            log.warning(
                "%s: %s.", what, f"{count - logged:,} more, making {count:,}" if logged else f"{count:,}"
            )
