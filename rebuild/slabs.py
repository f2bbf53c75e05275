"""Memory for a column's batches, used again once nothing refers to it.

New pages cost a fault each, which a batch that is filled by live traffic would pay for in delay.
"""

from __future__ import annotations

import mmap
import weakref
from collections import deque

import numpy as np

SPARE_SLABS = 4


class Slabs:
    """Each is an array of `rows`. Only the pages that are written take memory."""

    def __init__(self, dtype: str, rows: int) -> None:
        self._dtype, self._size = dtype, rows * np.dtype(dtype).itemsize
        self._spare: deque[mmap.mmap] = deque(maxlen=SPARE_SLABS)

    def take(self) -> np.ndarray:
        memory = self._spare.pop() if self._spare else mmap.mmap(-1, self._size, mmap.MAP_PRIVATE)
        slab = np.frombuffer(memory, self._dtype)
        weakref.finalize(slab, self._spare.append, memory).atexit = False  # an exit handler may still read it
        return slab
