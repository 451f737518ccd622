"""DP decomposition as a pure function, differentiable through its displacement costs."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fareadj_jax.base.arrays import Ints, Numbers, compiled, is_traced
from fareadj_jax.base.checks import whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_REQUESTS, MAX_SEATS
from fareadj_jax.base.numerics import rounding
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.dp.bellman import MOST_STEPS, bellman
from fareadj_jax.optimizers.dp.derivative_guards import nan_unless
from fareadj_jax.optimizers.dp.exact import Routes, checked_network
from fareadj_jax.optimizers.lp.smooth import path_totals, smooth_lp, summed
from fareadj_jax.optimizers.network_revenue import network_revenue
from fareadj_jax.optimizers.valuation import ROUNDS, Valuation, coupling_of

FLATTEST = 1e-4  # the least curvature that still fixes the costs, as a share of the greatest


class DecompositionSolution(NamedTuple):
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
) -> DecompositionSolution:
    """Solve each leg by `bellman`, on what the fares are worth to it given the other legs' costs.

    This is the dp method of `optimize`, with costs that start from a smoothed LP. They minimise
    `seats . cost + sum of demand * soft(fare - the path's costs)`, where `soft(u)` is
    `(u + sqrt(u**2 + w**2)) / 2` and w is 1% of the path's top fare. Forward and reverse mode both give first
    derivatives, through the costs by the implicit function theorem, and higher ones are refused. Every leg is
    padded to the largest, so use `optimize` and `sensitivity` beyond a few hundred legs.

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
        raise InputError(InputProblem(fault, "Raise steps or leave it out, and check the demand's units"))
    return solution


def _padded(lists: Sequence[Sequence[int]], padding: int) -> Ints:
    """[longest, lists]."""
    longest = max(1, *map(len, lists))
    return np.array([[*members, *[padding] * (longest - len(members))] for members in lists]).T


class _Legs(NamedTuple):
    """Every leg's dynamic program at some costs."""

    cost: Array
    revenue: Array
    bid_price: Array
    top_value: Array
    valid: Array


@compiled("routes", "seats", "steps")
def _solve(
    fare: Array, demand: Array, routes: Routes, seats: tuple[int, ...], steps: int | None
) -> DecompositionSolution:
    legs, paths, left, most = len(seats), len(routes), np.array(seats), max(1, *seats)
    path_legs = _padded(routes, legs)
    network = Inventory(("",) * legs, np.zeros(fare.shape[1]), left, _padded(routes, -1).T)
    leg_paths = _padded([[p for p, route in enumerate(routes) if leg in route] for leg in range(legs)], paths)
    full_legs = np.append(left == 0, False)[path_legs].sum(0)
    value, demand = jnp.where(fare > 0, fare, 0), jnp.where(fare > 0, demand, 0)
    flat = (value.reshape(paths, -1).T, (demand * (full_legs == 0)[:, None, None]).reshape(paths, -1).T)
    top = jnp.where(flat[1] > 0, flat[0], 0).max(0)
    indices = (jnp.asarray(path_legs), jnp.asarray(leg_paths))
    lp_cost, converged = _costs(*flat, top, jnp.asarray(left, fare.dtype), *indices)
    coupling = coupling_of(
        network, lax.stop_gradient(path_totals(*flat, top, summed(lp_cost, indices[0]))[0])
    )

    # Arrays [legs, uses] list each leg's paths, and its place in each of them.
    path = leg_paths.T.clip(max=paths - 1)
    position = (network.path_legs[path] == np.arange(legs)[:, None, None]).argmax(2)
    sellable = (paths > leg_paths.T) & (full_legs[path] == (left == 0)[:, None])

    def by_frame(by_use: Array) -> Array:
        return by_use.swapaxes(1, 2).reshape(legs, fare.shape[1], -1)

    def valued(cost: Array) -> Valuation:
        return coupling.valuation(jnp.append(cost, 0)[network.path_legs])

    def solve_legs(cost: Array) -> _Legs:
        share, charge = (part[path, position][..., None, None].astype(fare.dtype) for part in valued(cost))
        net = by_frame(value[path] * share - charge)
        requests = by_frame(demand[path] * sellable[..., None, None]) * (net > 0)
        solved = bellman(net, requests * (left > 0)[:, None, None], seats=most, steps=steps)
        now, top_value = solved.bid_price[:, 0], jnp.where(requests > 0, net, 0).max((1, 2))
        revenue = (now * (np.arange(most)[None] < left[:, None])).sum(1)
        bid_price = jnp.where(left > 0, now[np.arange(legs), left - 1], top_value)
        return _Legs(cost, revenue, bid_price, top_value, solved.valid.all())

    def refine(last: _Legs, is_first: Array) -> tuple[_Legs, None]:
        refined = coupling.refined(last.cost, last.bid_price, last.top_value).astype(fare.dtype)
        cost = jnp.where(is_first, last.cost, refined)
        solved = lax.cond(is_first | coupling.coupled.any(), solve_legs, lambda _: last, cost)
        return solved._replace(valid=solved.valid & last.valid), None

    # The first solve is a round of the same loop, so that the recursion is compiled once.
    zero, rounds = jnp.zeros_like(lp_cost), 1 + ROUNDS * network.has_connections
    solved = lax.scan(refine, _Legs(lp_cost, zero, zero, zero, converged), np.arange(rounds) == 0)[0]
    surplus = path_totals(*flat, top, summed(solved.cost, indices[0]))[1]
    share = valued(solved.cost).share.astype(fare.dtype)
    revenue = network_revenue(solved.revenue, solved.cost * left, surplus, network.path_legs, share)
    numbers = (nan_unless(solved.valid, part) for part in (revenue, solved.bid_price, lp_cost))
    return DecompositionSolution(*numbers, solved.valid)  # type: ignore[call-arg]


def _costs(
    value: Array, demand: Array, top: Array, seats: Array, path_legs: Array, leg_paths: Array
) -> tuple[Array, Array]:
    """The smoothed LP's costs, and whether they converged."""
    fixed = lax.stop_gradient((value, demand, top))
    tolerance, zero = max(1e-4, 1e4 * rounding(value)), jnp.zeros_like(seats)
    # Aim closer than is required: a product that is nearly closed would otherwise pass for the marginal one.
    solved = smooth_lp(*fixed[:2], seats, path_legs, leg_paths, zero, fixed[2], tolerance / 1000)
    start = solved.displacement_cost

    def oversold(products: tuple[Array, Array, Array], cost: Array) -> Array:
        return (summed(path_totals(*products, summed(cost, path_legs))[0], leg_paths) - seats) * (start > 0)

    # A Newton step from the optimum changes next to nothing, and its derivative is the optimum's.
    bend = -jax.jacfwd(oversold, 1)(fixed, start) * (start > 0)[None]
    size = jnp.diag(bend)
    scale = jnp.where(size > 0, lax.rsqrt(jnp.where(size > 0, size, 1)), 0)
    # Legs that sell to the same passengers fix only the sum of their costs, so its split is left as it is.
    inverse = jnp.linalg.pinv(scale[:, None] * bend * scale[None], rtol=FLATTEST, hermitian=True)
    step = jnp.matmul(inverse, scale * oversold((value, demand, top), start), precision="highest")
    cost = start + scale * step
    cost -= lax.stop_gradient(jnp.minimum(cost, 0))
    return cost, solved.error <= tolerance
