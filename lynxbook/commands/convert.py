from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from lynxbook.commands.nbbo_options import nbbo_options
from lynxbook.commands.options import (
    directory_option,
    input_options,
    inputs_argument,
    strict_option,
    table_options,
)
from lynxbook.commands.summary import LOST_OR_DAMAGED, print_day
from lynxbook.commands.terminal import console, warn


@click.command()
@inputs_argument
@click.option("-o", "--out", required=True, metavar="OUT", help="The dataset's folder or URL.")
@input_options
@directory_option
@table_options
@nbbo_options
@strict_option
@click.option("--overwrite", is_flag=True, help="Replace a day that is already in the dataset.")
def convert(inputs: tuple[str, ...], out: str, strict: bool, **keywords: Any) -> None:
    """Turn captures or raw ITCH files into Parquet.

    Each INPUT is a file, a folder, a pattern, a URL, or - for standard input. Formats and compression are
    recognised by content.
    """
    import lynxbook

    with progress_bar() as progress:
        summary = lynxbook.convert(inputs, out, progress=progress, **keywords)
    for day in summary.days:
        print_day(day, out)
    for text in summary.warnings:
        warn(text)
    if strict and not summary.intact:
        sys.exit(LOST_OR_DAMAGED)


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int | None], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn, TransferSpeedColumn

    columns = "Converting", BarColumn(), DownloadColumn(), TransferSpeedColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("", total=None)
        yield lambda position, total: bar.update(task, completed=position, total=total)
