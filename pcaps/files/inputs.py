"""Expands the input names that a user gives into a list of files.

A name is a file, a folder, a pattern, `-` for standard input, or a URL of any of the first three. Folders are
searched to any depth, without hidden files, and sorted naturally: `x2` before `x10`. A file that is reached
twice, by whatever names, counts once.
"""

import glob
import os
import re
import stat
import sys
from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import IO, Any

from pcaps.base.errors import LynxbookError, UsageError
from pcaps.base.filesystems import is_url, locate
from pcaps.files.reader import Chunks

STANDARD_INPUT = "standard input"
WILDCARD = re.compile(r"[*?[]")


class Pipe:
    """A stream that can be read only once. Blocks read with `keep` are replayed to the next reader."""

    def __init__(self, path: str | None) -> None:
        self._path = path
        self._file: IO[bytes] | None = None
        self._kept: list[bytes] = []

    def blocks(self, size: int, keep: bool) -> Iterator[bytes]:
        yield from self._kept
        if self._file is None:
            # Unbuffered, because a thread that waits in a buffered read aborts the interpreter's exit.
            if self._path is None:
                self._file = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
            else:
                self._file = open(self._path, "rb", buffering=0)  # noqa: SIM115
        while block := _read_fully(self._file, size):
            if keep:
                self._kept.append(block)
            yield block


def _read_fully(file: IO[bytes], size: int) -> bytes:
    parts = []
    while size and (part := file.read(size)):
        parts.append(part)
        size -= len(part)
    return b"".join(parts)


@dataclass(frozen=True)
class Input:
    """One file. It can be sent to another process if it is `rereadable`."""

    name: str  # as shown to users
    location: str  # an absolute path or a URL
    size: int | None = None  # stored bytes
    modified_ns: int | None = None
    named: bool = True  # given by name, rather than found in a folder or by a pattern
    pipe: Pipe | None = field(default=None, compare=False, repr=False)

    @property
    def rereadable(self) -> bool:
        return self.pipe is None

    def open(self) -> Chunks:
        is_local_file = self.size is not None and not is_url(self.location)
        return Chunks(self.name, self.blocks, self.rereadable, self.location if is_local_file else None)

    def head(self) -> bytes:
        """The first 64 KB of content. A later `open` still starts at the beginning, even on a pipe."""
        return self.open().head

    def blocks(self, size: int, keep: bool = False) -> Iterator[bytes]:
        """The stored bytes. With `keep`, a pipe gives those that are read now again the next time."""
        if self.pipe is not None:
            yield from self.pipe.blocks(size, keep)
            return
        with ExitStack() as stack:
            if is_url(self.location):
                filesystem, path = locate(self.location)
                file = stack.enter_context(filesystem.open_input_stream(path, compression=None))
            else:
                file = stack.enter_context(open(self.location, "rb", buffering=0))
            while block := _read_fully(file, size):
                yield block


def find_inputs(names: Iterable[str | os.PathLike[str]], missing_too: bool = False) -> list[Input]:
    """The files that `names` stand for, in the order given. A name that stands for none is an error.

    With `missing_too`, a missing or inaccessible file is listed, and fails only when it is read.
    """
    found: dict[Hashable, Input] = {}
    for name in (os.fspath(each) for each in names):
        try:
            files = list(_remote(name, missing_too) if is_url(name) else _local(name, missing_too))
        except OSError as error:
            raise LynxbookError(f"Cannot read {error.filename or name}: {error.strerror or error}.") from None
        if not files:
            raise LynxbookError(
                f"No file matches {name}." if WILDCARD.search(name) else f"The folder {name} holds no files."
            )
        for identity, file in sorted(files, key=lambda pair: natural_order(pair[1].name)):
            if identity not in found or (file.named and not found[identity].named):
                found[identity] = file
    if not found:
        raise UsageError("Name at least one file, folder or pattern, or - for standard input.")
    return list(found.values())


def natural_order(name: str) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]


def _local(name: str, missing_too: bool) -> Iterator[tuple[Hashable, Input]]:
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("- reads standard input, but nothing is piped in.")
        yield name, Input(STANDARD_INPUT, name, pipe=Pipe(None))
        return
    name = os.path.expanduser(name)
    literal = os.path.lexists(name) or not WILDCARD.search(name)
    folders: set[Hashable] = set()
    for path in [name] if literal else glob.glob(name, recursive=True):
        yield from _walk(path, literal, folders, missing_too)


def _walk(
    path: str, named: bool, folders: set[Hashable], missing_too: bool
) -> Iterator[tuple[Hashable, Input]]:
    try:
        status = os.stat(path)
    except OSError:
        if not missing_too:
            raise
        yield path, Input(path, os.path.abspath(path), named=named)
        return
    identity = (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
    if stat.S_ISREG(status.st_mode):
        yield identity, Input(path, os.path.abspath(path), status.st_size, status.st_mtime_ns, named)
    elif not stat.S_ISDIR(status.st_mode):
        if named:
            yield identity, Input(path, path, pipe=Pipe(path))
    elif identity not in folders:  # links can make a loop
        folders.add(identity)
        for entry in os.listdir(path):
            if not entry.startswith("."):
                yield from _walk(os.path.join(path, entry), False, folders, missing_too)


def _remote(url: str, missing_too: bool) -> Iterator[tuple[Hashable, Input]]:
    from pyarrow.fs import FileSelector, FileType

    def entry(name: str, info: Any, named: bool) -> tuple[Hashable, Input]:
        return name, Input(name, name, info.size, info.mtime_ns, named)

    filesystem, path = locate(url)
    info = filesystem.get_file_info(path)
    missing = info.type == FileType.NotFound and not WILDCARD.search(url)
    if info.type == FileType.File or (missing and missing_too):
        yield entry(url, info, named=True)
        return
    folder, pattern = url.rstrip("/"), []
    if info.type == FileType.NotFound:
        wildcard = WILDCARD.search(url)
        if wildcard is None:
            raise LynxbookError(f"Cannot read {url}: there is no such file or folder.")
        folder = url[: url.rindex("/", 0, wildcard.start())]
        pattern = url[len(folder) :].strip("/").split("/")
        filesystem, path = locate(folder)
    for info in filesystem.get_file_info(FileSelector(path, recursive=True, allow_not_found=True)):
        parts = info.path.lstrip("/").removeprefix(path.strip("/")).strip("/").split("/")
        hidden = any(part.startswith(".") for part in parts)
        if info.type == FileType.File and not hidden and _matches(parts, pattern):
            yield entry("/".join([folder, *parts]), info, named=False)


def _matches(parts: list[str], pattern: list[str]) -> bool:
    """Whether the pattern names this file, or a folder that holds it."""
    if not pattern or not parts:
        return not pattern
    if pattern[0] == "**":
        return _matches(parts, pattern[1:]) or _matches(parts[1:], pattern)
    return fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])
