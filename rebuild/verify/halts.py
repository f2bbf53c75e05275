"""Follows each Level 2 halt to its end, to test what happens to the symbol's orders.

The halt cancelled the orders if Level 1 has no quote when trading resumes. Level 2 sent deletes for them if
our books have none left to purge by then. Until a delete or purge, our books show orders that Level 1 lacks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rebuild.verify.context import Comparison
from rebuild.verify.rebuilt_feed import HaltChange
from rebuild.verify.records import FAR, LEVEL1, LEVEL2

Quoted = Callable[[int, int], np.ndarray]  # QuoteComparer.quoted_before


@dataclass
class Halt:
    began: HaltChange
    symbols: np.ndarray  # those that had a quote when the halt began
    end_ns: int = FAR


class Halts:
    def __init__(self, comparison: Comparison) -> None:
        self._feeds, _, self._tolerance_ns, _, self._evidence = comparison
        self._running: dict[int, Halt] = {}  # by symbol
        self._ended: list[Halt] = []
        self._followed_ns = -FAR

    def follow(self, until_ns: int, quoted_before: Quoted) -> None:
        """Processes halts and resumptions before `until_ns`. Call it before comparing those quotes."""
        self._ended = [halt for halt in self._ended if halt.end_ns >= self._followed_ns - self._tolerance_ns]
        self._followed_ns, halt_changes = until_ns, self._feeds[LEVEL2].halt_changes
        for change in (change for change in halt_changes if change.time_ns < until_ns):
            if change.halts and change.symbol not in self._running:
                quoted = np.flatnonzero(quoted_before(LEVEL2, change.time_ns))
                self._running[change.symbol] = Halt(
                    change, quoted[quoted == change.symbol] if change.symbol else quoted
                )
            elif not change.halts and (halt := self._running.pop(change.symbol, None)):
                halt.end_ns = change.time_ns
                self._ended.append(halt)
                self._check_assumptions(halt, change, quoted_before)
        halt_changes[:] = [change for change in halt_changes if change.time_ns >= until_ns]

    def awaiting_deletes(self, symbols: np.ndarray, times_ns: np.ndarray, seqs: np.ndarray) -> np.ndarray:
        """Whether each symbol was halted then, and its last Level 2 change (`seqs`) preceded the halt."""
        awaiting = np.zeros(len(symbols), bool)
        for halt in (*self._running.values(), *self._ended):
            during = (times_ns >= halt.began.time_ns - self._tolerance_ns) & (times_ns <= halt.end_ns)
            halted = symbols == halt.began.symbol if halt.began.symbol else True
            awaiting |= halted & during & (seqs < halt.began.seq)
        return awaiting

    def _check_assumptions(self, halt: Halt, resumption: HaltChange, quoted_before: Quoted) -> None:
        start_ns, end_ns = halt.began.time_ns, halt.end_ns - self._tolerance_ns
        if self._feeds[LEVEL2].stale_spans.overlaps(start_ns, halt.end_ns):
            return
        self._evidence.count("deletes_after_halt", ~np.isin(halt.symbols, resumption.purged))
        in_outage = self._feeds[LEVEL1].outages.overlaps(start_ns, end_ns)
        if end_ns > start_ns + self._tolerance_ns and not in_outage:
            self._evidence.count("halt_cancels_orders", ~quoted_before(LEVEL1, end_ns)[halt.symbols])
