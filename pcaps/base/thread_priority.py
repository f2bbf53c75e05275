# cython: language_level=3
# mypy: disable-error-code="name-defined"
# ruff: noqa: F821
"""Schedules a thread as batch work, which does not delay a thread that must answer at once."""

SLICE_NS = 20_000_000


def lower_priority(niceness: int = 0) -> None:
    """Stops the calling thread from preempting others when it wakes. It keeps its share of a busy core.

    From Linux 6.12 its long time slice also lets any ordinary thread that wakes take its core at once.
    It gives up any real-time priority that it inherited. If the kernel refuses, nothing changes.
    """
    schedule_as_batch(niceness, SLICE_NS)
