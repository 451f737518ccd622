"""Lagrangian relaxation (Topaloglu, 2009) on transformed demand.

Each connecting product's value is split among its legs, frame by frame, and each leg then decides alone.
For any split, the legs' revenues add up to more than any policy earns. That sum is convex in the split, and
its derivative by a leg's part is the leg's expected sales, so Adam moves value to the legs that sell least.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax  # type: ignore[import-untyped]
from jax import Array, lax

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints, compiled
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.dp.adjoint import differentiate_legs
from fareadj_jax.optimizers.dp.engine import Steps, plan_legs, solve_legs, time_grid
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.dp.leg_demand import LegDemand, joined, leg_demand_of
from fareadj_jax.optimizers.leg_products import LegProducts
from fareadj_jax.runtime.devices import Hardware, double_precision
from fareadj_jax.runtime.threads import progress, quietly

RATE, DECAY = 0.04, 0.97
# The search ends when `PATIENCE` steps have lowered the bound by less than `TOLERANCE` of it.
PATIENCE, TOLERANCE, MOST_STEPS = 10, 1e-4, 300
LEAST_SHARE = 1e-5  # at 0, a leg with seats to spare would seem to sell nothing
NODES = 40
ADAM = optax.scale_by_adam(b1=0.7, b2=0.99, eps=1e-3)


class Split(NamedTuple):
    value: Floats  # of each product to its leg
    iterations: int
    converged: bool


def split_values(
    network: Inventory,
    products: LegProducts,
    cost: Floats,
    steps: Steps,
    hardware: Hardware,
    states: HeldStates | None = None,
) -> Split:
    """Start in proportion to the LP's displacement costs, where the sum is already below the LP's bound."""
    whole, legs = products.value, np.bincount(products.item)[products.item]
    connects = ragged.reduce_groups(np.maximum, legs.astype(float), products.leg_start) > 1
    if not connects.any():
        return Split(whole, 0, True)
    weight = cost[ragged.owners(products.leg_start)]
    total = np.bincount(products.item, weight)[products.item]
    share = np.divide(weight, total, out=1 / legs, where=total > 0)
    model = _Model(products, network.seats_left * connects, steps, hardware, states)
    # Padding forms one product of its own, so that networks of like size share a program.
    size = int(ragged.size_class(np.array(len(share) + 1), (1 << 14,)))
    padding = (0, size - len(share))
    item = np.pad(
        (np.cumsum(np.bincount(products.item) > 0) - 1)[products.item], padding, constant_values=size - 1
    )
    best, bounds, report = share, [np.inf], progress.get()
    with double_precision(), quietly():
        shares, owner = jnp.asarray(np.pad(share, padding), np.float32), jnp.asarray(item, np.int32)
        state = ADAM.init(shares)
        for step in range(MOST_STEPS):
            bound, accepted = model.solve(np.maximum(share, LEAST_SHARE) * whole)
            best = share if bound < bounds[-1] else best
            bounds.append(min(bound, bounds[-1]))
            if converged := bool(_has_settled(step, bounds[max(step + 1 - PATIENCE, 0)], bounds[-1])):
                break
            gradient = jnp.asarray(np.pad(accepted.astype(np.float32), padding))
            shares, state = _improve(shares, state, gradient, owner, RATE * DECAY**step)
            share = np.asarray(shares)[: len(share)]
            report("Splitting fares", 1 - DECAY**step)
    return Split(whole * best / np.bincount(products.item, best)[products.item], step + 1, converged)


class _Search(NamedTuple):
    step: Array
    share: Array
    adam: Any
    best: Array
    bounds: Array  # the least so far, after each of the last steps


def traced_shares(solve: Callable[[Array], tuple[Array, Array]], share: Array, is_leg: Array) -> Array:
    """The same search under `jit`, on shares with a path's legs in the first axis.

    `solve` gives the legs' total revenue, and the share of each product's demand that each leg accepts.
    """
    product = jnp.tile(jnp.arange(share[0].size), len(share))

    def improve(last: _Search) -> _Search:
        bound, accepted = solve(jnp.maximum(last.share, LEAST_SHARE))
        best = jnp.where(bound < last.bounds[-1], last.share, last.best)
        bounds = jnp.append(last.bounds[1:], jnp.minimum(bound, last.bounds[-1]))
        # Padding seems to accept more than any leg can, and so never gets a share.
        accepted, rate = jnp.where(is_leg, accepted, 2).ravel(), RATE * DECAY**last.step
        moved, adam = _improve(last.share.ravel(), last.adam, accepted, product, rate)
        return _Search(last.step + 1, moved.reshape(share.shape), adam, best, bounds)

    def goes_on(last: _Search) -> Any:
        return (last.step < MOST_STEPS) & ~_has_settled(last.step - 1, last.bounds[0], last.bounds[-1])

    first = _Search(jnp.asarray(0), share, ADAM.init(share.ravel()), share, jnp.full(PATIENCE + 1, jnp.inf))
    return lax.while_loop(goes_on, improve, first).best


def _has_settled(step: Any, earlier_bound: Any, bound: Any) -> Any:
    return (step >= 2 * PATIENCE) & (earlier_bound <= bound * (1 + TOLERANCE))


@compiled()
def _improve(share: Array, state: Any, accepted: Array, item: Array, rate: Any) -> tuple[Array, Any]:
    """One step of Adam within each product's simplex of shares."""

    def totals(numbers: Array) -> Array:
        return jax.ops.segment_sum(numbers, item, len(item))[item]

    has_share = (share > 0).astype(share.dtype)
    gradient = accepted - totals(has_share * accepted) / jnp.maximum(totals(has_share), 1)
    move, state = ADAM.update(gradient, state)
    share = jnp.maximum(share - rate * move, 0)
    return share / jnp.maximum(totals(share), 1e-9), state


