"""What a network's products are worth to each leg that they use."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.valuation import Valuation
from fareadj_jax.runtime.threads import in_threads


class LegItems(NamedTuple):
    """The items (rows or increments) of some legs, leg by leg."""

    start: Ints  # of each leg
    item: Ints
    use: Ints
    value: Floats
    sellable: Flags


class LegProducts(NamedTuple):
    """The increments that legs gain from selling, leg by leg and frame by frame."""

    frames: int
    start: Ints
    item: Ints
    value: Floats
    demand: Floats

    @property
    def leg_start(self) -> Ints:
        return self.start[:: self.frames]

    def requests(self) -> Floats:
        return ragged.reduce_groups(np.add, self.demand, self.start).reshape(-1, self.frames)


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
        whole = value[item]
        worth = np.multiply(whole, share, out=whole, where=whole > -np.inf) - cost
        return LegItems(start, item, use, worth, np.asarray(sellable, bool))

    def by_frame(self, legs: slice, increments: Increments, frames: int) -> LegProducts:
        """Net of the costs. Putting whole cells in order is much faster than sorting their increments."""
        use = np.arange(self.start[legs.start], self.start[legs.stop])
        leg = ragged.owners(self.start[legs.start : legs.stop + 1])[self.sellable[use]]
        use = use[self.sellable[use]]
        first, end = (increments.path_cells[self.path[use] + shift] for shift in (0, 1))
        cell = ragged.spans(first, end - first)
        place = (
            np.repeat(leg.astype(np.int64) * frames, end - first)
            + increments.frame[increments.cell_start[cell]]
        )
        order = np.argsort(place, kind="stable")
        cell, use = cell[order], np.repeat(use, end - first)[order]
        counts = increments.cell_start[cell + 1] - increments.cell_start[cell]
        start = ragged.starts(
            np.bincount(place[order], counts, (legs.stop - legs.start) * frames).astype(int)
        )
        item = ragged.spans(increments.cell_start[cell], counts)
        value, demand = increments.value[item], increments.demand[item]
        if ((share := self.share[use]) != 1).any():
            value = np.maximum(value, 0) * np.repeat(share, counts)
        value -= np.repeat(self.cost[use], counts)
        kept = np.flatnonzero((value > 0) & (demand > 0))
        if len(kept) < len(item):
            start, item, value, demand = np.searchsorted(kept, start), item[kept], value[kept], demand[kept]
        return LegProducts(frames, start, item, value, demand)

    def products(self, increments: Increments, frames: int) -> LegProducts:
        """Of all the legs."""

        def gather(legs: slice) -> LegProducts:
            part = self.by_frame(legs, increments, frames)
            return part._replace(start=np.diff(part.start), item=part.item.astype(np.int32))

        parts = in_threads(
            "Gathering products", gather, ragged.slices(self.item_counts(increments.path_start))
        )
        counts, item, value, demand = map(np.concatenate, list(zip(*parts, strict=True))[1:])
        return LegProducts(frames, ragged.starts(counts), item, value, demand)


def leg_uses(network: Inventory, valuation: Valuation, among: Flags | None = None) -> LegUses:
    """If `among` flags some legs, the others are left with nothing to sell."""
    path, position = np.nonzero(network.path_legs >= 0)
    order = np.argsort(network.path_legs[path, position], kind="stable")
    path, position = path[order], position[order]
    leg = network.path_legs[path, position]
    sellable = network.full_legs_of_paths()[path] == (network.seats_left[leg] == 0)
    return LegUses(
        np.searchsorted(leg, np.arange(len(network.legs) + 1)),
        path,
        position,
        valuation.share[path, position],
        valuation.charge[path, position],
        sellable if among is None else sellable & among[leg],
    )
