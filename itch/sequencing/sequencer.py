# cython: language_level=3
# mypy: disable-error-code="name-defined, attr-defined, has-type, valid-type, index, var-annotated"
# ruff: noqa: F821
"""A/B arbitration: merges a stream's lines into one sequence, with each message once and each loss reported.

- A message is taken from whichever line delivers it first. Lines may split messages into packets differently.
- Messages beyond a hole are buffered. The hole becomes a gap after `gap_timeout_ns` without shrinking, or
  when the buffer is full. A stream whose first packet is numbered above 1 has a late start.
- A packet that overruns or has a wrong checksum may be wrong anywhere, so its messages are a last resort.
- A large jump in sequence is accepted only when a later packet confirms it. The other line's copy does not.

The sequencer reads no clock: time comes from the packets and `advance`. Where it steps, waits restart.
"""

from typing import NamedTuple

import cython
from cython.cimports.itch.sequencing.channels import CLIPPED, END_OF_SESSION, SOUP, is_damaged
from cython.cimports.itch.sequencing.copies import OUT_OF_TIME
from cython.cimports.itch.sequencing.line_counts import count_on_line
from cython.cimports.itch.sequencing.reorder_buffer import part, read_run
from cython.cimports.libc.stdint import int64_t, uint8_t
from cython.cimports.pcaps.base.record_pointers import writable_records_in
from cython.cimports.pcaps.packets import CORRUPT

from itch.clock import CLOCK_STEP_NS
from itch.events import Event, Gap, LateStart, Messages
from itch.layout import Dialect
from itch.sequencing.copies import AFTER_THE_END, IS_CORRUPT
from itch.sequencing.packets import PACKET, Packets

MAX_HELD_BYTES = 256 << 20
FAR_MESSAGES = 1000  # a packet holds about a tenth of that at most
MAX_LINES = 16  # line 0 is every retransmission

FAR_AHEAD = cython.declare(int64_t, FAR_MESSAGES)
NEARBY = cython.declare(int64_t, 100_000)  # a packet within this many messages of a jump confirms it
JUMP_WAIT_NS = cython.declare(int64_t, 500_000_000)  # how long a jump stays pending if the stream goes on
STEP_NS = cython.declare(int64_t, CLOCK_STEP_NS)
NEVER = cython.declare(int64_t, 0x7FFFFFFFFFFFFFFF)


class Hole(NamedTuple):
    first_seq: int
    last_seq: int
    noticed_ns: int


class LineCounts(NamedTuple):
    packets: int = 0
    messages: int = 0  # not counting its own repeats
    last_ns: int = 0
    next_seq: int = 0  # after its latest packet
    end: int = 0  # after its highest


