cimport cython
from libc.stdint cimport int64_t, uint8_t

cdef enum:
    SAMPLES = 64  # the bursts in a fit
    CHOICES = 16  # the quotes kept for each

# A burst of repricing, and how much later than it each quote that would explain it is stamped.
cdef struct Sample:
    int64_t offsets_ns[CHOICES]
    uint8_t count
    uint8_t together  # several orders made the same move, so it was not one owner's amendment

@cython.final
cdef class ClockFit:
    cdef Sample samples[SAMPLES]  # a ring
    cdef int64_t count
    cdef bint locked
    cdef int64_t offset_ns, scatter_ns, tolerance_ns
    cdef bint add(self, Sample *sample) noexcept nogil
    cdef void forget(self) noexcept nogil
    cdef Sample *recent(self, int age) noexcept nogil
    cdef void search(self, int count) noexcept nogil
    cdef void refit(self, int count) noexcept nogil
    cdef int64_t median_distance(self, int count, int64_t offset_ns) noexcept nogil
