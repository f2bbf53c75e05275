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
    cdef object _rest
    cdef uint32_t _source
    cdef Frame *_frames
    cdef int64_t _count, _number, _position, _faults, _fault_position, _fault_number, _skipped
    cdef const uint8_t *data
    cdef int64_t size
    cdef bint final, lost, big_endian

    cdef int64_t scan(self) except -1 nogil
    cdef void emit(self, int64_t time_ns, int64_t at, uint32_t length, uint32_t original, uint16_t link) noexcept nogil
    cdef void skip(self, int64_t at, int64_t end) noexcept nogil
    cdef uint16_t load16(self, int64_t at) noexcept nogil
    cdef uint32_t load32(self, int64_t at) noexcept nogil
