"""`lynxbook simulate`."""

from typing import Any

import click

from lynxbook.commands.nbbo_options import hints_options, nbbo_options
from lynxbook.commands.terminal import plain, warn


@click.command()
@click.option("-o", "--out", metavar="DIR", required=True, help="The folder to write to.")
@click.option(
    "--venue", default="lynx", metavar="VENUE", help="lynx (the default), omega, nasdaq-canada or matchnow."
)
@click.option("--model", metavar="MODEL", help="Lynx's rules: periodic (the default), continuous or 2020.")
@click.option("--seed", default=0, help="The same seed gives the same files.")
@click.option(
    "--date",
    metavar="YYYY-MM-DD",
    help="The date of a random day (2026-01-15), or of times in your files that give none.",
)
@click.option("--size", type=int, help="About how many instructions and quotes a random day has (20000).")
@click.option("--symbols", type=int, help="How many symbols a random day has (5).")
@click.option("--seconds", type=float, help="Close a random day this long after 09:30.")
@click.option("--loss", default=0.0, help="The share of packets that each line drops, from 0 to 1.")
@click.option("--level1", is_flag=True, help="Also write the same day's Level 1, as --venue lynx-l1 does.")
@click.option(
    "--halt-deletes/--no-halt-deletes",
    default=True,
    help="Whether the feed deletes the orders that a halt cancels (it does).",
)
@click.option("--match-interval-ms", default=4.0, help="The mean time between Lynx's Match Events (4).")
@click.option("--match-window-ms", default=0.5, help="How much that time varies, either way (0.5).")
@click.option("--overwrite", is_flag=True, help="Replace an earlier day of this venue in the folder.")
@click.option("--orders", metavar="FILE", help="Your own orders, as CSV or Parquet. Needs --nbbo.")
@hints_options("--orders")
@nbbo_options
def simulate(date: str | None, orders_hints: Any, **options: Any) -> None:
    """Simulate a venue's day: a random one, or your own orders and NBBO.

    Writes a capture of the feed, the NBBO, and the truth that the feed leaves out, as Parquet.

    \b
      lynxbook simulate -o day --seed 7
      lynxbook simulate -o mine --orders orders.csv --nbbo nbbo.csv
    """
    from lynxbook import simulation

    day = simulation.simulate(
        date=orders_hints.day or date,
        orders_zone=orders_hints.zone,
        orders_date_order=orders_hints.date_order,
        orders_decimal=orders_hints.decimal,
        orders_columns=dict(orders_hints.columns),
        **options,
    )
    for warning in day.warnings:
        warn(warning)
    if options["orders"]:
        for reason, count in day.rejections:
            warn(f"{count:,} rejected: {reason}. See {day.truth / 'rejections.parquet'}.")
    click.echo(f"Simulated a day: messages {day.messages:,}, trades {day.trades:,}")
    if options["loss"]:
        click.echo(f"Messages lost on both lines: {day.lost:,}")
    places = {"Capture": day.capture, "Level 1": day.level1, "NBBO": day.nbbo, "Orders": day.orders}
    for label, path in (places | {"Truth": day.truth}).items():
        if path:
            click.echo(f"{label:8} {plain(path)}")
