from __future__ import annotations

from typing import Any

import click

from lynxbook.commands.options import directory_option, input_options
from lynxbook.commands.terminal import plain, warn


@click.group()
def export() -> None:
    """Write a symbol's day in another tool's format."""


@export.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("-s", "--symbol", required=True, metavar="SYMBOL", help="In any letter case.")
@click.option("--depth", type=click.IntRange(1), default=10, metavar="N", help="Levels a side. [default: 10]")
@click.option("-o", "--out", required=True, metavar="DIR", help="The folder for the two files.")
@click.option("--start", metavar="TIME", help="[default: 09:30, or the first order or trade if earlier]")
@click.option("--end", metavar="TIME", help="[default: 16:00, or the last order or trade if later]")
@input_options
@directory_option
def lobster(
    sources: tuple[str, ...],
    symbol: str,
    depth: int,
    out: str,
    start: str | None,
    end: str | None,
    **keywords: Any,
) -> None:
    """LOBSTER's message file and order book file.

    SOURCE is a dataset, or captures as for `convert`.
    """
    from lynxbook.sources import symbol_day
    from rebuild.dataset.conditions import first_loss
    from rebuild.lobster import export_lobster

    with symbol_day(sources, symbol, ("orders", "trades"), warn, start, **keywords) as (day, spelled):
        written = export_lobster(day, spelled, depth, out, start, end)
        if loss := first_loss(day):
            warn(f"The format cannot mark stale rows, and {loss}. The book may be wrong from then on.")
    for path in (written.messages, written.book):
        click.echo(f"{plain(path)}: {written.rows:,} rows")
