"""Restarts, standbys, copies that differ and wrong clocks: each gives the sessions that the venue sent."""

import pytest

from itch.clock import DAY_NS, HOUR_NS
from itch.dialects.matchnow import PITCH
from itch.dialects.tradelogiq import LEVEL2
from itch.events import Conflict, Gap, LateStart, Messages
from itch.framing import pitch_packet, qtp_header, qtp_packet
from itch.handler.config import HandlerConfig
from itch.handler.handler import FeedHandler
from itch.sequencing.copies import DIFFERS, IS_CORRUPT
from itch.soupbintcp import protocol as soup
from itch.soupbintcp.data_frames import data_frames
from pcaps.base.errors import Damage
from pcaps.packets import CORRUPT, SOUND, UNCHECKED, Address, Datagrams, Flow
from tests.traffic import LINE_A, LINE_B

MS, SECOND = 10**6, 10**9
MIDNIGHT_NS, START_NS = 1_768_435_200 * SECOND, 15 * HOUR_NS
SERVER, OTHER_SERVER = Address("192.0.2.9", 4000), Address("192.0.2.10", 4000)
everywhere = pytest.mark.parametrize("live", [False, True], ids=["capture", "live"])


def session(start_ms, count, step_ms=10):
    """The start of messages, then trades."""
    times = [START_NS + (start_ms + n * step_ms) * MS for n in range(count)]
    trade = {"instrument": 1, "side": "B", "shares": 100, "price": 200_050}
    trades = [LEVEL2.build("P", time=time, match=n, **trade) for n, time in enumerate(times[1:])]
    return [LEVEL2.build("S", code="O", time=times[0]), *trades]


def time_of(raw):
    return MIDNIGHT_NS + int.from_bytes(raw[4:12])


def sent(messages, flow, name="DAY", first=1, last=None, lag_ms=0, size=4):
    """Messages `first` to `last`, each packet at the time of its last message."""
    cuts = [(n, messages[:last][n - 1 : n - 1 + size]) for n in range(first, len(messages[:last]) + 1, size)]
    return [(time_of(some[-1]) + lag_ms * MS, flow, qtp_packet(name, n, some)) for n, some in cuts]


def served(messages, port, name="DAY", first=1, lag_ms=0, server=SERVER, login=True):
    flow = Flow("tcp", server, Address("192.0.2.2", port))
    cuts = [messages[at : at + 8] for at in range(first - 1, len(messages), 8)]
    segments = [(time_of(some[-1]) + lag_ms * MS, flow, data_frames(Messages.of(some))) for some in cuts]
    return [(segments[0][0], flow, soup.acceptance(name, first))] * login + segments


OLD, NEW, LONG = session(0, 200), session(2100, 300), session(2100, 600, step_ms=5)


@everywhere
@pytest.mark.parametrize("lead_ms", [-1, 1], ids=["B returns ahead", "B returns behind"])
def test_a_restart_while_line_b_sends_the_old_sessions_heartbeats(sort, live, lead_ms):
    beats = [(time_of(LONG[n]), LINE_B, qtp_header("DAY", 201, 0)) for n in (0, 100, 200, 300, 399)]
    b = sent(OLD, LINE_B) + beats + sent(LONG, LINE_B, first=401, lag_ms=lead_ms)
    assert sort(sent(OLD, LINE_A), sent(LONG, LINE_A), b, live=live)[:2] == ([OLD, LONG], {})


@everywhere
@pytest.mark.parametrize("name", ["DAY", "NEXT"])
def test_a_restart_while_line_b_lags_and_has_what_a_lost(sort, live, name):
    a = sent(OLD, LINE_A, last=180) + sent(NEW, LINE_A, name)
    del a[-10], a[30]
    b = sent(OLD, LINE_B, lag_ms=1500, size=3) + sent(NEW, LINE_B, name, lag_ms=1500, size=3)
    assert sort(a, b, live=live)[:2] == ([OLD, NEW], {})


@everywhere
def test_a_packet_that_is_overtaken_by_the_restart_goes_to_its_own_session(sort, live):
    *old, (_, flow, last) = sent(OLD, LINE_A)
    assert sort(old, [(time_of(NEW[30]), flow, last)], sent(NEW, LINE_A), live=live)[:2] == ([OLD, NEW], {})


