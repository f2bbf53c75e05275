cimport cython
from libc.stdint cimport int64_t, uint8_t

from itch.sequencing.channels cimport Packet
from itch.sequencing.copies cimport Copies
from itch.sequencing.line_counts cimport LineCounter
from itch.sequencing.output_buffer cimport OutputBuffer
from itch.sequencing.reorder_buffer cimport ReorderBuffer, Run

cdef struct Missed:
    int64_t first, end, noticed_ns

@cython.final
cdef class Sequencer:
    cdef readonly int64_t next_sequence, known_end
    cdef readonly int64_t first_sequence  # 0 until the stream has started
    cdef readonly int64_t strays  # packets far ahead that were never confirmed
    cdef readonly int64_t unsequenced  # messages delivered with number 0
    cdef readonly int64_t last_ns
    cdef int64_t previous_ns
    cdef readonly int64_t lateness_ns  # the wait that a missed message needed
    cdef readonly bint paused
    cdef readonly Copies copies
    cdef public int64_t gap_timeout_ns
    cdef public int64_t sought_from  # a listener is still fetching the holes from here on: they do not time out
    cdef public bint superseded  # its session has a successor
    cdef bint scrubbed
    cdef int64_t max_held_bytes
    cdef int64_t sound_end  # as `known_end`, but for corrupt packets
    cdef int64_t lowest  # of the packets' sequence numbers
    cdef Missed missed[64]  # the latest holes that were given up, as a ring
    cdef public int64_t misses
    cdef readonly int64_t noticed_ns  # when `known_end` last rose
    cdef int64_t now_ns, progress_ns
    cdef int64_t recovered_from  # the start of the retransmitted messages being delivered, or 0
    cdef int64_t recovered_ns
    cdef ReorderBuffer early
    cdef ReorderBuffer damaged  # messages of packets that overrun, or are corrupt
    cdef OutputBuffer output
    cdef LineCounter lines[16]
    cdef Packet jump  # far ahead of the stream, and not yet confirmed
    cdef list jump_packets  # its copies, each with its bytes
    cdef int jump_copies  # 0 if no jump is pending
    cdef bint contradicted
    cdef int arrive(self, const uint8_t *data, const Packet *packet) except -1 nogil
    cdef int check_jump(self, const uint8_t *data, const Packet *packet) except -1
    cdef int settle_jump(self, bint accepted) except -1
    cdef int admit(self, const uint8_t *data, const Packet *packet) except -1 nogil
    cdef void note_lateness(self, Run run) noexcept nogil
    cdef int deliver(self, Run *run, int64_t stop) except -1 nogil
    cdef int drain(self, int64_t stop) except -1 nogil
    cdef int expire(self, int64_t now_ns) except -1 nogil
    cdef int skip_hole(self, int64_t stop, int64_t now_ns) except -1 nogil
    cdef int report_loss(self, int64_t end, int64_t noticed_ns) except -1
    cdef int end_recovery(self) except -1
