"""Routes each spin to the stream that it is a snapshot of.

A spin's session name may differ from the feed's, so they are matched by the venue that each names. A spin
that fits several streams is not used. A spin that arrives before its stream is kept until the stream starts.
"""

import sys
from collections import deque
from collections.abc import Sequence

from itch.clock import night_between
from itch.layout import Kind
from itch.sequencing.stream import Stream
from itch.soupbintcp.spins import Spin, SpinEvent
from itch.venues import venues_named_in


class SpinRouter:
    def __init__(self) -> None:
        self._unrouted: deque[tuple[SpinEvent, int]] = deque(maxlen=8)

    @property
    def unclaimed(self) -> Spin | None:
        """A whole spin that has found no stream."""
        return next((event for event, _ in self._unrouted if isinstance(event, Spin)), None)

    def add(self, event: SpinEvent, elapsed_ns: int) -> None:
        self._unrouted.append((event, elapsed_ns))

    def discard_before(self, elapsed_ns: int) -> None:
        """Those may be of a session that could not take them, and must not go to its successor."""
        while self._unrouted and self._unrouted[0][1] < elapsed_ns:
            self._unrouted.popleft()

    def route(self, streams: Sequence[Stream], until_ns: int = sys.maxsize) -> None:
        """A whole spin that came from `until_ns` on is kept back, behind packets that wait for a session."""
        for _ in range(len(self._unrouted)):
            event, elapsed_ns = self._unrouted.popleft()
            same_day = [
                each for each in streams if not night_between(event.time_ns, min(each.first_ns, each.last_ns))
            ]
            waits = isinstance(event, Spin) and elapsed_ns >= until_ns
            owners = [] if waits else _possible_owners(event, same_day)
            if len(owners) == 1:
                owners[0].on_spin(event, elapsed_ns)
            elif not owners:
                self._unrouted.append((event, elapsed_ns))


def _possible_owners(event: SpinEvent, streams: Sequence[Stream]) -> list[Stream]:
    """Until a spin is whole its dialect is unknown, so it may be of any stream that has orders."""
    named = venues_named_in(event.session)
    theirs = {
        stream: venues_named_in(stream.session)
        for stream in streams
        if (stream.dialect is event.dialect if isinstance(event, Spin) else stream.dialect.has(Kind.ADD))
    }
    alike = [stream for stream, venues in theirs.items() if venues == named]
    return alike or [stream for stream, venues in theirs.items() if not (named and venues)]
