"""One symbol's day as LOBSTER's two files: a row of messages for each event, and a row of book after it.

- A replace is a delete and then an add, each with its own row of book.
- An order's event is listed if it is within the depth. Hidden executions, crosses and halts always are.
- A visible execution has its trade price, which on Lynx may be better than the displayed price.
- An auction's volume is in its cross, so the orders that it fills leave as cancels and deletes. A cross of no
  shares is left out.
- No feed gives a hidden execution's side. The feeds always say buy, and so does the export.
- Tradelogiq's odd lots, which rest in another book, are left out. The format cannot express a bust.
"""

from __future__ import annotations

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.csv

from itch.clock import MILLISECOND_NS, midnight_ns
from itch.events import NULL
from itch.layout import Effect
from pcaps.base.arrow import arrow_array
from pcaps.base.atomic_write import whole_or_absent
from pcaps.base.errors import LimitError, LynxbookError, UsageError
from rebuild.dataset.book_at import NumpyColumns, orders_table, split_replaces, symbol_rows
from rebuild.dataset.halts_and_staleness import RESUMPTIONS, halt_changes
from rebuild.dataset.scan import SEQ, TIME
from rebuild.dataset.stored_day import StoredDay
from rebuild.dataset.times import TimeLike, clock_time
from rebuild.export.feed_order import in_feed_order
from rebuild.export.lobster_depth import DepthRows

ADD, CANCEL, DELETE, EXECUTION, HIDDEN_EXECUTION, CROSS, HALT = range(1, 8)
HALTED, QUOTING, TRADING = -1, 0, 1  # in a halt's price field
REGULAR_HOURS = "09:30", "16:00"
MAX_DEPTH = 1000
CELLS = 1 << 21  # book-file cells computed at a time

MESSAGE = ("type", "order_id", "size", "price", "direction")
CHANGE = ("direction", "level", "level_shares", "level_orders")
EVENT = np.dtype([(name, "i8") for name in dict.fromkeys((TIME, SEQ, *MESSAGE, *CHANGE))])


class Export(NamedTuple):
    messages: Path
    book: Path
    rows: int


def export_lobster(
    day: StoredDay,
    symbol: str,
    depth: int,
    folder: str | os.PathLike[str],
    start: TimeLike | None = None,
    end: TimeLike | None = None,
) -> Export:
    """Writes both files for `start` to `end`, inclusive.

    The default is the regular session, widened to include every order and trade.
    """
    if depth > MAX_DEPTH:
        raise LimitError(f"LOBSTER's files are written to a depth of at most {MAX_DEPTH:,}.")
    if Path(folder).expanduser().is_file():
        raise UsageError(f"-o {folder} is a file, and a folder is needed.")
    if start is not None and end is not None and day.unix_ns(start) > day.unix_ns(end):
        raise UsageError(f"--start {start} is after --end {end}.")
    events = _events(day, symbol)
    times = np.append(events[TIME][events["type"] != HALT], [day.unix_ns(time) for time in REGULAR_HOURS])
    first_ns = int(times.min()) if start is None else day.unix_ns(start)
    last_ns = int(times.max()) if end is None else day.unix_ns(end)
    inside = (first_ns <= events[TIME]) & (events[TIME] <= last_ns)
    if not inside.any():
        hours = " and ".join(clock_time(time_ns, day.venue.zone) for time_ns in (first_ns, last_ns))
        raise LynxbookError(f"{symbol} has no events between {hours} on {day.day}.")

    midnight = midnight_ns(day.day.date, day.venue.zone)
    window = f"{(first_ns - midnight) // MILLISECOND_NS}_{-((midnight - last_ns) // MILLISECOND_NS)}"
    stem = f"{_file_name(symbol)}_{day.day.date}_{window}"
    paths = [Path(folder).expanduser() / f"{stem}_{kind}_{depth}.csv" for kind in ("message", "orderbook")]
    books, step, rows = DepthRows(depth), CELLS // (4 * depth), 0
    with ExitStack() as stack:
        messages, book = (stack.enter_context(whole_or_absent(path)) for path in paths)
        for first in range(0, np.flatnonzero(inside)[-1] + 1, step):
            some, wanted = events[first : first + step], inside[first : first + step]
            within, levels = books.apply(np.column_stack([some[name] for name in CHANGE]))
            some, levels = some[within & wanted], levels[wanted[within]]
            _write(messages, [_seconds(some[TIME] - midnight), *(_integers(some[name]) for name in MESSAGE)])
            _write(book, list(map(_integers, levels.T)))
            rows += len(some)
    return Export(paths[0], paths[1], rows)


