"""Legs and paths, from their own tables or from the one-table form of `products`."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_BOOKINGS, MAX_LEGS_PER_PATH, MAX_SEATS, TOO_MANY_LEGS
from fareadj_jax.io.parsing.near_names import Hints
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed

ONE_VALUE = {
    "capacity": "If the rows are different cabins or dates, add a cabin or a departure column. If they "
    "sell the same seats, give the whole leg's capacity on every row, not a class's share of it",
    "sold": "Give on every row the seats sold by now on the whole leg, added up over its classes",
}
TOO_MANY_SEATS = (
    "If the number is right, divide the capacity, sold and demand of the whole network by one factor. The "
    "results are then approximate, and their seats and revenue are divided by it too"
)


class Schedule(NamedTuple):
    """Names are sorted, so that the order of rows changes nothing."""

    legs: pl.Series
    paths: pl.Series  # those that have products
    capacity: Ints
    seats_left: Ints
    path_legs: Ints
    product_path: Ints  # for each row of the products table
    distance: Floats | None


def read_schedule(legs: Table, paths: Table, products: Table, findings: Findings) -> Schedule:
    path_names = products.names("path")
    product_path = products.codes("path", path_names)
    own = own_legs(legs, products, findings)
    leg_names = pl.concat([legs.names("leg"), own.names("path").alias("leg")]).unique().sort()
    capacity, sold = read_seats(legs, own, leg_names, findings)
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
    distance = distances(legs, leg_names, findings)
    return Schedule(leg_names, path_names, capacity, capacity - sold, path_legs, product_path, distance)


def own_legs(legs: Table, products: Table, findings: Findings) -> Table:
    """The rows of products that give their own leg's capacity."""
    has_capacity = products.comes_with("capacity")
    own = products if has_capacity.all() else products.take(np.flatnonzero(has_capacity))
    if not len(legs) and not len(own):
        remedy = "Add a legs table with leg and capacity, or those two columns to products"
        raise InputError(
            InputProblem(
                "no leg has a capacity",
                remedy,
                next((it.name for it in products.sheets), None),
                None,
                "capacity",
            )
        )
    stray = np.isfinite(products.numbers("sold")) & ~has_capacity
    findings.refuse(products, stray, "sold", "sold is given without capacity", "Move it to the legs table")
    return own


def read_seats(legs: Table, own: Table, leg_names: pl.Series, findings: Findings) -> tuple[Ints, Ints]:
    """The capacity of each leg, and the seats sold."""
    seats = np.full((2, len(leg_names)), np.nan)
    _enter_seats(legs, legs.codes("leg", leg_names), seats, findings, once=True)
    _enter_seats(own, own.codes("path", leg_names), seats, findings, once=False)
    capacity, sold = np.nan_to_num(seats).astype(np.int64)
    return capacity, sold


def distances(legs: Table, leg_names: pl.Series, findings: Findings) -> Floats | None:
    """None unless every leg has one."""
    if not legs.has("distance") or not legs.frame["distance"].count():
        return None
    distance = np.zeros(len(leg_names))
    distance[legs.codes("leg", leg_names)] = legs.numbers("distance", 0.0)
    if distance.all():
        return distance
    lacking = listed(leg_names.filter(distance == 0))
    findings.notices.append(
        f"Distances are not used, as there is none for {lacking}. Give one for every leg."
    )
    return None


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
    fault = f"{{sold}} bookings is above the limit of {MAX_BOOKINGS:,} a leg"
    findings.refuse(table, first[sold[first] > MAX_BOOKINGS], "sold", fault, TOO_MANY_SEATS)
    fault = f"{{capacity}} seats is above the limit of {MAX_SEATS:,} a leg"
    findings.refuse(table, first[capacity[first] > MAX_SEATS], "capacity", fault, TOO_MANY_SEATS)


class LegRows(NamedTuple):
    """The rows of the paths table that name a known leg, path by path."""

    path: Ints
    leg: Ints
    position: Ints


def leg_rows(paths: Table, leg_names: pl.Series, findings: Findings) -> LegRows:
    """A path may use a leg more than once, on different days."""
    leg = paths.codes("leg", leg_names)
    fault, remedy = "leg {leg} is not in the legs table{hint}", "Correct the name, or add the leg"
    findings.refuse(paths, leg < 0, "leg", fault, remedy, hint=Hints(paths.text("leg"), leg_names))
    owner, offset = paths.codes("path", paths.names("path")), paths.numbers("day_offset", 0.0).astype(int)
    order = np.lexsort((offset, leg, owner))
    order = order[leg[order] >= 0]
    key = ragged.owners(ragged.run_starts(owner[order], leg[order], offset[order]))
    findings.refuse_repeats(paths, key, order, "leg", "leg {leg} of path {path}")
    start = ragged.run_starts(owner[order])
    position = np.arange(len(order)) - start[ragged.owners(start)]
    fault = f"path {{path}} has more legs than the limit of {MAX_LEGS_PER_PATH}"
    findings.refuse(paths, order[position == MAX_LEGS_PER_PATH], "leg", fault, TOO_MANY_LEGS)
    return LegRows(owner[order], leg[order], position)


def _path_legs(paths: Table, path_names: pl.Series, leg_names: pl.Series, findings: Findings) -> Ints:
    """The legs of each path with products, padded with -1."""
    (owner, leg, position), all_names = leg_rows(paths, leg_names, findings), paths.names("path")
    sold_as = codes(all_names, path_names)
    if (sold_as < 0).any():
        findings.notices.append(
            f"Left out paths that have no products: {listed(all_names.filter(sold_as < 0))}."
        )
    path = sold_as[owner]
    kept = (path >= 0) & (position < MAX_LEGS_PER_PATH)
    path_legs = np.full((len(path_names), position[kept].max(initial=0) + 1), -1, np.int32)
    path_legs[path[kept], position[kept]] = leg[kept]
    return path_legs
