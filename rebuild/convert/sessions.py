"""Selects the streams to rebuild from input files, and finds each one's venue and date.

A stream's events are buffered until both are known. If that takes more than a few megabytes, a second reader
looks ahead in the files instead. Standard input cannot be read twice, so its venue is then assumed.
"""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from itch.clock import LONG_SILENCE_NS
from itch.events import Event, StreamEnded
from itch.handler.config import GAP_TIMEOUT_NS, HandlerConfig
from itch.handler.file_source import FileSource, NoFeedError, names_of
from itch.handler.venue_and_date import Identity
from itch.sequencing.stream import Stream
from itch.venues import Venue, venue_named, venues_of
from pcaps.base.errors import Damage, LynxbookError, UsageError
from pcaps.files.inputs import Input
from pcaps.packets import Address
from rebuild.dataset.store import Day
from rebuild.options import NameList, duration_ns, listed, parse_date, parse_line

HELD_MESSAGES = 500_000


@dataclass(frozen=True)
class InputOptions:
    """The user's options for reading the input."""

    venue: str | None = None
    date: dt.date | None = None
    lines: tuple[Address, ...] = ()
    gap_timeout_ns: int = GAP_TIMEOUT_NS
    directory: str | None = None

    @classmethod
    def checked(
        cls,
        venue: str | None = None,
        date: str | dt.date | None = None,
        lines: NameList = None,
        gap_timeout: str | dt.timedelta | None = None,
        directory: str | os.PathLike[str] | None = None,
    ) -> InputOptions:
        timeout_ns = duration_ns(gap_timeout) if gap_timeout is not None else GAP_TIMEOUT_NS
        if timeout_ns < 0:
            raise UsageError(f"--gap-timeout cannot be negative, as {gap_timeout} is.")
        addresses = tuple(map(parse_line, listed(lines)))
        return cls(
            venue_named(venue).name if venue else None,
            parse_date(date),
            addresses,
            timeout_ns,
            os.fspath(directory) if directory else None,
        )

    @property
    def handler_config(self) -> HandlerConfig:
        dialect = venue_named(self.venue).dialect if self.venue else None
        return HandlerConfig(dialect, self.lines, self.gap_timeout_ns)


@dataclass(eq=False)
class Session:
    """A stream that is to be rebuilt. `notes` says what was assumed about it."""

    stream: Stream
    venue: Venue
    known_date: dt.date | None
    venue_assumed: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def day(self) -> Day:
        if self.known_date is None:
            raise LynxbookError(
                f"Nothing says which day {self.stream} is from. Give it with --date YYYY-MM-DD."
            )
        return Day(self.venue.name, self.known_date)


class SessionFinder:
    """Holds each stream's events until its venue and date are known, or it ends, and then gives it a session.

    `sessions` has None for a stream that `identify` left out.
    """

    def __init__(
        self,
        is_known: Callable[[Identity, Event], bool],
        identify: Callable[[Identity], Session | None],
        file_name: Callable[[Stream], str] = lambda stream: "",
    ) -> None:
        self.sessions: dict[Stream, Session | None] = {}
        self._is_known, self._identify, self._file_name = is_known, identify, file_name
        self._held: dict[Stream, tuple[Identity, list[Event]]] = {}

    def take(self, stream: Stream, event: Event, hold: bool = True) -> list[tuple[Session, Event]]:
        """The events that can be passed on now. Without `hold`, this one is only evidence."""
        events = [event] * hold
        if stream not in self.sessions:
            if stream not in self._held:
                self._held[stream] = Identity(stream, self._file_name(stream)), []
            identity, held = self._held[stream]
            identity.observe(event)
            held += events
            if not (isinstance(event, StreamEnded) or self._is_known(identity, event)):
                return []
            self.sessions[stream], events = self._identify(identity), self._held.pop(stream)[1]
        session = self.sessions[stream]
        return [(session, each) for each in events] if session else []


