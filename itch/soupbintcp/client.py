"""The client's side of one SoupBinTCP connection: it takes bytes and times, and says what to send.

It logs in, sends a heartbeat after 1 s of sending nothing, and takes 15 s of silence as a dead link. It
counts the messages, so that the next connection can ask for the first one that this did not bring.
The messages themselves are read by `SoupObserver`, as they are from a capture.
"""

from dataclasses import replace
from enum import Enum

from itch.events import Messages
from itch.soupbintcp import protocol as soup
from itch.soupbintcp.data_frames import data_run


class State(Enum):
    LOGGING_IN = "logging in"
    ACCEPTED = "logged in"
    REJECTED = "rejected"
    ENDED = "session ended"
    BROKEN = "broken"


class SoupClient:
    """The client's state machine. Close the connection once `is_over`; `reason` says why.

    `accepted` is the acceptance's session, with its padding, and sequence number.
    """

    def __init__(self, login: soup.Login, now_ns: int, recorded_session: str | None = None) -> None:
        self.state = State.LOGGING_IN
        self.accepted: tuple[str, int] | None = None
        self.first_message: bytes | None = None
        self.last_message: bytes | None = None
        self.reason = ""
        self.rejection = b""
        self.next_login = login  # resumes where this connection stopped
        self._recorded_login = replace(login.without_password(), session=recorded_session or login.session)
        self._sent_ns: int | None = None
        self.heard_ns = now_ns
        self._rest = b""

    @property
    def is_over(self) -> bool:
        return self.state not in (State.LOGGING_IN, State.ACCEPTED)

    def to_send(self, now_ns: int) -> tuple[bytes, bytes]:
        """The bytes to send now, and a copy without the password for recording."""
        self.check_silence(now_ns)
        if self.is_over:
            return b"", b""
        if self._sent_ns is None:
            self._sent_ns = now_ns
            return self.next_login.frame(), self._recorded_login.frame()
        if self.state is State.ACCEPTED and abs(now_ns - self._sent_ns) >= soup.HEARTBEAT_NS:
            self._sent_ns = now_ns
            return soup.frame(soup.CLIENT_HEARTBEAT), soup.frame(soup.CLIENT_HEARTBEAT)
        return b"", b""

    def receive(self, data: bytes, now_ns: int) -> bytes:
        """Returns the frames that are now whole. Part of one is no loss: the next login asks for it again."""
        self.heard_ns = now_ns
        buffer, at = self._rest + data, 0
        while not self.is_over:
            if self.state is State.ACCEPTED:
                messages, at = data_run(buffer, at)
                if len(messages):
                    self._count(messages)
            if not (frame := soup.next_frame(buffer, at)):
                break
            type, payload, at = frame
            self._control(type, payload)
        self._rest = buffer[at:]
        return buffer[:at]

    def check_silence(self, now_ns: int) -> None:
        if now_ns - self.heard_ns >= soup.DEAD_LINK_NS:
            self.broke(f"it was silent for {soup.DEAD_LINK_NS // 10**9} s")

    def broke(self, reason: str) -> None:
        if not self.is_over:
            self.state, self.reason = State.BROKEN, reason

    def _count(self, messages: Messages) -> None:
        self.next_login = replace(self.next_login, sequence=self.next_login.sequence + len(messages))
        if self.first_message is None:
            _, _, self.first_message = next(iter(messages[:1]))
        _, _, self.last_message = next(iter(messages[-1:]))

    def _control(self, type: bytes, payload: bytes) -> None:
        logging_in = self.state is State.LOGGING_IN
        if logging_in and type == soup.ACCEPTED and (accepted := soup.parse_acceptance(payload)):
            session, sequence = self.accepted = payload[: soup.SESSION_SIZE].decode(), accepted[1]
            self.state = State.ACCEPTED
            self.next_login = replace(self.next_login, session=session, sequence=sequence)
        elif logging_in and type == soup.REJECTED:
            why = soup.REJECTIONS.get(payload, f"its code was {payload[:8]!r}")
            self.state, self.reason, self.rejection = State.REJECTED, f"it rejected the login: {why}", payload
        elif not logging_in and type in (soup.END_OF_SESSION, soup.DATA):
            self.state, self.reason = State.ENDED, "the session ended"
        elif type not in (soup.HEARTBEAT, soup.DEBUG):
            self.broke("what it sent is not SoupBinTCP")
