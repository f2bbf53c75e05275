"""Periodic copies of all resting orders, so that a late book need not be read from the start of the day.

A checkpoint groups orders by symbol, in queue order. One is due when `orders` has grown by several rows per
resting order, which bounds the cost in time and space; a short day has none. Checkpoints add no information
to `orders`. An order's tag and time are meaningful only if its last row was `constrained`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from pcaps.base.arrow import arrow_array
from rebuild.dataset.book_at import resting_after
from rebuild.dataset.store import CHECKPOINTS
from rebuild.pipeline import Rebuilder
from rebuild.tables.batch_builder import BATCH_ROWS, BatchBuilder, Emit
from rebuild.tables.definitions import ORDERS
from rebuild.tables.rows import Rows
from rebuild.tables.schema import Prices, Table

FEWEST_ROWS = 1 << 20
ROWS_PER_ORDER = 10

KEPT = ("ts_event_ns", "symbol", "order_id", "side", "price", "remaining", "broker", "odd_lot", "display_tag")
TABLE = Table(CHECKPOINTS, "each resting order", tuple(c for c in ORDERS.columns if c.name in KEPT))


class _Schedule:
    def __init__(self) -> None:
        self._taken: list[dict[str, int]] = []

    def facts(self) -> dict[str, Any]:
        """Manifest entries: checkpoint rows `start` to `stop` are the books after `orders_rows` rows."""
        return {"checkpoints": self._taken} if self._taken else {}

    def _is_due(self, orders_rows: int, resting: int) -> bool:
        last = self._taken[-1]["orders_rows"] if self._taken else 0
        return orders_rows - last >= max(FEWEST_ROWS, ROWS_PER_ORDER * resting)

    def _note(self, orders_rows: int, rows: int) -> None:
        start = self._taken[-1]["stop"] if self._taken else 0
        self._taken.append({"orders_rows": orders_rows, "start": start, "stop": start + rows})


class Checkpoints(_Schedule):
    """Taken from the books while a day is converted."""

    def __init__(self, rebuilder: Rebuilder, emit: Emit) -> None:
        super().__init__()
        self._rebuilder, self._orders = rebuilder, rebuilder.outputs.tables.get("orders")
        self._builder = BatchBuilder(TABLE, "decimal", rebuilder.outputs.words, emit)
        self._without_rows = 0  # changes that had made no row, at the last count
        self.schemas = {CHECKPOINTS: self._builder.schema}

    def take_if_due(self) -> None:
        rebuilder, orders, builder = self._rebuilder, self._orders, self._builder
        if not (orders and self._is_due(rebuilder.changes - self._without_rows, rebuilder.resting_orders)):
            return
        rebuilder.write_rows()  # this waits for the rows' thread, so it should be rare
        self._without_rows = rebuilder.changes - orders.added
        if rebuilder.holds_rows or not self._is_due(orders.added, rebuilder.resting_orders):
            return
        orders.flush()  # so that the checkpoint lies between two row groups
        start = builder.rows
        for adds in rebuilder.orders_by_symbol():
            builder.add(adds, rebuilder.outputs.wanted())
        builder.flush()
        self._note(orders.rows, builder.rows - start)


class StoredCheckpoints(_Schedule):
    """Worked out from the row groups of `orders` while a day is compacted."""

    def __init__(self, prices: Prices, write: Callable[[str, pa.RecordBatch], None]) -> None:
        super().__init__()
        self.schemas = {CHECKPOINTS: TABLE.schema(prices)}
        self._write = write
        self._batches: list[pa.RecordBatch] = []  # the last rows of the resting orders, then later rows
        self._resting = self._rows = self._applied = 0

    def add(self, orders: pa.RecordBatch) -> None:
        self._batches.append(orders.select([*KEPT, "old_order_id"]))
        self._rows += len(orders)
        if self._rows - self._applied < FEWEST_ROWS:
            return
        resting = self._apply(pa.concat_batches(self._batches))
        self._batches, self._resting, self._applied = [resting], len(resting), self._rows
        if self._is_due(self._rows, self._resting):
            for start in range(0, self._resting, BATCH_ROWS):
                self._write(
                    CHECKPOINTS, resting.select(self.schemas[CHECKPOINTS].names).slice(start, BATCH_ROWS)
                )
            self._note(self._rows, self._resting)

    def _apply(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The last row of each order that still rests, by symbol and in queue order."""
        names = ["order_id", "old_order_id", "price", "remaining", "symbol"]
        rows = dict(zip(names, Rows.of(batch.select(names)).values, strict=True))
        rows["row"] = np.arange(len(batch))
        earlier = {name: column[: self._resting] for name, column in rows.items() if name != "old_order_id"}
        resting = resting_after(earlier, [{name: column[self._resting :] for name, column in rows.items()}])
        return batch.take(
            arrow_array(pa.int64(), resting["row"][np.argsort(resting["symbol"], kind="stable")])
        )
