from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

# It has no padding, so that two keys can be compared as bytes.
cdef struct FlowKey:
    uint8_t source[16]
    uint8_t destination[16]
    uint16_t source_port, destination_port, protocol, version

cdef struct FlowEntry:
    FlowKey key
    int64_t packets, payload_bytes
    bint ignored

cdef class FlowTable:
    cdef readonly list flows
    cdef FlowEntry *entries
    cdef uint32_t *_slots
    cdef uint32_t _count, _limit, _bits
    cdef uint64_t _multipliers[10]

    cdef int64_t find(self, const FlowKey *key) except -1 nogil
    cdef uint32_t *_slot(self, const FlowKey *key) noexcept nogil
    cdef int _grow(self) except -1
