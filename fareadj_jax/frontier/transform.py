"""The transformation of a whole network, a block of ladders at a time."""

from typing import Any

import jax
import numpy as np
from jax import Array

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints, compiled
from fareadj_jax.demand.ladder import logit_ladder, one_family
from fareadj_jax.frontier.cells import transform_cells
from fareadj_jax.frontier.independent import (
    Curve,
    Independent,
    Spread,
    crossed_kinds,
    independent,
    independent_ladders,
)
from fareadj_jax.frontier.transformed import Classes, Corners, Increments, Transformed
from fareadj_jax.network.network import Network
from fareadj_jax.runtime.threads import for_each, in_threads

# Few widths and one batch size for each, so that a new network rarely needs a new program.
WIDTHS = (6, 10, 16, 32, 64)
ENTRIES = 40_960


def transform(network: Network, *, adjust: bool = True, scale: float | None = None) -> Transformed:
    """Independent demand for every row.

    Without `adjust`, the same demands keep their face fares. A `scale` gives them part of the adjustment.
    """
    rows = len(network.products.fare)
    classes = Classes(np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows, bool), np.empty(rows))
    _transform_ladders(network, classes, adjust, scale)
    plain_logit, searched = _choice_cells(network, classes.price_demand)
    if network.products.worth is not None:
        plain_logit, searched = _out_of_order(network, classes, plain_logit, searched)
    corners, loss, greedy = transform_cells(network, searched, classes, adjust, scale)
    joined = Corners.joined(corners + _transform_logit(network, plain_logit, classes, adjust, scale))
    increments = increments_of(network, classes, joined, (loss > 0) & (adjust and scale is None))
    return Transformed(classes, increments, joined, loss, greedy)


def batches_of(counts: Ints) -> list[tuple[Ints, int]]:
    return list(ragged.blocks(ragged.size_class(counts, WIDTHS), ENTRIES))


