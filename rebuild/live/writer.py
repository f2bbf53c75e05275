"""Writes a live day's rows and journal on a thread of its own, and publishes both at one point in the feed.

The queue is bounded: when the disk is behind, the listener waits and the receiver's backlog grows. After
one failure nothing more is written or published, so that a table that lacks rows cannot pass for whole.

The rows that closing a day forces out, such as order rows that were still buffered, are published separately.
If the day is continued they are withdrawn, and are written again when they are really due. A table
is rewritten first if compaction merged those rows with the rest, or if its files lack a newer column.

Damage found at a restart must not cost the rest of the feed. A damaged table is written again from the
journal. If the journal or the manifest is damaged, the books are lost: the day is set aside and starts again.
"""

from __future__ import annotations

import errno
import fcntl
import logging
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import pyarrow as pa

from pcaps.base.errors import LynxbookError
from pcaps.base.threads import TaskQueue
from rebuild.dataset.columns import conformed, merged_schema, same_columns
from rebuild.dataset.prices import refuse_other_prices
from rebuild.dataset.rewrite import row_groups
from rebuild.dataset.store import CHECKPOINTS, JOURNALS, DamagedFileError, Day, Manifest, Store
from rebuild.dataset.stored_day import StoredDay
from rebuild.dataset.writer import DayWriter, write_errors
from rebuild.live.journal import EntryBuffer, Journal, JournalEntry
from rebuild.live.set_aside import set_aside
from rebuild.tables.rows import Rows

MAX_QUEUED = 32
JOURNAL_MESSAGES = 50_000  # passed to the thread at a time
LIVE_BATCH_ROWS = 1 << 16  # fewer than for a file, so that encoding a batch keeps a core only briefly
MAX_SMALL_BATCHES = 256

log = logging.getLogger("lynxbook")


