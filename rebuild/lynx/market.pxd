# What the stages of this package know about one symbol, and about one change to an order.
# Each pair is indexed by side, and a price of 0 is missing.
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint32_t

cdef enum:
    BURST_GAP_NS = 100000  # a symbol's changes that are at most this far apart are one burst
    INSTANT_NS = 10000  # times this close count as the same moment

cdef enum:  # how long a symbol's NBBO stays in doubt after the feed contradicts it
    NO_DOUBT, UNTIL_QUOTED, UNTIL_EXPLAINED

cdef enum:  # why an order changed its price
    UNEXPLAINED, BY_QUOTE, BY_FREED_MIDPOINT

# Two cache lines.
cdef struct Market:
    int64_t changed_ns  # the last change to an order
    uint32_t best[2]  # Lynx's own best prices
    uint32_t settled[2]  # those before the current burst
    uint32_t landed[2]  # the best price that an order has moved to in this burst
    uint32_t nbbo[2]
    uint32_t cap[2]  # if the midpoint is free
    uint32_t moves  # how many times the NBBO has moved
    int32_t symbol  # the feed's number for the symbol, once `known`
    uint8_t known, halted, has_orders, half_cent, doubt
    int64_t fresh_until_ns  # until then, a change may be Lynx's reaction to the NBBO's last move
    int64_t quoted_ns, applied_ns  # that move's time in the NBBO, and on the feed's clock
    uint32_t before[2]  # the NBBO before it
    uint32_t stretch_cap[2]  # the caps at which `Constraints` has open stretches
    int64_t latest_ns  # the last quote read, which may not apply yet
    uint32_t latest[2]
    uint32_t newest, pending  # the QuoteWindow's numbers for that quote and the first not applied, or 0

# An order's change of price, by a replace or by a delete and an add.
cdef struct Move:
    int64_t time_ns
    uint32_t price, old_price  # `old_price` is 0 if the change is no move
    uint32_t opposite, old_opposite  # the other side's best price now, and before the burst
    int8_t side
    uint8_t resized, renumbered, starts_burst

# The rest of a move's burst. All is 0 unless `complete`.
cdef struct Outlook:
    uint32_t best[2]  # Lynx's best prices at its end
    uint32_t worst[2]  # the least aggressive that they get
    uint32_t at_once[2]  # after the changes of the same moment
    uint8_t complete
    uint8_t again  # the same order changes again
    uint8_t together  # another order makes the same move at the same moment
    uint8_t followed  # another order moves at the same moment

# Filled in by each stage in turn.
cdef struct Findings:
    Move move
    Outlook outlook
    int32_t burst_gap_ns  # BURST_GAP_NS, or more on a slow feed
    uint32_t near  # the order's own side of the NBBO, if that is trusted
    uint32_t executable  # a price that this change shows the order can trade at, ahead of its display
    int8_t cause, evidence
    uint8_t certain  # no owner's amendment could be mistaken for that cause
    uint8_t often_anticipated  # owners often amend orders for a quote just before Lynx has it
    uint8_t sure_of_near  # no other quote that may be in force has another `near`
    uint8_t follows  # another order moved at the same moment, just before
    uint8_t is_readded  # a delete that is the first half of a move

cdef inline int64_t lead(int side, int64_t price, int64_t other) noexcept nogil:
    """How much more aggressive `price` is than `other`."""
    return (price - other) * (1 - 2 * side)  # sides come at random, so a branch would be mispredicted

cdef inline bint is_ahead(int side, uint32_t price, uint32_t other) noexcept nogil:
    """False if either price is missing."""
    return (price != 0) & (other != 0) & (lead(side, price, other) > 0)
