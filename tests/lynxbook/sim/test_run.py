import datetime as dt
from collections import Counter
from decimal import Decimal

import duckdb
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import lynxbook
from lynxbook.sim.catalogue import MODELS

ORDERS = """ts,symbol,id,side,shares,price,type,tif,broker
2026-01-15T10:02:03.0552-05:00,NA,bid,buy,500,10.03,limit,day,79
2026-01-15T10:02:03.0554-05:00,NA,hit,sell,200,10.00,limit,eoc,7
2026-01-15T10:02:03.0556-05:00,NA,dark,buy,1000,,midpoint_peg,day,2
"""
NBBO = "ts,symbol,bid,ask\n2026-01-15T10:02:00-05:00,NA,10.00,10.03\n"
TRADE = ("bid", "hit", Decimal("10.03"), Decimal("10.01"), 200, "079", "007")


def truth(day, table):
    return pq.read_table(day.truth / f"{table}.parquet").to_pylist()


def trades(folder):
    names = ["buy_id", "sell_id", "price", "display_price", "shares", "buy_broker", "sell_broker"]
    return [
        tuple(row.values()) for row in pq.read_table(folder / "trades.parquet", columns=names).to_pylist()
    ]


@pytest.fixture
def own(tmp_path):
    """Writes the two files, and gives the arguments that name them."""

    def own(orders=ORDERS, nbbo=NBBO, encoding="utf-8"):
        (tmp_path / "orders.csv").write_text(orders, encoding)
        (tmp_path / "nbbo.csv").write_text(nbbo)
        return {"out": tmp_path / "out", "orders": tmp_path / "orders.csv", "nbbo": tmp_path / "nbbo.csv"}

    return own


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return lynxbook.simulate(tmp_path_factory.mktemp("day"), seed=4, size=1_500, seconds=20, level1=True)


def test_own_orders_give_their_trade_and_both_books(own):
    day = lynxbook.simulate(**own())
    assert trades(day.truth) == [TRADE]
    query = f"""SELECT book, side, price, shares, displayed FROM '{day.truth}/depth.parquet'
        WHERE ts <= '2026-01-15 10:03:00-05' AND "until" > '2026-01-15 10:03:00-05' ORDER BY book"""
    assert duckdb.sql(query).fetchall() == [
        ("midpoint", "buy", None, 1000, 0),
        ("visible", "buy", Decimal("10.03"), 300, 300),
    ]


def test_orders_as_a_spreadsheet_saves_them(own, run):
    saved = (
        "My orders\n\nTime;Ticker;Order ID;Side;Qty;Limit Price;Order Type;Time in force;Dealer\n"
        "10:02:03,0554;na;hit;S;200;10,00;;EOC;7\n;;;;;;;;\n10:02:03,0552;NA;bid;Buy;500;10,03;Limit;DAY;079\n"
        "10:02:04;NA;odd;Buy;50;;Midpoint Peg;;\n"
    )
    arguments = [f"--{name}={path}" for name, path in own(saved, encoding="utf-16").items()]
    assert "--orders-zone" in run("simulate", *arguments, "--date=2026-01-15", status=1).stderr
    done = run("simulate", *arguments, "--date=2026-01-15", "--orders-zone=America/Toronto")
    assert "1 rejected: Lynx takes only whole board lots of 100" in done.stderr
    assert trades(own()["out"] / "lynx-truth") == [TRADE]


def test_orders_from_parquet(own):
    files = own()
    table = pyarrow.csv.read_csv(
        files["orders"], convert_options=pyarrow.csv.ConvertOptions(null_values=[""])
    )
    pq.write_table(table, parquet := files["orders"].with_suffix(".parquet"))
    assert trades(lynxbook.simulate(**files | {"orders": parquet}).truth) == [TRADE]


@pytest.mark.parametrize("name", MODELS)
def test_a_random_days_files_make_the_same_trades_again(name, tmp_path):
    venue, model = ("lynx", name[5:]) if name.startswith("lynx-") else (name, None)
    first = lynxbook.simulate(tmp_path / "first", venue=venue, model=model, seed=2, size=600, symbol_count=2)
    files = {"orders": first.orders, "nbbo": first.nbbo}
    again = lynxbook.simulate(tmp_path / "again", venue=venue, model=model, seed=2, **files)
    assert first.trades > 20
    assert truth(again, "trades") == truth(first, "trades")


def test_depth_is_the_sum_of_the_orders_at_any_moment(day):
    orders, depth = truth(day, "orders"), truth(day, "depth")
    books = set()
    for moment in [row["ts"] for row in orders[::97]]:
        summed = Counter()
        for row in orders:
            if row["ts"] <= moment < row["until"]:
                price = row["limit_price" if row["book"] == "midpoint" else "executable_price"]
                summed[row["symbol"], row["book"], row["side"], row["tif"], price] += row["remaining"]
        levels = [row for row in depth if row["ts"] <= moment < row["until"]]
        keys = ("symbol", "book", "side", "tif", "price")
        assert Counter({tuple(map(row.get, keys)): row["shares"] for row in levels}) == summed
        books |= {row["book"] for row in levels}
    assert books == {"visible", "midpoint"}


