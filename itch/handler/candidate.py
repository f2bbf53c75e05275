"""A run of one channel's packets that waits for a session, and how it compares with each session there is.

Within a session a number always has the same message, and higher numbers have later stamps. A run that
breaks either rule is of another session. But one bad message is only damage, or a wild stamp.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from itch.clock import CLOCK_STEP_NS, DAY_NS, night_between
from itch.decode.detection import likeliest_dialects, usual_time
from itch.events import Messages
from itch.handler.config import SILENCE_NS
from itch.layout import Dialect
from itch.sequencing.channels import Channel
from itch.sequencing.copies import Copies
from itch.sequencing.output_buffer import unpack
from itch.sequencing.packets import Packet, Packets
from itch.sequencing.sequencer import FAR_MESSAGES
from itch.sequencing.stream import Stream
from itch.venues import venues_named_in
from pcaps.packets import CORRUPT

SAMPLE = 128  # messages are enough to know a channel by
FEW = 3  # packets in a row are no accident


class Agreement(NamedTuple):
    """Compared as tuples: the greatest is the best match."""

    overlaps: bool  # some messages are the same
    named: bool
    latest_agrees: bool  # the latest message does not disagree
    nearness: int  # minus the distance from the session's end. Unless `latest_agrees`, its home is nearest


class Candidate:
    """`home` is the session that the channel was in. Its line had got to `left_at` there."""

    def __init__(self, channel: Channel, wanted: Dialect | None, home: Stream | None = None) -> None:
        self.channel, self.line, self.home = channel, str(channel.line), home
        self.wanted, self.left_at = (home.dialect, home.line(self.line).end) if home else (wanted, 0)
        self.packets: list[Packet] = []  # of a long run of heartbeats, only the first and the last
        self.times_ns: list[int] = []  # of a few packets from its first message on, as any one may be wild
        self.repeats: list[int] = []  # the messages that a session already had when they came
        self.count = self.bytes = 0
        self.sound_packets = self.first_seq = self.end = 0  # these leave out corrupt packets and repeats
        self.sampled = 0  # messages
        self.began_ns = self.heard_ns = 0  # in elapsed time
        self.line_packets = 0  # how many its line had given to sessions when it was last heard
        self.has_twin = False  # another line of a live feed has brought its name too
        self.was_asked = False  # it is from a retransmission server
        self.awaited: Stream | None = None  # the session that it may yet join, or go before
        self.holds_up = False  # what is decided may change how a session ends, or takes a snapshot
        self._sample: dict[int, Packet] = {}
        self._edges: list[Packet] = []
        self._other_feeds: set[Stream] = set()  # so as not to compare with each of many again

    def add(self, packet: Packet, streams: Iterable[Stream] = ()) -> None:
        for stream in streams if packet.messages else ():
            if not self.bytes or stream is self.awaited or self.channel.session in stream.names:
                verdicts = stream.sequencer.copies.compare(Packets.of([packet]))
                self.repeats += [seq for seq, is_same in enumerate(verdicts, packet.first) if is_same]
        self.packets.append(packet)
        self.times_ns = [*self.times_ns, packet.time_ns][:FEW] if self.bytes else [packet.time_ns]
        self.count, self.bytes = self.count + 1, self.bytes + len(packet.data)
        if packet.messages:
            self._edges.append(packet)
            del self._edges[SAMPLE:-SAMPLE]
            self._forget("messages", "dialects", "_last_stamp_ns")
        elif len(self.packets) > SAMPLE and not self.packets[-2].messages:
            del self.packets[-2]
        if packet.checksum == CORRUPT or (packet.messages and packet.first in self._sample):
            return
        if packet.messages and self.sampled < SAMPLE:
            self._sample[packet.first or -self.count] = packet
            self.sampled += packet.messages
            self._forget("sample", "_copies")
        self.sound_packets += 1
        self.first_seq = max(min(self._sample), 0) if self._sample else packet.first
        self.end = max(self.end, packet.first and packet.first + packet.messages)

    @cached_property
    def sample(self) -> Packets:
        return Packets.of(self._sample.values())

    @cached_property
    def messages(self) -> Messages:
        """Those of its first and last packets."""
        return next(iter(unpack(*Packets.of(self._edges))), Messages.of([]))

    @cached_property
    def dialects(self) -> list[Dialect]:
        return likeliest_dialects(self.messages, self.channel.framing, self.wanted)

    def accepts(self, packet: Packet) -> bool:
        """Whether the channel's next packet may be of the same session as these."""
        continues = packet.first == self.end and (self.end > 1 or self.channel.is_tcp)
        if continues or packet.checksum == CORRUPT or not self.sound_packets:
            return True
        if self.count > 1 and night_between(max(each.time_ns for each in self.packets[-2:]), packet.time_ns):
            return False
        if not (self.sampled and self._copies):
            return bool(self.sampled) or packet.first >= self.end
        verdicts = self._copies.compare(Packets.of([packet]))
        return 2 * verdicts.count(False) <= len(verdicts) and (packet.first, *verdicts[:1]) != (1, False)

    def supersedes(self, earlier: Candidate) -> bool:
        """Whether it shows that no more of the earlier one will come."""
        channel, stream = self.channel, self.awaited
        may_be_stray = earlier.sound_packets < 2 and not earlier.channel.is_tcp
        if channel.scrubbed or may_be_stray:
            return False
        if self.was_asked:  # a retransmission must not overtake what a line has brought
            return bool(stream) and stream is earlier.awaited
        if stream and earlier.end == self.first_seq <= (stream.joined_at or 0):  # both may lead up to it
            return False
        takes_turns = channel.session == earlier.channel.session or not channel.framing.has_units
        return self.line == earlier.line and takes_turns

    def agreement(self, stream: Stream, now_ns: int) -> Agreement | None:
        """None if it is of another session."""
        channel, named = self.channel, self.channel.session in stream.names
        if stream in self._other_feeds:
            return None
        alike = (channel.framing, channel.scrubbed) == (stream.dialect.framing, stream.scrubbed)
        if not (alike and (self.home or not self.dialects or stream.dialect in self.dialects)):
            return None
        if self._is_day_after(stream, now_ns) or (channel.guessed and self.times_ns[0] < stream.first_ns):
            return None
        verdicts = stream.sequencer.copies.compare(self.sample)
        if self._contradicts(stream, [verdict for verdict in verdicts if verdict is not None]):
            self._other_feeds.update([stream] * (not named and self.line not in stream.lines))
            return None
        if not (named or self._may_be_standby(stream, verdicts)):
            return None
        latest_agrees, distance = verdicts[-1:] != [False], abs(self.first_seq - stream.sequencer.known_end)
        nearness = -distance if latest_agrees else -(stream is not self.home)
        return Agreement(True in verdicts, named, latest_agrees, nearness)

    def gap_to(self, stream: Stream) -> int:
        """How many messages lie between its own and the stream's."""
        return max(self.first_seq - stream.sequencer.known_end, (stream.joined_at or 0) - self.end, 0)

    def is_newer(self, stream: Stream) -> bool:
        """Whether it is stamped after all of the stream's messages."""
        return all(stream.is_before(usual_time(stream.dialect, self.messages[:n])) for n in (1, FEW))

    def leaves(self, home: Stream, now_ns: int) -> bool:
        """Whether it may be a new session at all. Lines that merely differ start none."""
        end = home.sequencer.known_end
        goes_back = self.first_seq < max(self.left_at, end if self.is_newer(home) else end // 2)
        return goes_back or home.has_ended or bool(home.successor) or self._is_day_after(home, now_ns)

    def precedes(self, stream: Stream) -> bool:
        """Whether it is stamped just before the stream's messages, on a line that lags."""
        came_after = self.line in stream.lines and max(self.times_ns) > stream.first_ns
        if came_after or stream.scrubbed or stream.dialect not in self.dialects:
            return False
        lead_ns = (stream.first_stamp_ns - self._last_stamp_ns) % DAY_NS
        return bool(self._last_stamp_ns) and 0 < lead_ns < CLOCK_STEP_NS

    def is_reply(self, stream: Stream) -> bool:
        """Whether it was asked for, or repeats a multicast session by unicast or on a gap group."""
        # A PITCH gap group's heartbeats have no number, even while the session runs.
        early = self.packets[: SAMPLE + 1]
        gap_group = any(not each.first and each.time_ns > stream.first_ns for each in early)
        repeats = self.sampled > 0 and gap_group < self.first_seq < stream.sequencer.known_end
        is_aside = stream.is_multicast and not self.home and (self.channel.is_unicast_udp or gap_group)
        return self.was_asked or (repeats and is_aside)

    def is_spare(self, stream: Stream) -> bool:
        """Whether it is SoupBinTCP without true numbers, and the stream has its messages from elsewhere."""
        if self.channel.guessed:
            others = map(stream.line, {*stream.lines[1:]} - {self.line})
            alive = any(line.last_ns > self.times_ns[0] - SILENCE_NS for line in others)
            is_behind = self.first_seq <= stream.sequencer.known_end
            return (alive or is_behind) and self.channel.session in stream.names
        some = {raw for part in (self.messages[: 4 * FEW], self.messages[-4 * FEW :]) for _, _, raw in part}
        return not stream.scrubbed and sum(map(stream.sequencer.copies.holds, some)) > (len(some) > FEW)

    @cached_property
    def _copies(self) -> Copies | None:
        if copies := Copies(self.dialects[0]) if self.dialects else None:
            copies.learn(self.sample)
        return copies

    @cached_property
    def _last_stamp_ns(self) -> int:
        return usual_time(self.dialects[0], self.messages[-FEW:])

    def _forget(self, *cached: str) -> None:
        for name in cached:
            vars(self).pop(name, None)

    def _contradicts(self, stream: Stream, verdicts: list[bool]) -> bool:
        same, against, sequencer = sum(verdicts), verdicts.count(False), stream.sequencer
        if against > 1:  # different feeds may open alike, so the latest messages count most
            return against > min(same, FEW + len(verdicts) // 4) or not any(verdicts[-FEW:])
        if verdicts:
            opens = not same and self.line in stream.lines and (self.first_seq == 1 or self.sampled > 1)
            return opens and (self.is_newer(stream) or self.precedes(stream))
        # With nothing to compare, only the numbers can say.
        if not self.sampled and self.first_seq > sequencer.known_end:
            return (stream.finished or stream.has_ended) and self.packets[0].time_ns > sequencer.noticed_ns
        had_only_heartbeats = not (stream.opening or sequencer.copies.last_time)
        if self.sampled and had_only_heartbeats and self.channel.line.is_multicast:
            return self.first_seq < self.left_at or self.first_seq == 1 < sequencer.known_end
        goes_back = 0 < self.first_seq < self.left_at and self.end <= self.left_at
        return stream is self.home and goes_back and not (self.sampled and sequencer.copies.last_time)

    def _is_day_after(self, stream: Stream, now_ns: int) -> bool:
        """Whether a night has passed. If the feed runs on, it is the capture's clock that has jumped."""
        sequencer, earliest_ns = stream.sequencer, min(*self.times_ns, now_ns)
        if self.channel.guessed or not (stream.packets >= FEW or stream.has_ended):  # its times may be wild
            return False
        restarts = self.first_seq == 1 < sequencer.known_end
        if restarts and self.line in stream.lines and not self.channel.is_tcp:
            return night_between(stream.first_ns, earliest_ns)
        if not night_between(sequencer.silent_from_ns, earliest_ns):
            return False
        lead_ns = usual_time(stream.dialect, self.messages[:FEW]) - sequencer.copies.last_time
        skips_a_little = self.first_seq > sequencer.known_end and 0 < lead_ns < CLOCK_STEP_NS
        return not (skips_a_little or self.first_seq in {self.left_at, sequencer.known_end} - {0, 1})

    def _may_be_standby(self, stream: Stream, verdicts: list[bool | None]) -> bool:
        """A standby goes on under another name: it repeats the messages, or continues the numbers."""
        ours, theirs = venues_named_in(self.channel.session), venues_named_in(stream.session)
        if self.channel.scrubbed or self.channel.framing.has_units or (ours and theirs and ours != theirs):
            return False
        is_earlier = bool(self.sampled and self.dialects) and self.first_seq < (stream.joined_at or 0)
        leads_up = is_earlier and verdicts[-1] is not False
        is_at_end = max(stream.line(self.line).end, self.end - 1) >= stream.sequencer.known_end
        if is_at_end and not leads_up and (stream.has_ended or stream.successor):
            return False
        return True in verdicts or ((leads_up or self.first_seq > 1) and self.gap_to(stream) <= FAR_MESSAGES)
