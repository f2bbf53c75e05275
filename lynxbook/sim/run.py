"""`simulate`: run a venue's model for a day, and write its capture, its inputs and the truth.

The files are written to a temporary folder, and moved into the output folder once all are complete.
"""

from __future__ import annotations

import datetime as dt
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, get_args

import pyarrow.parquet as pq

from itch.clock import MICROSECOND_NS
from lynxbook.sim.capture import write_capture
from lynxbook.sim.catalogue import DEFAULT_DATE, MODELS, find_model, random_day
from lynxbook.sim.engine.instructions import DayConfig, Repricing
from lynxbook.sim.engine.model import Model
from lynxbook.sim.ground_truth_tables import truth_tables
from lynxbook.sim.order_files import MAX_INPUTS, MAX_SYMBOLS, read_day, write_nbbo, write_orders
from lynxbook.sim.received_quotes import QuoteFaults, received_quotes
from pcaps.base.errors import LimitError, LynxbookError, UsageError
from rebuild.nbbo import NbboSource, nbbo_file
from rebuild.options import listed, parse_date
from rebuild.tabular.header import Hints

DEFAULT_SIZE, DEFAULT_SYMBOLS = 20_000, 5
MAX_GROUPS = 32
EXACT_NBBO = "nbbo.csv"  # in the truth folder, when the NBBO file has faults


@dataclass(frozen=True)
class Simulated:
    """Where a simulated day was written, and what it holds."""

    capture: Path
    level1: Path | None
    nbbo: Path
    orders: Path | None  # written only for a random day
    truth: Path  # a folder of Parquet files
    messages: int = 0
    trades: int = 0  # published trades only
    lost: int = 0  # messages of `capture` that neither line carries
    rejections: tuple[tuple[str, int], ...] = ()  # each reason and its count, commonest first
    warnings: tuple[str, ...] = ()


