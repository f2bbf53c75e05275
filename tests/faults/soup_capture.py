"""A client's SoupBinTCP connections, as a capture shows them."""

from bisect import bisect_left
from dataclasses import replace
from itertools import accumulate, groupby
from typing import NamedTuple

from tests.faults import wire
from tests.faults.day import MS
from tests.faults.evidence import UndetectableError, leaps_ns
from tests.faults.lines import LATENCY_NS, Packet
from tests.faults.network import HOST
from tests.faults.servers import ADDRESSES, snapshot

SNAPSHOT_SESSIONS = {"lynx": b"LYNXATSALL", "omega": b"OMEGASSALL", "nasdaq": b" " * 10}


class Segment(NamedTuple):
    ns: int
    frame: bytes
    offset: int = 0
    size: int = 0


def soup_traffic(scenario, day, span, on_line):
    """The records (time, frame) within `span`, and the frames whose sequence numbers they establish.

    Numbers are counted from the login's answer, so they are lost with it, or with any segment since.
    `on_line` is the messages that a UDP line brought.
    """
    records, packets = [], []
    for port, frames in enumerate(_connections(scenario, day), 40_000):
        login = wire.soup_login(b" " * 10, frames[0].seq)
        handshake, segments = _segments(scenario, frames, (HOST, port), ADDRESSES["soup"], login)
        for fault in scenario.all("lost_segment"):
            if frames[0].ns <= day.time_of(fault) <= frames[-1].ns:
                segments.remove(next(each for each in segments if each.ns >= day.time_of(fault)))
        segments = [segment for segment in segments if segment.ns in span]
        in_place = 0 if handshake[1].ns in span else 1
        records += [each[:2] for each in [*handshake, *segments[:in_place]] if each.ns in span]
        records += _disordered(scenario, day, [segment[:2] for segment in segments[in_place:]])
        if segments and segments[0].offset:
            _check_joining(frames, segments, on_line if "A" in scenario.setup.lines else None)
        unbroken, ends = 0, []
        for segment in segments:
            unbroken += segment.size if segment.offset == unbroken else 0
            ends.append(unbroken)
        # A frame arrives with the segment that ends it.
        for frame, end in zip(frames, accumulate(len(each.payload) for each in frames), strict=True):
            if end <= unbroken:
                packets.append(replace(frame, ns=segments[bisect_left(ends, end)].ns))
    return records, packets


def _check_joining(frames, segments, on_line):
    """A connection that is joined after its login has no name and no numbers."""
    start, stop, messages, end = segments[0].offset, segments[-1].offset + segments[-1].size, [], 0
    for frame in frames:
        messages += frame.messages if start <= end <= stop - len(frame.payload) else ()
        end += len(frame.payload)
    seems_whole = messages and (messages[0].seq == 1 or messages[0].raw[:1] == b"R")
    if seems_whole or (on_line is not None and on_line.isdisjoint(messages)):
        raise UndetectableError


def snapshot_traffic(scenario, day, ns):
    """The records of a snapshot. Tradelogiq's takes two logins: for the directory, then for the book."""
    records, name = [], SNAPSHOT_SESSIONS[scenario.setup.venue]
    for step, sequence in enumerate([1] if scenario.setup.venue == "nasdaq" else [1, 0], 1):
        answer = Packet(ns + 10 * step, "S", None, name, 0, snapshot(day, ns, name, sequence))
        client, login = (HOST, 50_000 + step), wire.soup_login(name, sequence)
        handshake, segments = _segments(scenario, [answer], client, ADDRESSES["snapshot"], login)
        records += [each[:2] for each in handshake + segments]
    return records


def _connections(scenario, day):
    """The server's frames on each connection. A restart or a standby breaks the connection too."""
    breaks = {fault.at: fault for fault in scenario.all("disconnection", "second_login")}
    free_ns = 0
    for session in day.sessions:
        for name, run in groupby(session.messages, lambda message: message.name):
            run = list(run)
            starts = [n for n, message in enumerate(run) if n == 0 or message.index in breaks]
            for start, stop in zip(starts, [*starts[1:], len(run)], strict=True):
                fault = breaks.get(run[start].index)
                first = min(max(run[start].seq + getattr(fault, "skips", 0), 1), run[stop - 1].seq)
                ns = max(run[start].sent_ns + getattr(fault, "ms", 0) * MS, free_ns) + LATENCY_NS["S"]
                frames = [Packet(ns, "S", session, name, first, wire.soup_accepted(name, first))]
                for message in session.messages[first - 1 : run[stop - 1].seq]:
                    ns, payload = max(ns, message.sent_ns + LATENCY_NS["S"]), wire.soup(b"S", message.raw)
                    frames.append(Packet(ns, "S", session, name, message.seq, payload, (message,)))
                if message is session.messages[-1] and session.ending in ("packet", "both"):
                    frames.append(Packet(ns, "S", session, name, message.seq + 1, wire.soup(b"Z"), ends=True))
                free_ns = ns
                yield frames


def _segments(scenario, frames, client, server, login):
    """The handshake and login, and the server's segments. Frames are joined and cut anywhere."""
    random, size = scenario.random(f"segments {client}"), scenario.setup.segment_bytes
    ns, start = frames[0].ns, random.randrange(2**32)
    handshake = [
        Segment(ns - 3, wire.tcp_frame(client, server, 0, wire.SYN)),
        Segment(ns - 2, wire.tcp_frame(server, client, start - 1, wire.SYN | wire.ACK)),
        Segment(ns - 1, wire.tcp_frame(client, server, 1, wire.ACK, login)),
    ]
    segments, unsent, offset = [], b"", 0
    for frame in frames:
        unsent += frame.payload
        flush = frame is frames[-1] or random.randrange(max(scenario.setup.packet_messages, size // 40)) == 0
        while len(unsent) >= size or (flush and unsent):
            data, unsent = unsent[:size], unsent[size:]
            flags = wire.ACK | (wire.FIN if frame is frames[-1] and not unsent else 0)
            tcp = wire.tcp_frame(server, client, start + offset, flags, data)
            segments.append(Segment(frame.ns, tcp, offset, len(data)))
            offset += len(data)
    return handshake, segments


def _disordered(scenario, day, records):
    """Some segments change places with the next, and some come twice."""
    cuts_ns = [*leaps_ns(scenario, day), *map(day.time_of, scenario.all("snapshot"))]
    for fault in scenario.all("tcp_disorder"):
        random, frames = scenario.random(fault), [frame for _, frame in records]
        for n in range(len(frames) - 1):
            is_cut = any(records[n][0] <= ns <= records[n + 1][0] for ns in cuts_ns)
            if random.random() < fault.rate and not is_cut:
                frames[n], frames[n + 1] = frames[n + 1], frames[n]
        records = [(ns, frame) for (ns, _), frame in zip(records, frames, strict=True)]
        records += [record for record in records if random.random() < fault.rate]
    return records
