"""The `rival_fares` table: the lowest fare that a rival has open now in each market."""

from dataclasses import replace

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.dated.offerings import leave_out_unknown, markets_of
from fareadj_jax.io.tables.dated.rows import (
    ANY_DAY,
    IN_ORDER,
    and_more,
    flags,
    keyed,
    place_of,
    with_rows,
)
from fareadj_jax.io.tables.resources import notice_currencies
from fareadj_jax.network.network import Network
from fareadj_jax.network.timetable import CABIN, DatedNetwork

KEY = ["market", "match", "day"]  # `match` is the cabin in capitals


def with_rival_fares(
    network: Network, rivals: Table, tables: dict[str, Table], findings: Findings
) -> Network:
    if not len(rivals) or findings.problems:
        return network
    notice_currencies([rivals], findings)
    sold = _on_sale(network)
    sold = sold.join(markets_of(tables, sold["path"].unique(), findings), "path", "left", **IN_ORDER)
    rivals = keyed({"rivals": rivals})["rivals"]
    markets = sold["market"].unique().sort()
    unknown = flags(rivals.frame, ~pl.col("market").is_in(markets.implode()))
    remedy = (
        "Name markets as the market column of paths or products does. A path with none is a market of its own"
    )
    leave_out_unknown(rivals, unknown, "market", markets, remedy, findings)
    rivals = _in_cabins(with_rows(rivals, rivals.frame.filter(~unknown)), sold, findings)
    key = rivals.frame.select(pl.struct(KEY).rank("dense")).to_series().to_numpy()
    order = np.argsort(key, kind="stable")
    findings.refuse_repeats(rivals, key[order], order, "fare", "the rival fare of {market}")
    findings.stop_if_any()

    rows = rivals.frame.with_row_index("row")
    own, undated = (
        wanted.join(rows.select(*KEY, "row"), KEY, "left", **IN_ORDER)["row"]
        for wanted in (sold, sold.with_columns(day=pl.lit(ANY_DAY, pl.Int32)))
    )
    sold = sold.with_columns(own.fill_null(undated))
    _notice_unused(
        rivals, rows.join(sold, KEY, "anti", **IN_ORDER).join(undated.to_frame(), "row", "anti"), findings
    )
    dearest = sold.group_by("row").agg(pl.max("top"))
    _notice_dear(
        rivals, rows.join(dearest, "row", **IN_ORDER).filter(pl.col("fare") > pl.col("top")), findings
    )
    return replace(network, rival_fare=rows["fare"].gather(sold["row"]).fill_null(0).to_numpy())


def _on_sale(network: Network) -> pl.DataFrame:
    """The name, cabin, day and top fare of each path, or of each journey of a schedule."""
    top = ragged.reduce_groups(np.maximum, network.products.fare, network.path_start)
    sold, day = pl.DataFrame({"path": network.paths, "top": top}), pl.lit(ANY_DAY)
    if isinstance(network, DatedNetwork):
        sold = network.patterns.names.with_columns(top=top)[network.journeys.pattern]
        day = pl.lit(pl.Series(network.journeys.day)) if network.has_dates else day
    cabin = pl.col(CABIN).fill_null("") if CABIN in sold.columns else pl.lit("")
    return sold.select("path", "top", day=day.cast(pl.Int32), match=cabin.str.to_uppercase())


def _in_cabins(rivals: Table, sold: pl.DataFrame, findings: Findings) -> Table:
    """A row needs no cabin where its market sells one, and nor does a network where the table has one."""
    cabins = sold.group_by("market").agg(cabins=pl.col("match").unique().sort())
    frame = rivals.frame.join(cabins, "market", "left", **IN_ORDER)
    is_bare, own = pl.col(CABIN) == "", pl.col("cabins")
    findings.refuse(
        rivals,
        flags(frame, is_bare & (own.list.len() > 1)),
        CABIN,
        "market {market} sells several cabins, and nothing says which this fare is for",
        lambda row: f"Give it in a cabin column, as one of {listed(frame['cabins'][int(row)], 8)}",
    )
    findings.stop_if_any()
    stated = pl.col(CABIN).str.to_uppercase()
    is_sole = (own.list.last() == "") & (stated.filter(~is_bare).n_unique() == 1)
    return with_rows(
        rivals, frame.with_columns(match=pl.when(is_bare | is_sole).then(own.list.first()).otherwise(stated))
    )


def _notice_unused(rivals: Table, rows: pl.DataFrame, findings: Findings) -> None:
    if len(rows):
        findings.notices.append(
            f"{place_of(rivals, rows.sort('row'))}: the rival fare is for a date or a cabin that its market "
            f"does not sell, so it is not used.{and_more(len(rows), 'row')} If it should be, check it "
            "against the departure and cabin of the legs."
        )


def _notice_dear(rivals: Table, rows: pl.DataFrame, findings: Findings) -> None:
    if len(rows):
        row = rows.row(0, named=True)
        findings.notices.append(
            f"{place_of(rivals, rows)}: the rival fare of {row['fare']:,.2f} is above every fare of "
            f"{row['market']}, so only the two dearest of each path can stay open."
            f"{and_more(len(rows), 'row')} If that is not meant, check its currency and its cabin."
        )
