# cython: language_level=3
# mypy: disable-error-code="valid-type"
"""The best price levels of one book after each change, as rows of LOBSTER's book file."""

import cython
import numpy as np
from cython.cimports.libc.stdint import UINT32_MAX, int64_t, uint32_t
from cython.cimports.rebuild.book.ladder import Arena, Block, Ladder, Rung, adjust, free_arena, free_ladder

NO_PRICE = cython.declare(int64_t, 9_999_999_999)


@cython.final
@cython.cclass
class DepthRows:
    arena: Arena
    bids: Ladder
    asks: Ladder  # keyed by complemented price, so that the best ask has the highest key
    depth: cython.Py_ssize_t

    def __init__(self, depth: int) -> None:
        if depth < 1:
            raise ValueError("the depth is at least 1")
        self.depth = depth

    def __dealloc__(self) -> None:
        free_arena(cython.address(self.arena))
        free_ladder(cython.address(self.bids))
        free_ladder(cython.address(self.asks))

    def apply(self, changes: cython.const[int64_t][:, ::1]) -> tuple[np.ndarray, np.ndarray]:
        """Applies the changes. Returns which were within the depth, and a book row after each of those.

        A change is a direction (1 buy, -1 sell), a price, and the shares and orders that it adds to that
        level. One that adds nothing is always within the depth.
        """
        if changes.shape[1] != 4:
            raise ValueError("a change has four fields")
        within = np.zeros(changes.shape[0], np.uint8)
        rows = np.empty((changes.shape[0], 4 * self.depth), np.int64)
        listed: cython.uchar[::1] = within
        out: int64_t[:, ::1] = rows
        count: cython.Py_ssize_t = 0
        i: cython.Py_ssize_t
        after = cython.declare(Rung)
        with cython.nogil:
            for i in range(changes.shape[0]):
                direction: int64_t = changes[i, 0]
                price: uint32_t = changes[i, 1]
                if changes[i, 2]:
                    side: cython.pointer[Ladder] = cython.address(self.asks)
                    if direction > 0:
                        side = cython.address(self.bids)
                    adjust(
                        cython.address(self.arena),
                        side,
                        price if direction > 0 else ~price,
                        changes[i, 2],
                        changes[i, 3],
                        cython.address(after),
                    )
                row: cython.p_longlong = cython.cast(cython.p_longlong, cython.address(out[count, 0]))
                last_ask: int64_t = self.fill(cython.address(self.asks), UINT32_MAX, NO_PRICE, row)
                last_bid: int64_t = self.fill(cython.address(self.bids), 0, -NO_PRICE, row + 2)
                if not changes[i, 2] or (price >= last_bid if direction > 0 else price <= last_ask):
                    listed[i] = True
                    count += 1
        return within.view(bool), rows[:count]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def fill(
        self, ladder: cython.pointer[Ladder], flip: uint32_t, empty: int64_t, row: cython.p_longlong
    ) -> int64_t:
        """Writes one side's prices and sizes into `row`, and returns the deepest level's price."""
        block: cython.pointer[Block] = cython.address(ladder.top)
        lower: uint32_t = ladder.lower_count
        index: uint32_t = block.count
        level: cython.Py_ssize_t
        for level in range(self.depth):
            while not index and lower:
                lower -= 1
                block = ladder.lower + lower
                index = block.count
            if index:
                index -= 1
                row[4 * level], row[4 * level + 1] = block.rungs[index].key ^ flip, block.rungs[index].shares
            else:
                row[4 * level], row[4 * level + 1] = empty, 0
        return row[4 * self.depth - 4]
