"""Gives a live session its date, from our clock or from the day that it continues.

A time of day is dated by its latest occurrence, as a server may resend the morning at night.
"""

import datetime as dt
from collections.abc import Mapping
from contextlib import suppress

from itch.clock import DAY_NS, HOUR_NS, MINUTE_NS, SECOND_NS, local_time, midnight_ns
from itch.decode.detection import wire_time
from itch.events import Event, LateStart, Messages, Snapshot
from itch.handler.venue_and_date import Identity
from itch.sequencing.stream import Stream
from pcaps.base.errors import LynxbookError
from rebuild.dataset.store import Day, Manifest, Store
from rebuild.live.journal import Journal

ONE_DAY = dt.timedelta(days=1)
MAX_UNTIMED = 100  # after this many messages with no timestamp, the date comes from our clock
WITNESSES = 3  # messages that must agree on a time of day that is not ours
WITNESS_WAIT_NS = 2 * SECOND_NS
OVERRUN_HOURS = 3  # how far past midnight a session may run
CLOCK_SLACK_NS = 2 * HOUR_NS  # how far the feed's time of day may be ahead of ours
REPEAT_SLACK_NS = 10 * SECOND_NS  # the same, if yesterday has the very same messages
LONGEST_STOP_NS = 12 * HOUR_NS  # after which a name and a number no longer identify an unfinished day


class Dating:
    """`store` is the dataset, if there is one. `venue` and `date` are the user's."""

    def __init__(self, store: Store | None, venue: str | None, date: dt.date | None) -> None:
        self._store, self._venue, self._date = store, venue, date

    def can_date(self, identity: Identity, event: Event, now_ns: int) -> bool:
        """Whether the stream's day can be opened, now that it has brought this event."""
        stream, is_snapshot = identity.stream, isinstance(event, Snapshot)
        if (
            isinstance(event, Messages)
            and len(stream.opening) < WITNESSES
            and self._is_untimely(stream, now_ns)
        ):
            return False
        if stream.opening:
            return bool(identity.timed) or identity.observed > MAX_UNTIMED or is_snapshot
        # Heartbeats may be of last night's session, which must not give the next day a late start.
        if isinstance(event, LateStart | Snapshot) and self._unfinished_day(identity, now_ns):
            return True
        return is_snapshot and bool(self._date or (identity.timed and not stream.sequencer.ended))

    def awaits_start(self, stream: Stream, now_ns: int) -> bool:
        """Whether the messages before those that have come may be from before midnight."""
        zone = stream.dialect.clock_zone
        return bool(zone and not self._date and local_time(now_ns, zone).hour < OVERRUN_HOURS)

    def date_of(self, identity: Identity, now_ns: int) -> dt.date | None:
        """None if the feed's own times give the date, or if only our clock can."""
        zone = identity.stream.dialect.clock_zone
        if self._date or not zone:
            return self._date
        is_whole = identity.timed and 1 in identity.stream.opening  # its first time gives its day
        if (unfinished := None if is_whole else self._unfinished_day(identity, now_ns)) or not identity.timed:
            return unfinished
        start_ns = now_ns - (_first_time(identity.stream) or identity.timed[0])
        earlier, later = (local_time(start_ns + ns, zone).date() for ns in (REPEAT_SLACK_NS, CLOCK_SLACK_NS))
        return earlier if earlier != later and self._has_opening(identity, earlier) else later

    def is_past(self, stream: Stream, day: Day) -> bool:
        """Whether a line that lags has brought a session which the dataset has written and left behind."""
        if not (manifest := self._manifest(day)):
            return False
        if not self._date and self._manifest(Day(day.venue, day.date + ONE_DAY)):
            return True
        *earlier, last = self._verdicts(day, stream.opening if manifest["sessions"][1:] else {})
        return any(earlier) and not last

    def _unfinished_day(self, identity: Identity, now_ns: int) -> dt.date | None:
        """The latest day, if it was left a short while ago in a session that had got no further."""
        stream = identity.stream
        today = local_time(now_ns, stream.dialect.clock_zone or identity.likeliest_venue.zone).date()
        for date in [self._date] if self._date else [today, today - ONE_DAY]:
            if manifest := self._manifest(self._day(identity, date)):
                is_recent = self._date or abs(now_ns - (manifest["last_event_ns"] or 0)) < LONGEST_STOP_NS
                reached = max(manifest["live"]["next_sequence"].values(), default=0)
                goes_on = not manifest["complete"] and 0 < reached <= stream.sequencer.known_end
                return date if goes_on and is_recent else None
        return None

    def _is_untimely(self, stream: Stream, now_ns: int) -> bool:
        """Whether the stream has just opened, with messages that are not stamped with our time of day."""
        zone = stream.dialect.clock_zone
        if self._date or not zone or abs(now_ns - stream.first_ns) > WITNESS_WAIT_NS:
            return False
        return (
            abs(midnight_ns(local_time(now_ns, zone).date(), zone) + _first_time(stream) - now_ns) > MINUTE_NS
        )

    def _has_opening(self, identity: Identity, date: dt.date) -> bool:
        return any(self._verdicts(self._day(identity, date), identity.stream.opening))

    def _verdicts(self, day: Day, sample: Mapping[int, bytes]) -> list[bool | None]:
        with suppress(LynxbookError, OSError):
            if self._store and sample and (manifest := self._manifest(day)):
                return Journal.of(self._store, day, manifest).verdicts(sample)
        return [None]

    def _manifest(self, day: Day) -> Manifest | None:
        """The day's manifest, if a listener wrote it. Damage is reported when the day is opened."""
        with suppress(LynxbookError, OSError):
            if self._store and (manifest := self._store.manifest(day)) and "live" in manifest:
                return manifest
        return None

    def _day(self, identity: Identity, date: dt.date) -> Day:
        return Day(self._venue or identity.likeliest_venue.name, date)


def _first_time(stream: Stream) -> int:
    """The first time on the wire, unless the next ones show that it is wild. Midnight may lie between."""
    first_ns = wire_time(stream.dialect, min(stream.opening.items())[1]) if stream.opening else None
    is_usual = first_ns and (stream.first_stamp_ns - first_ns) % DAY_NS < MINUTE_NS
    return first_ns if first_ns and is_usual else stream.first_stamp_ns
