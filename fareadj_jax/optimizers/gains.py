"""Each leg's products in each frame, by falling value: the lines of its gain function.

A hub leg has hundreds of products a frame, and the recursion pays for every one at every seat and step.
So neighbours in value are pooled at their mean. That keeps the gain g(b) exact outside a pool's range of
values. Inside it, with A the frame's requests that are worth more (plus 1 / frames) and N the like number
from then to departure, g falls by at most `POOLING_ERROR * top value * A / sqrt(1 + N / 4)`. The form
comes from the recursion: such a loss adds up over N sales and is shared among about sqrt(N) seats.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.arrays import Flags, Floats, Ints, compiled
from fareadj_jax.frontier.transformed import Segments
from fareadj_jax.optimizers.leg_products import LegUses
from fareadj_jax.optimizers.time_steps import LEVELS, steps_for_rates
from fareadj_jax.parallel import ragged
from fareadj_jax.parallel.runtime import in_threads

MOST_EXACT = 16  # a frame with no more products than this keeps them all
POOLING_ERROR = 2e-4
SCAN_WIDTHS = (64, 256, 1024)
SCAN_ENTRIES = 1 << 15


class Gains(NamedTuple):
    """Products leg by leg and frame by frame. Values are shares of the leg's `scale`."""

    start: Ints  # [legs * frames + 1]
    value: Floats
    demand: Floats
    scale: Floats  # [legs]: a power of two, so that dividing by it rounds nothing
    top: Floats  # [legs]: the highest value with demand, in currency
    requests: Floats  # [legs, frames]
    poisson_steps: Ints  # [legs, frames]


def leg_gains(segments: Segments, uses: LegUses, frames: int, *, pool: bool = True) -> Gains:
    def gather(legs: slice) -> Gains:
        items = uses.items(legs, segments.path_start, segments.value)
        demand = segments.demand[items.item]
        kept = np.flatnonzero((items.value > 0) & (demand > 0) & items.sellable)
        leg = ragged.owners(np.searchsorted(kept, items.start))
        cell = leg * frames + segments.frame[items.item[kept]]
        return gains_of(cell, items.value[kept], demand[kept], (legs.stop - legs.start, frames), pool=pool)

    parts = list(
        in_threads("Gathering products", gather, ragged.slices(uses.item_counts(segments.path_start)))
    )
    start = ragged.starts(np.concatenate([np.diff(part.start) for part in parts]))
    return Gains(start, *(np.concatenate(column) for column in list(zip(*parts, strict=True))[1:]))


def gains_of(cell: Ints, value: Floats, demand: Floats, shape: tuple[int, int], *, pool: bool) -> Gains:
    """From positive values and demands in any order. `cell` is `leg * frames + frame`."""
    legs, frames = shape
    start = ragged.starts(np.bincount(cell, minlength=legs * frames))
    if (cell[1:] < cell[:-1]).any():
        # Numpy sorts 16-bit keys by radix, which is several times faster.
        order: Ints = np.argsort(cell.astype(np.min_scalar_type(legs * frames)), kind="stable")
        value, demand = value[order], demand[order]
    order = ragged.order_within(start, -value)
    value, demand = value[order], demand[order]
    top = ragged.reduce_groups(np.maximum, value, start[::frames])
    requests = ragged.reduce_groups(np.add, demand, start).reshape(shape)
    if pool and np.diff(start).max() > MOST_EXACT:
        start, value, demand = _pooled(start, value, demand, top, requests)
    cell = ragged.owners(start)
    leg = cell // frames
    steps = steps_for_rates(_band_rates(cell, value / top[leg], demand, shape)).astype(np.int32)
    scale = np.ldexp(1.0, np.frexp(top)[1])
    return Gains(start, value / scale[leg], demand, scale, top, requests, steps)


def _band_rates(cell: Ints, value: Floats, demand: Floats, shape: tuple[int, int]) -> Floats:
    """The rates that `steps_for_rates` takes. A product counts in part for the band that it lies in."""
    height = value * LEVELS
    whole = np.minimum(height.astype(int), LEVELS - 1)
    slot, part, size = cell * (LEVELS + 1) + whole, demand * (height - whole), np.prod(shape) * (LEVELS + 1)
    added = np.bincount(slot, demand - part, size) + np.bincount(slot + 1, part, size)
    return np.cumsum(added.reshape(*shape, -1)[..., ::-1], axis=-1, dtype=float)[..., ::-1]


def _pooled(
    start: Ints, value: Floats, demand: Floats, top: Floats, requests: Floats
) -> tuple[Ints, Floats, Floats]:
    counts, frames = np.diff(start), requests.shape[1]
    # How many frames like this one are still to come.
    span = (np.cumsum(requests[:, ::-1], axis=1)[:, ::-1] / np.maximum(requests, 1e-30)).ravel()
    heads = np.ones(len(value), bool)
    widths = np.where(counts > MOST_EXACT, ragged.size_class(counts, SCAN_WIDTHS), 0)
    for cells, width in ragged.blocks(widths, SCAN_ENTRIES):
        filled = cells.take(np.arange(max(1, SCAN_ENTRIES // width)), mode="clip")
        index, real = ragged.padded(start[filled], counts[filled], width)
        share = value[index] / top[filled // frames, None]
        begins: Flags = np.asarray(_pool_heads(share, demand[index], span[filled], 1 / frames))
        heads[index[real]] = begins[real]
    first = np.flatnonzero(heads)
    total = np.add.reduceat(demand, first)
    return np.searchsorted(first, start), np.add.reduceat(value * demand, first) / total, total


@compiled()
def _pool_heads(value: Floats, demand: Floats, span: Floats, floor: float) -> Array:
    """Grow each pool until the next product would break the bound. Arrays are [cells, products]."""

    def add(pool: tuple[Array, ...], product: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
        above, highest, count, drop, drop_squared = pool
        fall = highest - product[0]
        count, drop = count + product[1], drop + product[1] * fall
        drop_squared += product[1] * fall * fall
        # The loss is half the demand's absolute deviation from the pool's mean, which its range and
        # its variance both bound.
        allowed = POOLING_ERROR * above * lax.rsqrt(1 + above * span / 4)
        by_range = drop * (count * fall - drop) <= allowed * count * fall
        by_variance = count * drop_squared - drop * drop <= 4 * allowed * allowed
        fits = (above > 0) & (by_range | by_variance)
        zero = jnp.zeros_like(fall)
        grown = (above, highest, count, drop, drop_squared)
        fresh = (jnp.where(above > 0, above + pool[2], floor), *product, zero, zero)
        return tuple(jnp.where(fits, old, new) for old, new in zip(grown, fresh, strict=True)), ~fits

    products = (jnp.asarray(value).T, jnp.asarray(demand).T)
    empty: tuple[Array, ...] = (jnp.zeros_like(products[0][0]),) * 5
    return lax.scan(add, empty, products)[1].T
