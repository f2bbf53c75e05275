"""Makes the benchmark day: the same simulated order flow as a Nasdaq file and as Lynx captures.

    python -m bench.day FOLDER

Packets hold 2.7 messages on average, as in a real capture of Nasdaq's open. The NBBO has one quote for
every ten messages.
"""

from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from datetime import date
from itertools import product
from pathlib import Path
from string import ascii_uppercase
from typing import NamedTuple

import click
import numpy as np
import pyarrow as pa
import pyarrow.csv
from isal import igzip

from bench.encoding import encode, merged, packets
from bench.flow import TICK, order_flow
from itch.clock import HOUR_NS, midnight_ns
from itch.dialects.nasdaq import TOTALVIEW
from itch.dialects.tradelogiq import LEVEL2
from pcaps.packets import Address, Flow
from pcaps.writer import CaptureWriter

DATE = date(2026, 1, 15)
OPEN_NS, LENGTH_NS = 19 * HOUR_NS // 2, 13 * HOUR_NS // 2  # New York's and Toronto's clock
MESSAGES, SYMBOLS, RESTING = 20_000_000, 8_000, 500_000
MESSAGES_PER_PACKET = 2.7
LINES = [Flow("udp", Address(f"192.0.2.{n}", 4000), Address(f"233.252.0.{n}", 3120)) for n in (1, 2)]


class Files(NamedTuple):
    nasdaq: Path
    nasdaq_gzip: Path
    lynx: Path  # line A
    lynx_both_lines: Path
    nbbo: Path

    @classmethod
    def in_folder(cls, folder):
        day = f"{DATE:%m%d%Y}.NASDAQ_ITCH50"
        return cls(
            *(Path(folder, name) for name in (day, f"{day}.gz", "lynx-a.pcap", "lynx-ab.pcap", "nbbo.csv"))
        )


def blocks(messages, symbols, resting, seed):
    """The day's columns, from the first system event to the last. `time` is the local time of day."""
    random = np.random.default_rng(seed)
    names = np.array(["", *map("".join, random.permutation(list(product(ascii_uppercase, repeat=3))))], "S")
    instruments = np.arange(1, symbols + 1)

    def system_event(code, time):
        return {"type": np.array([ord("S")]), "code": np.array([code], "S"), "time": np.array([time])}

    yield system_event("O", OPEN_NS - HOUR_NS)
    lots, time = np.full(symbols, 100), np.full(symbols, OPEN_NS - HOUR_NS)
    directory = {
        "instrument": instruments,
        "symbol": names[instruments],
        "round_lot": lots,
        "board_lot": lots,
    }
    yield directory | {"type": np.full(symbols, ord("R")), "time": time}
    yield system_event("Q", OPEN_NS)
    done = matches = 0
    for block in order_flow(messages, symbols, resting, seed):
        size, types = len(block["type"]), block["type"]
        bursts = np.cumsum(random.lognormal(0, 2, size))
        block["time"] = OPEN_NS + ((done + bursts / bursts[-1] * size) / messages * LENGTH_NS).astype(
            np.int64
        )
        block["symbol"] = names[block["instrument"]]
        block["match"] = matches + np.cumsum(np.isin(types, list(b"EP")))
        block["side"] = np.where(types == ord("P"), ord("B"), block["side"])
        block["midpoint_book"] = random.random(size) < 0.7
        for name in ("broker", "contra_broker", "buy_broker", "sell_broker"):
            block[name] = np.minimum(random.geometric(0.2, size), 40) ** 2 % 199
        done, matches = done + size, block["match"][-1]
        yield block
    yield system_event("M", OPEN_NS + LENGTH_NS)
    yield system_event("C", OPEN_NS + LENGTH_NS + HOUR_NS)


def quotes(block, unix_ns, random):
    """A spread of one or two ticks around the price."""
    middle, narrowing = block["middle"][::10], random.integers(0, 3, len(unix_ns[::10]))
    return pa.table(
        {
            "ts": unix_ns[::10],
            "symbol": block["symbol"][::10].astype(str),
            "bid": (middle - TICK * (narrowing != 1)) / 10_000,
            "ask": (middle + TICK * (narrowing != 2)) / 10_000,
        }
    )


def make_day(folder, messages=MESSAGES, symbols=SYMBOLS, resting=RESTING, seed=1):
    files, random, seq = Files.in_folder(folder), np.random.default_rng(seed), 1
    Path(folder).mkdir(parents=True, exist_ok=True)
    local_midnight, utc_midnight = midnight_ns(DATE, "America/Toronto"), midnight_ns(DATE, "UTC")
    with ExitStack() as stack:
        nasdaq, zipped, one, both, nbbo = (stack.enter_context(open(path, "wb")) for path in files)
        zipped = stack.enter_context(igzip.open(zipped, "wb", compresslevel=3))
        captures = {1: CaptureWriter(one), 2: CaptureWriter(both)}
        for block in blocks(messages, symbols, resting, seed):
            data = encode(TOTALVIEW, block["type"], block).data
            nasdaq.write(data)
            zipped.write(data.tobytes())

            unix_ns = (local_midnight + block["time"]) // 1000 * 1000
            lynx = encode(LEVEL2, block["type"], block | {"time": unix_ns - utc_midnight})
            lines = []
            for delay_ns in (40_000, 55_000):
                starts = random.random(len(lynx)) < 1 / MESSAGES_PER_PACKET
                starts[::32] = True
                lines.append(packets(lynx, seq, unix_ns + delay_ns, "LYNXATS001", np.flatnonzero(starts)))
            for count, capture in captures.items():
                capture.datagrams(merged(lines[:count], LINES))
            seq += len(lynx)
            if "middle" in block:
                options = pa.csv.WriteOptions(include_header=not nbbo.tell(), quoting_style="none")
                pa.csv.write_csv(quotes(block, unix_ns, random), nbbo, options)
    return files


def day_in(folder):
    """The benchmark day, made if it is not there yet."""
    done = Path(folder, "complete")
    if not done.exists():
        click.echo(f"Making the benchmark day in {folder} (4.5 GB, a few minutes)", err=True)
        # Apart, because Linux counts a parent's peak memory in that of the processes that it starts.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(make_day, folder).result()
        done.touch()
    return Files.in_folder(folder)


@click.command(help=__doc__)
@click.argument("folder")
def main(folder):
    for path in day_in(folder):
        click.echo(f"{path.stat().st_size / 1e6:8,.0f} MB  {path}")


if __name__ == "__main__":
    main()
