"""Runs a listener's sockets and timers around the same `FeedHandler` that reads captures.

All traffic received, and every request and login sent, goes to the recorder and the handler in the same
order, so a recording reproduces the rows. For the same reason, the current time is the time up to which all
arrivals have been processed: a listener that is behind never times out on data in its own backlog.
"""

import logging
import select
import socket
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path

from itch.dialects.nasdaq import TOTALVIEW
from itch.dialects.tradelogiq import LEVEL2
from itch.framing import END_OF_SESSION, qtp_header
from itch.handler.handler import FeedHandler, StreamEvent
from itch.live import sockets
from itch.live.recorder import Recorder
from itch.live.soup_connection import SoupConnection
from itch.live.soup_subscription import Subscription
from itch.live.udp_receiver import Receiver
from itch.sequencing.recovery import MOST_HOLES, Recovery, RetransmitRequest, Servers, SpinRequest
from itch.sequencing.stream import LONGEST_SPIN_NS, Stream
from itch.soupbintcp import glimpse
from itch.soupbintcp import protocol as soup
from itch.soupbintcp.spins import DIRECTORY_SEQUENCE, LATEST_SEQUENCE, SPIN_SESSIONS
from itch.venues import VENUES, Venue
from pcaps.base.errors import UsageError
from pcaps.packets import Address, Datagrams, Flow, TcpData

TICK_NS = 20_000_000
# By dialect: what the logins of one snapshot ask for.
SPIN_SEQUENCES = {LEVEL2.name: (DIRECTORY_SEQUENCE, LATEST_SEQUENCE), TOTALVIEW.name: (glimpse.SEQUENCE,)}

log = logging.getLogger("lynxbook")


@dataclass(frozen=True)
class Endpoints:
    """Where the feed comes from. Servers after the first of their kind are backups.

    `login` is for all the SoupBinTCP servers; its session is the feed's.
    """

    lines: tuple[sockets.LineAddress, ...] = ()
    interfaces: tuple[str, ...] = ()  # one for all lines, or one for each
    retransmit: tuple[Address, ...] = ()
    snapshot: tuple[Address, ...] = ()
    soup_feeds: tuple[Address, ...] = ()
    login: soup.Login = soup.Login()  # noqa: RUF009
    snapshot_session: str | None = None
    buffer_bytes: int = sockets.RECEIVE_BUFFER_BYTES

    def __post_init__(self) -> None:
        if not (self.lines or self.soup_feeds):
            raise UsageError("Give --line or --soup: there is nothing to listen to.")
        if len({line.address for line in self.lines}) < len(self.lines):
            raise UsageError("The same --line is given twice.")
        if len(self.interfaces) not in (0, 1, len(self.lines)):
            raise UsageError("Give --interface once, or once for each --line, in the same order.")
        replace(self.login, session=self.snapshot_session or "")  # checks its length

    @property
    def can_recover(self) -> bool:
        return bool(self.retransmit or self.snapshot or self.soup_feeds)


