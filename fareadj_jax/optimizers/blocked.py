"""The driver for ragged tables. It cuts them into blocks of a few shapes, over threads, devices and hosts."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_STEPS
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers import buckets
from fareadj_jax.optimizers.buckets import CLOSED, GAINFUL, Items, Pooled, ToCome
from fareadj_jax.optimizers.dp.engine import BidPrices, Steps, solve_legs
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.dp.leg_demand import LegDemand, gather_leg_demand, leg_demand_of
from fareadj_jax.optimizers.driver import Buckets, Driver, LegPrices, Round
from fareadj_jax.optimizers.emsrb import ranked_emsrb
from fareadj_jax.optimizers.leg_products import LegProducts, leg_uses
from fareadj_jax.optimizers.lp.dense import DenseLp
from fareadj_jax.optimizers.lp.simplex import LpSolution, margins, solve_lp
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.probp import seat_prices
from fareadj_jax.optimizers.valuation import ROUNDS, Valuation, displaced
from fareadj_jax.runtime.devices import double_precision
from fareadj_jax.runtime.threads import for_each, in_threads

BUCKET_WIDTHS, BUCKETS_AT_ONCE = (16, 64, 256), 16_384


class RaggedTable(NamedTuple):
    bids: BidPrices
    leg_demand: LegDemand | None = None  # of dynamic programs


@dataclass
class BlockedDriver(Driver):
    network: Inventory
    options: MethodOptions
    increments: Increments
    to_come: ToCome | None  # only booking limits need it
    steps: Steps
    certify: bool = True  # whether the Lagrangian bound is wanted
    notices: list[str] = field(default_factory=list)

    @property
    def _frames(self) -> int:
        return len(self.network.days_prior)

    @cached_property
    def planned(self) -> Increments:
        """The demand as the LP takes it."""
        return self.increments

    @cached_property
    def states(self) -> HeldStates | None:
        return None

    def _with_states(self, leg_demand: LegDemand) -> LegDemand:
        return leg_demand.with_states(self.states) if self.states else leg_demand

    def solve_lp(self) -> LpSolution:
        if self.options.lp == "exact":
            return solve_lp(self.network, self.planned)
        with double_precision():
            lp: LpSolution = jax.device_get(self._dense_lp.solve())
        if not lp.converged:
            self.notices.append(
                "The smoothed LP did not converge, so its costs are rough. The exact LP's are not."
            )
        return lp

    @cached_property
    def _dense_lp(self) -> DenseLp:
        start, counts = self.planned.path_start, np.diff(self.planned.path_start)
        index, real = ragged.padded(start[:-1], counts, int(ragged.size_class(counts.max())))
        value, demand = (
            np.where(real, part[index], 0).T for part in (self.planned.value, self.planned.demand)
        )
        return DenseLp(self.network, jnp.asarray(value), jnp.asarray(demand), "smooth")

    def surplus(self, cost: Floats) -> Any:
        if self.options.lp == "smooth":
            with double_precision():
                return np.asarray(self._dense_lp.surplus(jnp.asarray(cost)))
        if (cost == self.lp.displacement_cost).all():
            return self.lp.surplus
        surplus, _ = margins(self.planned, self.network.over_legs(cost).sum(1))
        return np.where(self.network.full_legs_of_paths() > 0, 0, surplus)

    def repeat(self, one_round: Round, cost: Floats, refines: bool) -> tuple[Any, LegPrices]:
        for _ in range(ROUNDS if refines else 0):
            cost, _ = one_round(cost, False)
        return one_round(cost, True)

    def solve_legs(self, valuation: Valuation, among: Flags, is_last: bool) -> LegPrices:
        uses = leg_uses(self.network, valuation, among)
        if self.options.bucket_count:
            top = self._top_worths(valuation, self.increments.value, self.increments.path_start)
            leg_demand = self._banded(uses.products(self.increments, self._frames), top)
        else:  # the paper's recursion is asked for by name, so it gets every product as it is
            leg_demand = gather_leg_demand(self.increments, uses, self._frames, pool=self.steps is None)
        check_steps(self.network, leg_demand.requests, self.steps)
        leg_demand = self._with_states(leg_demand)
        if is_last:
            return _leg_prices(self.last_table(leg_demand), leg_demand)
        seats = self.network.seats_left * among
        bids = solve_legs(leg_demand, seats, self.steps, self.options.hardware, all_frames=False)
        return _leg_prices(bids, leg_demand)

    def last_table(self, leg_demand: LegDemand) -> BidPrices:
        seats, options = self.network.seats_left, self.options
        return solve_legs(leg_demand, seats, self.steps, options.hardware, all_frames=options.all_frames)

    def solve_split(self) -> tuple[LegPrices, float]:
        from fareadj_jax.optimizers import lagrangian  # optax is slow to import

        network, steps, hardware, bound = self.network, self.steps, self.options.hardware, np.inf
        whole_fares = leg_uses(network, displaced(network, np.zeros(len(network.legs))))
        products = whole_fares.products(self.increments, self._frames)
        check_steps(network, products.requests(), steps)
        split = lagrangian.split_values(
            network, products, self.lp.displacement_cost, steps, hardware, self.states
        )
        if not split.converged:
            self.notices.append(
                f"The Lagrangian bound was still falling after {split.iterations} steps. "
                "It holds, but is not tight."
            )
        if self.certify:
            exact = self._with_states(lagrangian.split_demand(products, split.value, pool=False))
            bound = lagrangian.upper_bound(exact, network.seats_left, steps, hardware)
            del exact
        if self.options.bucket_count:
            top = ragged.reduce_groups(np.maximum, split.value, products.leg_start)
            leg_demand = self._banded(products._replace(value=split.value), np.where(top > 0, top, 1))
        else:
            leg_demand = lagrangian.split_demand(products, split.value, pool=steps is None)
        leg_demand = self._with_states(leg_demand)
        return _leg_prices(self.last_table(leg_demand), leg_demand), bound

    def _top_worths(self, valuation: Valuation, value: Floats, path_start: Ints) -> Any:
        path_top = np.maximum(ragged.reduce_groups(np.maximum, value, path_start), 0)
        return buckets.top_worths(self.network, valuation, path_top)

    def _banded(self, products: LegProducts, top: Floats) -> LegDemand:
        frames, (leg, frame) = self._frames, np.divmod(ragged.owners(products.start), self._frames)
        items = Items(
            leg, products.value, np.where(products.value > 0, GAINFUL, CLOSED), products.demand, 0, frame
        )
        pooled = buckets.by_width(items, top, self.options.bucket_count, frames, to_come=False)
        value, demand = (
            part.reshape(frames, len(top), -1).swapaxes(0, 1) for part in (pooled.value, pooled.demand)
        )
        kept = (demand > 0) & (value > 0)
        return leg_demand_of(
            ragged.starts(kept.sum(2).ravel()), value[kept], demand[kept], frames, pool=False
        )

    @property
    def rows(self) -> ToCome:
        assert self.to_come is not None
        return self.to_come

    def fill(self, valuation: Valuation, frames: int, reaching: Floats | None = None) -> Pooled:
        rows, uses, most = self.rows, leg_uses(self.network, valuation), self.options.bucket_count
        path_start = np.searchsorted(
            rows.path, np.arange(len(self.network.path_legs) + 1, dtype=rows.path.dtype)
        )
        top = (
            self._top_worths(valuation, rows.value, path_start)
            if self.options.bucket_rule == "width"
            else None
        )

        def pool(legs: slice) -> tuple[tuple[Ints, Ints], Pooled]:
            found = uses.items(legs, path_start, rows.value)
            kept = np.flatnonzero(np.isfinite(found.value))
            start = np.searchsorted(kept, found.start)
            worth, kind = buckets.worth_and_kind(found.value[kept], rows.value[found.item[kept]])
            order = ragged.order_within(start, (kind == CLOSED) * 2 * abs(worth).max(initial=0) - worth)
            kept = kept[order]
            row, position = found.item[kept], uses.position[found.use[kept]]
            reach = found.sellable[kept] * (1.0 if reaching is None else reaching[row, position])
            amounts = (rows.demand[row] * reach, rows.variance[row] * reach, rows.frame[row])
            items = Items(ragged.owners(start), worth[order], kind[order], *amounts)
            if top is None:
                return (row, position), buckets.balanced(items, start, most, frames)
            return (row, position), buckets.by_width(items, top[legs], most, frames)

        of_row, parts, so_far = (
            np.full((len(rows.value), self.network.path_legs.shape[1]), -1, np.int32),
            [],
            0,
        )
        for place, part in in_threads("Filling buckets", pool, ragged.slices(uses.item_counts(path_start))):
            of_row[place] = np.where(part.of_row < 0, -1, part.of_row + so_far)
            so_far += len(part.kind)
            parts.append((np.diff(part.start), part.kind, part.value, part.demand, part.variance))
        counts, kind, value, demand, variance = (
            np.concatenate(each, -1) for each in zip(*parts, strict=True)
        )
        return Pooled(ragged.starts(counts), kind, value, demand, variance, of_row)

    def price_table(self, pooled: Pooled) -> RaggedTable:
        start = ragged.starts(self.network.seats_left)
        leg = ragged.owners(start)
        seats = np.arange(len(leg)) - start[leg] + 1

        def of_frame(frame: int) -> Floats:
            return np.asarray(seat_prices(pooled.in_frames(slice(frame, frame + 1)), leg, seats)[0])

        price = np.stack(list(in_threads("Pricing seats", of_frame, range(len(pooled.value)))))
        return RaggedTable(BidPrices(start, price))

    def protect(self, pooled: Pooled, most_protected: Floats) -> Buckets:
        frames, count = shape = pooled.value.shape
        fare, demand, variance = (part.ravel() for part in (pooled.fare, pooled.demand, pooled.variance))
        first = (np.arange(frames)[:, None] * count + pooled.start[:-1]).ravel()
        counts, seats = np.tile(np.diff(pooled.start), frames), np.tile(self.network.seats_left * 1.0, frames)
        protection, limit, bid_price = np.zeros(len(fare)), np.zeros(len(fare), int), np.zeros(len(seats))

        def run(batch: tuple[Ints, int]) -> None:
            nests = batch[0].take(np.arange(max(1, BUCKETS_AT_ONCE // batch[1])), mode="clip")
            index, real = (part.T for part in ragged.padded(first[nests], counts[nests], batch[1]))
            products = (np.where(real, fare[index], -1), demand[index], variance[index])
            inputs = (*products, seats[nests], most_protected.ravel()[nests])
            limits = jax.device_get(ranked_emsrb(*map(jnp.asarray, inputs)))
            protection[index[real]] = limits.protection[real]
            limit[index[real]] = limits.booking_limit[real]
            bid_price[nests] = limits.bid_price

        widths = ragged.size_class(counts, (0, *BUCKET_WIDTHS))
        for_each("Protecting seats", run, ragged.blocks(widths, BUCKETS_AT_ONCE))
        return Buckets(
            pooled, protection.reshape(shape), limit.reshape(shape), bid_price[: len(self.network.legs)]
        )


def _leg_prices(bids: BidPrices, leg_demand: LegDemand) -> LegPrices:
    # A leg that is full until someone cancels has no price for its next seat.
    next_seat = (
        bids.next_seat if bids.left is None else np.where(bids.left > 0, bids.next_seat, leg_demand.top)
    )
    return LegPrices(bids.revenue, next_seat, leg_demand.top, RaggedTable(bids, leg_demand))


def check_steps(network: Inventory, requests: Floats, steps: Steps) -> None:
    if steps is None:
        return
    most = int(np.max(steps))
    if most * requests.shape[1] > MAX_STEPS:
        fault = f"{most:,} steps in {requests.shape[1]} frames pass the limit of {MAX_STEPS:,} in all"
        raise InputError(InputProblem(fault, "Lower steps, or leave it out for Poisson arrivals"))
    requests = requests * (network.seats_left > 0)[:, None]
    leg, frame = np.unravel_index(requests.argmax(), requests.shape)
    if requests.max() > most * (1 + 1e-9):
        fault = (
            f"leg {network.legs[leg]} expects {requests.max():.6g} requests at days_prior "
            f"{network.days_prior[frame]:g}, and {most} steps hold at most one each"
        )
        remedy = f"Raise steps to {np.ceil(requests.max()):.0f} or more, or leave it out for Poisson arrivals"
        raise InputError(InputProblem(fault, remedy))
