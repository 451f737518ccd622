"""From the long frames of bookings and availability to the dense history of one path after another.

Neighbouring paths are laid out together, in arrays that are [periods, paths, classes, departures]. A *cell*
is one entry of them. Padding is a class that is not on the ladder, or a departure of which nothing is known.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.history import FARE_DECIMALS, PART_OPEN, UNSOLD_WEIGHT, PathHistory, narrowed
from fareadj_jax.io.parsing.compact import THREADS
from fareadj_jax.io.parsing.table import listed
from fareadj_jax.io.tables.bookings.availability import NO_AVAILABILITY, Shown
from fareadj_jax.io.tables.bookings.frames import Periods
from fareadj_jax.io.tables.bookings.grid import Extent, Grid, Pairs, Records
from fareadj_jax.io.tables.bookings.ladders import Classes
from fareadj_jax.runtime.threads import in_threads

CELLS = 1 << 18  # that are laid out together, unless one path has more
ENOUGH = 5  # departures with availability, beside which those with none are not needed
STRAY = 0.02  # of a path's bookings: up to so many may slip past a rule of advance purchase

# Each of these says how many frames of a class it holds for, and names the first.
MISSING = (
    "{count:,} rows are missing from some departures. They count as closed. If those classes were open and "
    "sold nothing, give --missing zero, or demand will be overstated."
)
NEVER_SEEN_OPEN = (
    "In {count:,} frames a class has bookings but was never seen open, such as {first}. It counts as open "
    "for half of such a frame."
)
LEFT_OUT = (
    "There is no availability for {count:,} frames of a class, such as {first}. They are left out, as other "
    "departures have it."
)
TAKEN_AS_OPEN = (
    "There is no availability for {count:,} frames of a class, such as {first}. They count as open, which "
    "understates demand and hides sell-up where they were closed."
)
TOLD_TWICE = "Where the pick-up has an open column, that is used and other availability is not."
# Each of these names its paths.
UNPRICED = "Some classes of {paths} have neither a fare nor a sale, so they are left out."
FREE = "Some classes of {paths} have a fare of 0 in every row, so they are taken to be free."
BORROWED = (
    "Some classes have neither a fare nor a sale in a frame on {paths}, so they get their mean fare over the "
    "other frames there."
)
NO_FRAME = "No frame is over and known on any departure of {paths}, so there is no forecast for them."


class _Remark(NamedTuple):
    """A notice that holds for a path, and if it is counted, for how many frames and for which first."""

    path: int
    notice: str
    frames: int = 0
    first: str = ""


@dataclass
class Paths:
    """The paths of a history, and what had to be assumed in laying them out.

    Attributes:
        leave_out: periods with no availability are unobserved if enough other departures have it.
        own_frames: the records are pick-up, with a row and a fare for each class in each period.
        kept: the paths that have been laid out, as the others have no frame to learn from.
        unpriced: by path, the classes that have no fare though they sold, or though there is no other.
    """

    grid: Grid
    periods: Periods
    classes: Classes
    extent: Extent
    dates: NDArray[np.datetime64] | None
    has_fares: bool
    leave_out: bool
    own_frames: bool
    kept: list[int] = field(default_factory=list)
    unpriced: dict[int, list[str]] = field(default_factory=dict)
    remarks: list[_Remark] = field(default_factory=list)
    has_shares: bool = False

    def laid_out(self, records: Records, shown: Shown | None) -> Iterator[PathHistory]:
        first_path = _first_of_batches(self.grid, len(self.periods))
        first_flight = self.grid.flights.start[first_path]
        first_series = self.grid.first_series[first_flight].astype(records.series.dtype)
        rows = _rows_between(records.series, first_series)

        def lay_out(number: int) -> dict[int, PathHistory]:
            own = Records._make(column[rows[number]] for column in records)
            batch = _Batch(self, np.arange(*first_path[number : number + 2]))
            return batch.histories(own, shown and shown.between(*first_series[number : number + 2]))

        for histories in in_threads("Reading the history", lay_out, range(len(rows)), THREADS):
            self.kept += histories
            yield from histories.values()

    def notices(self) -> list[str]:
        by_notice: dict[str, list[_Remark]] = {}
        for remark in sorted(self.remarks, key=lambda it: it.path):
            by_notice.setdefault(remark.notice, []).append(remark)
        return [
            notice.format(
                count=sum(it.frames for it in remarks),
                first=remarks[0].first,
                paths=listed(self.grid.names.paths.gather([it.path for it in remarks])),
            )
            if notice != TAKEN_AS_OPEN or self.has_shares
            else NO_AVAILABILITY
            for notice, remarks in sorted(by_notice.items(), key=lambda it: not it[1][0].frames)
        ]


def _first_of_batches(grid: Grid, periods: int) -> Ints:
    """List the first path of each batch, and the number of paths."""
    sizes = np.diff([grid.classes.start, grid.flights.start]).T.tolist()
    first, classes, departures = [0], 0, 0
    for path, own in enumerate(sizes):
        classes, departures = max(classes, own[0]), max(departures, own[1])
        if path > first[-1] and periods * (path + 1 - first[-1]) * classes * departures > CELLS:
            first.append(path)
            classes, departures = own
    return np.array([*first, len(sizes)])


def _rows_between(series: Ints, first_series: Ints) -> list[slice] | list[Ints]:
    """Rows nearly always come path by path already, and then need no sorting."""
    start = np.searchsorted(series, first_series)
    spans = [slice(*it) for it in pairwise(start)]
    is_grouped = start[0] == 0 and start[-1] == len(series) and (np.diff(start) >= 0).all()
    if is_grouped and all(
        low <= series[rows].min(initial=low) and series[rows].max(initial=low) < high
        for rows, low, high in zip(spans, first_series, first_series[1:], strict=False)
    ):
        return spans
    order = pl.Series(series).arg_sort().to_numpy()
    return np.split(order, np.searchsorted(series[order], first_series[1:-1]))


def _members(pairs: Pairs, paths: Ints) -> tuple[Ints, Flags]:
    """Give the paths' flights or classes as [paths, most of them], and flag those that are not padding."""
    first, stop = pairs.start[paths, None], pairs.start[paths + 1, None]
    members = first + np.arange((stop - first).max())
    return np.minimum(members, stop - 1), members < stop


