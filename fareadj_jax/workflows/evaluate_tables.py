"""The outcomes of simulated runs as the tables that users read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.network.network import Network
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.simulation.known_demand.accounts import Outcome

AT_THE_GATE = ("refunds", "boarded", "denied_boardings", "denied_per_10000", "denied_cost", "net_revenue")


def evaluation_tables(
    network: Network,
    names: Sequence[str],
    settings: Sequence[MethodOptions],
    outcomes: Sequence[Outcome],
    bound: float,
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    methods, classes, legs, capacity = [], [], [], network.in_own_cabin(network.capacity)
    by_fare = network.classes_by_fare()
    for method, each, outcome in zip(names, settings, outcomes, strict=True):
        name: dict[str, Any] = {"method": method, "adjust": each.adjust}
        runs, change = len(outcome.revenue), outcome.revenue - outcomes[0].revenue
        mean = Outcome._make([outcome.revenue.mean(), *(total / runs for total in outcome[1:])])
        carried, bookings = network.in_own_cabin(mean.boarded), mean.class_bookings
        totals = {"revenue": [mean.revenue], "revenue_se": _standard_error(outcome.revenue)}
        totals |= {"load_factor": _percent(carried.sum(), capacity.sum()), "bookings": bookings.sum()}
        totals |= {"upper_bound": bound, "gap": _percent(bound - mean.revenue, bound)}
        totals |= {"difference": change.mean(), "difference_se": _standard_error(change)}
        mix = {
            "bookings": bookings,
            "share": _percent(bookings, bookings.sum()),
            "revenue": mean.class_revenue,
        }
        loads = {
            "bookings": network.in_own_cabin(mean.leg_bookings),
            "load_factor": _percent(carried, capacity),
        }
        if network.overbooking:
            denied = mean.denied.sum()
            figures = (mean.refunds.sum(), carried.sum(), denied, 100 * _percent(denied, carried.sum()))
            totals |= zip(AT_THE_GATE, (*figures, mean.denied_cost.sum(), mean.revenue), strict=True)
            mix |= {"refunds": mean.refunds}
            loads |= {"denied_boardings": mean.denied, "empty_seats": network.capacity - mean.boarded}
        methods.append(pl.DataFrame(name | totals))
        classes.append(pl.DataFrame(name | {"class": network.classes} | mix)[by_fare])
        legs.append(pl.DataFrame(name | {"leg": network.legs} | loads))
    return pl.concat(methods), pl.concat(classes), pl.concat(legs)


def _standard_error(sample: Floats) -> float:
    return float(sample.std(ddof=1) / np.sqrt(len(sample)))


def _percent(part: Any, total: Any) -> pl.Series:
    """Empty where the total is nothing."""
    return pl.Series(np.atleast_1d(100 * part / np.where(total > 0, total, np.nan)), nan_to_null=True)
