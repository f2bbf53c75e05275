"""Reads one venue's day as Level 2 and as Level 1 in step, and compares the two feeds.

The feed that is behind in venue time is read next, so memory use does not depend on how the inputs are split
into files, or on the capture clocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import date
from functools import partial
from typing import Any, Generic, TypeVar

from itch.dialects import tradelogiq
from itch.handler.config import HandlerConfig
from itch.handler.file_source import names_of
from itch.layout import Dialect
from itch.venues import VENUES, Venue, venues_of
from pcaps.base.errors import LynxbookError, UsageError
from pcaps.files.inputs import Input
from rebuild.convert.days import Days
from rebuild.convert.sessions import InputOptions, Session, Sessions
from rebuild.convert.summary import DaySummary
from rebuild.dataset.store import Day
from rebuild.pipeline import Rebuilder
from rebuild.verify.assumptions import Evidence
from rebuild.verify.compare_quotes import QuoteComparer
from rebuild.verify.compare_trades import PAIRING_WINDOW_NS, ReportComparer
from rebuild.verify.context import Comparison
from rebuild.verify.excerpts import Excerpts
from rebuild.verify.findings import FeedView, Findings
from rebuild.verify.halts import Halts
from rebuild.verify.rebuilt_feed import RebuiltFeed
from rebuild.verify.records import FAR, Spans, StringTable

WINDOW_MESSAGES = 100_000  # between comparisons
WIDEST_TOLERANCE_NS = 100_000_000
SPANS_LISTED = 100
NEEDED = "verify needs both levels of one day of Lynx or Omega."

Reader = TypeVar("Reader", bound=Rebuilder)


@dataclass(frozen=True)
class EitherLevel(InputOptions):
    """Options that leave the dialect to detection, because both levels open with the same messages."""

    @property
    def handler_config(self) -> HandlerConfig:
        return replace(super().handler_config, dialect=None)


class FeedPass(Generic[Reader]):
    """One pass over the inputs, for the first day of one dialect in them, or for the `date` given."""

    def __init__(
        self,
        inputs: Sequence[Input],
        options: InputOptions,
        dialect: Dialect,
        make: Callable[[Venue, date], Reader],
        date: date | None = None,
    ) -> None:
        self.sessions = Sessions(inputs, EitherLevel(**vars(options)))
        self.summary: DaySummary | None = None
        self.others: list[Day] = []  # days of this dialect that were skipped
        self.notes: list[str] = []  # what was assumed about the day
        self._dialect, self._make, self._date = dialect, make, date
        self._readers: list[Reader] = []
        self._steps: Iterator[DaySummary | None] = iter(Days(self.sessions, self._start))
        for _ in self._steps:
            if self._readers:
                return
        level = "Level 2" if dialect is tradelogiq.LEVEL2 else f"Level 1 for {date}"
        others = f", only for {', '.join(map(str, self.others))}" if self.others else ""
        raise LynxbookError(f"{names_of(inputs)}: there is no Tradelogiq {level}{others}. {NEEDED}")

    @property
    def reader(self) -> Reader:
        return self._readers[0]

    def step(self) -> None:
        self.summary = next(self._steps)

    def _start(self, session: Session) -> Reader | None:
        if session.venue.dialect is not self._dialect:
            return None
        if self._readers or self._date not in (None, session.day.date):
            self.others.append(session.day)
            return None
        self.notes += session.notes
        self._readers.append(self._make(session.venue, session.day.date))
        return self.reader


def verify(
    inputs: Sequence[Input], options: InputOptions, tolerance_ns: int = 0, shown: int = 3
) -> dict[str, Any]:
    """What `lynxbook verify --json` prints."""
    options = _checked(inputs, options, tolerance_ns)
    strings, evidence, findings = StringTable(), Evidence(), Findings(shown)

    def rebuilt_feed(venue: Venue, day: date) -> RebuiltFeed:
        return RebuiltFeed(venue, day, strings, evidence)

    level2 = FeedPass(inputs, options, tradelogiq.LEVEL2, rebuilt_feed)
    venue, day = level2.reader.venue, level2.reader.day
    level_options = options, replace(options, venue=f"{venue.name}-l1", directory=None)
    level1 = FeedPass(inputs, level_options[1], tradelogiq.LEVEL1, rebuilt_feed, day)
    feeds = level2.reader, level1.reader
    comparison = Comparison(feeds, strings, tolerance_ns, findings, evidence)
    quotes, reports, halts = QuoteComparer(comparison), ReportComparer(comparison), Halts(comparison)
    for until_ns in _in_step(level2, level1):
        quotes.collect()
        halts.follow(until_ns, quotes.quoted_before)
        quotes.compare(until_ns, halts)
        reports.compare(until_ns)
    reports.compare_directories()

    for feed, chosen, name in zip(feeds, level_options, ("level2", "level1"), strict=True):
        _add_excerpts(inputs, chosen, feed, [getattr(difference, name) for difference in findings.first])
    assumptions = evidence.outcomes()
    return {
        "venue": venue.name,
        "date": str(day),
        "zone": venue.zone,
        "verdict": _verdict(findings, assumptions),
        "tolerance_ns": tolerance_ns,
        "level2": _describe(level2),
        "level1": _describe(level1),
        "compared": {kind: dict(counts) for kind, counts in findings.counts.items()},
        "differences": [
            {"time_ns": difference.time_ns} | asdict(difference) for difference in findings.first
        ],
        "assumptions": assumptions,
        "warnings": _warnings(level2, level1),
    }


def _checked(inputs: Sequence[Input], options: InputOptions, tolerance_ns: int) -> InputOptions:
    if not all(source.rereadable for source in inputs):
        raise UsageError(
            "verify reads its inputs more than once, so it cannot take a pipe. Save it to a file."
        )
    if not 0 <= tolerance_ns <= WIDEST_TOLERANCE_NS:
        raise UsageError(f"The tolerance is from 0 to {WIDEST_TOLERANCE_NS // 10**6}ms.")
    venue = options.venue and options.venue.removesuffix("-l1")
    if venue and VENUES[venue] not in venues_of(tradelogiq.LEVEL2):
        raise UsageError(f"{NEEDED} There is no Level 1 of {venue} to compare with.")
    return replace(options, venue=venue)


def _in_step(*levels: FeedPass[RebuiltFeed]) -> Iterator[int]:
    """Advances the feeds together, periodically yielding a time before which both are complete."""
    compared = 0
    while unfinished := [level for level in levels if not level.summary]:
        behind = min(unfinished, key=lambda level: level.reader.horizon_ns)
        if (read := sum(level.reader.messages for level in levels)) >= compared + WINDOW_MESSAGES:
            compared = read
            yield behind.reader.horizon_ns - PAIRING_WINDOW_NS  # a feed's times may run a little out of order
        behind.step()
    yield FAR


def _add_excerpts(
    inputs: Sequence[Input], options: InputOptions, feed: RebuiltFeed, views: list[FeedView]
) -> None:
    if views:
        level = FeedPass(inputs, options, feed.venue.dialect, partial(Excerpts, views=views), feed.day)
        while level.reader.unfinished and not level.summary:
            level.step()


def _verdict(findings: Findings, assumptions: list[dict[str, Any]]) -> str:
    if any(counts["differed"] for counts in findings.counts.values()):
        return "differ"
    if not (findings.counts["top_of_book"]["agreed"] or findings.counts["trade"]["agreed"]):
        return "nothing compared"
    return "contradicted" if any(a["relied_on"] and a["contradicted"] for a in assumptions) else "agree"


def _describe(level: FeedPass[RebuiltFeed]) -> dict[str, Any]:
    feed = level.reader
    described = {
        "messages": feed.messages,
        "first_event_ns": feed.first_ns,
        "last_event_ns": feed.last.time_ns,
        "gaps": feed.quality.gaps,
        "lost_messages": feed.quality.lost_messages,
        "anomalies": dict(feed.quality.counts),
        "unheard": _listed(feed.outages),
    }
    return described | ({"books_in_doubt": _listed(feed.stale_spans)} if feed.venue.tradelogiq_books else {})


def _listed(spans: Spans) -> list[list[int | None]]:
    """[from, to] in Unix nanoseconds, with None for the start or end of the day."""
    pairs = zip(spans.starts[:SPANS_LISTED], spans.ends, strict=False)
    return [[time_ns if abs(time_ns) < FAR else None for time_ns in pair] for pair in pairs]


def _warnings(level2: FeedPass[RebuiltFeed], level1: FeedPass[RebuiltFeed]) -> list[str]:
    """The run's warnings. Losses are left out, because the result reports them separately."""
    notes = [note for level in (level2, level1) for note in level.notes]
    if level2.reader.lacks_names:
        notes.append(
            "Level 2 lacks the morning's directory. Give an earlier capture of that day with --directory."
        )
    notes += [f"Left out: {day}. One venue's day is verified at a time." for day in level2.others]
    return list(dict.fromkeys(notes + [f"Passed over: {why}" for why in level2.sessions.reader.passed_over]))