@everywhere
@pytest.mark.parametrize("lagging", ["none", "a line", "another server"])
def test_a_restart_over_soupbintcp(sort, live, lagging):
    other = {
        "none": [],
        "a line": sent(OLD, LINE_B, lag_ms=1500) + sent(NEW, LINE_B, lag_ms=1500),
        "another server": [
            *served(OLD, 3, lag_ms=1500, server=OTHER_SERVER),
            *served(NEW, 4, lag_ms=1500, server=OTHER_SERVER),
        ],
    }[lagging]
    assert sort(served(OLD, 1), served(NEW, 2), other, live=live)[:2] == ([OLD, NEW], {})


@everywhere
@pytest.mark.parametrize("resumes_at", [101, 89], ids=["continues", "overlaps"])
@pytest.mark.parametrize("b_follows", [True, False])
def test_a_standby_with_another_name_and_the_same_numbers_is_the_same_session(
    sort, live, resumes_at, b_follows
):
    def line(flow):
        return sent(OLD, flow, last=100) + sent(OLD, flow, "STANDBY", first=resumes_at, lag_ms=200)

    streams, damage, (stream,) = sort(
        line(LINE_A), line(LINE_B) if b_follows else sent(OLD, LINE_B), live=live
    )
    assert (streams, damage, stream.names, stream.stale) == ([OLD], {}, ["DAY", "STANDBY"], False)


@everywhere
def test_a_standby_that_serves_the_day_again_under_another_name_doubles_nothing(sort, live):
    assert sort(served(OLD[:100], 1), served(OLD, 2, "STANDBY", lag_ms=1100), live=live)[:2] == ([OLD], {})


@everywhere
def test_a_burst_from_elsewhere_does_not_end_the_session(sort, live):
    burst = [(time_of(NEW[100]), *packet[1:]) for packet in sent(OLD, LINE_A, "TEST", last=20)]
    assert sort(sent(NEW, LINE_A), burst, live=live)[:2] == ([NEW], {"stray_packet": 5})


@everywhere
def test_a_message_is_received_when_its_first_copy_is_though_that_line_had_yet_to_join(sort, live):
    b = sent(OLD, LINE_B, first=9, lag_ms=-5)
    assert sort(sent(OLD, LINE_A), b, live=live)[:2] == ([OLD], {})
    assert sort.received_ns[8:] == [time_ns for time_ns, _, _ in b for _ in range(4)]


def test_lines_with_different_names_and_the_same_messages_are_one_feed(sort):
    assert sort(sent(OLD, LINE_A), sent(OLD, LINE_B, "OTHER", lag_ms=1))[:2] == ([OLD], {})


def test_the_names_of_two_venues_are_never_one_feed(sort):
    assert sort(sent(OLD, LINE_A, "LYNX"), sent(OLD, LINE_B, "OMEGA", lag_ms=1))[:2] == ([OLD, OLD], {})


WRONG = OLD[149][:21] + bytes([OLD[149][21] ^ 8]) + OLD[149][22:]  # $72.4338, not $20.0050
FLIPPED = [*OLD[:149], WRONG, *OLD[150:]]


def checked(packets, usually, flipped=None):
    return [
        (*packet, flipped if flipped is not None and WRONG in packet[2] else usually) for packet in packets
    ]


@pytest.mark.parametrize("lag_ms", [-300, 1, 300])
@pytest.mark.parametrize(("a", "flipped"), [(SOUND, CORRUPT), (UNCHECKED, UNCHECKED)])
def test_of_two_copies_that_differ_the_one_with_a_right_checksum_is_used(sort, a, flipped, lag_ms):
    b = checked(sent(OLD, LINE_B, lag_ms=lag_ms, size=3), SOUND)
    streams, damage, _ = sort(checked(sent(FLIPPED, LINE_A), a, flipped), b)
    assert (streams, damage) == ([OLD], {"bad_checksum": 1} if flipped else {})


@pytest.mark.parametrize("both", [SOUND, UNCHECKED])
def test_copies_that_no_checksum_tells_apart_are_in_conflict_from_that_message(sort, both):
    lines = checked(sent(FLIPPED, LINE_A), both), checked(sent(OLD, LINE_B, lag_ms=300), both)
    (events,), _, _ = sort(*lines)
    assert events == [*OLD[:149], Conflict(150, 1, DIFFERS), *FLIPPED[149:]]


