# cython: language_level=3
# mypy: disable-error-code="valid-type, index"
"""Applies decoded messages to the resting orders, and writes CHANGE and TRADE records.

The rules are those of `OrderBook` in order_book.py, and also:

- A message about an unknown order changes nothing, but its execution is still a trade. A flood of them
  shows a loss that the sequence numbers hid, and makes the books stale.
- Reusing the number of a resting order removes that order, with a synthetic delete.
- On Tradelogiq an order for less than a board lot is an odd lot, and a halt cancels the symbol's
  orders: those that still rest when trading resumes get synthetic deletes.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports.itch.events import (
    ADD,
    AMEND,
    BUST,
    CANCEL,
    DELETE,
    DIRECTORY,
    EMPTY_ORDER,
    EXECUTE,
    HALT,
    HALT_ALL,
    OVER_CANCEL,
    OVER_EXECUTION,
    REPEATED_ORDER,
    REPLACE,
    RESUME,
    RESUME_ALL,
    STATUS,
    TRADE,
    UNKNOWN_ORDER,
    UNKNOWN_ORDER_FLOOD,
    UNKNOWN_SIDE,
    Decoded,
    Message,
)
from cython.cimports.libc.stdint import INT64_MAX, INT64_MIN, UINT32_MAX, int8_t, int32_t, int64_t, uint32_t
from cython.cimports.libc.string import memset
from cython.cimports.pcaps.base.intrinsics import prefetch
from cython.cimports.pcaps.base.record_pointers import records_in
from cython.cimports.rebuild.book.order_table import Order, OrderTable
from cython.cimports.rebuild.book.trade_record import describe
from cython.cimports.rebuild.records import Change, Trade

from itch.decode.decoder import DECODED
from itch.events import MESSAGE
from itch.layout import BOOKS
from pcaps.base.errors import LimitError
from rebuild import records

PREFETCH = cython.declare(cython.Py_ssize_t, 12)  # messages ahead
# A flood is FLOOD unknown orders, besides one in every TOLERATED_EVERY messages.
FLOOD = cython.declare(int64_t, 100)
TOLERATED_EVERY = cython.declare(int64_t, 20)

# `halted_at` is the `arrival` of the first order after the halt began, or 0 if there is no halt.
Instrument = cython.struct(symbol=int32_t, board_lot=uint32_t, halted_at=int64_t)


@cython.final
@cython.cclass
class Orders:
    """Every symbol's orders. Returned records, and the two counts of them, are valid until the next call.

    With `gives_records`, each call returns new arrays, which another thread may keep. `executions` counts all
    trades, indexed by their book plus 1, as a book of -1 is none.
    """

    stale = cython.declare(cython.bint, visibility="public")
    gives_records = cython.declare(cython.bint, visibility="public")
    flooded = cython.declare(cython.bint, visibility="public")
    anomaly_count = cython.declare(cython.Py_ssize_t, visibility="readonly")
    correction_count = cython.declare(cython.Py_ssize_t, visibility="readonly")
    executions = cython.declare(int64_t[::1], visibility="readonly")
    resting = cython.declare(OrderTable, visibility="readonly")
    tradelogiq_books: cython.bint
    all_halted_at: int64_t
    tolerated_until: int64_t  # the seq by which the unknown orders so far will be within tolerance
    purged: int64_t  # orders that a halt cancelled, for which the feed may yet send deletes
    instruments: Instrument[262_144]
    blank: Change  # what every change starts as
    time_ns: int64_t  # these four are the current message's
    recv_ns: int64_t
    seq: int64_t
    anomaly: int8_t
    change_records: object
    trade_records: object
    changes: Change[::1]
    trades: Trade[::1]
    change_count: cython.Py_ssize_t
    trade_count: cython.Py_ssize_t
    reserved: cython.Py_ssize_t  # changes that the batch's messages may need

    def __init__(self, tradelogiq_books: bool, resting: OrderTable | None = None) -> None:
        self.tradelogiq_books, self.resting = tradelogiq_books, resting or OrderTable()
        self.changes = self.change_records = np.empty(0, records.CHANGE)
        self.trades = self.trade_records = np.empty(0, records.TRADE)
        self.executions = np.zeros(len(BOOKS) + 1, np.int64)
        self.blank.old_order = INT64_MIN
        self.blank.trade = self.blank.display_tag = self.blank.broker = -1

    def apply(self, decoded: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns CHANGE and TRADE records for these DECODED and MESSAGE records."""
        self.begin(len(decoded), False)
        self.run(decoded, np.ascontiguousarray(index))
        return self.change_records[: self.change_count], self.trade_records[: self.trade_count]

    def replace_all(self, adds: np.ndarray, time_ns: int, recv_ns: int, seq: int) -> np.ndarray:
        """Deletes every order, applies these DECODED adds, and returns the synthetic changes."""
        self.begin(len(adds), True)
        self.time_ns, self.recv_ns, self.seq = time_ns, recv_ns, seq
        self.purge(-1, INT64_MAX)
        self.tolerated_until = self.purged = 0
        self.run(adds, np.empty(0, MESSAGE))
        return self.change_records[: self.change_count]

    def forget_instruments(self) -> None:
        """Clears symbols, board lots and halts for a new session."""
        memset(self.instruments, 0, 65_536 * cython.sizeof(Instrument))
        self.all_halted_at = 0

    def of_symbol(self, symbol: int32_t) -> np.ndarray:
        """Returns a symbol's resting orders (all for -1) as CHANGE records of adds, in queue order."""
        instrument: int32_t
        owners = [-1] if symbol < 0 else []
        for instrument in range(65_536 if symbol >= 0 else 0):
            if self.instruments[instrument].symbol == symbol + 1:
                owners.append(instrument)
        numbers = [self.resting.in_queue_order(owner, INT64_MAX) for owner in owners]
        return self.as_adds(np.concatenate([np.empty(0, np.int64), *numbers])).copy()

    def by_instrument(self) -> np.ndarray:
        """Returns every order's number, by instrument and then in queue order."""
        return self.resting.in_queue_order(-1, INT64_MAX, True)

    def as_adds(self, numbers: cython.const[int64_t][:]) -> np.ndarray:
        self.begin(0, True)
        self.make_room(numbers.shape[0])
        i: cython.Py_ssize_t
        with cython.nogil:
            for i in range(numbers.shape[0]):
                if i + 2 * PREFETCH < numbers.shape[0]:
                    self.resting.prefetch_orders(numbers[i + 2 * PREFETCH], numbers[i + PREFETCH])
                order: cython.pointer[Order] = self.resting.find(numbers[i])
                if order:
                    self.record(ADD, order, order.shares, order.shares)
        return self.change_records[: self.change_count]

    @cython.cfunc
    @cython.exceptval(-1)
    def begin(self, count: cython.Py_ssize_t, synthetic: cython.bint) -> cython.int:
        self.change_count = self.trade_count = self.anomaly_count = self.correction_count = 0
        self.reserved, self.blank.stale, self.blank.synthetic = 2 * count, self.stale, synthetic
        if self.gives_records:
            self.changes = self.change_records = np.empty(self.reserved, records.CHANGE)
        if count > self.trades.shape[0] or self.gives_records:
            self.trades = self.trade_records = np.empty(count, records.TRADE)
        return self.make_room(0)

    @cython.cfunc
    @cython.exceptval(-1)
    def make_room(self, more: cython.Py_ssize_t) -> cython.int:
        needed: cython.Py_ssize_t = self.change_count + more + self.reserved
        if needed > self.changes.shape[0]:
            grown = np.empty(needed + needed // 2, records.CHANGE)
            grown[: self.change_count] = self.change_records[: self.change_count]
            self.changes = self.change_records = grown
        return 0

    @cython.cfunc
    @cython.exceptval(-1)
    def run(self, messages: np.ndarray, message_index: np.ndarray) -> cython.int:
        decoded = cython.cast(cython.pointer[cython.const[Decoded]], records_in(messages, DECODED))
        index = cython.cast(cython.pointer[cython.const[Message]], records_in(message_index, MESSAGE))
        count: cython.Py_ssize_t = len(messages)
        stamped: cython.bint = not self.blank.synthetic  # a snapshot's adds share one time and seq
        if stamped and len(message_index) != count:
            raise ValueError("every decoded message needs its place in the sequence")
        i: cython.Py_ssize_t
        with cython.nogil:
            for i in range(count):
                prefetch(decoded + i + 5 * PREFETCH)  # another core wrote these
                prefetch(cython.address(decoded[i + 5 * PREFETCH].kind))
                prefetch(index + i + 5 * PREFETCH)
                if i + 2 * PREFETCH < count:
                    self.resting.prefetch_orders(decoded[i + 2 * PREFETCH].order, decoded[i + PREFETCH].order)
                    prefetch(self.instruments + decoded[i + PREFETCH].instrument)
                if stamped:
                    self.time_ns, self.recv_ns, self.seq = decoded[i].time_ns, index[i].recv_ns, index[i].seq
                self.apply_message(cython.address(decoded[i]))
        return 0

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(-1)
    def apply_message(self, message: cython.pointer[cython.const[Decoded]]) -> cython.int:
        if message.symbol >= 0:
            self.instruments[message.instrument].symbol = message.symbol + 1  # 0 is an unused instrument
        self.anomaly = message.anomaly
        self.anomaly_count += message.anomaly != 0
        if message.kind == ADD:
            return self.add(message)
        if message.kind <= REPLACE:
            order: cython.pointer[Order] = self.resting.find(message.order)
            if not order:
                return self.unknown(message)
            if message.kind == REPLACE:
                return self.replace(message, order)
            return self.reduce(message, order)
        if message.kind in (TRADE, BUST, AMEND):
            self.trade(message, self.unlisted_change(message), cython.NULL)
        elif message.kind == STATUS:
            self.unlisted_change(message).effect = message.effect
            if self.tradelogiq_books:
                self.follow_halts(message)
        elif message.anomaly or message.kind == DIRECTORY:
            self.unlisted_change(message)
        if message.kind == DIRECTORY and self.tradelogiq_books:
            self.instruments[message.instrument].board_lot = message.shares
        return 0

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def new_change(self) -> cython.pointer[Change]:
        change: cython.pointer[Change] = cython.address(self.changes[self.change_count])
        self.change_count += 1
        change[0] = self.blank
        change.time_ns, change.recv_ns, change.seq = self.time_ns, self.recv_ns, self.seq
        change.anomaly = self.anomaly
        return change

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def record(
        self, action: cython.int, order: cython.pointer[Order], shares: uint32_t, remaining: uint32_t
    ) -> cython.pointer[Change]:
        change: cython.pointer[Change] = self.new_change()
        change.listed, change.action, change.shares, change.remaining = True, action, shares, remaining
        change.order, change.side = order.number, order.side
        change.price, change.broker = order.price, order.broker
        change.handle, change.instrument, change.odd_lot = order.handle, order.instrument, order.odd_lot
        change.symbol = self.instruments[order.instrument].symbol - 1
        return change

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def unlisted_change(self, message: cython.pointer[cython.const[Decoded]]) -> cython.pointer[Change]:
        """Writes the change for a message that alters no order. It makes no row in `orders`."""
        change: cython.pointer[Change] = self.new_change()
        change.action, change.side, change.order = message.kind, -1, message.order
        change.symbol, change.instrument = message.symbol, message.instrument
        return change

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def flag(self, change: cython.pointer[Change], anomaly: cython.int) -> cython.void:
        """Marks an anomaly, unless the message has one of its own, which would explain this one."""
        change.anomaly = change.anomaly or anomaly
        self.anomaly_count += 1

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(-1)
    def add(self, message: cython.pointer[cython.const[Decoded]]) -> cython.int:
        if message.side < 0 or message.shares == 0:
            self.flag(self.unlisted_change(message), EMPTY_ORDER if message.side >= 0 else UNKNOWN_SIDE)
            return 0
        self.resting.reserve()
        self.displace(message.order)
        order: cython.pointer[Order] = self.resting.claim(message.order)
        order.number, order.price, order.shares = message.order, message.price, message.shares
        order.side, order.broker, order.instrument = message.side, message.broker, message.instrument
        order.handle = self.resting.new_handle()
        order.odd_lot = order.shares < self.instruments[order.instrument].board_lot
        self.enqueue(order)
        self.record(ADD, order, order.shares, order.shares)
        return 0

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(-1)
    def enqueue(self, order: cython.pointer[Order]) -> cython.int:
        """Puts the order at the back of the queue."""
        if self.resting.arrivals == UINT32_MAX:
            with cython.gil:
                raise LimitError(f"More than {self.resting.arrivals:,} orders were placed in one day.")
        self.resting.arrivals += 1
        order.arrival = self.resting.arrivals
        return 0

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def displace(self, number: int64_t) -> cython.void:
        if order := self.resting.find(number):
            self.flag(self.remove(order), REPEATED_ORDER)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def remove(self, order: cython.pointer[Order]) -> cython.pointer[Change]:
        """Removes the order with a synthetic delete."""
        change: cython.pointer[Change] = self.record(DELETE, order, order.shares, 0)
        change.synthetic, change.anomaly = True, 0
        self.resting.release(order.handle)
        self.resting.vacate(order)
        return change

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(-1)
    def reduce(
        self, message: cython.pointer[cython.const[Decoded]], order: cython.pointer[Order]
    ) -> cython.int:
        asked: uint32_t = order.shares if message.kind == DELETE else message.shares
        removed: uint32_t = min(asked, order.shares)
        change: cython.pointer[Change] = self.record(message.kind, order, removed, order.shares - removed)
        if asked > removed:
            self.flag(change, OVER_CANCEL if message.kind == CANCEL else OVER_EXECUTION)
        if message.kind == EXECUTE:
            self.trade(message, change, order)
        if change.remaining:
            order.shares = change.remaining
        else:
            self.resting.release(order.handle)
            self.resting.vacate(order)
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(-1)
    def replace(
        self, message: cython.pointer[cython.const[Decoded]], order: cython.pointer[Order]
    ) -> cython.int:
        old: Order = order[0]
        new: Order = old
        new.number, new.price, new.shares = message.other, message.price, message.shares
        new.odd_lot = new.shares < self.instruments[new.instrument].board_lot if new.shares else old.odd_lot
        if new.number != old.number or not new.shares:
            self.resting.vacate(order)
            self.displace(new.number)
        if not new.shares:
            self.resting.release(old.handle)
        else:
            if new.number != old.number:
                order = self.resting.claim(new.number)
            order[0] = new
            if new.number != old.number or new.price != old.price or new.shares > old.shares:
                self.enqueue(order)
        change: cython.pointer[Change] = self.record(REPLACE, cython.address(new), new.shares, new.shares)
        change.old_order, change.old_price = old.number, old.price
        change.old_shares = 0 if old.odd_lot else old.shares
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(-1)
    def unknown(self, message: cython.pointer[cython.const[Decoded]]) -> cython.int:
        change: cython.pointer[Change] = self.unlisted_change(message)
        self.flag(change, UNKNOWN_ORDER)
        if self.purged:
            self.purged -= 1
        elif not self.stale:
            self.tolerated_until = max(self.tolerated_until, self.seq) + TOLERATED_EVERY
            if self.tolerated_until - self.seq >= FLOOD * TOLERATED_EVERY:
                change.anomaly = UNKNOWN_ORDER_FLOOD
                change.stale = self.blank.stale = self.stale = self.flooded = True
        if message.kind == EXECUTE:
            self.trade(message, change, cython.NULL)
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def trade(
        self,
        message: cython.pointer[cython.const[Decoded]],
        change: cython.pointer[Change],
        order: cython.pointer[Order],
    ) -> cython.void:
        trade: cython.pointer[Trade] = cython.address(self.trades[self.trade_count])
        change.trade = self.trade_count
        self.trade_count += 1
        describe(trade, message, change, order, self.instruments[message.instrument].board_lot)
        self.executions[trade.book + 1] += trade.listed
        self.correction_count += not trade.listed

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(-1)
    def follow_halts(self, message: cython.pointer[cython.const[Decoded]]) -> cython.int:
        all_symbols: cython.bint = message.effect in (HALT_ALL, RESUME_ALL)
        halted_at: cython.pointer[int64_t] = cython.address(self.instruments[message.instrument].halted_at)
        if all_symbols:
            halted_at = cython.address(self.all_halted_at)
        if message.effect in (HALT, HALT_ALL) and not halted_at[0]:
            halted_at[0] = self.resting.arrivals + 1
        elif message.effect in (RESUME, RESUME_ALL) and halted_at[0]:
            with cython.gil:
                self.purge(-1 if all_symbols else message.instrument, halted_at[0])
            halted_at[0] = 0
        return 0

    @cython.cfunc
    @cython.exceptval(-1)
    def purge(self, instrument: int32_t, before: int64_t) -> cython.int:
        """Removes an instrument's orders (all for -1) whose `arrival` is below `before`."""
        found: Any = self.resting.in_queue_order(instrument, before)
        numbers: int64_t[:] = found
        self.purged += numbers.shape[0]
        self.make_room(numbers.shape[0])
        i: cython.Py_ssize_t
        for i in range(numbers.shape[0]):
            self.remove(self.resting.find(numbers[i]))
        return 0
