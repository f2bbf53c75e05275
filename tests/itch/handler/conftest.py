from collections import Counter, defaultdict
from itertools import groupby

import pytest

from itch.events import Conflict, Gap, LateStart, Messages
from itch.handler.config import HandlerConfig
from itch.handler.handler import FeedHandler
from pcaps.base.errors import Damage
from pcaps.packets import Datagrams, TcpData


@pytest.fixture(params=[1, 7, 10**6], ids=["singly", "in sevens", "whole"])
def sort(request):
    """Sorts packets in batches of some size. Gives each stream's messages and other events, and damage.

    A packet is (time_ns, flow, payload), or has a checksum's verdict too. `clock` restamps the sorted ones.
    Afterwards `received_ns` has each message's receive time.
    """

    def batches(packets, flows):
        for protocol, alike in groupby(packets, key=lambda packet: packet[1].protocol):
            alike = list(alike)
            if protocol == "tcp":
                yield from (TcpData.of(*packet) for packet in alike)
                continue
            for start in range(0, len(alike), request.param):
                some = alike[start : start + request.param]
                batch = Datagrams.of([packet[:3] for packet in some], flows)
                batch.index["checksum"] = [sum(packet[3:]) for packet in some]
                yield batch

    def sort(*lines, clock=lambda place, time_ns: time_ns, **config):
        packets = sorted((packet for line in lines for packet in line), key=lambda packet: packet[0])
        packets = [(clock(place, time_ns), *rest) for place, (time_ns, *rest) in enumerate(packets)]
        feeds = FeedHandler(HandlerConfig(**config))
        reported = [item for batch in batches(packets, []) for item in feeds.receive(batch)]
        streams, damage, sort.received_ns = defaultdict(list), Counter(), []
        for item in reported + feeds.finish():
            if isinstance(item, Damage):
                damage[item.kind] += item.count
            elif isinstance(item[1], Messages):
                streams[item[0]] += [raw for _, _, raw in item[1]]
                sort.received_ns += [recv_ns for _, recv_ns, _ in item[1]]
            elif isinstance(item[1], Gap | LateStart | Conflict):
                streams[item[0]].append(item[1])
        return list(streams.values()), damage, list(streams)

    return sort
