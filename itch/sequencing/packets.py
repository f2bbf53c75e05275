"""Feed packets, from datagrams or from SoupBinTCP: in batches, or one by one."""

from __future__ import annotations

from collections.abc import Collection
from struct import Struct
from typing import NamedTuple

import numpy as np


class Packet(NamedTuple):
    """Its whole `messages` fill `size` bytes, framed as `layout` says. Its header `claimed` so many."""

    time_ns: int
    first: int
    offset: int  # in its batch's data
    size: int
    channel: int  # -1 for a datagram that is passed over
    messages: int
    claimed: int
    line: int
    form: int
    layout: int
    checksum: int
    data: bytes


# channels.pxd declares the same record.
FORMATS = "qqIIiHHBBBB"
PACKET = np.dtype({"names": Packet._fields[:-1], "formats": [*FORMATS]}, align=True)
_pack = Struct(f"{FORMATS}0q").pack  # many times as fast as numpy's conversion of a tuple


class Packets(NamedTuple):
    """PACKET records, and the bytes that they point into."""

    data: np.ndarray
    records: np.ndarray

    @classmethod
    def of(cls, packets: Collection[Packet]) -> Packets:
        records = np.frombuffer(bytearray().join([_pack(*packet[:-1]) for packet in packets]), PACKET)
        records["offset"] = np.cumsum(records["size"]) - records["size"]
        return cls(np.frombuffer(b"".join(packet.data for packet in packets), np.uint8), records)

    def one(self, at: int) -> Packet:
        _, _, offset, size, *_ = record = self.records.item(at)
        return Packet._make((*record, self.data[offset : offset + size].tobytes()))
