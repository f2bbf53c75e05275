"""SoupBinTCP 3.00: the frames, and how to find one in the middle of a connection.

A frame is a 2-byte length that counts the type byte, the type, and a payload. TCP splits and joins
frames freely. Data frames carry no number: they are counted from the one in the login's acceptance.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any

from construct import Adapter, Bytes, ConstructError, GreedyBytes, Int16ub, Prefixed, Struct, ValidationError

from itch.text import Text
from itch.venues import DIALECTS
from pcaps.base.errors import UsageError

LOGIN, CLIENT_HEARTBEAT, LOGOUT = b"L", b"R", b"O"
ACCEPTED, REJECTED, DATA, HEARTBEAT, END_OF_SESSION = b"A", b"J", b"S", b"H", b"Z"
DEBUG = b"+"

SESSION_SIZE = 10
HEARTBEAT_NS = 10**9  # each side sends a heartbeat after this long with nothing to send
DEAD_LINK_NS = 15 * 10**9
NOT_AUTHORISED, NO_SUCH_SESSION = b"A", b"S"
REJECTIONS = {
    NOT_AUTHORISED: "the user name or password is not authorised",
    NO_SUCH_SESSION: "the session is not available",
}


class Digits(Adapter):
    """A number in ASCII, padded with spaces on the left. Blank is 0."""

    def __init__(self, size: int) -> None:
        super().__init__(Bytes(size))

    def _decode(self, obj: bytes, context: Any, path: str) -> int:
        digits = obj.strip() or b"0"
        if not digits.isdigit() or int(digits) >= 2**62:
            raise ValidationError("not a sequence number", path)
        return int(digits)

    def _encode(self, obj: int, context: Any, path: str) -> bytes:
        return str(obj).encode().rjust(self.subcon.length)


FRAME = Prefixed(Int16ub, Struct("type" / Bytes(1), "payload" / GreedyBytes))
ACCEPTANCE = Struct("session" / Text(SESSION_SIZE), "sequence" / Digits(20))
LOGIN_REQUEST = Struct("username" / Text(6), "password" / Text(10), *ACCEPTANCE.subcons)


def frame(type: bytes, payload: bytes = b"") -> bytes:
    return bytes(FRAME.build({"type": type, "payload": payload}))


def next_frame(data: bytes, start: int = 0) -> tuple[bytes, bytes, int] | None:
    """The type, payload and end of the frame at `start`, if it is whole. An empty frame's type is b""."""
    end = start + 2 + int.from_bytes(data[start : start + 2])
    if end > len(data):
        return None
    return data[start + 2 : end][:1], data[start + 3 : end], end


@dataclass(frozen=True, slots=True)
class Login:
    """A login request. A blank session means the current one, and sequence 0 the latest message.

    A short session name is padded on the right. To send other padding, include it in the name.
    """

    username: str = ""
    password: str = field(default="", repr=False)
    session: str = ""
    sequence: int = 1

    def __post_init__(self) -> None:
        for name in ("username", "password", "session"):
            size, text = getattr(LOGIN_REQUEST, name).sizeof(), getattr(self, name)
            if len(text) > size or not text.isascii():
                raise UsageError(f"A SoupBinTCP {name} has at most {size} ASCII characters.")

    @classmethod
    def parse(cls, payload: bytes) -> Login | None:
        try:
            parsed = LOGIN_REQUEST.parse(payload)
            return cls(parsed.username, parsed.password, parsed.session, parsed.sequence)
        except (ConstructError, UsageError):
            return None

    def frame(self) -> bytes:
        fields = {member.name: getattr(self, member.name) for member in LOGIN_REQUEST.subcons}
        return frame(LOGIN, LOGIN_REQUEST.build(fields))

    def without_password(self) -> Login:
        return replace(self, password="")


def acceptance(session: str, sequence: int) -> bytes:
    return frame(ACCEPTED, ACCEPTANCE.build({"session": session.rjust(SESSION_SIZE), "sequence": sequence}))


def parse_acceptance(payload: bytes) -> tuple[str, int] | None:
    """The session and sequence number, unless the payload is not an acceptance."""
    try:
        parsed = ACCEPTANCE.parse(payload)
    except ConstructError:
        return None
    whole = len(payload) == ACCEPTANCE.sizeof() and payload.isascii()
    return (parsed.session, parsed.sequence) if whole else None


def _boundary_pattern() -> re.Pattern[bytes]:
    shapes = {(m.code, m.length) for d in DIALECTS if d.framing.length_prefixed for m in d.layouts}
    data = b"|".join(
        re.escape((length + 1).to_bytes(2) + DATA + bytes([code])) + b".{%d}" % (length - 1)
        for code, length in sorted(shapes)
    )
    known = b"|".join([data, re.escape(frame(HEARTBEAT)), re.escape(frame(END_OF_SESSION))])
    return re.compile(rb"(?:%s)(?:(?:%s){2}|(?:%s)?\Z)" % (data, known, known), re.DOTALL)


_BOUNDARY = _boundary_pattern()


def find_boundary(data: bytes) -> int | None:
    """Finds a frame start: a known message, then two more known frames or known frames to the end."""
    found = _BOUNDARY.search(data)
    return found.start() if found else None
