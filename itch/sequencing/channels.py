# cython: language_level=3
# mypy: disable-error-code="name-defined, valid-type, index"
# ruff: noqa: F821
"""Finds the feed packets among datagrams, and sorts them into channels.

A channel is one session name on one flow. Which session it is in at any moment is for the tracker to say.
Unrelated traffic often looks like a damaged packet, so one opens a channel only if it holds a whole message.
"""

from dataclasses import dataclass

import cython
import numpy as np
from cython.cimports.libc.stdint import int32_t, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memset
from cython.cimports.pcaps.base.intrinsics import big16, big64, little16, little32, little64, prefetch
from cython.cimports.pcaps.base.record_pointers import records_in, writable_records_in
from cython.cimports.pcaps.packets import Datagram

from itch.framing import Framing
from itch.sequencing.packets import PACKET, Packets
from itch.soupbintcp.observer import FeedData
from itch.text import wire_text
from pcaps.packets import DATAGRAM, Address, Datagrams, Flow

FORMS = {"not_a_packet": NOT_A_PACKET, "overrun": OVERRUN, "request": REQUEST}
SOUP_PACKET = 256  # messages, at most
MAX_CHANNELS = 65_536

LOOK_AHEAD = cython.declare(cython.Py_ssize_t, 8)
MIXER = cython.declare(uint64_t, 0x9E3779B97F4A7C15)
QTP_HEADER = cython.declare(uint32_t, 20)
PITCH_HEADER = cython.declare(uint32_t, 8)

Recent = cython.struct(head=uint64_t, tail=uint32_t, flow=uint32_t, channel=int32_t)  # its number plus 1


@dataclass(frozen=True)
class Channel:
    flow: Flow
    session: str
    framing: Framing
    scrubbed: bool  # its sequence numbers are 0
    padded: str = ""  # the session's name as the datagrams have it
    guessed: bool = False  # its numbers may be too low

    @property
    def line(self) -> Address:
        """As `--line` takes it: the UDP destination, or the TCP server."""
        return self.flow.source if self.is_tcp else self.flow.destination

    @property
    def is_tcp(self) -> bool:
        return self.flow.protocol == "tcp"

    @property
    def is_unicast_udp(self) -> bool:
        return not self.is_tcp and not self.line.is_multicast


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def read_pitch(
    at: cython.p_const_uchar, length: uint32_t, cut: uint32_t, packet: cython.pointer[Packet]
) -> cython.bint:
    if length < PITCH_HEADER or little16(at) != length + cut:
        return False
    packet.layout, packet.claimed, packet.first = PITCH, at[2], little32(at + 4)
    end: uint32_t = PITCH_HEADER
    while packet.count < packet.claimed and end < length and 2 <= at[end] <= length - end:
        end += at[end]
        packet.count += 1
    packet.offset += PITCH_HEADER
    packet.size = end - PITCH_HEADER
    packet.form = WHOLE if packet.count == packet.claimed and end == length else CLIPPED if cut else OVERRUN
    return True


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def read_qtp(
    at: cython.p_const_uchar, length: uint32_t, cut: uint32_t, packet: cython.pointer[Packet]
) -> cython.bint:
    if length < QTP_HEADER or at[10] >= 0x40:  # no sequence number reaches 2**62
        return False
    packet.layout, packet.first, packet.claimed = QTP, big64(at + 10), big16(at + 18)
    packet.offset += QTP_HEADER
    if packet.claimed == 0xFFFF:
        packet.form, packet.claimed = END_OF_SESSION, 0
        return length == QTP_HEADER
    if length + cut == QTP_HEADER and packet.claimed:
        packet.form = REQUEST
        return True
    end: uint32_t = QTP_HEADER
    left: uint32_t = packet.claimed
    while left and end + 2 <= length and end + 2 + big16(at + end) <= length:
        end += 2 + big16(at + end)
        left -= 1
    packet.size, packet.count = end - QTP_HEADER, packet.claimed - left
    packet.form = WHOLE if packet.count == packet.claimed else CLIPPED if cut else OVERRUN
    return packet.claimed != 0 or length == QTP_HEADER


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def is_session_name(at: cython.p_const_uchar) -> cython.bint:
    i: cython.int
    for i in range(10):  # noqa: SIM110
        if at[i] != 0 and not 0x20 <= at[i] < 0x7F:
            return False
    return True


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def may_open(at: cython.p_const_uchar, packet: cython.pointer[Packet]) -> cython.bint:
    if packet.form == OVERRUN:  # runs of zeros read as a blank name and empty messages
        return packet.layout == QTP and at[0] != 0 and packet.size > 8 * packet.count
    return packet.form != CLIPPED or packet.count != 0


