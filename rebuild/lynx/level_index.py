# cython: language_level=3
# mypy: disable-error-code="attr-defined, has-type"
"""Finds the resting orders at a symbol, side and price, for when the cap reaches or leaves them.

They are kept in hash chains, which levels share if their hashes collide. The chains cost several cache misses
a change, so they are kept only while `active`.
"""

import cython
from cython.cimports.libc.stdint import int32_t, uint32_t, uint64_t
from cython.cimports.libc.string import memset
from cython.cimports.pcaps.base.intrinsics import hash64
from cython.cimports.rebuild.lynx.stretch import INDEXED, Resting
from cython.cimports.rebuild.lynx.vector import Vector


class LevelIndex:
    def __init__(self, active: bool) -> None:
        self.orders, self.chains = Vector(cython.sizeof(Resting)), Vector(cython.sizeof(uint32_t))
        self.active = active

    def make_room(self, handle: cython.Py_ssize_t) -> cython.int:
        """Grows the tables and rehashes. A level's orders stay in order, so growth never reorders rows."""
        self.orders.reserve(handle + 1)
        if not self.active:
            return 0
        stacked: uint32_t = 0  # every chained order, last first
        order: cython.pointer[Resting]
        chain: cython.Py_ssize_t
        for chain in range(self.chains.capacity):
            first: cython.pointer[uint32_t] = self.chain_at(chain)
            while first[0]:
                order = self.linked(first[0])
                stacked, first[0], order.next = first[0], order.next, stacked
        self.chains.reserve(2 * self.orders.capacity)
        while stacked:
            order = self.linked(stacked)
            stacked = order.next
            self.add(order)
        return 0

    def set_active(self, active: cython.bint) -> cython.int:
        was_active: cython.bint = self.active
        self.active = active
        handle: cython.Py_ssize_t
        if active and not was_active:
            self.chains.reserve(2 * self.orders.capacity)
            memset(self.chain_at(0), 0, self.chains.capacity * cython.sizeof(uint32_t))
            for handle in range(self.orders.capacity):
                if self.linked(handle + 1).place == INDEXED:
                    self.add(self.linked(handle + 1))
        return 0

    def add(self, order: cython.pointer[Resting]) -> cython.void:
        order.place = INDEXED
        if self.active:
            first: cython.pointer[uint32_t] = self.chain(order.slot, order.side, order.stretch.price)
            order.previous, order.next = 0, first[0]
            first[0] = order - self.linked(1) + 1
            if order.next:
                self.linked(order.next).previous = first[0]

    def remove(self, order: cython.pointer[Resting], place: cython.int) -> cython.void:
        if self.active and order.place == INDEXED:
            if order.previous:
                self.linked(order.previous).next = order.next
            else:
                self.chain(order.slot, order.side, order.stretch.price)[0] = order.next
            if order.next:
                self.linked(order.next).previous = order.previous
        order.place = place

    def first(self, slot: int32_t, side: cython.int, price: uint32_t) -> cython.pointer[Resting]:
        if not price or not self.active:
            return cython.NULL
        return self.find(self.chain(slot, side, price)[0], slot, side, price)

    def after(self, order: cython.pointer[Resting]) -> cython.pointer[Resting]:
        return self.find(order.next, order.slot, order.side, order.stretch.price)

    def find(
        self, link: uint32_t, slot: int32_t, side: cython.int, price: uint32_t
    ) -> cython.pointer[Resting]:
        """Returns the first order of that level in the chain, starting at `link`."""
        while link:
            order: cython.pointer[Resting] = self.linked(link)
            if order.stretch.price == price and order.slot == slot and order.side == side:
                return order
            link = order.next
        return cython.NULL

    def chain(self, slot: int32_t, side: cython.int, price: uint32_t) -> cython.pointer[uint32_t]:
        mixed: uint64_t = hash64(cython.cast(uint64_t, 2 * slot + side) << 32 | price) >> 32
        return self.chain_at(mixed * self.chains.capacity >> 32)
