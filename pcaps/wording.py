"""Numbers in sentences."""


def quantity(count: int, noun: str) -> str:
    """Such as "1 packet" or "2,000 packets"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
