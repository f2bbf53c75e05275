"""How a table's batches are encoded as Parquet."""

from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

# Round lots and best prices keep coming back, and deltas pack them badly.
FEW_VALUES = ("shares", "remaining", "bid_shares", "ask_shares", "bid_price", "ask_price")
# Their packed deltas are mostly noise. zstd's negative levels still find repeats, and skip its entropy coder.
NOISY = ("ts", "ts_event_ns", "seq", "order_id", "old_order_id", "price")
FILTERED_BY = ("ts", "seq")  # statistics cost time, and only these columns are ordered enough to gain


def parquet_writer(sink: Any, schema: pa.Schema) -> pq.ParquetWriter:
    """A writer for batches of `schema`. Dictionary columns are read back as plain strings."""
    texts = [f.name for f in schema if pa.types.is_dictionary(f.type) or f.type == pa.string()]
    coded = texts + [name for name in FEW_VALUES if name in schema.names]
    numbers = [f.name for f in schema if f.name not in coded and f.type not in (pa.bool_(), pa.float64())]
    return pq.ParquetWriter(
        sink,
        schema,
        compression="zstd",
        compression_level={name: -1 if name in NOISY else 1 for name in schema.names},
        use_dictionary=coded,
        column_encoding=dict.fromkeys(numbers, "DELTA_BINARY_PACKED"),
        store_decimal_as_integer=True,
        store_schema=False,
        write_batch_size=8192,
        max_rows_per_page=1 << 16,  # each page costs a new compressor
        write_statistics=[name for name in FILTERED_BY if name in schema.names],
    )
