"""Sorting legs into tiles of a few padded shapes.

A tile fits a processor's cache, and legs of like size and length share one, so that one ferry does not
pad ten thousand aircraft. The shapes are few and fixed, so that tomorrow's network needs no new program.
"""

from typing import NamedTuple

import numpy as np

from fareadj_jax.arrays import Ints
from fareadj_jax.parallel import ragged

# Rows of a power of two in length are slow: they collide in the cache.
SEATS, COARSE_SEATS = (
    (16, 48, 80, 112, 160, 208, 272, 336, 432, 560, 1040, 2064, 5008),
    (48, 208, 560, 1040, 5008),
)
LINES, COARSE_LINES = (6, 10, 16, 24, 32, 40, 48, 64, 96, 128), (10, 24, 64, 128)
CPU_ENTRIES = 26_624
LONG_ENTRIES = 6_656  # legs with very many steps are rare, and padding beside them is dear
ACCELERATOR_ENTRIES = 1 << 22
# A shape of its own must save about the time that loading its program takes, in units of `_work`.
WORTH_A_SHAPE = 1e9


class Shape(NamedTuple):
    legs: int
    seats: int
    lines: int


class Tile(NamedTuple):
    """`legs` fills the shape once for each device, or less."""

    shape: Shape
    legs: Ints


def plan_tiles(
    legs: Ints, seats: Ints, lines: Ints, steps: Ints, *, devices: int, on_cpu: bool, long: bool = False
) -> list[Tile]:
    """Tiles for these legs, the longest first so that the workers finish together."""
    fine = np.stack([ragged.size_class(seats, SEATS), ragged.size_class(lines, LINES)])
    coarse = np.stack([ragged.size_class(seats, COARSE_SEATS), ragged.size_class(lines, COARSE_LINES)])
    group = np.unique(fine[0] << 32 | fine[1], return_inverse=True)[1]
    saving = np.bincount(group, _work(coarse, steps) - _work(fine, steps))
    padded = np.where(saving[group] > WORTH_A_SHAPE, fine, coarse)
    order = np.lexsort((-steps, *padded))
    edges = ragged.run_starts(*padded[:, order])
    tiles = []
    for members in np.split(order, edges[1:-1]) if len(order) else []:
        width, depth = padded[:, members[0]].tolist()
        rows = max(1, (LONG_ENTRIES if long else CPU_ENTRIES) // width)
        if not on_cpu:
            rows = min(ACCELERATOR_ENTRIES // width, 1 << (-(-len(members) // devices) - 1).bit_length())
        for begin in range(0, len(members), rows * devices):
            tile = Tile(Shape(rows, width, depth), legs[members[begin : begin + rows * devices]])
            tiles.append((rows * width * (depth + 4.0) * steps[members[begin]], tile))
    return [tile for _, tile in sorted(tiles, key=lambda entry: -entry[0])]


def _work(shape: Ints, steps: Ints) -> np.ndarray:
    """Multiply-adds, counting a stage's other arithmetic as four lines."""
    return np.asarray(shape[0] * (shape[1] + 4.0) * steps)
