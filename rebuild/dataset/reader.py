"""Opens a dataset for reading. Only the files that a manifest lists are ever read."""

from __future__ import annotations

import datetime as dt
import os
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from typing import TypedDict, Unpack

import numpy as np
import pyarrow as pa

from itch.clock import midnight_ns
from itch.venues import VENUES, venue_named
from pcaps.base.arrow import arrow_array, arrow_strings
from pcaps.base.errors import LynxbookError, UsageError
from pcaps.base.notebook import html_table
from pcaps.base.text import quantity, short_list
from rebuild.dataset.book_at import RecordedBook
from rebuild.dataset.columns import merged_schema
from rebuild.dataset.corrections import Corrections
from rebuild.dataset.database import Database, connect
from rebuild.dataset.held_back import HeldBack
from rebuild.dataset.scan import TIME, Piece
from rebuild.dataset.store import MANIFESTS, Day, Manifest, Store, listed_files
from rebuild.dataset.stored_day import StoredDay
from rebuild.dataset.times import Time, TimeLike
from rebuild.options import NameList, listed, parse_date, unknown_symbol
from rebuild.sql.answers import as_table

Date = str | dt.date | None

MAX_LISTED = 6  # days or symbols in a message
DAYS_SHOWN = 20  # in a notebook
PARTITION = (pa.field("venue", pa.string(), False), pa.field("date", pa.date32(), False))


class Filters(TypedDict, total=False):
    """Row filters. `start` is included and `end` is not. A row with no symbol matches every symbol."""

    venue: str | None
    date: Date
    symbols: NameList
    start: TimeLike | None
    end: TimeLike | None


def open_dataset(location: str | os.PathLike[str]) -> Dataset:
    """Opens the folder or URL that `convert` or `listen` wrote to."""
    return Dataset(Store(location))


