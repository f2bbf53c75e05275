# cython: language_level=3
# mypy: disable-error-code="attr-defined, valid-type, index"
"""Gives each packet to the session that its channel is in, and stops at one that may be of another.

A packet that continues its line is of the line's session, whatever its capture time. Any other must agree
with what the session has sent, and so must every packet of a session that has a successor.
"""

from typing import Any

import cython
from cython.cimports.itch.sequencing.channels import RETRANSMISSIONS, Packet, is_damaged
from cython.cimports.itch.sequencing.copies import DIFFERENT, SAME, UNKNOWN
from cython.cimports.itch.sequencing.reorder_buffer import Run, read_run
from cython.cimports.itch.sequencing.sequencer import Sequencer
from cython.cimports.libc.stdint import int64_t, uint8_t
from cython.cimports.libc.stdlib import llabs
from cython.cimports.pcaps.base.intrinsics import prefetch
from cython.cimports.pcaps.base.record_pointers import writable_records_in

from itch.clock import LONG_SILENCE_NS, SECOND_NS
from itch.sequencing.packets import PACKET, Packets

SHORTEST_NIGHT_NS = cython.declare(int64_t, LONG_SILENCE_NS)
LONGEST_STEP_NS = cython.declare(int64_t, SECOND_NS)

# What `Routes` knows of a channel's candidate: the packets that wait for a session.
Waiting = cython.struct(end=int64_t, left_at=int64_t, is_idle=cython.bint)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def belongs(
    session: Sequencer, data: cython.p_const_uchar, packet: cython.pointer[Packet], waiting: Waiting
) -> cython.bint:
    first: int64_t = packet.first
    end: int64_t = session.lines[packet.line].end
    if packet.line == RETRANSMISSIONS:
        return True
    continues: cython.bint = 0 < first == end
    has_left: cython.bint = end == waiting.left_at and (not continues or end == session.copies.final_end)
    if waiting.end and (has_left or llabs(first - waiting.end) <= llabs(first - end)):
        return False
    if continues and packet.count and end == session.copies.final_end and not is_damaged(packet):
        return False
    if (continues and not session.superseded) or is_damaged(packet):
        return True
    # Two sessions may open with the same messages, and one that has had none cannot judge a packet.
    reopens: cython.bint = packet.count and 0 < first < end and (first == 1 or not session.copies.newest.seq)
    if reopens or (not continues and packet.time_ns - session.last_ns > SHORTEST_NIGHT_NS):
        return False
    run = cython.declare(Run)
    read_run(data, packet, cython.address(run))
    verdict: cython.int = session.copies.judge(cython.address(run)) if first else SAME
    if session.superseded:
        return verdict == SAME or (verdict == UNKNOWN and continues)
    # A line that has gone back to repeat the session is held only to its bytes.
    return verdict in (SAME, UNKNOWN) or (verdict != DIFFERENT and first == session.lines[packet.line].next)


@cython.final
@cython.cclass
class Routes:
    """`homes` has each channel's stream and line. A channel that is ignored has no stream.

    `now_ns` is the latest packet's time. Waits are measured by `elapsed_ns`, to which a step of that clock
    adds a second at most, so that a wrong time ends none of them.
    """

    homes = cython.declare(dict, visibility="readonly")
    now_ns = cython.declare(int64_t, visibility="readonly")
    elapsed_ns = cython.declare(int64_t, visibility="readonly")
    sequencers: cython.p_void[65_536]
    lines: uint8_t[65_536]
    waiting: Waiting[65_536]

    def __init__(self) -> None:
        self.homes = {}

    @cython.ccall
    @cython.nogil
    @cython.exceptval(check=False)
    def tick(self, now_ns: int64_t) -> cython.int:
        if not self.now_ns - LONGEST_STEP_NS < now_ns <= self.now_ns:  # lines may be a little out of order
            self.elapsed_ns += min(max(now_ns - self.now_ns, 0), LONGEST_STEP_NS)
            self.now_ns = now_ns
        return 0

    def set(self, channel: cython.ushort, stream: Any, line: int = 1) -> None:
        sequencer: Sequencer = stream and stream.sequencer
        self.homes[channel], self.lines[channel] = (stream, line), line
        self.sequencers[channel] = cython.cast(cython.p_void, sequencer) if stream else cython.NULL

    def set_candidate(self, channel: cython.ushort, end: int64_t = 0, left_at: int64_t = -1) -> None:
        """Also stops at the channel's packets that are nearer to `end` than to where its line has got to.

        While the line stays where it was `left_at`, that is every packet but one that continues a session
        which has not ended.
        """
        self.waiting[channel] = Waiting(end, left_at, False)

    def set_idle(self, channel: cython.ushort) -> None:
        """Passes over the heartbeats that repeat its candidate's number, while the channel has no session."""
        self.waiting[channel].is_idle = True

    def lines_of(self, stream: Any) -> dict[int, int]:
        return {channel: line for channel, (each, line) in self.homes.items() if each is stream}

    def remove(self, stream: Any, only_line: int | None = None) -> None:
        """Leaves the stream's channels with no session."""
        for channel, line in self.lines_of(stream).items():
            if only_line is None or line == only_line:
                self.set(channel, None, 0)
                del self.homes[channel]

    def dispatch(self, batch: Packets, at: cython.Py_ssize_t, until_ns: int64_t) -> int:
        """Routes the packets from `at` while `elapsed_ns` is below `until_ns`. Returns where it stopped."""
        data: cython.const[uint8_t][::1] = batch.data
        packets = cython.cast(cython.pointer[Packet], writable_records_in(batch.records, PACKET))
        count: cython.Py_ssize_t = len(batch.records)
        with cython.nogil:
            while at < count:
                coming: cython.p_const_uchar = cython.address(data[packets[min(at + 8, count - 1)].offset])
                prefetch(coming)
                prefetch(coming + 64)
                prefetch(coming + 128)
                packet: cython.pointer[Packet] = packets + at
                self.tick(packet.time_ns)
                if self.elapsed_ns >= until_ns:
                    break
                if packet.channel >= 0:
                    packet.line = self.lines[packet.channel]
                    waiting: Waiting = self.waiting[packet.channel]
                    if to := self.sequencers[packet.channel]:
                        if not belongs(cython.cast(Sequencer, to), cython.address(data[0]), packet, waiting):
                            break
                        cython.cast(Sequencer, to).arrive(cython.address(data[0]), packet)
                    elif not (
                        packet.line or (waiting.is_idle and not packet.count and packet.first == waiting.end)
                    ):
                        break
                at += 1
        return at
