"""Pick-up: a row for each class in each frame of each departure, with the bookings made in it."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.forecasting.cancellations import Flows
from fareadj_jax.forecasting.history import frame_of
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.bookings import frames, gross
from fareadj_jax.io.tables.bookings.calendar import days_of
from fareadj_jax.io.tables.bookings.curves import running_totals
from fareadj_jax.io.tables.bookings.frames import Periods
from fareadj_jax.io.tables.bookings.grid import (
    Extent,
    Grid,
    Records,
    Sold,
    Timeline,
    distinct,
    flags_at,
    in_every_row,
)

REPEATED = "class {class} of {path} on departure {departure} at days_prior {days_prior}"
# Rows that are missing still take room. Past both of these, the table is not a history of whole departures.
SPARSEST, SMALL = 50, 20_000_000


def check_bookings(table: Table, findings: Findings) -> None:
    bookings = gross.made_in(table)
    gross.check_no_shows_once(table, findings)
    fault = "class {class} of {path} is closed but has {count} bookings"
    remedy = "If it was open for part of the frame, give that share in open, such as 0.5"
    findings.refuse(
        table, (table.stored("open") == 0) & (bookings > 0), "bookings", fault, remedy, count=bookings
    )
    if table.has("fare") and table.frame["fare"].has_nulls():
        unpriced = table.frame["fare"].is_null().to_numpy() & (bookings > 0)
        findings.refuse(table, unpriced, "fare", "the cell is empty", "Give the fare of these bookings")


def frames_of(table: Table) -> Floats:
    return np.asarray(distinct(table.stored("days_prior", 0))[::-1].astype(float) + 0.0)


@dataclass(frozen=True)
class OwnFrames:
    """The frames in which pick-up was counted."""

    days: Floats
    is_current: bool = True  # the rows of a frame in progress hold what has been booked so far

    @property
    def ends(self) -> Floats:
        return np.append(self.days[1:], -1)

    @property
    def are_days(self) -> bool:
        return len(self.days) > frames.FEW_DAYS and bool(np.median(-np.diff(self.days)) <= 1)


def pickup_known(table: Table, today: float, findings: Findings) -> tuple[Table, OwnFrames]:
    """Without the rows that tell of days after today."""
    own, (is_over, has_begun) = OwnFrames(frames_of(table)), np.empty((2, len(table)), bool)
    for rows, batch in table.batches():
        day, days_left = batch.numbers("days_prior"), days_of(batch, "departure") - today
        is_over[rows], has_begun[rows] = days_left <= own.ends[frame_of(own.days, day)], days_left <= day
    is_partial = has_begun & ~is_over
    if is_partial.any() and not gross.made_in(table)[~has_begun].any():
        findings.notices.append(
            "The rows of frames in progress are taken as what has been booked so far. They count as on hand, "
            "and demand is estimated from the frames that are over."
        )
        return table.where(has_begun), own
    return table.where(is_over), OwnFrames(own.days, is_current=False)


class PickUp:
    """With `omits_zeros`, a missing row stands for no bookings. Otherwise its class was closed."""

    def __init__(
        self,
        table: Table,
        own: OwnFrames,
        grid: Grid,
        today: float | None,
        findings: Findings,
        *,
        omits_zeros: bool,
    ) -> None:
        self.table, self.own, self.grid, self.today, self.omits_zeros = table, own, grid, today, omits_zeros
        self.day, self.net = table.stored("days_prior", 0), table.stored("bookings", 0)
        frames.check_frames(table, own.days, findings)
        if not omits_zeros and len(grid) * len(own.days) > max(SMALL, SPARSEST * len(table)):
            path = np.diff(grid.first_series[grid.flights.start]).argmax()
            remedy = "Give a row for each class in each frame of each departure"
            grid.refuse_paths(
                table, np.array([path]), "departure", "lacks nearly all of its rows", remedy, findings
            )
            findings.stop_if_any()
        self.series = grid.series_in(table)
        self.flights = grid.flights_of(self.series)
        self._check_repeats(findings)
        if self.net.min() < 0:
            self._check_balance(findings)

    def _check_repeats(self, findings: Findings) -> None:
        days, count = self.own.days, np.int64(len(self.own.days))
        frame, size = Periods(starts=days, frames=days).of(self.day), len(self.grid) * len(days)
        taken = flags_at(lambda rows: self.series[rows] * count + frame[rows], len(frame), size)
        if np.count_nonzero(taken) < len(self.series):
            line = Timeline(self.series, self.day, len(self.grid))
            findings.refuse_repeats(self.table, line.key, line.order, "class", REPEATED)

    def _check_balance(self, findings: Findings) -> None:
        index = np.flatnonzero(self.grid.has_series(self.series[self.net < 0])[self.series])
        rows = pl.DataFrame(
            {"index": index, "series": self.series[index], "net": self.net[index].astype(float)}
        )
        rows = rows[np.argsort(-self.day[index], kind="stable")]
        rows = rows.with_columns(excess=-pl.col("net").cum_sum().over("series"))
        overdrawn = rows.filter(pl.col("excess") > 0, pl.col("net") < 0)
        fault = "class {class} of {path} has lost {excess} more bookings than departure {departure} had made"
        remedy = "If they were made before the first frame, add them to that frame's bookings, or add a frame"
        index, excess = (overdrawn[name].to_numpy() for name in ("index", "excess"))
        findings.refuse(self.table, index, "bookings", fault, remedy, excess=excess)

    def sold(self) -> Sold:
        rows = np.flatnonzero(self.net > 0)
        return Sold(
            series=self.series[rows],
            days_prior=self.day[rows],
            seats=self.net[rows].astype(float),
            fare=self.table.stored("fare")[rows],
            is_group=np.zeros(len(rows), bool),
        )

    def own_frames(self, checkpoints: Floats, off_sale: Floats) -> Floats:
        return self.own.days

    def earlier_start(self, days: Floats) -> float | None:
        return frames.earlier_start(days, self.day, self.net)

    def periods(self, days: Floats) -> Periods:
        own = self.own.days
        split = np.setdiff1d(days[days < own[0]], own)
        if len(split) and not self.own.are_days:
            fault = f"no frame of the pick-up starts on day {split[-1]:g}, and its bookings cannot be split"
            remedy = f"Choose the frames among {frames.shown(own)}"
            raise InputError(InputProblem(fault, remedy, self.table.sheets[0].name))
        # The first reaches back to the start of its frame, as nothing was booked before it.
        return Periods.within(days, own[1:])

    def records(self, periods: Periods, is_gross: bool, findings: Findings) -> tuple[Records, Extent]:
        table, grid, period = self.table, self.grid, periods.of(self.day)
        has_begun = (periods.ends < self.own.days[0]) | self.own.are_days
        known = self.flights[:, None] & has_begun & periods.over(grid.days_left(self.today))
        share = table.stored("open")
        if self.own.days[0] > periods.starts[0]:
            # The few earlier bookings count in the first period, but their availability says nothing of it.
            share = np.where(self.day > periods.starts[0], np.nan, share)
        if self.omits_zeros:
            self._notice_zeros(known, period, findings)
        if not is_gross and (losses := np.flatnonzero(self.net < 0)).size:
            paths = grid.names.paths.gather(distinct(grid.flights.path[grid.flight[self.series[losses]]]))
            findings.notices.append(
                f"Bookings are negative in {len(losses):,} {'row' if len(losses) == 1 else 'rows'} of "
                f"{listed(paths)}. These net cancellations are taken off the latest earlier bookings of the "
                "same class and departure, so the results count bookings that stay."
            )
        records = Records(
            series=self.series,
            period=period,
            bookings=table.stored("made", 0) if is_gross else self.net,
            fare=table.stored("fare"),
            open_share=share,
            is_interpolated=in_every_row(False, len(table)),
        )
        return records, Extent(known=known, omits_zeros=self.flights & self.omits_zeros)

    def _notice_zeros(self, known: Flags, period: Ints, findings: Findings) -> None:
        grid = self.grid
        classes = np.bincount(grid.classes.path, grid.classes_of(self.series), len(grid.names.paths))
        rows = np.count_nonzero(known[grid.flight[self.series], period])
        if (added := int(classes[grid.flights.path] @ known.sum(1)) - rows) > 0:
            findings.notices.append(
                f"{added:,} rows are missing from some departures. They count as 0 bookings. If those "
                "classes were closed, give --missing closed."
            )

    def outside(self, is_outside: Flags) -> Flags:
        return self.grid.rows_of(is_outside, self.series)

    def flows(self, periods: Periods, outside: Flags, findings: Findings) -> Flows:
        """Unless missing rows are zeros, the frames after a flight's last row are unknown."""
        grid, table = self.grid, self.table.where(~outside)
        flight, path, final = grid.flight[self.series[~outside]], grid.flights.path, len(periods.frames) - 1
        last, path_last = np.full(len(path), -1), np.zeros(len(grid.names.paths), int)
        np.maximum.at(
            last, flight, final if self.omits_zeros else periods.frame[periods.of(self.day[~outside])]
        )
        np.maximum.at(path_last, path, last)
        # A path that never has a row in the last frame may still give its no-shows in an earlier one.
        has_no_shows = (
            np.bincount(path[flight[table.stored("no_shows", 0) > 0]], minlength=len(path_last)) > 0
        )
        is_complete = last == np.where(has_no_shows, path_last, final)[path]
        is_over = periods.over(grid.days_left(self.today))
        counted, flown = is_over & (periods.frame <= last[:, None]), is_over[:, -1] & is_complete
        return gross.flows_of(table, flight, path, periods, counted, flown, findings)

    def curves(self, is_gross: bool, outside: Flags) -> pl.DataFrame:
        days, days_left = self.own.days, np.where(self.flights, self.grid.days_left(self.today), np.nan)
        until = days_left.clip(0)
        if not self.own.is_current:
            begun = np.searchsorted(-days, -days_left, "right") - 1
            until = np.where((days_left >= 0) & (begun >= 0), days[begun], until)
        changes = {"on_hand": self.net, "outside": self.net * outside}
        if is_gross:
            changes["made"] = self.table.stored("made", 0) * ~outside
        return running_totals(self.grid.flight[self.series], self.day, changes, days, until)
