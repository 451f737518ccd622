"""What one policy has earned in a batch of runs."""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.network.network import Network
from fareadj_jax.simulation.known_demand.cancellations import COMES


class Outcome(NamedTuple):
    """Of one optimization. All but `revenue` are totals over the runs."""

    revenue: Floats  # [runs], after refunds and denied costs
    class_bookings: Floats
    class_revenue: Floats
    leg_bookings: Floats
    boarded: Floats  # [legs], as are the next two
    denied: Floats
    denied_cost: Floats
    refunds: Floats  # by class


class Accounts:
    def __init__(self, network: Network, runs: int) -> None:
        self.network, self.revenue, self.path_bookings = network, np.zeros(runs), np.zeros(len(network.paths))
        self.bookings, self.class_revenue, self.refunds = np.zeros((3, len(network.classes)))

    def record(self, rows: Ints, fate: Ints | None) -> None:
        """`rows` [requests, runs] are those that were bought, or -1. Any further runs do not count."""
        products, runs, classes = self.network.products, len(self.revenue), len(self.bookings)
        bought = rows[:, :runs].ravel()
        sale = np.flatnonzero(bought >= 0)
        row = bought[sale]
        paid, booked = products.fare[row], products.fare_class[row]
        if fate is not None:
            refund = paid * (fate[:, :runs].ravel()[sale] != COMES)
            refund *= 1 if products.refund is None else products.refund[row]
            paid = paid - refund
            self.refunds += np.bincount(booked, refund, classes)
            self.path_bookings += np.bincount(products.path[row], minlength=len(self.path_bookings))
        self.revenue += np.bincount(sale % runs, paid, runs)
        self.bookings += np.bincount(booked, minlength=classes)
        self.class_revenue += np.bincount(booked, paid, classes)

    def closed(self, shows: Ints) -> Outcome:
        """`shows` [runs, legs] are the passengers who come to each leg's gate."""
        network, shows = self.network, shows[: len(self.revenue)]
        denied = np.maximum(shows - network.capacity, 0)
        boarded = (shows - denied).sum(0, dtype=float)
        if network.overbooking:
            cost, on_legs = denied * network.overbooking.charged, network.onto_legs(self.path_bookings)
        else:
            cost, on_legs = 0.0 * denied, boarded - len(shows) * (network.capacity - network.seats_left)
        by_leg = (on_legs, boarded, denied.sum(0, dtype=float), cost.sum(0))
        return Outcome(self.revenue - cost.sum(1), self.bookings, self.class_revenue, *by_leg, self.refunds)
