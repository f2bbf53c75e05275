"""Writes one venue's day into a dataset, so that no reader ever takes an unfinished one for finished.

Files are written under `_staging`, and synced. To publish, they are moved into their partitions, then the
manifest that lists them and their checksums replaces the old one, and only then are any files that it does
not list removed. Each step reaches the disk before the next begins. A failure or a power cut before the
manifest leaves the old day as it was.

Nothing is streamed to its final name, even in an object store, because pyarrow completes an upload
whenever its stream is closed or collected, and has no way to abort one.
"""

from __future__ import annotations

import fcntl
import json
import os
import secrets
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import pyarrow as pa

from pcaps.base.errors import LynxbookError
from pcaps.base.thread_priority import lower_priority
from pcaps.base.threads import CORES, TaskQueue
from rebuild.dataset.checksums import Checksum, ChecksummedOutput
from rebuild.dataset.store import (
    CHECKPOINTS,
    FORMAT_VERSION,
    MANIFESTS,
    STAGING,
    DamagedFileError,
    Day,
    Manifest,
    Store,
    listed_files,
    with_checksum,
)
from rebuild.parquet.file import ParquetWriter, RowGroup, encode_row_group
from rebuild.tables.rows import Rows

ENCODERS = min(max(CORES - 1, 1), 4)  # threads: one core is for the books
FILE_BYTES = 1 << 30  # object stores copy no more than 5 GB in one step
LOCK_POLL_S = 0.1


class DayLockedError(LynxbookError):
    """Another process is writing the day."""


class _TableFiles:
    """One table's staged files. `encoders` encode its row groups, and its own thread writes them in order."""

    def __init__(
        self, store: Store, prefix: str, schema: pa.Schema, encoders: Executor, niceness: int
    ) -> None:
        self._store, self._prefix, self._schema, self._encoders = store, prefix, schema, encoders
        self._tasks = TaskQueue("write", niceness=niceness)
        self._sink: Any = None
        self._writer: ParquetWriter | None = None
        self._staged: dict[str, Checksum] = {}  # the files that are closed
        self._rows = 0

    def write(self, rows: Rows | pa.RecordBatch) -> None:
        self._tasks.submit(self._write, self._encoders.submit(encode_row_group, rows))
        self._tasks.wait(ENCODERS + 1)

    def seal(self, even_if_empty: bool) -> None:
        """Starts to close the files written since the last seal."""
        self._tasks.submit(self._close, even_if_empty)

    def take_sealed(self) -> tuple[dict[str, Checksum], int]:
        """Waits for `seal`, and returns the files' checksums by path, and their total rows."""
        self._tasks.wait()
        taken, self._staged, self._rows = (self._staged, self._rows), {}, 0
        return taken

    def stop(self) -> None:
        self._tasks.close(cancel=True)
        if self._sink is not None:
            self._sink.close()

    def _write(self, encoded: Future[RowGroup]) -> None:
        writer = self._writer or self._open()
        writer.write(encoded.result())
        if writer.size >= FILE_BYTES:
            self._close(False)

    @property
    def _path(self) -> str:
        return f"{self._prefix}.{len(self._staged)}.partial"

    def _open(self) -> ParquetWriter:
        self._sink = ChecksummedOutput(self._store, self._path)
        self._writer = ParquetWriter(self._sink, self._schema)
        return self._writer

    def _close(self, even_if_empty: bool) -> None:
        if even_if_empty and not (self._staged or self._writer):
            self._open()
        if self._writer is not None:
            self._writer.finish()
            self._staged[self._path] = self._sink.finish()
            self._rows += self._writer.rows
            self._sink = self._writer = None


