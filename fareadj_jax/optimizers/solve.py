"""Every method on a whole network of arrays, from fares to the seats on offer, as one pure function."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import compiled, is_traced
from fareadj_jax.base.checks import whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_REQUESTS
from fareadj_jax.demand.model import StandardDemand
from fareadj_jax.frontier.arrays import DenseDemand, DenseTransformed, transform_arrays, untransformed
from fareadj_jax.network.dense import network_of
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.problem import (
    Cells,
    Paths,
    Problem,
    cells_of,
    inventory_of,
    is_usable,
    plan_of,
    terms_of,
)
from fareadj_jax.network.shows import in_shows
from fareadj_jax.network.terms import Plan, Terms
from fareadj_jax.optimizers.decomposition import Decomposition, decompose
from fareadj_jax.optimizers.dp.bellman import MOST_STEPS
from fareadj_jax.optimizers.dp.derivative_guards import nan_unless, not_differentiable
from fareadj_jax.optimizers.lp.dense import DenseLp
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.overbooked import refuse_own, refuse_steps
from fareadj_jax.optimizers.own import Optimizer, own_policy
from fareadj_jax.optimizers.presets import BucketRule, LpName, Proration
from fareadj_jax.optimizers.traced import TracedDriver
from fareadj_jax.optimizers.traced_shows import dense_shows
from fareadj_jax.policy.ceiling import Ceilings
from fareadj_jax.policy.network import by_bid_prices, by_booking_limits, highest_so_far
from fareadj_jax.policy.policy import FullPolicy, Policy


class Solution(NamedTuple):
    """What `solve` returns.

    Attributes:
        revenue: expected. It is exact for legs on their own under dp and lagrangian, and an estimate for dp
            on a network. Otherwise it is the upper bound, and `evaluate` measures what the policy earns.
            Without the whole adjustment it is only what the optimiser believes.
        bid_price: of each leg's next seat. An `Optimizer`'s booking limits have the displacement costs here.
        valid: false, where traced input was negative, not finite or past a limit, or where the LP did not
            converge. The revenue, the bound and each leg's price and cost are then NaN.
        upper_bound: no policy earns more on average.
        displacement_cost: the LP's duals.
        adjusted_fare: minus infinity for a class that is not on sale or can only lose revenue.
        available: the seats that each class can sell now.
        policy: the bid prices of every seat, or the limits of every bucket, in every frame.

    With cancellations or overbooking, the revenue and the bound are after refunds and denied costs, and the
    prices and adjusted fares are net. `policy.bid_price[leg, frame, -1 - n]` is then for n bookings held, and
    is infinite where no more are accepted.

    Examples:
        >>> solution = fa.solve(fa.Problem([400, 150], [6, 30], seats=20), method="lp")
        >>> round(float(solution.upper_bound), -2), bool(solution.valid)
        (4500.0, True)
    """

    revenue: Float[Array, ""]
    bid_price: Float[Array, " legs"]
    valid: Bool[Array, ""]
    upper_bound: Float[Array, ""]
    displacement_cost: Float[Array, " legs"]
    adjusted_fare: Float[Array, "paths frames classes"]
    available: Int[Array, "paths classes"]
    policy: Policy


class _Inputs(NamedTuple):
    cells: Cells
    seats: Array
    distance: Array | None
    terms: Terms


class _Fixed(NamedTuple):
    """What a compiled program is for."""

    paths: Paths
    most_seats: int
    is_independent: bool
    options: MethodOptions
    plan: Plan | None  # where there is overbooking
    upgrade_to: tuple[int, ...] | None


def solve(
    problem: Problem,
    *,
    method: str | Optimizer = "dp",
    adjust: bool = True,
    adjustment: float | None = None,
    steps: int | None = None,
    buckets: int | None = None,
    lp: LpName = "smooth",
    bucket_rule: BucketRule = "balanced",
    proration: Proration = "equal",
) -> Solution:
    """`optimize` on arrays. It runs under `jit` and `vmap`, on the device that holds the problem.

    dp and lp have first derivatives, in forward and reverse mode, by the fares and the demand's parameters,
    and by the rates, the denied costs and the refunds.
    Every leg is padded to the largest, so `optimize` is several times as fast on a hub of a hundred legs.

    Args:
        problem: from `Network.problem()`, or built from arrays.
        method, adjust, adjustment, steps, buckets, bucket_rule, proration: as for `optimize`.
        lp: "smooth" stays on the device, and has derivatives. "exact" calls HiGHS on the host, and gives the
            controls of `optimize`.

    Examples:
        One seat earns 100 * (1 - exp(-demand)), and this is its derivative.

        >>> import jax
        >>> def revenue(demand):
        ...     return fa.solve(fa.Problem([100], [demand], seats=1)).revenue
        >>> print(f"{jax.grad(revenue)(2.0):.1f}")
        13.5
    """
    if not isinstance(problem, Problem):
        fault = f"problem has the type {type(problem).__name__}"
        raise InputError(InputProblem(fault, "Pass a Problem, such as read_network(...).problem()"))
    steps = problem.steps if steps is None else whole("steps", steps, 1, MOST_STEPS)
    options = MethodOptions(
        method,
        adjust,
        steps,
        True,
        buckets,
        adjustment=adjustment,
        lp=lp,
        bucket_rule=bucket_rule,
        proration=proration,
    )
    is_independent = isinstance(problem.demand, jax.Array | np.ndarray | StandardDemand)
    inputs = _Inputs(cells_of(problem), problem.seats, problem.distance, terms_of(problem))
    plan = plan_of(problem)
    fixed = _Fixed(problem.paths, problem.most_seats, is_independent, options, plan, problem.upgrade_to)
    if plan:
        refuse_own(options)
    solution = _solve_own(inputs, fixed, problem) if isinstance(method, Optimizer) else _solve(inputs, fixed)
    if not is_traced(solution.valid) and not solution.valid:
        if plan and not any(map(is_traced, jax.tree.leaves(problem))):
            _refuse_terms(problem, options)
        fault = (
            f"a leg expects more requests than its steps or {MAX_REQUESTS:,}, a frontier has too many "
            "efficient sets, or the smoothed LP did not converge"
        )
        remedy = "Check the seats and the demand's units. optimize(problem) solves it, or says which it is"
        raise InputError(InputProblem(fault, remedy))
    return solution


def _refuse_terms(problem: Problem, options: MethodOptions) -> None:
    """With the reason that `optimize` would give, if it has one."""
    network = in_shows(network_of(problem)).at_starts
    refuse_steps(network, options.steps, options)


def _transformed(
    cells: Cells, fixed: _Fixed, adjust: bool, scale: float | None = None, worth: Array | None = None
) -> DenseTransformed:
    if fixed.is_independent:
        return untransformed(cells, worth)
    return transform_arrays(cells, adjust, scale, worth, bool(fixed.plan and fixed.plan.searches))


def _network(inputs: _Inputs, fixed: _Fixed) -> Inventory:
    network = inventory_of(fixed.paths, inputs.seats, inputs.cells.fare.shape[1], inputs.distance)
    return replace(network, upgrade_to=None if fixed.upgrade_to is None else np.array(fixed.upgrade_to))


def _driver(
    inputs: _Inputs, fixed: _Fixed, adjust: bool, scale: float | None = None
) -> tuple[TracedDriver, DenseDemand, Any]:
    """Also the classes at each frame's start, and whether the numbers can be used."""
    network, transform = _network(inputs, fixed), partial(_transformed, inputs.cells, fixed, adjust, scale)
    if fixed.plan:
        network, found, at_starts = dense_shows(
            network, inputs.cells, inputs.terms, fixed.plan.slices, fixed.most_seats, transform
        )
    else:
        at_starts = (found := transform(None)).classes
    classes, increments = found.classes.paths_last(), found.increments.paths_last()
    return TracedDriver(network, fixed.options, classes, increments, fixed.most_seats), at_starts, found.valid


