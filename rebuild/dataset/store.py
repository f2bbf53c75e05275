"""The folder or bucket that holds a dataset, and the manifest that says what a day's files are.

OUT/<table>/venue=lynx/date=2026-01-15/part-00000-<run>.parquet
OUT/_manifests/venue=lynx/date=2026-01-15/manifest.json
OUT/_staging/...    files being written, under names that no reader looks for
OUT/_receipts/...   what earlier runs learned of their inputs; removing them costs only time
OUT/_set_aside/...  what was published of live days that had to be started again

A manifest or a receipt ends with the CRC-32 of the rest of its content.
"""

from __future__ import annotations

import errno
import json
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

from pyarrow import ArrowNotImplementedError, fs

from pcaps.base.errors import LynxbookError
from pcaps.base.filesystems import is_url, locate

FORMAT_VERSION = 1
MANIFESTS = "_manifests"
STAGING = "_staging"
CHECKPOINTS = "_checkpoints"
JOURNALS = "_journals"
RECEIPTS = "_receipts"
SET_ASIDE = "_set_aside"
FOLDER_ATTEMPTS = 20
PARTITION_PATH = re.compile(r"[^/]+/venue=([\w-]+)/date=(\d{4}-\d\d-\d\d)(/|$)")
DATASET_FILE = re.compile(rf"\.parquet$|/({MANIFESTS}|{STAGING}|{JOURNALS}|{RECEIPTS}|{SET_ASIDE})/")
# The first release's manifests have no checksum, so they are checked only for these keys.
FIRST_KEYS = frozenset(
    {"format_version", "venue", "date", "complete", "inputs", "options", "tables", "messages", "sessions"}
    | {"first_event_ns", "last_event_ns", "trades", "gaps", "lost_messages", "recovered_messages"}
    | {"anomalies", "warnings"}
)
FIRST_LIVE_KEYS = frozenset({"next_sequence", "journal_files", "tables_before_closing"})

Manifest = dict[str, Any]


class DamagedFileError(LynxbookError):
    """A file of a dataset is missing, or is not as it was written."""

    def __init__(self, path: str, cause: str, advice: str = "Restore it, or convert its day again.") -> None:
        super().__init__(path, cause, advice)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return "Cannot read {}: {}. {}".format(*self.args)


class Day(NamedTuple):
    venue: str
    date: date

    def __str__(self) -> str:
        return f"{self.venue} {self.date}"

    @property
    def partition(self) -> str:
        return f"venue={self.venue}/date={self.date}"

    @classmethod
    def of_path(cls, relative: str) -> Day | None:
        """The day whose partition this is, or holds this file."""
        found = PARTITION_PATH.match(relative)
        with suppress(ValueError):
            return cls(found[1], date.fromisoformat(found[2])) if found else None
        return None


def listed_files(day: Day, tables: Mapping[str, Any]) -> list[str]:
    """The paths of the files in a manifest's `tables`."""
    return [f"{name}/{day.partition}/{file}" for name, entry in tables.items() for file in entry["files"]]


