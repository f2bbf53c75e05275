"""Reads a raw ITCH file. Its messages are numbered by position, from 1.

In a saved SoupBinTCP stream, an accepted login says which message is next: after a reconnection, repeated
messages are dropped and missed ones are a gap. The end of the session is a `StreamEnded`.
"""

from collections.abc import Callable, Generator, Iterator

import numpy as np

from itch.binaryfile.framing import BinaryFileFramer, Form, Stop
from itch.events import NULL, Event, Gap, LateStart, Messages, SecondStart, StreamEnded
from itch.layout import Dialect
from itch.sequencing.lifecycle import OPENING_CODE
from pcaps.base.errors import Damage

ALL_BOOKS = "A"  # in Nasdaq Canada's system events, as opposed to the code of one book


def read_day_file(
    name: str, dialect: Dialect, extended: Callable[[np.ndarray], np.ndarray], form: Form, rest: np.ndarray
) -> Generator[Event | Damage, None, None]:
    """`rest` has been read already. `extended` appends more of the file to an array, unless it has ended."""
    frames, numbers = BinaryFileFramer(dialect, form), _Numbering(dialect)
    position = 0  # of `rest`, in the decompressed file
    damaged_at: int | None = None
    is_last = False
    while not is_last:
        data, start = extended(rest), 0
        is_last = len(data) == len(rest)
        while True:
            if damaged_at is not None:
                start, found = frames.resume(data, start, is_last)
                if not (found or is_last):
                    break
                detail = f"{name}: bytes {damaged_at:,} to {position + start:,} are not messages"
                yield Damage("corrupt_record", f"{detail}; they are counted as one, number {numbers.seq:,}")
                yield from numbers.skip(1)
                damaged_at = None
            messages, start, stop = frames.split(data, start, numbers.seq)
            yield from numbers.take(messages)
            if stop == Stop.DAMAGE:
                damaged_at, start = position + start, start + 1
            elif stop == Stop.SESSION_FRAME:
                frame = data[start + 2 : start + 2 + data.item(start + 1)].tobytes()
                yield from numbers.log_in(frame[1:11], frame[11:]) if len(frame) > 1 else [StreamEnded()]
                start += 2 + len(frame)
            elif not messages:
                break
        rest, position = data[start:], position + start
    if rest.tobytes() not in (b"", b"\0\0"):  # some files end with an empty message
        yield Damage("cut_file", f"{name} is cut short: it ends inside the message at byte {position:,}")


class _Numbering:
    """Numbers a file's messages, and marks where a second session starts. Numbers do not restart there."""

    def __init__(self, dialect: Dialect) -> None:
        self.seq = 1  # of the next message in the file
        self._dialect, self._system_event = dialect, dialect.by_type["S"]
        self._last_seq = 0  # of the last message passed on, or reported lost
        self._opened = False  # whether a start of messages would now be a second one
        self._session: bytes | None = None
        self._earlier = 0  # numbers that earlier SoupBinTCP sessions used

    def take(self, messages: Messages) -> Iterator[Event]:
        repeats = max(self._last_seq + 1 - self.seq, 0)
        self.seq += len(messages)
        if not (messages := messages[repeats:]):
            return
        self._last_seq, start = self.seq - 1, 0
        for index in self._starts(messages):
            if self._opened or self._has_trading(messages[start:index]):
                yield from filter(None, [messages[start:index]])
                yield SecondStart(messages.index["seq"].item(index))
                start = index
            self._opened = True
        self._opened = self._opened or self._has_trading(messages)
        yield messages[start:]

    def skip(self, count: int) -> Iterator[Event]:
        self.seq += count
        if self.seq - 1 > self._last_seq:
            yield Gap(self._last_seq + 1, self.seq - 1, NULL)
            self._last_seq = self.seq - 1

    def log_in(self, session: bytes, digits: bytes) -> Iterator[Event]:
        if not digits.strip().isdigit() or not 0 < (seq := int(digits)) < 2**48:
            return
        if self._last_seq and seq > 1 and self._session in (None, session):
            yield from self.skip(self._earlier + seq - self.seq)
        else:
            if self._last_seq:
                yield SecondStart(self._last_seq + 1)
            self._earlier, self._opened = self._last_seq, False
            self.seq = self._earlier + seq
            self._last_seq = self.seq - 1
            if seq > 1:
                yield LateStart(self.seq)
        self._session = session

    def _starts(self, messages: Messages) -> list[int]:
        """The indices of the system events that say "start of messages"."""
        layout, offsets = self._system_event, messages.index["offset"]
        found = np.flatnonzero(messages.data.take(offsets, mode="clip") == layout.code)
        found = found[messages.index["length"][found] >= layout.length]
        for name, wanted in (("code", OPENING_CODE), ("market", ALL_BOOKS)):
            if field := layout.role(name):
                found = found[messages.data[offsets[found] + field.offset] == ord(wanted)]
        return list(found.tolist())

    def _has_trading(self, messages: Messages) -> bool:
        codes = [layout.code for layout in self._dialect.layouts if layout.role("shares")]
        return bool(np.isin(messages.data.take(messages.index["offset"], mode="clip"), codes).any())
