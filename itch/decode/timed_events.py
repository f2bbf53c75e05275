"""Decodes a day's messages, and holds events back, in order, while a message's time is in doubt.

The clock judges a time by a fixed number of later messages, so no result depends on where a batch ends.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Generic, TypeVar

import numpy as np

from itch.clock import EPOCH, midnight_ns
from itch.decode.decoder import DECODED, Decoder
from itch.decode.feed_clock import WINDOW, FeedClock
from itch.events import MESSAGE, Messages, SecondStart, StreamEnded
from itch.venues import Venue

Other = TypeVar("Other")


@dataclass(slots=True)
class TimedMessages:
    """Messages with their DECODED records. `kinds` has a bit for each Kind that may be among them."""

    messages: Messages
    decoded: np.ndarray
    kinds: int

    def __len__(self) -> int:
        return len(self.decoded)

    def __getitem__(self, part: slice) -> TimedMessages:
        return TimedMessages(self.messages[part], self.decoded[part], self.kinds)


class TimedEvents(Generic[Other]):
    """Each method returns the events that are ready. `Decoder.decode` says how long records stay valid."""

    def __init__(self, venue: Venue, day: date | None) -> None:
        """With no `day`, times count from the feed's own midnight."""
        dialect, zone = venue.dialect, venue.dialect.clock_zone
        if day is None:
            day, zone = EPOCH.date(), zone and "UTC"
        tomorrow = day + timedelta(days=1)
        start_ns, wraps_ns = midnight_ns(day, zone), midnight_ns(tomorrow, zone)
        self.decoder = Decoder(dialect, start_ns)
        self.clock = FeedClock(
            start_ns, wraps_ns, midnight_ns(tomorrow, venue.zone), dialect.framing.has_units
        )
        self._waiting: deque[TimedMessages | Other] = deque()
        self._settled = 0  # messages of the first waiting batch whose times are final
        self._unsettled = 0  # waiting messages whose times are not
        self._first_at_last_check: TimedMessages | Other | None = None

    def decode(self, messages: Messages) -> TimedMessages:
        """Only decodes: the times are as stamped."""
        decoded = self.decoder.decode(messages)
        return TimedMessages(messages, decoded, self.decoder.kinds)

    def take(self, event: Messages | Other) -> list[TimedMessages | Other]:
        """Adds an event of any kind. The end of a session settles the times, and restarts the clock."""
        if isinstance(event, Messages):
            return self.add_messages(event) if event else []
        ready = self.add(event)
        if isinstance(event, SecondStart | StreamEnded):
            ready += self.settle()
            self.clock.new_session()
        return ready

    def add_messages(self, messages: Messages) -> list[TimedMessages | Other]:
        batch, settled = self.decode(messages), 0
        if not self._waiting:
            settled = self._settled = self.clock.correct(
                batch.decoded, np.ascontiguousarray(messages.index), False
            )
            if settled == len(batch):
                return [batch]
        batch.decoded = batch.decoded.copy()
        self._waiting.append(batch)
        self._unsettled += len(batch) - settled
        # With two windows of messages waiting, each pass settles at least one window.
        return self._release(final=False) if self._unsettled > 2 * WINDOW else []

    def add(self, event: Other) -> list[TimedMessages | Other]:
        if not self._waiting:
            return [event]
        self._waiting.append(event)
        return self.settle() if len(self._waiting) > 16 * WINDOW else []

    def settle(self) -> list[TimedMessages | Other]:
        """Judges the times that are in doubt by the messages that have come."""
        return self._release(final=True) if self._waiting else []

    def settle_overdue(self) -> list[TimedMessages | Other]:
        """Settles if the same batch was already waiting at the last call. Call it on a timer."""
        first = self._waiting[0] if self._waiting else None
        overdue, self._first_at_last_check = first is self._first_at_last_check, first
        return self.settle() if overdue else []

    def _release(self, final: bool) -> list[TimedMessages | Other]:
        batches = [each for each in self._waiting if isinstance(each, TimedMessages)]
        batches[0] = batches[0][self._settled :]
        decoded = np.concatenate([batch.decoded for batch in batches], dtype=DECODED)
        index = np.concatenate([batch.messages.index for batch in batches], dtype=MESSAGE)
        settled, start = self.clock.correct(decoded, index, final), 0
        for batch in batches:
            batch.decoded[:] = decoded[start : start + len(batch)]
            start += len(batch)
        self._unsettled -= settled
        self._settled += settled
        ready: list[TimedMessages | Other] = []
        while self._waiting:
            size = len(first) if isinstance(first := self._waiting[0], TimedMessages) else 0
            if size > self._settled:
                break
            self._settled -= size
            ready.append(self._waiting.popleft())
        return ready
