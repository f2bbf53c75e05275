cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

# It is written and read in whole words, because a load that spans two recent stores stalls the processor.
cdef enum:
    KEY_WORDS = 11

cdef struct FlowKey:
    uint32_t protocol, version
    uint32_t ports  # the source's in the upper half
    uint32_t addresses[8]  # the source's bytes, then the destination's; IPv4 uses only two words

cdef struct FlowEntry:
    FlowKey key
    int64_t packets, payload_bytes
    int64_t checksums  # the right ones less the wrong ones
    bint ignored

@cython.final
cdef class FlowTable:
    cdef readonly list flows
    cdef FlowEntry *entries
    cdef uint32_t *_slots
    cdef uint32_t _count, _limit, _bits
    cdef uint64_t _multipliers[KEY_WORDS]

    cdef int64_t find(self, const FlowKey *key) except -1 nogil
    cdef uint32_t *_slot(self, const FlowKey *key) noexcept nogil
    cdef uint32_t *_probe(self, const uint32_t *words, int count) noexcept nogil
    cdef int _grow(self) except -1
