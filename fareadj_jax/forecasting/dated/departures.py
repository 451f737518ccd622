"""What the forecast for each date knows of every departure."""

from dataclasses import dataclass, fields, replace

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.cancellations import Hazards
from fareadj_jax.forecasting.dated.events import Events

TYPICAL_CV = 0.3  # of a departure's demand around its date's, before any data


def weekday_of(day: Ints) -> Ints:
    """0 for Monday. The first day of 1970 was a Thursday."""
    return (day + 3) % 7


def share_to_come(frame_days: Floats, days_prior: Floats) -> Floats:
    """Return the share of each frame's days that are left, as [len(days_prior), frames]."""
    last_day = np.append(frame_days[1:], -1)
    return np.asarray(np.clip((days_prior[:, None] - last_day) / (frame_days - last_day), 0, 1))


@dataclass(frozen=True)
class Departures:
    """A row is one path on one date, in that order. Demand is that of the average departure.

    Bookings are counted as the demand is. With `hazards`, `on_hand` and `held` are all that have been made.
    Without, they leave out those that have cancelled or are expected to.
    """

    frame_days: Floats  # the days prior on which the frames start, falling
    demand: Floats  # [paths, frames], with every class open
    average: Floats  # the same, had the departures of launches not been left out
    checkpoints: Floats  # the days prior at which the update is learnt, rising
    path: Ints  # of each row, as are the rest
    day: Ints  # since 1970
    flown: Flags
    era: Ints  # it changes whenever a path joins or leaves the market
    has_curve: Flags  # or else its counts are the sums of its known frames
    counted_at: Floats  # the days prior of `on_hand`, for a departure that has not flown
    on_hand: Floats  # final once it has flown
    net_on_hand: Floats  # what it does hold
    outside: Floats  # the seats on hand that stand outside the ladder, which the other counts leave out
    booked: Floats  # in the frames that the history tells of
    due: Floats  # what the classes then open should have taken in those frames
    expected: Floats  # [rows, frames]: the same by frame, with a guess where the history does not tell
    held: Floats  # [rows, checkpoints]: on hand then, or NaN if that is not known
    net_held: Floats  # with `hazards`, what it did hold then, and otherwise `held`
    outside_held: Floats
    hazards: Hazards | None  # of cancellation, if the demand is gross
    events: Events

    def among(self, rows: Ints) -> "Departures":
        shared = {"frame_days", "demand", "average", "checkpoints", "hazards", "events"}
        by_row = {field.name for field in fields(self)} - shared
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def of_paths(self, paths: Ints) -> "Departures":
        """Only these rising paths, numbered from 0."""
        kept = self.among(np.flatnonzero(np.isin(self.path, paths)))
        hazards = None if self.hazards is None else self.hazards.of_paths(paths)
        path, events = np.searchsorted(paths, kept.path), self.events.of_paths(paths)
        demand, average = self.demand[paths], self.average[paths]
        return replace(kept, demand=demand, average=average, hazards=hazards, events=events, path=path)

    def share_to_come(self, days_prior: Floats) -> Floats:
        return share_to_come(self.frame_days, days_prior)

    def nearest_checkpoint(self, days_prior: Floats) -> Ints:
        return np.rint(np.interp(days_prior, self.checkpoints, np.arange(len(self.checkpoints)))).astype(int)

    def demand_to_come(self, path: Ints, days_prior: Floats) -> Floats:
        days, day = np.unique(days_prior, return_inverse=True)
        return np.asarray((self.demand @ self.share_to_come(days).T)[path, day])
