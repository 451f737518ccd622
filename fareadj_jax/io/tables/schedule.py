"""Legs and paths, from their own tables or from the one-table form of `products`."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_LEGS_PER_PATH, MAX_SEATS
from fareadj_jax.io.parsing.near_names import Hints
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed

ONE_VALUE = {
    "capacity": "If the rows are different cabins or departures, give each a leg name of its own. If they "
    "sell the same seats, give the whole leg's capacity on every row, not a class's share of it",
    "sold": "Give on every row the seats sold by now on the whole leg, added up over its classes",
}
OVERSOLD = (
    "If both are right, set sold to the capacity, which closes the leg. To overbook, give as the capacity "
    "the most bookings that you will accept"
)
TOO_MANY_SEATS = (
    "If the number is right, divide the capacity, sold and demand of the whole network by one factor. The "
    "results are then approximate, and their seats and revenue are divided by it too"
)
TOO_MANY_LEGS = (
    "Join legs that carry just the same paths into one, with the fewest seats left of any of them. If there "
    "are none, the network cannot be solved"
)


class Schedule(NamedTuple):
    """Names are sorted, so that the order of rows changes nothing."""

    legs: pl.Series
    paths: pl.Series  # those that have products
    capacity: Ints
    seats_left: Ints
    path_legs: Ints
    product_path: Ints  # for each row of the products table


def read_schedule(legs: Table, paths: Table, products: Table, findings: Findings) -> Schedule:
    path_names = products.names("path")
    product_path = products.codes("path", path_names)
    has_capacity = products.comes_with("capacity")
    own = products if has_capacity.all() else products.take(np.flatnonzero(has_capacity))
    if not len(legs) and not len(own):
        remedy = "Add a legs table with leg and capacity, or those two columns to products"
        raise InputError(
            InputProblem("no leg has a capacity", remedy, products.sheets[0].name, None, "capacity")
        )
    stray = np.isfinite(products.numbers("sold")) & ~has_capacity
    findings.refuse(products, stray, "sold", "sold is given without capacity", "Move it to the legs table")
    leg_names = pl.concat([legs.names("leg"), own.names("path").alias("leg")]).unique().sort()
    seats = np.full((2, len(leg_names)), np.nan)
    _enter_seats(legs, legs.codes("leg", leg_names), seats, findings, once=True)
    _enter_seats(own, codes(path_names, leg_names)[product_path[has_capacity]], seats, findings, once=False)
    path_legs = _path_legs(paths, path_names, leg_names, findings)

    unlisted = path_legs[:, 0] < 0
    path_legs[unlisted, 0] = codes(path_names, leg_names)[unlisted]
    unknown = (path_legs[:, 0] < 0) & (codes(path_names, paths.text("path").unique()) < 0)
    fault = "path {path} is not in the paths table" if len(paths) else "{path} is not a leg in the legs table"
    remedy = "Correct the name, add the leg, or list the path's legs in a paths table"
    if unknown.any():
        hint = Hints(products.text("path"), pl.concat([leg_names, paths.names("path").alias("leg")]))
        findings.refuse(products, unknown[product_path], "path", fault + "{hint}", remedy, hint=hint)
    if len(paths) and unlisted.any():
        names = listed(path_names.filter(unlisted))
        findings.notices.append(f"Not in the paths table, so taken as the leg of the same name: {names}.")
    capacity, sold = np.nan_to_num(seats).astype(np.int64)
    return Schedule(leg_names, path_names, capacity, capacity - sold, path_legs, product_path)


def _enter_seats(table: Table, leg: Ints, seats: np.ndarray, findings: Findings, *, once: bool) -> None:
    """Fill in `seats`, which is capacity and sold for each leg, and refuse rows that contradict it."""
    if once:
        order = np.argsort(leg, kind="stable")
        findings.refuse_repeats(table, leg[order], order, "leg", "leg {leg}")
    sound = np.flatnonzero(~table.faulty)
    sound = sound[ragged.run_starts(leg[sound])[:-1]]  # a leg's rows are usually together
    first = sound[np.unique(leg[sound], return_index=True)[1]]
    first = first[np.isnan(seats[0, leg[first]])]
    capacity, sold = table.numbers("capacity"), table.numbers("sold", 0.0)
    for column, given, known in zip(("capacity", "sold"), (capacity, sold), seats, strict=True):
        known[leg[first]] = given[first]
        if not once:
            fault = "leg {path} has {given} here and {known} elsewhere"
            remedy = ONE_VALUE[column]
            findings.refuse(table, given != known[leg], column, fault, remedy, given=given, known=known[leg])
    fault = "{sold} seats are sold and the capacity is {capacity}"
    findings.refuse(table, first[(sold > capacity)[first]], "sold", fault, OVERSOLD)
    fault = f"{{capacity}} seats is above the limit of {MAX_SEATS:,} a leg"
    findings.refuse(table, first[capacity[first] > MAX_SEATS], "capacity", fault, TOO_MANY_SEATS)


def _path_legs(paths: Table, path_names: pl.Series, leg_names: pl.Series, findings: Findings) -> Ints:
    """The legs of each path with products, padded with -1."""
    leg = paths.codes("leg", leg_names)
    fault, remedy = "leg {leg} is not in the legs table{hint}", "Correct the name, or add the leg"
    findings.refuse(paths, leg < 0, "leg", fault, remedy, hint=Hints(paths.text("leg"), leg_names))
    all_names = paths.names("path")
    owner = paths.codes("path", all_names)
    order = np.lexsort((leg, owner))
    order = order[leg[order] >= 0]
    key = owner[order].astype(np.int64) * len(leg_names) + leg[order]
    findings.refuse_repeats(paths, key, order, "leg", "leg {leg} of path {path}")
    start = ragged.run_starts(owner[order])
    position = np.arange(len(order)) - start[ragged.owners(start)]
    fault = f"path {{path}} has more legs than the limit of {MAX_LEGS_PER_PATH}"
    findings.refuse(paths, order[position == MAX_LEGS_PER_PATH], "leg", fault, TOO_MANY_LEGS)
    sold_as = codes(all_names, path_names)
    if (sold_as < 0).any():
        findings.notices.append(
            f"Left out paths that have no products: {listed(all_names.filter(sold_as < 0))}."
        )
    path = sold_as[owner[order]]
    kept = (path >= 0) & (position < MAX_LEGS_PER_PATH)
    path_legs = np.full((len(path_names), position[kept].max(initial=0) + 1), -1, np.int32)
    path_legs[path[kept], position[kept]] = leg[order][kept]
    return path_legs