class LiveSource(ExitStack):
    """Live input: alternate `wait` and `take`, then `finish`.

    `oldest_ns` is the receive time of the first packet in the last `take`.
    """

    def __init__(
        self,
        sources: Endpoints,
        feeds: FeedHandler,
        venue: Venue | None = None,
        record: Path | None = None,
    ) -> None:
        super().__init__()
        self.sources, self.feeds = sources, feeds
        self.started_ns = self.oldest_ns = self.now_ns = time.time_ns()
        self.requests = 0
        self.recoveries: dict[Stream, Recovery] = {}
        self.subscription = Subscription(sources.soup_feeds, sources.login) if sources.soup_feeds else None
        self._venue = venue
        self._spin: tuple[SoupConnection, Recovery] | None = None
        self._ticked_ns = self._spins_before = 0
        with ExitStack() as opened:
            joins = zip(sources.lines, cycle(sources.interfaces or [None]))
            self.lines = [opened.enter_context(self._join(*each)) for each in joins]
            self._requesters: list[tuple[socket.socket, Flow]] = []
            for server in sources.retransmit:
                sock = opened.enter_context(sockets.connect(server, sources.buffer_bytes))
                self._requesters.append((sock, Flow("udp", Address(*sock.getsockname()), server)))
            watched = [*self.lines, *(sock for sock, _ in self._requesters)]
            self.receiver = opened.enter_context(closing(Receiver(watched)))
            self.recorder = opened.enter_context(closing(Recorder(record))) if record else None
            opened.callback(self._disconnect)
            self.push(opened.pop_all())

    def wait(self) -> None:
        """Blocks until there may be something to take, for at most one tick."""
        if self.receiver.backlog_bytes:
            return
        poller = select.poll()
        for descriptor in self.receiver.descriptors:
            poller.register(descriptor, select.POLLIN)
        for link in (self.subscription and self.subscription.link, self._spin and self._spin[0]):
            if link:
                poller.register(link.socket, link.awaited)
        active = [recovery for stream, recovery in self.recoveries.items() if stream.is_recoverable]
        due = [recovery.due_ns - self.now_ns for recovery in active if recovery.due_ns]
        poller.poll(max(min([TICK_NS, *due]), 0) / 1e6)

    def take(self) -> list[StreamEvent]:
        batch = self.receiver.take()
        self.now_ns = self.receiver.complete_ns
        self.oldest_ns = batch.index["time_ns"].item(0) if batch else self.now_ns
        events = self._feed([batch]) if batch else []
        if self.subscription:
            events += self._feed(self.subscription.step(self.now_ns))
        if self._spin:
            events += self._continue_spin(*self._spin)
        if abs(self.now_ns - self._ticked_ns) >= TICK_NS:
            self._ticked_ns = self.now_ns
            events += self.feeds.tick(self.now_ns)
            self.recoveries = {key: each for key, each in self.recoveries.items() if not key.finished}
        for stream in self.feeds.streams:
            events += self._recover(stream)
        if self.recorder:
            self.recorder.tick(self.now_ns)
        return events

    def finish(self) -> list[StreamEvent]:
        return self._feed(self._disconnect()) + self.feeds.finish()

    def _join(self, line: sockets.LineAddress, interface: str | None) -> socket.socket:
        asked = self.sources.buffer_bytes
        sock = sockets.join(line, interface, asked)
        if (granted := sockets.granted_bytes(sock)) < asked:
            log.warning(
                f"The kernel gave line {line.address} a buffer of {granted:,} bytes, not {asked:,}, so a "
                f"burst may be dropped. Raise the limit with: sysctl -w net.core.rmem_max={asked}"
            )
        return sock

    def _feed(self, items: Iterable[Datagrams | TcpData]) -> list[StreamEvent]:
        events = []
        for item in items:
            if self.recorder:
                self.recorder.add(item)
            events += self.feeds.receive(item)
        return events

    def _recover(self, stream: Stream) -> list[StreamEvent]:
        recovery = self.recoveries.get(stream) or self._begin_recovery(stream)
        holes, stale = stream.sequencer.holes(MOST_HOLES), stream.stale
        if not stream.is_recoverable or (not (holes or stale) and recovery.state == "in sequence"):
            return []
        if self.subscription:
            recovery.soup_feed_is_at(self.subscription.login.sequence)
        requests = []
        for action in recovery.step(holes, stale, self.now_ns, max(time.time_ns() - self.now_ns, 0)):
            if isinstance(action, RetransmitRequest):
                requests += _overlapping(action, stream.sequencer.next_sequence)
            elif self._spin:  # that spin is of a session that has just been superseded
                recovery.spin_ended(False, self.now_ns)
            else:
                self._start_spin(stream, recovery, action)
        if self.feeds.config.recovering:
            stream.sequencer.sought_from = recovery.sought_from
        return self._send_requests(self._padded_name(stream), requests) if requests else []

    def _begin_recovery(self, stream: Stream) -> Recovery:
        sources, spins = self.sources, SPIN_SEQUENCES.get(stream.dialect.name, ())
        retransmissions = bool(sources.retransmit) and stream.dialect.framing.recoverable
        if sources.retransmit and not retransmissions:
            log.warning("--retransmit is not used: this feed is not QTP or MoldUDP64.")
        if sources.snapshot and not spins:
            log.warning("--snapshot is not used: this feed has no orders.")
        snapshot_servers = len(sources.snapshot) if spins else 0
        servers = Servers(retransmissions, bool(self.subscription), snapshot_servers, spins)
        self.recoveries[stream] = Recovery(servers, self.feeds.config.gap_timeout_ns)
        return self.recoveries[stream]

    def _padded_name(self, stream: Stream) -> str:
        """The session's name as the venue sends it. A server may know it by no other padding."""
        name = stream.names[-1]
        heard = [channel.padded for channel in self.feeds.channels.open.values()]
        heard += [self.subscription.login.session] if self.subscription else []
        return next((padded for padded in heard if padded and padded.strip(" \0") == name), name)

    def _send_requests(self, session: str, requests: list[RetransmitRequest]) -> list[StreamEvent]:
        heard_ns = self.receiver.heard_ns[len(self.lines) :]
        last_to_reply = self._requesters[heard_ns.index(max(heard_ns))]
        sent = []
        for first_seq, messages, is_repeat in requests:
            packet = qtp_header(session, first_seq, messages)
            for sock, flow in self._requesters if is_repeat else [last_to_reply]:
                with suppress(OSError):  # the same as a request lost on the way
                    sock.send(packet)
                sent.append((self.now_ns, flow, packet))
        self.requests += len(sent)
        return self._feed([Datagrams.of(sent, self.receiver.flows)])

    def _start_spin(self, stream: Stream, recovery: Recovery, request: SpinRequest) -> None:
        session, recorded_session = self.sources.snapshot_session or "", None
        if stream.dialect is not LEVEL2:
            # Until its last message, only this name tells a reader of the traffic that it is not a feed.
            recorded_session = glimpse.SESSION
        elif not session:
            omega = VENUES["omega"]
            venue = self._venue or (omega if omega.is_named_in(stream.session) else VENUES["lynx"])
            session = SPIN_SESSIONS[venue.name][0]
        login = replace(self.sources.login, session=session, sequence=request.sequence)
        server = self.sources.snapshot[request.server]
        self._spin = SoupConnection(server, login, self.now_ns, recorded_session), recovery
        self._spins_before = self.feeds.spins

    def _continue_spin(self, link: SoupConnection, recovery: Recovery) -> list[StreamEvent]:
        if self.now_ns - link.opened_ns >= LONGEST_SPIN_NS:
            link.client.broke(f"it took more than {LONGEST_SPIN_NS // 10**9} s")
        events = self._feed(link.step(self.now_ns))
        whole = self.feeds.spins > self._spins_before
        if whole or link.client.is_over:
            if not whole:
                log.warning(
                    "No snapshot from %s: %s. It will be tried again.", link.server, link.client.reason
                )
            events += self._feed(link.close(self.now_ns))
            recovery.spin_ended(whole, self.now_ns)
            self._spin = None
        return events

    def _disconnect(self) -> list[TcpData]:
        links = (self.subscription, self._spin and self._spin[0])
        return [data for link in links if link for data in link.close(self.now_ns)]


def _overlapping(request: RetransmitRequest, next_sequence: int) -> list[RetransmitRequest]:
    """Also asks for the last message received. If it comes back different, the venue has restarted unseen.

    That message may be outside the server's window, so a repeat is also sent as it is.
    """
    if not 1 < request.first_seq == next_sequence:
        return [request]
    wider = request._replace(
        first_seq=next_sequence - 1, messages=min(request.messages + 1, END_OF_SESSION - 1)
    )
    return [wider, request] if request.is_repeat else [wider]
