"""Keeps a SoupBinTCP feed connected for as long as the listener runs.

After a break it logs in to the next server, with backoff once all have been tried. It asks for the last
message that it has, not the next, because venues reuse session names: it is the same session only if that
message comes again unchanged. When no server has the session, it asks for the current one from the start.

After a session ends it polls in the same way, and passes nothing on until there is a new one.

A first login that every server rejects (not authorised, or an unknown session) is an error. A later rejection
is retried, as the server may still count the old link as logged in.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

from itch.live.soup_connection import SoupConnection
from itch.soupbintcp import protocol as soup
from itch.soupbintcp.client import SoupClient, State
from pcaps.base.errors import LynxbookError
from pcaps.packets import Address, TcpData

FIRST_RETRY_NS, LONGEST_RETRY_NS = 100_000_000, 10 * 10**9
REPLY_NS = 2 * 10**9  # for a server that is logged in to send the message asked for

log = logging.getLogger("lynxbook")


class Subscription:
    """`server` is the one in use. `login.session` is padded as the server padded it."""

    def __init__(self, servers: Sequence[Address], login: soup.Login) -> None:
        self.server, self.login = servers[0], login
        self.link: SoupConnection | None = None
        self.heard_ns = 0
        self._servers = servers
        self._last_message: bytes | None = None  # the one that `login` asks for
        self._has_ended = False
        self._unchecked: list[TcpData] | None = None  # traffic that may be of another session
        self._failures = 0  # connections in a row that brought nothing new
        self._tried: set[Address] = set()  # the servers that have failed since one last had the session
        self._rejecting: set[Address] = set()  # the servers that rejected the first login
        self._reported: dict[Address, str] = {}  # the last reason logged for each server; "" once it is up
        self._retry_ns = 0
        self._interval_ns = FIRST_RETRY_NS

    def step(self, now_ns: int) -> list[TcpData]:
        if not self.link:
            if 0 < self._retry_ns - now_ns <= 2 * LONGEST_RETRY_NS:  # any longer, and the clock was set back
                return []
            login = replace(self.login, session="") if self._has_ended else self.login
            self.link = SoupConnection(self.server, login, now_ns)
            self._unchecked = None if self._last_message is None else []
        traffic, client = self.link.step(now_ns), self.link.client
        if self._unchecked is not None:
            self._unchecked += traffic
            traffic = self._check_session(self.link, self._unchecked, now_ns)
        if self.link and self._unchecked is None and client.accepted:
            self._note_progress(client)
        if self.link and client.is_over:
            self._link_ended(client, now_ns)
        return traffic

    def close(self, now_ns: int) -> list[TcpData]:
        traffic = self.link.close(now_ns) if self.link else []
        return traffic if self._unchecked is None else []

    def _check_session(self, link: SoupConnection, traffic: list[TcpData], now_ns: int) -> list[TcpData]:
        """Returns the connection's traffic once it is known to continue the session."""
        is_same = self._is_same_session(link.client)
        if is_same is None and link.client.accepted and link.client.heard_ns - link.opened_ns > REPLY_NS:
            is_same = False  # it sends heartbeats, so it has no such message
        if is_same is None:
            if now_ns - link.opened_ns >= soup.DEAD_LINK_NS:
                link.client.broke("it did not send the message that was asked for")
                link.close(now_ns)
            return []
        if is_same and not self._has_ended:
            self._unchecked = None
            return [TcpData.of(now_ns, each.flow, each.data, each.opened, each.closed) for each in traffic]
        link.close(now_ns)
        if is_same:
            self._wait(now_ns)
        else:
            self._session_is_gone(now_ns)
        return []

    def _is_same_session(self, client: SoupClient) -> bool | None:
        """None until the server has said enough."""
        if not client.accepted:
            return None
        (session, sequence), asked = client.accepted, self.login
        if session.strip() != asked.session.strip() or sequence < asked.sequence:
            return False
        if sequence > asked.sequence:  # it no longer has the message
            return not self._has_ended or sequence == asked.sequence + 1
        if client.first_message is None:
            return False if client.state is State.ENDED else None
        return client.first_message == self._last_message

    def _note_progress(self, client: SoupClient) -> None:
        """Moves `login` on, so that the next connection asks for the last message received."""
        self.heard_ns, self._tried = client.heard_ns, set()
        if self._reported and self._reported.get(self.server) != "":
            self._reported[self.server] = ""
            log.info("The link to %s is up.", self.server)
        login = client.next_login
        if client.last_message is not None:
            login = replace(login, sequence=login.sequence - 1)
        if client.last_message not in (None, self._last_message):
            self._failures, self._interval_ns = 0, FIRST_RETRY_NS
        if client.last_message is not None or login.sequence != self.login.sequence + 1:
            self._last_message = client.last_message
        elif self._last_message is not None:  # the server resumed just after it, so keep asking for it
            return
        self.login = login

    def _link_ended(self, client: SoupClient, now_ns: int) -> None:
        if client.state is State.ENDED:
            self._has_ended = self._last_message is not None
            if not self._has_ended:  # it had no messages, so starting again cannot repeat any
                self.login = replace(self.login, session="", sequence=1)
            self._wait(now_ns)
            return
        no_session = client.rejection == soup.NO_SUCH_SESSION
        if client.rejection and not self.heard_ns and (self.login.session or not no_session):
            self._first_login_rejected(client, now_ns)
        elif no_session and self.login.session and not self._has_ended:
            self._session_is_gone(now_ns)
        else:
            if not self._has_ended or client.rejection == soup.NOT_AUTHORISED:
                self._report(client.reason)
            self._tried |= set() if client.accepted else {self.server}
            self._try_next_server(now_ns)

    def _first_login_rejected(self, client: SoupClient, now_ns: int) -> None:
        if client.rejection == soup.NO_SUCH_SESSION:
            # A name from the user has no padding, and a server may want it on either side.
            name, was_padded = self.login.session.strip(), len(self.login.session) == soup.SESSION_SIZE
            self.login = replace(self.login, session=name if was_padded else name.rjust(soup.SESSION_SIZE))
            if not was_padded:
                self.link = None
                return
        self._rejecting.add(self.server)
        if self._rejecting >= set(self._servers):
            raise LynxbookError(f"Cannot use the SoupBinTCP server {self.server}: {client.reason}.")
        self._report(client.reason)
        self._try_next_server(now_ns)

    def _session_is_gone(self, now_ns: int) -> None:
        self._tried.add(self.server)
        if not self._has_ended and len(self._tried) < len(self._servers):
            self._try_next_server(now_ns)
            return
        if not self._has_ended:
            log.warning(
                "%s no longer has session %r, so its current session is taken from the start.",
                *(self.server, self.login.session.strip()),
            )
        self.login = replace(self.login, session="", sequence=1)
        self._last_message, self._has_ended, self._interval_ns = None, False, FIRST_RETRY_NS
        self._wait(now_ns)

    def _report(self, reason: str) -> None:
        if reason != self._reported.get(self.server):
            self._reported[self.server] = reason
            log.warning("The link to %s is down (%s). It will be tried again.", self.server, reason)

    def _try_next_server(self, now_ns: int) -> None:
        self.link, self._failures = None, self._failures + 1
        self.server = self._servers[(self._servers.index(self.server) + 1) % len(self._servers)]
        if self._failures % len(self._servers) == 0:
            self._wait(now_ns)

    def _wait(self, now_ns: int) -> None:
        self.link, self._retry_ns = None, now_ns + self._interval_ns
        self._interval_ns = min(2 * self._interval_ns, LONGEST_RETRY_NS)