class Store:
    """File operations on a dataset. Every path given to it is relative to the dataset's root."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.name = os.fspath(location)
        if not is_url(self.name):
            self.filesystem, root = fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(self.name))
        else:
            self.filesystem, root = locate(self.name)
        self.is_local = self.filesystem.type_name == "local"
        self.root = root.rstrip("/")

    def path(self, relative: str) -> str:
        return f"{self.root}/{relative}"

    def files_in(self, folder: str, recursive: bool = False) -> list[str]:
        selector = fs.FileSelector(self.path(folder).rstrip("/"), allow_not_found=True, recursive=recursive)
        found = self.filesystem.get_file_info(selector)
        return sorted(entry.path.removeprefix(f"{self.root}/") for entry in found if entry.is_file)

    def exists(self, relative: str) -> bool:
        return bool(self.filesystem.get_file_info(self.path(relative)).type != fs.FileType.NotFound)

    def folders_in(self, folder: str) -> list[str]:
        found = self.filesystem.get_file_info(fs.FileSelector(self.path(folder).rstrip("/"), True))
        return sorted(entry.base_name for entry in found if not entry.is_file)

    def tables(self) -> list[str]:
        return [name for name in self.folders_in("") if not name.startswith(("_", "."))]

    def create(self, relative: str) -> Any:
        self.make_folder(relative.rpartition("/")[0])
        return self.filesystem.open_output_stream(self.path(relative), compression=None)

    def move(self, source: str, target: str) -> None:
        """The target appears whole or not at all: a rename on disk, a copy within an object store."""
        self.make_folder(target.rpartition("/")[0])
        try:
            self.filesystem.move(self.path(source), self.path(target))
        except ArrowNotImplementedError:  # Azure, without a hierarchical namespace
            self.filesystem.copy_file(self.path(source), self.path(target))
            self.delete(source)

    def sync_names(self, paths: Iterable[str], synced: set[str]) -> None:
        """Makes these files' names survive a power cut. `synced` collects the folders whose own names do."""
        folders = {path.rpartition("/")[0] for path in paths if self.is_local}
        for folder in folders - synced:
            while folder:
                synced.add(folder)
                folders.add(folder := folder.rpartition("/")[0])
        for folder in folders:
            descriptor = os.open(self.path(folder), os.O_RDONLY)
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
                    raise
            finally:
                os.close(descriptor)

    def delete(self, relative: str) -> None:
        self.filesystem.delete_file(self.path(relative))

    def make_folder(self, relative: str) -> None:
        if self.filesystem.type_name in ("s3", "gcs"):  # object stores have no folders
            return
        for _ in range(FOLDER_ATTEMPTS):  # the writer of another day may remove an empty parent meanwhile
            with suppress(FileNotFoundError):
                self.filesystem.create_dir(self.path(relative))
                return
        self.filesystem.create_dir(self.path(relative))

    def receipt(self, key: str) -> Any:
        """The JSON stored under `key`, or None if it is missing or damaged."""
        path = self.path(f"{RECEIPTS}/{key}")
        with (
            suppress(OSError, ValueError, KeyError, TypeError),
            self.filesystem.open_input_stream(path) as file,
        ):
            receipt = json.loads(file.read())
            return receipt["content"] if _passes_checksum(receipt) else None
        return None

    def keep_receipt(self, key: str, content: object) -> None:
        with suppress(OSError), self.create(f"{RECEIPTS}/{key}") as file:
            file.write(json.dumps(with_checksum({"content": content})).encode())

    def manifest_path(self, day: Day) -> str:
        return f"{MANIFESTS}/{day.partition}/manifest.json"

    def manifest(self, day: Day) -> Manifest | None:
        path = self.path(self.manifest_path(day))
        if not self.filesystem.get_file_info(path).is_file:
            return None
        with self.filesystem.open_input_stream(path) as file:
            text = file.read()
        advice = "Restore it, or convert its day again with --overwrite."
        try:
            manifest: Manifest = json.loads(text)
            if ("crc32" in manifest or "files" in manifest) and not _passes_checksum(manifest):
                raise DamagedFileError(path, "it fails its checksum", advice)
            if (version := manifest["format_version"]) > FORMAT_VERSION:
                raise LynxbookError(f"{path} is of format version {version}. Upgrade lynxbook.")
            if "crc32" not in manifest:
                _check_first_release(day, manifest)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DamagedFileError(path, "it is not a lynxbook manifest, or is damaged", advice) from error
        return manifest


def is_dataset(location: str | os.PathLike[str]) -> bool:
    """False too if it cannot be read: whatever opens it next will say why."""
    with suppress(OSError):
        return Store(location).exists(MANIFESTS)
    return False


def with_checksum(content: Manifest) -> Manifest:
    """`content` and its checksum, which depends on neither spacing nor the order of keys."""
    content = json.loads(json.dumps({key: value for key, value in content.items() if key != "crc32"}))
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return content | {"crc32": f"{zlib.crc32(text.encode()):08x}"}


def _passes_checksum(content: Any) -> bool:
    return isinstance(content, dict) and content.get("crc32") == with_checksum(content)["crc32"]


def _check_first_release(day: Day, manifest: Manifest) -> None:
    tables = manifest["tables"].values()
    if not (
        manifest.keys() >= FIRST_KEYS
        and ("live" not in manifest or manifest["live"].keys() >= FIRST_LIVE_KEYS)
        and (manifest["venue"], manifest["date"]) == (day.venue, str(day.date))
        and all(entry["files"] and entry["rows"] >= 0 for entry in tables)
    ):
        raise ValueError(day)
