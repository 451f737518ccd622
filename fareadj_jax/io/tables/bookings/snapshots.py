"""Snapshots: the bookings that each departure had on hand on certain days."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.bookings import frames
from fareadj_jax.io.tables.bookings.calendar import date_of
from fareadj_jax.io.tables.bookings.frames import Periods
from fareadj_jax.io.tables.bookings.grid import Extent, Grid, Records, Sold, Timeline, distinct
from fareadj_jax.io.tables.bookings.pickup import REPEATED

# An extract was loaded twice if most counts of some size, on enough departure dates, double overnight.
SIZEABLE, ENOUGH_DATES, DOUBLE = 10, 5, (1.8, 2.3)
TRACE = 0.005  # of the count at the first frame's end: so little at its start needs no earlier frame


class Held(NamedTuple):
    on_hand: Floats  # NaN before a series' first snapshot, and its last count after its last
    is_between: Flags  # the day lies between two snapshots
    is_after: Flags


class Snapshots:
    def __init__(
        self, table: Table, grid: Grid, today: float | None, missing: str | None, findings: Findings
    ) -> None:
        self.table, self.grid, self.today = table, grid, today
        self.series = grid.series_in(table)
        self.flights = grid.flights_of(self.series)
        day, count = table.numbers("days_prior"), table.numbers("on_hand")
        self.line = line = Timeline(self.series, day, len(grid))
        findings.refuse_repeats(table, line.key, line.order, "days_prior", REPEATED)
        findings.stop_if_any()
        self.count = count[line.order]
        if (doubled := self._doubled(findings)).any():
            self.line = Timeline(line.series[~doubled], line.day[~doubled], len(grid))
            self.count = self.count[~doubled]
        line = self.line
        self.first = ragged.reduce_groups(np.maximum, line.day, line.start, -np.inf)  # of each series
        self.last = ragged.reduce_groups(np.minimum, line.day, line.start, np.inf)
        self.flight_last = np.minimum.reduceat(self.last, grid.first_series[:-1])
        self.class_first = np.full(len(grid.classes), -np.inf)
        np.maximum.at(self.class_first, grid.path_class, self.first)
        self.first_date = np.nanmin(np.append(grid.day[grid.flight] - self.first, np.inf))
        self.progress = self._progress()
        starts_late = (self.first < self.class_first[grid.path_class])[self.flights[grid.flight]].any()
        self.omits_zeros = missing == "zero" or (missing is None and self.count.min() == 1 and starts_late)
        if self.omits_zeros and missing is None:
            findings.notices.append(
                "No count on hand is 0, so a class is taken to hold nothing before its first row. If those "
                "counts are unknown instead, give --missing closed."
            )

    def _doubled(self, findings: Findings) -> Flags:
        line, count = self.line, self.count
        if not self.grid.names.has_dates:
            return np.zeros(len(count), bool)
        departure = self.grid.day[self.grid.flight[line.series]]
        is_next = (np.diff(line.series) == 0) & (np.diff(line.day) >= -2) & (count[:-1] >= SIZEABLE)
        taken, ratio = np.floor(departure - line.day), count[1:][is_next] / count[:-1][is_next]
        pairs = pl.DataFrame(
            {"taken": taken[1:][is_next], "departure": departure[1:][is_next], "ratio": ratio}
        )
        is_double = pl.col("ratio").is_between(*DOUBLE)
        is_glitch = (is_double.mean() > 0.5) & (
            pl.col("departure").filter(is_double).n_unique() >= ENOUGH_DATES
        )
        dates = pairs.group_by("taken").agg(glitch=is_glitch).filter("glitch")["taken"].sort()
        if len(dates):
            findings.notices.append(
                f"Most counts on hand doubled overnight on {listed([str(date_of(day)) for day in dates])}, "
                "as if an extract was loaded twice. The counts of that day are left out."
            )
        return np.isin(taken, dates.to_numpy())

    def _progress(self) -> Floats:
        """A mean booking curve at the days of the snapshots, which never quite stands still."""
        line, days = self.line, self.line.days
        pairs = np.flatnonzero(np.diff(line.series) == 0)
        begin, end = line.key[pairs] % len(days), line.key[pairs + 1] % len(days)

        def over_spans(amount: Floats) -> Floats:
            steps = np.bincount(begin, amount, len(days)) - np.bincount(end, amount, len(days))
            return np.asarray(steps.cumsum()[:-1], float)

        daily = (self.count[pairs + 1] - self.count[pairs]) / (days[begin] - days[end])
        rate = np.zeros(len(days) - 1)
        # A gap says little of any one of its days, so it counts only where nothing else does.
        for weight in (np.ones(len(pairs)), 1.0 * (end - begin == 1)):
            count = over_spans(weight)
            rate = np.where(count > 0, over_spans(weight * daily) / np.maximum(count, 1), rate).clip(0)
        return np.append(0, ((rate + 1e-9 + 1e-9 * rate.sum()) * -np.diff(days)).cumsum())

    def _held(self, series: Ints, day: Floats) -> Held:
        """Across a gap, a series follows the mean curve."""
        line = self.line
        latest = line.latest(series, day)
        is_before, is_last = latest < line.start[series], latest == line.start[series + 1] - 1
        following = np.minimum(latest + 1, len(line.day) - 1)
        is_later = ~is_before & (line.day[latest] > day)
        is_between = is_later & ~is_last
        now, then, until = (
            np.interp(-days[is_between], -line.days, self.progress)
            for days in (day, line.day[latest], line.day[following])
        )
        count = np.where(is_before, np.nan, self.count[latest])
        count[is_between] += (self.count[following] - count)[is_between] * (now - then) / (until - then)
        if self.omits_zeros:
            flight = self.grid.flight[series]
            is_recorded = ~(self.grid.day[flight] - day < self.first_date) & (day >= self.flight_last[flight])
            count[is_before & is_recorded & (day <= line.days[0])] = 0
        return Held(count, is_between, is_later & is_last)

    def _final_days(self, last_start: float) -> Floats:
        """For each flight, the day of its path's last count, or else of the history's."""
        path_last = np.full(len(self.grid.names.paths), np.inf)
        np.minimum.at(path_last, self.grid.flights.path, np.where(self._is_flown, self.flight_last, np.inf))
        return np.where(path_last < last_start, path_last, self.line.days[-1])[self.grid.flights.path]

    @property
    def _is_flown(self) -> Flags:
        return self.grid.days_left(self.today) < 0

    def _gains(self) -> Floats:
        """Give what each snapshot adds to the last. What the first holds was booked before its day."""
        is_first = np.append(True, np.diff(self.line.series) != 0)
        return np.where(is_first, self.count, np.diff(self.count, prepend=0))

    def sold(self) -> Sold:
        gains, fare = self._gains(), np.full(len(self.grid), np.nan)
        np.fmax.at(fare, self.series, self.table.numbers("fare"))
        series = self.line.series[gains > 0]
        return Sold(
            series=series,
            days_prior=self.line.day[gains > 0] + 0.5,
            seats=gains[gains > 0],
            fare=fare[series],
            is_group=np.zeros(len(series), bool),
        )

    def own_frames(self, checkpoints: Floats, off_sale: Floats) -> Floats:
        line = self.line
        if len(line.days) <= frames.FEW_DAYS + 1:
            return line.days
        first = float(np.quantile(self.first[np.isfinite(self.first)], 0.5, method="lower"))
        return frames.usual_frames(first, line.day + 0.5, self._gains(), off_sale)

    def earlier_start(self, days: Floats) -> float | None:
        series = np.flatnonzero(self.first >= days[0])
        starts = (days[0], days[1] if len(days) > 1 else 0)
        early, later = (np.nansum(self._held(series, np.full(len(series), day)).on_hand) for day in starts)
        if early <= TRACE * later:
            return None
        return max(frames.day_before(days), float(self.line.days[0]))

    def periods(self, days: Floats) -> Periods:
        """Days or checkpoints are periods. Snapshots that each departure has on other days are not."""
        line, own = self.line, self.line.days
        if len(own) > frames.FEW_DAYS + 1:
            steps = -np.diff(line.day)[np.diff(line.series) == 0]
            is_daily = (steps <= 1).sum() > len(steps) / 2
            own = np.append(own[0], frames.single_days(own[0], len(self.grid))) if is_daily else own[:0]
        return Periods.within(days, own[own > line.days[-1]])

    def records(self, periods: Periods, is_gross: bool, findings: Findings) -> tuple[Records, Extent]:
        grid, own = self.grid, np.flatnonzero(self.flights[self.grid.flight])
        self.final_day, bounds = self._final_days(periods.frames[-1]), np.append(periods.first, len(periods))
        fare, parts, interpolated, losses = self._fares(periods), [], 0, 0
        known = np.zeros((len(grid.flights), len(periods)), bool)
        for series in np.array_split(own, len(own) * len(periods) // ragged.BLOCK + 1):
            count, is_between = self._counts(series, periods)
            seen = ~np.isnan(np.diff(count))
            seen &= periods.frames[periods.frame] > self.final_day[grid.flight[series], None]
            row, period = np.nonzero(seen)
            known[grid.flight[series[row]], period] = True
            part = Records(
                series=series[row].astype(np.int32),
                period=period.astype(np.int16),
                bookings=np.diff(count)[seen],
                fare=fare[series[row], period],
                open_share=np.full(len(row), np.nan, np.float32),
                is_interpolated=(is_between[:, 1:] | is_between[:, :-1])[seen],
            )
            parts.append(part)
            interpolated += int(is_between[:, bounds].sum())
            losses += int((np.diff(count[:, bounds]) < 0).sum())
        self._notice(interpolated, losses, findings)
        records = Records._make(map(np.concatenate, zip(*parts, strict=True)))
        # A class may show its fare only on days outside the periods that are known of it.
        path_class, class_fare = grid.path_class[records.series], np.full(len(grid.classes), np.nan)
        np.fmax.at(class_fare, grid.path_class[self.series], self.table.numbers("fare"))
        is_unquoted = ~grid.classes_of(records.series[records.fare > 0])[path_class]
        records.fare[is_unquoted] = class_fare[path_class[is_unquoted]]
        return records, Extent(known=known, omits_zeros=np.zeros(len(known), bool))

    def _counts(self, series: Ints, periods: Periods) -> tuple[Floats, Flags]:
        """Give the counts at the start of each period and finally, or NaN, and flag the interpolated ones."""
        flight = self.grid.flight[series]
        days = np.maximum(np.append(periods.starts, -np.inf), self.final_day[flight, None])
        count, is_between, is_after = self._held(*np.broadcast_arrays(series[:, None], days))
        count[is_after] = np.nan
        count[~self._is_flown[flight] & (days[:, -1] == 0), -1] = np.nan  # It leaves later today.

        # What a class holds at its first snapshot was booked evenly over the frame that leads up to it.
        class_first, first = self.class_first[self.grid.path_class[series]], self.first[series, None]
        frame = np.maximum(np.searchsorted(-periods.frames, -class_first) - 1, 0)
        start, rows = periods.frames[frame, None], np.arange(len(series))
        is_leading = (days < start) & (days > first) & (first >= periods.frame_ends[frame, None])
        row, column = np.nonzero(is_leading & np.isnan(count))
        passed = (start[row, 0] - days[row, column]) / (start - first)[row, 0]
        count[row, column] = self.count[self.line.start[series[row]]] * passed
        count[rows, periods.first[frame]] = np.where(np.isfinite(class_first), 0, np.nan)
        return count, is_between

    def _fares(self, periods: Periods) -> Floats:
        """Give the mean of the fares that each series shows in each period, or NaN."""
        shape, fare = (len(self.grid), len(periods)), self.table.stored("fare")
        if not self.table.has("fare"):
            return np.broadcast_to(np.float32("nan"), shape)
        place = (self.series * np.int64(len(periods)) + periods.of(self.table.stored("days_prior")))[fare > 0]
        total, count = (np.bincount(place, weight, np.prod(shape)) for weight in (fare[fare > 0], None))
        return np.where(count > 0, total / np.maximum(count, 1), np.nan).reshape(shape)

    def _notice(self, interpolated: int, losses: int, findings: Findings) -> None:
        if interpolated:
            findings.notices.append(
                f"{interpolated:,} counts at the starts of frames fall in gaps between snapshots, so "
                "they are interpolated along the mean booking curve."
            )
        if losses:
            findings.notices.append(
                f"Counts on hand fall in {losses:,} frames. These net cancellations are taken off the latest "
                "earlier bookings, so the results count bookings that stay."
            )
        if (last := self.line.days[-1]) > 0:
            findings.notices.append(
                f"The last snapshots are at days_prior {last:g}, and are taken as final. Any later bookings "
                "are missing from the results: add the counts at departure, as days_prior 0."
            )

    def outside(self, is_outside: Flags) -> Flags:
        """Flag the series, as counts are not sums of rows."""
        return is_outside[self.grid.path_class]

    def curves(self, is_gross: bool, outside: Flags) -> pl.DataFrame:
        grid, line = self.grid, self.line
        key = distinct(grid.flight[line.series].astype(np.int64) * len(line.days) + line.key % len(line.days))
        flight, day = key // len(line.days), line.days[key % len(line.days)]
        series = ragged.spans(grid.first_series[flight], grid.width[flight])
        each_day = day.repeat(grid.width[flight])
        count, _, is_after = self._held(series, each_day)
        # A class's older count must not pass for today's.
        count[is_after & ~self._is_flown[grid.flight[series]] & (not self.omits_zeros)] = np.nan
        count[np.isinf(self.first[series]) | (each_day > self.class_first[grid.path_class[series]])] = 0
        first = ragged.starts(grid.width[flight])[:-1]
        held = {"on_hand": count, "outside": np.where(outside[series], count, 0)}
        sums = {name: np.add.reduceat(counts, first) for name, counts in held.items()}
        rows = pl.DataFrame({"flight": flight.astype(np.int32), "days_prior": day, **sums})
        finals = rows.filter((day > 0) & (day == self.final_day[flight]) & self._is_flown[flight])
        rows = pl.concat([rows, finals.with_columns(days_prior=0.0)]).drop_nans()
        return rows.sort("flight", maintain_order=True)
