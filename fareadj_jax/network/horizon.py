"""What is left to sell of a schedule today, cut into ordinary networks that can be solved one by one."""

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.grouping import maxima
from fareadj_jax.network.network import Network
from fareadj_jax.network.selection import Selection, selected
from fareadj_jax.network.timetable import DEPARTURE, DatedNetwork, iso, labels

BATCH_ROWS, BATCH_LEGS = 200_000, 1_024  # dates with no connections are solved together up to these sizes
WINDOW_ROWS = 2_500_000  # dates that paths join are solved as one network up to this size
OVERLAP = 2  # a window reaches this many of the longest connections beyond its own dates, on each side


class Span(NamedTuple):
    """The days from `first` up to `end`, solved with those within `margin` days of them."""

    first: int
    end: int
    margin: int = 0


@dataclass(frozen=True)
class Piece:
    """Some dates as an undated network, in which a leg is a resource and a path is a journey."""

    span: Span
    network: Network
    selection: Selection
    resources: Ints  # of each leg
    journeys: Ints  # of each path
    legs: pl.DataFrame  # the names of each, with the departure and cabin
    paths: pl.DataFrame
    own_legs: Flags  # not those of the margin
    own_paths: Flags


class Horizon:
    """The journeys that have not flown, each at its own days prior."""

    def __init__(self, schedule: DatedNetwork) -> None:
        self.schedule, journeys, patterns = schedule, schedule.journeys, schedule.patterns
        self.days, leg_day = np.unique(schedule.resources.day, return_inverse=True)
        path_day = np.searchsorted(self.days, journeys.day)
        if schedule.today is None:
            self.days_prior = np.zeros(len(self.days))
            np.maximum.at(self.days_prior, path_day, patterns.first_day[journeys.pattern])
            self.days_prior[np.bincount(path_day, minlength=len(self.days)) == 0] = self.days_prior.max()
        else:
            self.days_prior = (self.days - schedule.today).astype(float)
        self.leg_now, self.now = self.days_prior[leg_day], self.days_prior[path_day]
        if self.days_prior.max() < 0:
            fault = f"every departure is before today, and the last is on {iso(self.days[-1])}"
            raise InputError(InputProblem(fault, "Check --today, or give the flights that are still to come"))

        frames = len(schedule.days_prior) + 1
        cell_pattern = schedule.products.path[schedule.products.cell_start[:-1]].astype(np.int64)
        ends = cell_pattern * frames + patterns.cell_end
        begun = np.searchsorted(-schedule.days_prior, -self.now, side="right")
        pattern = journeys.pattern.astype(np.int64)
        self.first_cell = np.searchsorted(ends, pattern * frames + begun).astype(np.int32)
        self.end_cell = np.searchsorted(ends, (pattern + 1) * frames).astype(np.int32)
        self.unflown = np.asarray((np.append(self.leg_now, 0)[journeys.resources] >= 0).all(1))
        self.on_sale = self.unflown & (self.first_cell < self.end_cell)
        if not self.on_sale.any():
            fault = "no path has a class on sale from today to its departure"
            raise InputError(InputProblem(fault, "Check --today, days_prior and advance_purchase"))

    @cached_property
    def rows(self) -> Ints:
        """How many each journey has left."""
        cell_start = self.schedule.products.cell_start
        return np.asarray((cell_start[self.end_cell] - cell_start[self.first_cell]) * self.on_sale)

    def spans(self, *, batch: bool = True, most_rows: float | None = None) -> list[Span]:
        """Dates that paths join stay together, unless they have more than `most_rows` and need windows."""
        journeys, leg_day = self.schedule.journeys, self.schedule.resources.day
        most_rows = WINDOW_ROWS if most_rows is None else most_rows
        used, day = journeys.resources[self.on_sale], journeys.day[self.on_sale]
        place = np.searchsorted(self.days, np.where(used >= 0, leg_day[used], day[:, None]))
        earliest, latest, count = place.min(1), place.max(1), len(self.days)
        crossing = np.cumsum(np.bincount(earliest, minlength=count) - np.bincount(latest, minlength=count))
        rows = np.bincount(np.searchsorted(self.days, day), self.rows[self.on_sale], count).astype(float)
        legs = np.bincount(np.searchsorted(self.days, leg_day), minlength=count)
        connects = np.bincount(earliest, (used >= 0).sum(1) > 1, count) > 0
        margin = OVERLAP * int((self.days[latest] - self.days[earliest]).max())

        first = int(np.argmax(self.days_prior >= 0))
        edges = [first, *(first + 1 + np.flatnonzero(crossing[first:] == 0)).tolist()]
        groups: list[slice] = []
        for begin, end in pairwise(edges):
            both = slice(groups[-1].start if groups else begin, end)
            is_small = rows[both].sum() <= BATCH_ROWS and legs[both].sum() <= BATCH_LEGS
            has_no_paths = not (rows[begin:end].any() and rows[both.start : begin].any())
            if groups and (has_no_paths or (batch and is_small and not connects[both].any())):
                groups[-1] = both
            else:
                groups.append(slice(begin, end))
        return [
            span
            for group in groups
            for span in _windows(
                self.days[group], rows[group], margin if crossing[group].any() else 0, most_rows
            )
        ]

    def whole(self) -> Network:
        """Every date in one network."""
        return self.piece(Span(int(self.days[self.days_prior >= 0][0]), int(self.days[-1]) + 1)).network

    def journeys_of(self, span: Span) -> Ints:
        """Those that depart in the span or its margin, whether or not they have anything on sale."""
        days = [span.first - span.margin, span.end + span.margin]
        return np.arange(*np.searchsorted(self.schedule.journeys.day, days))

    def path_names(self, journeys: Ints) -> pl.DataFrame:
        schedule = self.schedule
        names = schedule.patterns.names[schedule.journeys.pattern[journeys]]
        day = pl.Series(DEPARTURE, schedule.journeys.day[journeys], pl.Int32).cast(pl.Date)
        return names.with_columns(day) if schedule.has_dates else names

    def piece(self, span: Span) -> Piece:
        schedule, resources = self.schedule, self.schedule.resources
        journeys = self.journeys_of(span)
        journeys = journeys[self.on_sale[journeys]]
        used = schedule.journeys.resources[journeys]
        used = used[:, : (used >= 0).sum(1).max()]
        own = np.arange(*np.searchsorted(resources.day, span[:2]))
        legs = np.union1d(own, used[used >= 0])
        while resources.upgrade_to is not None and len(above := _others_above(legs, resources.upgrade_to)):
            legs = np.union1d(legs, above)
        path_legs = np.sort(np.where(used >= 0, np.searchsorted(legs, used), len(legs)), axis=1)
        leg_names, path_names = resources.names[legs], self.path_names(journeys)
        selection, days_prior, demand = self._demand_of(journeys)
        stated = {field.name: getattr(schedule, field.name) for field in fields(Network) if field.init}
        stated |= demand | {
            "legs": tuple(labels(leg_names).to_list()),
            "paths": tuple(labels(path_names).to_list()),
            "days_prior": days_prior,
            "capacity": resources.capacity[legs],
            "seats_left": resources.seats_left[legs],
            "distance": None if resources.distance is None else resources.distance[legs],
            "path_legs": np.where(path_legs < len(legs), path_legs, -1).astype(np.int32),
            "notices": (),
            "rival_fare": None if schedule.rival_fare is None else schedule.rival_fare[journeys],
            "flown": None if schedule.flown is None else schedule.flown[journeys],
            "cost_places": None if resources.cost_places is None else resources.cost_places[legs],
        }
        if resources.upgrade_to is not None:
            stated["upgrade_to"] = ragged.find(legs, resources.upgrade_to[legs])
        if resources.overbooking is not None:
            hazard = self._hazards(legs, journeys, days_prior)
            stated["overbooking"] = resources.overbooking.of_legs(legs)._replace(hazard=hazard)
        network = Network(**stated)
        own_legs, own_paths = (
            (span.first <= day) & (day < span.end)
            for day in (resources.day[legs], schedule.journeys.day[journeys])
        )
        return Piece(span, network, selection, legs, journeys, leg_names, path_names, own_legs, own_paths)

    def _hazards(self, legs: Ints, journeys: Ints, days_prior: Floats) -> Floats:
        """[legs, frames]. As with the demand, frame 0 runs from today to a leg's next frame."""
        schedule, resources = self.schedule, self.schedule.resources
        assert resources.overbooking is not None and resources.cancel_days is not None
        starts, hazard = resources.cancel_days, resources.overbooking.hazard[legs]
        used = schedule.journeys.resources[journeys]
        first_day = schedule.patterns.first_day[schedule.journeys.pattern[journeys]]
        selling_from = np.minimum(self.now[journeys], first_day)[np.nonzero(used >= 0)[0]]
        first_frame = maxima(np.searchsorted(legs, used[used >= 0]), selling_from, len(legs))
        # Without a today, demand that has no frames is all still to come, and so are the cancellations.
        now = (
            np.full(len(legs), np.inf) if schedule.today is None and not days_prior[0] else self.leg_now[legs]
        )
        ends = np.append(starts[1:], -1)

        def to_come(day: Floats) -> Floats:
            return np.asarray((hazard * np.clip((day[:, None] - ends) / (starts - ends), 0, 1)).sum(1))

        edges = [now, *(np.where(day < first_frame, np.minimum(day, now), -1) for day in days_prior[1:])]
        left = np.stack([to_come(day) for day in edges], axis=1)
        # A frame that has begun for a leg is part of its frame 0.
        later = np.maximum.accumulate(np.pad(left[:, 1:], [(0, 0), (0, 1)])[:, ::-1], axis=1)[:, ::-1]
        return np.maximum(left - later, 0)

    def _demand_of(self, journeys: Ints) -> tuple[Selection, Floats, dict[str, Any]]:
        """Every journey's frame in progress becomes frame 0, with the share of its days that are left."""
        schedule, days = self.schedule, self.schedule.days_prior
        counts = self.end_cell[journeys] - self.first_cell[journeys]
        cell, path = ragged.spans(self.first_cell[journeys], counts), ragged.owners(ragged.starts(counts))
        first_day = schedule.patterns.first_day[schedule.journeys.pattern[journeys]]
        now = np.minimum(self.now[journeys], first_day)[path]
        frame = schedule.products.frame[schedule.products.cell_start[cell]]
        start, end = days[frame], np.append(days, -1)[schedule.patterns.cell_end[cell]]
        scale = np.minimum((now - end) / (start - end), 1) * schedule.journeys.factor[journeys][path]
        is_later = np.bincount(frame[start < now], minlength=len(days)) > 0
        frame = np.where(start < now, np.cumsum(is_later)[frame], 0).astype(np.int32)
        selection, demand = selected(schedule, cell, scale, path, frame)
        return selection, np.append(now.max(), days[is_later]), demand


def _others_above(legs: Ints, upgrade_to: Ints) -> Ints:
    return np.setdiff1d(upgrade_to[legs], np.append(legs, -1))


def _windows(days: Ints, rows: Floats, margin: int, most_rows: float) -> list[Span]:
    """Each starts on a date with something to sell, and has at least as many dates as its two margins."""
    first, end = int(days[0]), int(days[-1]) + 1
    if not margin or rows.sum() <= most_rows:
        return [Span(first, end)]
    selling = days[rows > 0]
    length = max(int(most_rows / rows.max()) - 2 * margin, 2 * margin)
    edges = [first, *selling[length::length].tolist(), end]
    return [Span(begin, stop, margin * (len(edges) > 2)) for begin, stop in pairwise(edges)]
