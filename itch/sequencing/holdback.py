"""Holds a stream's events until its other lines have had their say, and then settles disputed messages.

A first copy that is still held is replaced by a sound one, or has a `Conflict` put before it. One that has
already been passed on can only be followed by a `Conflict`.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from itch.clock import CLOCK_STEP_NS
from itch.events import Conflict, Event, Messages
from itch.sequencing.copies import DIFFERS
from pcaps.base.errors import Damage

OVERTAKEN_NS = 10**7  # of two sockets, a listener may read the later copy first, by up to this much


class Holdback:
    """`disputes` is that of the stream's `Copies`."""

    def __init__(self, disputes: dict[int, bytes | str]) -> None:
        self.events: deque[Event | Damage] = deque()
        self._disputes = disputes
        self.passed = 0  # the last message released
        self.arrivals: list[np.ndarray] = []  # of messages that waited on a line before it joined
        self.opened_ns = 0  # of copies that came before this, only their times say which was first

    @property
    def has_conflict(self) -> bool:
        return any(isinstance(why, str) for why in self._disputes.values())

    def release(self, horizon: int | None) -> list[Event | Damage]:
        """The whole events that come before message `horizon`, or all of them."""
        too_late = self._runs(0, self.passed) if self._disputes else []
        released: list[Event | Damage] = [self._conflict(run) for run in too_late]
        while self.events:
            if not isinstance(event := self.events[0], Messages):
                released.append(self.events.popleft())
                continue
            if horizon is not None and event.index["seq"].item(-1) >= horizon:
                break
            self.events.popleft()
            before, self.passed = self.passed, max(self.passed, event.index["seq"].item(-1))
            self._backdate(event.index)
            released += self._settled(event, before + 1) if self._disputes else [event]
        return released

    def _backdate(self, index: np.ndarray) -> None:
        """A message was received when its first copy was, even if that had to wait."""
        for arrivals in self.arrivals:
            _, ours, theirs = np.intersect1d(index["seq"], arrivals["seq"], return_indices=True)
            lead_ns = index["recv_ns"][ours] - arrivals["recv_ns"][theirs]
            least_ns = -OVERTAKEN_NS * (arrivals["recv_ns"][theirs] > self.opened_ns)
            index["recv_ns"][ours] -= lead_ns * ((lead_ns > least_ns) & (lead_ns < CLOCK_STEP_NS))
        self.arrivals = [arrivals for arrivals in self.arrivals if arrivals["seq"].max() > self.passed]

    def _settled(self, messages: Messages, first: int) -> Iterator[Event]:
        for run in self._runs(first, self.passed):
            if not len(places := np.flatnonzero(np.isin(messages.index["seq"], run))):
                continue  # they were lost, and came too late
            yield from filter(None, [messages[: places[0]]])
            messages = messages[places[0] :]
            if isinstance(better := self._disputes[run[0]], bytes):
                yield Messages.of([better], run[0], messages.index["recv_ns"].item(0))
                messages = messages[1:]
                del self._disputes[run[0]]
            else:
                yield self._conflict(run)
        yield from filter(None, [messages])

    def _runs(self, first: int, last: int) -> list[list[int]]:
        """The disputed numbers in that range. Neighbours that are in conflict go together."""
        runs: list[list[int]] = []
        for seq in sorted(seq for seq in self._disputes if first <= seq <= last):
            why = self._disputes[seq]
            if runs and runs[-1][-1] == seq - 1 and isinstance(why, str) and why == self._disputes[seq - 1]:
                runs[-1].append(seq)
            else:
                runs.append([seq])
        return runs

    def _conflict(self, run: list[int]) -> Conflict:
        why, *_ = [self._disputes.pop(seq) for seq in run]
        return Conflict(run[0], len(run), why if isinstance(why, str) else DIFFERS)
