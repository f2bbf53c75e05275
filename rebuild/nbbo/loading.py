"""Reads the files of one NBBO into a source of quotes.

Several files are one table. Each quote replaces the last of its symbol, or of its symbol and venue.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise, takewhile
from typing import TYPE_CHECKING

import numpy as np

from pcaps.base.errors import LynxbookError
from pcaps.base.threads import CORES, ordered_map
from rebuild.nbbo.best_quotes import BestQuotes
from rebuild.nbbo.converter import TOO_HIGH, Converter, Settings, SharedState
from rebuild.nbbo.external_sort import StoredQuotes
from rebuild.nbbo.inputs import quote_files, unseen_from, venues_by_path
from rebuild.nbbo.live import FollowedQuotes
from rebuild.nbbo.quotes import VENUE_SHIFT, in_time_order
from rebuild.tabular.files import can_follow, follow_table, table_parts
from rebuild.tabular.rows import InputRows, Part

if TYPE_CHECKING:
    from rebuild.nbbo.live import Followed

THREADS = min(4, CORES)
CROSSED_FRACTION = 0.2  # the best of real venues' quotes is crossed far less often


class Loader:
    """Fills `source` from each path with its settings. A source that can follow files is set going."""

    def __init__(self, source: StoredQuotes, paths: Sequence[tuple[str, Settings]]) -> None:
        self._source, self._paths = source, paths
        self._shared, self._best = SharedState(source), BestQuotes()
        self._followed: list[Followed] = []
        self._spans: dict[int, dict[str, tuple[int, int]]] = {}  # of each symbol and venue, by path

    def load(self) -> None:
        source, shared = self._source, self._shared
        source.store(self._blocks())
        if TOO_HIGH in shared.warnings and not shared.has_prices:
            raise LynxbookError(shared.warnings[TOO_HIGH])
        if shared.has_updates:
            source.rewrite(self._combined)
        self._warn_of_overlap()
        source.notes += shared.warnings.values()
        if isinstance(source, FollowedQuotes) and self._followed:
            source.follow(self._followed)

    def _blocks(self) -> Iterator[np.ndarray]:
        files = [quote_files(path) for path, _ in self._paths]
        venues = venues_by_path([file for group in files for file in group])
        for (path, settings), group in zip(self._paths, files, strict=True):
            converters = {
                file: Converter(file, venues.get(file, ""), settings, self._shared) for file in group
            }
            jobs: Iterable[tuple[Converter, Part]]
            if isinstance(self._source, FollowedQuotes) and can_follow(path):
                jobs = self._follow(path, converters[group[0]], settings)
            else:
                jobs = (
                    (convert, part)
                    for file, convert in converters.items()
                    for part in table_parts(file, convert.fields, settings.hints)
                )
            for block in ordered_map(lambda job: job[0](job[1]()), jobs, THREADS):
                if len(self._paths) > 1:
                    self._extend_spans(path, block)
                yield block
            for file, convert in converters.items():
                yield from map(convert.stale_from, unseen_from(file))

    def _follow(self, path: str, convert: Converter, settings: Settings) -> Iterator[tuple[Converter, Part]]:
        """Yields what a growing file already holds, and keeps the rest for later."""
        growth = follow_table(path, convert.fields, settings.hints)
        self._followed.append((growth, partial(self._live_quotes, convert)))
        if os.path.isfile(path):
            yield from ((convert, lines) for lines in takewhile(bool, growth) if lines)

    def _live_quotes(self, convert: Converter, rows: InputRows) -> np.ndarray:
        quotes = convert(rows)
        self._source.notes = list(self._shared.warnings.values())
        return self._best.apply(in_time_order(quotes)) if self._shared.has_updates else quotes

    def _combined(self, updates: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        count = crossed = 0
        for quotes in self._best.blocks(updates):
            count += len(quotes)
            crossed += int(np.count_nonzero((quotes["bid"] > quotes["ask"]) & (quotes["ask"] > 0)))
            yield quotes
        if crossed > CROSSED_FRACTION * count:
            self._shared.warnings["crossed"] = (
                f"{crossed / count:.0%} of the quotes built from {self._source.name} are crossed. If each "
                "row is already the best of all venues, give --nbbo-column venue= to ignore that column."
            )

    def _extend_spans(self, path: str, quotes: np.ndarray) -> None:
        numbers, codes = np.unique(quotes["symbol"], return_inverse=True)
        firsts, lasts = np.full(len(numbers), 2**63 - 1), np.zeros(len(numbers), np.int64)
        np.minimum.at(firsts, codes, quotes["time_ns"])
        np.maximum.at(lasts, codes, quotes["time_ns"])
        for number, first_ns, last_ns in zip(numbers.tolist(), firsts.tolist(), lasts.tolist(), strict=True):
            spans = self._spans.setdefault(number, {})
            low, high = spans.get(path, (first_ns, last_ns))
            spans[path] = min(low, first_ns), max(high, last_ns)

    def _warn_of_overlap(self) -> None:
        for number, spans in self._spans.items():
            for one, other in pairwise(sorted(spans, key=spans.__getitem__)):
                if spans[other][0] < spans[one][1] or spans[other][0] == spans[one][0]:
                    symbol = self._source.symbols[number % (1 << VENUE_SHIFT)]
                    self._shared.warnings["overlap"] = (
                        f"{one} and {other} both quote {symbol} over the same time, and each quote "
                        "replaces the last. If they are different venues' quotes, give each a `venue` "
                        "column, or put it in a folder named venue=NAME."
                    )
                    return
