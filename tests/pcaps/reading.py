"""Traffic to put in captures, and what comes out of them."""

import random
from dataclasses import dataclass

from pcaps.base.errors import Damage
from pcaps.capture import Capture
from pcaps.files.inputs import find_inputs
from pcaps.packets import Address, Datagrams, Flow, TcpData
from tests.pcaps.forms import saved

START_NS = 1_768_487_400 * 10**9
LINE_A = Flow("udp", Address("10.0.0.1", 4000), Address("239.1.1.1", 5000))
LINE_B = Flow("udp", Address("10.0.0.2", 4001), Address("239.1.1.2", 5001))
STREAM = Flow("tcp", Address("10.0.0.3", 4002), Address("10.0.0.4", 50000))


def traffic(count=40, seed=1, largest=200):
    chance = random.Random(seed)
    return [
        (START_NS + i * 37_001_000, (LINE_A, LINE_B)[i % 2], chance.randbytes(chance.randrange(largest)))
        for i in range(count)
    ]


@dataclass
class Reading:
    capture: Capture
    items: list

    @property
    def datagrams(self):
        return [each for item in self.items if isinstance(item, Datagrams) for each in item]

    @property
    def tcp(self):
        return [item for item in self.items if isinstance(item, TcpData)]

    @property
    def damage(self):
        return [item for item in self.items if isinstance(item, Damage)]

    @property
    def damage_counts(self):
        return [(each.kind, each.count) for each in self.damage]


def read(*names):
    with Capture(find_inputs(names)) as capture:
        return Reading(capture, list(capture))


def read_bytes(folder, data):
    return read(saved(folder, data))
