"""Seats available in each class, from nested booking limits or from bid prices."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from fareadj_jax.base.arrays import Floats, Numbers, compiled, is_traced
from fareadj_jax.base.checks import aligned, checked, require_axes
from fareadj_jax.base.errors import InputError, InputProblem

Values = TypeVar("Values", Array, Floats)

# A bid price that has converged on a fare is that fare, whichever way float32 rounded it.
TIE = 2e-6


def seats_from_limits(booking_limit: Numbers, sold: Numbers = 0) -> Int[Array, "*batch classes"]:
    """Seats available under standard nesting, after some have been sold.

    A limit covers its class and those with smaller limits, so a class may sell the least that any
    limit at or above its own has left. Classes with equal limits share them.

    Args:
        booking_limit: [..., classes], nested limits of classes or virtual buckets, in any order.
        sold: [..., classes], bookings taken since the limits were set.
    """
    limit, sold = aligned(booking_limit=checked("booking_limit", booking_limit), sold=checked("sold", sold))
    own = limit[..., :, None]
    sold_within = jnp.where(own >= limit[..., None, :], sold[..., None, :], 0).sum(-1, keepdims=True)
    # Row k is what the sales within class k's limit would leave by themselves.
    left = after_sale(limit[..., None, :], own, limit[..., None, :] >= own, sold_within)
    return jnp.maximum(left.min(-2), 0).astype(jnp.int32)


def after_sale(available: Array, own: Array, at_or_above: Array, sold: Array | int = 1) -> Array:
    """Standard nesting: a sale counts against its own limit and those above, which cap the ones below.

    `own` is what the class that sold had available, and `at_or_above` marks it and the classes above it.
    """
    return jnp.where(at_or_above, available - sold, jnp.minimum(available, own - sold))


def seats_from_bid_prices(fare: Numbers, bid_price: Numbers, seats_left: Numbers) -> Int[Array, " classes"]:
    """Seats that each class of one path can sell in a row while its fare covers the legs' bid prices.

    Args:
        fare: [classes], adjusted fares.
        bid_price: [seats] or [legs, seats], for 1, 2, ... seats left, as `bellman` gives a frame's.
        seats_left: a number for each leg: its capacity less the seats already sold.
    """
    fare = jnp.atleast_1d(checked("fare", fare, signed=True))
    bid_price = jnp.atleast_2d(checked("bid_price", bid_price, signed=True))
    left = jnp.atleast_1d(checked("seats_left", seats_left)).astype(jnp.int32)
    remedy = "Pass [classes], [legs, seats] and [legs], and vmap for more"
    require_axes(
        remedy, fare=(fare, "classes"), bid_price=(bid_price, "legs seats"), seats_left=(left, "legs")
    )
    if not is_traced(left) and left.max() > bid_price.shape[1]:
        fault = f"{left.max()} seats are left and there are bid prices for {bid_price.shape[1]}"
        raise InputError(InputProblem(fault, "Solve for at least the seats left"))
    return _one_path(fare, bid_price, left)


@compiled()
def _one_path(fare: Array, bid_price: Array, left: Array) -> Array:
    legs, seats = bid_price.shape
    last = (1 + jnp.arange(legs) * seats + left - 1)[None]
    flat = jnp.concatenate([jnp.zeros(1, bid_price.dtype), bid_price.ravel()])
    return seats_covered(fare, flat, last, jnp.broadcast_to(left.min(), fare.shape), seats).astype(jnp.int32)


def seats_covered(
    fare: Values, bids: Values, last: Values, most: Values, bound: int, ceiling: Values | float = np.inf
) -> Values:
    """Bisect for the most seats, up to `most`, whose bid prices each fare covers.

    `last` [rows, legs] points into `bids` at the price of the next seat sold, and later sales lie before
    it. A leg that is not there points at `bids[0]`, which is zero. No row has more than `bound` seats,
    or pays a leg more than `ceiling` [rows, legs].
    """
    xp = fare.__array_namespace__()
    seats = xp.zeros_like(most)
    for power in reversed(range(bound.bit_length())):
        trial = seats + (1 << power)
        price = xp.sum(xp.minimum(bids[xp.maximum(last - trial[:, None] + 1, 0)], ceiling), axis=1)
        seats = xp.where((trial <= most) & covers(fare, price), trial, seats)
    return seats  # type: ignore[no-any-return]


def covers(fare: Values, price: Values) -> Values:
    """Whether a class is open at a total bid price. A tie opens it, and a negative fare never does."""
    return (fare >= 0) & (fare >= price * (1 - TIE))  # type: ignore[return-value]
