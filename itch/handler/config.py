"""The feed handler's settings."""

from collections.abc import Collection
from dataclasses import dataclass

from itch.layout import Dialect
from pcaps.packets import Address

GAP_TIMEOUT_NS = 10 * 10**9
SILENCE_NS = 2 * 10**9  # two missed heartbeats


@dataclass(frozen=True)
class HandlerConfig:
    dialect: Dialect | None = None  # breaks ties; a stream that is clearly in another is still read
    lines: Collection[Address] = ()  # if any, the only ones read
    gap_timeout_ns: int = GAP_TIMEOUT_NS
    live: bool = False  # all lines carry one feed, and its messages are delivered without delay
    recovering: bool = False  # a hole times out only once the caller moves `Sequencer.sought_from` past it

    @property
    def longest_wait_ns(self) -> int:
        """For more evidence about a packet's session. Heartbeats are given time to come."""
        return max(SILENCE_NS, self.gap_timeout_ns)

    def allows(self, line: Address) -> bool:
        return not self.lines or line in self.lines
