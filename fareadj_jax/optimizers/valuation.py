"""What a connecting fare is worth to each leg of its path. The formulas take NumPy or JAX arrays.

Charging a leg the other legs' displacement costs assumes that those legs fill independently of it. That holds
on a large hub. It fails where legs carry much the same passengers: each leg of a through flight would then
ask the whole price of the one seat that they share. So legs are compared by the *overlap* of their traffic in
the LP, which is the correlation that their bookings would have.
"""

from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.grouping import namespace, totals
from fareadj_jax.network.inventory import Inventory

TIED_OVERLAP = 0.85  # from here on, legs share a fare in proportion to their costs
COUPLED_OVERLAP = 0.3  # from here on, the LP's dual is too rough a cost, and the leg's own DP refines it
ROUNDS, PULL = 4, 0.75  # of that refinement, and how far each moves a cost toward the bid price
LEAST_BID = 1e-5  # as a share of the leg's top value; a ratio of smaller bid prices would be mere rounding


class Valuation(NamedTuple):
    """Arrays [paths, most legs]. To each leg, a path's adjusted fare is worth `fare * share - charge`."""

    share: Any
    charge: Any


class Coupling(NamedTuple):
    tied: Any  # [paths, most legs, most legs]; a leg is tied to itself, unless it can never fill
    coupled: Any  # [legs]

    def valuation(self, path_costs: Any) -> Valuation:
        """Tied legs share what is left of the fare after the costs of the path's other legs."""
        xp = path_costs.__array_namespace__()
        tied_cost, untied_cost = (
            xp.einsum("plm,pm->pl", which, path_costs) for which in (self.tied, ~self.tied)
        )
        equal_share = 1 / xp.maximum(xp.sum(self.tied, axis=2), 1)
        share = xp.where(tied_cost > 0, path_costs / xp.where(tied_cost > 0, tied_cost, 1), equal_share)
        share *= xp.any(self.tied, axis=2)
        return Valuation(share, share * untied_cost)

    def refined(self, cost: Any, bid_price: Any, top_value: Any) -> Any:
        """The costs after one round, given each leg's price for its next seat."""
        stay, pull = self.weights(bid_price, top_value)
        return stay * cost + pull * bid_price

    def weights(self, bid_price: Any, top_value: Any) -> tuple[Any, Any]:
        """Of the old cost and of the bid price in each leg's new cost."""
        return 1 - PULL * self.coupled, PULL * (self.coupled & (bid_price > LEAST_BID * top_value))


def displaced(network: Inventory, cost: Any) -> Valuation:
    """Charge each leg the other legs' costs."""
    path_costs = network.over_legs(cost)
    return Valuation(namespace(cost).ones_like(path_costs), path_costs.sum(1, keepdims=True) - path_costs)


def by_prices(network: Inventory, price: Any) -> Valuation:
    """Split each fare in proportion to its legs' prices, which are above 0."""
    weight = network.over_legs(price)
    return Valuation(weight / weight.sum(1, keepdims=True), namespace(weight).zeros(weight.shape))


def prorated(network: Inventory, has_room: Any, proration: str) -> Valuation:
    """Split each fare equally or by distance, leaving out the legs that have room unless they all do."""
    xp, may_fill = namespace(has_room), network.over_legs(~has_room) > 0
    weight = 1.0 * xp.where(may_fill.any(1, keepdims=True), may_fill, network.path_legs >= 0)
    if proration == "distance" and network.has_connections:
        if network.distance is None:
            remedy = "Give each leg a distance, or prorate equally"
            raise InputError(InputProblem("proration is by distance, and the legs have none", remedy))
        weight *= network.over_legs(network.distance)
    return Valuation(weight / weight.sum(1, keepdims=True), xp.zeros(weight.shape))


def coupling_of(network: Inventory, sales: Any) -> Coupling:
    """From the LP's sales on each path."""
    xp, legs, path_legs = sales.__array_namespace__(), len(network.seats_left), network.path_legs
    pairs = LegPairs.of(network)
    spare = _never_full(network, pairs)
    shared = totals(pairs.pair, sales[pairs.path], len(pairs.leg))
    carried = totals(pairs.leg, shared * (pairs.leg == pairs.other), legs)
    scale = xp.sqrt(carried[pairs.leg] * carried[pairs.other])
    overlap = shared / xp.where(scale > 0, scale, 1)
    can_fill, is_self = ~spare[pairs.leg] & ~spare[pairs.other], pairs.leg == pairs.other
    is_tied = can_fill & (is_self | (overlap >= TIED_OVERLAP))
    is_coupled = can_fill & ~is_self & (overlap >= COUPLED_OVERLAP)
    # Each path looks its pairs up, and padding finds the False at the end.
    lookup = np.full((*path_legs.shape, path_legs.shape[1]), -1, np.int32)
    lookup[pairs.path, pairs.position, pairs.other_position] = pairs.pair
    return Coupling(xp.append(is_tied, False)[lookup], totals(pairs.leg, 1.0 * is_coupled, legs) > 0)


class LegPairs(NamedTuple):
    """Every ordered pair of legs on one path, a leg and itself included."""

    path: Any
    position: Any
    other_position: Any
    pair: Any  # its place in the next two, which list each pair of legs once
    leg: Any
    other: Any

    @classmethod
    def of(cls, network: Inventory) -> "LegPairs":
        path_legs, legs = network.path_legs.astype(np.int64), len(network.seats_left)
        is_leg = path_legs >= 0
        path, position, other_position = np.nonzero(is_leg[:, :, None] & is_leg[:, None])
        key = path_legs[path, position] * legs + path_legs[path, other_position]
        distinct, pair = np.unique(key, return_inverse=True)
        return cls(path, position, other_position, pair, *np.divmod(distinct, legs))


def _never_full(network: Inventory, pairs: LegPairs) -> Any:
    """The legs whose every path also uses one other leg that has fewer seats."""
    shared_paths, seats = np.bincount(pairs.pair), network.seats_left
    own_paths = network.onto_legs(np.ones(len(network.path_legs)))
    is_outlasted = (shared_paths == own_paths[pairs.leg]) & (seats[pairs.other] < seats[pairs.leg])
    return totals(pairs.leg, is_outlasted, len(seats)) > 0
