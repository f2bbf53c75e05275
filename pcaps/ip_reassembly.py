"""Puts fragmented IP datagrams back together.

Fragments belong together if they share addresses, protocol and identification. They may come in any order,
and more than once. One that contradicts those held starts a new datagram, because the identification has
been used again. A whole datagram takes the time of the fragment that completed it.
"""

from collections import OrderedDict
from dataclasses import dataclass, field

WAIT_NS = 5 * 10**9
MAX_HELD_BYTES = 64 << 20
BOOKKEEPING_BYTES = 400  # for each fragment held


@dataclass(slots=True)
class Pieces:
    """The fragments of one datagram, with the time and location of the first to arrive."""

    time_ns: int
    location: str
    by_offset: dict[int, bytes] = field(default_factory=dict)
    received: int = 0
    length: int | None = None
    whole: bool = False  # a completed datagram is kept until it expires, to recognise repeated fragments

    def joined(self) -> bytes | None:
        if self.length is None or self.received < self.length:
            return None
        data = bytearray()
        for offset, piece in sorted(self.by_offset.items()):
            if offset > len(data):
                self.length = None  # they overlap and leave a hole, which no sender does
                return None
            data += piece[len(data) - offset :]
        return bytes(data[: self.length])


class Defragmenter:
    """Reassembles datagrams. `abandoned` lists where the incomplete ones were; the caller clears it."""

    def __init__(self) -> None:
        self.abandoned: list[str] = []
        self._datagrams: OrderedDict[bytes, Pieces] = OrderedDict()
        self._held_bytes = 0

    def add(self, time_ns: int, location: str, headers: bytes, piece: bytes) -> bytes | None:
        """The IP packet that this fragment completes, if any. `headers` are the IP headers before `piece`."""
        if headers[0] >> 4 == 4:
            word = int.from_bytes(headers[6:8])
            key = headers[4:6] + headers[9:10] + headers[12:20]
            offset, last = word % 0x2000 * 8, not word & 0x2000
        else:
            word = int.from_bytes(headers[-6:-4])
            key, offset, last = headers[-4:] + headers[8:40], word & ~7, not word & 1

        self.expire(time_ns)
        if key in self._datagrams:
            earlier = self._datagrams[key].by_offset.get(offset)
            if earlier == piece:
                return None
            if earlier is not None or self._datagrams[key].whole:
                self._forget(key)
        pieces = self._datagrams.setdefault(key, Pieces(time_ns, location))
        pieces.by_offset[offset] = piece
        pieces.received += len(piece)
        self._held_bytes += len(piece) + BOOKKEEPING_BYTES
        if last:
            pieces.length = offset + len(piece)
        payload = pieces.joined()
        if payload is None or len(payload) > (0xFFFF - 20 if headers[0] >> 4 == 4 else 0xFFFF):
            return None
        pieces.whole = True
        return _plain_header(headers, len(payload)) + payload

    def expire(self, now_ns: int | None) -> None:
        """Drops the datagrams that are too old, or past the memory limit. None is the capture's end."""
        while self._datagrams:
            key, oldest = next(iter(self._datagrams.items()))
            in_time = now_ns is not None and abs(now_ns - oldest.time_ns) <= WAIT_NS
            if in_time and self._held_bytes <= MAX_HELD_BYTES:
                return
            self._forget(key)

    def _forget(self, key: bytes) -> None:
        pieces = self._datagrams.pop(key)
        self._held_bytes -= pieces.received + BOOKKEEPING_BYTES * len(pieces.by_offset)
        if not pieces.whole:
            self.abandoned.append(pieces.location)


def _plain_header(headers: bytes, length: int) -> bytes:
    """A fragment's IP header, as it would be on the whole datagram."""
    if headers[0] >> 4 == 4:
        return b"\x45\0" + (20 + length).to_bytes(2) + bytes(4) + headers[8:20]
    return headers[:4] + length.to_bytes(2) + headers[-8:-7] + headers[7:40]
