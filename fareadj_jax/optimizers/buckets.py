"""Pooling each leg's products into buckets by value. Every class of every frame to come is a product."""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.leg_products import LegUses
from fareadj_jax.optimizers.lp.simplex import DUAL_ERROR
from fareadj_jax.runtime.threads import in_threads

# Values that differ by less than this share of the leg's top value differ by rounding alone.
TIE = 1e-9
# A bucket's products gain the leg something, gain only other legs something, or lose revenue outright.
GAINFUL, DISPLACED, CLOSED = range(3)


class ToCome(NamedTuple):
    """The demand for each row of the network, and the frames for which protections are wanted."""

    path_start: Ints
    value: Floats
    demand: Floats
    variance: Floats
    frame: Ints  # counted from the first that is wanted
    frames: int


class Pooled(NamedTuple):
    """Buckets leg by leg, from the best down. The amounts [frames, buckets] are from each frame on."""

    start: Ints
    kind: Ints
    value: Floats
    demand: Floats
    variance: Floats
    of_row: Ints  # [rows, most legs]: the row's bucket on each leg of its path, or -1


def fill_buckets(
    network: Inventory, rows: ToCome, uses: LegUses, most: int, reaching: Floats | None = None
) -> Pooled:
    """At most `most` a leg. `reaching` [rows, most legs] is the share of a row's demand that a leg counts."""
    of_row = np.full((len(rows.value), network.path_legs.shape[1]), -1, np.int32)

    def pool(legs: slice) -> tuple[tuple[Ints, Ints], Pooled]:
        items = uses.items(legs, rows.path_start, rows.value)
        kept = np.flatnonzero(np.isfinite(items.value))
        start = np.searchsorted(kept, items.start)
        value, kind = _worth(items.value[kept], rows.value[items.item[kept]])
        below_the_rest = (kind == CLOSED) * 2 * abs(value).max(initial=0)
        order = ragged.order_within(start, below_the_rest - value)
        kept, value, kind = kept[order], value[order], kind[order]
        row, position = items.item[kept], uses.position[items.use[kept]]
        reach = items.sellable[kept] * (1.0 if reaching is None else reaching[row, position])
        demand = rows.demand[row] * reach
        edges = _bucket_starts(start, value, demand, kind, most)
        bucket, top = ragged.owners(edges), value[edges[:-1]]
        slot = np.clip(rows.frame[row], 0, rows.frames - 1).astype(np.int64) * len(top) + bucket

        def to_come(amount: Floats) -> Floats:
            by_frame = np.bincount(slot, amount, rows.frames * len(top)).reshape(rows.frames, len(top))
            return np.cumsum(by_frame[::-1], axis=0, dtype=float)[::-1]

        total, shortfall = to_come(demand), to_come(demand * (value - top[bucket]))
        mean = top + np.divide(shortfall, total, out=np.zeros_like(total), where=total > 0)
        variance = to_come(rows.variance[row] * reach)
        return (row, position), Pooled(
            np.searchsorted(edges, start), kind[edges[:-1]], mean, total, variance, bucket
        )

    parts, so_far = [], 0
    for place, part in in_threads("Filling buckets", pool, ragged.slices(uses.item_counts(rows.path_start))):
        of_row[place] = part.of_row + so_far
        so_far += len(part.kind)
        parts.append((np.diff(part.start), part.kind, part.value, part.demand, part.variance))
    counts, kind, value, demand, variance = (
        np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
    )
    return Pooled(ragged.starts(counts), kind, value, demand, variance, of_row)


def _worth(to_leg: Floats, adjusted_fare: Floats) -> tuple[Floats, Ints]:
    """Values to the leg, in which what is 0 but for rounding is 0, and their kinds."""
    value = np.where(abs(to_leg) <= DUAL_ERROR * adjusted_fare, 0, to_leg)
    return value, np.select([adjusted_fare < 0, value > 0], [CLOSED, GAINFUL], DISPLACED).astype(np.int8)


def _bucket_starts(start: Ints, value: Floats, demand: Floats, kind: Ints, most: int) -> Ints:
    """One bucket for each distinct value or, on a leg with more than `most` of them, for each band."""
    if not len(value):
        return np.zeros(1, int)
    leg = ragged.owners(start)
    top = np.maximum(value[start[leg]], 0)
    is_new = np.ones(len(value), bool)
    is_new[1:] = (leg[1:] != leg[:-1]) | (value[:-1] - value[1:] > TIE * top[1:]) | (kind[1:] != kind[:-1])
    distinct = np.cumsum(is_new) - 1
    head = np.flatnonzero(is_new)[distinct]
    ahead = np.concatenate([[0], np.cumsum(demand * (kind == GAINFUL))])
    # Bands are even in the mean of demand's share and value's, so none is crowded and none is wide.
    by_demand = (ahead[head] - ahead[start[leg]]) / np.maximum(np.diff(ahead[start])[leg], 1e-6)
    by_value = 1 - np.maximum(value[head], 0) / np.where(top > 0, top, 1)
    others = np.sum([np.bincount(leg, kind == each) > 0 for each in (DISPLACED, CLOSED)], axis=0)
    bands = np.maximum(most - np.maximum(others, 1), 1)[leg]
    band = np.minimum(((by_demand + by_value) / 2 * bands + 1e-6).astype(int), bands - 1)
    band = np.where(kind == GAINFUL, band, most + kind.astype(int))
    if most == 2:  # no bucket is left for the displaced products where some are closed
        band[(kind == DISPLACED) & (others[leg] == 2)] = 0
    crowded = np.bincount(leg, is_new)[leg] > most
    return ragged.run_starts(leg, np.where(crowded, band, distinct))
