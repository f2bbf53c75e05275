# cython: language_level=3
"""Finds the UDP or TCP payload in each frame.

Headers are peeled one at a time: the link's, VLAN tags, the headers that switches insert, MPLS labels, IPv4
with options, IPv6 with extension headers, and the tunnels GRE, ERSPAN (types I, II and III), VXLAN and IP in
IP. The flow is the innermost one.

The lengths in the IP and UDP headers say where a payload ends, so padding and trailers fall away.

A wrong UDP checksum marks a datagram as corrupt, unless most of its flow's are wrong: a network card often
fills them in after the capture, and tools that rewrite addresses leave them as they were.
"""

from types import SimpleNamespace

import cython
import numpy as np
from cython.cimports.libc.stdint import INT64_MAX, int8_t, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.pcaps.base.intrinsics import big16, big32, little16, little64, prefetch
from cython.cimports.pcaps.flows import FlowKey, FlowTable
from cython.cimports.pcaps.frames import Frame
from cython.cimports.pcaps.packets import CORRUPT, SOUND, UNCHECKED, Datagram

from pcaps.frames import Frames
from pcaps.link_types import LINKS
from pcaps.packets import DATAGRAM

# What else is known of a frame, besides its DATAGRAM record. For a fragment, `sequence` is where its IP
# header starts.
DETAIL = np.dtype([("sequence", "u4"), ("content", "u1"), ("flags", "u1"), ("fault", "u1")], align=True)
Detail = cython.struct(sequence=uint32_t, content=uint8_t, flags=uint8_t, fault=uint8_t)

# A header is named by its EtherType or its IP protocol number, or else by one of these.
DONE = cython.declare(cython.int, -1)
ANY_IP = cython.declare(cython.int, -2)
ETHERNET = cython.declare(cython.int, 0x6558)
IPV4 = cython.declare(cython.int, 0x0800)
IPV6 = cython.declare(cython.int, 0x86DD)
ETHERNET_LINK = cython.declare(cython.int, 1)
MAX_HEADERS = cython.declare(cython.int, 32)
LOOK_AHEAD = cython.declare(cython.Py_ssize_t, 8)

OTHER = cython.declare(uint8_t, 0)
UDP = cython.declare(uint8_t, 17)
TCP = cython.declare(uint8_t, 6)
FRAGMENT = cython.declare(uint8_t, 44)
DROPPED = cython.declare(uint8_t, 255)
CLIPPED = cython.declare(uint8_t, 1)
MALFORMED = cython.declare(uint8_t, 2)

# The same numbers, for Python. DROPPED is TCP that is ignored, or that only acknowledges.
Content = SimpleNamespace(OTHER=OTHER, UDP=UDP, TCP=TCP, FRAGMENT=FRAGMENT, DROPPED=DROPPED)
Fault = SimpleNamespace(CLIPPED=CLIPPED, MALFORMED=MALFORMED)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def is_vxlan_port(port: cython.int) -> cython.bint:
    return port in (4789, 8472)  # IANA's, and Linux's


