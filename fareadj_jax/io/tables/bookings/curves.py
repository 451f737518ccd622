"""Booking curves: what each departure held over all its classes, day by day."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.io.parsing.compact import batches


def totals(flight: Ints, days_prior: Floats, amount: NDArray[Any], days: Floats, flights: int) -> Floats:
    """Add up the amounts as [flights, 1 + days]: before the first of the falling `days`, and from each on."""
    sums = np.zeros((flights, len(days) + 1))
    for rows in batches(len(flight)):
        if amount[rows].any():
            place = flight[rows] * np.int64(len(days) + 1)
            place += np.searchsorted(-days, -days_prior[rows], "right")
            np.add.at(sums.ravel(), place, amount[rows].astype(float))
    return sums


def running_totals(
    flight: Ints, days_prior: Floats, changes: dict[str, NDArray[Any]], days: Floats, until: Floats
) -> pl.DataFrame:
    """Give a flight's sums of the `changes` at the start of the falling `days`, and last on the day `until`.

    A flight whose `until` is NaN is left out.
    """
    day = np.column_stack([np.broadcast_to(days, (len(until), len(days))), until])
    kept = np.column_stack([days > until[:, None], ~np.isnan(until)])
    sums = {
        name: totals(flight, days_prior, change, days, len(until)).cumsum(1)[kept].clip(0).astype(np.float32)
        for name, change in changes.items()
    }
    flights = np.arange(len(until), dtype=np.int32).repeat(kept.sum(1))
    return pl.DataFrame({"flight": flights, "days_prior": day[kept], **sums})


def joined_curves(parts: list[pl.DataFrame], paths: pl.Series, path: Ints, day: Floats) -> pl.DataFrame:
    """Give the curves the path and date of their flights, and leave out those whose `path` is -1.

    Each part is in the order of time.
    """
    parts = parts or [pl.DataFrame(schema=["flight", "days_prior", "on_hand", "outside"]).cast(pl.Int32)]
    rows = (
        parts[0]
        if len(parts) == 1
        else pl.concat(parts, how="vertical_relaxed").sort("flight", maintain_order=True)
    )
    dates = pl.Series(day, nan_to_null=True).cast(pl.Int32).cast(pl.Date)
    keys = pl.DataFrame({"path": paths.cast(pl.Enum(paths)).gather(path), "departure": dates})
    if path.min() < 0:
        rows = rows.filter(path[rows["flight"]] >= 0)
    return keys[rows["flight"]].hstack(rows.drop("flight"))
