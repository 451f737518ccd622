"""Passengers choose and take their seats, one at a time.

Every kind of control has one form here. A leg has nested buckets, of which the first holds all its seats
and the last is always shut. A class is open when its bucket has a seat on every leg of the path, and its
value covers the bid prices of those legs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from fareadj_jax.control.availability import covers
from fareadj_jax.simulator.indexing import entry, take, with_entry
from fareadj_jax.simulator.passengers import PATH_COSTS, Passengers
from fareadj_jax.simulator.world import Offers

NO_SALE = -1


class Gates(NamedTuple):
    """One frame's controls. The last two are None when no carrier has bid prices that vary by seat."""

    slot: Int[Array, "paths stages classes"]  # leg * buckets + bucket
    value: Float[Array, "paths classes"] | None
    bid_price: Float[Array, "legs seats+1"] | None  # by the seats left


def open_classes(offers: Offers, gates: Gates, available: Int[Array, "legs buckets"], paths: Array) -> Array:
    """Which classes [paths, classes] of these paths can sell a seat now."""
    slot = take(gates.slot, paths)
    stages = range(slot.shape[1])
    is_open = jnp.ones((len(paths), slot.shape[2]), bool)
    for stage in stages:
        is_open &= take(available.ravel(), slot[:, stage]) > 0
    if gates.value is None or gates.bid_price is None:
        return is_open
    legs, last = take(offers.path_legs, paths), gates.bid_price.shape[1] - 1
    left = jnp.minimum(take(available.ravel(), legs * available.shape[1]), last)
    price = take(gates.bid_price.ravel(), legs * (last + 1) + left).sum(1, keepdims=True)
    return is_open & covers(take(gates.value, paths), price)


def book_frame(
    offers: Offers, gates: Gates, people: Passengers, frame: Array, available: Array, bought: Array
) -> tuple[Array, Array]:
    """Serve a frame's passengers. `bought` gets each one's `path * classes + class`, or NO_SALE."""
    classes, (legs, buckets) = offers.fare.shape[1], available.shape
    rule_cost = people.disutility[:, PATH_COSTS:]

    def serve(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        available, bought = state
        paths, dislike = entry(offers.market_paths, entry(people.market, k)), entry(people.disutility, k)
        is_late = jnp.abs(take(offers.departs, paths) - entry(people.time, k)) > offers.time_window
        path_cost = (
            dislike[0] * take(offers.connections, paths)
            + jnp.where(take(offers.carrier, paths) != entry(people.carrier, k), dislike[1], 0)
            + jnp.where(is_late, dislike[2], 0)
        )
        by_rules = (offers.restrictions * entry(rule_cost, k)[None]).sum(1)
        fare = take(offers.fare, paths)
        usable = open_classes(offers, gates, available, paths) & (fare <= entry(people.willing, k))
        cost = fare + take(by_rules, take(offers.rules, paths)) + path_cost[:, None]
        pick, sells = _cheapest(jnp.where(usable, cost, jnp.inf).ravel(), entry(people.lot, k))
        path, rung = entry(paths, lax.div(pick, classes)), lax.rem(pick, classes)
        slots = lax.dynamic_slice(gates.slot, (path, 0, rung), (1, gates.slot.shape[1], 1)).ravel()
        for slot in jnp.where(sells, slots, (legs - 1) * buckets):
            leg, bucket = lax.div(slot, buckets), lax.rem(slot, buckets)
            available = with_entry(available, leg, after_sale(entry(available, leg), bucket))
        return available, with_entry(bought, k, jnp.where(sells, path * classes + rung, NO_SALE))

    first, end = people.start[frame], people.start[frame + 1]
    served: tuple[Array, Array] = lax.fori_loop(first, end, serve, (available, bought))
    return served


def after_sale(available: Array, bucket: Array) -> Array:
    """Standard nesting: a sale counts against its own limit and those above, which cap the ones below."""
    own = entry(available, bucket) - 1
    return jnp.where(jnp.arange(len(available)) <= bucket, available - 1, jnp.minimum(available, own))


def _cheapest(cost: Array, lot: Array) -> tuple[Array, Array]:
    """The place of the lowest cost, at random among equals, and whether it is finite."""
    lowest, place = cost.min(), jnp.arange(len(cost), dtype=jnp.uint32)
    draw = lot + place * jnp.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's mixer
        draw = (draw ^ (draw >> shift)) * jnp.uint32(factor)
    low_bits = jnp.uint32((1 << (len(cost) - 1).bit_length()) - 1)
    best = jnp.where(cost == lowest, (draw & ~low_bits) | place, 0).max()
    return (best & low_bits).astype(jnp.int32), lowest < jnp.inf
