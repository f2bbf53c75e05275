"""Merges the events that an export makes from several tables back into the feed's order."""

import numpy as np

from rebuild.dataset.stored_day import StoredDay


def in_feed_order(day: StoredDay, parts: list[np.ndarray], time: str, seq: str) -> np.ndarray:
    """Sorts by the field `seq`, or by `time` if the day's sessions reuse numbers. Ties keep their order."""
    keys = [np.maximum.accumulate(part[time]) if day.renumbered else part[seq] for part in parts]
    return np.concatenate(parts, dtype=parts[0].dtype)[np.argsort(np.concatenate(keys), kind="stable")]
