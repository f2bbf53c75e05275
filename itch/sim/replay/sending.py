# cython: language_level=3
# mypy: disable-error-code="valid-type"
"""Sends a batch of datagrams with no Python for each."""

import os

import cython
from cython.cimports.itch.live.kernel import send
from cython.cimports.libc import errno
from cython.cimports.pcaps.packets import Datagram

from pcaps.packets import Datagrams


def send_all(descriptor: cython.int, batch: Datagrams) -> None:
    """On a connected, blocking UDP socket. That nobody is listening is no error."""
    data: cython.const[cython.uchar][::1] = batch.data
    records: cython.const[Datagram][:] = batch.index
    failure: cython.int = 0
    i: cython.Py_ssize_t = 0
    with cython.nogil:
        while i < records.shape[0] and not failure:
            if cython.cast(cython.longlong, records[i].offset) + records[i].length > data.shape[0]:
                failure = errno.EINVAL
            elif send(descriptor, cython.address(data[records[i].offset]), records[i].length, 0) >= 0:
                i += 1
            elif errno.errno not in (errno.ECONNREFUSED, errno.EINTR):  # a refusal is of an earlier one
                failure = errno.errno
    if failure:
        raise OSError(failure, os.strerror(failure))
