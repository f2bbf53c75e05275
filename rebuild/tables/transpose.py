# cython: language_level=3
# distutils: extra_compile_args = -funroll-loops
# mypy: disable-error-code="attr-defined, valid-type, index, name-defined"
# ruff: noqa: F821
"""Copies the fields of records into columns, skipping unlisted records and unwanted symbols."""

import cython
import numpy as np
from cython.cimports.libc.stdint import int32_t, int64_t, uint8_t, uintptr_t
from cython.cimports.pcaps.base.intrinsics import prefetch
from cython.cimports.pcaps.base.record_pointers import records_in
from cython.cimports.rebuild.records import Head

Copy = cython.struct(offset=cython.Py_ssize_t, width=cython.int, column=cython.p_char)


@cython.final
@cython.cclass
class Transposer:
    """Fills `columns`, an array per field name, from records of `dtype`. `rows` counts the rows filled."""

    rows = cython.declare(cython.Py_ssize_t, visibility="readonly")
    capacity = cython.declare(cython.Py_ssize_t, visibility="readonly")
    dtype = cython.declare(object, visibility="readonly")
    copies: Copy[MAX_COLUMNS]
    count: cython.int
    columns: dict

    def __init__(self, dtype: np.dtype, columns: dict[str, np.ndarray]) -> None:
        if len(columns) > MAX_COLUMNS or not all(column.flags.c_contiguous for column in columns.values()):
            raise ValueError(f"a table has at most {MAX_COLUMNS} columns, each contiguous")
        self.dtype, self.columns, self.capacity = dtype, columns, min(map(len, columns.values()))
        for name, column in columns.items():
            address: uintptr_t = column.ctypes.data
            if column.dtype != dtype[name] or column.itemsize not in (1, 4, 8):
                raise ValueError(f"the column {name} must have its field's type, of 1, 4 or 8 bytes")
            self.copies[self.count] = Copy(
                dtype.fields[name][1], column.itemsize, cython.cast(cython.p_char, address)
            )
            self.count += 1

    def clear(self) -> None:
        self.rows = 0

    def add(self, records: np.ndarray, wanted: cython.const[uint8_t][::1]) -> int:
        """Copies records until the columns are full, and returns how many it consumed.

        `wanted` is indexed by symbol. A record with no symbol is always wanted.
        """
        records = np.ascontiguousarray(records)
        data = cython.cast(cython.p_const_uchar, records_in(records, self.dtype))
        size: cython.Py_ssize_t = records.itemsize
        total: cython.Py_ssize_t = len(records)
        chosen = cython.declare(cython.p_const_uchar[STEP])
        done: cython.Py_ssize_t = 0
        i: cython.int
        with cython.nogil:
            while done < total and self.rows < self.capacity:
                count: cython.int = 0
                step: cython.int = min(STEP, STEP_BYTES // size + 8, total - done, self.capacity - self.rows)
                for i in range(step):
                    chosen[count] = data + (done + i) * size
                    prefetch(chosen[count] + STEP_BYTES)
                    head: cython.pointer[Head] = cython.cast(cython.pointer[Head], chosen[count])
                    count += head.listed != 0 and (
                        not 0 <= head.symbol < wanted.shape[0] or wanted[head.symbol] != 0
                    )
                done += step
                for i in range(self.count):
                    copy(self.copies[i], chosen, count, self.rows)
                self.rows += count
        return done


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def copy(
    job: Copy, records: cython.pointer[cython.p_const_uchar], count: cython.int, row: cython.Py_ssize_t
) -> cython.void:
    wide = cython.cast(cython.pointer[int64_t], job.column) + row
    narrow = cython.cast(cython.pointer[int32_t], job.column) + row
    i: cython.int
    # Prefetch what the next call will write: these runs are too short for the hardware prefetcher.
    for i in range((count * job.width + CACHE_LINE - 1) // CACHE_LINE):
        prefetch(job.column + (row + count) * job.width + i * CACHE_LINE)
    if job.width == 8:
        for i in range(count):
            wide[i] = cython.cast(cython.pointer[int64_t], records[i] + job.offset)[0]
    elif job.width == 4:
        for i in range(count):
            narrow[i] = cython.cast(cython.pointer[int32_t], records[i] + job.offset)[0]
    else:
        for i in range(count):
            job.column[row + i] = records[i][job.offset]
