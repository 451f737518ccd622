"""The static optimisers: pool each leg's products into buckets by value, and run EMSRb on them.

Every class of every frame still to come is a product. With prorated fares this is leg EMSRb, and with
displacement costs it is DAVN. A product stays in one bucket, and each frame has protections of its own, from
the demand that is then still to come.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.emsrb import SPARE_MARGIN, ranked_emsrb
from fareadj_jax.optimizers.leg_products import LegUses, leg_uses
from fareadj_jax.optimizers.lp.simplex import DUAL_ERROR, LpSolution
from fareadj_jax.optimizers.valuation import displaced, prorated
from fareadj_jax.runtime.threads import for_each, in_threads

# Values that differ by less than this share of the leg's top value differ by rounding alone.
TIE = 1e-9
WIDTHS = (16, 64, 256)
ENTRIES = 16_384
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


class Buckets(NamedTuple):
    pooled: Pooled
    protection: Floats  # [frames, buckets]
    booking_limit: Ints  # [frames, buckets], if the frame began with the seats that are left now
    bid_price: Floats  # for each leg, now


def davn_buckets(network: Inventory, rows: ToCome, lp: LpSolution, most: int) -> Buckets:
    """The LP's marginal product is worth 0 to a leg with no cost, yet that leg must leave room for it."""
    pooled = _pool(network, rows, leg_uses(network, displaced(network, lp.displacement_cost)), most)
    gainful = np.stack(
        [
            ragged.reduce_groups(np.add, each * (pooled.kind == GAINFUL), pooled.start)
            for each in pooled.demand
        ]
    )
    planned = network.onto_legs(lp.sales)
    takes_displaced = planned > gainful[0] + 1e-6
    return _protect(
        network, pooled, np.where(takes_displaced, gainful + network.seats_left - planned, np.inf)
    )


def emsrb_buckets(network: Inventory, rows: ToCome, most: int) -> Buckets:
    """No leg should protect seats for connections that another turns away, so a network takes three passes.

    The first finds what a smaller leg lets through to a larger one. With that, the second finds what each leg
    closes, and the third sets the limits.
    """
    uses = leg_uses(network, prorated(network, _has_room(network, rows)))
    uncapped, reaching = np.full((rows.frames, len(network.legs)), np.inf), None
    if network.has_connections:
        seats, path = network.over_legs(network.seats_left, np.inf), ragged.owners(rows.path_start)
        is_larger = (seats > seats.min(1, keepdims=True))[path]

        def accepted(reaching: Floats | None) -> Floats:
            """[rows, most legs]: the share of a row's demand that each leg's limit has room for."""
            pooled = _pool(network, rows._replace(frames=1), uses, most, reaching)
            limit = _protect(network, pooled, uncapped[:1]).booking_limit[0]
            share = np.append(np.minimum(limit / np.maximum(pooled.demand[0], 1e-9), 1), 1)[pooled.of_row]
            return share if reaching is None else np.where(share < 1, share * reaching, 1)

        by_smallest = np.where(is_larger, 1, accepted(None)).min(1, keepdims=True)
        share = accepted(np.where(is_larger, by_smallest, 1))
        least = share.min(1, keepdims=True)
        closed_elsewhere = (share == 0).sum(1, keepdims=True) > (share == 0)
        # Legs of one size that accept alike must each still see the whole demand, as on a through flight.
        reaching = np.where((least < share * (1 - TIE)) | closed_elsewhere, least, 1)
    return _protect(network, _pool(network, rows, uses, most, reaching), uncapped)


def _has_room(network: Inventory, rows: ToCome) -> Flags:
    """The legs that would very likely not fill, even with all that their paths' other legs can hold."""
    seats = network.over_legs(network.seats_left, np.inf)
    fewest = np.sort(np.pad(seats, [(0, 0), (0, 1)], constant_values=np.inf), axis=1)[:, :2]
    others_hold = np.where(seats == fewest[:, :1], fewest[:, 1:], fewest[:, :1])

    def by_leg(amount: Floats) -> Floats:
        by_path = ragged.reduce_groups(np.add, amount * (rows.value >= 0), rows.path_start)
        is_leg = network.path_legs >= 0
        held = np.minimum(by_path[:, None], others_hold)
        return np.bincount(network.path_legs[is_leg], held[is_leg], len(network.legs)).astype(float)

    return by_leg(rows.demand) + SPARE_MARGIN * np.sqrt(by_leg(rows.variance)) <= network.seats_left


def _pool(
    network: Inventory, rows: ToCome, uses: LegUses, most: int, reaching: Floats | None = None
) -> Pooled:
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


def _protect(network: Inventory, pooled: Pooled, most_protected: Floats) -> Buckets:
    """EMSRb for each frame and leg, with protections up to `most_protected` [frames, legs]."""
    frames, buckets = pooled.value.shape
    fare = np.where(pooled.kind == CLOSED, -1, np.maximum(pooled.value, 0)).ravel()
    demand, variance = pooled.demand.ravel(), pooled.variance.ravel()
    first = (np.arange(frames)[:, None] * buckets + pooled.start[:-1]).ravel()
    counts, seats = np.tile(np.diff(pooled.start), frames), np.tile(network.seats_left * 1.0, frames)
    protection, limit, bid_price = np.zeros(len(fare)), np.zeros(len(fare), int), np.zeros(len(seats))

    def run(batch: tuple[Ints, int]) -> None:
        nests = batch[0].take(np.arange(max(1, ENTRIES // batch[1])), mode="clip")
        index, real = (part.T for part in ragged.padded(first[nests], counts[nests], batch[1]))
        products = (np.where(real, fare[index], -1), demand[index], variance[index])
        inputs = (*products, seats[nests], most_protected.ravel()[nests])
        limits = jax.device_get(ranked_emsrb(*map(jnp.asarray, inputs)))
        protection[index[real]] = limits.protection[real]
        limit[index[real]] = limits.booking_limit[real]
        bid_price[nests] = limits.bid_price

    for_each("Protecting seats", run, ragged.blocks(ragged.size_class(counts, (0, *WIDTHS)), ENTRIES))
    shape = pooled.value.shape
    return Buckets(pooled, protection.reshape(shape), limit.reshape(shape), bid_price[: len(network.legs)])
