"""Times `lynxbook book` on the benchmark day's dataset against converting that day, as whole processes.

    python -m bench.book FOLDER

It asks for the busiest symbol and a quiet one: at noon, at the end, and at the worst moment, which is just
before a checkpoint.
"""

from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import click

import lynxbook
from bench.day import day_in, make_day
from bench.timing import LYNXBOOK, alternate, print_header, print_row
from rebuild.dataset.reader import one_day
from rebuild.dataset.scan import TIME


def worst_moment(out):
    """When the most rows have passed since a checkpoint."""
    day = one_day(str(out), None, None)
    places = [0, *(entry["orders_rows"] for entry in day.manifest.get("checkpoints", []))]

    def unsaved(group):
        return group.start + group.rows - max(place for place in places if place <= group.start)

    return max(day.table("orders").groups, key=unsaved).span(TIME)[1] - 2000


def compare(name, inputs, out, runs):
    (converting,) = alternate([[*LYNXBOOK, "convert", *inputs, "-o", out]], out, runs)
    saved_mb = sum(file.stat().st_size for file in out.glob("_checkpoints/*/*/*")) / 1e6
    print_header(name, "Seconds", "Times as fast as `convert`")
    work = f"`convert`: {converting.output_mb:,.0f} MB, of which {saved_mb:.1f} are checkpoints"
    print_row(work, f"{converting.seconds:.2f}", "")

    traded = Counter(lynxbook.open_dataset(out).table("trades", "symbol")["symbol"].to_pylist())
    (busiest, _), *_, (quiet, _) = traded.most_common()
    moments = {"at noon": ["--at", "12:00"], "at the end": [], "at worst": ["--at", worst_moment(out)]}
    commands = {
        f"`book`, {kind} symbol, {moment}": ["book", out, "--symbol", symbol, *options]
        for kind, symbol in (("busiest", busiest), ("a quiet", quiet))
        for moment, options in moments.items()
    }
    commands["`export lobster`, busiest symbol"] = ["export", "lobster", out, "-s", busiest, "-o", out.parent]
    costs = alternate([LYNXBOOK + words for words in commands.values()], None, runs)
    for work, cost in zip(commands, costs, strict=True):
        print_row(work, f"{cost.seconds:.2f}", f"{converting.seconds / cost.seconds:.1f}")


@click.command(help=__doc__)
@click.argument("folder")
@click.option("--runs", default=5, help="Of each command.")
@click.option("--messages", type=int, help="Make a day this short in FOLDER instead, to try the script.")
def main(folder, runs, messages):
    files = make_day(folder, messages, 50, messages // 40) if messages else day_in(folder)
    for name, inputs in (("Nasdaq", [files.nasdaq]), ("Lynx", [files.lynx_both_lines, "--nbbo", files.nbbo])):
        with TemporaryDirectory(dir=folder) as scratch:
            compare(name, inputs, Path(scratch, "out"), runs)


if __name__ == "__main__":
    main()