def simulate(
    out: str | os.PathLike[str],
    *,
    venue: str = "lynx",
    model: str | None = None,
    seed: int = 0,
    date: dt.date | str | None = None,
    size: int | None = None,
    symbol_count: int | None = None,
    seconds: float | None = None,
    orders: str | os.PathLike[str] | None = None,
    orders_zone: str | None = None,
    orders_date: dt.date | str | None = None,
    orders_date_order: Literal["dmy", "mdy"] | None = None,
    orders_decimal: Literal["point", "comma"] | None = None,
    orders_columns: Mapping[str, str] | None = None,
    nbbo: NbboSource | None = None,
    loss: float = 0.0,
    level1: bool = False,
    halt_deletes: bool = True,
    match_interval_ms: float = 4.0,
    match_window_ms: float = 0.5,
    match_groups: int = 1,
    trade_us: int = 2,
    message_gap_us: int = 0,
    repricing: Repricing = "keep",
    fast_traders: float = 0.0,
    half_cent_symbols: str | Iterable[str] = (),
    quote_delay_ms: float = 0.0,
    quote_jitter_ms: float = 0.0,
    quote_drift_ms: float = 0.0,
    quote_resolution_ms: float = 0.0,
    quote_conflation_ms: float = 0.0,
    quotes_include_venue: bool = False,
    overwrite: bool = False,
) -> Simulated:
    """Simulate a day at a venue, and write it to the folder `out`.

    With `orders` and `nbbo` the inputs come from those files. Otherwise the day is random, with about
    `size` instructions and quotes in `symbol_count` symbols, and closes after `seconds` if that is given.
    `loss` is the fraction of packets that each line drops. The same arguments always give the same files.
    """
    level1 |= venue.lower().endswith("-l1")
    name = _model_name(venue.lower().removesuffix("-l1"), model and str(model).lower())
    _check_range("--seed", seed, 0, 2**63 - 1)
    _check_range("--loss", loss, 0, 1)
    day = parse_date(orders_date or date)
    rules: dict[str, Any] = _schedule(match_interval_ms, match_window_ms) | {"halt_deletes": halt_deletes}
    rules |= _lynx_rules(
        name, match_groups, trade_us, message_gap_us, repricing, fast_traders, half_cent_symbols
    )
    faults = QuoteFaults(
        _nanoseconds("--quote-delay-ms", quote_delay_ms, signed=True),
        _nanoseconds("--quote-jitter-ms", quote_jitter_ms),
        _nanoseconds("--quote-drift-ms", quote_drift_ms, signed=True),
        _nanoseconds("--quote-resolution-ms", quote_resolution_ms),
        _nanoseconds("--quote-conflation-ms", quote_conflation_ms),
        quotes_include_venue,
    )
    if level1 and find_model(name).model(DayConfig(DEFAULT_DATE, ())).publisher.level1 is None:
        raise UsageError(f"Only Lynx and Omega have a Level 1 feed, and {venue} does not.")
    if (orders is None) != (nbbo is None):
        raise UsageError("--orders and --nbbo go together. Give neither for a random day.")
    if orders is None and any((orders_zone, orders_date, orders_date_order, orders_decimal, orders_columns)):
        raise UsageError("The --orders-... options say how to read a file. Name it with --orders.")
    if orders is not None and (fast_traders or (size, symbol_count, seconds) != (None, None, None)):
        raise UsageError(
            "--size, --symbol-count, --seconds and --fast-traders shape a random day, "
            "so they do not go with --orders."
        )

    folder = Path(out)
    level1_path = folder / f"{name}-l1-simulated.pcap"
    paths = Simulated(
        capture=folder / f"{name}-simulated.pcap",
        level1=level1_path if level1 else None,
        nbbo=folder / f"{name}-simulated-nbbo.csv",
        orders=None if orders else folder / f"{name}-simulated-orders.csv",
        truth=folder / f"{name}-truth",
    )
    for path in (paths.capture, level1_path, paths.nbbo, paths.orders, paths.truth):
        if path and path.exists() and not overwrite:
            raise LynxbookError(f"{path} exists. Give --overwrite, or another folder.")
    if folder.is_file():
        raise UsageError(f"-o {folder} is a file, and a folder is needed.")

    if orders is None or nbbo is None:
        result = _random_day(name, seed, size, symbol_count, seconds, day or DEFAULT_DATE, rules)
        warnings = []
    else:
        nbbo = nbbo_file(nbbo)
        hints = Hints("--orders", orders_zone, day, orders_date_order, orders_decimal, orders_columns)
        user_day = read_day(orders, hints, replace(nbbo, date=nbbo.date or day))
        config = DayConfig(_check_date(user_day.date), user_day.listings, seed, **rules)
        result, warnings = find_model(name).model(config).run(user_day.inputs), user_day.warnings

    if unlisted := sorted(result.day.half_cent_symbols - set(result.listings)):
        raise UsageError(f"--half-cent-symbols names {unlisted[0]!r}, which is not a symbol of this day.")

    folder.mkdir(parents=True, exist_ok=True)
    lost = _write(result, paths, loss, faults)
    if not level1:
        level1_path.unlink(missing_ok=True)  # left over from an earlier run
    return replace(
        paths,
        messages=len(result.publisher.feed),
        trades=sum(row.match_id is not None for row in result.truth.trades),
        lost=lost,
        rejections=tuple(Counter(row.reason for row in result.truth.rejections).most_common()),
        warnings=tuple(warnings),
    )


def _model_name(venue: str, model: str | None) -> str:
    """The key in `MODELS`: the venue's name for its usual model, and `<venue>-<model>` for others."""
    find_model(venue)
    if model is None or (venue, model) in (("lynx", "periodic"), ("omega", "continuous")):
        return venue
    if f"{venue}-{model}" not in MODELS:
        others = [name.removeprefix(f"{venue}-") for name in MODELS if name.startswith(f"{venue}-")]
        hint = f", or give {' or '.join(others)}" if others else ""
        raise UsageError(f"{venue} has no {model!r} model. Leave out --model for its usual one{hint}.")
    return f"{venue}-{model}"