class Sequencer:
    """Puts the messages of one stream in order.

    `next_sequence` is the next message to deliver, and `known_end` is one past the last known to exist.
    While `paused`, everything is buffered.
    """

    def __init__(
        self,
        gap_timeout_ns: int,
        scrubbed: bool = False,
        max_held_bytes: int = MAX_HELD_BYTES,
        dialect: Dialect | None = None,
    ) -> None:
        """`scrubbed` packets are numbered as they come. `dialect` says where a message has its time."""
        self.gap_timeout_ns, self.scrubbed, self.max_held_bytes = gap_timeout_ns, scrubbed, max_held_bytes
        self.lowest = self.sought_from = NEVER
        self.next_sequence = self.known_end = 1
        self.early, self.damaged, self.output = ReorderBuffer(), ReorderBuffer(), OutputBuffer()
        self.copies = Copies(dialect)
        self.strays = self.unsequenced = self.misses = 0
        self.superseded = False
        self.jump_packets = []

    @property
    def ended(self) -> bool:
        """The session has announced its end."""
        return self.copies.final_end == self.known_end

    @property
    def silent_from_ns(self) -> int:
        """The later of the last two capture times, so that one wild time makes no silence.

        They are different times, as one TCP segment may hold several packets.
        """
        return max(self.last_ns, self.previous_ns)

    @property
    def held_bytes(self) -> int:
        return self.early.bytes + self.damaged.bytes

    def line(self, number: cython.uint) -> LineCounts:
        line: cython.pointer[LineCounter] = cython.address(self.lines[number % 16])
        return LineCounts(line.packets, line.messages, line.last_ns, line.next, line.end)

    def holes(self, limit: cython.Py_ssize_t = 64) -> list[Hole]:
        """The first runs of messages that are known to exist and have not come."""
        holes = []
        first: int64_t = self.next_sequence
        i: cython.Py_ssize_t
        for i in range(self.early.head, self.early.tail):
            if first < self.early.runs[i].first:
                holes.append(Hole(first, self.early.runs[i].first - 1, self.early.runs[i].time_ns))
                if len(holes) >= limit:
                    return holes
            first = self.early.runs[i].end
        return [*holes, Hole(first, self.known_end - 1, self.noticed_ns)] if first < self.known_end else holes

    def first_buffered(self, runs: cython.Py_ssize_t) -> list[Messages]:
        """A copy of the first runs of messages that wait behind a hole."""
        output: OutputBuffer = OutputBuffer()
        i: cython.Py_ssize_t
        for i in range(self.early.head, min(self.early.head + runs, self.early.tail)):
            output.put(self.early.runs + i, True)
        return output.take()

    def receive(self, batch: Packets, line: uint8_t) -> None:
        """Takes packets that have waited elsewhere. Their times are past, so they end no wait."""
        data: cython.const[uint8_t][::1] = batch.data
        packets = cython.cast(cython.pointer[Packet], writable_records_in(batch.records, PACKET))
        waits = self.sought_from, self.now_ns or packets[0].time_ns
        self.sought_from = 0
        i: cython.Py_ssize_t
        for i in range(len(batch.records)):
            packets[i].line = line
            self.arrive(cython.address(data[0]), packets + i)
        self.sought_from, self.now_ns = waits

    def advance(self, now_ns: int) -> list[Event]:
        self.expire(now_ns)
        return self.output.take()

    def pause(self) -> None:
        self.paused = True

    def resume(self) -> list[Event]:
        self.paused = False
        self.drain(NEVER)
        return self.output.take()

    def restore(self, messages: Messages, known_end: int64_t, now_ns: int64_t) -> None:
        """Buffers messages that an earlier run held behind a hole. They must lie in SoupBinTCP frames."""
        if known_end > self.known_end:
            self.known_end, self.sound_end, self.noticed_ns = known_end, known_end, now_ns
        data: cython.const[uint8_t][::1] = messages.data
        run = cython.declare(Run)
        run.layout, run.checksum, run.retransmitted = SOUP, 0, False
        offset: cython.Py_ssize_t
        for run.first, run.time_ns, offset, run.size in messages.index.tolist():
            run.end, run.blocks, run.size = (
                run.first + 1,
                cython.address(data[offset - SOUP]),
                run.size + SOUP,
            )
            self.lowest = min(self.lowest, run.first)
            if run.first >= self.next_sequence:
                self.early.add(run)

    def give_up(self, last_seq: int64_t, now_ns: int64_t) -> list[Event]:
        """Delivers everything through `last_seq`, with gaps for the messages that have not arrived."""
        self.known_end = max(self.known_end, last_seq + 1)
        self.drain(last_seq + 1)
        while self.next_sequence <= last_seq:
            self.skip_hole(last_seq + 1, now_ns)
        if not self.paused:
            self.drain(NEVER)
        return self.output.take()

    def finish(self, now_ns: int) -> list[Event]:
        """Nothing more will come: every hole is a gap."""
        if self.jump_copies:
            plausible = self.jump.first - self.known_end < 1 << 32
            self.settle_jump(plausible and not self.contradicted and not self.ended)
        events = self.give_up(self.known_end - 1, now_ns)
        self.end_recovery()
        return events + self.output.take()

    def arrive(self, data: cython.p_const_uchar, packet: cython.pointer[cython.const[Packet]]) -> cython.int:
        line: cython.pointer[LineCounter] = cython.address(self.lines[packet.line % 16])
        line.packets += 1
        line.last_ns = packet.time_ns
        # The next day's first heartbeats go back, and must not hide the night from its first messages.
        if packet.time_ns != self.last_ns and (packet.count or packet.first >= line.end):
            self.previous_ns, self.last_ns = self.last_ns, packet.time_ns
        if self.next_sequence < self.known_end:
            self.expire(packet.time_ns)
        self.now_ns = packet.time_ns
        numbered = cython.declare(Packet)
        run = cython.declare(Run)
        if self.scrubbed:
            numbered = packet[0]
            numbered.first = self.known_end
            packet = cython.address(numbered)
        elif packet.first == 0:
            if packet.count and packet.line == 1:  # other lines' copies cannot be recognised
                read_run(data, packet, cython.address(run))
                self.output.put(cython.address(run), False)
                self.unsequenced += packet.count
            return 0
        if packet.first > self.known_end + FAR_AHEAD:
            if not is_damaged(packet):
                with cython.gil:
                    self.check_jump(data, packet)
            return 0
        advances: cython.bint = packet.first + packet.count > self.known_end or packet.first == self.known_end
        self.admit(data, packet)
        if self.jump_copies:
            self.contradicted |= advances
            reached: cython.bint = self.jump.first <= self.known_end + FAR_AHEAD
            if reached or (advances and packet.time_ns - self.jump.time_ns > JUMP_WAIT_NS):
                with cython.gil:
                    self.settle_jump(self.jump.first <= self.known_end + packet.count)
        return 0

    def check_jump(
        self, data: cython.p_const_uchar, packet: cython.pointer[cython.const[Packet]]
    ) -> cython.int:
        """Handles a packet far ahead of the stream: it confirms the pending jump, or becomes the new one."""
        if self.jump_copies:
            distance: int64_t = packet.first - self.jump.first
            if distance == 0 and (self.contradicted or self.jump_copies < 2):
                self.jump_copies += 1  # the other line's copy proves nothing, but repeated heartbeats do
            else:
                self.settle_jump(-NEARBY <= distance <= NEARBY or (distance > 0 and not self.contradicted))
                if packet.first <= self.known_end + FAR_AHEAD:
                    return self.admit(data, packet)
        if not self.jump_copies or packet.count > self.jump.count:
            self.jump, self.jump_copies, self.contradicted = packet[0], max(self.jump_copies, 1), False
        if (packet.count or not self.jump_packets) and len(self.jump_packets) < MAX_LINES:
            self.jump_packets.append((packet[0], data[packet.offset : packet.offset + packet.size]))
        return 0

    def settle_jump(self, accepted: cython.bint) -> cython.int:
        packet = cython.declare(Packet)
        data: bytes
        for packet, data in self.jump_packets if accepted else ():
            packet.offset = 0
            self.admit(data, cython.address(packet))
        self.strays += 0 if accepted else self.jump_copies
        self.jump_copies, self.jump_packets = 0, []
        return 0

    def admit(self, data: cython.p_const_uchar, packet: cython.pointer[cython.const[Packet]]) -> cython.int:
        run = cython.declare(Run)
        read_run(data, packet, cython.address(run))
        end: int64_t = packet.first + packet.claimed if packet.form == CLIPPED else run.end
        damaged: cython.bint = is_damaged(packet)
        if damaged and (not packet.count or self.copies.judge(cython.address(run)) == OUT_OF_TIME):
            return 0
        if run.retransmitted and self.copies.is_of_next_session(cython.address(run)):
            return 0  # the server has restarted, and answers for the same name
        if packet.checksum != CORRUPT:
            self.lowest = min(self.lowest, run.first)
            self.sound_end = max(self.sound_end, end)
            if not packet.count and end == self.sound_end >= self.next_sequence:
                self.known_end = min(self.known_end, end)  # only a corrupt packet went beyond this heartbeat
        elif run.first > self.known_end:  # its number may be what is wrong
            end = 0
        if self.misses and packet.count:
            self.note_lateness(run)
        if end > self.known_end:
            self.known_end, self.noticed_ns = end, packet.time_ns
        if packet.form == END_OF_SESSION:
            self.copies.final_end = max(self.copies.final_end, end)
            line: cython.pointer[LineCounter] = cython.address(self.lines[packet.line % 16])
            if line.messages and line.next == line.end == end <= self.copies.newest.seq:
                with cython.gil:  # so the other line's later messages are of another session
                    self.copies.conflicts += end not in self.copies.disputes
                    self.copies.disputes[end] = AFTER_THE_END
        if not damaged:
            count_on_line(cython.address(self.lines[packet.line % 16]), run.first, run.end)
            if packet.count and not self.scrubbed:
                self.copies.note(cython.address(run))
        if run.end <= self.next_sequence or not packet.count:
            return 0

        if damaged:
            self.damaged.add(run)
        elif run.first > self.next_sequence or self.paused:
            self.early.add(part(run, self.next_sequence, run.end))
        elif self.early.head == self.early.tail:
            self.progress_ns = packet.time_ns
            return self.deliver(cython.address(run), NEVER)
        else:
            self.progress_ns = packet.time_ns
            self.early.add(part(run, self.next_sequence, run.end))
            self.drain(NEVER)
        while self.early.bytes + self.damaged.bytes > self.max_held_bytes:
            self.paused = False
            self.skip_hole(NEVER, packet.time_ns)
        return 0

    def note_lateness(self, run: Run) -> cython.void:
        i: int64_t
        for i in range(self.misses - 1, max(self.misses - 64, 0) - 1, -1):
            missed = self.missed[i % 64]
            if missed.end <= run.first:
                break
            if missed.first < run.end:
                self.lateness_ns = max(self.lateness_ns, run.time_ns - missed.noticed_ns)

    def deliver(self, run: cython.pointer[Run], stop: int64_t) -> cython.int:
        """Outputs the run's messages from `next_sequence` up to `stop`."""
        some = cython.declare(Run)
        if run.first < self.next_sequence or run.end > stop:
            some = part(run[0], self.next_sequence, min(run.end, stop))
            run = cython.address(some)
        if run.retransmitted and not self.recovered_from:
            self.recovered_from, self.recovered_ns = run.first, run.time_ns
        elif self.recovered_from and not run.retransmitted:
            with cython.gil:
                self.end_recovery()
        self.output.put(run, True)
        self.first_sequence = self.first_sequence or run.first
        self.next_sequence = run.end
        return 0

    def drain(self, stop: int64_t) -> cython.int:
        """Delivers buffered messages, up to a hole or `stop`."""
        self.early.drop_before(self.next_sequence)
        while (
            self.early.head < self.early.tail
            and self.early.runs[self.early.head].first <= self.next_sequence < stop
        ):
            self.deliver(self.early.runs + self.early.head, stop)
            self.early.drop_before(self.next_sequence)
        self.damaged.drop_before(self.next_sequence)
        return 0

    def expire(self, now_ns: int64_t) -> cython.int:
        if not -STEP_NS <= now_ns - self.now_ns <= STEP_NS:
            self.progress_ns = now_ns
        self.now_ns = now_ns
        while self.next_sequence < min(self.known_end, self.sought_from) and not self.paused:
            noticed_ns: int64_t = self.noticed_ns
            if self.early.head < self.early.tail:
                noticed_ns = self.early.runs[self.early.head].time_ns
            since_ns: int64_t = (
                noticed_ns if self.progress_ns < noticed_ns < now_ns + STEP_NS else self.progress_ns
            )
            if now_ns - since_ns < self.gap_timeout_ns:
                break
            self.skip_hole(NEVER, noticed_ns)
        return 0

    def skip_hole(self, stop: int64_t, now_ns: int64_t) -> cython.int:
        """Gets past the start of the first hole, with messages from damaged packets or else with a gap."""
        self.damaged.drop_before(self.next_sequence)
        end: int64_t = min(stop, self.known_end)
        if self.early.head < self.early.tail:
            end = min(end, self.early.runs[self.early.head].first)
            now_ns = self.early.runs[self.early.head].time_ns
        if self.damaged.head < self.damaged.tail and self.next_sequence < end:
            run: Run = self.damaged.runs[self.damaged.head]
            if run.checksum == CORRUPT and self.copies.is_misnumbered(cython.address(run)):
                run.first = run.end
            elif run.first <= self.next_sequence:
                if run.checksum == CORRUPT:
                    seq: int64_t
                    with cython.gil:
                        for seq in range(self.next_sequence, min(run.end, end)):
                            self.copies.disputes[seq] = IS_CORRUPT
                            self.copies.conflicts += 1
                self.deliver(cython.address(run), end)
            end = min(end, run.first)
        if self.next_sequence < end:
            with cython.gil:
                self.report_loss(end, now_ns)
        return self.drain(stop)

    def report_loss(self, end: int64_t, noticed_ns: int64_t) -> cython.int:
        """Skips to `end`, and reports the skipped messages as a late start or a gap."""
        self.end_recovery()
        self.missed[self.misses % 64] = Missed(self.next_sequence, end, noticed_ns)
        self.misses += 1
        if not self.first_sequence:
            self.first_sequence = self.next_sequence = min(self.lowest, end)
            if self.first_sequence > 1:
                self.output.add_event(LateStart(self.first_sequence))
        if self.next_sequence < end:
            self.output.add_event(Gap(self.next_sequence, end - 1, noticed_ns))
        self.next_sequence = end
        return 0

    def end_recovery(self) -> cython.int:
        if self.recovered_from:
            self.output.add_event(Gap(self.recovered_from, self.next_sequence - 1, self.recovered_ns, True))
            self.recovered_from = 0
        return 0
