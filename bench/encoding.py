"""Columns of field values to wire bytes, a block at a time."""

import numpy as np

from itch.events import MESSAGE, Messages
from itch.framing import QTP_HEADER, qtp_header
from pcaps.packets import DATAGRAM, Datagrams


def big_endian(values, size):
    return np.asarray(values).astype(">u8").view(np.uint8).reshape(-1, 8)[:, 8 - size :]


def encode(dialect, types, columns):
    """Length-prefixed messages. A text column is an array of bytes, or of character codes."""
    lengths = np.zeros(256, np.int64)
    lengths[[layout.code for layout in dialect.layouts]] = [layout.length for layout in dialect.layouts]
    index = np.zeros(len(types), MESSAGE)
    index["length"] = lengths[types]
    index["offset"] = np.cumsum(lengths[types] + 2) - lengths[types]
    data = np.empty(int(index["offset"][-1] + index["length"][-1]), np.uint8)
    for code in np.unique(types):
        layout, rows = dialect.by_code[code], np.flatnonzero(types == code)
        blank = layout.length.to_bytes(2) + dialect.build(layout.type)
        block = np.tile(np.frombuffer(blank, np.uint8), (len(rows), 1))
        for name, (offset, size, _) in layout.fields.items():
            if name in columns:
                values = columns[name][rows]
                is_bytes = values.dtype.kind == "S"
                cells = np.char.ljust(values, size).view(np.uint8) if is_bytes else big_endian(values, size)
                block[:, 2 + offset : 2 + offset + size] = cells.reshape(len(rows), size)
        data[(index["offset"][rows] - 2)[:, None] + np.arange(len(blank))] = block
    return Messages(data, index)


def packets(messages, first_seq, times_ns, session, cuts):
    """The bytes and DATAGRAM records of QTP packets that start at the messages numbered in `cuts`."""
    size = QTP_HEADER.sizeof()
    starts, counts = messages.index["offset"][cuts].astype(np.int64) - 2, np.diff(cuts, append=len(messages))
    headers = np.tile(np.frombuffer(qtp_header(session, 0, 0), np.uint8), (len(cuts), 1))
    headers[:, 10:18], headers[:, 18:] = big_endian(first_seq + cuts, 8), big_endian(counts, 2)
    index = np.zeros(len(cuts), DATAGRAM)
    index["offset"] = starts + size * np.arange(len(cuts))
    index["length"] = size + np.diff(starts, append=len(messages.data))
    index["time_ns"] = times_ns[cuts + counts - 1]
    return np.insert(messages.data, np.repeat(starts, size), headers.ravel()), index


def merged(lines, flows):
    """One batch, in time order, of each line's (bytes, records)."""
    offset = 0
    for number, (data, index) in enumerate(lines):
        index["flow"], index["offset"] = number, index["offset"] + offset
        offset += len(data)
    index = np.concatenate([index for _, index in lines], dtype=DATAGRAM)
    order = np.argsort(index["time_ns"], kind="stable")
    return Datagrams(np.concatenate([data for data, _ in lines]), index[order], flows)
