# cython: language_level=3, cdivision=False
# mypy: disable-error-code="has-type"
"""A growable array of C structs for compiled code, which takes the GIL only to grow."""

import mmap
from contextlib import suppress
from typing import Any

import cython
import numpy as np
from cython.cimports.pcaps.base.huge_pages import touch_pages

FIRST_CAPACITY = 1024
HUGE_PAGE = 2 << 20


def _extended(pages: mmap.mmap | None, size: int) -> mmap.mmap:
    """The pages' bytes, then zeros. A large array is read at random, so it gets whole huge pages."""
    is_large = size >= HUGE_PAGE // 4
    size += -size % HUGE_PAGE if is_large else 0
    if pages and len(pages) >= HUGE_PAGE:
        with suppress(BufferError, SystemError):  # a view of them is in use, or the system has no mremap
            pages.resize(size)  # moves them, where a copy would take as many new ones
            return pages
    grown = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    if is_large:
        with suppress(AttributeError, OSError):  # only some kernels have them
            grown.madvise(mmap.MADV_HUGEPAGE)
    grown.write(pages or b"")
    return grown


class Vector:
    """An array whose new memory is zeroed. Growing it invalidates pointers into `data`.

    Cython has no generics, so each owner's .pxd gives its vectors typed, inline accessors.
    """

    def __init__(self, record: Any) -> None:
        """`record` is a dtype, or the size of a C struct."""
        self._dtype = np.dtype((np.void, record) if isinstance(record, int) else record)
        self._width = self._dtype.itemsize
        self.reserve(1)

    def filled(self) -> np.ndarray:
        return np.frombuffer(self._pages, self._dtype, self.count)

    def take(self) -> np.ndarray:
        """Returns the records appended since the last call. The next append overwrites them."""
        taken = self.filled()
        self.count = 0
        return taken

    def prepare(self, count: cython.Py_ssize_t) -> None:
        self.reserve(count)
        touch_pages(self.data, self.capacity * self._width)

    def reserve(self, count: cython.Py_ssize_t) -> cython.int:
        if count > self.capacity:
            with cython.gil:
                self.grow(max(count, 2 * self.capacity, FIRST_CAPACITY))
        return 0

    def grow(self, capacity: int) -> None:
        """Reallocates. Kept out of `reserve`, where Python variables would take the GIL at every call."""
        self._pages, self.capacity = _extended(self._pages, capacity * self._width), capacity
        address: cython.size_t = np.frombuffer(self._pages, np.uint8).ctypes.data
        self.data = cython.cast(cython.p_char, address)

    def append(self) -> cython.p_void:
        self.reserve(self.count + 1)
        self.count += 1
        return self.data + (self.count - 1) * self._width
