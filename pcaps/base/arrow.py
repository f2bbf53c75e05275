"""Conversions between numpy and Arrow arrays, through their buffers.

`Array.to_numpy`, `pa.array` and `pa.scalar` import pandas wherever it is installed, which takes longer than
a small conversion. Use these instead, and pass no Python value to an Arrow kernel.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa


def arrow_array(type: pa.DataType, values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    data = np.packbits(values, bitorder="little") if type == pa.bool_() else values
    bits = None if valid is None or valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(type, len(values), [bits, pa.py_buffer(data)])


def arrow_strings(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def byte_strings(column: pa.Array) -> list[bytes]:
    """A column of text or binary, with b"" for a null. `to_pylist` would make a scalar of each."""
    _, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets or bytes(4), np.int32, len(column) + 1, 4 * column.offset).tolist()
    joined = data.to_pybytes() if data else b""
    return [joined[start:end] for start, end in pairwise(bounds)]


def whole(column: pa.ChunkedArray) -> pa.Array:
    """The column as one array. It is copied only if it has several chunks."""
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def values(column: pa.Array, dtype: type, missing: float = 0) -> np.ndarray:
    """A column of fixed-width values, with `missing` for each null."""
    found: np.ndarray = np.frombuffer(column.buffers()[1] or b"", dtype, column.offset + len(column))
    found = found[column.offset :]
    return np.where(_bits(column, 0), found, missing) if column.null_count else found


def holds(condition: pa.Array) -> np.ndarray:
    """A column of booleans as a mask, in which a null is false."""
    true = _bits(condition, 1)
    return true & _bits(condition, 0) if condition.null_count else true


def _bits(column: pa.Array, buffer: int) -> np.ndarray:
    packed = np.frombuffer(column.buffers()[buffer] or b"", np.uint8)
    bits = np.unpackbits(packed, count=column.offset + len(column), bitorder="little")
    return bits[column.offset :].view(bool)
