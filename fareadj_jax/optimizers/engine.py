"""The Bellman recursion for all of a network's legs: tiled, and spread over cores, devices and hosts."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from fareadj_jax.arrays import Floats, Ints
from fareadj_jax.optimizers.gains import Gains
from fareadj_jax.optimizers.recursion import DISCRETE, POISSON, Scheme, State, advance, gain_of_products
from fareadj_jax.parallel import ragged
from fareadj_jax.parallel.hosts import team
from fareadj_jax.parallel.runtime import CPU_OPTIONS, Hardware, core_count, for_each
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
    hosts = team.get()
    # Dealing legs by size gives the hosts like shares, from numbers on which they all agree.
    host = np.argsort(np.argsort(seats, kind="stable")) % hosts.size
    work = []
    for compensated in (True, False):
        legs = np.flatnonzero((long == compensated) & (seats > 0) & (stages > 0) & (host == hosts.rank))
        sizes = (seats[legs], lines[legs], stages[legs])
        tiles = plan_tiles(legs, *sizes, devices=len(devices), on_cpu=on_cpu, long=compensated)
        work += [(tile, compensated) for tile in tiles]
    start = ragged.starts(seats)
    price = np.zeros((frames if all_frames else 1, start[-1]))

    def solve(job: tuple[Tile, bool]) -> None:
        (shape, legs), compensated = job
        kernel = tile_kernel(scheme, shape.seats, all_frames, compensated, devices)
        bids = np.asarray(kernel(*tile_arrays(gains, counts, job[0], len(devices), dtype)))[
            :frames, : len(legs)
        ]
        # Rounding must not take a price out of its range, or let it rise with the seats.
        bids = np.minimum.accumulate(np.maximum(bids, 0), axis=-1) * gains.scale[legs, None]
        np.minimum(bids, gains.top[legs, None], out=bids)
        real = np.arange(shape.seats) < seats[legs, None]
        places = ragged.spans(start[legs], seats[legs])
        for frame, prices in enumerate(bids):
            price[frame][places] = prices[real]

    # A second call waits behind the one that runs, so that no device idles while the host packs a tile.
    for_each("Solving legs", solve, work, max(core_count() // len(devices), 1) + 1 if on_cpu else 2)
    if hosts.size > 1:
        owner = np.repeat(host, seats)
        for rank, share in enumerate(hosts.exchange(price[:, owner == hosts.rank])):
            price[:, owner == rank] = share
    return BidPrices(start, price)


def tile_arrays(gains: Gains, steps: Ints, tile: Tile, devices: int, dtype: Any) -> tuple[np.ndarray, ...]:
    """Values and demands [frames, lines, legs], and steps [frames, legs]. Padding has no demand."""
    frames, legs = steps.shape[1], len(tile.legs)
    shape = (int(ragged.size_class(np.array(frames), (16, 32))), tile.shape.lines, tile.shape.legs * devices)
    (value, demand), counts = np.zeros((2, *shape), dtype), np.zeros((shape[0], shape[2]), np.int32)
    cell = tile.legs * frames + np.arange(frames)[:, None]
    index = gains.start[cell][:, None] + np.arange(tile.shape.lines)[:, None]
    value[:frames, :, :legs] = gains.value.take(index, mode="clip")
    demand[:frames, :, :legs] = gains.demand.take(index, mode="clip")
    demand[:frames, :, :legs] *= index < gains.start[cell + 1][:, None]
    counts[:frames, :legs] = steps[tile.legs].T
    return value, demand, counts


@cache
def tile_kernel(
    scheme: Scheme, seats: int, all_frames: bool, compensated: bool, devices: tuple[Any, ...]
) -> Callable[..., Array]:
    """The compiled program, in which each device solves its own share of a tile's legs."""

    def solve(value: Array, demand: Array, steps: Array) -> Array:
        def frame(state: State, entry: tuple[Array, Array, Array]) -> tuple[State, Array | None]:
            state = advance(state, gain_of_products(*entry[:2]), scheme, entry[2], entry[2].max())
            return state, state.bid if all_frames else None

        # Made from an input, so that it counts as varying between devices.
        zero = lax.broadcast_in_dim(value[0, 0] * 0, (steps.shape[1], seats), (0,))
        departure = State.at_departure(zero, compensated=compensated)
        now, every = lax.scan(frame, departure, (value, demand, steps), reverse=True)
        return now.bid[None] if every is None else every

    by_line, by_frame = PartitionSpec(None, None, "legs"), PartitionSpec(None, "legs")  # type: ignore[no-untyped-call]
    mesh = Mesh(np.array(devices), ("legs",))
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=(by_line, by_line, by_frame), out_specs=by_frame)
    return jax.jit(sharded, compiler_options=CPU_OPTIONS if devices[0].platform == "cpu" else None)
