"""The chain rule from transformed demand, through the costs and the legs' DPs, to revenue and bid prices."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, diags_array

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, compiled
from fareadj_jax.derivatives.costs import SmoothCosts
from fareadj_jax.derivatives.departure import LegTangent
from fareadj_jax.derivatives.legs import ValuedLegs
from fareadj_jax.derivatives.tangents import Tangent
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.dp.adjoint import Derivatives
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.lp.simplex import LpSolution
from fareadj_jax.optimizers.methods import MethodOptions
from fareadj_jax.optimizers.network_revenue import network_revenue
from fareadj_jax.optimizers.overbooked import in_planned_shows
from fareadj_jax.optimizers.valuation import ROUNDS, Coupling, coupling_of
from fareadj_jax.runtime.devices import double_precision


class Response(NamedTuple):
    """To one direction, path by path."""

    revenue: Floats  # of the network
    sales: Floats  # of the path in the LP, while its costs stay
    bid_price: Any  # sparse [legs, paths], while the LP's costs stay; None if not asked for


class _Round(NamedTuple):
    """One refinement of the costs. The matrices are sparse [legs, legs], and give the new costs' change."""

    legs: ValuedLegs
    bids: Derivatives
    per_bid: Any
    per_cost: Any  # directly, and through the bid prices


class _Revenue(NamedTuple):
    total: float
    legs: Derivatives
    per_leg_revenue: Floats
    per_surplus: Floats
    per_cost: Floats  # once refined
    per_sales: Floats  # through the LP's costs
    per_seat: Floats  # of the LP


