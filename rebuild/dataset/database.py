"""A DuckDB connection in which each table is a view of the files that the manifests list.

Only the tables and views that a query names are made, since each file is first checked for damage. DuckDB's
readers of URLs are extensions that it would download, so pyarrow reads a dataset that is not on a local disk.
"""

from __future__ import annotations

import glob
import json
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from itch.venues import TORONTO
from pcaps.base.errors import LimitError, LynxbookError, UsageError
from pcaps.base.threads import CORES
from rebuild.dataset.stored_day import StoredDay
from rebuild.sql.answers import literal, quoted
from rebuild.sql.catalogue import PARTITION, Entry, table_entry, views
from rebuild.tables.definitions import TABLES

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection, DuckDBPyRelation

MEMORY_MB = 1000  # DuckDB's own buffers. The whole process stays under 2 GB
MB_PER_THREAD = 250  # with less, a large join or sort cannot spill
LISTS_EVERYTHING = {"show", "information_schema", "duckdb_views", "duckdb_columns"}


@contextmanager
def connect(
    days: Sequence[StoredDay],
    nbbo_days: Sequence[StoredDay],
    symbols: Collection[str] = (),
    optional: Collection[str] = (),
    memory_mb: int = MEMORY_MB,
) -> Iterator[Database]:
    """DuckDB's errors become LynxbookErrors within it. To views, a missing `optional` table is empty."""
    import duckdb

    with TemporaryDirectory(prefix="lynxbook-sql-") as spill:
        config: dict[str, Any] = {
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,  # or a mistyped table could match one of our variables
            "memory_limit": f"{memory_mb}MB",
            "threads": max(1, min(CORES, memory_mb // MB_PER_THREAD)),
            "temp_directory": spill,
        }
        with duckdb.connect(config=config) as connection:
            connection.execute(f"SET TimeZone = '{TORONTO}'; SET enable_progress_bar = false")
            database = Database(connection, days, nbbo_days, symbols, {"nbbo", *optional})
            try:
                yield database
            except duckdb.OutOfMemoryException as error:
                advice = (
                    "Begin the query with SET memory_limit = '8GB'; or narrow it with --date or --symbols."
                )
                raise LimitError(f"{str(error).splitlines()[0]}\n{advice}") from None
            except duckdb.CatalogException as error:
                raise database.explained(str(error)) from None
            except (duckdb.Error, pa.ArrowInvalid) as error:
                raise LynxbookError(str(error)) from None
            except RuntimeError as error:  # how DuckDB passes on Ctrl-C
                if str(error) == "Query interrupted":
                    raise KeyboardInterrupt from None
                raise


class Database:
    """`nbbo_days` supply `nbbo`, which is stored with Lynx's day but serves the other Canadian venues too."""

    def __init__(
        self,
        connection: DuckDBPyConnection,
        days: Sequence[StoredDay],
        nbbo_days: Sequence[StoredDay],
        symbols: Collection[str],
        optional: Collection[str],
    ) -> None:
        self._connection, self._days, self._nbbo_days = connection, days, nbbo_days
        self._symbols, self._optional = symbols, optional
        self._written = list(dict.fromkeys(name for day in days for name in day.table_names))
        self._known = {"manifests", *TABLES, *self._written, *views()}
        self._made: set[str] = set()
        self._errors: dict[str, LynxbookError] = {}

    def query(self, text: str) -> DuckDBPyRelation:
        """The result of the last statement. It is computed as it is read."""
        words = set(re.findall(r"\w+", text.lower()))
        for name in sorted(self._known if words & LISTS_EVERYTHING else words & self._known):
            try:
                self._make(name, as_input=False)
            except LynxbookError as error:  # it matters only if the word turns out to name a table
                self._errors[name] = error
        result = self._connection.sql(text)
        if result is None:
            raise UsageError("The query gives no rows. End it with a SELECT.")
        return result

    def explained(self, message: str) -> LynxbookError:
        """The error for DuckDB's message that something does not exist."""
        if not (found := re.search(r'Table (?:Function )?with name "?(\w+)"? does not exist', message)):
            return LynxbookError(message)
        if error := self._errors.get(found[1].lower()):
            return error
        names = ", ".join([*(view.entry.title for view in views().values()), *self._written])
        return LynxbookError(f"{message.splitlines()[0]}\nThere are {names}.")

    def entries(self) -> list[Entry]:
        """Every view, and every table that was written."""
        tables = [
            table_entry(
                name, [*_schema(name, [day for day in self._days if day.has(name)]).names, *PARTITION]
            )
            for name in self._written
        ]
        return [*(view.entry for view in views().values()), *tables]

    def _make(self, name: str, as_input: bool) -> None:
        if name in self._made:
            return
        if name == "manifests":
            manifests = (day.manifest | {"session_starts_ns": day.session_starts_ns} for day in self._days)
            texts = ", ".join(literal(json.dumps(manifest)) for manifest in manifests)
            self._connection.execute(f"CREATE TABLE manifests AS SELECT unnest([{texts}])::JSON AS manifest")
        elif view := views().get(name):
            for source in filter(self._known.__contains__, view.reads):
                self._make(source, as_input=True)
            self._connection.execute(view.sql)
        else:
            self._make_table(name, as_input and name in self._optional)
        self._made.add(name)

    def _make_table(self, name: str, optional: bool) -> None:
        having = [day for day in (self._nbbo_days if name == "nbbo" else self._days) if day.has(name)]
        days = having if optional or (name == "nbbo" and having) else self._days
        schema = _schema(name, days)
        whole = pa.schema([*schema, ("venue", pa.string()), ("date", pa.date32())])
        of_files = (found for day in days for found in day.table(name).schemas.values())
        stored = set(PARTITION).union(*(found.names for found in of_files))
        types = self._connection.from_arrow(whole.empty_table()).types
        columns = (
            f"{quoted(column) if days and column in stored else 'NULL'}::{type} AS {quoted(column)}"
            for column, type in zip(whole.names, types, strict=True)
        )
        text = f"SELECT {', '.join(columns)} FROM {self._files(name, days, whole) if days else 'range(0)'}"
        if self._symbols and "symbol" in schema.names:
            text += f" WHERE symbol IS NULL OR symbol IN ({', '.join(map(literal, self._symbols))})"
        self._connection.execute(f"CREATE VIEW {quoted(name)} AS {text}")

    def _files(self, name: str, days: Sequence[StoredDay], schema: pa.Schema) -> str:
        """What to select from for the rows of those days, in the feed's order."""
        store = days[0].store
        files = [(day.day, store.path(key)) for day in days for key in day.files(name)]
        for day in days:
            day.verify(name)
        if store.is_local and not re.search(r"[=\\]", store.root):  # DuckDB would read more into such a path
            paths = ", ".join(literal(glob.escape(path)) for _, path in files)
            return f"read_parquet([{paths}], union_by_name = true, hive_partitioning = true)"
        import pyarrow.dataset as ds

        partitions = [(ds.field("venue") == day.venue) & (ds.field("date") == day.date) for day, _ in files]
        dataset = ds.FileSystemDataset.from_paths(
            [path for _, path in files], schema, ds.ParquetFileFormat(), store.filesystem, partitions
        )
        self._connection.register(f"_files_{name}", dataset)
        return quoted(f"_files_{name}")


def _schema(name: str, days: Sequence[StoredDay]) -> pa.Schema:
    """The columns of this release and of every day. Prices are floats if any day's are."""
    schemas = [day.table(name).schema for day in days] or [TABLES[name].schema()]
    unified = pa.unify_schemas(schemas, promote_options="permissive")
    return pa.schema([(field.name, field.type) for field in unified])
