"""An airline's schedule: cabins of dated legs, the paths over them, and the demand that each path draws on.

A *resource* is one cabin of a leg on one date, and a *journey* one cabin of a path on one date. Journeys
with the same fares and demand, up to a factor, share a *pattern*, which is stored and transformed once.
Days are counted from 1970, and are all 0 in a network that has cabins and no dates.
"""

import zlib
from dataclasses import dataclass, fields
from datetime import date

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.network.network import Network, checksum_of
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.network.problem import Problem

DEPARTURE, CABIN = "departure", "cabin"
DAY_ZERO = date(1970, 1, 1)


def day_number(day: date) -> int:
    return (day - DAY_ZERO).days


def iso(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def labels(names: pl.DataFrame) -> pl.Series:
    """One name for each row of a leg or path with its departure and cabin, such as `SK 123 2027-03-01 J`."""
    label = names.select(pl.concat_str(pl.all(), separator=" ", ignore_nulls=True)).to_series()
    if label.n_unique() == len(label):
        return label
    # The cabin J of leg A must not be taken for a leg that is called A J.
    return label + " #" + pl.int_range(1, len(label) + 1, eager=True).cast(pl.String)


def with_labels(table: pl.DataFrame) -> pl.DataFrame:
    """A result with each row's departure and cabin in the name of its leg or path, as charts show them."""
    marks = [name for name in (DEPARTURE, CABIN) if name in table.columns]
    name = "leg" if "leg" in table.columns else "path"
    return table.with_columns(pl.concat_str(name, *marks, separator=" ", ignore_nulls=True)).drop(marks)


@dataclass(frozen=True)
class Resources:
    """Ordered by day, leg and cabin."""

    names: pl.DataFrame  # leg, with departure and cabin where the input has them
    day: Ints
    capacity: Ints
    seats_left: Ints
    distance: Floats | None
    upgrade_to: Ints | None = None  # as in `Inventory`
    overbooking: Overbooking | None = None  # its frames start on the `cancel_days`
    cancel_days: Floats | None = None
    cost_places: pl.DataFrame | None = None


@dataclass(frozen=True)
class Journeys:
    """Ordered by day, path and cabin."""

    day: Ints  # of the first leg
    pattern: Ints
    factor: Floats
    resources: Ints  # [journeys, most legs], padded with -1


@dataclass(frozen=True)
class Patterns:
    """What the paths of a `DatedNetwork` stand for, and when their frames end."""

    names: pl.DataFrame  # path, with departure and cabin where the input has them. No departure is any date
    first_day: Floats  # the days prior of the first frame, whether or not anything is on sale in it
    cell_end: Ints  # the frame that follows each cell, or the number of frames
    closing: pl.DataFrame  # pattern, class, and the days prior from which the class is off sale for good
    market: pl.Series  # of each pattern
    family: Ints  # of each ladder
    evidence: Floats  # for each ladder's sell-up, or NaN if it has no price demand


@dataclass(frozen=True, repr=False, kw_only=True)
class DatedNetwork(Network):
    """A network with departures or cabins. Its own paths are the patterns, and its own legs have no seats."""

    resources: Resources
    journeys: Journeys
    patterns: Patterns
    today: int | None = None

    @property
    def has_dates(self) -> bool:
        return DEPARTURE in self.resources.names.columns

    @property
    def has_connections(self) -> bool:
        return bool(self.journeys.resources.shape[1] > 1)

    @property
    def leg_names(self) -> list[str]:
        return self.resources.names["leg"].unique().sort().to_list()

    @property
    def path_names(self) -> list[str]:
        return self.patterns.names["path"].unique().sort().to_list()

    def problem(self) -> Problem:
        """All the dates that have not flown as one problem, with a leg for each resource."""
        from fareadj_jax.network.horizon import Horizon  # which imports this module

        return Horizon(self).whole().problem()

    def checksum(self) -> int:
        total = zlib.crc32(repr(self.today).encode(), super().checksum())
        parts = (self.resources, self.journeys, self.patterns)
        return checksum_of((getattr(part, each.name) for part in parts for each in fields(part)), total)

    def _listed(self) -> dict[str, list[str]]:
        names = self.resources.names
        marks = {name: names[name].unique().sort().cast(pl.String).to_list() for name in names.columns[1:]}
        return super()._listed() | {"legs": self.leg_names, "paths": self.path_names} | marks

    def __repr__(self) -> str:
        listed = self._listed()
        nouns = {
            "legs": "legs",
            "paths": "paths",
            DEPARTURE: "dates",
            CABIN: "cabins",
            "days_prior": "frames",
        }
        sizes = (f"{len(listed[name])} {noun}" for name, noun in nouns.items() if name in listed)
        return f"Network({', '.join(sizes)})"
