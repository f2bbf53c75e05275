"""The tables that only restate messages: `instruments`, `status`, those of nasdaq.py, and `raw`.

Their fields are cut from the bytes a whole batch at a time, at the offsets that the layouts give.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from itch.events import NULL, Messages
from itch.layout import Dialect, Field, Kind, Layout
from itch.text import wire_text
from rebuild.records import record
from rebuild.tables.definitions import INSTRUMENTS, RAW, STATUS
from rebuild.tables.nasdaq import NASDAQ_TABLES
from rebuild.tables.schema import ANY_SYMBOL, WHEN, Column, Table

HEAD_COLUMNS = (*WHEN, ANY_SYMBOL)
STORED = {"text": "i4", "flag": "i1"}
TEST_SYMBOL = ord("T")  # the only flag is `is_test`


def raw_table(dialect: Dialect, layout: Layout) -> Table:
    fields = [
        Column(name, "text" if field.form == "text" else "integer", "As on the wire")
        for name, field in layout.fields.items()
        if name != "symbol"
    ]
    return Table(
        f"raw_{dialect.name}_{layout.name}", f"each `{layout.type}` message", (*HEAD_COLUMNS, *fields)
    )


class MessageTable:
    """Turns the messages of some layouts into one table's records. `texts` holds their vocabularies."""

    def __init__(self, table: Table, dialect: Dialect, layouts: list[Layout]) -> None:
        head, self._columns = table.columns[: len(HEAD_COLUMNS)], table.columns[len(HEAD_COLUMNS) :]
        self.texts: dict[str, list[str | None]] = {c.name: [] for c in self._columns if c.form == "text"}
        own = [
            replace(c, field="", words=f"{table.name}.{c.name}" if c.form == "text" else ())
            for c in self._columns
        ]
        self.table = replace(table, columns=(*head, *own))
        self.kinds = sum({1 << layout.kind for layout in layouts})
        self._dialect, self._layouts = dialect, layouts
        self._numbers: dict[str, dict[bytes, int]] = {name: {} for name in self.texts}
        self._dtype = record(*((c.name, STORED.get(c.form, "i8")) for c in self._columns))
        self._shortest = np.full(256, 1 << 16)
        self._shortest[[layout.code for layout in layouts]] = [layout.length for layout in layouts]

    def records(self, messages: Messages, decoded: np.ndarray, codes: np.ndarray) -> np.ndarray:
        chosen = np.flatnonzero(messages.index["length"] >= self._shortest[codes])
        records, index = np.zeros(len(chosen), self._dtype), messages.index[chosen]
        records["time_ns"], records["symbol"] = decoded["time_ns"][chosen], decoded["symbol"][chosen]
        records["recv_ns"], records["seq"], records["listed"] = index["recv_ns"], index["seq"], True
        for layout in self._layouts:
            if len(rows := np.flatnonzero(codes[chosen] == layout.code)):
                raw = sliding_window_view(messages.data, layout.length)[index["offset"][rows]]
                for column in self._columns:
                    records[column.name][rows] = self._values(column, layout, raw)
        return records

    def _values(self, column: Column, layout: Layout, raw: np.ndarray) -> np.ndarray | int:
        field = layout.fields.get(column.field or column.name) or layout.role(column.name)
        if column.name == "kind" and field is None:
            return self._number(column, layout.name.encode())
        if field is None:
            return -1 if column.form in STORED else NULL
        if column.form == "flag":
            return raw[:, field.offset] == TEST_SYMBOL
        if column.form == "price":
            prices = _integers(raw, field).astype(np.uint64)
            if field.size == 8:  # eight decimals, rounded to four
                prices = prices // 10_000 + (prices % 10_000 >= 5_000)
            return np.where(prices > 0, prices.view(np.int64), NULL)
        if field.form != "text":
            return _integers(raw, field)
        cells = np.ascontiguousarray(raw[:, field.offset : field.offset + field.size]).view(f"S{field.size}")
        distinct, inverse = np.unique(cells.ravel(), return_inverse=True)
        if column.form == "text":
            return np.array([self._number(column, cell) for cell in distinct.tolist()])[inverse]
        numbers = [int(cell) if cell.strip().isdigit() else NULL for cell in distinct.tolist()]
        return np.array(numbers)[inverse]

    def _number(self, column: Column, cell: bytes) -> int:
        numbers, texts = self._numbers[column.name], self.texts[column.name]
        if cell not in numbers:
            numbers[cell] = len(texts)
            texts.append(wire_text(cell) or (None if column.null else ""))
        return numbers[cell]


def _integers(raw: np.ndarray, field: Field) -> np.ndarray:
    wide = np.zeros((len(raw), 8), np.uint8)
    start = 8 - field.size if field.form == "big" else 0
    wide[:, start : start + field.size] = raw[:, field.offset : field.offset + field.size]
    return wide.view(">i8" if field.form == "big" else "<i8").ravel()


class MessageTables:
    """Those of a dialect's message tables that are written: `instruments`, `status`, and any in `asked`."""

    def __init__(self, dialect: Dialect, asked: Collection[str]) -> None:
        self._type_offset = dialect.type_offset
        self.parts = [
            MessageTable(table, dialect, [layout for layout in dialect.layouts if layout.kind == kind])
            for table, kind in ((INSTRUMENTS, Kind.DIRECTORY), (STATUS, Kind.STATUS))
        ]
        optional = {layout: RAW for layout in dialect.layouts if layout.kind == Kind.OTHER}
        for table in NASDAQ_TABLES:
            layouts = [layout for layout in dialect.layouts if layout.name in table.layouts]
            optional |= dict.fromkeys(layouts, table.name)
            if layouts and table.name in asked:
                self.parts.append(MessageTable(table, dialect, layouts))
        self._unwritten = {layout: name for layout, name in optional.items() if {name, RAW}.isdisjoint(asked)}
        if RAW in asked:
            self.parts += [
                MessageTable(raw_table(dialect, layout), dialect, [layout]) for layout in dialect.layouts
            ]
        self.kinds = reduce(or_, (part.kinds for part in self.parts))

    def warnings(self, counts: Sequence[int]) -> list[str]:
        """Says which tables have the messages that made no row. `counts` is by type byte."""
        by_table: Counter[str] = Counter()
        for layout, table in self._unwritten.items():
            by_table[table] += counts[layout.code]
        if not (by_table := +by_table):
            return []
        found = ", ".join(f"{count:,} in {table}" for table, count in by_table.items())
        return [
            f"Some messages are only in tables that were not asked for: {found}. "
            f"Add them to --tables, as in --tables {','.join(['default', *by_table])}."
        ]

    def records(
        self, messages: Messages, decoded: np.ndarray, kinds: int
    ) -> Iterator[tuple[str, np.ndarray]]:
        """`kinds` has a bit for each Kind among the messages."""
        codes = messages.data.take(messages.index["offset"] + self._type_offset, mode="clip")
        for part in self.parts:
            if part.kinds & kinds:
                yield part.table.name, part.records(messages, decoded, codes)
