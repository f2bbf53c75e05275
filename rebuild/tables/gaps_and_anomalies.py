"""Builds the rows of the `gaps` and `anomalies` tables, and keeps their totals."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from itch.events import ANOMALY_KINDS, NO_TEXT, Gap, Messages
from rebuild.records import record

ROWS_PER_KIND = 1000

GAP = record(("first_seq", "i8"), ("last_seq", "i8"), ("recovered", "?"))
ANOMALY = record(("kind", "i4"), ("detail", "i4"))

DETAILS = {
    "unknown_type": "a message of unknown type was skipped",
    "short_message": "a message too short for its type was skipped",
    "bad_time": "the time is no time of day, or out of line with its neighbours', so one of theirs is used",
    "clock_step": "the feed's clock jumped here and stayed, and times are kept as it gives them",
    "symbol_conflict": "the instrument number already belongs to another symbol",
    "unknown_flag": "a flag that should be 0 or 1 is neither, and is taken for 0",
    "inexact_price": "a price was rounded to four decimals; `raw` has it exactly",
    "bad_price": "a price too large for its column is null",
    "unknown_side": "order {order} is on neither side, and is not in the book",
    "empty_order": "order {order} has no shares, and is not in the book",
    "unknown_order": "order {order} is not in the book",
    "unknown_order_flood": "order {order} is the latest of too many that are not in the book",
    "repeated_order": "order {order} was still resting when its number was used again",
    "over_execution": "order {order} traded more than its {shares} shares",
    "over_cancel": "order {order} had more cancelled than its {shares} shares",
    "crossed_book": "after order {order} the best bid is above the best ask",
}
HARMFUL = {"short_message", "bad_time", "clock_step", "symbol_conflict", "bad_price", "unknown_order_flood"}
# These kinds occur on healthy feeds, or lose no message. Any other kind means loss or damage.
HARMLESS = frozenset(DETAILS.keys() - HARMFUL | {"stray_packet", "bad_checksum"})


class Moment(NamedTuple):
    """A message's times and sequence number. A row with no message of its own takes the last message's."""

    time_ns: int
    recv_ns: int
    seq: int


class Quality:
    """A day's gap and anomaly totals. `kinds` and `details` are the vocabularies of `anomalies`."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.gaps = self.lost_messages = self.recovered_messages = 0
        self.kinds: list[str] = []
        self.details: list[str] = []
        self.first_details: dict[str, str] = {}
        self._rows: Counter[str] = Counter()

    def gap(self, gap: Gap, time_ns: int) -> np.ndarray:
        if gap.recovered:
            self.recovered_messages += gap.last_seq - gap.first_seq + 1
        else:
            self.gaps += 1
            self.lost_messages += gap.last_seq - gap.first_seq + 1
        head = (time_ns, gap.recv_ns, gap.first_seq, NO_TEXT, False, True)
        return np.array([(*head, gap.first_seq, gap.last_seq, gap.recovered)], GAP)

    def anomaly(self, kind: str, detail: str, moment: Moment, count: int = 1) -> np.ndarray:
        self.counts[kind] += count
        if self._rows[kind] >= ROWS_PER_KIND:
            return np.empty(0, ANOMALY)
        more = f" (and {count - 1:,} more)" if count > 1 else ""
        return np.array([self._row(kind, detail + more, moment)], ANOMALY)

    def marked_anomalies(self, changes: np.ndarray, messages: Messages) -> np.ndarray:
        """Returns rows for the anomalies that the compiled stages marked on these changes."""
        marks = np.ascontiguousarray(changes["anomaly"])
        rows: dict[int, tuple[int, ...]] = {}
        for number, count in enumerate(np.bincount(marks).tolist()):
            if not (number and count):
                continue
            kind = ANOMALY_KINDS[number]
            self.counts[kind] += count
            for index in np.flatnonzero(marks == number)[: ROWS_PER_KIND - self._rows[kind]].tolist():
                change = changes[index]
                detail = DETAILS[kind].format(order=change["order"], shares=change["shares"])
                if "order" not in DETAILS[kind]:
                    detail += _bytes_of(messages, change["seq"])
                moment = Moment(change["time_ns"], change["recv_ns"], change["seq"])
                rows[index] = self._row(kind, detail, moment, change["symbol"])
        return np.array([rows[index] for index in sorted(rows)], ANOMALY)

    def _row(self, kind: str, detail: str, moment: Moment, symbol: int = NO_TEXT) -> tuple[int, ...]:
        if kind not in self.kinds:
            self.kinds.append(kind)
            self.first_details[kind] = detail
        self._rows[kind] += 1
        self.details.append(detail)
        return (*moment, symbol, False, True, self.kinds.index(kind), len(self.details) - 1)


def _bytes_of(messages: Messages, seq: int) -> str:
    found = [raw for _, _, raw in messages[messages.index["seq"] == seq][:2]]
    return f": {found[0][:80].hex()}" if len(found) == 1 else ""
