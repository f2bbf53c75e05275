"""The venues: a dialect each, and the few rules in which they differ."""

from dataclasses import dataclass
from typing import Literal

from itch.dialects import matchnow, nasdaq, nasdaq_canada, tradelogiq
from itch.layout import Dialect, Kind
from pcaps.base.errors import UsageError

TORONTO = "America/Toronto"
NEW_YORK = "America/New_York"
BX_MARKS = ("BX_ITCH", "V50-BX", "TX_ITCH", "V50-TX", "V50-NTX", "TEXAS")  # BX is now Nasdaq Texas


@dataclass(frozen=True)
class Venue:
    name: str
    dialect: Dialect
    zone: str  # where its trading day is
    marks: tuple[str, ...] = ()  # a session or file name that holds one of these is this venue's
    proof: Literal["midpoint", "cross"] | None = None  # a book that no other venue of the dialect has
    tradelogiq_books: bool = False  # odd lots rest apart, and a halt cancels the symbol's orders
    market_code: str = ""  # its letter in Nasdaq's operational halts, which may be for another market
    periodic: bool = False  # it matches in Match Events and caps displayed prices

    @property
    def has_orders(self) -> bool:
        return self.dialect.has(Kind.ADD)

    def is_named_in(self, name: str) -> bool:
        return any(mark in name.upper() for mark in self.marks)


# The first venue of a dialect is the one assumed when nothing tells them apart.
VENUES = {
    venue.name: venue
    for venue in (
        Venue(
            "lynx", tradelogiq.LEVEL2, TORONTO, ("LYNX",), "midpoint", tradelogiq_books=True, periodic=True
        ),
        Venue("omega", tradelogiq.LEVEL2, TORONTO, ("OMEGA", "OMGA"), "cross", tradelogiq_books=True),
        Venue("lynx-l1", tradelogiq.LEVEL1, TORONTO, ("LYNX",)),
        Venue("omega-l1", tradelogiq.LEVEL1, TORONTO, ("OMEGA", "OMGA"), "cross"),
        Venue("nasdaq", nasdaq.TOTALVIEW, NEW_YORK, ("NASDAQ_ITCH", "V50-NQ", "V50.TXT"), market_code="Q"),
        Venue("bx", nasdaq.TOTALVIEW, NEW_YORK, BX_MARKS, market_code="B"),
        Venue("psx", nasdaq.TOTALVIEW, NEW_YORK, ("PSX_ITCH", "V50-PSX"), market_code="X"),
        Venue("nasdaq-canada", nasdaq_canada.BASIC, TORONTO),
        Venue("matchnow", matchnow.PITCH, TORONTO),
    )
}
DIALECTS = tuple(dict.fromkeys(venue.dialect for venue in VENUES.values()))


def venue_named(name: str) -> Venue:
    try:
        return VENUES[name.lower()]
    except KeyError:
        raise UsageError(f"There is no venue {name!r}. Choose from {', '.join(VENUES)}.") from None


def venues_named_in(session: str) -> list[str]:
    return [venue.name for venue in VENUES.values() if venue.has_orders and venue.is_named_in(session)]


def venues_of(dialect: Dialect) -> list[Venue]:
    return [venue for venue in VENUES.values() if venue.dialect is dialect]
