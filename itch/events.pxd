# events.py and layout.py describe these.
from libc.stdint cimport int64_t, uint32_t

cdef enum:
    ADD, EXECUTE, CANCEL, DELETE, REPLACE, TRADE, BUST, AMEND, STATUS, DIRECTORY, QUOTE, OTHER

cdef enum:
    NOTHING, HALT, RESUME, HALT_ALL, RESUME_ALL, OPEN, CLOSE, END

cdef struct Message:
    int64_t seq, recv_ns
    uint32_t offset, length
