from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint32_t

cdef enum:
    UNSURE = -2  # as evidence: the order may have been at the cap. It gets a row only if hindsight says more

cdef enum:
    NO_LEAD = -32768
    UNPROVABLE = 32767  # a `lead` that no offset exceeds, so the stretch can never be `reached`

cdef enum:  # an order's place in the LevelIndex
    GONE, INDEXED, SET_ASIDE

# A period that an order spent at one price, at the cap or perhaps at it.
cdef struct Stretch:
    int64_t order, start_ns
    int64_t end_ns  # INT64_MIN while it is open
    uint32_t price, executable

# A resting order. One cache line. Links are indices plus 1, and 0 is none.
cdef struct Resting:
    Stretch stretch  # its latest
    uint32_t previous, next  # in the LevelIndex
    uint32_t last_waiting  # its last stretch that waits in `Hindsight`
    uint32_t limit  # its limit is at least as aggressive as this
    int32_t slot, broker
    int16_t offset  # if it is a peg, its offset is at least this many ticks
    int16_t lead  # the most ticks that its display was ahead of its side of the NBBO, in this stretch
    int8_t side, evidence
    uint8_t place
    uint8_t flags

cdef enum:
    GUESSED = 1  # `limit` rests on a guess that a move was not its owner's amendment
    LAPSED = 2  # the cap has left it since the last message about it
    LEFT_BEHIND = 4  # the cap went ahead as its stretch ended, and it has not followed
