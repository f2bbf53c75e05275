"""docs/books.md, python.md and recipes.md, run as written. The answers are worked out another way."""

import re
from collections import Counter, defaultdict
from itertools import pairwise

import duckdb
import pytest

import lynxbook
from tests.conftest import ROOT
from tests.docs.pages import blocks, typed


def test_books():
    ladder, _, exported = typed("books.md")
    assert [ladder] == blocks("books.md", "text")
    assert "MAPL_2026-01-15_34200000_57600000_message_10.csv" in exported


def test_python(capsys):
    exec("".join(blocks("python.md", "python")), {})
    assert len(capsys.readouterr().out.splitlines()) > 2
    page = (ROOT / "docs/python.md").read_text()
    assert [name for name in lynxbook.__all__ if not re.search(rf"`{name}\b", page)] == []


@pytest.fixture
def data():
    typed("recipes.md")
    return lynxbook.open_dataset("books")


def python_answers(library):
    for block in blocks("recipes.md", "python"):
        if ("polars" in block) == (library == "polars"):
            exec(block, names := {})
            yield names["answer"]


def test_duckdb_recipes(data):
    improved, book, brokers = (duckdb.sql(block).fetchall() for block in blocks("recipes.md", "sql"))
    shares, dollars, sides = Counter(), Counter(), defaultdict(Counter)
    for trade in data.table("trades").to_pylist():
        if trade["display_price"] not in (None, trade["price"]):
            better = (trade["display_price"] - trade["price"]) * (1 if trade["aggressor"] == "buy" else -1)
            shares[trade["symbol"]] += trade["shares"]
            dollars[trade["symbol"]] += trade["shares"] * better
        for side in ("buy", "sell") * (trade["book"] == "midpoint"):
            sides[trade[f"{side}_broker"]][side] += trade["shares"]
    assert improved == [(symbol, shares[symbol], dollars[symbol]) for symbol in sorted(shares)] != []
    assert (
        brokers == [(name, sides[name].get("buy"), sides[name].get("sell")) for name in sorted(sides)] != []
    )
    true = data.book("MAPL", "09:30:30")
    levels = [(level.price, level.shares) for level in (*reversed(true.asks), *true.bids)]
    assert [(price * 10_000, shares) for _, price, shares in book] == levels != []


def test_polars_recipes(data):
    spreads, shares = (dict(answer.rows()) for answer in python_answers("polars"))
    assert len(spreads) == len(shares) == 3
    for symbol in spreads:
        quotes = pairwise(data.table("bbo", "ts_event_ns,bid_price,ask_price", symbols=symbol).to_pylist())
        spans = [
            (float(quote["ask_price"] - quote["bid_price"]), after["ts_event_ns"] - quote["ts_event_ns"])
            for quote, after in quotes
            if None not in quote.values()
        ]
        assert spreads[symbol] == pytest.approx(sum(s * ns for s, ns in spans) / sum(ns for _, ns in spans))
        in_midpoint = data.table("midpoint", symbols=symbol)["cumulative_shares"][-1].as_py()
        assert shares[symbol] == pytest.approx(
            in_midpoint / sum(data.trades(symbols=symbol)["shares"].to_pylist())
        )


def test_pandas_recipes(data):
    imbalance, bars = python_answers("pandas")
    assert len(imbalance) > 50
    book = data.book("MAPL", "09:30")
    for instant, found in imbalance.items():
        book.advance(instant)
        bid, ask = (sum(level.shares for level in side[:5]) for side in (book.bids, book.asks))
        assert found == pytest.approx((bid - ask) / (bid + ask))
    trades = data.trades(symbols="MAPL", start="09:30:10", end="09:30:20")
    prices = list(map(float, trades["price"].to_pylist()))
    bar = [prices[0], max(prices), min(prices), prices[-1], sum(trades["shares"].to_pylist())]
    assert bars.at_time("09:30:10").to_numpy().tolist() == [bar]