class Dataset:
    """An open dataset. `days` lists each (venue, date) published when it was opened, in order of date."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._opened: dict[Day, StoredDay] = {}
        self.days = published_days(store)
        if not self.days:
            raise LynxbookError(
                f"{store.name} is not a dataset: it {_why_not_a_dataset(store)}. "
                "Name the OUT of `lynxbook convert -o OUT`."
            )

    def __repr__(self) -> str:
        return f"<Dataset {self._store.name}: {short_list(self.days, MAX_LISTED)}>"

    def _repr_html_(self) -> str:
        rows = []
        for day in map(self._open, self.days[-DAYS_SHOWN:]):
            facts = [day.manifest[key] for key in ("date", "venue", "messages", "lost_messages", "complete")]
            rows.append([*facts, ", ".join(day.table_names)])
        latest = f", of which these are the latest {len(rows)}" * (len(rows) < len(self.days))
        caption = f"{self._store.name}: {quantity(len(self.days), 'day')}{latest}"
        return html_table(caption, ("date", "venue", "messages", "lost", "complete", "tables"), rows)

    def manifest(self, venue: str | None = None, date: Date = None) -> Manifest:
        """One day's inputs, options, row counts, losses and anomalies."""
        return self._one_day(venue, date).manifest

    def table(self, name: str, columns: NameList = None, **filters: Unpack[Filters]) -> pa.Table:
        """The rows that pass the filters, day by day in the feed's order, with `venue` and `date`."""
        return self.batches(name, columns, **filters).read_all()

    def batches(
        self, name: str, columns: NameList = None, **filters: Unpack[Filters]
    ) -> pa.RecordBatchReader:
        """Like `table`, but a row group at a time, in little memory."""
        query = self._query(name, filters)
        whole = pa.schema([*query.schema, *PARTITION])
        if unknown := set(listed(columns)) - set(whole.names):
            raise UsageError(f"{name} has no column {min(unknown)!r}, only {', '.join(whole.names)}.")
        schema = pa.schema(map(whole.field, dict.fromkeys(listed(columns) or whole.names)))
        stored = pa.schema([field for field in schema if field not in PARTITION] or [whole.field(TIME)])
        batches = (
            _with_partition(piece.arrow(stored), day.day).select(schema.names)
            for day in query.days
            for piece in query.pieces(day, stored.names)
        )
        return pa.RecordBatchReader.from_batches(schema, batches)

    def orders(self, **filters: Unpack[Filters]) -> pa.Table:
        """`orders` with `held_back`: true or false where the tags and `constraints` prove it, else null."""
        query, batches = self._query("orders", filters), []
        for day in query.days:
            held_back = HeldBack(day, query.symbols(day))
            for piece in query.pieces(day, query.schema.names):
                batch = piece.arrow(query.schema).append_column("held_back", held_back.column(piece))
                batches.append(_with_partition(batch, day.day))
        return pa.Table.from_batches(
            batches, pa.schema([*query.schema, ("held_back", pa.bool_()), *PARTITION])
        )

    def trades(self, **filters: Unpack[Filters]) -> pa.Table:
        """`trades` as they stood at the end of each day: busted ones gone, and `amended` ones changed."""
        query, batches = self._query("trades", filters), []
        for day in query.days:
            corrections = Corrections(day)
            for piece in query.pieces(day, query.schema.names):
                corrected = corrections.apply(piece.arrow(query.schema), piece.indices)
                batches.append(_with_partition(corrected, day.day))
        return pa.Table.from_batches(batches, pa.schema([*query.schema, ("amended", pa.bool_()), *PARTITION]))

    def sql(
        self, query: str, *, venue: str | None = None, date: Date = None, symbols: NameList = None
    ) -> pa.Table:
        """The answer to a query in DuckDB's SQL, over the tables and the views of docs/sql.md.

        The filters narrow every table before the views read it.
        """
        with database_of(self, venue, date, symbols) as database:
            return as_table(database.query(query))

    def book(
        self,
        symbol: str,
        at: TimeLike | None = None,
        *,
        seq: int | None = None,
        venue: str | None = None,
        date: Date = None,
    ) -> RecordedBook:
        """The book after all messages up to and including that time or sequence number, or at day's end."""
        day = self._one_day(venue, date, at)
        return RecordedBook(day, spelling(day, symbol), day.cutoff(at, seq))

    def _days(self, venue: str | None, date: Date, at: TimeLike | None = None) -> list[StoredDay]:
        name, wanted = venue and venue_named(venue).name, parse_date(date)
        time = None if at is None else Time.of(at)
        days = [day for day in self.days if name in (None, day.venue) and wanted in (None, day.date)]
        if time:
            early = {day.venue: day for day in days if self._began_on_its_eve_by(day, time)}
            dated = [day for day in days if time.is_on(day.date, VENUES[day.venue].zone)]
            days = [*early.values(), *(day for day in dated if day.venue not in early)] or [
                day for day in days if self._runs_overnight_to(day, time)
            ]
        if not days:
            asked = " ".join(str(part) for part in (name, wanted, time and time.date and at) if part)
            found = short_list(self.days, MAX_LISTED)
            raise LynxbookError(f"{self._store.name} has nothing for {asked}, only {found}.")
        return list(map(self._open, days))

    def _began_on_its_eve_by(self, day: Day, time: Time) -> bool:
        """A feed whose clock counts in UTC dates an evening's session by the next day."""
        eve, venue = day.date - dt.timedelta(1), VENUES[day.venue]
        if not (time.date and venue.dialect.clock_zone == "UTC" and time.is_on(eve, venue.zone)):
            return False
        if (time_ns := time.unix_ns(eve, venue.zone)) < midnight_ns(day.date, "UTC"):
            return False
        return bool((self._open(day).manifest.get("first_event_ns") or time_ns + 1) <= time_ns)

    def _runs_overnight_to(self, day: Day, time: Time) -> bool:
        tomorrow, zone = day.date + dt.timedelta(1), VENUES[day.venue].zone
        if not time.is_on(tomorrow, zone):
            return False
        return bool((self._open(day).manifest.get("last_event_ns") or 0) >= midnight_ns(tomorrow, zone))

    def _open(self, day: Day) -> StoredDay:
        """The day as it was first read, unless it was live then and its files have since been merged."""
        known = self._opened.get(day)
        if known and "live" not in known.manifest:
            return known
        if (manifest := self._store.manifest(day)) is None:
            raise LynxbookError(f"{day} is no longer in {self._store.name}.")
        files = set(listed_files(day, manifest["tables"]))
        if not known or not files.issuperset(listed_files(day, known.manifest["tables"])):
            self._opened[day] = StoredDay(self._store, day, manifest)
        return self._opened[day]

    def _one_day(self, venue: str | None, date: Date, at: TimeLike | None = None) -> StoredDay:
        days = self._days(venue, date, at)
        if len(days) > 1:
            options = [f"--{name}" for name in Day._fields if len({getattr(d.day, name) for d in days}) > 1]
            found = short_list([day.day for day in days], MAX_LISTED)
            raise UsageError(f"There are several days: {found}. Choose with {' and '.join(options)}.")
        return days[0]

    def _query(self, table: str, filters: Filters) -> Query:
        known = Filters.__annotations__
        if unknown := filters.keys() - known.keys():
            raise UsageError(f"There is no filter {min(unknown)!r}, only {', '.join(known)}.")
        return Query(table, self._days(filters.get("venue"), filters.get("date")), filters)


