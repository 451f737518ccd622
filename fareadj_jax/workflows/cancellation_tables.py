"""The `cancellations` and `no_shows` tables, which `forecast` and `calibrate` write beside the demand."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.forecasting.cancellations import (
    HIGHEST_HAZARD,
    HIGHEST_RATE,
    Hazards,
    fit_no_shows,
    old_losses,
    survival,
)
from fareadj_jax.forecasting.dated.gathering import TableDemand
from fareadj_jax.io.tables.bookings.frames import shown
from fareadj_jax.io.tables.history import NamedHistory

MISFIT, MISFIT_SDS = 0.15, 5  # of the losses expected, beyond both of which a shortfall is named


class CancellationTables(NamedTuple):
    """A table is None if the history does not show it."""

    cancellations: pl.DataFrame | None
    no_shows: pl.DataFrame | None
    summary: dict[str, Any]
    notices: list[str]


def cancellation_tables(named: NamedHistory, demand: TableDemand) -> CancellationTables:
    cancellations = no_shows = None
    summary: dict[str, Any] = {"demand_basis": "gross" if named.is_gross else "net"}
    notices, history, flows = [], named.by_frame.without_unseen_frames(), named.flows
    if flows is not None and (hazards := named.written_hazards) is not None:
        days = history.days_prior
        path, frame = np.divmod(np.arange(hazards.mean.size), len(days))
        columns = {
            "path": named.paths.gather(path),
            "days_prior": named.as_written(days[frame]),
            "cancel_rate": hazards.rate.ravel(),
            "cancel_rate_se": hazards.rate_se.ravel(),
        }
        cancellations = named.labelled(pl.DataFrame(columns))
        summary["net_demand"] = float((demand.by_frame(history) * survival(hazards.mean)[1]).sum())
        notices.append(
            f"{flows.lost.sum():,.0f} of the {flows.made.sum():,.0f} seats booked were cancelled. The demand "
            "is gross: it counts those too, so give optimize the cancellations table with it."
        )
        notices += [*_doubts(named, hazards, "cancellation"), *_early_losses(named)]
        if hazards.unseen[1:].any():
            notices.append(
                f"No booking was seen through the frames from day {shown(days[1:][hazards.unseen[1:]])}, so "
                "their cancellation rates follow those of the other frames."
            )
    if flows is not None and (absences := fit_no_shows(flows, len(named.paths))) is not None:
        columns = {"path": named.paths, "no_show": absences.rate[:, 0], "no_show_se": absences.rate_se[:, 0]}
        no_shows = named.labelled(pl.DataFrame(columns))
        notices += _doubts(named, absences, "no-show")
    return CancellationTables(cancellations, no_shows, summary, notices)


def _early_losses(named: NamedHistory) -> list[str]:
    assert named.flows_by_frame is not None and named.hazards is not None
    seen, due = old_losses(named.flows_by_frame, named.hazards)
    if due - seen <= max(MISFIT * due, MISFIT_SDS * np.sqrt(due)):
        return []
    return [
        f"Bookings from earlier frames cancelled only {seen / due:.0%} as often as the rates say, and new "
        "ones more often. A flight that fills early would be overbooked too far. Leave out the sales that "
        "were cancelled within a day or two of being made."
    ]


def _doubts(named: NamedHistory, hazards: Hazards, what: str) -> list[str]:
    notices = []
    if hazards.silent.any():
        notices.append(
            f"There is no {what} on {named.paths_among(np.flatnonzero(hazards.silent))}, where the other "
            f"paths would suggest many, so the {what} rate there is 0. Check that they were recorded."
        )
    if (is_cut := (hazards.mean >= HIGHEST_HAZARD).any(1)).any():
        notices.append(
            f"A {what} rate of {named.paths_among(np.flatnonzero(is_cut))} is cut to {HIGHEST_RATE}, so too "
            "many bookings are expected to stay. Leave out any that were never meant to travel."
        )
    return notices
