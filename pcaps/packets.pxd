from libc.stdint cimport int64_t, uint32_t

cdef struct Datagram:
    int64_t time_ns
    uint32_t offset
    uint32_t length
    uint32_t flow
    uint32_t clipped
