"""How much was compared, how much differed, and the first differences in full."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from itch.layout import PRICE_SCALE
from rebuild.verify.records import REPORT_KINDS

KINDS = ("top_of_book", *REPORT_KINDS, "directory")


@dataclass
class FeedView:
    """One feed's side of a difference. `says` has the fields of message `seq`, or None if there is none."""

    symbol: str
    time_ns: int
    seq: int | None = None
    says: dict[str, Any] | None = None
    messages: list[dict[str, Any]] = field(default_factory=list)


@dataclass
class Difference:
    kind: str
    problem: str
    level2: FeedView
    level1: FeedView

    @property
    def time_ns(self) -> int:
        return min(self.level2.time_ns, self.level1.time_ns)


class Findings:
    def __init__(self, shown: int) -> None:
        self.first: list[Difference] = []
        self.counts: dict[str, Counter[str]] = {
            kind: Counter(agreed=0, differed=0, not_compared=0) for kind in KINDS
        }
        self._shown = shown

    def count(self, kind: str, compared: np.ndarray, agreed: np.ndarray) -> None:
        cases = {"agreed": compared & agreed, "differed": compared & ~agreed, "not_compared": ~compared}
        self.counts[kind].update({name: int(chosen.sum()) for name, chosen in cases.items()})

    def keep(self, chosen: np.ndarray, times_ns: np.ndarray, describe: Callable[[int], Difference]) -> None:
        """Keeps the earliest differences, from these and earlier calls. `describe` takes a case's index."""
        indices = np.flatnonzero(chosen)
        earliest = indices[np.argsort(times_ns[indices], kind="stable")[: self._shown]]
        self.first += map(describe, earliest.tolist())
        self.first = sorted(self.first, key=lambda difference: difference.time_ns)[: self._shown]


def dollars(price: int) -> float:
    return int(price) / PRICE_SCALE
