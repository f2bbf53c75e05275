"""Rewrites a live day's many small files as the few that `convert` would write, with checkpoints.

The new files are published like any others, so a run that is killed leaves the old day or the new one. The
day can still be continued: its journal is kept, as one file, and the manifest says how many rows each table
had before the day was closed.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from typing import Literal

from pcaps.base.errors import LynxbookError
from pcaps.base.thread_priority import lower_priority
from rebuild.convert.checkpoints import StoredCheckpoints
from rebuild.dataset.rewrite import row_groups
from rebuild.dataset.store import DamagedFileError, Day, Store
from rebuild.dataset.stored_day import StoredDay
from rebuild.dataset.writer import DayLockedError, DayWriter, write_errors
from rebuild.live.journal import Journal

CompactionOutcome = Literal["compacted", "already compact", "being written"]

NICENESS = 10
GRACE_S = 5  # how long a listener that was told to stop waits for a compaction
POLL_S = 0.1

log = logging.getLogger("lynxbook")


def compact_day(
    store: Store, day: Day, superseded: bool = False, on_step: Callable[[], None] = lambda: None
) -> CompactionOutcome:
    """A day is `superseded` once its venue's next has begun. `on_step` may raise, to abandon the work."""
    try:
        writer = DayWriter(store, day, {})
    except DayLockedError:
        return "being written"
    with writer, write_errors(store, day):
        if not (manifest := writer.previous):
            raise writer.manifest_damage or LynxbookError(f"{day} is no longer in {store.name}.")
        if not (writer.has_lock or manifest["complete"] or superseded):
            return "being written"  # without a lock, an incomplete day may still have a listener
        if "live" not in manifest or manifest["live"].get("compacted"):
            if writer.has_lock:  # a killed compaction may have left the old files
                writer.leave_as_it_is()
                if "live" in manifest:
                    Journal.of(store, day, manifest).remove_unlisted()
            return "already compact"

        facts = _rewrite_tables(StoredDay(store, day, manifest), writer, on_step)
        with closing(Journal.of(store, day, manifest)) as journal:
            # The next day's start removes the journal. If it is damaged instead, `check` will still say so.
            with suppress(DamagedFileError, FileNotFoundError):
                journal.merge(manifest["messages"], on_step)
            if store.manifest(day) != manifest:
                return "being written"
            before = manifest["live"]["tables_before_closing"]
            rows_before = before and {name: {"rows": entry["rows"]} for name, entry in before.items()}
            live = journal.facts() | {"tables_before_closing": rows_before, "compacted": True}
            facts |= {"live": manifest["live"] | live}
            writer.publish(manifest | facts, manifest["complete"], journal.checksums)
            journal.remove_unlisted()
    return "compacted"


def _rewrite_tables(day: StoredDay, writer: DayWriter, on_step: Callable[[], None]) -> dict[str, object]:
    """Stages every table, and returns the manifest's entries for the checkpoints."""
    checkpoints = StoredCheckpoints(day.manifest["options"]["prices"], writer.write)
    writer.add_tables(checkpoints.schemas)
    for name in day.manifest["tables"]:
        table = day.table(name)
        writer.add_tables({name: table.schema})
        for batch in row_groups(table, table.rows):
            on_step()
            writer.write(name, batch)
            if name == "orders":
                checkpoints.add(batch)
    return checkpoints.facts()


class Compactor:
    """Compacts a listener's finished days, on a thread of lower priority than the feed's."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._thread = ThreadPoolExecutor(1, "compact", lower_priority, (NICENESS,))
        self._work: dict[Day, Future[None]] = {}  # a day that is taken out is abandoned

    def start(self, day: Day, superseded: bool = False) -> None:
        self._work = {other: work for other, work in self._work.items() if not work.done()}
        if day not in self._work:
            self._work[day] = Future()  # the thread may look for the day before `submit` returns
            self._work[day] = self._thread.submit(self._compact, day, superseded)

    def abandon(self, day: Day) -> None:
        """Returns once the day is free to be continued."""
        if (work := self._work.pop(day, None)) and not work.cancel():
            wait([work])

    def finish(self, is_hurried: Callable[[], bool]) -> None:
        """Waits for the work to end, but for no more than GRACE_S once `is_hurried` returns true."""
        deadline = time.monotonic() + GRACE_S
        try:
            while wait(self._work.values(), POLL_S).not_done and time.monotonic() < deadline:
                deadline = deadline if is_hurried() else time.monotonic() + GRACE_S
        finally:
            self._work = {}
            self._thread.shutdown(cancel_futures=True)

    def _compact(self, day: Day, superseded: bool) -> None:
        def on_step() -> None:
            if day not in self._work:
                raise CancelledError

        try:
            if compact_day(self._store, day, superseded, on_step) == "compacted":
                log.info("Compacted %s.", day)
        except CancelledError:
            log.info("Left %s uncompacted for now.", day)
        except Exception as error:  # the day is as it was, and the feed matters more
            log.warning("%s was not compacted. %s", day, error)