def test_a_day_is_replaced_only_when_asked(tmp_path):
    first = lynxbook.simulate(tmp_path, venue="lynx-l1", size=50, seconds=1)
    assert b"LYNXSIM1" in first.level1.read_bytes()
    with pytest.raises(lynxbook.LynxbookError, match="--overwrite"):
        lynxbook.simulate(tmp_path, size=50, seconds=1)
    second = lynxbook.simulate(tmp_path, size=50, seconds=1, date=dt.date(2026, 7, 2), overwrite=True)
    assert set(tmp_path.iterdir()) == {second.capture, second.nbbo, second.orders, second.truth}
    assert second.nbbo.read_text().splitlines()[1].startswith("2026-07-02T09:30:00.000001-04:00")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"venue": "nasdaq"}, "no model of 'nasdaq'"),
        ({"venue": "omega", "model": "2020"}, "no '2020' model"),
        ({"venue": "matchnow", "level1": True}, "Level 1"),
        ({"loss": 5}, "--loss is from 0 to 1"),
        ({"loss": float("nan")}, "--loss"),
        ({"seed": -1}, "--seed"),
        ({"size": 0}, "--size"),
        ({"size": 10**9}, "at most 1,000,000"),
        ({"date": "15/01/2026"}, "not a date"),
        ({"date": "2150-01-15"}, "1990 to 2099"),
        ({"match_interval_ms": 6}, "--match-interval-ms"),
        ({"model": "batch"}, "continuous or 2020"),
        ({"orders_zone": "UTC"}, "Name it with --orders"),
        ({"orders": "orders.csv"}, "go together"),
        ({"orders": "orders.csv", "nbbo": "nbbo.csv", "size": 5}, "random day"),
    ],
)
def test_wrong_options_write_nothing(options, cause, tmp_path):
    with pytest.raises(lynxbook.LynxbookError, match=cause):
        lynxbook.simulate(tmp_path / "out", **options)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("orders", "nbbo", "cause"),
    [
        (ORDERS.replace("sell", "short"), NBBO, r"line 3, column 'side': 'short' is not one of buy"),
        (ORDERS.replace(",NA,hit", ",=1+1,hit"), NBBO, "line 3, column 'symbol'"),
        (ORDERS.replace(",NA,hit", ",,hit"), NBBO, "line 3, column 'symbol'"),
        (ORDERS.replace("15T10:02:03.0556", "16T10:02:03.0556"), NBBO, "one day at a time"),
        (ORDERS.replace("broker", "previous_close").replace(",79", ",-1"), NBBO, "line 2.*is negative"),
        (ORDERS.splitlines()[0], NBBO, "no orders"),
        (ORDERS, NBBO.replace("NA", "TD"), "no quote on 2026-01-15"),
        (ORDERS, NBBO.replace("01-15", "01-14"), "no quote on 2026-01-15"),
    ],
)
def test_bad_files_name_the_cause(orders, nbbo, cause, own):
    with pytest.raises(lynxbook.LynxbookError, match=cause):
        lynxbook.simulate(**own(orders, nbbo))


def test_orders_outside_the_hours_and_unquoted_symbols_are_reported(own):
    day = lynxbook.simulate(**own(ORDERS + "2026-01-15T16:00:00-05:00,TD,late,buy,100,80,,,\n"))
    assert day.rejections == (("the venue is closed", 1),)
    assert [warning.endswith("no quote for TD.") for warning in day.warnings] == [True]


def test_a_negative_limit_is_rejected_and_does_not_stand_in_for_the_close(own):
    day = lynxbook.simulate(**own(ORDERS + "2026-01-15T11:00:00-05:00,TD,typo,buy,100,-80,,,\n"))
    assert day.rejections == (("the feed cannot carry that value of price", 1),)


def test_the_ignored_columns_of_an_orders_file_are_listed(own):
    orders = "ts,symbol,side,Qty,price,iceberg,Note\n2026-01-15T10:02:03-05:00,XYZ,buy,500,10,100,\n"
    nbbo = "ts,symbol,bid,ask\n2026-01-15T10:00:00-05:00,XYZ,10,10.03\n"
    (warning,) = lynxbook.simulate(**own(orders, nbbo)).warnings
    assert "were ignored: 'iceberg', 'Note'." in warning


def test_inputs_late_in_the_evening_do_not_keep_the_feed_up(own):
    orders = ORDERS.replace("broker", "broker,action").replace(",79", ",79,").replace(",7\n", ",7,\n")
    orders = orders.replace(",2\n", ",2,\n") + "2026-01-15T22:00:00-05:00,NA,hit,,,,,,,bust\n"
    day = lynxbook.simulate(**own(orders))
    assert day.rejections == (("the venue is closed", 1),)
    last = list(lynxbook.messages(day.capture))[-1]
    assert (last["code"], last["time"]) == ("C", 21 * 3600 * 10**9)  # 16:00 in Toronto
