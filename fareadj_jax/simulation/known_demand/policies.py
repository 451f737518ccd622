"""A method's controls as tables for the booking loop: the first ones, or new ones for each run."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.frontier.transformed import Increments, Transformed
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.network import Network
from fareadj_jax.network.problem import Problem
from fareadj_jax.optimizers.blocked import BlockedDriver, RaggedTable
from fareadj_jax.optimizers.buckets import Pooled, ToCome
from fareadj_jax.optimizers.decomposition import Decomposition, decompose
from fareadj_jax.optimizers.dp.engine import BidPrices, solve_legs
from fareadj_jax.optimizers.dp.leg_demand import LegDemand
from fareadj_jax.optimizers.driver import Buckets
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.overbooked import OverbookedDriver
from fareadj_jax.optimizers.own import Optimizer
from fareadj_jax.optimizers.own_tables import OwnTables, ragged_bids
from fareadj_jax.policy.ceiling import Ceilings, ceilings_of
from fareadj_jax.policy.policy import Policy

CLOSED = np.iinfo(np.int16).max


class OfferSteps(NamedTuple):
    """Each cell's products. The classes on offer are the exclusive-or of the bits of those that are open."""

    cell_start: Any
    value: Any
    bits: Any
    ceilings: Ceilings


class BidTables(NamedTuple):
    """`price[edge * stride + leg_start[copy, leg] + seats left]`. A copy is a run, or one serves all runs."""

    price: Any
    leg_start: Any
    stride: Any
    by_frame: Any = False  # there is a row for each frame and not each edge, which holds through the frame


class Limits(NamedTuple):
    bucket: Any  # [copies, rows, most legs]
    withheld: Any  # [copies, frames, legs + 1, buckets]: the seats that a bucket must leave to better ones
    first_frame: Any
    last_frame: Any  # in which the limits are set again
    renewed_in: Any = None  # as in `Given`


class RunControls(NamedTuple):
    controls: BidTables | Limits
    upper_bound: float = np.inf
    notices: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Given(Optimizer):
    """Controls that are never solved again."""

    policy: Policy
    renewed_in: Ints | None = None  # for each frame, the one at whose start its limits were set
    name = "given"

    def solve(self, problem: Problem) -> Policy:
        return self.policy


def offer_steps(network: Network, transformed: Transformed, settings: MethodOptions) -> OfferSteps:
    """Bid prices choose among the efficient offer sets, nested or not. Booking limits open class by class."""
    cell_start, increments, corners = network.products.cell_start, transformed.increments, transformed.corners
    ceilings = ceilings_of(network, increments) if settings.is_dynamic else Ceilings.none(network)
    own = np.uint64(1) << ragged.spans(0 * cell_start[1:], np.diff(cell_start)).astype(np.uint64)
    added = np.diff(increments.cell_start) - np.diff(cell_start)
    if settings.preset.leg_solver not in ("bellman", "fixed") or not added.any():
        return OfferSteps(cell_start, transformed.classes.value, own, ceilings)
    exact = added[corners.cell] > 0
    cell, bits = corners.cell[exact], corners.open_bits[exact]
    changes = bits ^ np.where(np.diff(cell, prepend=-1) == 0, np.roll(bits, 1), 0)
    own[np.repeat(added > 0, np.diff(cell_start))] = 0
    return OfferSteps(
        increments.cell_start, increments.value, np.insert(own, cell_start[cell], changes), ceilings
    )


