"""The single-leg dynamic program as a pure, differentiable function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from fareadj_jax.base.arrays import Numbers, compiled, is_traced
from fareadj_jax.base.checks import aligned, checked, whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_REQUESTS, MAX_SEATS
from fareadj_jax.base.numerics import rounding
from fareadj_jax.frontier.ladder import adjust_fares
from fareadj_jax.optimizers.dp.derivative_guards import nan_unless, once_differentiable
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.dp.recursion import (
    DISCRETE,
    POISSON,
    Cancelling,
    Scheme,
    State,
    advance,
    gain_of_products,
    stage,
    summed_gain,
)
from fareadj_jax.optimizers.dp.time_steps import poisson_steps

# Reverse mode needs loops of fixed length. These nest, skip what is not needed and recompute the rest,
# so a frame may have up to their product of stages and keeps only their sum of states.
CHECKPOINTS = (32, 32, 16, 24)
MOST_STEPS = 131_072
LEGS_AT_ONCE = 64


class LegSolution(NamedTuple):
    """The dynamic program's answer.

    Attributes:
        revenue: the expected revenue of the best policy, J(seats), from now on.
        bid_price: `J(x) - J(x-1)` at the start of each frame, for x from 1 to `seats`.
        valid: false, with NaN for the numbers, where traced input broke a limit. Input whose values
            are known raises `InputError` instead.

    Examples:
        The second seat sells when two or more ask, so it is worth 100 * (1 - 3 * exp(-2)).

        >>> fa.bellman([100], [2], seats=2).bid_price.round().tolist()
        [[86.0, 59.0]]
    """

    revenue: Float[Array, "*batch"]
    bid_price: Float[Array, "*batch frames seats"]
    valid: Bool[Array, "*batch"]


def bellman(fare: Numbers, demand: Numbers, *, seats: int, steps: int | None = None) -> LegSolution:
    """Solve a leg exactly for independent demand, and so for any demand once it is transformed.

    In each period, `J(x) += sum over k of demand[k] / steps * max(0, fare[k] - (J(x) - J(x-1)))`,
    from J = 0 at departure back to now. Forward and reverse mode both give first
    derivatives, and higher ones are refused.

    Args:
        fare: [classes] or [..., frames, classes], face or adjusted, in any order. Frame 0 is now. For a
            batch of legs with one frame each, pass [legs, 1, classes] or use `vmap`.
        demand: expected requests in each frame; broadcasts against `fare`.
        seats: the seats left. It fixes the result's shape, so it must be a plain integer.
        steps: the paper's recursion with this many periods a frame, each with at most one request.
            The default is its limit for Poisson arrivals, within 0.02% of the top fare.

    Examples:
        One seat sells unless nobody asks, so it earns 100 * (1 - exp(-2)).

        >>> print(f"{fa.bellman([100], [2], seats=1).revenue:.1f}")
        86.5
    """
    fare, demand = aligned(fare=checked("fare", fare, signed=True), demand=checked("demand", demand))
    seats = whole("seats", seats, 0, MAX_SEATS)
    steps = None if steps is None else whole("steps", steps, 1, MOST_STEPS)
    solution = _solve(jnp.atleast_2d(fare), jnp.atleast_2d(demand), seats, steps)
    if not is_traced(solution.valid) and not solution.valid.all():
        if steps is None:
            fault = f"a leg has more than {MAX_REQUESTS:,} expected requests, which is the limit"
            raise InputError(InputProblem(fault, "Check the demand's units"))
        fault = f"a frame expects more requests than its {steps} steps can hold"
        raise InputError(InputProblem(fault, "Raise steps, or leave it out for Poisson arrivals"))
    return solution


class PricingSolution(NamedTuple):
    """`LegSolution`, with the best fare to post. It is infinite where nothing should be sold.

    Examples:
        So many would pay 400 that it is the fare to post, however many seats are left.

        >>> fa.pricing_dp([400, 150], price_demand=[20, 10], seats=2).best_fare.tolist()
        [[400.0, 400.0]]
    """

    revenue: Float[Array, "*batch"]
    bid_price: Float[Array, "*batch frames seats"]
    valid: Bool[Array, "*batch"]
    best_fare: Float[Array, "*batch frames seats"]


def pricing_dp(
    fare: Numbers, price_demand: Numbers, *, seats: int, steps: int | None = None
) -> PricingSolution:
    """Gallego and van Ryzin's pricing DP, which is `bellman` on undifferentiated fares once adjusted.

    The best fare maximises `buyers(fare) * (fare - bid price)`: it is the lowest whose adjusted fare
    reaches the bid price. `price_demand` is as in `adjust_fares`, and the rest as in `bellman`.

    Examples:
        >>> solution = fa.pricing_dp([400, 150], price_demand=[2, 30], seats=10)
        >>> bool(solution.revenue > 10 * 150)
        True
    """
    fare, price_demand = aligned(
        fare=checked("fare", fare), price_demand=checked("price_demand", price_demand)
    )
    fare, price_demand = jnp.atleast_2d(fare), jnp.atleast_2d(price_demand)
    adjusted = adjust_fares(fare, price_demand=price_demand)
    solution = bellman(adjusted.fare, adjusted.demand, seats=seats, steps=steps)
    met = solution.bid_price
    if steps is not None:
        met = after_first_period(*lax.stop_gradient((adjusted.fare, adjusted.demand, met)), int(steps))
    is_open = adjusted.fare[..., None, :] * (1 + rounding(fare)) >= met[..., None]
    return PricingSolution(*solution, jnp.where(is_open, fare[..., None, :], jnp.inf).min(-1))


@compiled("steps")
def after_first_period(
    fare: Array, demand: Array, bid_price: Array, steps: int, states: HeldStates | None = None
) -> Array:
    """Each frame's bid prices one period after its start, which are those that its first request meets."""
    last, cancelling = jnp.zeros_like(bid_price[..., :1, :]), None
    if states:
        last, columns = at_departure(states, bid_price.shape[-1])[:, None], bid_price.shape[-1]
        hazard, highest, most = map(jnp.asarray, (states.hazard, states.highest, states.most))
        cancelling = Cancelling.of(hazard, highest[:, None], most[:, None], columns)
    at_end = jnp.concatenate([bid_price[..., 1:, :], last], axis=-2)
    rate = jnp.where(fare > 0, demand, 0) * (steps - 1) / steps
    falling, rate = lax.sort((-jnp.maximum(fare, 0), rate), num_keys=1)
    gain = gain_of_products(jnp.moveaxis(-falling, -1, 0), jnp.moveaxis(rate, -1, 0))
    periods = jnp.full(at_end.shape[:-1], steps - 1, jnp.int32)
    state = State(at_end, at_end, jnp.zeros_like(at_end))
    return advance(state, gain, DISCRETE, periods, periods.max(), cancelling).bid


