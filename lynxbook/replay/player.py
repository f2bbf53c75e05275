"""Sends messages when they are due, and runs the venue's servers in between, on one thread.

A quiet session has a heartbeat each second. An ended one repeats its end-of-session packet, and goes on
answering requests. The player sends only to the addresses it is given, and to clients that ask.
"""

from __future__ import annotations

import select
import time
from collections.abc import Sequence
from contextlib import ExitStack
from ipaddress import ip_address

import numpy as np

from itch.events import Messages
from itch.layout import Dialect, Kind
from itch.soupbintcp import protocol as soup
from lynxbook.replay.message_store import MessageStore
from lynxbook.replay.pacing import Pace, send_all
from lynxbook.replay.sender import Faults, Sender
from lynxbook.replay.servers import RetransmissionServer, SnapshotServer, SoupServer
from pcaps.base.errors import UsageError
from pcaps.packets import Address

# The feed is packed and sent in batches. Servers cannot answer during one, so with servers they are shorter.
BATCH_MESSAGES = 10_000
BATCH_NS, SERVING_BATCH_NS = 20_000_000, 1_000_000


class Player(ExitStack):
    """A replayed venue: `open` a session, `play` its messages, `end` it. Infinite `speed` never waits."""

    def __init__(
        self,
        lines: Sequence[Address] = (),
        *,
        interface: str | None = None,
        ttl: int = 0,
        speed: float = 1,
        retransmit: Address | None = None,
        snapshot: Address | None = None,
        soup_feed: Address | None = None,
        credentials: soup.Login | None = None,
        faults: Faults = Faults(),  # noqa: B008
    ) -> None:
        super().__init__()
        for line in lines:
            if not (ttl or line.is_multicast or ip_address(line.host).is_loopback):
                raise UsageError(
                    f"--line {line} is unicast beyond loopback, where TTL 0 cannot go. Give --ttl."
                )
        self.messages_sent = 0
        self.sessions: list[MessageStore] = []  # several only for the units of a PITCH feed
        self.senders: list[Sender] = []
        self.retransmissions = self.snapshots = self.feed = None
        self._speed = speed
        self._pace: Pace | None = None
        self._last_sent_ns: dict[str, int] = {}
        with ExitStack() as opened:
            for number, line in enumerate(lines):
                self.senders.append(Sender(line, number, faults, interface, ttl))
                opened.enter_context(self.senders[-1].socket)
            if retransmit:
                self.retransmissions = RetransmissionServer(retransmit, faults)
                opened.enter_context(self.retransmissions.socket)
            if snapshot:
                self.snapshots = SnapshotServer(snapshot, credentials, faults)
                opened.callback(self.snapshots.close)
            if soup_feed:
                self.feed = SoupServer(soup_feed, credentials)
                opened.callback(self.feed.close)
            self.push(opened.pop_all())
        self._soup_servers = [server for server in (self.snapshots, self.feed) if server]
        self._batch_ns = SERVING_BATCH_NS if retransmit or self._soup_servers else BATCH_NS

    def open(self, name: str, dialect: Dialect) -> MessageStore:
        if self.snapshots and not dialect.has(Kind.ADD):
            raise UsageError("Only a feed of orders has snapshots. Leave out --snapshot.")
        if not dialect.framing.recoverable and (self.retransmissions or self.feed):
            raise UsageError("A PITCH feed is played on its lines only. Leave out --retransmit and --soup.")
        self.sessions = [session for session in self.sessions if not session.ended]
        if not self.sessions:
            self._pace = None
        self.sessions.append(MessageStore(name, dialect, with_book=self.snapshots is not None))
        return self.sessions[-1]

    def play(self, session: MessageStore, messages: Messages) -> None:
        """Send the messages. Their `recv_ns` sets the pace, and decides which of them share a packet."""
        if not messages:
            return
        session.remember(messages)
        recorded_ns = np.maximum.accumulate(messages.index["recv_ns"])
        self._pace = self._pace or Pace(int(recorded_ns[0]), time.monotonic_ns(), self._speed)
        due_ns = self._pace.due_ns(recorded_ns)
        start = 0
        while start < len(messages):
            self._serve_until(int(due_ns[start]))
            now_ns = self._last_sent_ns[session.name] = time.monotonic_ns()
            end = int(np.searchsorted(due_ns, now_ns + self._batch_ns, "right"))
            if end > start + BATCH_MESSAGES:  # end between packets, unless one time fills the whole batch
                boundary = int(np.searchsorted(recorded_ns, recorded_ns[start + BATCH_MESSAGES]))
                end = boundary if boundary > start else start + BATCH_MESSAGES
            due, start = messages[start:end], end
            session.sent(due)
            self.messages_sent += len(due)
            batches = [
                (sender.socket.fileno(), sender.packets(due, session.name, session.dialect))
                for sender in self.senders
            ]
            send_all(batches, self._pace)

    def end(self, session: MessageStore) -> None:
        self.mark(session)
        session.ended = True
        self.mark(session)

    def idle(self, seconds: float) -> None:
        """Run the servers and heartbeats for a while. This time does not count towards the pace."""
        self._serve_until(time.monotonic_ns() + int(seconds * 1e9))
        self._pace = None

    def mark(self, session: MessageStore) -> None:
        """Sends a heartbeat, or the end of the session, now."""
        self._last_sent_ns[session.name] = time.monotonic_ns()
        for sender in self.senders:
            sender.mark(session.next_sequence, session.name, session.dialect, session.ended)

    def _serve_until(self, until_ns: int) -> None:
        while True:
            now_ns = time.monotonic_ns()
            for session in self.sessions:
                if now_ns - self._last_sent_ns.get(session.name, 0) >= soup.HEARTBEAT_NS:
                    self.mark(session)
            if self.retransmissions:
                self.retransmissions.serve(self.sessions[-1])
            for server in self._soup_servers:
                server.serve(self.sessions[-1], now_ns)
            if now_ns >= until_ns:
                return
            clients = [client for server in self._soup_servers for client in server.clients]
            readers = [each.socket for each in (self.retransmissions, *self._soup_servers, *clients) if each]
            writers = [client.socket for client in clients if client.unsent]
            select.select(readers, writers, [], min((until_ns - now_ns) / 1e9, 0.1))
