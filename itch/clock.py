"""Units of time, and conversions from a feed's time of day to a date and Unix time."""

import re
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

MICROSECOND_NS, MILLISECOND_NS, SECOND_NS = 10**3, 10**6, 10**9
MINUTE_NS = 60 * SECOND_NS
HOUR_NS = 60 * MINUTE_NS
DAY_NS = 24 * HOUR_NS
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
SET_CLOCKS_NS = range(30 * 365 * DAY_NS, 200 * 365 * DAY_NS)  # outside it, a capture's clock was never set

LONG_SILENCE_NS, LONGEST_DAY_NS = 4 * HOUR_NS, 18 * HOUR_NS
CLOCK_STEP_NS = MINUTE_NS  # feeds send heartbeats every second, so a longer pause may be a clock being set
RESTART_NS = 100 * MILLISECOND_NS  # no venue restarts more quickly
VENUE_MIDNIGHT_NS = 5 * HOUR_NS  # in UTC, to within an hour, at every venue
DATES_IN_NAMES = (
    r"(?P<year>(19|20)\d\d)(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)",
    r"(?P<month>\d\d)(?P<day>\d\d)(?P<year>(19|20)\d\d)(?!\d)",
    r"S(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d)-v",
)


def midnight_ns(day: date, zone: str | None) -> int:
    """The Unix time that a feed's clock counts from; 0 for a clock with no zone, which is Unix time."""
    return int(datetime.combine(day, time(), ZoneInfo(zone)).timestamp()) * SECOND_NS if zone else 0


def local_time(unix_ns: int, zone: str) -> datetime:
    return (EPOCH + timedelta(microseconds=unix_ns // 1000)).astimezone(ZoneInfo(zone))


def nearest_date(time_of_day_ns: int, captured_ns: int, zone: str) -> date:
    """The day whose midnight puts the event nearest to its capture."""
    return local_time(captured_ns - time_of_day_ns + DAY_NS // 2, zone).date()


def night_between(earlier_ns: int, later_ns: int) -> bool:
    """Whether two capture times are on different trading days: hours apart, and across a local midnight."""
    apart_ns = later_ns - earlier_ns
    if apart_ns <= LONG_SILENCE_NS or not SET_CLOCKS_NS.start <= earlier_ns < later_ns < SET_CLOCKS_NS.stop:
        return False
    return apart_ns > LONGEST_DAY_NS or (later_ns - VENUE_MIDNIGHT_NS) % DAY_NS < apart_ns


def date_in_name(name: str) -> date | None:
    for pattern in DATES_IN_NAMES:
        for match in re.finditer(rf"(?<!\d){pattern}", name):
            year = int(match["year"])
            try:
                return date(year if year > 99 else 2000 + year, int(match["month"]), int(match["day"]))
            except ValueError:
                continue
    return None


def whole_hours_apart(event_ns: int, captured_ns: int) -> int:
    """The hours by which the capture's clock leads, if within a minute of a whole number up to 12; else 0."""
    hours = round((captured_ns - event_ns) / HOUR_NS)
    return hours if abs(captured_ns - event_ns - hours * HOUR_NS) < MINUTE_NS and abs(hours) <= 12 else 0
