"""Gives each venue's day its own `Rebuilder`, and feeds it the sessions that belong to it.

Sessions of one day follow one another, each with clean books. Two at once are different feeds, and are
never merged, except that a venue with no books may send several units side by side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from itch.events import Directory, Event, StreamEnded
from itch.venues import venues_of
from pcaps.errors import LynxbookError
from pcaps.packets import Damage
from rebuild.dataset.store import Day
from rebuild.directory import directory_of
from rebuild.pipeline import Rebuilder
from rebuild.sessions import Session, Sessions
from rebuild.summary import DaySummary, summarise

MAX_UNCLAIMED_DAMAGE = 10_000


@dataclass
class OpenDay:
    rebuilder: Rebuilder
    sessions: list[Session] = field(default_factory=list)
    running: list[Session] = field(default_factory=list)


class Days:
    """`start` makes a day's rebuilder, or returns None to pass the day over.

    Iterating does the work. It pauses after each event, with None, and gives each day's summary when
    that day is finished: at the end, or once a later day has begun.
    """

    def __init__(self, sessions: Sessions, start: Callable[[Session], Rebuilder | None]) -> None:
        self._sessions, self._start = sessions, start
        self._open: dict[Day, OpenDay | None] = {}
        self._finished: set[Day] = set()
        self._unclaimed: list[Damage] = []

    def __iter__(self) -> Iterator[DaySummary | None]:
        for news in self._sessions:
            if isinstance(news, Damage):
                self._report(news)
                continue
            session, event = news
            if session.day not in self._open:
                yield from self._finish(lambda day: day.date < session.day.date)  # noqa: B023
                self._begin(session)
            if today := self._open[session.day]:
                self._handle(today, session, event)
            yield None
        yield from self._finish(lambda day: True)

    def _report(self, damage: Damage) -> None:
        """Damage belongs to a file, so every day being read from the files has it."""
        for today in filter(None, self._open.values()):
            today.rebuilder.handle(damage)
        if not self._open and len(self._unclaimed) < MAX_UNCLAIMED_DAMAGE:
            self._unclaimed.append(damage)

    def _begin(self, session: Session) -> None:
        if session.day in self._finished:
            raise LynxbookError(f"{session.stream} is a second feed for {session.day}. Convert one of them.")
        rebuilder = self._start(session)
        self._open[session.day] = OpenDay(rebuilder) if rebuilder else None
        if rebuilder:
            for damage in self._unclaimed:
                rebuilder.handle(damage)
            if source := self._sessions.selection.directory:
                rebuilder.handle(Directory(directory_of(source, session.day)))

    def _handle(self, today: OpenDay, session: Session, event: Event) -> None:
        if session not in today.running:
            self._admit(today, session)
        today.rebuilder.handle(event)
        if isinstance(event, StreamEnded):
            today.running.remove(session)
        if session.venue_assumed:
            for other in venues_of(session.venue.dialect)[1:]:
                if other.proof and today.rebuilder.trades_by_book[other.proof]:
                    raise LynxbookError(
                        f"{session.stream} was taken for {session.venue.name}, but has a {other.proof} trade, which "
                        f"only {other.name} has. Run again with --venue {other.name}."
                    )

    def _admit(self, today: OpenDay, session: Session) -> None:
        if today.sessions and session.venue.dialect.framing != "pitch":
            earlier = today.sessions[-1].stream
            if today.running or not session.stream.is_after(earlier):
                raise LynxbookError(
                    f"Two different feeds both seem to be {session.day}:\n  {earlier}\n  {session.stream}\n"
                    "Convert one at a time: choose its files, or its lines with --line, and name it with --venue."
                )
            today.rebuilder.new_session()
        today.sessions.append(session)
        today.running.append(session)

    def _finish(self, is_over: Callable[[Day], bool]) -> Iterator[DaySummary]:
        for day, today in list(self._open.items()):
            if today and not today.running and is_over(day):
                del self._open[day]
                self._finished.add(day)
                self._unclaimed.clear()
                today.rebuilder.finish()
                yield summarise(today.rebuilder, today.sessions)
