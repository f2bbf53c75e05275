"""Each view against values worked out from its definition."""

import pytest

from tests.rebuild.sql.days import add, amend, answer, bust, close, dataset, delete, execute, hidden, replace

both_prices = pytest.mark.parametrize("prices", ["decimal", "float"])


@both_prices
def test_bars(tmp_path, prices):
    steps = [
        hidden(1, 50, 9.00, 1),  # an odd lot
        hidden(2, 200, 10.02, 2),
        hidden(2, 100, 10.05, 3, midpoint_book=1),
        hidden(3, 900, 12.00, 4),
        hidden(4, 100, 11.00, 5),
        execute(59.999999, 77, 400, 6),  # an unknown order
        hidden(60, 30, 10.10, 7),
        *(bust(61, 4), amend(62, 4, 100, 12.00), amend(63, 5, 500, 8.00), amend(64, 5, 150, 10.00)),
    ]
    data = dataset(tmp_path, steps, prices=prices)
    # The first VWAP is (450 + 2004 + 1005 + 1500) / 500.
    assert answer(data, "SELECT * EXCLUDE (venue, date, stale) FROM bars(INTERVAL 1 MINUTE)") == [
        ("AAA", 0, 10.02, 10.05, 10.00, 10.00, 900, 9.918, 5, 100, 400),
        ("AAA", 60, None, None, None, None, 30, 10.10, 1, 0, 0),
    ]
    assert answer(data, "SELECT start, shares FROM bars('1 day')") == [(-10 * 3600, 930)]


@both_prices
def test_spreads(tmp_path, prices):
    steps = [
        add(2, 1, "B", 100, 10.00),
        add(4, 2, "S", 300, 10.04),
        add(8, 3, "B", 500, 10.03),
        delete(23, 2),
        add(24, 4, "S", 100, 10.02),  # crossed
        *(delete(25, 4), delete(25, 3), delete(25, 1), add(41, 5, "S", 200, 10.00), close(43)),
    ]
    query = "SELECT start, seconds, spread, bid_shares, ask_shares, crossed_seconds FROM spreads('10s')"
    assert answer(dataset(tmp_path, steps, prices=prices), query) == [
        (0, 6, 0.03, 200, 300, 0),
        (10, 10, 0.01, 500, 300, 0),
        (20, 3, 0.01, 500, 250, 1),
        (40, 0, None, None, 200, 0),
    ]


TRADING = [
    *(add(1, 1, "B", 100, 10.00), add(1, 2, "S", 100, 10.02), add(1, 3, "S", 300, 10.06)),
    execute(2, 2, 100, 1),
    execute(2, 3, 100, 2, price=10.03),
    hidden(2.5, 100, 10.02, 3, midpoint_book=1),
    hidden(3, 100, 10.01, 4),
    *(delete(3.05, 1), close(62.2)),
]


@both_prices
def test_executions_against_the_venues_own_quotes(tmp_path, prices):
    columns = "bid_price, ask_price, side, effective_spread, improvement, markout_100ms, markout_1s, mid_1min"
    data = dataset(tmp_path, TRADING, prices=prices, model="continuous")
    assert answer(data, f"SELECT {columns} FROM executions") == [
        (10.00, 10.02, "buy", 0.02, None, -0.01, -0.01, None),
        (10.00, 10.06, "buy", 0, None, 0, 0, None),
        (10.00, 10.06, None, 0.02, None, None, None, None),
        (10.00, 10.06, "sell", 0.04, None, None, None, None),
    ]


def test_executions_against_the_nbbo_at_lynx_and_at_omega(tmp_path):
    quotes = [
        (0, 9.00, 9.50),
        (0, 10.00, 10.03),
        (2.1, 10.00, 10.04),
        (2.9, 10.05, 10.04),
        (50, 10.10, 10.12),
    ]
    dataset(tmp_path, TRADING, quotes=quotes)
    data = dataset(tmp_path, TRADING, venue="omega")
    query = (
        "SELECT mid, effective_spread, improvement, markout_100ms, markout_1s, markout_1min FROM executions"
    )
    assert answer(data, query, venue="lynx") == [
        (10.015, 0.01, 0.01, 0, None, -0.09),
        (10.015, 0.03, 0, 0.01, None, -0.08),
        (10.02, 0, 0.02, None, None, None),
        (None,) * 6,
    ]
    assert answer(data, query, venue="omega")[0] == (10.015, 0.01, 0.01, 0, None, None)


