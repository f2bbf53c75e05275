"""Sorts traffic into streams, and gives each stream's events. Captures and sockets both come here.

What becomes of a new channel, in order of preference:

- It joins a stream that has its session, unless their messages contradict each other.
- It starts a stream, once its dialect is clear. On a line that another stream is using, it must first
  show that it is no stray: it follows that stream when that has ended or fallen silent, and runs
  beside it only if it persists.
- It waits, with its packets, for more to go on; or it is dropped and counted.

This does no I/O and reads no clock.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from itch.candidates import Candidate, Packets
from itch.channels import FORMS, IGNORED, LONG_SILENCE_NS, UNPLACED, Channels
from itch.conversations import Conversations, NotSoup
from itch.dialects.tradelogiq import LEVEL2
from itch.events import Event, Messages
from itch.layout import Dialect
from itch.recognition import contradict, older_version
from itch.sequencer import Sequencer
from itch.spins import Spin, SpinAbandoned, SpinStarted
from itch.streams import RETRANSMISSIONS, Stream
from itch.venues import venues_of
from pcaps.errors import LimitError
from pcaps.packets import Address, Damage, Datagrams, Flow, TcpData

GAP_TIMEOUT_NS = 10 * 10**9
MAX_STREAMS = 256  # at once
MAX_WAITING_BYTES = 8 << 20
SILENCE_NS = 2 * 10**9  # two missed heartbeats
FORGET_NS = 60 * 10**9
REVIEW_NS = 100_000_000  # how often waiting channels are looked at when they bring nothing new
FOLLOWING_PACKETS = 3
PERSISTENT_PACKETS = 32
TELLING_MESSAGES = 64  # enough to show what a channel is, or is not

News = tuple[Stream, Event] | Damage


@dataclass(frozen=True)
class Choice:
    """What the user has said about the traffic."""

    dialect: Dialect | None = None  # settles a tie; a stream plainly in another is still found
    lines: Collection[Address] = ()  # if any, the only ones read
    gap_timeout_ns: int = GAP_TIMEOUT_NS
    live: bool = False  # the lines are of one feed, which is wanted at once
    resume_at: Mapping[str, int] = field(default_factory=dict)  # the next sequence number, by session


class Feeds:
    """`streams` are the unfinished ones. `unrelated` gains each TCP flow that need not be passed again."""

    def __init__(self, choice: Choice) -> None:
        self.choice = choice
        self.streams: list[Stream] = []
        self.unrelated: list[Flow] = []
        self.unsupported: dict[Flow, str] = {}  # flows in an older version of ITCH
        self.channels = Channels()
        self._conversations = Conversations()
        self.started = 0
        self.spins = 0  # that came whole
        self._now_ns = self._reviewed_ns = 0
        self._waiting = Packets.none()
        self._recent: deque[Packets] = deque(maxlen=8)
        self._retired: deque[Stream] = deque(maxlen=8)
        self._placed: dict[int, Stream] = {}
        self._asked: set[Address] = set()  # the retransmission servers that requests went to
        self._early_spins: deque[SpinStarted | Spin | SpinAbandoned] = deque(maxlen=8)
        self._news: list[News] = []

    def receive(self, item: Datagrams | TcpData) -> list[News]:
        for part in [item] if isinstance(item, Datagrams) else self._conversations.receive(item):
            self._take(part)
        return self._told()

    def tick(self, now_ns: int) -> list[News]:
        self._now_ns = now_ns
        self._sequence(Packets.none(), review=False)
        return self._told()

    def finish(self) -> list[News]:
        for part in self._conversations.finish():
            self._take(part)
        self._sequence(Packets.none(), review=True, finishing=True)
        if spin := next((s for s in self._early_spins if isinstance(s, Spin)), None):
            self._start(LEVEL2, spin.session, spin.time_ns)
        for stream in list(self.streams):
            self._retire(stream)
        return self._told()

    def _told(self) -> list[News]:
        news, self._news = self._news, []
        return news

    def _tell(self, stream: Stream, events: list[Event]) -> None:
        for event in events:
            self._news.append((stream, event))
            if len(stream.opening) < TELLING_MESSAGES and isinstance(event, Messages):
                stream.opening |= {seq: raw for seq, _, raw in event[:TELLING_MESSAGES]}

    def _take(self, part: Datagrams | SpinStarted | Spin | SpinAbandoned | NotSoup | Damage) -> None:
        if isinstance(part, Damage):
            self._news.append(part)
        elif isinstance(part, NotSoup):
            self.unrelated.append(part.flow)
        elif not isinstance(part, Datagrams):
            self.spins += isinstance(part, Spin)
            self._route(part)
        elif len(part):
            packets = Packets(part.data, self.channels.sort(part))
            self._now_ns = int(packets.times_ns[-1])
            if self.channels.unsound:
                self._screen(part, packets.records)
            self._sequence(packets, review=self.channels.unplaced > 0)

    def _screen(self, batch: Datagrams, records: np.ndarray) -> None:
        """Notes the requests, and reports what is unreadable on a feed's own lines."""
        flows, forms = batch.index["flow"], records["form"]
        if len(self._asked) < MAX_STREAMS:
            self._asked |= {
                batch.flows[flow].destination for flow in np.unique(flows[forms == FORMS["request"]])
            }
        lines = {
            self.channels.open[number].flow.destination
            for number in self._placed.keys()
            | set(np.unique(records["channel"][records["stream"] == UNPLACED]))
        }
        unsound = np.flatnonzero(np.isin(forms, (FORMS["not_a_packet"], FORMS["overrun"], FORMS["request"])))
        for flow, first, count in zip(
            *np.unique(flows[unsound], return_index=True, return_counts=True), strict=True
        ):
            if self.choice.live or batch.flows[flow].destination in lines:
                place = records[unsound[first]]
                if place["form"] == FORMS["request"] and not batch.flows[flow].destination.is_multicast:
                    continue
                when = np.datetime64(int(place["time_ns"]), "ns")
                what = (
                    "has a count or length that overruns it"
                    if place["form"] == FORMS["overrun"]
                    else "is no packet"
                )
                detail = f"the datagram at {when}Z on {batch.flows[flow]} {what}"
                self._news.append(Damage("malformed_packet", detail, int(count)))
        if self.choice.live:  # the sender can be asked again, so a guess is never needed
            records["stream"][forms == FORMS["overrun"]] = IGNORED

    def _sequence(self, packets: Packets, review: bool, finishing: bool = False) -> None:
        if review or (self._waiting and self._now_ns - self._reviewed_ns >= REVIEW_NS):
            packets = self._review(self._waiting + packets, finishing)
        if packets:
            self._recent.append(packets)
        for stream in list(self.streams):
            strays = stream.sequencer.strays
            self._tell(stream, stream.sequencer.receive(packets.data, packets.records, stream.number))
            stream.last_ns = max(stream.last_ns, stream.sequencer.last_ns)
            self._tell(stream, stream.advance(self._now_ns))
            self._report_strays(stream, strays)
            silent = not self.choice.live and self._now_ns - stream.last_ns > LONG_SILENCE_NS
            if silent or stream.superseded:
                self._retire(stream)
        self._hand_out_early_spins()

    def _report_strays(self, stream: Stream, before: int) -> None:
        if count := stream.sequencer.strays - before:
            detail = (
                f"a packet of {stream} was numbered far beyond {stream.sequencer.known_end}, and was ignored"
            )
            self._news.append(Damage("stray_packet", detail, count))

    def _review(self, packets: Packets, finishing: bool) -> Packets:
        """Places what channels it can, labelling their packets; the rest go on waiting."""
        records, self._reviewed_ns = packets.records, self._now_ns
        unplaced = np.flatnonzero(records["stream"] == UNPLACED)
        by_channel = unplaced[np.argsort(records["channel"][unplaced], kind="stable")]
        groups = np.split(by_channel, np.flatnonzero(np.diff(records["channel"][by_channel])) + 1)
        hurry = finishing or records["size"][unplaced].sum() > MAX_WAITING_BYTES
        # Those with messages go first, so that a line of heartbeats finds its stream.
        for group in sorted(filter(len, groups), key=lambda g: (not records["count"][g].any(), g[0])):
            number = int(records["channel"][group[0]])
            candidate = Candidate(number, self.channels.open[number], packets[group])
            stream, line = self._place(candidate, packets, hurry)
            records["stream"][group], records["line"][group] = stream, line
            if stream == UNPLACED and not candidate.messages:
                records["stream"][group[:-FOLLOWING_PACKETS]] = IGNORED
        self._waiting = packets[records["stream"] == UNPLACED].compacted()
        return packets

    def _place(self, candidate: Candidate, packets: Packets, hurry: bool) -> tuple[int, int]:
        """The stream and line for the candidate's packets; or UNPLACED or IGNORED."""
        chosen = not self.choice.lines or candidate.address in self.choice.lines
        if candidate.messages or self.choice.live or hurry:
            for stream in [*self.streams, *reversed(self._retired)]:
                if not self._belongs(candidate, stream, packets):
                    continue
                if not stream.finished and self._is_reply(candidate, stream, packets):
                    return self._join(candidate, stream, RETRANSMISSIONS)
                if not (hurry or self._has_shown_enough(candidate)):
                    return UNPLACED, 0
                if not stream.finished:
                    return (
                        self._join(candidate, stream, str(candidate.address))
                        if chosen
                        else self._ignore(candidate)
                    )
                if candidate.packets.ends.max() <= stream.sequencer.next_sequence:
                    return self._drop(candidate)
        if not chosen:
            return self._ignore(candidate)

        expired = hurry or self._now_ns - candidate.last_ns > FORGET_NS
        dialect = self._dialect(candidate, hurry)
        if dialect is None:
            if candidate.dialects or (not expired and len(candidate.messages) < TELLING_MESSAGES):
                return UNPLACED, 0
            if version := older_version(raw for _, _, raw in islice(candidate.messages, TELLING_MESSAGES)):
                self.unsupported[candidate.channel.flow] = version
            foreign = len(candidate.messages) >= TELLING_MESSAGES and not self.choice.live
            return self._ignore(candidate) if foreign else self._drop(candidate, self.choice.live)

        for rival in self._rivals(candidate):
            rival_ns = self._last_heard(rival, packets)
            after = int((candidate.packets.times_ns >= rival_ns).sum())
            at_start = candidate.packets.records["first"].min() <= 1
            lasted = after >= FOLLOWING_PACKETS and (hurry or candidate.last_ns - rival_ns >= SILENCE_NS)
            over = self._has_ended(rival, packets) or (hurry and not self.choice.live)
            if lasted or (after and at_start and over):
                rival.superseded = True
            elif self.choice.live or len(candidate.packets) - after < PERSISTENT_PACKETS:
                stray = expired or rival_ns - candidate.first_ns > SILENCE_NS
                return self._drop(candidate, True) if stray else (UNPLACED, 0)
        stream = self._start(
            dialect, candidate.channel.session, candidate.first_ns, candidate.channel.scrubbed
        )
        stream.opening = dict(candidate.sample)
        return self._join(candidate, stream, str(candidate.address))

    def _has_shown_enough(self, candidate: Candidate) -> bool:
        """Different feeds may open alike, so a few messages in common do not make them one."""
        patience_ns = 0 if self.choice.live else min(SILENCE_NS, self.choice.gap_timeout_ns) // 2
        return len(candidate.messages) >= TELLING_MESSAGES or self._now_ns - candidate.first_ns >= patience_ns

    def _dialect(self, candidate: Candidate, hurry: bool) -> Dialect | None:
        wanted, waited_ns = self.choice.dialect, self._now_ns - candidate.first_ns
        if self.choice.live and wanted and not candidate.messages and len(candidate.packets) > 1:
            return wanted if wanted.framing == candidate.channel.framing else None
        if wanted in candidate.dialects:
            return wanted
        hurry = hurry or (self.choice.live and waited_ns >= SILENCE_NS)
        return (
            candidate.dialects[0] if len(candidate.dialects) == 1 or (candidate.dialects and hurry) else None
        )

    def _heard(self, stream: Stream, packets: Packets) -> Packets:
        return packets[packets.records["stream"] == stream.number]

    def _last_heard(self, stream: Stream, packets: Packets) -> int:
        return int(self._heard(stream, packets).times_ns.max(initial=stream.last_ns))

    def _has_ended(self, stream: Stream, packets: Packets) -> bool:
        return stream.sequencer.ended or FORMS["end"] in self._heard(stream, packets).records["form"]

    def _belongs(self, candidate: Candidate, stream: Stream, packets: Packets) -> bool:
        channel, heard = candidate.channel, self._heard(stream, packets)
        if (channel.session, channel.scrubbed) != (stream.session, stream.scrubbed):
            return False
        if (
            channel.framing != stream.dialect.framing
            or candidate.first_ns < stream.first_ns - LONG_SILENCE_NS
        ):
            return False
        if (
            candidate.first_ns - heard.times_ns.max(initial=stream.last_ns) > LONG_SILENCE_NS
            and not self.choice.live
        ):
            return False
        if candidate.dialects and stream.dialect not in candidate.dialects:
            return False
        if channel.scrubbed:
            return True
        if not candidate.sample:  # heartbeats at 1 are of the next session, unless this one has just begun
            begun = stream.sequencer.known_end > 1 and candidate.first_ns - stream.first_ns > SILENCE_NS
            return not (begun and candidate.packets.ends.max() == 1)
        near, ours = min(candidate.sample), dict(stream.opening)
        if (
            near == 1
            and candidate.first_ns - stream.first_ns > LONG_SILENCE_NS
            and not candidate.is_unicast_udp
        ):
            return False  # the next day, under the same session name
        for batch in (*self._recent, packets):
            ours |= self._heard(stream, batch).sample(near)
        return not contradict(stream.dialect, ours, candidate.sample)

    def _is_reply(self, candidate: Candidate, stream: Stream, packets: Packets) -> bool:
        """It comes from a server that was asked, or by unicast with what multicast had already passed."""
        if not candidate.is_unicast_udp:
            return False
        if candidate.channel.flow.source in self._asked:
            return True
        open_channels = self.channels.open
        if not any(
            open_channels[n].flow.destination.is_multicast for n, s in self._placed.items() if s is stream
        ):
            return False
        heard = self._heard(stream, packets)
        passed = heard.records["first"][heard.times_ns <= candidate.first_ns].max(
            initial=stream.sequencer.known_end
        )
        return bool(candidate.messages) and candidate.packets.ends[0] <= passed

    def _rivals(self, candidate: Candidate) -> list[Stream]:
        """The streams that the candidate would follow. PITCH units share a line without being rivals."""
        return [
            stream
            for stream in self.streams
            if (self.choice.live or str(candidate.address) in stream.lines)
            and (stream.dialect.framing == "qtp" or stream.session == candidate.channel.session)
            and not stream.superseded
        ]

    def _start(self, dialect: Dialect, session: str, time_ns: int, scrubbed: bool = False) -> Stream:
        if sum(not stream.superseded for stream in self.streams) >= MAX_STREAMS:
            raise LimitError(f"More than {MAX_STREAMS} sessions run at once. Choose some with --line.")
        sequencer = Sequencer(self.choice.gap_timeout_ns, scrubbed, self.choice.resume_at.get(session, 0))
        stream = Stream(self.started, dialect, session, sequencer, time_ns, time_ns, scrubbed)
        self.started += 1
        self.streams.append(stream)
        return stream

    def _join(self, candidate: Candidate, stream: Stream, line: str) -> tuple[int, int]:
        place = stream.number, stream.line_number(line)
        self.channels.place(candidate.number, *place)
        self._placed[candidate.number] = stream
        if line != RETRANSMISSIONS:
            first = int(candidate.packets.records["first"].min())
            stream.joined_at = first if stream.joined_at is None else min(stream.joined_at, first)
        return place

    def _ignore(self, candidate: Candidate) -> tuple[int, int]:
        self.channels.place(candidate.number, IGNORED)
        return IGNORED, 0

    def _drop(self, candidate: Candidate, stray: bool = False) -> tuple[int, int]:
        """Drops the packets so far. Any more make a new candidate."""
        self.channels.forget(candidate.number)
        if stray:
            detail = (
                f"a packet of session {candidate.channel.session!r} on {candidate.channel.flow} was ignored"
            )
            self._news.append(Damage("stray_packet", detail, len(candidate.packets)))
        return IGNORED, 0

    def _retire(self, stream: Stream) -> None:
        self._hand_out_early_spins()
        strays = stream.sequencer.strays
        *events, ended = stream.finish()
        self._tell(stream, events)
        self._report_strays(stream, strays)
        self._tell(stream, [ended])
        self.streams.remove(stream)
        self._retired.append(stream)
        for number in [number for number, owner in self._placed.items() if owner is stream]:
            self.channels.forget(number)
            del self._placed[number]

    def _route(self, news: SpinStarted | Spin | SpinAbandoned) -> None:
        """A spin's session need not be the feed's, but both names say which venue they are."""
        if self._waiting:
            self._sequence(Packets.none(), review=True)
        streams = [stream for stream in self.streams if stream.dialect is LEVEL2]
        named = _venue_marks(news.session)
        streams = [s for s in streams if _venue_marks(s.session) == named] or [
            s for s in streams if not (named and _venue_marks(s.session))
        ]
        if len(streams) == 1:
            self._tell(streams[0], streams[0].hear(news))
        elif not streams:
            self._early_spins.append(news)

    def _hand_out_early_spins(self) -> None:
        if self.streams and self._early_spins:
            spins, self._early_spins = self._early_spins, deque(maxlen=8)
            for news in spins:
                self._route(news)


def _venue_marks(session: str) -> list[str]:
    return [venue.name for venue in venues_of(LEVEL2) if venue.is_named_in(session)]
