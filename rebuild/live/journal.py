"""The events of a live day, kept beside the dataset so that a restart can replay them.

A replay restores everything exactly, whichever tables are written: books, names, halts, Match Events and
counts. There is a file for each publication, and the manifest has their numbers and checksums.

A file is LZ4 frames of entries. An entry is three lengths, then the event's name and plain fields as
JSON, then the `seq`, `recv_ns` and `length` columns of its messages, then the messages as data frames.
"""

from __future__ import annotations

import json
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from lz4 import frame

from itch.events import MESSAGE, Conflict, Directory, EarlyEnd, Gap, LateStart, Messages, Snapshot
from itch.soupbintcp.data_frames import data_frames
from pcaps.base.errors import Damage
from rebuild.dataset.checksums import (
    STEP_BYTES,
    Checksum,
    ChecksummedOutput,
    checksum_of,
    opened,
    verify_file,
)
from rebuild.dataset.store import JOURNALS, DamagedFileError, Day, Manifest, Store

LENGTHS = struct.Struct("<III")  # of the JSON in bytes, of the messages in number, of the frames in bytes
COLUMNS = ("seq", "recv_ns", "length")
FRAME_HEAD = 3  # bytes before each message in a SoupBinTCP data frame


@dataclass(frozen=True, slots=True)
class NewSession:
    """Marks the point at which the books are cleared for a new session."""


@dataclass(frozen=True, slots=True)
class Held:
    """Messages that waited behind a hole when the listener was stopped. A replay does not apply them.

    The session was known to have sent every message before `known_end`.
    """

    session: str
    known_end: int
    messages: Messages


JournalEntry = (
    Held | Messages | Gap | LateStart | EarlyEnd | Conflict | Directory | Snapshot | Damage | NewSession
)
# Journals store these class names, so they must not change.
KINDS = {
    kind.__name__: kind
    for kind in (Gap, LateStart, EarlyEnd, Conflict, Directory, Snapshot, Damage, NewSession, Held)
}


class Journal:
    """A day's journal. The sealed files are numbered from `first` to before `files`.

    A killed run's later files are overwritten. The first release's files have no checksums.
    """

    def __init__(self, store: Store, day: Day, files: int, first: int = 0) -> None:
        self.files, self.first = files, first
        self.checksums: dict[str, Checksum] = {}
        self._store, self._day, self._folder = store, day, f"{JOURNALS}/{day.partition}"
        self._file: ChecksummedOutput | None = None
        self._synced: set[str] = set()

    @classmethod
    def of(cls, store: Store, day: Day, manifest: Manifest) -> Journal:
        live, checksums = manifest["live"], manifest.get("files", {})
        journal = cls(store, day, live["journal_files"], live.get("first_journal", 0))
        journal.checksums = {path: checksums[path] for path in journal.paths if path in checksums}
        return journal

    @property
    def paths(self) -> list[str]:
        return list(map(self._name, range(self.first, self.files)))

    @property
    def has_checksums(self) -> bool:
        return len(self.checksums) == self.files - self.first

    def facts(self) -> dict[str, Any]:
        """Its entries in the manifest's `live`."""
        return {"first_journal": self.first, "journal_files": self.files}

    def damage(self, messages: int) -> Iterator[DamagedFileError]:
        """Reads every file. Without checksums, they must at least decode to the day's number of messages."""
        whole, found = True, 0
        for path in self.paths:
            try:
                if self.has_checksums:
                    verify_file(self._store, path, self.checksums[path])
                else:
                    found += sum(len(entry) for entry in self._entries(path) if isinstance(entry, Messages))
            except DamagedFileError as error:
                whole = False
                yield error
        if whole and not self.has_checksums and found != messages:
            cause = f"it has {found:,} messages, but the manifest says {messages:,}"
            yield DamagedFileError(self._store.path(self._folder), cause)

    def verify(self, messages: int) -> None:
        """Raises if it is damaged. Otherwise any file without a checksum is given one."""
        for error in self.damage(messages):
            raise error
        self.checksums |= {p: checksum_of(self._contents(p)) for p in self.paths if p not in self.checksums}

    def read(self) -> Iterator[JournalEntry]:
        for path in self.paths:
            yield from self._entries(path)

    def verdicts(self, sample: Mapping[int, bytes]) -> list[bool | None]:
        """For each session, whether its messages equal the sample's. None if it has none of those numbers."""
        found: list[bool | None] = [None]
        for entry in self.read():
            if isinstance(entry, NewSession):
                found.append(None)
            elif isinstance(entry, Messages):
                for seq, _, raw in entry[np.isin(entry.index["seq"], list(sample))]:
                    found[-1] = found[-1] is not False and sample[seq] == raw
        return found

    def write(self, entries: Sequence[JournalEntry]) -> None:
        if entries:
            self._append(frame.compress(b"".join(part for entry in entries for part in _encode(entry))))

    def seal(self) -> None:
        """Closes the current file, and waits until it would survive a power cut."""
        if self._file:
            path = self._name(self.files)
            checksum = self._file.finish()
            self._store.sync_names([path], self._synced)
            self.checksums[path], self._file = checksum, None
            self.files += 1

    def merge(self, messages: int, on_step: Callable[[], None]) -> None:
        """Copies the files into one new one. Publish that, and then call `remove_unlisted`."""
        for error in () if self.has_checksums else self.damage(messages):
            raise error
        for path in self.paths:
            for data in self._contents(path):
                on_step()
                self._append(data)
        first = self.files
        self.seal()
        self.first = first
        self.checksums = {path: self.checksums[path] for path in self.paths}

    def close(self) -> None:
        """Drops what has not been sealed."""
        if self._file:
            self._file.close()
            with suppress(OSError):
                self._store.delete(self._name(self.files))
            self._file = None

    def remove_unlisted(self) -> None:
        self.close()
        for path in set(self._store.files_in(self._folder)) - set(self.paths):
            with suppress(FileNotFoundError):
                self._store.delete(path)

    def earlier_days(self) -> list[Day]:
        """This venue's earlier days that still have a journal. They will not be continued."""
        venue = self._folder.rpartition("/")[0]
        days = (Day.of_path(f"{venue}/{name}") for name in self._store.folders_in(venue))
        return [day for day in days if day and day.date < self._day.date]

    def remove_earlier_days(self) -> None:
        for day in self.earlier_days():
            with suppress(OSError):  # it may be being compacted. The next day tries again
                self._store.filesystem.delete_dir(self._store.path(f"{JOURNALS}/{day.partition}"))

    def _append(self, data: bytes) -> None:
        self._file = self._file or ChecksummedOutput(self._store, self._name(self.files))
        self._file.write(data)

    def _contents(self, path: str) -> Iterator[bytes]:
        with opened(self._store, path, self.checksums.get(path)) as file:
            yield from iter(lambda: file.read(STEP_BYTES), b"")

    def _entries(self, path: str) -> Iterator[JournalEntry]:
        with opened(self._store, path, self.checksums.get(path)) as stored, frame.open(stored) as file:
            try:
                lengths = file.read(LENGTHS.size)  # no file is empty
                yield _decode(file, *LENGTHS.unpack(lengths))
                while lengths := file.read(LENGTHS.size):
                    yield _decode(file, *LENGTHS.unpack(lengths))
            except (EOFError, MemoryError, RuntimeError, KeyError, TypeError, struct.error) as error:
                raise ValueError("it is cut short, or is not a journal") from error

    def _name(self, number: int) -> str:
        return f"{self._folder}/{number:05}.journal"


