"""Holds a process still in the middle of publishing a day, so that a test can signal it just there."""

import os
import time
from pathlib import Path

from rebuild.dataset.store import Store
from tests.network import wait_until


class Stall:
    """Any Python started with `environment` stalls before it moves a file to a path that holds `target`."""

    def __init__(self, folder, target, times=1):
        self._folder = folder
        folder.mkdir()
        (folder / "sitecustomize.py").write_text(
            f"import {__name__} as stalling\nstalling.arm({str(folder)!r}, {target!r}, {times})\n"
        )
        self.environment = os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{os.environ['PYTHONPATH']}"}

    def process_id(self, turn=0):
        path = self._folder / f"stalled-{turn}"
        return int(wait_until(lambda: path.exists() and path.read_text()))


def arm(folder, target, times):
    move = Store.move

    def stall_then_move(store, source, destination):
        turns = (Path(folder, f"stalled-{turn}") for turn in range(times) if target in destination)
        if path := next((path for path in turns if not path.exists()), None):
            path.write_text(str(os.getpid()))
            time.sleep(120)
        move(store, source, destination)

    Store.move = stall_then_move
