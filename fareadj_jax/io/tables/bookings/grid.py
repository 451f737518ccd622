"""Numbers for the flights and classes of a history, and the long frame that each form of it becomes."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.io.parsing.compact import batches, derived, each_batch
from fareadj_jax.io.parsing.table import Coder, Findings, Table
from fareadj_jax.io.tables.bookings.names import Names

MOST_LOOKED_UP = 1 << 24  # possible pairs, up to which a table of them all is faster than a search


def distinct(values: np.ndarray) -> np.ndarray:
    """In rising order. Hashing is several times faster than NumPy's sort."""
    parts = each_batch(lambda rows: pl.Series(values[rows]).unique(), len(values))
    return pl.concat([pl.Series(values[:0]), *parts]).unique().sort().to_numpy()


def flags_at(places: Callable[[slice], Ints], rows: int, size: int) -> Flags:
    """Flag the places that any run of the rows gives."""
    flags = np.zeros(size, bool)

    def mark(part: slice) -> None:
        flags[places(part).astype(np.intp, copy=False)] = True

    each_batch(mark, rows)
    return flags


class Pairs:
    """The departures or the classes that each path has, numbered by path and then by their own codes."""

    def __init__(self, sources: list[tuple[Coder, Coder, int]], paths: int, codes: int) -> None:
        """Each source gives the paths and the own codes of so many rows."""
        self._codes, self._number = codes, None
        keys = [(partial(self._keys_of, path, code), rows) for path, code, rows in sources]
        if paths * codes <= MOST_LOOKED_UP:
            present = np.any([flags_at(key, rows, paths * codes) for key, rows in keys], axis=0)
            self._keys = np.flatnonzero(present)
            self._number = np.where(present, present.cumsum(dtype=np.int32) - 1, -1)
        else:
            parts = [distinct(key(part)) for key, rows in keys for part in batches(rows)]
            self._keys = distinct(np.concatenate(parts))
        self.path, self.code = (part.astype(np.int32) for part in np.divmod(self._keys, codes))
        self.start = np.searchsorted(self.path, np.arange(paths + 1))

    def __len__(self) -> int:
        return len(self.path)

    def _key(self, path: Ints, code: Ints) -> Ints:
        return path * np.int64(self._codes) + code

    def _keys_of(self, path: Coder, code: Coder, rows: slice) -> Ints:
        return self._key(path(rows), code(rows))

    def find(self, path: Ints, code: Ints) -> Ints:
        """Give each pair's number, or -1 if there is no such pair or either of its codes is -1."""
        key = self._key(path, code)
        found = ragged.find(self._keys, key) if self._number is None else self._number.take(key, mode="clip")
        return (
            found
            if min(path.min(initial=0), code.min(initial=0)) >= 0
            else np.where((path | code) < 0, -1, found)
        )


class Grid:
    """A *flight* is one departure of a path, and a *series* is one of the path's classes on a flight.

    The series are numbered by path, departure and class.
    """

    def __init__(self, names: Names, flights: Pairs, classes: Pairs) -> None:
        self.names, self.flights, self.classes = names, flights, classes
        self.width = np.diff(classes.start)[flights.path]  # the classes of each flight
        self.first_series = ragged.starts(self.width)
        self.day = names.day[flights.code]

    def __len__(self) -> int:
        return int(self.first_series[-1])

    @cached_property
    def flight(self) -> Ints:
        """The flight of each series."""
        return ragged.owners(self.first_series)

    @cached_property
    def path_class(self) -> Ints:
        """The place of each series' class among `classes`."""
        return ragged.spans(self.classes.start[self.flights.path], self.width).astype(np.int32)

    @cached_property
    def _offset(self) -> Ints:
        return (self.first_series[:-1] - self.classes.start[self.flights.path]).astype(np.int32)

    def series(self, path: Coder, departure: Coder, fare_class: Coder, rows: int) -> Ints:
        """Give each row's series, or -1."""

        def find(part: slice) -> Ints:
            own_path = path(part)
            flight = self.flights.find(own_path, departure(part))
            path_class = self.classes.find(own_path, fare_class(part))
            series = self._offset.take(flight) + path_class
            series[(flight | path_class) < 0] = -1
            return series

        return derived(find, rows, np.int32)

    def series_in(self, table: Table) -> Ints:
        path, departure, fare_class = (table.coder(*it) for it in self.names.by_column.items())
        return self.series(path, departure, fare_class, len(table))

    def has_series(self, series: Ints) -> Flags:
        return flags_at(series.__getitem__, len(series), len(self))

    def flights_of(self, series: Ints) -> Flags:
        return np.asarray(np.logical_or.reduceat(self.has_series(series), self.first_series[:-1]))

    def classes_of(self, series: Ints) -> Flags:
        return np.bincount(self.path_class[self.has_series(series)], minlength=len(self.classes)) > 0

    def rows_of(self, classes: Flags, series: Ints) -> Flags:
        """Flag the rows of the flagged classes."""
        return classes[self.path_class][series] if classes.any() else in_every_row(False, len(series))

    def refuse_paths(
        self, table: Table, paths: Ints, column: str, fault: str, remedy: str, findings: Findings
    ) -> None:
        """Name the first row of each of these paths."""
        path = table.codes("path", self.names.paths)
        rows = np.flatnonzero(np.isin(path, paths))
        first = rows[np.unique(path[rows], return_index=True)[1]]
        findings.refuse(table, first, column, f"path {{path}} {fault}", remedy)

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


class Sold(NamedTuple):
    """What a form shows to have been sold, before its periods are known."""

    series: Ints
    days_prior: Floats
    seats: Floats
    fare: Floats
    is_group: Flags


class Records(NamedTuple):
    """The long frame to which every form is brought. The rows of one series in one period add up."""

    series: Ints
    period: Ints
    bookings: NDArray[Any]  # negative for a net loss
    fare: NDArray[Any]  # NaN or 0 where the row shows none
    open_share: NDArray[Any]  # NaN where the row does not tell
    is_interpolated: Flags


class Extent(NamedTuple):
    """What the records would have shown, had there been bookings."""

    known: Flags  # [flights, periods]: the period is over, and within the records
    omits_zeros: Flags  # by flight: a class with no row in such a period sold nothing, and was not closed


def in_every_row(value: float, rows: int) -> NDArray[Any]:
    """Make a column that takes no memory."""
    return np.broadcast_to(value, rows)
