# cython: language_level=3
# mypy: disable-error-code="valid-type, index"
"""Sums order changes into price levels, and writes a record when a level or the top of a book changes.

Odd lots are left out. A message gives at most one top-of-book row per symbol, however many synthetic
changes it causes.
"""

import cython
import numpy as np
from cython.cimports.itch.events import ADD, CROSSED_BOOK, MAX_NAMES, QUOTE, REPLACE, Decoded, Message
from cython.cimports.libc.stdint import INT64_MIN, int32_t, int64_t, uint8_t, uint32_t
from cython.cimports.pcaps.base.huge_pages import free_pages, zeroed_pages
from cython.cimports.pcaps.base.intrinsics import prefetch
from cython.cimports.pcaps.base.record_pointers import writable_records_in
from cython.cimports.rebuild.book.depth import Depth
from cython.cimports.rebuild.book.ladder import (
    Arena,
    Block,
    Ladder,
    Rung,
    adjust,
    free_arena,
    free_ladder,
    preallocate,
    prefetch_level,
)
from cython.cimports.rebuild.records import BUY, SELL, Change, Level, Top

from rebuild import records

PREFETCH = cython.declare(cython.Py_ssize_t, 6)  # changes ahead

# Two cache lines. `best` copies each side's best level, and `written` is `best` as of the last TOP record.
Book = cython.struct(sides=Ladder[2], best=Rung[2], written=Rung[2])
Quote = cython.struct(bid=int64_t, bid_shares=int64_t, ask=int64_t, ask_shares=int64_t)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def flipped(value: uint32_t, side: cython.int) -> uint32_t:
    """Converts a price to its ladder key, or back. An ask's bits are inverted, so that higher is better."""
    return value ^ cython.cast(uint32_t, -side)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def is_crossed(bid: Rung, ask: Rung) -> cython.bint:
    """Whether the bid is above the ask. An empty side has key 0, which never crosses."""
    return bid.key > flipped(ask.key, SELL)


