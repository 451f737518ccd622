"""The optimum of one leg when demand is certain."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fareadj_jax.base.arrays import Numbers, compiled
from fareadj_jax.base.checks import aligned, checked
from fareadj_jax.base.numerics import ratio
from fareadj_jax.base.ordering import descending


class Allocation(NamedTuple):
    """The deterministic optimum, in the caller's order of classes.

    Attributes:
        revenue: the height of the frontier at the capacity, or its maximum if that comes first.
        sales: the adjusted demand that is accepted.
        open_share: the share of the time for which the class is open. A fraction marks the mixed
            strategy: offer the set with the class for that share, and the set without it otherwise.
        bid_price: the adjusted fare of the last seat, or 0 when seats are left over.

    Examples:
        >>> fa.deterministic_optimum([400, 150], [6, 28], seats=20).open_share.tolist()
        [1.0, 0.5]
    """

    revenue: Float[Array, "*batch"]
    sales: Float[Array, "*batch classes"]
    open_share: Float[Array, "*batch classes"]
    bid_price: Float[Array, "*batch"]


def deterministic_optimum(fare: Numbers, demand: Numbers, *, seats: Numbers) -> Allocation:
    """Open classes by falling adjusted fare until the seats run out or the fare turns negative.

    This maximises `sum(fare * sales)` with `sum(sales) <= seats` and `0 <= sales <= demand`.

    Args:
        fare: [..., classes], face or adjusted, in any order.
        demand: [..., classes].
        seats: [...], the seats left.

    Examples:
        >>> float(fa.deterministic_optimum([400, 150], [6, 30], seats=20).revenue)
        4500.0
    """
    return _allocate(
        *aligned(
            fare=checked("fare", fare, signed=True),
            demand=checked("demand", demand),
            seats=checked("seats", seats)[..., None],
        )
    )


@compiled()
def _allocate(fare: Array, demand: Array, seats: Array) -> Allocation:
    order, rank = descending(fare)
    sells = fare >= 0
    fare, demand = jnp.where(sells, fare, 0), jnp.where(sells, demand, 0)
    ranked = jnp.take_along_axis(demand, order, axis=-1)
    ahead = jnp.take_along_axis(jnp.cumsum(ranked, axis=-1) - ranked, rank, axis=-1)
    room = jnp.maximum(seats - ahead, 0)
    sales = jnp.where(demand < room, demand, room)
    bid_price = jnp.where((demand >= room) & (demand > 0), fare, 0).max(-1)
    # Classes of equal fare open together, as a class under the hull does with its segment.
    marginal = sells & (fare == bid_price[..., None])
    sold, wanted = (jnp.where(marginal, amount, 0).sum(-1, keepdims=True) for amount in (sales, demand))
    share = jnp.where(marginal, ratio(sold, wanted, 1.0), sells & (fare > bid_price[..., None]))
    return Allocation((fare * sales).sum(-1), sales, jnp.where(seats > 0, share, 0), bid_price)
