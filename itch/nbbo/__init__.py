"""The Protected NBBO, which Lynx's feed does not carry: from a file, a pipe, or the user's own code."""

from itch.nbbo.files import NbboFile
from itch.nbbo.live import PushedQuotes
from itch.nbbo.quotes import NO_PRICE, QUOTE, QuoteSource

__all__ = ["NO_PRICE", "QUOTE", "NbboFile", "PushedQuotes", "QuoteSource"]