@dataclass(frozen=True)
class Optimization:
    """One method, with or without adjustment."""

    network: Network
    transformed: Transformed
    settings: MethodOptions
    updates: bool = True  # its forecast from the bookings so far, where demand has an unknown factor

    @property
    def is_given(self) -> bool:
        return isinstance(self.settings.method, Given)

    @property
    def most(self) -> Ints:
        """The bookings that a leg holds when it has no seats left."""
        legs = self.network.overbooking
        return legs.most if legs else self.network.capacity

    @property
    def seats(self) -> Ints:
        """Those left at the start. They are negative on a leg that holds more than it would accept."""
        legs = self.network.overbooking
        return legs.most - legs.held if legs else self.network.seats_left

    def policy(self, seats: Ints, edges: Floats, factor: Floats | None = None) -> RunControls:
        """Controls for `seats` [copies, legs] at the time `edges[0]`, with bid prices at every edge.

        `factor` [copies, paths] multiplies the demand.
        """
        if self.is_given:
            return self._own(self.network.seats_left[None], 0.0)
        if isinstance(self.settings.method, Optimizer):
            return self._own(seats, edges[0], factor)
        network, settings = self.network, self.settings
        to_come = np.clip(np.arange(len(network.days_prior)) + 1 - edges[0], 0, 1)
        inputs = (
            _copies(network, seats, to_come),
            settings,
            _copied_increments(self.transformed.increments, to_come, len(seats), factor),
            self._rows(to_come, len(seats), edges, factor) if settings.preset.takes_normal_demand else None,
            None if settings.steps is None else np.rint(to_come * settings.steps).astype(int),
            not edges[0],
        )
        driver = (
            _TimedOverbooked(*inputs, edges=edges, first_frame=int(edges[0]))
            if network.overbooking
            else _TimedDriver(*inputs, edges=edges)
        )
        solved = decompose(driver)
        bound, controls = float(solved.upper_bound), self._controls(driver, solved, seats)
        bound -= driver.cost_of_held if isinstance(driver, _TimedOverbooked) else 0
        return RunControls(controls, bound, tuple(driver.notices))

    def _controls(self, driver: "_TimedDriver", solved: Decomposition, seats: Ints) -> BidTables | Limits:
        edges = driver.edges
        if solved.buckets:
            return self._limits(solved.buckets, seats, int(edges[0]))
        if solved.legs:
            bids = solved.legs.table.bids
        elif isinstance(driver, _TimedOverbooked):
            # The frame in progress has only what is left of its hazard.
            end = np.floor(edges[0]) + 1
            bids = driver.fixed_prices(
                solved.bid_price, np.where(edges < end, end - (end - edges) / (end - edges[0]), edges)
            )
        else:
            return BidTables(np.repeat(solved.bid_price, seats.ravel()), _leg_starts(seats), 0)
        table = np.zeros((len(edges), bids.price.shape[1]), self.settings.hardware.precision)
        table[: len(bids.price)] = bids.price[: len(edges)]
        # A leg's prices end at its last seat, or where bookings may cancel at no bookings held.
        last = bids.start[1:].reshape(seats.shape) - 1
        return BidTables(
            table.ravel(), last - (self.most if self.network.overbooking else seats), table.shape[1]
        )

    def _rows(self, to_come: Floats, copies: int, edges: Floats, factor: Floats | None) -> ToCome:
        products, classes, first_frame = self.network.products, self.transformed.classes, int(edges[0])
        share = to_come[products.frame] * (
            np.ones((copies, 1)) if factor is None else factor[:, products.path]
        )
        last_frame = int(np.ceil(edges[-1]))
        if self.settings.preset.leg_solver != "emsrb":  # prices also need what is to come at the last edge
            last_frame = min(last_frame + 1, len(to_come))
        return ToCome(
            path=ragged.owners(_repeated(self.network.path_start, copies)),
            value=np.tile(classes.value, copies),
            demand=(classes.demand * share).ravel(),
            variance=(classes.variance * share).ravel(),
            frame=np.tile(products.frame - first_frame, copies),
            frames=last_frame - first_frame,
        )

    def _limits(self, buckets: Buckets, seats: Ints, first_frame: int) -> Limits:
        (copies, legs), leg = seats.shape, ragged.owners(buckets.pooled.start)
        rank, frames = np.arange(len(leg)) - buckets.pooled.start[leg], len(buckets.booking_limit)
        width = int(ragged.size_class(rank.max(initial=0) + 1, (16, 64, 256)))
        withheld = np.full((copies, frames, legs + 1, width), CLOSED, np.int16)
        if buckets.most_held is None:
            withheld[leg // legs, :, leg % legs, rank] = (seats.ravel()[leg] - buckets.booking_limit).T
        else:
            withheld[leg // legs, :, leg % legs, rank] = (self.most[leg % legs] - buckets.most_held).T
        bucket = np.append(rank, CLOSED).astype(np.int16)[buckets.pooled.of_row]
        return Limits(
            bucket.reshape(copies, -1, bucket.shape[1]), withheld, first_frame, first_frame + frames - 1
        )

    def _own(self, seats: Ints, time: float, factor: Floats | None = None) -> RunControls:
        tables, first_frame = OwnTables(self.network, self.transformed.classes, self.settings), int(time)
        by_copy = [tables] * len(seats) if factor is None else (_scaled(tables, own) for own in factor)
        policies = [one.policy(own, time) for one, own in zip(by_copy, seats, strict=True)]
        if policies[0].bid_price is not None:
            price = ragged_bids(np.concatenate([each.bid_price for each in policies]), seats.ravel()).price
            stride = price.shape[1] if len(price) > 1 else 0
            return RunControls(BidTables(price.ravel(), _leg_starts(seats), stride, by_frame=True))
        limit = np.stack([each.booking_limit for each in policies])
        limit = limit[:, :, first_frame:] if limit.shape[2] > 1 else limit
        withheld = (seats[..., None, None] - limit).swapaxes(1, 2).astype(np.int16)
        withheld = np.pad(withheld, [(0, 0), (0, 0), (0, 1), (0, 0)], constant_values=CLOSED)
        bucket = np.stack([tables.layout.rows(each.bucket) for each in policies])
        bucket = np.where(bucket < 0, CLOSED, bucket).astype(np.int16)
        renewed_in = self.settings.method.renewed_in if isinstance(self.settings.method, Given) else None
        return RunControls(
            Limits(bucket, withheld, first_frame, first_frame + limit.shape[2] - 1, renewed_in)
        )


@dataclass
class _TimedDriver(BlockedDriver):
    """It gives the bid prices at each of the `edges`, and then at each later frame."""

    edges: Floats = field(kw_only=True)

    def last_table(self, leg_demand: LegDemand) -> BidPrices:
        edges, steps = self.edges, self.options.steps
        cuts = np.append(edges, np.arange(np.floor(edges[-1]) + 1, len(self.network.days_prior) + 1))
        frame, length = cuts[:-1].astype(int), np.diff(cuts)
        if leg_demand.states:  # the prices at departure are not 0
            frame, length = np.append(frame, frame[-1]), np.append(length, 0)
        periods = None if steps is None else np.rint(length * steps).astype(int)
        sliced = leg_demand.sliced(frame, length / np.minimum(frame + 1 - edges[0], 1))
        return solve_legs(sliced, self.network.seats_left, periods, self.options.hardware, all_frames=True)

    def price_table(self, pooled: Pooled) -> RaggedTable:
        """A frame's demand comes evenly through it."""
        frame = self.edges.astype(int)
        left = (frame + 1 - self.edges) / np.minimum(frame + 1 - self.edges[0], 1)
        return super().price_table(pooled.partway(frame - frame[0], left))


@dataclass
class _TimedOverbooked(_TimedDriver, OverbookedDriver):
    pass


def _scaled(tables: OwnTables, factor: Floats) -> OwnTables:
    classes, by_row = tables.classes, factor[tables.network.products.path]
    return replace(
        tables, classes=replace(classes, demand=classes.demand * by_row, variance=classes.variance * by_row)
    )


def _leg_starts(seats: Ints) -> Ints:
    return ragged.starts(seats.ravel())[:-1].reshape(seats.shape) - 1


def _repeated(start: Ints, copies: int) -> Ints:
    return ragged.starts(np.tile(np.diff(start), copies))


def _copies(network: Network, seats: Ints, to_come: Floats) -> Inventory:
    """The runs side by side as one network, so that they are optimised in one batch."""
    shift = np.arange(len(seats))[:, None, None] * len(network.legs)
    path_legs = np.where(network.path_legs < 0, -1, network.path_legs + shift).reshape(
        -1, network.path_legs.shape[1]
    )
    names, left = network.legs * len(seats), seats.ravel().astype(np.int64)
    distance = None if network.distance is None else np.tile(network.distance, len(seats))
    above = network.upgrade_to
    above = None if above is None else np.where(above < 0, -1, above + shift[:, 0]).ravel()
    copies = Inventory(names, network.days_prior, left, path_legs, distance=distance, upgrade_to=above)
    if not network.overbooking:
        return copies
    legs = network.overbooking.of_legs(np.tile(np.arange(len(network.legs)), len(seats)))
    copies = replace(copies, overbooking=legs._replace(held=legs.most - left, hazard=legs.hazard * to_come))
    return replace(copies, seats_left=copies.room_for_shows())


def _copied_increments(
    increments: Increments, to_come: Floats, copies: int, factor: Floats | None
) -> Increments:
    if copies == 1 and to_come[0] == 1:
        return increments
    starts = (_repeated(start, copies) for start in increments[:3])
    columns = (increments.frame, increments.value, increments.demand * to_come[increments.frame])
    copied = Increments._make([*starts, *(np.tile(column, copies) for column in columns)])
    if factor is None:
        return copied
    return copied._replace(demand=copied.demand * np.repeat(factor.ravel(), np.diff(copied.path_start)))
