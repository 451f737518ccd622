"""Seats available in each class, from nested booking limits or from bid prices."""

from collections.abc import Sequence
from functools import reduce
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from fareadj_jax.base.arrays import Floats, Numbers, compiled, is_traced
from fareadj_jax.base.checks import aligned, checked, require_axes
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.grouping import namespace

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

    Examples:
        >>> fa.seats_from_limits([100, 70], sold=[5, 20]).tolist()
        [75, 50]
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

    Examples:
        >>> fa.seats_from_bid_prices([400, 150], bid_price=[300, 200, 100], seats_left=3).tolist()
        [3, 1]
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
    most, no_ceiling = jnp.broadcast_to(left.min(), fare.shape), jnp.full((1, legs), jnp.inf)
    return seats_covered(flat, fare, last, most, no_ceiling[:, 0], no_ceiling, seats)


@compiled("bound")
def seats_covered(
    bids: Array, fare: Array, last: Array, most: Array, best: Array, ceiling: Array, bound: int
) -> Array:
    """Bisect for the most seats, up to `most`, whose bid prices each fare covers.

    `last` [rows, legs] points into `bids` at the price of the next seat sold, and later sales lie before
    it. A leg that is not there points at `bids[0]`, which is zero. No row has more than `bound` seats.
    """

    def halve(seats: Array, step: Array) -> tuple[Array, None]:
        trial = seats + step
        prices = bids[jnp.maximum(last - trial[:, None] + 1, 0)]
        is_open = covers(fare, path_price(jnp.unstack(prices, axis=1), best, jnp.unstack(ceiling, axis=1)))
        return jnp.where((trial <= most) & is_open, trial, seats), None

    steps = 1 << np.arange(bound.bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halve, jnp.zeros(most.shape, jnp.int32), jnp.asarray(steps))[0]


def path_price(bid_prices: Sequence[Values], best: Values, ceilings: Sequence[Values]) -> Values:
    """What a fare must cover: the sum of its legs' bid prices, or less for a route's best. See `ceiling`."""
    xp = namespace(*bid_prices, best, *ceilings)
    whole, capped = reduce(xp.add, bid_prices), reduce(xp.add, map(xp.minimum, bid_prices, ceilings))
    return xp.minimum(whole, xp.maximum(best, capped))  # type: ignore[no-any-return]


def covers(fare: Values, price: Values) -> Values:
    """Whether a class is open at a total bid price. A tie opens it, and a negative fare never does."""
    return (fare >= 0) & (fare >= price * (1 - TIE))  # type: ignore[return-value]
