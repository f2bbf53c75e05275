"""Checks and compacts datasets, from Python."""

from __future__ import annotations

import os
from datetime import date
from typing import Any

from pcaps.base.errors import LynxbookError
from rebuild.dataset.reader import Dataset, files_under, published_days
from rebuild.dataset.store import (
    JOURNALS,
    RECEIPTS,
    SET_ASIDE,
    STAGING,
    DamagedFileError,
    Day,
    Manifest,
    Store,
    listed_files,
)
from rebuild.dataset.stored_day import StoredDay
from rebuild.live.compaction import compact_day
from rebuild.live.journal import Journal
from rebuild.options import QUALITY_TABLES

ATTEMPTS = 3  # a file may go, or be replaced, because another process has published the day meanwhile


def check(out: str | os.PathLike[str]) -> dict[str, Any]:
    """Reads every file of the dataset at `out`, and returns what `lynxbook check --json` prints."""
    store = Store(out)
    days = _days_to_check(store)
    # Listed first, so that a file published during the check is not taken for a stray.
    found = {path for path in store.files_in("", recursive=True) if not _is_bookkeeping(path)}
    unlisted, latest, reports = set(found), _latest_dates(days), []
    journalled = {Day.of_path(path) for path in found if path.startswith(JOURNALS)}
    for day in days:
        report, paths = _check_day(store, day, day in journalled, day.date < latest[day.venue])
        reports.append({"venue": day.venue, "date": str(day.date)} | report)
        unlisted -= {path for path in found if Day.of_path(path) == day} if paths is None else paths
    return {
        "intact": not any(report["damage"] for report in reports),
        "days": reports,
        "unlisted": [store.path(path) for path in sorted(unlisted) if store.exists(path)],
    }


def compact(out: str | os.PathLike[str]) -> dict[str, Any]:
    """Merges the files of each live day that no one is writing. Returns what `compact --json` prints."""
    store = Store(out)
    days = Dataset(store).days
    latest, reports = _latest_dates(days), []
    for day in days:
        report: dict[str, Any] = {"venue": day.venue, "date": str(day.date)}
        try:
            before = _file_count(store, day)
            report["outcome"] = compact_day(store, day, superseded=day.date < latest[day.venue])
            report |= {"files_before": before, "files": _file_count(store, day)}
        except LynxbookError as error:
            report |= {"outcome": "failed", "reason": str(error)}
        reports.append(report)
    return {"days": reports}


def _days_to_check(store: Store) -> list[Day]:
    """The published days, and those whose manifest is lost.

    A day has lost its manifest if it has all the quality tables, and no staging folder of an unfinished run.
    """
    tables = [set(map(Day.of_path, files_under(store, table))) for table in QUALITY_TABLES]
    published = set(published_days(store))
    unlisted = filter(None, set.intersection(*tables) - published)
    lost = {day for day in unlisted if not store.exists(f"{STAGING}/{day.partition}")}
    return sorted(published | lost, key=lambda day: (day.date, day.venue)) if lost else Dataset(store).days


def _check_day(
    store: Store, day: Day, journalled: bool, superseded: bool
) -> tuple[dict[str, Any], set[str] | None]:
    """The day's report, and the paths that its manifest lists if that can be read."""
    try:
        manifest = store.manifest(day)
        for _ in range(ATTEMPTS):
            if manifest is None:
                raise DamagedFileError(store.path(store.manifest_path(day)), "it is missing")
            checked, damage = manifest, list(StoredDay(store, day, manifest).damage())
            paths = listed_files(day, manifest["tables"])
            # Once the day is over, a missing journal is not damage.
            if "live" in manifest and (journalled or not (superseded or manifest["complete"])):
                journal = Journal.of(store, day, manifest)
                damage += journal.damage(manifest["messages"])
                paths += journal.paths
            if not damage or (manifest := store.manifest(day)) == checked:
                break
    except DamagedFileError as error:
        return _report({}, [], [error]), None
    return _report(checked, paths, damage), {*paths, store.manifest_path(day)}


def _report(manifest: Manifest, paths: list[str], damage: list[DamagedFileError]) -> dict[str, Any]:
    return {
        "files": len(paths),
        "without_checksums": sum(path not in manifest.get("files", {}) for path in paths),
        "damage": [{"file": error.path, "cause": error.cause} for error in damage],
    }


def _is_bookkeeping(path: str) -> bool:
    folder = path.partition("/")[0]
    return folder in (RECEIPTS, SET_ASIDE) or (folder == JOURNALS and path.endswith(".lock"))


def _latest_dates(days: list[Day]) -> dict[str, date]:
    return {day.venue: day.date for day in days}


def _file_count(store: Store, day: Day) -> int:
    return len(listed_files(day, (store.manifest(day) or {}).get("tables", {})))
