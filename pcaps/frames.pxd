from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t

cdef extern from *:
    ctypedef unsigned long long uint128_t "unsigned __int128"

cdef enum:
    MAX_FRAME = 1 << 20

cdef struct Frame:
    int64_t time_ns, number
    uint32_t offset, length, source
    uint16_t link, clipped

cdef class FrameReader:
    cdef readonly str name
    cdef readonly int64_t latest_ns
    cdef readonly object rest
    cdef uint32_t _source
    cdef Frame *_frames
    cdef int64_t _count, _number, _position, _faults, _fault_position, _fault_number, _skipped
    cdef const uint8_t *data
    cdef int64_t size
    cdef bint final, lost, big_endian

    cdef int64_t scan(self) except -1 nogil
    cdef void emit(self, int64_t time_ns, int64_t at, uint32_t length, uint32_t original, uint16_t link) noexcept nogil
    cdef void skip(self, int64_t at, int64_t end) noexcept nogil

# Loads in the file's byte order. As methods, they would cost a call each.
cdef extern from *:
    """
    #define load16(reader, at) ((reader)->big_endian ? big16((reader)->data + (at)) : little16((reader)->data + (at)))
    #define load32(reader, at) ((reader)->big_endian ? big32((reader)->data + (at)) : little32((reader)->data + (at)))
    """
    uint16_t load16(FrameReader reader, int64_t at) noexcept nogil
    uint32_t load32(FrameReader reader, int64_t at) noexcept nogil
