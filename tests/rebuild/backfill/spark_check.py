"""Spark, with its default settings, and DuckDB read the same totals. `make test-spark` runs this."""

import duckdb
import pytest
from pyspark.sql import SparkSession

import lynxbook
from tests.network import LOOPBACK
from tests.rebuild.backfill.archive import DATES

VENUES = ("lynx", "omega")
TOTALS = {
    "trades": "sum(shares), sum(price * shares), count(distinct symbol), count(aggressor), max(ts_event_ns)",
    "orders": "sum(shares), sum(price), count(distinct order_id), count(case when odd_lot then 1 end)",
    "bbo": "sum(bid_price), sum(ask_shares), count(ask_price), max({micros}(ts))",
}


@pytest.fixture(scope="module")
def spark():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", LOOPBACK)
        private = {
            "spark.driver.host": LOOPBACK,
            "spark.driver.bindAddress": LOOPBACK,
            "spark.ui.enabled": False,
        }
        with SparkSession.builder.master("local[2]").config(map=private).getOrCreate() as session:
            yield session


def test_spark_and_duckdb_agree(spark, tmp_path):
    for seed, day in enumerate(DATES[:3]):
        for venue in VENUES:
            lynxbook.simulate(tmp_path / f"in/{venue}-{day}", venue=venue, date=day, seed=seed, size=500)
    out = tmp_path / "out"
    summary = lynxbook.convert(tmp_path / "in/*/*.pcap", out, jobs=2)
    assert len(summary.days) == 3 * len(VENUES)

    for table in summary.days[0].rows:
        frame = spark.read.parquet(str(out / table))
        frame.createOrReplaceTempView(table)
        duckdb.read_parquet(f"{out}/{table}/*/*/*.parquet", hive_partitioning=True).create_view(table)
        query = (
            f"select date, venue, count(*), {TOTALS.get(table, '0')} from {table} group by 1, 2 order by 1, 2"
        )
        by_spark = [tuple(row) for row in spark.sql(query.format(micros="unix_micros")).collect()]
        assert by_spark == duckdb.sql(query.format(micros="epoch_us")).fetchall()
        written = [(day.date, day.venue, day.rows[table]) for day in summary.days if day.rows[table]]
        assert [row[:3] for row in by_spark] == written
        assert len(frame.limit(5).collect()) == min(
            5, sum(rows for *_, rows in written)
        )  # every column decodes
        assert table not in TOTALS or len(written) == len(summary.days)
