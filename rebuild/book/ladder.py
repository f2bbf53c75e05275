# cython: language_level=3
# mypy: disable-error-code="name-defined"
# ruff: noqa: F821
"""The price levels (rungs) of one side of one book, sorted so that the best has the highest key.

Most changes are near the best price, so levels are kept in an array with the best last. Inserting into one
long array takes time in proportion to the depth, so it is cut into blocks: `top`, and the `lower` ones,
worst first. `top` is empty only if the whole ladder is.

The list of blocks has the same problem. So a block that empties more than MAX_SHIFT entries from the top
stays listed as a spare, and a new block reuses a nearby spare. If there is none, the list is shifted once to
make MAX_SHIFT of them.
"""

import cython
from cython.cimports.libc.stdint import int64_t, uint32_t
from cython.cimports.libc.stdlib import free, realloc
from cython.cimports.libc.string import memcpy, memmove
from cython.cimports.pcaps.base.huge_pages import free_pages, zeroed_pages
from cython.cimports.pcaps.base.intrinsics import prefetch

BLOCK = cython.declare(uint32_t, 16)  # levels
MAX_SHIFT = cython.declare(uint32_t, 512)  # blocks
CHUNK = cython.declare(uint32_t, 4 << 20)  # bytes


def adjust(
    arena: cython.pointer[Arena],
    ladder: cython.pointer[Ladder],
    key: uint32_t,
    shares: int64_t,
    orders: cython.int,
    after: cython.pointer[Rung],
) -> cython.int:
    """Adds shares and orders to a level, creating or removing it as needed. `after` gets the new totals."""
    block: cython.pointer[Block] = block_of(ladder, key)
    rungs: cython.pointer[Rung] = block.rungs
    index: uint32_t = block.count
    while index and rungs[index - 1].key > key:
        index -= 1

    if index and rungs[index - 1].key == key:
        shares += rungs[index - 1].shares
        orders += rungs[index - 1].orders
        rungs[index - 1].shares = after.shares = shares
        rungs[index - 1].orders = after.orders = orders
        if orders == 0:
            memmove(rungs + index - 1, rungs + index, (block.count - index) * cython.sizeof(Rung))
            block.count -= 1
            if block.count == 0 and ladder.lower_count:
                drop(arena, ladder, block)
        return 0
    if rungs == cython.NULL:
        allocate(arena, block)
        rungs = block.rungs
    elif block.count == BLOCK:
        split(arena, ladder, block)
        return adjust(arena, ladder, key, shares, orders, after)
    memmove(rungs + index + 1, rungs + index, (block.count - index) * cython.sizeof(Rung))
    block.count += 1
    rungs[index].key, rungs[index].orders, rungs[index].shares = key, orders, shares
    after.orders, after.shares = orders, shares
    return 0