class _Model:
    """The legs as the search sees them, which is coarser than the final solution.

    A step holds up to a whole request. On a leg with more than `NODES` products a frame, a product's demand
    is shared between the two nearest of that many fixed values, which keeps its mean.
    """

    def __init__(
        self, products: LegProducts, seats: Ints, steps: Steps, hardware: Hardware, states: HeldStates | None
    ) -> None:
        frames, requests = products.frames, products.requests()
        counts = np.diff(products.start).reshape(-1, frames)
        is_wide = counts.max(1) > NODES
        start = ragged.starts(np.where(is_wide[:, None], NODES * (counts > 0), counts).ravel())
        coarse: Ints = np.where(requests > 0, np.ceil(requests + 16 / frames), 0).astype(np.int32)
        self.top = ragged.reduce_groups(np.maximum, products.value, products.leg_start, 1.0)
        if states:
            coarse, states = states.steps(requests, coarse, self.top), states.scaled(self.top)
            states = states._replace(cost_of_held=states.cost_of_held / self.top)
        counts, scheme = time_grid(requests, coarse, steps)
        self.plan = plan_legs(start, counts, seats, scheme, hardware, states)
        self.seats, self.demand = seats, products.demand
        cell = ragged.owners(products.start)
        self.leg, wide = cell // frames, is_wide[cell // frames]
        self.narrow, self.wide = np.flatnonzero(~wide), np.flatnonzero(wide)
        self.slot = start[cell] + np.where(wide, 0, np.arange(len(cell)) - products.start[cell])
        self.nodes = (ragged.spans(0 * start[1:], np.diff(start)) / (NODES - 1)) ** 2

    def solve(self, value: Floats) -> tuple[float, Floats]:
        """The legs' total revenue, and the share of each product's demand that its leg accepts."""
        narrow, wide, slot, nodes = self.narrow, self.wide, self.slot, self.nodes
        value, demand = value / self.top[self.leg], self.demand
        node = np.minimum((np.sqrt(value[wide]) * (NODES - 1)).astype(int), NODES - 2)
        below, gap = slot[wide] + node, (2 * node + 1) / (NODES - 1) ** 2
        upper = demand[wide] * (value[wide] - nodes[below]) / gap
        shared = np.bincount(below, demand[wide] - upper, len(nodes)) + np.bincount(
            below + 1, upper, len(nodes)
        )
        values, rates = nodes.copy(), np.asarray(shared, float)
        values[slot[narrow]], rates[slot[narrow]] = value[narrow], demand[narrow]
        revenue, sales, margin, _ = differentiate_legs(self.plan, values, rates, self.seats)
        accepted = np.empty(len(value))
        accepted[narrow] = sales[slot[narrow]] / demand[narrow]
        accepted[wide] = (margin[below + 1] - margin[below]) / gap
        return float(revenue @ self.top), accepted


def split_demand(products: LegProducts, value: Floats, *, pool: bool) -> LegDemand:
    frames = products.frames

    def part(legs: slice) -> LegDemand:
        start = products.start[legs.start * frames : legs.stop * frames + 1]
        kept = start[0] + np.flatnonzero(value[start[0] : start[-1]] > 0)
        return leg_demand_of(
            np.searchsorted(kept, start), value[kept], products.demand[kept], frames, pool=pool
        )

    return joined(part, np.diff(products.leg_start))


def upper_bound(leg_demand: LegDemand, seats: Ints, steps: Steps, hardware: Hardware) -> float:
    """The legs' total revenue in float64, from products that are not pooled.

    The paper's recursion is exact. For Poisson arrivals the steps are halved, and the whole change that this
    makes is added on top: at third order, what is left of the error is about a seventh of it.
    """
    precise = Hardware(hardware.platform, "float64")
    revenue = solve_legs(leg_demand, seats, steps, precise, all_frames=False).revenue
    if steps is not None:
        return float(revenue.sum())
    halved = leg_demand._replace(poisson_steps=2 * leg_demand.poisson_steps)
    finer = solve_legs(halved, seats, None, precise, all_frames=False).revenue
    return float((finer + abs(finer - revenue)).sum())
