"""The rules that pool each leg's products into buckets by value. They take NumPy or JAX arrays.

Every class of every frame to come is a product, and an *item* is a product on one leg of its path.
"""

from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Ints
from fareadj_jax.base.grouping import maxima, namespace, running_max, totals
from fareadj_jax.base.numerics import ratio, rounding
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.lp.simplex import DUAL_ERROR
from fareadj_jax.optimizers.valuation import Valuation

# Values that differ by less than this share of the leg's top value differ by rounding alone.
TIE = 1e-9
# An item gains the leg something, gains only other legs something, loses revenue outright, or never opens.
GAINFUL, DISPLACED, CLOSED, ABSENT = range(4)


class ToCome(NamedTuple):
    """The demand for each row of the network, and the frames for which protections are wanted."""

    path: Any
    value: Any
    demand: Any
    variance: Any
    frame: Any  # counted from the first that is wanted
    frames: int


class Items(NamedTuple):
    """Arrays that broadcast."""

    leg: Any
    worth: Any  # to that leg
    kind: Any
    demand: Any
    variance: Any = 0.0
    frame: Any = 0


class Pooled(NamedTuple):
    """Buckets leg by leg, from the best down. The amounts [frames, buckets] are from each frame on."""

    start: Ints
    kind: Any
    value: Any
    demand: Any
    variance: Any
    of_row: Any  # the bucket of each item, or -1. A driver lays it out as [rows, most legs]

    @property
    def fare(self) -> Any:
        """As EMSRb takes it: 0 for a displaced bucket, and negative for a closed one."""
        xp = namespace(self.value)
        return xp.where(self.kind[None] == CLOSED, -1, xp.maximum(self.value, 0))

    def partway(self, frame: Any, left: Any) -> "Pooled":
        """With a row for each of these frames, when the share `left` of it is still to come."""
        value, demand, variance = still_to_come(self.value, self.demand, self.variance, frame, left[:, None])
        return self._replace(value=value, demand=demand, variance=variance)

    def in_frames(self, frames: Any) -> "Pooled":
        return self._replace(
            value=self.value[frames], demand=self.demand[frames], variance=self.variance[frames]
        )


def still_to_come(value: Any, demand: Any, variance: Any, frame: Any, left: Any) -> tuple[Any, Any, Any]:
    """From the amounts at each frame's start, in the first axis, to those with a share of it `left`."""
    xp, frames = namespace(value, frame), len(value)

    def between(amount: Any) -> Any:
        now, later = (amount[xp.minimum(each, frames - 1)] for each in (frame, frame + 1))
        has_now, has_later = (xp.reshape(frame + k < frames, xp.shape(left)) for k in (0, 1))
        return left * now * has_now + (1 - left) * later * has_later

    to_come = between(demand)
    return (
        ratio(between(value * demand), to_come, value[xp.minimum(frame, frames - 1)]),
        to_come,
        between(variance),
    )


def worth_and_kind(to_leg: Any, adjusted_fare: Any) -> tuple[Any, Any]:
    """Values to the leg, in which what is 0 but for rounding is 0, and their kinds."""
    xp = namespace(to_leg)
    is_there = adjusted_fare > -np.inf
    is_nothing = abs(to_leg) <= max(DUAL_ERROR, rounding(to_leg)) * adjusted_fare
    worth = xp.where(is_nothing | ~is_there, 0, to_leg)
    kind = xp.where(adjusted_fare < 0, CLOSED, xp.where(worth > 0, GAINFUL, DISPLACED))
    return worth, xp.where(is_there, kind, ABSENT).astype(np.int8)


def top_worths(network: Inventory, valuation: Valuation, path_top: Any) -> Any:
    """The most that any path's highest value is worth to each leg, or 1 if that is nothing."""
    is_leg, worth = network.path_legs >= 0, path_top[:, None] * valuation.share - valuation.charge
    top = maxima(network.path_legs[is_leg], worth[is_leg], len(network.legs))
    return namespace(top).where(top > 0, top, 1)


def by_width(items: Items, top: Any, bands: int, frames: int, *, to_come: bool = True) -> Pooled:
    """Bands of equal width from each leg's `top` down to zero, and then one for the displaced products.

    Without `to_come`, each frame has only its own demand.
    """
    xp, count = namespace(items.worth), len(top) * (bands + 1)
    bucket = width_buckets(items, top, bands)
    revenue, demand, variance = (
        _by_frame(items, bucket, amount, frames, count, to_come)
        for amount in (items.worth * items.demand, items.demand, items.variance)
    )
    band = np.tile(np.arange(bands + 1), len(top))[None]
    width = xp.repeat(top, bands + 1)[None] / bands * (band < bands)
    floor = (bands - 1 - band) * width
    mean = ratio(revenue, demand, floor + width / 2)
    # Rounding must not take a mean out of its band. Unlike `clip`, this keeps the derivative at an edge.
    mean = xp.where(mean < floor, floor, xp.where(mean > floor + width, floor + width, mean))
    kind = np.where(band[0] < bands, GAINFUL, DISPLACED)
    return Pooled(np.arange(len(top) + 1) * (bands + 1), kind, mean, demand, variance, bucket)


