"""Belobaba's EMSRb heuristic. On adjusted fares it is the paper's EMSRb-MR."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, Int

from fareadj_jax.base.arrays import Numbers, compiled
from fareadj_jax.base.checks import aligned, checked
from fareadj_jax.base.grouping import namespace
from fareadj_jax.base.numerics import negligible, ratio, root, rounding
from fareadj_jax.base.ordering import classes_first, classes_last, descending

SPARE_MARGIN = 2.33  # standard deviations: a seat beyond them is wanted on one departure in a hundred


class BookingLimits(NamedTuple):
    """Nested limits, in the caller's order of classes.

    Attributes:
        protection: seats kept for this class and those worth more, not rounded.
        booking_limit: seats that this class and those worth less may take together.
        bid_price: the expected marginal revenue of the last seat.

    Examples:
        >>> fa.emsrb([400, 200], [30, 90], [8, 15], seats=100).protection[0].round().item()
        30.0
    """

    protection: Float[Array, "*batch classes"]
    booking_limit: Int[Array, "*batch classes"]
    bid_price: Float[Array, "*batch"]


def emsrb(fare: Numbers, demand: Numbers, sd: Numbers | None = None, *, seats: Numbers) -> BookingLimits:
    """Nested booking limits for independent normal demands.

    With classes ranked by fare, and mu, sigma and F the pooled mean, sd and average fare of classes 1
    to k, `protection[k] = mu + sigma * inverse_normal(1 - fare[k+1] / F)`, made non-negative and
    non-decreasing. Class k+1 may take `seats - protection[k]`, rounded to the nearest seat. Classes of
    equal fare share a limit, and a class with a negative fare is closed.

    Args:
        fare: [..., classes], face or adjusted, in any order.
        demand: [..., classes], the mean still to come.
        sd: [..., classes]. The default is the square root of the mean.
        seats: [...], the seats left.

    Examples:
        Littlewood's rule protects the mean demand when the lower fare is half the higher.

        >>> fa.emsrb([400, 200], [30, 90], [8, 15], seats=100).booking_limit.tolist()
        [100, 70]
    """
    fare, demand, spread, left = aligned(
        fare=checked("fare", fare, signed=True),
        demand=checked("demand", demand),
        sd=checked("sd", 0.0 if sd is None else sd),
        seats=checked("seats", seats)[..., None],
    )
    return _in_any_order(fare, demand, demand if sd is None else spread**2, left[..., 0])


def chance_to_sell(mean: Any, sd: Any, seats: Any) -> Any:
    """That a normal demand, rounded, takes all these seats. NumPy or JAX arrays."""
    from scipy import special  # slow to import, and the main job does without

    xp = namespace(mean, seats)
    below = ndtr if xp is jnp else special.ndtr
    return xp.where(sd > 0, below(ratio(mean - seats + 0.5, sd)), mean >= seats - 0.5)


@compiled()
def _in_any_order(fare: Array, demand: Array, variance: Array, seats: Array) -> BookingLimits:
    order, rank = descending(fare)
    fare, demand, variance = (classes_first(array, order) for array in (fare, demand, variance))
    limits = ranked_emsrb(fare, demand, variance, seats)
    protection, limit = (classes_last(array, rank) for array in limits[:2])
    return BookingLimits(protection, limit, limits.bid_price)


@compiled()
def ranked_emsrb(
    fare: Array, demand: Array, variance: Array, seats: Array, most_protected: Array | None = None
) -> BookingLimits:
    """`emsrb` on falling fares in the first axis.

    On a network, a fare of 0 stands for products whose revenue is credited to other legs. Given
    `most_protected`, which caps every protection, they may take the seats that would very likely stay empty.
    """
    sells = fare >= 0
    fare, demand, variance = (jnp.where(sells, array, 0) for array in (fare, demand, variance))
    tied = sells[1:] & (fare[:-1] - fare[1:] <= rounding(fare) * fare[:-1])
    tied = jnp.concatenate([tied, jnp.zeros_like(sells[:1])])
    next_fare = jnp.concatenate([fare[1:], jnp.zeros_like(fare[:1])])
    next_is_free = jnp.concatenate([sells[1:] & (fare[1:] == 0), jnp.zeros_like(sells[:1])])

    def add_class(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        mean, pooled_variance, revenue, protected, bid_price = state
        limit = jnp.where(sells[k], jnp.maximum(jnp.floor(seats) - jnp.floor(protected + 0.5), 0), 0)
        mean, pooled_variance = mean + demand[k], pooled_variance + variance[k]
        revenue += fare[k] * demand[k]
        sd, average = root(pooled_variance), ratio(revenue, mean)
        odds = ratio(next_fare[k], average, 1.0)
        inside = (odds > negligible(odds)) & (odds < 1)
        level = mean - sd * ndtri(jnp.where(inside, odds, 0.5))
        # The quantile is infinite at both ends: keep everything from a worthless class, nothing from a peer.
        level = jnp.where(inside | (sd == 0), level, jnp.where(odds < 1, seats, 0))
        if most_protected is not None:
            level = jnp.where(next_is_free[k], jnp.minimum(mean + SPARE_MARGIN * sd, seats), level)
            level = jnp.minimum(level, most_protected)
        protected = jnp.where(tied[k] | ~sells[k] | (level <= protected), protected, level)
        last_seat = jnp.minimum(average * chance_to_sell(mean, sd, seats), fare[k])
        bid_price = jnp.where(limit > 0, last_seat, bid_price)
        return (mean, pooled_variance, revenue, protected, bid_price), (protected, limit.astype(jnp.int32))

    zero = jnp.zeros_like(fare[0])
    start: tuple[Array, ...] = (zero, zero, zero, zero, fare[0])
    (*_, bid_price), (protection, limit) = lax.scan(add_class, start, jnp.arange(len(fare)))
    return BookingLimits(protection, limit, bid_price)
