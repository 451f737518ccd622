"""The legs' dynamic programs at given costs, and how their answers move with those costs and with demand."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats
from fareadj_jax.derivatives.departure import LegTangent
from fareadj_jax.derivatives.tangents import Tangent
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.blocked import check_steps
from fareadj_jax.optimizers.dp.adjoint import Derivatives, differentiate_legs
from fareadj_jax.optimizers.dp.engine import plan_legs, time_grid
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.dp.leg_demand import poisson_grid
from fareadj_jax.optimizers.leg_products import leg_uses
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.valuation import Coupling, LegPairs
from fareadj_jax.runtime.threads import for_each


class ValuedLegs:
    """Arrays by *use* are [paths, most legs], as `path_legs` is: one entry for each leg of each path."""

    def __init__(
        self,
        network: Inventory,
        increments: Increments,
        coupling: Coupling,
        cost: Floats,
        settings: MethodOptions,
        states: HeldStates | None,
        among: Flags | None = None,
    ) -> None:
        self.network, self.coupling, self.cost, self.states = network, coupling, cost, states
        self.valuation = coupling.valuation(network.over_legs(cost))
        self.has_shares = bool((coupling.tied.sum(2) > 1).any())
        uses = leg_uses(network, self.valuation, among)
        self.products = products = uses.products(increments, len(network.days_prior))
        requests = products.requests()
        check_steps(network, requests, settings.steps)
        counts, self.use = np.zeros(requests.shape, np.int32), np.empty(len(products.item), np.int32)
        increment_path, width = ragged.owners(increments.path_start), network.path_legs.shape[1]

        def survey(legs: slice) -> None:
            start = products.start[legs.start * products.frames : legs.stop * products.frames + 1]
            own, start = slice(start[0], start[-1]), start - start[0]
            order = ragged.order_within(start, -products.value[own])
            for column in (products.item, products.value, products.demand):
                column[own] = column[own][order]
            counts[legs] = poisson_grid(start, products.value[own], products.demand[own], products.frames)
            path = increment_path[products.item[own]]
            leg = ragged.owners(start[:: products.frames]) + legs.start
            self.use[own] = path * width + (network.path_legs[path] == leg[:, None]).argmax(1)

        for_each("Planning steps", survey, ragged.slices(np.diff(products.leg_start)))
        needed = states.steps(requests, counts, self.top_values()) if states else counts
        steps, scheme = time_grid(requests, needed, settings.steps)
        seats = network.seats_left if among is None else network.seats_left * among
        self.plan = plan_legs(products.start, steps, seats, scheme, settings.hardware, states)

    def revenues(self) -> Derivatives:
        products, seats = self.products, self.network.seats_left
        return differentiate_legs(self.plan, products.value, products.demand, seats, ranked=True)

    def bid_prices(self) -> Derivatives:
        """Of each leg's next seat. A full leg's is its top value, as `optimize` gives it."""
        products, seats = self.products, self.network.seats_left
        bids = differentiate_legs(self.plan, products.value, products.demand, seats, of_bid=True, ranked=True)
        top = ragged.largest(products.value, products.leg_start)
        full = np.flatnonzero(((self.states.left if self.states else seats) == 0) & (top >= 0))
        bids.result[full], bids.by_value[top[full]] = products.value[top[full]], 1
        return bids._replace(result=np.maximum(bids.result, 0))

    def top_values(self) -> Floats:
        return ragged.reduce_groups(np.maximum, self.products.value, self.products.leg_start)

    def by_path(self, legs: Derivatives, tangent: Tangent) -> Any:
        """Sparse [legs, paths]: the change in each leg's answer as each path moves, while the costs stay."""
        change, share = np.empty(len(self.use)), self.valuation.share.ravel()
        for first in range(0, len(change), ragged.BLOCK):
            own = slice(first, first + ragged.BLOCK)
            item = self.products.item[own]
            moved = tangent.value[item] * share[self.use[own]] if self.has_shares else tangent.value[item]
            change[own] = legs.by_value[own] * moved + legs.by_demand[own] * tangent.demand[item]
        path_legs = self.network.path_legs
        real = path_legs >= 0
        entries = (self._by_use(change)[real], (path_legs[real], np.nonzero(real)[0]))
        return csr_array(entries, (len(self.cost), len(path_legs)))

    def by_cost(self, legs: Derivatives) -> Any:
        """Sparse [legs, legs]. A value is `share * (fare - untied costs)`, where tied costs set the share."""
        pairs, tied = LegPairs.of(self.network), self.coupling.tied
        use, other_use = (pairs.path, pairs.position), (pairs.path, pairs.other_position)
        share, is_tied = self.valuation.share[use], tied[(*use, pairs.other_position)]
        change = np.where(is_tied, 0, -share * self._by_use(legs.by_value)[use])
        if self.has_shares:
            path_costs = self.network.over_legs(self.cost)
            tied_cost = np.einsum("plm,pm->pl", tied, path_costs)[use]
            by_log_share = self._by_use(legs.by_value * self.products.value)[use]
            is_own = pairs.position == pairs.other_position
            log_share_change = _over(is_own, path_costs[other_use]) - _over(1.0, tied_cost)
            change += is_tied * by_log_share * log_share_change
        places = (pairs.leg[pairs.pair], pairs.other[pairs.pair])
        return csr_array((change, places), (len(self.cost),) * 2)

    def by_departure(self, legs: Derivatives, tangent: LegTangent) -> Floats:
        """The change in each leg's answer as its prices at departure move."""
        assert legs.by_departure is not None
        return np.asarray(
            (legs.by_departure[:, : tangent.at_departure.shape[1]] * tangent.at_departure).sum(1)
        )

    def _by_use(self, by_product: Floats) -> Floats:
        shape = self.network.path_legs.shape
        return np.bincount(self.use, by_product, shape[0] * shape[1]).astype(float).reshape(shape)


def _over(amount: Flags | float, cost: Floats) -> Floats:
    return np.asarray(amount / np.where(cost > 0, cost, np.inf))
