"""Runs a conversion of any size: plans the tasks, runs them, and combines their outcomes.

A single file needs no plan, and a pipe cannot be read twice to make one. These are converted in this process,
and their errors are raised unchanged. Otherwise every task is run before any failure is raised.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from typing import Protocol

from pcaps.base.errors import LynxbookError, UsageError
from pcaps.base.filesystems import is_url
from pcaps.files.inputs import Input
from rebuild.backfill.plan import plan, repairs
from rebuild.backfill.probe import FileProbe, Unusable, probe_file
from rebuild.backfill.tasks import FinishedTask, Report, Task
from rebuild.convert.conversion import Conversion, ConvertJob, Outcome
from rebuild.convert.sessions import InputOptions
from rebuild.convert.summary import ConversionError, Failure, Summary
from rebuild.dataset.store import Day

REMOTE_READERS = 16  # threads, because reads from an object store are mostly latency

TotalProgress = Callable[[int, int | None], None]  # called with the stored bytes read, and the total if known


class Runner(Protocol):
    def run(self, tasks: Sequence[Task], job: ConvertJob, report: Callable[[Report], None]) -> None:
        """Runs the tasks, and calls `report` with each one's progress, if known, and then its outcome."""


class ThisProcess:
    def run(self, tasks: Sequence[Task], job: ConvertJob, report: Callable[[Report], None]) -> None:
        for index, task in enumerate(tasks):
            report((index, task.run(job, lambda position: report((index, position)))))  # noqa: B023


def backfill(
    inputs: Sequence[Input],
    job: ConvertJob,
    progress: TotalProgress,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Summary:
    if not isinstance(jobs, int) or jobs < 1:
        raise UsageError(f"--jobs is a number of processes from 1, not {jobs!r}.")
    if scheduler is not None and jobs > 1:
        raise UsageError("Give --jobs or --scheduler, not both: a cluster has its own number of workers.")
    quotes = job.options.nbbo.inputs() if job.options.nbbo else []
    piped = not all(source.rereadable for source in (*inputs, *quotes))
    if piped and scheduler is not None:
        raise UsageError("A pipe cannot be sent to a cluster. Leave out --scheduler, or save it as a file.")
    if piped or (len(inputs) == 1 and scheduler is None):
        sizes = [source.size for source in inputs]
        total = None if None in sizes else sum(filter(None, sizes))
        return Conversion(inputs, job).run(lambda position: progress(position, total)).summary()

    with _runner(jobs, scheduler) as runner:
        probes, unusable = survey(inputs, job.input_options)
        job = replace(job, unread=[file.source.name for file in unusable if file.unread])
        done = _run(runner, plan(probes, job.input_options.date), job, progress)
        redone = _run(runner, repairs(done), job, progress)
    summary = _summarise(unusable, done, redone)
    if summary.failures:
        raise ConversionError(summary)
    if not summary.days:
        raise LynxbookError("\n".join(["There is nothing to convert.", *summary.warnings[:3]]))
    return summary


def survey(inputs: Sequence[Input], options: InputOptions) -> tuple[list[FileProbe], list[Unusable]]:
    """Probes the beginning of every file."""
    readers = REMOTE_READERS if any(is_url(source.location) for source in inputs) else 1
    with ThreadPoolExecutor(readers, "survey") as threads:
        found = list(threads.map(lambda source: probe_file(source, options), inputs))
    return [f for f in found if isinstance(f, FileProbe)], [f for f in found if isinstance(f, Unusable)]


def _runner(jobs: int, scheduler: str | None) -> AbstractContextManager[Runner]:
    if scheduler is not None:
        from rebuild.backfill.dask_cluster import Cluster

        return closing(Cluster(scheduler))
    if jobs > 1:
        from rebuild.backfill.process_pool import ProcessPool

        return closing(ProcessPool(jobs))
    return nullcontext(ThisProcess())


def _run(runner: Runner, tasks: list[Task], job: ConvertJob, progress: TotalProgress) -> list[FinishedTask]:
    outcomes: dict[int, Outcome] = {}
    sizes, positions = [task.size for task in tasks], [0] * len(tasks)
    total, read = sum(sizes), 0

    def on_report(message: Report) -> None:
        nonlocal read
        index, update = message
        if isinstance(update, Outcome):
            outcomes[index], update = update, sizes[index]
        step = max(min(update, sizes[index]) - positions[index], 0)
        positions[index] += step
        read += step
        progress(read, total)

    runner.run(tasks, job, on_report)
    return [(task, outcomes[index]) for index, task in enumerate(tasks)]


def _summarise(unusable: list[Unusable], done: list[FinishedTask], redone: list[FinishedTask]) -> Summary:
    warnings, failures = [], []
    for file in unusable:
        if file.foreign and not file.source.named:
            warnings.append(f"Passed over: {file.reason}")
        else:
            failures.append(Failure(file.reason, [file.source.name]))

    superseded = {Day(venue, task.day_range.first) for task, _ in redone for venue in task.day_range.until}
    days = [day for _, outcome in done for day in outcome.days if (day.venue, day.date) not in superseded]
    failures += [f for _, outcome in done for f in outcome.failures if (f.venue, f.date) not in superseded]
    for task, outcome in redone:
        days += outcome.days
        if not (outcome.days or outcome.failures):
            outcome = task.failed("The files disagree about which day they are of. Convert them with --date.")
        failures += outcome.failures
    for task, outcome in done:
        warnings += outcome.warnings
        if outcome.no_feed and _named_file_has_no_feed(task):
            failures += task.failed(outcome.no_feed).failures
        elif outcome.no_feed:
            warnings.append(f"Passed over: {outcome.no_feed}")
    days.sort(key=lambda day: (day.date, day.venue))
    return Summary(days, list(dict.fromkeys(warnings)), failures)


def _named_file_has_no_feed(task: Task) -> bool:
    """Whether a file that the user named has packets but no feed, not even heartbeats or another venue's."""
    return any(file.source.named and file.start_ns is not None and not file.lines for file in task.files)
