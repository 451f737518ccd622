"""A system's `sellup`: a table of betas, or the folder that `calibrate` wrote."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.io.files.entries import Entry, unpacked
from fareadj_jax.io.files.folders import list_folder
from fareadj_jax.io.parsing.headings import meanings
from fareadj_jax.io.parsing.schema import CLASS, PATH, Column, Schema, optional
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.table import Findings, Table, read_table
from fareadj_jax.io.tables.sources import files_of, table_sheets
from fareadj_jax.simulation.carriers.beliefs import SAME_NETWORK, Betas, PriceDemand

BETAS = Schema("sellup", (PATH, Column("days_prior"), Column("beta")))
SHARES = Schema(
    "products", (PATH, Column("days_prior"), CLASS, Column("price_demand"), optional("fare", "money"))
)


def read_belief(
    source: Path, findings: Findings, paths: Sequence[str], days: Floats, classes: Sequence[str]
) -> tuple[Betas | PriceDemand, Sequence[Path]]:
    """The belief for these paths, frames and classes, and the files that it came from."""
    schema, sheets = _sheets(source)
    table = read_table(schema, sheets, findings)
    files = files_of(sheets) if source.is_dir() else [source]
    if schema is BETAS:
        is_bad = table.numbers("beta", 1.0) <= 0
        findings.refuse(table, is_bad, "beta", "{beta} is not above 0", "Give a positive beta")
    findings.stop_if_any()
    path, day = table.codes("path", pl.Series(paths)), table.numbers("days_prior")
    frame = np.minimum(np.searchsorted(-days, -day), len(days) - 1)
    is_wanted = (path >= 0) & (days[frame] == day)
    if schema is BETAS:
        shape: tuple[int, ...] = (len(days), len(paths))
        return Betas(*_cells(table, ["beta"], (frame, path), shape, is_wanted, findings)), files
    fare_class, shape = table.codes("class", pl.Series(classes)), (len(days), len(classes), len(paths))
    findings.refuse(table, is_wanted & (fare_class < 0), "class", "no class is named {class}", SAME_NETWORK)
    findings.stop_if_any()
    columns = ["price_demand", "fare"]
    return PriceDemand(*_cells(table, columns, (frame, fare_class, path), shape, is_wanted, findings)), files


def _sheets(source: Path) -> tuple[Schema, list[Sheet]]:
    """A free fit has no `sellup` table, and keeps its curve in `products`."""
    if source.exists() and (entry := unpacked(Entry.at(source))).is_folder:
        tables = list_folder(entry, [BETAS.name, SHARES.name]).tables
        if SHARES.name in tables and BETAS.name not in tables:
            return SHARES, table_sheets(source, SHARES)
    sheets = table_sheets(source, BETAS)
    columns = meanings([heading for sheet in sheets for heading in sheet.header])
    if "price_demand" in columns and "beta" not in columns:
        return SHARES, table_sheets(source, SHARES)
    return BETAS, sheets


def _cells(
    table: Table,
    columns: list[str],
    place: tuple[Ints, ...],
    shape: tuple[int, ...],
    is_wanted: Flags,
    findings: Findings,
) -> list[Floats]:
    """Each column as an array of the shape, with NaN where there is no row."""
    rows = np.flatnonzero(is_wanted)
    cell = np.ravel_multi_index([part[rows] for part in place], shape)
    order = np.argsort(cell, kind="stable")
    findings.refuse_repeats(table, cell[order], rows[order], columns[0], f"the {columns[0]}")
    findings.stop_if_any()
    arrays = [np.full(shape, np.nan) for _ in columns]
    for array, column in zip(arrays, columns, strict=True):
        array.flat[cell] = table.numbers(column)[rows]
    return arrays
