"""Feeds that resemble a supported one but are not read. They are listed so that an error can name them."""

import re
from collections import Counter
from collections.abc import Iterable

from itch.dialects.nasdaq import TOTALVIEW

SHAPES_SHOWN = 3

# Each message's type letter and length.
SHAPES = {
    name: {(ord(shape[0]), int(shape[1:])) for shape in shapes.split()}
    for name, shapes in {
        "ITCH 4.1": "T5 S6 R20 H19 Y14 L20 A30 F34 E25 C30 X17 D13 U29 P38 Q34 B13 I44 N14",
        "ITCH 4.0": "T5 S6 R18 H17 L18 A28 F32 E25 C30 X17 D13 U29 P36 Q32 B13 I42",
        "Nasdaq Basic or Last Sale for the US": "S10 R37 H23 Y18 V33 W10 K26 h19 N18 Q34 T41 X41 C57",
        "Genium INET ITCH": "T5 O29 A37 F44 E52 C58 U36 D18 P50 Z53",
    }.items()
}
ITCH_30_CLOCK = re.compile(rb"T[ \d]{4}\d|M[ \d]{2}\d")


def other_feed(messages: Iterable[bytes]) -> str | None:
    """What to call the feed of these messages, which fit no dialect. None if there are none."""
    sample = [raw for raw in messages if raw]
    shapes = Counter((chr(raw[0]) if 0x20 < raw[0] < 0x7F else f"0x{raw[0]:02X}", len(raw)) for raw in sample)
    found = ", ".join(f"{type} of {size} bytes" for (type, size), _ in shapes.most_common(SHAPES_SHOWN))
    return named_feed(sample) or (f"an unknown feed (its messages include {found})" if sample else None)


def named_feed(messages: Iterable[bytes]) -> str | None:
    """The name of the feed that most of these messages are in, if it is listed here."""
    sample = [raw for raw in messages if raw]
    counts = {name: sum((raw[0], len(raw)) in shapes for raw in sample) for name, shapes in SHAPES.items()}
    counts["ITCH 5.2"] = sum(map(_is_itch_52, sample))
    if counts[best := max(counts, key=counts.__getitem__)] > len(sample) / 2:
        return best
    if any(map(ITCH_30_CLOCK.fullmatch, sample)) and all(raw.isascii() for raw in sample):
        return "ITCH 3.0"
    return None


def _is_itch_52(raw: bytes) -> bool:
    """It has 5.0's messages behind a byte for the night or day session, and some have one more at the end."""
    layout = TOTALVIEW.layout_of(raw[1:])
    return bool(layout and raw[0] in (1, 2) and len(raw) - layout.length in (1, 2))
