"""Recognises a raw ITCH file by its first bytes: how it separates its messages, and their dialect."""

from typing import NamedTuple

import numpy as np

from itch.binaryfile.framing import BinaryFileFramer, Form, Stop
from itch.decode.detection import likeliest_dialects
from itch.decode.other_feeds import named_feed
from itch.events import Messages
from itch.layout import Dialect
from itch.venues import DIALECTS

FORM_NAMES = {
    Form.LENGTHS: "raw ITCH",
    Form.SOUP: "saved SoupBinTCP stream",
    Form.BARE: "raw ITCH with no lengths",
}
FEWEST_MESSAGES = 3  # before the first damage, for a file to be recognised


class DayFile(NamedTuple):
    """`dialects` has several while only the messages that they share have been seen."""

    form: Form
    dialects: list[Dialect]


def recognise_day_file(head: bytes, wanted: Dialect | None = None) -> DayFile | None:
    """The form and dialects that fit a file's first bytes. If none does, `wanted` needs less evidence."""
    for form, forced in [*((form, None) for form in Form), *([(Form.LENGTHS, wanted)] if wanted else [])]:
        found = {d: _opening(head, d, form) for d in DIALECTS if d.framing.length_prefixed}
        # Without lengths, the wrong dialect soon loses its place, so the right one finds the most messages.
        messages = max(found.values(), key=len)
        fitting = [d for d in likeliest_dialects(messages, wanted=forced) if len(found[d]) == len(messages)]
        if fitting:
            return DayFile(form, fitting)
    return None


def other_day_file(head: bytes) -> str | None:
    """The name of the feed that the file holds, if it is one that is known but not read."""
    messages = _length_prefixed(head)
    in_soup = [frame[1:] for frame in messages if frame.startswith(b"S")]
    lines = (line.removeprefix(b"S") if line[1:2] in b"TM" else line for line in head.splitlines()[:64])
    return next(filter(None, map(named_feed, [messages, in_soup, lines])), None)


def _opening(head: bytes, dialect: Dialect, form: Form) -> Messages:
    """The messages before any damage, or none if they are too few to mean anything."""
    frames, data, start = BinaryFileFramer(dialect, form), np.frombuffer(head, np.uint8), 0
    parts = []
    while True:
        messages, start, stop = frames.split(data, start, 1)
        parts.append(messages.index)
        if stop != Stop.SESSION_FRAME:
            break
        start += 2 + head[start + 1]
    index = np.concatenate(parts, dtype=parts[0].dtype)
    return Messages(data, index[:0] if stop == Stop.DAMAGE and len(index) < FEWEST_MESSAGES else index)


def _length_prefixed(head: bytes) -> list[bytes]:
    """The first messages by their lengths alone, for a feed whose messages do not start with a letter."""
    messages: list[bytes] = []
    at = 0
    while len(messages) < 64 and (end := at + 2 + int.from_bytes(head[at : at + 2])) <= len(head):
        messages.append(head[at + 2 : end])
        at = end
    return messages
