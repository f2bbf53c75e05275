"""What becomes of a candidate, on the evidence so far.

- It joins the session that it agrees with best, once more packets could hardly change that.
- Failing that it opens one. On a line that is in use that takes a few packets: fewer are strays.
"""

import math
from enum import Enum, auto

from itch.handler.candidate import FEW, SAMPLE, Agreement, Candidate
from itch.handler.config import SILENCE_NS, HandlerConfig
from itch.handler.tracker import SessionTracker
from itch.layout import Dialect
from itch.sequencing.stream import Stream

FORGET_NS = 60 * 10**9
REORDER_NS = 250_000_000  # no line holds a packet back for longer


class Verdict(Enum):
    WAIT = auto()
    DROP = auto()  # discard the packets that have waited
    STRAY = auto()  # discard them, and report it
    TOO_LATE = auto()  # discard them, and report that the next session had begun
    IGNORE = auto()  # discard them, and all that the channel brings later


Decision = Stream | Dialect | Verdict  # a session to join, the dialect of one to open, or neither


class Review:
    """One look at a candidate. `must_decide` if no more of it will come."""

    def __init__(
        self, candidate: Candidate, must_decide: bool, config: HandlerConfig, tracker: SessionTracker
    ) -> None:
        self.candidate, self.must_decide, self.config, self.tracker = candidate, must_decide, config, tracker
        self.now_ns = tracker.routes.now_ns
        elapsed_ns = math.inf if must_decide else tracker.routes.elapsed_ns
        self.age_ns, self.silence_ns = elapsed_ns - candidate.began_ns, elapsed_ns - candidate.heard_ns
        self.is_silent = self.silence_ns >= SILENCE_NS
        self.is_overdue = self.age_ns >= config.longest_wait_ns
        sampling_ns = min(SILENCE_NS, config.gap_timeout_ns) / 2
        self.is_sampled = candidate.sampled >= SAMPLE or self.age_ns >= sampling_ns
        is_connected = candidate.channel.is_tcp and self.age_ns > 0  # no stray comes over TCP
        self.has_enough_packets = candidate.sound_packets >= FEW or is_connected

    def decide(self) -> Decision:
        """Also notes on the candidate which session it awaits, and whether that must wait for it."""
        candidate, channel, sessions = self.candidate, self.candidate.channel, self.tracker.sessions
        if not candidate.home and channel.is_tcp and (channel.scrubbed or channel.guessed):
            if fed := next(filter(candidate.is_spare, sessions), None):
                fed.spare_lines.add(candidate.line)
                return Verdict.IGNORE
            has_waited = self.is_overdue and all(each.has_released or each.scrubbed for each in sessions)
            if channel.scrubbed and not (self.must_decide or has_waited):
                return Verdict.WAIT  # for a line that has the numbers
        agreed = {each: how for each in sessions if (how := candidate.agreement(each, self.now_ns))}
        best = candidate.awaited = max(agreed, key=lambda each: (agreed[each], each.number), default=None)
        is_ahead = best and candidate.first_seq > best.sequencer.known_end
        may_succeed = candidate.dialects and self.tracker.incumbents(channel)
        candidate.holds_up = bool(is_ahead or (candidate.sampled and (best or may_succeed)))
        if best and candidate.is_reply(best):
            return best
        if candidate.was_asked and (named := [s for s in self.tracker.streams if channel.session in s.names]):
            return named[-1]  # which reports that it differs
        if best and not candidate.sampled:
            return self._with_heartbeats(best, agreed[best])
        return (best and self._joining(best, agreed[best])) or self._opening()

    def _with_heartbeats(self, stream: Stream, agreement: Agreement) -> Decision:
        """Heartbeats that are ahead of a session that goes on may be left over from the session before."""
        candidate = self.candidate
        ahead = candidate.first_seq - stream.sequencer.known_end
        heard = (stream.line(name).last_ns for name in stream.lines[1:])
        latest_ns = self.now_ns + SILENCE_NS  # after this, the clock has been set back
        quiet_ns = candidate.packets[-1].time_ns - max((ns for ns in heard if ns < latest_ns), default=0)
        fits = ahead == 0 or (ahead > 0 and quiet_ns >= SILENCE_NS)
        if fits and (agreement.named or self.has_enough_packets):
            return stream
        if not self.is_silent:
            return Verdict.WAIT
        if ahead < 0 and not candidate.bytes:
            return Verdict.DROP
        return Verdict.STRAY if ahead > 0 > quiet_ns else stream

    def _joining(self, stream: Stream, agreement: Agreement) -> Decision | None:
        """None if it is another session after all."""
        candidate, (overlaps, named, latest_agrees, _) = self.candidate, agreement
        is_in_feed = self.config.live or bool(candidate.home)
        is_own_line = is_in_feed or candidate.line in stream.lines
        if candidate.gap_to(stream) and not overlaps:  # another line may yet show what lies between
            is_ahead = candidate.first_seq > stream.sequencer.known_end
            is_likely = named or (is_ahead and is_own_line)
            if not (self.is_overdue or (is_likely and (is_in_feed or not is_ahead))):
                return Verdict.WAIT
            if not is_likely:
                return None
        # Sessions may open alike, so a new line, or one that repeats itself, must show more.
        repeats = candidate.end <= stream.line(candidate.line).end and (named or overlaps)
        is_plain = latest_agrees and not repeats and (is_own_line or stream.successor)
        is_well_sampled = candidate.sampled >= SAMPLE or self.is_overdue
        is_sampled = self.is_sampled if named and latest_agrees else is_well_sampled
        is_sure = (is_plain or is_sampled) and (named or overlaps or self.has_enough_packets)
        return stream if is_sure or self.is_silent else Verdict.WAIT

    def _opening(self) -> Decision:
        candidate, home, live = self.candidate, self.candidate.home, self.config.live
        if not self.config.allows(candidate.channel.line):
            return Verdict.IGNORE
        if not (dialect := self._dialect()):
            return self._unrecognised()
        later = candidate.awaited = next(filter(candidate.precedes, self.tracker.streams), None)
        if later and not (self.is_silent or self.is_overdue):
            candidate.holds_up = True
            return Verdict.WAIT
        if later and (self.is_silent or live):
            return Verdict.TOO_LATE if live or later.has_released else dialect
        candidate.awaited = None  # a line that goes on so long without reaching it is another feed
        if home and not candidate.leaves(home, self.now_ns):
            return home
        incumbents = self.tracker.incumbents(candidate.channel)
        if incumbents or home:
            return dialect if self.has_enough_packets else self._with_few_packets(incumbents) or dialect
        # One packet's name may be damaged, and a second feed may open like the first.
        is_alone = not self.tracker.streams
        is_named = candidate.sound_packets + candidate.has_twin > 1 or candidate.channel.is_tcp
        if (is_named and (is_alone or self.is_sampled)) or (self.must_decide if live else self.is_silent):
            return dialect if candidate.sound_packets or is_alone else Verdict.STRAY
        return Verdict.STRAY if self.is_overdue else Verdict.WAIT

    def _with_few_packets(self, incumbents: list[Stream]) -> Verdict | None:
        """None if they are a session: they begin like one, and nothing has followed them on their line."""
        candidate = self.candidate
        if self.tracker.packets_on(candidate.line) > candidate.line_packets:
            return Verdict.STRAY if self.silence_ns >= REORDER_NS else Verdict.WAIT
        restarts = candidate.first_seq == 1 or (candidate.home and candidate.is_newer(candidate.home))
        if restarts and (self.must_decide or (self.is_silent and all(old.has_ended for old in incumbents))):
            return None
        return Verdict.STRAY if self.is_overdue else Verdict.WAIT

    def _dialect(self) -> Dialect | None:
        candidate, wanted, fitting = self.candidate, self.candidate.wanted, self.candidate.dialects
        is_beating = not candidate.messages and candidate.count + candidate.has_twin > 1
        if self.config.live and wanted and is_beating:
            return wanted if wanted.framing == candidate.channel.framing else None
        if wanted in fitting:
            return wanted
        must_choose = self.must_decide or (self.config.live and self.age_ns >= SILENCE_NS)
        return fitting[0] if len(fitting) == 1 or (fitting and must_choose) else None

    def _unrecognised(self) -> Verdict:
        candidate = self.candidate
        is_known = len(candidate.messages) >= SAMPLE // 2
        has_stopped = self.silence_ns >= (SILENCE_NS if candidate.home else FORGET_NS)
        if candidate.dialects or not (is_known or has_stopped):
            return Verdict.WAIT
        if self.config.live or candidate.home:
            return Verdict.STRAY
        return Verdict.IGNORE if is_known else Verdict.DROP
