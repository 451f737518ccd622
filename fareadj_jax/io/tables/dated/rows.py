"""The form in which the dated tables are joined: every row has a `day` and a `cabin`, and neither is null."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from fareadj_jax.base.display import counted
from fareadj_jax.io.parsing.table import Table
from fareadj_jax.network.timetable import CABIN, DEPARTURE

ANY_DAY = -(10**9)  # of a row with no departure
DEMAND_TABLES = ("products", "sellup", "logit", "offers")
IS_DATED = pl.col("day") != ANY_DAY
OFFERING = ["path", CABIN]
JOURNEY = [*OFFERING, "day"]
IN_ORDER: dict[str, Any] = {"maintain_order": "left"}


def with_rows(table: Table, frame: pl.DataFrame) -> Table:
    """Other rows, each of which still knows its place in a file."""
    return replace(table, frame=frame, known_names={})


def with_columns(table: Table, **types: Any) -> Table:
    """With an empty column for each of these that no file has."""
    types |= {"_sheet": pl.UInt16, "_row": pl.UInt32}
    absent = {name: pl.lit(None, dtype) for name, dtype in types.items() if not table.has(name)}
    return with_rows(table, table.frame.with_columns(**absent))


def has_values(table: Table, column: str) -> bool:
    return table.has(column) and table.frame[column].count() > 0


def keyed(tables: dict[str, Table]) -> dict[str, Table]:
    """Cabins that differ only in letter case get the spelling that comes first."""
    cabins = [name for table in tables.values() if table.has(CABIN) for name in table.names(CABIN)]
    first = {name.upper(): name for name in reversed(cabins)}
    cabin = pl.col(CABIN).fill_null("").replace({name: first[name.upper()] for name in cabins})
    day = pl.col(DEPARTURE).cast(pl.Int32).fill_null(ANY_DAY)
    filled = {name: with_columns(table, departure=pl.Date, cabin=pl.String) for name, table in tables.items()}
    return {
        name: with_rows(table, table.frame.with_columns(cabin, day=day)) for name, table in filled.items()
    }


def shown(rows: pl.DataFrame, name: str) -> pl.DataFrame:
    """The name, departure and cabin of each row, as results have them."""
    departure = pl.when(IS_DATED).then(pl.col("day").cast(pl.Int32).cast(pl.Date))
    return rows.select(name, departure.alias(DEPARTURE), pl.col(CABIN).replace("", None))


def place_of(table: Table, rows: pl.DataFrame) -> str:
    """Where the first of some rows of a table was written, as a notice begins."""
    name, row = with_rows(table, rows).place(0)
    return f"{name}, row {row}"


def and_more(count: int, noun: str) -> str:
    return f" The same holds for {counted(count - 1, f'more {noun}')}." if count > 1 else ""


def flags(frame: pl.DataFrame, condition: pl.Expr) -> np.ndarray:
    return frame.select(condition.fill_null(False)).to_series().to_numpy()
