"""The report's list of halts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from itch.layout import Effect
from rebuild.dataset.halts_and_staleness import RESUMPTIONS, halt_changes
from rebuild.dataset.scan import TIME
from rebuild.dataset.stored_day import StoredDay
from rebuild.dataset.times import clock_time

LISTED = 10


def halts(day: StoredDay, charted: Sequence[str]) -> dict[str, Any]:
    """The number of halts, and some in time order. The market's and the charted symbols' are preferred."""
    found: list[dict[str, Any]] = []
    running: dict[tuple[str | None, str], dict[str, Any]] = {}
    for row, effect in halt_changes(day, None):
        key, time = (row["symbol"], row["kind"]), clock_time(row[TIME], day.venue.zone)[:8]
        if effect == Effect.END:
            running.clear()
        elif effect in RESUMPTIONS:
            running.pop(key, {})["until"] = time
        elif key not in running:
            reason = "operational" if row["kind"] == "operational_halt" else row["reason"]
            running[key] = {"symbol": row["symbol"], "from": time, "until": None, "reason": reason}
            found.append(running[key])
    preferred = sorted(range(len(found)), key=lambda number: found[number]["symbol"] not in (None, *charted))
    return {"count": len(found), "listed": [found[number] for number in sorted(preferred[:LISTED])]}