def at_departure(states: HeldStates, columns: int) -> Array:
    """[..., columns], for one leg or for many."""
    first = jnp.asarray(states.at_departure)[..., :columns]
    return jnp.pad(first, [(0, 0)] * (first.ndim - 1) + [(0, columns - first.shape[-1])])


def held_bellman(
    fare: Array, demand: Array, states: HeldStates, columns: int, steps: int | None
) -> LegSolution:
    """For legs [legs, frames, products] whose bookings may cancel. The prices are the columns of `held`."""
    return _solve(fare, demand, columns, steps, states)


@compiled("seats", "steps")
def _solve(
    fare: Array, demand: Array, seats: int, steps: int | None, states: HeldStates | None = None
) -> LegSolution:
    def one(leg: tuple[Array, Array, HeldStates | None]) -> LegSolution:
        return _solve_leg(*leg, seats, steps)

    batch = fare.shape[:-2]
    if not batch:
        return one((fare, demand, states))
    legs = (fare.reshape(-1, *fare.shape[-2:]), demand.reshape(-1, *fare.shape[-2:]), states)
    solved = lax.map(one, legs, batch_size=LEGS_AT_ONCE)
    return LegSolution(*(part.reshape(batch + part.shape[1:]) for part in solved))


def _solve_leg(
    fare: Array, demand: Array, states: HeldStates | None, seats: int, steps: int | None
) -> LegSolution:
    requests = lax.stop_gradient(demand).sum(1)
    demand = jnp.where(fare > 0, demand, 0)
    fare = jnp.where(fare > 0, fare, 0)
    if steps is None:
        valid = requests.sum() <= MAX_REQUESTS
        counts = poisson_steps(*lax.stop_gradient((fare, demand)))
        if states:
            top = jnp.where(demand > 0, fare, 0).max()
            alone = jax.tree.map(lambda part: lax.stop_gradient(part)[None], (states, requests, counts, top))
            counts = HeldStates.steps(*alone)[0]
            valid &= counts.max() <= MOST_STEPS
    else:
        valid = requests.max() <= steps * (1 + rounding(requests))
        valid = valid & ~states.hazard.any() if states else valid
        counts = jnp.full(len(fare), steps)
    # An empty frame still takes a step, so that the derivative by its demand is right.
    counts = jnp.where(valid, jnp.maximum(counts, 1), 0).astype(jnp.int32)
    scheme = POISSON if steps is None else DISCRETE
    moving = (fare, demand, *((states.hazard, at_departure(states, seats)) if states else ()))
    moving = once_differentiable(tuple(nan_unless(valid, part).astype(fare.dtype) for part in moving))
    bounds = states and (states.highest, states.most)
    bids = _bid_prices(scheme, max(seats, 1), moving, counts, _largest_in_batch(counts), bounds)[:, :seats]
    bids = nan_unless(valid, bids)
    return LegSolution(bids[0].sum(), bids, valid)


