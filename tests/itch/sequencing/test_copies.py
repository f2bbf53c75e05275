from itch.sequencing.channels import Channels
from itch.sequencing.copies import Copies
from pcaps.packets import Datagrams
from tests.faults.wire import mold
from tests.pcaps.reading import LINE_A


def packets_of(raws):
    datagrams = [(0, LINE_A, mold(b"DAY1      ", seq, [raw])) for seq, raw in enumerate(raws, 1)]
    return Channels().sort(Datagrams.of(datagrams))


def test_any_flipped_bit_makes_a_copy_differ():
    flips = [(length, bit) for length in range(1, 73) for bit in range(8 * length)]
    sound = [bytes(range(65, 65 + length)) for length, _ in flips]
    flipped = [
        (int.from_bytes(raw) ^ 1 << bit).to_bytes(length)
        for raw, (length, bit) in zip(sound, flips, strict=True)
    ]
    copies = Copies()
    copies.learn(packets_of(sound))
    verdicts = copies.compare(packets_of(flipped))
    assert [flip for flip, verdict in zip(flips, verdicts, strict=True) if verdict is not False] == []
