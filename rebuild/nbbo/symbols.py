"""The feed's symbol for a vendor's name: a RIC, a Bloomberg ticker, a root and suffix, or a file's name.

Only names on Canadian markets are translated. `RY.N` is quoted in US dollars, and must not become `RY`.
"""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote

from rebuild.nbbo.quotes import symbol_of
from rebuild.tabular.files import read_table
from rebuild.tabular.header import Hints, WantedColumn

# The venue of each RIC suffix. The listing markets and the consolidated quote are a symbol's main quote, "".
RIC_VENUES = dict.fromkeys(("TO", "V", "CD", "NLB", "CCP"), "") | {"CXC": "cxc", "CXX": "cx2", "OMG": "omega"}
RIC = re.compile(r"([A-Z0-9]+)([a-z]?)(?:_([A-Za-z]+))?\.([A-Z]+)")
RIC_KINDS = {"U": "UN", "T": "WT", "R": "RT"}
BLOOMBERG = re.compile(r"([A-Z0-9]+)(?:[/.]([A-Z]+))?(?:-([A-Z]))? +C[NTVF](?: +EQUITY)?")
BLOOMBERG_KINDS = {"U": "UN", "W": "WT", "R": "RT"}
DASHED = re.compile(r"([A-Z0-9]+)(?:[-.]([-.A-Z]+))?\.TO")  # as in BBD-B.TO
SERIES = re.compile(r"(PR|PF|WT|DB|RT|NT)([A-Z])")  # a kind of security, run together with its series

FILE_ENDINGS = re.compile(r"(\.(csv|tsv|txt|parquet|pq|gz|zst|zstd|xz|bz2|lz4))+$", re.IGNORECASE)
FILE_EXTRAS = re.compile(
    r"(?:^|[-_ .])(?:\d{4}-?\d\d-?\d\d|nbbo|bbo|quotes?|ticks?)(?=$|[-_ .])", re.IGNORECASE
)
TICKER = re.compile(r"[A-Z][A-Z0-9]{0,4}(\.[A-Z]{1,2}){0,2}")
NOT_TICKERS = {
    "DATA",
    "PART",
    "FILE",
    "TABLE",
    "TEST",
    "TEMP",
    "TMP",
    "OUT",
    "INPUT",
    "STDIN",
    "PIPE",
    "TAQ",
    "TSX",
}

MAP_FIELDS = (
    WantedColumn("from", ("vendor", "vendor_symbol", "source", "ric", "ticker", "security", "instrument_id")),
    WantedColumn("to", ("symbol", "feed", "feed_symbol", "lynx", "lynx_symbol")),
)


class Named(NamedTuple):
    symbol: str
    venue: str = ""  # if the name is that of one venue's quote


def translate(name: str, symbol_map: Mapping[str, str], is_ric: bool = False) -> Named:
    """The map's keys may be vendors' names or their translations.

    `.V` means the Venture exchange only in a column of RICs. Elsewhere it is a share class.
    """
    upper = symbol_of(name)
    named = Named(upper)
    if upper.endswith(".TO") or is_ric or " " in upper:
        named = _vendor_name(unicodedata.normalize("NFKC", name).strip(" \t\0"), is_ric) or named
    return Named(symbol_map.get(upper) or symbol_map.get(named.symbol, named.symbol), named.venue)


def _vendor_name(name: str, is_ric: bool) -> Named | None:
    upper = name.upper()
    ric = RIC.fullmatch(name) or RIC.fullmatch(upper)
    if ric and ric[4] in RIC_VENUES and (is_ric or ric[4] == "TO"):
        kind = _spaced_series((ric[3] or "").upper())
        return Named(with_suffix(ric[1], f"{ric[2]} {RIC_KINDS.get(kind, kind)}"), RIC_VENUES[ric[4]])
    if match := BLOOMBERG.fullmatch(upper):
        return Named(
            with_suffix(match[1], f"{match[2] or ''} {BLOOMBERG_KINDS.get(match[3], match[3] or '')}")
        )
    if match := DASHED.fullmatch(upper):
        return Named(with_suffix(match[1], _spaced_series(match[2] or "")))
    return None


def _spaced_series(suffix: str) -> str:
    """After a RIC's underscore or a dash, `P` and a letter is that series of preferred share."""
    return re.sub(r"^P([A-Z]?)$", r"PR \1", suffix)


def with_suffix(root: str, suffix: str) -> str:
    """`RY` and `PRS` give `RY.PR.S`. A root that already has the suffix is left as it is."""
    parts: list[str] = []
    for part in re.findall(r"[^-./\s]+", suffix.upper()):
        parts += series.groups() if (series := SERIES.fullmatch(part)) else [part]
    ending = "".join(f".{part}" for part in parts)
    return root if root.upper().endswith(ending) else root + ending


def name_in_path(path: str, symbol_map: Mapping[str, str]) -> str | None:
    """The name that a file's path gives its symbol, as in `RY.csv`, `RY.TO_20260115.csv` or `symbol=RY/`."""
    if partition := partition_value(path, "symbol|sym|ticker|ric"):
        return partition
    stem = FILE_EXTRAS.sub("", FILE_ENDINGS.sub("", os.path.basename(path))).strip("-_ .")
    if not stem or stem.upper() in NOT_TICKERS:
        return None
    if stem.upper() in symbol_map or TICKER.fullmatch(translate(stem, {}).symbol):
        return stem
    dotted = re.sub("[-_]", ".", stem)  # as in BBD_B.csv
    return dotted if TICKER.fullmatch(dotted) and dotted.partition(".")[0] not in NOT_TICKERS else None


def partition_value(path: str, keys: str) -> str | None:
    """The value in the last folder of the path that is named `key=value`. `keys` is a pattern."""
    found = re.findall(rf"(?:^|/)(?:{keys})=([^/]+)(?=/)", path, re.IGNORECASE)
    return unquote(found[-1]) if found else None


def read_symbol_map(path: str | os.PathLike[str]) -> dict[str, str]:
    """A table of the vendor's names and the feed's symbols."""
    found: dict[str, str] = {}
    for rows in read_table(path, MAP_FIELDS, Hints(renamable=False)):
        for row, pair in enumerate(zip(rows.texts("from"), rows.texts("to"), strict=True)):
            if not all(pair):
                raise rows.error("to" if pair[0] else "from", row, "is empty")
            name, symbol = map(symbol_of, pair)
            if found.setdefault(name, symbol) != symbol:
                raise rows.error("from", row, f"is already mapped to {found[name]}")
    return found
