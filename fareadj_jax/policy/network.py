"""Seats available now in every class of every path. A path sells only what all its legs allow."""

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.network.network import Network
from fareadj_jax.policy.availability import covers, seats_covered
from fareadj_jax.policy.ceiling import Ceilings


def by_bid_prices(
    network: Network, rows: Ints, value: Floats, start: Ints, price: Floats, ceilings: Ceilings
) -> Ints:
    """`price[start[leg] + x - 1]` is the leg's bid price with x seats left."""
    path = network.products.path[rows]
    last = network.over_legs(start[1:]).astype(np.int64)[path]
    most = _fewest_seats(network)[path]
    ceiling = np.where(covers(value, ceilings.best[path])[:, None], ceilings.most[path], np.inf)
    bound = int(most.max(initial=0))
    return seats_covered(value, np.append(0.0, price), last, most, bound, ceiling)  # type: ignore[arg-type, return-value]


def by_fixed_prices(network: Network, rows: Ints, value: Floats, price: Floats) -> Ints:
    """With one price a leg, a class is either closed or may take every seat."""
    path = network.products.path[rows]
    return np.where(covers(value, network.over_legs(price).sum(1)[path]), _fewest_seats(network)[path], 0)


def by_booking_limits(network: Network, rows: Ints, value: Floats, bucket: Ints, limit: Ints) -> Ints:
    """`bucket` [rows, most legs] is each row's bucket on each leg, or -1."""
    path = network.products.path[rows]
    allowed = np.where(network.path_legs[path] >= 0, np.append(limit, 0)[bucket], np.iinfo(np.int32).max)
    return np.where(value >= 0, allowed.min(1), 0)


def _fewest_seats(network: Network) -> Ints:
    return np.asarray(network.over_legs(network.seats_left, np.inf).min(1), np.int64)
