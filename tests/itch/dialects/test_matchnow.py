"""MATCHNow's layouts and framing, against bytes written out from the specification's offsets."""

import pytest

from itch.dialects.matchnow import PITCH, trade
from itch.framing import pitch_packet

TIME = bytes.fromhex("0807060504030201")
RY = b"RY            "
NAMED = {"time": 0x0102030405060708, "symbol": "RY"}

# fmt: off
MESSAGES = [
    (b"\x38\x42" + TIME + RY + bytes.fromhex("f8240100 0487010000000000 0900000000000000 0200 4f00 a0860100")
     + b"X\x01\0\0",
     {"type": "0x42", **NAMED, "shares": 75_000, "price": 10_0100, "match": 9, "buy_broker": 2,
      "sell_broker": 79, "total_volume": 100_000, "condition": "X", "flags": 1}),
    (b"\x20\x43" + TIME + RY + b"XTSES\0\0\0", {"type": "0x43", **NAMED, "market": "XTSE", "state": "S"}),
    (b"\x06\x97\0\0\0\0", {"type": "0x97"}),
    (b"\x06\x2d\0\0\0\0", {"type": "0x2D"}),
]
# fmt: on


@pytest.mark.parametrize(("raw", "fields"), MESSAGES, ids=["trade", "status", "clear", "end"])
def test_layout(raw, fields):
    assert len(raw) == raw[0]
    assert PITCH.parse(raw) == fields
    assert PITCH.build(fields["type"], **{name: fields[name] for name in fields.keys() - {"type"}}) == raw


def test_packet():
    end = b"\x06\x2d\0\0\0\0"
    assert pitch_packet(3, 0x0102, [end]) == b"\x0e\x00\x01\x03\x02\x01\x00\x00" + end


@pytest.mark.parametrize(
    ("flags", "kind"), [(0, "hidden"), (1, "conditional"), (2, "hidden"), (3, "conditional")]
)
def test_bit_0_marks_a_conditional(flags, kind):
    meaning = trade("", flags)
    assert (meaning.book, meaning.kind, meaning.bust) == ("dark", kind, False)
    assert trade("X", flags).bust