def test_lifetimes(tmp_path):
    steps = [
        *(add(1, 1, "B", 300, 10.00), add(2, 2, "B", 200, 10.00), add(2, 3, "B", 40, 10.00)),
        execute(3, 1, 100, 1),
        replace(4, 2, 2, 200, 10.01),
        add(5, 4, "B", 100, 10.00),
        *(replace(6, 2, 5, 500, 10.00), replace(7, 5, 6, 400, 10.00)),
        add(8, 2, "B", 100, 10.00),  # a number that is free again
        *(execute(9, 6, 100, 2), execute(10, 6, 300, 3), bust(11, 2), delete(12, 1)),
        add(13, 4, "S", 100, 10.05),  # and one that is not
    ]
    columns = "order_id, shares_ahead, end_ts, seconds, end_reason, last_order_id, replaces, executed_shares"
    assert answer(dataset(tmp_path, steps), f"SELECT {columns} FROM lifetimes ORDER BY seq") == [
        (1, 0, 12, 11, "cancelled", 1, 0, 100),
        (2, 300, 10, 8, "filled", 6, 3, 300),
        (3, 0, None, None, "open", 3, 0, 0),
        (4, 200, 13, 8, "removed", 4, 0, 0),
        (2, 700, None, None, "open", 2, 0, 0),
        (4, 0, None, None, "open", 4, 0, 0),
    ]


def test_a_long_chain_of_replaces_is_one_life(tmp_path):
    steps = [add(0, 1, "B", 100, 10.00), *(replace(n, n, n + 1, 100, 10.00) for n in range(1, 300))]
    query = "SELECT order_id, last_order_id, replaces FROM lifetimes"
    assert answer(dataset(tmp_path, steps), query) == [(1, 300, 299)]


def test_match_events(tmp_path):
    steps = [
        *(hidden(1, 100, 10.00, 1), hidden(1.00005, 300, 10.00, 2, midpoint_book=1)),
        *(hidden(1.004, 200, 10.00, 3), hidden(1.012, 500, 10.00, 4), bust(2, 3), amend(2, 4, 400, 10.00)),
    ]
    columns = "ts, length_us, interval_us, symbols, trades, visible_shares, midpoint_shares"
    assert answer(dataset(tmp_path, steps), f"SELECT {columns} FROM match_events") == [
        (1, 50, None, 1, 2, 100, 300),
        (1.004, 0, 4000, 1, 0, 0, 0),
        (1.012, 0, 8000, 1, 1, 400, 0),
    ]


def test_a_second_session_reuses_every_number(tmp_path):
    first = [
        add(1, 1, "B", 500, 10.00),
        add(1, 2, "S", 100, 10.02),
        execute(2, 1, 100, 1),
        hidden(3, 100, 10.01, 2),
    ]
    second = [add(11, 1, "B", 200, 20.00), execute(12, 1, 200, 1), amend(13, 1, 100, 20.00)]
    second += [add(14, 2, "B", 100, 19.00), bust(15, 2), close(20)]  # that trade was in the first session
    data = dataset(tmp_path, first, second)
    assert answer(data, "SELECT open, close, shares FROM bars('1h')") == [(10.00, 20.00, 300)]
    assert answer(data, "SELECT bid_price, ask_price FROM executions") == [
        (10, 10.02),
        (10, 10.02),
        (20, None),
    ]
    assert answer(data, "SELECT price, end_reason, executed_shares FROM lifetimes ORDER BY price") == [
        (10.00, "removed", 100),
        (10.02, "removed", 0),
        (19.00, "open", 0),
        (20.00, "filled", 100),
    ]
    assert answer(data, "SELECT seconds, spread FROM spreads('1h')") == [(2, 0.02)]


def test_a_clock_that_steps_back_does_not_reorder_the_feed(tmp_path):
    steps = [
        add(5, 1, "B", 100, 10.00),
        add(5, 2, "B", 100, 10.01),
        execute(5, 2, 100, 1),
        execute(4, 1, 100, 2),
    ]
    data = dataset(tmp_path, steps)
    assert answer(data, "SELECT bid_price FROM executions") == [(10.01,), (10.00,)]
    assert answer(data, "SELECT open, close FROM bars('1h')") == [(10.01, 10.00)]


def test_stale_rows_are_kept_and_marked(tmp_path):
    steps = [
        add(1, 1, "B", 300, 10.00),
        execute(2, 1, 100, 1),
        add(3, 2, "B", 100, 9.00),
        execute(70, 1, 100, 2),
    ]
    data = dataset(tmp_path, steps, lost=[4])
    assert answer(data, "SELECT shares, stale FROM bars('1 minute')") == [(100, False), (100, True)]
    assert answer(data, "SELECT executed_shares, stale FROM lifetimes") == [(200, True)]
