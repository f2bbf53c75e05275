"""Threads for work that must get done, but never before the feed's own."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

NICENESS = 10


def background_thread(name: str) -> ThreadPoolExecutor:
    """One thread, which takes its tasks in order and yields the processor to the thread that made it."""
    return ThreadPoolExecutor(1, name, _step_aside)


def _step_aside() -> None:
    if sys.platform == "linux":  # where a niceness is each thread's own
        with suppress(OSError):
            os.nice(NICENESS)
