"""Runs one seed, and shrinks a failure to the fewest faults that still cause it."""

import logging
import os
import tempfile
import traceback
from concurrent.futures import Executor, Future
from contextlib import contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from tests.faults.capture import run_convert
from tests.faults.day import Day
from tests.faults.evidence import UndetectableError
from tests.faults.live import run_listen
from tests.faults.rule import BrokenRuleError, judge
from tests.faults.scenario import Scenario, draw

IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # where syncing a file costs nothing


class Result(NamedTuple):
    """`verdict` is how the rule was kept, or the clause that was broken."""

    scenario: Scenario
    verdict: str
    failure: str | None = None

    def __str__(self):
        seed = self.scenario.seed
        return f"Seed {seed}: {self.failure or self.verdict}\n{self.scenario}"


def run_seed(seed):
    attempts = count()
    while True:
        with suppress(UndetectableError):
            return run(draw(seed, next(attempts)))


def run(scenario, keep_in=None):
    day, command = Day(scenario), run_convert if scenario.setup.command == "convert" else run_listen
    folder = nullcontext(keep_in) if keep_in else tempfile.TemporaryDirectory(dir=IN_MEMORY)
    outcome = None
    with folder as path, _repeatable(quiet=not keep_in):
        try:
            evidence, outcome = command(scenario, day, Path(path))
            return Result(scenario, judge(scenario, day, evidence, outcome))
        except BrokenRuleError as error:
            silent = " (and the run is intact)" if outcome and outcome.summary.intact else ""
            return Result(scenario, error.clause + silent, str(error))
        except UndetectableError:
            raise
        except Exception as error:
            where = "".join(traceback.format_exception(error, limit=-3)).rstrip()
            return Result(scenario, f"raised {type(error).__name__}", where)


def shrunk(result):
    for fault in result.scenario.faults:
        with suppress(UndetectableError):
            smaller = run(result.scenario.without(fault))
            if smaller.failure and smaller.verdict == result.verdict:
                return shrunk(smaller)
    return result


class _Inline(Executor):
    def __init__(self, *arguments):
        pass

    def submit(self, task, *arguments):
        future = Future()
        try:
            future.set_result(task(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


@contextmanager
def _repeatable(quiet):
    """Files are written at once and not on threads, so that what a kill leaves does not depend on luck."""
    with (
        patch("pcaps.base.threads.ThreadPoolExecutor", _Inline),
        patch("rebuild.live.compaction.ThreadPoolExecutor", _Inline),
        patch.object(logging.getLogger("lynxbook"), "disabled", quiet),
    ):
        yield
