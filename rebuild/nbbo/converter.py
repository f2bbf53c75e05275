"""Turns the rows of NBBO files into QUOTE records, a column at a time, whatever the vendor's layout.

Rows that give one side or one venue's quote become updates, which `BestQuotes` makes whole.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from threading import Lock
from typing import TypeVar

import numpy as np

from itch.events import NULL
from itch.layout import PRICE_SCALE
from pcaps.base.errors import LimitError, LynxbookError
from pcaps.files.inputs import Input
from rebuild.nbbo import layouts
from rebuild.nbbo.layouts import SUFFIX, TYPE, VALUE, VENUE, recognise
from rebuild.nbbo.quotes import (
    HIGHEST_PRICE,
    MAX_VENUES,
    NO_PRICE,
    NO_QUOTES,
    QUOTE,
    STALE,
    UNCHANGED,
    VENUE_SHIFT,
    QuoteSource,
    symbol_of,
)
from rebuild.nbbo.symbols import name_in_path, translate, with_suffix
from rebuild.tabular.header import SYMBOL, TIME, Hints, WantedColumn, normalised
from rebuild.tabular.numbers import LARGEST, NO_VALUE
from rebuild.tabular.rows import FLAGS, InputRows

LYNX = re.compile(r"lynx|(?<![a-z])lyx$", re.IGNORECASE)
TOO_HIGH = "too high"  # a kind of warning
LEFT_OUT = -1  # in place of a venue's number
UNDEFINED = 2.0**63  # the largest int64, which vendors write for a missing side
TOO_MANY_DOLLARS = HIGHEST_PRICE // PRICE_SCALE  # for the feed. Vendors write such an ask to mean none
SMALLEST_IN_NANOS = 10**6  # $0.001 in Databento's units, and more than any price in dollars

LSEG_TYPES = ("quote", "trade", "auction", "correction", "mktcondition")
BID_TICK, ASK_TICK, OTHER_TICK = range(3)
TICK_TYPES = {
    **dict.fromkeys(("bid", "best_bid", "bid_best"), BID_TICK),
    **dict.fromkeys(("ask", "best_ask", "ask_best", "offer"), ASK_TICK),
    **dict.fromkeys(("trade", "at_trade", "mid_price", "settle", "bid_yield", "ask_yield"), OTHER_TICK),
}

T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    """What the user says about a file."""

    hints: Hints
    offset_ns: int
    scale: float | None
    symbol_map: Mapping[str, str]
    without_venues: frozenset[str]  # normalised


class SharedState:
    """What the converters of one source share. They run on several threads."""

    def __init__(self, source: QuoteSource) -> None:
        self.source = source
        self.has_updates = False  # whether any file needs `BestQuotes`
        self.has_prices = False  # whether any is in the feed's range
        self.warnings: dict[str, str] = {}  # the first of each kind
        self._venues = {"": 0}
        self._lock = Lock()

    def venue_number(self, venue: str) -> int:
        with self._lock:
            if venue not in self._venues and len(self._venues) == MAX_VENUES:
                raise LimitError(
                    f"{self.source.name} names more than {MAX_VENUES - 1} venues. If that column holds "
                    "something else, give --nbbo-column venue= to ignore it."
                )
            return self._venues.setdefault(venue, len(self._venues))


class Converter:
    """Converts the rows of one file."""

    def __init__(self, file: Input, path_venue: str, settings: Settings, shared: SharedState) -> None:
        self._name, self._settings, self._shared = file.name, settings, shared
        self._path_symbol = name_in_path(file.location, settings.symbol_map)
        self._path_venue = path_venue
        self._spellings: dict[tuple[str, str], str] = {}  # the file's name for each symbol and venue
        self._number_by_name: Callable[[str], int] | None = None
        self._numbers_given: set[int] = set()
        self._kind = ""  # of layout, once there are rows

    def fields(self, header: Sequence[str]) -> Sequence[WantedColumn]:
        return recognise(header, self._settings.hints, self._path_symbol is None).fields

    def __call__(self, rows: InputRows) -> np.ndarray:
        kind = self._kind = self._kind or recognise(rows.header, rows.hints).kind
        is_ric = normalised(rows.titles.get(SYMBOL.name, "")) == "ric"
        if (
            kind in ("lseg", "ticks")
            or is_ric
            or self._path_venue
            or {"venue", "stale"} & rows.columns.keys()
        ):
            self._shared.has_updates = True
        if TYPE.name in rows.columns and len(rows):
            rows = rows.only(self._is_quote(rows, kind))
        if not len(rows):
            return NO_QUOTES
        quotes = np.zeros(len(rows), QUOTE)
        quotes["time_ns"] = rows.times(TIME.name) + self._settings.offset_ns
        quotes["bid"], quotes["ask"] = self._sides(rows, kind)
        numbers = quotes["symbol"] = self._numbers(rows, is_ric)
        return quotes if numbers.min() >= 0 else quotes.take(np.flatnonzero(numbers >= 0))

    def stale_from(self, time_ns: int) -> np.ndarray:
        """Updates that make this file's venue stale in each symbol that the file has quoted."""
        self._warn("stale", f"{self._name} covers part of its day. Its symbols have no NBBO in the rest.")
        updates = np.zeros(len(self._numbers_given), QUOTE)
        updates["time_ns"], updates["symbol"], updates["bid"] = time_ns, sorted(self._numbers_given), STALE
        return updates

    def _is_quote(self, rows: InputRows, kind: str) -> np.ndarray:
        if kind == "ticks":
            return rows.choices(TYPE.name, TICK_TYPES) != OTHER_TICK
        codes, words = rows.coded(TYPE.name, normalised)
        if kind == "lseg":
            if (unknown := ~np.isin(words, LSEG_TYPES)[codes]).any():
                rows.refuse(TYPE.name, unknown & _has_price(rows), "has a bid or an ask, but is not Quote")
            return np.isin(words, "quote")[codes]
        is_trade = np.isin(words, ("trade", "t"))[codes]
        return ~is_trade | _has_price(rows) if is_trade.any() else ~is_trade

    # Prices.

    def _sides(self, rows: InputRows, kind: str) -> list[np.ndarray]:
        if kind == "ticks":
            types, prices = rows.choices(TYPE.name, TICK_TYPES), self._prices(rows, VALUE.name, kind)
            return [np.where(types == side, prices, UNCHANGED) for side in (BID_TICK, ASK_TICK)]
        sides = [self._prices(rows, side, kind) for side in ("bid", "ask")]
        if layouts.STALE.name in rows.columns and (stale := rows.choices(layouts.STALE.name, FLAGS)).any():
            self._warn(
                "stale",
                f"{self._name} has stale quotes. A symbol has no NBBO while any venue's quote is stale.",
            )
            sides[0][stale] = STALE
        return sides

    def _prices(self, rows: InputRows, field: str, kind: str) -> np.ndarray:
        dollars = rows.numbers(field)
        if self._settings.scale or np.fmax.reduce(dollars) >= TOO_MANY_DOLLARS:
            dollars = self._in_range(rows, field, dollars, kind)
        prices = rows.prices(field, dollars)
        empty = prices == NULL
        prices[empty] = NO_PRICE
        rows.refuse(field, prices < 0, "is negative")
        if prices.any():
            self._shared.has_prices = True
        if kind == "lseg":  # an empty price with a size of 0 is a side that was withdrawn
            prices[empty & (rows.numbers(f"{field}_size") != 0)] = UNCHANGED
        return prices

    def _in_range(self, rows: InputRows, field: str, numbers: np.ndarray, kind: str) -> np.ndarray:
        """The numbers in dollars, with no price for any that the feed could not carry."""
        dollars = np.where(numbers == UNDEFINED, NO_PRICE, numbers)
        if self._settings.scale:
            dollars /= self._settings.scale
        elif kind == "databento":
            dollars[dollars >= SMALLEST_IN_NANOS] /= 1e9
        advice = "If prices are not in dollars, give --nbbo-scale"
        rows.refuse(field, dollars > LARGEST // PRICE_SCALE, f"is too large. {advice}")
        too_high = dollars >= TOO_MANY_DOLLARS
        if field != "ask" and too_high.any() and TOO_HIGH not in self._shared.warnings:
            error = rows.error(field, int(too_high.argmax()), f"is more than the feed can carry. {advice}")
            self._warn(TOO_HIGH, str(error))
        return np.where(too_high, NO_PRICE, dollars)

    # Symbols and venues.

    def _numbers(self, rows: InputRows, is_ric: bool) -> np.ndarray:
        """Each row's symbol and venue as one number, which is negative if the venue is left out."""
        by_column = VENUE.name in rows.columns
        number = self._number_by_name = self._number_by_name or cache(
            partial(self._number, is_ric=is_ric, venue_by_column=by_column)
        )
        if SUFFIX.name in rows.columns:
            codes, names = self._suffixed_names(rows)
            distinct = list(map(number, names))
        else:
            codes, distinct = self._coded_symbols(rows, number)
        numbers = np.array(distinct, np.int32)[codes]
        if by_column:
            codes, venues = rows.coded(VENUE.name, self._venue_number)
            numbers |= np.array(venues, np.int32)[codes] << VENUE_SHIFT
        return numbers

    def _coded_symbols(self, rows: InputRows, read: Callable[[str], T]) -> tuple[np.ndarray, list[T]]:
        if SYMBOL.name in rows.columns:
            return rows.coded(SYMBOL.name, read)
        return np.zeros(len(rows), np.int32), [read(self._symbol_of_file())]

    def _suffixed_names(self, rows: InputRows) -> tuple[np.ndarray, list[str]]:
        root_codes, roots = self._coded_symbols(rows, _checked_name)
        suffix_codes, suffixes = rows.coded(SUFFIX.name, _suffix)
        pairs, codes = np.unique(root_codes * np.int64(len(suffixes)) + suffix_codes, return_inverse=True)
        parts = zip(*np.divmod(pairs, len(suffixes)), strict=True)
        return codes, [with_suffix(roots[root].strip(), suffixes[suffix]) for root, suffix in parts]

    def _number(self, name: str, is_ric: bool, venue_by_column: bool) -> int:
        symbol, venue = translate(name, self._settings.symbol_map, is_ric)
        spelling = " ".join(symbol_of(name).split())
        if (
            other := self._spellings.setdefault((symbol, venue), spelling)
        ) != spelling and not venue_by_column:
            raise LynxbookError(
                f"{self._name}: {other!r} and {spelling!r} both stand for {symbol}, and their quotes would "
                "be mixed. Map the one that you do not want to another name with --nbbo-symbol-map."
            )
        if is_ric and symbol == spelling and re.search(r"\.(?!UN|DB|WT|RT|NT)\w{2,}$", symbol):
            self._warn(
                "market",
                f"{self._name}: RICs such as {spelling!r} are not on a Canadian market that lynxbook knows, "
                "so they match no symbol. See --nbbo-symbol-map.",
            )
        number = 0 if venue_by_column else self._venue_number(venue or self._path_venue)
        number = self._shared.source.number(symbol) | number << VENUE_SHIFT
        if number >= 0:
            self._numbers_given.add(number)
        return number

    def _venue_number(self, name: str) -> int:
        venue = normalised(name)
        if LYNX.search(name.strip()) or venue in self._settings.without_venues:
            return LEFT_OUT
        return self._shared.venue_number(venue)

    def _symbol_of_file(self) -> str:
        name = self._path_symbol or ""
        if name.islower():  # it may be an ordinary word
            self._warn(
                "file name",
                f"{self._name} has no `symbol` column, so its quotes are taken for {name.upper()}'s.",
            )
        return name

    def _warn(self, kind: str, text: str) -> None:
        self._shared.warnings.setdefault(kind, text)


def _has_price(rows: InputRows) -> np.ndarray:
    return ~(np.isnan(rows.numbers("bid")) & np.isnan(rows.numbers("ask")))


def _checked_name(text: str) -> str:
    symbol_of(text)
    return text


def _suffix(text: str) -> str:
    return "" if text.strip().casefold() in NO_VALUE else text
