"""Encodes one column of a row group: a data page, after a dictionary page if it has one.

Text, float prices and columns with few values use a dictionary, flags are bits, and other numbers are deltas.
Every page has a checksum. The same `Rows` always give the same bytes, on whichever thread.
"""

import re
import struct
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from isal.isal_zlib import crc32

from itch.layout import PRICE_SCALE
from pcaps.base.zstd import zstd
from rebuild.parquet import thrift
from rebuild.parquet.pages import BITS, DELTAS, INDICES, INTERNED, PageEncoder, plain_strings
from rebuild.parquet.thrift import Int64

BOOLEAN, INT64, DOUBLE, BYTE_ARRAY = 0, 2, 5, 6
PLAIN, RLE, DELTA_BINARY_PACKED, RLE_DICTIONARY = 0, 3, 5, 8
UNCOMPRESSED, ZSTD = 0, 6
DATA_PAGE, DICTIONARY_PAGE = 0, 2

# Round lots and best prices recur, and deltas pack them badly.
FEW_VALUES = re.compile(r"shares|remaining|(bid|ask)_(price|(shares|orders)(_\d+)?)")
ROWS_PER_WORD = 4  # with fewer, a text column's dictionary has only the words that it uses
SAMPLE_BYTES = 8192
FRAME_BYTES = 16  # about what zstd adds to a page, so one that is shorter is not tried
WORTHWHILE = 0.85  # a page is compressed if that shrinks a sample of it to this fraction
# Packed values have few matches, so zstd seeks them only here and there. Its gain is from Huffman coding,
# which it would then drop but for ZSTD_c_literalCompressionMode, for which Python has no name.
PACKED_OPTIONS: dict[int, int] = {
    zstd.CompressionParameter.compression_level: 1,
    zstd.CompressionParameter.target_length: 32,
    zstd.CompressionParameter.hash_log: 10,
    1002: 1,
}

_thread = threading.local()


@dataclass(frozen=True)
class ColumnChunk:
    """`pieces` are the bytes to write. The data page starts `data_start` bytes into them."""

    pieces: list[Any]
    data_start: int
    size: int
    plain_size: int  # before compression
    metadata: dict[int, Any]  # the fields of ColumnMetaData that do not depend on its position
    statistics: dict[int, Any]

    def description(self, position: int) -> dict[int, Any]:
        """Its entry in the footer, if it is written at that position."""
        sizes = {6: Int64(self.plain_size), 7: Int64(self.size)}
        offsets = {9: Int64(position + self.data_start), 11: Int64(position) if self.data_start else None}
        return {2: Int64(0), 3: self.metadata | sizes | offsets | {12: self.statistics}}


def physical_type(type: pa.DataType) -> int:
    if pa.types.is_dictionary(type) or pa.types.is_string(type):
        return BYTE_ARRAY
    return BOOLEAN if pa.types.is_boolean(type) else DOUBLE if pa.types.is_float64(type) else INT64


def encode_column(field: pa.Field, values: np.ndarray, words: pa.Array | None) -> ColumnChunk:
    """`values` and `words` are a column of `Rows`."""
    rows, type = len(values), physical_type(field.type)
    if words is not None:
        encoding = INDICES if rows >= ROWS_PER_WORD * len(words) else INTERNED
    elif type == BOOLEAN:
        encoding = BITS
    else:
        encoding = INTERNED if type == DOUBLE or FEW_VALUES.fullmatch(field.name) else DELTAS
    encoder = _encoder_for(rows)
    data = encoder.encode(values, encoding, field.nullable, pa.types.is_timestamp(field.type))

    pages, used = [], DELTA_BINARY_PACKED if encoding == DELTAS and encoder.present else PLAIN
    if encoding in (INDICES, INTERNED) and encoder.present:
        least, most = encoder.bounds
        entries = encoder.distinct if encoding == INTERNED else np.arange(min(least, 0), most + 1)
        pages.append((DICTIONARY_PAGE, {7: {1: len(entries), 2: PLAIN}}, _dictionary(type, entries, words)))
        used = RLE_DICTIONARY
    pages.append((DATA_PAGE, {5: {1: rows, 2: used, 3: RLE, 4: RLE}}, data))

    compressed = _is_worth_compressing({kind: body for kind, _, body in pages})
    pieces, start, size, plain_size = [], 0, 0, 0
    for kind, details, body in pages:
        stored = _compressed(kind, body) if compressed else body.tobytes()
        checksum = (crc32(stored) ^ 2**31) - 2**31  # as a signed integer
        header = thrift.encode({1: kind, 2: len(body), 3: len(stored), 4: checksum} | details)
        pieces += [header, stored]
        start, size, plain_size = size, size + len(header) + len(stored), plain_size + len(header) + len(body)
    metadata = {
        1: type,
        2: sorted({PLAIN, RLE, used}),
        3: [field.name.encode()],
        4: ZSTD if compressed else UNCOMPRESSED,
        5: Int64(rows),
    }
    return ColumnChunk(pieces, start, size, plain_size, metadata, _statistics(type, rows, encoder))


def _encoder_for(rows: int) -> PageEncoder:
    if not hasattr(_thread, "encoder") or _thread.encoder.capacity < rows:
        _thread.encoder = PageEncoder(max(rows, 1 << 17))
        _thread.compressors = {
            DATA_PAGE: zstd.ZstdCompressor(options=PACKED_OPTIONS),
            DICTIONARY_PAGE: zstd.ZstdCompressor(1),
        }
    return _thread.encoder


def _compressed(kind: int, body: np.ndarray) -> bytes:
    return bytes(_thread.compressors[kind].compress(body, zstd.ZstdCompressor.FLUSH_FRAME))


def _dictionary(type: int, entries: np.ndarray, words: pa.Array | None) -> np.ndarray:
    if words is None:
        return (entries / PRICE_SCALE if type == DOUBLE else entries).view(np.uint8)
    _, offsets, text = words.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(words) + 1, 4 * words.offset)
    return plain_strings(bounds, np.frombuffer(text or b"", np.uint8), entries)


def _is_worth_compressing(bodies: dict[int, np.ndarray]) -> bool:
    """Judges by the middle of each page. Packed times and symbols are close to noise."""
    expected = 0.0
    for kind, body in bodies.items():
        if len(body) < FRAME_BYTES:
            expected += len(body) + FRAME_BYTES
            continue
        sample = body[max(len(body) - SAMPLE_BYTES, 0) // 2 :][:SAMPLE_BYTES]
        expected += len(body) * len(_compressed(kind, sample)) / len(sample)
    return expected < WORTHWHILE * sum(map(len, bodies.values()))


def _statistics(type: int, rows: int, encoder: PageEncoder) -> dict[int, Any]:
    nulls = {3: Int64(rows - encoder.present)}
    if type != INT64 or not encoder.present:
        return nulls
    least, most = encoder.bounds
    return nulls | {5: struct.pack("<q", most), 6: struct.pack("<q", least)}
