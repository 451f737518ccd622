"""What a carrier believes about sell-up: a FRAT5 for each path and frame, or a share for each class."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats
from fareadj_jax.demand.willingness import frat5_of
from fareadj_jax.simulation.carriers.named import FRAT5, FRAT5_DAYS
from fareadj_jax.simulation.carriers.settings import Faults, Settings, System, curve_by_frame
from fareadj_jax.simulation.carriers.world import Airline

SAME_NETWORK = "Calibrate on a history of the same network"
SAME_FARE = 0.005  # the relative difference that a file's rounding may leave


class Betas(NamedTuple):
    beta: Floats  # [frames, paths], and NaN where the file has none


class PriceDemand(NamedTuple):
    """[frames, classes, paths], with the classes as the settings list them. NaN where the file has none."""

    demand: Floats
    fare: Floats


# From a file's name, for these paths, days and classes.
SellupReader: TypeAlias = Callable[[str, Sequence[str], Floats, Sequence[str]], Betas | PriceDemand]


def belief_of(
    settings: Settings,
    label: str,
    system: System,
    airline: Airline,
    paths: list[str],
    read_sellup: SellupReader,
    faults: Faults,
    notices: list[str],
) -> tuple[Floats, Floats | None]:
    """The airline's `frat5` and `willing`."""
    days = np.array(settings.booking.days_prior)
    belief = system.frat5 or 2.0  # a standard forecast never looks at it
    curve = np.full(len(days), belief if isinstance(belief, float) else np.nan)
    if isinstance(belief, str) and belief in settings.frat5:
        curve = curve_by_frame(settings.frat5[belief], days, ("frat5", belief), faults)
    elif belief in FRAT5:
        curve = np.interp(days, FRAT5_DAYS, FRAT5[str(belief)])
    elif isinstance(belief, str):
        remedy = "Give a number above 1, the name of a curve under frat5, or one of curve_A to curve_G"
        faults.add(("systems", label, "frat5"), f"{belief} is not a FRAT5", remedy)
    frat5 = np.repeat(curve[:, None], len(paths), axis=1)
    if system.sellup is None:
        return frat5, None
    table = read_sellup(system.sellup, paths, days, settings.booking.classes)
    is_absent = np.isnan(table.beta) if isinstance(table, Betas) else np.isnan(table.demand).all(1)
    for frame, path in np.argwhere(is_absent & np.asarray(airline.on_sale).any(1))[:1]:
        column = "beta" if isinstance(table, Betas) else "price_demand"
        fault = f"the table has no {column} for {paths[path]} at days_prior {days[frame]:g}"
        faults.add(("systems", label, "sellup"), fault, SAME_NETWORK)
    if isinstance(table, Betas):
        frat5 = frat5_of(np.nan_to_num(table.beta, nan=1.0), np.asarray(airline.fare[-1]))
        return np.clip(frat5, 1.001, 1e6), None
    if system.adjustment_form == "mr":
        fault = "the mr form needs an exponential curve, and sellup is a free one"
        faults.add(("systems", label, "adjustment_form"), fault, 'Choose "ki"')
    if not np.nansum(table.demand):
        faults.add(("systems", label, "sellup"), "the table's price_demand is 0 throughout", "Give frat5")
    willing, doubts = _shares_willing(table, airline)
    for doubt, where in doubts.items():
        if len(found := np.flatnonzero(where.any((0, 1)))):
            more = f" and {len(found) - 1:,} more" * (len(found) > 1)
            notices.append(f"The sellup of {label} {doubt.format(paths[found[0]] + more)}.")
    return frat5, willing


def _shares_willing(table: PriceDemand, airline: Airline) -> tuple[Floats, dict[str, Flags]]:
    """The price demand of each class and all dearer ones, over its ladder's total. And what was assumed."""
    on_sale, fare_class = np.asarray(airline.on_sale), np.asarray(airline.fare_class)[None]
    listed = np.nan_to_num(table.demand)

    def by_fare(part: Floats) -> Floats:
        return np.take_along_axis(np.broadcast_to(part, listed.shape), fare_class, 1)

    fare = np.asarray(airline.fare)
    is_real = on_sale.any(0) | (np.diff(fare, axis=0, prepend=np.inf) < 0)  # and not padding
    demand = by_fare(listed) * is_real
    is_empty = ~demand.any(1, keepdims=True)
    for pooled in (listed.sum(2, keepdims=True), listed.sum((0, 2), keepdims=True), np.ones(1)):
        demand = np.where(demand.any(1, keepdims=True), demand, by_fare(pooled) * is_real)
    willing = demand.cumsum(1)
    has_no_row = np.isnan(by_fare(table.demand)) & on_sale
    is_other_fare = (abs(by_fare(table.fare) / fare - 1) > SAME_FARE) & on_sale
    doubts = {
        "has no price demand in some frames of {}, which take the shares of all paths": is_empty & on_sale,
        "lacks some classes of {}, which are believed to add no price demand": has_no_row,
        "has other fares on {}. Each class keeps its share, whatever its fare": is_other_fare,
    }
    return willing / np.where(willing[:, -1:] > 0, willing[:, -1:], 1), doubts
