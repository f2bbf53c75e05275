"""Our files against four independent readers. The expected table is built by pyarrow from plain values."""

import io
import random
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rebuild.parquet import thrift
from rebuild.parquet.file import encode_row_group
from rebuild.parquet.pages import DELTAS, INDICES, PageEncoder
from rebuild.tables.rows import Rows
from tests.rebuild.parquet.random_rows import random_rows, written


def read(content):
    return pq.read_table(pa.BufferReader(content), page_checksum_verification=True)


@pytest.mark.parametrize("lengths", [range(140), range(250, 262), [1023, 1024, 1025, 20_000], [0]], ids=str)
def test_every_reader_gets_back_what_was_written(lengths, tmp_path):
    chance = random.Random(len(lengths))
    groups, tables = zip(*(random_rows(chance, length) for length in lengths), strict=True)
    expected, path = pa.concat_tables(tables), tmp_path / "rows.parquet"
    path.write_bytes(written(groups))
    assert read(path.read_bytes()).equals(expected)
    with duckdb.connect() as database:
        assert database.read_parquet(str(path)).to_arrow_table().cast(expected.schema).equals(expected)
    assert pl.read_parquet(path).to_arrow().cast(expected.schema).equals(expected)
    frame = pd.read_parquet(path, dtype_backend="pyarrow")
    assert pa.Table.from_pandas(frame).cast(expected.schema).equals(expected)


@pytest.mark.parametrize("seed", range(8))
def test_arrow_batches_and_their_slices_are_written_like_rows(seed):
    rows, expected = random_rows(random.Random(seed), 77)
    (batch,) = expected.to_batches()
    assert read(written([batch[:3], batch[3:70], batch[70:]])).equals(expected)
    assert read(written([rows.arrow()[:9], rows.arrow()[9:]])).equals(expected)
    assert pa.table(rows.arrow()).cast(expected.schema).equals(expected)


@pytest.mark.parametrize("seed", range(8))
def test_statistics_are_those_that_pyarrow_writes(seed):
    rows, expected = random_rows(random.Random(seed), 50)
    pq.write_table(expected, theirs := io.BytesIO(), store_decimal_as_integer=True)
    ours, theirs = (pq.read_metadata(file).row_group(0) for file in (io.BytesIO(written([rows])), theirs))
    for number in range(ours.num_columns):
        found, right = ours.column(number).statistics, theirs.column(number).statistics
        assert found.null_count == right.null_count
        if right.physical_type == "INT64" and right.has_min_max:
            assert (found.min_raw, found.max_raw) == (right.min_raw, right.max_raw)


def test_a_flipped_bit_in_a_page_fails_its_checksum():
    content = bytearray(written([pa.record_batch({"seq": np.arange(1000) ** 2})]))
    content[100] ^= 1
    with pytest.raises(OSError, match="CRC checksum"):
        read(content)


def test_only_what_gains_is_compressed():
    noise = np.random.default_rng(1).integers(0, 2**40, 9000)
    content = written([pa.record_batch({"noise": noise, "cycle": noise[np.arange(9000) % 32]})])
    group = pq.read_metadata(io.BytesIO(content)).row_group(0)
    assert [group.column(n).compression for n in (0, 1)] == ["UNCOMPRESSED", "ZSTD"]


def test_the_schemas_metadata_is_kept():
    prices = pa.array([Decimal("1.5")], pa.decimal128(18, 4))
    batch = pa.record_batch({"price": prices}, metadata={"meaning.price": "In dollars"})
    assert read(written([batch])).schema.metadata == {b"meaning.price": b"In dollars"}


def test_the_examples_in_the_formats_specification():
    encoder = PageEncoder(8)
    # Deltas -2, -2, -2, 1, 1, 1, 1 are the least of them plus 0, 0, 0, 3, 3, 3, 3, in two bits each.
    deltas = encoder.encode(np.array([7, 5, 3, 1, 2, 3, 4, 5]), DELTAS, False, False)
    assert deltas.tobytes().hex(" ") == "80 01 04 08 0e 03 02 00 00 00 c0 3f 00 00 00 00 00 00"
    indices = encoder.encode(np.arange(8, dtype=np.int8), INDICES, False, False)
    assert indices.tobytes().hex(" ") == "03 03 88 c6 fa"


def test_thrift_fields_are_numbered_by_difference_and_zigzagged():
    fields = {1: -2, 2: None, 3: thrift.Int64(300), 4: [b"a"], 5: {1: True}}
    assert thrift.encode(fields).hex(" ") == "15 03 26 d8 04 19 18 01 61 1c 11 00 00"


@pytest.mark.parametrize("code", [-1, 2])
@pytest.mark.parametrize("length", [1, 100])
def test_a_text_code_outside_its_words_is_refused(code, length):
    schema = pa.schema([pa.field("side", pa.string(), False)])
    with pytest.raises(ValueError, match="there is no string"):
        encode_row_group(Rows(schema, [np.full(length, code, np.int32)], [pa.array(["buy", "sell"])]))
