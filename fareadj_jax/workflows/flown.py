"""The `flown` table: what the departures of a history carried and earned, for `optimize` to compare with."""

import numpy as np
import polars as pl

from fareadj_jax.forecasting.cancellations import survival
from fareadj_jax.forecasting.history import Block
from fareadj_jax.io.tables.bookings.named import NamedHistory


def flown_table(named: NamedHistory) -> pl.DataFrame | None:
    """Each path that has flown gets its number of departures, and their mean net bookings and revenue.

    The revenue is that of all the bookings made, less the lost ones at the mean fare of those likely to
    cancel. So a cancellation counts as refunded in full, a no-show as paid, and a group as sold at that mean.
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
    lost = (pl.col("made") - pl.col("bookings")) * pl.col("lost_fare").fill_nan(0)
    revenue = pl.col("paid") - lost if named.has_fares else pl.lit(None, pl.Float64)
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
    made, paid = ((part.sum(2) * weight).sum(2) for part in (block.bookings, block.bookings * block.fare))
    leaving = np.zeros(made.shape)
    if named.hazards is not None:
        _, staying = survival(named.hazards.mean[block.paths])
        leaving = 1 - np.take_along_axis(staying, named.by_frame.frame[product], 1)
    # Where nothing cancels, this leaves the mean fare of all bookings.
    lost, refunded = ((part * (leaving + 1e-12)).sum(1) for part in (made, paid))
    rows = {
        "path": block.paths,
        "departures": has_flown.sum(1),
        "bookings": (made * (1 - leaving)).sum(1),
        "made": made.sum(1),
        "paid": paid.sum(1),
        "lost_fare": pl.Series(refunded) / pl.Series(lost),
    }
    return pl.DataFrame(rows)