@cython.final
@cython.cclass
class Channels:
    """The open channels, by number in `open`. `full` means that a new one was refused for lack of room."""

    open = cython.declare(dict, visibility="readonly")
    full = cython.declare(cython.bint, visibility="readonly")
    irregular = cython.declare(cython.Py_ssize_t, visibility="readonly")  # datagrams, in the last batch
    numbers: dict
    free: list
    flows: list
    recent: Recent[1024]  # by hash

    def __init__(self) -> None:
        self.open, self.numbers, self.free, self.flows = {}, {}, [], []

    def forget(self, channel: int) -> None:
        del self.numbers[self.open.pop(channel)]
        self.free.append(channel)
        memset(self.recent, 0, cython.sizeof(self.recent))

    def sort(self, batch: Datagrams | FeedData) -> Packets:
        """A packet for each datagram."""
        if isinstance(batch, FeedData):
            return self.sort_soup(batch)
        if batch.flows is not self.flows:
            self.flows = batch.flows
            memset(self.recent, 0, cython.sizeof(self.recent))
        result = np.zeros(len(batch), PACKET)
        index = np.ascontiguousarray(batch.index)
        count: cython.Py_ssize_t = len(index)
        packets = cython.cast(cython.pointer[Packet], writable_records_in(result, PACKET))
        datagrams = cython.cast(cython.pointer[cython.const[Datagram]], records_in(index, DATAGRAM))
        data: cython.const[uint8_t][::1] = batch.data
        self.irregular = 0
        i: cython.Py_ssize_t
        with cython.nogil:
            for i in range(count):
                packet: cython.pointer[Packet] = cython.address(packets[i])
                datagram: cython.pointer[cython.const[Datagram]] = cython.address(datagrams[i])
                coming: uint32_t = datagrams[min(i + LOOK_AHEAD, count - 1)].offset
                prefetch(cython.address(data[coming]))
                prefetch(cython.address(data[coming]) + 64)
                packet.time_ns, packet.offset = datagram.time_ns, datagram.offset
                packet.channel, packet.checksum = -1, datagram.checksum
                if cython.cast(int64_t, datagram.offset) + datagram.length <= data.shape[0]:
                    self.read(cython.address(data[datagram.offset]), datagram, packet)
                self.irregular += packet.form in (NOT_A_PACKET, REQUEST) or is_damaged(packet)
        return Packets(batch.data, result)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(-1)
    def read(
        self,
        at: cython.p_const_uchar,
        datagram: cython.pointer[cython.const[Datagram]],
        packet: cython.pointer[Packet],
    ) -> cython.int:
        head: uint64_t
        tail: uint32_t
        if read_pitch(at, datagram.length, datagram.clipped, packet):
            head, tail = at[3], 1 << 16
        elif read_qtp(at, datagram.length, datagram.clipped, packet):
            head, tail = little64(at), little16(at + 8) | (packet.first == 0) << 17
        else:
            packet.form = NOT_A_PACKET
            return 0
        if packet.form == REQUEST:
            return 0

        recent: cython.pointer[Recent] = self.recent + ((head + tail + datagram.flow) * MIXER >> 54)
        same: cython.bint = recent.flow == datagram.flow and recent.head == head and recent.tail == tail
        if not (recent.channel and same):
            recent[0] = Recent(head, tail, datagram.flow, 0)
            if packet.layout == PITCH or is_session_name(at):
                with cython.gil:
                    recent.channel = self.find(at, datagram.flow, packet) + 1
        packet.channel = recent.channel - 1
        packet.form = packet.form if recent.channel else NOT_A_PACKET
        return 0

    @cython.cfunc
    def find(self, at: cython.p_const_uchar, flow: uint32_t, packet: cython.pointer[Packet]) -> int32_t:
        """Apart from `read`, which would take the GIL for every packet if it had a Python variable."""
        if packet.layout == PITCH:
            key = Channel(self.flows[flow], f"unit {at[3]}", Framing.PITCH, False)
        else:
            name = at[:10]
            key = Channel(self.flows[flow], wire_text(name), Framing.QTP, not packet.first, name.decode())
        return self.number(key, may_open(at, packet))

    def number(self, key: Channel, opening: bool = True) -> int:
        """The channel's number, opened if need be; or -1."""
        if key not in self.numbers and opening:
            self.full |= len(self.open) == MAX_CHANNELS
            if len(self.open) < MAX_CHANNELS:
                self.numbers[key] = self.free.pop() if self.free else len(self.open)
                self.open[self.numbers[key]] = key
        return int(self.numbers.get(key, -1))

    def sort_soup(self, feed: FeedData) -> Packets:
        """A packet for the messages that arrived together, or one for a heartbeat or an end of session."""
        index, places = feed.messages.index, np.arange(len(feed.messages))
        starts = places[(np.diff(index["recv_ns"], prepend=-1) != 0) | (places % SOUP_PACKET == 0)]
        channel = Channel(feed.flow, feed.session, Framing.QTP, not feed.first_seq, guessed=feed.guessed)
        records = np.zeros(max(len(starts), 1), PACKET)
        records["channel"], records["layout"] = self.number(channel), SOUP
        records["form"] = END_OF_SESSION if feed.ends_session else WHOLE
        records["time_ns"], records["first"] = feed.time_ns, feed.first_seq
        if len(index):
            records["time_ns"], records["first"] = index["recv_ns"][starts], index["seq"][starts]
            records["offset"] = index["offset"][starts] - SOUP
            records["messages"] = np.diff(starts, append=len(index))
            records["size"] = np.add.reduceat(index["length"] + SOUP, starts)
        return Packets(feed.messages.data, records)
