"""The marginal revenue transformation for demand that is nested by fare."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from fareadj_jax.base.arrays import Numbers, compiled
from fareadj_jax.base.checks import aligned, checked
from fareadj_jax.base.numerics import negligible, ratio, root, rounding
from fareadj_jax.base.ordering import classes_first, classes_last, descending
from fareadj_jax.demand.ladder import Ladder, hybrid_ladder, logit_ladder, one_family


class Adjusted(NamedTuple):
    """Independent demand that is equivalent to a choice model, in the caller's order of classes.

    Attributes:
        fare: the adjusted fare, which is the slope of the frontier where the class opens. It is minus
            infinity for a class that can only lose revenue.
        demand: the sales that the class adds. Classes that open together give theirs to the cheapest.
        sd: the standard deviation of that demand. Variances add when classes merge.
        modifier: the face fare less the adjusted fare.
        efficient: false for a class under the hull or past the revenue maximum.

    Examples:
        >>> fa.adjust_fares([400, 200], price_demand=[10, 10]).modifier.tolist()
        [0.0, 200.0]
    """

    fare: Float[Array, "*batch classes"]
    demand: Float[Array, "*batch classes"]
    sd: Float[Array, "*batch classes"]
    modifier: Float[Array, "*batch classes"]
    efficient: Bool[Array, "*batch classes"]


def adjust_fares(
    fare: Numbers,
    *,
    product_demand: Numbers = 0.0,
    price_demand: Numbers = 0.0,
    sd: Numbers | None = None,
    family: Numbers | None = None,
) -> Adjusted:
    """Transform differentiated, undifferentiated or hybrid demand into independent demand.

    With Q and TR the sales and revenue of successive corners of the upper concave hull,
    `demand[k] = Q[k] - Q[k-1]` and `fare[k] = (TR[k] - TR[k-1]) / (Q[k] - Q[k-1])`.

    Args:
        fare: [..., classes], in any order. The other arguments broadcast against it.
        product_demand: passengers who buy only this class.
        price_demand: passengers who buy the lowest open class of the family, and would pay this fare
            but not the next one up.
        sd: of the class's whole demand. The default is its square root.
        family: an integer label. Each family is a ladder of its own, with no buy-down to another.

    Examples:
        Opening the 200 fare doubles the sales and adds no revenue.

        >>> fa.adjust_fares([400, 200], price_demand=[10, 10]).fare.tolist()
        [400.0, 0.0]
    """
    fare, product_demand, price_demand, spread, labels = aligned(
        fare=checked("fare", fare),
        product_demand=checked("product_demand", product_demand),
        price_demand=checked("price_demand", price_demand),
        sd=checked("sd", 0.0 if sd is None else sd),
        family=checked("family", 0.0 if family is None else family, signed=True),
    )
    variance = product_demand + price_demand if sd is None else spread**2
    return _adjust_hybrid(fare, product_demand, price_demand, variance, None if family is None else labels)


def adjust_logit_fares(fare: Numbers, arrivals: Numbers, weight: Numbers) -> Adjusted:
    """Transform one logit segment into independent demand. For a mixture, use `efficient_frontier`.

    `adjusted fare[k] = fare[k] - sum over dearer i of weight[i] * (fare[i] - fare[k])`.

    Args:
        fare: [..., classes], in any order.
        arrivals: [...], passengers.
        weight: [..., classes], relative to 1 for not buying.

    Examples:
        >>> print(fa.adjust_logit_fares([400, 200], arrivals=30, weight=[1, 1]).fare.round())
        [400.   0.]
    """
    return _adjust_logit(
        *aligned(
            fare=checked("fare", fare),
            arrivals=checked("arrivals", arrivals)[..., None],
            weight=checked("weight", weight),
        )
    )


@compiled()
def _adjust_hybrid(
    fare: Array, product_demand: Array, price_demand: Array, variance: Array, family: Array | None
) -> Adjusted:
    order, rank = descending(fare, family)
    fare, product_demand, price_demand, variance = (
        classes_first(array, order) for array in (fare, product_demand, price_demand, variance)
    )
    first = one_family(fare)
    if family is not None:
        family = classes_first(family, order)
        first |= family != jnp.roll(family, 1, axis=0)
    adjusted = ladder_hull(hybrid_ladder(fare, product_demand, price_demand, first), variance)
    return Adjusted(*(classes_last(array, rank) for array in adjusted))


@compiled()
def _adjust_logit(fare: Array, arrivals: Array, weight: Array) -> Adjusted:
    order, rank = descending(fare)
    ladder = logit_ladder(classes_first(fare, order), arrivals[..., 0], classes_first(weight, order))
    return Adjusted(*(classes_last(array, rank) for array in ladder_hull(ladder, ladder.demand)))


class _Edge(NamedTuple):
    """The classes since the last corner of the hull, which make one product."""

    demand: Array
    variance: Array
    excess: Array  # their revenue, less their demand at `fare`
    fare: Array  # of the last of them
    slope: Array


def ladder_hull(ladder: Ladder, variance: Array) -> Adjusted:
    """Merge the classes between corners of the hull. Classes are in the first axis."""
    corner = _corners(lax.stop_gradient(ladder))

    def extend(edge: _Edge, k: Array) -> tuple[_Edge, _Edge]:
        fare = ladder.fare[k]
        # Revenue is kept relative to the current fare, so a class on its own keeps its fare exactly.
        excess = edge.excess + (edge.demand * (edge.fare - fare) - ladder.buy_down[k])
        demand = edge.demand + ladder.demand[k]
        unsold = jnp.where(excess < 0, -jnp.inf, edge.slope)
        slope = jnp.where(demand > negligible(demand), fare + ratio(excess, demand), unsold)
        # Rounding must not decide whether a class at the revenue maximum opens.
        slope -= lax.stop_gradient(jnp.where(jnp.abs(slope) < rounding(fare) * fare, slope, 0))
        slope = jnp.where(ladder.idle[k], fare, slope)
        totals = (demand, edge.variance + variance[k], excess)
        rest = (jnp.where(corner[k], 0, total) for total in totals)
        return _Edge._make((*rest, fare, slope)), _Edge(*totals, fare, slope)

    def spread_back(slope: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        is_corner, own = entry
        slope = jnp.where(is_corner, own, slope)
        return slope, slope

    zero = jnp.zeros_like(ladder.fare[0])
    _, edges = lax.scan(extend, _Edge(zero, zero, zero, zero, zero), jnp.arange(len(ladder.fare)))
    _, slope = lax.scan(spread_back, zero, (corner, edges.slope), reverse=True)
    return Adjusted(
        fare=slope,
        demand=jnp.where(corner, edges.demand, 0),
        sd=root(jnp.where(corner, edges.variance, 0)),
        modifier=ladder.fare - slope,
        efficient=corner & (slope >= 0),
    )


def _corners(ladder: Ladder) -> Array:
    """Class k is on the hull when no chord that ends at it is flatter than a chord that starts after it."""
    count = len(ladder.fare)
    begin = jnp.arange(count).reshape((count,) + (1,) * (ladder.fare.ndim - 1))
    revenue = ladder.fare * ladder.demand - ladder.buy_down

    def extend(chords: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        live, rise, run, steepest = chords
        live = (live & ~ladder.first[k][None]) | (begin == k)
        rise = jnp.where(live, rise + revenue[k][None], 0)
        run = jnp.where(live, run + ladder.demand[k][None], 0)
        slope = ratio(rise, run, -jnp.inf)
        flattest = jnp.where((run > 0) | (rise < 0), slope, jnp.inf).min(0)
        return (live, rise, run, jnp.maximum(steepest, slope)), flattest

    zero = jnp.zeros_like(ladder.fare)
    start: tuple[Array, ...] = (jnp.zeros_like(ladder.first), zero, zero, zero - jnp.inf)
    (*_, steepest), flattest = lax.scan(extend, start, jnp.arange(count))
    ahead = jnp.roll(jnp.where(ladder.first, -jnp.inf, steepest), -1, axis=0)
    return flattest >= ahead - rounding(ahead) * (ladder.fare + jnp.abs(ahead))
