"""Groups files into tasks, using only their beginnings. Each venue's day is in one task's day range.

- The files that begin on one date make a task for each venue. Files that may hold the same venue stay
  together, so uncertainty makes a task larger and never splits a day.
- A beginning does not show where its file ends. So a day range lasts until the venue's next task, and if a
  line does not start the day at message 1, the task also gets that line's previous file.
- A task may still find a day that is in another task's range, or in none: a venue that was silent at the
  start of a file, or a line that two recorders rotated at different times. `repairs` gives each such day a
  task of its own, with every file that contained it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta

from itch.clock import SET_CLOCKS_NS, midnight_ns
from pcaps.files.inputs import Input
from rebuild.backfill.probe import ZONE, FileProbe, LineProbe
from rebuild.backfill.tasks import FinishedTask, Task
from rebuild.convert.conversion import DayRange, Outcome, fingerprint
from rebuild.convert.day_rollover import Continuation, several_days_error
from rebuild.dataset.store import Day

LOOK_BACK = timedelta(days=7)  # a file that runs on for longer is left to `repairs`


def plan(probes: Sequence[FileProbe], given: date | None = None) -> list[Task]:
    """The tasks, in order of date. `given` is the user's --date."""
    files = list(_dated(probes))
    if given:
        dates = sorted(
            {f.date for f in files if f.date and (f.is_raw or any(n.has_messages for n in f.lines))}
        )
        if len(dates) > 1:
            raise several_days_error(*dates[:2])
        files = [replace(file, date=given) for file in files]

    # These are read only to learn their day, or to say why it cannot be learned.
    undated = [Task((file,), DayRange(date.max, {})) for file in files if file.date is None]
    by_date: dict[date, list[FileProbe]] = defaultdict(list)
    for file in files:
        if file.date:
            by_date[file.date].append(file)

    groups: list[tuple[date, list[FileProbe], list[FileProbe]]] = []
    latest: dict[str | None, list[FileProbe]] = {}  # by line; None stands for lines that no beginning showed
    for day, todays in sorted(by_date.items()):
        latest = {line: last for line, last in latest.items() if day - (last[0].date or day) <= LOOK_BACK}
        groups += [(day, group, _earlier_files(group, latest)) for group in _by_venue(todays)]
        clocked = [file for file in todays if file.start_ns and file.start_ns in SET_CLOCKS_NS]
        latest |= {line.address: [file] for file in clocked for line in file.lines}
        if lineless := [file for file in clocked if not file.lines]:
            latest[None] = lineless

    tasks, next_task = [], defaultdict[str, date](lambda: date.max)
    later: dict[str, Continuation] = {}  # by line
    for day, group, earlier in reversed(groups):
        until = {venue: next_task[venue] for venue in _venues(group)}
        next_task.update(dict.fromkeys(until, day))
        tasks.append(
            Task(tuple(group), DayRange(day, until, continued=tuple(later.values())), tuple(earlier))
        )
        for file in reversed(group):
            later |= {n.address: Continuation(n.session, n.first_seq, file.start_ns or 0) for n in file.lines}
    return tasks[::-1] + undated


def repairs(done: Sequence[FinishedTask]) -> list[Task]:
    """New tasks for the days that were seen, but not written from all the files that contain them."""
    tasks_by_day: dict[Day, list[FinishedTask]] = defaultdict(list)
    for task, outcome in done:
        for day in dict.fromkeys(outcome.seen):
            tasks_by_day[day].append((task, outcome))
    failed = [task.day_range for task, outcome in done if outcome.failures]

    tasks = []
    for day, seen_by in tasks_by_day.items():
        owners = [(task, outcome) for task, outcome in seen_by if day in task.day_range]
        owners_files = {file.source for task, _ in owners for file in task.files + task.earlier}
        missed = any(_saw_in_other_file(day, task, outcome, owners_files) for task, outcome in seen_by)
        if missed and (owners or not any(day in day_range for day_range in failed)):
            files = {file.source: file for task, _ in seen_by for file in task.earlier + task.files}
            written = [
                Day(d.venue, d.date) for _, outcome in owners for d in outcome.days if d.outcome == "written"
            ]
            continued = [each for task, _ in seen_by for each in task.day_range.continued]
            day_range = DayRange(day.date, {day.venue: day.date + timedelta(days=1)}, written, continued)
            tasks.append(Task(tuple(files.values()), day_range))
    return tasks


def _saw_in_other_file(day: Day, task: Task, outcome: Outcome, owners_files: set[Input]) -> bool:
    """Whether the task may have seen the day in a file that the task which owns the day did not read."""
    files = task.files + task.earlier
    other_files = [file for file in files if file.source not in owners_files]
    opening_ns = midnight_ns(day.date, ZONE)
    return len(other_files) == len(files) or any(
        day.venue in file.venues
        and (file.start_ns or 0) < opening_ns <= outcome.ends_ns.get(fingerprint([file.entry]), 0)
        for file in other_files
    )


def _dated(probes: Sequence[FileProbe]) -> Iterator[FileProbe]:
    """The files in time order, dated. One that continues a session takes its date, until midnight."""
    before: dict[str, tuple[LineProbe, date | None]] = {}
    for file in sorted(probes, key=lambda file: file.start_ns or 0):
        dates = []
        for line in [line for line in file.lines if line.has_messages] or file.lines:
            last, last_date = before.get(line.address, (None, None))
            continues = last and last.session == line.session and 1 < line.first_seq >= last.first_seq
            if continues and last_date and (line.starting_date is None or file.start_ns in SET_CLOCKS_NS):
                dates.append(max(last_date, line.trading_date or last_date))
            elif line.starting_date:
                dates.append(line.starting_date)
        day = min(dates, default=file.date)
        before |= {line.address: (line, day) for line in file.lines}
        yield replace(file, date=day)


def _venues(files: Sequence[FileProbe]) -> frozenset[str]:
    return frozenset().union(*(file.venues for file in files))


def _by_venue(files: list[FileProbe]) -> list[list[FileProbe]]:
    """Groups the files that may hold the same venue, keeping their order."""
    families: list[frozenset[str]] = []
    for venues in {file.venues for file in files}:
        joined = venues.union(*(family for family in families if family & venues))
        families = [family for family in families if not family & venues] + [joined]
    return [[file for file in files if file.venues <= family] for family in sorted(families, key=min)]


def _earlier_files(group: list[FileProbe], latest: dict[str | None, list[FileProbe]]) -> list[FileProbe]:
    """The earlier files that may run on into the group's day."""
    first_seqs = {line.address: line.first_seq for file in reversed(group) for line in file.lines}
    fresh: set[str | None] = {address for address, first_seq in first_seqs.items() if first_seq == 1}
    if fresh and len(fresh) == len(first_seqs):
        fresh.add(None)
    venues = _venues(group)
    wanted = (
        file for line, last in latest.items() if line not in fresh for file in last if file.venues & venues
    )
    return list({file.source: file for file in wanted}.values())
