"""Memory for a table's batches, used again once nothing refers to it.

New pages cost a fault each, which a batch that is filled by live traffic would pay for in delay.
"""

from __future__ import annotations

import mmap
import weakref
from collections import deque
from collections.abc import Mapping

import numpy as np

SPARE_SLABS = 4
ALIGNMENT = 64


class Slabs:
    """Each slab has an array of `rows` for each of `dtypes`. Only the pages that are written take memory."""

    def __init__(self, dtypes: Mapping[str, str], rows: int) -> None:
        self._spare: deque[mmap.mmap] = deque(maxlen=SPARE_SLABS)
        self._places: dict[str, tuple[slice, str]] = {}
        self._size = 0
        for name, dtype in dtypes.items():
            size = rows * np.dtype(dtype).itemsize
            self._places[name] = slice(self._size, self._size + size), dtype
            # One more line, so that the columns' rows do not all fall in the same set of the cache.
            self._size += size + -size % ALIGNMENT + ALIGNMENT

    def take(self) -> dict[str, np.ndarray]:
        memory = self._spare.pop() if self._spare else mmap.mmap(-1, self._size, mmap.MAP_PRIVATE)
        slab = np.frombuffer(memory, np.uint8)
        weakref.finalize(slab, self._spare.append, memory)
        return {name: slab[place].view(dtype) for name, (place, dtype) in self._places.items()}