def test_live_a_conflict_is_told_when_the_second_copy_comes(sort):
    (events,), _, _ = sort(sent(FLIPPED, LINE_A), sent(OLD, LINE_B, lag_ms=300), live=True)
    events.remove(Conflict(150, 1, DIFFERS))
    assert events == FLIPPED


def test_the_only_copy_is_kept_and_flagged_if_its_checksum_is_wrong(sort):
    (events,), _, _ = sort(checked(sent(FLIPPED, LINE_A), SOUND, CORRUPT))
    assert events == [*OLD[:148], Conflict(149, 4, IS_CORRUPT), *FLIPPED[148:]]


def test_a_corrupt_packet_whose_number_is_what_was_damaged_fills_no_hole(sort):
    misnumbered = time_of(OLD[103]), LINE_B, qtp_packet("DAY", 69, OLD[100:104]), CORRUPT
    a, b = (sent(OLD, line, last=60) + sent(OLD, line, first=101) for line in (LINE_A, LINE_B))
    (events,), _, _ = sort(a, b, [misnumbered])
    assert [event for event in events if isinstance(event, bytes)] == OLD[:60] + OLD[100:]
    gaps = [event for event in events if isinstance(event, Gap)]
    assert [seq for gap in gaps for seq in range(gap.first_seq, gap.last_seq + 1)] == [*range(61, 101)]


@everywhere
@pytest.mark.parametrize("has_hole", [False, True])
def test_packets_that_skip_beyond_the_days_last_message_are_of_the_next_session(sort, live, has_hole):
    closed = [*OLD[:99], LEVEL2.build("S", code="C", time=time_of(OLD[99]) - MIDNIGHT_NS)]
    a = sent(closed, LINE_A)
    del a[20 : 20 + has_hole]
    (old, new), _, _ = sort(a, sent(NEW, LINE_A, first=121), live=live)
    assert (old[-1], new) == (closed[-1], [LateStart(121), *NEW[120:]])


def test_a_line_whose_first_packet_is_corrupt_is_no_second_feed(sort):
    first = time_of(OLD[3]), LINE_B, qtp_packet("DAY", 1, OLD[8:12]), CORRUPT
    assert sort(sent(OLD, LINE_A), [first], sent(OLD, LINE_B, first=161))[:2] == ([OLD], {"bad_checksum": 1})


def test_lines_that_part_midway_are_one_session_in_conflict(sort):
    other = [*OLD[:120], *(raw[:-1] + b"\1" for raw in OLD[120:])]
    (events,), _, _ = sort(sent(OLD, LINE_A), sent(other, LINE_B, lag_ms=1))
    conflicts = [event for event in events if isinstance(event, Conflict)]
    assert (events.index(conflicts[0]), sum(each.count for each in conflicts)) == (120, 80)
    assert [event for event in events if event not in conflicts] == OLD


@pytest.mark.parametrize("at", [1, 40, 41])
@pytest.mark.parametrize(
    "clock",
    [
        lambda at, place, ns: ns + 30 * HOUR_NS * (place == at),
        lambda at, place, ns: ns - 400 * DAY_NS * (place == at),
        lambda at, place, ns: ns - MIDNIGHT_NS * (place < at),
        lambda at, place, ns: ns + 3 * DAY_NS * (place >= at),
    ],
    ids=["one record ahead", "one record behind", "set from 1970", "stepped"],
)
def test_a_wrong_capture_clock_neither_splits_a_session_nor_gives_up_a_hole(sort, clock, at):
    a = sent(OLD, LINE_A)
    del a[21]
    lines = a, sent(OLD, LINE_B, lag_ms=100)
    assert sort(*lines, clock=lambda place, ns: clock(at, place, ns))[:2] == ([OLD], {})


@pytest.mark.parametrize("lag_ms", [-200, 200])
def test_soupbintcp_joined_midway_gives_way_to_a_line_that_has_the_numbers(sort, lag_ms):
    assert sort(sent(OLD, LINE_A), served(OLD, 1, first=9, lag_ms=lag_ms, login=False))[0] == [OLD]


