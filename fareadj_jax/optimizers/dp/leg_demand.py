"""Each leg's products in each frame, by falling value, as the recursion takes them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.optimizers.dp.aggregation import aggregated
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.dp.time_steps import LEVELS, steps_for_rates
from fareadj_jax.optimizers.leg_products import LegUses
from fareadj_jax.runtime.threads import in_threads

MOST_EXACT = 20  # a frame with no more products than this keeps them all


class LegDemand(NamedTuple):
    """Products leg by leg and frame by frame. Values are shares of the leg's `scale`."""

    start: Ints  # [legs * frames + 1]
    value: Floats
    demand: Floats
    scale: Floats  # [legs]: a power of two, so that dividing by it rounds nothing
    top: Floats  # [legs]: the highest value with demand, in currency
    requests: Floats  # [legs, frames]
    poisson_steps: Ints  # [legs, frames]
    states: HeldStates | None = None  # where bookings may cancel or fail to show

    def with_states(self, states: HeldStates) -> "LegDemand":
        steps = states.steps(self.requests, self.poisson_steps, self.top)
        return self._replace(states=states.scaled(self.scale), poisson_steps=steps)

    def sliced(self, frame: Ints, share: Floats) -> "LegDemand":
        """Each of these shares of a frame as a frame of its own."""
        legs, frames = self.requests.shape
        leg_frame = (np.arange(legs)[:, None] * frames + frame).ravel()
        counts = np.diff(self.start)[leg_frame]
        item = ragged.spans(self.start[leg_frame], counts)
        return self._replace(
            start=ragged.starts(counts),
            value=self.value[item],
            demand=self.demand[item] * np.repeat(np.tile(share, legs), counts),
            requests=self.requests[:, frame] * share,
            poisson_steps=np.ceil(self.poisson_steps[:, frame] * share).astype(np.int32),
            states=self.states and self.states._replace(hazard=self.states.hazard[:, frame] * share),
        )


def gather_leg_demand(increments: Increments, uses: LegUses, frames: int, *, pool: bool = True) -> LegDemand:
    def gather(legs: slice) -> LegDemand:
        _, start, _, value, demand = uses.by_frame(legs, increments, frames)
        return leg_demand_of(start, value, demand, frames, pool=pool)

    return joined(gather, uses.item_counts(increments.path_start))


def joined(gather: Callable[[slice], LegDemand], counts: Ints) -> LegDemand:
    """Gather a few legs at a time, by their counts of products, so that memory stays bounded."""
    parts = list(in_threads("Gathering products", gather, ragged.slices(counts, 2 * ragged.BLOCK)))
    start = ragged.starts(np.concatenate([np.diff(part.start) for part in parts]))
    return LegDemand._make([start, *map(np.concatenate, list(zip(*parts, strict=True))[1:-1]), None])


def leg_demand_of(start: Ints, value: Floats, demand: Floats, frames: int, *, pool: bool) -> LegDemand:
    """From positive values and demands, leg by leg and frame by frame, and in any order within a frame."""
    top = ragged.reduce_groups(np.maximum, value, start[::frames])
    requests = ragged.reduce_groups(np.add, demand, start).reshape(-1, frames)
    if pool and np.diff(start).max() > MOST_EXACT:
        start, value, demand = _with_aggregates(start, value, demand, top, requests)
    order = ragged.order_within(start, -value)
    value, demand = value[order], demand[order]
    steps, scale = poisson_grid(start, value, demand, frames, top), np.ldexp(1.0, np.frexp(top)[1])
    return LegDemand(
        start, value / np.repeat(scale, np.diff(start[::frames])), demand, scale, top, requests, steps
    )


def poisson_grid(start: Ints, value: Floats, demand: Floats, frames: int, top: Floats | None = None) -> Ints:
    """The steps [legs, frames] that the Poisson limit needs."""
    top = ragged.reduce_groups(np.maximum, value, start[::frames]) if top is None else top
    leg_frame = ragged.owners(start)
    rates = _band_rates(leg_frame, value / top[leg_frame // frames], demand, (len(top), frames))
    return steps_for_rates(rates).astype(np.int32)


def _band_rates(leg_frame: Ints, value: Floats, demand: Floats, shape: tuple[int, ...]) -> Floats:
    """The rates that `steps_for_rates` takes. A product counts in part for the band that it lies in."""
    height = value * LEVELS
    whole = np.minimum(height.astype(int), LEVELS - 1)
    slot, size = leg_frame * (LEVELS + 1) + whole, np.prod(shape) * (LEVELS + 1)
    part = demand * (height - whole)
    added = np.bincount(slot, demand - part, size) + np.bincount(slot + 1, part, size)
    return np.cumsum(added.reshape(*shape, -1)[..., ::-1], axis=-1, dtype=float)[..., ::-1]


def _with_aggregates(
    start: Ints, value: Floats, demand: Floats, top: Floats, requests: Floats
) -> tuple[Ints, Floats, Floats]:
    counts = np.diff(start)
    narrow, wide = np.flatnonzero(counts <= MOST_EXACT), np.flatnonzero(counts > MOST_EXACT)
    own = ragged.spans(start[narrow], counts[narrow])
    parts = [
        (narrow, counts[narrow], value[own], demand[own]),
        *aggregated(wide, start, value, demand, top, requests),
    ]
    leg_frames, sizes, value, demand = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(leg_frames)
    item = ragged.spans(ragged.starts(sizes)[order], sizes[order])
    return ragged.starts(sizes[order]), value[item], demand[item]
