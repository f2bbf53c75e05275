"""Streaming decompression, recognised by content.

A file may hold several members or frames, with zero padding between them. No call gives more than the
size asked for, whatever the ratio, so memory is bounded by that size and the codec's window.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pcaps.base.errors import LimitError

MAX_WINDOW_LOG = 30


class BrokenStreamError(Exception):
    """The stream cannot be read to its end. `position` counts stored bytes that are known to be usable."""

    def __init__(self, problem: str, position: int, cut: bool = False) -> None:
        super().__init__(problem)
        self.position = position
        self.cut = cut


# Each gives a decompressor with the standard library's interface, and the error that it raises.
def _gzip() -> tuple[Any, Any]:
    from isal import igzip_lib

    return igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP), igzip_lib.IsalError


def _zstd() -> tuple[Any, Any]:
    from pcaps.base.zstd import zstd

    options = {zstd.DecompressionParameter.window_log_max.value: MAX_WINDOW_LOG}
    return zstd.ZstdDecompressor(options=options), zstd.ZstdError


def _xz() -> tuple[Any, Any]:
    import lzma

    return lzma.LZMADecompressor(lzma.FORMAT_XZ, memlimit=2**MAX_WINDOW_LOG + 2**20), lzma.LZMAError


def _bz2() -> tuple[Any, Any]:
    import bz2

    return bz2.BZ2Decompressor(), OSError


def _lz4() -> tuple[Any, Any]:
    import lz4.frame

    return lz4.frame.LZ4FrameDecompressor(), RuntimeError


CODECS: dict[str, tuple[bytes, Callable[[], tuple[Any, Any]]]] = {
    "gzip": (b"\x1f\x8b\x08", _gzip),
    "zstd": (b"\x28\xb5\x2f\xfd", _zstd),
    "xz": (b"\xfd7zXZ\0", _xz),
    "bz2": (b"BZh", _bz2),
    "lz4": (b"\x04\x22\x4d\x18", _lz4),
}


def compression_of(start: bytes) -> str | None:
    """The codec of a file that starts with these bytes."""
    if start[1:4] == b"\x2a\x4d\x18" and start[0] >> 4 == 5:
        # A skippable frame, which zstd and lz4 share. pzstd starts its files with one.
        after = start[8 + int.from_bytes(start[4:8], "little") :]
        return "lz4" if after.startswith(CODECS["lz4"][0]) else "zstd"
    return next((name for name, (magic, _) in CODECS.items() if start.startswith(magic)), None)


def decompress(blocks: Iterable[bytes], compression: str, size: int) -> Iterator[bytes]:
    """The content of a stream, in pieces of at most `size` bytes. Raises BrokenStreamError where it fails."""
    decompressor = None
    position = 0
    for block in blocks:
        end = position + len(block)
        while block:
            if decompressor is None:
                if not (block := block.lstrip(b"\0")):
                    break
                decompressor, failure = CODECS[compression][1]()
            try:
                piece = decompressor.decompress(block, size)
                # A full piece may have more behind it, even when all the input has been taken.
                while not decompressor.eof and (len(piece) == size or not decompressor.needs_input):
                    yield piece
                    piece = decompressor.decompress(b"", size)
            except failure as error:
                if "memory" in str(error).lower():
                    raise LimitError(
                        f"its {compression} window is past the limit of {2 ** (MAX_WINDOW_LOG - 30)} GiB"
                    ) from None
                raise BrokenStreamError(str(error), position) from None
            yield piece
            block = b""
            if decompressor.eof:
                block, decompressor = decompressor.unused_data, None
        position = end
    if decompressor is not None:
        raise BrokenStreamError("cut short", position, cut=True)
