import random

import pytest

from itch.events import Gap, LateStart, Messages
from itch.framing import END_OF_SESSION, qtp_header, qtp_packet
from itch.sequencing.channels import Channels
from itch.sequencing.sequencer import Hole, Sequencer
from pcaps.packets import Datagrams
from tests.traffic import LINE_A

A, B, REPLY = 1, 2, 0
MS = 1_000_000
TIMEOUT = 100 * MS


def data(first, count=1):
    return qtp_packet("S", first, [b"m%d" % seq for seq in range(first, first + count)])


def heartbeat(first, count=0):
    return qtp_header("S", first, count)


class Rig:
    """Feeds packets one at a time. `events` has sequence numbers in place of messages."""

    def __init__(self, **options):
        self.sequencer, self.channels, self.events, self.received = (
            Sequencer(TIMEOUT, **options),
            Channels(),
            [],
            {},
        )

    def send(self, *payloads, at=0, line=A, clipped=0):
        for payload in payloads:
            batch = Datagrams.of([(at, LINE_A, payload[: len(payload) - clipped])])
            batch.index["clipped"] = clipped
            self.sequencer.receive(self.channels.sort(batch), line)
            self.wait(at)
        return self.events

    def take(self, events):
        for event in events:
            for seq, recv_ns, raw in event if isinstance(event, Messages) else ():
                self.received[seq] = raw, recv_ns
            self.events += event.index["seq"].tolist() if isinstance(event, Messages) else [event]
        return self.events

    def wait(self, until):
        return self.take(self.sequencer.advance(until))

    def finish(self):
        return self.take(self.sequencer.finish(0))


@pytest.fixture
def rig():
    return Rig()


def test_literal_packet(rig):
    assert rig.send(b"S         " + bytes.fromhex("0000000000000001 0003 0001 41 0000 0002 4243")) == [
        1,
        2,
        3,
    ]
    assert [raw for raw, _ in rig.received.values()] == [b"A", b"", b"BC"]


def test_duplicates_and_overlaps_are_applied_once(rig):
    assert rig.send(data(1, 2), data(1, 2), data(2, 3), data(1, 5)) == [1, 2, 3, 4, 5]
    assert rig.received[3][0] == b"m3"


def test_other_line_fills_a_hole_and_each_message_keeps_its_first_arrival(rig):
    rig.send(data(1))
    assert rig.send(data(3), at=10) == [1]
    assert rig.sequencer.holes() == [Hole(2, 2, 10)]
    assert rig.send(data(2, 3), at=20, line=B) == [1, 2, 3, 4]
    assert [rig.received[seq][1] for seq in (2, 3, 4)] == [20, 10, 20]


def test_hole_becomes_a_gap_at_the_timeout_and_a_later_copy_is_dropped(rig):
    rig.send(data(1))
    rig.send(data(4), at=MS)
    assert rig.wait(MS + TIMEOUT - 1) == [1]
    assert rig.wait(MS + TIMEOUT) == [1, Gap(2, 3, MS), 4]
    assert rig.send(data(2, 4), at=2 * TIMEOUT) == [1, Gap(2, 3, MS), 4, 5]


def test_progress_restarts_the_wait(rig):
    rig.send(data(1), data(5))
    rig.send(data(2), at=TIMEOUT - 1, line=REPLY)
    assert rig.wait(2 * TIMEOUT - 2) == [1, 2]
    assert rig.wait(2 * TIMEOUT) == [1, 2, Gap(2, 2, TIMEOUT - 1, recovered=True), Gap(3, 4, 0), 5]


@pytest.mark.parametrize("count", [0, END_OF_SESSION])
def test_heartbeat_and_end_of_session_reveal_a_loss_at_the_end(rig, count):
    rig.send(data(1), heartbeat(4, count))
    assert rig.sequencer.ended == bool(count)
    assert rig.finish() == [1, Gap(2, 3, 0)]


def test_gap_filled_after_end_of_session(rig):
    rig.send(data(1), heartbeat(4, END_OF_SESSION))
    rig.send(data(2), data(3), at=5, line=REPLY)
    assert rig.finish() == [1, 2, 3, Gap(2, 3, 5, recovered=True)]


