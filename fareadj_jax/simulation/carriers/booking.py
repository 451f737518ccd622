"""Passengers choose and take their seats, one at a time.

Every kind of control has one form here. A leg has nested buckets, of which the first holds all its seats
and the last is always shut. A class is open when its bucket has a seat on every leg of the path, and its
value covers the bid prices of those legs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from fareadj_jax.base.indexing import entry, take
from fareadj_jax.policy.availability import after_sale, covers, path_price
from fareadj_jax.policy.ceiling import Ceilings
from fareadj_jax.simulation.carriers.passengers import PATH_COSTS, QUEUE, Passengers, uniform_of
from fareadj_jax.simulation.carriers.tastes import outside_windows
from fareadj_jax.simulation.carriers.world import Marketplace

NO_SALE = -1


class FramePolicy(NamedTuple):
    """One frame's controls. The last three are None when no carrier has bid prices that vary by seat."""

    slot: Int[Array, "stages paths classes"]  # leg * buckets + bucket
    value: Float[Array, "paths classes"] | None
    bid_price: Float[Array, "legs seats+1"] | None  # by the seats left
    ceilings: Ceilings | None


def open_classes(
    offers: Marketplace, policy: FramePolicy, available: Int[Array, "legs buckets"], paths: Array
) -> Array:
    """Which classes [*paths, classes] of these paths can sell a seat now."""
    is_open = jnp.ones((*paths.shape, offers.fare.shape[1]), bool)
    for slot in policy.slot:
        is_open &= take(available.ravel(), take(slot, paths)) > 0
    if policy.value is None or policy.bid_price is None or policy.ceilings is None:
        return is_open
    legs, last = take(offers.path_legs, paths), policy.bid_price.shape[1] - 1
    left = jnp.minimum(take(available.ravel(), legs * available.shape[1]), last)
    prices = jnp.unstack(take(policy.bid_price.ravel(), legs * (last + 1) + left), axis=-1)
    best, ceiling = (take(part, paths) for part in policy.ceilings)
    price = path_price(prices, best, jnp.unstack(ceiling, axis=-1))
    return is_open & covers(take(policy.value, paths), price[..., None])