@cython.final
@cython.cclass
class Levels:
    """Every symbol's price levels. Returned records, and `anomaly_count`, are valid until the next call.

    With `gives_records`, `apply` and `quote` return new arrays, which another thread may keep.
    """

    gives_records = cython.declare(cython.bint, visibility="public")
    anomaly_count = cython.declare(cython.Py_ssize_t, visibility="readonly")
    depth = cython.declare(Depth, visibility="readonly")
    arena: Arena
    books: cython.pointer[Book]
    quotes: cython.pointer[Quote]
    symbols: int32_t[262_144]
    book_count: int32_t
    keeps_levels: cython.bint
    top_records: np.ndarray
    level_records: np.ndarray
    tops: Top[::1]
    levels: Level[::1]
    top_count: cython.Py_ssize_t
    level_count: cython.Py_ssize_t

    def __init__(self, keeps_levels: bool, depth_levels: int = 0) -> None:
        self.keeps_levels, self.depth = keeps_levels, Depth(depth_levels) if depth_levels else None
        self.books = cython.cast(cython.pointer[Book], zeroed_pages(MAX_NAMES * cython.sizeof(Book)))
        self.quotes = cython.cast(cython.pointer[Quote], zeroed_pages(MAX_NAMES * cython.sizeof(Quote)))
        if not self.books or not self.quotes:
            raise MemoryError
        self.tops = self.top_records = np.empty(0, records.TOP)
        self.levels = self.level_records = np.empty(0, records.LEVEL)

    def __dealloc__(self) -> None:
        free_arena(cython.address(self.arena))
        i: int32_t
        for i in range(2 * self.book_count):
            free_ladder(cython.address(self.books[i // 2].sides[i % 2]))
        free_pages(self.books, MAX_NAMES * cython.sizeof(Book))
        free_pages(self.quotes, MAX_NAMES * cython.sizeof(Quote))

    def prepare(self, levels: int) -> None:
        preallocate(cython.address(self.arena), levels)

    def apply(self, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns TOP and LEVEL records. Sets each change's `opposite`, `best`, and `anomaly` if crossed."""
        changes = cython.cast(cython.pointer[Change], writable_records_in(batch, records.CHANGE))
        count: cython.Py_ssize_t = len(batch)
        self.begin(count, 2 * count if self.keeps_levels else 0)
        if self.depth is not None:
            self.depth.begin(count, self.gives_records)
        pending: cython.Py_ssize_t = -1  # the first synthetic change whose top of book is not yet written
        i: cython.Py_ssize_t
        with cython.nogil:
            for i in range(count):
                if i + 3 * PREFETCH < count:
                    self.prefetch_changes(cython.address(changes[i]))
                change: cython.pointer[Change] = cython.address(changes[i])
                if pending >= 0 and change.seq != changes[pending].seq:
                    self.write_tops(cython.address(changes[pending]), i - pending)
                    pending = -1
                if change.listed:
                    self.apply_change(change)
                    if not change.synthetic:
                        self.write_top(change)
                    elif pending < 0:
                        pending = i
            if pending >= 0:
                self.write_tops(cython.address(changes[pending]), count - pending)
        return self.top_records[: self.top_count], self.level_records[: self.level_count]

    def quote(
        self, decoded: cython.const[Decoded][::1], index: cython.const[Message][:], stale: cython.bint
    ) -> np.ndarray:
        """Returns TOP records for a feed that publishes quotes. A side with no shares is empty."""
        self.begin(decoded.shape[0], 0)
        i: cython.Py_ssize_t
        with cython.nogil:
            for i in range(min(decoded.shape[0], index.shape[0])):
                message: Decoded = decoded[i]
                if message.kind != QUOTE:
                    continue
                bid: int64_t = message.price if message.shares else 0
                ask: int64_t = message.ask if message.ask_shares else 0
                last: cython.pointer[Quote] = cython.address(self.quotes[message.instrument])
                same_bid: cython.bint = last.bid == bid and last.bid_shares == message.shares
                if same_bid and last.ask == ask and last.ask_shares == message.ask_shares:
                    continue
                last[0] = Quote(bid, message.shares, ask, message.ask_shares)
                self.tops[self.top_count] = Top(
                    message.time_ns, index[i].recv_ns, index[i].seq, message.symbol, stale, True,
                    bid if message.shares else INT64_MIN, message.shares, INT64_MIN,
                    ask if message.ask_shares else INT64_MIN, message.ask_shares, INT64_MIN,
                )  # fmt: skip
                self.top_count += 1
        return self.top_records[: self.top_count]

    def ladders(self, depth: uint32_t, wanted: cython.const[uint8_t][::1]) -> np.ndarray:
        """Returns LEVEL records, without times, for the best `depth` levels of each wanted book side."""
        self.level_count = 0
        i: int32_t
        for i in range(2 * self.book_count):
            book: cython.pointer[Book] = cython.address(self.books[i // 2])
            symbol: int32_t = self.symbols[i // 2]
            if book.best[i % 2].orders and symbol < wanted.shape[0] and wanted[symbol]:
                self.write_ladder(book, symbol, i % 2, depth)
        return self.level_records[: self.level_count]

    @cython.cfunc
    @cython.exceptval(-1)
    def write_ladder(
        self, book: cython.pointer[Book], symbol: int32_t, side: cython.int, depth: uint32_t
    ) -> cython.int:
        ladder: cython.pointer[Ladder] = cython.address(book.sides[side])
        level: uint32_t = 0
        number: int64_t
        index: int64_t
        for number in range(ladder.lower_count, -1, -1):
            block: Block = ladder.top if number == ladder.lower_count else ladder.lower[number]
            if self.level_count + block.count > self.levels.shape[0]:
                self.levels = self.level_records = np.resize(
                    self.level_records, 2 * (self.level_count + block.count)
                )
            for index in range(cython.cast(int64_t, block.count) - 1, -1, -1):
                if level == depth:
                    return 0
                level += 1
                rung: Rung = block.rungs[index]
                self.levels[self.level_count] = Level(
                    0, 0, 0, symbol, False, True,
                    side, flipped(rung.key, side), rung.orders, rung.shares, level,
                )  # fmt: skip
                self.level_count += 1
        return 0

    @cython.cfunc
    @cython.exceptval(-1)
    def begin(self, tops: cython.Py_ssize_t, levels: cython.Py_ssize_t) -> cython.int:
        self.top_count = self.level_count = self.anomaly_count = 0
        if tops > self.tops.shape[0] or self.gives_records:
            self.tops = self.top_records = np.empty(tops, records.TOP)
        if levels > self.levels.shape[0] or (levels and self.gives_records):
            self.levels = self.level_records = np.empty(levels, records.LEVEL)
        return 0

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def prefetch_changes(self, change: cython.pointer[Change]) -> cython.void:
        """Prefetches for later changes in stages: the record, its book, the list of blocks, the levels."""
        prefetch(cython.address(change[8 * PREFETCH].instrument))
        prefetch(cython.address(change[8 * PREFETCH].symbol))
        book: cython.pointer[Book] = self.books + change[3 * PREFETCH].instrument
        prefetch(book.sides)
        prefetch(book.best)
        change += 2 * PREFETCH
        ladder: cython.pointer[Ladder] = self.books[change.instrument].sides + (change.side & 1)
        prefetch(
            ladder.lower
            if flipped(change.price, change.side & 1) < ladder.top.floor
            else cython.address(ladder.top)
        )
        change -= PREFETCH
        if self.depth is not None:
            self.depth.prefetch_book(change.instrument)
        ladder = self.books[change.instrument].sides + (change.side & 1)
        prefetch_level(ladder, flipped(change.price, change.side & 1))
        if change.action == REPLACE:
            prefetch_level(ladder, flipped(change.old_price, change.side & 1))

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(-1)
    def apply_change(self, change: cython.pointer[Change]) -> cython.int:
        book: cython.pointer[Book] = cython.address(self.books[change.instrument])
        self.book_count = max(self.book_count, change.instrument + 1)
        self.symbols[change.instrument] = change.symbol
        other: Rung = book.best[1 - change.side]
        change.opposite = flipped(other.key, 1 - change.side) if other.orders else 0
        shares: int64_t = 0 if change.odd_lot else change.shares
        if change.action != REPLACE:
            if shares:
                sign: cython.int = 1 if change.action == ADD else -1
                self.adjust_level(
                    change, change.price, sign * shares, (change.action == ADD) - (change.remaining == 0)
                )
        elif change.price == change.old_price and shares and change.old_shares:
            if shares != change.old_shares:
                self.adjust_level(change, change.price, shares - change.old_shares, 0)
        else:
            if change.old_shares:
                self.adjust_level(change, change.old_price, -cython.cast(int64_t, change.old_shares), -1)
            if shares:
                self.adjust_level(change, change.price, shares, 1)
        own: Rung = book.best[change.side]
        change.best = flipped(own.key, change.side) if own.orders else 0
        return 0

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(-1)
    def adjust_level(
        self, change: cython.pointer[Change], price: uint32_t, shares: int64_t, orders: cython.int
    ) -> cython.int:
        after = cython.declare(Rung)
        book: cython.pointer[Book] = self.books + change.instrument
        ladder: cython.pointer[Ladder] = book.sides + change.side
        key: uint32_t = flipped(price, change.side)
        adjust(cython.address(self.arena), ladder, key, shares, orders, cython.address(after))
        if key >= book.best[change.side].key:
            best: cython.pointer[Rung] = book.best + change.side
            if after.orders:
                best.key, best.orders, best.shares = key, after.orders, after.shares
            else:
                best[0] = ladder.top.rungs[ladder.top.count - 1] if ladder.top.count else Rung(0, 0, 0)
        if self.depth is not None:
            self.depth.touch(change.instrument, change.side, key)
        if self.keeps_levels:
            self.levels[self.level_count] = Level(
                change.time_ns, change.recv_ns, change.seq, change.symbol, change.stale, True,
                change.side, price, after.orders, after.shares, 0,
            )  # fmt: skip
            self.level_count += 1
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def write_tops(self, changes: cython.pointer[Change], count: cython.Py_ssize_t) -> cython.void:
        i: cython.Py_ssize_t
        for i in range(count):
            if changes[i].listed:
                self.write_top(changes + i)

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def write_top(self, change: cython.pointer[Change]) -> cython.void:
        """Writes a TOP record if the best bid or ask of the change's book differs from the last one."""
        book: cython.pointer[Book] = cython.address(self.books[change.instrument])
        if self.depth is not None:
            self.depth.write(change, book.sides)
        bid: Rung = book.best[BUY]
        ask: Rung = book.best[SELL]
        if not (differ(bid, book.written[BUY]) | differ(ask, book.written[SELL])):
            return
        if (
            is_crossed(bid, ask)
            and not is_crossed(book.written[BUY], book.written[SELL])
            and not change.anomaly
        ):
            change.anomaly = CROSSED_BOOK
            self.anomaly_count += 1
        book.written[BUY], book.written[SELL] = bid, ask
        bid_price: int64_t = bid.key
        ask_price: int64_t = flipped(ask.key, SELL)
        self.tops[self.top_count] = Top(
            change.time_ns, change.recv_ns, change.seq, change.symbol, change.stale, True,
            bid_price if bid.orders else INT64_MIN, bid.shares, bid.orders,
            ask_price if ask.orders else INT64_MIN, ask.shares, ask.orders,
        )  # fmt: skip
        self.top_count += 1


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def differ(one: Rung, other: Rung) -> cython.bint:
    return (one.key != other.key) | (one.orders != other.orders) | (one.shares != other.shares)
