"""The `flown` table: what the departures of a history carried and earned, for `optimize` to compare with."""

import numpy as np
import polars as pl

from fareadj_jax.forecasting.cancellations import survival
from fareadj_jax.forecasting.history import Block
from fareadj_jax.io.tables.bookings.named import NamedHistory


def flown_table(named: NamedHistory) -> pl.DataFrame | None:
    """Each path that has flown gets its number of departures, and their mean net bookings and revenue.

    The revenue is the bookings times the mean fare that the ladder's passengers paid. So a cancelled booking
    counts as refunded in full, a no-show as paid, and a group's seats as sold at that mean.
    """
    rows = pl.concat(_of_block(named, block) for block in named.by_frame.blocks).sort("path")
    rows = rows.with_columns(path=named.paths.gather(rows["path"])).filter(pl.col("departures") > 0)
    if rows.is_empty():
        return None
    if named.is_dated:  # the final counts are exact, and include the seats that stand outside the ladder
        finals = named.curves.filter(days_prior=0)
        finals = finals if named.today is None else finals.filter(pl.col("departure") < named.today)
        finals = finals.cast({"path": pl.String, "on_hand": pl.Float64})
        counts = finals.group_by("path").agg(departures=pl.len().cast(pl.Int64), bookings=pl.mean("on_hand"))
        rows = rows.update(counts, "path")
    revenue = pl.col("bookings") * pl.col("fare").fill_nan(0) if named.has_fares else pl.lit(None, pl.Float64)
    return named.labelled(rows.select("path", "departures", "bookings", revenue=revenue))


def _of_block(named: NamedHistory, block: Block) -> pl.DataFrame:
    """Each period is averaged over the flown departures that show it, so a gap is not taken for no sales."""
    product = block.product.max(2)
    last_period = (product >= 0).sum(1) - 1
    has_flown = block.observed[np.arange(len(product)), last_period]
    if block.dates is not None and named.today is not None:
        has_flown = has_flown & (block.dates < np.datetime64(named.today))
    counted = block.observed & has_flown[:, None]
    weight = counted / np.maximum(counted.sum(2, keepdims=True), 1)
    if named.hazards is not None:
        _, staying = survival(named.hazards.mean[block.paths])
        weight *= np.take_along_axis(staying, named.by_frame.frame[product], 1)[:, :, None]
    bookings = (block.bookings.sum(2) * weight).sum((1, 2))
    revenue = ((block.bookings * block.fare).sum(2) * weight).sum((1, 2))
    rows = pl.DataFrame({"path": block.paths, "departures": has_flown.sum(1), "bookings": bookings})
    return rows.with_columns(fare=pl.Series(revenue) / pl.col("bookings"))
