"""Draws the `book` ladder: asks above bids, with the odd lots and the Midpoint Book beside them."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

from lynxbook.commands.output import terminal
from lynxbook.commands.output.terminal import plain

Json = dict[str, Any]

MARKS = {"constrained": "held back", "at_cap": "at cap"}
GUTTER = "    "


def ladder_lines(view: Json, by_order: bool) -> list[str]:
    panels = []
    if view["midpoint"]:
        panels.append(_midpoint_book(view["midpoint"]))
    if view["nbbo"]:
        panels.append(_nbbo(view["nbbo"]))
    elif view["midpoint"]:
        panels.append(
            ["No NBBO is known (see --nbbo), so", "only a trade can show that an", "order is held back."]
        )
    if any(view["odd_lots"].values()):
        panels.append(["Odd lots", *_ladder(view["odd_lots"], by_order)])
    ladder = _ladder(view, by_order) if view["bids"] or view["asks"] else ["No orders are displayed."]
    main = ["Visible Book"] * bool(view["midpoint"]) + ladder
    return [_title(view), "", *_arranged(main, [line for panel in panels for line in ("", *panel)][1:])]


def _title(view: Json) -> str:
    moment = f"at {_clock(view['time'])} (UTC{view['time'][29:]})" if view["time"] else ""
    moment = f"after message {view['seq']:,}" if view["seq"] is not None else moment
    flags = [f"  {flag.upper()}" for flag in ("stale", "halted") if view[flag]]
    return f"{plain(view['symbol'])} on {view['venue']}, {view['date']} {moment}{''.join(flags)}"


def _ladder(book: Json, by_order: bool) -> list[str]:
    decimals = max((_decimals(level["price"]) for level in book["bids"] + book["asks"]), default=2)
    rows = [("", "price", "shares", "orders", *(("order", "size", "broker") if by_order else ()), "")]
    for side, levels in (("ask", book["asks"][::-1]), ("bid", book["bids"])):
        for level in levels:
            head = side, f"{level['price']:.{decimals}f}", f"{level['shares']:,}", f"{len(level['orders']):,}"
            if not by_order:
                rows.append((*head, _level_mark(level)))
            for index, order in enumerate(level["orders"] if by_order else ()):
                own = str(order["order_id"]), f"{order['shares']:,}", plain(order["broker"] or "")
                rows.append((*(("",) * 4 if index else head), *own, MARKS.get(order["display_tag"], "")))
        if side == "ask":
            spread = len(rows)
    lines = _aligned(rows)
    return [*lines[:spread], "-" * len(lines[0]), *lines[spread:]]


def _level_mark(level: Json) -> str:
    held_back = sum(order["shares"] for order in level["orders"] if order["display_tag"] == "constrained")
    marks = ["at cap"] * any(order["display_tag"] == "at_cap" for order in level["orders"])
    return ", ".join(marks + [f"{held_back:,} held back"] * bool(held_back))


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    """Joins each row's cells, right-aligning every column but the last."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, [*widths[:-1], 0])).rstrip() for row in rows]


def _midpoint_book(book: Json) -> list[str]:
    lines = [
        f"Midpoint Book: {book['state'].replace('_', ' ')}",
        f"  {book['cumulative_shares']:,} shares so far",
    ]
    if match := book["last_match"]:
        lines.append(f"  last {match['shares']:,} at {_price(match['price'])}, {_clock(match['time'])}")
        for interest in match["revealed"] or ():
            did = "bought" if interest["side"] == "buy" else "sold"
            lines.append(f"    broker {plain(interest['broker'])} {did} {interest['shares']:,}")
    return [*lines, "  Its resting orders are never published."]


def _nbbo(nbbo: Json) -> list[str]:
    lines = [f"NBBO: {_price(nbbo['bid'])} / {_price(nbbo['ask'])}, since {_clock(nbbo['time'])}"]
    if nbbo["bid_cap"] or nbbo["ask_cap"]:
        lines.append(f"  display cap {_price(nbbo['bid_cap'])} / {_price(nbbo['ask_cap'])}")
    return lines


def _arranged(main: list[str], beside: list[str]) -> list[str]:
    """Puts two blocks of lines side by side, or one above the other if the terminal is too narrow."""
    width = max(map(len, main))
    lines = [
        f"{left:{width}}{GUTTER}{right}".rstrip() for left, right in zip_longest(main, beside, fillvalue="")
    ]
    if beside and (columns := terminal.width()) and max(map(len, lines)) > columns:
        return [*main, "", *beside]
    return lines


def _decimals(price: float) -> int:
    return max(len(f"{price:.4f}".rstrip("0").partition(".")[2]), 2)


def _price(price: float | None) -> str:
    return "none" if price is None else f"{price:.{_decimals(price)}f}"


def _clock(iso_time: str) -> str:
    return iso_time[11:29].rstrip("0").rstrip(".")