class Sessions:
    """One pass over the inputs, yielding (session, event) and Damage. Finding no session is an error."""

    def __init__(self, inputs: Sequence[Input], options: InputOptions) -> None:
        self.options = options
        self.reader = FileSource(inputs, options.handler_config)
        self.left_out: list[str] = []
        self._found: dict[Stream, Session | None] = {}

    def __iter__(self) -> Iterator[tuple[Session, Event] | Damage]:
        # As an attribute the finder would make a cycle, and keep the reader's buffers after the pass.
        finder = SessionFinder(self._is_known, self._identify, self.reader.file_name)
        self._found = finder.sessions
        for item in self.reader:
            yield from [item] if isinstance(item, Damage) else finder.take(*item)
        if not any(self._found.values()):
            found = "; ".join(self.left_out)
            raise NoFeedError(
                f"{names_of(self.reader.inputs)}: there is no {self.options.venue} feed, only {found}."
            )

    def warnings(self) -> list[str]:
        left_out = [f"Left out, as another venue: {feed}." for feed in self.left_out]
        seen = {line for stream in self._found for line in stream.lines}
        unseen = [f"No feed was found on --line {a}." for a in self.options.lines if str(a) not in seen]
        return self.reader.warnings() + left_out + unseen

    def _is_known(self, identity: Identity, event: Event) -> bool:
        full = identity.observed > HELD_MESSAGES
        if full and self._needs_proof(identity):
            self._read_ahead(identity)
        return full or (identity.is_dated and not self._needs_proof(identity))

    def _needs_proof(self, identity: Identity) -> bool:
        if identity.venue or not identity.provable:
            return False
        return not self.options.venue or self.reader.feeds.started > 1

    def _read_ahead(self, identity: Identity) -> None:
        if not all(source.rereadable for source in self.reader.inputs):
            return
        for item in FileSource(self.reader.inputs, self.options.handler_config):
            if not isinstance(item, Damage) and item[0].number == identity.stream.number:
                identity.observe(item[1])
                if identity.venue or isinstance(item[1], StreamEnded):
                    return

    def _identify(self, identity: Identity) -> Session | None:
        if not (session := identify_session(identity, self.options, self.reader.feeds.started <= 1)):
            self.left_out.append(f"{identity.likeliest_venue.name} ({identity.stream})")
        elif self.options.date:
            session.notes += _date_warnings(self.options.date, identity)
        return session


def _date_warnings(given: dt.date, identity: Identity) -> list[str]:
    day, source = identity.trading_day() or (given, "")
    if day == given or source == "name":
        return []
    return [f"--date {given} is used, though the {source}'s clock says {day}."]


def identify_session(identity: Identity, options: InputOptions, alone: bool = True) -> Session | None:
    """Gives a stream its venue and date. Returns None if it is not of the requested venue.

    If the stream is `alone` in the input, --venue is trusted unless the session's name names another venue.
    """
    stream, found = identity.stream, identity.venue
    asked = venue_named(options.venue) if options.venue else None
    can_overrule = identity.provable and (identity.is_named or not alone)
    if asked and (asked.dialect is not stream.dialect or (can_overrule and found not in (None, asked))):
        return None
    if identity.timed and not stream.origin and abs(identity.timed[1] - stream.first_ns) > LONG_SILENCE_NS:
        stream.first_ns = identity.timed[1]  # its first packet's time was wild, or the clock was not yet set
    session = Session(stream, asked or identity.likeliest_venue, options.date, not (asked or found))
    if session.venue_assumed:
        others = " or ".join(venue.name for venue in venues_of(stream.dialect)[1:])
        assumed = session.venue.name
        session.notes.append(f"The venue is assumed to be {assumed}. Use --venue if it is {others}.")
    if session.known_date is None and (dated := identity.trading_day()):
        session.known_date = dated[0]
        if dated[1] == "name":
            session.notes.append(
                f"The date, {dated[0]}, is taken from the file's name. Use --date if it is wrong."
            )
    if session.known_date and (hours := identity.hours_adrift(session.known_date)):
        session.notes.append(
            f"The capture's clock is {abs(hours)} hours {'ahead of' if hours > 0 else 'behind'} the feed's: "
            f"a time zone may be wrong. The feed's times are read as {stream.dialect.clock_zone or 'UTC'}."
        )
    return session
