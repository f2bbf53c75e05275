"""Stores a replayed session's recent messages for retransmission, and its book for spins.

The book keeps each order as the Add Order that would announce it now, in the order of priority. It
follows the rules that a rebuilt book does, but shares no code with it, so that each checks the other.
"""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from itch.dialects.tradelogiq import LEVEL2
from itch.events import Messages
from itch.layout import Dialect, Kind, Layout

HISTORY_BYTES = 256 * 2**20
EVERY_INSTRUMENT = b""
STATE_TYPES = "HhYN"  # trading action, operational halt, short sale test, retail interest


class MessageStore:
    def __init__(self, name: str, dialect: Dialect, with_book: bool) -> None:
        self.name, self.dialect = name, dialect
        self.next_sequence = 1
        self.ended = False
        self.book = SpinBook(dialect) if with_book else None
        self._runs: list[Messages] = []  # each has consecutive sequence numbers
        self._ends: list[int] = []
        self._bytes = 0

    @property
    def has_begun(self) -> bool:
        return bool(self._runs)

    def remember(self, messages: Messages) -> None:
        """Store messages that are about to be sent. They can be read once `sent` has been called."""
        for index in np.split(messages.index, np.flatnonzero(np.diff(messages.index["seq"]) != 1) + 1):
            self._runs.append(Messages(messages.data, index))
            self._ends.append(int(index["seq"][-1]) + 1)
            self._bytes += _size(self._runs[-1])
        while self._bytes > HISTORY_BYTES and self._ends[0] <= self.next_sequence:
            self._bytes -= _size(self._runs.pop(0))
            del self._ends[0]

    def sent(self, messages: Messages) -> None:
        self.next_sequence = int(messages.index["seq"][-1]) + 1
        if self.book:
            self.book.apply(messages)

    def earliest(self, sequence: int) -> int:
        """The first message from `sequence` on that can be served, now or later."""
        run = bisect_right(self._ends, sequence)
        if run == len(self._runs):
            return self.next_sequence
        return min(max(sequence, int(self._runs[run].index["seq"][0])), self.next_sequence)

    def read(self, first: int, count: int) -> Messages | None:
        """Up to `count` messages from `first`, if that has been sent and is still kept."""
        if first >= self.next_sequence or self.earliest(first) != first:
            return None
        run = self._runs[bisect_right(self._ends, first)]
        start = first - int(run.index["seq"][0])
        return run[start : start + min(count, self.next_sequence - first)]


def _size(messages: Messages) -> int:
    return int(messages.index["length"].sum()) + messages.index.nbytes


def _field_slice(layout: Layout, name: str) -> slice:
    offset, size, _ = layout.fields[name]
    return slice(offset, offset + size)


class SpinBook:
    """`orders` are by order number. `system_events` are the day's so far."""

    def __init__(self, dialect: Dialect) -> None:
        self.system_events: list[bytes] = []
        self.orders: dict[bytes, bytearray] = {}
        self._listings: dict[bytes, bytes] = {}
        self._states: dict[tuple[str, bytes], bytes] = {}  # the latest, by type and instrument
        self._halted: dict[bytes, list[bytes]] = {}  # by instrument: the orders that its halt cancelled
        self._dialect = dialect
        self._slices = {m.code: {name: _field_slice(m, name) for name in m.fields} for m in dialect.layouts}
        self._add = self._slices[dialect.by_type["A"].code]

    @property
    def directory(self) -> list[bytes]:
        return [*self._listings.values(), *self._states.values()]

    def apply(self, messages: Messages) -> None:
        for _, _, raw in messages:
            if not (layout := self._dialect.layout_of(raw)):
                continue
            at = self._slices[layout.code]
            if layout.kind is Kind.ADD:
                self.orders.pop(raw[at["order"]], None)
                self.orders[raw[at["order"]]] = bytearray(raw)
            elif layout.kind is Kind.DIRECTORY:
                self._listings[raw[at["instrument"]]] = raw
            elif layout.type in STATE_TYPES:
                self._states[layout.type, raw[at["instrument"]]] = raw
                if self._dialect is LEVEL2:
                    self._follow_halt(raw[at["instrument"]], halted=raw[at["state"]] == b"H")
            elif layout.type == "S":
                self.system_events.append(raw)
                if raw[at["code"]] in b"BR":
                    self._follow_halt(EVERY_INSTRUMENT, halted=raw[at["code"]] == b"B")
            elif layout.kind is not Kind.TRADE and "order" in at and raw[at["order"]] in self.orders:
                self._change_order(layout.kind, {name: raw[span] for name, span in at.items()})

    def _change_order(self, kind: Kind, fields: dict[str, bytes]) -> None:
        number, at = fields["order"], self._add
        order = self.orders[number]
        if kind is Kind.DELETE:
            del self.orders[number]
            return
        had, shares = int.from_bytes(order[at["shares"]]), int.from_bytes(fields["shares"])
        if kind is not Kind.REPLACE:
            shares = max(had - shares, 0)
        elif (fields["new_order"], fields["price"]) != (number, order[at["price"]]) or shares > had:
            del self.orders[number]
            number = fields["new_order"]
            order[at["order"]] = number
            order[at["price"]], order[at["time"]] = fields["price"], fields["time"]
            self.orders[number] = order
        order[at["shares"]] = shares.to_bytes(len(fields["shares"]))
        if not shares:
            del self.orders[number]

    def _follow_halt(self, instrument: bytes, halted: bool) -> None:
        """On Tradelogiq a halt cancels the orders, whether or not their deletes are sent."""
        if not halted:
            for number in self._halted.pop(instrument, []):
                self.orders.pop(number, None)
        elif instrument not in self._halted:
            span = self._add["instrument"]
            self._halted[instrument] = [
                n for n, order in self.orders.items() if instrument in (order[span], EVERY_INSTRUMENT)
            ]
