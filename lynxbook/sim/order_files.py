"""Reads a user's orders and NBBO files as a model's inputs, and writes a day's inputs in the same formats.

An orders file has a row for each `Instruction` and a column for each field that it uses. An empty cell is
the field's default. Rows may be in any order; rows with the same time keep their file order, and follow
any quotes with that time.
"""

from __future__ import annotations

import csv
import datetime as dt
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import MISSING, dataclass, fields
from decimal import Decimal
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from itch.clock import DAY_NS, local_time, midnight_ns
from itch.events import NULL
from itch.layout import PRICE_SCALE
from itch.venues import TORONTO
from lynxbook.sim.engine.instructions import Instruction, Listing, Quote, Side, VenueInput
from pcaps.base.errors import LimitError, LynxbookError
from rebuild.nbbo import NbboFile
from rebuild.nbbo.quotes import symbol_of
from rebuild.tabular.files import read_table
from rebuild.tabular.header import DATE, SYMBOL, TIME, Hints, WantedColumn
from rebuild.tabular.rows import FLAGS, InputRows

MAX_INPUTS = 1_000_000  # the whole day is held in memory
MAX_SYMBOLS = 10_000

TERMS = {term.name: term.default for term in fields(Instruction) if term.default is not MISSING}
ALIASES = {
    "id": ("order_id", "order", "cl_ord_id"),
    "shares": ("quantity", "qty", "size", "volume"),
    "price": ("limit", "limit_price", "px"),
    "type": ("order_type",),
    "tif": ("time_in_force",),
    "offset": ("peg_offset",),
    "display": ("display_size", "display_quantity", "display_qty", "max_floor"),
    "min_size": ("mis", "minimum_size", "minimum_interaction_size"),
    "broker": ("dealer",),
}
SYNONYMS = {"eoc": "ioc", "aon": "fok", "add": "new", "modify": "amend"}
SIDES = {"buy": Side.BUY, "b": Side.BUY, "sell": Side.SELL, "s": Side.SELL}
PREVIOUS_CLOSE = WantedColumn("previous_close", required=False)  # sets the symbol's board lot
FIELDS = (
    *(TIME, DATE, SYMBOL, PREVIOUS_CLOSE),
    *(WantedColumn(name, ALIASES.get(name, ()), required=name in ("side", "shares")) for name in TERMS),
)


@dataclass(frozen=True)
class UserDay:
    date: dt.date
    listings: tuple[Listing, ...]
    inputs: list[VenueInput]
    warnings: list[str]


def read_day(orders: str | os.PathLike[str], hints: Hints, nbbo: NbboFile) -> UserDay:
    instructions, closes, ignored = _read_orders(orders, hints)
    first, last = (local_time(given.time_ns, TORONTO).date() for given in (instructions[0], instructions[-1]))
    if first != last:
        raise LynxbookError(f"{orders} runs from {first} to {last} in Toronto. Simulate one day at a time.")
    if hints.date not in (None, first):
        raise LynxbookError(f"{orders} is for {first}, but the date given is {hints.date}.")
    symbols = sorted({given.symbol for given in instructions} - {""})
    if len(symbols) > MAX_SYMBOLS:
        raise LimitError(f"{orders} has {len(symbols):,} symbols. The most is {MAX_SYMBOLS:,}.")

    quotes, warnings = _read_quotes(nbbo, set(symbols), first, room=MAX_INPUTS - len(instructions))
    if not quotes:
        raise LynxbookError(f"{nbbo.name} has no quote on {first} for any symbol of {orders}.")
    quoted = {quote.symbol for quote in quotes}
    if ignored:
        names = ", ".join(repr(name[:40]) for name in ignored[:30]) + ", ..." * (len(ignored) > 30)
        warnings.append(
            f"These columns of {orders} were ignored: {names}. To use one, give --orders-column FIELD=NAME."
        )
    warnings += [f"{nbbo.name} has no quote for {symbol}." for symbol in symbols if symbol not in quoted]
    if quotes[0].time_ns > instructions[-1].time_ns:
        warnings.append(f"{nbbo.name} starts after the last order. Check the time zones of both files.")

    first_prices = {
        given.symbol: given.price for given in reversed(instructions) if given.price and given.price > 0
    }
    first_quotes = {quote.symbol: price for quote in reversed(quotes) if (price := quote.bid or quote.ask)}
    known = first_prices | first_quotes | closes
    listings = tuple(Listing(symbol, known.get(symbol, PRICE_SCALE)) for symbol in symbols)
    inputs: list[VenueInput] = [*quotes, *instructions]
    return UserDay(first, listings, sorted(inputs, key=lambda item: item.time_ns), warnings)


