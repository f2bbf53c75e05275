"""Times whole processes against each other, in alternating runs."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

LYNXBOOK = [sys.executable, "-m", "lynxbook"]
PEER = [sys.executable, "-m", "itch_book"]  # what `itch2parquet` runs
# An installed package has its bytecode, so a checkout must be allowed to keep its own.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    memory_mb: float
    output_mb: float


def run_once(command, out=None):
    """`out` is the folder that the command writes. It is removed first, and measured afterwards."""
    if out:
        shutil.rmtree(out, ignore_errors=True)
    os.sync()  # or this run would pay for writing the last one's pages
    start = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=ENVIRONMENT
    )
    with process.stderr:
        errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    seconds, process.returncode = time.perf_counter() - start, status
    if status:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{errors.decode()}")
    written = sum(file.stat().st_size for file in Path(out).rglob("*.parquet")) if out else 0
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, written / 1e6)


def alternate(commands, out, runs):
    """The median cost of each command."""
    rounds = [[run_once(command, out) for command in commands] for _ in range(runs)]
    return [Cost(*map(median, zip(*costs, strict=True))) for costs in zip(*rounds, strict=True)]


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
