"""The traced driver for a carrier partway through a departure.

Controls stand until the next frame or day, so a dynamic program's prices are those of halfway there. Where
bookings cancel, what a leg is authorised to hold falls from each part of the frame to the next.
"""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base import ragged
from fareadj_jax.frontier.arrays import DenseDemand
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.authorized import authorized_limits
from fareadj_jax.optimizers.buckets import Pooled, by_width, top_worths, width_buckets
from fareadj_jax.optimizers.dp.bellman import at_departure
from fareadj_jax.optimizers.dp.recursion import POISSON, Cancelling, State, advance, gain_of_products
from fareadj_jax.optimizers.driver import Buckets, LegPrices
from fareadj_jax.optimizers.lp.simplex import LpSolution
from fareadj_jax.optimizers.traced import TracedDriver
from fareadj_jax.optimizers.valuation import Valuation
from fareadj_jax.policy.ceiling import Ceilings
from fareadj_jax.simulation.carriers.forecasts import CarrierForecast
from fareadj_jax.simulation.carriers.world import Method

LEGS_AT_ONCE = 8
FEWEST_STEPS = 2


@dataclass
class CarrierDriver(TracedDriver):
    """It holds the frames to come, with the current one first."""

    forecast: CarrierForecast
    frame: Array
    last_cost: Array
    parts: int
    halfway: Any  # the share of this frame's demand to come that is left halfway to the next controls

    def part_left(self, is_current: Array, is_last: Any) -> Array:
        """The costs are refined by the prices now, as in `optimize`."""
        return jnp.where(is_current & is_last, self.halfway, 1.0)

    def solve_lp(self) -> LpSolution:
        return (
            self.dense_lp().solve_from(self.last_cost) if self.options.lp == "smooth" else super().solve_lp()
        )

    def solve_shares(self, share: Array, charge: Any, top: Array, is_last: Any) -> LegPrices:
        items, states = self.items(self.increments, share, charge), self.states
        left = self.part_left(items.frame == 0, is_last)
        states = states and states._replace(hazard=states.hazard * left.reshape(1, -1))
        return self.solve_items(items._replace(demand=items.demand * left), top, states)

    @property
    def showing(self) -> Array:
        """[parts, legs]: the chance for a booking that is held at the start of each part of this frame."""
        rates, elapsed = self.legs.rates, np.arange(self.parts)[:, None] / self.parts
        return jnp.asarray(rates.showing()[None, :, 0] * jnp.exp(elapsed * rates.hazard[None, :, 0]))

    def in_bookings(self, buckets: Buckets) -> Buckets:
        """With a row for each part, whose limit is negative where more is held than it allows."""
        if not self.network.overbooking:
            return buckets
        pooled = buckets.pooled._replace(value=jnp.repeat(buckets.pooled.value, self.parts, 0))
        most = authorized_limits(
            buckets._replace(pooled=pooled), self.legs, self.showing, self.legs.excess_width
        ).most_held
        return buckets._replace(booking_limit=most - self.legs.held[None, ragged.owners(pooled.start)])

    def split(self) -> tuple[Array, Array]:
        assert self.forecast.share is not None
        return jnp.roll(self.forecast.share, -self.frame, 1), jnp.asarray(True)

    def buckets_now(self, pooled: Pooled) -> Array:
        """[stages, classes, paths]."""
        return jnp.reshape(pooled.of_row.T, (-1, *self.classes.value.shape))[:, 0]


