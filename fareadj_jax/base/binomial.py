"""How many of some bookings come, when each does so with one chance. NumPy or JAX arrays, by leg."""

from typing import Any

import numpy as np

from fareadj_jax.base.grouping import namespace


def chance_full(capacity: Any, showing: Any, width: int) -> Any:
    """[..., width]: the chance that `capacity` + 0, 1, ... bookings fill every seat.

    They do if no more than that many stay away before the last seat is taken, which is negative binomial.
    """
    xp = namespace(capacity, showing)
    capacity, showing = (part[..., None] for part in xp.broadcast_arrays(capacity, showing))
    absent = np.arange(1, max(width, 1)).reshape((1,) * (showing.ndim - 1) + (-1,))
    # A floor that is added, unlike a maximum, keeps the derivative where all come.
    growth = xp.log((capacity + absent - 1) / absent * (1 - showing) + 1e-30)
    logs = xp.cumsum(xp.concat([capacity * xp.log(showing), growth], axis=-1), axis=-1)
    chance = xp.cumsum(xp.exp(logs), axis=-1)[..., :width]
    return xp.where(chance > 1, 1, chance)


def expected_excess(held: Any, capacity: Any, showing: Any, width: int) -> Any:
    """Of those who come over the capacity. No leg holds more than `width` bookings beyond its capacity."""
    is_held = np.arange(width)[None] < (held - capacity)[:, None]
    return showing * (chance_full(capacity, showing, width) * is_held).sum(1)


def expected_spare(held: Any, capacity: Any, showing: Any, width: int) -> Any:
    """Of the capacity over those who come."""
    spare = capacity - held * showing + expected_excess(held, capacity, showing, width)
    return namespace(spare).maximum(spare, 0)


def surely_enough(capacity: Any, showing: Any) -> Any:
    """A number of bookings beyond the capacity that would fill it on all but one departure in 100,000."""
    xp = namespace(capacity, showing)
    return xp.ceil(((1 - showing) * (capacity + 12) + 5 * xp.sqrt(capacity * (1 - showing))) / showing)
