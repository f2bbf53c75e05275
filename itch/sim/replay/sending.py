# cython: language_level=3
# mypy: disable-error-code="valid-type"
"""Sends each line's datagrams when they are due, asleep in between and with no Python for each."""

import os
from typing import NamedTuple

import cython
import numpy as np
from cython.cimports.itch.live.kernel import send
from cython.cimports.libc import errno
from cython.cimports.libc.stdint import int64_t, uintptr_t
from cython.cimports.posix.time import CLOCK_MONOTONIC, clock_gettime, nanosleep, timespec

from pcaps.packets import Datagrams


class Pace(NamedTuple):
    """A recorded time, when it is played by the monotonic clock, and how much faster than recorded."""

    recorded_ns: int
    played_ns: int
    speed: float

    def due_ns(self, recorded_ns: np.ndarray) -> np.ndarray:
        return self.played_ns + ((recorded_ns - self.recorded_ns) / self.speed).astype(np.int64)


def send_all(batches: list[tuple[int, Datagrams]], pace: Pace | None = None) -> None:
    """Each batch on its connected, blocking UDP socket, in its own order. That nobody listens is no error."""
    columns = []
    for descriptor, batch in batches:
        starts, lengths = batch.index["offset"].astype(np.int64), batch.index["length"]
        if (starts + lengths > len(batch.data)).any():
            raise ValueError("a datagram lies outside its data")
        times = np.maximum.accumulate(batch.index["time_ns"])
        columns.append([times, np.full(len(batch), descriptor), starts + batch.data.ctypes.data, lengths])
    table = np.concatenate([np.empty((4, 0), np.int64), *columns], axis=1)
    table = table[:, table[0].argsort(kind="stable")]
    table[0] = pace.due_ns(table[0]) if pace else 0
    view: int64_t[:, :] = table
    failure: cython.int = 0
    i: cython.Py_ssize_t = 0
    with cython.nogil:
        while i < view.shape[1] and not failure:
            sleep_until(view[0, i])
            if (
                send(
                    view[1, i], cython.cast(cython.p_void, cython.cast(uintptr_t, view[2, i])), view[3, i], 0
                )
                >= 0
            ):
                i += 1
            elif errno.errno not in (errno.ECONNREFUSED, errno.EINTR):  # a refusal is of an earlier one
                failure = errno.errno
    if failure:
        raise OSError(failure, os.strerror(failure))


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def sleep_until(due_ns: int64_t) -> cython.void:
    time = cython.declare(timespec)
    clock_gettime(CLOCK_MONOTONIC, cython.address(time))
    wait_ns: int64_t = due_ns - time.tv_sec * 1_000_000_000 - time.tv_nsec
    if wait_ns > 0:
        time.tv_sec, time.tv_nsec = wait_ns // 1_000_000_000, wait_ns % 1_000_000_000
        nanosleep(cython.address(time), cython.NULL)
