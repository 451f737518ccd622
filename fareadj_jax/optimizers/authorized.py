"""What the static methods make of cancellations and denied costs. NumPy or JAX arrays.

A value is *authorised* up to the bookings at which one more would add more than that value to the expected
cost of denied boardings, if nothing else were sold.
"""

from typing import Any

from fareadj_jax.base import ragged
from fareadj_jax.base.grouping import maxima, namespace
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.optimizers.driver import Buckets

# A bucket whose revenue is credited to other legs may still overbook, at a risk of one in this many.
SELDOM = 100


def thinned(demand: Any, variance: Any, showing: Any) -> tuple[Any, Any]:
    """The mean and variance of the shows that some bookings bring."""
    return showing * demand, showing * (showing * variance + (1 - showing) * demand)


def authorized_limits(buckets: Buckets, legs: Overbooking, showing: Any, width: int) -> Buckets:
    """From protections for shows to limits on bookings. `showing` is [frames, legs].

    The protections come out of what the leg's best bucket is authorised, and no bucket goes beyond its own
    authorisation. No leg may hold more than `width` bookings beyond its seats.
    """
    pooled, leg = buckets.pooled, ragged.owners(buckets.pooled.start)
    xp, frames = namespace(pooled.value, showing), len(showing)
    value = xp.maximum(pooled.fare, legs.charged[None, leg] / SELDOM)
    now = _authorized(legs, leg, value, showing, width)
    at_departure = _authorized(legs, leg, value, (1 - legs.no_show)[None], width)
    # There is no need to overbook for cancellations whose seats can be sold again at as good a fare.
    reach = xp.cumsum(xp.pad(pooled.demand, [(0, 0), (1, 0)]), 1)
    as_good = (reach[:, 1:] - reach[:, pooled.start[leg]]) / showing[:, leg]
    own = xp.minimum(now, xp.maximum(at_departure, now - _rounded(as_good)))

    frame_and_leg = xp.arange(frames)[:, None] * len(legs.held) + leg[None]
    best = maxima(frame_and_leg, now, frames * len(legs.held)).reshape(frames, -1)
    # Without overbooking, the seats that are protected for later may be those that cancellations free.
    with_freed = (legs.capacity * (1 - legs.no_show))[None] / showing
    capacity = _rounded(xp.where(legs.overbooks[None], best, with_freed))[:, leg]
    protection = buckets.protection / showing[:, leg]
    is_first = xp.asarray(pooled.start[leg] == xp.arange(len(leg)))[None]
    ahead = _rounded(xp.where(is_first, 0, xp.roll(protection, 1, axis=1)))
    most_held = xp.where(pooled.fare >= 0, xp.maximum(xp.minimum(capacity - ahead, own), 0), 0)
    limit = xp.maximum(most_held - legs.held[None, leg], 0)
    return buckets._replace(protection=protection, booking_limit=limit, most_held=most_held)


def _authorized(legs: Overbooking, leg: Any, value: Any, showing: Any, width: int) -> Any:
    """For values [frames, buckets] on these legs, by bisection."""
    xp, prices = namespace(value, showing), legs.denial_prices(showing, max(width, 1))
    frame, extra = xp.arange(len(showing))[:, None], xp.zeros(value.shape, int)
    for power in reversed(range(width.bit_length())):
        trial = extra + (1 << power)
        is_paid = prices[frame, leg[None], xp.minimum(trial, width) - 1] <= value
        extra = xp.where((trial <= (legs.most - legs.capacity)[None, leg]) & is_paid, trial, extra)
    return legs.capacity[None, leg] + extra


def _rounded(seats: Any) -> Any:
    return namespace(seats).floor(seats + 0.5).astype(int)
