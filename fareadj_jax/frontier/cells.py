"""The transformation of cells that need their offer sets searched: tables, and logit mixed with anything."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints, compiled
from fareadj_jax.base.grouping import namespace
from fareadj_jax.base.limits import MAX_ENUMERATED_CLASSES
from fareadj_jax.base.numerics import ratio
from fareadj_jax.base.ordering import descending
from fareadj_jax.demand.offer_sets import Choice, all_offer_sets
from fareadj_jax.frontier.independent import Spread, partly_adjusted
from fareadj_jax.frontier.offer_sets import Hull, by_class, hulls, nesting_loss
from fareadj_jax.frontier.transformed import Classes, Corners
from fareadj_jax.network.dense import ChoiceTables
from fareadj_jax.network.network import Network
from fareadj_jax.runtime.threads import in_threads


class SearchShape(NamedTuple):
    """The padded sizes of a batch of cells. `listed` is 0 when there is no offers table."""

    classes: int
    segments: int
    listed: int

    @property
    def greedy(self) -> bool:
        return not self.listed and self.classes > MAX_ENUMERATED_CLASSES

    @property
    def sets(self) -> int:
        return self.listed or (2 * self.classes if self.greedy else 1 << self.classes)


class Cell(NamedTuple):
    """One padded cell. `offered` and `listed_sales` are its offers table, and may have no sets."""

    fare: Array
    real: Array
    choice: Choice
    offered: Array
    listed_sales: Array


class ByClass(NamedTuple):
    """Transformed cells, as arrays [cells, classes]."""

    value: Any
    demand: Any
    efficient: Any
    carried: Any  # [cells, k, j]: class k carries the demand of class j


def transform_cells(
    network: Network, cells: Ints, classes: Classes, adjust: bool, scale: float | None
) -> tuple[list[Corners], Floats, int]:
    """Overwrite these cells' rows of `classes`. Give the corners, nesting losses and the greedy count."""
    products = network.products
    loss = np.zeros(len(products.cell_start) - 1)

    def run(batch: tuple[Ints, SearchShape]) -> Corners:
        members, shape = batch
        # Repeating the last cell up to a fixed batch size saves compiling each new size.
        filled = members.take(np.arange(_batch_size(shape)), mode="clip")
        rows, cell = gather_cells(network, classes.price_demand, filled, shape)
        corners = min(shape.sets, 4 * shape.classes)
        while True:
            exact, lost, found = jax.device_get(search_cells(cell, shape, corners, adjust, scale))
            if corners == shape.sets or (exact.slope[:, -1] < 0).all():
                break
            corners = min(shape.sets, 8 * corners)
        real = np.asarray(cell.real) & (np.arange(len(filled)) < len(members))[:, None]
        _store(network, classes, rows, real, found)
        loss[members] = lost[: len(members)]
        bits = (exact.offered << np.arange(shape.classes, dtype=np.uint64)).sum(2, dtype=np.uint64)
        return Corners.of(members, *(part[: len(members)] for part in (bits, exact.slope, exact.demand)))

    batches = [
        (members[begin : begin + _batch_size(shape)], shape)
        for members, shape in cells_by_shape(network, cells)
        for begin in range(0, len(members), _batch_size(shape))
    ]
    corners = list(in_threads("Searching offer sets", run, batches))
    return corners, loss, sum(len(members) for members, shape in batches if shape.greedy)


def cells_by_shape(network: Network, cells: Ints) -> list[tuple[Ints, SearchShape]]:
    count = len(network.products.cell_start) - 1
    classes = ragged.size_class(np.diff(network.products.cell_start)[cells], (4, 6, *range(8, 17)))
    segments = ragged.size_class(np.bincount(network.logit.cell, minlength=count)[cells], (2, 4, 8))
    listed = ragged.size_class(np.bincount(network.offers.cell, minlength=count)[cells], (0, 8, 16, 32, 64))
    shapes, which = np.unique(np.stack([classes, segments, listed], axis=1), axis=0, return_inverse=True)
    return [(cells[which == k], SearchShape(*shape.tolist())) for k, shape in enumerate(shapes)]


