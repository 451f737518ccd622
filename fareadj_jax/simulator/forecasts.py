"""From a carrier's own history to the independent demand that its optimiser sees."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, vmap
from jaxtyping import Float, Int

from fareadj_jax.arrays import ratio
from fareadj_jax.choice.ladder import hybrid_ladder, one_family
from fareadj_jax.choice.sellup import frat5_to_beta, ladder_sellup
from fareadj_jax.estimate.pickup import hybrid_forecast, standard_forecast
from fareadj_jax.frontier.ladder import ladder_hull
from fareadj_jax.simulator.world import Airline, Method

PATHS_AT_ONCE = 8  # so that the forecaster's iterations stay in a core's cache
POOLS = 16
# A path with no bookings in a frame is still believed to sell up, which takes some demand to express.
LEAST_Q = 1e-4


class Records(NamedTuple):
    """The last departures, in a ring. Slots not yet filled are closed and empty."""

    bookings: Int[Array, "paths window frames classes"]
    open_ends: Int[Array, "paths window frames classes"]  # at how many of the frame's two ends


class Outlook(NamedTuple):
    """Each frame's own demand, and in the last three all that is to come from each frame on."""

    value: Float[Array, "frames classes paths"]  # the adjusted or face fare, or -1 when not on sale
    demand: Float[Array, "frames classes paths"]
    pool_value: Float[Array, "frames pools paths"]
    pool_demand: Float[Array, "frames pools paths"]
    pool_variance: Float[Array, "frames pools paths"]


def look_ahead(method: Method, airline: Airline, records: Records, filled: Array) -> Outlook:
    """Forecast, transform and pool. `filled` is the number of departures so far."""
    product, price, variance = _forecast(method, airline, records, filled)
    fare = jnp.broadcast_to(airline.fare[None], product.shape)
    value = _adjusted(airline, product, price) if method.adjusts else fare
    value = jnp.where(airline.on_sale & (value >= 0), value, -1)
    demand, variance = (jnp.where(value >= 0, amount, 0) for amount in (product + price, variance))
    if not method.adjusts:
        return Outlook(value, demand, fare, _to_come(demand), _to_come(variance))
    # Adjusted fares differ by frame, so a path's products pool by value and not by class.
    pool = jnp.minimum((value / airline.fare[None, :1] * POOLS).astype(jnp.int32), POOLS - 1)
    member = pool[:, :, None] == jnp.arange(POOLS)[None, None, :, None]
    revenue, total, spread = (
        _to_come(jnp.where(member, amount[:, :, None], 0).sum(1))
        for amount in (value * demand, demand, variance)
    )
    return Outlook(value, demand, ratio(revenue, total), total, spread)


def _to_come(amount: Array) -> Array:
    return lax.scan(lambda total, own: (total + own,) * 2, jnp.zeros_like(amount[0]), amount, reverse=True)[1]


def _forecast(method: Method, airline: Airline, records: Records, filled: Array) -> tuple[Array, ...]:
    """Product demand, price demand and the variance of their sum, each [frames, classes, paths]."""

    def one_path(path: tuple[Array, ...]) -> tuple[Array, ...]:
        bookings, open_ends, fare, frat5 = path
        bookings, share = bookings.astype(jnp.float32), open_ends.astype(jnp.float32) / 2
        if method.forecast == "hybrid":
            product, price, sd = hybrid_forecast(bookings, share, fare, frat5)
            return product, price, sd**2
        if not method.unconstrain:  # every departure counts as it was booked
            share = jnp.broadcast_to((jnp.arange(len(share)) < filled)[:, None, None], share.shape)
        mean, sd = standard_forecast(bookings, share)
        return mean, jnp.zeros_like(mean), sd**2

    # Placed just under the lowest fare, a class that is not on sale takes no demand from those that are.
    fare = jnp.where(airline.on_sale, airline.fare[None], airline.fare[None, -1:] * (1 - 1e-6))
    by_path = (*records, jnp.moveaxis(fare, -1, 0), airline.frat5.T)
    paths = len(records.bookings)
    size = min(PATHS_AT_ONCE, paths)

    def tile(number: Array, parts: tuple[Array, ...]) -> tuple[Array, ...]:
        # The last tile overlaps the one before, so that one shape is compiled.
        first = jnp.minimum(number * size, paths - size)
        new = vmap(one_path)(tuple(lax.dynamic_slice_in_dim(part, first, size) for part in by_path))
        return tuple(
            lax.dynamic_update_slice_in_dim(*pair, first, 0) for pair in zip(parts, new, strict=True)
        )

    parts = lax.fori_loop(0, -(-paths // size), tile, (jnp.zeros_like(by_path[2]),) * 3)
    return tuple(jnp.moveaxis(part, 0, -1) for part in parts)


def _adjusted(airline: Airline, product: Array, price: Array) -> Array:
    """The marginal revenue transformation, at the FRAT5 that the carrier's scaling gives."""
    on_sale, product = jnp.moveaxis(airline.on_sale, 1, 0), jnp.moveaxis(product, 1, 0)
    fare = jnp.broadcast_to(airline.fare[:, None], product.shape)
    beta = frat5_to_beta(1 + airline.adjustment * (airline.frat5 - 1), fare[-1])
    # A class that is not on sale repeats the fare above it, and so adds nobody.
    ceiling = jnp.where(on_sale, fare, 0).max(0, keepdims=True)
    steps = lax.cummin(jnp.where(on_sale, fare, ceiling), 0)
    price = ladder_sellup(steps, jnp.maximum(price.sum(1), LEAST_Q), beta, fare[-1])
    ladder = hybrid_ladder(steps, product, price, one_family(fare))
    return jnp.moveaxis(ladder_hull(ladder, ladder.demand).fare, 0, 1)
