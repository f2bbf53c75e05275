"""Safe printing. Results go to stdout and all else to stderr, with control characters escaped."""

from __future__ import annotations

import shutil
import sys
import textwrap
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from rich.console import Console

LABEL_WIDTH = 13
SHORT_ITEM = 30  # characters: an item of a list, such as `orders 1,204`, is not split if it is shorter


def plain(text: object) -> str:
    """`text` with its control characters escaped, so that it cannot send commands to the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def plain_lines(text: object) -> str:
    return "\n".join(map(plain, str(text).expandtabs(2).split("\n")))


def width(err: bool = False) -> int | None:
    """The terminal's width. A file or a pipe has none, so that its lines can be searched."""
    return shutil.get_terminal_size().columns if (sys.stderr if err else sys.stdout).isatty() else None


def wrapped(head: str, text: str, columns: int | None) -> str:
    """`head` and `text`, broken between words and continued under the start of `text`."""
    if columns is None or not text:
        return head + plain(text)
    # NUL stands in for the spaces at which a line may not break.
    items = [item.replace(" ", "\0") if len(item) < SHORT_ITEM else item for item in plain(text).split(", ")]
    wrapper = textwrap.TextWrapper(columns, break_long_words=False, break_on_hyphens=False)
    wrapper.initial_indent, wrapper.subsequent_indent = head, " " * len(head)
    return wrapper.fill(", ".join(items)).replace("\0", " ")


def labelled(label: str, text: str, label_width: int = LABEL_WIDTH) -> None:
    click.echo(wrapped(label.ljust(label_width), text, width()))


def warn(text: str) -> None:
    click.echo(wrapped("Warning: ", text, width(err=True)), err=True)


def stderr_console() -> Console:
    """A rich console that never interprets text as markup."""
    from rich.console import Console

    return Console(stderr=True, markup=False, emoji=False, highlight=False)
