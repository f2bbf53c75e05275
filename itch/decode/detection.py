"""Tells which dialect some messages are in."""

from collections.abc import Iterable
from statistics import median_low

import numpy as np

from itch.clock import DAY_NS, SET_CLOCKS_NS
from itch.decode.other_feeds import named_feed
from itch.events import Messages
from itch.framing import Framing
from itch.layout import Dialect, Kind, Layout
from itch.text import wire_text
from itch.venues import DIALECTS

EXAMPLES = 4  # messages examined, of each type and length
# The fractions of the messages that must fit a dialect.
MAJORITY, ENOUGH_IF_WANTED = 0.5, 0.3
ROUNDING = 1e-9  # the error in a sum of weights


def wire_time(dialect: Dialect, raw: bytes) -> int | None:
    layout = dialect.layout_of(raw)
    field = layout.role("time") if layout else None
    if field is None or field.form == "text":
        return None
    return int.from_bytes(raw[field.offset : field.offset + field.size], field.form)


def usual_time(dialect: Dialect, messages: Messages) -> int:
    """The median timestamp of a few messages, since any one may be wrong. 0 if they have none."""
    return median_low([*filter(None, (wire_time(dialect, raw) for _, _, raw in messages))] or [0])


def _is_plausible(dialect: Dialect, layout: Layout, raw: bytes) -> bool:
    """Whether the time is in range, the text is printable, and an event code or a side is valid."""
    time = wire_time(dialect, raw) or 0
    if time and time not in (range(DAY_NS) if dialect.clock_zone else SET_CLOCKS_NS):
        return False
    texts = {
        name: wire_text(raw[at : at + size])
        for name, (at, size, form) in layout.fields.items()
        if form == "text"
    }
    # The system events of two dialects are the same length, so the offset of the letter must decide.
    if not texts.get("code", "O").isalpha() or (layout.kind == Kind.ADD and texts["side"] not in ("B", "S")):
        return False
    return all(text.isascii() and (name == "symbol" or text.isprintable()) for name, text in texts.items())


def _share(dialect: Dialect, examples: list[tuple[bytes, float]], longer: bool = False) -> float:
    """The fraction of the messages that are plausible, and exactly as long as they should be or `longer`."""
    return sum(
        weight
        for raw, weight in examples
        if (layout := dialect.layout_of(raw))
        and (longer or len(raw) == layout.length)
        and _is_plausible(dialect, layout, raw)
    )


def _examples(messages: Messages, type_offset: int) -> Iterable[tuple[bytes, float]]:
    """A few messages of each type and length, weighted to stand for all of them."""
    messages = messages[messages.index["length"] > type_offset]
    shapes = messages.index["length"] << 8 | messages.data[messages.index["offset"] + type_offset]
    kinds, counts = np.unique(shapes, return_counts=True)
    for commonest in np.argsort(-counts)[:64]:
        examples = messages[np.flatnonzero(shapes == kinds[commonest])[:EXAMPLES]]
        for _, _, raw in examples:
            yield raw, counts[commonest] / len(examples) / len(messages)


def likeliest_dialects(
    messages: Messages, framing: Framing = Framing.QTP, wanted: Dialect | None = None
) -> list[Dialect]:
    """The dialects that most of the messages fit: several while only shared messages are seen.

    If there is none, the `wanted` one needs less evidence, and its messages may be longer, as a later
    version's would be. That never applies to a feed that is known to be another.
    """
    dialects = [dialect for dialect in DIALECTS if dialect.framing == framing]
    examples = list(_examples(messages, framing.type_offset))
    shares = [_share(dialect, examples) for dialect in dialects]
    if (best := max(shares)) > MAJORITY + ROUNDING:
        return [dialect for dialect, share in zip(dialects, shares, strict=True) if share > best - ROUNDING]
    if wanted not in dialects or _share(wanted, examples, longer=True) < ENOUGH_IF_WANTED:
        return []
    return [] if named_feed(raw for raw, _ in examples) else [wanted]