class Chain:
    """Revenue and bid prices each take one reverse pass over the legs, whatever the number of inputs.

    Which legs are tied or coupled follows the exact LP, as in `optimize`, and stays under a small change.
    A network with overbooking must come from `in_shows`, and its prices are for a show.
    """

    def __init__(
        self, network: Inventory, increments: Increments, lp: LpSolution, settings: MethodOptions
    ) -> None:
        self.network, planned, highest_cost = network, increments, np.full(len(network.legs), np.inf)
        self.states = states = HeldStates.of(network.overbooking) if network.overbooking else None
        if network.overbooking:
            self._showing, highest_cost = network.path_rates().mean_showing(), network.overbooking.denied_cost
            planned = in_planned_shows(increments, self._showing)
        self.costs = SmoothCosts(network, planned, lp.displacement_cost)
        self.is_capped = self.costs.cost > highest_cost
        coupling, cost = coupling_of(network, lp.sales), np.minimum(self.costs.cost, highest_cost)
        self.rounds: list[_Round] = []
        self.refined_by_lp_cost = diags_array(1.0 * ~self.is_capped, format="csr")
        for _ in range(ROUNDS if coupling.coupled.any() else 0):
            legs = ValuedLegs(network, increments, coupling, cost, settings, states, coupling.coupled)
            bids = legs.bid_prices()
            stay, pull = coupling.weights(bids.result, legs.top_values())
            per_cost = diags_array(stay) + diags_array(pull) @ legs.by_cost(bids)
            self.rounds.append(_Round(legs, bids, diags_array(pull), per_cost))
            self.refined_by_lp_cost = per_cost @ self.refined_by_lp_cost
            cost = coupling.refined(cost, bids.result, legs.top_values())
        self.legs = ValuedLegs(network, increments, coupling, cost, settings, states)
        self._has_lp_costs = not (self.rounds or self.is_capped.any())

    @cached_property
    def revenue(self) -> _Revenue:
        network, costs, cost, revenues = self.network, self.costs, self.legs.cost, self.legs.revenues()
        totals, per_price = (costs.totals, costs.per_price) if self._has_lp_costs else costs.totals_at(cost)
        with double_precision():
            total, slopes = _revenue(
                revenues.result,
                cost,
                totals.surplus,
                network.seats_left * 1.0,
                network.path_legs,
                self.legs.coupling,
            )
        per_leg, per_cost, per_surplus, per_seat = map(np.asarray, slopes)
        through_surplus = costs.uses @ (per_surplus * per_price.surplus)
        per_cost = per_cost + through_surplus + per_leg @ self.legs.by_cost(revenues)
        per_excess = costs.solve(per_cost @ self.refined_by_lp_cost)
        net = float(total) - (float(self.states.cost_of_held.sum()) if self.states else 0)
        return _Revenue(
            net, revenues, per_leg, per_surplus, per_cost, costs.uses.T @ per_excess, per_seat - per_excess
        )

    @cached_property
    def bids(self) -> Derivatives:
        return self.legs.bid_prices()

    @cached_property
    def bids_by_cost(self) -> Any:
        """Sparse [legs, legs], by the LP's costs."""
        return self._bids_by_refined_cost @ self.refined_by_lp_cost

    @cached_property
    def _bids_by_refined_cost(self) -> Any:
        return self.legs.by_cost(self.bids)

    def respond(
        self, tangent: Tangent, *, with_bids: bool = True, log_showing: Floats | None = None
    ) -> Response:
        """`log_showing` is the change in that of each path's chance of showing."""
        planned = self._planned(tangent, log_showing) if self.states else tangent
        revenue, in_lp = self.revenue, self.costs.moved(planned, self.costs.cost)
        surplus = (in_lp if self._has_lp_costs else self.costs.moved(planned, self.legs.cost)).surplus
        cost_change = csr_array(self.costs.uses.shape)
        for each in self.rounds:
            cost_change = each.per_cost @ cost_change + each.per_bid @ each.legs.by_path(each.bids, tangent)
        total = (
            revenue.per_leg_revenue @ self.legs.by_path(revenue.legs, tangent)
            + revenue.per_surplus * surplus
            + revenue.per_cost @ cost_change
            + revenue.per_sales * in_lp.sales
        )
        if not with_bids:
            return Response(total, in_lp.sales, None)
        bid_change = self.legs.by_path(self.bids, tangent) + self._bids_by_refined_cost @ cost_change
        return Response(total, in_lp.sales, bid_change)

    def bid_change(self, response: Response) -> Floats:
        """When all the paths move at once."""
        through_lp = self.bids_by_cost @ self.costs.solve(self.costs.uses @ response.sales)
        return np.asarray(response.bid_price.sum(1) + through_lp)

    def respond_to_legs(self, tangent: LegTangent) -> tuple[Floats, Floats]:
        """The network's revenue as each leg moves alone, and each leg's bid price as they all do."""
        assert self.states is not None
        revenue, cost_change = self.revenue, diags_array(self.is_capped * tangent.denied_cost)
        for each in self.rounds:
            own = diags_array(each.legs.by_departure(each.bids, tangent))
            cost_change = each.per_cost @ cost_change + each.per_bid @ own
        # A leg adds the cost of the bookings held, and a sum of prices times the chance of showing.
        added = self.legs.by_departure(revenue.legs, tangent) + tangent.cost_of_held
        added += (revenue.legs.result - self.states.cost_of_held) * tangent.log_showing
        total = (
            revenue.per_leg_revenue * added
            + revenue.per_cost @ cost_change
            + revenue.per_seat @ tangent.room
            - tangent.cost_of_held
        )
        bid_change = (
            self.legs.by_departure(self.bids, tangent)
            + self._bids_by_refined_cost @ cost_change.sum(1)
            - self.bids_by_cost @ self.costs.solve(tangent.room.sum(1))
        )
        return total, bid_change

    def _planned(self, tangent: Tangent, log_showing: Floats | None) -> Tangent:
        planned = self.costs.increments
        demand = in_planned_shows(planned._replace(demand=tangent.demand), self._showing).demand
        if log_showing is not None:
            demand += planned.demand * log_showing[ragged.owners(planned.path_start)]
        return Tangent(tangent.value, demand)


@compiled()
def _revenue(
    leg_revenue: Any, cost: Any, surplus: Any, seats: Any, path_legs: Any, coupling: Coupling
) -> tuple[Array, Any]:
    def total(leg_revenue: Array, cost: Array, surplus: Array, seats: Array) -> Any:
        share = coupling.valuation(jnp.append(cost, 0)[path_legs]).share
        return network_revenue(leg_revenue, cost * seats, surplus, path_legs, share).total()

    return jax.value_and_grad(total, (0, 1, 2, 3))(leg_revenue, cost, surplus, seats)
