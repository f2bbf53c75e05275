# cython: language_level=3
# mypy: disable-error-code="name-defined"
# ruff: noqa: F821
"""The price levels of one side of one book, sorted so that the best has the highest key.

Most changes are near the best price, so the levels are an array with the best last. One array would
cost time in proportion to the depth, so it is cut into blocks: `top`, and the `lower` ones, worst
first. No block is empty unless the whole ladder is.
"""

import cython
from cython.cimports.libc.stdint import int64_t, uint32_t
from cython.cimports.libc.stdlib import free, malloc, realloc
from cython.cimports.libc.string import memcpy, memmove

BLOCK = cython.declare(uint32_t, 32)


def adjust(
    ladder: cython.pointer[Ladder],
    key: uint32_t,
    shares: int64_t,
    orders: cython.int,
    after: cython.pointer[Rung],
) -> cython.int:
    """Adds to a level, making or removing it as needed. `after` is what the level has become."""
    block: cython.pointer[Block] = cython.address(ladder.top)
    if key < block.floor:
        block = ladder.lower
        span: uint32_t = ladder.lower_count
        while span > 1:
            block += span // 2 if block[span // 2].floor <= key else 0
            span -= span // 2
    rungs: cython.pointer[Rung] = block.rungs
    place: uint32_t = block.count
    while place and rungs[place - 1].key > key:
        place -= 1

    if place and rungs[place - 1].key == key:
        rungs[place - 1].shares += shares
        rungs[place - 1].orders += orders
        after[0] = rungs[place - 1]
        if after.orders == 0:
            memmove(rungs + place - 1, rungs + place, (block.count - place) * cython.sizeof(Rung))
            block.count -= 1
            if block.count == 0 and ladder.lower_count:
                drop(ladder, block)
        return 0
    if rungs == cython.NULL:
        allocate(block)
        rungs = block.rungs
    elif block.count == BLOCK:
        split(ladder, block)
        return adjust(ladder, key, shares, orders, after)
    memmove(rungs + place + 1, rungs + place, (block.count - place) * cython.sizeof(Rung))
    block.count += 1
    rungs[place] = after[0] = Rung(key, orders, shares)
    return 0


def dismantle(ladder: cython.pointer[Ladder]) -> cython.void:
    i: uint32_t
    for i in range(ladder.lower_count):
        free(ladder.lower[i].rungs)
    free(ladder.lower)
    free(ladder.top.rungs)


@cython.cfunc
@cython.nogil
@cython.exceptval(-1)
def allocate(block: cython.pointer[Block]) -> cython.int:
    block.rungs = cython.cast(cython.pointer[Rung], malloc(BLOCK * cython.sizeof(Rung)))
    if block.rungs == cython.NULL:
        raise MemoryError
    return 0


@cython.cfunc
@cython.nogil
@cython.exceptval(-1)
def split(ladder: cython.pointer[Ladder], block: cython.pointer[Block]) -> cython.int:
    """Moves the worse half of a full block into a new one beneath it."""
    is_top: cython.bint = block == cython.address(ladder.top)
    place: uint32_t = ladder.lower_count if is_top else block - ladder.lower
    if ladder.lower_count == ladder.lower_capacity:
        capacity: uint32_t = 2 * ladder.lower_capacity + 4
        lower = cython.cast(cython.pointer[Block], realloc(ladder.lower, capacity * cython.sizeof(Block)))
        if lower == cython.NULL:
            raise MemoryError
        ladder.lower, ladder.lower_capacity = lower, capacity
    better: Block = Block(cython.NULL, BLOCK // 2, 0)
    allocate(cython.address(better))
    memmove(
        ladder.lower + place + 1, ladder.lower + place, (ladder.lower_count - place) * cython.sizeof(Block)
    )
    ladder.lower_count += 1
    block = cython.address(ladder.top) if is_top else ladder.lower + place + 1
    ladder.lower[place] = Block(block.rungs, BLOCK // 2, block.floor)
    memcpy(better.rungs, block.rungs + BLOCK // 2, BLOCK // 2 * cython.sizeof(Rung))
    better.floor = better.rungs[0].key
    block[0] = better
    return 0


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def drop(ladder: cython.pointer[Ladder], block: cython.pointer[Block]) -> cython.void:
    """Removes an empty block. A neighbour takes over its keys."""
    free(block.rungs)
    ladder.lower_count -= 1
    if block == cython.address(ladder.top):
        ladder.top = ladder.lower[ladder.lower_count]
        return
    memmove(block, block + 1, (ladder.lower + ladder.lower_count - block) * cython.sizeof(Block))
    (ladder.lower if ladder.lower_count else cython.address(ladder.top)).floor = 0
