"""Which paths, markets and cabins the rows of fares and demand are for."""

import numpy as np
import polars as pl

from fareadj_jax.io.parsing.near_names import Hints, folded
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.dated.rows import (
    DEMAND_TABLES,
    IN_ORDER,
    OFFERING,
    flags,
    has_values,
    place_of,
    with_columns,
    with_rows,
)
from fareadj_jax.network.timetable import CABIN

NO_CABIN = pl.col(CABIN) == ""


def markets_of(tables: dict[str, Table], paths: pl.Series, findings: Findings) -> pl.DataFrame:
    """The market of each of these paths. A path with none is a market of its own."""
    markets = paths.to_frame("path").with_columns(market=pl.lit(None, pl.String))
    for table in (tables[name] for name in ("paths", "products") if has_values(tables[name], "market")):
        market = pl.col("market")
        differs = market != market.drop_nulls().first().over("path")
        fault = "path {path} is in market {market} here, and in another on an earlier row"
        findings.refuse(table, flags(table.frame, differs), "market", fault, "Give each path one market")
        stated = table.frame.drop_nulls("market").unique("path").select("path", stated=market)
        markets = markets.join(stated, "path", "left").select("path", pl.coalesce(market, "stated"))
    return markets.with_columns(pl.col("market").fill_null(pl.col("path")))


def by_path(table: Table, markets: pl.DataFrame, findings: Findings) -> Table:
    """A row of a market becomes one for each of its paths. A row with neither keeps an empty path."""
    table = with_columns(table, path=pl.String, market=pl.String)
    path, paths = pl.col("path"), markets["path"].implode()
    # Under a heading such as OD or Route, a name may be either.
    is_market = ~path.is_in(paths) & path.is_in(markets["market"].implode())
    frame = table.frame.with_columns(
        path=pl.when(~is_market).then(path),
        market=pl.when(path.is_null()).then("market").when(is_market).then(path),
    )
    for column in ("path", "market"):
        unknown = flags(frame, ~pl.col(column).is_in(markets[column].implode()))
        remedy = "If that is a slip, correct the name, or add it to the paths table"
        leave_out_unknown(
            with_rows(table, frame), unknown, column, markets[column].unique(), remedy, findings
        )
        frame = frame.filter(~unknown)
    spread = frame.join(markets.rename({"path": "member"}), "market", "left", **IN_ORDER)
    return with_rows(table, spread.with_columns(pl.coalesce(path, "member")).drop("member"))


def leave_out_unknown(
    table: Table, unknown: np.ndarray, column: str, known: pl.Series, remedy: str, findings: Findings
) -> None:
    """An extract may well have more than is flown. A name that is nearly a known one is surely a slip."""
    if not unknown.any():
        return
    rows = table.frame.filter(unknown)
    names = rows[column].unique(maintain_order=True)
    slips = names.filter(folded(names).is_in(folded(known).implode()))
    fault, hint = f"there is no {column} {{{column}}}{{hint}}", Hints(table.text(column), known)
    is_slip = unknown & flags(table.frame, pl.col(column).is_in(slips.implode()))
    findings.refuse(table, is_slip, column, fault, "Spell them alike, or quite differently", hint=hint)
    findings.notices.append(
        f"{place_of(table, rows)}: left out the {table.schema.name} rows of {listed(names)}, as the "
        f"schedule has no such {column}. {remedy}."
    )


def with_cabins(tables: dict[str, Table], markets: pl.DataFrame, findings: Findings) -> dict[str, Table]:
    """A row with no cabin gets that of its class, its family or its path, where the other rows show one."""
    stated = pl.concat([_stated(tables[name]) for name in (*DEMAND_TABLES, "fares")], how="diagonal")
    if stated.is_empty():
        return tables
    placed = {"products": _placed(tables["products"], stated, findings)}
    sold = _stated(placed["products"])
    # A path that only the fares name has the cabins of its market.
    bare = markets.join(stated, "path", "anti").join(tables["products"].frame, "path", "anti")
    known = pl.concat([stated, sold], how="diagonal")
    lent = known.join(markets, "path").drop("path").unique().join(bare, "market").drop("market")
    placed["fares"] = _placed(tables["fares"], pl.concat([known, lent], how="diagonal"), findings)
    # Filed fares may have cabins for which there is no demand.
    others = stated.join(sold, "path", "anti")
    for name in DEMAND_TABLES[1:]:
        placed[name] = _placed(tables[name], pl.concat([sold, others], how="diagonal"), findings)
        _refuse_choice_across_cabins(placed[name], flags(tables[name].frame, NO_CABIN), findings)
    return tables | placed


def _stated(table: Table) -> pl.DataFrame:
    names = [name for name in (*OFFERING, "class", "family") if table.has(name)]
    return table.frame.filter(~NO_CABIN).select(names).unique()


def _placed(table: Table, stated: pl.DataFrame, findings: Findings) -> Table:
    frame = table.frame
    needs_one = NO_CABIN & pl.col("path").is_in(stated["path"].unique().implode())
    if not flags(frame, needs_one).any():
        return table
    clues = [["path", "class"], ["path", "family"], ["class"], ["path"]]
    for clue in (clue for clue in clues if set(clue) <= set(frame.columns) & set(stated.columns)):
        sole = stated.group_by(clue).agg(found=pl.col(CABIN).unique()).filter(pl.col("found").list.len() == 1)
        frame = frame.join(sole, clue, "left", **IN_ORDER)
        found = pl.coalesce(pl.when(needs_one).then(pl.col("found").list.first()), CABIN)
        frame = frame.with_columns(found.alias(CABIN)).drop("found")
    fault = "path {path} sells several cabins, and nothing says which this row is for"
    remedy = "Give it in a cabin column"
    if table.schema.name == "sellup":  # a curve fitted across cabins is neither's
        remedy += ". If the table was made from a history, give the history that column and make it again"
    findings.refuse(table, flags(frame, needs_one), CABIN, fault, remedy)
    return with_rows(table, frame)


def _refuse_choice_across_cabins(table: Table, was_unplaced: np.ndarray, findings: Findings) -> None:
    if not table.has("class") or not was_unplaced.any():
        return
    group = [name for name in ("path", "day", "segment", "open") if table.has(name)]
    crosses = was_unplaced & flags(table.frame, pl.col(CABIN) != pl.col(CABIN).first().over(group))
    fault = "these passengers of {path} choose among the classes of several cabins, which is not modelled"
    remedy = "Give each cabin passengers of its own, and name it in a cabin column"
    findings.refuse(table, crosses, "class", fault, remedy)
