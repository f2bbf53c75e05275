from libc.stdint cimport int64_t, uint32_t

cdef struct Rung:
    uint32_t key, orders
    int64_t shares

# Every key in a block is at least its `floor`, and less than the next block's.
cdef struct Block:
    Rung *rungs
    uint32_t count, floor

cdef struct Ladder:
    Block top
    Block *lower
    uint32_t lower_count, lower_capacity

cdef int adjust(Ladder *ladder, uint32_t key, int64_t shares, int orders, Rung *after) except -1 nogil
cdef void dismantle(Ladder *ladder) noexcept nogil
