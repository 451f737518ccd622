"""Seats available now in every class of every path. A path sells only what all its legs allow.

Each function takes the `path` and the adjusted fare of some rows, as NumPy or JAX arrays.
"""

from functools import partial
from typing import Any

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.grouping import namespace, running_max
from fareadj_jax.base.limits import MAX_BOOKINGS
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.policy.availability import seats_covered
from fareadj_jax.policy.ceiling import Ceilings
from fareadj_jax.runtime.devices import double_precision

FEWEST_ROWS, FEWEST_PRICES = 1 << 12, 1 << 16  # so that small networks share one compiled program


def by_bid_prices(
    network: Inventory, path: Any, value: Any, start: Any, price: Any, ceilings: Ceilings | None = None
) -> Any:
    """`price[start[leg] + x - 1]` is the leg's bid price with x seats left."""
    last = network.over_legs(start[:-1] + network.seats_left).astype(int)[path]
    most = network.over_legs(network.seats_left, np.inf).min(1).astype(int)[path]
    best, ceiling = (part[path] for part in ceilings or Ceilings.none(network))
    return _on_device(namespace(price).append(0.0, price), value, last, most, best, ceiling)


def by_booking_limits(network: Inventory, path: Any, value: Any, bucket: Any, limit: Any) -> Any:
    """`bucket` [rows, most legs] is each row's place in `limit` on each leg, or -1."""
    xp = namespace(limit)
    allowed = xp.where(network.path_legs[path] >= 0, xp.append(limit, 0)[bucket], MAX_BOOKINGS)
    return xp.where(value >= 0, allowed.min(1), 0)


def highest_so_far(price: Any, seats: Any) -> Any:
    """Prices [legs, seats] that may fall as seats are sold, as the most that a run of sales must cover."""
    xp = namespace(price, seats)
    on_offer = xp.where(np.arange(price.shape[1])[None] < seats[:, None], price, 0)
    return running_max(on_offer.T[::-1])[::-1].T


def _on_device(price: Any, *by_row: Any) -> Any:
    covered: Any = partial(seats_covered, bound=MAX_BOOKINGS)
    if namespace(price, *by_row) is not np:
        return covered(price, *by_row)

    def padded(array: Any, fewest: int) -> Any:
        spare = int(ragged.size_class(np.array(len(array)), (fewest,))) - len(array)
        return np.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1))

    with double_precision():
        rows = (padded(part, FEWEST_ROWS) for part in by_row)
        return np.asarray(covered(padded(price, FEWEST_PRICES), *rows))[: len(by_row[0])]
