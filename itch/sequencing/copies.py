# cython: language_level=3
# mypy: disable-error-code="name-defined, attr-defined, has-type, valid-type, index, var-annotated"
# ruff: noqa: F821
"""Remembers a session's messages by hash, and compares every later copy with the first.

It keeps the first OPENING messages for good, and the latest WINDOW. Where two copies differ and only one came
with a right UDP checksum, that one stands. Otherwise the message is in conflict.

A message with no copy is judged by the feed's own clock: higher numbers have later times. It must be out of
line with two packets, as one may have a wild time. No hole can follow the day's last message.
"""

from __future__ import annotations

import cython
from cython.cimports.itch.sequencing.channels import QTP, Packet
from cython.cimports.itch.sequencing.reorder_buffer import length_at, part, read_run
from cython.cimports.libc.stdint import INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.stdlib import llabs
from cython.cimports.pcaps.base.intrinsics import big64, little64
from cython.cimports.pcaps.base.record_pointers import records_in
from cython.cimports.pcaps.packets import SOUND

from itch.clock import DAY_NS, RESTART_NS
from itch.layout import Dialect
from itch.sequencing.lifecycle import ends_day
from itch.sequencing.packets import PACKET, Packets

REMEMBERED = WINDOW
DIFFERS, IS_CORRUPT = "its copies differ", "its only copy has a wrong UDP checksum"
AFTER_THE_END = "another line ended the session before it"

DAY = cython.declare(int64_t, DAY_NS)
RESTART = cython.declare(int64_t, RESTART_NS)
TIME_SLACK_NS = cython.declare(int64_t, 1_000_000)
WILD_NS = cython.declare(int64_t, 600 * 10**9)  # a larger step from the only packet may be its own fault
WRAP_NS = cython.declare(int64_t, 20 * 3600 * 10**9)  # a larger step is in a session that lasts for days


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def entry_of(seq: int64_t, at: cython.p_const_uchar, length: uint32_t) -> uint64_t:
    """32 bits that tell `seq` from the other numbers in its place, 31 of hash, and a 0 for `sound`.

    Most messages are covered by their first and last 16 bytes, with no loop.
    """
    digest: uint64_t = length
    i: uint32_t
    if length < 16:
        for i in range(length):
            digest = digest * 257 + at[i]
    else:
        digest += little64(at) * MIXER_A + little64(at + 8) * MIXER_B
        tail: uint64_t = little64(at + length - 16) * MIXER_C + little64(at + length - 8)
        digest += tail << 29 | tail >> 35  # rotated, or a top bit that is in both halves would cancel itself
        i = 16
        while i + 16 < length:
            digest = digest * MIXER_B + little64(at + i)
            i += 8
    return cython.cast(uint64_t, (seq >> 16) + 1) << 32 | digest * MIXER_D >> 33 << 1


