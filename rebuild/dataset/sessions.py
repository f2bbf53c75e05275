"""When each of a day's later sessions began. Halts and corrections apply only within a session."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rebuild.dataset.scan import SEQ, TIME, StoredTable

SMALL_TABLES = ("status", "instruments", "trades", "corrections")  # enough to show where a session begins


def inferred_starts_ns(sessions: Sequence[Mapping[str, Any]], tables: Iterable[StoredTable]) -> list[int]:
    """For a day whose manifest lacks the times: where `seq` falls, or reaches a later session's first."""
    pieces = [piece for table in tables for piece in table.pieces((TIME, SEQ))]
    times_ns, seqs = (
        np.concatenate([[0], *(piece.values(name) for piece in pieces)]) for name in (TIME, SEQ)
    )
    by_time = np.lexsort((seqs, times_ns))
    by_time = by_time[seqs[by_time] > 0]  # a directory from outside the sequence has 0
    times_ns, seqs = times_ns[by_time], seqs[by_time]
    begins = seqs[1:] < seqs[:-1]
    for earlier, later in pairwise(sessions):
        if later["first_seq"] > earlier["last_seq"]:
            begins |= (seqs[:-1] < later["first_seq"]) & (later["first_seq"] <= seqs[1:])
    return list(times_ns[1:][begins].tolist())
