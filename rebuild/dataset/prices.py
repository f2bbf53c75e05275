"""Keeps a dataset to one type of price. Readers of a table's folder fail on a mixture."""

from collections.abc import Callable
from contextlib import suppress

from pcaps.base.errors import LynxbookError
from rebuild.dataset.store import MANIFESTS, Day, Store

DAYS_CHECKED = 8  # more than one, because the first release allowed both types in a dataset


def refuse_other_prices(store: Store, prices: str, is_replaced: Callable[[Day], bool]) -> None:
    """Raises if days that are not being replaced exist, and none of the latest has this type of price."""
    found = None
    for day in [day for day in _days(store) if not is_replaced(day)][-DAYS_CHECKED:]:
        with suppress(LynxbookError, OSError, KeyError):
            found = (store.manifest(day) or {})["options"]["prices"]
            if found == prices:
                return
    if found:
        raise LynxbookError(
            f"{store.name} has {found} prices, and readers would fail on a mixture with {prices} ones. "
            f"Use --prices {found}, or another folder."
        )


def _days(store: Store) -> list[Day]:
    """Lists only folders, which is quicker than finding every manifest."""
    with suppress(OSError):  # the writer reports a folder that cannot be used
        venues = [f"{MANIFESTS}/{name}" for name in store.folders_in(MANIFESTS)]
        days = (Day.of_path(f"{venue}/{name}") for venue in venues for name in store.folders_in(venue))
        return sorted(filter(None, days), key=lambda day: day.date)
    return []
