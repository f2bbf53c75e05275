cimport cython
from libc.stdint cimport int8_t, int64_t, uint32_t

from rebuild.lynx.market cimport Findings, Market
from rebuild.lynx.vector cimport Vector
from rebuild.records cimport Change, Trade

cdef enum:
    PROVEN = 1

# Why an order is known to be held back.
cdef struct Proof:
    uint32_t executable  # a price that it could trade at
    uint32_t near  # its own side of the NBBO then, or 0
    int8_t evidence
    int64_t confirmed_ns  # the last change at which the proof still held

@cython.final
cdef class DisplayTags:
    # Both by handle. Every change reads a state, so it is kept small, apart from the rarely needed proof:
    # `Market.moves` when the order took its display price, shifted left one bit, plus PROVEN.
    cdef Vector states, proofs
    cdef int make_room(self, uint32_t handle) except -1 nogil
    cdef void tag(
        self, Change *change, Trade *trade, Market *market, Findings *found, int position, bint believed
    ) noexcept nogil

    cdef inline uint32_t *state(self, uint32_t handle) noexcept nogil:
        return <uint32_t *>self.states.data + handle
    cdef inline Proof *proof(self, uint32_t handle) noexcept nogil:
        return <Proof *>self.proofs.data + handle
    cdef inline bint is_unmoved(self, uint32_t handle, Market *market) noexcept nogil:
        """Whether the order took its price before the NBBO last moved."""
        return self.state(handle)[0] >> 1 != market.moves
