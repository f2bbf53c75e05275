"""Sorts traffic from captures or sockets into streams, and returns each stream's events.

    datagrams, SoupBinTCP -> channels -> routes -> each session's sequencer -> events

The handler does no I/O and reads no clock.
"""

import numpy as np

from itch.handler.assignment import ChannelAssigner
from itch.handler.config import HandlerConfig
from itch.handler.tracker import MAX_STREAMS, SessionTracker
from itch.handler.tracker import StreamEvent as StreamEvent
from itch.sequencing.channels import FORMS, Channels
from itch.sequencing.packets import Packets
from itch.soupbintcp.observer import FeedData, NotSoup, SoupEvent, SoupObserver
from itch.soupbintcp.spins import Spin
from pcaps.base.errors import Damage
from pcaps.packets import CORRUPT, Datagrams, Flow, TcpData

FAULTS = {
    FORMS["not_a_packet"]: "is not a sound feed packet",
    FORMS["overrun"]: "has a count or length that overruns it",
    FORMS["request"]: "has a count but no messages",
}


class FeedHandler:
    """Turns traffic into events. `streams` are unfinished; `unrelated` collects TCP flows to filter out."""

    def __init__(self, config: HandlerConfig) -> None:
        self.config = config
        self.unrelated: list[Flow] = []
        self.spins = 0  # complete ones
        self.channels = Channels()
        self._events: list[StreamEvent] = []
        self._tracker = SessionTracker(config, self._events.append)
        self._assigner = ChannelAssigner(config, self.channels, self._tracker)
        self.streams = self._tracker.streams
        self.unsupported, self.idle = self._assigner.unsupported, self._assigner.idle
        self._soup = SoupObserver()

    @property
    def started(self) -> int:
        """How many streams there have been."""
        return self._tracker.started

    def receive(self, item: Datagrams | TcpData) -> list[StreamEvent]:
        for part in [item] if isinstance(item, Datagrams) else self._soup.receive(item):
            self._handle(part)
        return self._take_events()

    def report(self, damage: Damage) -> list[StreamEvent]:
        """Puts a file's damage behind the messages that wait for a second line, so that it has their time."""
        if len(self.streams) == 1 and self.streams[0].hold_behind(damage):
            return []
        return [damage]

    def tick(self, now_ns: int) -> list[StreamEvent]:
        self._tracker.routes.tick(now_ns)
        self._advance()
        return self._take_events()

    def finish(self) -> list[StreamEvent]:
        for part in self._soup.finish():
            self._handle(part)
        self._advance(finishing=True)
        return self._take_events()

    def _handle(self, part: Datagrams | SoupEvent) -> None:
        if isinstance(part, Damage):
            self._events.append(part)
        elif isinstance(part, NotSoup):
            self.unrelated.append(part.flow)
        elif not isinstance(part, Datagrams | FeedData):
            self.spins += isinstance(part, Spin)
            self._tracker.spins.add(part, self._tracker.routes.elapsed_ns)
            self._advance()
        else:
            packets = self.channels.sort(part)
            if isinstance(part, Datagrams) and self.channels.irregular:
                self._check_irregular(part, packets)
            self._assigner.route(packets)
            self._advance()

    def _advance(self, finishing: bool = False) -> None:
        self._assigner.review(finishing)
        self._tracker.advance(self._assigner.candidates.values(), finishing)

    def _check_irregular(self, batch: Datagrams, packets: Packets) -> None:
        """Notes requests, and reports bad datagrams sent to a line. The rest are unrelated traffic."""
        records, asked = packets.records, self._assigner.asked
        ignored = {number for number, (stream, _) in self._tracker.routes.homes.items() if not stream}
        lines = {channel.flow.destination for n, channel in self.channels.open.items() if n not in ignored}
        is_corrupt = records["checksum"] == CORRUPT
        irregular = np.flatnonzero(np.isin(records["form"], list(FAULTS)) | is_corrupt)
        groups = 2 * batch.index["flow"][irregular] + is_corrupt[irregular]
        for group, first, count in zip(
            *np.unique(groups, return_index=True, return_counts=True), strict=True
        ):
            flow, record, corrupt = batch.flows[group // 2], records[irregular[first]], group % 2
            if record["form"] == FORMS["request"] and not (flow.destination.is_multicast or corrupt):
                asked.update([flow.destination] * (len(asked) < MAX_STREAMS))
            elif self.config.live or flow.destination in lines:
                fault = "has a wrong UDP checksum" if corrupt else FAULTS[record["form"]]
                detail = f"the datagram at {np.datetime64(int(record['time_ns']), 'ns')}Z on {flow} {fault}"
                self._events.append(
                    Damage("bad_checksum" if corrupt else "malformed_packet", detail, int(count))
                )
        if self.config.live:  # the sender can be asked again, so damaged packets are never used
            records["channel"][records["form"] == FORMS["overrun"]] = -1

    def _take_events(self) -> list[StreamEvent]:
        events = self._events.copy()
        self._events.clear()
        return events
