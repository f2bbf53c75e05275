import socket
import time
from math import inf

import numpy as np
import pytest

from itch.dialects.tradelogiq import LEVEL2
from itch.events import Messages, SecondStart
from itch.framing import QTP_PACKET, qtp_header
from itch.live import sockets
from itch.live.soup_connection import SoupConnection
from itch.sequencing.sequencer import Sequencer
from itch.sequencing.stream import Stream
from itch.soupbintcp import protocol as soup
from itch.soupbintcp.observer import SoupObserver
from itch.soupbintcp.spins import Spin
from lynxbook.replay.message_store import MessageStore, SpinBook
from lynxbook.replay.player import Player
from lynxbook.replay.sender import Faults
from lynxbook.replay.source import play
from pcaps.base.errors import UsageError
from pcaps.packets import Address
from tests.network import LINE_A, LOOPBACK, RETRANSMIT, SNAPSHOT, wait_until


def add(order, shares=100, price=10_000, instrument=1):
    return LEVEL2.build("A", side="B", instrument=instrument, order=order, shares=shares, price=price)


def one_a_packet(count):
    messages = Messages.of([add(n) for n in range(count)])
    messages.index["recv_ns"] = np.arange(count)
    return messages


def sequences_sent(faults, batch):
    with (
        sockets.join(sockets.LineAddress(LINE_A), LOOPBACK, 2**22) as line,
        Player([LINE_A], interface=LOOPBACK, speed=inf, faults=faults) as player,
    ):
        session, messages = player.open("DAY", LEVEL2), one_a_packet(1000)
        for start in range(0, 1000, batch):
            player.play(session, messages[start : start + batch])
        player.end(session)
        assert player.senders[0].socket.getsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL) == 0
        line.settimeout(60)
        packets = [QTP_PACKET.parse(line.recv(2000)) for _ in range(player.senders[0].packets_sent)]
    assert (packets[-1].sequence, packets[-1].count) == (1001, 0xFFFF)
    return [packet.sequence for packet in packets if packet.messages]


@pytest.mark.usefixtures("network")
def test_faults_are_seeded_and_do_not_depend_on_timing():
    faults = Faults(loss=0.1, duplication=0.1, reordering=0.1, outages=((500, 599),), seed=3)
    sent = sequences_sent(faults, batch=1000)
    assert sorted(sent) == sorted(sequences_sent(faults, batch=1))
    assert sent != sorted(sent)
    assert not set(sent) & set(range(500, 600))
    assert 770 < len(set(sent)) < 850  # 810 are expected, give or take 9
    assert 45 < len(sent) - len(set(sent)) < 120
    assert sequences_sent(Faults(), batch=300) == list(range(1, 1001))


