"""The venue models behind `simulate --venue`, each with the traders who make its random days."""

import datetime as dt
from typing import Any, NamedTuple

from itch.sim.continuous import ContinuousLynx, Omega
from itch.sim.continuous_traders import ContinuousTraders, CxcTraders, Lynx2020Traders
from itch.sim.cxc import Cxc
from itch.sim.hidden_orders import Lynx2020
from itch.sim.inputs import Day
from itch.sim.lynx import Lynx
from itch.sim.lynx_traders import LynxTraders
from itch.sim.matchnow import MatchNow
from itch.sim.matchnow_traders import MatchNowTraders
from itch.sim.model import Model
from itch.sim.random_market import random_listings
from itch.sim.traders import Traders
from pcaps.errors import UsageError

DEFAULT_DATE = dt.date(2026, 1, 15)


class Modelled(NamedTuple):
    model: type[Model]
    traders: type[Traders]


MODELS: dict[str, Modelled] = {
    "lynx": Modelled(Lynx, LynxTraders),
    "lynx-continuous": Modelled(ContinuousLynx, ContinuousTraders),
    "lynx-2020": Modelled(Lynx2020, Lynx2020Traders),
    "omega": Modelled(Omega, ContinuousTraders),
    "nasdaq-canada": Modelled(Cxc, CxcTraders),
    "matchnow": Modelled(MatchNow, MatchNowTraders),
}


def modelled(venue: str) -> Modelled:
    try:
        return MODELS[venue.lower()]
    except KeyError:
        raise UsageError(f"There is no model of {venue!r}. Choose from {', '.join(MODELS)}.") from None


def random_day(
    venue: str = "lynx",
    seed: int = 0,
    size: int = 5_000,
    symbols: int = 5,
    date: dt.date = DEFAULT_DATE,
    **rules: Any,
) -> Model:
    """The venue's model after a random day of about `size` instructions and quotes. `rules` are `Day`'s."""
    model_class, traders = modelled(venue)
    model = model_class(Day(date, random_listings(symbols, seed), seed, **rules))
    return model.run(traders(model, size))
