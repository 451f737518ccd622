"""The Bellman recursion for all of a network's legs: tiled, and spread over cores and devices."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from fareadj_jax.arrays import Floats, Ints
from fareadj_jax.optimizers.gains import Gains
from fareadj_jax.optimizers.recursion import DISCRETE, POISSON, Scheme, State, advance, gain_of_lines
from fareadj_jax.parallel import ragged
from fareadj_jax.parallel.runtime import Hardware, core_count, in_threads
from fareadj_jax.parallel.tiles import Tile, plan_tiles

# In more stages than this, float32 rounds away the pull of a rare high fare on a bid price near it.
MOST_PLAIN_STAGES = 3_000


class BidPrices(NamedTuple):
    """`price[frame, start[leg] + x - 1]` is J(x) - J(x-1), for frame 0 alone or for all frames."""

    start: Ints
    price: Floats

    @property
    def revenue(self) -> Floats:
        """Each leg's J with all its seats."""
        return ragged.reduce_groups(np.add, self.price[0], self.start)


def solve_legs(
    gains: Gains, seats: Ints, steps: int | None, hardware: Hardware, *, all_frames: bool
) -> BidPrices:
    """Run the paper's recursion with `steps` periods a frame, or else its Poisson limit."""
    frames = gains.requests.shape[1]
    scheme = POISSON if steps is None else DISCRETE
    counts = gains.poisson_steps if steps is None else np.where(gains.requests > 0, steps, 0).astype(np.int32)
    stages = counts.sum(1) * len(scheme.move)
    lines = np.diff(gains.start).reshape(-1, frames).max(1)
    dtype = np.dtype(hardware.precision)
    long = (stages > MOST_PLAIN_STAGES) & (dtype == np.float32)
    devices = tuple(hardware.devices())
    on_cpu = devices[0].platform == "cpu"
    work = []
    for compensated in (True, False):
        legs = np.flatnonzero((long == compensated) & (seats > 0) & (stages > 0))
        tiles = plan_tiles(legs, seats[legs], lines[legs], stages[legs], devices=len(devices), on_cpu=on_cpu)
        work += [(tile, compensated) for tile in tiles]

    def solve(job: tuple[Tile, bool]) -> Floats:
        tile, compensated = job
        kernel = tile_kernel(scheme, tile.shape.seats, all_frames, compensated, devices)
        bids = np.asarray(kernel(*tile_arrays(gains, counts, tile, len(devices), dtype)))
        bids = bids[:frames, : len(tile.legs)]
        # Rounding must not make a price negative, or let it rise with the seats.
        bids = np.minimum.accumulate(np.maximum(bids, 0), axis=-1)
        return np.asarray(bids[:, np.arange(tile.shape.seats) < seats[tile.legs, None]])

    start = ragged.starts(seats)
    price = np.zeros((frames if all_frames else 1, start[-1]))
    # A second call waits behind the one that runs, so that no device idles while the host packs a tile.
    workers = max(core_count() // len(devices), 1) + 1 if on_cpu else 2
    for (tile, _), bids in zip(work, in_threads("Solving legs", solve, work, workers), strict=True):
        scale, top = (np.repeat(part[tile.legs], seats[tile.legs]) for part in (gains.scale, gains.top))
        price[:, ragged.spans(start[tile.legs], seats[tile.legs])] = np.minimum(bids * scale, top)
    return BidPrices(start, price)


def tile_arrays(gains: Gains, steps: Ints, tile: Tile, devices: int, dtype: Any) -> tuple[np.ndarray, ...]:
    """Lines [frames, lines, legs] and steps [frames, legs]. Padding has no steps."""
    frames, legs = steps.shape[1], len(tile.legs)
    shape = (int(ragged.size_class(np.array(frames), (16, 32))), tile.shape.lines, tile.shape.legs * devices)
    lines, counts = np.zeros((2, *shape), dtype), np.zeros((shape[0], shape[2]), np.int32)
    cell = tile.legs * frames + np.arange(frames)[:, None]
    index = gains.start[cell][:, None] + np.arange(tile.shape.lines)[:, None]
    demand = gains.demand.take(index, mode="clip") * (index < gains.start[cell + 1][:, None])
    lines[0, :frames, :, :legs] = np.cumsum(gains.value.take(index, mode="clip") * demand, axis=1)
    lines[1, :frames, :, :legs] = np.cumsum(demand, axis=1)
    counts[:frames, :legs] = steps[tile.legs].T
    return lines[0], lines[1], counts


@cache
def tile_kernel(
    scheme: Scheme, seats: int, all_frames: bool, compensated: bool, devices: tuple[Any, ...]
) -> Callable[..., Array]:
    """The compiled program, in which each device solves its own share of a tile's legs."""

    def solve(revenue: Array, demand: Array, steps: Array) -> Array:
        def frame(state: State, entry: tuple[Array, Array, Array]) -> tuple[State, Array | None]:
            state = advance(state, gain_of_lines(*entry[:2]), scheme, entry[2], entry[2].max())
            return state, state.bid if all_frames else None

        # Made from an input, so that it counts as varying between devices.
        zero = lax.broadcast_in_dim(revenue[0, 0] * 0, (steps.shape[1], seats), (0,))
        departure = State.at_departure(zero, compensated=compensated)
        now, every = lax.scan(frame, departure, (revenue, demand, steps), reverse=True)
        return now.bid[None] if every is None else every

    by_line, by_frame = PartitionSpec(None, None, "legs"), PartitionSpec(None, "legs")  # type: ignore[no-untyped-call]
    mesh = Mesh(np.array(devices), ("legs",))
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=(by_line, by_line, by_frame), out_specs=by_frame)
    options = {"xla_cpu_prefer_vector_width": 512} if devices[0].platform == "cpu" else None
    return jax.jit(sharded, compiler_options=options)
