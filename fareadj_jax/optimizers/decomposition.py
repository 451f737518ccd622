"""DP decomposition as a pure function, differentiable through its displacement costs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fareadj_jax.arrays import Ints, Numbers, compiled, is_traced, rounding, whole
from fareadj_jax.errors import InputError, Problem
from fareadj_jax.limits import MAX_REQUESTS, MAX_SEATS
from fareadj_jax.optimizers.bellman import MOST_STEPS, bellman
from fareadj_jax.optimizers.exact import Routes, checked_network
from fareadj_jax.optimizers.network_revenue import network_revenue
from fareadj_jax.optimizers.smooth_lp import path_totals, smooth_lp, summed


class Decomposition(NamedTuple):
    """A network's controls.

    Attributes:
        revenue: expected. It is exact for legs on their own, and an estimate on a network.
        bid_price: of each leg's next seat. A full leg's is its top value.
        displacement_cost: the duals of the smoothed LP.
        valid: false, with NaN for the numbers, where traced input broke a limit or the LP did not converge.
    """

    revenue: Float[Array, ""]
    bid_price: Float[Array, " legs"]
    displacement_cost: Float[Array, " legs"]
    valid: Bool[Array, ""]


def dp_decomposition(
    fare: Numbers,
    demand: Numbers,
    *,
    paths: Sequence[Sequence[int]],
    seats: Sequence[int],
    steps: int | None = None,
) -> Decomposition:
    """Solve each leg by `bellman`, on fares less the other legs' displacement costs.

    The costs minimise `seats . cost + sum of demand * soft(fare - the path's costs)`, where `soft(u)` is
    `(u + sqrt(u**2 + w**2)) / 2` and w is 1% of the path's top fare. Forward and reverse mode both give first
    derivatives, through the costs by the implicit function theorem. Every leg is padded to the largest, so
    use `optimize` and `sensitivity` beyond a few hundred legs.

    Args:
        fare: [paths, classes] or [paths, frames, classes], face or adjusted. Frame 0 is now.
        demand: expected requests in each frame; broadcasts against `fare`.
        paths: the legs of each path, numbered from 0.
        seats: the seats left on each leg.
        steps: as for `bellman`.
    """
    counts = tuple(whole("seats", count, 0, MAX_SEATS) for count in seats)
    fare, demand, routes = checked_network(fare, demand, paths, len(counts))
    steps = None if steps is None else whole("steps", steps, 1, MOST_STEPS)
    solution = _solve(fare, demand, routes, counts, steps)
    if not is_traced(solution.valid) and not solution.valid:
        fault = f"a leg expects more requests than its steps or {MAX_REQUESTS:,}, or the LP did not converge"
        raise InputError(Problem(fault, "Raise steps or leave it out, and check the demand's units"))
    return solution


def _padded(lists: Sequence[Sequence[int]], padding: int) -> Ints:
    """[longest, lists]."""
    longest = max(1, *map(len, lists))
    return np.array([[*members, *[padding] * (longest - len(members))] for members in lists]).T


@compiled("routes", "seats", "steps")
def _solve(
    fare: Array, demand: Array, routes: Routes, seats: tuple[int, ...], steps: int | None
) -> Decomposition:
    legs, paths, left = len(seats), len(routes), np.array(seats)
    path_legs = _padded(routes, legs)
    leg_paths = _padded([[p for p, route in enumerate(routes) if leg in route] for leg in range(legs)], paths)
    full_legs = np.append(left == 0, False)[path_legs].sum(0)
    value, demand = jnp.where(fare > 0, fare, 0), jnp.where(fare > 0, demand, 0)
    flat = (value.reshape(paths, -1).T, (demand * (full_legs == 0)[:, None, None]).reshape(paths, -1).T)
    cost, surplus, converged = _costs(
        *flat, *map(jnp.asarray, (left.astype(fare.dtype), path_legs, leg_paths))
    )

    def by_leg(by_path: Array) -> Array:
        padded = jnp.pad(by_path, [(0, 1), (0, 0), (0, 0)])[leg_paths.T]
        return padded.swapaxes(1, 2).reshape(legs, fare.shape[1], -1)

    others = np.append(full_legs, 1)[leg_paths.T] > (left == 0)[:, None]
    sellable = np.repeat(~others, fare.shape[2], axis=1)[:, None]
    net = by_leg(value - summed(cost, jnp.asarray(path_legs))[:, None, None]) + cost[:, None, None]
    requests = by_leg(demand) * sellable * (net > 0)
    solved = bellman(net, requests * (left > 0)[:, None, None], seats=max(1, *seats), steps=steps)
    now, seat = solved.bid_price[:, 0], np.arange(max(1, *seats))[None]
    top = jnp.where(requests > 0, net, 0).max((1, 2))
    bid_price = jnp.where(left > 0, now[np.arange(legs), left - 1], top)
    revenue = network_revenue(
        (now * (seat < left[:, None])).sum(1),
        cost * left,
        surplus,
        np.where(path_legs < legs, path_legs, -1).T,
        summed(surplus, jnp.asarray(leg_paths)),
    )
    valid = converged & solved.valid.all()
    return Decomposition(*(jnp.where(valid, part, jnp.nan) for part in (revenue, bid_price, cost)), valid)  # type: ignore[call-arg]


def _costs(
    value: Array, demand: Array, seats: Array, path_legs: Array, leg_paths: Array
) -> tuple[Array, ...]:
    """The costs, each path's surplus over them, and whether they converged."""
    top = jnp.where(demand > 0, value, 0).max(0)
    fixed = lax.stop_gradient((value, demand, top))
    tolerance = max(1e-4, 1e4 * rounding(value))
    solved = smooth_lp(*fixed[:2], seats, path_legs, leg_paths, jnp.zeros_like(seats), fixed[2], tolerance)
    start = solved.displacement_cost

    def oversold(products: tuple[Array, Array, Array], cost: Array) -> Array:
        return (summed(path_totals(*products, summed(cost, path_legs))[0], leg_paths) - seats) * (start > 0)

    # A Newton step from the optimum changes next to nothing, and its derivative is the optimum's.
    bend = -jax.jacfwd(oversold, 1)(fixed, start) * (start > 0)[None]
    ridge = jnp.where(start > 0, max(1e-9, rounding(value)) * jnp.diag(bend) + 1e-30, 1)
    cost = start + jnp.linalg.solve(bend + jnp.diag(ridge), oversold((value, demand, top), start))
    cost -= lax.stop_gradient(jnp.minimum(cost, 0))
    return cost, path_totals(value, demand, top, summed(cost, path_legs))[1], solved.converged
