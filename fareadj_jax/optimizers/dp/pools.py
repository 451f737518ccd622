"""Pooling a hub leg's hundreds of products into a few dozen, within a stated error.

The recursion pays for every product at every seat and step, so neighbours in value are pooled at their
mean. That keeps the gain g(b) exact outside a pool's range of values. Inside it, with A the frame's
requests that are worth more (plus 1 / frames) and N the like number from then to departure, g falls by at
most `POOLING_ERROR * top value * A / sqrt(1 + N / 4)`. The form comes from the recursion: such a loss adds
up over N sales and is shared among about sqrt(N) seats.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.runtime.devices import host_device, on_devices

Pool: TypeAlias = tuple[Array, ...]

POOLING_ERROR = 2e-4
# Cells lie end to end in lanes that are scanned side by side, so one program serves nearly every width.
LANES, LENGTH, NARROWEST = 64, 512, 32


def pooled(
    cells: Ints, start: Ints, value: Floats, demand: Floats, top: Floats, requests: Floats
) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
    """Batches of these cells, with their numbers of pools and the pools' falling values and demands."""
    counts, frames = np.diff(start)[cells], requests.shape[1]
    # How many frames like this one are still to come.
    span = (np.cumsum(requests[:, ::-1], axis=1)[:, ::-1] / np.maximum(requests, 1e-15)).ravel()
    widths = ragged.size_class(counts, [NARROWEST << power for power in range(26)])
    # Read as one integer, a pair of positive floats sorts by its second, and needs no permutation.
    pairs = np.zeros((len(value) + widths.max(), 2), "<f4")
    pairs[: len(value), 0] = demand
    pairs[: len(value), 1] = value / np.repeat(top, np.diff(start[::frames]))
    for members, width in ragged.blocks(widths, LANES * LENGTH):
        chosen, length, longest = cells[members], max(width, LENGTH), counts[members].max()
        rows, spans = (
            np.zeros((LANES * length // width, width), "<u8"),
            np.zeros((LANES, LENGTH // NARROWEST)),
        )
        real = rows[: len(chosen), -longest:]
        windows = sliding_window_view(pairs.view("<u8")[:, 0], longest)
        np.multiply(windows[start[chosen]], np.arange(longest) < counts[members, None], out=real)
        real.sort(axis=1)
        spans[:, : length // width].flat[: len(chosen)] = span[chosen]
        products = rows.view("<f4").reshape(1, LANES, length, 2)
        settings = (spans[None].astype("f4"), np.array([width], "i4"), np.array([1 / frames], "f4"))
        total, mean = np.asarray(_program()(products, *settings)).reshape(2, -1)
        pools = np.flatnonzero(total > 0)[::-1]
        row = pools // width
        sizes = np.bincount(row, minlength=len(chosen))[::-1]
        yield chosen[::-1], sizes, mean[pools] * top[chosen // frames][row], total[pools].astype(float)


@cache
def _program() -> Callable[..., Array]:
    return on_devices(_pool_lanes, (host_device() or jax.local_devices()[0],))


def _pool_lanes(products: Array, span: Array, width: Array, floor: Array) -> Array:
    """Grow each pool until the next product would break the bound.

    `products` is [lanes, length, (demand, value)], by rising value in each cell of `width`. The result is
    [(demand, value), lanes, length], with a pool at the place of its last product and no demand elsewhere.
    """

    def add(pool: Pool, entry: tuple[Array, Array]) -> tuple[Pool, tuple[Array, ...]]:
        (demand, value), place = entry
        above, highest, count, drop, drop_squared = pool
        fall = highest - value
        count, drop, drop_squared = count + demand, drop + demand * fall, drop_squared + demand * fall * fall
        # The loss is half the demand's absolute deviation from the pool's mean, which its range and
        # its variance both bound.
        allowed = POOLING_ERROR * above * lax.rsqrt(1 + above * span[:, lax.div(place, width)] / 4)
        by_range = drop * (count * fall - drop) <= allowed * count * fall
        by_variance = count * drop_squared - drop * drop <= 4 * allowed * allowed
        begins_cell = lax.rem(place + 1, width) == 0
        fits = ~begins_cell & (by_range | by_variance)
        grown = (above, highest, count, drop, drop_squared)
        fresh: tuple[Array | int, ...] = (jnp.where(begins_cell, floor, above + pool[2]), value, demand, 0, 0)
        pool = tuple(jnp.where(fits, old, new) for old, new in zip(grown, fresh, strict=True))
        return pool, (fits, pool[2], pool[1] - pool[3] / jnp.maximum(pool[2], 1e-37))

    empty: Pool = (jnp.zeros(LANES, products.dtype),) * 5
    entries = (products.transpose(1, 2, 0), jnp.arange(products.shape[1], dtype=jnp.int32))
    fits, total, mean = lax.scan(add, empty, entries, reverse=True)[1]
    return jnp.stack([jnp.where(jnp.pad(fits[:-1], [(1, 0), (0, 0)]), 0, total).T, mean.T])
