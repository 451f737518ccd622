"""The transformation of padded arrays [paths, frames, classes], under `jit`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fareadj_jax.base.ordering import classes_first, classes_last, descending
from fareadj_jax.demand.arrays import ChoiceCells
from fareadj_jax.demand.ladder import one_family
from fareadj_jax.demand.offer_sets import Choice
from fareadj_jax.frontier.cells import Cell, SearchShape, class_variance, search_cells
from fareadj_jax.frontier.independent import Curve, Spread, crossed_kinds, independent_ladders
from fareadj_jax.network.problem import Cells

NO_FAMILY = np.iinfo(np.int32).max  # of the classes that are not on sale


class DenseDemand(NamedTuple):
    """Independent demand. A class that never opens is worth minus infinity."""

    value: Array
    demand: Array
    variance: Array

    @classmethod
    def of(cls, cells: Cells, value: Array, demand: Array, variance: Array) -> "DenseDemand":
        on_sale = cells.on_sale
        return cls(
            jnp.where(on_sale, value, -jnp.inf),
            jnp.where(on_sale, demand, 0),
            jnp.where(on_sale, variance, 0),
        )

    def paths_last(self) -> "DenseDemand":
        return DenseDemand._make(jnp.moveaxis(part, 0, 2) for part in self)


class DenseTransformed(NamedTuple):
    classes: DenseDemand  # nested, for class-level controls
    increments: DenseDemand  # exact, for the DP and the LP
    valid: Any = True  # false if a frontier has more corners than there was room for


def untransformed(cells: Cells, worth: Array | None = None) -> DenseTransformed:
    """For demand that is independent already."""
    value = cells.fare if worth is None else worth
    classes = DenseDemand.of(cells, value, cells.demand.product_demand, cells.demand.variance)
    return DenseTransformed(classes, classes)


def transform_arrays(
    cells: Cells, adjust: bool, scale: Any = None, worth: Array | None = None, searches: bool | None = None
) -> DenseTransformed:
    """A sale brings its `worth`, where that is not its fare.

    A ladder that `crossed_kinds` calls mixed is searched if `searches`. If that is false the result is not
    valid, and if it is None the ladder's classes still open in the order of their fares.
    """
    fare, on_sale, demand = cells
    family = jnp.where(on_sale, demand.family, NO_FAMILY)
    order, rank = descending(fare, family)

    def ranked(*arrays: Array) -> list[Array]:
        return [classes_first(array, order) for array in arrays]

    def sold(*arrays: Array) -> list[Array]:
        return ranked(*(jnp.where(on_sale, array, 0) for array in arrays))

    falling, families = ranked(fare, family)
    first = one_family(falling) | (families != jnp.roll(families, 1, axis=0))
    product, price = sold(demand.product_demand, demand.price_demand)
    spread = Spread(*sold(demand.variance), *ranked(demand.variance_is_total))
    curve = Curve(*sold(demand.sellup_demand, demand.beta, demand.base_fare))
    worths = None if worth is None else ranked(worth)[0]
    found, buyers = independent_ladders(
        falling, first, (product, price), spread, curve, adjust, scale, worths
    )
    choices, valid = demand.choice_cells, True
    if worths is not None:

        def any_in_ladder(flags: Array) -> Array:
            return (flags[None] & (families[:, None] == families[None])).any(1)

        is_crossed = any_in_ladder(~first & (worths > jnp.roll(worths, 1, axis=0)))
        is_apart, is_mixed = crossed_kinds(is_crossed, product, buyers, any_in_ladder)
        apart: tuple[Any, ...] = (worths, product, spread.variance, True)
        found = type(found)(
            *(jnp.where(is_apart, own, other) for own, other in zip(apart, found, strict=True))
        )
        if searches:
            choices = (_flagged_cells(is_mixed.any(0).ravel(), fare), *choices)
        elif searches is not None:
            valid = ~is_mixed.any()
    classes = DenseDemand.of(cells, *(classes_last(part, rank) for part in found[:3]))
    transformed, buyers = DenseTransformed(classes, classes, valid), classes_last(buyers, rank)
    for choice in choices:
        transformed = _with_searched(transformed, cells, buyers, choice, adjust, scale, worth)
    return transformed if adjust and scale is None else transformed._replace(increments=transformed.classes)


def _flagged_cells(flags: Array, fare: Array) -> ChoiceCells:
    """With no demand but that of their ladders. The others point past the last cell, and are dropped."""
    cells, classes = len(flags), fare.shape[2]
    cell, column = jnp.where(flags, jnp.arange(cells), cells), jnp.tile(jnp.arange(classes), (cells, 1))
    nobody = jnp.zeros((cells, 1, classes), fare.dtype)
    return ChoiceCells(cell, column, nobody[..., 0], nobody, nobody[:, :0] > 0, nobody[:, :0])


def _with_searched(
    so_far: DenseTransformed,
    cells: Cells,
    price_demand: Array,
    choice: ChoiceCells,
    adjust: bool,
    scale: Any,
    worth: Array | None,
) -> DenseTransformed:
    """Put in the cells that have logit or offers demand."""
    demand, count = cells.demand, cells.fare.shape[2]

    def gathered(array: Array, column: Array) -> Array:
        return array.reshape(-1, count).at[choice.cell[:, None], column].get(mode="fill", fill_value=0)

    real = gathered(cells.on_sale, choice.column)
    family = jnp.where(real, gathered(demand.family, choice.column), NO_FAMILY)
    order, _ = descending(gathered(cells.fare, choice.column), family)
    column, real, family = (jnp.take_along_axis(part, order, 1) for part in (choice.column, real, family))
    column = jnp.where(real, column, count)
    weight, offered, sales = (
        jnp.take_along_axis(part, order[:, None], 2) for part in (choice.weight, choice.offered, choice.sales)
    )
    can_offer = (real[:, None] | ~offered).all(2, keepdims=True)
    fare, product, price, own_price = (
        gathered(part, column)
        for part in (
            cells.fare if worth is None else worth,
            demand.product_demand,
            price_demand,
            demand.price_demand,
        )
    )
    model = Choice(
        product, price, family, choice.arrivals.astype(float), (weight * real[:, None]).astype(float)
    )
    shape = SearchShape(column.shape[1], weight.shape[1], offered.shape[1])
    corners = min(shape.sets, 4 * shape.classes)
    searched = Cell(fare, real, model, offered & can_offer, (sales * can_offer).astype(float))
    exact, _, found = search_cells(searched, shape, corners, adjust, scale)
    spread = Spread(gathered(demand.variance, column), gathered(demand.variance_is_total, column))
    by_class = (found.value, found.demand, class_variance(found, product + own_price, spread))
    classes = DenseDemand._make(
        old.reshape(-1, count).at[choice.cell[:, None], column].set(new, mode="drop").reshape(old.shape)
        for old, new in zip(so_far.classes, by_class, strict=True)
    )
    width = max(corners, so_far.increments.value.shape[2])

    def with_corners(old: Array, new: Array, padding: float) -> Array:
        flat, new = (
            jnp.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=padding)
            for part in (old.reshape(-1, old.shape[2]), new)
        )
        return flat.at[choice.cell].set(new).reshape(*old.shape[:2], width)

    parts = zip(so_far.increments, (exact.slope, exact.demand, exact.demand), (-np.inf, 0, 0), strict=True)
    has_room = (corners == shape.sets) | (exact.slope[:, -1] < 0).all()
    return DenseTransformed(
        classes, DenseDemand._make(with_corners(*each) for each in parts), so_far.valid & has_room
    )
