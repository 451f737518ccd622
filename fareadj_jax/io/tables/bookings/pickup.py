"""Pick-up: a row for each class in each frame of each departure, with the bookings made in it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_FRAMES
from fareadj_jax.forecasting.cancellations import Flows
from fareadj_jax.io.parsing.remedies import MERGE_FRAMES
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.bookings import frames, gross
from fareadj_jax.io.tables.bookings.calendar import days_of
from fareadj_jax.io.tables.bookings.curves import running_totals
from fareadj_jax.io.tables.bookings.grid import Cells, Grid, Timeline, distinct
from fareadj_jax.io.tables.net_bookings import bookings_to_fit

REPEATED = "class {class} of {path} on departure {departure} at days_prior {days_prior}"


def check_bookings(table: Table, findings: Findings) -> None:
    bookings = gross.made_in(table)
    gross.check_no_shows_once(table, findings)
    fault = "class {class} of {path} is closed but has {count} bookings"
    remedy = "If it was open for part of the frame, give that share in open, such as 0.5"
    findings.refuse(
        table, (table.numbers("open") == 0) & (bookings > 0), "bookings", fault, remedy, count=bookings
    )
    if table.has("fare") and table.frame["fare"].has_nulls():
        unpriced = np.isnan(table.numbers("fare")) & (bookings > 0)
        findings.refuse(table, unpriced, "fare", "the cell is empty", "Give the fare of these bookings")


def frames_of(table: Table) -> Floats:
    return np.asarray(distinct(table.numbers("days_prior", 0.0))[::-1] + 0.0)


def check_frames(table: Table, days: Floats, findings: Findings) -> None:
    if len(days) > MAX_FRAMES:
        fault = f"there are {len(days):,} frames, and the limit is {MAX_FRAMES:,}"
        row = np.array([table.numbers("days_prior", 0.0).argmax()])
        findings.refuse(table, row, "days_prior", fault, MERGE_FRAMES)


@dataclass(frozen=True)
class OwnFrames:
    """The frames in which pick-up was counted."""

    days: Floats
    is_current: bool = True  # the rows of a frame in progress hold what has been booked so far

    @property
    def ends(self) -> Floats:
        return np.append(self.days[1:], -1)

    def frame(self, days_prior: Floats) -> Ints:
        return np.searchsorted(-self.days, -days_prior).astype(np.int32)

    def curves(
        self, flight: Ints, frame: Ints, changes: dict[str, Floats], days_left: Floats
    ) -> pl.DataFrame:
        """`days_left` is NaN for a flight of another form."""
        until = days_left.clip(0)
        if not self.is_current:
            begun = np.searchsorted(-self.days, -days_left, "right") - 1
            until = np.where((days_left >= 0) & (begun >= 0), self.days[begun], until)
        return running_totals(flight, self.days[frame], changes, self.days, until)


def changes_in(table: Table, is_gross: bool) -> dict[str, Floats]:
    """What each row adds to the curves."""
    net = {"on_hand": table.numbers("bookings", 0.0)}
    return net | {"made": table.numbers("made", 0.0)} if is_gross else net


def pickup_flows(
    table: Table, flight: Ints, path: Ints, days: Floats, days_left: Floats, zeros: bool, findings: Findings
) -> Flows:
    """Unless missing rows are `zeros`, the frames after a flight's last row are unknown."""
    frame = len(days) - 1 if zeros else frames.frame_of(days, table.numbers("days_prior", 0.0))
    last, path_last = np.full(len(path), -1), np.zeros(path.max() + 1, int)
    np.maximum.at(last, flight, frame)
    np.maximum.at(path_last, path, last)
    # A path that never has a row in the last frame may still give its no-shows in an earlier one.
    has_no_shows = np.bincount(path[flight], table.numbers("no_shows", 0.0), len(path_last)) > 0
    is_complete = last == np.where(has_no_shows, path_last, len(days) - 1)[path]
    is_over: Flags = days_left[:, None] <= np.append(days[1:], -1)
    counted, flown = is_over & (np.arange(len(days)) <= last[:, None]), is_over[:, -1] & is_complete
    return gross.flows_of(table, flight, path, days, counted, flown, findings)


