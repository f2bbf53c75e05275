"""The `lynxbook` command: its subcommands, and how each way of failing becomes an exit status.

A `UsageError` exits with 2, and any other error with 1. Commands exit with 3 themselves, for loss or damage.
"""

import atexit
import errno
import gc
import os
import resource
import sys
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import click

from lynxbook.commands.output.terminal import plain_lines
from pcaps.base.allocator import reuse_batch_memory, share_one_arena
from pcaps.base.errors import LynxbookError, UsageError
from pcaps.base.thread_priority import lower_priority
from rebuild.version import VERSION

# Command NAME is the function NAME in lynxbook/commands/NAME.py, imported only when needed.
COMMANDS = (
    "convert",
    "listen",
    "inspect",
    "dump",
    "book",
    "sql",
    "report",
    "export",
    "check",
    "compact",
    "verify",
    "simulate",
    "replay",
)
# What Python, Arrow and the loader say when a thread's stack or a library does not fit.
NO_ROOM = ("can't start new thread", "Failed to launch worker thread", "failed to map segment")


class Lynxbook(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"lynxbook.commands.{name}"), name) if name in COMMANDS else None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        near = get_close_matches(args[0].lower(), COMMANDS, 2)
        if near and args[0] not in COMMANDS and not ctx.resilient_parsing:
            ctx.fail(f"No such command {args[0]!r}. Did you mean {' or '.join(near)}?")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except UsageError as error:
            raise click.UsageError(plain_lines(error)) from error
        except BrokenPipeError:
            # The reader closed the pipe, as `| head` does. Redirect stdout so that the last flush succeeds.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return None
        except (LynxbookError, OSError) as error:
            if isinstance(error, OSError) and error.errno == errno.ENOMEM:
                raise out_of_memory() from error
            raise click.ClickException(plain_lines(error)) from error
        except (MemoryError, RuntimeError, ImportError) as error:
            if not isinstance(error, MemoryError) and not any(sign in str(error) for sign in NO_ROOM):
                raise
            raise out_of_memory() from error


def out_of_memory() -> click.ClickException:
    limit = address_space_limit()
    cause = f": `ulimit -v` allows {limit >> 20:,} MiB of address space" if limit else ", or of threads"
    return click.ClickException(f"Out of memory{cause}. docs/limits.md says what needs it.")


def address_space_limit() -> int | None:
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return None if limit == resource.RLIM_INFINITY else limit


@click.group(cls=Lynxbook, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(VERSION, prog_name="lynxbook")
def main() -> None:
    """Rebuild order books from Tradelogiq's and Nasdaq's ITCH feeds, and write them as Parquet."""
    # These shorten start-up and exit: numpy's linear algebra is never used, and imports make little garbage.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # By default both take whole huge pages, for each writer thread or for an array that is barely used.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if click.get_current_context().invoked_subcommand == "convert":
        reuse_batch_memory()
        lower_priority()  # its threads then finish a batch before they give way to each other
    elif address_space_limit():
        share_one_arena()
