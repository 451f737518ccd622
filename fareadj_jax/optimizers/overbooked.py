"""The blocked driver for a network from `in_shows`. Its revenues are what future sales add."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.optimizers.authorized import authorized_limits, thinned
from fareadj_jax.optimizers.blocked import BlockedDriver
from fareadj_jax.optimizers.buckets import ToCome
from fareadj_jax.optimizers.dp.engine import BidPrices, Steps
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.driver import Buckets, LegPrices
from fareadj_jax.optimizers.lp.simplex import LpSolution, margins
from fareadj_jax.optimizers.options import MethodOptions

NO_LAGRANGIAN_BOUND = (
    "The legs of some connections differ in their cancellation or no-show rates, so the Lagrangian proves "
    "no bound. The upper bound is the LP's."
)


def in_planned_shows(increments: Increments, showing: Floats) -> Increments:
    """In the LP a booking uses its chance of showing, which is by path and frame."""
    chance = showing[ragged.owners(increments.path_start), increments.frame]
    return increments._replace(demand=increments.demand * chance)


def refuse_steps(network: Inventory, steps: Steps, options: MethodOptions) -> None:
    if steps is not None and options.is_dynamic and cast(Overbooking, network.overbooking).hazard.any():
        fault = "steps gives periods with one request each, and these have no cancellations"
        raise InputError(InputProblem(fault, "Leave out steps, for Poisson arrivals"))


def refuse_own(options: MethodOptions) -> None:
    if not isinstance(options.method, str):
        fault = f"{options.name} is your own Optimizer, which is told nothing of cancellations or no-shows"
        raise InputError(InputProblem(fault, "Choose a built-in method, or leave those out of the input"))


@dataclass
class OverbookedDriver(BlockedDriver):
    first_frame: int = field(default=0, kw_only=True)  # from which the frames of `to_come` are counted

    def __post_init__(self) -> None:
        refuse_own(self.options)
        refuse_steps(self.network, self.steps, self.options)

    @property
    def legs(self) -> Overbooking:
        return cast(Overbooking, self.network.overbooking)

    @property
    def cost_of_held(self) -> float:
        return float(self.legs.cost_of_held(self.legs.excess_width).sum())

    @cached_property
    def _showing(self) -> Floats:
        return np.asarray(self.network.path_rates().mean_showing())

    @cached_property
    def planned(self) -> Increments:
        return in_planned_shows(self.increments, self._showing)

    @cached_property
    def states(self) -> HeldStates:
        return HeldStates.of(self.legs)

    def solve_lp(self) -> LpSolution:
        """A show can always be had for the denied cost, so no dual is higher."""
        lp = super().solve_lp()
        if (lp.displacement_cost <= self.legs.denied_cost).all():
            return lp
        cost = np.minimum(lp.displacement_cost, self.legs.denied_cost)
        beyond = margins(self.planned, self.network.over_legs(cost).sum(1))
        return LpSolution.at(self.network, cost, lp.sales, *beyond)._replace(converged=lp.converged)

    def solve_split(self) -> tuple[LegPrices, float]:
        """Each leg's program bounds its part only if its bookings leave at the leg's own rates."""
        if self.certify and not self.network.has_rates_of_legs(1e-9):
            self.certify = False
            self.notices.append(NO_LAGRANGIAN_BOUND)
        return super().solve_split()

    @cached_property
    def rows(self) -> ToCome:
        rows = super().rows
        showing = self._showing[rows.path, rows.frame + self.first_frame]
        demand, variance = thinned(rows.demand, rows.variance, showing)
        return rows._replace(demand=demand, variance=variance)

    def in_bookings(self, buckets: Buckets) -> Buckets:
        showing = self.legs.rates.showing().T[self.first_frame :][: len(buckets.protection)]
        return authorized_limits(buckets, self.legs, showing, self.legs.excess_width)

    def fixed_prices(self, price: Floats, times: Floats) -> BidPrices:
        """At these times in frames: each leg's price, or what a show adds to the denied cost if more."""
        legs, width = self.legs, max(self.legs.excess_width, 1)
        start = ragged.starts(legs.most)
        leg = ragged.owners(start)
        excess = legs.most[leg] - 1 - (np.arange(len(leg)) - start[leg]) - legs.capacity[leg]
        table, logs = np.empty((len(times), len(leg))), np.log(legs.rates.showing())
        for row, time in zip(table, times, strict=True):
            frame = min(int(time), logs.shape[1] - 2)
            showing = np.exp(logs[:, frame] + (time - frame) * (logs[:, frame + 1] - logs[:, frame]))
            row[:] = np.maximum(
                price[leg], legs.denial_prices(showing, width)[leg, excess.clip(0)] * (excess >= 0)
            )
        return BidPrices(start, table, np.maximum(legs.most - legs.held, 0))
