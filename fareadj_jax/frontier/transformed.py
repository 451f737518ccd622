"""A network's demand after the transformation: all that optimisers and controls need."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fareadj_jax.base.arrays import Flags, Floats, Ints


class Increments(NamedTuple):
    """What each step along a frontier adds, as independent demand, ordered by path and frame."""

    path_start: Ints
    cell_start: Ints
    path_cells: Ints  # the first cell of each path
    frame: Ints
    value: Floats
    demand: Floats


class Corners(NamedTuple):
    """The efficient offer sets of the cells with logit or offers demand, by rising sales in each cell."""

    cell: Ints
    open_bits: NDArray[np.uint64]
    value: Floats
    added_demand: Floats
    demand: Floats
    revenue: Floats

    @classmethod
    def of(cls, cells: Ints, open_bits: NDArray[np.uint64], slope: Floats, demand: Floats) -> "Corners":
        """Keep the efficient entries of padded [cells, corners] arrays."""
        keep = (slope >= 0) & (demand > 0)
        totals = (np.cumsum(demand, axis=1), np.cumsum(np.maximum(slope, 0) * demand, axis=1))
        cell = cells[np.nonzero(keep)[0]]
        return cls(cell, open_bits[keep], slope[keep], demand[keep], totals[0][keep], totals[1][keep])

    @classmethod
    def joined(cls, parts: list["Corners"]) -> "Corners":
        empty = cls(np.zeros(0, int), np.zeros(0, np.uint64), *[np.zeros(0)] * 4)
        columns = [np.concatenate(column) for column in zip(empty, *parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return cls(*(column[order] for column in columns))


@dataclass(frozen=True)
class Classes:
    """A value and an independent demand for each row of the network."""

    value: Floats
    demand: Floats
    variance: Floats
    efficient: Flags
    price_demand: Floats  # the row's own, with its share of the sell-up curve


@dataclass(frozen=True)
class Transformed:
    classes: Classes  # nested, for class-level controls
    increments: Increments  # exact, for the DP and the LP
    corners: Corners
    nesting_loss: Floats  # for each cell
    greedy_cells: int  # too many classes to enumerate, so their frontier itself is approximate
