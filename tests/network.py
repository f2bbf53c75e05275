"""A private network with nothing but loopback, so that multicast cannot leave the test."""

import ctypes
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from pcaps.packets import Address

CLONE_NEWNET = 0x40000000
LOOPBACK = "127.0.0.1"
LINE_A, LINE_B = Address("239.192.0.1", 31001), Address("239.192.0.2", 31001)
RETRANSMIT, SNAPSHOT, SOUP, METRICS = (Address(LOOPBACK, port) for port in range(31002, 31006))


@contextmanager
def private_network():
    """Moves this thread there, and with it the threads and processes that it starts."""
    if sys.platform != "linux":
        pytest.skip("network namespaces need Linux")
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        if libc.unshare(CLONE_NEWNET):
            why = os.strerror(ctypes.get_errno())
            pytest.skip(f"cannot make a network namespace ({why}); run `unshare -rn pytest`")
        try:
            subprocess.run(["ip", "link", "set", "lo", "up", "multicast", "on"], check=True)
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


def send(payloads, to, source=LOOPBACK):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(LOOPBACK))
        sock.bind((source, 0))
        for payload in payloads:
            sock.sendto(payload, to)


def wait_until(condition, meanwhile=time.sleep):
    """The limit only stops a test that has failed from hanging."""
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        meanwhile(0.01)
    return result
