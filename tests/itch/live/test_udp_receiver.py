import ctypes
import heapq
import select
import socket
import sys
import time
from contextlib import ExitStack, closing

import pytest

from itch.live import sockets, udp_receiver
from itch.live.sockets import LineAddress
from itch.live.udp_receiver import Receiver
from pcaps.base.errors import LynxbookError, UsageError
from pcaps.packets import Address
from tests.network import LINE_A, LINE_B, LOOPBACK, RETRANSMIT, send, wait_until


@pytest.fixture
def listen(network):
    with ExitStack() as stack:

        def listen(*lines, buffer_bytes=2**20, **options):
            joined = [stack.enter_context(sockets.join(line, LOOPBACK, buffer_bytes)) for line in lines]
            return stack.enter_context(closing(Receiver(joined, **options))), joined

        yield listen


def take_until(source, last):
    taken = []
    wait_until(lambda: taken.extend(source.take() or []) or (taken and taken[-1][2] == last))
    return taken


def test_datagrams_come_whole_with_their_flow_and_the_kernels_time(listen):
    source, _ = listen(LineAddress(LINE_A), LineAddress(Address(LOOPBACK, 31000)))
    payloads = [b"", b"x" * 65_000, b"last"]
    before_ns = time.time_ns()
    send(payloads[:2], LINE_A)
    send(payloads[2:], (LOOPBACK, 31000))
    assert select.select(source.descriptors, [], [], 60)[0]
    taken = []
    wait_until(lambda: taken.extend(source.take() or []) or len(taken) == 3)
    assert [raw for _, flow, raw in taken if flow.destination == LINE_A] == payloads[:2]
    assert source.take() is None
    assert all(before_ns <= time_ns <= source.complete_ns for time_ns, _, _ in taken)


def test_sockets_are_merged_by_time_and_each_keeps_its_order(listen):
    lines = [LINE_A, LINE_B, Address(LOOPBACK, 31000)]
    source, _ = listen(*map(LineAddress, lines))
    sent = [(lines[n * n // 7 % 3], b"%d" % n) for n in range(300)]
    for line, payload in sent:
        send([payload], line)
    source.close()
    taken = list(source.take())
    each = [[datagram for datagram in taken if datagram[1].destination == line] for line in lines]
    for line, datagrams in zip(lines, each, strict=True):
        assert [raw for _, _, raw in datagrams] == [raw for to, raw in sent if to == line]
    times = [[time_ns for time_ns, _, _ in datagrams] for datagrams in each]
    assert [time_ns for time_ns, _, _ in taken] == list(heapq.merge(*times))


def test_another_group_on_the_same_port_is_not_received(listen):
    (source, _), (other, _) = listen(LineAddress(LINE_A)), listen(LineAddress(LINE_B))
    send([b"b"], LINE_B)
    send([b"unicast"], (LOOPBACK, LINE_A.port))
    send([b"a"], LINE_A)
    assert len(take_until(other, b"b")) == len(take_until(source, b"a")) == 1


def test_a_source_specific_join_hears_only_that_source(listen):
    source, _ = listen(LineAddress.parse(f"127.0.0.2@{LINE_A}"))
    send([b"wrong"], LINE_A, source="127.0.0.3")
    send([b"right"], LINE_A, source="127.0.0.2")
    assert len(take_until(source, b"right")) == 1


@pytest.mark.usefixtures("network")
def test_only_the_server_that_was_asked_is_received():
    with (
        sockets.connect(RETRANSMIT, 2**20) as asker,
        sockets.join(LineAddress(RETRANSMIT), None, 2**20) as server,
    ):
        send([b"from elsewhere"], asker.getsockname())
        server.sendto(b"reply", asker.getsockname())
        with closing(Receiver([asker])) as source:
            assert len(take_until(source, b"reply")) == 1


def test_sockets_are_emptied_while_the_gil_is_held(listen):
    source, (sock,) = listen(LineAddress(LINE_A))
    send([b"the thread is running"], LINE_A)
    before = wait_until(lambda: source.backlog_bytes)
    with_gil, interval = ctypes.PyDLL(None), sys.getswitchinterval()
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind((LOOPBACK, 0))
        sender.connect(LINE_A)
        sys.setswitchinterval(1000)
        try:
            with_gil.write(sender.fileno(), b"x", 1)
            wait_until(lambda: source.backlog_bytes > before, lambda _: with_gil.usleep(1000))
        finally:
            sys.setswitchinterval(interval)
    assert not select.select([sock], [], [], 0)[0]


def test_closing_keeps_all_that_had_arrived_and_takes_no_more(listen, monkeypatch):
    monkeypatch.setattr(udp_receiver, "BATCH_BYTES", 1)
    source, _ = listen(LineAddress(LINE_A))
    send([b"1", b"2"], LINE_A)
    assert len(wait_until(source.take)) == 1
    send([b"3"], LINE_A)
    source.close()
    send([b"too late"], LINE_A)
    assert [raw for batch in iter(source.take, None) for _, _, raw in batch] == [b"2", b"3"]


def test_past_the_backlog_the_kernel_counts_every_drop(listen):
    source, (sock,) = listen(LineAddress(LINE_A), buffer_bytes=8192, backlog_bytes=2000)
    send([b"x" * 1000] * 500, LINE_A)
    taken = []
    wait_until(lambda: taken.extend(source.take() or []) or len(taken) + sockets.kernel_drops(sock) == 500)
    assert 0 < len(taken) < 500
    assert sockets.granted_bytes(sock) == 8192


def test_senders_past_the_limit_share_a_flow(listen, monkeypatch):
    monkeypatch.setattr(udp_receiver, "MAX_SENDERS", 2)
    source, _ = listen(LineAddress(LINE_A))
    for n in range(1, 6):
        send([b"%d" % n], LINE_A, source=f"127.0.0.{n}")
    hosts = [flow.source.host for _, flow, _ in take_until(source, b"5")]
    assert hosts == ["127.0.0.1", "127.0.0.2", "0.0.0.0", "0.0.0.0", "0.0.0.0"]


@pytest.mark.parametrize("text", ["239.1.1.1", "239.1.1.1:0", "239.1.1.1:x", ":5", "127.0.0.2@127.0.0.1:5"])
def test_a_wrong_line_is_refused(text):
    with pytest.raises(UsageError, match="--line"):
        LineAddress.parse(text)


@pytest.mark.usefixtures("network")
def test_a_join_that_fails_says_what_to_do():
    with pytest.raises(LynxbookError, match=r"Cannot listen on 239\.192\.0\.1:31001.*--interface"):
        sockets.join(LineAddress(LINE_A), None, 2**20)
