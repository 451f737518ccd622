"""Booking curves: what each departure held over all its classes, day by day."""

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.io.tables.bookings.names import Names


def running_totals(
    flight: Ints, days_prior: Floats, changes: dict[str, Floats], days: Floats, until: Floats
) -> pl.DataFrame:
    """A flight's sums of the `changes` at the start of the falling `days`, and last on the day `until`.

    A flight whose `until` is NaN is left out.
    """
    width = len(days) + 1
    place = flight.astype(np.int64) * width + np.searchsorted(-days, -days_prior, "right")
    day = np.column_stack([np.broadcast_to(days, (len(until), len(days))), until])
    kept = np.column_stack([days > until[:, None], ~np.isnan(until)])
    totals = {
        name: np.bincount(place, change, kept.size).reshape(kept.shape).cumsum(1, float)[kept].clip(0)
        for name, change in changes.items()
    }
    return pl.DataFrame({"flight": np.nonzero(kept)[0], "days_prior": day[kept], **totals})


def named_curves(names: Names, path: Ints, departure: Ints, parts: list[pl.DataFrame]) -> pl.DataFrame:
    """From rows by flight, given each flight's path and departure. Each part is in the order of time."""
    rows = parts[0] if len(parts) == 1 else pl.concat(parts).sort("flight", maintain_order=True)
    flight = rows["flight"].to_numpy()
    dates = pl.Series(names.day, nan_to_null=True).cast(pl.Int32).cast(pl.Date)
    return rows.select(
        names.paths.gather(path[flight]).alias("path"),
        dates.gather(departure[flight]).alias("departure"),
        pl.exclude("flight"),
    )


def no_curves() -> pl.DataFrame:
    return pl.DataFrame(
        schema={"path": pl.String, "departure": pl.Date, "days_prior": pl.Float64, "on_hand": pl.Float64}
    )
