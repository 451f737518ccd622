"""Every class of every departure in every frame, for histories that do not come as such rows."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.packing import Rows
from fareadj_jax.io.tables.bookings.frames import frame_of
from fareadj_jax.io.tables.bookings.names import Codes, Names


def distinct(values: np.ndarray) -> np.ndarray:
    """In rising order. Hashing is several times faster than NumPy's sort."""
    return pl.Series(values).unique().sort().to_numpy()


def pair(first: Ints, second: Ints) -> Ints:
    """One key that sorts as the two do."""
    return first.astype(np.int64) << 32 | second


class Grid:
    """A *flight* is one departure of a path, a *rung* one class of a path, and a *series* a flight's rung."""

    def __init__(self, names: Names, flights: Ints, rungs: Ints) -> None:
        """From a `pair` of a path with each of its departures, and with each of its classes."""
        self.names, self._flights, self._rungs = names, distinct(flights), distinct(rungs)
        self.flight_path, self.flight_departure = np.divmod(self._flights, 1 << 32)
        self.rung_path, self.rung_class = np.divmod(self._rungs, 1 << 32)
        self._first_rung = np.searchsorted(self.rung_path, self.flight_path)
        self.classes = np.bincount(self.rung_path)[self.flight_path]  # of each flight
        self.first_series = ragged.starts(self.classes)
        self.flight = ragged.owners(self.first_series)  # of each series, as is the rung
        self.rung = ragged.spans(self._first_rung, self.classes)
        self.day = names.day[self.flight_departure]

    def __len__(self) -> int:
        return len(self.flight)

    def series(self, codes: Codes) -> Ints:
        """Of each row, or -1."""
        flight = ragged.find(self._flights, pair(codes.path, codes.departure))
        rung = ragged.find(self._rungs, pair(codes.path, codes.fare_class))
        return np.where(
            (flight < 0) | (rung < 0), -1, (self.first_series[:-1] - self._first_rung)[flight] + rung
        )

    def flights_of(self, series: Ints) -> Flags:
        flights = np.zeros(len(self.day), bool)
        flights[self.flight[series]] = True
        return flights

    def days_left(self, today: float | None) -> Floats:
        """Of each flight, which is negative once it has flown."""
        return np.full(len(self.day), -1.0) if today is None else self.day - today


class Timeline:
    """Observations of each series in the order of time, to find the one in force on any day."""

    def __init__(self, series: Ints, days_prior: Floats, count: int) -> None:
        self.days = distinct(days_prior)[::-1]
        key = series.astype(np.int64) * len(self.days) + np.searchsorted(-self.days, -days_prior)
        self.order = np.argsort(key, kind="stable")
        self.key, self.series, self.day = key[self.order], series[self.order], days_prior[self.order]
        self.start = ragged.starts(np.bincount(series, minlength=count))

    def latest(self, series: Ints, days_prior: Floats) -> Ints:
        """The last observation on or before each day. If there is none, it is below the series' `start`."""
        passed = np.searchsorted(-self.days, -days_prior, "right")
        return np.searchsorted(self.key, series.astype(np.int64) * len(self.days) + passed) - 1


@dataclass
class Cells:
    """Arrays are [series, frames]. Each form of history fills in the series of its own flights."""

    grid: Grid
    days_prior: Floats
    is_gross: bool  # the bookings include those that later cancel

    def __post_init__(self) -> None:
        shape = (len(self.grid), len(self.days_prior))
        self.bookings, self._paid, self._priced = (np.zeros(shape) for _ in range(3))
        self.open_share = np.full(shape, np.nan)
        self.seen, self.guessed = np.zeros((2, *shape), bool)  # guessed: an end of the frame is interpolated

    @property
    def ends(self) -> Floats:
        """The first day that is after each frame."""
        return np.append(self.days_prior[1:], -1)

    def frame(self, days_prior: Floats) -> Ints:
        return frame_of(self.days_prior, days_prior)

    def _place(self, series: Ints, days_prior: Floats) -> Ints:
        return series.astype(np.int64) * len(self.days_prior) + self.frame(days_prior)

    def total(self, series: Ints, days_prior: Floats, amount: Floats) -> Floats:
        place = self._place(series, days_prior)
        return np.bincount(place, amount, self.seen.size).reshape(self.seen.shape).astype(float, copy=False)

    def is_over(self, today: float | None) -> Flags:
        return np.asarray(self.grid.days_left(today)[:, None] <= self.ends)[self.grid.flight]

    def add_fares(self, series: Ints, days_prior: Floats, fare: Floats, weight: Floats) -> None:
        """To the cells that have none yet. A fare of 0 is a free ticket or no fare, and not the class's."""
        place, paid, priced = self._place(series, days_prior), self._paid.ravel(), self._priced.ravel()
        rows = (fare > 0) & (priced[place] == 0)
        np.add.at(paid, place[rows], (fare * weight)[rows])
        np.add.at(priced, place[rows], weight[rows])

    def fares(self) -> Floats:
        """With those of cells that show none taken from the nearest that do. NaN if the rung has none."""

        def mean(paid: Floats, priced: Floats) -> Floats:
            return np.round(paid / np.where(priced > 0, priced, np.nan), 6)

        def by_rung(values: Floats) -> Floats:
            return np.stack([np.bincount(self.grid.rung, column) for column in values.T], axis=1)

        rung, own = self.grid.rung, mean(self._paid, self._priced)
        paid, priced = by_rung(self._paid), by_rung(self._priced)
        usual = mean(paid, priced)
        differs = np.bincount(rung, (abs(own - usual[rung]) > 1e-5).sum(1)) > 0
        # Where fares differ between departures, a departure's other frames say more than other departures do.
        on_flight = np.where(differs[rung], mean(self._paid.sum(1), self._priced.sum(1)), np.nan)
        for fallback in (on_flight[:, None], usual[rung], mean(paid.sum(1), priced.sum(1))[rung, None]):
            np.copyto(own, fallback, where=np.isnan(own))
        return own

    def rows(self, fare: Floats) -> Rows:
        grid, (series, frame) = self.grid, np.nonzero(self.seen)
        return Rows(
            grid.flight_path[grid.flight].astype(np.int32)[series],
            grid.flight_departure[grid.flight].astype(np.int32)[series],
            frame.astype(np.int32),
            grid.rung_class[grid.rung].astype(np.int32)[series],
            *(part[self.seen] for part in (fare, self.open_share, self.bookings)),
        )


def staying(held: Floats) -> Floats:
    """The bookings of each frame that are never lost, from the counts at its ends, which may be NaN."""
    stays = np.fmin.accumulate(held[:, ::-1], axis=1)[:, ::-1].clip(0)
    return np.nan_to_num(np.diff(np.where(np.isnan(held), np.nan, stays)))
