# cython: language_level=3
# mypy: disable-error-code="attr-defined, valid-type, index"
"""Turns the times that messages are stamped with into times that can be trusted.

- A clock that wraps at midnight runs on into the next day.
- A step of more than STEP_NS is judged by the next WINDOW messages. A step forward is a quiet spell, unless
  they return to the earlier time. A step back is always a fault.
- A message that is out of line is BAD_TIME, and takes the previous message's time. At the start of a session
  it takes the next one's.
- If the clock stays where it stepped to, the first message there is a CLOCK_STEP, and all keep their times.
  So is a session's first message, if it is stamped before the last session's end.

The capture's clock is a witness only where it agrees with the neighbouring messages, and has been seen to
run. It is the only one that can show a last message to be ahead, or a first message to be behind: in a raw
file those look like quiet spells.
"""

import cython
import numpy as np
from cython.cimports.itch.events import BAD_TIME, CLOCK_STEP, ORDINARY, Decoded, Message
from cython.cimports.libc.stdint import INT64_MIN, int64_t
from cython.cimports.pcaps.base.intrinsics import prefetch
from cython.cimports.pcaps.base.record_pointers import records_in, writable_records_in

from itch import clock
from itch.decode.decoder import DECODED
from itch.events import MESSAGE

WINDOW = 256  # messages

LOOK_AHEAD = cython.declare(cython.Py_ssize_t, WINDOW)
PREFETCHED = cython.declare(cython.Py_ssize_t, 32)  # messages
STEP_NS = cython.declare(int64_t, 2 * clock.SECOND_NS)
AGREEMENT_NS = cython.declare(int64_t, clock.MINUTE_NS)  # between the feed's clock and the capture's
HOUR_NS = cython.declare(int64_t, clock.HOUR_NS)
LONGEST_NIGHT_NS = cython.declare(int64_t, 8 * clock.HOUR_NS)  # of a quiet spell across midnight
LASTING = cython.declare(cython.int, 3)  # messages that must follow a step before the clock has moved
LONGEST_RUN = cython.declare(cython.int, 64)  # of wrong times; after more, the clock has moved
TICKS = cython.declare(cython.int, 3)  # different capture times, which show that that clock runs
WAIT = cython.declare(cython.int, -1)

# What the messages after a step say. `next` and `returned` are the times of the first of them, and of the
# first that is back at the earlier time. `followers` come before that one, and `returners` from it on.
Stamp = cython.struct(time_ns=int64_t, recv_ns=int64_t)
Evidence = cython.struct(
    count=cython.int, ticks=cython.int, followers=cython.int, returners=cython.int, next=Stamp, returned=Stamp
)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def near(one: int64_t, other: int64_t, within: int64_t) -> cython.bint:
    return one - within <= other <= one + within


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def is_punctual(stamp: Stamp) -> cython.bint:
    return near(stamp.time_ns, stamp.recv_ns, AGREEMENT_NS)


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def is_early(stamp: Stamp) -> cython.bint:
    """Whether the message was captured before it claims to have been sent."""
    return INT64_MIN < stamp.recv_ns < stamp.time_ns - AGREEMENT_NS


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def is_outvoted(stamp: Stamp, after: Evidence, witnessed: cython.bint) -> cython.bint:
    """Whether more messages return to an earlier time than follow this one, and no capture time objects."""
    vouched_for: cython.bint = witnessed and is_punctual(stamp) and not is_punctual(after.returned)
    return after.followers < LONGEST_RUN and after.returners > 1 + after.followers and not vouched_for


