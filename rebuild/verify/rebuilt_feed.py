"""Rebuilds one feed with the pipeline that `convert` uses, so that what is checked is what users get.

An outage runs from the last message before a gap to the first after it. The time before a late start or after
an early end is also an outage. Level 2's books then stay stale until a snapshot or a new session.
"""

from __future__ import annotations

from datetime import date
from typing import Any, NamedTuple

import numpy as np

from itch.decode.timed_events import TimedMessages
from itch.events import ANOMALY_KINDS, Conflict, Event, Gap, LateStart, StreamEnded
from itch.layout import BOOKS, TRADE_KINDS, Effect, Kind
from itch.venues import Venue
from pcaps.base.errors import Damage
from rebuild.options import Options
from rebuild.pipeline import Rebuilder
from rebuild.tables.rows import Rows
from rebuild.verify.assumptions import Evidence
from rebuild.verify.records import (
    AMENDMENT,
    BUST,
    FAR,
    LEVEL1,
    LEVEL2,
    ODD_LOT,
    QUOTE,
    REPORT,
    STATUS,
    TOP_FIELDS,
    TRADE,
    UNKNOWN,
    Spans,
    StringMapping,
    StringTable,
)

NO_TABLES = Options(tables=frozenset(), model="continuous")  # Level 1 has no display tags to compare
FIRST_AND_LAST_CODES = ("O", "C")  # not compared: each feed starts and stops at its own time
TOLERATED_ANOMALIES = [
    ANOMALY_KINDS.index(kind) for kind in ("", "unknown_type", "unknown_flag", "crossed_book")
]
LISTING_FIELDS = ("board_lot", "market", "currency", "shortable", "security_type", "expiry", "description")


class HaltChange(NamedTuple):
    """A halt or resumption on Level 2. `symbol` is 0 if it is market-wide."""

    time_ns: int
    seq: int
    symbol: int
    halts: bool
    purged: np.ndarray  # the symbols whose orders we removed because the feed sent no deletes


class ListedSymbol(NamedTuple):
    time_ns: int
    seq: int
    terms: dict[str, Any]


