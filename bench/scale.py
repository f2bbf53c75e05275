"""Time and memory at ten times the benchmark day, on a very deep book, and with colliding order numbers.

python -m bench.scale FOLDER
"""

import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import click
import numpy as np

from bench.day import DATE, MESSAGES, OPEN_NS, day_in
from bench.encoding import encode
from bench.timing import LYNXBOOK, alternate, print_header, print_row
from itch.dialects.nasdaq import TOTALVIEW


def repeated(day, times, path):
    """Each copy uses the same order numbers, so it displaces what the last one left resting."""
    with open(path, "wb") as file:
        for _ in range(times):
            with open(day, "rb") as copy:
                shutil.copyfileobj(copy, file)
    return times * MESSAGES


def added_then_deleted(count, shift, levels, path):
    """Bids on one symbol, each level worse than the last, and then deleted in a random order."""
    numbers, prices = np.arange(1, count + 1) << shift, levels - np.arange(count) % levels
    columns = {
        "order": np.concatenate([numbers, np.random.default_rng(1).permutation(numbers)]),
        "price": np.tile(prices, 2),
        **{
            name: np.full(2 * count, value)
            for name, value in [("instrument", 1), ("shares", 100), ("side", 66)]
        },
        "time": OPEN_NS + np.arange(2 * count),
    }
    path.write_bytes(encode(TOTALVIEW, np.repeat(list(b"AD"), count), columns).data)
    return 2 * count


def cases(day):
    yield "The benchmark day", partial(repeated, day, 1)
    yield "Ten copies of it in one file", partial(repeated, day, 10)
    for count in (500_000, 5_000_000):
        for name, shift, levels in (
            ("orders on 10 levels", 0, 10),
            ("orders on 10 levels, numbered in steps of 2^32", 32, 10),
            ("levels on one side of one symbol", 0, count),
        ):
            yield f"{count:,} {name}", partial(added_then_deleted, count, shift, levels)


@click.command(help=__doc__)
@click.argument("folder", type=Path)
@click.option("--runs", default=1, show_default=True)
def main(folder, runs):
    source, out = folder / "scale.itch", folder / "out"
    command = [*LYNXBOOK, "convert", source, "-o", out, "--date", DATE, "--tables", "orders,bbo,trades"]
    print_header("Input", "Messages", "Seconds", "Memory, MB")
    for name, write in cases(day_in(folder).nasdaq):
        with ProcessPoolExecutor(1) as pool:  # so that its memory is not counted as the command's
            messages = pool.submit(write, source).result()
        (cost,) = alternate([command], out, runs)
        print_row(name, f"{messages:,}", f"{cost.seconds:.1f}", f"{cost.memory_mb:,.0f}")
    source.unlink()
    shutil.rmtree(out)


if __name__ == "__main__":
    main()
