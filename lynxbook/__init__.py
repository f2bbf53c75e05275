"""Rebuild order books from Tradelogiq's and Nasdaq's ITCH feeds.

The names in `__all__` are the public Python interface, and keep working in later releases. The
packages `rebuild`, `itch` and `pcaps` are the inside, and may change. Each name is imported when
first used, so that a command pays only for what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from itch.layers import bind_scapy as bind_scapy
    from itch.nbbo import NbboFile as NbboFile
    from itch.nbbo import PushedQuotes as PushedQuotes
    from lynxbook.files import batches as batches
    from lynxbook.files import convert as convert
    from lynxbook.files import inspect as inspect
    from lynxbook.files import messages as messages
    from lynxbook.live import listen as listen
    from lynxbook.simulation import simulate as simulate
    from pcaps.errors import LynxbookError as LynxbookError
    from rebuild.book import OrderBook as OrderBook
    from rebuild.dataset.reader import open_dataset as open_dataset
    from rebuild.summary import ConversionError as ConversionError
    from rebuild.summary import DaySummary as DaySummary
    from rebuild.summary import Failure as Failure
    from rebuild.summary import Summary as Summary

_HOMES = {
    "convert": "lynxbook.files",
    "batches": "lynxbook.files",
    "messages": "lynxbook.files",
    "inspect": "lynxbook.files",
    "open_dataset": "rebuild.dataset.reader",
    "NbboFile": "itch.nbbo",
    "PushedQuotes": "itch.nbbo",
    "OrderBook": "rebuild.book",
    "Summary": "rebuild.summary",
    "DaySummary": "rebuild.summary",
    "Failure": "rebuild.summary",
    "ConversionError": "rebuild.summary",
    "bind_scapy": "itch.layers",
    "LynxbookError": "pcaps.errors",
    "listen": "lynxbook.live",
    "simulate": "lynxbook.simulation",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lynxbook' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