@compiled("fixed")
def _solve(inputs: _Inputs, fixed: _Fixed) -> Solution:
    options = fixed.options
    if options.name not in ("dp", "lp") or options.lp == "exact":
        inputs = not_differentiable(f"{options.name} with the {options.lp} LP", inputs)
    driver, classes, valid = _driver(inputs, fixed, options.adjust, options.scale)
    network, solved, now = driver.on_offer, decompose(driver), classes.value[:, 0]
    valid &= driver.lp.converged
    if legs := solved.legs:
        policy, valid = Policy(legs.table.price), valid & legs.valid
        available = _by_bid_prices(network, now, legs.table.met, driver.ceilings())
    elif solved.buckets:
        policy = _limits(network, solved, driver.classes.value.shape)
        available = _by_limits(network, now, policy)
    else:
        policy, price = Policy(solved.bid_price), jnp.repeat(solved.bid_price[:, None], fixed.most_seats, 1)
        price = driver.at_least_denials(price, driver.legs.rates.showing()[:, 0]) if fixed.plan else price
        available = _by_bid_prices(network, now, price)
    solution = _finished(
        inputs, fixed, solved, driver.lp.displacement_cost, classes, available, policy, valid
    )
    return _net(solution, driver, fixed.plan) if fixed.plan else solution


