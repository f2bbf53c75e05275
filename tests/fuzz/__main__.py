"""Fuzzes every compiled parser and the books under AddressSanitizer and UBSan. It needs Linux and GCC.

The sanitized copy is built in build/fuzz, so the checkout's own modules stay as they are. A crash, a hang
or any exception but LynxbookError is a fault. Each is printed with the command that repeats it.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

ROOT = Path(__file__).parents[2]
COPY = ROOT / "build" / "fuzz"
SANITIZERS = "-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer"
MAX_FAULTS = 5  # for each process


def build():
    """Copies keep their files' times, so only what has changed is compiled again."""
    sources = shutil.ignore_patterns("*.so", "__pycache__")
    for folder in ("lynxbook", "rebuild", "itch", "pcaps", "tests"):
        shutil.copytree(ROOT / folder, COPY / folder, ignore=sources, dirs_exist_ok=True)
    for name in ("pyproject.toml", "cli.py", "README.md", "LICENSE"):
        shutil.copy2(ROOT / name, COPY)
    # This compiles several times sooner, and gives line numbers.
    (COPY / "setup.py").write_text((ROOT / "setup.py").read_text().replace('"-O3", "-g0"', '"-O0", "-g1"'))
    flags = {"CFLAGS": f"-pipe -w -fwrapv {SANITIZERS}", "LDFLAGS": SANITIZERS}
    command = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    if subprocess.run(command, cwd=COPY, env=os.environ | flags).returncode:
        raise click.ClickException(f"The sanitized copy in {COPY} could not be built.")


def sanitized_environment():
    """The sanitizer must be loaded before Python, and the C++ runtime with it for Arrow's exceptions."""
    libraries = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so.6")
    ]
    return os.environ | {
        "LD_PRELOAD": " ".join(libraries),
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=32",
        "UBSAN_OPTIONS": "print_stacktrace=1",
        "PYTHONMALLOC": "malloc",
        "PYTHONPATH": str(COPY),
        "ARROW_DEFAULT_MEMORY_POOL": "system",
    }


def fuzz(seed, start, stop):
    """Returns how many inputs were run, and how many were faults. It goes on after each fault."""
    at, faults = start, 0
    while at < stop and faults < MAX_FAULTS:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "tests.fuzz.worker", *map(str, (seed, at, stop, folder))]
            done = subprocess.run(
                command, cwd=COPY, env=sanitized_environment(), capture_output=True, text=True
            )
            if done.returncode == 0:
                return stop - start, faults
            if not (current := Path(folder, "current")).exists():
                raise click.ClickException(f"The sanitized copy does not start:\n{done.stderr}")
            number, round_start = map(int, current.read_text().split())
        first, at, faults = max(at, round_start), number + 1, faults + 1
        click.echo(f"{done.stderr}Input {number} failed with status {done.returncode}. To repeat it:")
        click.echo(f"  python -m tests.fuzz --seed {seed} --start {first} --inputs {at - first} --jobs 1\n")
    return at - start, faults


@click.command(help=__doc__)
@click.option("--inputs", default=1_000_000, type=click.IntRange(1), show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--start", default=0, type=click.IntRange(0), help="The number of the first input.")
@click.option("--jobs", default=os.cpu_count(), type=click.IntRange(1), show_default=True)
def main(inputs, seed, start, jobs):
    build()
    bounds = [start + inputs * job // jobs for job in range(jobs + 1)]
    with ThreadPoolExecutor(jobs) as pool:
        run, faults = map(sum, zip(*pool.map(fuzz, [seed] * jobs, bounds, bounds[1:]), strict=True))
    click.echo(f"{run:,} inputs of seed {seed}: {faults} faults.")
    sys.exit(1 if faults else 0)


main()
