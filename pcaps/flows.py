# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type, var-annotated"
"""Numbers the flows of a capture in order of appearance, and counts their traffic.

The hash's multipliers are random, so no capture can be made to collide. Nothing that comes out depends on
them.
"""

import os
import sys
from socket import AF_INET, AF_INET6, inet_ntop

import cython
from cython.cimports.libc.stdint import int64_t, uint32_t, uint64_t
from cython.cimports.libc.stdlib import calloc, free, realloc
from cython.cimports.pcaps.flows import KEY_WORDS, FlowEntry, FlowKey

from pcaps.base.errors import LimitError
from pcaps.packets import Address, Flow

MAX_FLOWS = 1_000_000


@cython.final
@cython.cclass
class FlowTable:
    def __cinit__(self) -> None:
        self.flows = []
        self._limit = MAX_FLOWS
        for i in range(KEY_WORDS):
            self._multipliers[i] = int.from_bytes(os.urandom(8), "little")
        self._bits = 8  # a few flows should not collide
        self._grow()

    def __dealloc__(self) -> None:
        free(self.entries)
        free(self._slots)

    def name_new_flows(self) -> None:
        """Brings `flows` up to date."""
        for number in range(len(self.flows), self._count):
            key = cython.address(self.entries[number].key)
            family, size = (AF_INET, 4) if key.version == 4 else (AF_INET6, 16)
            packed = cython.cast(cython.p_char, key.addresses)[:32]
            source = Address(sys.intern(inet_ntop(family, packed[:size])), key.ports >> 16)
            destination = Address(sys.intern(inet_ntop(family, packed[size : 2 * size])), key.ports & 0xFFFF)
            self.flows.append(Flow("udp" if key.protocol == 17 else "tcp", source, destination))

    def traffic(self) -> list[tuple[Flow, int, int]]:
        return [
            (flow, self.entries[number].packets, self.entries[number].payload_bytes)
            for number, flow in enumerate(self.flows)
        ]

    def ignore(self, number: uint32_t) -> None:
        if number >= self._count:
            raise IndexError(number)
        self.entries[number].ignored = True

    def find(self, key: cython.pointer[cython.const[FlowKey]]) -> int64_t:
        """The flow's number. A new flow is added."""
        slot = self._slot(key)
        if slot[0]:
            return slot[0] - 1
        if self._count == self._limit:
            with cython.gil:
                raise LimitError(
                    f"The capture has more than the limit of {self._limit:,} flows. Keep only the feed, "
                    "for example with `tcpdump -r IN -w OUT udp port PORT`."
                )
        entry = self.entries + self._count
        entry.key, entry.packets, entry.payload_bytes, entry.ignored = key[0], 0, 0, False
        entry.checksums = 0
        self._count += 1
        slot[0] = self._count
        if self._count >> (self._bits - 1):
            with cython.gil:
                self._grow()
        return self._count - 1

    def _slot(self, key: cython.pointer[cython.const[FlowKey]]) -> cython.pointer[uint32_t]:
        """The slot that holds the key's number plus one, or the empty one where that belongs."""
        words = cython.cast(cython.pointer[uint32_t], key)
        return self._probe(words, 5) if key.version == 4 else self._probe(words, KEY_WORDS)  # to unroll each

    def _probe(
        self, words: cython.pointer[cython.const[uint32_t]], count: cython.int
    ) -> cython.pointer[uint32_t]:
        total: uint64_t = 0
        i: cython.int
        for i in range(count):
            total += self._multipliers[i] * words[i]
        # Runs of ports would otherwise land in runs of slots.
        total = (total ^ total >> 32) * (self._multipliers[0] | 1)
        place: uint32_t = total >> (64 - self._bits)
        while self._slots[place]:
            other = cython.cast(
                cython.pointer[uint32_t], cython.address(self.entries[self._slots[place] - 1].key)
            )
            for i in range(count):
                if words[i] != other[i]:
                    break
            else:
                break
            place = (place + 1) & ((1 << self._bits) - 1)
        return self._slots + place

    def _grow(self) -> cython.int:
        """Doubles the slots. They are never more than half full."""
        capacity: cython.size_t = 1 << self._bits
        entries = realloc(self.entries, capacity * cython.sizeof(FlowEntry))
        if not entries:
            raise MemoryError
        self.entries = cython.cast(cython.pointer[FlowEntry], entries)
        slots = calloc(2 * capacity, cython.sizeof(uint32_t))
        if not slots:
            raise MemoryError
        free(self._slots)
        self._slots = cython.cast(cython.pointer[uint32_t], slots)
        self._bits += 1
        for number in range(self._count):
            self._slot(cython.address(self.entries[number].key))[0] = number + 1
        return 0
