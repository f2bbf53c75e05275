"""Watches TCP traffic, and turns the SoupBinTCP in it into a feed's messages and spins.

To the sequencer a feed is one more line, so a reconnection that repeats messages does no harm. A connection
joined after its login has no numbers: its messages have a blank session and sequence 0.

Tradelogiq's spin is system event `O`, only directory, trading-state and add messages, then system event `C`.
glimpse.py describes Nasdaq's. A feed from sequence 1 starts like either, so messages are buffered until they
show which it is.

Lost bytes end a spin. A feed goes on at the next frame that can be found. Nothing says how many
messages the bytes held, unless they lay within one frame, so the gap is the least that is possible.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from itch.dialects.tradelogiq import LEVEL2
from itch.events import Messages
from itch.soupbintcp import glimpse
from itch.soupbintcp import protocol as soup
from itch.soupbintcp.data_frames import data_run
from itch.soupbintcp.protocol import ACCEPTANCE, LOGIN_REQUEST
from itch.soupbintcp.spins import DIRECTORY_SEQUENCE, SPIN_SESSIONS, Spin, SpinAbandoned, SpinStarted
from pcaps.base.errors import Damage
from pcaps.packets import Flow, TcpData

MAX_FLOWS = 10_000  # past this, the oldest that is not known to be SoupBinTCP is forgotten
MAX_SPIN_BYTES = 256 * 2**20  # 8 million orders
SEARCH_BYTES = 4096  # a connection with no frame in this many bytes is something else

_OPENING_SIZES = {soup.LOGIN: LOGIN_REQUEST.sizeof(), soup.ACCEPTED: ACCEPTANCE.sizeof(), soup.REJECTED: 1}
_SPIN_NAMES = {name for names in SPIN_SESSIONS.values() for name in names}
_ADD, _STATE, _SYSTEM_EVENT = (LEVEL2.by_type[type] for type in "AHS")
_SPIN_LENGTHS = np.full(256, 2**16)  # by type: the shortest that may be inside a spin
_SPIN_LENGTHS[[*b"RrHA"]] = [LEVEL2.by_type[type].length for type in "RrHA"]


@dataclass(frozen=True, slots=True)
class NotSoup:
    """Reported once for a flow that is not SoupBinTCP. The caller may filter the flow out."""

    flow: Flow


@dataclass(frozen=True, slots=True)
class FeedData:
    """Messages that lie in adjacent data frames. With none it is a heartbeat, or it `ends_session`."""

    flow: Flow
    session: str
    time_ns: int
    first_seq: int
    messages: Messages
    ends_session: bool = False
    guessed: bool = False  # bytes were lost, so the numbers may be too low


SoupEvent = FeedData | SpinStarted | Spin | SpinAbandoned | Damage | NotSoup


class _Role(Enum):
    UNKNOWN = auto()
    UNDECIDED = auto()  # a server that has sent only what a spin may hold
    FEED = auto()
    IGNORED = auto()  # a client past its login, a finished spin, or not SoupBinTCP


class SoupObserver:
    def __init__(self) -> None:
        self._sides: dict[Flow, _Side] = {}

    def receive(self, data: TcpData) -> list[SoupEvent]:
        events: list[SoupEvent] = []
        side = self._sides.get(data.flow)
        if side and data.opened and side.bytes_seen:
            events += self._close(data.flow)
        side = self._side(data.flow, events)
        events += side.receive(data)
        if side.login_sent:
            events += self._side(data.flow.reversed(), events, fresh=True).expect(
                side.login_sent, side.time_ns
            )
            side.login_sent = None
        if data.closed:
            events += self._close(data.flow)
            server = self._sides.get(data.flow.reversed())
            if server and not server.bytes_seen:
                events += self._close(server.flow)
        return events

    def finish(self) -> list[SoupEvent]:
        return [item for flow in list(self._sides) for item in self._close(flow)]

    def _side(self, flow: Flow, events: list[SoupEvent], fresh: bool = False) -> _Side:
        """The flow's state, added if it is new or, with `fresh`, ignored. An eviction adds to `events`."""
        if fresh and flow in self._sides and self._sides[flow].role is _Role.IGNORED:
            del self._sides[flow]
        if flow not in self._sides:
            if len(self._sides) >= MAX_FLOWS:
                idle = (f for f, side in self._sides.items() if side.role in (_Role.UNKNOWN, _Role.IGNORED))
                events += self._close(next(idle, next(iter(self._sides))))
            self._sides[flow] = _Side(flow)
        return self._sides[flow]

    def _close(self, flow: Flow) -> list[SoupEvent]:
        side = self._sides.pop(flow, None)
        return side.close() if side else []


