"""The `products` table as sorted rows, and the index by which the other demand tables find them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.errors import InputProblem
from fareadj_jax.base.limits import MAX_CLASSES
from fareadj_jax.io.parsing.headings import squeezed
from fareadj_jax.io.parsing.remedies import MERGE_CLASSES, MERGE_FRAMES
from fareadj_jax.io.parsing.schema import DEMANDS
from fareadj_jax.io.parsing.table import Findings, Table, codes
from fareadj_jax.network.products import Products

MAX_COPIES = 50_000_000
STRUCTURES = ("differentiated", "undifferentiated")
HYBRID_FORECAST = {"product_demand", "price_demand", "sd"}  # the columns by which its output is known


@dataclass(frozen=True)
class Catalogue:
    """What is on sale, by name."""

    paths: pl.Series
    classes: pl.Series
    families: pl.Series
    days_prior: Floats
    products: Products
    ladder_family: Ints
    origin: Ints  # each row's place in the table

    @cached_property
    def cell_key(self) -> Ints:
        first = self.products.cell_start[:-1]
        return self.products.path[first].astype(np.int64) * len(self.days_prior) + self.products.frame[first]

    @cached_property
    def ladder_cell(self) -> Ints:
        return np.searchsorted(self.products.cell_start, self.products.ladder_start[:-1], side="right") - 1

    def row_of(self, cell: Ints, fare_class: Ints) -> Ints:
        """The row of a class in a cell, or -1 when it is not on sale there."""
        cells = np.unique(cell[cell >= 0])
        first = self.products.cell_start[cells]
        counts = self.products.cell_start[cells + 1] - first
        rows = ragged.spans(first, counts)
        key = np.repeat(cells, counts) * len(self.classes) + self.products.fare_class[rows]
        order = np.argsort(key)
        wanted = np.where((cell >= 0) & (fare_class >= 0), cell * len(self.classes) + fare_class, -1)
        return np.asarray(np.append(rows[order], -1)[ragged.find(key[order], wanted)])

    def sells(self, path: Ints, fare_class: Ints) -> Flags:
        """Whether a path has a class in any frame."""
        rows = np.flatnonzero(np.isin(self.products.path, path, kind="table"))
        known = self.products.path[rows].astype(np.int64) * len(self.classes) + self.products.fare_class[rows]
        wanted = path.astype(np.int64) * len(self.classes) + fare_class
        return np.asarray((fare_class >= 0) & (ragged.find(np.unique(known), wanted) >= 0))


def frame_of(table: Table, days_prior: Floats) -> Ints:
    """Each row's frame, or -1 for a row with no days_prior."""
    day = table.numbers("days_prior")
    return np.where(np.isnan(day), -1, np.searchsorted(-days_prior, -day)).astype(np.int32)


