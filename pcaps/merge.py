"""The frames of several capture files, as one run in order of capture time.

Each file's own order is kept, even where its clock steps back. Frames of the same time go by file: the one
that starts earlier first, then by name. So the order in which files are named makes no difference. A file
is opened when the time of its first frame is reached, and closed at its end.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from pcaps.base.errors import Damage, LimitError, LynxbookError
from pcaps.files.inputs import Input, natural_order
from pcaps.files.magic import capture_format, describe
from pcaps.files.reader import Chunks
from pcaps.frames import FrameReader, Frames
from pcaps.link_types import LINKS, unread_link
from pcaps.pcap import PcapReader
from pcaps.pcapng import PcapngReader

MAX_OPEN_FILES = 256
BATCH_CHUNKS = 4  # shared among the files that are open. Each batch costs some Python in every stage
READERS: dict[str, type[FrameReader]] = {"pcap": PcapReader, "pcapng": PcapngReader}


def _due_times(records: np.ndarray) -> np.ndarray:
    """Merge keys: the frames' times, made non-decreasing, ignoring a single outlier in the future."""
    times = records["time_ns"].copy()
    np.minimum(times[:-1], records["time_ns"][1:], out=times[:-1])
    return np.maximum.accumulate(times)


class CaptureFile:
    """One file, and those of its frames that have been read but not yet taken."""

    def __init__(self, source: Input, number: int) -> None:
        self.source = source
        self._number = number
        self._batch_chunks = 1
        self._chunks: Chunks | None = None
        with source.open() as chunks:
            container = capture_format(chunks.head)
        if container is None:
            raise LynxbookError(f"{source.name} is not a capture. It holds {describe(chunks.head)}.")
        self._container = container
        self.format = ", ".join(filter(None, [container, chunks.compression]))
        self.frames, _ = READERS[container](source.name).feed(chunks.head, final=True)
        self.due_ns = _due_times(self.frames.records)
        self.start_ns = int(self.due_ns[0]) if len(self.due_ns) else -1
        if container == "pcap" and len(self.due_ns) and self.frames.records["link"][0] not in LINKS:
            raise unread_link(source.name, self.frames.records["link"][0])
        self.end_ns = self.start_ns  # the latest time among the frames that have been read
        self._drop_frames()
        self._batches = self._read()

    @property
    def stored_position(self) -> int:
        return self._chunks.stored_position if self._chunks else 0

    def refill(self, open_files: int) -> Iterator[Damage]:
        """Reads until there are frames to take. There are none afterwards only at the end of the file."""
        self._batch_chunks = max(BATCH_CHUNKS // open_files, 1)
        for frames, damage in self._batches:
            yield from damage
            if len(frames.records):
                self.frames, self.due_ns = frames, _due_times(frames.records)
                return
        self._drop_frames()

    def rest(self) -> Iterator[Frames | Damage]:
        """All that is left, for when there is nothing to merge it with."""
        self._batch_chunks = BATCH_CHUNKS
        for frames, damage in chain([(self.frames, [])], self._batches):
            yield from damage
            if len(frames.records):
                yield frames

    def take(self, count: int) -> tuple[Frames, np.ndarray]:
        data, records = self.frames
        taken = Frames(data, records[:count]), self.due_ns[:count]
        self.frames, self.due_ns = Frames(data, records[count:]), self.due_ns[count:]
        return taken

    def close(self) -> None:
        if self._chunks:
            self._chunks.close()

    def _drop_frames(self) -> None:
        self.frames = Frames(np.empty(0, np.uint8), self.frames.records[:0].copy())
        self.due_ns = np.empty(0, np.int64)

    def _read(self) -> Iterator[tuple[Frames, list[Damage]]]:
        reader = READERS[self._container](self.source.name, self._number)
        links: set[int] = set()
        with self.source.open() as self._chunks:
            while True:
                count = self._batch_chunks if self.source.rereadable else 1
                data = self._chunks.append_to(reader.rest, count)
                if len(data) == len(reader.rest):
                    break
                frames, damage = reader.feed_joined(data)
                self._note_time_and_links(links, reader, frames)
                yield frames, damage
        frames, damage = reader.feed(final=True)
        self._note_time_and_links(links, reader, frames)
        if links and links.isdisjoint(LINKS):
            raise unread_link(self.source.name, min(links))
        if self._chunks.damage:  # it is the cause of a cut record, if there is one
            damage = [*(each for each in damage if each.kind != "cut_file"), self._chunks.damage]
        yield frames, []
        yield Frames(frames.data, frames.records[:0]), damage

    def _note_time_and_links(self, links: set[int], reader: FrameReader, frames: Frames) -> None:
        self.end_ns = max(self.end_ns, reader.latest_ns)
        if links.isdisjoint(LINKS):  # one readable link type is enough
            links.update(np.flatnonzero(np.bincount(frames.records["link"])).tolist())


def merged(files: Sequence[CaptureFile]) -> Iterator[Frames | Damage]:
    waiting = deque(sorted(files, key=lambda file: (file.start_ns, natural_order(file.source.name))))
    reading: list[CaptureFile] = []
    while waiting or len(reading) > 1:
        for file in reading:
            if not len(file.due_ns):
                yield from file.refill(len(reading))
        reading = [file for file in reading if len(file.due_ns)]
        if waiting and all(waiting[0].start_ns < file.due_ns[0] for file in reading):
            if len(reading) == MAX_OPEN_FILES:
                raise LimitError(
                    f"{waiting[0].source.name} overlaps in time with the limit of {MAX_OPEN_FILES} other "
                    "files. Join some of them with mergecap first."
                )
            reading.append(waiting.popleft())
        elif reading:
            yield _next_batch(reading, waiting[0].start_ns if waiting else None)
    for file in reading:
        yield from file.rest()


def _next_batch(reading: list[CaptureFile], next_start_ns: int | None) -> Frames:
    """Takes and merges the frames that are certain to precede every unread frame."""
    horizon_ns, last = min((int(file.due_ns[-1]), index) for index, file in enumerate(reading))
    if next_start_ns is not None and next_start_ns < horizon_ns:
        horizon_ns, last = next_start_ns, len(reading)
    parts = [
        file.take(count)
        for index, file in enumerate(reading)
        if (count := int(file.due_ns.searchsorted(horizon_ns, "right" if index <= last else "left")))
    ]
    if len(parts) == 1:
        return parts[0][0]

    spans, size = [], 0
    for (data, records), _ in parts:
        start, end = int(records["offset"][0]), int(records["offset"][-1] + records["length"][-1])
        spans.append(data[start:end])
        records["offset"] -= start
        records["offset"] += size
        size += end - start
    # numpy's stable sort finds the sorted runs and merges them.
    order = np.concatenate([due_ns for _, due_ns in parts]).argsort(kind="stable")
    return Frames(np.concatenate(spans), np.concatenate([frames.records for frames, _ in parts]).take(order))
