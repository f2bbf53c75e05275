cimport cython
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

# An empty slot has no shares.
cdef struct Order:
    int64_t number
    uint32_t price, shares, handle
    int32_t broker, instrument
    int8_t side
    uint8_t odd_lot

# `arrival` orders the queue, and is 0 while the handle is free.
cdef struct Ticket:
    int64_t number, arrival
    int32_t instrument
    uint32_t next_free

@cython.final
cdef class Resting:
    cdef Order *slots
    cdef Ticket *tickets
    cdef uint64_t mask, seed
    cdef readonly int64_t count, arrivals, limit
    cdef uint32_t handles, free_handle
    cdef Order *home(self, int64_t number) noexcept nogil
    cdef Order *find(self, int64_t number) noexcept nogil
    cdef int reserve(self) except -1 nogil
    cdef int resize(self, uint64_t size) except -1
    cdef uint32_t new_handle(self) noexcept nogil
    cdef void enqueue(self, Order *order) noexcept nogil
    cdef void vacate(self, Order *order) noexcept nogil
    cdef void release(self, uint32_t handle) noexcept nogil
    cdef object in_queue_order(self, int32_t instrument, int64_t before, bint grouped=*)
