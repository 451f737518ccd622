"""The Bellman recursion for all of a network's legs: tiled, and spread over cores, devices and hosts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.dp.kernel import Packed, pack, pack_states, tile_kernel
from fareadj_jax.optimizers.dp.leg_demand import LegDemand
from fareadj_jax.optimizers.dp.recursion import DISCRETE, POISSON, Scheme
from fareadj_jax.runtime.devices import Hardware, works_by_core
from fareadj_jax.runtime.hosts import team
from fareadj_jax.runtime.threads import core_count, for_each
from fareadj_jax.runtime.tiles import MOST_LINES, Tile, plan_tiles, with_fixed_steps

Steps: TypeAlias = int | Ints | None  # periods in every frame, or in each; None for Poisson arrivals

# In more stages than this, float32 rounds away the pull of a rare high fare on a bid price near it.
MOST_PLAIN_STAGES = 3_000


class BidPrices(NamedTuple):
    """`price[frame, start[leg] + x - 1]` is J(x) - J(x-1), for frame 0 alone or for all frames."""

    start: Ints
    price: Floats
    # Where bookings may cancel, x counts down to the most bookings, and goes beyond the seats left now.
    left: Ints | None = None
    added: Floats | None = None  # the revenue that future sales add

    @property
    def revenue(self) -> Floats:
        """Each leg's J with all its seats."""
        return ragged.reduce_groups(np.add, self.price[0], self.start) if self.added is None else self.added

    @property
    def seats_left(self) -> Ints:
        return np.diff(self.start) if self.left is None else self.left

    @property
    def next_seat(self) -> Floats:
        """Each leg's price now, or 0 if it has no seats."""
        left = self.seats_left
        return np.where(left > 0, np.append(0.0, self.price[0])[self.start[:-1] + left], 0)


@dataclass(frozen=True)
class Plan:
    """The calls that solve this process's share of the legs. They suit any values for the same products."""

    scheme: Scheme
    start: Ints  # of the products, by leg and frame
    steps: Ints  # [legs, frames]
    calls: list[tuple[list[Tile], bool]]  # and whether rounding is compensated
    devices: tuple[Any, ...]
    dtype: np.dtype[Any]
    host: Ints  # of each leg
    states: HeldStates | None = None

    def run(
        self, stage: str, value: Floats, demand: Floats, work: Callable[[list[Tile], bool, Packed], None]
    ) -> None:
        columns = np.zeros((2, len(value) + MOST_LINES), self.dtype)
        columns[0, : len(value)], columns[1, : len(value)] = value, demand
        windows = list(sliding_window_view(columns, MOST_LINES, axis=1))

        def call(job: tuple[list[Tile], bool]) -> None:
            states = self.states and pack_states(self.states, job[0], len(self.devices), self.dtype)
            work(
                *job, pack(self.start, windows, self.steps, job[0], len(self.devices))._replace(states=states)
            )

        # A second call waits behind the one that runs, so that no device idles while the host packs a tile.
        running = max(core_count() // len(self.devices), 1) if works_by_core(self.devices[0]) else 1
        for_each(stage, call, self.calls, running + 1)

    def gather(self, results: Floats, counts: Ints) -> None:
        """Fill in the other processes' legs, each of which has `counts` entries in the last axis."""
        if (hosts := team.get()).size > 1:
            owner = np.repeat(self.host, counts)
            for rank, share in enumerate(hosts.exchange(results[..., owner == hosts.rank])):
                results[..., owner == rank] = share


def plan_legs(
    start: Ints,
    steps: Ints,
    seats: Ints,
    scheme: Scheme,
    hardware: Hardware,
    states: HeldStates | None = None,
) -> Plan:
    """With `states`, the seats only say which legs to solve."""
    if states:
        seats, steps = (states.highest + 1) * (seats > 0), steps.copy()
        steps[:, 0] = np.maximum(steps[:, 0], 1)  # a leg with nothing to sell still has its cost of denials
    stages = steps.sum(1) * len(scheme.move)
    dtype, devices, hosts = np.dtype(hardware.precision), tuple(hardware.devices()), team.get()
    long = (stages > MOST_PLAIN_STAGES) & (dtype == np.float32)
    # Dealing legs by size gives the hosts like shares, from numbers on which they all agree.
    host = np.argsort(np.argsort(seats, kind="stable")) % hosts.size
    calls, sizes = [], (seats, np.diff(start).reshape(steps.shape), stages)
    for compensated in (True, False):
        legs = np.flatnonzero((long == compensated) & (seats > 0) & (stages > 0) & (host == hosts.rank))
        planned = plan_tiles(legs, *sizes, devices=len(devices), on_cpu=works_by_core(devices[0]))
        calls += [(with_fixed_steps(tiles, steps), compensated) for tiles in planned]
    return Plan(scheme, start, steps, calls, devices, dtype, host, states)


def time_grid(requests: Floats, poisson_steps: Ints, steps: Steps) -> tuple[Ints, Scheme]:
    """The steps [legs, frames] of the paper's recursion, or else of its Poisson limit."""
    if steps is None:
        return poisson_steps, POISSON
    return np.where(requests > 0, steps, 0).astype(np.int32), DISCRETE


def solve_legs(
    products: LegDemand, seats: Ints, steps: Steps, hardware: Hardware, *, all_frames: bool
) -> BidPrices:
    counts, scheme = time_grid(products.requests, products.poisson_steps, steps)
    plan, states = (
        plan_legs(products.start, counts, seats, scheme, hardware, products.states),
        products.states,
    )
    columns = (states.highest + 1) * (seats > 0) if states else seats
    start, frames = ragged.starts(columns), counts.shape[1] if all_frames else 1
    price = np.zeros((frames, start[-1]))

    def solve(tiles: list[Tile], compensated: bool, packed: Packed) -> None:
        shape = tiles[0].shape
        solved = np.asarray(tile_kernel(shape, scheme, all_frames, compensated, plan.devices)(packed))
        for tile, slots in zip(tiles, solved, strict=False):
            by_group = slots[: len(tile.legs) * frames].reshape(-1, frames, shape.legs, shape.seats)
            bids, legs = by_group[:, ::-1].swapaxes(0, 1).reshape(frames, -1, shape.seats), tile.legs.ravel()
            if states:
                bids = bids * products.scale[legs, None]
            else:  # rounding must not take a price out of its range, or let it rise with the seats
                bids = np.minimum.accumulate(np.maximum(bids, 0), axis=-1) * products.scale[legs, None]
                np.minimum(bids, products.top[legs, None], out=bids)
            real = np.arange(shape.seats) < columns[legs, None]
            places = ragged.spans(start[legs], columns[legs])
            for frame, prices in enumerate(bids):
                price[frame][places] = prices[real]

    plan.run("Solving legs", products.value, products.demand, solve)
    plan.gather(price, columns)
    return _for_sale(states, start, price) if states else BidPrices(start, price)


def _for_sale(states: HeldStates, start: Ints, columns: Floats) -> BidPrices:
    """The prices of the states in which a leg may sell, and its revenue."""
    is_solved = np.diff(start) > 0
    counts, later = states.most * is_solved, (states.held + 1) * is_solved
    sums = ragged.reduce_groups(
        np.add, columns[0, ragged.spans(start[1:] - later, later)], ragged.starts(later)
    )
    price = np.maximum(columns[:, ragged.spans(start[1:] - 1 - counts, counts)], 0)
    return BidPrices(ragged.starts(counts), price, states.left * is_solved, states.revenue(sums) * is_solved)
