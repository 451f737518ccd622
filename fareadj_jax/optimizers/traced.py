"""The driver for padded arrays, which runs the whole decomposition under `jit` and `vmap`.

Paths are in the last axis, where a CPU's vectors are full. Items are [stages, frames, classes, paths], and a
*stage* is a place in a path: its first leg, its second, and so on.

Where the network has overbooking, values are for a show and `most_seats` counts bookings. A table's entry
for x seats left is then that for `most_seats` - x bookings held, on every leg.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base import ragged
from fareadj_jax.base.grouping import maxima
from fareadj_jax.base.numerics import ratio
from fareadj_jax.frontier.arrays import DenseDemand
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.optimizers import buckets
from fareadj_jax.optimizers.authorized import authorized_limits, thinned
from fareadj_jax.optimizers.buckets import GAINFUL, Items, Pooled, ToCome
from fareadj_jax.optimizers.dp.bellman import after_first_period, bellman, held_bellman
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.driver import Buckets, Driver, LegPrices, Round
from fareadj_jax.optimizers.emsrb import ranked_emsrb
from fareadj_jax.optimizers.lp.dense import DenseLp
from fareadj_jax.optimizers.lp.simplex import LpSolution
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.probp import seat_prices
from fareadj_jax.optimizers.valuation import ROUNDS, Valuation
from fareadj_jax.policy.ceiling import Ceilings, ceilings_at


class DenseTable(NamedTuple):
    price: Array  # [legs, frames, seats]
    met: Array  # [legs, seats], by a request now: with steps, the prices at the first period's end


def shows_of(network: Inventory, products: DenseDemand) -> DenseDemand:
    """The shows that these bookings [frames, classes, paths] bring."""
    if not network.overbooking:
        return products
    showing = network.path_rates().mean_showing().T[:, None]
    return DenseDemand(products.value, *thinned(products.demand, products.variance, showing))


@dataclass
class TracedDriver(Driver):
    network: Inventory
    options: MethodOptions
    classes: DenseDemand  # [frames, classes, paths]; nested, for booking limits
    increments: DenseDemand  # exact, for the LP and the dynamic programs
    most_seats: int

    @property
    def legs(self) -> Overbooking:
        return cast(Overbooking, self.network.overbooking)

    @property
    def states(self) -> HeldStates | None:
        return HeldStates.of(self.legs) if self.network.overbooking else None

    def shown(self, products: DenseDemand) -> DenseDemand:
        """The demand as the LP and the booking limits take it."""
        return shows_of(self.network, products)

    def dense_lp(self) -> DenseLp:
        value, demand, _ = (part.reshape(-1, part.shape[-1]) for part in self.shown(self.increments))
        return DenseLp(self.network, value, demand, self.options.lp)

    def solve_lp(self) -> LpSolution:
        return self.dense_lp().solve()

    def surplus(self, cost: Array) -> Array:
        return self.dense_lp().surplus(cost)

    def repeat(self, one_round: Round, cost: Array, refines: Array) -> tuple[Any, LegPrices]:
        if not self.network.has_connections:
            return one_round(cost, True)

        def visit(last: tuple[Array, LegPrices], is_last: Array) -> tuple[Any, None]:
            cost, legs = lax.cond(is_last | refines, lambda: one_round(last[0], is_last), lambda: last)
            return (cost, legs._replace(valid=legs.valid & last[1].valid)), None

        # The last round is one of the same loop, so that the recursion is compiled once.
        blank = jax.tree.map(jnp.ones_like, jax.eval_shape(one_round, cost, jnp.asarray(True))[1])
        return lax.scan(visit, (cost, blank), np.arange(ROUNDS + 1) == ROUNDS)[0]

    def iterate(self, step: Callable[[Any], Any], state: Any, rounds: int) -> Any:
        return lax.fori_loop(0, rounds, lambda _, last: step(last), jnp.asarray(state))

    def price_table(self, pooled: Pooled) -> DenseTable:
        legs = len(self.network.legs)
        leg, seat = np.divmod(np.arange(legs * self.most_seats), self.most_seats)
        price = seat_prices(pooled, leg, seat + 1).reshape(-1, legs, self.most_seats).swapaxes(0, 1)
        return DenseTable(price, lax.cummin(price[:, 0], 1))

    def ceilings(self) -> Ceilings:
        # With overbooking, a sale may cost a denial too.
        if self.network.overbooking or not self.options.is_dynamic:
            return Ceilings.none(self.network)
        value, demand, _ = lax.stop_gradient(self.increments)
        return ceilings_at(self.network, jnp.where(demand > 0, value, 0).max((0, 1), initial=0))

    def by_stage(self, per_use: Any) -> Array:
        """From [paths, most legs] to the axes of items."""
        return jnp.asarray(per_use).T[:, None, None]

    def items(self, products: DenseDemand, share: Array, charge: Array | float = 0.0) -> Items:
        """What the products are worth to each leg. A leg counts no demand that a full one turns away."""
        network, (value, demand, variance) = self.network, (part[None] for part in products)
        is_leg = network.path_legs >= 0
        to_leg = jnp.where(value > -jnp.inf, value, 0) * share - charge
        worth, kind = buckets.worth_and_kind(to_leg, jnp.where(self.by_stage(is_leg), value, -jnp.inf))
        leg, counts = (
            self.by_stage(network.path_legs.clip(0).astype(np.int32)),
            self.by_stage(self._is_sellable()),
        )
        frame = jnp.arange(value.shape[1]).reshape(1, -1, 1, 1)
        return Items(leg, worth, kind, demand * counts, variance * counts, frame)

    def _is_sellable(self) -> Any:
        """[paths, most legs]: no other leg of the path is full."""
        network = self.network
        return network.full_legs_of_paths()[:, None] == network.over_legs(network.seats_left == 0)

    def top_worths(self, valuation: Valuation) -> Array:
        top: Array = buckets.top_worths(self.network, valuation, self.increments.value.max((0, 1), initial=0))
        return lax.stop_gradient(top)

    def solve_legs(self, valuation: Valuation, among: Array, is_last: Any) -> LegPrices:
        share, charge = map(self.by_stage, valuation)
        return self.solve_shares(share, charge, self.top_worths(valuation), is_last)

    def solve_shares(self, share: Array, charge: Any, top: Array, is_last: Any) -> LegPrices:
        """`top` is for the width rule."""
        return self.solve_items(self.items(self.increments, share, charge), top, self.states)

    def solve_items(self, items: Items, top: Array, states: HeldStates | None) -> LegPrices:
        value, demand = self._leg_products(items, top)
        seats, steps = jnp.asarray(self.network.seats_left), self.options.steps
        requests = demand * (seats > 0)[:, None, None]
        if states:
            solved = held_bellman(value, requests, states, self.most_seats + 1, steps)
        else:
            solved = bellman(value, requests, seats=self.most_seats, steps=steps)
        met = lax.stop_gradient(solved.bid_price)
        if steps is not None:
            met = after_first_period(
                *lax.stop_gradient((value, requests)), met, steps, lax.stop_gradient(states)
            )
        top_value = jnp.where(demand > 0, value, 0).max((1, 2))
        if states:
            return self.held_prices(states, solved.bid_price, met[:, 0], top_value, solved.valid.all())
        return self.leg_prices(solved.bid_price, met[:, 0], top_value, solved.valid.all())

    def held_prices(
        self, states: HeldStates, columns: Array, met: Array, top_value: Array, valid: Array
    ) -> LegPrices:
        """`leg_prices` from the columns of held states."""
        column, following = jnp.arange(self.most_seats + 1)[None], states.next_column[:, None]
        later, next_seat = (
            jnp.where(which, columns[:, 0], 0).sum(1) for which in (column > following, column == following)
        )
        # A leg that is full until someone cancels has no price for its next seat.
        next_seat = jnp.where(states.most > states.held, jnp.maximum(next_seat, 0), top_value)
        place = jnp.clip(states.highest[:, None] - 1 - self.held_by_seat, 0, self.most_seats)
        price = jnp.maximum(jnp.take_along_axis(columns, place[:, None], 2), 0)
        met = lax.cummin(self.closed_when_full(jnp.maximum(jnp.take_along_axis(met, place, 1), 0)), 1)
        return LegPrices(states.revenue(later), next_seat, top_value, DenseTable(price, met), valid)  # type: ignore[arg-type]

    @property
    def held_by_seat(self) -> Array:
        """[1, seats]: the bookings held at each entry of a table."""
        return jnp.arange(self.most_seats)[None, ::-1]

    def closed_when_full(self, price: Array) -> Array:
        """For a table [legs, seats]."""
        return jnp.where(self.held_by_seat < self.legs.most[:, None], price, jnp.inf)

    def at_least_denials(self, price: Array, showing: Array) -> Array:
        """Prices [legs, seats or 1], or what a show adds to the denied cost if that is more."""
        denial = self.legs.denial_prices_at(showing, self.held_by_seat, self.legs.excess_width)
        return self.closed_when_full(jnp.maximum(price, denial))

    @property
    def on_offer(self) -> Inventory:
        """With the seats left by which the tables count."""
        if not self.network.overbooking:
            return self.network
        return replace(self.network, seats_left=self.most_seats - self.legs.held)

    def in_bookings(self, buckets: Buckets) -> Buckets:
        if not self.network.overbooking:
            return buckets
        showing = self.legs.rates.showing().T[: len(buckets.protection)]
        return authorized_limits(buckets, self.legs, showing, self.legs.excess_width)

    def leg_prices(self, price: Array, met: Array, top_value: Array, valid: Array) -> LegPrices:
        seat, left = jnp.arange(1, self.most_seats + 1)[None], self.network.seats_left[:, None]
        revenue, next_seat = (
            jnp.where(which, price[:, 0], 0).sum(1) for which in (seat <= left, seat == left)
        )
        # Rounding must not let a price fall as seats are sold.
        table = DenseTable(price, lax.cummin(jnp.maximum(met, 0), 1))
        return LegPrices(revenue, next_seat, top_value, table, valid)

    def _leg_products(self, items: Items, top: Array) -> tuple[Array, Array]:
        """Values and demands [legs, frames, products]."""
        network, frames = self.network, items.worth.shape[1]
        if bands := self.options.bucket_count:
            pooled = buckets.by_width(items, top, bands, frames, to_come=False)
            value, demand = (
                part.reshape(frames, len(top), -1)[..., :-1] for part in (pooled.value, pooled.demand)
            )
            return value.swapaxes(0, 1), demand.swapaxes(0, 1)
        path = network.leg_paths()
        stage = (network.path_legs[path] == np.arange(len(path))[:, None, None]).argmax(2)
        is_gainful = (items.kind == GAINFUL)[stage, :, :, path] & (path >= 0)[..., None, None]
        value, demand = (
            jnp.where(is_gainful, part[stage, :, :, path], 0).swapaxes(1, 2).reshape(len(path), frames, -1)
            for part in (items.worth, items.demand)
        )
        return value, demand

    def solve_split(self) -> tuple[LegPrices, Any]:
        share, converged = self.split()
        legs = self.solve_shares(share, 0.0, self.split_top(share), True)
        # The mean of a band is worth less than its products, so banded legs prove no bound.
        bound = np.inf if self.options.bucket_count else legs.revenue.sum()
        if self.network.overbooking:  # nor do legs whose bookings leave at other rates than their own
            bound = jnp.where(self.network.has_rates_of_legs(1e-5), bound, np.inf)
        return legs._replace(valid=legs.valid & converged), bound

    def split_top(self, share: Array) -> Array:
        items = self.items(self.increments, share)
        worth = jnp.where((items.kind == GAINFUL) & (items.demand > 0), items.worth, 0).max(
            (1, 2), keepdims=True
        )
        top = maxima(items.leg, worth, len(self.network.legs))
        return jnp.where(top > 0, top, 1)

    def split(self) -> tuple[Array, Array]:
        """Each item's share of its product's value, and whether the LP that they start from converged."""
        from fareadj_jax.optimizers import lagrangian  # optax is slow to import

        network = self.network
        is_leg = self.by_stage(self._is_sellable() & (network.path_legs >= 0))
        cost = self.by_stage(network.over_legs(self.lp.displacement_cost)) * is_leg
        share = ratio(cost, cost.sum(0, keepdims=True), is_leg / jnp.maximum(is_leg.sum(0, keepdims=True), 1))
        whole = self.items(self.increments, jnp.ones_like(cost))
        share, converged = jnp.broadcast_to(share, whole.worth.shape), jnp.asarray(self.lp.converged)
        if not self.network.has_connections:
            return share, converged

        def bound_and_accepted(share: Array) -> tuple[Array, Array]:
            def bound(worth: Array) -> Array:
                total: Array = self.solve_items(
                    whole._replace(worth=worth), self.split_top(share), self.states
                ).revenue.sum()
                return total

            total, sales = jax.value_and_grad(bound)(share * whole.worth)
            return total, ratio(sales, whole.demand)

        return lagrangian.traced_shares(bound_and_accepted, share, is_leg), converged

    @property
    def rows(self) -> ToCome:
        frames, classes, paths = self.classes.value.shape
        value, demand, variance = (part.ravel() for part in self.shown(self.classes))
        path, frame = (
            jnp.tile(jnp.arange(paths), frames * classes),
            jnp.repeat(jnp.arange(frames), classes * paths),
        )
        return ToCome(path, value, demand, variance, frame, frames if self.options.all_frames else 1)

    def fill(self, valuation: Valuation, frames: int, reaching: Array | None = None) -> Pooled:
        items = self.items(self.shown(self.classes), *map(self.by_stage, valuation))
        if reaching is not None:
            reach = reaching.T.reshape(items.worth.shape)
            items = items._replace(demand=items.demand * reach, variance=items.variance * reach)
        if self.options.bucket_rule == "width":
            pooled = buckets.by_width(items, self.top_worths(valuation), self.options.bucket_count, frames)
        else:
            pooled = self._balanced(items, frames)
        return pooled._replace(of_row=pooled.of_row.reshape(len(items.worth), -1).T)

    def _balanced(self, items: Items, frames: int) -> Pooled:
        """Padding is sorted along, as absent items of leg 0."""
        legs, shape = len(self.network.legs), items.worth.shape
        flat = Items._make(jnp.broadcast_to(part, shape).ravel() for part in items)
        order = jnp.lexsort((-flat.worth, flat.kind, flat.leg))
        uses = np.bincount(self.network.path_legs.clip(0).ravel(), minlength=legs)
        counts, most = uses * shape[1] * shape[2], self.options.bucket_count
        start = np.arange(legs + 1) * min(most, counts.max())
        pooled = buckets.balanced(
            Items._make(part[order] for part in flat), ragged.starts(counts), most, frames, start
        )
        return pooled._replace(of_row=jnp.empty_like(pooled.of_row).at[order].set(pooled.of_row))

    def protect(self, pooled: Pooled, most_protected: Any) -> Buckets:
        frames, legs = most_protected.shape
        products = (
            jnp.moveaxis(part.reshape(frames, legs, -1), 2, 0)
            for part in (pooled.fare, pooled.demand, pooled.variance)
        )
        seats = jnp.broadcast_to(jnp.asarray(self.network.seats_left, float)[None], (frames, legs))
        limits = ranked_emsrb(*products, seats, jnp.asarray(most_protected))  # type: ignore[call-arg]
        protection, limit = (jnp.moveaxis(part, 0, 2).reshape(frames, -1) for part in limits[:2])
        return Buckets(pooled, protection, limit, limits.bid_price[0])
