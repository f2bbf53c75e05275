"""An input's content, read and decompressed ahead on a thread of its own.

Everything before a fault in a compressed stream is delivered. A codec drops the output of the call that
fails, so a file that can be read again is then decompressed once more, a byte at a time near the fault.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from io import BufferedReader
from itertools import chain, islice

import numpy as np

from pcaps.base.errors import Damage, LimitError, LynxbookError
from pcaps.base.threads import ReadAhead
from pcaps.files.compression import BrokenStreamError, compression_of, decompress

CHUNK = 1 << 20
HEAD = 1 << 16


class Chunks(AbstractContextManager["Chunks"]):
    """Iterates once over the decompressed bytes of an input, in chunks that the receiver may keep.

    `head` is the first 64 KB, which iterating gives again. `stored_position` counts the stored bytes
    behind the chunks given so far. `damage` is set at the end, if the compressed stream was broken.
    `path` is given for a regular local file.
    """

    def __init__(
        self, name: str, blocks: Callable[..., Iterator[bytes]], rereadable: bool, path: str | None = None
    ) -> None:
        self.compression: str | None = None
        self.stored_position = 0
        self.damage: Damage | None = None
        self._name, self._blocks, self._rereadable = name, blocks, rereadable
        self._read, self._path = 0, path
        self._file: BufferedReader | None = None
        self._ahead = ReadAhead(self._chunks(), f"read {name}", may_block=not rereadable)
        with closing(self._content(HEAD, lambda: blocks(HEAD, keep=True))) as content:
            self.head = next(_gathered(content, HEAD), b"")[:HEAD]

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[bytes]:
        for chunk, position in self._ahead:
            self.stored_position = position
            yield chunk
        self.stored_position = self._read

    def append_to(self, rest: np.ndarray, count: int = 1) -> np.ndarray:
        """A new array of `rest` and up to `count` more chunks. It is no longer than `rest` only at the end.

        An uncompressed local file is read straight into it, on the caller's thread.
        """
        if self.compression or not self._path:
            return np.concatenate([rest, *[np.frombuffer(chunk, np.uint8) for chunk in islice(self, count)]])
        buffer = np.empty(len(rest) + count * CHUNK, np.uint8)
        buffer[: len(rest)] = rest
        with _read_errors(self._name):
            self._file = self._file or open(self._path, "rb")  # noqa: SIM115 (see close)
            size = self._file.readinto(buffer[len(rest) :].data)
        self.stored_position += size
        return buffer[: len(rest) + size]

    def close(self) -> None:
        self._ahead.close()
        if self._file:
            self._file.close()

    def _chunks(self) -> Generator[tuple[bytes, int], None, None]:
        with closing(self._content(CHUNK, lambda: self._blocks(CHUNK))) as content:
            for chunk in _gathered(content, (CHUNK + 1) // 2):
                yield chunk, self._read

    def _content(self, size: int, blocks: Callable[[], Iterator[bytes]]) -> Generator[bytes, None, None]:
        with _read_errors(self._name):
            stored = self._counted(blocks())
            first = next(stored, b"")
            self.compression = self.compression or compression_of(first)
            if self.compression is None:
                yield from chain([first], stored)
                return
            given = 0
            try:
                for piece in decompress(chain([first], stored), self.compression, size):
                    given += len(piece)
                    yield piece
            except BrokenStreamError as fault:
                if not fault.cut and self._rereadable:
                    fault = yield from _salvage(blocks(), self.compression, size, fault, given)
                self.damage = _damage(self._name, self.compression, fault)

    def _counted(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        self._read = 0
        for block in blocks:
            self._read += len(block)
            yield block


@contextmanager
def _read_errors(name: str) -> Iterator[None]:
    try:
        yield
    except LimitError as error:
        raise LimitError(f"Cannot read {name}: {error}. Decompress it first.") from None
    except OSError as error:
        raise LynxbookError(f"Cannot read {name}: {error.strerror or error}.") from None


def _gathered(pieces: Iterator[bytes], size: int) -> Iterator[bytes]:
    """Joins small pieces, such as those of a file with many members, until each is at least `size`."""
    buffer = bytearray()
    for piece in pieces:
        if not buffer and len(piece) >= size:
            yield piece
            continue
        buffer += piece
        if len(buffer) >= size:
            yield bytes(buffer)
            buffer.clear()
    if buffer:
        yield bytes(buffer)


def _salvage(
    blocks: Iterator[bytes], compression: str, size: int, fault: BrokenStreamError, given: int
) -> Generator[bytes, None, BrokenStreamError]:
    """Yields the content between the first `given` bytes and the fault. Returns the exact fault."""

    def singly_near_the_fault() -> Iterator[bytes]:
        position = 0
        for block in blocks:
            whole = max(fault.position - position, 0)
            yield block[:whole]
            yield from (block[at : at + 1] for at in range(whole, len(block)))
            position += len(block)

    try:
        for piece in decompress(singly_near_the_fault(), compression, size):
            if len(piece) > given:
                yield piece[given:]
            given = max(given - len(piece), 0)
    except BrokenStreamError as exact:
        return fault if exact.cut else exact
    return fault


def _damage(name: str, compression: str, fault: BrokenStreamError) -> Damage:
    if fault.cut:
        return Damage("cut_file", f"{name}: the {compression} stream is cut short at byte {fault.position:,}")
    return Damage(
        "corrupt_stream",
        f"{name}: the {compression} stream fails at byte {fault.position:,} ({fault}). "
        "Nothing after that could be read, and the fault itself may lie earlier",
    )
