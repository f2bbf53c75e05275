"""Holds each packet that `Routes` stops at in its channel's `Candidate`, until a `Review` decides about it.

Packets are taken strictly in order, so no decision depends on where a batch ends. A line carries its sessions
in order too, so its earlier candidates are settled first.
"""

import sys
from collections import deque
from itertools import takewhile

from itch.decode.other_feeds import other_feed
from itch.handler.candidate import FEW, SAMPLE, Candidate
from itch.handler.config import SILENCE_NS, HandlerConfig
from itch.handler.decision import FORGET_NS, REORDER_NS, Decision, Review, Verdict
from itch.handler.tracker import SessionTracker
from itch.layout import Dialect
from itch.sequencing.channels import Channels
from itch.sequencing.packets import Packet, Packets
from itch.sequencing.stream import Stream
from pcaps.base.errors import Damage
from pcaps.packets import Address, Flow

MAX_WAITING_BYTES = 8 << 20  # in one candidate


class ChannelAssigner:
    """`candidates` are by channel, oldest first."""

    def __init__(self, config: HandlerConfig, channels: Channels, tracker: SessionTracker) -> None:
        self.candidates: dict[int, Candidate] = {}
        self.unsupported: dict[Flow, str] = {}  # flows of a feed that is not read
        self.idle: set[Flow] = set()  # flows that brought only heartbeats
        self.asked: set[Address] = set()  # the retransmission servers that requests went to
        self._config, self._channels, self._tracker, self._routes = config, channels, tracker, tracker.routes
        self._due_ns = sys.maxsize  # of the next review
        self._to_review: deque[int] = deque()

    def route(self, packets: Packets) -> None:
        if self._channels.full and not self._config.live:  # the input is about to be refused
            return
        at = 0
        while (at := self._routes.dispatch(packets, at, self._due_ns)) < len(packets.records):
            if self._routes.elapsed_ns < self._due_ns:
                self._hold(packets.one(at))
                at += 1
            self.review()
        for number in self._channels.open.keys() - self._routes.homes.keys() - self.candidates.keys():
            self._channels.forget(number)

    def review(self, finishing: bool = False) -> None:
        """Looks again at the candidates that a new session may concern, or at all if it is time to."""
        if finishing or self._routes.elapsed_ns >= self._due_ns:
            self._due_ns, self._to_review = sys.maxsize, deque(self.candidates)
        while self._to_review:
            if (number := self._to_review.popleft()) in self.candidates:
                self._review(number, finishing)

    def _hold(self, packet: Packet) -> None:
        number, now_ns = packet.channel, self._routes.elapsed_ns
        if (candidate := self.candidates.get(number)) and not candidate.accepts(packet):
            if candidate.bytes:
                self._review(number, must_decide=True)
            else:
                self._settle(number, Verdict.STRAY if candidate.end > packet.first else Verdict.DROP)
        if not (candidate := self.candidates.get(number)):
            channel, (home, _) = self._channels.open[number], self._routes.homes.get(number, (None, 0))
            if home:
                self._tracker.check_successor(home)
            candidate = self.candidates[number] = Candidate(channel, self._config.dialect, home)
            others = self.candidates.values() if self._config.live and not self._tracker.streams else ()
            twins = (each for each in others if each.channel.session == channel.session)
            candidate.began_ns = now_ns
            candidate.has_twin = any(each.line != candidate.line for each in twins)
            candidate.was_asked = channel.is_unicast_udp and channel.flow.source in self.asked
        candidate.add(packet, self._tracker.streams)
        candidate.heard_ns, candidate.line_packets = now_ns, self._tracker.packets_on(candidate.line)
        left_at = candidate.left_at if candidate.first_seq == 1 else -1
        self._routes.set_candidate(number, candidate.end, left_at)
        is_full = candidate.bytes > MAX_WAITING_BYTES
        is_young = candidate.sound_packets <= FEW and candidate.count < SAMPLE
        if is_young or candidate.count.bit_count() == 1 or is_full:
            self._review(number, must_decide=is_full)

    def _review(self, number: int, must_decide: bool) -> None:
        candidate = self.candidates[number]
        review = Review(candidate, must_decide, self._config, self._tracker)
        decision = review.decide()
        is_feed = review.has_enough_packets and len(candidate.dialects) == 1
        is_firm = is_feed or not isinstance(decision, Verdict)
        earlier = takewhile(number.__ne__, self.candidates if is_firm else ())
        if (ended := next((n for n in earlier if candidate.supersedes(self.candidates[n])), -1)) >= 0:
            self.candidates[ended].wanted = next(iter(candidate.dialects), candidate.wanted)
            self._review(ended, must_decide=True)
            self._review(number, must_decide)
        elif decision is Verdict.WAIT:
            wait_ns = REORDER_NS if candidate.bytes else SILENCE_NS
            if candidate.count > FEW and not (candidate.bytes or candidate.awaited or self._config.live):
                self._routes.set_idle(number)  # or a line with no feed would cost Python all day
                wait_ns = SILENCE_NS if candidate.home else FORGET_NS
            self._due_ns = min(self._due_ns, self._routes.elapsed_ns + wait_ns)
        else:
            self._settle(number, decision)

    def _settle(self, number: int, decision: Decision) -> None:
        candidate = self.candidates.pop(number)
        channel, messages = candidate.channel, candidate.messages
        self._routes.set_candidate(number)
        if not candidate.dialects and (name := other_feed(raw for _, _, raw in messages[:SAMPLE])):
            self.unsupported[channel.flow] = name
        if decision is Verdict.STRAY and candidate.home:  # its own session compares them, and reports
            decision = candidate.home
        if isinstance(decision, Dialect):
            self._tracker.open(number, candidate, decision)
            for other, each in self.candidates.items():
                if each.channel.session == channel.session or (each.awaited and each.awaited.successor):
                    self._to_review.append(other)
        elif isinstance(decision, Stream) and (
            candidate.is_reply(decision) or self._config.allows(channel.line)
        ):
            self._tracker.join(number, candidate, decision)
        elif decision is Verdict.STRAY:
            detail = f"a packet of session {channel.session!r} on {channel.flow} was ignored"
            self._tracker.emit(Damage("stray_packet", detail, candidate.count))
        elif decision is Verdict.TOO_LATE:
            detail = f"session {channel.session!r} on {channel.line} came after the next had begun"
            count = sum(packet.messages for packet in candidate.packets)
            self._tracker.emit(Damage("after_session_end", detail, count))
        elif decision is not Verdict.DROP:
            self._routes.set(number, None)
        elif not messages:
            self.idle.add(channel.flow)