@dataclass
class BandedDriver(CarrierDriver):
    """A faster schedule for the width rule.

    It holds each path's pooled demand to come as one frame, and bands a frame's products only when the
    recursion reaches it.
    """

    valuation: Valuation = field(init=False)  # of the last buckets that were filled

    @property
    def whole(self) -> TracedDriver:
        classes = self.forecast.classes()
        return TracedDriver(self.network, self.options, classes, classes, self.most_seats)

    def shown(self, products: DenseDemand) -> DenseDemand:
        return products

    def ceilings(self) -> Ceilings:
        classes = self.forecast.classes()
        is_to_come = (jnp.arange(len(classes.value)) >= self.frame)[:, None, None]
        classes = classes._replace(demand=classes.demand * is_to_come)
        return TracedDriver(self.network, self.options, classes, classes, self.most_seats).ceilings()

    def top_worths(self, valuation: Valuation) -> Array:
        return top_worths(self.network, valuation, self.forecast.top)  # type: ignore[no-any-return]

    def split(self) -> tuple[Array, Array]:
        assert self.forecast.share is not None
        return self.forecast.share, jnp.asarray(True)

    def split_top(self, share: Array) -> Array:
        return self.whole.split_top(share)

    def fill(self, valuation: Valuation, frames: int, reaching: Array | None = None) -> Pooled:
        self.valuation = valuation
        return super().fill(valuation, frames, reaching)

    def buckets_now(self, pooled: Pooled) -> Array:
        items = self.items(self._products(self.frame), *map(self.by_stage, self.valuation))
        bucket: Array = width_buckets(items, self.top_worths(self.valuation), self.options.bucket_count)
        return bucket[:, 0]

    def _products(self, frame: Array) -> DenseDemand:
        return DenseDemand._make(part[frame][None] for part in self.forecast.classes())

    def solve_shares(self, share: Array, charge: Any, top: Array, is_last: Any) -> LegPrices:
        """Each leg's dynamic program, from departure back to now, with up to a whole request a step."""
        frames, legs, bands = len(self.forecast.value), len(top), self.options.bucket_count
        size = min(LEGS_AT_ONCE, legs)
        spare, states = -legs % size, self.states

        def tiled(by_leg: Array) -> Array:
            padding = [(0, spare)] + [(0, 0)] * (by_leg.ndim - 1)
            return jnp.pad(by_leg, padding).reshape(-1, size, *by_leg.shape[1:])

        def back_one_frame(done: Array, bids: Array) -> Array:
            frame = frames - 1 - done
            items = self.items(
                self._products(frame), share[:, frame, None] if share.shape[1] > 1 else share, charge
            )
            left = self.part_left(frame == self.frame, is_last)
            pooled = by_width(items._replace(demand=items.demand * left), top, bands, 1)
            value, rate = (
                tiled(part.reshape(legs, -1)[:, :bands]).mT for part in (pooled.value, pooled.demand)
            )
            held = (
                (states.hazard[:, frame - self.frame] * left, states.highest, states.most) if states else ()
            )
            solved: Array = lax.map(_advance_legs, (bids, value, rate, *map(tiled, map(jnp.asarray, held))))
            return solved

        last = at_departure(states, self.most_seats + 1) if states else jnp.zeros((legs, self.most_seats))
        bids = lax.fori_loop(0, frames - self.frame, back_one_frame, tiled(last))
        bids, valid = bids.reshape(-1, last.shape[1])[:legs], jnp.asarray(True)
        if states:
            return self.held_prices(states, bids[:, None], bids, top, valid)
        return self.leg_prices(bids[:, None], bids, top, valid)


def carrier_driver(
    method: Method,
    network: Inventory,
    forecast: CarrierForecast,
    frame: Array,
    last_cost: Array,
    halfway: Any = 0.5,
) -> CarrierDriver:
    is_banded = method.options.bucket_rule == "width"
    pools = (forecast.pool_value, forecast.pool_demand, forecast.pool_variance)
    held = DenseDemand._make(part[frame][None] for part in pools) if is_banded else from_now(forecast, frame)
    kind = BandedDriver if is_banded else CarrierDriver
    return kind(
        network,
        method.options,
        held,
        held,
        method.most_seats,
        forecast,
        frame,
        last_cost,
        method.parts,
        halfway,
    )


def from_now(forecast: CarrierForecast, frame: Array) -> DenseDemand:
    """The current frame comes first, and those that have passed come last and are empty."""
    frames = len(forecast.value)
    is_to_come = (jnp.arange(frames) < frames - frame)[:, None, None]
    parts = zip(forecast.classes(), (-np.inf, 0, 0), strict=True)
    return DenseDemand._make(jnp.where(is_to_come, jnp.roll(part, -frame, 0), past) for part, past in parts)


def _advance_legs(tile: tuple[Array, ...]) -> Array:
    """After the prices and the products may come the hazards and the bounds of held states."""
    bids, value, rate, *held = tile
    events, cancelling = rate.sum(0), None
    if held:
        hazard, highest, most = held
        events, cancelling = events + hazard * highest, Cancelling.of(hazard, highest, most, bids.shape[1])
    # One request or cancellation a step is the most that is stable.
    steps = jnp.maximum(jnp.ceil(events), FEWEST_STEPS).astype(jnp.int32)
    state = State(bids, bids, None, bids if held else None)
    return advance(state, gain_of_products(value, rate), POISSON, steps, steps.max(), cancelling).bid
