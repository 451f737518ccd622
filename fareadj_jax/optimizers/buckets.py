"""The static optimisers: pool each leg's products into buckets by value, and run EMSRb on them.

Every class of every frame still to come is a product. With prorated fares this is leg EMSRb, and with
displacement costs it is DAVN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fareadj_jax.arrays import Floats, Ints
from fareadj_jax.frontier.transformed import Classes
from fareadj_jax.network import Inventory
from fareadj_jax.optimizers.emsrb import ranked_emsrb
from fareadj_jax.optimizers.leg_products import LegUses
from fareadj_jax.parallel import ragged
from fareadj_jax.parallel.runtime import for_each, in_threads

# Values that differ by less than this share of the leg's top value differ by rounding alone.
TIE = 1e-9
WIDTHS = (16, 64, 256)
ENTRIES = 16_384


class Buckets(NamedTuple):
    """Buckets leg by leg, by falling value."""

    start: Ints
    value: Floats
    demand: Floats
    protection: Floats
    booking_limit: Ints
    bid_price: Floats  # for each leg
    of_row: Ints  # [rows, most legs]: the row's bucket on each leg of its path, or -1


def solve_buckets(
    network: Inventory, path_start: Ints, classes: Classes, uses: LegUses, most: int
) -> Buckets:
    of_row = np.full((len(classes.value), network.path_legs.shape[1]), -1, np.int32)

    def pool(legs: slice) -> tuple[Ints, Ints, Ints, tuple[Ints, Floats, Floats, Floats]]:
        items = uses.items(legs, path_start, classes.value)
        kept = np.flatnonzero(np.isfinite(items.value))
        start = np.searchsorted(kept, items.start)
        kept = kept[ragged.order_within(start, -items.value[kept])]
        row, value, sellable = items.item[kept], items.value[kept], items.sellable[kept]
        demand, variance = classes.demand[row] * sellable, classes.variance[row] * sellable
        edges = _bucket_starts(start, value, demand, most)
        bucket = ragged.owners(edges)
        total, top = ragged.reduce_groups(np.add, demand, edges), value[edges[:-1]]
        shortfall = ragged.reduce_groups(np.add, demand * (value - top[bucket]), edges)
        mean = top + np.divide(shortfall, total, out=np.zeros_like(total), where=total > 0)
        pooled = (
            np.diff(np.searchsorted(edges, start)),
            mean,
            total,
            ragged.reduce_groups(np.add, variance, edges),
        )
        return row, uses.position[items.use[kept]], bucket, pooled

    parts, so_far = [], 0
    for row, position, bucket, pooled in in_threads(
        "Filling buckets", pool, ragged.slices(uses.item_counts(path_start))
    ):
        of_row[row, position] = bucket + so_far
        so_far += len(pooled[1])
        parts.append(pooled)
    counts, value, demand, variance = (np.concatenate(column) for column in zip(*parts, strict=True))
    start = ragged.starts(counts)
    return Buckets(
        start, value, demand, *_protect(start, value, demand, variance, network.seats_left), of_row
    )


def _bucket_starts(start: Ints, value: Floats, demand: Floats, most: int) -> Ints:
    """One bucket for each distinct value or, on a leg with more than `most` of them, for each band."""
    if not len(value):
        return np.zeros(1, int)
    leg = ragged.owners(start)
    top = np.maximum(value[start[leg]], 0)
    sells = value >= 0
    is_new = np.ones(len(value), bool)
    is_new[1:] = (leg[1:] != leg[:-1]) | (value[:-1] - value[1:] > TIE * top[1:]) | (sells[1:] != sells[:-1])
    distinct = np.cumsum(is_new) - 1
    head = np.flatnonzero(is_new)[distinct]
    ahead = np.concatenate([[0], np.cumsum(demand * sells)])
    # Bands are even in the mean of demand's share and value's, so none is crowded and none is wide.
    by_demand = (ahead[head] - ahead[start[leg]]) / np.maximum(np.diff(ahead[start])[leg], 1e-6)
    by_value = 1 - np.maximum(value[head], 0) / np.where(top > 0, top, 1)
    band = np.minimum(((by_demand + by_value) / 2 * (most - 1) + 1e-6).astype(int), most - 2)
    crowded = np.bincount(leg, is_new)[leg] > most
    return ragged.run_starts(leg, np.where(crowded, np.where(sells, band, most - 1), distinct))


def _protect(
    start: Ints, value: Floats, demand: Floats, variance: Floats, seats: Ints
) -> tuple[Floats, Ints, Floats]:
    protection, limit, bid_price = np.zeros(len(value)), np.zeros(len(value), int), np.zeros(len(seats))
    counts = np.diff(start)

    def run(batch: tuple[Ints, int]) -> None:
        legs = batch[0].take(np.arange(max(1, ENTRIES // batch[1])), mode="clip")
        index, real = (part.T for part in ragged.padded(start[legs], counts[legs], batch[1]))
        products = (np.where(real, value[index], -1), demand[index], variance[index], seats[legs] * 1.0)
        limits = jax.device_get(ranked_emsrb(*map(jnp.asarray, products)))
        protection[index[real]] = limits.protection[real]
        limit[index[real]] = limits.booking_limit[real]
        bid_price[legs] = limits.bid_price

    for_each("Protecting seats", run, ragged.blocks(ragged.size_class(counts, (0, *WIDTHS)), ENTRIES))
    return protection, limit, bid_price
