"""Reads captures and raw ITCH files, recognised by content, into the events of their streams.

All the captures are read as one, merged by time. Each raw ITCH file is a stream by itself.
"""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import PurePath

import numpy as np

from itch.binaryfile.reader import read_day_file
from itch.binaryfile.recognition import FORM_NAMES, DayFile, other_day_file, recognise_day_file
from itch.events import NULL, StreamEnded
from itch.handler.assignment import MAX_WAITING_BYTES
from itch.handler.config import HandlerConfig
from itch.handler.handler import FeedHandler, StreamEvent
from itch.layout import Dialect
from itch.sequencing.channels import MAX_CHANNELS, Channels
from itch.sequencing.sequencer import Sequencer
from itch.sequencing.stream import Stream
from pcaps.base.errors import Damage, LimitError, LynxbookError
from pcaps.base.text import quantity, short_list
from pcaps.base.threads import ReadAhead
from pcaps.capture import Capture
from pcaps.ethertypes import HOUSEKEEPING, ethertype_name
from pcaps.files.inputs import Input
from pcaps.files.magic import describe, is_capture
from pcaps.files.reader import Chunks
from pcaps.packets import Datagrams, TcpData

FLOWS_LISTED = 10
FLOOD = 256  # new channels in one batch
SLICE = 4096  # datagrams

Traffic = Datagrams | TcpData | Damage


class NoFeedError(LynxbookError):
    """The inputs were read to their end, and hold no feed that was wanted."""


def why_unreadable(source: Input, wanted: Dialect | None = None) -> str | None:
    """Why the file cannot be read, or None for a capture or a raw ITCH file."""
    head = source.head()
    if is_capture(head) or recognise_day_file(head, wanted):
        return None
    if feed := other_day_file(head):
        return f"{source.name} is {_not_read(feed)}"
    return f"{source.name} is neither a packet capture nor an ITCH 5.0 file: it holds {describe(head)}."


def _not_read(feed: str) -> str:
    if feed.startswith("ITCH"):
        return f"{feed}. Only ITCH 5.0 is read."
    return f"{feed}, which is not read. docs/venues.md lists the feeds that are."


def names_of(inputs: Sequence[Input]) -> str:
    return short_list([source.name for source in inputs], 3)


