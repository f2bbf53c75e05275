"""Nasdaq Basic Canada's layouts, against bytes written out from the specification's offsets."""

import pytest

from itch.dialects.nasdaq_canada import BASIC, event_of_all_books, trade
from itch.layout import Effect

TIME = b"\x00\x00\x1f\x1a\xce\xd9\xf0\x00"  # 09:30
TEN = b"\x00\x00\x00\x00\x3b\x9a\xca\x00"  # 10.00000000
TEN_01 = b"\x00\x00\x00\x00\x3b\xaa\x0c\x40"
RY = b"RY        "


def four(number):
    return number.to_bytes(4)


def eight(number):
    return number.to_bytes(8)


# fmt: off
MESSAGES = [
    (59, b"C" + TIME + RY + TEN + four(300) + four(100) + four(200)
     + TEN_01 + four(900) + four(400) + four(500),
     {"symbol": "RY", "bid": 10_00000000, "bid_size": 300, "cxc_bid_size": 100, "cx2_bid_size": 200,
      "ask": 10_01000000, "ask_size": 900, "cxc_ask_size": 400, "cx2_ask_size": 500}),
    (54, b"T" + TIME + b"C" + RY + four(7) + TEN + four(500) + b"002079LITB" + eight(1234),
     {"book": "C", "symbol": "RY", "match": 7, "price": 10_00000000, "shares": 500, "buy_broker": "002",
      "sell_broker": "079", "attribute": "L", "cross_type": "I", "settlement": "T", "lot": "B",
      "consolidated_volume": 1234}),
    (14, b"X" + TIME + four(7) + b"D", {"match": 7, "book": "D"}),
    (48, b"Z" + TIME + b"X" + RY + four(7) + TEN + four(500) + TEN_01 + four(400),
     {"book": "X", "symbol": "RY", "match": 7, "old_price": 10_00000000, "old_shares": 500,
      "price": 10_01000000, "shares": 400}),
    (11, b"S" + TIME + b"AO", {"book": "A", "code": "O"}),
    (65, b"R" + TIME + RY + b"A BANK".ljust(40) + b"T0100C",
     {"symbol": "RY", "name": "A BANK", "market": "T", "board_lot": "0100", "currency": "C"}),
    (21, b"H" + TIME + RY + b"CH", {"symbol": "RY", "book": "C", "state": "H"}),
    (75, b"D" + TIME + RY + b"".join(map(eight, range(1, 8))),
     {"symbol": "RY", "high": 1, "low": 2, "open": 3, "listing_open": 4, "close": 5, "listing_close": 6,
      "volume": 7}),
    (28, b"G" + TIME + RY + b"V" + TEN, {"symbol": "RY", "market": "V", "price": 10_00000000}),
]
# fmt: on


@pytest.mark.parametrize(("length", "raw", "fields"), MESSAGES, ids="CTXZSRHDG")
def test_layout(length, raw, fields):
    letter, fields = chr(raw[0]), {"time": 34_200 * 10**9, **fields}
    assert len(raw) == length
    assert BASIC.parse(raw) == {"type": letter, **fields}
    assert BASIC.build(letter, **fields) == raw


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("C   B", ("CXC", "visible", "")),
        ("CL  B", ("CXC", "dark", "melo")),
        ("XB  B", ("CX2", "visible", "")),
        ("X   A", ("CX2", "odd_lot", "")),
        ("D   A", ("CXD", "dark", "hidden")),
        ("DP  B", ("CXD", "dark", "hidden")),
        ("C VTB", ("CXC", "cross", "cross")),
        ("?   B", ("?", "", "")),
    ],
)
def test_meaning_of_a_trade(flags, expected):
    meaning = trade(*(flag.strip() for flag in flags))
    assert (meaning.market, meaning.book, meaning.kind) == expected


def test_the_feed_ends_only_when_all_books_do():
    assert event_of_all_books("A", "C").effect == Effect.END
    assert event_of_all_books("X", "C").effect == Effect.NOTHING