def _batch_size(shape: SearchShape) -> int:
    return int(np.clip(2 * ragged.BLOCK // max(shape.sets * shape.classes, shape.segments), 1, 128))


def gather_cells(
    network: Network, price_demand: Floats, cells: Ints, shape: SearchShape
) -> tuple[Ints, Cell]:
    """The rows of these cells, and their demand as padded arrays."""
    products = network.products
    first = products.cell_start[cells]
    rows, real = ragged.padded(first, products.cell_start[cells + 1] - first, shape.classes)
    arrivals, weight, offered, sales = ChoiceTables.of(network, cells, *shape)
    family = np.searchsorted(products.ladder_start, rows, side="right")
    demands = (products.product_demand[rows] * real, price_demand[rows] * real)
    choice = Choice(*(jnp.asarray(part) for part in (*demands, family, arrivals, weight)))
    fare = jnp.asarray(products.revenue[rows] * real)
    return rows, Cell(fare, jnp.asarray(real), choice, jnp.asarray(offered), jnp.asarray(sales))


def _store(network: Network, classes: Classes, rows: Ints, real: Flags, found: ByClass) -> None:
    products = network.products
    own = (products.product_demand[rows] + products.price_demand[rows]) * real
    spread = Spread(products.variance[rows] * real, products.variance_is_total[rows])
    classes.value[rows[real]] = found.value[real]
    classes.demand[rows[real]] = found.demand[real]
    classes.variance[rows[real]] = class_variance(found, own, spread)[real]
    classes.efficient[rows[real]] = found.efficient[real]


def class_variance(found: ByClass, own_demand: Any, spread: Spread) -> Any:
    """The stated variance of the demand that a class carries, and a Poisson one for the rest."""
    xp = namespace(found.demand)
    stated, covered = ((found.carried * part[:, None]).sum(2) for part in (spread.variance, own_demand))
    return stated + xp.where(spread.is_total, 0, xp.maximum(found.demand - covered, 0))


@compiled("shape", "corners", "adjust")
def search_cells(
    cells: Cell, shape: SearchShape, corners: int, adjust: bool, scale: Any
) -> tuple[Hull, Array, ByClass]:
    """Each cell's frontier, its nesting loss, and its classes as independent demand."""

    def one(cell: Cell) -> tuple[Hull, Array, ByClass]:
        # Padding ranks below every real class, even one with a zero fare.
        standing = jnp.where(cell.real, cell.fare, -1)
        rank = descending(standing)[1]
        offered = _candidates(cell, shape, rank)
        sales = cell.choice.sales(offered) + (cell.listed_sales if shape.listed else 0)
        exact, chain = hulls(cell.fare, offered, sales, corners)
        idle = ~(sales > 0).any(0) & (cell.choice.price_buyers() == 0) & (not shape.listed)
        chain = chain._replace(offered=chain.offered & ~idle[None])
        value, demand, carries = by_class(standing, chain)
        value = jnp.where(idle, cell.fare, value)
        efficient = (carries | idle) & (value >= 0)
        together = (chain.offered[:, :, None] == chain.offered[:, None]).all(0)
        alone = jnp.eye(shape.classes, dtype=bool)
        carried = (carries[:, None] & together) | (idle[:, None] & alone)
        if not adjust or scale is not None:
            by_fare, increments = _fare_order_demand(offered, sales.sum(1), rank, cell.real)
            if (
                scale is not None and shape.listed
            ):  # between two orders of opening lie sets that are not listed
                by_fare &= ((value[:, None] >= value[None]) | (rank[:, None] > rank[None])).all()
            stepwise = _stepwise_face_fares(cell.fare, offered, sales, chain)
            face = jnp.where(by_fare, cell.fare, stepwise[0])
            value = face if scale is None else partly_adjusted(face, value, scale)
            demand = jnp.where(by_fare, increments, stepwise[1])
            carried, efficient = alone, value >= 0
        return exact, nesting_loss(exact, chain), ByClass(value, demand, efficient, carried)

    return jax.vmap(one)(cells)


def _candidates(cell: Cell, shape: SearchShape, rank: Array) -> Array:
    if shape.listed:
        return cell.offered
    if not shape.greedy:
        return jnp.asarray(all_offer_sets(shape.classes)) & cell.real[None]
    single = jnp.eye(shape.classes, dtype=bool)

    def open_best(offered: Array, _: None) -> tuple[Array, Array]:
        sales = cell.choice.sales(offered[None] | single) - cell.choice.sales(offered[None])
        rise = (sales * cell.fare[None]).sum(1)
        worst = jnp.finfo(rise.dtype).min  # type: ignore[no-untyped-call]
        slope = ratio(rise, sales.sum(1), jnp.where(rise >= 0, -worst, worst))
        offered |= single[jnp.argmax(jnp.where(offered, -jnp.inf, slope))]
        return offered, offered

    chain = lax.scan(open_best, jnp.zeros(shape.classes, bool), length=shape.classes)[1]
    by_fare = rank[None] <= jnp.arange(shape.classes)[:, None]
    return jnp.concatenate([chain, by_fare]) & cell.real[None]


def _stepwise_face_fares(fare: Array, offered: Array, sales: Array, chain: Hull) -> tuple[Array, Array]:
    """Values and demands where the listed sets do not open class by class in fare order.

    Classes that open together are valued at their mean face fare, and no step above an earlier one, so that
    only listed sets are ever offered. They share the step's demand as they share its sales.
    """
    step, opens = jnp.argmax(chain.offered, 0), chain.offered.any(0)
    listed = jnp.argmax((chain.offered[:, None] == offered[None]).all(2), 1)
    is_new = (step[None] == jnp.arange(len(listed))[:, None]) & opens[None]
    sold = jnp.where(is_new, sales[listed], 0)
    share = ratio(sold, sold.sum(1, keepdims=True), is_new / jnp.maximum(is_new.sum(1, keepdims=True), 1))
    mean_fare = lax.cummin(jnp.where(is_new.any(1), (share * fare[None]).sum(1), jnp.inf))
    return jnp.where(opens, mean_fare[step], -jnp.inf), (share * chain.demand[:, None]).sum(0)


def _fare_order_demand(offered: Array, demand: Array, rank: Array, real: Array) -> tuple[Array, Array]:
    """Whether the classes can be opened one by one in fare order, and the sales that each then adds."""
    size = offered.sum(1)
    is_top = jnp.where(offered, rank[None], -1).max(1) == size - 1
    total = jnp.full(len(rank) + 1, -1.0).at[size].max(jnp.where(is_top, demand, -1.0))[1:]
    return ((total[rank] >= 0) | ~real).all(), jnp.diff(lax.cummax(total), prepend=0)[rank]
