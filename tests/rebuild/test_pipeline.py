from collections import defaultdict

import pyarrow as pa
import pytest

import lynxbook
from itch.dialects.tradelogiq import LEVEL2
from itch.events import Gap, LateStart, Messages, Snapshot
from itch.framing import QTP_PACKET
from itch.venues import VENUES
from pcaps.base.errors import LimitError
from rebuild import pipeline
from rebuild.book.order_book import OrderBook, book_of_records
from rebuild.book.order_table import OrderTable
from rebuild.book.orders import Orders
from rebuild.options import Options
from rebuild.pipeline import Rebuilder
from rebuild.tables.batch_builder import as_read
from tests.rebuild import reference
from tests.tables import rows, small_row_groups, table, tuples
from tests.traffic import DATE, LINE_A, LINE_B, SYMBOLS, build, on_line, random_day, write_capture


def queues(book):
    return [
        (order.order_id, order.side, order.price, order.shares, order.broker, order.odd_lot) for order in book
    ]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["omega", "nasdaq"])
def test_compiled_path_agrees_with_construct_and_orderbook_on_lossy_lines(tmp_path, monkeypatch, name, seed):
    monkeypatch.setattr(pipeline, "STEP", 61)
    small_row_groups(monkeypatch, 97)
    venue = VENUES[name]
    day = random_day(venue.dialect, seed, 1200)
    lines = [on_line(day, line, "S", seed, 0.1 * seed, dialect=venue.dialect) for line in (LINE_A, LINE_B)]
    out = tmp_path / "out"
    (summary,) = lynxbook.convert(
        write_capture(tmp_path / "x", *lines), out, venue=name, tables="default,levels"
    ).days

    packets = [QTP_PACKET.parse(payload) for line in lines for _, _, payload in line]
    arrived = {seq: raw for packet in packets for seq, raw in enumerate(packet.messages, packet.sequence)}
    expected = reference.Reference(venue)
    for seq in sorted(arrived):
        expected.take(seq, arrived[seq])
    assert rows(out, "orders", *reference.ORDER_COLUMNS) == expected.orders
    assert rows(out, "trades", *reference.TRADE_COLUMNS) == expected.trades
    assert sorted(rows(out, "bbo", *reference.BBO_COLUMNS)) == sorted(expected.bbo)
    assert rows(out, "levels", *reference.LEVEL_COLUMNS) == expected.levels
    assert {kind: summary.anomalies.get(kind, 0) for kind in expected.anomalies} == dict(expected.anomalies)
    listed = [
        seq for first, last in rows(out, "gaps", "first_seq", "last_seq") for seq in range(first, last + 1)
    ]
    assert listed == [seq for seq in range(min(arrived), len(day) + 1) if seq not in arrived]

    replayed = defaultdict(OrderBook)
    for row in table(out, "orders").to_pylist():
        replayed[row["symbol"]].apply(row)
    for instrument, book in expected.books.items():
        assert queues(replayed[expected.symbol(instrument)]) == queues(book)
    assert not any(book.anomalies for book in replayed.values())


class Day:
    """Sends messages straight to a Rebuilder, and collects its batches."""

    def __init__(self, venue="omega", **options):
        self.batches, self.seq = defaultdict(list), 0
        emit = lambda name, batch: self.batches[name].append(as_read(batch.arrow()))  # noqa: E731
        self.rebuilder = Rebuilder(VENUES[venue], DATE, Options.checked(**options), emit)
        self.send("R", symbol="AAA", board_lot=100)

    def send(self, type, **fields):
        self.seq += 1
        self.rebuilder.handle(Messages.of([self.message(type, **fields)], self.seq))

    def message(self, type, **fields):
        defaults = {"instrument": 1, "time": self.seq, "side": "B", "shares": 100, "price": 10_000}
        return build(LEVEL2, type, **defaults | fields)

    def rows(self, name, *columns):
        self.rebuilder.flush()
        return tuples(pa.Table.from_batches(self.batches[name]), *columns) if self.batches[name] else []

    def queue(self):
        return self.rebuilder.orders_of("AAA")["order"].tolist()


def test_deep_books_keep_every_level_and_queue():
    venue = VENUES["omega"]
    adds = [
        build(LEVEL2, "A", instrument=1, order=10**6 + n, side="B", shares=100, price=1 + n * 7919 % 900)
        for n in range(900)
    ]
    deletes = [build(LEVEL2, "D", instrument=1, order=10**6 + n * 4801 % 900) for n in range(900)]
    day = random_day(LEVEL2, 5, 1500, untidy=False, prices=400)
    compiled, expected = Day(tables="levels,bbo"), reference.Reference(venue)
    for seq, raw in enumerate([*day[:4], *adds, *deletes[:890], *day[4:]], 1):
        compiled.rebuilder.handle(Messages.of([raw], seq))
        expected.take(seq, raw)
    assert compiled.rows("levels", *reference.LEVEL_COLUMNS) == expected.levels
    assert compiled.rows("bbo", *reference.BBO_COLUMNS) == expected.bbo
    for instrument, symbol in SYMBOLS.items():
        book = book_of_records(compiled.rebuilder.orders_of(symbol), compiled.rebuilder.decoder.brokers)
        assert queues(book) == queues(expected.books[instrument])


@pytest.mark.parametrize(
    ("change", "queue"),
    [({}, [1, 2]), ({"shares": 100}, [1, 2]), ({"shares": 300}, [2, 1]), ({"new_order": 3}, [2, 3])],
)
def test_a_replace_keeps_its_priority_only_if_it_keeps_its_number_and_does_not_grow(change, queue):
    day = Day()
    day.send("A", order=1, shares=200)
    day.send("A", order=2)
    day.send("U", **{"order": 1, "new_order": 1, "shares": 200} | change)
    assert day.queue() == queue