class _Side:
    """One direction of one connection."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.role = _Role.UNKNOWN
        self.login_sent: soup.Login | None = None
        self.bytes_seen = 0
        self.time_ns = 0
        self._events: list[SoupEvent] = []
        self._rest = b""  # of a frame that is not whole yet
        self._aligned = True
        self._session = ""
        self._asked: int | None = None  # the sequence number in the login
        self._accepted: int | None = None  # and in its acceptance
        self._next_sequence = 0
        self._guessed = False
        self._announced: str | None = None  # the session of a SpinStarted that is still open
        self._buffered: list[Messages] = []
        self._buffered_bytes = 0
        self._may_be_glimpse = self._asked_for_glimpse = False

    def expect(self, login: soup.Login, time_ns: int) -> list[SoupEvent]:
        """Notes the login that the client sent in the other direction."""
        self._asked, self._asked_for_glimpse = login.sequence, glimpse.SESSION in login.session.upper()
        if self.role is _Role.UNKNOWN:
            self.time_ns = time_ns
            if login.session in _SPIN_NAMES or login.sequence <= DIRECTORY_SEQUENCE:
                self._announce(login.session)
        return self._take()

    def receive(self, data: TcpData) -> list[SoupEvent]:
        self.bytes_seen += len(data.data) + data.missing
        if len(data.times_ns):
            self.time_ns = int(data.times_ns[0])
        fresh = data.data
        if data.missing and self.role is not _Role.IGNORED:
            fresh = fresh[self._lose(data.missing, len(fresh)) :]
        if fresh and self.role is not _Role.IGNORED:
            buffer = self._rest + fresh
            self._read(buffer, data.ends + (len(buffer) - len(data.data)), data.times_ns)
        return self._take()

    def close(self) -> list[SoupEvent]:
        self._force_decision("it ended before its closing message")
        if self.role is _Role.FEED and self._rest:
            self._damage(f"it ends with {len(self._rest)} bytes that are not a whole frame")
        return self._take()

    def _take(self) -> list[SoupEvent]:
        events, self._events = self._events, []
        return events

    def _read(self, buffer: bytes, ends: np.ndarray, times_ns: np.ndarray) -> None:
        def arrival(end: np.ndarray | int) -> np.ndarray:
            return times_ns[np.minimum(np.searchsorted(ends, end), len(ends) - 1)]

        at = 0
        while self.role is not _Role.IGNORED:
            if self.role is _Role.UNKNOWN and self._aligned:
                self._aligned = _may_open(buffer[at : at + 3])
            if not self._aligned:
                found = soup.find_boundary(buffer[at:])
                if found is None:
                    self._search_later(buffer[at:])
                    return
                at, self._aligned = at + found, True
                if self.role is _Role.UNKNOWN:
                    self.role = _Role.UNDECIDED
            messages, at = data_run(buffer, at)
            if len(messages):
                messages.index["recv_ns"] = arrival(messages.index["offset"] + messages.index["length"])
                self._messages(messages)
            if not (frame := soup.next_frame(buffer, at)) or self.role is _Role.IGNORED:
                break
            type, payload, end = frame
            self.time_ns = int(arrival(end))
            if self._control(type, payload):
                at = end
            else:
                self._lose_alignment(f"a frame of unknown type {type!r} is not SoupBinTCP")
        self._rest = b"" if self.role is _Role.IGNORED else buffer[at:]

    def _search_later(self, rest: bytes) -> None:
        self._rest = rest[-SEARCH_BYTES:]
        if self.role is _Role.UNKNOWN and len(rest) >= SEARCH_BYTES:
            self._ignore()
            self._events.append(NotSoup(self.flow))

    def _control(self, type: bytes, payload: bytes) -> bool:
        """Acts on a frame that holds no message. Returns False if the frame is not valid here."""
        if type == soup.DEBUG:
            return True
        if self.role is _Role.UNKNOWN:
            return self._open(type, payload)
        if type == soup.HEARTBEAT:
            # A quiet feed must not be buffered for ever, but a server may pause while it prepares a spin.
            if not self._is_certainly_spin():
                self._become_feed()
                self._emit(Messages.of([]))
        elif type in (soup.END_OF_SESSION, soup.DATA):
            self._force_decision("the session ended before its closing message")
            if self.role is _Role.FEED:
                self._emit(Messages.of([]), ends_session=True)
        else:
            return False
        return True

    def _open(self, type: bytes, payload: bytes) -> bool:
        if type == soup.LOGIN and (login := soup.Login.parse(payload)):
            self.login_sent = login.without_password()
            self._ignore()
        elif type == soup.REJECTED:
            self._ignore()
        elif type == soup.ACCEPTED and (accepted := soup.parse_acceptance(payload)):
            self.role = _Role.UNDECIDED
            self._session, self._accepted = accepted
            self._next_sequence = self._accepted
            if self._announced is not None or self._session in _SPIN_NAMES:
                self._announce(self._session)
        else:
            return False
        return True

    def _messages(self, messages: Messages) -> None:
        self.time_ns = int(messages.index["recv_ns"][-1])
        if self._next_sequence:
            messages.index["seq"] = self._next_sequence + np.arange(len(messages))
            self._next_sequence += len(messages)
        if self.role is _Role.FEED:
            self._emit(messages)
            return
        body = messages
        opening = self._accepted is not None and not self._buffered
        self._buffered.append(messages)
        self._buffered_bytes += len(messages.data)
        if opening:
            self._may_be_glimpse = self._accepted == 1 and _system_event(messages[:1]) != "O"
        if self._may_be_glimpse:
            self._continue_glimpse(messages)
            return
        if opening:
            if _system_event(messages[:1]) != "O":
                self._become_feed()
                return
            self._announce(self._session)
            body = messages[1:]
        types = body.data[body.index["offset"]]
        others = body[body.index["length"] < _SPIN_LENGTHS[types]]
        if len(others) == 1 and _system_event(body[-1:]) == "C" and not self._is_short_day():
            self._finish_spin()
        elif len(others) or (self._accepted is None and (body.index["length"] > _SPIN_LENGTHS[types]).any()):
            self._become_feed()
        elif self._buffered_bytes > MAX_SPIN_BYTES:
            self._force_decision(f"it is larger than the limit of {MAX_SPIN_BYTES} bytes")

    def _continue_glimpse(self, messages: Messages) -> None:
        if not glimpse.may_be_snapshot(messages):
            self._become_feed()
        elif glimpse.next_sequence(messages) is not None:
            self._announce(self._session)
            self._events.append(
                glimpse.snapshot(self._session, self.time_ns, Messages.joined(self._buffered))
            )
            self._announced = None
            self._ignore()
        elif self._buffered_bytes > MAX_SPIN_BYTES:
            self._force_decision(f"it is larger than the limit of {MAX_SPIN_BYTES} bytes")
        else:
            self._announce(self._session)

    def _is_certainly_spin(self) -> bool:
        """Whether it has a spin's name, or opens with system event `O` at a sequence number other than 1."""
        opened_late = bool(self._buffered) and self._accepted not in (None, 1)
        named = self._session in _SPIN_NAMES or glimpse.SESSION in self._session.upper()
        return self.role is _Role.UNDECIDED and (opened_late or named or self._asked_for_glimpse)

    def _is_short_day(self) -> bool:
        """Whether this is a short feed that looks like a spin: orders from message 1, under a feed's name."""
        if self._accepted != 1 or self._session in _SPIN_NAMES:
            return False
        return any(_ADD.code in batch.data[batch.index["offset"]] for batch in self._buffered)

    def _force_decision(self, why: str) -> None:
        """Decides between spin and feed when the data breaks off. A partial spin is reported and dropped."""
        if self._is_certainly_spin():
            self._damage(f"a snapshot is not used, because {why}", "snapshot_cut_short")
            self._ignore()
        elif self.role is _Role.UNDECIDED:
            self._become_feed()
        self._withdraw()

    def _become_feed(self) -> None:
        self._withdraw()
        self.role = _Role.FEED
        for messages in self._buffered:
            self._emit(messages)
        self._buffered = []

    def _finish_spin(self) -> None:
        if self._accepted is None:
            self._damage("a snapshot is not used, because its start was not captured", "snapshot_cut_short")
        else:
            body = Messages.joined(self._buffered)[1:-1]
            body.index["seq"] = self._accepted
            types = body.data[body.index["offset"]]
            has_listings = not np.isin(types, (_ADD.code, _STATE.code)).all()
            listed = self._accepted == DIRECTORY_SEQUENCE or has_listings
            only_directory = listed if self._asked is None else self._asked == DIRECTORY_SEQUENCE
            orders = None if only_directory else body[types == _ADD.code]
            directory = body[types != _ADD.code]
            self._events.append(Spin(self._session, self.time_ns, self._accepted, directory, orders))
            self._announced = None
        self._ignore()

    def _lose(self, missing: int, following: int) -> int:
        """Handles lost bytes. Returns how many of the `following` bytes are the rest of a damaged frame."""
        remaining = int.from_bytes(self._rest[:2]) + 2 - len(self._rest)
        partial, self._rest = self._rest, b""
        if self._aligned and not partial and missing == len(soup.frame(soup.HEARTBEAT)):
            return 0
        if self._aligned and partial[2:3] == soup.DATA and missing <= remaining <= missing + following:
            self._force_decision(f"{missing} of its bytes were lost")
            self._skip_message(f"{missing} bytes of one message were lost")
            return remaining - missing
        self._lose_alignment(f"{missing} bytes were lost")
        return 0

    def _lose_alignment(self, why: str) -> None:
        self._aligned = False
        if self.role is not _Role.UNKNOWN:
            self._force_decision(why)
            self._guessed = bool(self._next_sequence)
            self._skip_message(f"{why}; the gap may be wider than listed, and later sequence numbers too low")

    def _skip_message(self, why: str) -> None:
        if self.role is _Role.FEED:
            self._damage(why)
            self._next_sequence += bool(self._next_sequence)

    def _emit(self, messages: Messages, ends_session: bool = False) -> None:
        first_seq = messages.index["seq"].item(0) if messages else self._next_sequence
        self._events.append(
            FeedData(self.flow, self._session, self.time_ns, first_seq, messages, ends_session, self._guessed)
        )

    def _announce(self, session: str) -> None:
        if session != self._announced:
            self._events.append(SpinStarted(session, self.time_ns))
            self._withdraw()
            self._announced = session

    def _withdraw(self) -> None:
        if self._announced is not None:
            self._events.append(SpinAbandoned(self._announced, self.time_ns))
            self._announced = None

    def _ignore(self) -> None:
        self._withdraw()
        self.role, self._buffered, self._rest = _Role.IGNORED, [], b""

    def _damage(self, what: str, kind: str = "soup_damaged") -> None:
        self._events.append(Damage(kind, f"{self.flow}, within its first {self.bytes_seen} bytes: {what}"))


def _may_open(start: bytes) -> bool:
    """Whether a SoupBinTCP connection can begin with these bytes, of which there are at most three."""
    if len(start) < 3:
        return True
    length = int.from_bytes(start[:2]) - 1
    return _OPENING_SIZES.get(start[2:]) == length or (start[2:] == soup.DEBUG and 0 <= length < 256)


def _system_event(one: Messages) -> str | None:
    for _, _, raw in one:
        if LEVEL2.layout_of(raw) is _SYSTEM_EVENT:
            return str(LEVEL2.parse(raw)["code"])
    return None
