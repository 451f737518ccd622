"""What all the commands do with the pieces of a schedule."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags
from fareadj_jax.io.parsing.table import codes
from fareadj_jax.network.horizon import Horizon, Piece
from fareadj_jax.network.timetable import iso


def renamed(
    table: pl.DataFrame, column: str, labels: Sequence[str], names: pl.DataFrame, kept: Flags
) -> pl.DataFrame:
    """With the name, departure and cabin that each label stands for, and only the rows of those `kept`."""
    index = codes(table[column], pl.Series(labels, dtype=pl.String))
    if not kept.all():
        table, index = table.filter(kept[index]), index[kept[index]]
    place = table.columns.index(column)
    return pl.DataFrame([*table.get_columns()[:place], *names[index], *table.get_columns()[place + 1 :]])


def with_dates(table: pl.DataFrame, piece: Piece) -> pl.DataFrame:
    """A piece's table under the schedule's own names, without the rows of its margin."""
    if {"path", "leg"} <= set(table.columns):
        legs = piece.legs.rename(lambda name: name if name == "leg" else f"leg_{name}")
        table = renamed(table, "leg", piece.network.legs, legs, np.ones(len(legs), bool))
    elif "leg" in table.columns:
        return renamed(table, "leg", piece.network.legs, piece.legs, piece.own_legs)
    return renamed(table, "path", piece.network.paths, piece.paths, piece.own_paths)


def timing_notices(horizon: Horizon) -> list[str]:
    schedule = horizon.schedule
    if not schedule.has_dates:
        return []
    if schedule.today is None:
        return [
            "Without --today, each departure starts at the largest days_prior of its rows, with all of its "
            "demand to come. The clock is never read."
        ]
    if not (flown := horizon.leg_now < 0).any():
        return []
    first, last = (iso(day) for day in schedule.resources.day[flown][[0, -1]])
    days = f"on {first}" if first == last else f"from {first} to {last}"
    return [f"Skipped the departures {days}, which have flown by {iso(schedule.today)}."]


def sizes(horizon: Horizon) -> dict[str, int]:
    """A leg or a path counts once for each date and cabin."""
    return {"legs": int((horizon.leg_now >= 0).sum()), "paths": int(horizon.unflown.sum())}


def dated_summary(summary: dict[str, Any], horizon: Horizon) -> dict[str, Any]:
    schedule = horizon.schedule
    if not schedule.has_dates:
        return summary
    settings = summary["settings"] | {"today": None if schedule.today is None else iso(schedule.today)}
    return summary | {"settings": settings, "departures": int(np.sum(horizon.days_prior >= 0))}
