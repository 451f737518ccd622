"""A solution's arrays as the tables that users read."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.grouping import maxima
from fareadj_jax.frontier.transformed import Classes, Corners
from fareadj_jax.network.network import Network
from fareadj_jax.optimizers.dp.engine import BidPrices
from fareadj_jax.optimizers.driver import Buckets
from fareadj_jax.optimizers.lp.simplex import accepted_demand
from fareadj_jax.optimizers.methods import MethodResult, seats_available
from fareadj_jax.policy.availability import covers


def named(names: Sequence[str], index: Ints) -> pl.Series:
    return pl.Series(names, dtype=pl.String).gather(index)


def days(network: Network, frame: Ints) -> np.ndarray:
    """Whole days stay whole, so that results join to the input."""
    days_prior = network.days_prior
    return (days_prior.astype(np.int64) if (days_prior % 1 == 0).all() else days_prior)[frame]


def rows_of(network: Network) -> pl.DataFrame:
    products = network.products
    return pl.DataFrame(
        {
            "path": named(network.paths, products.path),
            "class": named(network.classes, products.fare_class),
            "days_prior": days(network, products.frame),
        }
    )


def adjusted_fares(
    network: Network, classes: Classes, *, adjust: bool, net_fare: Floats | None = None
) -> pl.DataFrame:
    """With cancellations, the adjustment is to the `net_fare`."""
    fare = network.products.fare if net_fare is None else net_fare
    adjusted = pl.Series(classes.value if adjust else fare)
    adjusted = pl.select(pl.when(pl.Series(classes.value).is_finite()).then(adjusted)).to_series()
    return rows_of(network).with_columns(
        fare=network.products.fare,
        adjusted_fare=adjusted,
        adjusted_demand=classes.demand,
        efficient=classes.efficient,
        fare_modifier=pl.Series(fare) - adjusted,
    )


def seats_now(network: Network, solution: MethodResult) -> Ints:
    """For the rows of the current frame."""
    return seats_available(network, solution, np.flatnonzero(network.products.frame == 0))


def leg_results(network: Network, solution: MethodResult, seats_now: Ints) -> pl.DataFrame:
    held = network.overbooking.held if network.overbooking else network.capacity - network.seats_left
    return pl.DataFrame(
        {
            "leg": network.legs,
            "seats_left": network.in_own_cabin(network.capacity - held),
            "bid_price": solution.bid_price + 0.0,
            "displacement_cost": solution.lp.displacement_cost + 0.0,
            "authorized": np.maximum(
                network.in_own_cabin(held) + _still_authorized(network, solution, seats_now), 0
            ),
        }
    )


def _still_authorized(network: Network, solution: MethodResult, seats_now: Ints) -> Ints:
    """The most seats that any class of a leg has. It is negative where more is held than authorised."""
    now, legs = np.flatnonzero(network.products.frame == 0), network.overbooking
    path = network.products.path[now]
    row, position = np.nonzero(network.own_cabins()[path])
    leg, count = network.path_legs[path[row], position], len(network.legs)
    seats = maxima(leg, seats_now[row], count)
    if legs is None:
        return np.asarray(seats)
    if buckets := solution.buckets:
        most = ragged.reduce_groups(np.maximum, buckets.most_held[0], buckets.pooled.start)
    else:
        assert solution.bids_met is not None
        (start, price, *_), top = (
            solution.bids_met,
            maxima(leg, solution.transformed.classes.value[now[row]], count),
        )
        most = ragged.reduce_groups(np.add, 1.0 * covers(top[ragged.owners(start)], price[0]), start)
    return np.asarray(np.where(seats > 0, seats, np.minimum(most.astype(int) - legs.held, 0)))


def booking_limits(network: Network, buckets: Buckets) -> pl.DataFrame:
    pooled, frames = buckets.pooled, len(buckets.protection)
    leg, frame, rank = _by_leg_and_frame(pooled.start, frames)
    place = (frame, pooled.start[leg] + rank)
    return pl.DataFrame(
        {
            "leg": named(network.legs, leg),
            "bucket": rank + 1,
            "value": pooled.value[place],
            "demand": pooled.demand[place],
            "protection": buckets.protection[place],
            "booking_limit": buckets.booking_limit[place],
            "days_prior": days(network, frame),
        }
    )


def _by_leg_and_frame(start: Ints, frames: int) -> tuple[Ints, Ints, Ints]:
    """A row for each of a leg's items in each frame: its leg, its frame and its place among those items."""
    counts = np.repeat(np.diff(start), frames)
    leg, frame = np.divmod(ragged.owners(ragged.starts(counts)), frames)
    return leg, frame, ragged.spans(np.zeros(len(counts), int), counts)


def allocation(network: Network, solution: MethodResult) -> pl.DataFrame:
    """The LP's sales in each path and frame go to its classes by falling adjusted fare."""
    products, classes, increments = (
        network.products,
        solution.transformed.classes,
        solution.transformed.increments,
    )
    seats = accepted_demand(network, increments, solution.lp)
    if len(seats) > len(products.fare):  # some cells sell offer sets that are not nested
        sold = ragged.reduce_groups(np.add, seats, increments.cell_start)
        order = ragged.order_within(products.cell_start, -classes.value, stable=True)
        demand, cell = (classes.demand * (classes.value > 0))[order], ragged.owners(products.cell_start)
        ahead = np.cumsum(demand) - demand
        seats = np.empty(len(order))
        seats[order] = np.clip(sold[cell] - (ahead - ahead[products.cell_start[cell]]), 0, demand)
    return rows_of(network).with_columns(seats=seats)


def bid_prices(network: Network, bids: BidPrices) -> pl.DataFrame:
    leg, frame, seat = _by_leg_and_frame(bids.start, len(bids.price))
    return pl.DataFrame(
        {
            "leg": named(network.legs, leg),
            "days_prior": days(network, frame),
            "seats_left": seat + 1,
            "bid_price": bids.price[frame, bids.start[leg] + seat],
        }
    )


def frontier(network: Network, corners: Corners) -> pl.DataFrame:
    products = network.products
    first = products.cell_start[corners.cell]
    width = int(corners.open_bits.max(initial=1)).bit_length()
    members = [
        pl.when(pl.Series((corners.open_bits >> np.uint64(k)) & np.uint64(1) > 0)).then(
            named(network.classes, products.fare_class.take(first + k, mode="clip"))
        )
        for k in range(width)
    ]
    return pl.DataFrame(
        {
            "path": named(network.paths, products.path[first]),
            "days_prior": days(network, products.frame[first]),
            "open": pl.select(pl.concat_str(members, separator="|", ignore_nulls=True)).to_series(),
            "demand": corners.demand,
            "revenue": corners.revenue,
            "marginal_revenue": corners.value,
        }
    )