class Copies:
    """`disputes` has, by number, the bytes that are to replace a first copy, or why it is in conflict."""

    def __init__(self, dialect: Dialect | None = None) -> None:
        self.disputes, self.dialect = {}, dialect
        if dialect:
            self.type_offset, self.little = dialect.type_offset, dialect.framing.little_endian
            for layout in dialect.layouts:
                if field := layout.role("time"):
                    self.time_fields[layout.code] = TimeField(field.offset, field.size)

    @property
    def last_time(self) -> int:
        """The feed's time in the packet with the highest number, or 0."""
        return self.newest.time

    @property
    def has_closed(self) -> bool:
        """Whether the packet with the highest number ends with the day's last message."""
        return self.newest.seq < self.closed_at

    def learn(self, packets: Packets) -> None:
        data: cython.const[uint8_t][::1] = packets.data
        records = cython.cast(cython.pointer[cython.const[Packet]], records_in(packets.records, PACKET))
        run = cython.declare(Run)
        i: cython.Py_ssize_t
        for i in range(len(packets.records)):
            read_run(cython.address(data[0]), records + i, cython.address(run))
            self.note(cython.address(run))

    def compare(self, packets: Packets) -> list[bool | None]:
        """For each numbered message: True if the same, False if different or out of time, or else None."""
        data: cython.const[uint8_t][::1] = packets.data
        records = cython.cast(cython.pointer[cython.const[Packet]], records_in(packets.records, PACKET))
        rest = cython.declare(Run)
        one = cython.declare(Run)
        verdicts = []
        i: cython.Py_ssize_t
        for i in range(len(packets.records)):
            read_run(cython.address(data[0]), records + i, cython.address(rest))
            while records[i].first and rest.first < rest.end:
                one, rest = part(rest, rest.first, rest.first + 1), part(rest, rest.first + 1, rest.end)
                verdict: cython.int = self.judge(cython.address(one))
                verdicts.append(None if verdict == UNKNOWN else verdict == SAME)
        return verdicts

    def recall(self, seq: int64_t, raw: bytes) -> None:
        """Remembers a message that an earlier run received."""
        block: bytes = len(raw).to_bytes(2) + raw
        run = cython.declare(Run)
        run.first, run.end, run.blocks, run.size = seq, seq + 1, block, len(block)
        run.layout, run.checksum = QTP, 0
        self.note(cython.address(run))

    def holds(self, raw: bytes) -> bool:
        """Whether the message is remembered, under any number."""
        return self.find(raw, len(raw)) != cython.NULL

    def is_misnumbered(self, run: cython.pointer[cython.const[Run]]) -> cython.bint:
        """Whether its first message is remembered under another number."""
        found = self.find(run.blocks + run.layout, length_at(run.blocks, run.layout))
        return found != cython.NULL and found != self.entry(run.first)

    def find(self, raw: cython.p_const_uchar, length: uint32_t) -> cython.pointer[uint64_t]:
        wanted: uint32_t = entry_of(0, raw, length)
        i: cython.int
        for i in range(OPENING + WINDOW):
            if cython.cast(uint32_t, self.entries[i]) >> 1 == wanted >> 1:
                return self.entries + i
        return cython.NULL

    def entry(self, seq: int64_t) -> cython.pointer[uint64_t]:
        return self.entries + (seq if seq < OPENING else OPENING + (seq & (WINDOW - 1)))

    def time_of(self, run: cython.pointer[cython.const[Run]]) -> int64_t:
        """The time in the run's first message, or 0 if it has none."""
        if not run.size:
            return 0
        length: uint32_t = length_at(run.blocks, run.layout)
        at: cython.p_const_uchar = run.blocks + run.layout
        field: TimeField = self.time_fields[at[self.type_offset] if length > self.type_offset else 0]
        if length < 8 or field.offset + field.size > length or field.offset + field.size < 8:
            return 0
        word: uint64_t = little64(at + field.offset + field.size - 8) >> (64 - 8 * field.size)
        if not self.little:
            word <<= 64 - 8 * field.size
            word = big64(cython.address(word))
        return word if word < INT64_MAX else 0

    def into_session(self, time: int64_t) -> int64_t:
        """A time that runs on across midnight. It counts from a little before the first message."""
        first: int64_t = min(self.oldest.time, self.oldest.beside or self.oldest.time)
        return ((time - first) % DAY + DAY + WILD_NS) % DAY

    def is_out_of_order(self, seq: int64_t, time: int64_t, anchor: Anchor) -> cython.bint:
        one: int64_t = self.into_session(anchor.time)
        other: int64_t = self.into_session(anchor.beside or anchor.time)
        time = self.into_session(time)
        forward: int64_t = time - min(one, other) if seq > anchor.seq else max(one, other) - time
        return -(WRAP_NS if anchor.beside else WILD_NS) < forward < -TIME_SLACK_NS

    def judge(self, run: cython.pointer[cython.const[Run]]) -> cython.int:
        """SAME if most of the copies that are known match, else DIFFERENT. With none, the time decides."""
        at: cython.p_const_uchar = run.blocks
        known: cython.int = 0
        same: cython.int = 0
        seq: int64_t
        for seq in range(run.first, run.end):
            length: uint32_t = length_at(at, run.layout)
            at += run.layout + length
            difference: uint64_t = self.entry(seq)[0] ^ entry_of(seq, at - length, length)
            known += difference >> 32 == 0
            same += difference >> 1 == 0
        if known:
            return SAME if 2 * same > known else DIFFERENT
        if self.newest.seq < self.final_end < run.end or self.newest.seq < self.closed_at < run.first:
            return OUT_OF_TIME
        time: int64_t = self.time_of(run)
        if not (time and self.newest.time):
            return UNKNOWN
        too_late: cython.bint = self.ceiling and self.into_session(time) >= self.into_session(self.ceiling)
        is_tame: cython.bint = llabs(self.oldest.time - (self.oldest.beside or self.oldest.time)) < WILD_NS
        is_early: cython.bint = run.first < min(self.newest.seq, self.oldest.seq + WINDOW * is_tame)
        if too_late or (is_early and self.is_out_of_order(run.first, time, self.oldest)):
            return OUT_OF_TIME
        return OUT_OF_TIME if self.is_out_of_order(run.first, time, self.newest) else UNKNOWN

    def is_of_next_session(self, run: cython.pointer[cython.const[Run]]) -> cython.bint:
        """Whether it has an earlier number but a later time, by too little for that time to be wild."""
        lead: int64_t = self.into_session(self.time_of(run)) - self.into_session(self.newest.time)
        return run.first < self.newest.seq and RESTART < lead < WILD_NS and self.judge(run) == OUT_OF_TIME

    def note(self, run: cython.pointer[cython.const[Run]]) -> cython.int:
        """Remembers the run's first copies, and compares its others."""
        at: cython.p_const_uchar = run.blocks
        layout: uint8_t = run.layout
        sound: uint64_t = run.checksum == SOUND
        length: uint32_t = 0
        seq: int64_t
        for seq in range(run.first, run.end):
            length = length_at(at, layout)
            at += layout + length
            first: cython.pointer[uint64_t] = self.entry(seq)
            copy: uint64_t = entry_of(seq, at - length, length)
            if (first[0] ^ copy) <= 1:
                first[0] |= sound
            elif first[0] >> 32 < copy >> 32:
                first[0] = copy | sound
            elif first[0] >> 32 == copy >> 32 and sound >= first[0] & 1:
                with cython.gil:
                    self.dispute(seq, at - length if sound > first[0] & 1 else cython.NULL, length)
                if sound > first[0] & 1:
                    first[0] = copy | sound
        if length and (at - length)[0] == ord("S") and run.end > self.closed_at:
            with cython.gil:
                self.note_system_event(run.end, at - length, length)
        if (run.first > self.newest.seq or run.first < self.oldest.seq) and (time := self.time_of(run)):
            if run.first > self.newest.seq:
                self.newest = Anchor(run.first, time, self.newest.time)
            if run.first < self.oldest.seq or not self.oldest.seq:
                self.oldest = Anchor(run.first, time, self.oldest.time)
            if self.oldest.seq != self.newest.seq and not (self.oldest.beside and self.newest.beside):
                self.oldest.beside, self.newest.beside = self.newest.time, self.oldest.time
        return 0

    def note_system_event(self, end: int64_t, raw: cython.p_const_uchar, length: uint32_t) -> cython.int:
        if self.dialect and ends_day(self.dialect, raw[:length]):
            self.closed_at = end
        return 0

    def dispute(self, seq: int64_t, better: cython.p_const_uchar, length: uint32_t) -> cython.int:
        self.disputes[seq] = better[:length] if better else DIFFERS
        self.conflicts += 1
        return 0
