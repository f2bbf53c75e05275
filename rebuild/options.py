"""The options of a rebuild and their parsers, shared by conversions and live listening."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from difflib import get_close_matches
from ipaddress import ip_address
from typing import TYPE_CHECKING, Literal

from itch.clock import HOUR_NS, MICROSECOND_NS, MILLISECOND_NS, MINUTE_NS, SECOND_NS
from pcaps.base.errors import UsageError
from pcaps.packets import Address
from rebuild.tables.definitions import RAW, TABLES
from rebuild.tables.schema import Prices

if TYPE_CHECKING:
    from rebuild.nbbo import NbboFile, NbboSource

ModelName = Literal["periodic", "continuous"]
NameList = str | Iterable[str] | None  # a list of names, or one comma-separated string

DEFAULT_TABLES = frozenset(name for name, table in TABLES.items() if table.default)
QUALITY_TABLES = frozenset({"instruments", "status", "gaps", "anomalies"})  # small, and always written
UNITS_NS = {
    "ns": 1,
    "us": MICROSECOND_NS,
    "ms": MILLISECOND_NS,
    "s": SECOND_NS,
    "m": MINUTE_NS,
    "min": MINUTE_NS,
    "h": HOUR_NS,
}
SHORTEST_INTERVAL_NS = MILLISECOND_NS
DEPTH_LEVELS, MAX_DEPTH_LEVELS = 10, 100  # of the `depth` table


@dataclass(frozen=True)
class Options:
    tables: frozenset[str] = DEFAULT_TABLES
    symbols: frozenset[str] = frozenset()  # in capitals; all of them if empty
    prices: Prices = "decimal"
    model: ModelName = "periodic"
    every_ns: int = SECOND_NS
    depth: int | None = None
    nbbo: NbboFile | None = None

    @property
    def depth_levels(self) -> int:
        """Levels a side in the `depth` table, or 0 if it is not written."""
        return (self.depth or DEPTH_LEVELS) if "depth" in self.tables else 0

    @classmethod
    def checked(
        cls,
        tables: NameList = None,
        symbols: NameList = None,
        prices: Prices = "decimal",
        model: ModelName = "periodic",
        every: str | timedelta | None = None,
        depth: int | str | None = None,
        nbbo: NbboSource | None = None,
    ) -> Options:
        """Validates a user's arguments. `every` adds `snapshots`, and so does `depth` without its table."""
        names = frozenset(name.lower() for name in listed(tables)) or DEFAULT_TABLES
        names = names - {"default"} | (DEFAULT_TABLES if "default" in names else frozenset())
        if unknown := names - {*TABLES, RAW}:
            raise UsageError(
                f"There is no table {min(unknown)!r}. Choose from default, {', '.join(TABLES)}, raw."
            )
        if prices not in ("decimal", "float"):
            raise UsageError(f"Prices are 'decimal' or 'float', not {prices!r}.")
        if model not in ("periodic", "continuous"):
            raise UsageError(f"The model is 'periodic' or 'continuous', not {model!r}.")
        if every is not None or (depth is not None and "depth" not in names):
            names |= {"snapshots"}
        if "depth" in names and depth is not None and not 0 < (parse_depth(depth) or 0) <= MAX_DEPTH_LEVELS:
            raise UsageError(
                f"The depth table has 1 to {MAX_DEPTH_LEVELS} levels. The levels table has them all."
            )
        every_ns = cls.every_ns if every is None else duration_ns(every)
        if every_ns < SHORTEST_INTERVAL_NS:
            raise UsageError("Snapshots are at least 1ms apart. The levels table has every change.")
        wanted = frozenset(symbol.upper() for symbol in listed(symbols))
        if nbbo is not None:
            from rebuild.nbbo import nbbo_file  # slow to import, and `book` needs only the parsers

            nbbo = nbbo_file(nbbo)
        return cls(names | QUALITY_TABLES, wanted, prices, model, every_ns, parse_depth(depth), nbbo)


def listed(names: NameList) -> list[str]:
    parts = [names] if isinstance(names, str) else names or []
    return [name.strip() for part in parts for name in part.split(",") if name.strip()]


def unknown_symbol(symbol: str, known: Sequence[str]) -> str:
    spelled = {name.upper(): name for name in known}
    near = [spelled[name] for name in get_close_matches(symbol.upper(), spelled, n=3)]
    listing = f" It has {', '.join(sorted(set(known)))}." if 0 < len(known) <= 10 else ""
    return f"The feed has no symbol {symbol}." + (f" Did you mean {' or '.join(near)}?" if near else listing)


def duration_ns(value: str | timedelta) -> int:
    if isinstance(value, timedelta):
        return value // timedelta(microseconds=1) * 1000
    match = re.fullmatch(r"([+-]?\d{0,12}\.?\d{1,12}) ?([a-z]+)", str(value).strip().lower())
    if (
        not match
        or match[2] not in UNITS_NS
        or abs(Decimal(match[1]) * UNITS_NS[match[2]]) > 24 * UNITS_NS["h"]
    ):
        raise UsageError(f"{value!r} is not a duration of up to a day, such as 250ms, 1s or 5m.")
    return int(Decimal(match[1]) * UNITS_NS[match[2]])


def parse_depth(depth: int | str | None) -> int | None:
    """Returns a number of levels, or None for all of them."""
    if depth is None or str(depth).lower() == "all":
        return None
    if not re.fullmatch(r"[1-9]\d{0,8}", str(depth)):
        raise UsageError(f"The depth is a number of levels from 1, or 'all', not {depth!r}.")
    return int(depth)


def parse_date(value: str | date | None) -> date | None:
    if value is None or isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    try:
        day = date.fromisoformat(value.strip())
    except ValueError:
        raise UsageError(f"{value!r} is not a date such as 2026-01-15.") from None
    if not 1970 <= day.year < 2200:
        raise UsageError(f"The date {value} is not between 1970 and 2200.")
    return day


def parse_line(text: str) -> Address:
    host, _, port = text.strip().rpartition(":")
    try:
        address = Address(str(ip_address(host.strip("[]"))), int(port))
    except ValueError:
        address = None
    if address is None or not 0 <= address.port < 65_536:
        raise UsageError(f"{text!r} is not a line's ADDR:PORT, such as 233.252.0.1:3120.")
    return address
