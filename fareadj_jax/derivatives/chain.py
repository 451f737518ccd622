"""The chain rule from transformed demand, through the costs and the legs' DPs, to revenue and bid prices.

Arrays by *use* are [paths, most legs], as `path_legs` is: one entry for each leg of each path.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from fareadj_jax.arrays import Floats, compiled
from fareadj_jax.derivatives.costs import SmoothCosts
from fareadj_jax.derivatives.tangents import Tangent
from fareadj_jax.frontier.transformed import Segments
from fareadj_jax.methods import Settings, check_steps
from fareadj_jax.network import Inventory
from fareadj_jax.optimizers.adjoint import Derivatives, differentiate_legs
from fareadj_jax.optimizers.engine import plan_legs, time_grid
from fareadj_jax.optimizers.gains import poisson_grid
from fareadj_jax.optimizers.leg_products import leg_uses
from fareadj_jax.optimizers.network_revenue import network_revenue
from fareadj_jax.parallel import ragged
from fareadj_jax.parallel.runtime import double_precision, for_each


class Response(NamedTuple):
    """To one direction, path by path."""

    revenue: Floats  # of the network
    sales: Floats  # of the path in the LP, while the costs stay
    bid_price: Floats | None  # by use, while the costs stay


class _Revenue(NamedTuple):
    total: float
    legs: Derivatives
    per_leg_revenue: Floats
    per_surplus: Floats
    per_sales: Floats  # through the costs


class Chain:
    """Revenue and bid prices each take one reverse pass over the legs, whatever the number of inputs."""

    def __init__(self, network: Inventory, segments: Segments, lp_cost: Floats, settings: Settings) -> None:
        self.network, self.costs = network, SmoothCosts(network, segments, lp_cost)
        self.products = products = leg_uses(network, self.costs.cost).products(
            segments, len(network.days_prior)
        )
        requests = products.requests()
        check_steps(network, requests, settings.steps)
        counts, self.use = np.zeros(requests.shape, np.int32), np.empty(len(products.item), np.int32)
        segment_path, width = ragged.owners(segments.path_start), network.path_legs.shape[1]

        def survey(legs: slice) -> None:
            start = products.start[legs.start * products.frames : legs.stop * products.frames + 1]
            own, start = slice(start[0], start[-1]), start - start[0]
            order = ragged.order_within(start, -products.value[own])
            for column in (products.item, products.value, products.demand):
                column[own] = column[own][order]
            counts[legs] = poisson_grid(start, products.value[own], products.demand[own], products.frames)
            path, leg = (
                segment_path[products.item[own]],
                ragged.owners(start[:: products.frames]) + legs.start,
            )
            self.use[own] = path * width + (network.path_legs[path] == leg[:, None]).argmax(1)

        for_each("Planning steps", survey, ragged.slices(np.diff(products.leg_start)))
        counts, scheme = time_grid(requests, counts, settings.steps)  # type: ignore[assignment]
        self.plan = plan_legs(products.start, counts, network.seats_left, scheme, settings.hardware)

    @cached_property
    def revenue(self) -> _Revenue:
        network, costs, products = self.network, self.costs, self.products
        legs = differentiate_legs(self.plan, products.value, products.demand, network.seats_left, ranked=True)
        with double_precision():
            total, slopes = _revenue(
                legs.result, costs.cost, costs.totals.surplus, network.seats_left, network.path_legs
            )
        per_leg, per_cost, per_surplus = map(np.asarray, slopes)
        per_cost = (
            per_cost + costs.uses @ (per_surplus * costs.per_price.surplus) + per_leg @ self._by_cost(legs)
        )
        return _Revenue(float(total), legs, per_leg, per_surplus, costs.uses.T @ costs.solve(per_cost))

    @cached_property
    def bids(self) -> Derivatives:
        """Of each leg's next seat. A full leg's is its top value, as `optimize` gives it."""
        products, seats = self.products, self.network.seats_left
        bids = differentiate_legs(self.plan, products.value, products.demand, seats, of_bid=True, ranked=True)
        top = ragged.largest(products.value, products.leg_start)
        full = np.flatnonzero((seats == 0) & (top >= 0))
        bids.result[full], bids.by_value[top[full]] = products.value[top[full]], 1
        return bids._replace(result=np.maximum(bids.result, 0))

    @cached_property
    def bids_by_cost(self) -> Any:
        return self._by_cost(self.bids)

    def respond(self, tangent: Tangent, *, with_bids: bool = True) -> Response:
        moved, revenue = self.costs.moved(tangent), self.revenue
        in_legs = self.network.over_legs(revenue.per_leg_revenue) * self._by_use(revenue.legs, tangent)
        total = in_legs.sum(1) + revenue.per_surplus * moved.surplus + revenue.per_sales * moved.sales
        return Response(total, moved.sales, self._by_use(self.bids, tangent) if with_bids else None)

    def bid_change(self, response: Response) -> Floats:
        """When all the paths move at once."""
        assert response.bid_price is not None
        through_costs = self.bids_by_cost @ self.costs.solve(self.costs.uses @ response.sales)
        return np.asarray(self.matrix(response.bid_price).sum(1) + through_costs)

    def matrix(self, by_use: Floats) -> Any:
        """As a sparse matrix [legs, paths]."""
        path_legs = self.network.path_legs
        real = path_legs >= 0
        return csr_array((by_use[real], (path_legs[real], np.nonzero(real)[0])), self.costs.uses.shape)

    def _by_use(self, legs: Derivatives, tangent: Tangent) -> Floats:
        change = np.empty(len(self.use))
        for first in range(0, len(change), ragged.BLOCK):
            own = slice(first, first + ragged.BLOCK)
            item = self.products.item[own]
            change[own] = (
                legs.by_value[own] * tangent.value[item] + legs.by_demand[own] * tangent.demand[item]
            )
        return self._summed(change)

    def _summed(self, by_product: Floats) -> Floats:
        shape = self.network.path_legs.shape
        return np.bincount(self.use, by_product, shape[0] * shape[1]).astype(float).reshape(shape)

    def _by_cost(self, legs: Derivatives) -> Any:
        """Sparse [legs, legs]. A leg's cost lowers a path's value to each of its other legs."""
        shared = self.matrix(-self._summed(legs.by_value)) @ self.costs.uses.T
        row, column = (entries := shared.tocoo()).coords
        other = row != column
        return csr_array((entries.data[other], (row[other], column[other])), shared.shape)


@compiled()
def _revenue(leg_revenue: Any, cost: Any, surplus: Any, seats: Any, path_legs: Any) -> tuple[Array, Any]:
    def total(leg_revenue: Array, cost: Array, surplus: Array) -> Any:
        by_leg = jnp.zeros(len(cost) + 1).at[path_legs].add(surplus[:, None])[:-1]
        return network_revenue(leg_revenue, cost * seats, surplus, path_legs, by_leg)

    return jax.value_and_grad(total, (0, 1, 2))(leg_revenue, cost, surplus)
