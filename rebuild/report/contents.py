"""Everything that the page shows of one date, as plain data. Each table is read a row group at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import islice
from pathlib import PurePath
from typing import Any

import numpy as np

from itch.venues import TORONTO
from pcaps.base.errors import UsageError
from rebuild.convert.summary import DaySummary
from rebuild.dataset.scan import TIME
from rebuild.dataset.stored_day import StoredDay
from rebuild.dataset.times import TimeLike, clock_time
from rebuild.report.depth import depth_charts
from rebuild.report.executions import execution_quality
from rebuild.report.halts import halts
from rebuild.report.lynx import Caps, match_event_spacing
from rebuild.report.quality import quality
from rebuild.report.quotes import StandingQuotes
from rebuild.report.tape import Symbols, Tape, rows_in
from rebuild.report.timeline import Timeline, active_span
from rebuild.report.volume import Volume

ACTIVITY_COLUMNS = 140
DEPTH_COLUMNS, DEPTH_COLUMNS_IN_ALL = 480, 4800  # for one chart, and for all: that keeps the page small
CHARTED, LISTED, COMPARED = 3, 10, 200  # symbols
COMPARED_MEASURES = ("shares", "at_midpoint", "flagged", "block")

Window = tuple[TimeLike | None, TimeLike | None]


def largest(amounts: np.ndarray, count: int) -> list[int]:
    return [number for number in np.argsort(-amounts, kind="stable")[:count].tolist() if amounts[number]]


class Contents:
    """The report's figures for all venues of one date. One venue's NBBO is used for every Canadian venue."""

    def __init__(self, days: Sequence[StoredDay]) -> None:
        self.symbols = Symbols()
        nbbo_day = next((day for day in days if rows_in(day, "nbbo")), None)
        canadian = [day for day in days if day.venue.zone == TORONTO]
        compared = [day for day in canadian if day.has("trades")]
        self._compared = compared if len(compared) > 1 else []
        self.venues = {
            day: VenueDay(day, self.symbols, nbbo_day if day in canadian else None, day in self._compared)
            for day in days
        }

    def comparison(self) -> dict[str, Any] | None:
        """Shares by venue and measure: a row for all symbols, then one for each of the most traded."""
        if not self._compared:
            return None
        volumes = [self.venues[day].volume for day in self._compared]
        totals = {
            measure: np.array([volume.by_symbol(measure) for volume in volumes], int)
            for measure in (*COMPARED_MEASURES, "quoted")
        }
        names = self.symbols.names
        listed = sorted(largest(totals["shares"].sum(axis=0), COMPARED), key=names.__getitem__)
        return {
            "venues": [day.venue.name for day in self._compared],
            "flawed": [
                day.venue.name for day in self._compared if not DaySummary.of_skipped(day.manifest).intact
            ],
            "symbols": [names[number] for number in listed],
        } | {name: np.vstack([shares.sum(axis=1), shares.T[listed]]) for name, shares in totals.items()}


class VenueDay:
    def __init__(self, day: StoredDay, symbols: Symbols, nbbo_day: StoredDay | None, compared: bool) -> None:
        self._day, self._symbols, self._nbbo_day, self._compared = day, symbols, nbbo_day, compared
        self._tape, self._span = Tape(day, symbols), active_span(day)
        self._timeline = Timeline.over(*self._span, ACTIVITY_COLUMNS)

    @cached_property
    def volume(self) -> Volume:
        nbbo = None
        if self._nbbo_day and self._compared:
            nbbo = StandingQuotes(self._nbbo_day, "nbbo", self._symbols)
        return Volume(self._tape, self._timeline, nbbo)

    def busiest(self, count: int) -> list[str]:
        """The symbols with the most trades or, on a day without trades, the first to be quoted."""
        if traded := largest(self.volume.by_symbol("trades"), count):
            return [self._symbols.names[number] for number in traded]
        pieces = self._day.table("bbo").pieces(["symbol"]) if self._day.has("bbo") else ()
        quoted = dict.fromkeys(name for piece in islice(pieces, 1) for name in piece.values("symbol"))
        return list(quoted)[:count]

    def described(self, charted: Sequence[str], columns: int, window: Window) -> dict[str, Any]:
        day, volume, periodic = self._day, self.volume, self._day.is_periodic
        listed = list(dict.fromkeys([*charted, *self.busiest(LISTED)]))[: max(LISTED, len(charted))]
        numbers = np.array([self._symbols.number(name) for name in listed], int)
        numbers = numbers[np.argsort(-volume.by_symbol("shares")[numbers], kind="stable")]
        caps = Caps(day, self._symbols, charted) if periodic and day.has("constraints") else None
        timeline = Timeline.over(*self._window(window), columns)
        charts = depth_charts(self._tape, charted, timeline, self._nbbo_day) if charted else []
        for chart in charts:
            chart["caps"] = caps and caps.through_time(self._symbols.number(chart["symbol"]), timeline)
        nbbo_days = [self._nbbo_day] if self._nbbo_day else []
        return self._heading() | {
            "periodic": periodic,
            "quality": quality(day),
            "halts": halts(day, charted),
            "activity": self._activity(),
            "listed": {"symbols": [self._symbols.names[number] for number in numbers]}
            | {measure: volume.by_symbol(measure)[numbers] for measure in ("shares", "midpoint_book")},
            "caps": caps and caps.fractions_of_day(numbers),
            "improvement": volume.improvement(),
            "executions": execution_quality(day, nbbo_days) if volume.total("trades") else None,
            "spacing": match_event_spacing(day) if periodic and day.has("trades") else None,
            "depth": {"timeline": timeline.described(day.venue.zone), "charts": charts},
        }

    def _window(self, window: Window) -> tuple[int, int]:
        start, end = window
        if start and end and self._day.unix_ns(start) > self._day.unix_ns(end):
            raise UsageError(f"--start {start} is after --end {end}.")
        first_ns = max(self._day.unix_ns(start), self._span[0]) if start else self._span[0]
        last_ns = min(self._day.unix_ns(end) - 1, self._span[1]) if end else self._span[1]
        if first_ns > last_ns:
            hours = " to ".join(clock_time(time_ns, self._day.venue.zone)[:8] for time_ns in self._span)
            raise UsageError(f"--start and --end leave nothing of {self._day.day}, which runs from {hours}.")
        return first_ns, last_ns

    def _heading(self) -> dict[str, Any]:
        day, volume, manifest = self._day, self.volume, self._day.manifest
        inputs = [PurePath(source["name"]).name for source in manifest.get("inputs", [])]
        sessions = [session["session"] for session in manifest["sessions"]]
        return {
            "venue": day.venue.name,
            "zone": day.venue.zone,
            "inputs": inputs[:3] + [f"{len(inputs) - 3:,} more"] * (len(inputs) > 3),
            "simulated": any("simulated" in name for name in inputs)
            or any("SIM" in name for name in sessions),
            "hours": [
                clock_time(manifest[f"{end}_event_ns"], day.venue.zone)[:8] for end in ("first", "last")
            ],
            "has_orders": day.venue.has_orders,
            "tables": {name: rows_in(day, name) for name in manifest["tables"]},
            "totals": {name: volume.total(name) for name in ("trades", "shares", "priced", "midpoint_book")}
            | {
                "messages": manifest["messages"],
                "dollars": volume.dollars,
                "symbols": np.count_nonzero(volume.by_symbol("shares")),
            },
        }

    def _activity(self) -> dict[str, Any]:
        """The activity chart's data. `changes` counts rows of `orders`, or of `bbo` if there are none."""
        day, timeline = self._day, self._timeline
        changes, stale, lost = np.zeros((3, timeline.columns), int)
        table = next((name for name in ("orders", "bbo") if rows_in(day, name)), None)
        for piece in day.table(table).pieces((TIME, "stale")) if table else ():
            changes += timeline.sums(piece.values(TIME))
            stale += timeline.sums(piece.values(TIME)[piece.values("stale")])
        for piece in day.table("gaps").pieces((TIME, "first_seq", "last_seq", "recovered")):
            missing = (piece.values("last_seq") - piece.values("first_seq") + 1) * ~piece.values("recovered")
            lost += timeline.sums(piece.values(TIME), missing).astype(int)
        return {
            "timeline": timeline.described(day.venue.zone),
            "table": table,
            "changes": changes,
            "stale": stale,
            "lost": lost,
            "shares": {
                book: shares.astype(int) for book, shares in self.volume.by_book.items() if shares.any()
            },
        }
