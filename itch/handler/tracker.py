"""The owner of every session's life, in captures and live. itch/sequencing/lifecycle.py has the states.

When a line passes to a session that has not begun, that is the successor of the line's last. It is queued
until the lines that lag have finished the old session. If the old one goes on after all, the newcomer was a
run of strays, or a second feed.

In a capture a session's first events wait for the gap timeout, as a line that lags may yet appear with copies
of them, or with the end of the session before.
"""

import sys
from collections import Counter, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from statistics import median_high

from itch.clock import LONG_SILENCE_NS, SET_CLOCKS_NS
from itch.events import Event
from itch.handler.candidate import FEW, Candidate
from itch.handler.config import SILENCE_NS, HandlerConfig
from itch.handler.spin_routing import SpinRouter
from itch.layout import Dialect
from itch.sequencing.channels import Channel
from itch.sequencing.packets import Packets
from itch.sequencing.routes import Routes
from itch.sequencing.sequencer import FAR_MESSAGES, Sequencer
from itch.sequencing.stream import Stream
from pcaps.base.errors import Damage, LimitError

MAX_STREAMS = 256  # at once
MAX_QUEUED_BYTES = 64 << 20
PERSISTENT_PACKETS = 32

StreamEvent = tuple[Stream, Event] | Damage


@dataclass
class Handover:
    """How a session has fared since its successor took `line`."""

    line: str
    messages: int = sys.maxsize  # it had had from that line by then
    packets: int = sys.maxsize
    total: int = -1  # from all its lines, unchanged since `quiet_ns`
    quiet_ns: int = 0

    @classmethod
    def of(cls, old: Stream, line: str) -> "Handover":
        return cls(line, old.messages_from(line), old.line(line).packets)


