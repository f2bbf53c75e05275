# cython: language_level=3
# mypy: disable-error-code="attr-defined"
"""Sets the `display_tag` of each change to an order: `constrained` if that is proved, or else its position.

An order is `constrained` once it trades ahead of its display price, or once Lynx pushes it back to the new
cap after only the far side of the NBBO moved. Such a move leaves a limit and a peg where they were, so the
order can still trade at its old display price. A refreshed iceberg keeps the proof of its last trade.

The order stays `constrained` until its display price changes, or until one of these casts doubt on it:

- it trades at its display price;
- it is found to be behind the cap;
- its own side of the NBBO falls back far enough to have brought a peg down to its display price;
- it is deleted while its own side of the NBBO is missing, as a peg would be;
- it takes a new number, so its owner amended it, perhaps to a limit at its display price.
"""

import cython
from cython.cimports.itch.events import ADD, DELETE, EXECUTE, REPLACE
from cython.cimports.libc.stdint import uint32_t
from cython.cimports.rebuild.lynx.display_tags import PROVEN, Proof
from cython.cimports.rebuild.lynx.market import BY_QUOTE, Findings, Market, is_ahead, lead
from cython.cimports.rebuild.lynx.vector import Vector
from cython.cimports.rebuild.records import BUY, SELL, TAG_AT_CAP, TAG_CONSTRAINED, TAG_NONE, Change, Trade
from cython.cimports.rebuild.tables.lynx import NO_EVIDENCE, PUSHED_BACK, TRADED


class DisplayTags:
    def __init__(self) -> None:
        self.states, self.proofs = Vector(cython.sizeof(uint32_t)), Vector(cython.sizeof(Proof))

    def tag_resting(self, adds: Change[::1]) -> None:
        """Tags the resting orders whose last change was `constrained`, and gives them its time."""
        for i in range(adds.shape[0]):
            known: cython.bint = adds[i].handle < self.proofs.capacity and not adds[i].odd_lot
            if known and self.state(adds[i].handle)[0] & PROVEN:
                adds[i].display_tag = TAG_CONSTRAINED
                adds[i].time_ns = self.proof(adds[i].handle).confirmed_ns

    def make_room(self, handle: uint32_t) -> cython.int:
        self.proofs.reserve(cython.cast(cython.Py_ssize_t, handle) + 1)
        return self.states.reserve(self.proofs.capacity)

    def tag(
        self,
        change: cython.pointer[Change],
        trade: cython.pointer[Trade],
        market: cython.pointer[Market],
        found: cython.pointer[Findings],
        position: cython.int,
        believed: cython.bint,
    ) -> cython.void:
        """Sets the change's tag, and `evidence` and `executable`, which a refreshed iceberg already has.

        An NBBO that is not `believed` is ignored.
        """
        state: cython.pointer[uint32_t] = self.state(change.handle)
        proof: cython.pointer[Proof] = self.proof(change.handle)
        near: uint32_t = market.nbbo[change.side] if believed else 0
        evidence: cython.int = TRADED
        was_odd_lot: cython.bint = change.action == REPLACE and not change.old_shares
        if change.action == ADD or found.move.old_price or was_odd_lot:
            state[0] = market.moves << 1
            if position == TAG_AT_CAP and pushed_back(found, market):
                found.executable, evidence = found.move.old_price, PUSHED_BACK
        elif change.action == EXECUTE and trade:
            state[0] &= ~PROVEN
            found.executable = trade.price if lead(change.side, trade.price, change.price) > 0 else 0
        elif state[0] & PROVEN and (position == TAG_NONE or in_doubt(change, proof, near, believed, found)):
            state[0] &= ~PROVEN
        if found.executable:
            proof[0] = Proof(found.executable, near, evidence, 0)
            state[0] |= PROVEN
        if state[0] & PROVEN:
            change.display_tag, found.evidence = TAG_CONSTRAINED, proof.evidence
            proof.confirmed_ns = change.time_ns
        else:
            change.display_tag, found.evidence = position, NO_EVIDENCE


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def pushed_back(found: cython.pointer[Findings], market: cython.pointer[Market]) -> cython.bint:
    """Whether a move to the cap was forced by a move of only the far side of the NBBO."""
    side: cython.int = found.move.side
    return (
        found.cause == BY_QUOTE
        and found.certain
        and is_ahead(side, found.move.old_price, found.move.price)
        and market.before[side] == market.nbbo[side]
        and 0 < market.before[BUY] < market.before[SELL]
    )


@cython.cfunc
@cython.nogil
@cython.exceptval(check=False)
def in_doubt(
    change: cython.pointer[Change],
    proof: cython.pointer[Proof],
    near: uint32_t,
    believed: cython.bint,
    found: cython.pointer[Findings],
) -> cython.bint:
    if change.action == REPLACE and change.order != change.old_order:
        return True
    if not proof.near or not believed or found.is_readded:
        return False
    if not near:
        return change.action == DELETE
    return lead(change.side, proof.near, near) >= lead(change.side, proof.executable, change.price)
