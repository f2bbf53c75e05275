"""Patches that each put a known fault into the product, to show that the simulation finds it."""

from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

from itch.decode.feed_clock import FeedClock
from itch.handler.candidate import Candidate
from itch.handler.handler import FeedHandler
from itch.sequencing.holdback import Holdback
from pcaps.packets import Datagrams
from tests.faults.day import HOUR


class PutBack(NamedTuple):
    patched: Callable
    shown_by: str  # the kind of drawn fault that it mishandles


def _restarts_are_repeats():
    """A line that goes back to message 1 is taken to be repeating its session."""
    return patch.object(Candidate, "leaves", lambda *arguments: False)


def _names_are_sessions():
    """A standby that continues the numbers under another name is taken for a new session."""
    return patch.object(Candidate, "_may_be_standby", lambda *arguments: False)


def _first_copies_stand():
    """Whatever a message's second copy says is ignored."""
    init = Holdback.__init__
    return patch.object(Holdback, "__init__", lambda self, disputes: init(self, {}))


def _silence_ends_sessions():
    """Four hours between two records end every session, though the sequence is unbroken."""
    receive, last_ns = FeedHandler.receive, {}

    def receive_by_the_clock(self, item):
        if not isinstance(item, Datagrams):
            return receive(self, item)
        events = []
        for at, ns in enumerate(item.index["time_ns"].tolist()):
            events += self.finish() if ns - last_ns.get(self, ns) > 4 * HOUR else []
            events += receive(self, Datagrams(item.data, item.index[at : at + 1], item.flows))
            last_ns[self] = ns
        return events

    return patch.object(FeedHandler, "receive", receive_by_the_clock)


def _stamps_are_trusted():
    """Each message's time is used as it comes."""

    class TrustingClock:
        def __init__(self, *arguments):
            self._clock = FeedClock(*arguments)

        def __getattr__(self, name):
            return getattr(self._clock, name)

        def correct(self, records, entries, final):
            return len(records)

    return patch("itch.decode.timed_events.FeedClock", TrustingClock)


PUT_BACK = {
    "missed-restart": PutBack(_restarts_are_repeats, "restart"),
    "missed-standby": PutBack(_names_are_sessions, "standby"),
    "first-copy": PutBack(_first_copies_stand, "flipped_bit"),
    "capture-clock": PutBack(_silence_ends_sessions, "wild_record"),
    "trusted-stamp": PutBack(_stamps_are_trusted, "wild_stamp"),
}