class DayWriter:
    """A context manager that stages and publishes a day. `previous` is the day's current manifest.

    If that cannot be read, `previous` is None and `manifest_damage` says why.

    `run` goes into the files' names. Two runs that write the same rows should share it: if both finish, as a
    task and its retry may, the files of one replace those of the other. `lock_timeout_s` is how long to wait
    for another writer of the day. `niceness` lowers the priority of the threads that encode and write.
    """

    def __init__(
        self,
        store: Store,
        day: Day,
        schemas: Mapping[str, pa.Schema],
        run: str | None = None,
        lock_timeout_s: float = 0,
        niceness: int = 0,
    ) -> None:
        self.store, self.day = store, day
        self._token = secrets.token_hex(6)
        self._run = run or self._token
        self._staging = f"{STAGING}/{day.partition}"
        self._lock: int | None = None
        self._owns_day = False  # once true, other writers' staged files may be removed
        self._published: dict[str, dict[str, Any]] = {}
        self._synced: set[str] = set()  # folders whose own names have reached the disk
        self._niceness = niceness
        self._encoders = ThreadPoolExecutor(ENCODERS, "encode", lower_priority, (niceness,))
        self._tables: dict[str, _TableFiles] = {}
        self.add_tables(schemas)
        self.previous: Manifest | None = None
        self.manifest_damage: DamagedFileError | None = None
        try:
            with write_errors(self.store, self.day):
                self._take_lock(lock_timeout_s)
                self.previous = store.manifest(day)
        except DamagedFileError as error:
            self.manifest_damage = error
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> DayWriter:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def has_lock(self) -> bool:
        return self._lock is not None

    def add_tables(self, schemas: Mapping[str, pa.Schema]) -> None:
        for table, schema in schemas.items():
            prefix = f"{self._staging}/{self._token}.{table}"
            self._tables[table] = _TableFiles(self.store, prefix, schema, self._encoders, self._niceness)

    def keep(self, tables: Mapping[str, dict[str, Any]]) -> None:
        """Adds to these entries of the previous manifest's `tables`, instead of replacing them."""
        self._published = dict(tables)

    def leave_as_it_is(self) -> None:
        """Keeps the day as it was last published, and removes any files that a killed run left beside it."""
        assert self.previous
        with write_errors(self.store, self.day):
            self._remove_unlisted(self.previous["tables"])
        self._owns_day = True

    def has_only_this_runs_files(self) -> bool:
        """Whether the files' names show that the day came from the same inputs and options as this run."""
        with write_errors(self.store, self.day):
            paths = self._stored_files()
        return bool(paths) and all(self._run in path for path in paths)

    def write(self, table: str, rows: Rows | pa.RecordBatch) -> None:
        """Queues a row group, and blocks while that table is behind."""
        with write_errors(self.store, self.day):
            self._tables[table].write(rows)

    def publish(
        self, facts: Manifest, complete: bool = True, journals: Mapping[str, Checksum] | None = None
    ) -> Manifest:
        """Makes what has been written visible. The manifest also keeps the checksums of `journals`."""
        tables, moved = dict(self._published), []
        checksums = dict((self.previous or {}).get("files", {}))
        with write_errors(self.store, self.day):
            for name, files in self._tables.items():
                files.seal(even_if_empty=name not in tables and name != CHECKPOINTS)
            written = {name: files.take_sealed() for name, files in self._tables.items()}
            try:
                for name, (staged, rows) in written.items():
                    if not staged:
                        continue
                    entry = tables.get(name, {"rows": 0, "files": []})
                    entry = tables[name] = {"rows": entry["rows"] + rows, "files": [*entry["files"]]}
                    for path, checksum in staged.items():
                        stem = f"{name}/{self.day.partition}/part-{len(entry['files']):05}-{self._run}"
                        if checksums.get(f"{stem}.parquet", checksum) != checksum:
                            stem += f"-{self._token}"  # the old day must still match its manifest
                        moved.append(final := f"{stem}.parquet")
                        self.store.move(path, final)
                        checksums[final] = checksum
                        entry["files"].append(final.rpartition("/")[2])
                self.store.sync_names(moved, self._synced)
                kept = {p: checksums[p] for p in listed_files(self.day, tables) if p in checksums}
                head = {"format_version": FORMAT_VERSION, "venue": self.day.venue, "date": str(self.day.date)}
                contents = {"tables": tables, "files": {**kept, **(journals or {})}}
                manifest = with_checksum(head | {"complete": complete} | facts | contents)
                self._install(manifest)
                if not self._owns_day:
                    self._remove_unlisted(tables)
            except BaseException:
                self._roll_back(moved)
                raise
        self._published, self.previous, self._owns_day = tables, manifest, True
        return manifest

    def close(self) -> None:
        """Drops whatever has not been published, and what dead runs left in staging."""
        for files in self._tables.values():
            files.stop()
        self._encoders.shutdown(cancel_futures=True)
        with suppress(OSError):
            for path in self.store.files_in(self._staging):
                if self._token in path or self._lock is not None or self._owns_day:
                    self.store.delete(path)
        if self._lock is not None:
            for folder in (self._staging, f"{MANIFESTS}/{self.day.partition}"):
                self._remove_if_empty(folder)
            os.close(self._lock)
            self._lock = None

    def _take_lock(self, lock_timeout_s: float) -> None:
        """Locks the day until `close` or death. Object stores have no locks: the first to publish wins."""
        folder, deadline = f"{MANIFESTS}/{self.day.partition}", time.monotonic() + lock_timeout_s
        while self.store.is_local and self._lock is None:
            self.store.make_folder(folder)
            with ExitStack() as opened, suppress(FileNotFoundError):
                lock = os.open(self.store.path(folder), os.O_RDONLY)
                opened.callback(os.close, lock)
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    if time.monotonic() >= deadline:
                        raise DayLockedError(
                            f"Another lynxbook is writing {self.day} in {self.store.name}."
                        ) from None
                    time.sleep(LOCK_POLL_S)
                    continue
                except OSError:
                    return  # some network file systems have no locks either
                # A writer that fails removes the folder, and a lock on a removed one keeps nobody out.
                if os.path.samestat(os.fstat(lock), os.stat(self.store.path(folder))):
                    self._lock = lock
                    opened.pop_all()

    def _install(self, manifest: Manifest) -> None:
        staged, final = f"{self._staging}/{self._token}.manifest", self.store.manifest_path(self.day)
        with closing(ChecksummedOutput(self.store, staged)) as file:
            file.write(json.dumps(manifest, indent=1).encode() + b"\n")
            file.finish()
        self.store.move(staged, final)
        self.store.sync_names([final], self._synced)

    def _stored_files(self) -> list[str]:
        folders = [f"{table}/{self.day.partition}" for table in (*self.store.tables(), CHECKPOINTS)]
        paths = [path for folder in folders for path in self.store.files_in(folder)]
        return [path for path in paths if path.rpartition("/")[2].startswith("part-")]

    def _roll_back(self, moved: list[str]) -> None:
        """Keeps only the files of the current manifest, which is the new one if the failure came late."""
        with suppress(OSError, LynxbookError):
            tables = (self.store.manifest(self.day) or {"tables": {}})["tables"]
            unlisted = set(moved) - set(listed_files(self.day, tables))
            for path in unlisted:
                with suppress(OSError):
                    self.store.delete(path)
                self._remove_if_empty(path.rpartition("/")[0])
            if moved and not unlisted:
                self._remove_unlisted(tables)

    def _remove_unlisted(self, tables: Mapping[str, Mapping[str, Any]]) -> None:
        """Removes the old day's files, and any that a killed run had moved in."""
        for path in set(self._stored_files()) - set(listed_files(self.day, tables)):
            with suppress(FileNotFoundError):
                self.store.delete(path)
        for table in {*self.store.tables(), CHECKPOINTS} - tables.keys():
            self._remove_if_empty(f"{table}/{self.day.partition}")

    def _remove_if_empty(self, folder: str) -> None:
        """Removes the folder if it is empty, and then its empty parents within the dataset."""
        with suppress(OSError):
            while folder and self.store.is_local:
                os.rmdir(self.store.path(folder))
                folder = folder.rpartition("/")[0]


@contextmanager
def write_errors(store: Store, day: Day) -> Iterator[None]:
    """Turns an OSError into an error that names the day and the dataset."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise LynxbookError(f"Cannot write {day} to {store.name}: {cause}.") from error
    except pa.ArrowNotImplementedError as error:
        raise LynxbookError(f"Cannot write {day} to {store.name}: {error}") from error