def _net(solution: Solution, driver: TracedDriver, plan: Plan) -> Solution:
    """From slices and shows back to frames and bookings. Those held may cost denials of their own."""
    legs, first = driver.legs, ragged.starts(np.array([len(each) for each in plan.slices]))[:-1]
    showing, cost = legs.rates.showing()[:, first], legs.cost_of_held(legs.excess_width).sum()
    price, limit, bucket = solution.policy
    if limit is not None and bucket is not None:
        policy = Policy(None, jnp.asarray(limit)[:, first], jnp.asarray(bucket)[:, first])
    elif (price := jnp.asarray(price)).ndim == 1:
        policy = Policy(price * showing[:, 0])
    else:
        policy = Policy(jax.vmap(driver.closed_when_full, 1, 1)(price[:, first] * showing[..., None]))
    opens, chance = solution.adjusted_fare > -jnp.inf, driver.network.path_rates().showing()[:, first, None]
    return solution._replace(
        revenue=solution.revenue - cost,
        bid_price=solution.bid_price * showing[:, 0],
        upper_bound=solution.upper_bound - cost,
        displacement_cost=solution.displacement_cost * showing[:, 0],
        adjusted_fare=jnp.where(opens, jnp.where(opens, solution.adjusted_fare, 0) * chance, -jnp.inf),
        policy=policy,
    )


def _solve_own(inputs: _Inputs, fixed: _Fixed, problem: Problem) -> Solution:
    """Not compiled as a whole, so that an optimiser written in NumPy works where nothing is traced."""
    options, network = fixed.options, _network(inputs, fixed)
    assert isinstance(options.method, Optimizer)
    found = _transformed(inputs.cells, fixed, options.adjust, options.scale)
    full = own_policy(options.method, network, found.classes, fixed.most_seats, options.steps, problem.names)
    lp, now = _lp(network, found.increments, options), found.classes.value[:, 0]
    bid_price = lp.displacement_cost
    if full.bid_price is None:
        available = _by_limits(network, now, full)
    else:
        available = _by_bid_prices(network, now, full.bid_price[:, 0], in_any_order=True)
        bid_price = full.bid_price[np.arange(len(bid_price)), 0, jnp.maximum(inputs.seats - 1, 0)]
    solved, valid = Decomposition(bid_price, lp.revenue), found.valid & full.valid & lp.converged
    return _finished(
        inputs, fixed, solved, lp.displacement_cost, found.classes, available, Policy(*full[:3]), valid
    )


def _lp(network: Inventory, increments: DenseDemand, options: MethodOptions) -> Any:
    value, demand, _ = (part.reshape(len(part), -1).T for part in increments)
    return DenseLp(network, value, demand, options.lp).solve()


def _finished(
    inputs: _Inputs,
    fixed: _Fixed,
    solved: Decomposition,
    cost: Array,
    classes: DenseDemand,
    available: Array,
    policy: Policy,
    valid: Any,
) -> Solution:
    options, bound = fixed.options, solved.upper_bound
    if options.scale or (not options.adjust and inputs.cells.demand.choice_cells):
        bound = jnp.maximum(bound, _driver(inputs, fixed, True)[0].lp.revenue)
    valid &= is_usable(inputs.cells) & ((inputs.seats >= 0) & (inputs.seats <= fixed.most_seats)).all()
    valid &= True if inputs.distance is None else (inputs.distance > 0).all()
    revenue = bound if solved.revenue is None else solved.revenue
    revenue, bid_price, bound, cost = (
        nan_unless(valid, part) for part in (revenue, solved.bid_price, bound, cost)
    )
    return Solution(revenue, bid_price, valid, bound, cost, classes.value, available * valid, policy)


def _limits(network: Inventory, solved: Decomposition, shape: tuple[int, ...]) -> Policy:
    assert solved.buckets is not None
    (frames, classes, paths), pooled = shape, solved.buckets.pooled
    limit = solved.buckets.booking_limit.reshape(frames, len(network.legs), -1).swapaxes(0, 1)
    bucket = jnp.moveaxis(pooled.of_row.reshape(frames, classes, paths, -1), 2, 0)
    return Policy(None, limit, jnp.where(bucket < 0, -1, bucket % limit.shape[2]).astype(jnp.int32))


def _by_bid_prices(
    network: Inventory,
    value: Array,
    price: Array,
    ceilings: Ceilings | None = None,
    in_any_order: bool = False,
) -> Array:
    path = np.repeat(np.arange(len(value)), value.shape[1])
    start = ragged.starts(np.full(len(price), price.shape[1]))
    price = highest_so_far(price, network.seats_left) if in_any_order else price
    seats: Array = by_bid_prices(network, path, value.ravel(), start, price.ravel(), ceilings)
    return seats.reshape(value.shape)


def _by_limits(network: Inventory, value: Array, policy: Policy | FullPolicy) -> Array:
    limit, bucket = jnp.asarray(policy.booking_limit)[:, 0], jnp.asarray(policy.bucket)[:, 0]
    bucket = jnp.where(bucket < 0, -1, network.path_legs[:, None] * limit.shape[1] + bucket)
    path = np.repeat(np.arange(len(value)), value.shape[1])
    seats: Array = by_booking_limits(
        network, path, value.ravel(), bucket.reshape(len(path), -1), limit.ravel()
    )
    return seats.reshape(value.shape)
