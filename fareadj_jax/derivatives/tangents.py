"""How the transformed demand moves when sell-up, demand, fares or the worth of a sale do.

A path's products depend on its own inputs alone, so moving every path at once gives each one's derivative.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints, compiled
from fareadj_jax.demand.ladder import hybrid_ladder, one_family
from fareadj_jax.demand.sellup import ladder_sellup
from fareadj_jax.frontier.ladder import ladder_hull
from fareadj_jax.frontier.set_totals import set_increments
from fareadj_jax.frontier.transform import batch_rows, batches_of, increments_of
from fareadj_jax.frontier.transformed import Corners, Transformed
from fareadj_jax.network.network import Network
from fareadj_jax.runtime.threads import for_each


class Tangent(NamedTuple):
    """The change in each increment."""

    value: Floats
    demand: Floats


class Directions:
    """Tangents of `increments`, in which a cell gives its corners if they are searched for and may move."""

    def __init__(self, network: Network, transformed: Transformed) -> None:
        self.network, self.transformed = network, transformed
        products, corners = network.products, transformed.corners
        self.curved = np.flatnonzero(network.sellup.demand > 0)
        curved_cells = np.searchsorted(products.cell_start, products.ladder_start[self.curved], "right") - 1
        searched = np.concatenate([network.logit.cell, network.offers.cell, corners.cell])
        self.mixed = np.intersect1d(curved_cells, searched)
        by_corners = transformed.nesting_loss > 0
        by_corners[self.mixed if products.worth is None else searched] = True
        self.increments = increments_of(network, transformed.classes, corners, by_corners)
        self.corners = np.flatnonzero(by_corners[corners.cell])

    def per_beta(self) -> Tangent:
        return self._moving_curves(self.network.sellup.beta, 0.0)

    def per_beta_error(self, error: Floats) -> Tangent:
        return self._moving_curves(error, 0.0)

    def per_demand(self) -> Tangent:
        return Tangent(np.zeros_like(self.increments.value), self.increments.demand)

    def per_fare(self) -> Tangent:
        """A change of currency scales values alone. Undo it for each beta and base fare that is given."""
        curve = self.network.sellup
        tangent = self._moving_curves(
            curve.beta * ~(curve.base_is_lowest & curve.by_frat5),
            -curve.beta * curve.base_fare * ~curve.base_is_lowest,
        )
        np.add(
            tangent.value, self.increments.value, out=tangent.value, where=np.isfinite(self.increments.value)
        )
        return tangent

    def per_worth(self, change: Floats) -> Tangent:
        """As what each row's sale brings moves, and the fare by which passengers choose stays."""
        network, products, corners = self.network, self.network.products, self.transformed.corners
        value, price_demand = change.copy(), self.transformed.classes.price_demand
        buying_down = np.flatnonzero(ragged.reduce_groups(np.add, price_demand, products.ladder_start) > 0)

        def run(batch: tuple[Ints, int]) -> None:
            _, rows, real = batch_rows(products.ladder_start, buying_down[batch[0]], batch[1])
            demands = (products.product_demand[rows] * real, price_demand[rows] * real)
            value[rows[real]] = np.asarray(_worth_tangents(products.revenue[rows], change[rows], demands))[
                real
            ]

        for_each("Differentiating fares", run, batches_of(np.diff(products.ladder_start)[buying_down]))
        # A set's revenue is linear in the worths.
        moved, own = replace(network, products=replace(products, worth=change)), self.corners
        revenue = set_increments(moved, price_demand, corners.cell[own], corners.open_bits[own])[1]
        value = np.insert(value, self._corner_places(), revenue / corners.added_demand[own])
        return Tangent(value, np.zeros(len(value)))

    def of_rows(self, by_increment: Floats, rows: Ints) -> Floats:
        """The entries of these rows of the network."""
        return np.take(by_increment, rows + np.searchsorted(self._corner_places(), rows, "right"))

    def _corner_places(self) -> Ints:
        return self.network.products.cell_start[self.transformed.corners.cell[self.corners]]

    def _moving_curves(self, beta: Floats, log_demand: Floats | float) -> Tangent:
        products, curve = self.network.products, self.network.sellup
        value, demand, price_demand = (np.zeros(len(products.fare)) for _ in range(3))
        change = (curve.demand * log_demand, beta)

        def run(batch: tuple[Ints, int]) -> None:
            ladders, rows, real = batch_rows(products.ladder_start, self.curved[batch[0]], batch[1])
            own = (
                products.fare[rows],
                products.product_demand[rows] * real,
                products.price_demand[rows] * real,
            )
            moved = _ladder_tangents(
                own,
                None if products.worth is None else products.worth[rows],
                curve.base_fare[ladders],
                (curve.demand[ladders], curve.beta[ladders]),
                (change[0][ladders], change[1][ladders]),
            )
            for column, result in zip((value, demand, price_demand), jax.device_get(moved), strict=True):
                column[rows[real]] = result[real]

        for_each("Differentiating fares", run, batches_of(np.diff(products.ladder_start)[self.curved]))
        if not len(self.corners):
            return Tangent(value, demand)
        at_corners = self._mixed_corners(price_demand, value)
        places = self._corner_places()
        return Tangent(
            np.insert(value, places, at_corners.value), np.insert(demand, places, at_corners.demand)
        )

    def _mixed_corners(self, moved: Floats, row_value: Floats) -> Tangent:
        """A set's totals are linear in price demand. A class moves with the first corner that holds it."""
        corners, cell_start = self.transformed.corners, self.network.products.cell_start
        chosen = np.isin(corners.cell[self.corners], self.mixed)
        cell, bits, slope, added, *_ = Corners._make(column[self.corners[chosen]] for column in corners)
        sales, revenue = set_increments(self.network, moved, cell, bits) - set_increments(
            self.network, np.zeros_like(moved), cell, bits
        )
        value, demand = np.zeros((2, len(self.corners)))
        value[chosen], demand[chosen] = (revenue - slope * sales) / added, sales
        row_value[ragged.spans(cell_start[self.mixed], np.diff(cell_start)[self.mixed])] = 0
        corner, place = np.nonzero((bits[:, None] >> np.arange(64, dtype=np.uint64)) & np.uint64(1))
        rows, first = np.unique(cell_start[cell[corner]] + place, return_index=True)
        row_value[rows] = value[chosen][corner[first]]
        return Tangent(value, demand)


