"""Probabilistic bid prices, or ProBP (Bratu, 1998). The formulas take NumPy or JAX arrays.

A fare is shared among its legs in proportion to their prices, and a leg's price is the expected marginal
revenue of its next seat under those shares. The two steps alternate toward a fixed point.
"""

from typing import Any

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.grouping import namespace
from fareadj_jax.base.numerics import ratio, root
from fareadj_jax.optimizers.buckets import Pooled
from fareadj_jax.optimizers.driver import Driver
from fareadj_jax.optimizers.emsrb import chance_to_sell
from fareadj_jax.optimizers.valuation import by_prices

ROUNDS, PULL = 10, 0.3  # and how far each moves a price toward the new one


def probp_buckets(driver: Driver) -> Pooled:
    """Each leg's buckets, at the shares of the last round."""
    network, price = driver.network, np.ones(len(driver.network.legs))

    def one_round(price: Any) -> Any:
        new = next_seat_prices(driver.fill(by_prices(network, price), 1), network.seats_left)
        return price + PULL * (new - price)

    if network.has_connections:
        price = driver.iterate(one_round, price, ROUNDS)
    return driver.fill(by_prices(network, price), driver.rows.frames)


def next_seat_prices(pooled: Pooled, seats_left: Any) -> Any:
    """By leg, now. A full leg has the price of its last seat."""
    seats = namespace(seats_left).maximum(seats_left, 1)
    return seat_prices(pooled, np.arange(len(seats)), seats)[0]


def seat_prices(pooled: Pooled, leg: Any, seats: Any) -> Any:
    """[frames, entries], for a leg and its seats left in each entry.

    The best k buckets would pay their mean value for the seat, if their demand reaches it. That is capped
    at the value of bucket k, and the price is the largest over k. So a lone leg sells as under EMSRb.
    The capped part falls with k and the rest rises, so bisection finds where they cross.
    """
    xp, counts = namespace(pooled.value, seats), np.diff(pooled.start)
    width, frames = int(counts.max(initial=0)), len(pooled.value)
    if not width:
        return xp.zeros((frames, len(leg)))
    index, is_real = ragged.padded(pooled.start[:-1], counts, width + 1)
    fare = xp.where(is_real[None], pooled.fare[:, index], -1)
    demand, variance = (xp.where(fare >= 0, part[:, index], 0) for part in (pooled.demand, pooled.variance))
    mean, revenue, variance = (xp.cumsum(part, 2) for part in (demand, fare * demand, variance))
    fare, mean, average, sd = (part.ravel() for part in (fare, mean, ratio(revenue, mean), root(variance)))
    first = (np.arange(frames)[:, None] * len(counts) + leg[None]) * (width + 1)
    below, price = xp.zeros(first.shape, int), xp.zeros(first.shape)
    for power in reversed(range(width.bit_length())):
        count = xp.minimum(below + (1 << power), width)
        last = first + count - 1
        marginal = average[last] * chance_to_sell(mean[last], sd[last], seats[None])
        is_uncapped = marginal < fare[last]
        below, price = xp.where(is_uncapped, count, below), xp.where(is_uncapped, marginal, price)
    return xp.maximum(price, fare[first + below])
