import random

import numpy as np
import pytest

from itch.dialects.tradelogiq import LEVEL2
from itch.events import Messages
from itch.soupbintcp import observer
from itch.soupbintcp import protocol as soup
from itch.soupbintcp.data_frames import data_frames, qtp_packets
from itch.soupbintcp.observer import FeedData, NotSoup, SoupObserver
from itch.soupbintcp.spins import Spin, SpinAbandoned, SpinStarted
from pcaps.base.errors import Damage, UsageError
from pcaps.packets import Address, Flow, TcpData

DOWN = Flow("tcp", Address("192.0.2.1", 4000), Address("192.0.2.2", 50000))
OPEN, ACCEPTING, CLOSE = (LEVEL2.build("S", code=code) for code in "OSC")
LISTING = LEVEL2.build("R", symbol="RY", instrument=1, board_lot=100)
ADDS = [LEVEL2.build("A", side="B", instrument=1, order=n, shares=100, price=10_000) for n in range(1, 7)]
DELETES = [LEVEL2.build("D", instrument=1, order=n) for n in range(1, 7)]


def frames(*messages):
    return b"".join(soup.frame(soup.DATA, message) for message in messages)


def login(session, sequence):
    return TcpData.of(1, DOWN.reversed(), soup.Login("me", "secret", session, sequence).frame(), opened=True)


def observe(*items):
    watcher = SoupObserver()
    return [observed for item in items for observed in watcher.receive(item)] + watcher.finish()


@pytest.fixture(params=[1, 7, 10**6], ids=["bytewise", "split", "whole"])
def cut(request):
    size = request.param
    return lambda data: [TcpData.of(2, DOWN, data[at : at + size]) for at in range(0, len(data), size)]


def feed_data(observed):
    return [item for item in observed if isinstance(item, FeedData)]


def numbered(observed):
    return [(data.session, seq, raw) for data in feed_data(observed) for seq, _, raw in data.messages]


def kinds(observed):
    return [type(item) for item in observed if not isinstance(item, FeedData)]


def test_frames_are_the_specified_bytes():
    sent = soup.Login("me", "secret", "S1", 42).frame()
    assert sent == b"\x00\x2fLme    secret    S1        " + b" " * 18 + b"42"
    assert soup.parse_acceptance(b"        S1" + b"7".ljust(20)) == ("S1", 7)
    assert data_frames(Messages.of([b"ab", b""])) == b"\x00\x03Sab\x00\x01S"


def test_a_password_is_never_shown():
    assert "secret" not in repr(soup.Login("me", "secret"))
    with pytest.raises(UsageError, match=r"^A SoupBinTCP password has at most 10 ASCII characters\.$"):
        soup.Login("me", "far too long a secret")


def test_packets_are_cut_at_the_size_limit():
    made = qtp_packets(Messages.of([b"abc"] * 3, first_seq=258, recv_ns=5), "S1", [DOWN], max_payload=30)
    assert [raw for _, _, raw in made] == [
        b"S1        \0\0\0\0\0\0\x01\x02\0\x02\0\x03abc\0\x03abc",
        b"S1        \0\0\0\0\0\0\x01\x04\0\x01\0\x03abc",
    ]


@pytest.mark.parametrize("end", [b"\x00\x01Z", b"\x00\x01S"])
def test_a_feed_from_the_start_is_numbered_and_is_no_spin(cut, end):
    day = [OPEN, LISTING, ACCEPTING, *ADDS]
    sent = soup.frame(soup.DEBUG, b"hello") + soup.acceptance("DAY", 1) + frames(*day) + b"\x00\x01H" + end
    observed = observe(login("DAY", 1), *cut(sent))
    assert numbered(observed) == [("DAY", n, message) for n, message in enumerate(day, 1)]
    assert [(each.first_seq, each.ends_session) for each in feed_data(observed)[-2:]] == [
        (10, False),
        (10, True),
    ]
    assert kinds(observed) == [SpinStarted, SpinAbandoned]


def test_a_heartbeat_releases_a_feed_that_has_sent_only_its_directory():
    sent = soup.acceptance("DAY", 1) + frames(OPEN, LISTING) + soup.frame(soup.HEARTBEAT)
    assert len(numbered(SoupObserver().receive(TcpData.of(1, DOWN, sent)))) == 2


