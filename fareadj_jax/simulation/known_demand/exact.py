"""What bid prices built on one demand really earn under another, on legs that connect with no other.

The believed recursion gives the bid prices, and so the classes open at each moment. The true value of a seat
follows a linear recursion beside it, in which opening a product adds its true sales and revenue.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.frontier.set_totals import set_increments
from fareadj_jax.optimizers.dp.engine import time_grid
from fareadj_jax.optimizers.dp.leg_demand import poisson_grid
from fareadj_jax.optimizers.dp.recursion import DISCRETE, Scheme, product_gain, whole_step
from fareadj_jax.policy.availability import TIE
from fareadj_jax.runtime.devices import on_devices
from fareadj_jax.runtime.threads import for_each
from fareadj_jax.simulation.known_demand.policies import Optimization, offer_steps

LEGS_AT_ONCE = 4
# The moment at which a class opens is found to second order only, so a thin leg needs a floor on its steps.
FEWEST_STEPS = 256


def exact_revenue(optimization: Optimization, price_demand: Floats, lone: Flags) -> Floats:
    """Each `lone` leg's expected revenue under the dp method, when the true price demand is this."""
    network, frames = optimization.network, len(optimization.network.days_prior)
    seats = network.seats_left * lone
    start, columns = _products(optimization, price_demand, seats > 0)
    value, demand, sales, _ = columns
    requests = np.maximum(*(ragged.reduce_groups(np.add, abs(part), start) for part in (demand, sales)))
    requests = requests.reshape(-1, frames)
    fine = requests + FEWEST_STEPS * requests / np.maximum(requests.sum(1, keepdims=True), 1e-300)
    fine = np.maximum(np.ceil(fine), poisson_grid(start, np.maximum(value, 1e-300), demand, frames))
    steps, scheme = time_grid(requests, fine.astype(np.int32), optimization.settings.steps)
    counts, revenue = np.diff(start).reshape(-1, frames), np.zeros(len(seats))
    legs = np.flatnonzero(steps.sum(1) * seats)
    legs = legs[np.argsort(steps[legs].sum(1), kind="stable")]
    shapes = np.stack([ragged.size_class(size[legs], (16, 64)) for size in (seats, counts.max(1))], axis=1)
    device = optimization.settings.hardware.devices()[0]

    def run(batch: tuple[Ints, int, int]) -> None:
        members, most_seats, width = batch
        filled = members.take(np.arange(LEGS_AT_ONCE), mode="clip")
        item, real = ragged.padded(
            start[:-1].reshape(-1, frames)[filled].ravel(), counts[filled].ravel(), width
        )
        products = (columns[:, item] * real).reshape(4, LEGS_AT_ONCE, frames, width).transpose(2, 3, 0, 1)
        sizes = (counts[filled].max(0).astype(np.int32), steps[filled].T)
        worth = np.asarray(_program(scheme, most_seats, device)(*(part[None] for part in (products, *sizes))))
        revenue[filled] = (worth[0] * (np.arange(most_seats) < seats[filled, None])).sum(1)

    batches = []
    for shape in np.unique(shapes, axis=0):
        alike = legs[(shapes == shape).all(1)]
        batches += [
            (alike[k : k + LEGS_AT_ONCE], *shape.tolist()) for k in range(0, len(alike), LEGS_AT_ONCE)
        ]
    for_each("Evaluating legs", run, batches)
    return revenue


def _products(optimization: Optimization, price_demand: Floats, wanted: Flags) -> tuple[Ints, Floats]:
    """Leg by leg and frame by frame: believed value and demand, and true added sales and revenue."""
    network, increments = optimization.network, optimization.transformed.increments
    cell_start, value, bits, _ = offer_steps(network, optimization.transformed, optimization.settings)
    cell = ragged.owners(cell_start)
    leg = network.path_legs[network.products.path[network.products.cell_start[:-1]], 0]
    item = np.flatnonzero(wanted[leg][cell] & (value >= 0) & (bits > 0))
    own = ragged.run_starts(cell[item]) if len(item) else np.zeros(1, int)
    item = item[ragged.order_within(own, -value[item], stable=True)]
    running = np.append(np.uint64(0), np.bitwise_xor.accumulate(bits[item]))
    offered = running[1:] ^ np.repeat(running[own[:-1]], np.diff(own))
    true = set_increments(network, price_demand, cell[item], offered)
    place = leg[cell[item]].astype(np.int64) * len(network.days_prior) + increments.frame[item]
    counts = np.bincount(place, minlength=len(network.legs) * len(network.days_prior))
    columns = np.vstack([value[item], increments.demand[item], true])
    return ragged.starts(counts), columns[:, np.argsort(place, kind="stable")]


@cache
def _program(scheme: Scheme, seats: int, device: Any) -> Callable[..., Array]:
    return on_devices(partial(seat_values, scheme=scheme, seats=seats), (device,))


def seat_values(products: Array, counts: Array, steps: Array, scheme: Scheme, seats: int) -> Array:
    """The true J(x) - J(x-1) [legs, seats], from products [frames, products, the four columns, legs]."""
    zero = jnp.zeros((products.shape[-1], seats), products.dtype)

    def frame(back: Array, state: tuple[Array, Array]) -> Any:
        now = len(products) - 1 - back

        def over_products(add: Callable[..., Any], total: Any) -> Any:
            return lax.fori_loop(
                jnp.int32(0), counts[now], lambda k, total: add(total, *products[now, k][..., None]), total
            )

        def believed_gain(bid: Array, onto: Array) -> Any:
            def add(total: Array, value: Array, demand: Array, *_: Array) -> Array:
                return total + product_gain(value, demand, bid)

            return onto + over_products(add, zero)

        def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            each = 1 / jnp.maximum(steps[now], 1).astype(zero.dtype)
            length = jnp.where(index < steps[now], each, 0)[:, None]
            before, worth = state
            bid = whole_step(before, believed_gain, scheme, length)
            # A request in a period meets the bid price of the period's end.
            low, rise = (
                (before, zero) if scheme == DISCRETE else (jnp.minimum(before, bid), abs(bid - before))
            )
            least, scale = low * (1 - TIE) - 1e-30, 1 / (rise + 1e-30)

            def add(totals: tuple[Array, Array], value: Array, _: Array, sales: Array, revenue: Array) -> Any:
                open_share = jnp.clip((value - least) * scale, 0, 1)
                return totals[0] + open_share * sales, totals[1] + open_share * revenue

            sales, revenue = over_products(add, (zero, zero))
            worth = whole_step(worth, lambda worth, onto: onto + (revenue - sales * worth), scheme, length)
            return bid, worth

        return lax.fori_loop(jnp.int32(0), steps[now].max(), step, state)

    worth: Array = lax.fori_loop(jnp.int32(0), jnp.int32(len(products)), frame, (zero, zero))[1]
    return worth
