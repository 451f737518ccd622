"""The dp method on independent demand, as a plain function of fares and demands."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fareadj_jax.base.arrays import Numbers, compiled, is_traced
from fareadj_jax.base.checks import whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_REQUESTS, MAX_SEATS
from fareadj_jax.frontier.arrays import DenseDemand
from fareadj_jax.network.problem import Paths, inventory_of
from fareadj_jax.optimizers.decomposition import decompose
from fareadj_jax.optimizers.dp.bellman import MOST_STEPS
from fareadj_jax.optimizers.dp.derivative_guards import nan_unless
from fareadj_jax.optimizers.dp.exact import checked_network
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.traced import TracedDriver


class DecompositionSolution(NamedTuple):
    """A network's controls.

    Attributes:
        revenue: expected. It is exact for legs on their own, and an estimate on a network.
        bid_price: of each leg's next seat. A full leg's is its top value.
        displacement_cost: the duals of the smoothed LP.
        valid: false, with NaN for the numbers, where traced input broke a limit or the LP did not converge.

    Examples:
        >>> solved = fa.dp_decomposition([[100]], [[2]], paths=[[0, 1]], seats=[1, 1])
        >>> solved.bid_price.shape, bool(solved.valid)
        ((2,), True)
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

    This is `solve` on fares that are already adjusted. The costs start from a smoothed LP, and minimise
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

    Examples:
        A connection over two legs of one seat each earns what one leg would.

        >>> print(f"{fa.dp_decomposition([[100]], [[2]], paths=[[0, 1]], seats=[1, 1]).revenue:.1f}")
        86.5
    """
    counts = tuple(whole("seats", count, 0, MAX_SEATS) for count in seats)
    fare, demand, routes = checked_network(fare, demand, paths, len(counts))
    steps = None if steps is None else whole("steps", steps, 1, MOST_STEPS)
    solution = _solve(fare, demand, routes, counts, steps)
    if not is_traced(solution.valid) and not solution.valid:
        fault = f"a leg expects more requests than its steps or {MAX_REQUESTS:,}, or the LP did not converge"
        raise InputError(InputProblem(fault, "Raise steps or leave it out, and check the demand's units"))
    return solution


@compiled("paths", "seats", "steps")
def _solve(
    fare: Array, demand: Array, paths: Paths, seats: tuple[int, ...], steps: int | None
) -> DecompositionSolution:
    network = inventory_of(paths, jnp.asarray(seats), fare.shape[1])
    products = DenseDemand._make(part.astype(float) for part in (fare, demand, demand)).paths_last()
    driver = TracedDriver(
        network, MethodOptions(steps=steps, lp="smooth"), products, products, max(1, *seats)
    )
    solved = decompose(driver)
    assert solved.legs is not None
    valid, cost = solved.legs.valid & driver.lp.converged, driver.lp.displacement_cost * (np.array(seats) > 0)
    revenue, bid_price, cost = (
        nan_unless(valid, part).astype(fare.dtype) for part in (solved.revenue, solved.bid_price, cost)
    )
    return DecompositionSolution(revenue, bid_price, cost, valid)
