"""The network LP inside `jit`, by its smoothed dual, which has one variable a leg.

The dual minimises `seats . cost + sum of demand * max(0, value - costs of the path's legs)` over costs
that are not negative. With `max(0, u)` rounded off to `(u + sqrt(u**2 + width**2)) / 2`, it has a unique
minimum that moves smoothly with the input, and which a few Newton steps reach from the last answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fareadj_jax.base.numerics import ratio, rounding

SMOOTHING = 0.01  # the width, as a share of the path's top value
MOST_STEPS = 200
MOST_INNER_STEPS = 25


class SmoothSolution(NamedTuple):
    displacement_cost: Float[Array, " legs"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    error: Float[Array, ""]  # in seats, on the worst leg
    sales: Float[Array, " paths"]


class _Point(NamedTuple):
    cost: Array
    surplus: Array  # by path: the second term of the dual
    spare: Array  # by leg: seats less sales, which is the gradient
    bend: Array  # by path: how fast sales fall as its cost rises
    sales: Array  # by path


def smooth_lp(
    value: Float[Array, "products paths"],
    demand: Float[Array, "products paths"],
    seats: Float[Array, " legs"],
    path_legs: Int[Array, "stages paths"],
    leg_paths: Int[Array, "uses legs"],
    start: Float[Array, " legs"],
    top: Float[Array, " paths"] | None = None,
    tolerance: float = 0.1,
) -> SmoothSolution:
    """Displacement costs, from the guess `start`. Indices one past the end are padding.

    A path over a full leg sells nothing, and that leg's cost is given as 0. `top` defaults to each path's
    highest value with demand, and `tolerance` is in seats.
    """
    blocked = summed((seats <= 0).astype(value.dtype), path_legs) > 0
    demand = jnp.where((value > 0) & ~blocked[None], demand, 0)
    value = jnp.maximum(value, 0)
    top = jnp.where(demand > 0, value, 0).max(0) if top is None else top
    width = _width(top)
    reach = jnp.append(top, 0)[leg_paths].max(0)

    def at(cost: Array) -> _Point:
        margin = value - summed(cost, path_legs)[None]
        inverse = lax.rsqrt(margin**2 + width[None] ** 2)
        accepted = demand * (1 + margin * inverse) / 2
        bend = demand * (width[None] * inverse) ** 2 * inverse / 2
        surplus, sales = (accepted / inverse).sum(0), accepted.sum(0)
        return _Point(cost, surplus, seats - summed(sales, leg_paths), bend.sum(0), sales)

    def violation(point: _Point) -> Array:
        return jnp.where((point.cost > 0) | (point.spare < 0), point.spare, 0)

    def unfinished(state: tuple[_Point, Array, Array]) -> Array:
        return (jnp.abs(violation(state[0])).max() > tolerance) & (state[2] < MOST_STEPS)

    def step(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, radius, count = state
        slope = violation(point)
        # Where the dual is flat, this damping holds a leg's move to `radius` times its top value.
        damping = ratio(jnp.abs(slope) + tolerance, radius * reach, 1.0)
        curvature = summed(point.bend, leg_paths) + damping
        # A leg that is about to reach zero goes there, and the others are solved for without it.
        is_free = point.cost * curvature > point.spare
        move = _newton_move(point.bend, damping, curvature, slope, is_free, path_legs, leg_paths)
        trial = at(jnp.where(is_free, jnp.maximum(point.cost + move, 0), 0))
        change = seats @ (trial.cost - point.cost) + (trial.surplus - point.surplus).sum()
        is_better = change <= rounding(change) / 8 * jnp.linalg.norm(point.surplus)
        kept = _Point(*(jnp.where(is_better, new, old) for new, old in zip(trial, point, strict=True)))
        return kept, jnp.where(is_better, jnp.minimum(radius * 1.5, 0.25), radius / 4), count + 1

    first = (at(jnp.clip(start, 0, 2 * reach)), jnp.asarray(0.05, value.dtype), jnp.int32(0))
    point, _, count = lax.while_loop(unfinished, step, first)
    error = jnp.abs(violation(point)).max()
    return SmoothSolution(point.cost, error <= tolerance, count, error, point.sales)


def path_totals(value: Array, demand: Array, top: Array, price: Array) -> tuple[Array, Array]:
    """Each path's sales at the sum of its legs' costs, and what they earn beyond that price."""
    margin = value - price[None]
    sales = demand * (1 + margin * lax.rsqrt(margin**2 + _width(top)[None] ** 2)) / 2
    return sales.sum(0), (sales * margin).sum(0)


def _width(top: Array) -> Array:
    return SMOOTHING * jnp.where(top > 0, top, 1)


def summed(amount: Array, members: Array) -> Array:
    """The sum of `amount` over each column of `members`."""
    padded = jnp.append(amount, 0)
    return padded.at[members].get(mode="promise_in_bounds", wrap_negative_indices=False).sum(0)


def _newton_move(
    bend: Array,
    damping: Array,
    diagonal: Array,
    slope: Array,
    is_free: Array,
    path_legs: Array,
    leg_paths: Array,
) -> Array:
    """Conjugate gradients, which need no matrix and so cost in proportion to the network."""

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        move, residual, direction, size, count = state
        image = (summed(bend * summed(direction, path_legs), leg_paths) + damping * direction) * is_free
        length = size / (direction * image).sum()
        residual -= length * image
        new_size = (residual**2 / diagonal).sum()
        turned = residual / diagonal + new_size / size * direction
        return move + length * direction, residual, turned, new_size, count + 1

    residual = -slope * is_free
    size = (residual**2 / diagonal).sum()
    start: tuple[Array, ...] = (jnp.zeros_like(slope), residual, residual / diagonal, size, jnp.int32(0))
    return lax.while_loop(lambda s: (s[3] > 1e-2 * size) & (s[4] < MOST_INNER_STEPS), improve, start)[0]
