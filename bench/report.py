"""The size of the benchmark day's report, and the time and memory that making it takes.

    python -m bench.report FOLDER

It fails if a report is over 10 MB or takes over 1 GB.
"""

import shutil
import sys
from collections import Counter
from pathlib import Path

import click

import lynxbook
from bench.day import day_in
from bench.timing import LYNXBOOK, print_header, print_row, run_once
from rebuild.report.page import MOST_SYMBOLS

MOST_FILE_MB, MOST_MEMORY_MB = 10, 1000


def busiest(books):
    """Counted a batch at a time: a child's peak memory starts from its parent's."""
    counts = Counter()
    for batch in lynxbook.open_dataset(books).batches("trades", "symbol"):
        counts.update(batch["symbol"].to_pylist())
    return ",".join(symbol for symbol, _ in counts.most_common(MOST_SYMBOLS))


@click.command(help=__doc__)
@click.argument("folder", type=Path)
def main(folder):
    day, books, page = day_in(folder), folder / "out", folder / "report.html"
    converting = run_once([*LYNXBOOK, "convert", day.lynx, "--nbbo", day.nbbo, "-o", books], books)
    report = [*LYNXBOOK, "report", books, "-o", page]
    print_header("Symbols drawn", "File", "Peak memory", "Seconds", "Against converting")
    within = True
    for name, symbols in (("The default", ""), (f"The {MOST_SYMBOLS} busiest", busiest(books))):
        cost = run_once([*report, "--symbols", symbols])
        size_mb = page.stat().st_size / 1e6
        ratio = cost.seconds / converting.seconds
        print_row(
            name, f"{size_mb:.1f} MB", f"{cost.memory_mb:,.0f} MB", f"{cost.seconds:.1f}", f"{ratio:.2f}"
        )
        within &= size_mb < MOST_FILE_MB and cost.memory_mb < MOST_MEMORY_MB
    shutil.rmtree(books)
    sys.exit(0 if within else "A report is past its limits.")


if __name__ == "__main__":
    main()
