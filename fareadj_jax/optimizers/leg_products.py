"""What a network's products are worth to each leg that they use."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fareadj_jax.arrays import Flags, Floats, Ints
from fareadj_jax.frontier.transformed import Segments
from fareadj_jax.network import Network
from fareadj_jax.optimizers.lp import blocked_paths
from fareadj_jax.parallel import ragged


class LegItems(NamedTuple):
    """The items (rows or segments) of some legs, leg by leg."""

    start: Ints  # of each leg
    item: Ints
    use: Ints
    value: Floats
    sellable: Flags


class FrameItems(NamedTuple):
    """The segments of some legs, leg by leg and frame by frame, in runs that each belong to one use."""

    start: Ints  # of each leg's frames
    use: Ints  # of each run
    counts: Ints  # of each run
    item: Ints


@dataclass(frozen=True)
class LegUses:
    """Each pair of a leg and a path over it, by leg. To the leg, a value is `value * share - cost`."""

    start: Ints
    path: Ints
    position: Ints  # of the leg in the path
    share: Floats
    cost: Floats
    sellable: Flags  # no other leg of the path is full

    def item_counts(self, path_start: Ints) -> Ints:
        """How many items each leg has."""
        return np.diff(ragged.starts(np.diff(path_start)[self.path])[self.start])

    def items(self, legs: slice, path_start: Ints, value: Floats) -> LegItems:
        use = np.arange(self.start[legs.start], self.start[legs.stop])
        first = path_start[self.path[use]]
        counts = path_start[self.path[use] + 1] - first
        item = ragged.spans(first, counts)
        start = ragged.starts(counts)[self.start[legs.start : legs.stop + 1] - self.start[legs.start]]
        use, share, cost, sellable = (
            np.repeat(column, counts) for column in (use, self.share[use], self.cost[use], self.sellable[use])
        )
        return LegItems(start, item, use, value[item] * share - cost, np.asarray(sellable, bool))

    def by_frame(self, legs: slice, segments: Segments, frames: int) -> FrameItems:
        """The segments that these legs can sell. Sorting runs of them is much faster than sorting each."""
        use = np.arange(self.start[legs.start], self.start[legs.stop])
        leg = ragged.owners(self.start[legs.start : legs.stop + 1])[self.sellable[use]]
        use = use[self.sellable[use]]
        first, end = (segments.path_cells[self.path[use] + shift] for shift in (0, 1))
        cell = ragged.spans(first, end - first)
        place = (
            np.repeat(leg.astype(np.int64) * frames, end - first) + segments.frame[segments.cell_start[cell]]
        )
        order = np.argsort(place, kind="stable")
        cell, use = cell[order], np.repeat(use, end - first)[order]
        counts = segments.cell_start[cell + 1] - segments.cell_start[cell]
        start = ragged.starts(
            np.bincount(place[order], counts, (legs.stop - legs.start) * frames).astype(int)
        )
        return FrameItems(start, use, counts, ragged.spans(segments.cell_start[cell], counts))


def leg_uses(network: Network, displacement_cost: Floats | None) -> LegUses:
    """Charge each leg the *other* legs' displacement costs or, with none given, prorate fares equally."""
    path, position = np.nonzero(network.path_legs >= 0)
    order = np.argsort(network.path_legs[path, position], kind="stable")
    path, position = path[order], position[order]
    leg = network.path_legs[path, position]
    if displacement_cost is None:
        share, cost = 1 / (network.path_legs >= 0).sum(1)[path], np.zeros(len(path))
    else:
        others = np.arange(network.path_legs.shape[1]) != position[:, None]
        share, cost = np.ones(len(path)), (network.over_legs(displacement_cost)[path] * others).sum(1)
    sellable = blocked_paths(network)[path] == (network.seats_left[leg] == 0)
    return LegUses(
        np.searchsorted(leg, np.arange(len(network.legs) + 1)), path, position, share, cost, sellable
    )