def batch_rows(start: Ints, members: Ints, width: int) -> tuple[Ints, Ints, Flags]:
    """A full batch of groups, its rows [classes, groups], and which of those rows are real."""
    filled = members.take(np.arange(ENTRIES // width), mode="clip")
    counts = start[filled + 1] - start[filled]
    column = np.arange(width)[:, None]
    real = column < counts
    real[:, len(members) :] = False
    return filled, start[filled] + np.minimum(column, counts - 1), real


def _transform_ladders(network: Network, classes: Classes, adjust: bool, scale: float | None) -> None:
    products, sellup = network.products, network.sellup

    def run(batch: tuple[Ints, int]) -> None:
        ladders, rows, real = batch_rows(products.ladder_start, *batch)
        own = (products.product_demand[rows] * real, products.price_demand[rows] * real)
        spread = Spread(products.variance[rows] * real, products.variance_is_total[rows])
        curve = Curve._make(part[None, ladders] for part in (sellup.demand, sellup.beta, sellup.base_fare))
        worth = None if products.worth is None else products.worth[rows]
        found, price_demand = jax.device_get(
            _hybrid(products.fare[rows], own, spread, curve, adjust, scale, worth)
        )
        _store(classes, rows, real, found)
        classes.price_demand[rows[real]] = price_demand[real]

    for_each("Adjusting fares", run, batches_of(np.diff(products.ladder_start)))


def _transform_logit(
    network: Network, cells: Ints, classes: Classes, adjust: bool, scale: float | None
) -> list[Corners]:
    products, logit = network.products, network.logit
    if not len(cells):
        return []
    weight = np.asarray(np.bincount(logit.row, logit.number, len(products.fare)), float)

    def run(batch: tuple[Ints, int]) -> Corners:
        members, width = cells[batch[0]], batch[1]
        filled, rows, real = batch_rows(products.cell_start, members, width)
        arrivals = logit.arrivals[np.searchsorted(logit.cell, filled)]
        spread = Spread(products.variance[rows] * real, products.variance_is_total[rows])
        inputs = (products.revenue[rows], arrivals, weight[rows] * real)
        found, frontier = jax.device_get(_logit(*inputs, spread, adjust, scale))
        _store(classes, rows, real, found)
        top_bits = np.cumsum(np.uint64(1) << np.arange(width, dtype=np.uint64))
        slope, demand = (part.T[: len(members)] for part in (frontier.value, frontier.demand))
        return Corners.of(members, np.broadcast_to(top_bits, slope.shape), slope, demand)

    return list(in_threads("Adjusting logit fares", run, batches_of(np.diff(products.cell_start)[cells])))


def _store(classes: Classes, rows: Ints, real: Flags, results: Independent) -> None:
    kept = rows[real]
    columns = (classes.value, classes.demand, classes.variance, classes.efficient)
    for column, result in zip(columns, results, strict=True):
        column[kept] = result[real]


@compiled("adjust")
def _hybrid(
    fare: Any, own: Any, spread: Spread, curve: Curve, adjust: bool, scale: Any, worth: Any
) -> tuple[Independent, Array]:
    return independent_ladders(fare, one_family(fare), own, spread, curve, adjust, scale, worth)


@compiled("adjust")
def _logit(
    fare: Any, arrivals: Any, weight: Any, spread: Spread, adjust: bool, scale: Any
) -> tuple[Independent, Independent]:
    """As asked for, and the frontier itself."""
    ladder = logit_ladder(fare, arrivals, weight)
    frontier = independent(ladder, spread, ladder.demand, True, None)
    return frontier if adjust and scale is None else independent(
        ladder, spread, ladder.demand, adjust, scale
    ), frontier


def _choice_cells(network: Network, price_demand: Floats) -> tuple[Ints, Ints]:
    """The cells with one logit segment and nothing else, and those whose offer sets must be searched."""
    products = network.products
    cells = np.union1d(network.logit.cell, network.offers.cell)
    first, last = products.cell_start[cells], products.cell_start[cells + 1]
    rows = ragged.spans(first, last - first)
    other = products.product_demand[rows] + price_demand[rows]
    ladders = np.searchsorted(products.ladder_start, last) - np.searchsorted(products.ladder_start, first)
    plain = (
        (np.bincount(network.logit.cell, minlength=len(products.cell_start))[cells] == 1)
        & ~np.isin(cells, network.offers.cell)
        & (ragged.reduce_groups(np.add, other, ragged.starts(last - first)) == 0)
        & (ladders == 1)
    )
    return cells[plain], cells[~plain]


def _out_of_order(network: Network, classes: Classes, plain_logit: Ints, searched: Ints) -> tuple[Ints, Ints]:
    """Set the classes that stand apart, and give the cells for each of the other two ways."""
    products, start, price = network.products, network.products.ladder_start, classes.price_demand

    def any_in_ladder(flags: Flags) -> Flags:
        return np.asarray(np.logical_or.reduceat(flags, start[:-1]))

    rises = np.diff(products.revenue, prepend=np.inf) > 0
    rises[start[:-1]] = False
    is_crossed = any_in_ladder(rises)
    is_apart, is_mixed = crossed_kinds(is_crossed, products.product_demand, price, any_in_ladder)
    apart = np.flatnonzero(np.repeat(is_apart, np.diff(start)))
    classes.value[apart], classes.demand[apart] = products.revenue[apart], products.product_demand[apart]
    classes.variance[apart], classes.efficient[apart] = products.variance[apart], True
    cell = np.searchsorted(products.cell_start, start[:-1], side="right") - 1
    more = np.union1d(cell[is_mixed], np.intersect1d(cell[is_crossed], plain_logit))
    return np.setdiff1d(plain_logit, more), np.union1d(searched, more)


def increments_of(network: Network, classes: Classes, corners: Corners, not_nested: Flags) -> Increments:
    """The classes themselves, except that a cell that is not nested gives its exact corners."""
    products = network.products
    path_cells = np.searchsorted(products.cell_start, network.path_start)
    if not not_nested.any():
        return Increments(
            network.path_start, products.cell_start, path_cells, products.frame, classes.value, classes.demand
        )
    exact = not_nested[corners.cell]
    before = products.cell_start[corners.cell[exact]]
    demand = np.where(np.repeat(not_nested, np.diff(products.cell_start)), 0, classes.demand)
    return Increments(
        network.path_start + np.searchsorted(before, network.path_start),
        products.cell_start + np.searchsorted(before, products.cell_start),
        path_cells,
        np.insert(products.frame, before, products.frame[before]),
        np.insert(classes.value, before, corners.value[exact]),
        np.insert(demand, before, corners.added_demand[exact]),
    )
