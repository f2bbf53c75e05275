cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from itch.sequencing.reorder_buffer cimport Run

cdef enum:
    WINDOW = 65536
    OPENING = 1024

cdef enum:
    UNKNOWN, SAME, DIFFERENT, OUT_OF_TIME

cdef extern from *:
    const uint64_t MIXER_A "0x9E3779B97F4A7C15u", MIXER_B "0xBF58476D1CE4E5B9u"
    const uint64_t MIXER_C "0x94D049BB133111EBu", MIXER_D "0xD6E8FEB86659FD93u"

cdef struct TimeField:
    uint8_t offset, size

# `beside` is the time in a packet next to it.
cdef struct Anchor:
    int64_t seq, time, beside

@cython.final
cdef class Copies:
    cdef readonly dict disputes
    cdef readonly int64_t conflicts
    cdef uint64_t entries[OPENING + WINDOW]
    cdef TimeField time_fields[256]
    cdef Anchor oldest, newest
    cdef public int64_t ceiling  # unless it is 0, a message stamped from then on is out of time
    cdef int64_t final_end  # as the end-of-session packet gave it
    cdef int64_t closed_at  # the number after the day's last message
    cdef object dialect
    cdef uint32_t type_offset
    cdef bint little
    cdef uint64_t *entry(self, int64_t seq) noexcept nogil
    cdef bint is_misnumbered(self, const Run *run) noexcept nogil
    cdef uint64_t *find(self, const uint8_t *raw, uint32_t length) noexcept nogil
    cdef int64_t time_of(self, const Run *run) noexcept nogil
    cdef int64_t into_session(self, int64_t time) noexcept nogil
    cdef bint is_out_of_order(self, int64_t seq, int64_t time, Anchor anchor) noexcept nogil
    cdef int judge(self, const Run *run) noexcept nogil
    cdef bint is_of_next_session(self, const Run *run) noexcept nogil
    cdef int note(self, const Run *run) except -1 nogil
    cdef int note_system_event(self, int64_t end, const uint8_t *raw, uint32_t length) except -1
    cdef int dispute(self, int64_t seq, const uint8_t *better, uint32_t length) except -1