@jax.custom_batching.custom_vmap
def _largest_in_batch(counts: Array) -> Array:
    """A loop bound that `vmap` leaves unbatched. A batched one would make every skipped branch run."""
    return counts


@_largest_in_batch.def_vmap
def _reduce_batch(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return _largest_in_batch(counts.max(0, initial=0)), False


def _departure(seats: int, fare: Array, held: tuple[Array, ...]) -> State:
    """The horizon's length may be unknown, so float32 always guards against a long one."""
    bid = held[1] if held else jnp.zeros(seats, fare.dtype)
    return State.at_departure(bid, compensated=fare.dtype != jnp.float64, cancels=bool(held))


def _cancelling(hazard: list[Array], bounds: Any, columns: int) -> Cancelling | None:
    return Cancelling.of(hazard[0], bounds[0], bounds[1], columns) if hazard else None


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _bid_prices(
    scheme: Scheme, seats: int, moving: tuple[Array, ...], steps: Array, most: Array, bounds: Any
) -> Array:
    """`moving` is the fares and demands and, for held states within `bounds`, hazards and last prices."""
    (fare, demand), held = moving[:2], moving[2:]
    falling, ranked = lax.sort((-fare, demand), num_keys=1)

    def frame(state: State, entry: tuple[Array, ...]) -> tuple[State, Array]:
        fare, demand, steps, most, *hazard = entry
        gain = gain_of_products(fare, demand)
        state = advance(state, gain, scheme, steps, most, _cancelling(hazard, bounds, seats))
        return state, state.bid

    entries: tuple[Array, ...] = (-falling, ranked, steps, most, *held[:1])
    bids: Array = lax.scan(frame, _departure(seats, fare, held), entries, reverse=True)[1]
    return bids


@_bid_prices.defjvp
def _bid_prices_jvp(scheme: Scheme, seats: int, primals: Any, tangents: Any) -> Any:
    """Differentiate the same recursion written as a sum over products.

    Offer sets tie wherever a demand is zero, and the derivative of their maximum would miss that product.
    """

    def frame(state: State, entry: tuple[Array, ...]) -> tuple[State, Array]:
        fare, demand, steps, most, *hazard = entry
        cancelling = _cancelling(hazard, primals[3], seats)

        def gain(bid: Array, onto: Array) -> Array:
            return onto + summed_gain(fare, demand, bid)

        body = stage(gain, scheme, steps, fare.dtype, cancelling)
        loop = _bounded_loop(body, len(scheme.move) * most, CHECKPOINTS)
        state = loop(jnp.int32(0), state.entering(gain, cancelling))
        return state, state.bid

    def solve(fare: Array, demand: Array, *held: Array) -> Array:
        start, entries = _departure(seats, fare, held), (fare, demand, *primals[1:3], *held[:1])
        bids: Array = lax.scan(_recomputed(frame), start, entries, reverse=True)[1]
        return bids

    return jax.jvp(solve, primals[0], tangents[0])


Loop = Callable[[Array, Any], Any]


def _bounded_loop(body: Loop, count: Array, lengths: tuple[int, ...]) -> Loop:
    """A loop over `count` stages, as nested scans. The body must rest when called beyond the count."""
    inner = body if len(lengths) == 1 else _bounded_loop(body, count, lengths[1:])

    def loop(block: Array, state: Any) -> Any:
        span = math.prod(lengths[1:])

        def visit(state: Any, index: Array) -> tuple[Any, None]:
            if len(lengths) == 1:
                return inner(index, state), None
            return lax.cond(index * span < count, inner, lambda _, same: same, index, state), None

        indices = block * lengths[0] + jnp.arange(lengths[0], dtype=jnp.int32)
        return lax.scan(_recomputed(visit), state, indices)[0]

    return loop


def _recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.checkpoint(function, prevent_cse=False)