class SessionTracker:
    """`streams` are the unfinished sessions, of `started` in all. Their events, and damage, go to `emit`."""

    def __init__(self, config: HandlerConfig, emit: Callable[[StreamEvent], None]) -> None:
        self.streams: list[Stream] = []
        self.started = 0
        self.routes, self.spins = Routes(), SpinRouter()
        self._config, self.emit = config, emit
        self._replaced: deque[Stream] = deque()  # finished, though a line that lags may still be in one
        self._handovers: dict[Stream, Handover] = {}
        self._waited: Counter[str] = Counter()

    @property
    def sessions(self) -> list[Stream]:
        """Those that a packet may be of."""
        return [*self._replaced, *self.streams]

    def packets_on(self, line: str) -> int:
        """Leaves out those that waited in a candidate, as they may have come long before they joined."""
        return sum(each.line(line).packets for each in self.sessions) - self._waited[line]

    def incumbents(self, channel: Channel) -> list[Stream]:
        """The sessions that a new one on the channel would follow. PITCH units share a line, side by side."""
        line = str(channel.line)
        taken = {each.successor or each for each in self.sessions if line in (*each.lines, *each.spare_lines)}
        named = {each for each in self.streams if channel.session in each.names}
        taken |= {each for each in self.streams if self._config.live or (each in named and each.has_ended)}
        latest = [each for each in self.streams if each in taken and not each.successor]
        return [each for each in latest if each in named or not each.dialect.framing.has_units]

    def open(self, number: int, candidate: Candidate, dialect: Dialect) -> None:
        """Starts the channel's session. It goes before the one that the candidate awaited, if any.

        Any other feed that has been silent for hours is finished first.
        """
        channel, later = candidate.channel, candidate.awaited
        earlier = [s for s in self.streams if s.successor is later] if later else self.incumbents(channel)
        for old in [each for each in self.streams if each not in (later, *earlier)]:
            last_ns = old.sequencer.silent_from_ns
            if last_ns in SET_CLOCKS_NS and min(candidate.times_ns) - last_ns > LONG_SILENCE_NS:
                self._finish(old)
        self._route_spins(candidate.began_ns)
        if earlier and not later:
            self.spins.discard_before(candidate.began_ns)
        stream = self._start(dialect, channel.session, median_high(candidate.times_ns), channel.scrubbed)
        stream.open_with(candidate.messages, candidate.began_ns, self.routes.now_ns, channel.is_tcp)
        for old in earlier:
            self._link(old, stream, Handover.of(old, candidate.line))
        if later:
            self._link(stream, later, Handover(candidate.line))
        elif not earlier:
            stream.take_turn()
        self._route_spins(0)  # only their starts, which make it wait
        self.join(number, candidate, stream)

    def join(self, number: int, candidate: Candidate, stream: Stream) -> None:
        """Makes the stream the channel's home, and gives it the packets that have waited."""
        line, name = 0, candidate.line
        if not candidate.is_reply(stream):
            is_free = not (stream.has_released or stream.successor or name in stream.lines)
            for old in self.incumbents(candidate.channel) if is_free else ():
                if name in old.lines:
                    self._link(old, stream, Handover.of(old, name))
            line = stream.add_line(name, candidate.channel.session, min(p.first for p in candidate.packets))
            self._waited[name] += len(candidate.packets)
            stream.is_guessed = candidate.channel.guessed
            stream.is_multicast |= candidate.channel.line.is_multicast
        if candidate.channel.guessed and stream in self._handovers:  # it was held behind the lost bytes
            self._handovers[stream].messages = self._handovers[stream].packets = sys.maxsize
        self.routes.set(number, stream, line)
        stream.receive(Packets.of(candidate.packets), line, candidate.repeats)

    def advance(self, candidates: Collection[Candidate], finishing: bool = False) -> None:
        """Emits what is ready. The `candidates` may be about to join a session, or to open one."""
        now_ns, live = self.routes.now_ns, self._config.live
        oldest_ns = self.routes.elapsed_ns - self._config.longest_wait_ns
        waiting = [each for each in candidates if each.began_ns >= oldest_ns and each.holds_up]
        awaited = {each.awaited for each in waiting}
        # A spin waits for the packets that may fill its stream's holes, or show that it is the next one's.
        until_ns = min((0 if each.awaited else each.began_ns for each in waiting), default=sys.maxsize)
        for stream in list(self.streams):
            is_next = not (stream.finished or any(old.successor is stream for old in self._handovers))
            if is_next:
                stream.take_turn()
                self._route_spins(until_ns)
            if not stream.finished and (strays := stream.advance(now_ns, self.routes.elapsed_ns)):
                self.emit(strays)
            if not is_next:
                continue
            age_ns = self.routes.elapsed_ns - stream.began_ns
            is_young = not (live or stream.has_released) and age_ns < self._config.gap_timeout_ns
            expects_line = not finishing and (is_young or stream in awaited)
            if stream.successor and self._has_given_way(stream, stream.successor, finishing, expects_line):
                self._finish(stream)
            elif finishing:
                self._finish(stream, cut_short=not live)
            else:
                for event in stream.release(None if live else stream.compared_up_to(now_ns, expects_line)):
                    self.emit(event if isinstance(event, Damage) else (stream, event))
        for stream in self._replaced:
            if late := stream.discard_late(now_ns):
                self.emit(Damage("after_session_end", f"{stream} went on after the next had begun", late))
        if finishing and (spin := self.spins.unclaimed):
            self._finish(self._start(spin.dialect, spin.session, spin.time_ns))

    def check_successor(self, old: Stream, is_over: bool = False) -> None:
        """If `old` has gone on, it loses its successor. That was a run of strays, or is a second feed."""
        if not ((new := old.successor) and (handover := self._handovers.get(old))):
            return
        since = old.messages_from(handover.line) - handover.messages
        lead_ns = old.heard_ns(handover.line) - new.sequencer.last_ns
        outlasted = lead_ns > SILENCE_NS and self._beats_since(old, new) >= FEW
        outnumbered = is_over and lead_ns > 0 and since > new.messages_from(handover.line)
        if since > FAR_MESSAGES or outlasted or outnumbered:
            old.give_way(None)
            del self._handovers[old]
            if self._config.live or new.packets < PERSISTENT_PACKETS:
                self.emit(Damage("stray_packet", f"a packet of {new} was ignored", new.packets))
                new.discard()
                self._retire(new)

    def _start(self, dialect: Dialect, session: str, time_ns: int, scrubbed: bool = False) -> Stream:
        if sum(not stream.successor for stream in self.streams) >= MAX_STREAMS:
            raise LimitError(f"More than {MAX_STREAMS} sessions run at once. Choose some with --line.")
        sequencer = Sequencer(self._config.gap_timeout_ns, scrubbed, dialect=dialect)
        if self._config.recovering:  # a late start must not time out in the batch that opens it
            sequencer.sought_from = 0
        self.streams.append(Stream(self.started, dialect, session, sequencer, time_ns, time_ns, scrubbed))
        self.streams[-1].queue()
        self.started += 1
        return self.streams[-1]

    def _route_spins(self, until_ns: int = sys.maxsize) -> None:
        self.spins.route([each for each in self.streams if each.is_recoverable], until_ns)

    def _link(self, old: Stream, new: Stream, handover: Handover) -> None:
        old.give_way(new)
        self._handovers[old] = handover
        self.routes.remove(old, only_line=0)  # the servers answer for the new session now
        if self.streams.index(old) > (place := self.streams.index(new)):
            self.streams.insert(place, self.streams.pop(self.streams.index(old)))

    def _has_given_way(self, old: Stream, new: Stream, finishing: bool, expects_line: bool) -> bool:
        """Whether no more of `old` is expected."""
        handover, sequencer, now_ns = self._handovers[old], old.sequencer, self.routes.elapsed_ns
        if (total := sum(line.messages for line in old.line_reports())) != handover.total:
            handover.total, handover.quiet_ns = total, now_ns
        lags = any(sequencer.line(n).end < sequencer.known_end for n in self.routes.lines_of(old).values())
        settled = not sequencer.holes(1) and (self._config.live or not lags)
        wait_ns = SILENCE_NS if settled else max(SILENCE_NS, sequencer.gap_timeout_ns)
        if self._beats_since(old, new):  # a quiet session may be outliving a burst of strays
            wait_ns = max(wait_ns, (FEW + 1) * SILENCE_NS)
        waited = now_ns - handover.quiet_ns >= wait_ns or (settled and old.has_ended)
        is_over = finishing or (waited and not expects_line) or new.sequencer.held_bytes > MAX_QUEUED_BYTES
        self.check_successor(old, is_over)
        return is_over and bool(old.successor)

    def _beats_since(self, old: Stream, new: Stream) -> int:
        """The packets of `old` on the line that `new` took, if they have gone on for longer than its own."""
        handover = self._handovers[old]
        if old.has_ended or old.heard_ns(handover.line) <= new.sequencer.last_ns:
            return 0
        return max(old.line(handover.line).packets - handover.packets, 0)

    def _finish(self, stream: Stream, cut_short: bool = True) -> None:
        stream.take_turn()
        self.spins.route([stream] * (stream.is_recoverable and len(self.streams) == 1))
        for item in stream.finish(cut_short):
            self.emit(item if isinstance(item, Damage) else (stream, item))
        self._retire(stream)

    def _retire(self, stream: Stream) -> None:
        self.streams.remove(stream)
        self._handovers.pop(stream, None)
        if stream.successor:
            self._replaced.append(stream)
        else:
            self.routes.remove(stream)
        if len(self._replaced) > FEW:
            self.routes.remove(self._replaced.popleft())