@cython.final
@cython.cclass
class FeedClock:
    """One day's clock. If `live`, a step that the receive times bear out is accepted without waiting."""

    live = cython.declare(cython.bint, visibility="public")
    shift_ns = cython.declare(int64_t, visibility="readonly")  # the days that the clock has wrapped
    day_ns: int64_t  # 0 for a clock that does not wrap
    wraps_ns: int64_t
    venue_midnight_ns: int64_t
    interleaved: cython.bint
    started: cython.bint
    last: Stamp  # of the last message whose time was accepted
    doubted: cython.int  # messages since then
    ticks: int64_t  # how many capture times those that were accepted have had
    decoded: cython.pointer[Decoded]
    index: cython.pointer[cython.const[Message]]
    count: cython.Py_ssize_t
    final: cython.bint

    def __init__(self, midnight_ns: int, wraps_ns: int, venue_midnight_ns: int, interleaved: bool) -> None:
        """The clock counts from `midnight_ns` and starts again at `wraps_ns`; both are 0 for Unix time.

        The venue's day ends at `venue_midnight_ns`. If several streams are `interleaved`, a message's
        neighbours may be from any time, so only the capture's clock can show a fault.
        """
        self.day_ns, self.wraps_ns = wraps_ns - midnight_ns, wraps_ns
        self.venue_midnight_ns, self.interleaved = venue_midnight_ns, interleaved

    def new_session(self) -> None:
        self.started = False

    def correct(self, records: np.ndarray, entries: np.ndarray, final: cython.bint) -> int:
        """Corrects DECODED records in place, and returns how many are settled. The rest need more messages.

        If `final`, no more will come.
        """
        if len(records) != len(entries):
            raise ValueError("every decoded message needs its capture time")
        self.decoded = cython.cast(cython.pointer[Decoded], writable_records_in(records, DECODED))
        self.index = cython.cast(cython.pointer[cython.const[Message]], records_in(entries, MESSAGE))
        self.count, self.final = len(records), final
        i: cython.Py_ssize_t = 0
        with cython.nogil:
            while i < self.count:
                message: cython.pointer[Decoded] = self.decoded + i
                prefetch(message + PREFETCHED)
                time_ns: int64_t = message.time_ns + self.shift_ns
                if not self.started:
                    if self.start(i) == WAIT:
                        break
                elif not message.timed:
                    message.time_ns = self.last.time_ns
                elif near(time_ns, self.last.time_ns, STEP_NS):
                    self.accept(i, Stamp(time_ns, self.index[i].recv_ns))
                elif self.step(i) == WAIT:
                    break
                i += 1
        return i

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def start(self, i: cython.Py_ssize_t) -> cython.int:
        """Times a message that comes before any whose time was accepted."""
        timed: cython.Py_ssize_t = i
        while timed < min(self.count, i + LOOK_AHEAD) and not self.decoded[timed].timed:
            timed += 1
        if timed == self.count and not (self.final or self.live):
            return WAIT
        if timed == self.count or not self.decoded[timed].timed:
            self.decoded[i].time_ns = self.last.time_ns or self.decoded[i].time_ns
            return 0
        first: Stamp = self.first_stamp(timed)
        time_ns: int64_t = first.time_ns
        if not (self.live and is_punctual(first)):
            if self.must_wait(timed):
                return WAIT
            time_ns = self.opening_time(timed, first)
        if timed == i and time_ns == first.time_ns:
            self.shift_ns = first.time_ns - self.decoded[i].time_ns
            if first.time_ns < self.last.time_ns - STEP_NS and not self.interleaved:
                self.decoded[i].anomaly = CLOCK_STEP
            self.accept(i, first)
        else:
            self.decoded[i].time_ns = time_ns
            if timed == i:
                self.decoded[i].anomaly = BAD_TIME
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def first_stamp(self, i: cython.Py_ssize_t) -> Stamp:
        """A session may begin after a clock that counts in UTC has wrapped, but within the venue's day."""
        wrapped: Stamp = Stamp(self.decoded[i].time_ns + self.day_ns, self.index[i].recv_ns)
        if wrapped.recv_ns == INT64_MIN and self.last.time_ns:
            return self.stamp(i, self.last.time_ns, LONGEST_NIGHT_NS)
        if wrapped.time_ns < self.venue_midnight_ns and near(wrapped.time_ns, wrapped.recv_ns, HOUR_NS):
            return wrapped
        return Stamp(self.decoded[i].time_ns, wrapped.recv_ns)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def opening_time(self, i: cython.Py_ssize_t, first: Stamp) -> int64_t:
        """The first message's time, or a later one's if the first is out of line."""
        earlier_ns: int64_t = first.time_ns - STEP_NS
        after: Evidence = self.evidence(i, first.time_ns, INT64_MIN, earlier_ns, LONGEST_NIGHT_NS)
        if (
            self.day_ns and after.next.time_ns >= self.wraps_ns
        ):  # one message is too little to show a night's silence
            after = self.evidence(i, first.time_ns, INT64_MIN, earlier_ns, HOUR_NS)
        if is_outvoted(first, after, True) and not self.interleaved:
            return after.returned.time_ns
        if not after.count or is_punctual(first) or not is_punctual(after.next):
            return first.time_ns
        together: cython.bint = near(after.next.recv_ns, first.recv_ns, AGREEMENT_NS)
        stepped: cython.bint = not near(after.next.time_ns, first.time_ns, STEP_NS)
        behind: cython.bint = together and after.ticks >= TICKS and not is_early(first)
        ahead: cython.bint = is_early(first) and after.next.time_ns < first.time_ns
        return after.next.time_ns if stepped and (behind or ahead) else first.time_ns

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def step(self, i: cython.Py_ssize_t) -> cython.int:
        """Times a message that is stamped far from the last."""
        last: Stamp = self.last
        now: Stamp = self.stamp(i, last.time_ns, LONGEST_NIGHT_NS)
        verdict: cython.int = ORDINARY
        if not (
            near(now.time_ns, last.time_ns, STEP_NS)
            or (self.live and now.time_ns > last.time_ns and self.is_borne_out(now))
        ):
            if self.must_wait(i):
                return WAIT
            if self.interleaved:
                verdict = self.judge_alone(i, now)
            else:
                verdict = self.judge_forward(i, now) if now.time_ns > last.time_ns else self.judge_back(i)
        if verdict:
            self.decoded[i].anomaly = verdict
        if verdict == BAD_TIME:
            self.decoded[i].time_ns = last.time_ns
            self.doubted += 1
        else:
            self.shift_ns = now.time_ns - self.decoded[i].time_ns
            self.accept(i, now)
        return 0

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def judge_forward(self, i: cython.Py_ssize_t, now: Stamp) -> cython.int:
        last: Stamp = self.last
        after: Evidence = self.evidence(
            i, last.time_ns, last.time_ns - STEP_NS, now.time_ns - STEP_NS, LONGEST_NIGHT_NS
        )
        runs: cython.bint = self.live or self.ticks >= TICKS
        witnessed: cython.bint = runs and is_punctual(last) and now.recv_ns > last.recv_ns - STEP_NS
        early: cython.bint = witnessed and is_early(now)
        if after.returners == 1 + after.followers and not early:  # either may be wrong: take the likelier
            nearer: cython.bint = after.returned.time_ns - last.time_ns < now.time_ns - after.returned.time_ns
            return BAD_TIME if nearer and not self.is_borne_out(now) else ORDINARY
        if after.returners:
            return BAD_TIME if early or is_outvoted(now, after, is_punctual(last)) else ORDINARY
        if not early:
            return ORDINARY
        if after.count == LOOK_AHEAD and is_early(after.next):
            return CLOCK_STEP
        if after.count:
            return BAD_TIME if is_punctual(after.next) else ORDINARY
        return CLOCK_STEP if self.doubted >= LASTING else BAD_TIME

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def judge_back(self, i: cython.Py_ssize_t) -> cython.int:
        time_ns: int64_t = self.last.time_ns
        after: Evidence = self.evidence(i, time_ns, time_ns - STEP_NS, -(INT64_MIN + 1), LONGEST_NIGHT_NS)
        return BAD_TIME if after.returners or self.doubted + after.count < LASTING else CLOCK_STEP

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def judge_alone(self, i: cython.Py_ssize_t, now: Stamp) -> cython.int:
        """A message that was captured late may have been retransmitted, so it is allowed half an hour."""
        after: Evidence = self.evidence(i, now.time_ns, 0, 0, 0)
        witnessed: cython.bint = is_punctual(self.last) and (not after.count or is_punctual(after.next))
        plausible: cython.bint = not is_early(now) and near(now.time_ns, now.recv_ns, HOUR_NS // 2)
        return BAD_TIME if witnessed and not plausible else ORDINARY

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def evidence(
        self, i: cython.Py_ssize_t, from_ns: int64_t, low_ns: int64_t, high_ns: int64_t, night_ns: int64_t
    ) -> Evidence:
        """Looks through the window after message `i`. One from `low_ns` up to `high_ns` has returned."""
        found: Evidence = Evidence(0, 0, 0, 0, Stamp(0, INT64_MIN), Stamp(0, INT64_MIN))
        j: cython.Py_ssize_t
        for j in range(i + 1, min(self.count, i + 1 + LOOK_AHEAD)):
            if not self.decoded[j].timed:
                continue
            stamp: Stamp = self.stamp(j, from_ns, night_ns)
            if not found.count:
                found.next = stamp
            found.count += 1
            found.ticks += stamp.recv_ns != self.index[j - 1].recv_ns
            if low_ns <= stamp.time_ns < high_ns:
                if not found.returners:
                    found.returned = stamp
                found.returners += 1
            elif not found.returners:
                found.followers += 1
        return found

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def stamp(self, i: cython.Py_ssize_t, from_ns: int64_t, night_ns: int64_t) -> Stamp:
        """Puts a message on the day of `from_ns`, or across a midnight if it is then within `night_ns`."""
        stamp: Stamp = Stamp(self.decoded[i].time_ns, self.index[i].recv_ns)
        if not self.day_ns or stamp.time_ns >= self.wraps_ns:  # it counts on past 24 hours by itself
            return stamp
        days: int64_t = (from_ns - self.wraps_ns) // self.day_ns + 1 if from_ns >= self.wraps_ns else 0
        stamp.time_ns += days * self.day_ns
        if stamp.time_ns + self.day_ns <= from_ns + night_ns:
            stamp.time_ns += self.day_ns
        elif days and stamp.time_ns - self.day_ns >= from_ns - night_ns:
            stamp.time_ns -= self.day_ns
        return stamp

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def is_borne_out(self, now: Stamp) -> cython.bint:
        """Whether the capture's clock made the same step."""
        if now.recv_ns < 0 or self.last.recv_ns < 0:
            return False
        return near(now.time_ns - self.last.time_ns, now.recv_ns - self.last.recv_ns, STEP_NS)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def must_wait(self, i: cython.Py_ssize_t) -> cython.bint:
        return not self.final and i + LOOK_AHEAD >= self.count

    @cython.cfunc
    @cython.inline
    @cython.nogil
    @cython.exceptval(check=False)
    def accept(self, i: cython.Py_ssize_t, stamp: Stamp) -> cython.void:
        self.ticks += stamp.recv_ns != self.last.recv_ns
        self.decoded[i].time_ns = stamp.time_ns
        self.last, self.started, self.doubted = stamp, True, 0
