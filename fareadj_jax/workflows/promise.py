"""The load and the revenue that a run promises, beside those of the same paths and legs in the history."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags
from fareadj_jax.frontier.transformed import Transformed
from fareadj_jax.network.network import Network
from fareadj_jax.optimizers.network_revenue import RevenueParts
from fareadj_jax.workflows.dated.windows import revenue_among


class Promise(NamedTuple):
    """Totals over the legs that have a history, which add up over the pieces of a schedule."""

    departures: float = 0
    seats: float = 0
    boardings: float = 0
    revenue: float = 0
    past_boardings: float = 0
    past_revenue: float = 0

    def summary(self) -> dict[str, float | None] | None:
        """Loads are in percent, and revenues are for a departure. A history with no fares has no revenue."""
        if not self.seats:
            return None
        has_fares = np.isfinite(self.past_revenue)
        return {
            "departures": round(self.departures),
            "load": 100 * self.boardings / self.seats,
            "history_load": 100 * self.past_boardings / self.seats,
            "revenue": self.revenue / self.departures if has_fares else None,
            "history_revenue": self.past_revenue / self.departures if has_fares else None,
        }


def promise_of(
    network: Network,
    transformed: Transformed,
    legs: pl.DataFrame,
    revenue: float | None,
    parts: RevenueParts | None,
    *,
    own: tuple[Flags, Flags] | None = None,
) -> Promise:
    """`legs` are the network's `leg_results` with each one's `flight`. `own` are the legs and paths to count.

    The promise is for whole departures, as the history is. So the bookings held count, less those that will
    cancel, at the mean fare of their leg's history.
    """
    if network.flown is None:
        return Promise()
    has_history = np.isfinite(network.flown[:, 0])
    path, position = np.nonzero(network.own_cabins() & has_history[:, None])
    leg, count = network.path_legs[path, position], len(legs)
    past_bookings = np.bincount(leg, network.flown[path, 0], count)
    past_revenue = np.bincount(leg, network.flown[path, 1] / np.bincount(path)[path], count)

    counts = np.bincount(leg, minlength=count) > 0
    paths = (network.over_legs(~counts) * network.own_cabins()).sum(1) == 0
    if own is not None:
        counts, paths = counts & own[0], paths & own[1]
    if revenue is None or not (counts.all() and paths.all()):
        cost = legs["displacement_cost"].to_numpy()
        revenue = revenue_among(network, transformed, cost, parts, counts, paths)

    capacity = legs["capacity"].to_numpy()
    held, showing = 1.0 * (capacity - legs["seats_left"].to_numpy()), np.ones(count)
    if network.overbooking:
        showing = 1 - network.overbooking.no_show
        held *= network.overbooking.rates.showing()[:, 0] / showing
    mean_fare = past_revenue / np.maximum(past_bookings, 1e-9)
    return Promise(
        departures=legs["flight"].filter(counts).n_unique(),
        seats=float(capacity[counts].sum()),
        boardings=float((capacity * legs["expected_load"].to_numpy())[counts].sum() / 100),
        revenue=revenue + float((held * mean_fare)[counts].sum()),
        past_boardings=float((past_bookings * showing)[counts].sum()),
        past_revenue=float(past_revenue[counts].sum()),
    )
