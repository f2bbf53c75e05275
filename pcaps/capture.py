"""Capture files in; UDP payloads, TCP bytes and damage out, in order of capture time.

Damage of one kind is reported once for a few thousand frames, with a count and the location of the first.
"""

from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import pairwise

import numpy as np

from pcaps.base.errors import Damage
from pcaps.dissect import Content, Dissector, Fault
from pcaps.files.inputs import Input
from pcaps.flows import FlowTable
from pcaps.frames import Frames
from pcaps.ip_reassembly import Defragmenter
from pcaps.link_types import RAW_IP
from pcaps.merge import CaptureFile, merged
from pcaps.packets import Datagrams, Flow, TcpData
from pcaps.tcp_reassembly import Reassembler

FAULTS = {
    Fault.CLIPPED: ("clipped_packet", "is clipped by the capture's snapshot length"),
    Fault.MALFORMED: ("malformed_packet", "has a header that is wrong, or a length that overruns it"),
}
FRAMES_PER_REPORT = 4096
MAX_NESTED_FRAGMENTS = 4  # a tunnel may fragment what was a fragment already


class Capture(AbstractContextManager["Capture"]):
    """The traffic of some capture files, to be iterated over once.

    `flows`, `other_packets` (neither UDP nor TCP), `first_ns` and `last_ns` cover what has been read so
    far. `formats` has an entry for each input, such as "pcapng, gzip".
    """

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._files = [CaptureFile(source, number) for number, source in enumerate(inputs)]
        self._table = FlowTable()
        self._dissector = Dissector(self._table)
        self._fragments = Defragmenter()
        self._tcp = Reassembler()
        self._ignored: set[Flow] = set()
        self._items = self._read()
        self.flows: list[Flow] = self._table.flows
        self.formats = [file.format for file in self._files]
        self.other_packets = 0
        self.first_ns: int | None = None
        self.last_ns: int | None = None

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Datagrams | TcpData | Damage]:
        return self._items

    @property
    def stored_position(self) -> int:
        return sum(file.stored_position for file in self._files)

    def ends_ns(self) -> dict[Input, int]:
        """The latest capture time that has been read from each input."""
        return {file.source: file.end_ns for file in self._files}

    def traffic(self) -> list[tuple[Flow, int, int]]:
        """Each flow with its packets and its bytes of payload, ignored flows too."""
        return self._table.traffic()

    def unread_ethertypes(self) -> dict[int, int]:
        """How many of `other_packets` have each EtherType that is not read, commonest first."""
        return dict(sorted(self._dissector.unread_ethertypes().items(), key=lambda entry: -entry[1]))

    def ignore(self, flow: Flow) -> None:
        """Drops this TCP flow from now on."""
        self._ignored.add(flow)
        self._tcp.forget(flow)

    def close(self) -> None:
        self._items.close()

    def _read(self) -> Generator[Datagrams | TcpData | Damage, None, None]:
        try:
            for item in merged(self._files):
                if isinstance(item, Damage):
                    yield item
                else:
                    yield from self._unpack(item)
            yield from self._expire(None)
        finally:
            for file in self._files:
                file.close()

    def _unpack(self, frames: Frames) -> Iterator[Datagrams | TcpData | Damage]:
        payloads, details = self._dissector.dissect(frames)
        first_ns, last_ns = self._dissector.earliest_ns, self._dissector.latest_ns
        self.first_ns = first_ns if self.first_ns is None else min(first_ns, self.first_ns)
        self.last_ns = max(last_ns, self.last_ns or 0)
        if self._dissector.was_plain:
            yield Datagrams(frames.data, payloads, self.flows)
        else:
            yield from self._split_by_protocol(frames, payloads, details)
        yield from self._expire(frames.records["time_ns"].item(-1))

    def _split_by_protocol(
        self, frames: Frames, payloads: np.ndarray, details: np.ndarray
    ) -> Iterator[Datagrams | TcpData | Damage]:
        data = frames.data
        for _ in range(MAX_NESTED_FRAGMENTS):
            data = self._join_fragments(Frames(data, frames.records), payloads, details)
        others = (details["content"] == Content.OTHER) & (details["fault"] == 0)
        self.other_packets += int(np.count_nonzero(others))
        step = FRAMES_PER_REPORT if details["fault"].any() else len(details)
        for start in range(0, len(details), step):
            part = slice(start, start + step)
            yield from self._in_order(data, payloads[part], details[part])
            for fault, (kind, problem) in FAULTS.items():
                if len(faulty := start + np.flatnonzero(details["fault"][part] == fault)):
                    yield _damage(kind, self._location(frames.records[faulty[0]]), problem, len(faulty))

    def _join_fragments(self, frames: Frames, payloads: np.ndarray, details: np.ndarray) -> np.ndarray:
        """Replaces each datagram's last fragment with the whole datagram. Returns the extended data."""
        indices = np.flatnonzero((details["content"] == Content.FRAGMENT) & (details["fault"] == 0))
        details["content"][indices] = Content.DROPPED
        completed, packets = [], []
        for at in indices.tolist():
            time_ns, offset, length, *_ = payloads[at].item()
            headers = frames.data[details["sequence"][at] : offset].tobytes()
            piece = frames.data[offset : offset + length].tobytes()
            if packet := self._fragments.add(time_ns, self._location(frames.records[at]), headers, piece):
                completed.append(at)
                packets.append(np.frombuffer(packet, np.uint8))
        if not packets:
            return frames.data
        whole = Frames(np.concatenate([frames.data, *packets]), frames.records[completed])
        lengths = np.array([len(packet) for packet in packets])
        whole.records["offset"] = len(frames.data) + lengths.cumsum() - lengths
        whole.records["length"], whole.records["link"], whole.records["clipped"] = lengths, RAW_IP, 0
        payloads[completed], details[completed] = self._dissector.dissect(whole)
        return whole.data

    def _in_order(
        self, data: np.ndarray, payloads: np.ndarray, details: np.ndarray
    ) -> Iterator[Datagrams | TcpData]:
        """Yields UDP and TCP in capture order, splitting the UDP batch only where TCP has data ready."""
        udp = np.flatnonzero(details["content"] == Content.UDP)
        tcp = np.flatnonzero(details["content"] == Content.TCP)
        datagrams, given = payloads.take(udp), 0
        segments = payloads[tcp].tolist()
        headers = details[tcp].tolist()
        datagrams_before = udp.searchsorted(tcp)
        breaks = np.flatnonzero((np.diff(datagrams_before) != 0) | (np.diff(payloads["flow"][tcp]) != 0)) + 1
        for start, end in pairwise([0, *breaks.tolist(), len(tcp)] if len(tcp) else []):
            number = segments[start][3]
            if self.flows[number] in self._ignored:
                self._table.ignore(number)
                continue
            run = (
                (time_ns, sequence, flags, data[offset : offset + length].tobytes(), clipped)
                for (time_ns, offset, length, _, clipped, _), (sequence, _, flags, _) in zip(
                    segments[start:end], headers[start:end], strict=True
                )
            )
            ready = self._tcp.add(self.flows[number], run)
            if ready and given < datagrams_before[start]:
                yield Datagrams(data, datagrams[given : datagrams_before[start]], self.flows)
                given = datagrams_before[start]
            yield from self._unless_ignored(ready)
        if given < len(datagrams):
            yield Datagrams(data, datagrams[given:], self.flows)

    def _expire(self, now_ns: int | None) -> Iterator[TcpData | Damage]:
        yield from self._unless_ignored(self._tcp.expire(now_ns))
        self._fragments.expire(now_ns)
        if abandoned := self._fragments.abandoned:
            problem = "is a fragment of a datagram that never became whole"
            yield _damage("incomplete_datagram", abandoned[0], problem, len(abandoned))
            abandoned.clear()

    def _unless_ignored(self, ready: list[TcpData]) -> Iterator[TcpData]:
        return (each for each in ready if each.flow not in self._ignored)

    def _location(self, frame: np.void) -> str:
        return f"{self._files[frame['source']].source.name}: packet {frame['number']:,}"


def _damage(kind: str, location: str, problem: str, count: int) -> Damage:
    more = f", like {count - 1:,} after it" if count > 1 else ""
    return Damage(kind, f"{location} {problem}{more}", count)
