# cython: language_level=3
# mypy: disable-error-code="name-defined, valid-type, var-annotated"
# ruff: noqa: F821
"""Gathers runs of messages into `Messages` batches, in order with the other events of a stream.

Its buffers are only ever appended to, so a batch stays valid for as long as anyone holds it.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports.itch.sequencing.channels import Packet
from cython.cimports.itch.sequencing.reorder_buffer import length_at, read_run
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t
from cython.cimports.libc.string import memcpy

from itch.events import MESSAGE, Messages


class OutputBuffer:
    def __init__(self) -> None:
        self.events = []
        self.renew(0, 0)

    def put(self, run: cython.pointer[cython.const[Run]], numbered: cython.bint) -> cython.int:
        count: cython.Py_ssize_t = run.end - run.first
        if self.used + run.size > self.bytes.shape[0] or self.count + count > self.messages.shape[0]:
            with cython.gil:
                self.renew(max(run.size, 3 << 20), max(count, 1 << 17))
        memcpy(cython.address(self.bytes[self.used]), run.blocks, run.size)
        message: cython.pointer[Message] = cython.address(self.messages[self.count])
        prefix: uint32_t = run.layout
        at: uint32_t = 0
        i: int64_t
        for i in range(count):
            length: uint32_t = length_at(run.blocks + at, prefix)
            message[i].seq = run.first + i if numbered else 0
            message[i].recv_ns = run.time_ns
            message[i].offset, message[i].length = self.used + at + prefix, length
            at += prefix + length
        self.used += run.size
        self.count += count
        return 0

    def renew(self, size: cython.Py_ssize_t, count: cython.Py_ssize_t) -> cython.int:
        self.add_event(None)
        self.data, self.index = np.empty(size, np.uint8), np.empty(count, MESSAGE)
        self.bytes, self.messages = self.data, self.index
        self.used = self.count = self.sent = 0
        return 0

    def add_event(self, event: Any) -> cython.int:
        """Adds an event after the messages so far."""
        if self.sent < self.count:
            self.events.append(Messages(self.data, self.index[self.sent : self.count]))
            self.sent = self.count
        if event is not None:
            self.events.append(event)
        return 0

    def take(self) -> list:
        self.add_event(None)
        events, self.events = self.events, []
        return events


def unpack(data: cython.const[uint8_t][::1], records: np.ndarray) -> list[Messages]:
    """The messages of those PACKET records of `data`, as they come, with no sequencing."""
    packets: cython.const[Packet][:] = records
    output: OutputBuffer = OutputBuffer()
    run = cython.declare(Run)
    output.renew(records["size"].sum(), records["messages"].sum())
    i: cython.Py_ssize_t
    for i in range(packets.shape[0]):
        if packets[i].count:
            read_run(cython.address(data[0]), cython.address(packets[i]), cython.address(run))
            output.put(cython.address(run), True)
    return output.take()
