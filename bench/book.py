"""Times `lynxbook book` on the benchmark day's dataset against converting that day, as whole processes.

    python -m bench.book FOLDER

It asks for the busiest symbol and a quiet one: at noon, at the end, and at the worst moment, which is just
before a checkpoint.
"""

import statistics
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import click

import lynxbook
from bench.day import day_in, make_day
from rebuild.dataset.reader import one_day
from rebuild.dataset.scan import TIME


def seconds(runs, *arguments):
    """The median."""
    found = []
    for _ in range(runs):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "lynxbook", *map(str, arguments)], check=True, capture_output=True
        )
        found.append(time.perf_counter() - start)
    return statistics.median(found)


def worst_moment(out):
    """When the most rows have passed since a checkpoint."""
    day = one_day(str(out), None, None)
    places = [0, *(entry["orders_rows"] for entry in day.manifest.get("checkpoints", []))]

    def unsaved(group):
        return group.start + group.rows - max(place for place in places if place <= group.start)

    return max(day.table("orders").groups, key=unsaved).span(TIME)[1] - 2000


def megabytes(folder):
    return sum(file.stat().st_size for file in folder.rglob("*.parquet")) / 1e6


def report(name, inputs, out, runs):
    converting = seconds(runs, "convert", *inputs, "-o", out, "--overwrite")
    sizes = f"{megabytes(out):,.0f} MB, of which checkpoints {megabytes(out / '_checkpoints'):.1f} MB"
    click.echo(f"{name}: convert {converting:.2f} s; {sizes}")
    symbols = Counter(
        lynxbook.open_dataset(out).table("trades", "symbol")["symbol"].to_pylist()
    ).most_common()
    moments = {"noon": ("--at", "12:00"), "end": (), "worst": ("--at", worst_moment(out))}
    for kind, (symbol, _) in (("busiest", symbols[0]), ("quiet", symbols[-1])):
        for moment, options in moments.items():
            taken = seconds(runs, "book", out, "--symbol", symbol, *options)
            click.echo(f"  book, {kind:7} {moment:5} {taken:5.2f} s {converting / taken:5.1f} times as fast")
    taken = seconds(1, "export", "lobster", out, "--symbol", symbols[0][0], "-o", out.parent / "lobster")
    click.echo(f"  export lobster, busiest {taken:.2f} s")


@click.command(help=__doc__)
@click.argument("folder")
@click.option("--runs", default=5, help="Of each command.")
@click.option("--messages", type=int, help="Make a day this short in FOLDER instead, to try the script.")
def main(folder, runs, messages):
    files = make_day(folder, messages, 50, messages // 40) if messages else day_in(folder)
    for name, inputs in (("Nasdaq", [files.nasdaq]), ("Lynx", [files.lynx_both_lines, "--nbbo", files.nbbo])):
        with TemporaryDirectory(dir=folder) as scratch:
            report(name, inputs, Path(scratch, "out"), runs)


if __name__ == "__main__":
    main()