def prefetch_level(ladder: cython.pointer[Ladder], key: uint32_t) -> cython.void:
    """Prefetches the block that `adjust` will search for this key."""
    block: cython.pointer[Block] = block_of(ladder, key)
    if block.count:
        prefetch(block.rungs + block.count - 1)
        prefetch(block.rungs + 2 * block.count // 3)
        prefetch(block.rungs + block.count // 3)
        prefetch(block.rungs)


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def block_of(ladder: cython.pointer[Ladder], key: uint32_t) -> cython.pointer[Block]:
    if key >= ladder.top.floor:
        return cython.address(ladder.top)
    block: cython.pointer[Block] = ladder.lower
    span: uint32_t = ladder.lower_count
    while span > 1:
        block += (span // 2) * (block[span // 2].floor <= key)
        span -= span // 2
    return block


def free_ladder(ladder: cython.pointer[Ladder]) -> cython.void:
    free(ladder.lower)


def preallocate(arena: cython.pointer[Arena], levels: int64_t) -> cython.int:
    """Allocates free blocks for this many levels, assuming that blocks are half full."""
    block = cython.declare(Block)
    reserved: cython.pp_void = cython.NULL
    for _ in range(2 * levels // BLOCK):
        allocate(arena, cython.address(block))
        cython.cast(cython.pp_void, block.rungs)[0] = reserved
        reserved = cython.cast(cython.pp_void, block.rungs)
    while reserved:  # reversed, so that they are used in order of address
        freed: cython.pp_void = reserved
        reserved = cython.cast(cython.pp_void, freed[0])
        freed[0], arena.free = arena.free, freed
    return 0


def free_arena(arena: cython.pointer[Arena]) -> cython.void:
    while chunk := arena.chunks:
        arena.chunks = cython.cast(cython.pp_void, chunk[0])
        free_pages(chunk, CHUNK)


@cython.cfunc
@cython.nogil
@cython.exceptval(-1)
def allocate(arena: cython.pointer[Arena], block: cython.pointer[Block]) -> cython.int:
    """Gives the block memory for its levels. It comes from huge pages, because access is random."""
    if arena.free:
        block.rungs = cython.cast(cython.pointer[Rung], arena.free)
        arena.free = cython.cast(cython.pp_void, arena.free[0])
        return 0
    if arena.next == arena.end:
        chunk = cython.cast(cython.pp_void, zeroed_pages(CHUNK))
        if chunk == cython.NULL:
            raise MemoryError
        chunk[0], arena.chunks = arena.chunks, chunk
        arena.end = cython.cast(cython.p_char, chunk) + CHUNK
        arena.next = arena.end - CHUNK + BLOCK * cython.sizeof(Rung)
    block.rungs = cython.cast(cython.pointer[Rung], arena.next)
    arena.next += BLOCK * cython.sizeof(Rung)
    return 0


@cython.cfunc
@cython.nogil
@cython.exceptval(-1)
def split(
    arena: cython.pointer[Arena], ladder: cython.pointer[Ladder], block: cython.pointer[Block]
) -> cython.int:
    """Moves the worse half of a full block into a new one beneath it."""
    is_top: cython.bint = block == cython.address(ladder.top)
    better: Block = Block(cython.NULL, BLOCK // 2, 0)
    allocate(arena, cython.address(better))
    index: uint32_t = insert_entry(ladder, ladder.lower_count if is_top else block - ladder.lower)
    block = cython.address(ladder.top) if is_top else ladder.lower + index + 1
    ladder.lower[index] = Block(block.rungs, BLOCK // 2, block.floor)
    ladder.lower[0].floor = 0
    memcpy(better.rungs, block.rungs + BLOCK // 2, BLOCK // 2 * cython.sizeof(Rung))
    better.floor = better.rungs[0].key
    block[0] = better
    return 0


@cython.cfunc
@cython.nogil
@cython.exceptval(-1)
def insert_entry(ladder: cython.pointer[Ladder], index: uint32_t) -> int64_t:
    """Makes a free entry in `lower` just beneath the one now at `index`, and returns its index."""
    above: uint32_t = ladder.lower_count - index
    count: uint32_t = 1
    i: uint32_t
    if above > MAX_SHIFT:
        for i in range(min(index, MAX_SHIFT)):
            spare: cython.pointer[Block] = ladder.lower + index - 1 - i
            if not spare.count:
                memmove(spare, spare + 1, i * cython.sizeof(Block))
                return index - 1
        count = MAX_SHIFT
    if ladder.lower_count + count > ladder.lower_capacity:
        capacity: uint32_t = 2 * ladder.lower_capacity + count + 3
        lower = cython.cast(cython.pointer[Block], realloc(ladder.lower, capacity * cython.sizeof(Block)))
        if lower == cython.NULL:
            raise MemoryError
        ladder.lower, ladder.lower_capacity = lower, capacity
    memmove(ladder.lower + index + count, ladder.lower + index, above * cython.sizeof(Block))
    for i in range(index, index + count - 1):
        ladder.lower[i] = Block(cython.NULL, 0, ladder.lower[index + count].floor)
    ladder.lower_count += count
    return index + count - 1


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def drop(
    arena: cython.pointer[Arena], ladder: cython.pointer[Ladder], block: cython.pointer[Block]
) -> cython.void:
    """Frees an empty block. Unless it stays as a spare, a neighbour takes over its keys."""
    freed = cython.cast(cython.pp_void, block.rungs)
    freed[0], arena.free = arena.free, freed
    block.rungs = cython.NULL
    if block == cython.address(ladder.top):
        while not ladder.top.count and ladder.lower_count:
            ladder.lower_count -= 1
            ladder.top = ladder.lower[ladder.lower_count]
    elif ladder.lower + ladder.lower_count - block <= MAX_SHIFT:
        ladder.lower_count -= 1
        memmove(block, block + 1, (ladder.lower + ladder.lower_count - block) * cython.sizeof(Block))
        (ladder.lower if ladder.lower_count else cython.address(ladder.top)).floor = 0
