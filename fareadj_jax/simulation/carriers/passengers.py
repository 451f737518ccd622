"""One departure day's passengers. They depend on the key and the market alone, never on the controls."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float, Int, UInt32

from fareadj_jax.base.indexing import entry, with_entry
from fareadj_jax.simulation.carriers.world import Marketplace, Population

DISUTILITY_CV = 0.3
PATH_COSTS = 3
QUEUE = 16  # how many choose at once, for which the arrays need room at their end
HEADROOM = 7.0  # standard deviations, which one day in a million million passes


class Passengers(NamedTuple):
    """In order of arrival. Frame t has those from `start[t]` to `start[t + 1]`, and the rest are padding."""

    start: Int[Array, " frames+1"]
    row: Int[Array, " passengers"]
    market: Int[Array, " passengers"]
    willing: Float[Array, " passengers"]  # the highest fare that the passenger would pay
    disutility: Float[Array, "costs passengers"]  # as in `Population`
    carrier: Int[Array, " passengers"]  # the one preferred
    time: Float[Array, " passengers"]  # of the path preferred
    lot: UInt32[Array, " passengers"]  # breaks ties
    wanted: Int[Array, ""]  # how many were drawn, which the arrays must have room for
    segment: Int[Array, " passengers"]
    window: Float[Array, "2 passengers"] | None = None  # its start and end, where some have a decision window

    @property
    def frame(self) -> Int[Array, " passengers"]:
        return (self.start[1:-1, None] <= jnp.arange(len(self.row))[None]).sum(0)


def room_for(demand: Population) -> int:
    """A number of passengers that a day will not pass."""
    mean, (day, market, segment, row) = np.asarray(demand.mean, float), np.asarray(demand.noise, float)
    shared = (np.bincount(np.asarray(group), mean) for group in (demand.market, demand.segment))
    spreads = (day * mean.sum(keepdims=True), market * next(shared), segment * next(shared), row * mean)
    ratio, cv = float(demand.variance_ratio), math.hypot(day, market, segment, row)
    # Cutting a normal off at zero raises its mean, by at most 0.4 sd and by little when it is far away.
    level = mean * (1 + 0.4 * cv * math.exp(-0.5 / max(cv, 0.01) ** 2))
    lifted = level + np.minimum(0.4 * np.sqrt(ratio * level), ratio / 8) + np.minimum(level, 0.5)
    variance = sum(float(spread @ spread) for spread in spreads) + (2 * ratio * level + 0.25).sum()
    needed = lifted.sum() + HEADROOM * (math.sqrt(variance) + ratio) + QUEUE
    # A few sizes only, so that a change of demand seldom recompiles.
    step = 2 ** max(int(math.log2(needed)) - 2, 4)
    return int(math.ceil(needed / step) * step)


def draw_passengers(
    key: Array, demand: Population, offers: Marketplace, carriers: int, room: int
) -> Passengers:
    counts_key, order_key, taste_key, cost_key = random.split(key, 4)
    counts = _counts(counts_key, demand, len(offers.market_size))
    start, row = _arrivals(order_key, demand, counts, room)
    lots = random.bits(taste_key, (4, room), jnp.uint32)
    rich, favourite, anchor = uniform_of(lots[:3])
    market = demand.market[row]
    spread = 1 + DISUTILITY_CV * random.normal(cost_key, (demand.disutility.shape[1], room))
    liked = offers.market_paths[market, (anchor * offers.market_size[market]).astype(jnp.int32)]
    return Passengers(
        start,
        row,
        market,
        demand.reference_fare[row] - demand.halving[row] * jnp.log2(rich),
        demand.disutility[row].T * jnp.maximum(spread, 0),
        (favourite * carriers).astype(jnp.int32),
        offers.departs[liked],
        lots[3],
        counts.sum(),
        demand.segment[row],
    )


def uniform_of(bits: Array) -> Array:
    """Strictly between 0 and 1."""
    return ((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def _counts(key: Array, demand: Population, markets: int) -> Array:
    rows = len(demand.mean)
    normal = random.normal(key, (1 + markets + 3 * rows,))
    by_segment, own, last = normal[1 + markets :].reshape(3, rows)
    shocks = (normal[0], normal[1 + demand.market], by_segment[demand.segment], own)
    mean = jnp.maximum(demand.mean * (1 + sum(demand.noise[k] * shock for k, shock in enumerate(shocks))), 0)
    return jnp.round(jnp.maximum(mean + jnp.sqrt(demand.variance_ratio * mean) * last, 0)).astype(jnp.int32)


def _arrivals(key: Array, demand: Population, counts: Array, room: int) -> tuple[Array, Array]:
    """Give each passenger a frame by the booking curve, and a random place in that frame's queue."""
    frames, total = len(demand.arrived), jnp.minimum(counts.sum(), room)
    when, place = uniform_of(random.bits(key, (2, room), jnp.uint32))
    row = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=room)
    frame = (demand.arrived[:-1, row] < when[None]).sum(0, dtype=jnp.int32)
    sizes = jnp.zeros(frames, jnp.int32).at[frame].add(jnp.arange(room) < total)
    start = jnp.concatenate([jnp.zeros(1, jnp.int32), jnp.cumsum(sizes)])

    # Fisher and Yates's shuffle, inside out. It is several times faster than XLA's sort.
    def join(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        queue, end = state
        first, last = entry(start, entry(frame, k)), entry(end, entry(frame, k))
        swap = jnp.minimum(first + (entry(place, k) * (last - first + 1)).astype(jnp.int32), last)
        queue = with_entry(with_entry(queue, last, entry(queue, swap)), swap, entry(row, k))
        return queue, with_entry(end, entry(frame, k), last + 1)

    return start, lax.fori_loop(0, total, join, (jnp.zeros(room, jnp.int32), start))[0]
