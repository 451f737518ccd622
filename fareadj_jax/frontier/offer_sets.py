"""The efficient frontier of any table of offer sets, and its nested approximation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from fareadj_jax.base.arrays import Numbers, compiled, is_traced
from fareadj_jax.base.checks import aligned, checked, require_axes
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.numerics import negligible, ratio, root, rounding
from fareadj_jax.frontier.ladder import Adjusted


class Hull(NamedTuple):
    """Corners of an upper concave hull by rising sales. Padding has no demand and slope minus infinity."""

    offered: Bool[Array, "corners classes"]
    slope: Float[Array, " corners"]
    demand: Float[Array, " corners"]  # added by each corner


class Frontier(NamedTuple):
    """The efficient offer sets S[1], S[2], ... by rising sales, padded to the number of sets given.

    Attributes:
        offered: the classes of each efficient set.
        fare: its marginal revenue, `(TR[k] - TR[k-1]) / (Q[k] - Q[k-1])`. Padding has 0.
        demand: the sales that it adds, `Q[k] - Q[k-1]`. Padding has 0. With `fare`, this is the
            independent demand that gives the same bid prices as the choice model, nested or not.
        size: the number of efficient sets.
        nested: whether a growing chain of sets, in any order of fares, traces the whole frontier.
        by_class: adjusted fares for class-level controls. They are exact when the frontier is
            nested, and otherwise come from a greedy chain.
        nesting_loss: the most revenue that the chain gives up at any capacity.

    Examples:
        >>> frontier = fa.efficient_frontier([400, 200], [[1, 0], [1, 1]], [[10, 0], [4, 26]])
        >>> frontier.demand[: frontier.size].tolist(), bool(frontier.nested)
        ([10.0, 20.0], True)
    """

    offered: Bool[Array, "sets classes"]
    fare: Float[Array, " sets"]
    demand: Float[Array, " sets"]
    size: Array
    nested: Array
    by_class: Adjusted
    nesting_loss: Array


def efficient_frontier(fare: Numbers, offered: Numbers, sales: Numbers) -> Frontier:
    """Transform any choice model into independent demand.

    Each offer set is a point with sales `Q = sum(sales)` and revenue `TR = sum(fare * sales)`. The
    frontier is their upper concave hull, from the empty set to the revenue maximum.

    Args:
        fare: [classes], in any order.
        offered: [sets, classes], the sets that may be offered. The empty set always may.
        sales: [sets, classes], expected sales of each class under each set.

    Examples:
        >>> offered, sales = [[1, 0], [1, 1]], [[10, 0], [4, 26]]
        >>> frontier = fa.efficient_frontier([400, 200], offered, sales)
        >>> frontier.fare[: frontier.size].tolist()
        [400.0, 140.0]
    """
    offered = jnp.asarray(offered, bool)
    fare, sales = checked("fare", fare), checked("sales", sales)
    remedy = "Pass [classes] and twice [sets, classes], and vmap for more"
    require_axes(
        remedy, fare=(fare, "classes"), offered=(offered, "sets classes"), sales=(sales, "sets classes")
    )
    if not sales.size:
        raise InputError(
            InputProblem(f"sales has shape {sales.shape}", "Pass at least one set and one class")
        )
    sells_closed = (~offered & (sales > 0)).any(1)
    if not is_traced(sells_closed) and sells_closed.any():
        fault = f"set {int(sells_closed.argmax())} sells a class that it does not offer"
        raise InputError(InputProblem(fault, "Make sales 0 wherever offered is false"))
    fares, sales = aligned(fare=fare[None], sales=sales)
    return _frontier(fares[0], offered, sales)


@compiled()
def _frontier(fare: Array, offered: Array, sales: Array) -> Frontier:
    exact, chain = hulls(fare, offered, sales, len(offered))
    efficient = exact.slope >= 0
    loss = nesting_loss(exact, chain)
    adjusted, demand, carries = by_class(fare, chain)
    return Frontier(
        offered=exact.offered & efficient[:, None],
        fare=jnp.where(efficient, exact.slope, 0),
        demand=jnp.where(efficient, exact.demand, 0),
        size=efficient.sum(),
        nested=loss == 0,
        by_class=Adjusted(adjusted, demand, root(demand), fare - adjusted, carries & (adjusted >= 0)),
        nesting_loss=loss,
    )


def hulls(fare: Array, offered: Array, sales: Array, corners: int) -> tuple[Hull, Hull]:
    """The first `corners` corners of the hull, and the hull of a chain that only ever adds classes."""
    demand, revenue = sales.sum(1), (sales * fare[None]).sum(1)
    exact = _walk(offered, demand, revenue, fare.max(), corners, nested=False)
    return exact, _walk(offered, demand, revenue, fare.max(), len(fare), nested=True)


def _walk(offered: Array, demand: Array, revenue: Array, top: Array, corners: int, *, nested: bool) -> Hull:
    """Wrap the points from the origin, always taking the steepest way to more sales."""
    run_to, rise_to, top = lax.stop_gradient((demand, revenue, top))
    size = offered.sum(1)
    noise = rounding(demand)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, chosen, _ = state
        last = chosen[found - 1]
        here, height = (jnp.where(found > 0, axis[last], 0) for axis in (run_to, rise_to))
        extends = (found == 0) | (offered | ~offered[last][None]).all(1)
        run, rise = run_to - here, rise_to - height
        ahead = run > noise * here + negligible(run)
        if nested:
            ahead &= extends
        slope = jnp.where(ahead, ratio(rise, run), -jnp.inf)
        # The rounding in a slope grows as its run shrinks, so compare the slopes' lower bounds.
        doubt = noise * ratio(rise_to + height, run) / 8
        best = ahead & (slope + doubt >= (slope - doubt).max())
        # Among equals prefer to stay nested, then the nearest point, then the set with most classes.
        best &= extends | ~(best & extends).any()
        best &= run_to <= jnp.where(best, run_to, jnp.inf).min() * (1 + noise)
        pick = jnp.argmax(jnp.where(best, size, -1)).astype(chosen.dtype)
        return found + ahead.any(), chosen.at[found].set(pick), ahead.any()

    start = (jnp.int32(0), jnp.zeros(corners, jnp.int32), jnp.bool_(True))
    found, chosen, _ = lax.while_loop(lambda state: state[2] & (state[0] < corners), advance, start)
    real = jnp.arange(corners) < found
    run, rise = (jnp.where(real, jnp.diff(axis[chosen], prepend=0), 0) for axis in (demand, revenue))
    slope = ratio(rise, run, -jnp.inf)
    slope -= lax.stop_gradient(jnp.where(jnp.abs(slope) < noise * top, slope, 0))
    return Hull(offered[chosen] & real[:, None], slope, run)


def by_class(fare: Array, chain: Hull) -> tuple[Array, Array, Array]:
    """Each class's adjusted fare and demand, and whether it carries the demand of the step that opens it."""
    step = jnp.argmax(chain.offered, axis=0)
    opens = chain.offered.any(0)
    position = jnp.arange(len(fare))
    cheaper = (fare[None] < fare[:, None]) | (
        (fare[None] == fare[:, None]) & (position[None] > position[:, None])
    )
    carries = opens & ~(cheaper & opens[None] & (step[None] == step[:, None])).any(1)
    return jnp.where(opens, chain.slope[step], -jnp.inf), jnp.where(carries, chain.demand[step], 0), carries


def nesting_loss(exact: Hull, chain: Hull) -> Array:
    """The widest vertical gap between the two frontiers. It lies at a corner of the exact one."""
    seats = jnp.cumsum(exact.demand)
    best = jnp.cumsum(jnp.maximum(exact.slope, 0) * exact.demand)
    taken = jnp.clip(seats[:, None] - (jnp.cumsum(chain.demand) - chain.demand)[None], 0, chain.demand[None])
    gap = (best - (taken * jnp.maximum(chain.slope, 0)[None]).sum(1)).max()
    return jnp.where(gap > rounding(gap) * best[-1], gap, 0)
