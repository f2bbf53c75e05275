# cython: language_level=3
# distutils: extra_compile_args = --param=max-inline-insns-single=1000
# mypy: disable-error-code="attr-defined, valid-type, index"
"""Decodes the messages of any dialect into fixed-size records, using the offsets in the dialect's layouts.

Bad messages raise no error. An unknown type or a short message is marked and skipped, and a longer message is
read for its known fields. Every message goes through the same loads, with a mask of 0 for a field that it
lacks, because a branch on the type would be mispredicted half of the time.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports.itch.decode.interning import Key, Names
from cython.cimports.itch.events import (
    BAD_PRICE,
    BAD_TIME,
    BUST,
    INEXACT_PRICE,
    OTHER,
    QUOTE,
    SHORT_MESSAGE,
    SYMBOL_CONFLICT,
    UNKNOWN_FLAG,
    UNKNOWN_TYPE,
    Decoded,
    Message,
)
from cython.cimports.libc.stdint import INT64_MIN, int8_t, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.pcaps.base.intrinsics import big64, little64, prefetch
from cython.cimports.pcaps.base.record_pointers import records_in, writable_records_in

from itch.clock import DAY_NS
from itch.decode.field_tables import FlagSet, broker_of, flag_set_of, format_of, symbol_of
from itch.events import MESSAGE, Messages
from itch.layout import BOOKS, PRICE_SCALE, TRADE_KINDS, Dialect

# `other` is a replace's new order or a trade's match. A quote's bid is in `price` and `shares`, and a
# directory's board lot in `shares`. `broker` is the buyer where a message names both sides. A message
# that is not `timed` has the time of the one before.
DECODED = np.dtype(
    [(name, "i8") for name in ("time_ns", "order", "other", "shares", "price", "ask", "ask_shares")]
    + [(name, "i4") for name in ("instrument", "symbol", "broker", "contra_broker", "flag_set")]
    + [(name, "i1") for name in ("kind", "side", "anomaly", "effect", "book", "trade_kind")]
    + [("printable", "?"), ("timed", "?")],
    align=True,
)

VALID_BATCHES = 4  # one being decoded, one being applied to the books, and the rest waiting for them
LOOK_AHEAD = cython.declare(cython.Py_ssize_t, 24)
NUMBERED = cython.declare(uint64_t, 1 << 56)  # in a key's last byte, which no text reaches
SPACES = cython.declare(uint64_t, 0x2020202020202020)
UNSEEN = cython.declare(int32_t, -2)
PRICE_LIMIT = cython.declare(uint64_t, 10**18)  # of decimal(18, 4)

FieldSlot = cython.struct(mask=uint64_t, offset=uint8_t, shift=uint8_t, size=uint8_t, is_text=uint8_t)
Format = cython.struct(
    instrument=FieldSlot,
    time=FieldSlot,
    order=FieldSlot,
    other=FieldSlot,
    shares=FieldSlot,
    price=FieldSlot,
    side=FieldSlot,
    broker=FieldSlot,
    contra_broker=FieldSlot,
    symbol=FieldSlot,
    checked_symbol=FieldSlot,
    ask=FieldSlot,
    ask_shares=FieldSlot,
    flags=FieldSlot[8],  # MAX_FLAGS
    length=uint32_t,  # 0 for an unknown type
    kind=int8_t,
    booleans=uint8_t,  # a bit for each of `flags`
    is_global=uint8_t,  # with instrument 0 it is about no symbol
    is_plain=uint8_t,  # it has nothing that `decode_rest` reads
)
# `name` is the first bytes of the symbol, as `load` gives them. `symbol` is -1 until it is named.
Instrument = cython.struct(name=uint64_t, symbol=int32_t)
TradeClass = cython.struct(effect=int8_t, book=int8_t, trade_kind=int8_t, printable=uint8_t, bust=uint8_t)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def load(at: cython.p_const_uchar, slot: FieldSlot, little: cython.bint) -> uint64_t:
    return (little64(at + slot.offset) if little else big64(at + slot.offset) >> slot.shift) & slot.mask


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def text_key(at: cython.p_const_uchar, slot: FieldSlot) -> Key:
    key: Key = Key(0, 0)
    memcpy(cython.address(key), at + slot.offset, min(slot.size, 15))
    return key


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def is_blank(at: cython.p_const_uchar, slot: FieldSlot) -> cython.bint:
    return not little64(at + slot.offset) & slot.mask & ~SPACES


@cython.final
@cython.cclass
class Decoder:
    """Decodes one stream. Records hold indices into the growing lists `symbols`, `brokers` and `flag_sets`.

    `time_ns` is the time of the last message that had one, and `kinds` has a bit for each Kind in the last
    batch. `counts` counts the messages of each type byte.
    """

    time_ns = cython.declare(int64_t, visibility="public")
    kinds = cython.declare(uint32_t, visibility="readonly")
    counts = cython.declare(int64_t[256], visibility="readonly")
    symbol_names: Names
    broker_names: Names
    flag_set_names: Names
    formats: Format[256]
    trade_classes: TradeClass[262_144]
    instruments: Instrument[65_536]
    instrument_by_symbol: int32_t[262_144]  # a hint, which `instruments` must confirm
    spare: int32_t  # no instrument above it is unnamed
    broker_by_number: int32_t[65_537]  # by the number plus 1, so that 0 is no broker
    midnight_ns: int64_t
    time_limit: uint64_t
    price_divisor: uint64_t
    type_offset: uint32_t
    little: cython.bint
    buffers: list
    classified: cython.Py_ssize_t

    def __init__(self, dialect: Dialect, midnight_ns: int = 0) -> None:
        """`midnight_ns` is the Unix time that the dialect's clock counts from."""
        for layout in dialect.layouts:
            self.formats[layout.code] = format_of(layout, dialect)
        self.symbol_names = Names("symbols", symbol_of)
        self.broker_names = Names("brokers", broker_of)
        self.flag_set_names = Names("combinations of flags", lambda key: flag_set_of(dialect, key))
        self.midnight_ns = self.time_ns = midnight_ns
        self.time_limit = 2 * DAY_NS if dialect.clock_zone else 2**62
        self.price_divisor = dialect.price_scale // PRICE_SCALE
        self.type_offset, self.little = dialect.type_offset, dialect.framing.little_endian
        self.buffers = [np.empty(0, DECODED)] * VALID_BATCHES
        checked: Decoded[::1] = self.buffers[0]  # a memoryview compares the dtype and struct  # noqa: F841
        self.forget_instruments()
        i: cython.int
        for i in range(65_537):
            self.broker_by_number[i] = UNSEEN if i else -1

    @property
    def symbols(self) -> list[str]:
        return self.symbol_names.values

    @property
    def brokers(self) -> list[str]:
        return self.broker_names.values

    @property
    def flag_sets(self) -> list[FlagSet]:
        return self.flag_set_names.values

    def forget_instruments(self) -> None:
        """A new session may number its symbols differently."""
        memset(self.instruments, -1, cython.sizeof(self.instruments))
        self.spare = 65_535

    def decode(self, messages: Messages) -> np.ndarray:
        """A DECODED record for each message, valid for VALID_BATCHES calls, counting this one."""
        entries = np.ascontiguousarray(messages.index)
        count: cython.Py_ssize_t = len(entries)
        records = self.buffers.pop(0)
        if count > len(records):
            records = np.empty(count + count // 8, DECODED)
        self.buffers.append(records)
        out = cython.cast(cython.pointer[Decoded], writable_records_in(records, DECODED))
        index = cython.cast(cython.pointer[cython.const[Message]], records_in(entries, MESSAGE))
        data: cython.const[uint8_t][::1] = messages.data
        padded = cython.declare(uint8_t[256])
        self.kinds = 0
        i: cython.Py_ssize_t
        with cython.nogil:
            for i in range(count):
                length: uint32_t = index[i].length
                prefetch(cython.address(data[index[min(i + LOOK_AHEAD, count - 1)].offset]))
                prefetch(out + i + LOOK_AHEAD)
                soon: int64_t = index[min(i + LOOK_AHEAD // 2, count - 1)].offset
                if soon + 264 < data.shape[0]:  # so that any slot can be loaded
                    self.prefetch_instrument(cython.address(data[soon]))
                room: int64_t = data.shape[0] - cython.cast(int64_t, index[i].offset) - length
                at: cython.p_const_uchar = cython.address(data[index[i].offset])
                if room < 8:  # a load takes 8 bytes, however narrow the field
                    length = min(length, 248) if room >= 0 else 0
                    memset(padded, 0, 256)
                    if length:
                        memcpy(padded, at, length)
                    at = padded
                if self.little:  # so that the compiler makes a copy for each byte order
                    self.decode_one(at, length, out + i, True)
                else:
                    self.decode_one(at, length, out + i, False)
        return records[:count]

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def prefetch_instrument(self, at: cython.p_const_uchar) -> cython.void:
        slot: FieldSlot = self.formats[at[self.type_offset]].instrument
        prefetch(self.instruments + (load(at, slot, self.little) & 0xFFFF))

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(-1)
    def decode_one(
        self, at: cython.p_const_uchar, length: uint32_t, out: cython.pointer[Decoded], little: cython.bint
    ) -> cython.int:
        code: uint8_t = at[self.type_offset] if length > self.type_offset else 0
        form: cython.pointer[Format] = cython.address(self.formats[code])
        self.counts[code] += 1
        out.time_ns, out.anomaly, out.timed = self.time_ns, 0, False
        if form.length == 0 or length < form.length:
            out.kind, out.symbol, out.instrument = OTHER, -1, 0
            out.anomaly = 0 if length == 0 else SHORT_MESSAGE if form.length else UNKNOWN_TYPE
            return 0

        time: uint64_t = load(at, form.time, little)
        if time >= self.time_limit:
            out.anomaly = BAD_TIME
        elif form.time.size:
            out.time_ns = self.time_ns = self.midnight_ns + time
            out.timed = True
        instrument: uint32_t = load(at, form.instrument, little) & 0xFFFF
        side: uint64_t = load(at, form.side, little)
        known: Instrument = self.instruments[instrument]
        other_name: uint64_t = (load(at, form.checked_symbol, little) ^ known.name) & form.checked_symbol.mask
        out.kind, out.instrument, out.symbol = form.kind, instrument, known.symbol
        out.order, out.other = load(at, form.order, little), load(at, form.other, little)
        out.shares, out.price = load(at, form.shares, little), load(at, form.price, little)
        out.side = (side == 66) + 2 * (side == 83) - 1  # B is 0, S is 1
        self.kinds |= 1 << form.kind
        if form.is_plain and out.symbol >= 0 and not other_name:
            out.broker = self.numbered_broker(at, form.broker, little)
            return 0
        return self.decode_rest(at, form, out)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(-1)
    def decode_rest(
        self, at: cython.p_const_uchar, form: cython.pointer[Format], out: cython.pointer[Decoded]
    ) -> cython.int:
        self.set_symbol(at, form, out)
        if out.kind == OTHER:
            return 0
        out.broker, out.contra_broker = self.broker(at, form.broker), self.broker(at, form.contra_broker)
        out.price = self.price(at, form.price, out)
        if form.kind == QUOTE:
            out.ask, out.ask_shares = self.price(at, form.ask, out), load(at, form.ask_shares, self.little)

        key: Key = Key(at[self.type_offset], 0)
        filled: cython.int = 1
        i: cython.int = 0
        while i < 8 and form.flags[i].size:  # Dialect checks that the flags fit the key
            slot: FieldSlot = form.flags[i]
            if form.booleans >> i & 1 and load(at, slot, self.little) > 1:
                out.anomaly = out.anomaly or UNKNOWN_FLAG
            else:
                memcpy(cython.cast(cython.p_char, cython.address(key)) + filled, at + slot.offset, slot.size)
            filled += slot.size
            i += 1
        out.flag_set = self.flag_set_names.number(key)
        if out.flag_set == self.classified:
            with cython.gil:
                self.add_trade_class(self.flag_sets[out.flag_set].meaning)
        trade_class: TradeClass = self.trade_classes[out.flag_set]
        out.effect, out.book, out.trade_kind = trade_class.effect, trade_class.book, trade_class.trade_kind
        out.printable = trade_class.printable
        if trade_class.bust:
            out.kind = BUST
        return 0

    @cython.cfunc
    @cython.exceptval(-1)
    def add_trade_class(self, flags: Any) -> cython.int:
        book = BOOKS.index(flags.book) if flags.book else -1
        kind = TRADE_KINDS.index(flags.kind) if flags.kind else -1
        self.trade_classes[self.classified] = TradeClass(
            flags.effect, book, kind, flags.printable, flags.bust
        )
        self.classified += 1
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(-1)
    def set_symbol(
        self, at: cython.p_const_uchar, form: cython.pointer[Format], out: cython.pointer[Decoded]
    ) -> cython.int:
        """The first message with a symbol names its instrument. Another symbol there is a conflict.

        Where orders name their symbols, the other symbol then gets a book of its own. Elsewhere only a
        directory message can conflict, and it renames the instrument.
        """
        instrument: int32_t = out.instrument
        if not form.instrument.size:
            out.symbol = self.symbol_names.number(text_key(at, form.symbol)) if form.symbol.size else -1
            out.instrument = max(out.symbol, 0)
        elif form.symbol.size and not is_blank(at, form.symbol):
            named: int32_t = out.symbol
            out.symbol = self.symbol_names.number(text_key(at, form.symbol))
            if instrument == 0 and form.kind == OTHER:  # Nasdaq's notice of an IPO has no instrument
                return self.use_own_instrument(at, form, out)
            if named >= 0 and named != out.symbol:
                out.anomaly = SYMBOL_CONFLICT
                if form.checked_symbol.size:
                    return self.use_own_instrument(at, form, out)
            self.name_instrument(at, form, out)
        elif instrument == 0 and form.is_global:
            out.symbol = -1
        elif out.symbol < 0:
            out.symbol = self.symbol_names.number(Key(instrument, NUMBERED))
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def name_instrument(
        self, at: cython.p_const_uchar, form: cython.pointer[Format], out: cython.pointer[Decoded]
    ) -> cython.void:
        self.instruments[out.instrument] = Instrument(load(at, form.checked_symbol, self.little), out.symbol)
        self.instrument_by_symbol[out.symbol] = out.instrument

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def use_own_instrument(
        self, at: cython.p_const_uchar, form: cython.pointer[Format], out: cython.pointer[Decoded]
    ) -> cython.int:
        """Moves the message to its symbol's instrument, or to a spare one. With none left, it is skipped."""
        out.instrument = self.instrument_by_symbol[out.symbol]
        if self.instruments[out.instrument].symbol == out.symbol:
            return 0
        while self.spare and self.instruments[self.spare].symbol >= 0:
            self.spare -= 1
        out.instrument = self.spare
        if self.spare:
            self.name_instrument(at, form, out)
        else:
            out.kind, out.symbol = OTHER, -1
        return 0

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(-3)
    def numbered_broker(self, at: cython.p_const_uchar, slot: FieldSlot, little: cython.bint) -> int32_t:
        number: uint64_t = load(at, slot, little) & 0xFFFF
        known: cython.pointer[int32_t] = self.broker_by_number + number + (slot.mask & 1)
        if known[0] == UNSEEN:
            known[0] = self.broker_names.number(Key(number, NUMBERED))
        return known[0]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(-3)
    def broker(self, at: cython.p_const_uchar, slot: FieldSlot) -> int32_t:
        if not slot.is_text:
            return self.numbered_broker(at, slot, self.little)
        return -1 if is_blank(at, slot) else self.broker_names.number(text_key(at, slot))

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def price(self, at: cython.p_const_uchar, slot: FieldSlot, out: cython.pointer[Decoded]) -> int64_t:
        """In units of 0.0001, to the nearest."""
        if not slot.size:
            return INT64_MIN
        price: uint64_t = load(at, slot, self.little)
        if self.price_divisor > 1:
            rest: uint64_t = price % self.price_divisor
            price = price // self.price_divisor + (2 * rest >= self.price_divisor)
            out.anomaly = out.anomaly or (INEXACT_PRICE if rest else 0)
        if price >= PRICE_LIMIT:
            out.anomaly = BAD_PRICE
            return INT64_MIN
        return price