def test_a_message_arrives_with_its_last_byte():
    sent = soup.acceptance("DAY", 5) + frames(*DELETES[:3])
    ends = np.array([len(sent) - 20, len(sent)])
    (batch,) = observe(TcpData(DOWN, sent, ends, np.array([10, 20])))
    assert batch.messages.index["recv_ns"].tolist() == [10, 20, 20]


@pytest.mark.parametrize("session", ["LYNXATSALL", "UNHEARDOF"])
def test_a_spin_is_known_by_its_content(cut, session):
    started, spin = observe(
        login(session, 0), *cut(soup.acceptance(session, 900) + frames(OPEN, *ADDS, CLOSE))
    )
    assert started == SpinStarted(session, 1)
    assert (spin.session, spin.sequence, len(spin.directory)) == (session, 900, 0)
    assert [raw for _, _, raw in spin.orders] == ADDS


@pytest.mark.parametrize("asked", [[login("LYNXATSALL", 1)], []], ids=["login seen", "login unseen"])
def test_a_spin_from_1_says_nothing_of_the_book(cut, asked):
    _, spin = observe(*asked, *cut(soup.acceptance("LYNXATSALL", 1) + frames(OPEN, LISTING, ADDS[0], CLOSE)))
    assert [raw for _, _, raw in spin.directory] == [LISTING]
    assert spin.orders is None


def test_an_empty_book_is_a_book():
    _, spin = observe(TcpData.of(1, DOWN, soup.acceptance("LYNXATSALL", 9) + frames(OPEN, CLOSE)))
    assert len(spin.orders) == 0


def test_a_spin_that_is_rejected_cut_short_or_too_large_is_abandoned(cut, monkeypatch):
    asked, begun = login("LYNXATSALL", 0), soup.acceptance("LYNXATSALL", 9) + frames(OPEN, *ADDS)
    assert kinds(observe(asked, *cut(b"\x00\x02JA"))) == [SpinStarted, SpinAbandoned]
    assert [type(item) for item in observe(asked, *cut(begun))] == [SpinStarted, Damage, SpinAbandoned]
    monkeypatch.setattr(observer, "MAX_SPIN_BYTES", 100)
    assert Spin not in kinds(observe(asked, *cut(begun), *cut(frames(CLOSE))))


def test_the_tail_of_a_spin_is_not_taken_for_a_feed():
    (damage,) = observe(TcpData.of(1, DOWN, frames(*ADDS, CLOSE)[5:]))
    assert damage.kind == "snapshot_cut_short"


def test_a_feed_joined_in_mid_frame_has_no_numbers(cut):
    assert numbered(observe(*cut(frames(*DELETES)[5:]))) == [("", 0, message) for message in DELETES[1:]]


@pytest.mark.parametrize(("missing", "kept", "exact"), [(4, 2, True), (30, 3, False)])
def test_lost_bytes_become_a_gap(missing, kept, exact):
    sent = frames(*DELETES)
    after = sent[24 + missing :]
    observed = observe(
        TcpData.of(1, DOWN, soup.acceptance("DAY", 11) + sent[:24]),
        TcpData(DOWN, after, np.array([len(after)]), np.array([2]), missing=missing),
    )
    assert numbered(observed) == [("DAY", 11, DELETES[0])] + [
        ("DAY", n, message) for n, message in enumerate(DELETES[kept:], 13)
    ]
    (damage,) = (item for item in observed if isinstance(item, Damage))
    assert ("may be wider" not in damage.detail) == exact


def test_other_traffic_is_named_once():
    page = TcpData.of(1, DOWN, b"HTTP/1.1 200 OK\r\n" * 300)
    assert observe(page, page) == [NotSoup(DOWN)]


def test_mutated_traffic_never_leaves_a_spin_open():
    rng = random.Random(1)
    for _ in range(300):
        sent = bytearray(soup.acceptance("LYNXATSALL", 9) + frames(OPEN, LISTING, *ADDS, CLOSE, *DELETES))
        for _ in range(3):
            sent[rng.randrange(len(sent))] = rng.choice(b"\0\1SAHZ+\xff")
        at = rng.randrange(len(sent))
        tail = TcpData(DOWN, bytes(sent[at:]), np.array([999]), np.array([2]), missing=rng.randrange(5))
        observed = kinds(observe(login("", 0), TcpData.of(1, DOWN, bytes(sent[:at])), tail))
        assert observed.count(SpinStarted) == observed.count(Spin) + observed.count(SpinAbandoned)