@compiled()
def _ladder_tangents(
    own: tuple[Floats, ...],
    worth: Floats | None,
    base_fare: Floats,
    curve: tuple[Floats, Floats],
    change: tuple[Floats, Floats],
) -> tuple[Array, ...]:
    fare, product_demand, price_demand = map(jnp.asarray, own)

    def adjust(demand: Array, beta: Array) -> tuple[Array, ...]:
        buyers = price_demand + ladder_sellup(fare, demand, beta, jnp.asarray(base_fare))
        ladder = hybrid_ladder(
            fare if worth is None else jnp.asarray(worth), product_demand, buyers, one_family(fare)
        )
        return *ladder_hull(ladder, ladder.demand)[:2], buyers

    tangents: tuple[Array, ...] = jax.jvp(adjust, curve, change)[1]
    return tangents


@compiled()
def _worth_tangents(worth: Floats, change: Floats, demands: tuple[Floats, Floats]) -> Array:
    product_demand, price_demand = map(jnp.asarray, demands)

    def adjust(worth: Array) -> Array:
        ladder = hybrid_ladder(worth, product_demand, price_demand, one_family(worth))
        return ladder_hull(ladder, ladder.demand).fare

    tangent: Array = jax.jvp(adjust, (worth,), (change,))[1]
    return tangent