def test_late_start_waits_for_a_line_that_is_behind(rig):
    rig.send(data(50), data(51))
    rig.send(data(48, 3), line=B)
    assert rig.wait(TIMEOUT) == [LateStart(48), 48, 49, 50, 51]


@pytest.mark.parametrize(
    "wild", [data(5000), data(2**61), heartbeat(10**6), heartbeat(10**6, END_OF_SESSION)]
)
def test_one_wild_packet_on_both_lines_is_ignored(rig, wild):
    rig.send(data(1), wild)
    rig.send(wild, line=B)
    assert rig.wait(10 * TIMEOUT) == [1]
    rig.send(data(2), at=10 * TIMEOUT)
    assert rig.finish() == [1, 2]
    assert rig.sequencer.strays == 2


def test_wild_packet_does_not_stand_in_for_the_real_one(rig):
    rig.send(data(1), qtp_packet("S", 1500, [b"wild"]))
    rig.send(*(data(first, 100) for first in range(2, 1600, 100)))
    assert rig.received[1500][0] == b"m1500"


def test_long_outage_is_accepted_once_confirmed(rig):
    rig.send(data(1), data(900_000), data(900_001))
    assert rig.wait(TIMEOUT) == [1, Gap(2, 899_999, 0), 900_000, 900_001]


def test_repeated_heartbeats_confirm_a_long_loss_at_the_end(rig):
    rig.send(data(1), *[heartbeat(5000)] * 3)
    assert rig.wait(TIMEOUT) == [1, Gap(2, 4999, 0)]


def test_overrun_packet_yields_to_a_sound_copy_but_beats_a_gap(rig):
    rig.send(data(1), qtp_packet("S", 2, [b"wrong", b"cut"])[:-1], data(4, 2)[:-1], data(6))
    rig.send(data(2, 2), line=B)
    assert rig.finish() == [1, 2, 3, 4, Gap(5, 5, 0), 6]
    assert rig.received[2][0] == b"m2"


def test_clipped_packet_gives_its_whole_messages_and_a_gap(rig):
    rig.send(data(1, 3), clipped=3)
    assert rig.finish() == [1, 2, Gap(3, 3, 0)]


def test_scrubbed_packets_are_numbered_as_they_come():
    rig = Rig(scrubbed=True)
    assert rig.send(*[qtp_packet("", 0, [b"a", b"b"])] * 2) == [1, 2, 3, 4]


def test_holding_is_bounded():
    rig = Rig(max_held_bytes=1000)
    rig.send(data(1), *(data(seq) for seq in range(3, 100)))
    assert rig.events == [1, Gap(2, 2, 0), *range(3, 100)]
    assert rig.sequencer.held_bytes == 0


def test_pause_holds_everything_and_give_up_stops_where_told(rig):
    rig.send(data(1))
    rig.sequencer.pause()
    rig.send(data(2), data(4, 3))
    assert rig.wait(10 * TIMEOUT) == [1]
    assert rig.take(rig.sequencer.give_up(4, 0)) == [1, 2, Gap(3, 3, 0), 4]
    assert rig.take(rig.sequencer.resume())[4:] == [5, 6]


@pytest.mark.parametrize("seed", range(20))
def test_any_order_of_any_packets_gives_each_message_once_or_lists_it(rig, seed):
    chance, brought = random.Random(seed), {A: set(), B: set()}
    rig.send(data(1))
    brought[A].add(1)
    for _ in range(chance.choice([50, 400])):
        first, count, line = chance.randint(1, 590), chance.randint(1, 6), chance.choice([A, B])
        rig.send(data(first, count), line=line)
        brought[line] |= set(range(first, first + count))
    rig.send(heartbeat(601))
    events, arrived = rig.finish(), brought[A] | brought[B]
    covered = [
        seq for e in events for seq in (range(e.first_seq, e.last_seq + 1) if isinstance(e, Gap) else [e])
    ]
    assert covered == list(range(1, 601))
    assert {seq: raw for seq, (raw, _) in rig.received.items()} == {seq: b"m%d" % seq for seq in arrived}
    assert [rig.sequencer.line(line).messages for line in (A, B)] == [len(brought[A]), len(brought[B])]