class RebuiltFeed(Rebuilder):
    """Collects `quotes`, `reports` and `halt_changes` for comparison, complete up to `horizon_ns`."""

    def __init__(self, venue: Venue, day: date, strings: StringTable, evidence: Evidence) -> None:
        super().__init__(venue, day, NO_TABLES, self._note_rows)
        self.outputs.listener = self._note_records
        self.source = LEVEL1 if venue.dialect.has(Kind.QUOTE) else LEVEL2
        self.quotes: list[np.ndarray] = []
        self.reports: list[np.ndarray] = []
        self.halt_changes: list[HaltChange] = []
        self.listings: dict[str, ListedSymbol] = {}
        self.outages, self.stale_spans = Spans(), Spans()
        self.horizon_ns = -FAR
        self._codes: set[str] = set()  # of the session's system events
        self._strings, self._evidence = strings, evidence
        self._symbols = StringMapping(self.decoder.symbols, strings)
        self._brokers = StringMapping(self.decoder.brokers, strings)
        self._halted: set[str] = set()
        self._late = False

    @property
    def lacks_names(self) -> bool:
        return self._late and any(symbol.startswith("#") for symbol in self.decoder.symbols)

    def apply(self, event: TimedMessages | Event | Damage) -> None:
        match event:
            case Gap(recovered=False) | LateStart() | Conflict():
                self._start_outage()
                self._late |= isinstance(event, LateStart)
            case StreamEnded() if "C" not in self._codes:  # "C" is the day's last message
                self._start_outage()
        if isinstance(event, TimedMessages):
            self._apply_and_close_spans(event)
        else:
            super().apply(event)
        self.outputs.flush()

    def new_session(self) -> None:
        self.settle()
        self._start_outage()
        self._codes.clear()
        super().new_session()

    def finish(self) -> None:
        super().finish()
        self.horizon_ns = FAR
        if self.source == LEVEL2 and {"M", "C"} <= self._codes and not self.stale:
            self._evidence.count("deletes_at_close", [not self.resting_orders])

    def _start_outage(self) -> None:
        for spans in (self.outages, self.stale_spans):
            spans.open(self.last.time_ns if self.messages else -FAR)

    def _apply_and_close_spans(self, messages: TimedMessages) -> None:
        """Applies the first message by itself, because an outage ends at its time."""
        super().apply(messages[:1])
        first_ns = self.last.time_ns
        self.outages.close(first_ns)
        if self.stale_spans.is_open and not (self.stale or self.lacks_names):
            self.stale_spans.close(first_ns)
        if len(messages) > 1:
            super().apply(messages[1:])
        self.horizon_ns = min(first_ns, self.last.time_ns)

    def _note_records(self, table: str, records: np.ndarray) -> None:
        if table == "bbo":
            self._note_tops(records)
        elif table in ("trades", "corrections"):
            self._note_trades(records[records["listed"]])
        elif table == "orders":
            anomalies = records["anomaly"][~records["stale"]]
            self._evidence.count("messages_fit", np.isin(anomalies, TOLERATED_ANOMALIES))
            if self.source == LEVEL2:
                self._note_orders(records)

    def _rows(self, records: np.ndarray, dtype: np.dtype, source: int) -> np.ndarray:
        rows = np.zeros(len(records), dtype)
        rows["time_ns"], rows["seq"], rows["source"] = records["time_ns"], records["seq"], source
        rows["symbol"] = self._symbols(records["symbol"])
        return rows

    def _note_tops(self, tops: np.ndarray) -> None:
        rows = self._rows(tops, QUOTE, self.source)
        for name in TOP_FIELDS:
            rows[name] = np.maximum(tops[name], 0)
        self.quotes.append(rows)
        self._evidence.note_capture_times(tops["time_ns"], tops["recv_ns"])
        if self.source == LEVEL2:
            both = (rows["bid_shares"] > 0) & (rows["ask_shares"] > 0) & ~tops["stale"]
            self._evidence.count("never_crossed", (rows["bid_price"] < rows["ask_price"])[both])

    def _note_trades(self, trades: np.ndarray) -> None:
        rows, actions = self._rows(trades, REPORT, self.source), trades["action"]
        rows["kind"] = np.select([actions == Kind.BUST, actions == Kind.AMEND], [BUST, AMENDMENT], TRADE)
        rows["subject"], rows["status"] = trades["match"], UNKNOWN
        for name in ("price", "shares"):  # an unreadable price is 0, so that it differs
            rows[name] = np.where(actions == Kind.BUST, UNKNOWN, trades[name].clip(0))
        rows["midpoint"] = trades["book"] == BOOKS.index("midpoint")
        rows["odd_lot"] = trades["book"] == BOOKS.index("odd_lot")
        rows["internal_cross"] = trades["book"] == BOOKS.index("cross")
        for side in ("buy_broker", "sell_broker"):
            rows[side] = self._brokers(trades[side])
        if self.source == LEVEL2:
            internal = ["cross_type=I" in (flag_set.conditions or "") for flag_set in self.decoder.flag_sets]
            rows["internal_cross"] = np.array(internal)[trades["flag_set"]]
            displayed = trades["kind"] == TRADE_KINDS.index("displayed")
            rows["odd_lot"][~displayed] = UNKNOWN
            for from_book in ("price", "buy_broker", "sell_broker", "odd_lot"):
                rows[from_book][displayed & trades["stale"] & (rows["kind"] == TRADE)] = UNKNOWN
        for of_trade in ("buy_broker", "sell_broker", "odd_lot", "internal_cross"):
            rows[of_trade][rows["kind"] != TRADE] = UNKNOWN
        self.reports.append(rows)
        self._evidence.note_capture_times(trades["time_ns"], trades["recv_ns"])
        self._evidence.note_trading(trades["time_ns"][rows["kind"] == TRADE], self.day, self.venue.zone)

    def _note_orders(self, changes: np.ndarray) -> None:
        actions, listed = changes["action"], changes["listed"]
        odd = changes[listed & changes["odd_lot"] & np.isin(actions, (Kind.ADD, Kind.REPLACE))]
        rows = self._rows(odd, QUOTE, ODD_LOT)
        rows["bid_price"], rows["ask_price"] = (odd["price"] * (odd["side"] == side) for side in (0, 1))
        self.quotes.append(rows)

        if self.venue.periodic:
            moved = listed & (actions == Kind.REPLACE) & (changes["price"] != changes["old_price"])
            self._evidence.count(
                "reprice_keeps_number", changes["order"][moved] == changes["old_order"][moved]
            )

        statuses = changes[actions == Kind.STATUS]
        synthetic = changes[changes["synthetic"]]
        for time_ns, seq, symbol, effect in statuses[["time_ns", "seq", "symbol", "effect"]].tolist():
            if Effect.HALT <= effect <= Effect.RESUME_ALL:
                purged = self._symbols(synthetic["symbol"][synthetic["seq"] == seq])
                halts = effect in (Effect.HALT, Effect.HALT_ALL)
                self.halt_changes.append(
                    HaltChange(time_ns, seq, max(int(self._symbols(symbol)), 0), halts, purged)
                )

    def _note_rows(self, table: str, rows: Rows) -> None:
        for row in rows.arrow().drop_columns("ts").to_pylist():
            if table == "instruments":
                terms = {name: row[name] for name in LISTING_FIELDS}
                self.listings[row["symbol"]] = ListedSymbol(row["ts_event_ns"], row["seq"], terms)
            elif row["seq"]:  # a snapshot's states are outside the sequence
                self._note_status(row)

    def _note_status(self, status: dict[str, Any]) -> None:
        """Records a status. One that changes nothing, like the morning's `T`, may be in one feed only."""
        symbol, code, state = status["symbol"] or "", status["code"], status["state"]
        self._codes.add(code)
        if code in FIRST_AND_LAST_CODES:
            return
        if code == "Q":
            self._evidence.note_trading(np.array([status["ts_event_ns"]]), self.day, self.venue.zone)
        optional = state == "T" and symbol not in self._halted
        (self._halted.discard if state == "T" else self._halted.add)(symbol)
        number, said = self._strings.number(symbol), " ".join(filter(None, (code, state, status["reason"])))
        row = np.zeros(1, REPORT)
        for name in ("price", "shares", "buy_broker", "sell_broker", "odd_lot", "internal_cross"):
            row[name] = UNKNOWN
        row["time_ns"], row["seq"], row["source"] = status["ts_event_ns"], status["seq"], self.source
        row["symbol"] = row["subject"] = number
        row["kind"], row["optional"] = STATUS, optional
        row["status"] = self._strings.number(said)
        self.reports.append(row)
