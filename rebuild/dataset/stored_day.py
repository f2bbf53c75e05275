"""Reads one venue's published day: its manifest, tables and symbols, and the rows up to a cutoff."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from datetime import timedelta
from functools import cached_property
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

from itch.clock import midnight_ns
from itch.venues import VENUES
from pcaps.base.errors import LynxbookError, UsageError
from rebuild.dataset.checksums import Checksum, verify_file
from rebuild.dataset.scan import SEQ, TIME, Group, StoredTable
from rebuild.dataset.sessions import SMALL_TABLES, inferred_starts_ns
from rebuild.dataset.store import DamagedFileError, Day, Manifest, Store, listed_files
from rebuild.dataset.times import Time, TimeLike
from rebuild.tables.definitions import TABLES

SYMBOL_TABLES = ("instruments", "orders", "trades", "bbo", "levels", "snapshots", "status")


class Cutoff(NamedTuple):
    """A moment: just after the rows whose TIME or SEQ is at most `value`."""

    column: str
    value: int

    def reached(self, table: StoredTable) -> list[Group]:
        """The row groups up to, but not including, the first that lies wholly after the cutoff."""
        return list(takewhile(lambda group: group.span(self.column)[0] <= self.value, table.groups))

    def covers(self, group: Group) -> bool:
        return group.span(self.column)[1] <= self.value


END = Cutoff(TIME, 2**63 - 1)


class StoredDay:
    """A published day, as its manifest stood when it was opened."""

    def __init__(self, store: Store, day: Day, manifest: Manifest) -> None:
        self.store, self.day, self.manifest = store, day, manifest
        self.venue = VENUES[day.venue]
        self._options = manifest.get("options", {})
        self._tables: dict[str, StoredTable] = {}

    @property
    def is_periodic(self) -> bool:
        """Whether the day was rebuilt under Lynx's periodic rules, and so has display tags."""
        return self.venue.periodic and self._options.get("model") != "continuous"

    @property
    def table_names(self) -> list[str]:
        """The tables that were written, without the checkpoints."""
        return [name for name in self.manifest["tables"] if not name.startswith("_")]

    def has(self, table: str) -> bool:
        return table in self.manifest["tables"]

    def files(self, name: str) -> dict[str, Checksum | None]:
        """A table's checksums, by each file's path within the dataset. The first release wrote none."""
        if not self.has(name):
            raise LynxbookError(
                f"{self.day} in {self.store.name} has no table {name!r}, only {', '.join(self.table_names)}. "
                "`convert --tables` chooses which are written."
            )
        checksums = self.manifest.get("files", {})
        return {p: checksums.get(p) for p in listed_files(self.day, {name: self.manifest["tables"][name]})}

    def table(self, name: str) -> StoredTable:
        """The table with all of this release's columns, whichever release wrote it."""
        if name not in self._tables:
            prices = self._options.get("prices", "decimal")
            declared = TABLES[name].schema(prices) if name in TABLES else None
            table = StoredTable(self.store, self.files(name), declared)
            if table.rows != (rows := self.manifest["tables"][name]["rows"]):
                path = next(iter(table.files)) if len(table.files) == 1 else f"{name}/{self.day.partition}"
                cause = f"it has {table.rows:,} rows, but the manifest says {rows:,}"
                raise DamagedFileError(self.store.path(path), cause)
            self._tables[name] = table
        return self._tables[name]

    def verify(self, name: str) -> None:
        """Reads the whole of a table's files, and raises for the first that is damaged."""
        for error in self.damage([name]):
            raise error

    def damage(self, tables: Collection[str] | None = None) -> Iterator[DamagedFileError]:
        """Reads every file of the day, or of some tables, and yields an error for each that is damaged."""
        for name in self.manifest["tables"] if tables is None else tables:
            files, whole = self.files(name), True
            for path, checksum in files.items():
                try:
                    _verify(self.store, path, checksum)
                except DamagedFileError as error:
                    whole = False
                    yield error
            if whole and not all(files.values()):
                try:
                    self.table(name)  # counts the rows
                except DamagedFileError as error:
                    yield error

    @property
    def kept_symbols(self) -> list[str]:
        """The symbols given to `--symbols`, in capitals; empty if all were kept."""
        return list(self._options.get("symbols") or [])

    def symbols(self) -> Iterator[set[str]]:
        """Yields the day's symbols in sets, the directory's first. After a late start there are others."""
        kept = set(self.kept_symbols)
        for name in filter(self.has, SYMBOL_TABLES):
            for piece in self.table(name).pieces(["symbol"]):
                words = set(piece.columns["symbol"].dictionary.to_pylist())
                yield {word for word in words if word.upper() in kept} if kept else words

    def spellings(self, symbols: Collection[str]) -> dict[str, str]:
        """Maps each of `symbols` that the day has, typed in any letter case, to the feed's spelling."""
        found: dict[str, str] = {}
        for known in self.symbols():
            capitals = {symbol.upper(): symbol for symbol in known}
            for symbol in set(symbols) - found.keys():
                if spelled := symbol if symbol in known else capitals.get(symbol.upper()):
                    found[symbol] = spelled
            if found.keys() >= set(symbols):
                break
        return found

    @property
    def renumbered(self) -> bool:
        """Whether a later session reused an earlier one's sequence numbers."""
        sessions = pairwise(self.manifest.get("sessions", []))
        return any(later["first_seq"] <= earlier["last_seq"] for earlier, later in sessions)

    @cached_property
    def session_starts_ns(self) -> list[int]:
        """The time of each session's first message, after the first session."""
        sessions = self.manifest.get("sessions", [])
        if "session_starts_ns" in self.manifest or len(sessions) < 2 or self.venue.dialect.framing.has_units:
            return list(self.manifest.get("session_starts_ns", []))
        return inferred_starts_ns(sessions, map(self.table, filter(self.has, SMALL_TABLES)))

    def session_at(self, time_ns: int) -> int:
        """The number of the session that a time is in, from 0."""
        return sum(start_ns <= time_ns for start_ns in self.session_starts_ns)

    def this_session(self, rows: Iterator[dict[str, Any]], cutoff: Cutoff) -> Iterator[dict[str, Any]]:
        """Those of `rows`, which run `backwards` from the cutoff, that are in the cutoff's session."""
        time_ns = cutoff.value
        if cutoff.column == SEQ and self.session_starts_ns:
            tables = filter(self.has, ("orders", *SMALL_TABLES))
            latest = (next(self.backwards(name, [], None, cutoff), {TIME: 0}) for name in tables)
            time_ns = max(row[TIME] for row in latest)
        return takewhile(lambda row: self.session_at(row[TIME]) == self.session_at(time_ns), rows)

    def unix_ns(self, time: TimeLike) -> int:
        """If the day ran past midnight, a time with no date is on whichever side is nearer the data."""
        today, tomorrow = (
            Time.of(time).unix_ns(self.day.date + timedelta(days), self.venue.zone) for days in (0, 1)
        )
        first_ns, last_ns = (self.manifest.get(f"{end}_event_ns") or 0 for end in ("first", "last"))
        overnight = last_ns >= midnight_ns(self.day.date + timedelta(1), self.venue.zone)
        return tomorrow if overnight and tomorrow - last_ns < first_ns - today and today < first_ns else today

    def cutoff(self, at: TimeLike | None, seq: int | None) -> Cutoff:
        if seq is None:
            return END if at is None else Cutoff(TIME, self.unix_ns(at))
        if at is not None:
            raise UsageError("Give a time or a sequence number, not both.")
        if not 0 <= seq <= END.value:
            raise UsageError(f"{seq} is not a sequence number.")
        if self.renumbered:
            raise LynxbookError(
                f"{self.day} has several sessions, each with its own sequence numbers. Give a time instead."
            )
        return Cutoff(SEQ, seq)

    def backwards(
        self, name: str, columns: Collection[str], symbol: str | None, cutoff: Cutoff, **equal: object
    ) -> Iterator[dict[str, Any]]:
        """Yields rows up to the cutoff, latest first, with TIME and SEQ. It is slow, so read only a few.

        `equal` gives values that some of the columns must have.
        """
        table = self.table(name)
        for group in reversed(cutoff.reached(table)):
            if piece := table.piece(group, {TIME, SEQ, *columns}, None if symbol is None else [symbol]):
                piece = piece[piece.values(cutoff.column) <= cutoff.value]
                for column, value in equal.items():
                    piece = piece[piece.values(column) == value]
                yield from piece[::-1].rows()


def _verify(store: Store, path: str, checksum: Checksum | None) -> None:
    """A file with no checksum is checked by decoding all of it."""
    if checksum:
        verify_file(store, path, checksum)
        return
    table = StoredTable(store, {path: None})
    for _ in table.pieces(table.schema.names):
        pass