def test_odd_lots_may_cross_the_book_and_stay_out_of_it():
    day = Day(tables="default,levels")
    day.send("A", order=1, side="S")
    day.send("A", order=2, shares=99, price=20_000)
    day.send("E", order=2, shares=9)
    assert day.rows("orders", "odd_lot") == [(False,), (True,), (True,)]
    assert day.rows("trades", "book") == [("odd_lot",)]
    assert day.rows("bbo", "seq") == day.rows("levels", "seq") == [(2,)]
    assert day.rows("anomalies", "kind") == []


@pytest.mark.parametrize(("halt", "resume"), [(("H", "state", "H"), "T"), (("S", "code", "B"), "R")])
def test_orders_that_outlast_a_halt_are_deleted_when_trading_resumes(halt, resume):
    day, (type, field, halted) = Day(), halt
    for order in (1, 2, 3):
        day.send("A", order=order)
    day.send(type, **{field: halted})
    day.send("D", order=2)
    day.send("A", order=4)
    day.send(type, **{field: resume})
    assert day.rows("orders", "seq", "order_id", "synthetic")[-2:] == [(8, 1, True), (8, 3, True)]
    assert day.rows("bbo", "seq", "bid_orders")[-2:] == [(7, 3), (8, 1)]
    assert day.queue() == [4]


def test_a_snapshot_replaces_the_books_and_ends_staleness():
    day = Day()
    day.send("A", order=1)
    day.rebuilder.handle(Gap(3, 9, 0))
    day.seq = 9
    day.send("A", order=2)
    day.rebuilder.handle(
        Snapshot(10, 77, Messages.of([day.message("A", order=order) for order in (5, 2, 6)]))
    )
    day.send("D", order=5)
    assert day.rows("orders", "seq", "action", "order_id", "synthetic", "stale") == [
        (2, "add", 1, False, False),
        (10, "add", 2, False, True),
        *((10, "delete", order, True, False) for order in (1, 2)),
        *((10, "add", order, True, False) for order in (5, 2, 6)),
        (11, "delete", 5, False, False),
    ]
    assert day.rows("bbo", "seq", "bid_orders") == [(2, 1), (10, 2), (10, 3), (11, 2)]


def test_a_new_session_starts_clean_and_renames():
    day = Day()
    day.rebuilder.handle(LateStart(2))
    day.send("A", order=1)
    day.rebuilder.new_session()
    day.send("A", order=1, shares=5)
    assert day.rows("orders", "symbol", "action", "synthetic", "odd_lot", "stale") == [
        ("AAA", "add", False, False, True),
        ("AAA", "delete", True, False, True),
        ("#1", "add", False, False, False),
    ]


@pytest.mark.parametrize(("next_s", "anomalies"), [(10, [(3, "clock_step")]), (3599, []), (3700, [])])
def test_a_session_that_is_stamped_before_the_last_one_ended_is_a_clock_step(next_s, anomalies):
    day = Day()
    day.send("A", order=1, time=3600 * 10**9)  # as the last message, it passes for a quiet spell
    day.rebuilder.new_session()
    day.send("R", symbol="AAA", board_lot=100, time=next_s * 10**9)
    day.send("A", order=1, time=next_s * 10**9)
    assert day.rows("anomalies", "seq", "kind") == anomalies


def test_corrections_status_and_raw():
    day = Day(tables="default,raw")
    day.send("Q", match=7, cross_type="I", bypass="Y", settlement="0", buy_broker=2, sell_broker=2)
    day.send("M", match=7, old_price=10_000, price=10_050, shares=200)
    day.send("B", match=7)
    day.send("H", state="Z", reason="R")
    day.send("S", code="M")
    assert day.rows("trades", "conditions") == [("cross_type=I,bypass=Y,settlement=0",)]
    assert day.rows("corrections", "symbol", "action", "match_id", "price", "shares") == [
        ("AAA", "amend", 7, 10_050, 200),
        ("AAA", "bust", 7, None, None),
    ]
    assert day.rows("status", "symbol", "kind", "code", "state", "reason") == [
        ("AAA", "trading_action", None, "Z", "R"),
        (None, "system_event", "M", None, None),
    ]
    assert day.rows("instruments", "symbol", "instrument", "board_lot", "currency") == [("AAA", 1, 100, None)]
    assert day.rows("raw_tradelogiq_amendment", "seq", "old_price", "price") == [(3, 10_000, 10_050)]


def test_anomalies_are_all_counted_but_listed_only_up_to_a_cap():
    day = Day()
    day.send("A", order=1, side="S")
    day.send("A", order=2, price=10_100)
    day.send("A", order=3, side="?")
    day.send("A", order=4, shares=0)
    day.rebuilder.handle(Messages.of([b"?", b"A"] + [day.message("D", order=9)] * 1500, 6))
    kinds = ["crossed_book", "unknown_side", "empty_order", "unknown_type", "short_message"]
    unknown = ["unknown_order"] * 105 + ["unknown_order_flood"] + ["unknown_order"] * 895
    assert day.rows("anomalies", "kind") == [(kind,) for kind in kinds + unknown]
    assert day.rebuilder.quality.counts == dict.fromkeys(kinds + unknown, 1) | {"unknown_order": 1499}


def test_too_many_resting_orders_are_refused():
    day, orders = Day(), Orders(False, OrderTable(limit=10))
    messages = Messages.of([day.message("A", order=order) for order in range(11)])
    with pytest.raises(LimitError, match="More than 10 orders"):
        orders.apply(day.rebuilder.decoder.decode(messages), messages.index)