@contextmanager
def claim(store: Store, feed: str) -> Iterator[None]:
    """Refuses a second listener to a feed, or a folder that cannot be written, before any traffic comes."""
    with ExitStack() as stack:
        try:
            if store.is_local:
                os.makedirs(store.path(JOURNALS), exist_ok=True)
                lock = stack.enter_context(open(store.path(f"{JOURNALS}/{feed}.lock"), "w"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LynxbookError(f"Another lynxbook is writing {feed} in {store.name}.") from None
        except OSError as error:
            if error.errno != errno.ENOLCK:  # some network file systems have no locks
                raise LynxbookError(f"Cannot write to {store.name}: {error.strerror}.") from error
        yield


class LiveWriter:
    """Writes one live day. `resumed` is the manifest of the day being continued, or None.

    Each of `damaged_tables` starts empty, and must be given the journal's rows before `begin`.
    """

    def __init__(
        self, store: Store, day: Day, schemas: Mapping[str, pa.Schema], options: Manifest, overwrite: bool
    ) -> None:
        self.published_ns = 0
        self._writer, self._schemas = DayWriter(store, day, {}), dict(schemas)
        self.resumed = None if overwrite else self._writer.previous
        self.journal = Journal(store, day, 0)
        self.damaged_tables: set[str] = set()
        self._tasks = TaskQueue("publisher", niceness=0)
        self._failure: BaseException | None = None
        self._entries = EntryBuffer()
        self._small: dict[str, list[pa.RecordBatch]] = defaultdict(list)  # only the thread touches them
        try:
            if self._writer.manifest_damage and not overwrite:
                self._start_again(self._writer.manifest_damage)
            if self.resumed:
                self._check_resumable(self.resumed, options)
                self._resume(self.resumed)
            else:
                refuse_other_prices(store, options["prices"], lambda other: other == day)
            with write_errors(store, day):
                self.earlier_days = self.journal.earlier_days()
        except BaseException:
            self.close()
            raise

    def begin(self, facts: Manifest) -> None:
        """Makes the first change to the dataset. Call it after the journal has been replayed."""
        if self.resumed:
            self._submit(self._take_over, self.resumed)
        else:
            self._writer.add_tables(self._schemas)
        self.publish(facts)
        self._submit(self.journal.remove_unlisted)
        self._submit(self.journal.remove_earlier_days)

    def write(self, table: str, rows: Rows) -> None:
        self._submit(self._write, table, rows)

    def record(self, entry: JournalEntry) -> None:
        self._entries.add(entry)
        if self._entries.size >= JOURNAL_MESSAGES:
            self._submit_entries()

    def publish(self, facts: Manifest, complete: bool = False, closing: bool = False) -> None:
        """Publishes all the rows and journal entries given so far."""
        self._submit_entries()
        self._submit(self._publish, facts, complete, closing)

    def check(self, most_queued: int = MAX_QUEUED) -> None:
        """Waits until at most `most_queued` tasks are left, and raises any error from the thread."""
        self._tasks.wait(most_queued)
        if self._failure:
            raise self._failure

    def rows(self) -> dict[str, int]:
        self.check(0)
        assert self._writer.previous
        return {name: table["rows"] for name, table in self._writer.previous["tables"].items()}

    def close(self) -> None:
        self._tasks.close()
        self.journal.close()
        self._writer.close()

    def _check_resumable(self, manifest: Manifest, options: Manifest) -> None:
        has = f"{self._writer.store.name} already has {self._writer.day}"
        if "live" not in manifest:
            raise LynxbookError(f"{has}, from `convert`. Use --overwrite to replace it, or another folder.")
        for name, value in options.items():
            if manifest["options"].get(name) != value:
                raise LynxbookError(
                    f"{has}, written with other options ({name}: {manifest['options'].get(name)}). Give the "
                    "same ones to continue it, or --overwrite to replace it."
                )

    def _resume(self, manifest: Manifest) -> None:
        store, day = self._writer.store, self._writer.day
        journal = Journal.of(store, day, manifest)
        try:
            journal.verify(manifest["messages"])
        except DamagedFileError as damage:
            self._start_again(damage)
            return
        self.journal, stored = journal, StoredDay(store, day, manifest)
        journalled = [name for name in self._schemas if stored.has(name) and name != "nbbo"]
        for name in journalled:
            if error := next(stored.damage([name]), None):
                log.warning("Writing %s again from the journal. %s: %s.", name, error.path, error.cause)
                self.damaged_tables.add(name)
                self._writer.add_tables({name: self._schemas[name]})

    def _start_again(self, damage: DamagedFileError) -> None:
        """Sets the day aside. Raises instead if it may be complete, as it could not be fetched again."""
        store, day = self._writer.store, self._writer.day
        why = f"{day} cannot be continued, because {damage.path} is missing or damaged: {damage.cause}."
        with write_errors(store, day):
            has_journal = bool(store.files_in(f"{JOURNALS}/{day.partition}"))
            if self.resumed["complete"] if self.resumed else not has_journal:
                advice = "Use --overwrite to start the day again, or another folder to keep it."
                raise LynxbookError(f"{why} {advice}") from damage
            kept = set_aside(store, day)
        log.warning(
            "%s It starts again, and fetches what its servers still have. The rows published so far are kept "
            "in %s. Remove that folder once you do not need them.",
            why,
            kept,
        )
        self.resumed = None

    def _take_over(self, manifest: Manifest) -> None:
        """Keeps each table's files as they were before the day was closed, or else writes it again."""
        store, day = self._writer.store, self._writer.day
        stored, kept = StoredDay(store, day, manifest), {}
        entries = manifest["live"]["tables_before_closing"] or manifest["tables"]
        new = self._schemas.keys() - entries.keys() - self.damaged_tables
        self._writer.add_tables({name: schema for name, schema in self._schemas.items() if name in new})
        for name in [name for name in entries if name not in (CHECKPOINTS, *self.damaged_tables)]:
            if entry := self._take_over_table(stored, name, entries[name]):
                kept[name] = entry
        self._writer.keep(kept)

    def _take_over_table(self, stored: StoredDay, name: str, entry: Manifest) -> Manifest | None:
        """Returns the manifest's entry for the files to keep, or stages their rows and returns None."""
        if entry["rows"] == stored.manifest["tables"][name]["rows"]:
            entry = stored.manifest["tables"][name]
        schema = self._schemas.get(name)
        try:
            table = stored.table(name)
            schema = merged_schema([table.schema] if schema is None else [schema, table.schema])
            if "files" not in entry or not all(same_columns(each, schema) for each in table.schemas.values()):
                stored.verify(name)
                self._schemas[name] = schema
                self._writer.add_tables({name: schema})
                for batch in row_groups(table, entry["rows"]):
                    self._writer.write(name, conformed(batch, schema))
                return None
        except DamagedFileError as error:
            if "files" not in entry:
                raise
            log.warning("%s", error)  # the rest of the day is still worth having
        if schema is not None:
            self._schemas[name] = schema
            self._writer.add_tables({name: schema})
        return entry

    def _submit_entries(self) -> None:
        self._submit(self.journal.write, self._entries.take())

    def _submit(self, task: Callable[..., None], *arguments: Any) -> None:
        self._tasks.submit(self._run, task, arguments)
        self.check()

    def _run(self, task: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        try:
            if not self._failure:
                with write_errors(self._writer.store, self._writer.day):
                    task(*arguments)
        except BaseException as error:
            self._failure = error

    def _write(self, table: str, rows: Rows) -> None:
        """Small batches are joined, so that iterating from Python does not make tiny row groups."""
        if len(rows) == LIVE_BATCH_ROWS and table not in self._small and rows.schema == self._schemas[table]:
            self._writer.write(table, rows)
            return
        small = self._small[table]
        small.append(rows.arrow())
        if sum(map(len, small)) >= LIVE_BATCH_ROWS:
            self._write_small(table)
        elif len(small) >= MAX_SMALL_BATCHES:
            self._small[table] = [pa.concat_batches(small)]

    def _write_small(self, table: str) -> None:
        small = self._small.pop(table)
        batch = small[0] if len(small) == 1 else pa.concat_batches(small)
        self._writer.write(table, conformed(batch, self._schemas[table]))

    def _publish(self, facts: Manifest, complete: bool, closing: bool) -> None:
        for table in list(self._small):
            self._write_small(table)
        self.journal.seal()
        before = self._writer.previous["tables"] if closing and self._writer.previous else None
        live = facts["live"] | self.journal.facts() | {"tables_before_closing": before}
        self._writer.publish(facts | {"live": live}, complete, self.journal.checksums)
        self.published_ns = time.time_ns()