class FileSource:
    """One pass over `inputs`. A file of another format is an error if named, and skipped if in a folder."""

    def __init__(self, inputs: Sequence[Input], config: HandlerConfig) -> None:
        self.config = config
        self.inputs: list[Input] = []
        self.passed_over: list[str] = []
        for source in inputs:
            if not (problem := why_unreadable(source, config.dialect)):
                self.inputs.append(source)
            elif source.named:
                raise LynxbookError(problem)
            else:
                self.passed_over.append(problem)
        if not self.inputs:
            raise LynxbookError(" ".join(["There is nothing to read.", *self.passed_over[:3]]))
        self.captures = [source for source in self.inputs if is_capture(source.head())]
        self.capture = Capture(self.captures) if self.captures else None
        self.feeds = FeedHandler(config)
        self._formats = dict(zip(self.captures, self.capture.formats if self.capture else [], strict=True))
        self.position = 0  # stored bytes read so far

    def __iter__(self) -> Iterator[StreamEvent]:
        if self.capture:
            may_block = not all(source.rereadable for source in self.captures)
            with closing(ReadAhead(self._traffic(self.capture), "dissect", may_block)) as traffic:
                yield from self._read_captures(self.capture, traffic)
        day_files = [source for source in self.inputs if source not in self._formats]
        for number, source in enumerate(day_files, self.feeds.started):
            yield from self._read_day_file(source, number)

    def _traffic(self, capture: Capture) -> Generator[Traffic, None, None]:
        """Runs on its own thread. It does no harm if a little more of an unrelated flow gets through."""
        with capture:
            for item in capture:
                yield item
                while self.feeds.unrelated:
                    capture.ignore(self.feeds.unrelated.pop())

    def _read_captures(self, capture: Capture, traffic: Iterable[Traffic]) -> Iterator[StreamEvent]:
        first_damage = None
        for item in self._scouted(traffic):
            self.position = capture.stored_position
            if isinstance(item, Damage):
                first_damage = first_damage or item
                yield from self.feeds.report(item)
                continue
            for part in self._sliced(item):
                yield from self.feeds.receive(part)
            self._check_room(self.feeds.channels)
        yield from self.feeds.finish()
        if not self.feeds.started:
            raise NoFeedError(self._no_feed(capture, first_damage))

    def _scouted(self, traffic: Iterable[Traffic]) -> Iterator[Traffic]:
        """Holds traffic back while channels flood in, to refuse too many before each is slowly examined."""
        held: list[Traffic] = []
        scout, flows = Channels(), 0
        for item in traffic:
            held.append(item)
            opened, earlier_flows = len(scout.open), flows
            if isinstance(item, Datagrams) and (len(item.flows) - flows >= FLOOD or opened):
                flows = int(item.index["flow"].max(initial=flows))
                if flows - earlier_flows >= FLOOD or opened:
                    scout.sort(item)
                    self._check_room(scout)
            if len(scout.open) - opened < FLOOD:
                yield from held
                held, scout = [], Channels() if scout.open else scout
        yield from held

    def _check_room(self, channels: Channels) -> None:
        if channels.full:
            raise LimitError(
                f"{names_of(self.captures)}: more than {MAX_CHANNELS:,} pairs of flow and session look like "
                "feeds. Filter the capture down to the feed's addresses."
            )

    def _sliced(self, item: Datagrams | TcpData) -> Sequence[Datagrams | TcpData]:
        """Splits a batch that several streams share, so that their events stay interleaved in time."""
        if isinstance(item, TcpData) or len(self.feeds.streams) == 1:
            return [item]
        return [replace(item, index=item.index[at : at + SLICE]) for at in range(0, len(item), SLICE)]

    def warnings(self) -> list[str]:
        """What was passed over that may have been a feed: files, flows and frames."""
        ethertypes = self.capture.unread_ethertypes() if self.capture else {}
        frames = [
            f"{quantity(count, 'packet')} of {ethertype_name(number)}"
            for number, count in ethertypes.items()
            if number not in HOUSEKEEPING
        ]
        found = [*self.passed_over, *self._other_feeds()[:FLOWS_LISTED]]
        found += [f"{short_list(frames, FLOWS_LISTED)}, which cannot be read."] if frames else []
        return [f"Passed over: {problem}" for problem in found]

    def _other_feeds(self) -> list[str]:
        return [f"{flow} carries {_not_read(feed)}" for flow, feed in self.feeds.unsupported.items()]

    def _no_feed(self, capture: Capture, damage: Damage | None) -> str:
        names = names_of(self.captures)
        where = f" on {' or '.join(map(str, self.config.lines))}" if self.config.lines else ""
        traffic = sorted(capture.traffic(), key=lambda entry: -entry[1])
        lines = [
            f"  {flow}: {quantity(packets, 'packet')}, {quantity(size, 'byte')}"
            + ", only heartbeats" * (flow in self.feeds.idle)
            for flow, packets, size in traffic[:FLOWS_LISTED]
        ]
        if len(traffic) > FLOWS_LISTED:
            lines.append(f"  {quantity(len(traffic) - FLOWS_LISTED, 'smaller flow')}")
        if capture.other_packets:
            lines.append(f"  neither UDP nor TCP: {quantity(capture.other_packets, 'packet')}")
        for number, count in islice(capture.unread_ethertypes().items(), FLOWS_LISTED):
            lines.append(f"    {ethertype_name(number)}: {quantity(count, 'packet')}")
        found = "\n".join(["It holds:", *lines]) if lines else "It holds no packets."
        cause = f"\n{damage.detail}" if damage else ""
        heading = next(iter(self._other_feeds()), f"no market-data messages were found{where}.")
        return f"{names}: {heading} {found}{cause}"

    def _read_day_file(self, source: Input, number: int) -> Iterator[StreamEvent]:
        start, ended = self.position, False
        with source.open() as chunks:
            (form, dialects), opening = self._recognise(source, chunks)
            dialect = self.config.dialect if self.config.dialect in dialects else dialects[0]
            self._formats[source] = ", ".join(filter(None, [FORM_NAMES[form], chunks.compression]))
            stream = Stream(number, dialect, "", Sequencer(0), NULL, NULL, origin=source.name)
            events = read_day_file(source.name, dialect, chunks.append_to, form, opening)
            with closing(ReadAhead(events, "split", may_block=not source.rereadable)) as ahead:
                for event in ahead:
                    self.position = start + chunks.stored_position
                    if isinstance(event, Damage):
                        yield event
                    elif not (ended := isinstance(event, StreamEnded)):
                        yield from ((stream, each) for each in stream.pass_on([event]))
            if chunks.damage:
                yield chunks.damage
        for last in stream.finish(cut_short=not ended):
            yield last if isinstance(last, Damage) else (stream, last)

    def _recognise(self, source: Input, chunks: Chunks) -> tuple[DayFile, np.ndarray]:
        """Tradelogiq's two levels open with the same directory, so this may need more than the head."""
        wanted = self.config.dialect
        found, opening = recognise_day_file(source.head(), wanted), np.empty(0, np.uint8)
        assert found
        while len(found.dialects) > 1 and wanted not in found.dialects and len(opening) < MAX_WAITING_BYTES:
            size, opening = len(opening), chunks.append_to(opening)
            if len(opening) == size:
                break
            found = recognise_day_file(opening.tobytes(), wanted) or found
        return found, opening

    def file_name(self, stream: Stream) -> str:
        """The file name from which a stream's date or venue may be guessed."""
        return PurePath(stream.origin or self.captures[0].name).name

    def format_of(self, source: Input) -> str:
        """The input's format and compression, known once it has been read."""
        return self._formats[source]
