"""Runs a range of the fuzzer's inputs in this process: `python -m tests.fuzz.worker SEED START STOP FOLDER`.

Before each input it writes that input's number, and its round's first, to FOLDER/current, so that a crash
can be traced.
"""

import faulthandler
import os
import signal
import sys
from pathlib import Path

from tests.fuzz.targets import ROUND, run_input

HANG_SECONDS = 60  # of processor time, so that a busy machine is not taken for a hang


def work(seed, start, stop, folder):
    # The signal's default action ends the process even inside a compiled loop.
    faulthandler.register(signal.SIGPROF, chain=True)
    current = os.open(folder / "current", os.O_WRONLY | os.O_CREAT)
    for number in range(start, stop):
        os.pwrite(current, b"%20d %20d" % (number, number - number % len(ROUND)), 0)
        signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
        run_input(seed, number, folder)
    signal.setitimer(signal.ITIMER_PROF, 0)


if __name__ == "__main__":
    work(*map(int, sys.argv[1:4]), Path(sys.argv[4]))
