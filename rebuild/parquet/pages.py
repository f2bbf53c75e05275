# cython: language_level=3
# mypy: disable-error-code="name-defined, valid-type, index, attr-defined"
# ruff: noqa: F821
"""Turns a column's values into the body of a data page: which rows are null, then the others' values.

Levels and indices are one repeated run if they are all the same, and otherwise one bit-packed run.
"""

import os

import cython
import numpy as np
from cython.cimports.libc.stdint import INT64_MIN, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.pcaps.base.intrinsics import hash64
from cython.cimports.pcaps.base.record_pointers import records_in

# INDICES are values that already index a dictionary. INTERNED values get one, in `distinct`.
DELTAS, BITS, INDICES, INTERNED = AS_DELTAS, AS_BITS, AS_INDICES, AS_INTERNED
TYPES = tuple(map(np.dtype, ("i8", "i4", "u4", "i1", "?")))


@cython.final
@cython.cclass
class PageEncoder:
    """One thread's working memory, for up to `capacity` rows. Results are valid until the next `encode`.

    `present` counts the values that are not null, and `bounds` are their least and greatest.
    """

    capacity = cython.declare(cython.Py_ssize_t, visibility="readonly")
    present = cython.declare(cython.Py_ssize_t, visibility="readonly")
    bounds = cython.declare(int64_t[2], visibility="readonly")
    entries: cython.Py_ssize_t
    seed: uint64_t
    page_array: np.ndarray
    dictionary_array: np.ndarray
    page: uint8_t[::1]
    dictionary: int64_t[::1]
    wide: int64_t[::1]
    slots: uint32_t[::1]

    def __init__(self, capacity: int) -> None:
        self.capacity, self.seed = capacity, int.from_bytes(os.urandom(8), "big")
        self.page = self.page_array = np.empty(9 * capacity + 1024, np.uint8)
        self.dictionary = self.dictionary_array = np.empty(capacity, np.int64)
        self.wide, self.slots = np.empty(capacity, np.int64), np.empty(4 * capacity, np.uint32)

    @property
    def distinct(self) -> np.ndarray:
        return self.dictionary_array[: self.entries]

    def encode(
        self, array: np.ndarray, encoding: cython.int, nullable: cython.bint, micros: cython.bint
    ) -> np.ndarray:
        """The page's bytes. Null is NULL in 8 bytes and -1 in fewer. `micros` divides each value by 1,000."""
        rows: cython.Py_ssize_t = len(array)
        if not 0 < rows <= self.capacity or array.dtype not in TYPES:
            raise ValueError(f"cannot encode {rows} values of {array.dtype}")
        values = cython.cast(cython.pointer[int64_t], records_in(array, array.dtype))
        size: cython.int = array.itemsize
        is_signed: cython.bint = array.dtype.kind != "u"
        wide: cython.pointer[int64_t] = cython.address(self.wide[0])
        out: cython.pointer[uint8_t] = cython.address(self.page[0])
        i: cython.Py_ssize_t
        with cython.nogil:
            self.present, self.entries = rows, 0
            find_bounds(self.bounds, values, rows, size, is_signed)
            is_one_run: cython.bint = self.bounds[0] == self.bounds[1] and encoding in (AS_BITS, AS_INDICES)
            if size < 8 and not is_one_run:  # a run's values are never read
                widen(wide, values, rows, size, is_signed)
                values = wide
            if nullable:
                out = self.drop_nulls(out, values, rows, INT64_MIN if size == 8 else -1)
                if 0 < self.present < rows:
                    values = wide
                    find_bounds(self.bounds, values, self.present, 8, True)
            if micros:
                for i in range(self.present):
                    wide[i] = to_micros(values[i])
                values = wide
                self.bounds[0], self.bounds[1] = to_micros(self.bounds[0]), to_micros(self.bounds[1])
            if self.present:
                out = self.write_values(out, values, encoding)
        return self.page_array[: out - cython.address(self.page[0])]

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def drop_nulls(
        self,
        out: cython.pointer[uint8_t],
        values: cython.pointer[cython.const[int64_t]],
        rows: cython.Py_ssize_t,
        null: int64_t,
    ) -> cython.pointer[uint8_t]:
        """Writes the definition levels. If only some rows are null, the others' values go to `wide`."""
        end: cython.pointer[uint8_t] = out + 4
        if self.bounds[0] > null or self.bounds[0] == self.bounds[1] == null:
            self.present = rows if self.bounds[0] > null else 0
            end = repeated(end, self.present != 0, rows, 1)
        else:
            end = varint(end, (rows + 7) // 8 << 1 | 1)
            wide: cython.pointer[int64_t] = cython.address(self.wide[0])
            kept: cython.Py_ssize_t = 0
            start: cython.Py_ssize_t
            i: cython.Py_ssize_t
            for start in range(0, rows, 8):
                bits: uint32_t = 0
                for i in range(min(8, rows - start)):  # without branches, as nulls come at random
                    value: int64_t = values[start + i]
                    wide[kept] = value
                    kept += value != null
                    bits |= (value != null) << i
                end[0] = bits
                end += 1
            self.present = kept
        length: uint32_t = end - out - 4
        memcpy(out, cython.address(length), 4)
        return end

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def write_values(
        self,
        out: cython.pointer[uint8_t],
        values: cython.pointer[cython.const[int64_t]],
        encoding: cython.int,
    ) -> cython.pointer[uint8_t]:
        if encoding == AS_DELTAS:
            return delta_packed(out, values, self.present)
        if encoding == AS_BITS and self.bounds[0] == self.bounds[1]:
            memset(out, 0xFF * self.bounds[0], (self.present + 7) // 8)
            return out + (self.present + 7) // 8
        if encoding == AS_BITS:
            return bit_packed(out, values, self.present, 1)
        highest: uint32_t = self.bounds[1]
        if encoding == AS_INTERNED:
            self.intern(values)
            values, highest = cython.address(self.wide[0]), self.entries - 1
        width: cython.int = bit_width(highest | 1)
        out[0] = width
        if self.bounds[0] == self.bounds[1]:
            return repeated(out + 1, highest, self.present, width)
        return bit_packed(varint(out + 1, (self.present + 7) // 8 << 1 | 1), values, self.present, width)

    @cython.cfunc
    @cython.nogil
    @cython.exceptval(check=False)
    def intern(self, values: cython.pointer[cython.const[int64_t]]) -> cython.void:
        """Numbers the values as they first appear, into `wide`. The result does not depend on the seed."""
        span: uint64_t = cython.cast(uint64_t, self.bounds[1]) - self.bounds[0]
        mask: uint64_t = (cython.cast(uint64_t, 2) << bit_width(min(span, self.present - 1))) - 1
        direct: cython.bint = span <= mask  # every possible value has a slot of its own
        slots: cython.pointer[uint32_t] = cython.address(self.slots[0])  # an entry's number plus 1
        dictionary: cython.pointer[int64_t] = cython.address(self.dictionary[0])
        wide: cython.pointer[int64_t] = cython.address(self.wide[0])
        seed: uint64_t = self.seed
        entries: uint32_t = 0
        memset(slots, 0, 4 * (mask + 1))
        i: cython.Py_ssize_t
        for i in range(self.present):
            value: int64_t = values[i]
            slot: uint64_t = (value if direct else hash64(value ^ seed)) & mask
            while slots[slot] and not direct and dictionary[slots[slot] - 1] != value:
                slot = (slot + 1) & mask
            if not slots[slot]:
                dictionary[entries] = value
                entries += 1
                slots[slot] = entries
            wide[i] = slots[slot] - 1
        self.entries = entries


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def to_micros(time_ns: int64_t) -> int64_t:
    return time_ns // 1000 if time_ns >= 0 else -1 - (-1 - time_ns) // 1000  # C rounds towards zero


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def repeated(
    out: cython.pointer[uint8_t], value: uint32_t, count: cython.Py_ssize_t, width: cython.int
) -> cython.pointer[uint8_t]:
    out = varint(out, count << 1)
    memcpy(out, cython.address(value), 4)
    return out + (width + 7) // 8


def plain_strings(
    offsets: cython.const[int32_t][::1], text: cython.const[uint8_t][::1], chosen: cython.const[int64_t][::1]
) -> np.ndarray:
    """A dictionary page of the `chosen` strings of a valid Arrow array, each behind its length."""
    size: cython.Py_ssize_t = 0
    i: cython.Py_ssize_t
    for i in range(chosen.shape[0]):
        if not 0 <= chosen[i] < offsets.shape[0] - 1:
            raise ValueError(f"there is no string {chosen[i]}")
        size += 4 + offsets[chosen[i] + 1] - offsets[chosen[i]]
    page = np.empty(size, np.uint8)
    view: uint8_t[::1] = page
    out: cython.pointer[uint8_t] = cython.address(view[0])
    for i in range(chosen.shape[0]):
        length: uint32_t = offsets[chosen[i] + 1] - offsets[chosen[i]]
        memcpy(out, cython.address(length), 4)
        memcpy(out + 4, cython.address(text[offsets[chosen[i]]]), length)
        out += 4 + length
    return page
