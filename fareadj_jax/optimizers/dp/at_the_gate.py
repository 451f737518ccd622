"""The denied boardings and empty seats that each leg's dynamic program expects at departure.

Under the best policy, the expectation of any function of the final bookings follows the Bellman recursion
with the requests that are accepted in place of the gain. The bid prices that accept them are found again
beside it, in fewer stages than the controls need.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base.arrays import Floats
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.optimizers.dp.engine import Steps, plan_legs, time_grid
from fareadj_jax.optimizers.dp.held import chance_of_denial
from fareadj_jax.optimizers.dp.kernel import Packed, block_totals, pack_states, round_gain
from fareadj_jax.optimizers.dp.leg_demand import LegDemand
from fareadj_jax.optimizers.dp.recursion import DISCRETE, Cancelling, Scheme, State, stage
from fareadj_jax.runtime.devices import Hardware, on_devices
from fareadj_jax.runtime.tiles import Tile

HEUN = Scheme((0.0, -1.0), (1.0, 0.5))
FINE_FRAMES_HOLD = 24  # the last requests, whose steps stay as short as those of the controls
FEWEST_STEPS = 256  # the moment at which a class opens is found only to the nearest step


class AtTheGate(NamedTuple):
    denied: Floats
    empty: Floats


def at_the_gate(legs: Overbooking, products: LegDemand, steps: Steps, hardware: Hardware) -> AtTheGate:
    states, requests = products.states, products.requests
    assert states is not None
    is_late = np.cumsum(requests[:, ::-1], axis=1)[:, ::-1] - requests < FINE_FRAMES_HOLD
    fewest = np.ceil(requests + states.hazard * states.highest[:, None]).astype(np.int32)
    counts = np.where(is_late, products.poisson_steps, fewest)
    counts = np.ceil(counts * np.maximum(FEWEST_STEPS / counts.sum(1, keepdims=True).clip(1), 1))
    counts, scheme = time_grid(requests, counts.astype(np.int32), steps)
    plan = plan_legs(products.start, counts, np.ones(len(counts), int), scheme, hardware, states)
    by_denial = states._replace(at_departure=chance_of_denial(legs, states.highest))
    denied, shows = totals = np.zeros((2, len(counts)))

    def follow(tiles: list[Tile], _: bool, packed: Packed) -> None:
        adds = pack_states(by_denial, tiles, len(plan.devices), plan.dtype).at_departure
        program = _program(scheme if scheme == DISCRETE else HEUN, plan.devices)
        for tile, columns in zip(tiles, np.asarray(program(packed, adds)), strict=False):
            own = tile.legs.ravel()
            columns = np.moveaxis(columns[: len(tile.legs)], 1, 0).reshape(2, len(own), -1)
            is_held = np.arange(columns.shape[2]) > states.next_column[own, None]
            totals[:, own] = (columns * is_held).sum(2, dtype=float) * states.showing[own]

    plan.run("Counting passengers", products.value, products.demand, follow)
    plan.gather(totals, np.ones(len(counts), int))
    return AtTheGate(np.maximum(denied, 0), np.maximum(legs.capacity - shows + denied, 0))


@cache
def _program(scheme: Scheme, devices: tuple[Any, ...]) -> Callable[..., Array]:
    return on_devices(partial(_follow_tile, scheme=scheme), devices)


def _follow_tile(tile: Packed, adds_to_denied: Array, scheme: Scheme) -> Array:
    """[groups, (denied, shows), legs, columns], in the form of bid prices."""
    totals, (groups, frames), held, order = block_totals(tile), tile.sizes, tile.states, len(scheme.move)
    assert held is not None
    is_own = jnp.arange(tile.demand.shape[2])[None, None] < tile.filled[..., None]
    dtype, products = totals.dtype, (tile.value, jnp.where(is_own, tile.demand, 0))

    def follow_group(group: Array, results: Array) -> Array:
        def follow_round(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first, end, steps = tile.first[index], tile.first[index + 1], tile.steps[index]
            gain, cancelling = round_gain(totals, first, end), held.cancelling(group, index, dtype)
            price_stage, both = (
                stage(gain, scheme, steps, dtype, cancelling),
                Cancelling(*(it[None] for it in cancelling)),
            )

            def step(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
                before, amounts = carry
                stages = (number * order, (number + 1) * order)
                after = lax.fori_loop(*stages, price_stage, before)
                met = before.bid if scheme == DISCRETE else (before.bid + after.bid) / 2
                rate = _accepted(products, first, end, cancelling.asked(met))[None]

                def loss(amounts: Array, onto: Array) -> Array:
                    return onto - rate * amounts

                start = State(amounts, amounts).entering(loss, both)
                return after, lax.fori_loop(*stages, stage(loss, scheme, steps[None], dtype, both), start).bid

            start = (State(carry[0], carry[0]).entering(gain, cancelling), carry[1])
            prices, amounts = lax.fori_loop(jnp.int32(0), steps.max(), step, start)
            return prices.bid, amounts

        is_booking = (
            lax.broadcasted_iota(jnp.int32, adds_to_denied.shape[1:], 1) < held.highest[group][:, None]
        )
        last = (held.at_departure[group], jnp.stack([adds_to_denied[group], is_booking.astype(dtype)]))
        amounts = lax.fori_loop(group * frames, (group + 1) * frames, follow_round, last)[1]
        return lax.dynamic_update_index_in_dim(results, amounts, group, 0)

    empty = jnp.zeros((len(adds_to_denied), 2, *adds_to_denied.shape[1:]), dtype)
    results: Array = lax.fori_loop(jnp.int32(0), groups, follow_group, empty)
    return results


def _accepted(products: tuple[Array, Array], first: Array, end: Array, bid: Array) -> Array:
    """The requests in a frame that are worth more than these prices."""

    def add(block: Array, total: Array) -> Array:
        for value, demand in zip(
            *(jnp.unstack(part[block][..., None], axis=1) for part in products), strict=True
        ):
            total += jnp.where(value > bid, demand, 0)
        return total

    rate: Array = lax.fori_loop(first, end, add, jnp.zeros_like(bid))
    return rate
