"""From a network's ragged rows to a problem's padded arrays, and back."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints, is_traced
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_CLASSES, MAX_REQUESTS
from fareadj_jax.demand.arrays import ChoiceCells, DemandArrays, by_cell
from fareadj_jax.network.network import Network
from fareadj_jax.network.problem import Cells, Names, Problem, cells_of, inventory_of, paths_of, terms_of
from fareadj_jax.network.products import Entries, Logit, Offers, Products, Sellup
from fareadj_jax.network.terms import Terms
from fareadj_jax.runtime.devices import double_precision


class Layout(NamedTuple):
    """Where a network's rows lie in arrays [paths, frames, classes]."""

    shape: tuple[int, int, int]
    place: Ints  # of each row, in the flattened array
    names: Names

    @classmethod
    def of(cls, network: Network) -> "Layout":
        """A column is one class on every path, unless paths have so many names that each needs its own."""
        products, classes, column = network.products, network.classes, network.products.fare_class
        if len(classes) > MAX_CLASSES:
            pairs, pair = np.unique(
                products.path.astype(np.int64) * len(classes) + column, return_inverse=True
            )
            column = pair - np.searchsorted(pairs // len(classes), products.path)
            classes = tuple(map(str, range(column.max() + 1)))
        shape = (len(network.paths), len(network.days_prior), len(classes))
        names = Names(network.legs, network.paths, tuple(network.days_prior.tolist()), classes)
        return cls(shape, np.ravel_multi_index((products.path, products.frame, column), shape), names)

    def padded(self, by_row: Any, padding: Any = 0) -> Any:
        array = np.full((np.prod(self.shape), *by_row.shape[1:]), padding, by_row.dtype)
        array[self.place] = by_row
        return array.reshape(*self.shape, *by_row.shape[1:])

    def rows(self, padded: Any) -> Any:
        return np.asarray(padded).reshape(-1, *padded.shape[3:])[self.place]


class ChoiceTables(NamedTuple):
    """Some cells' logit and offers tables, with a column for each of a cell's rows."""

    arrivals: Any
    weight: Any
    offered: Any
    sales: Any

    @classmethod
    def of(cls, network: Network, cells: Ints, classes: int, segments: int, sets: int) -> "ChoiceTables":
        logit, offers, first = network.logit, network.offers, network.products.cell_start[cells]
        segment, has_segment, weight = _padded_entries(logit, cells, first, segments, classes)
        listed, has_set, sales = _padded_entries(offers, cells, first, sets, classes)
        arrivals, bits = np.zeros(segment.shape), np.zeros(listed.shape, np.uint64)
        arrivals[has_segment] = logit.arrivals[segment[has_segment]]
        bits[has_set] = offers.open_bits[listed[has_set]]
        offered = (bits[..., None] >> np.arange(classes, dtype=np.uint64)) & np.uint64(1) > 0
        return cls(arrivals, weight, offered, sales)


def _padded_entries(entries: Entries, cells: Ints, first_row: Ints, depth: int, width: int) -> Any:
    """The cells' groups [cells, depth], which of them are real, and their numbers [cells, depth, width]."""
    begin = np.searchsorted(entries.cell, cells)
    group, real = ragged.padded(begin, np.searchsorted(entries.cell, cells, side="right") - begin, depth)
    counts = entries.start[group[real] + 1] - entries.start[group[real]]
    entry = ragged.spans(entries.start[group[real]], counts)
    cell, slot = (np.repeat(index, counts) for index in np.nonzero(real))
    numbers = np.zeros((len(cells), depth, width))
    numbers[cell, slot, entries.row[entry] - first_row[cell]] = entries.number[entry]
    return group, real, numbers


def problem_of(network: Network) -> Problem:
    layout, products, sellup = Layout.of(network), network.products, network.sellup
    ladder, cell = ragged.owners(products.ladder_start), ragged.owners(products.cell_start)
    family = ladder - ladder[products.cell_start[cell]]
    curve = (part[ladder] for part in (sellup.demand, sellup.beta, sellup.base_fare))
    columns = (products.product_demand, products.price_demand, family, *curve)
    by_class = map(layout.padded, (*columns, products.variance, products.variance_is_total))
    groups = (np.unique(network.offers.cell), np.setdiff1d(network.logit.cell, network.offers.cell))
    choice = tuple(_choice_cells(network, layout, cells) for cells in groups if len(cells))
    return Problem(
        layout.padded(products.fare),
        jax.tree.map(jnp.asarray, DemandArrays._make([*by_class, choice])),
        seats=network.capacity if network.overbooking else network.seats_left,
        paths=paths_of(network),
        on_sale=layout.padded(np.ones(len(cell), bool)),
        distance=network.distance,
        steps=network.steps,
        names=layout.names,
        upgrade_to=None if network.upgrade_to is None else network.upgrade_to.tolist(),
        **_terms(network, layout),
    )


def _terms(network: Network, layout: Layout) -> dict[str, Any]:
    if not (legs := network.overbooking):
        return {}
    refund = None if network.products.refund is None else layout.padded(network.products.refund, 1)
    return Terms(legs.held, -np.expm1(-legs.hazard), legs.no_show, legs.denied_cost, refund)._asdict()


def _choice_cells(network: Network, layout: Layout, cells: Ints) -> ChoiceCells:
    start, classes = network.products.cell_start, layout.shape[2]
    counts = start[cells + 1] - start[cells]
    rows, real = ragged.padded(start[cells], counts, counts.max())
    segments, sets = (
        np.bincount(each.cell, minlength=len(start))[cells].max() for each in (network.logit, network.offers)
    )
    tables = ChoiceTables.of(network, cells, counts.max(), max(segments, 1), sets)
    cell, column = np.divmod(layout.place[rows], classes)
    return ChoiceCells._make([cell[:, 0], np.where(real, column, classes), *tables])


def network_of(problem: Problem) -> Network:
    if any(map(is_traced, jax.tree.leaves(problem))):
        raise InputError(InputProblem("the problem is traced", "Under jit, vmap or grad, call solve"))
    with double_precision():
        cells: Cells = jax.device_get(cells_of(problem))
    shape, demand, products = cells.fare.shape, cells.demand, _products(cells)
    row = np.ravel_multi_index((products.path, products.frame, products.fare_class), shape)
    head = row[products.ladder_start[:-1]]
    sellup_demand, beta, base_fare = (
        np.asarray(part, float).ravel()[head]
        for part in (demand.sellup_demand, demand.beta, demand.base_fare)
    )
    never = np.zeros(len(head), bool)
    row_at = np.full((shape[0] * shape[1], shape[2] + 1), -1)
    row_at[np.divmod(row, shape[2])] = np.arange(len(row))
    logit, offers = _choice_entries(demand.choice_cells, row_at, products)
    seats = np.asarray(problem.seats, np.int64)
    inventory, names = inventory_of(problem.paths, seats, shape[1]), problem.names
    if names is None or tuple(map(len, names)) != (len(seats), *shape):
        paths, _, classes = (tuple(map(str, range(count))) for count in shape)
        names = Names(inventory.legs, paths, tuple(inventory.days_prior), classes)
    terms = terms_of(problem)
    legs = terms.of_legs(seats, shape[1], np) if terms.are_given else None
    if terms.refund is not None:
        refund = np.broadcast_to(by_cell("refund", terms.refund), shape)
        products = replace(products, refund=refund.ravel()[row].astype(float))
    network = Network(
        legs=names.legs,
        days_prior=np.array(names.days_prior),
        seats_left=np.maximum(seats - legs.held, 0) if legs else seats,
        path_legs=inventory.path_legs,
        paths=names.paths,
        classes=names.classes,
        capacity=seats,
        products=products,
        sellup=Sellup(
            sellup_demand, beta, base_fare, np.zeros(len(head)), never, never, *np.zeros((2, len(head)))
        ),
        logit=logit,
        offers=offers,
        steps=problem.steps,
        distance=None if problem.distance is None else np.asarray(problem.distance, float),
        overbooking=legs,
        upgrade_to=None if problem.upgrade_to is None else np.array(problem.upgrade_to),
    )
    _check_requests(network)
    return network


def _products(cells: Cells) -> Products:
    """A row for each class that is on sale."""
    on_sale, demand = np.asarray(cells.on_sale), cells.demand
    if not 1 <= (most := on_sale.sum(2).max()) <= MAX_CLASSES:
        fault = f"the most classes on sale on a path are {most}"
        raise InputError(InputProblem(fault, f"Put from 1 to {MAX_CLASSES} on sale"))
    place = np.nonzero(on_sale)
    order = np.lexsort((-cells.fare[place], demand.family[place], place[1], place[0]))
    path, frame, column = (index[order].astype(np.int32) for index in place)

    def by_row(array: Any, kind: type = float) -> Any:
        return array[path, frame, column].astype(kind)

    return Products(
        path=path,
        frame=frame,
        fare_class=column,
        fare=by_row(cells.fare),
        product_demand=by_row(demand.product_demand),
        price_demand=by_row(demand.price_demand),
        variance=by_row(demand.variance),
        variance_is_total=by_row(demand.variance_is_total, bool),
        ladder_start=ragged.run_starts(path, frame, by_row(demand.family, int)),
        cell_start=ragged.run_starts(path, frame),
    )


class _Groups(NamedTuple):
    """Segments or offer sets, with their numbers by the place of a class in its cell."""

    cell: Ints
    label: Any  # a segment's arrivals, or a set's bits
    number: Floats


def _choice_entries(
    choice: tuple[ChoiceCells, ...], row_at: Ints, products: Products
) -> tuple[Logit, Offers]:
    width, cell_of_row = int(np.diff(products.cell_start).max()), ragged.owners(products.cell_start)
    segments = [_Groups(np.zeros(0, int), np.zeros(0), np.zeros((0, width)))]
    sets = [segments[0]._replace(label=np.zeros(0, np.uint64))]
    for cells in choice:
        row = row_at[np.asarray(cells.cell)[:, None], cells.column]
        cell, is_sold = cell_of_row[row.max(1)], row.max(1) >= 0
        # [cells, columns, places]: 1 where a column is that class of the cell.
        moved = (row - products.cell_start[cell, None])[..., None] == np.arange(width)
        moved = 1.0 * (moved & (row >= 0)[..., None])
        weight, offered, sales = (
            np.asarray(part) @ moved for part in (cells.weight, cells.offered, cells.sales)
        )
        owner, segment = np.nonzero((np.asarray(cells.arrivals) > 0) & weight.any(2))
        segments.append(
            _Groups(cell[owner], np.asarray(cells.arrivals, float)[owner, segment], weight[owner, segment])
        )
        # A set with a class that is not on sale cannot be offered, and stands for the empty one.
        can_offer = (offered.sum(2) == np.asarray(cells.offered).sum(2))[..., None]
        bits = ((offered * can_offer).astype(np.uint64) << np.arange(width, dtype=np.uint64)).sum(2)
        owner, listed = np.nonzero(is_sold[:, None] & ((bits > 0) | ~bits.any(1, keepdims=True)))
        keys = np.stack([owner.astype(np.uint64), bits[owner, listed]])
        first = np.unique(keys, axis=1, return_index=True)[1]
        owner, listed = owner[first], listed[first]
        sets.append(_Groups(cell[owner], bits[owner, listed], (sales * can_offer)[owner, listed]))
    return Logit(*_entries(segments, products)), Offers(*_entries(sets, products))


def _entries(parts: list[_Groups], products: Products) -> tuple[Any, ...]:
    cell, label, number = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(cell, kind="stable")
    cell, label, number = cell[order], label[order], number[order]
    if not np.isfinite(number).all() or (number < 0).any():
        raise InputError(InputProblem("a weight or a sale is negative or not finite", "Correct the demand"))
    group, place = np.nonzero(number)
    row = products.cell_start[cell[group]] + place
    return cell, ragged.starts((number > 0).sum(1)), row, number[group, place], label


def _check_requests(network: Network) -> None:
    products, logit, offers, paths = network.products, network.logit, network.offers, len(network.paths)
    by_cell = np.bincount(logit.cell, logit.arrivals, len(products.cell_start) - 1).astype(float)
    np.maximum.at(by_cell, offers.cell, ragged.reduce_groups(np.add, offers.number, offers.start))
    by_row = products.product_demand + products.price_demand
    by_row[products.ladder_start[:-1]] += network.sellup.demand
    by_row[products.cell_start[:-1]] += by_cell
    requests = network.onto_legs(np.bincount(products.path, by_row, paths).astype(float))
    if requests.max() > MAX_REQUESTS:
        fault = f"leg {network.legs[requests.argmax()]} expects {requests.max():,.0f} requests"
        raise InputError(
            InputProblem(f"{fault}, and the limit is {MAX_REQUESTS:,}", "Check the demand's units")
        )
