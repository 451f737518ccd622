"""Sorting legs into tiles of a few padded shapes.

A *group* is a few legs of like size that are solved side by side, and it fits a processor's first cache.
A *block* is a fixed number of products for each leg of a group, and a frame takes as many blocks as it
needs. A *tile* is the groups of one call. Loops run over what a tile really holds, so its shape depends
on little but the seats: one ferry pads no aircraft, and tomorrow's network needs no new program.

An accelerator instead gets one group of thousands of legs, whose blocks are wide enough for a whole frame.
"""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Ints

# Rows of a power of two in length are slow: they collide in the cache.
SEATS = (48, 80, 112, 160, 208, 272, 336, 432, 560, 1040, 2064, 5008)
COARSE_SEATS = (48, 208, 560, 1040, 5008)
# A shape of its own must save about the time that loading its program takes, in seats x blocks x stages.
WORTH_A_SHAPE = 3e8
CPU_ENTRIES, CPU_LINES, CPU_GROUPS, CPU_BLOCKS = 1664, 10, 32, 512  # ten lines fill the vector registers
ACCELERATOR_ENTRIES, ACCELERATOR_LINES = 1 << 22, (10, 16, 32, 64, 128)
MOST_LINES = ACCELERATOR_LINES[-1]


class TileShape(NamedTuple):
    legs: int  # in a group
    seats: int
    lines: int  # products in a block
    groups: int
    blocks: int
    steps: int = 0  # over the whole horizon, where the program has that fixed


class Tile(NamedTuple):
    shape: TileShape
    legs: Ints  # [groups, shape.legs]; the last group repeats a leg to fill up
    blocks: Ints  # [groups, frames]


def plan_tiles(
    legs: Ints, seats: Ints, products: Ints, stages: Ints, *, devices: int, on_cpu: bool
) -> list[list[Tile]]:
    """Calls of one tile for each device, or fewer. The longest come first, so that workers end together.

    `seats` and `stages` are by leg, and `products` is [legs, frames].
    """
    if on_cpu:
        return _calls(legs, seats, products, stages, CPU_LINES, devices, on_cpu)
    widths = ragged.size_class(np.minimum(products[legs].max(1, initial=0), MOST_LINES), ACCELERATOR_LINES)
    return [
        call
        for lines in np.unique(widths)[::-1].tolist()
        for call in _calls(legs[widths == lines], seats, products, stages, lines, devices, on_cpu)
    ]


def with_fixed_steps(tiles: list[Tile], steps: Ints) -> list[Tile]:
    """Fix the length of a call that is one group with one block a frame. `steps` is [legs, frames]."""
    if tiles[0].shape.groups > 1 or any(tile.blocks.max() > 1 for tile in tiles):
        return tiles
    longest = max(np.maximum(steps[tile.legs[0]].max(0), 1).sum() for tile in tiles)
    unit = 1 << max(int(longest).bit_length() - 4, 3)  # so that at most an eighth of a long loop is idle
    shape = tiles[0].shape._replace(steps=int(-(-longest // unit) * unit))
    return [tile._replace(shape=shape) for tile in tiles]


def _calls(
    legs: Ints, seats: Ints, products: Ints, stages: Ints, lines: int, devices: int, on_cpu: bool
) -> list[list[Tile]]:
    blocks = np.maximum(-(-products[legs] // lines), 1)
    depth = blocks.mean(1)
    work = depth * stages[legs]
    fine, coarse = (ragged.size_class(seats[legs], sizes) for sizes in (SEATS, COARSE_SEATS))
    padded = np.where(np.bincount(fine, (coarse - fine) * work)[fine] > WORTH_A_SHAPE, fine, coarse)
    calls = []
    for width in np.unique(padded).tolist():
        members = np.flatnonzero(padded == width)
        members = members[np.lexsort((-work[members], -depth[members].round()))]
        rows = max(1, CPU_ENTRIES // width)
        if not on_cpu:
            fitting = ACCELERATOR_ENTRIES // max(width, int(blocks[members].max(0).sum()) * lines // 4)
            rows = min(
                1 << max(fitting.bit_length() - 1, 0), 1 << ((len(members) - 1) // devices).bit_length()
            )
        groups = members.take(np.arange(-(-len(members) // rows) * rows), mode="clip").reshape(-1, rows)
        needed = blocks[groups].max(1)
        room = int(ragged.size_class(needed.sum(1).max(), (CPU_BLOCKS if on_cpu else 16,)))
        shape = TileShape(rows, width, lines, CPU_GROUPS if on_cpu else 1, room)
        cuts = _cuts(needed.sum(1), shape, devices)
        for first in range(0, len(cuts), devices):
            tiles = [Tile(shape, legs[groups[cut]], needed[cut]) for cut in cuts[first : first + devices]]
            calls.append((width * work[groups[cuts[first]]].sum(), tiles))
    return [tiles for _, tiles in sorted(calls, key=lambda call: -call[0])]


def _cuts(blocks: Ints, shape: TileShape, devices: int) -> list[slice]:
    """Consecutive groups that fit the shape, in enough parts to keep a few workers busy."""
    start, most = ragged.starts(blocks), min(shape.groups, -(-len(blocks) // (4 * devices)))
    cuts, begin = [], 0
    while begin < len(blocks):
        end = min(int(np.searchsorted(start, start[begin] + shape.blocks, side="right")) - 1, begin + most)
        cuts.append(slice(begin, end))
        begin = end
    return cuts
