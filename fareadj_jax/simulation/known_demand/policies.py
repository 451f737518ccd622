"""A method's controls as tables for the booking loop: the first ones, or new ones for each run."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.frontier.transformed import Increments, Transformed
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.network import Network
from fareadj_jax.optimizers.buckets import ToCome
from fareadj_jax.optimizers.dp.engine import solve_legs
from fareadj_jax.optimizers.lp.simplex import LpSolution, solve_lp
from fareadj_jax.optimizers.methods import DYNAMIC, MethodOptions, leg_problems, static_buckets
from fareadj_jax.policy.ceiling import Ceilings, ceilings_of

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


class Limits(NamedTuple):
    bucket: Any  # [copies, rows, most legs]
    withheld: Any  # [copies, frames, legs + 1, buckets]: the seats that a bucket must leave to better ones
    first_frame: Any


class Policy(NamedTuple):
    controls: BidTables | Limits
    upper_bound: float
    notices: tuple[str, ...] = ()


def offer_steps(network: Network, transformed: Transformed, method: str) -> OfferSteps:
    """Bid prices choose among the efficient offer sets, nested or not. Booking limits open class by class."""
    cell_start, increments, corners = network.products.cell_start, transformed.increments, transformed.corners
    ceilings = ceilings_of(network, increments) if method in DYNAMIC else Ceilings.none(network)
    own = np.uint64(1) << ragged.spans(0 * cell_start[1:], np.diff(cell_start)).astype(np.uint64)
    added = np.diff(increments.cell_start) - np.diff(cell_start)
    if method not in (*DYNAMIC, "lp") or not added.any():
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

    def policy(self, seats: Ints, edges: Floats) -> Policy:
        """Controls for `seats` [copies, legs] at the time `edges[0]`, with bid prices at every edge."""
        network, settings, frames = self.network, self.settings, len(self.network.days_prior)
        to_come = np.clip(np.arange(frames) + 1 - edges[0], 0, 1)
        inventory, increments = (
            _copies(network, seats),
            _copied_increments(self.transformed.increments, to_come, len(seats)),
        )
        lp = solve_lp(inventory, increments)
        leg_start = ragged.starts(inventory.seats_left)[:-1].reshape(seats.shape) - 1
        if settings.method == "lp":
            return Policy(BidTables(np.repeat(lp.displacement_cost, seats.ravel()), leg_start, 0), lp.revenue)
        if settings.method not in DYNAMIC:
            return Policy(self._limits(inventory, to_come, lp, edges), lp.revenue)
        steps = None if settings.steps is None else np.rint(to_come * settings.steps).astype(int)
        legs = leg_problems(inventory, increments, lp, settings, steps, certify=not edges[0])
        cuts = np.append(edges, np.arange(np.floor(edges[-1]) + 1, frames + 1))
        frame, length = cuts[:-1].astype(int), np.diff(cuts)
        steps = None if settings.steps is None else np.rint(length * settings.steps).astype(int)
        leg_demand = legs.leg_demand.sliced(frame, length / to_come[frame])
        price = solve_legs(leg_demand, inventory.seats_left, steps, settings.hardware, all_frames=True).price
        table = np.zeros((len(edges), price.shape[1]), settings.hardware.precision)
        table[: len(price)] = price[: len(edges)]
        return Policy(BidTables(table.ravel(), leg_start, price.shape[1]), legs.upper_bound, legs.notices)

    def _limits(self, inventory: Inventory, to_come: Floats, lp: LpSolution, edges: Floats) -> Limits:
        network, classes, legs = self.network, self.transformed.classes, len(self.network.legs)
        copies, first_frame = len(inventory.legs) // legs, int(edges[0])
        frames, share = int(np.ceil(edges[-1])) - first_frame, to_come[network.products.frame]
        rows = ToCome(
            path_start=_repeated(network.path_start, copies),
            value=np.tile(classes.value, copies),
            demand=np.tile(classes.demand * share, copies),
            variance=np.tile(classes.variance * share, copies),
            frame=np.tile(network.products.frame - first_frame, copies),
            frames=frames,
        )
        buckets = static_buckets(inventory, rows, lp, self.settings)
        leg = ragged.owners(buckets.pooled.start)
        rank = np.arange(len(leg)) - buckets.pooled.start[leg]
        width = int(ragged.size_class(rank.max(initial=0) + 1, (16, 64, 256)))
        withheld = np.full((copies, frames, legs + 1, width), CLOSED, np.int16)
        withheld[leg // legs, :, leg % legs, rank] = (inventory.seats_left[leg] - buckets.booking_limit).T
        bucket = np.append(rank, CLOSED).astype(np.int16)[buckets.pooled.of_row]
        return Limits(bucket.reshape(copies, len(share), -1), withheld, first_frame)


def _repeated(start: Ints, copies: int) -> Ints:
    return ragged.starts(np.tile(np.diff(start), copies))


def _copies(network: Network, seats: Ints) -> Inventory:
    """The runs side by side as one network, so that they are optimised in one batch."""
    shift = np.arange(len(seats))[:, None, None] * len(network.legs)
    path_legs = np.where(network.path_legs < 0, -1, network.path_legs + shift).reshape(
        -1, network.path_legs.shape[1]
    )
    return Inventory(network.legs * len(seats), network.days_prior, seats.ravel().astype(np.int64), path_legs)


def _copied_increments(increments: Increments, to_come: Floats, copies: int) -> Increments:
    if copies == 1 and to_come[0] == 1:
        return increments
    starts = (_repeated(start, copies) for start in increments[:3])
    columns = (increments.frame, increments.value, increments.demand * to_come[increments.frame])
    return Increments._make([*starts, *(np.tile(column, copies) for column in columns)])
