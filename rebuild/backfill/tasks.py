"""One task of a backfill: the names of some files, and the days that it is to write from them.

A task can be run anywhere, and any number of times.
"""

from __future__ import annotations

from dataclasses import dataclass

from itch.clock import midnight_ns
from itch.handler.decision import FORGET_NS
from pcaps.base.errors import LynxbookError, UsageError
from pcaps.capture import Capture
from rebuild.backfill.probe import ZONE, FileProbe
from rebuild.convert.conversion import Conversion, ConvertJob, DayRange, Outcome, Progress, fingerprint
from rebuild.convert.summary import Failure
from rebuild.dataset.store import Store

FinishedTask = tuple["Task", Outcome]
Report = tuple[int, int | Outcome]  # a task's index, and either the bytes it has read or its outcome


@dataclass(frozen=True)
class Task:
    """Files to convert. `earlier` files begin before `day_range`, and are used only if they reach it."""

    files: tuple[FileProbe, ...]
    day_range: DayRange
    earlier: tuple[FileProbe, ...] = ()

    @property
    def size(self) -> int:
        return sum(file.source.size or 0 for file in self.files)

    def run(self, job: ConvertJob, progress: Progress = lambda position: None) -> Outcome:
        """Converts the files. Only a UsageError is raised, since every task would fail in the same way."""
        try:
            files = [*(file for file in self.earlier if self._extends_into_range(file, job)), *self.files]
            first = self.day_range.first
            joined_before = first if any(file.date and file.date < first for file in files) else None
            sources, entries = [file.source for file in files], [file.entry for file in files]
            outcome = Conversion(sources, job, self.day_range, entries, joined_before).run(progress)
        except UsageError:
            raise
        except (LynxbookError, OSError) as error:
            return self.failed(str(error))
        except Exception as error:  # memory, or a bug that one file triggers: the other days continue
            return self.failed(f"{type(error).__name__}: {error}")
        if not outcome.days:
            outcome.failures = [f if f.date else self._failure(f.reason) for f in outcome.failures]
        return outcome

    def failed(self, reason: str) -> Outcome:
        return Outcome(failures=[self._failure(reason)])

    def _failure(self, reason: str) -> Failure:
        """A failure labelled with the planned venue and date, where those are known."""
        venues, names = list(self.day_range.until), [file.source.name for file in self.files]
        return Failure(
            reason, names, venues[0] if len(venues) == 1 else None, self.day_range.first if venues else None
        )

    def _extends_into_range(self, file: FileProbe, job: ConvertJob) -> bool:
        """Whether the file has packets in the day range. The answer is cached as a receipt."""
        opening_ns = midnight_ns(self.day_range.first, ZONE)
        start_ns = min((own.start_ns for own in self.files if own.start_ns), default=opening_ns)
        if start_ns < opening_ns:  # by the capture's clock, the session starts the evening before
            opening_ns = start_ns - FORGET_NS
        store, key = Store(job.out), fingerprint([file.entry], opening_ns)
        reaches = store.receipt(key)
        if reaches is None:
            with Capture([file.source]) as capture:
                reaches = any((capture.last_ns or 0) >= opening_ns for _ in capture)
            store.keep_receipt(key, reaches)
        return bool(reaches)
