"""Collects a table's records into batches of `Rows`."""

from __future__ import annotations

import mmap
import weakref
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from pcaps.base.arrow import arrow_strings
from rebuild.tables.rows import Rows
from rebuild.tables.schema import Column, Prices, Table
from rebuild.tables.transpose import Transposer

BATCH_ROWS = 1 << 17  # and so the rows in a Parquet row group
BATCH_CELLS = 1 << 22  # a wide table has fewer rows, to bound its memory
POOLED_BUFFERS = 6  # per column. An older buffer returns to the system when its batch is dropped
# The Arrow types that a batch converts to most cheaply, by the types that a reader sees.
COMPACT = {pa.string(): pa.dictionary(pa.int32(), pa.string()), pa.decimal128(18, 4): pa.decimal64(18, 4)}

Emit = Callable[[str, Rows], None]


class Vocabulary:
    """Maps a text column's codes to strings. `entries` may grow, and their texts may repeat or be None."""

    def __init__(
        self, entries: Sequence[Any], text_of: Callable[[Any], str | None] = lambda text: text
    ) -> None:
        self._entries, self._text_of = entries, text_of
        self._indices: dict[str, int] = {}
        self._recoding: list[int] = []
        self._dictionary = arrow_strings([])
        self._recoded: np.ndarray | None = None

    def coded(self, numbers: np.ndarray) -> tuple[np.ndarray, pa.Array]:
        """Returns an index for each entry number, and the distinct texts that the indices refer to."""
        if len(self._recoding) < len(self._entries):
            self._catch_up()
        return numbers if self._recoded is None else self._recoded[numbers], self._dictionary

    def _catch_up(self) -> None:
        for text in map(self._text_of, self._entries[len(self._recoding) :]):
            self._recoding.append(-1 if text is None else self._indices.setdefault(text, len(self._indices)))
        self._dictionary = arrow_strings(list(self._indices))
        if len(self._indices) < len(self._recoding):
            self._recoded = np.array([*self._recoding, -1], np.int32)  # -1 picks the last


def retyped(schema: pa.Schema, types: Mapping[pa.DataType, pa.DataType]) -> pa.Schema:
    return pa.schema(
        [field.with_type(types.get(field.type, field.type)) for field in schema], schema.metadata
    )


def as_read(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Casts a batch to the types that a reader of the Parquet sees."""
    return batch.cast(retyped(batch.schema, {compact: plain for plain, compact in COMPACT.items()}))


def _vocabulary_of(column: Column, named: Mapping[str, Vocabulary]) -> Vocabulary | None:
    if isinstance(column.words, str):
        return named[column.words]
    return Vocabulary(column.words) if column.form == "text" else None


class BufferPool:
    """Arrays of `rows` values for one column, whose memory is reused once nothing refers to it.

    Reuse avoids page faults, which would delay live traffic. Only written pages take memory. The pool polls
    weak references, because Python drops a Ctrl-C that arrives during a finalizer.
    """

    def __init__(self, dtype: np.dtype, rows: int) -> None:
        self._dtype, self._size = dtype, rows * np.dtype(dtype).itemsize
        self._lent: deque[tuple[weakref.ref[np.ndarray], mmap.mmap]] = deque(maxlen=POOLED_BUFFERS)

    def take(self) -> np.ndarray:
        buffer = np.frombuffer(memory := self._free_memory(), self._dtype)
        self._lent.append((weakref.ref(buffer), memory))
        return buffer

    def _free_memory(self) -> mmap.mmap:
        for index, (buffer, memory) in enumerate(self._lent):
            if buffer() is None:
                del self._lent[index]
                return memory
        return mmap.mmap(-1, self._size, mmap.MAP_PRIVATE)


class BatchBuilder:
    """Builds one table's batches, and calls `emit` when one fills or at `flush`."""

    def __init__(
        self,
        table: Table,
        prices: Prices,
        vocabularies: Mapping[str, Vocabulary],
        emit: Emit,
        rows: int = BATCH_ROWS,
    ) -> None:
        self.table, self.schema, self.rows = table, retyped(table.schema(prices), COMPACT), 0
        self._emit, self._capacity = emit, min(rows, BATCH_CELLS // len(table.columns))
        self._vocabularies = [_vocabulary_of(column, vocabularies) for column in table.columns]
        self._fields = [column.field or column.name for column in table.columns]
        self._pools: dict[str, BufferPool] = {}
        self._filling: dict[str, np.ndarray] = {}
        self._transposer: Transposer | None = None

    @property
    def added(self) -> int:
        """The `rows` that were emitted, and those of the batch that is filling."""
        return self.rows + (self._transposer.rows if self._transposer else 0)

    def add(self, records: np.ndarray, wanted: np.ndarray) -> None:
        while len(records):
            if self._transposer is None:
                self._pools = self._pools or {
                    f: BufferPool(records.dtype[f], self._capacity) for f in self._fields
                }
                self._filling = {field: pool.take() for field, pool in self._pools.items()}
                self._transposer = Transposer(records.dtype, self._filling)
            records = records[self._transposer.add(records, wanted) :]
            if self._transposer.rows == self._capacity:
                self.flush()

    def flush(self) -> None:
        transposer = self._transposer
        if transposer is None or not (rows := transposer.rows):
            return
        if rows < self._capacity // 4:  # a small batch must not keep whole buffers alive
            filled = {field: array[:rows].copy() for field, array in self._filling.items()}
            transposer.clear()
        else:
            filled = {field: array[:rows] for field, array in self._filling.items()}
            self._transposer, self._filling = None, {}
        columns = [
            vocabulary.coded(filled[field]) if vocabulary else (filled[field], None)
            for field, vocabulary in zip(self._fields, self._vocabularies, strict=True)
        ]
        self.rows += rows
        self._emit(self.table.name, Rows(self.schema, *zip(*columns, strict=True)))
