"""A carrier's controls for one frame, from its forecast and its seats left."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fareadj_jax.base.numerics import ratio
from fareadj_jax.optimizers.dp.recursion import POISSON, State, advance, gain_of_products
from fareadj_jax.optimizers.emsrb import ranked_emsrb
from fareadj_jax.optimizers.lp.smooth import smooth_lp, summed
from fareadj_jax.policy.availability import covers
from fareadj_jax.simulation.carriers.forecasts import CarrierForecast
from fareadj_jax.simulation.carriers.world import Airline, Method

LEGS_AT_ONCE = 8
FEWEST_STEPS = 2
# Gives a class that nobody is expected to book the plain mean of its fares.
TOKEN_DEMAND = 1e-6


class Control(NamedTuple):
    """In the form that `booking` describes, but for one carrier."""

    bucket: Int[Array, "stages classes paths"]
    limit: Int[Array, "buckets legs"]
    value: Float[Array, "classes paths"]  # negative for a class that is closed
    bid_price: Float[Array, "legs seats"] | None  # for 1, 2, ... seats left
    displacement_cost: Float[Array, " legs"]
    converged: Bool[Array, ""]


def limit_count(method: Method) -> int:
    """How many nested limits a leg has. Under davn, the last is for what the other legs' costs outweigh."""
    return {"emsrb": method.buckets, "davn": method.buckets + 1}.get(method.optimizer, 1)


def uncontrolled(method: Method, airline: Airline, frame: Array, seats: Array, most_seats: int) -> Control:
    """First come, first served, in the shapes of the carrier's own method."""
    legs = len(seats)
    return Control(
        jnp.zeros((len(airline.mileage_share), *airline.fare.shape), jnp.int32),
        jnp.broadcast_to(seats[None], (limit_count(method), legs)),
        jnp.where(airline.on_sale[frame], airline.fare, -1),
        jnp.zeros((legs, most_seats)) if method.optimizer == "dp" else None,
        jnp.zeros(legs),
        jnp.asarray(True),
    )


def optimise(
    method: Method, airline: Airline, forecast: CarrierForecast, frame: Array, free: Control, last_cost: Array
) -> Control:
    """`free` is this frame's `uncontrolled`, and `last_cost` is a guess at the displacement costs."""
    seats, routes = free.limit[0].astype(jnp.float32), airline.routes
    value, pool_value = forecast.value[frame], forecast.pool_value[frame]
    sellable = summed((seats == 0).astype(jnp.float32), routes.path_legs) == 0
    demand, variance = (
        part[frame] * sellable[None] for part in (forecast.pool_demand, forecast.pool_variance)
    )
    control = free._replace(value=value)
    if method.optimizer == "emsrb":
        share, charge = airline.mileage_share, jnp.zeros_like(airline.mileage_share)
    else:
        lp = smooth_lp(pool_value, demand, seats, *routes, last_cost)
        control = control._replace(displacement_cost=lp.displacement_cost, converged=lp.converged)
        cost = jnp.append(lp.displacement_cost, 0)[routes.path_legs]
        if method.optimizer == "lp":
            return control._replace(value=jnp.where(covers(value, cost.sum(0, keepdims=True)), value, -1))
        # On a leg, a product is charged for the other legs only.
        share, charge = jnp.ones_like(cost), cost.sum(0, keepdims=True) - cost
    bands = _Bands.of(airline, share, charge, method.buckets, len(seats))
    if free.bid_price is not None:
        bids = _bid_prices(bands, forecast, sellable, frame, free.bid_price.shape[1])
        return control._replace(bid_price=bids)
    worth = bands.worth(pool_value)
    if method.by_class:
        bucket = jnp.broadcast_to(airline.fare_class[None], worth.shape)
        weight = demand + TOKEN_DEMAND * airline.on_sale[0]
        revenue, total, spread = bands.pooled(bucket, worth * weight[None], weight[None], variance[None])
        # Classes nest in their listed order, so none may be worth more than one above it.
        mean = lax.cummin(ratio(revenue, total, airline.fare.max()), 0)
    else:
        bucket, now = bands.band(worth), bands.worth(value)
        revenue, total, spread = bands.pooled(bucket, worth * demand[None], demand[None], variance[None])
        mean, bucket = bands.mean(revenue, total), bands.band(now)
    if method.optimizer == "emsrb":
        limits = ranked_emsrb(mean, total, spread, seats)
    else:
        mean, total, spread = (jnp.pad(part, ((0, 1), (0, 0))) for part in (mean, total, spread))
        limits = ranked_emsrb(mean, total, spread, seats, most_protected=seats)
    return control._replace(bucket=bucket, limit=limits.booking_limit)