def _events(day: StoredDay, symbol: str) -> np.ndarray:
    """The symbol's EVENT records, in feed order."""
    columns = ("action", "side", "order_id", "old_order_id", "price", "shares", "remaining", "odd_lot")
    orders = symbol_rows(orders_table(day), symbol, columns)
    trades = symbol_rows(
        day.table("trades"), symbol, ("price", "shares", "book", "kind", "display_price", "printable")
    )
    parts = [_order_events(orders, trades), _hidden_events(trades), _halts(day, symbol)]
    return in_feed_order(day, parts, TIME, SEQ)


def _event_records(**fields: Any) -> np.ndarray:
    events = np.zeros(len(fields[TIME]), EVENT)
    for name, values in fields.items():
        events[name] = values
    return events


def _order_events(orders: NumpyColumns, trades: NumpyColumns) -> np.ndarray:
    executed, action = orders["action"] == "execute", orders["action"]
    prices = orders["price"].copy()
    displayed = trades["display_price"] != NULL  # each such trade has one executed row
    printable = trades["printable"][displayed] != 0
    executed[executed.copy()] = printable
    prices[executed] = trades["price"][displayed][printable]
    types = np.select(
        [executed, orders["remaining"] == 0, (action == "cancel") | (action == "execute")],
        [EXECUTION, DELETE, CANCEL],
        ADD,
    )

    sources, numbers, ends = split_replaces(orders, every=True)
    types = np.where(ends, DELETE, types[sources])
    by_order = np.argsort(numbers, kind="stable")
    added = np.maximum.accumulate(np.where(types[by_order] == ADD, np.arange(len(types)), -1))
    known, before = np.empty(len(types), bool), np.empty_like(sources)
    known[by_order] = (added >= 0) & (numbers[by_order][added] == numbers[by_order])
    before[by_order] = np.roll(sources[by_order], 1)
    terms = np.where(ends, before, sources)  # an old order's price and size are in its previous row
    sizes = np.where(ends, orders["remaining"][terms], orders["shares"][sources])
    events = _event_records(
        **{name: orders[name][sources] for name in (TIME, SEQ)},
        type=types,
        order_id=numbers,
        size=sizes,
        price=np.where(ends, orders["price"][terms], prices[sources]),
        direction=np.where(orders["side"] == "buy", 1, -1)[sources],
        level=orders["price"][terms],
        level_shares=np.where(types == ADD, sizes, -sizes),
        level_orders=np.where(types == ADD, 1, -1 * (ends | (orders["remaining"][sources] == 0))),
    )
    return events[known & (sizes > 0) & (orders["odd_lot"][terms] == 0)]


def _hidden_events(trades: NumpyColumns) -> np.ndarray:
    cross = trades["kind"] == "cross"
    events = _event_records(
        **{name: trades[name] for name in (TIME, SEQ, "price")},
        type=np.where(cross, CROSS, HIDDEN_EXECUTION),
        size=trades["shares"],
        direction=np.where(cross, -1, 1),
    )
    traded = (trades["price"] != NULL) & (trades["shares"] > 0)
    return events[(trades["kind"] != "displayed") & (trades["book"] != "odd_lot") & traded]


def _halts(day: StoredDay, symbol: str) -> np.ndarray:
    """An event for each change of trading state. The morning's "trading" status changes nothing."""
    rows, state = [], TRADING
    by_kind: dict[str, int] = {}
    for row, effect in halt_changes(day, symbol):
        if effect == Effect.END:
            by_kind.clear()
        else:
            by_kind[row["kind"]] = (
                TRADING if effect in RESUMPTIONS else QUOTING if row["state"] == "Q" else HALTED
            )
        if state != (state := min(by_kind.values(), default=TRADING)):
            rows.append((row[TIME], row[SEQ], state))
    times, numbers, states = np.array(rows, np.int64).reshape(-1, 3).T
    return _event_records(**{TIME: times, SEQ: numbers}, type=HALT, price=states, direction=-1)


def _file_name(symbol: str) -> str:
    """Percent-encoded, so that it names no other folder, no hidden file and no option."""
    name = quote(symbol, safe="")
    return f"%{ord(name[0]):02X}{name[1:]}" if name.startswith((".", "-", "~")) else name


def _integers(values: np.ndarray) -> pa.Array:
    return arrow_array(pa.int64(), np.ascontiguousarray(values))


def _seconds(nanoseconds: np.ndarray) -> pa.Array:
    return _integers(nanoseconds).view(pa.decimal64(18, 9))


def _write(file: BinaryIO, columns: list[pa.Array]) -> None:
    batch = pa.RecordBatch.from_arrays(columns, list(map(str, range(len(columns)))))
    pa.csv.write_csv(batch, file, pa.csv.WriteOptions(include_header=False))
