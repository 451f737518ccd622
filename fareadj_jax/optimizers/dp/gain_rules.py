"""Two ways to compute a tile's gains and to pull derivatives back through them. Both are exact.

`products` is [blocks, (value, demand), width, legs], and a frame has the blocks from `first` up to `end`.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from fareadj_jax.base.indexing import entry, take, with_entry
from fareadj_jax.optimizers.dp.recursion import product_gain, summed_gain

Seen: TypeAlias = tuple[Array, ...]
Row: TypeAlias = tuple[Array, ...]


class Summed(NamedTuple):
    """A sum over products in any order, differentiated by JAX. It costs in proportion to their number."""

    products: Array

    def look(self, first: Array, end: Array, bid: Array) -> Seen:
        """What a stage must remember for the way back."""
        return (bid,)

    def gain(self, first: Array, end: Array, seen: Seen, onto: Array) -> Array:
        total: Array = lax.fori_loop(
            first, end, lambda k, total: total + _unrolled_gain(self.products[k], *seen), onto
        )
        return total

    def no_slopes(self) -> Array:
        return jnp.zeros_like(self.products)

    def pull(
        self, first: Array, end: Array, seen: Seen, by_gain: Array, totals: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """Add to the derivatives by the bid prices and by the products."""
        (bid,) = seen

        def add(block: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            products = self.products[block]
            _, gain_by_bid = jax.jvp(partial(_unrolled_gain, products), (bid,), (jnp.ones_like(bid),))
            through_bid = by_gain * gain_by_bid
            own = jnp.stack(jax.vjp(partial(summed_gain, bid=bid), *jnp.unstack(products))[1](by_gain))
            added = lax.dynamic_update_index_in_dim(totals[1], totals[1][block] + own, block, 0)
            return totals[0] + through_bid, added

        totals = lax.fori_loop(first, end, add, totals)
        return totals

    def slopes(self, pulled: Array) -> Array:
        return pulled


def _unrolled_gain(products: Array, bid: Array) -> Array:
    """`summed_gain` unrolled. That is faster, but its transpose is not two plain sums."""
    total = jnp.zeros_like(bid)
    for value, demand in zip(*(jnp.unstack(part[..., None]) for part in jnp.unstack(products)), strict=True):
        total += product_gain(value, demand, bid)
    return total


class Searched(NamedTuple):
    """Bisection among products by falling value, for a hub leg's hundreds on a CPU.

    A seat's derivative goes to the last product that is open there, and running sums give it to those before.
    """

    value: Array  # [blocks * width, legs], as are the next three
    demand: Array
    sales: Array  # of this product and those before it in its frame
    gain_at_value: Array
    leads: Array  # [blocks * width]: the first of a frame
    width: int  # products in a block

    @classmethod
    def of(cls, products: Array, firsts: Array) -> "Searched":
        blocks, _, width, legs = products.shape
        value, demand = (products[:, k].reshape(-1, legs) for k in range(2))
        leads = (jnp.arange(blocks * width)[:, None] == width * firsts[None]).any(1)

        def add(above: Row, product: Row) -> tuple[Row, Row]:
            (sales, gain, value_above), (value, demand, leads) = above, product
            sales, gain = jnp.where(leads, 0, sales), jnp.where(leads, 0, gain)
            totals = (sales + demand, gain + sales * (value_above - value))
            return (*totals, value), totals

        nothing: Row = (jnp.zeros_like(value[0]),) * 3
        entries: Row = (value, demand, leads)
        sales, gain_at_value = lax.scan(add, nothing, entries)[1]
        return cls(value, demand, sales, gain_at_value, leads, width)

    def look(self, first: Array, end: Array, bid: Array) -> Seen:
        place = self._last_open(first, end, bid)
        return _at(self.value, place) - bid, place

    def gain(self, first: Array, end: Array, seen: Seen, onto: Array) -> Array:
        margin, place = seen
        return (
            onto + _at(self.gain_at_value, place) + _at(self.sales, place) * jnp.where(margin > 0, margin, 0)
        )

    def no_slopes(self) -> Array:
        return jnp.zeros((self.value.size, 2), self.value.dtype)

    def pull(
        self, first: Array, end: Array, seen: Seen, by_gain: Array, totals: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        margin, place = seen
        weight = jnp.where(margin > 0, by_gain, 0)
        amounts, places = jnp.stack([weight, weight * margin], axis=-1).reshape(-1, 2), place.ravel()

        # A native routine may not scatter, and this loop is as fast.
        def add(seat: Array, pulled: Array) -> Array:
            where = entry(places, seat)
            total = entry(pulled, where) + entry(amounts, seat)
            return with_entry(pulled, where, total)

        pulled = lax.fori_loop(jnp.int32(0), jnp.int32(place.size), add, totals[1])
        return totals[0] - weight * _at(self.sales, place), pulled

    def slopes(self, pulled: Array) -> Array:
        def add(below: Row, product: Row) -> tuple[Row, Row]:
            (sold, margin, value_below), (own, value, leads) = below, product
            totals = (sold + own[:, 0], margin + own[:, 1] + sold * (value - value_below))
            return (*(jnp.where(leads, 0, total) for total in totals), value), totals

        nothing: Row = (jnp.zeros_like(self.value[0]),) * 3
        entries: Row = (pulled.reshape(*self.value.shape, 2), self.value, self.leads)
        sold, margin = lax.scan(add, nothing, entries, reverse=True)[1]
        return jnp.stack(
            [each.reshape(-1, self.width, sold.shape[1]) for each in (sold * self.demand, margin)], axis=1
        )

    def _last_open(self, first: Array, end: Array, bid: Array) -> Array:
        """Flat places [legs, seats] of the last product worth more than the bid price, or of the first."""
        legs = self.value.shape[1]

        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            place, count = state
            trial = place + (count >> 1) * legs
            return jnp.where(_at(self.value, trial) > bid, trial, place), count - (count >> 1)

        start = first * (self.width * legs) + lax.broadcasted_iota(jnp.int32, bid.shape, 0)
        return lax.while_loop(lambda state: state[1] > 1, halve, (start, (end - first) * self.width))[0]


def _at(table: Array, place: Array) -> Array:
    return take(table.ravel(), place)
