"""Arrow arrays over numpy memory. `pyarrow.array` would import pandas wherever that is installed."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa


def arrow_array(type: pa.DataType, values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    data = np.packbits(values, bitorder="little") if type == pa.bool_() else values
    bits = None if valid is None or valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(type, len(values), [bits, pa.py_buffer(data)])


def arrow_strings(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.Array.from_buffers(
        pa.string(), len(texts), [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    )
