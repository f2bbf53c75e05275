"""Files that are checksummed as they are written, and verified as they are read.

The manifest keeps each file's size and CRC-32, and the value that the CRC had reached at the end of each
64 KiB block. So a reader verifies only the blocks that it needs. Parquet's own checksums are not enough: they
cover neither the headers of pages nor the footer.
"""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NotRequired, TypedDict

import pyarrow as pa
from isal.isal_zlib import crc32

from rebuild.dataset.store import DamagedFileError, Store

BLOCK_BYTES = 1 << 16  # part of the format
CRC_DIGITS = 8
STEP_BYTES = 1 << 23  # read at a time, and written between two requests for write-back


class Checksum(TypedDict):
    size: int
    crc32: str
    blocks: NotRequired[str]  # the CRC so far, at the end of each block but the last, run together


class _RunningChecksum:
    def __init__(self) -> None:
        self.size = self._crc = 0
        self._blocks: list[str] = []

    def add(self, data: Any) -> None:
        rest = memoryview(data).cast("B")
        while rest:
            if self.size and not self.size % BLOCK_BYTES:
                self._blocks.append(f"{self._crc:08x}")
            part = rest[: BLOCK_BYTES - self.size % BLOCK_BYTES]
            self._crc, self.size, rest = crc32(part, self._crc), self.size + len(part), rest[len(part) :]

    def result(self) -> Checksum:
        checksum = Checksum(size=self.size, crc32=f"{self._crc:08x}")
        if self._blocks:
            checksum["blocks"] = "".join(self._blocks)
        return checksum


def checksum_of(parts: Iterable[bytes]) -> Checksum:
    running = _RunningChecksum()
    for part in parts:
        running.add(part)
    return running.result()


class ChecksummedOutput:
    """A new file of a dataset. After `finish` it would survive a power cut."""

    def __init__(self, store: Store, relative: str) -> None:
        self._checksum, self._written_back = _RunningChecksum(), 0
        self._file = store.create(relative)
        # For fsync and fadvise: pyarrow does not expose its own descriptor.
        self._descriptor = os.open(store.path(relative), os.O_RDONLY) if store.is_local else None

    def write(self, data: Any) -> None:
        self._file.write(data)
        self._checksum.add(data)
        if self._descriptor is not None and (dirty := self._checksum.size - self._written_back) >= STEP_BYTES:
            with suppress(OSError):  # Linux starts to write these pages out, so the final sync is short
                os.posix_fadvise(self._descriptor, self._written_back, dirty, os.POSIX_FADV_DONTNEED)
            self._written_back += dirty

    def finish(self) -> Checksum:
        self._file.close()
        if self._descriptor is not None:
            os.fsync(self._descriptor)
        self.close()
        return self._checksum.result()

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
        with suppress(OSError, pa.ArrowException):
            self._file.close()


class VerifiedInput(io.RawIOBase):
    """A seekable file that returns no byte until its block has been verified."""

    def __init__(self, file: Any, path: str, checksum: Checksum) -> None:
        self._file, self._path, self._size = file, path, checksum["size"]
        self._crcs = "0" * CRC_DIGITS + checksum.get("blocks", "") + checksum["crc32"]
        self._position = self._loaded_start = 0
        self._loaded = memoryview(b"")
        if file.size() != self._size:
            raise DamagedFileError(path, f"it has {file.size():,} bytes instead of {self._size:,}")

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read_buffer(self, size: int) -> memoryview:
        start, self._position = self._position, min(self._position + size, self._size)
        self.load(start, self._position)
        return self._loaded[start - self._loaded_start : self._position - self._loaded_start]

    def read(self, size: int = -1) -> bytes:
        return bytes(self.read_buffer(self._size if size < 0 else size))

    def load(self, start: int, stop: int) -> None:
        """Reads and verifies the blocks that hold these bytes, in one request, and keeps them."""
        if start >= stop or self._loaded_start <= start < stop <= self._loaded_start + len(self._loaded):
            return
        first, end = start // BLOCK_BYTES, -(-stop // BLOCK_BYTES)
        start, stop = first * BLOCK_BYTES, min(end * BLOCK_BYTES, self._size)
        data = self._file.read_at(stop - start, start)
        if crc32(data, self._crc_before(first)) != self._crc_before(end):
            raise DamagedFileError(self._path, f"bytes {start:,} to {stop - 1:,} fail their checksum")
        self._loaded_start, self._loaded = start, memoryview(data)

    def _crc_before(self, block: int) -> int:
        return int(self._crcs[block * CRC_DIGITS : (block + 1) * CRC_DIGITS], 16)


@contextmanager
def opened(store: Store, relative: str, checksum: Checksum | None) -> Iterator[Any]:
    """A file that a manifest lists. Any failure to read or decode it becomes an error that names it.

    Files from the first release have no checksum.
    """
    path = store.path(relative)
    try:
        with store.filesystem.open_input_file(path) as file:
            yield file if checksum is None else VerifiedInput(file, path, checksum)
    except FileNotFoundError:
        raise DamagedFileError(
            path,
            "it is in its day's manifest, but is not there",
            "If the day was being replaced or compacted, try again; otherwise convert it again.",
        ) from None
    except MemoryError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        raise DamagedFileError(path, str(error).strip().rstrip(".")) from error


def verify_file(store: Store, relative: str, checksum: Checksum) -> None:
    with opened(store, relative, checksum) as file:
        while file.read_buffer(STEP_BYTES):
            pass
