"""The static optimisers: EMSRb on each leg's buckets.

With prorated fares this is leg EMSRb, and with displacement costs it is DAVN. A product stays in one bucket,
and each frame has protections of its own, from the demand that is then still to come.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.buckets import CLOSED, GAINFUL, TIE, Pooled, ToCome, fill_buckets
from fareadj_jax.optimizers.emsrb import SPARE_MARGIN, ranked_emsrb
from fareadj_jax.optimizers.leg_products import leg_uses
from fareadj_jax.optimizers.lp.simplex import LpSolution
from fareadj_jax.optimizers.valuation import displaced, prorated
from fareadj_jax.runtime.threads import for_each

WIDTHS = (16, 64, 256)
ENTRIES = 16_384


class Buckets(NamedTuple):
    pooled: Pooled
    protection: Floats  # [frames, buckets]
    booking_limit: Ints  # [frames, buckets], if the frame began with the seats that are left now
    bid_price: Floats  # for each leg, now


def davn_buckets(network: Inventory, rows: ToCome, lp: LpSolution, most: int) -> Buckets:
    """The LP's marginal product is worth 0 to a leg with no cost, yet that leg must leave room for it."""
    pooled = fill_buckets(network, rows, leg_uses(network, displaced(network, lp.displacement_cost)), most)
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
            pooled = fill_buckets(network, rows._replace(frames=1), uses, most, reaching)
            limit = _protect(network, pooled, uncapped[:1]).booking_limit[0]
            share = np.append(np.minimum(limit / np.maximum(pooled.demand[0], 1e-9), 1), 1)[pooled.of_row]
            return share if reaching is None else np.where(share < 1, share * reaching, 1)

        by_smallest = np.where(is_larger, 1, accepted(None)).min(1, keepdims=True)
        share = accepted(np.where(is_larger, by_smallest, 1))
        least = share.min(1, keepdims=True)
        closed_elsewhere = (share == 0).sum(1, keepdims=True) > (share == 0)
        # Legs of one size that accept alike must each still see the whole demand, as on a through flight.
        reaching = np.where((least < share * (1 - TIE)) | closed_elsewhere, least, 1)
    return _protect(network, fill_buckets(network, rows, uses, most, reaching), uncapped)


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
