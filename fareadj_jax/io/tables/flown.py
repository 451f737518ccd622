"""The `flown` table: the mean bookings and revenue of each path's past departures."""

from dataclasses import replace

import polars as pl

from fareadj_jax.io.parsing.table import Table
from fareadj_jax.io.tables.dated.rows import IN_ORDER, has_values
from fareadj_jax.network.network import Network
from fareadj_jax.network.timetable import CABIN, DatedNetwork


def with_flown(network: Network, flown: Table) -> Network:
    """The table changes no control, so rows for paths that are no longer sold pass with no notice."""
    if not len(flown):
        return network
    sold = pl.DataFrame({"path": network.paths, "day": 0})
    if isinstance(network, DatedNetwork):
        sold = network.patterns.names[network.journeys.pattern].with_columns(day=network.journeys.day)
    rows = flown.frame.with_columns(revenue=flown.numbers("revenue"), cabin=flown.text(CABIN))

    # Several files may tell of one path, as when a history was fitted in parts.
    departures, amounts = pl.col("departures"), pl.col("bookings", "revenue")
    rows = (
        rows.filter(departures > 0)
        .group_by("path", CABIN)
        .agg((amounts * departures).sum() / departures.sum())
    )
    if has_values(flown, CABIN) and CABIN in sold.columns:
        on = [pl.col("path"), pl.col(CABIN).fill_null("").str.to_uppercase()]
        past = sold.join(rows.group_by(on).agg(amounts.sum()), on, "left", **IN_ORDER).select(amounts)
    else:  # only the totals are shown, so a path's cabins may share its history equally
        past = sold.join(rows.group_by("path").agg(amounts.sum()), "path", "left", **IN_ORDER)
        past = past.select(amounts / pl.len().over("path", "day"))
    return replace(network, flown=past.to_numpy())