def _check_range(option: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise UsageError(f"{option} is from {least:,} to {most:,}, not {value}.")


def _check_date(date: dt.date) -> dt.date:
    if not 1990 <= date.year < 2100:
        raise UsageError(f"A simulated day is from 1990 to 2099, not {date}.")
    return date


def _schedule(interval_ms: float, window_ms: float) -> dict[str, Any]:
    """The Match Event timing, as `DayConfig` fields. The upper bounds come from Tradelogiq's notice."""
    _check_range("--match-interval-ms", interval_ms, 0.1, 5)
    _check_range("--match-window-ms", window_ms, 0, min(1, interval_ms / 2))
    interval_ns, window_ns = (round(ms * 1000) * MICROSECOND_NS for ms in (interval_ms, window_ms))
    return {"match_interval_ns": interval_ns, "match_window_ns": window_ns}


def _lynx_rules(
    name: str,
    groups: int,
    trade_us: int,
    gap_us: int,
    repricing: str,
    fast_traders: float,
    half_cent: str | Iterable[str],
) -> dict[str, Any]:
    """The `DayConfig` fields that only periodic Lynx has."""
    _check_range("--match-groups", groups, 1, MAX_GROUPS)
    _check_range("--trade-us", trade_us, 1, 1_000)
    _check_range("--message-gap-us", gap_us, 0, 1_000)
    _check_range("--fast-traders", fast_traders, 0, 1)
    if repricing not in get_args(Repricing):
        raise UsageError(f"--repricing is one of {', '.join(get_args(Repricing))}, not {repricing!r}.")
    rules = {
        "match_groups": groups,
        "trade_ns": trade_us * MICROSECOND_NS,
        "message_gap_ns": gap_us * MICROSECOND_NS,
        "repricing": repricing,
        "fast_traders": fast_traders,
        "half_cent_symbols": frozenset(map(str.upper, listed(half_cent))),
    }
    for field, value in rules.items():
        if name != "lynx" and value != getattr(DayConfig, field):
            option = field.replace("_ns", "_us").replace("_", "-")
            raise UsageError(f"--{option} applies only to Lynx's periodic model.")
    return rules


def _nanoseconds(option: str, milliseconds: float, signed: bool = False) -> int:
    """Up to an hour, rounded to the microseconds that the model's clock counts."""
    _check_range(option, milliseconds, -3_600_000 if signed else 0, 3_600_000)
    return round(milliseconds * 1000) * MICROSECOND_NS


def _random_day(
    name: str,
    seed: int,
    size: int | None,
    symbols: int | None,
    seconds: float | None,
    date: dt.date,
    rules: dict[str, Any],
) -> Model:
    size, symbols = DEFAULT_SIZE if size is None else size, DEFAULT_SYMBOLS if symbols is None else symbols
    if size > MAX_INPUTS or symbols > MAX_SYMBOLS:
        raise LimitError(f"A simulated day has at most {MAX_INPUTS:,} inputs and {MAX_SYMBOLS:,} symbols.")
    _check_range("--size", size, 1, MAX_INPUTS)
    _check_range("--symbol-count", symbols, 1, MAX_SYMBOLS)
    if seconds is not None:
        _check_range("--seconds", seconds, 0.1, 86_400)
        rules = rules | {"duration_ns": round(seconds * 1e6) * MICROSECOND_NS}
    return random_day(name, seed, size, symbols, _check_date(date), **rules)


def _write(result: Model, paths: Simulated, loss: float, faults: QuoteFaults) -> int:
    """Write every output file. Returns how many messages of the main capture both lines lost."""
    folder, publisher, seed = paths.capture.parent, result.publisher, result.day.seed
    with TemporaryDirectory(prefix=".simulating-", dir=folder) as name:
        scratch = Path(name)
        with (scratch / paths.capture.name).open("wb") as file:
            lost = write_capture(file, publisher.feed, seed, loss)
        if paths.level1 and publisher.level1:
            with (scratch / paths.level1.name).open("wb") as file:
                write_capture(file, publisher.level1, seed, loss)
        write_nbbo(scratch / paths.nbbo.name, received_quotes(result.truth, faults, seed))
        if paths.orders:
            write_orders(scratch / paths.orders.name, result.truth.instructions, result.day.listings)
        truth_folder = scratch / paths.truth.name
        truth_folder.mkdir()
        for table_name, table in truth_tables(result.truth):
            path = truth_folder / f"{table_name}.parquet"
            pq.write_table(table, path, compression="zstd", store_schema=False, store_decimal_as_integer=True)
        if faults != QuoteFaults():
            write_nbbo(truth_folder / EXACT_NBBO, result.truth.quotes)
        paths.truth.mkdir(exist_ok=True)
        (paths.truth / EXACT_NBBO).unlink(missing_ok=True)  # left over from an earlier run
        for path in [path for path in scratch.rglob("*") if path.is_file()]:
            path.replace(folder / path.relative_to(scratch))
    return lost