class _Batch:
    def __init__(self, paths: Paths, numbers: Ints) -> None:
        grid = paths.grid
        self.paths, self.numbers, self.periods = paths, numbers, paths.periods
        self.flights, self.is_flight = _members(grid.flights, numbers)
        self.classes, self.is_class = _members(grid.classes, numbers)
        self.first_series = grid.first_series[self.flights[0, 0]]
        self.shape = (len(self.periods), *self.classes.shape, self.flights.shape[1])
        self.size = math.prod(self.shape)
        self.is_series = self.is_class[..., None] & self.is_flight[:, None]
        # These give each series its place among the cells of a period, and among the batch's classes.
        self.column = np.arange(self.is_series.size).reshape(self.shape[1:]).mT[self.is_series.mT]
        self.class_of = self.column // self.shape[3]

    def note(self, notice: str, paths: Flags | np.bool_) -> None:
        self.paths.remarks.extend([_Remark(path, notice) for path in self.numbers[paths].tolist()])

    def count(self, notice: str, cells: Flags) -> None:
        if not cells.any():
            return
        grid, in_frames = self.paths.grid, self.periods.by_frame(np.logical_or, cells)
        k = in_frames.any((0, 2, 3)).argmax()
        departure, fare_class, frame = np.argwhere(in_frames[:, k].T)[0]
        path, names = int(self.numbers[k]), grid.names
        first = (
            f"{names.classes[int(grid.classes.code[self.classes[k, fare_class]])]} of {names.paths[path]} on "
            f"{names.departures[int(grid.flights.code[self.flights[k, departure]])]} from day "
            f"{self.periods.frames[frame]:g}"
        )
        self.paths.remarks.append(_Remark(path, notice, int(in_frames.sum()), first))

    def place(self, series: Ints, period: Ints) -> Ints:
        return np.asarray(
            period * np.int64(self.is_series.size) + self.column.take(series - self.first_series)
        )

    def total(self, place: Ints, amount: NDArray[Any]) -> Floats:
        return np.bincount(place, amount, self.size).reshape(self.shape).astype(float, copy=False)

    def flagged(self, place: Ints) -> Flags:
        flags = np.zeros(self.size, bool)
        flags[place] = True
        return flags.reshape(self.shape)

    def histories(self, rows: Records, shown: Shown | None) -> dict[int, PathHistory]:
        """Give those of the paths that have a frame to learn from."""
        paths, place = self.paths, self.place(rows.series, rows.period)
        bookings = self.total(place, rows.bookings)
        if rows.bookings.min(initial=0) < 0:
            bookings = _staying(bookings, self.periods)
        has_row = self.flagged(place)
        fare, is_on_ladder = self._fares(rows, place, shown, bookings)
        seen, observed = self._seen(has_row, is_on_ladder)
        on_sale = self._on_sale(seen, observed, is_on_ladder & ~has_row.any((0, 3)), bookings)
        seen[~on_sale] = False
        share, left_out = self._open_shares(rows, place, shown, has_row, seen, bookings)
        if left_out.any():
            observed &= ~left_out
            seen &= observed[:, :, None]
        bookings *= seen
        share *= seen
        if rows.is_interpolated.any():
            _move_to_open_periods(bookings, share, self.flagged(place[rows.is_interpolated]), self.periods)
        if (is_odd := (share == 0) & (bookings > 0)).any():
            was_open = self.periods.by_frame(np.logical_or, share > 0)[self.periods.frame]
            self.count(NEVER_SEEN_OPEN, is_odd & ~was_open)
            share[is_odd] = PART_OPEN
        has_products = observed & on_sale.any(2, keepdims=True)
        has_frame = self.periods.by_frame(np.logical_and, has_products).any((0, 2))
        self.note(NO_FRAME, ~has_frame)
        departure = paths.grid.flights.code[self.flights]
        bookings, share = narrowed(bookings), narrowed(share)
        return {
            int(self.numbers[k]): PathHistory(
                period=np.arange(len(self.periods)),
                fare_class=paths.grid.classes.code[self.classes[k]],
                family=paths.classes.family[self.classes[k]],
                departure=departure[k],
                dates=None if paths.dates is None else paths.dates[departure[k]],
                bookings=bookings[:, k],
                open_share=share[:, k],
                fare=fare[:, k],
                on_sale=on_sale[:, k],
                observed=observed[:, k],
            )
            for k in np.flatnonzero(has_frame)
        }

    def _seen(self, has_row: Flags, is_on_ladder: Flags) -> tuple[Flags, Flags]:
        """Find the cells that the records tell of, and each flight's observed periods."""
        extent = self.paths.extent
        known = np.ascontiguousarray(np.moveaxis(extent.known[self.flights], 2, 0)) & self.is_flight
        omits_zeros = extent.omits_zeros[self.flights]
        has_rows = self.periods.by_frame(np.logical_or, np.any(has_row, 2))[self.periods.frame]
        observed = known & (omits_zeros | has_rows)
        seen = (has_row | omits_zeros[:, None]) & observed[:, :, None]
        seen[:, ~is_on_ladder] = False
        if not omits_zeros.all():
            due = known if self.paths.own_frames else observed
            is_missing = ~seen & due[:, :, None]
            is_missing[~seen.any(3)] = False
            self.count(MISSING, is_missing)
        return seen, observed

    def _on_sale(self, seen: Flags, observed: Flags, has_no_rows: Flags, bookings: Floats) -> Flags:
        """Say which classes are on sale, as [periods, paths, classes]."""
        classes = self.paths.classes
        on_sale = seen.any(3) | (has_no_rows & ~np.isnan(classes.filed_fare[self.classes]))
        if (rule := classes.advance_purchase[self.classes]).any():
            is_late, sold = self.periods.starts[:, None, None] < rule, (bookings * seen).sum(3)
            # A class that went on selling was not under today's rule then.
            is_obeyed = (sold * is_late).sum(0) <= STRAY * (sold.sum(2, keepdims=True) * is_late).sum(0)
            on_sale &= ~(is_late & is_obeyed)
        # A frame needs all its periods, so one in which nothing was on sale stays, with its classes closed.
        in_frame = self.periods.by_frame(np.logical_or, on_sale)[self.periods.frame]
        return np.where(on_sale.any(2, keepdims=True), on_sale, in_frame) & observed.any(2, keepdims=True)

    def _open_shares(
        self, rows: Records, place: Ints, shown: Shown | None, has_row: Flags, seen: Flags, bookings: Floats
    ) -> tuple[Floats, Flags]:
        """Give each cell's open share, and the periods to leave out for want of one."""
        paths, share = self.paths, np.full(self.shape, np.nan)
        is_told, is_early = ~np.isnan(rows.open_share), np.zeros(self.shape, bool)
        if is_told.any():
            told = slice(None) if is_told.all() else is_told
            share.ravel()[place[told]] = rows.open_share[told]
            if not has_row.all():
                has_column = ~np.isnan(share).all((0, 2), keepdims=True)
                np.copyto(share, 1, where=~has_row & has_row.any((0, 3), keepdims=True) & has_column)
        if shown is not None and len(shown.series):
            offered, is_early = self._shown_shares(shown)
            self.count(TOLD_TWICE, ~np.isnan(share) & ~np.isnan(offered))
            is_early &= np.isnan(share)
            share = np.where(np.isnan(share), offered, share)
        is_unknown, left_out = np.isnan(share), np.zeros_like(seen[:, :, 0])
        if not is_unknown.all():
            paths.has_shares = True
        is_in_doubt = ((is_unknown | is_early) & self.is_series).any((0, 2, 3))[:, None]
        if not is_in_doubt.any():
            share[is_unknown] = 0
            return share, left_out

        has_others = np.any(seen & ~is_unknown, 2)
        # A class that never sold where only the others are shown was not yet, or no longer, on sale there.
        is_absent = is_unknown & has_others[:, :, None]
        is_absent &= ~(is_absent & (bookings > 0)).any((0, 3), keepdims=True)
        if paths.leave_out and shown is not None:
            left_out = self._is_spare(has_others) & is_in_doubt
            self.count(LEFT_OUT, seen & left_out[:, :, None])
            left_out |= self._is_spare(np.any(seen & ~is_unknown & ~is_early, 2)) & is_in_doubt
        self.count(TAKEN_AS_OPEN, seen & is_unknown & ~is_absent & ~left_out[:, :, None])
        np.copyto(share, ~is_absent, where=is_unknown)
        return share, left_out

    def _is_spare(self, is_told: Flags) -> Flags:
        """Flag the periods that are not told, in frames of which enough other departures tell the whole."""
        departures = self.periods.by_frame(np.logical_and, is_told).sum(2, keepdims=True)
        return np.asarray(~is_told & (departures >= ENOUGH)[self.periods.frame])

    def _shown_shares(self, shown: Shown) -> tuple[Floats, Flags]:
        """Give the shares, or NaN, and flag the periods that are over before their series is first shown.

        A state holds until the next one, and back to the start of its frame if it is the first.
        """
        periods, day = self.periods, shown.days_prior
        is_first = np.diff(shown.series, prepend=-1) != 0
        change = np.where(is_first, shown.open_share, np.diff(shown.open_share, prepend=0))
        period = np.where(is_first, 0, periods.of(day))
        start, end = periods.starts[period], periods.ends[period]
        passed = np.where(is_first, 0, (start - day).clip(0) / (start - end))
        place = self.place(shown.series, period)
        share = self.total(place, change)
        for earlier, later in pairwise(share):
            later += earlier
        np.subtract.at(share.ravel(), place, change * passed)
        first_day = np.full(self.shape[1:], -np.inf)
        first_day.ravel()[place[is_first]] = day[is_first]

        def is_unshown_by(ends: Floats) -> Flags:
            # What is shown as the first span ends stands for it, as the first snapshot's count does.
            ends = ends[:, None, None, None]
            return np.concatenate([first_day < ends[:1], first_day <= ends[1:]])

        if (shown.open_share % 1).any() or passed.any():
            share = share.round(6).clip(0, 1)
        share[is_unshown_by(periods.frame_ends)[periods.frame]] = np.nan
        return share, is_unshown_by(periods.ends)

    def _fares(
        self, rows: Records, place: Ints, shown: Shown | None, bookings: Floats
    ) -> tuple[Floats, Flags]:
        """Give the fares, by departure if they differ, and say which classes are on the ladder.

        A fare of 0 is a free ticket or no fare, and not the class's.
        """
        paths, is_on_ladder = self.paths, self.is_class & ~self.paths.classes.is_outside[self.classes]
        if not paths.has_fares:
            return np.ones((*self.shape[:3], 1)), is_on_ladder
        usual, varies = self._quoted_fares([rows] if shown is None else [rows, shown])
        if paths.own_frames and shown is None and not (is_quoted := rows.fare > 0).all():
            is_unquoted = self.flagged(place).any(3) & ~self.flagged(place[is_quoted]).any(3)
            self.note(BORROWED, (is_unquoted & ~np.isnan(usual)).any((0, 2)))
        usual = np.where(np.isnan(usual), paths.classes.filed_fare[self.classes], usual)
        if (is_unpriced := np.isnan(usual) & is_on_ladder).any():
            is_on_ladder &= ~self._left_unpriced(rows, place, bookings, is_unpriced)
        usual = np.where(np.isnan(usual), 0, usual)[..., None]
        if not varies.any():
            return usual[None].repeat(len(self.periods), 0), is_on_ladder
        fare = self._paid_fares(rows, place)
        if shown is not None and (shown.fare > 0).any():
            offered = self._shown_fares(shown)
            fare = np.where(np.isnan(offered), fare, offered)
        fare[:, ~varies] = usual[~varies]
        np.copyto(fare, 0, where=~self.is_series)
        for k, number in np.argwhere(np.isnan(fare).any((0, 3))):
            day = paths.grid.day[self.flights[k, self.is_flight[k]]]
            own = fare[:, k, number, : len(day)]
            own[:] = usual[k, number] if np.isnan(own).all() else _with_gaps_filled(own, self.periods, day)
        return fare, is_on_ladder

    def _quoted_fares(self, quotes: list[Records | Shown]) -> tuple[Floats, Flags]:
        """Give a fare of each class, or NaN, and flag the classes that have others too."""
        fare_class = np.concatenate([self.class_of.take(it.series - self.first_series) for it in quotes])
        quoted = np.concatenate([it.fare for it in quotes], dtype=np.float64)
        if not (is_quoted := quoted > 0).all():
            fare_class, quoted = fare_class[is_quoted], quoted[is_quoted]
        usual, varies = np.full(self.classes.shape, np.nan), np.zeros(self.classes.shape, bool)
        usual.ravel()[fare_class] = quoted
        varies.ravel()[fare_class[usual.take(fare_class) != quoted]] = True
        return usual, varies

    def _paid_fares(self, rows: Records, place: Ints) -> Floats:
        paid = np.where(rows.fare > 0, rows.fare, 0)
        weight = np.maximum(rows.bookings, UNSOLD_WEIGHT, dtype=float) * (paid > 0)
        with np.errstate(invalid="ignore"):
            return np.round(self.total(place, weight * paid) / self.total(place, weight), FARE_DECIMALS)

    def _shown_fares(self, shown: Shown) -> Floats:
        """Give the fare that was last shown when each period began, or else the first within it."""
        series, day, _, _, fare = shown.among(shown.fare > 0)
        period = self.periods.of(day)
        period = period + ((day < self.periods.starts[period]) & (np.diff(series, prepend=-1) == 0))
        rows = np.flatnonzero(period < len(self.periods))
        latest = np.full(self.shape, -1, np.int32)
        np.maximum.at(latest.ravel(), self.place(series[rows], period[rows]), rows.astype(np.int32))
        return np.asarray(np.append(fare, np.nan)[np.maximum.accumulate(latest)])

    def _left_unpriced(self, rows: Records, place: Ints, bookings: Floats, is_unpriced: Flags) -> Flags:
        """A class with no fare anywhere must not pass for free seats, unless the bookings say that it is."""
        was_offered = (rows.fare == 0) & ((rows.bookings > 0) | (rows.open_share > 0))
        is_free, is_sold = self.flagged(place[was_offered]).any((0, 3)), bookings.any((0, 3))
        grid, is_lacking = self.paths.grid, is_unpriced & ~is_free
        is_needed = is_lacking & (is_sold | (len(grid.classes) == is_lacking.sum(1, keepdims=True)))
        for k in np.flatnonzero(is_needed.any(1)):
            path = int(self.numbers[k])
            names = grid.names.classes.gather(grid.classes.code[self.classes[k, is_needed[k]]])
            self.paths.unpriced[path] = [f"{name} of {grid.names.paths[path]}" for name in names]
        self.note(FREE, (is_unpriced & is_free).any(1))
        self.note(UNPRICED, is_lacking.any(1))
        return is_lacking


