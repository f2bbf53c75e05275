"""Feeds a `Player` from captures or raw ITCH files, keeping their sequence numbers.

The pace is that of the capture's clock, or of the messages' timestamps in a raw file. A gap in the
input is a gap on the lines, which no server can fill.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from itch.decode.timed_events import TimedEvents, TimedMessages
from itch.events import NULL, Directory, Event, Messages, SecondStart, Snapshot, StreamEnded
from itch.handler.handler import StreamEvent
from itch.sequencing.stream import Stream
from itch.venues import Venue, venues_of
from lynxbook.replay.message_store import MessageStore, SpinBook
from lynxbook.replay.player import Player
from pcaps.base.errors import Damage, LynxbookError


def play(
    player: Player,
    events: Iterable[StreamEvent],
    venue: Venue | None,
    lead_in_s: float,
    warn: Callable[[str], None],
) -> None:
    """Play the events, or only those of `venue`. Each session opens with `lead_in_s` of heartbeats."""
    playing: dict[Stream, MessageStore] = {}
    for item in _with_receive_times(events):
        if isinstance(item, Damage):
            warn(item.detail)
            continue
        stream, event = item
        if venue and not _may_belong_to(stream, venue):
            continue
        if stream not in playing:
            playing[stream] = _open(player, stream, list(playing))
        session = playing[stream]
        if isinstance(event, Messages):
            messages = event[event.index["seq"] > 0]
            if messages and not session.has_begun and len(playing) == 1:
                session.next_sequence = int(messages.index["seq"][0])
                player.idle(lead_in_s)
            player.play(session, messages)
        elif isinstance(event, StreamEnded):
            player.end(playing.pop(stream))
        elif session.book and isinstance(event, SecondStart):
            session.book = SpinBook(stream.dialect)
        elif session.book and isinstance(event, Directory):
            session.book.apply(event.messages)
        elif session.book and isinstance(event, Snapshot):
            session.book.orders.clear()
            session.book.apply(event.orders)
    if not player.messages_sent:
        raise LynxbookError(f"The input has no messages{f' of {venue.name}' if venue else ''} to play.")


def _may_belong_to(stream: Stream, venue: Venue) -> bool:
    named = [each for each in venues_of(stream.dialect) if each.is_named_in(stream.session)]
    return venue in (named or venues_of(stream.dialect))


def _open(player: Player, stream: Stream, others: list[Stream]) -> MessageStore:
    for other in others:
        if not (other.dialect.framing.has_units and stream.dialect.framing.has_units):
            raise LynxbookError(
                f"The input has two feeds at once: {other}, and {stream}. Choose with --venue."
            )
    has_units = stream.dialect.framing.has_units
    invented = f"unit {stream.number + 1}" if has_units else f"REPLAY{stream.number % 10_000:04}"
    return player.open(stream.session or invented, stream.dialect)


def _with_receive_times(events: Iterable[StreamEvent]) -> Iterator[StreamEvent]:
    """Gives a stream with no capture times its timestamps, corrected so that none can stall the replay."""
    untimed: dict[Stream, TimedEvents[Event]] = {}
    for item in events:
        if isinstance(item, Damage):
            yield item
            continue
        stream, event = item
        lacks_times = isinstance(event, Messages) and event and event.index["recv_ns"][0] in (NULL, 0)
        if lacks_times and stream not in untimed:
            untimed[stream] = TimedEvents(venues_of(stream.dialect)[0], None)
        for ready in untimed[stream].take(event) if stream in untimed else [event]:
            if isinstance(ready, TimedMessages):
                ready.messages.index["recv_ns"] = ready.decoded["time_ns"]
            yield stream, ready.messages if isinstance(ready, TimedMessages) else ready
