"""Reads a day's trades as arrays, after corrections and with their symbols numbered."""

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

BOOK_NAMES = (*BOOKS, "unknown")
COLUMNS = (
    *(TIME, "symbol", "price", "shares", "book", "kind"),
    *("aggressor", "display_price", "printable", "stale"),
)


def rows_in(day: StoredDay, table: str) -> int:
    return day.manifest["tables"][table]["rows"] if day.has(table) else 0


def among(piece: Piece, column: str, words: Collection[str]) -> np.ndarray:
    """Whether each row's value in `column` is one of `words`."""
    texts = piece.columns[column]
    wanted = pc.is_in(texts.dictionary, pa.array(list(words), pa.string())).take(texts.indices)
    return wanted.fill_null(False).to_numpy(zero_copy_only=False)[piece.chosen]


class Symbols:
    """Numbers symbols as they are met, so that totals by symbol can be arrays. A report has one."""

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

    def padded(self, totals: np.ndarray) -> np.ndarray:
        """Pads totals by symbol with 0 for the symbols met since they were computed."""
        return np.pad(totals, (0, len(self._numbers) - len(totals)))

    def add(self, totals: np.ndarray, numbers: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return self.padded(totals) + np.bincount(numbers, amounts, len(self._numbers))


@dataclass(frozen=True)
class Trades:
    """A batch of trades as arrays. Prices are in units of 0.0001, or 0 if unknown.

    `books`, `kinds` and `aggressors` index BOOKS, TRADE_KINDS and SIDES. Null is one past the end.
    """

    times_ns: np.ndarray
    symbols: np.ndarray
    prices: np.ndarray
    display_prices: np.ndarray
    shares: np.ndarray
    books: np.ndarray
    kinds: np.ndarray
    aggressors: np.ndarray
    amended: np.ndarray
    stale: np.ndarray


class Tape:
    def __init__(self, day: StoredDay, symbols: Symbols) -> None:
        self.day, self.symbols = day, symbols

    @cached_property
    def _corrections(self) -> Corrections | None:
        return Corrections(self.day) if self.day.has("corrections") else None

    def trades(self, only: Collection[str] | None = None) -> Iterator[Trades]:
        """Yields the trades, without those that were busted or that a cross prints again."""
        if not self.day.has("trades"):
            return
        table = self.day.table("trades")
        for piece in table.pieces(COLUMNS, only):
            batch = piece.arrow(pa.schema(map(table.schema.field, COLUMNS)))
            if self._corrections:
                batch = self._corrections.apply(batch, piece.indices)
            batch = batch.filter(pc.and_(batch["printable"], pc.greater(batch["shares"], 0)))
            if len(batch):
                yield self._unpacked(batch)

    def _unpacked(self, batch: pa.RecordBatch) -> Trades:
        def units(name: str) -> np.ndarray:
            dollars = batch[name].cast(pa.float64()).fill_null(0).to_numpy()
            return np.rint(dollars * PRICE_SCALE).astype(np.int64)

        def indices(name: str, words: tuple[str, ...]) -> np.ndarray:
            return pc.index_in(batch[name], pa.array(words)).fill_null(len(words)).to_numpy()

        return Trades(
            times_ns=batch[TIME].to_numpy(),
            symbols=self.symbols.of(batch["symbol"]),
            prices=units("price"),
            display_prices=units("display_price"),
            shares=batch["shares"].to_numpy(),
            books=indices("book", BOOKS),
            kinds=indices("kind", TRADE_KINDS),
            aggressors=indices("aggressor", SIDES),
            amended=np.asarray(batch["amended"]) if self._corrections else np.zeros(len(batch), bool),
            stale=np.asarray(batch["stale"]),
        )