def _staying(net: Floats, periods: Periods) -> Floats:
    """Take each loss off the latest earlier bookings, but within its own frame if that makes it good."""
    held = np.concatenate([np.zeros_like(net[:1]), net.cumsum(0)])

    def never_lost(counts: Floats) -> Floats:
        return np.minimum.accumulate(counts[::-1])[::-1]

    stays, bounds = never_lost(held), np.append(periods.first, len(periods))
    stays[bounds] = never_lost(held[bounds])
    return np.diff(np.maximum.accumulate(stays), axis=0).round(9)


def _move_to_open_periods(bookings: Floats, share: Floats, is_interpolated: Flags, periods: Periods) -> None:
    """What was booked across a gap between snapshots was booked while the class was open."""
    is_closed, is_open = is_interpolated & (share == 0), is_interpolated & (share > 0)
    moved, kept = (periods.by_frame(np.add, bookings * it)[periods.frame] for it in (is_closed, is_open))
    bookings += bookings * is_open * moved / np.where(kept > 0, kept, 1)
    bookings[is_closed] = 0


def _with_gaps_filled(fare: Floats, periods: Periods, day: Floats) -> Floats:
    """Fill in one class's fares, as [periods, departures].

    Fares may go by departure, by days prior or by the date of booking. A gap takes the fare of its departure,
    period or date, whichever explains the known ones best.
    """
    is_known = ~np.isnan(fare)
    known, (period, departure) = fare[is_known], np.broadcast_arrays(*np.ogrid[: len(fare), : len(day)])
    keys: list[tuple[Ints, Literal["mean", "last"]]] = [
        (departure, "mean"),
        (period, "last" if len(periods) > len(periods.frames) else "mean"),
    ]
    if not np.isnan(day).any():
        date = np.unique(day - np.ceil(periods.starts)[:, None], return_inverse=True)[1]
        keys.append((date.reshape(fare.shape), "last"))
    guesses, errors = [], []
    for key, for_gaps in keys:
        count, total = (np.bincount(key[is_known], it, key.max() + 1) for it in (None, known))
        mean, has_fare = total / np.maximum(count, 1), count > 0
        if for_gaps == "last":
            mean = mean[np.maximum.accumulate(np.where(has_fare, np.arange(len(mean)), has_fare.argmax()))]
        else:
            mean[~has_fare] = known.mean()
        guesses.append(mean[key].round(FARE_DECIMALS))
        # Groups of one fare each explain nothing, so their error is that of the plain mean.
        squares = ((known - guesses[-1][is_known]) ** 2).sum()
        errors.append((squares + known.var()) / (len(known) - has_fare.sum() + 1))
    return np.where(is_known, fare, guesses[np.argmin(errors)])
