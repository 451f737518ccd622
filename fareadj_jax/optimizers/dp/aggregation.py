"""Aggregating a hub leg's hundreds of products into a few dozen, within a stated error.

The recursion pays for every product at every seat and step, so neighbours in value are merged at their
mean. That keeps the gain g(b) exact outside an aggregate's range of values. Inside it, with A the frame's
requests that are worth more (plus 1 / frames) and N the like number from then to departure, g falls by at
most `AGGREGATION_ERROR * top value * A / sqrt(1 + N / 4)`. The form comes from the recursion: such a loss
adds up over N sales and is shared among about sqrt(N) seats.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.runtime.devices import device_in_use, on_devices

AGGREGATION_ERROR = 2e-4
# Frames lie end to end in lanes that are scanned side by side, so one program serves nearly every width.
LANES, LENGTH, NARROWEST = 64, 512, 32


class Aggregate(NamedTuple):
    """Neighbours in value that become one product."""

    above: Array  # A, the requests that are worth more
    highest: Array  # value
    demand: Array
    drop: Array  # the sum of demand * (highest - value)
    drop_squared: Array


def aggregated(
    leg_frames: Ints, start: Ints, value: Floats, demand: Floats, top: Floats, requests: Floats
) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
    """Batches of these leg frames, with their numbers of aggregates and the falling values and demands."""
    counts, frames = np.diff(start)[leg_frames], requests.shape[1]
    # How many frames like this one are still to come.
    span = (np.cumsum(requests[:, ::-1], axis=1)[:, ::-1] / np.maximum(requests, 1e-15)).ravel()
    widths = ragged.size_class(counts, [NARROWEST << power for power in range(26)])
    # Read as one integer, a pair of positive floats sorts by its second, and needs no permutation.
    pairs = np.zeros((len(value) + widths.max(), 2), "<f4")
    pairs[: len(value), 0] = demand
    pairs[: len(value), 1] = value / np.repeat(top, np.diff(start[::frames]))
    for members, width in ragged.blocks(widths, LANES * LENGTH):
        chosen, length, longest = leg_frames[members], max(width, LENGTH), counts[members].max()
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
        total, mean = np.asarray(_program(device_in_use())(products, *settings)).reshape(2, -1)
        kept = np.flatnonzero(total > 0)[::-1]
        row = kept // width
        sizes = np.bincount(row, minlength=len(chosen))[::-1]
        yield chosen[::-1], sizes, mean[kept] * top[chosen // frames][row], total[kept].astype(float)


@cache
def _program(device: Any) -> Callable[..., Array]:
    return on_devices(_aggregate_lanes, (device,))


def _aggregate_lanes(products: Array, span: Array, width: Array, floor: Array) -> Array:
    """Grow each aggregate until the next product would break the bound.

    `products` is [lanes, length, (demand, value)], by rising value in each frame of `width`. The result is
    [(demand, value), lanes, length], with each aggregate at its last product's place and no demand elsewhere.
    """

    def add(last: Aggregate, entry: tuple[Array, Array]) -> tuple[Aggregate, tuple[Array, ...]]:
        (demand, value), place = entry
        fall = last.highest - value
        count, drop = last.demand + demand, last.drop + demand * fall
        drop_squared = last.drop_squared + demand * fall * fall
        # The loss is half the demand's absolute deviation from the aggregate's mean, which its range and
        # its variance both bound.
        to_come = last.above * span[:, lax.div(place, width)]
        allowed = AGGREGATION_ERROR * last.above * lax.rsqrt(1 + to_come / 4)
        by_range = drop * (count * fall - drop) <= allowed * count * fall
        by_variance = count * drop_squared - drop * drop <= 4 * allowed * allowed
        begins_frame = lax.rem(place + 1, width) == 0
        fits = ~begins_frame & (by_range | by_variance)
        grown = last._replace(demand=count, drop=drop, drop_squared=drop_squared)
        above, zero = jnp.where(begins_frame, floor, last.above + last.demand), jnp.zeros_like(drop)
        fresh = Aggregate(above, value, demand, zero, zero)
        now = Aggregate._make(jnp.where(fits, old, new) for old, new in zip(grown, fresh, strict=True))
        return now, (fits, now.demand, now.highest - now.drop / jnp.maximum(now.demand, 1e-37))

    empty = Aggregate._make([jnp.zeros(LANES, products.dtype)] * len(Aggregate._fields))
    entries = (products.transpose(1, 2, 0), jnp.arange(products.shape[1], dtype=jnp.int32))
    fits, total, mean = lax.scan(add, empty, entries, reverse=True)[1]
    return jnp.stack([jnp.where(jnp.pad(fits[:-1], [(1, 0), (0, 0)]), 0, total).T, mean.T])