def test_a_segment_of_any_size_keeps_its_framing(sort):
    """As a MoldUDP64 packet, this segment would begin with its own length, as a PITCH packet does."""
    day = session(0, 574)
    day[-1] += bytes(int.from_bytes(b"XL", "little") - len(qtp_packet("XL", 1, day)))
    flow = Flow("tcp", SERVER, Address("192.0.2.2", 1))
    assert sort([(MIDNIGHT_NS, flow, soup.acceptance("XL", 1) + data_frames(Messages.of(day)))])[:2] == (
        [day],
        {},
    )


def test_what_a_pitch_gap_group_brings_is_recovered(sort):
    start_ns = MIDNIGHT_NS + START_NS
    trades = [
        PITCH.build("0x42", time=start_ns + n, symbol="RY", shares=1, price=1, match=n) for n in range(99)
    ]
    line = [(start_ns + n * 100 * MS, LINE_A, pitch_packet(1, n, [trades[n - 1]])) for n in range(1, 100)]
    group = [(start_ns + n * SECOND, LINE_B, pitch_packet(1, 0, [])) for n in range(9)]
    group.append((line[52][0] + 1, LINE_B, pitch_packet(1, 50, trades[49:51])))
    streams, _, _ = sort(line[:49], line[51:], group)
    assert streams == [[*trades[:51], Gap(50, 51, group[-1][0], recovered=True), *trades[51:]]]


@everywhere
@pytest.mark.parametrize("name", ["DAY", "TEST"])
def test_a_burst_of_strays_does_not_end_a_quiet_session(sort, live, name):
    day = OLD + session(22_000, 201)[1:]
    beats = [(time_of(OLD[-1]) + n * SECOND, LINE_A, qtp_header("DAY", 201, 0)) for n in range(1, 20)]
    strays = sent(session(4500, 24), Flow("udp", SERVER, LINE_A.destination), name)
    assert sort(sent(day, LINE_A), beats, strays, live=live)[:2] == ([day], {"stray_packet": 6})


def test_a_line_stuck_in_the_old_session_does_not_delay_the_new_one():
    later = session(5000, 3000)
    stuck = [(time_of(OLD[-1]) + n * SECOND, LINE_B, qtp_header("DAY", 101, 0)) for n in range(40)]
    packets = sent(OLD, LINE_A) + sent(OLD, LINE_B, last=100) + sent(later, LINE_A) + stuck
    feeds, flows, delays = FeedHandler(HandlerConfig(live=True, dialect=LEVEL2)), [], []
    for packet in sorted(packets, key=lambda packet: packet[0]):
        for item in feeds.receive(Datagrams.of([packet], flows)):
            if not isinstance(item, Damage) and isinstance(item[1], Messages):
                delays += [packet[0] - recv_ns for _, recv_ns, _ in item[1]]
    assert len(delays) == len(OLD + later)
    assert max(delays) <= HandlerConfig().longest_wait_ns


def test_a_live_session_opens_once_both_lines_have_brought_one_packet():
    feeds = FeedHandler(HandlerConfig(live=True, dialect=LEVEL2))
    events = feeds.receive(Datagrams.of(sent(OLD, LINE_A, last=4) + sent(OLD, LINE_B, last=4), []))
    assert [raw for _, event in events if isinstance(event, Messages) for _, _, raw in event] == OLD[:4]


@everywhere
def test_the_copy_that_was_read_first_gives_the_receive_time_even_if_it_is_stamped_later(sort, live):
    a, b = sent(OLD, LINE_A, lag_ms=1), sent(OLD, LINE_B, first=21)
    sort(a, b, clock=lambda _, ns: ns + 2 * MS * (ns in {each[0] for each in b}), live=live)
    assert sort.received_ns[20:] == [time_ns + 2 * MS for time_ns, _, _ in b for _ in range(4)]


def test_of_two_lines_that_wait_together_the_earlier_gives_the_receive_time(sort):
    a, b = sent(OLD, LINE_A, last=4), sent(OLD, LINE_B, last=4, lag_ms=1)
    beats = [
        (a[0][0] + n * SECOND, Flow("udp", SERVER, OTHER_SERVER), qtp_header("X", 1, 0)) for n in (1, 2, 3)
    ]
    assert sort(a, b, beats)[0] == [OLD[:4]]
    assert sort.received_ns == [a[0][0]] * 4
