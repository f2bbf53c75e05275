# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type"
"""The base of the pcap and pcapng readers, which take bytes in pieces and return frames and damage.

A reader never gives up on a file. It skips what is corrupt, reports the position, and resumes at the next
record that it can trust. The frames that it finds do not depend on how the bytes were cut into pieces.
"""

from typing import NamedTuple

import cython
import numpy as np
from cython.cimports.libc.stdint import int64_t, uint8_t, uint16_t, uint32_t

from pcaps.base.errors import Damage

# `Frame` in frames.pxd is the same record.
FRAME = np.dtype(
    [
        ("time_ns", "i8"),
        ("number", "i8"),  # in its file, from 1, as Wireshark counts
        ("offset", "u4"),
        ("length", "u4"),
        ("source", "u4"),  # which file
        ("link", "u2"),
        ("clipped", "u2"),  # 1 if it was longer on the wire
    ],
    align=True,
)
SMALLEST_RECORD = 16


class Frames(NamedTuple):
    data: np.ndarray
    records: np.ndarray


@cython.cclass
class FrameReader:
    """A subclass supplies `scan`, which goes through `data[:size]`; `final` says that no more will come.

    `latest_ns` is the highest time of any frame so far, or -1.
    """

    def __init__(self, name: str, source: int = 0) -> None:
        self.name, self.latest_ns = name, -1
        self._source = source
        self.rest = np.empty(0, np.uint8)

    def feed(self, chunk: bytes = b"", final: bool = False) -> tuple[Frames, list[Damage]]:
        """The frames that these bytes complete. Pass `final` with the last bytes of the file."""
        return self.feed_joined(np.concatenate([self.rest, np.frombuffer(chunk, np.uint8)]), final)

    def feed_joined(self, buffer: np.ndarray, final: bool = False) -> tuple[Frames, list[Damage]]:
        """Likewise, for a buffer that starts with `rest`, the bytes that the last call left."""
        records = np.empty(len(buffer) // SMALLEST_RECORD + 1, FRAME)
        data = cython.declare(uint8_t[::1], buffer)
        frames = cython.declare(Frame[::1], records)  # type: ignore[name-defined]  # noqa: F821
        self.data, self.size, self.final = cython.address(data[0]), len(buffer), final
        self._frames, self._count = cython.address(frames[0]), 0
        with cython.nogil:
            used: int64_t = self.scan()
        if final and self.lost:
            self.skip(used, self.size)
            used = self.size
        self.rest = buffer[used:]
        self._position += used
        return Frames(buffer, records[: self._count]), self._damage()

    def _damage(self) -> list[Damage]:
        damage = []
        if self._faults and (self.final or not self.lost):
            more = f", and {self._faults - 1:,} more after it" if self._faults > 1 else ""
            place = f"at byte {self._fault_position:,}, after packet {self._fault_number:,}"
            detail = f"{self.name}: a corrupt record {place}{more}; {self._skipped:,} bytes were skipped"
            damage.append(Damage("corrupt_record", detail, self._faults))
            self._faults = self._skipped = 0
        if self.final and len(self.rest):
            place = f"at byte {self._position:,}, after packet {self._number:,}"
            damage.append(Damage("cut_file", f"{self.name}: cut short in the record {place}"))
        return damage

    def scan(self) -> int64_t:
        """Calls `emit` and `skip`. Returns the number of bytes consumed; the rest are passed again."""
        return 0

    def emit(
        self, time_ns: int64_t, at: int64_t, length: uint32_t, original: uint32_t, link: uint16_t
    ) -> cython.void:
        self._number += 1
        frame = self._frames + self._count
        frame.time_ns, frame.number, frame.source = time_ns, self._number, self._source
        frame.offset, frame.length, frame.link, frame.clipped = at, length, link, original > length
        self._count += 1
        self.latest_ns = max(self.latest_ns, time_ns)

    def skip(self, at: int64_t, end: int64_t) -> cython.void:
        """Passes over corrupt bytes. They are all one fault until the subclass clears `lost`."""
        if not self.lost:
            if not self._faults:
                self._fault_position, self._fault_number = self._position + at, self._number
            self._faults += 1
        self._skipped += end - at
        self.lost = True