class EntryBuffer:
    """Entries waiting to be written. Batches of messages that point into one buffer become one entry."""

    def __init__(self) -> None:
        self.size = 0  # in messages, counting any other entry as one
        self._entries: list[JournalEntry] = []
        self._data: np.ndarray | None = None
        self._index = bytearray()

    def add(self, entry: JournalEntry) -> None:
        if not isinstance(entry, Messages):
            self._end_run()
            self._entries.append(entry)
            self.size += 1
            return
        if entry.data is not self._data:
            self._end_run()
            self._data = entry.data
        self._index += entry.index.tobytes()
        self.size += len(entry.index)

    def take(self) -> list[JournalEntry]:
        self._end_run()
        entries, self._entries, self.size = self._entries, [], 0
        return entries

    def _end_run(self) -> None:
        if self._data is not None:
            self._entries.append(Messages(self._data, np.frombuffer(self._index, MESSAGE)))
            self._data, self._index = None, bytearray()


def _encode(entry: JournalEntry) -> list[Any]:
    values = [entry] if isinstance(entry, Messages) else [getattr(entry, name) for name in entry.__slots__]
    messages = values.pop() if values and isinstance(values[-1], Messages) else Messages.of([])
    head, frames = json.dumps([type(entry).__name__, *values]).encode(), data_frames(messages)
    columns = [messages.index[name].astype("<i8") for name in COLUMNS]
    return [LENGTHS.pack(len(head), len(messages), len(frames)) + head, *columns, frames]


def _decode(file: Any, head_bytes: int, count: int, frame_bytes: int) -> JournalEntry:
    name, *values = json.loads(file.read(head_bytes))
    columns = np.frombuffer(file.read(8 * count * len(COLUMNS)), "<i8").reshape(len(COLUMNS), count)
    if (columns[-1] < 0).any() or columns[-1].sum() + FRAME_HEAD * count != frame_bytes:
        raise ValueError("its messages' lengths do not add up")  # compiled code trusts them
    index = np.empty(count, MESSAGE)
    index["seq"], index["recv_ns"], index["length"] = columns
    index["offset"] = np.cumsum(index["length"] + FRAME_HEAD) - index["length"]
    messages = Messages(np.frombuffer(file.read(frame_bytes), np.uint8, frame_bytes), index)
    if name == Messages.__name__:
        return messages
    has_messages = KINDS[name] in (Directory, Snapshot, Held)
    return cast(JournalEntry, KINDS[name](*values, *[messages] * has_messages))