@cython.final
@cython.cclass
class Dissector:
    """Dissects frames. `earliest_ns`, `latest_ns` and `was_plain` (all valid UDP) describe the last batch."""

    earliest_ns = cython.declare(int64_t, visibility="readonly")
    latest_ns = cython.declare(int64_t, visibility="readonly")
    was_plain = cython.declare(cython.bint, visibility="readonly")
    table: FlowTable
    unread = cython.declare(int64_t[65_536])  # frames, by the EtherType at which they were left
    link_sizes = cython.declare(int8_t[512])  # -1 for a link type that is not read
    ethertype_places = cython.declare(int8_t[512])

    # The current frame.
    data: cython.p_const_uchar
    at: int64_t
    captured_end: int64_t
    stated_end: int64_t  # by the innermost header so far; -1 before IP
    clipped: cython.bint
    any_corrupt: cython.bint  # in the current batch
    key: FlowKey
    payload: cython.pointer[Datagram]
    detail: cython.pointer[Detail]

    def __init__(self, table: FlowTable) -> None:
        self.table = table
        memset(self.link_sizes, -1, 512)
        for number, link in LINKS.items():
            self.link_sizes[number] = link.size
            self.ethertype_places[number] = -1 if link.ethertype_at is None else link.ethertype_at

    def unread_ethertypes(self) -> dict[int, int]:
        return {number: count for number, count in enumerate(self.unread) if count}

    def dissect(self, batch: Frames) -> tuple[np.ndarray, np.ndarray]:
        """A DATAGRAM and a DETAIL record for each frame."""
        payloads, details = np.empty(len(batch.records), DATAGRAM), np.zeros(len(batch.records), DETAIL)
        data = cython.declare(cython.const[uint8_t][::1], batch.data)
        frames = cython.declare(cython.const[Frame][::1], batch.records)
        payload_view = cython.declare(Datagram[::1], payloads)
        detail_view = cython.declare(Detail[::1], details)
        i: cython.Py_ssize_t
        self.earliest_ns, self.latest_ns, self.was_plain = INT64_MAX, 0, True
        self.any_corrupt = False
        with cython.nogil:
            for i in range(frames.shape[0]):
                self.data = cython.address(data[0])
                self.payload, self.detail = cython.address(payload_view[i]), cython.address(detail_view[i])
                self.payload.time_ns, self.payload.checksum = frames[i].time_ns, UNCHECKED
                self.at, self.clipped = frames[i].offset, frames[i].clipped
                self.captured_end, self.stated_end = min(self.at + frames[i].length, data.shape[0]), -1
                prefetch(self.data + frames[min(i + LOOK_AHEAD, frames.shape[0] - 1)].offset + 32)
                if frames[i].link == ETHERNET_LINK and self._plain_udp():
                    self._count()
                else:
                    self._peel(frames[i].link)
                self.earliest_ns = min(self.earliest_ns, frames[i].time_ns)
                self.latest_ns = max(self.latest_ns, frames[i].time_ns)
                self.was_plain &= self.detail.content == UDP and not self.detail.fault
            for i in range(frames.shape[0] if self.any_corrupt else 0):
                if (
                    payload_view[i].checksum == CORRUPT
                    and self.table.entries[payload_view[i].flow].checksums < 0
                ):
                    payload_view[i].checksum = UNCHECKED
        self.table.name_new_flows()
        return payloads, details

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def _plain_udp(self) -> cython.bint:
        """A short cut for nearly every frame: IPv4 with no tag or option, and a whole datagram."""
        ip = self.data + self.at + 14
        room: int64_t = self.captured_end - self.at - 34
        if room < 8 or big16(ip - 2) != IPV4 or ip[0] != 0x45 or ip[9] != UDP or big16(ip + 6) & 0x3FFF:
            return False
        length: int64_t = big16(ip + 24)
        if not 8 <= length <= room or big16(ip + 2) != length + 20 or is_vxlan_port(big16(ip + 22)):
            return False
        self.key.protocol, self.key.version, self.key.ports = UDP, 4, big32(ip + 20)
        memcpy(self.key.addresses, ip + 12, 8)
        self.payload.offset, self.payload.length, self.payload.clipped = self.at + 42, length - 8, 0
        if big16(ip + 26):
            self.payload.checksum = SOUND if self._udp_sum(ip + 20, length) == 0 else CORRUPT
        self.detail.content = UDP
        return True

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(-1, check=False)
    def _peel(self, link: cython.int) -> cython.int:
        if link >= 512 or self.link_sizes[link] < 0:
            return 0
        header: cython.int = self._pass(self.link_sizes[link], self.ethertype_places[link])
        for _ in range(MAX_HEADERS):
            if header == IPV4:
                header = self._ipv4()
            elif header == UDP:
                header = self._udp()
            elif header == DONE:
                return self._count()
            elif header == TCP:
                header = self._tcp()
            elif header == IPV6:
                header = self._ipv6()
            else:
                header = self._wrapper(header)
        self.detail.content, self.detail.fault = OTHER, MALFORMED
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _wrapper(self, header: cython.int) -> cython.int:
        """Moves past a tag, tunnel or extension header. Like each header method, it returns the next type."""
        here = self.data + self.at
        if header in (0x8100, 0x88A8, 0x9100, 0x9200):  # VLAN tags
            return self._pass(4, 2)
        if header == 0x8926:  # VN-Tag
            return self._pass(6, 4)
        if header in (0x893F, 0x8909):  # 802.1BR's E-Tag, and Cisco's metadata
            return self._pass(8, 6)
        if header == 0xD28B and self._has(4) and big16(here) == 1 and here[3] >> 4 in (1, 2):
            return self._pass(14, 12) if here[3] >> 4 == 1 else self._pass(12, 10)  # Arista's 64 or 48 bits
        if header == ETHERNET:
            return self._pass(14, 12)
        if header in (ANY_IP, 4, 41) and self._has(1):
            return IPV4 if here[0] >> 4 == 4 else IPV6 if here[0] >> 4 == 6 else DONE
        if header in (0x8847, 0x8848) and self._take(4):  # an MPLS label
            return ANY_IP if here[2] & 1 else header
        if header == 47 and self._has(4):
            return self._gre()
        if header == 0x88BE and self._take(8):  # ERSPAN II
            return ETHERNET
        if header == 0x22EB and self._has(12) and self._take(20 if here[11] & 1 else 12):  # ERSPAN III
            return ANY_IP if here[10] >> 2 & 0x1F == 2 else ETHERNET
        if header in (0, 43, 60) and self._has(2) and self._take(8 * here[1] + 8):  # IPv6 extensions
            return here[0]
        if header == 51 and self._has(2) and self._take(4 * here[1] + 8):  # IPsec authentication
            return here[0]
        if header == FRAGMENT and self.key.version == 6 and self._take(8):
            return self._fragment(here[0]) if big16(here + 2) & 0xFFF9 else here[0]
        if header >= 0x600 and not self.detail.fault:
            self.unread[header] += 1
        return DONE

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _ipv4(self) -> cython.int:
        ip = self.data + self.at
        if not self._has(20):
            return DONE
        size: int64_t = 4 * (ip[0] & 15)
        if ip[0] >> 4 != 4 or size < 20:
            return self._malformed()
        self._enter_ip(4, ip + 12, big16(ip + 2))
        if not self._take(size):
            return DONE
        return self._fragment(ip[9]) if big16(ip + 6) & 0x3FFF else ip[9]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _ipv6(self) -> cython.int:
        ip = self.data + self.at
        if not self._has(40):
            return DONE
        if ip[0] >> 4 != 6:
            return self._malformed()
        self._enter_ip(6, ip + 8, 40 + big16(ip + 4) if big16(ip + 4) else 0)
        self.at += 40
        return DONE if ip[6] == 59 else ip[6]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _enter_ip(self, version: cython.int, addresses: cython.p_const_uchar, length: int64_t) -> cython.void:
        self.key.version = version
        memcpy(self.key.addresses, addresses, 8 if version == 4 else 32)
        self.detail.sequence = self.at
        # A sender that leaves segmentation to its network card writes a length of 0.
        self.stated_end = self.at + length if length else self.captured_end
        self.captured_end = min(self.captured_end, self.stated_end)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _gre(self) -> cython.int:
        flags: cython.int = big16(self.data + self.at)
        inner: cython.int = big16(self.data + self.at + 2)
        sequence: cython.int = flags >> 12 & 1
        words: cython.int = 1 + (flags >> 15) + (flags >> 13 & 1) + sequence  # a checksum, a key
        if flags & 0x4007 or inner < 0x600 or not self._take(4 * words):
            return DONE
        return ETHERNET if inner == 0x88BE and not sequence else inner  # ERSPAN I has no header

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _udp(self) -> cython.int:
        udp = self.data + self.at
        if not self._take(8):
            return DONE
        end: int64_t = self.at - 8 + big16(udp + 4)
        if end < self.at:
            return self._malformed()
        if is_vxlan_port(big16(udp + 2)) and self.at + 22 <= self.captured_end and big32(udp + 8) == 8 << 24:
            self.at += 8  # VXLAN
            return ETHERNET
        if end > self.stated_end:
            self.detail.fault = MALFORMED
        self.stated_end, self.captured_end = end, min(self.captured_end, end)
        self.key.ports = big32(udp)
        if big16(udp + 6) and self.captured_end == end:
            self.payload.checksum = SOUND if self._udp_sum(udp, end - self.at + 8) == 0 else CORRUPT
        return self._found(UDP)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _udp_sum(self, udp: cython.p_const_uchar, length: int64_t) -> uint32_t:
        """0 if the checksum is right. RFC 1071's sum is the same in any byte order and word size."""
        total: uint64_t = (UDP << 8) + little16(udp + 4)
        i: int64_t
        total += cython.cast(uint64_t, self.key.addresses[0]) + self.key.addresses[1]
        for i in range(2, 8 if self.key.version == 6 else 2):
            total += self.key.addresses[i]
        for i in range(length >> 3):
            word: uint64_t = little64(udp + 8 * i)
            total += word
            total += total < word
        word = little64(udp + length - 8) >> 8 >> 8 * (7 - (length & 7))
        total += word
        return (total + (total < word)) % 0xFFFF

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _tcp(self) -> cython.int:
        tcp = self.data + self.at
        if not self._has(20):
            return DONE
        if tcp[12] >> 4 < 5:
            return self._malformed()
        if not self._take(4 * (tcp[12] >> 4)):
            return DONE
        self.key.ports = big32(tcp)
        self.detail.sequence, self.detail.flags = big32(tcp + 4), tcp[13]
        return self._found(TCP)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _fragment(self, protocol: cython.int) -> cython.int:
        return self._found(FRAGMENT) if protocol in (UDP, TCP, 4, 41, 47, 60) else DONE

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _found(self, content: uint8_t) -> cython.int:
        self.detail.content = self.key.protocol = content
        self.payload.offset, self.payload.length = self.at, self.captured_end - self.at
        self.payload.clipped = self.stated_end - self.captured_end
        # Bytes that TCP lacks show as a hole in its stream, which matters only if the stream is wanted.
        if self.payload.clipped and content != TCP and not self.detail.fault:
            self.detail.fault = CLIPPED if self.clipped else MALFORMED
        return DONE

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(-1, check=False)
    def _count(self) -> cython.int:
        if self.detail.content not in (UDP, TCP):
            return 0
        self.payload.flow = self.table.find(cython.address(self.key))
        entry = self.table.entries + self.payload.flow
        size: int64_t = self.payload.length + self.payload.clipped
        entry.packets += 1
        entry.payload_bytes += size
        entry.checksums += (self.payload.checksum == SOUND) - (self.payload.checksum == CORRUPT)
        self.any_corrupt |= self.payload.checksum == CORRUPT
        if self.detail.content == TCP and (entry.ignored or not (size or self.detail.flags & 7)):
            self.detail.content = DROPPED
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _pass(self, size: int64_t, ethertype_at: int64_t) -> cython.int:
        if not self._take(size):
            return DONE
        if ethertype_at < 0:
            return ANY_IP
        ethertype: cython.int = big16(self.data + self.at - size + ethertype_at)
        return ethertype if ethertype >= 0x600 else DONE  # a smaller one is an IEEE 802.3 length

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _has(self, size: int64_t) -> cython.bint:
        """Whether that many more bytes were captured. If not, the frame has a fault."""
        if self.at + size <= self.captured_end:
            return True
        overrun: cython.bint = 0 <= self.stated_end < self.at + size
        self.detail.fault = CLIPPED if self.clipped and not overrun else MALFORMED
        return False

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _take(self, size: int64_t) -> cython.bint:
        if not self._has(size):
            return False
        self.at += size
        return True

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def _malformed(self) -> cython.int:
        self.detail.fault = MALFORMED
        return DONE
