"""Checks on the cells of a column, and the error that points at the first bad one."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pyarrow as pa

from pcaps.base.arrow import byte_strings, values

NOT_UTF_8 = "is not UTF-8. Save the file as UTF-8 or UTF-16"

T = TypeVar("T")


class BadCell(Exception):
    """A cell that cannot be read. `why` completes a sentence that starts with the cell's value."""

    def __init__(self, row: int, why: str, field: str | None = None) -> None:
        self.row, self.why = row, why
        self.field = field  # if the cell is in another column than the one being converted


def first(rows: np.ndarray) -> int:
    return int(rows.argmax())


def refuse(rows: np.ndarray, why: str) -> None:
    if rows.any():
        raise BadCell(first(rows), why)


def cast(column: pa.Array, kind: pa.DataType, why: str) -> pa.Array:
    """Casts a column. Arrow does not say which cell failed, so the bad cell is found by bisection."""
    try:
        return column.cast(kind)
    except pa.ArrowInvalid:
        low, high = 0, len(column)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            column[low:middle].cast(kind)
            low = middle
        except pa.ArrowInvalid:
            high = middle
    raise BadCell(low, why)


def distinct(column: pa.Array, read: Callable[[str], T]) -> tuple[np.ndarray, list[T]]:
    """Applies `read` once to each distinct text. Returns each cell's index in the results, and the results.

    A null is read as "". `read` rejects a text by raising ValueError with the reason.
    """
    encoded = column.cast(pa.string()).view(pa.binary()).dictionary_encode(null_encoding="encode")
    codes = values(encoded.indices, np.int32)
    results: list[T] = []
    try:
        results += map(read, map(bytes.decode, byte_strings(encoded.dictionary)))
    except ValueError as error:  # `results` has those before the bad one
        why = NOT_UTF_8 if isinstance(error, UnicodeDecodeError) else str(error)
        raise BadCell(first(codes == len(results)), why) from None
    return codes, results
