"""What tagging costs: the benchmark day's Lynx capture, converted with and without its NBBO.

    python -m bench.tagging FOLDER

The NBBO is a CSV file with one quote for every ten messages, and reading it is part of the cost.
"""

import subprocess
import sys
import tempfile
import time

import click

from bench.day import day_in, make_day


@click.command(help=__doc__)
@click.argument("folder")
@click.option("--messages", type=int, help="Make a smaller day than the benchmark's.")
@click.option("--repeats", default=5, show_default=True, help="The best run of each counts.")
def main(folder, messages, repeats):
    files = make_day(folder, messages, 500, messages // 40) if messages else day_in(folder)
    cases = {
        "No tags": ["--model", "continuous"],
        "Tags with no NBBO": [],
        "Tags with the NBBO": ["--nbbo", files.nbbo],
    }
    best = dict.fromkeys(cases, float("inf"))
    for _ in range(repeats):
        for case, options in cases.items():
            with tempfile.TemporaryDirectory(dir=folder) as out:
                command = [sys.executable, "-m", "lynxbook", "convert", files.lynx, "-o", out, *options]
                start = time.perf_counter()
                subprocess.run(command, check=True, capture_output=True)
                best[case] = min(best[case], time.perf_counter() - start)
    print("| | Seconds | Rate lost against no tags | Against no NBBO |\n|---|--:|--:|--:|")
    for case, seconds in best.items():
        losses = (f"{1 - best[other] / seconds:.0%}" for other in list(cases)[:2])
        print(f"| {case} | {seconds:.2f} | {' | '.join(losses)} |")


if __name__ == "__main__":
    main()
