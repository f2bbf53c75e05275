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

# The allocator that ladders share. Free blocks and chunks are two lists, linked through their first word.
cdef struct Arena:
    void **free
    void **chunks
    char *next
    char *end

cdef int adjust(
    Arena *arena, Ladder *ladder, uint32_t key, int64_t shares, int orders, Rung *after
) except -1 nogil
cdef void prefetch_level(Ladder *ladder, uint32_t key) noexcept nogil
cdef int preallocate(Arena *arena, int64_t levels) except -1 nogil
cdef void free_arena(Arena *arena) noexcept nogil
cdef void free_ladder(Ladder *ladder) noexcept nogil