@pytest.mark.usefixtures("network")
def test_a_reply_holds_what_fits_and_other_requests_get_none():
    with Player(retransmit=RETRANSMIT, speed=inf) as player, sockets.connect(RETRANSMIT, 2**20) as client:
        player.play(player.open("DAY", LEVEL2), one_a_packet(200))
        for request in (
            b"",
            qtp_header("OTHER", 1, 1),
            qtp_header("DAY", 201, 1),
            qtp_header("DAY", 11, 150),
        ):
            client.send(request)
        wait_until(lambda: player.retransmissions.answered, player.idle)
        client.settimeout(60)
        reply = QTP_PACKET.parse(client.recv(2000))
    assert (reply.sequence, list(reply.messages)) == (11, [add(n) for n in range(10, 10 + 1380 // 30)])


@pytest.mark.usefixtures("network")
@pytest.mark.parametrize(("password", "spins"), [("secret", 1), ("wrong", 0)])
def test_a_spin_is_of_the_last_message_sent(password, spins):
    with Player(snapshot=SNAPSHOT, credentials=soup.Login("me", "secret"), speed=inf) as player:
        player.play(player.open("DAY", LEVEL2), one_a_packet(3))
        connection, seen = SoupConnection(SNAPSHOT, soup.Login("me", password, "LYNXATSALL", 0), 0), []
        wait_until(lambda: seen.extend(connection.step(0)) or connection.client.is_over, player.idle)
    observer = SoupObserver()
    received = [item for data in seen for item in observer.receive(data) if isinstance(item, Spin)]
    assert [(spin.sequence, len(spin.orders)) for spin in received] == [(3, 3)] * spins
    assert ("not authorised" in connection.client.reason) == (not spins)


@pytest.mark.usefixtures("network")
def test_a_file_that_starts_again_leaves_no_earlier_order_in_a_spin():
    stream = Stream(0, LEVEL2, "", Sequencer(0), 0, 0, origin="day.itch")
    events = [Messages.of([add(1), add(2)], 1, 1), SecondStart(3), Messages.of([add(3)], 3, 1)]
    with Player(snapshot=SNAPSHOT, speed=inf) as player:
        play(player, [(stream, event) for event in events], None, 0, print)
        assert list(player.sessions[0].book.orders.values()) == [add(3)]


def test_the_spin_book_keeps_priority_and_forgets_what_a_halt_cancelled():
    book = SpinBook(LEVEL2)
    changes = [
        *(add(n) for n in range(1, 6)),
        add(6, instrument=2),
        LEVEL2.build("U", order=1, new_order=1, shares=100, price=10_100),
        LEVEL2.build("U", order=2, new_order=2, shares=50, price=10_000),
        LEVEL2.build("E", order=3, shares=30),
        LEVEL2.build("X", order=4, shares=100),
        LEVEL2.build("D", order=5),
        LEVEL2.build("D", order=99),
        LEVEL2.build("H", instrument=2, state="H"),
        LEVEL2.build("H", instrument=2, state="T"),
    ]
    book.apply(Messages.of(changes))
    assert list(book.orders.values()) == [add(2, 50), add(3, 70), add(1, price=10_100)]


def test_a_session_that_starts_late_has_nothing_earlier_to_serve_during_its_lead_in():
    session = MessageStore("DAY", LEVEL2, with_book=False)
    session.next_sequence = 500
    assert (session.earliest(1), session.read(1, 10)) == (500, None)


def test_unicast_beyond_loopback_needs_a_ttl():
    with pytest.raises(UsageError, match="Give --ttl"):
        Player([Address("192.0.2.1", 5000)])


@pytest.mark.usefixtures("network")
def test_no_packet_leaves_early_and_the_lines_go_in_step():
    with (
        sockets.join(sockets.LineAddress(LINE_A), LOOPBACK, 2**22) as line,
        Player([LINE_A, LINE_A], interface=LOOPBACK, speed=2) as player,
    ):
        session, messages = player.open("DAY", LEVEL2), one_a_packet(50)
        messages.index["recv_ns"] *= 2_000_000
        started_ns = time.time_ns()
        player.play(session, messages)
        line.settimeout(60)
        arrivals = [line.recvmsg(2000, 64)[:2] for _ in range(2 * player.senders[0].packets_sent)]
    received = [
        (packet.sequence, int(np.frombuffer(stamp, np.int64) @ (10**9, 1)))
        for raw, ((_, _, stamp),) in arrivals
        if (packet := QTP_PACKET.parse(raw)).messages
    ]
    assert [sequence for sequence, _ in received] == sorted(2 * list(range(1, 51)))
    assert all(time_ns - started_ns >= (sequence - 1) * 1_000_000 for sequence, time_ns in received)


@pytest.mark.usefixtures("network")
@pytest.mark.filterwarnings("error")
def test_a_packet_stamped_decades_early_is_sent_at_once():
    messages = one_a_packet(3)
    messages.index["recv_ns"] = 1_768_000_000 * 10**9, 0, 0
    with Player([LINE_A], interface=LOOPBACK, speed=0.1, faults=Faults(outages=((1, 1),))) as player:
        player.play(player.open("DAY", LEVEL2), messages)
        assert player.messages_sent == 3
