"""One departure of a schedule, solved again in every frame for the report."""

from contextvars import Context
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import polars as pl

from fareadj_jax.network.horizon import Horizon
from fareadj_jax.network.timetable import DEPARTURE, DatedNetwork, with_labels
from fareadj_jax.workflows.dated.optimize import timed
from fareadj_jax.workflows.optimize import Controls, controls_of


class Detail(NamedTuple):
    controls: Controls  # of the dates that are solved with it, under labels
    legs: pl.DataFrame  # the names of its own, with their departure and cabin
    paths: pl.DataFrame


def one_departure(controls: Controls, ranked_legs: pl.DataFrame, paths: list[str]) -> Detail:
    """That of the first of these legs on whose date most of `paths` are sold."""
    horizon = Horizon(cast(DatedNetwork, controls._network))
    journeys, has_dates = horizon.schedule.journeys, horizon.schedule.has_dates
    is_asked = horizon.schedule.patterns.names["path"].is_in(paths).to_numpy()[journeys.pattern]
    asked = np.bincount(
        np.searchsorted(horizon.days, journeys.day), is_asked & horizon.on_sale, len(horizon.days)
    )
    days = ranked_legs[DEPARTURE].cast(pl.Int32).to_numpy() if has_dates else horizon.days
    day = int(days[asked[np.searchsorted(horizon.days, days)].argmax()])
    piece = horizon.piece(next(span for span in horizon.spans(batch=False) if day < span.end))
    # In a fresh context this process is alone, and keeps its tables in memory.
    solved = Context().run(controls_of, piece.network, replace(controls._settings, all_frames=True))
    tables: dict[str, Any] = {name: timed(table, piece, horizon) for name, table in solved._tables().items()}
    if controls.summary.get(
        "explored"
    ):  # the charts keep the true frontier, but the classes are as they stand
        offered = with_labels(
            controls._scanned("availability").filter(pl.col(DEPARTURE).cast(pl.Int32) == day).collect()
        )
        offered = offered.select("path", "class", "seats", "adjusted_fare", "reason")
        tables["availability"] = tables["availability"].update(offered, ["path", "class"], include_nulls=True)
    legs = piece.legs.filter(horizon.schedule.resources.day[piece.resources] == day)
    return Detail(replace(solved, **tables), legs, piece.paths.filter(journeys.day[piece.journeys] == day))