def width_buckets(items: Items, top: Any, bands: int) -> Any:
    xp = namespace(items.worth)
    depth = xp.clip(((1 - items.worth / top[items.leg]) * bands).astype(np.int32), 0, bands - 1)
    band = xp.where(items.kind == GAINFUL, depth, bands)
    return xp.where(items.kind < CLOSED, items.leg * (bands + 1) + band, -1)


def balanced(items: Items, item_start: Ints, most: int, frames: int, start: Ints | None = None) -> Pooled:
    """One bucket for each distinct value or, on a leg with more than `most` of them, for each band.

    The items are flat, by leg, kind and falling worth. Without a `start`, no bucket is empty.
    """
    xp, begins = namespace(items.worth), _begins_bucket(items, item_start, most)
    so_far = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(begins, dtype=np.int32)])
    start = so_far[item_start] if start is None else start
    bucket = xp.where(items.kind < ABSENT, so_far[1:] - 1 + (start - so_far[item_start])[items.leg], -1)
    count = int(start[-1])

    def of_first(amount: Any) -> Any:
        return totals(xp.where(begins, bucket, count), amount, count + 1)[:-1]

    top, kind = of_first(items.worth), CLOSED + of_first(items.kind - CLOSED).astype(np.int8)
    # A bucket of one value keeps it exactly.
    below_top = items.worth - xp.append(top, 0)[bucket]
    shortfall, demand, variance = (
        _by_frame(items, bucket, amount, frames, count, to_come=True)
        for amount in (items.demand * below_top, items.demand, items.variance)
    )
    return Pooled(start, kind, top[None] + ratio(shortfall, demand), demand, variance, bucket)


def as_given(items: Items, bucket: Any, legs: int, width: int, frames: int, empty: Any = 0.0) -> Pooled:
    """Each item in the given one of its leg's `width` buckets, or -1. One with no demand is worth `empty`."""
    bucket = namespace(items.worth).where(
        (bucket >= 0) & (items.kind < CLOSED), items.leg * width + bucket, -1
    )
    revenue, demand, variance = (
        _by_frame(items, bucket, amount, frames, legs * width, to_come=True)
        for amount in (items.worth * items.demand, items.demand, items.variance)
    )
    kind = np.full(legs * width, GAINFUL)
    return Pooled(np.arange(legs + 1) * width, kind, ratio(revenue, demand, empty), demand, variance, bucket)


def _by_frame(items: Items, bucket: Any, amount: Any, frames: int, count: int, to_come: bool) -> Any:
    """Totals [frames, buckets]. An item of a later frame than is wanted counts in the last."""
    xp = namespace(bucket)
    slot = xp.where(bucket < 0, count, bucket)
    if frames > 1:
        slot = slot + xp.clip(items.frame, 0, frames - 1).astype(int) * (count + 1)
    own = totals(slot, amount, frames * (count + 1)).reshape(frames, -1)[:, :-1]
    return xp.cumsum(own[::-1], axis=0)[::-1] if to_come and frames > 1 else own


def _begins_bucket(items: Items, start: Ints, most: int) -> Any:
    xp, legs = namespace(items.worth), len(start) - 1
    leg, worth, kind, is_there = items.leg, items.worth, items.kind, items.kind < ABSENT
    if not len(worth):
        return np.zeros(0, bool)

    def after_first(flags: Any) -> Any:
        return xp.concatenate([xp.ones(1, bool), flags]) & is_there

    top, new_leg = xp.maximum(worth[xp.asarray(start)[leg]], 0), leg[1:] != leg[:-1]
    falls = worth[:-1] - worth[1:] > max(TIE, rounding(worth)) * top[1:]
    is_new = after_first(new_leg | falls | (kind[1:] != kind[:-1]))
    head = running_max(xp.where(is_new, xp.arange(len(worth)), 0))  # the first item of the same value
    ahead = xp.concatenate([xp.zeros(1), xp.cumsum(items.demand * (kind == GAINFUL))])
    # Bands are even in the mean of demand's share and value's, so none is crowded and none is wide.
    by_demand = (ahead[head] - ahead[start][leg]) / xp.maximum(xp.diff(ahead[start])[leg], 1e-6)
    by_value = 1 - xp.maximum(worth[head], 0) / xp.where(top > 0, top, 1)
    others = sum(1 * (totals(leg, kind == each, legs) > 0) for each in (DISPLACED, CLOSED))[leg]  # type: ignore[index]
    bands = xp.maximum(most - xp.maximum(others, 1), 1)
    band = xp.minimum(((by_demand + by_value) / 2 * bands + 1e-6).astype(int), bands - 1)
    band = xp.where(kind == GAINFUL, band, most + kind.astype(int))
    if most == 2:  # no bucket is left for the displaced products where some are closed
        band = xp.where((kind == DISPLACED) & (others == 2), 0, band)
    label = xp.where(totals(leg, is_new, legs)[leg] > most, band, head)
    return after_first(new_leg | (label[1:] != label[:-1]))
