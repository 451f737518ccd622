"""A booking history as dense blocks of a few padded shapes.

A *cell* is one path in one frame and a *product* is one class of a cell, as in the `products` table.
Padding, missing rows and frames still to come look like a closed class, so they say nothing about demand.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints

# Compiling a program for one more shape takes about this long, in the nanoseconds of `_work`.
WORTH_A_SHAPE = 2e9
BLOCK_WORK = 1e8
MOST_PATHS_IN_BLOCK = 64


class BlockShape(NamedTuple):
    frames: int
    classes: int
    departures: int
    varied: int  # 1 when fares differ between departures, or a class is open for part of a frame

    @property
    def paths(self) -> int:
        """In a full block."""
        return int(np.clip(BLOCK_WORK / _work(np.array(self)), 1, MOST_PATHS_IN_BLOCK))


class Block(NamedTuple):
    """Paths of one shape. Arrays are [paths, frames, classes, departures], earliest and dearest first."""

    shape: BlockShape
    paths: Ints
    bookings: NDArray[np.float32]
    open_share: NDArray[np.float32]
    fare: Floats  # the last axis has one entry unless the shape is varied
    product: Ints  # [paths, frames, classes]: the index among the history's products, or -1
    observed: Flags  # [paths, frames, departures]: the frame is over, and the history tells of it
    dates: NDArray[np.datetime64] | None  # [paths, departures], rising, then NaT. None if they have no dates
    departure: Ints  # [paths, departures]: numbers that all paths share, rising, then -1


@dataclass(frozen=True)
class History:
    """Products are ordered by path, frame and falling fare."""

    days_prior: Floats  # of all paths' frames, falling
    departures: Ints  # how many each path has with a frame observed
    path: Ints  # of each product, as are the rest
    frame: Ints
    fare_class: Ints
    fare: Floats  # the mean over departures
    varies: Flags  # the fare differs between departures
    exposure: Floats  # the departures for which it was open
    bookings: Floats
    observations: Ints  # the departures for which its frame was observed
    blocks: list[Block]
    market: Ints | None = None  # of each path: a number that a market's paths in one cabin share, or -1

    def without_unseen_frames(self) -> "History":
        """A frame that no path has seen is not in the tables, where the one before it takes its days."""
        seen = np.bincount(self.frame, minlength=len(self.days_prior)) > 0
        return replace(self, days_prior=self.days_prior[seen], frame=(seen.cumsum() - 1)[self.frame])

    def over_block(self, block: Block, per_product: Floats | Ints, padding: float) -> Floats:
        """Lay out a number for each product as [paths, frames, classes]."""
        return np.where(block.product >= 0, per_product[block.product], float(padding))


def filled(block: Block, array: NDArray[np.generic]) -> NDArray[np.generic]:
    """Pad the first axis to a full block, so that the last block of a shape needs no program of its own."""
    missing = block.shape.paths - len(array)
    return np.pad(array, [(0, missing)] + [(0, 0)] * (array.ndim - 1), "edge") if missing else array


def plan_shapes(needed: Ints) -> tuple[list[BlockShape], Ints]:
    """A few shapes that hold every path, and each path's. `needed` is [paths, the fields of `BlockShape`]."""
    needed = needed.copy()
    needed[:, 2] = ragged.size_class(needed[:, 2], (8, 16, 32))
    kinds, kind, counts = np.unique(needed, axis=0, return_inverse=True, return_counts=True)
    shapes, members, home = np.zeros((0, 4), int), np.zeros(0), np.zeros(len(kinds), int)
    for k in np.argsort(-_work(kinds), kind="stable"):
        merged = np.maximum(shapes, kinds[k])
        waste = (members + counts[k]) * _work(merged) - members * _work(shapes) - counts[k] * _work(kinds[k])
        if waste.min(initial=np.inf) < WORTH_A_SHAPE:
            home[k] = waste.argmin()
            shapes[home[k]] = merged[home[k]]
            members[home[k]] += counts[k]
        else:
            home[k] = len(shapes)
            shapes, members = np.vstack([shapes, kinds[k]]), np.append(members, counts[k])
    return [BlockShape(*shape) for shape in shapes.tolist()], home[kind.ravel()]


def _work(shape: Ints) -> Floats:
    """Roughly the nanoseconds that calibrating a path takes."""
    frames, classes, departures, varied = np.moveaxis(shape, -1, 0).astype(float)
    unknowns = frames * (classes + 2)
    rows = frames * classes * departures
    return np.asarray(20 * (rows * (3 + 12 * varied) + unknowns**2 * (5 + (departures + unknowns) / 30)))