def read_products(
    table: Table, path: Ints, paths: pl.Series, days_prior: Floats, structure: str, findings: Findings
) -> Catalogue:
    classes, families = (table.names(column) for column in ("class", "family"))
    frame = frame_of(table, days_prior)
    timeless = frame < 0
    origin = np.arange(len(table), dtype=np.int32)
    if timeless.any():
        copies = np.where(timeless, len(days_prior), 1)
        check_copies(table, copies, findings)
        origin, frame = np.repeat(origin, copies), ragged.spans(np.maximum(frame, 0), copies).astype(np.int32)
    fare_class = table.codes("class", classes)
    key = (path[origin].astype(np.int64) * len(days_prior) + frame) * len(classes) + fare_class[origin]
    if (key[1:] < key[:-1]).any():
        order = np.argsort(key, kind="stable")
        origin, frame, key = origin[order], frame[order], key[order]
        del order
    findings.refuse_repeats(table, key, origin, "class", "class {class} of {path}")
    cell_start = ragged.run_starts(key // len(classes))
    del key
    _check_class_count(table, path, fare_class, len(classes), findings)

    fare = table.numbers("fare", 0.0)
    origin = origin[ragged.order_within(cell_start, -fare[origin], stable=True)]
    ladder_start, family = cell_start, np.zeros(len(table), np.int32)
    if len(families) > 1:
        family = table.codes("family", families)
        origin = origin[ragged.order_within(cell_start, family[origin].astype(float), stable=True)]
        ladder_start = ragged.run_starts(path[origin], frame, family[origin])

    *amounts, variance_is_total = _demands(table, structure, findings)
    if len(days_prior) > 1 and timeless.any():
        amounts = [np.where(timeless, amount / len(days_prior), amount) for amount in amounts]
        if ((amounts[0] + amounts[1])[timeless] > 0).any():
            findings.notices.append(spread_notice(table))
    by_row = (path[origin], frame, fare_class[origin], fare[origin] + 0.0)
    product_demand, price_demand, variance = (amount[origin] for amount in amounts)
    is_kept_in_part = table.has("refund") and (table.frame["refund"] < 1).any()
    refund = table.numbers("refund", 1.0)[origin] if is_kept_in_part else None
    products = Products(
        *by_row,
        product_demand,
        price_demand,
        variance,
        variance_is_total[origin],
        ladder_start,
        cell_start,
        refund,
    )
    return Catalogue(
        paths, classes, families, days_prior, products, family[origin[ladder_start[:-1]]], origin
    )


def check_copies(table: Table, copies: Ints, findings: Findings) -> None:
    """A small file with no days_prior must not grow past all memory when it is repeated in every frame."""
    if (count := int(copies.sum()) - len(copies)) > MAX_COPIES:
        fault = f"repeating the rows with no days_prior adds {count:,} rows, and the limit is {MAX_COPIES:,}"
        name = table.place(int(copies.argmax()))[0]
        findings.problems.append(InputProblem(fault, MERGE_FRAMES, name, None, "days_prior"))
        findings.stop_if_any()


def spread_notice(table: Table) -> str:
    return f"Demand in {table.schema.name} with no days_prior is a total, spread evenly over the frames."


def has_no_demand(table: Table) -> Flags:
    """The rows whose demand cells are all empty or absent."""
    cells = [pl.col(column).is_null() for column in DEMANDS if table.has(column)]
    return (
        table.frame.select(pl.all_horizontal(cells)).to_series().to_numpy()
        if cells
        else np.ones(len(table), bool)
    )


def _demands(table: Table, structure: str, findings: Findings) -> tuple[Floats, Floats, Floats, Flags]:
    """Product demand, price demand and variance, and whether the variance is for other tables' demand."""
    product, price = table.numbers("product_demand", 0.0), table.numbers("price_demand", 0.0)
    if table.has("demand"):
        words = table.names("structure")
        plain_words = pl.Series([squeezed(word) or word for word in words], dtype=pl.String)
        # 0 for an empty cell, then the structures, and -1 for anything else.
        stated = codes(plain_words, pl.Series(["", *STRUCTURES]))[table.codes("structure", words)]
        fault, remedy = "'{structure}' is not a structure", f"Write {' or '.join(STRUCTURES)}"
        unknown = (stated < 0) & np.isfinite(table.numbers("demand"))
        findings.refuse(table, unknown, "structure", fault, remedy)
        demand, defaulted = table.numbers("demand", 0.0), stated == 0
        buys_down = np.where(defaulted, structure == STRUCTURES[1], stated == 2)
        product, price = product + demand * ~buys_down, price + demand * buys_down
        if (defaulted & (demand > 0)).any():
            findings.notices.append(f"Demand with no structure column is taken as {structure}.")
    _notice_fixed_sellup(table, findings)
    sd = table.numbers("sd")
    return (
        product,
        price,
        np.where(np.isnan(sd), product + price, sd**2),
        np.isfinite(sd) & (product + price == 0),
    )


def _notice_fixed_sellup(table: Table, findings: Findings) -> None:
    """A hybrid forecast comes from a FRAT5, so it seems to follow the fares. An edit leaves no trace."""
    for number, position in enumerate(table.positions):
        is_hybrid = position.keys() >= HYBRID_FORECAST and "evidence" not in position
        if is_hybrid and (table.frame["price_demand"] > 0).any():
            findings.notices.append(
                f"{table.sheets[number].name}: tabulated demand, such as a hybrid forecast's, holds only at "
                "the fares it was made for, and cannot answer to a changed fare. To try other fares, use a "
                "sellup table with a base_fare, as calibrate and forecast --sellup exponential write."
            )
            return


def _check_class_count(table: Table, path: Ints, fare_class: Ints, names: int, findings: Findings) -> None:
    if names > MAX_CLASSES:
        pairs, first = np.unique(path.astype(np.int64) * names + fare_class, return_index=True)
        start = ragged.run_starts(pairs // names)
        extra = first[start[:-1][np.diff(start) > MAX_CLASSES] + MAX_CLASSES]
        fault = f"path {{path}} has more classes than the limit of {MAX_CLASSES}"
        findings.refuse(table, extra, "class", fault, MERGE_CLASSES)