def pickup_known(table: Table, today: float, findings: Findings) -> tuple[Table, OwnFrames]:
    """Without the rows that tell of days after today."""
    own, days_left = OwnFrames(frames_of(table)), days_of(table, "departure") - today
    day, is_booked = table.numbers("days_prior"), gross.made_in(table) != 0
    is_over, has_begun = days_left <= own.ends[own.frame(day)], days_left <= day
    is_partial = has_begun & ~is_over
    if is_partial.any() and not (is_booked & ~has_begun).any():
        findings.notices.append(
            "The rows of frames in progress are taken as what has been booked so far. They count as on hand, "
            "and demand is estimated from the frames that are over."
        )
        return table.take(np.flatnonzero(has_begun)), own
    return table.take(np.flatnonzero(is_over)), OwnFrames(own.days, is_current=False)


class PickUp:
    """Pick-up that has to be put in other frames, filled with zeros or joined to other tables."""

    def __init__(
        self,
        table: Table,
        own: OwnFrames,
        grid: Grid,
        today: float | None,
        zeros: bool,
        findings: Findings,
        *,
        is_gross: bool,
    ) -> None:
        self.table, self.own, self.grid, self.today, self.zeros = table, own, grid, today, zeros
        self.series, self.day = grid.series(grid.names.codes(table)), table.numbers("days_prior")
        self.flights = grid.flights_of(self.series)
        line = Timeline(self.series, self.day, len(grid))
        findings.refuse_repeats(table, line.key, line.order, "class", REPEATED)
        self.bookings = bookings_to_fit(table, findings, is_gross=is_gross)

    def own_frames(self, checkpoints: Floats) -> Floats:
        return self.own.days

    def earlier_start(self, days: Floats) -> float | None:
        return frames.earlier_start(days, self.day, self.bookings)

    def fill(self, cells: Cells, findings: Findings) -> None:
        own, table, frame = self.own, self.table, self.own.frame(self.day)
        split = np.setdiff1d(cells.days_prior[cells.days_prior < own.days[0]], own.days)
        is_daily = len(own.days) > frames.FEW_DAYS and np.median(-np.diff(own.days)) <= 1
        if len(split) and not is_daily:
            fault = f"no frame of the pick-up starts on day {split[-1]:g}, and its bookings cannot be split"
            remedy = f"Choose the frames among {frames.shown(own.days)}"
            raise InputError(InputProblem(fault, remedy, table.sheets[0].name))
        length = np.ones(len(own.days)) if is_daily and self.zeros else own.days - own.ends
        merged = np.bincount(cells.frame(own.days), length, len(cells.days_prior))
        weight = (length / merged[cells.frame(own.days)])[frame]
        is_own = self.flights[self.grid.flight, None]
        listed = cells.total(self.series, self.day, weight)
        seen = (is_own & ((merged > 0) | is_daily) if self.zeros else listed > 0) & cells.is_over(self.today)
        cells.seen |= seen
        cells.bookings += cells.total(self.series, self.day, self.bookings)
        cells.add_fares(self.series, self.day, table.numbers("fare"), np.maximum(self.bookings, 1e-9))
        if table.has("open"):
            share = table.numbers("open")
            closed = cells.total(self.series, self.day, weight * np.nan_to_num(1 - share))
            is_told = self.grid.flights_of(self.series[~np.isnan(share)])[self.grid.flight, None]
            np.copyto(cells.open_share, np.round((1 if self.zeros else listed) - closed, 9), where=is_told)
        if self.zeros and (added := int((seen & (listed == 0)).sum())):
            findings.notices.append(
                f"{added:,} rows are missing from some departures. They count as 0 bookings. If those "
                "classes were closed, give --missing closed."
            )

    def flows(self, cells: Cells, findings: Findings) -> Flows:
        grid, left = self.grid, self.grid.days_left(self.today)
        flight, days = grid.flight[self.series], cells.days_prior
        return pickup_flows(self.table, flight, grid.flight_path, days, left, self.zeros, findings)

    def curves(self, is_gross: bool) -> pl.DataFrame:
        days_left = np.where(self.flights, self.grid.days_left(self.today), np.nan)
        flight, changes = self.grid.flight[self.series], changes_in(self.table, is_gross)
        return self.own.curves(flight, self.own.frame(self.day), changes, days_left)