class _Bands(NamedTuple):
    """Each leg's values, from its highest down to zero, in bands of equal width."""

    path_legs: Array
    share: Array
    charge: Array
    top: Array  # by leg, and 1 for the padding
    number: int

    @classmethod
    def of(cls, airline: Airline, share: Array, charge: Array, number: int, legs: int) -> "_Bands":
        path_legs = airline.routes.path_legs
        top = jnp.zeros(legs + 1).at[path_legs].max(airline.fare[:1] * share - charge)
        return cls(path_legs, share, charge, jnp.where(top > 0, top, 1), number)

    def worth(self, value: Array) -> Array:
        """What products [products, paths] are worth to each leg of their path: [stages, products, paths]."""
        is_leg = self.path_legs < len(self.top) - 1
        return jnp.where(is_leg[:, None], value[None] * self.share[:, None] - self.charge[:, None], 0)

    def band(self, worth: Array) -> Array:
        """The band of each worth, or one past the last if it is negative."""
        depth = ((1 - worth / self.top[self.path_legs][:, None]) * self.number).astype(jnp.int32)
        return jnp.where(worth < 0, self.number, jnp.clip(depth, 0, self.number - 1))

    def pooled(self, band: Array, *amounts: Array) -> list[Array]:
        """Each amount's totals [bands, legs]."""
        legs = len(self.top)
        slot = (band * legs + self.path_legs[:, None]).ravel()
        empty = jnp.zeros((self.number + 1) * legs)
        totals = (
            empty.at[slot].add(
                jnp.broadcast_to(amount, band.shape).ravel(),
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
            for amount in amounts
        )
        return [total.reshape(-1, legs)[:-1, :-1] for total in totals]

    def mean(self, revenue: Array, demand: Array) -> Array:
        """The mean value in each band, or its middle if it is empty."""
        width = self.top[None, :-1] / self.number
        floor = jnp.arange(self.number - 1, -1, -1)[:, None] * width
        return jnp.clip(ratio(revenue, demand, floor + width / 2), floor, floor + width)


def _bid_prices(bands: _Bands, forecast: CarrierForecast, sellable: Array, now: Array, seats: int) -> Array:
    """Each leg's dynamic program, from departure back to the middle of this frame, where it is held."""
    frames, legs = len(forecast.value), len(bands.top) - 1
    size = min(LEGS_AT_ONCE, legs)
    spare = -legs % size

    def back_one_frame(done: Array, bids: Array) -> Array:
        frame = frames - 1 - done
        worth = bands.worth(forecast.value[frame])
        demand = (forecast.demand[frame] * sellable[None] * jnp.where(frame == now, 0.5, 1.0))[None]
        revenue, rate = bands.pooled(bands.band(worth), worth * demand, demand)
        value, rate = (
            jnp.pad(part, ((0, 0), (0, spare))).reshape(len(part), -1, size).swapaxes(0, 1)
            for part in (bands.mean(revenue, rate), rate)
        )
        solved: Array = lax.map(_advance_legs, (bids, value, rate))
        return solved

    bids: Array = lax.fori_loop(
        0, frames - now, back_one_frame, jnp.zeros(((legs + spare) // size, size, seats))
    )
    # Rounding must not let a price fall as seats are sold.
    return lax.cummin(jnp.maximum(bids.reshape(-1, seats)[:legs], 0), 1)


def _advance_legs(tile: tuple[Array, Array, Array]) -> Array:
    bids, value, rate = tile
    # One request a step is the most that is stable.
    steps = jnp.maximum(jnp.ceil(rate.sum(0)), FEWEST_STEPS).astype(jnp.int32)
    return advance(State(bids, bids, None), gain_of_products(value, rate), POISSON, steps, steps.max()).bid
