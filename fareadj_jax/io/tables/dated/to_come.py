"""Demand still to come, turned into each frame's own."""

from dataclasses import replace

import numpy as np
import polars as pl

from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.dated.rows import flags, place_of, with_columns, with_rows
from fareadj_jax.network.timetable import CABIN, DEPARTURE

TO_COME = "demand_to_come"
ROUNDING = 1e-9


def with_own_demand(products: Table, findings: Findings) -> Table:
    """A row's `sd` is taken to be that of its demand to come, and frames to be independent."""
    if not products.has(TO_COME):
        return products
    table = with_columns(products, demand=pl.Float64)
    series = [name for name in ("path", DEPARTURE, CABIN, "class") if table.has(name)]
    is_given = pl.col(TO_COME).is_not_null()

    def less_next(amount: pl.Expr) -> pl.Expr:
        if not table.has("days_prior"):
            return amount
        return amount - amount.shift(1, fill_value=0).over(*series, is_given, order_by="days_prior")

    fault, remedy = "the row has both demand and demand_to_come", "Keep one of them"
    findings.refuse(
        table, flags(table.frame, is_given & pl.col("demand").is_not_null()), TO_COME, fault, remedy
    )
    own = less_next(pl.col(TO_COME))
    fault = "{demand_to_come} is less than is still to come in the next frame"
    remedy = (
        "Give all the demand from that day to departure, before cancellations. If these are each frame's "
        "own, call the column demand"
    )
    findings.refuse(table, flags(table.frame, own < -ROUNDING * pl.col(TO_COME)), TO_COME, fault, remedy)
    mixed = ~is_given & is_given.any().over(series)
    fault, remedy = (
        "the cell is empty, and other frames of class {class} of {path} have demand to come",
        "Give it in every frame, with 0 for none",
    )
    findings.refuse(table, flags(table.frame, mixed), TO_COME, fault, remedy)
    changed = {"demand": pl.coalesce(own.clip(0), "demand")}
    if table.has("sd"):
        variance = less_next(pl.coalesce(pl.col("sd") ** 2, TO_COME))
        changed["sd"] = (
            pl.when(is_given & pl.col("sd").is_not_null()).then(variance.clip(0).sqrt()).otherwise("sd")
        )
        if np.any(rises := flags(table.frame, is_given & (variance < -ROUNDING))):
            findings.notices.append(
                f"{place_of(table, table.frame.filter(rises))}: the sd of the demand to come is below that "
                "of the next frame, so the frame's own is taken as 0."
            )
    positions = tuple(
        {"demand": each[TO_COME]} | each if TO_COME in each else each for each in table.positions
    )
    return replace(with_rows(table, table.frame.with_columns(**changed)), positions=positions)
