"""A day's trades as they stood at its end, and the quotes that stood at given times."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from itch.layout import BOOKS, PRICE_SCALE, TRADE_KINDS
from rebuild.dataset.corrections import Corrections
from rebuild.dataset.scan import TIME, Piece
from rebuild.dataset.stored_day import StoredDay
from rebuild.records import SIDES
from rebuild.report.timeline import stamps

BOOK_NAMES = (*BOOKS, "unknown")
COLUMNS = (
    TIME,
    "symbol",
    "price",
    "shares",
    "book",
    "kind",
    "aggressor",
    "display_price",
    "printable",
    "stale",
)


def rows_in(day: StoredDay, table: str) -> int:
    return day.manifest["tables"][table]["rows"] if day.has(table) else 0


def among(piece: Piece, column: str, words: Collection[str]) -> np.ndarray:
    """Whether each row's text is one of these."""
    texts = piece.columns[column]
    wanted = pc.is_in(texts.dictionary, pa.array(list(words), pa.string())).take(texts.indices)
    return wanted.fill_null(False).to_numpy(zero_copy_only=False)[piece.chosen]


class Symbols:
    """Numbers them as they are met, so that totals by symbol can be arrays. One serves a whole report."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    @property
    def names(self) -> list[str]:
        return list(self._numbers)

    def number(self, name: str) -> int:
        return self._numbers.setdefault(name, len(self._numbers))

    def of(self, column: pa.Array) -> np.ndarray:
        coded = column.dictionary_encode()
        numbers = [self.number(name) for name in coded.dictionary.to_pylist()]
        return np.array(numbers, np.int64)[coded.indices.to_numpy()]

    def fit(self, totals: np.ndarray) -> np.ndarray:
        """Totals by symbol, with 0 for those met since."""
        return np.pad(totals, (0, len(self._numbers) - len(totals)))

    def add(self, totals: np.ndarray, numbers: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return self.fit(totals) + np.bincount(numbers, amounts, len(self._numbers))


@dataclass(frozen=True)
class Trades:
    """Prices are in 0.0001, or 0 if unknown. A word is its place in its list; null is past the end."""

    times_ns: np.ndarray
    symbols: np.ndarray
    prices: np.ndarray
    display_prices: np.ndarray
    shares: np.ndarray
    books: np.ndarray
    kinds: np.ndarray
    aggressors: np.ndarray
    doubtful: np.ndarray  # amended or stale, so its two prices may not belong together


class Tape:
    def __init__(self, day: StoredDay, symbols: Symbols) -> None:
        self.day, self.symbols = day, symbols

    @cached_property
    def _corrections(self) -> Corrections | None:
        return Corrections(self.day) if self.day.has("corrections") else None

    def trades(self, only: Collection[str] | None = None) -> Iterator[Trades]:
        """Busted trades are gone, and so are those that a cross prints again."""
        if not self.day.has("trades"):
            return
        table = self.day.table("trades")
        for piece in table.pieces(COLUMNS, only):
            batch = piece.arrow(pa.schema(map(table.schema.field, COLUMNS)))
            if self._corrections:
                batch = self._corrections.apply(batch, piece.places)
            batch = batch.filter(pc.and_(batch["printable"], pc.greater(batch["shares"], 0)))
            if len(batch):
                yield self._unpacked(batch)

    def _unpacked(self, batch: pa.RecordBatch) -> Trades:
        def units(name: str) -> np.ndarray:
            return np.rint(batch[name].cast(pa.float64()).fill_null(0).to_numpy() * PRICE_SCALE).astype(
                np.int64
            )

        def places(name: str, words: tuple[str, ...]) -> np.ndarray:
            return pc.index_in(batch[name], pa.array(words)).fill_null(len(words)).to_numpy()

        doubtful = pc.or_(batch["stale"], batch["amended"]) if self._corrections else batch["stale"]
        return Trades(
            times_ns=batch[TIME].to_numpy(),
            symbols=self.symbols.of(batch["symbol"]),
            prices=units("price"),
            display_prices=units("display_price"),
            shares=batch["shares"].to_numpy(),
            books=places("book", BOOKS),
            kinds=places("kind", TRADE_KINDS),
            aggressors=places("aggressor", SIDES),
            doubtful=doubtful.to_numpy(zero_copy_only=False),
        )


class StandingQuotes:
    """Reads a day's `nbbo` or `bbo` once, as it is asked about later and later times."""

    def __init__(
        self, day: StoredDay, table: str, symbols: Symbols, only: Collection[str] | None = None
    ) -> None:
        self._sides = ("bid", "ask") if table == "nbbo" else ("bid_price", "ask_price")
        self._pieces = day.table(table).pieces((TIME, "symbol", *self._sides), only)
        self._piece = next(self._pieces, None)
        self._symbols, self._origin_ns = symbols, day.unix_ns("00:00")
        self._standing = [np.zeros(0, np.int64), np.zeros(0, np.int64)]

    def at(self, numbers: np.ndarray, times_ns: np.ndarray) -> list[np.ndarray]:
        """The bids and the offers of those symbols at those times, in 0.0001, with 0 for none."""
        found = [self._symbols.fit(prices)[numbers] for prices in self._standing]
        asked, last_ns = stamps(numbers, times_ns, self._origin_ns), times_ns.max()
        while self._piece:
            due = self._piece.values(TIME) // 1000 <= last_ns // 1000
            if due.any():
                self._take(self._piece[due], numbers, asked, found)
            if not due.all():
                self._piece = self._piece[~due]
                break
            self._piece = next(self._pieces, None)
        return found

    def _take(self, piece: Piece, numbers: np.ndarray, asked: np.ndarray, found: list[np.ndarray]) -> None:
        quoted = self._symbols.of(piece.columns["symbol"])[piece.chosen]
        keys = stamps(quoted, piece.values(TIME), self._origin_ns)
        order = np.argsort(keys, kind="stable")
        places = np.searchsorted(keys[order], asked, "right") - 1
        latest = order[places]
        known = (places >= 0) & (quoted[latest] == numbers)
        for side, name in enumerate(self._sides):
            prices = piece.values(name).clip(0)
            found[side][known] = prices[latest[known]]
            self._standing[side] = self._symbols.fit(self._standing[side])
            self._standing[side][quoted] = prices
