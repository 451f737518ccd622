"""Giving each pattern its rows of demand, with every row in a frame that has a known end."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.io.parsing.schema import DEMANDS
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.dated.rows import (
    ANY_DAY,
    DEMAND_TABLES,
    IN_ORDER,
    IS_DATED,
    OFFERING,
    with_columns,
    with_rows,
)
from fareadj_jax.io.tables.products import check_copies, spread_notice

DAYS = "days_prior"
IS_TIMED = pl.col(DAYS).is_not_null()
AMOUNTS = (*DEMANDS, "arrivals")


class Calendars(NamedTuple):
    """A calendar is the frames that some patterns share."""

    of_pattern: pl.DataFrame  # pattern, calendar
    frames: pl.DataFrame  # calendar, days_prior, and the `end`, which is the next frame's days prior or -1


def rows_of_patterns(table: Table, patterns: pl.DataFrame, findings: Findings) -> Table:
    """A row with no departure holds for every pattern that has no rows of its own in the table."""
    table = with_columns(table, days_prior=pl.Float64)
    keys, patterns = [*OFFERING, "day"], patterns.select("pattern", *OFFERING, "day")
    dated, undated = table.frame.filter(IS_DATED), table.frame.filter(~IS_DATED)
    others = patterns.join(dated, keys, "anti").drop("day")
    _check_join(with_rows(table, undated), others, OFFERING, findings)
    parts = (dated.join(patterns, keys, **IN_ORDER), undated.join(others, OFFERING, **IN_ORDER))
    return with_rows(table, pl.concat(parts))


def _check_join(table: Table, other: pl.DataFrame, keys: list[str], findings: Findings) -> None:
    copies = table.frame.select(keys).join(other.group_by(keys).len(), keys, "left", **IN_ORDER)["len"]
    check_copies(table, copies.fill_null(1).to_numpy().astype(np.int64), findings)


def frames_by_day(tables: dict[str, Table]) -> dict[int, set[float]]:
    """The days prior that the rows of each departure name."""
    filled = (with_columns(tables[name], days_prior=pl.Float64) for name in DEMAND_TABLES)
    timed = pl.concat(table.frame.select("day", DAYS).unique().drop_nulls() for table in filled)
    return {day: set(days) for day, days in timed.group_by("day").agg(DAYS).iter_rows()}


def calendars_of(
    by_day: dict[int, set[float]], placed: dict[str, Table], patterns: pl.DataFrame
) -> Calendars:
    """A date's frames are those of its own rows, so that each departure may start at its own days prior."""
    usual = by_day.get(ANY_DAY, set())
    borrowing = pl.concat(
        placed[name].frame.filter(~IS_DATED & IS_TIMED)["pattern"] for name in DEMAND_TABLES
    )
    kinds = patterns.select("pattern", "day", borrows=pl.col("pattern").is_in(borrowing.unique().implode()))
    distinct = kinds.select("day", "borrows").unique(maintain_order=True).with_row_index("calendar")
    frames = []
    for calendar, day, borrows in distinct.iter_rows():
        own = by_day.get(day, set())
        if borrows or not own:
            own = own | usual
        elif own <= usual:
            own = {start for start in usual if start <= max(own)}
        starts = sorted(own or {0.0}, reverse=True)
        frames += [(calendar, start, end) for start, end in zip(starts, [*starts[1:], -1.0], strict=True)]
    schema = {"calendar": pl.UInt32, DAYS: pl.Float64, "end": pl.Float64}
    of_pattern = kinds.join(distinct, ["day", "borrows"], **IN_ORDER).select("pattern", "calendar")
    return Calendars(of_pattern, pl.DataFrame(frames, schema, orient="row"))


def frames_on_sale(products: Table, calendars: Calendars) -> pl.DataFrame:
    """Each pattern with the frames in which it has products, or with all its frames if none is named."""
    named = products.frame.select("pattern", DAYS).unique()
    partial = named.filter(IS_TIMED.all().over("pattern"))
    whole = calendars.of_pattern.join(partial, "pattern", "anti").join(calendars.frames, "calendar")
    return pl.concat([partial, whole.select("pattern", DAYS)])


def spread_over(table: Table, frames: pl.DataFrame, findings: Findings) -> Table:
    """Demand with no days_prior is a total, which its pattern's frames share evenly."""
    timeless = table.frame.filter(~IS_TIMED).drop(DAYS)
    if timeless.is_empty():
        return table
    _check_join(with_rows(table, timeless), frames, ["pattern"], findings)
    spread = timeless.join(frames.with_columns(share=1 / pl.len().over("pattern")), "pattern", **IN_ORDER)
    has_demand = pl.any_horizontal(False, *(pl.col(name) > 0 for name in AMOUNTS if table.has(name)))
    if len(spread.filter(has_demand & (pl.col("share") < 1))):
        findings.notices.append(spread_notice(table))
    return with_rows(table, pl.concat([table.frame.filter(IS_TIMED), _scaled(spread)], how="diagonal"))


def _scaled(rows: pl.DataFrame) -> pl.DataFrame:
    amounts = [pl.col(name) * pl.col("share") for name in AMOUNTS if name in rows.columns]
    spread = [pl.col("sd") * pl.col("share").sqrt()] if "sd" in rows.columns else []
    return rows.with_columns(*amounts, *spread).drop("share")


def cut_at(
    days: pl.Series, tables: dict[str, Table], calendars: Calendars, findings: Findings
) -> tuple[dict[str, Table], Calendars]:
    """Start a frame on each of these days too. The parts of a frame share its demand by their days."""
    cuts = calendars.frames.join(days.unique().to_frame("start"), how="cross")
    cuts = cuts.filter(pl.col("start").is_between("end", DAYS, closed="none"))
    if cuts.is_empty():
        return tables, calendars
    parts = pl.concat([calendars.frames.with_columns(start=DAYS), cuts]).sort("calendar", "start")
    stop = pl.col("start").shift(1, fill_value=-1.0).over("calendar")
    parts = parts.with_columns(end=stop, share=(pl.col("start") - stop) / (pl.col(DAYS) - pl.col("end")))
    by_pattern = calendars.of_pattern.join(parts, "calendar").select("pattern", DAYS, "start", "share")
    divided = {}
    for name, table in tables.items():
        _check_join(table, by_pattern, ["pattern", DAYS], findings)
        rows = table.frame.join(by_pattern, ["pattern", DAYS], **IN_ORDER)
        divided[name] = with_rows(table, _scaled(rows.drop(DAYS).rename({"start": DAYS})))
    return divided, calendars._replace(frames=parts.select("calendar", pl.col("start").alias(DAYS), "end"))
