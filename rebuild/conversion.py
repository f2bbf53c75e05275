"""Converts some files into the days of a dataset, in one pass and one process.

A day that was already written from the same inputs and options is skipped. Any other finished day is
replaced only with `overwrite`.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import PurePath
from typing import Any

import pyarrow as pa

from pcaps.errors import LynxbookError
from pcaps.inputs import Input
from rebuild.checkpoints import Checkpoints
from rebuild.dataset.store import Day, Store
from rebuild.dataset.writer import DayWriter
from rebuild.days import Days
from rebuild.options import Options
from rebuild.pipeline import Rebuilder
from rebuild.sessions import Selection, Session, Sessions
from rebuild.summary import DaySummary, Summary
from rebuild.version import VERSION

Progress = Callable[[int], None]  # is told how many stored bytes have been read


@dataclass(frozen=True)
class Conversion:
    """Small enough to send to another machine."""

    inputs: Sequence[Input]
    out: str
    selection: Selection
    options: Options
    overwrite: bool = False

    def provenance(self) -> dict[str, Any]:
        """What the manifest says of where a day came from."""
        inputs = [
            {
                "name": source.name,
                "size": source.size,
                "modified_ns": source.modified_ns,
                "head_sha256": hashlib.sha256(source.head()).hexdigest(),
            }
            for source in self.inputs
        ]
        given = asdict(self.selection) | asdict(self.options)
        given["nbbo"] = self.options.nbbo and self.options.nbbo.provenance()
        options = json.loads(json.dumps(given, default=_as_json))
        return {"lynxbook": VERSION, "inputs": inputs, "options": options}

    def run(self, progress: Progress = lambda position: None) -> Summary:
        sessions = Sessions(self.inputs, self.selection)
        store, provenance = Store(self.out), self.provenance()
        repeatable = all(source.rereadable for source in self.inputs)
        run = fingerprint(provenance, VERSION) if repeatable else None
        writers: dict[Day, DayWriter] = {}
        checkpoints: dict[Day, Checkpoints] = {}
        days: list[DaySummary] = []

        def start(session: Session) -> Rebuilder | None:
            day = session.day

            def emit(table: str, batch: pa.RecordBatch) -> None:
                writers[day].write(table, batch)

            rebuilder = Rebuilder(session.venue, day.date, self.options, emit)
            checkpoints[day] = Checkpoints(rebuilder, emit)
            schemas = rebuilder.outputs.schemas | checkpoints[day].schemas
            writers[day] = unfinished.enter_context(DayWriter(store, day, schemas, run))
            previous = writers[day].previous
            if previous is None or self.overwrite:
                return rebuilder
            if not (repeatable and previous["complete"] and fingerprint(previous) == fingerprint(provenance)):
                raise LynxbookError(
                    f"{store.name} already has {day}, from other inputs or options. Use --overwrite to replace it."
                )
            del checkpoints[day]
            days.append(DaySummary.of_skipped(previous))
            return None

        with ExitStack() as unfinished:
            for finished in Days(sessions, start):
                progress(sessions.reading.position)
                if finished:
                    day = Day(finished.venue, finished.date)
                    with writers.pop(day) as writer:
                        writer.publish(provenance | finished.facts() | checkpoints.pop(day).facts())
                    days.append(finished)
                for each in checkpoints.values():
                    each.take_if_due()
        return Summary(days, sessions.warnings())


def fingerprint(manifest: dict[str, Any], salt: str = "") -> str:
    """Equal for the same files and options, whatever folder they were reached through."""
    inputs = [entry | {"name": PurePath(entry["name"]).name} for entry in manifest.get("inputs", [])]
    text = json.dumps(
        [sorted(json.dumps(entry) for entry in inputs), manifest.get("options"), salt], sort_keys=True
    )
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _as_json(value: object) -> object:
    return sorted(value) if isinstance(value, frozenset) else str(value)