class Query:
    """A table and filters, validated when the query is made so that errors come before any rows."""

    def __init__(self, table: str, days: list[StoredDay], filters: Filters) -> None:
        self.table, self.days = table, days
        self.schema = merged_schema([day.table(table).schema for day in days]).remove_metadata()
        for day in days:
            if any(field.type != self.schema.field(field.name).type for field in day.table(table).schema):
                raise LynxbookError(
                    f"{table} has other types on {day.day} than on {days[0].day}: was one converted with "
                    "other --prices? Read them apart."
                )
        start, end = filters.get("start"), filters.get("end")
        self._spans = {
            day: (0 if start is None else day.unix_ns(start), np.inf if end is None else day.unix_ns(end))
            for day in days
        }
        if all(first > last for first, last in self._spans.values()):
            raise UsageError(f"The window is empty: start {start} is after end {end}.")
        self._symbols = _spellings(days, listed(filters.get("symbols")))

    def symbols(self, day: StoredDay) -> set[str] | None:
        """The day's spellings of the symbols asked for, or None for all."""
        return self._symbols.get(day)

    def pieces(self, day: StoredDay, columns: Collection[str]) -> Iterator[Piece]:
        table, (start, end) = day.table(self.table), self._spans[day]
        columns = [name for name in columns if name in table.schema.names] or [TIME]
        symbols = self.symbols(day)
        if (start, end) == (0, np.inf):
            yield from table.pieces(columns, symbols)
            return
        spans = ((group, *group.span(TIME)) for group in table.groups)
        groups = [group for group, first, last in spans if first < end and start <= last]
        for piece in table.pieces({*columns, TIME}, symbols, groups):
            times = piece.values(TIME)
            if piece := piece[(start <= times) & (times < end)]:
                yield piece


def database_of(
    dataset: Dataset, venue: str | None, date: Date, symbols: NameList
) -> AbstractContextManager[Database]:
    days = dataset._days(venue, date)
    spellings = _spellings(days, listed(symbols))
    dates = {day.day.date for day in days}
    nbbo_days = [
        dataset._open(day) for day in dataset.days if day.date in dates and VENUES[day.venue].periodic
    ]
    return connect(days, nbbo_days, sorted(set().union(*spellings.values())))


def one_day(location: str | Store, venue: str | None, date: Date, at: TimeLike | None = None) -> StoredDay:
    return Dataset(location if isinstance(location, Store) else Store(location))._one_day(venue, date, at)


def spelling(day: StoredDay, symbol: str) -> str:
    return _spellings([day], [symbol.strip()])[day].pop()


def _spellings(days: list[StoredDay], symbols: Collection[str]) -> dict[StoredDay, set[str]]:
    """How each day spells those of `symbols` that it has. A symbol that no day has is an error."""
    found = {day: day.spellings(symbols) for day in days if symbols}
    for symbol in symbols:
        if not any(symbol in spelled for spelled in found.values()):
            raise _unknown_symbol_error(days[-1], symbol)
    return {day: set(spelled.values()) for day, spelled in found.items()}


def _unknown_symbol_error(day: StoredDay, symbol: str) -> LynxbookError:
    if day.kept_symbols and symbol.upper() not in day.kept_symbols:
        kept = short_list(day.kept_symbols, MAX_LISTED)
        return LynxbookError(f"{day.day} was converted with --symbols {kept}: not {symbol}.")
    return LynxbookError(unknown_symbol(symbol, sorted(set().union(*day.symbols()))))


def _why_not_a_dataset(store: Store) -> str:
    if store.filesystem.get_file_info(store.root).is_file:
        return "is a file"
    return f"has no finished day in {MANIFESTS}" if store.exists("") else "does not exist"


def published_days(store: Store) -> list[Day]:
    named = ((Day.of_path(path), path) for path in files_under(store, MANIFESTS))
    days = [day for day, path in named if day and day.venue in VENUES and path == store.manifest_path(day)]
    return sorted(days, key=lambda day: (day.date, day.venue))


def files_under(store: Store, folder: str) -> list[str]:
    try:
        return store.files_in(folder, recursive=True)
    except NotADirectoryError:
        return []
    except OSError as error:
        raise LynxbookError(f"Cannot read {store.name}: {error}") from error


def _with_partition(batch: pa.RecordBatch, day: Day) -> pa.RecordBatch:
    venue = pa.repeat(arrow_strings([day.venue])[0], len(batch))
    date = arrow_array(pa.date32(), np.full(len(batch), day.date, "M8[D]").astype(np.int32))
    return batch.append_column(PARTITION[0], venue).append_column(PARTITION[1], date)