def book_frame(
    offers: Marketplace,
    policy: FramePolicy,
    people: Passengers,
    frame: Array,
    available: Array,
    bought: Array,
) -> tuple[Array, Array]:
    """Serve a frame's passengers in order. `bought` gets each one's `path * classes + class`, or NO_SALE.

    Offers only ever close within a frame, so a choice made earlier stands for as long as it is open. A
    queue of passengers therefore chooses at once, and they choose again from the first who is too late.
    """
    end, (legs, buckets) = people.start[frame + 1], available.shape

    def serve_queue(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, available, bought = state
        choice = _choose(offers, policy, people, first, available)
        sells, offer = choice != NO_SALE, jnp.maximum(choice, 0)
        slots = jnp.stack(
            [jnp.where(sells, take(slot.ravel(), offer), (legs - 1) * buckets) for slot in policy.slot], 1
        )
        terms = None
        if policy.value is not None and policy.ceilings is not None:
            best, ceiling = (take(part, lax.div(offer, policy.value.shape[1])) for part in policy.ceilings)
            terms = jnp.column_stack([jnp.maximum(take(policy.value.ravel(), offer), 0), best, ceiling])
        served, available = _take_seats(
            slots, terms, policy.bid_price, jnp.minimum(end - first, QUEUE), available
        )
        # Those not served yet are written again later.
        return first + served, available, lax.dynamic_update_slice_in_dim(bought, choice, first, 0)

    return lax.while_loop(
        lambda state: state[0] < end, serve_queue, (people.start[frame], available, bought)
    )[1:]


def _choose(
    offers: Marketplace, policy: FramePolicy, people: Passengers, first: Array, available: Array
) -> Array:
    """What each in the queue would buy now: the lowest fare plus disutility, at random among equals."""

    def queued(column: Any) -> Array:
        return lax.dynamic_slice_in_dim(column, first, QUEUE, -1, allow_negative_indices=False)

    market, willing, dislike, carrier, time, lot = map(
        queued, (people.market, people.willing, people.disutility, people.carrier, people.time, people.lot)
    )
    paths, classes = take(offers.market_paths, market), offers.fare.shape[1]
    by_connection, by_carrier, by_time = (dislike[k, :, None] for k in range(PATH_COSTS))
    other_carrier = take(offers.carrier, paths) != carrier[:, None]
    other_time = jnp.abs(take(offers.departs, paths) - time[:, None]) > offers.time_window
    path_cost = by_connection * take(offers.connections, paths) + jnp.where(other_carrier, by_carrier, 0)
    if offers.windows:
        row = queued(people.row)
        is_outside, by_minutes = outside_windows(offers, row, queued(people.window), paths)
        other_time = jnp.where(take(offers.windows.is_used, row)[:, None], is_outside, other_time)
        path_cost += by_minutes
    path_cost += jnp.where(other_time, by_time, 0)
    fare, rules = take(offers.fare, paths), take(offers.rules, paths)
    cost = fare + path_cost[:, :, None]
    for bit in range(len(dislike) - PATH_COSTS):
        cost += jnp.where((rules >> bit) & 1, dislike[PATH_COSTS + bit, :, None, None], 0)
    usable = open_classes(offers, policy, available, paths) & (fare <= willing[:, None, None])
    no_purchase: Any = jnp.inf
    if offers.logit:
        segment = queued(people.segment)
        noise, no_purchase = (take(part, segment) for part in offers.logit[:2])
        luck = -noise[:, None] * jnp.log(-jnp.log(uniform_of(_hashes(~lot, cost[0].size + 1))))
        cost += offers.logit.of_path[segment[:, None], paths][:, :, None] - luck[:, 1:].reshape(cost.shape)
        no_purchase -= luck[:, 0]
    cost = jnp.where(usable, cost, jnp.inf).reshape(QUEUE, -1)
    lowest = cost.min(1)
    pick = _at_random(cost == lowest[:, None], lot)
    path = take(offers.market_paths.ravel(), market * paths.shape[1] + lax.div(pick, classes))
    return jnp.where(lowest < no_purchase, path * classes + lax.rem(pick, classes), NO_SALE)


def _hashes(lot: Array, columns: int) -> Array:
    """Random bits for each passenger and offer, which are the same whenever they choose again."""
    draw: Array = lot[:, None] + jnp.arange(columns, dtype=jnp.uint32)[None] * jnp.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's mixer
        draw = (draw ^ (draw >> shift)) * jnp.uint32(factor)
    return draw


def _at_random(eligible: Array, lot: Array) -> Array:
    """An eligible column of each row: the one with the highest hash, whose low bits hold its number."""
    column, draw = jnp.arange(eligible.shape[1], dtype=jnp.uint32)[None], _hashes(lot, eligible.shape[1])
    low_bits = jnp.uint32((1 << (eligible.shape[1] - 1).bit_length()) - 1)
    highest = jnp.where(eligible, (draw & ~low_bits) | column, 0).max(1)
    return lax.convert_element_type(highest & low_bits, jnp.int32)


def _take_seats(
    slots: Int[Array, "queue stages"],
    terms: Array | None,
    bid_price: Array | None,
    waiting: Array,
    available: Array,
) -> tuple[Array, Array]:
    """Sell to each in turn until one's choice has closed, and give the number served.

    A row of `terms` is the value of one's choice, and then its path's ceilings.
    """
    buckets = available.shape[1]

    def slot_of(k: Array, stage: int) -> Array:
        return lax.dynamic_slice(slots, (k, stage), (1, 1), allow_negative_indices=False)[0, 0]

    def stands(state: tuple[Array, Array]) -> Array:
        k, flat = state
        own = [slot_of(k, stage) for stage in range(slots.shape[1])]
        is_open = k < waiting
        for slot in own:
            is_open &= entry(flat, slot) > 0
        if terms is not None and bid_price is not None:
            seats = bid_price.shape[1]
            legs = [lax.div(slot, buckets) for slot in own]
            prices = [
                entry(bid_price.ravel(), leg * seats + jnp.minimum(entry(flat, leg * buckets), seats - 1))
                for leg in legs
            ]
            value, best, *ceilings = (
                entry(terms.ravel(), k * terms.shape[1] + j) for j in range(terms.shape[1])
            )
            is_open &= covers(value, path_price(prices, best, ceilings))
        # The first has only just chosen. Rounding must not say otherwise, or the queue would stall.
        return is_open | (k == 0)

    def sell(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, flat = state
        for stage in range(slots.shape[1]):
            slot = slot_of(k, stage)
            bucket = lax.rem(slot, buckets)
            row = lax.dynamic_slice_in_dim(flat, slot - bucket, buckets, allow_negative_indices=False)
            row = after_sale(row, entry(row, bucket), jnp.arange(buckets) <= bucket)
            flat = lax.dynamic_update_slice_in_dim(flat, row, slot - bucket, 0, allow_negative_indices=False)
        return k + 1, flat

    served, flat = lax.while_loop(stands, sell, (jnp.int32(0), available.ravel()))
    return served, flat.reshape(available.shape)
