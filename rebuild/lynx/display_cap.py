# cython: language_level=3
# mypy: disable-error-code="valid-type, index"
"""The display cap that a Protected NBBO implies for each side.

The cap is the most aggressive price that Lynx displays: the NBBO's midpoint, rounded to a tick, down for buys
and up for sells. If the midpoint is itself a tick, only one side may display there: with 10.00/10.02 and a
bid shown at 10.01, sells are capped at 10.02. A one-sided, locked or crossed NBBO has no midpoint or cap.

A tick is half a cent below $0.50. From there up it is a cent, unless the symbol is `half_cent`.
"""

import cython
from cython.cimports.libc.stdint import INT64_MIN, UINT32_MAX, int64_t, uint32_t
from cython.cimports.rebuild.lynx.market import Market
from cython.cimports.rebuild.records import BUY, SELL


@cython.cfunc
@cython.inline
@cython.nogil
@cython.exceptval(check=False)
def on_tick(side: cython.int, price: int64_t, half_cent: cython.bint) -> uint32_t:
    """The most aggressive tick that does not pass `price`, or 0 if the feed has no such price."""
    price += side * (99 if price > 5_000 and not half_cent else 49)  # a sell rounds up
    price -= price % 100 if price >= 5_000 and not half_cent else price % 50
    return price if 0 < price <= UINT32_MAX else 0


def behind(side: cython.int, price: uint32_t, half_cent: cython.bint) -> uint32_t:
    """The next tick that is less aggressive, or 0 if the price is missing."""
    return on_tick(side, cython.cast(int64_t, price) + 2 * side - 1, half_cent) if price else 0


def tick_number(price: uint32_t, half_cent: cython.bint) -> int64_t:
    """Counts the ticks up to a price, so that a peg's offset is a difference of two such numbers."""
    return price // 50 if half_cent or price < 5_000 else 50 + price // 100


def display_cap(
    nbbo: cython.pointer[cython.const[uint32_t]], side: cython.int, opposite: uint32_t, half_cent: cython.bint
) -> uint32_t:
    """The side's cap, or 0 if there is none. `opposite` is the other side's best price on Lynx."""
    if not 0 < nbbo[BUY] < nbbo[SELL]:
        return 0
    twice: int64_t = cython.cast(int64_t, nbbo[BUY]) + nbbo[SELL]
    cap: uint32_t = on_tick(side, (twice + side) // 2, half_cent)
    taken: cython.bint = cap == opposite and 2 * cython.cast(int64_t, cap) == twice
    return behind(side, cap, half_cent) if taken else cap


def current_cap(market: cython.pointer[Market], side: cython.int, opposite: uint32_t) -> uint32_t:
    """`display_cap` under the symbol's NBBO."""
    taken: cython.bint = market.cap[BUY] == market.cap[SELL] == opposite
    return behind(side, opposite, market.half_cent) if taken else market.cap[side]


def set_caps(market: cython.pointer[Market]) -> cython.void:
    market.cap[BUY] = display_cap(market.nbbo, BUY, 0, market.half_cent)
    market.cap[SELL] = display_cap(market.nbbo, SELL, 0, market.half_cent)


def or_null(price: uint32_t) -> int64_t:
    """Converts a missing price from 0 to the NULL that rows use."""
    return cython.cast(int64_t, price) if price else INT64_MIN


def display_caps(
    bid: uint32_t, ask: uint32_t, best_bid: uint32_t, best_ask: uint32_t, half_cent: cython.bint = False
) -> tuple[int, int]:
    """Each side's cap under that NBBO, given the best prices that Lynx displays. A missing price is 0."""
    nbbo = cython.declare(uint32_t[2], [bid, ask])
    return display_cap(nbbo, BUY, best_ask, half_cent), display_cap(nbbo, SELL, best_bid, half_cent)
