"""Settings of glibc's malloc, for processes that are ours alone. With another C library they do nothing."""

import ctypes

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # from malloc.h


def share_one_arena() -> None:
    """Otherwise each thread that allocates reserves 64 MiB of address space."""
    _mallopt(M_ARENA_MAX, 1)


def reuse_batch_memory() -> None:
    """Keeps a freed batch's memory for the next, on any thread, so that it is not paged in again."""
    share_one_arena()
    _mallopt(M_MMAP_THRESHOLD, 16 << 20)
    _mallopt(M_TRIM_THRESHOLD, 64 << 20)


def _mallopt(parameter: int, value: int) -> None:
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(parameter, value)
