"""Sums up what `NbboJudge` found over a day, for the summary, the manifest and the report."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import median
from typing import Literal, TypedDict

import numpy as np

from itch.events import NULL

# Changes to orders in one hour, and how many came while the NBBO was trusted or refuted. The sums are over
# the `fits` of its clock.
HOUR = np.dtype(
    [
        (name, "i8")
        for name in ("start_ns", "changes", "trusted", "refuted", "fits", "offset_ns", "scatter_ns")
    ]
)
PRICE_PAIR = np.dtype([("symbol", "i4"), ("displayed", "u4"), ("quoted", "u4")])
PRICE_PAIRS = 2_000  # the first orders of quoted symbols, by which the NBBO's scale is checked

TRUSTED_SHARE = 0.9  # `trusted` needs this share of the changes that came once the NBBO was judged
SAME_INSTANT_NS = 10_000

Fault = Literal["conflated", "includes_lynx", "wrong_scale", "unexplained"]


class Measures(TypedDict):
    offset_ns: int | None  # positive if the quotes are late
    scatter_ns: int | None
    trusted_share: float


class Hour(Measures):
    start_ns: int


class Verdict(Measures):
    verdict: Literal["trusted", "partly_trusted", "untrusted", "unjudged"]
    fault: Fault | None
    drift_ns: int | None
    text: str
    hours: list[Hour]


def verdict(
    hours: np.ndarray, totals: Mapping[str, int], prices: np.ndarray, aligns: bool, looks_ahead: bool
) -> Verdict:
    """`totals` is the judge's `Totals`."""
    trusted, refuted = int(hours["trusted"].sum()), int(hours["refuted"].sum())
    day = _measures(hours)
    found = Verdict(
        verdict="trusted",
        fault=None,
        **day,
        drift_ns=_drift_ns(totals, day["scatter_ns"]),
        text="",
        hours=[Hour(start_ns=int(hour[0]["start_ns"]), **_measures(hour)) for hour in hours.reshape(-1, 1)],
    )
    scale = wrong_scale(prices)
    if trusted and trusted >= TRUSTED_SHARE * (trusted + refuted):
        found["text"] = f"The NBBO explains Lynx's repricing{_clock(found)}."
    elif not (trusted or refuted or scale or _includes_lynx(totals)):
        found["verdict"] = "unjudged"
        found["text"] = (
            "The day has too little repricing to test the NBBO, so `none` comes only from Lynx's own book."
        )
    else:
        fault, why = _fault(found, totals, scale, aligns, looks_ahead)
        found["verdict"], found["fault"] = "partly_trusted" if trusted else "untrusted", fault
        share = f"For {1 - day['trusted_share']:.0%} of order changes, tags" if trusted else "Tags"
        found["text"] = f"{why} {share} rest on Lynx's own book, so more are `unknown`."
    return found


def wrong_scale(prices: np.ndarray) -> float | None:
    """The power of ten by which the NBBO's prices exceed the feed's, if they do for nearly every symbol.

    Each symbol is judged by its order nearest to the NBBO. A factor of ten proves nothing: it may be a stub.
    """
    prices = prices[prices["displayed"] > 0]
    powers = np.log10(prices["quoted"] / prices["displayed"])
    by_distance = np.abs(powers).argsort()
    _, firsts = np.unique(prices["symbol"][by_distance], return_index=True)
    if not len(nearest := powers[by_distance][firsts]):
        return None
    power = round(median(nearest.tolist()))
    return 10.0**power if abs(power) >= 2 and np.mean(np.abs(nearest - power) < 0.1) >= 0.9 else None


def scale_advice(scale: float) -> str:
    factor, option = (
        (f"{scale:,.0f}", f"{scale:.0f}") if scale > 1 else (np.format_float_positional(scale),) * 2
    )
    return f"The NBBO is {factor} times the feed's prices. Give --nbbo-scale {option}."


def _measures(hours: np.ndarray) -> Measures:
    fits, changes = int(hours["fits"].sum()), int(hours["changes"].sum())
    return Measures(
        offset_ns=round(hours["offset_ns"].sum() / fits) if fits else None,
        scatter_ns=round(hours["scatter_ns"].sum() / fits) if fits else None,
        trusted_share=round(int(hours["trusted"].sum()) / max(changes, 1), 4),
    )


def _drift_ns(totals: Mapping[str, int], scatter_ns: int | None) -> int | None:
    """By how much the offset grew over the day, or 0 if scatter could account for that."""
    if scatter_ns is None or totals["first_offset_ns"] == NULL:
        return None
    drift_ns = totals["last_offset_ns"] - totals["first_offset_ns"]
    return drift_ns if abs(drift_ns) > 2 * scatter_ns + SAME_INSTANT_NS else 0


def _includes_lynx(totals: Mapping[str, int]) -> bool:
    return totals["level"] > 3 * totals["inside"] and 10 * totals["midpoints_missed"] > totals["midpoints"]


def _fault(
    found: Verdict, totals: Mapping[str, int], scale: float | None, aligns: bool, looks_ahead: bool
) -> tuple[Fault, str]:
    if scale:
        return "wrong_scale", scale_advice(scale)
    if _includes_lynx(totals):
        return "includes_lynx", (
            "The NBBO seems to include Lynx's own quotes, so it is not the Protected NBBO: Lynx is hardly "
            f"ever inside it, and {_missed_midpoints(totals)}."
        )
    if totals["conflated"]:
        spacing = _duration(totals["quote_spacing_ns"])
        return "conflated", (
            f"The NBBO seems conflated: a symbol's quotes are at least {spacing} apart, but Lynx "
            "reprices sooner."
        )
    if not aligns and (found["offset_ns"] or found["scatter_ns"]):
        return "unexplained", f"The NBBO was not aligned (--nbbo-align off){_clock(found)}."
    advice = (
        "It may miss quotes, or be over 3 s out: see --nbbo-offset."
        if looks_ahead
        else "Live, each quote must come before the repricing that it causes."
    )
    explained = f"explains {totals['explained']:,} of {totals['bursts']:,} bursts of repricing"
    midpoints = f", and {_missed_midpoints(totals)}" if totals["midpoints_missed"] else ""
    return "unexplained", f"The NBBO {explained}{midpoints}. {advice}"


def _missed_midpoints(totals: Mapping[str, int]) -> str:
    return f"it is wrong for {totals['midpoints_missed']:,} of {totals['midpoints']:,} Midpoint Book matches"


def _clock(found: Verdict) -> str:
    offset_ns, scatter_ns, drift_ns = (found["offset_ns"] or 0, found["scatter_ns"] or 0, found["drift_ns"])
    facts = [
        f"{_duration(offset_ns)} {'late' if offset_ns > 0 else 'early'}"
        if abs(offset_ns) >= 500
        else "on time"
    ]
    if scatter_ns > SAME_INSTANT_NS:
        facts.append(f"scatter by up to {_duration(scatter_ns)}")
    if drift_ns:
        facts.append(f"drift {_duration(drift_ns)} {'later' if drift_ns > 0 else 'earlier'} over the day")
    return f". Its quotes are {', and '.join(facts)}"


def _duration(span_ns: int) -> str:
    span_ns = abs(span_ns)
    unit, size_ns = ("s", 10**9) if span_ns >= 10**9 else ("ms", 10**6) if span_ns >= 10**6 else ("µs", 10**3)
    return f"{round(span_ns / size_ns, 1):g} {unit}"
