"""One symbol's day as hftbacktest's order-level events, in an .npz file.

- Its cancel removes the whole order, so a partial cancel or fill is a modify to the shares that remain.
- An execution is a trade, then a fill of the resting order, then that modify or cancel.
- A replace that keeps its number is a modify. One that changes it is a cancel and an add.
- Tradelogiq's odd lots, which rest in another book, are left out. So are trades that a cross prints again.
- Both clocks must never go back, and the local one may not be ahead of the exchange's.
"""

import os
from pathlib import Path

import numpy as np

from itch.clock import MINUTE_NS
from itch.events import NULL
from itch.layout import PRICE_SCALE
from pcaps.base.atomic_write import whole_or_absent
from pcaps.base.errors import LynxbookError
from rebuild.dataset.book_at import NumpyColumns, orders_table, split_replaces, symbol_rows
from rebuild.dataset.scan import SEQ, TIME
from rebuild.dataset.stored_day import StoredDay
from rebuild.export.feed_order import in_feed_order

TRADE, ADD, CANCEL, MODIFY, FILL = 2, 10, 11, 12, 13
EXCHANGE, LOCAL, BUY, SELL = 1 << 31, 1 << 30, 1 << 29, 1 << 28
EVENT = np.dtype(
    [
        *(("ev", "u8"), ("exch_ts", "i8"), ("local_ts", "i8"), ("px", "f8"), ("qty", "f8")),
        *(("order_id", "u8"), ("ival", "i8"), ("fval", "f8")),
    ],
    align=True,
)
RECEIVED = "ts_recv_ns"
COMMON_COLUMNS = (RECEIVED, "price", "shares")
ORDER_COLUMNS = (*COMMON_COLUMNS, "action", "side", "order_id", "old_order_id", "remaining", "odd_lot")
TRADE_COLUMNS = (*COMMON_COLUMNS, "book", "aggressor", "printable")
LONGEST_DELAY_NS = MINUTE_NS  # a receive time further than this from its event's is taken to be wrong


def export_hftbacktest(day: StoredDay, symbol: str, path: str | os.PathLike[str], latency_ns: int = 0) -> int:
    """Returns the number of events. `latency_ns` is the feed's delay wherever a row has no receive time."""
    orders = symbol_rows(orders_table(day), symbol, ORDER_COLUMNS)
    trades = symbol_rows(day.table("trades"), symbol, TRADE_COLUMNS)
    parts = [_trades(trades), _fills(orders), _order_events(orders)]
    events = in_feed_order(day, parts, "exch_ts", "ival")
    if not len(events):
        raise LynxbookError(f"{symbol} has no orders or trades on {day.day}.")
    _set_clocks(events, latency_ns)
    with whole_or_absent(Path(path).expanduser()) as file:
        np.savez_compressed(file, data=events)
    return len(events)


def _events(rows: NumpyColumns, kinds: np.ndarray | int, side: str, shares: str) -> np.ndarray:
    """An event for each row. `ival`, which hftbacktest leaves to its users, is the sequence number."""
    events = np.zeros(len(rows[SEQ]), EVENT)
    events["ev"] = EXCHANGE | LOCAL | kinds | BUY * (rows[side] == "buy") | SELL * (rows[side] == "sell")
    events["exch_ts"], events["local_ts"], events["ival"] = rows[TIME], rows[RECEIVED], rows[SEQ]
    events["px"], events["qty"] = rows["price"] / PRICE_SCALE, rows[shares]
    events["order_id"] = rows.get("order_id", 0)
    return events


def _trades(trades: NumpyColumns) -> np.ndarray:
    counted = (trades["printable"] != 0) & (trades["book"] != "odd_lot") & (trades["price"] != NULL)
    return _events(trades, TRADE, "aggressor", "shares")[counted]


def _fills(orders: NumpyColumns) -> np.ndarray:
    return _events(orders, FILL, "side", "shares")[(orders["action"] == "execute") & (orders["odd_lot"] == 0)]


def _order_events(orders: NumpyColumns) -> np.ndarray:
    """An event depends on whether its order is in the book before and after: odd lots are not."""
    sources, numbers, ends = split_replaces(orders)
    rows = {name: column[sources] for name, column in orders.items()} | {"order_id": numbers}
    previous = _previous_rows(numbers)
    after = (rows["remaining"] > 0) & (rows["odd_lot"] == 0) & ~ends
    before = (previous >= 0) & after[previous]
    for name in ("price", "remaining"):  # a cancel shows what it removes
        rows[name] = np.where(after, rows[name], rows[name][previous])
    kinds = np.select([before & after, after], [MODIFY, ADD], CANCEL)
    return _events(rows, kinds, "side", "remaining")[before | after]


def _previous_rows(numbers: np.ndarray) -> np.ndarray:
    """For each row, the latest earlier one with the same order number, or -1."""
    by_order, previous = np.argsort(numbers, kind="stable"), np.full(len(numbers), -1)
    previous[by_order[1:]] = np.where(np.diff(numbers[by_order]) == 0, by_order[:-1], -1)
    return previous


def _set_clocks(events: np.ndarray, latency_ns: int) -> None:
    """If the capture's clock was behind the venue's, every local time moves by the least that corrects it."""
    exchange, local = events["exch_ts"], events["local_ts"]
    delays = np.where(local == NULL, latency_ns, local - exchange)
    delays[(local != NULL) & (np.abs(delays) > LONGEST_DELAY_NS)] = latency_ns
    events["exch_ts"] = np.maximum.accumulate(exchange)
    events["local_ts"] = np.maximum.accumulate(events["exch_ts"] + delays - min(delays.min(), 0))
