"""Finds a file's date, venues and lines by reading only its beginning.

A beginning may say little: heartbeats give a line but no dialect, and other traffic gives only a time.
`venues` then holds every venue that has not been ruled out.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import PurePath
from typing import NamedTuple

from itch.binaryfile.recognition import recognise_day_file
from itch.clock import SET_CLOCKS_NS, date_in_name, local_time
from itch.events import NULL, Messages
from itch.handler.candidate import FEW, Candidate
from itch.handler.file_source import why_unreadable
from itch.handler.venue_and_date import Identity
from itch.layout import Dialect
from itch.sequencing.channels import Channels
from itch.sequencing.sequencer import Sequencer
from itch.sequencing.stream import Stream
from itch.soupbintcp.observer import FeedData, SoupObserver
from itch.venues import TORONTO, VENUES, venues_of
from pcaps.base.errors import Damage, LynxbookError
from pcaps.capture import Capture
from pcaps.files.inputs import Input
from pcaps.files.magic import is_capture
from pcaps.packets import Datagrams
from rebuild.convert.conversion import InputEntry, entry_of
from rebuild.convert.day_rollover import trading_date
from rebuild.convert.sessions import InputOptions

ZONE = TORONTO  # every venue's day turns at the same instant
NO_SEQUENCER = Sequencer(0)


class LineProbe(NamedTuple):
    address: str
    session: str
    first_seq: int
    starting_date: date | None  # if its session starts here
    trading_date: date | None  # if its session started in an earlier file
    has_messages: bool


@dataclass(frozen=True)
class FileProbe:
    """What a file's beginning shows. `start_ns` is None for a raw file, or if it shows no packet."""

    source: Input
    entry: InputEntry
    date: date | None
    venues: frozenset[str] = frozenset(VENUES)
    start_ns: int | None = None
    lines: tuple[LineProbe, ...] = ()
    is_raw: bool = False


class Unusable(NamedTuple):
    source: Input
    reason: str
    foreign: bool = False  # readable, but neither a capture nor a raw ITCH file
    unread: bool = False  # could not be opened, so it may hold any day


@dataclass(frozen=True)
class _Beginning(Input):
    content: bytes = b""

    def head(self) -> bytes:
        return self.content

    def blocks(self, size: int, keep: bool = False) -> Iterator[bytes]:
        yield self.content


def probe_file(source: Input, options: InputOptions) -> FileProbe | Unusable:
    try:
        chunks = source.open()
    except LynxbookError as error:
        return Unusable(source, str(error), unread=True)
    beginning = _Beginning(source.name, source.location, content=chunks.head)
    wanted = options.handler_config.dialect
    if problem := why_unreadable(beginning, wanted):
        reason = f"{chunks.damage.detail}." if chunks.damage else problem
        return Unusable(source, reason, foreign=not chunks.damage)
    entry, name = entry_of(source, chunks.head), PurePath(source.name).name
    if not is_capture(chunks.head) and (day_file := recognise_day_file(chunks.head, wanted)):
        identities = [_identity(dialect, "", NULL, name) for dialect in day_file.dialects]
        return FileProbe(source, entry, date_in_name(name), _venues(identities, options), is_raw=True)
    try:
        with Capture([beginning]) as capture:
            channels = _candidates(capture, options.handler_config.dialect)
    except LynxbookError as error:
        return Unusable(source, str(error))

    lines: dict[str, LineProbe] = {}
    venues: frozenset[str] = frozenset()
    for candidate in channels:
        chosen = not options.lines or candidate.channel.line in options.lines
        if chosen and (candidate.dialects or not candidate.messages):
            line, possible = _line(candidate, name, options)
            lines.setdefault(line.address, line)
            venues |= possible
    day = _captured_date(capture.first_ns, name)
    return FileProbe(source, entry, day, venues or frozenset(VENUES), capture.first_ns, tuple(lines.values()))


def _candidates(capture: Capture, wanted: Dialect | None) -> Iterable[Candidate]:
    """Each channel with its packets, in order of appearance."""
    channels, observer = Channels(), SoupObserver()
    found: dict[int, Candidate] = {}
    for item in (item for item in capture if not isinstance(item, Damage)):
        parts = [item] if isinstance(item, Datagrams) else observer.receive(item)
        for batch in (channels.sort(part) for part in parts if isinstance(part, Datagrams | FeedData)):
            for packet in (each for each in map(batch.one, range(len(batch.records))) if each.channel >= 0):
                if packet.channel not in found:
                    found[packet.channel] = Candidate(channels.open[packet.channel], wanted)
                found[packet.channel].add(packet)
    return found.values()


def _line(candidate: Candidate, name: str, options: InputOptions) -> tuple[LineProbe, frozenset[str]]:
    session, first_seq = candidate.channel.session, min(packet.first for packet in candidate.packets[:FEW])
    first_ns = candidate.packets[0].time_ns
    started = trading = _captured_date(first_ns, name)
    if candidate.dialects:
        identities = [_identity(d, session, first_ns, name, candidate.messages) for d in candidate.dialects]
        possible, identity = _venues(identities, options), identities[0]
        started = dated[0] if (dated := identity.trading_day()) else None
        if trading and identity.timed and candidate.packets[0].messages:
            trading = trading_date(identity.likeliest_venue, *identity.timed) or started
    else:
        alike = [venue for venue in VENUES.values() if venue.dialect.framing == candidate.channel.framing]
        possible = frozenset(venue.name for venue in [v for v in alike if v.is_named_in(session)] or alike)
    line = LineProbe(
        str(candidate.channel.line), session, first_seq, started, trading, bool(candidate.dialects)
    )
    return line, possible


def _identity(
    dialect: Dialect, session: str, time_ns: int, name: str, messages: Messages | None = None
) -> Identity:
    identity = Identity(Stream(0, dialect, session, NO_SEQUENCER, time_ns, time_ns), name)
    if messages:
        identity.observe(messages)
    return identity


def _venues(identities: list[Identity], options: InputOptions) -> frozenset[str]:
    """The venues that the stream could be assigned to once all of it has been read."""
    possible: set[str] = set()
    for identity in identities:
        alike = [venue.name for venue in venues_of(identity.stream.dialect)]
        if identity.provable:
            possible.update([identity.venue.name] if identity.venue else alike)
        else:
            possible.add(options.venue if options.venue in alike else identity.likeliest_venue.name)
    return frozenset(possible)


def _captured_date(time_ns: int | None, name: str) -> date | None:
    return local_time(time_ns, ZONE).date() if time_ns and time_ns in SET_CLOCKS_NS else date_in_name(name)
