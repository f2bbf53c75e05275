"""The report's data quality section: losses on each line, gaps and anomalies."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any

from rebuild.convert.summary import DaySummary
from rebuild.dataset.scan import TIME
from rebuild.dataset.stored_day import StoredDay
from rebuild.dataset.times import clock_time
from rebuild.tables.gaps_and_anomalies import HARMLESS

GAPS_LISTED = 8
LINES_LISTED = 32
LOSS = "Missing: "  # the start of a warning that is left out, as the section gives its figures


def quality(day: StoredDay) -> dict[str, Any]:
    summary = DaySummary.of_skipped(day.manifest)
    examples: dict[str, dict[str, Any]] = {}
    for row in _rows(day, "anomalies", ("symbol", "kind", "detail")):
        examples.setdefault(row["kind"], row)
    lines = (
        {"session": session["session"]} | line for session in summary.sessions for line in session["lines"]
    )
    return {
        "intact": summary.intact,
        "partial": any(kind in summary.anomalies for kind in ("late_start", "early_end")),
        "complete": day.manifest["complete"],
        "nbbo": (nbbo := day.manifest.get("nbbo")) and {name: nbbo[name] for name in ("verdict", "text")},
        "gap_count": summary.gaps,
        "lost": summary.lost_messages,
        "recovered": summary.recovered_messages,
        "lines": list(islice(lines, LINES_LISTED)),
        "gaps": list(islice(_unfilled_gaps(day), GAPS_LISTED)),
        "anomalies": [
            examples.get(kind, {}) | {"kind": kind, "count": count, "harmless": kind in HARMLESS}
            for kind, count in summary.anomalies.items()
        ],
        "warnings": [*(text for text in summary.warnings if not text.startswith(LOSS)), *_omissions(day)],
    }


def _unfilled_gaps(day: StoredDay) -> Iterator[dict[str, Any]]:
    return (gap for gap in _rows(day, "gaps", ("first_seq", "last_seq", "recovered")) if not gap["recovered"])


def _rows(day: StoredDay, table: str, columns: tuple[str, ...]) -> Iterator[dict[str, Any]]:
    for piece in day.table(table).pieces((TIME, *columns)):
        for row in piece.rows():
            yield {"time": clock_time(row.pop(TIME), day.venue.zone)} | row


def _omissions(day: StoredDay) -> Iterator[str]:
    if day.kept_symbols:
        yield f"Only {len(day.kept_symbols):,} of the feed's symbols were converted, with --symbols."
    if day.has("trades") and not day.has("corrections"):
        yield "The corrections table was not written, so busted and amended trades count as first printed."
