# cython: language_level=3
# mypy: disable-error-code="valid-type"
"""Fills a TRADE record from a trade message and the displayed order that it names.

An execution takes its price, sides and one broker from that order. If the order is unknown, they are null.
An execution that is not printable is part of an auction, so it has no aggressor.
A cross of no shares has no price.
"""

import cython
from cython.cimports.itch.events import BUST, EXECUTE, TRADE, Decoded
from cython.cimports.libc.stdint import INT64_MIN, uint32_t
from cython.cimports.rebuild.book.order_table import Order
from cython.cimports.rebuild.records import BUY, ODD_LOT_BOOK, Change, Trade

from itch.layout import BOOKS

CROSS_BOOK = cython.declare(cython.int, BOOKS.index("cross"))


def describe(
    trade: cython.pointer[Trade],
    message: cython.pointer[cython.const[Decoded]],
    change: cython.pointer[cython.const[Change]],
    order: cython.pointer[cython.const[Order]],
    board_lot: uint32_t,
) -> cython.void:
    """Fills `trade`. `order` is NULL if the message names no known order."""
    trade.time_ns, trade.recv_ns, trade.seq = change.time_ns, change.recv_ns, change.seq
    trade.symbol, trade.stale = change.symbol, change.stale
    trade.listed, trade.action = message.kind <= TRADE, message.kind
    trade.match, trade.price, trade.shares = message.other, message.price, message.shares
    trade.flag_set, trade.book, trade.kind = message.flag_set, message.book, message.trade_kind
    trade.printable = message.printable
    trade.buy_broker, trade.sell_broker = message.broker, message.contra_broker
    trade.order = trade.display_price = trade.match_event = INT64_MIN
    trade.aggressor = trade.display_tag = trade.stage = -1
    if message.kind == BUST:
        trade.price = trade.shares = INT64_MIN
    elif message.kind == TRADE and message.book == CROSS_BOOK and not message.shares:
        trade.price, trade.printable = INT64_MIN, False
    if message.kind != EXECUTE:
        return
    trade.order = message.order
    if order.odd_lot != 0 if order else message.shares < board_lot:
        trade.book = ODD_LOT_BOOK
    if not order:
        trade.sell_broker = -1  # without the order, the contra broker's side is unknown too
        return
    trade.display_price, trade.aggressor = order.price, 1 - order.side if message.printable else -1
    if trade.price == INT64_MIN:
        trade.price = order.price
    trade.buy_broker = order.broker if order.side == BUY else message.contra_broker
    trade.sell_broker = message.contra_broker if order.side == BUY else order.broker