def _read_orders(
    path: str | os.PathLike[str], hints: Hints
) -> tuple[list[Instruction], dict[str, int], list[str]]:
    """The instructions in time order, the previous closes that the file gives, and its unused columns."""
    instructions: list[Instruction] = []
    closes: dict[str, int] = {}
    ignored: dict[str, None] = {}
    types = get_type_hints(Instruction)
    for rows in read_table(path, FIELDS, hints):
        if len(instructions) + len(rows) > MAX_INPUTS:
            raise LimitError(f"{path} has more than {MAX_INPUTS:,} rows, the most that can be simulated.")
        ignored |= dict.fromkeys(name for name in rows.header if name and name not in rows.titles.values())
        times, symbols = rows.times(TIME.name).tolist(), _decoded(rows, SYMBOL.name, _symbol)
        columns = {name: _cells(rows, name, types[name]) for name in TERMS if name in rows.columns}
        for row, symbol in enumerate(symbols):
            terms = {name: cells[row] for name, cells in columns.items() if cells[row] is not None}
            action = terms.get("action", "new")
            if not symbol and action not in ("halt", "resume"):
                raise rows.error(SYMBOL.name, row, "is empty, and only a halt or a resume can do without")
            if action == "new":
                terms.setdefault("id", f"row{len(instructions) + 1}")
            instructions.append(Instruction(times[row], symbol, **terms))
        for row, close in enumerate(rows.prices(PREVIOUS_CLOSE.name).tolist()):
            if close >= 0:
                closes[symbols[row]] = close
            elif close != NULL:
                raise rows.error(PREVIOUS_CLOSE.name, row, "is negative")
    if not instructions:
        raise LynxbookError(f"{path} has no orders below its header.")
    return sorted(instructions, key=lambda given: given.time_ns), closes, list(ignored)


def _symbol(text: str) -> str:
    symbol = symbol_of(text) if text.strip() else ""
    # A leading =, +, - or @ would make a formula of it in the NBBO file that is written.
    if not re.fullmatch(r"(?![-+=@])[ -~]{0,10}", symbol):
        raise ValueError("is not a symbol: up to 10 ASCII characters, the first not =, +, - or @")
    return symbol


def _decoded(rows: InputRows, name: str, read: Callable[[str], Any]) -> list[Any]:
    codes, values = rows.coded(name, read)
    return [values[code] for code in codes.tolist()]


def _cells(rows: InputRows, name: str, hint: Any) -> list[Any]:
    """A column as the type of its field, with None for each empty cell."""
    if get_origin(hint) in (Union, UnionType):
        (hint,) = set(get_args(hint)) - {NoneType}
    if hint is int:
        numbers = rows.prices(name) if name.endswith("price") else rows.integers(name)
        return [None if number == NULL else number for number in numbers.tolist()]
    if hint is str:
        return [text or None for text in rows.texts(name)]
    accepted: dict[str, Any] = {word: word for word in get_args(hint)} or (FLAGS if hint is bool else SIDES)

    def read(text: str) -> Any:
        word = re.sub(r"[-\s]+", "_", text.strip().casefold())
        word = word if word in accepted else SYNONYMS.get(word, word)
        if word and word not in accepted:
            raise ValueError(f"is not one of {', '.join(filter(None, accepted))}")
        return accepted[word] if word else None

    return _decoded(rows, name, read)


def _read_quotes(
    nbbo: NbboFile, symbols: set[str], date: dt.date, room: int
) -> tuple[list[Quote], list[str]]:
    """The day's quotes of those symbols, and any warnings about the file."""
    start_ns = midnight_ns(date, TORONTO)
    quotes: list[Quote] = []
    with nbbo.open() as source:
        for block in source.until(start_ns + DAY_NS - 1):
            for time_ns, number, bid, ask in block.tolist():
                if time_ns >= start_ns and (symbol := source.symbols[number]) in symbols:
                    quotes.append(Quote(time_ns, symbol, bid or None, ask or None))
            if len(quotes) > room:
                raise LimitError(
                    f"The orders and their symbols' quotes come to more than {MAX_INPUTS:,} rows."
                )
        return quotes, source.warnings()


def write_nbbo(path: Path, quotes: Iterable[Quote]) -> None:
    rows = ((_iso(quote.time_ns), quote.symbol, _dollars(quote.bid), _dollars(quote.ask)) for quote in quotes)
    _write_csv(path, (TIME.name, SYMBOL.name, "bid", "ask"), rows)


def write_orders(path: Path, instructions: Sequence[Instruction], listings: Iterable[Listing]) -> None:
    used = [name for name in TERMS if any(getattr(given, name) != TERMS[name] for given in instructions)]
    closes = {listing.symbol: listing.close for listing in listings}
    rows = (
        (
            *(_iso(given.time_ns), given.symbol),
            *(_text(name, getattr(given, name)) for name in used),
            _dollars(closes.pop(given.symbol, None)),
        )
        for given in instructions
    )
    _write_csv(path, (TIME.name, SYMBOL.name, *used, PREVIOUS_CLOSE.name), rows)


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def _text(name: str, value: Any) -> str:
    if value == TERMS[name]:
        return ""
    if isinstance(value, Side | bool):
        return (value.name if isinstance(value, Side) else str(value)).lower()
    return _dollars(value) if name.endswith("price") else str(value)


def _dollars(price: int | None) -> str:
    return "" if price is None else str(Decimal(price) / PRICE_SCALE)


def _iso(time_ns: int) -> str:
    return local_time(time_ns, TORONTO).isoformat(timespec="microseconds")
