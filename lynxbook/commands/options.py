"""The options that several commands share. Each reaches the library as the keyword of the same name."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]

# Spelled out here so that --help need not import the library; a test keeps them true.
VENUES = ("lynx", "omega", "lynx-l1", "omega-l1", "nasdaq", "bx", "psx", "nasdaq-canada", "matchnow")
VENUE = click.Choice(VENUES, case_sensitive=False)


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


inputs_argument = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
sources_argument = click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
symbol_option = click.option("-s", "--symbol", required=True, metavar="SYMBOL", help="In any letter case.")
venue_option = click.option(
    "--venue",
    type=VENUE,
    metavar="NAME",
    help=f"One of {', '.join(VENUES)}. Recognised if left out.",
)
date_option = click.option(
    "--date", metavar="YYYY-MM-DD", help="The trading day, if the input does not give it."
)
directory_option = click.option(
    "--directory",
    metavar="PATH",
    help="An earlier capture or dataset of the same day, to name the symbols of one that starts late.",
)
model_option = click.option(
    "--model",
    type=click.Choice(["periodic", "continuous"]),
    default="periodic",
    help="How Lynx was matching. A continuous day gets no display tags or Match Events.",
)
strict_option = click.option("--strict", is_flag=True, help="Exit 3 if anything was lost or damaged.")

input_options = together(
    venue_option,
    date_option,
    click.option(
        "--line", "lines", metavar="ADDR:PORT", multiple=True, help="Read only this line. May be repeated."
    ),
    click.option(
        "--gap-timeout",
        metavar="DURATION",
        help="How much capture time to wait for a missing message. [default: 10s]",
    ),
)
table_options = together(
    click.option(
        "--tables",
        metavar="NAME,...",
        multiple=True,
        help="Such as orders,bbo,trades or default,levels. The default is all but levels, snapshots and raw.",
    ),
    click.option("--symbols", metavar="SYMBOL,...", multiple=True, help="Write rows for these symbols only."),
    click.option(
        "--prices",
        type=click.Choice(["decimal", "float"]),
        default="decimal",
        help="decimal(18,4) or float64.",
    ),
    click.option("--every", metavar="DURATION", help="Write snapshots this far apart, such as 1s or 100ms."),
    click.option("--depth", metavar="N|all", help="Levels a side in each snapshot. [default: all]"),
    model_option,
)
