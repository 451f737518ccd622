"""Copies of some of a network's cells, with their demand scaled."""

from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.network.network import Network
from fareadj_jax.network.products import Entries, Products, Sellup

SomeEntries = TypeVar("SomeEntries", bound=Entries)


class Selection(NamedTuple):
    """The cells that were copied, and what their demand is multiplied by."""

    cell: Ints
    scale: Floats
    row: Ints
    row_scale: Floats


def members(start: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """The items of these groups, one group after another, and how many each has."""
    counts = start[groups + 1] - start[groups]
    return ragged.spans(start[groups], counts), counts


def of_cells(owner: Ints, cell: Ints) -> tuple[Ints, Ints]:
    """The items that these cells own, given each item's rising `owner`, and their cells' places."""
    first = np.searchsorted(owner, cell)
    counts = np.searchsorted(owner, cell, side="right") - first
    return ragged.spans(first, counts), np.repeat(np.arange(len(cell)), counts)


def selected(
    source: Network, cell: Ints, scale: Floats, path: Ints, frame: Ints
) -> tuple[Selection, dict[str, Any]]:
    """Copies of these cells, with their demand scaled. The variance keeps its ratio to the mean."""
    old, curve = source.products, source.sellup
    row, sizes = members(old.cell_start, cell)
    row_scale, cell_start = np.repeat(scale, sizes), ragged.starts(sizes)
    first, end = (np.searchsorted(old.ladder_start, old.cell_start[cell + k]) for k in (0, 1))
    ladder = ragged.spans(first, end - first)
    products = Products(
        path=np.repeat(path, sizes),
        frame=np.repeat(frame, sizes),
        fare_class=old.fare_class[row],
        fare=old.fare[row],
        product_demand=old.product_demand[row] * row_scale,
        price_demand=old.price_demand[row] * row_scale,
        variance=old.variance[row] * row_scale,
        variance_is_total=old.variance_is_total[row],
        ladder_start=ragged.starts(old.ladder_start[ladder + 1] - old.ladder_start[ladder]),
        cell_start=cell_start,
        refund=None if old.refund is None else old.refund[row],
    )
    sellup = Sellup(*(getattr(curve, field.name)[ladder] for field in fields(curve)))
    sellup = replace(sellup, demand=sellup.demand * np.repeat(scale, end - first))
    shift = cell_start[:-1] - old.cell_start[cell]
    logit, group = _entries(source.logit, cell, shift)
    logit = replace(logit, arrivals=source.logit.arrivals[group] * scale[logit.cell])
    offers, group = _entries(source.offers, cell, shift)
    sales = offers.number * row_scale[offers.row]
    offers = replace(offers, number=sales, open_bits=source.offers.open_bits[group])
    demand = {"products": products, "sellup": sellup, "logit": logit, "offers": offers}
    return Selection(cell, scale, row, row_scale), demand


def _entries(source: SomeEntries, cell: Ints, shift: Ints) -> tuple[SomeEntries, Ints]:
    """Those of these cells, whose rows move by `shift`, and the groups that they were."""
    group, place = of_cells(source.cell, cell)
    entry, counts = members(source.start, group)
    row = source.row[entry] + np.repeat(shift[place], counts)
    return replace(
        source, cell=place, start=ragged.starts(counts), row=row, number=source.number[entry]
    ), group
