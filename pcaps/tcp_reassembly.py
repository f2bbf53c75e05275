"""Turns the segments of each direction of a TCP connection back into its bytes.

Repeats are dropped, and a segment that comes early waits for those before it. A hole that stays open for
`WAIT_NS` of capture time, or behind which too much waits, is passed over and reported in `missing`.

A capture may start in the middle of a connection. The same ports carry a new connection after a SYN with
a new sequence number, or when data comes that cannot belong to the old one.
"""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field
from heapq import heappop, heappush

import numpy as np

from pcaps.packets import Flow, TcpData

FIN, SYN, RESET = 0x01, 0x02, 0x04

WAIT_NS = 10 * 10**9
CLOCK_STEP_NS = 30 * 60 * 10**9  # a longer wait means that the capture's clock was stepped
MAX_HELD_BYTES = 64 << 20
BOOKKEEPING_BYTES = 200  # for each segment held
WINDOW = 1 << 30  # the furthest that TCP lets a segment be from the next byte expected

Segment = tuple[int, int, int, bytes, int]  # time_ns, sequence, flags, data, bytes clipped from its end


@dataclass(slots=True, eq=False)
class TcpStream:
    """One direction of one connection. Positions count bytes from its first, so they never wrap."""

    flow: Flow
    first_sequence: int
    opened: bool
    closed: bool = False
    position: int = 0
    time_ns: int = 0  # when the latest byte in order had arrived
    # A heap of (position, time_ns, data, closes).
    early: list[tuple[int, int, bytes, bool]] = field(default_factory=list)
    early_bytes: int = 0

    def position_of(self, sequence: int) -> int:
        return self.position + (sequence - self.first_sequence - self.position + 2**31) % 2**32 - 2**31

    def owns(self, sequence: int, syn: bool) -> bool:
        """Whether a segment is of this connection, rather than of a new one on the same ports."""
        position = self.position_of(sequence)
        if syn:
            return position == 0 and not self.closed
        if self.closed:
            return 0 <= position <= self.position
        return max(self.position - WINDOW, -MAX_HELD_BYTES) <= position <= self.position + WINDOW

    def buffer(self, position: int, time_ns: int, data: bytes, closes: bool) -> None:
        if not self.closed:
            heappush(self.early, (position, time_ns, data, closes))
            self.early_bytes += len(data) + BOOKKEEPING_BYTES

    def release(self, runs: "Runs", over_hole: bool = False) -> None:
        """Moves the segments that are now in order to `runs`. With `over_hole`, it skips one hole first.

        A segment that waited gets a time no earlier than that of the one before it. Any other keeps its own
        time, so that one wrong time in the future does not spread to later segments.
        """
        waited = over_hole
        while self.early and (over_hole or self.early[0][0] <= self.position):
            position, time_ns, data, closes = heappop(self.early)
            self.early_bytes -= len(data) + BOOKKEEPING_BYTES
            missing, over_hole = max(position - self.position, 0), False
            if position + len(data) < self.position + (not closes):  # a repeat, with no new byte or FIN
                continue
            data = data[self.position + missing - position :]
            self.time_ns, waited = max(self.time_ns, time_ns) if waited else time_ns, True
            runs.add(self, data, missing)
            self.position += missing + len(data)
            if closes:
                self.close(runs)

    def is_overdue(self, now_ns: int) -> bool:
        return bool(self.early) and WAIT_NS < now_ns - max(self.time_ns, self.early[0][1]) < CLOCK_STEP_NS

    def release_all(self, runs: "Runs") -> None:
        while self.early:
            self.release(runs, over_hole=True)

    def close(self, runs: "Runs") -> None:
        if self.position and not self.closed:
            runs.close(self)
        self.closed, self.early, self.early_bytes = True, [], 0


class Runs:
    """Gathers consecutive bytes of a stream into one TcpData."""

    def __init__(self) -> None:
        self._done: list[TcpData] = []
        self._stream: TcpStream | None = None
        self._parts: list[bytes] = []
        self._times_ns: list[int] = []
        self._opened, self._missing = False, 0

    def add(self, stream: TcpStream, data: bytes, missing: int) -> None:
        if data or missing:
            if missing or stream is not self._stream:
                self._start(stream, missing)
            self._parts.append(data)
            self._times_ns.append(stream.time_ns)

    def close(self, stream: TcpStream) -> None:
        if stream is not self._stream:
            self._start(stream, 0)
            self._parts, self._times_ns = [b""], [stream.time_ns]
        self._finish(closed=True)

    def take(self) -> list[TcpData]:
        self._finish()
        done, self._done = self._done, []
        return done

    def _start(self, stream: TcpStream, missing: int) -> None:
        self._finish()
        self._stream, self._opened, self._missing = stream, stream.opened and not stream.position, missing

    def _finish(self, closed: bool = False) -> None:
        if self._stream is not None:
            ends = np.cumsum([len(part) for part in self._parts], dtype=np.int64)
            data, times_ns = b"".join(self._parts), np.array(self._times_ns, np.int64)
            run = TcpData(self._stream.flow, data, ends, times_ns, self._opened, self._missing, closed)
            self._done.append(run)
            self._stream, self._parts, self._times_ns = None, [], []


class Reassembler:
    def __init__(self) -> None:
        self._streams: dict[Flow, TcpStream] = {}
        self._waiting: OrderedDict[Flow, TcpStream] = OrderedDict()  # those with a hole, oldest first
        self._early_bytes = 0
        self._runs = Runs()

    def add(self, flow: Flow, segments: Iterable[Segment]) -> list[TcpData]:
        """The bytes that these segments of one flow put in order."""
        stream = self._streams.get(flow)
        self._early_bytes -= stream.early_bytes if stream else 0
        for time_ns, sequence, flags, data, clipped in segments:
            syn = bool(flags & SYN)
            sequence += syn
            if stream is None or not stream.owns(sequence, syn):
                if not (syn or data or clipped):
                    continue
                if stream is not None:
                    stream.release_all(self._runs)
                    stream.close(self._runs)
                stream = self._streams[flow] = TcpStream(flow, sequence, opened=syn)
            while stream.is_overdue(time_ns):
                stream.release(self._runs, over_hole=True)
            position, closes = stream.position_of(sequence), bool(flags & (FIN | RESET))
            if data:
                stream.buffer(position, time_ns, data, closes and not clipped)
            if clipped or (closes and not data):
                stream.buffer(position + len(data) + clipped, time_ns, b"", closes)
            stream.release(self._runs)
        self._waiting.pop(flow, None)
        if stream is not None and stream.early:
            self._waiting[flow] = stream
            self._early_bytes += stream.early_bytes
        while self._early_bytes > MAX_HELD_BYTES:
            self._give_up(next(iter(self._waiting.values())), None)
        return self._runs.take()

    def expire(self, now_ns: int | None) -> list[TcpData]:
        """The bytes behind holes that have been open too long. None means that the capture has ended."""
        for stream in list(self._waiting.values()):
            self._give_up(stream, now_ns)
        return self._runs.take()

    def forget(self, flow: Flow) -> None:
        self._streams.pop(flow, None)
        if stream := self._waiting.pop(flow, None):
            self._early_bytes -= stream.early_bytes

    def _give_up(self, stream: TcpStream, now_ns: int | None) -> None:
        self._early_bytes -= stream.early_bytes
        while stream.early and (now_ns is None or stream.is_overdue(now_ns)):
            stream.release(self._runs, over_hole=True)
        self._early_bytes += stream.early_bytes
        if not stream.early:
            del self._waiting[stream.flow]
