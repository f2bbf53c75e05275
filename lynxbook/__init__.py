"""Rebuild order books from Tradelogiq's and Nasdaq's ITCH feeds.

The names in `__all__` are the public Python interface, and keep working in later releases. The
packages `rebuild`, `itch` and `pcaps` are the inside, and may change. Each name is imported when
first used, so that a command pays only for what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from itch.layers import bind_scapy as bind_scapy
    from lynxbook.simulation import simulate as simulate
    from pcaps.errors import LynxbookError as LynxbookError

_HOMES = {
    "bind_scapy": "itch.layers",
    "LynxbookError": "pcaps.errors",
    "simulate": "lynxbook.simulation",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lynxbook' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
