"""What the forecast for each date knows of every departure."""

from dataclasses import dataclass, fields, replace

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.cancellations import Hazards


@dataclass(frozen=True)
class Departures:
    """A row is one path on one date, in that order. Demand is that of the average departure.

    Bookings are counted as the demand is. With `hazards`, `on_hand` and `held` are all that have been made.
    Without, they leave out those that have cancelled or are expected to.
    """

    frame_days: Floats  # the days prior on which the frames start, falling
    demand: Floats  # [paths, frames], with every class open
    checkpoints: Floats  # the days prior at which the update is learnt, rising
    path: Ints  # of each row, as are the rest
    day: Ints  # since 1970
    flown: Flags
    has_curve: Flags  # or else its counts are the sums of its known frames
    counted_at: Floats  # the days prior of `on_hand`, for a departure that has not flown
    on_hand: Floats  # final once it has flown
    net_on_hand: Floats  # what it does hold
    booked: Floats  # in the frames that the history tells of
    due: Floats  # what the classes then open should have taken in those frames
    expected: Floats  # [rows, frames]: the same by frame, with a guess where the history does not tell
    held: Floats  # [rows, checkpoints]: on hand then, or NaN if that is not known
    net_held: Floats  # with `hazards`, what it did hold then, and otherwise `held`
    hazards: Hazards | None  # of cancellation, if the demand is gross

    def among(self, rows: Ints) -> "Departures":
        by_row = {field.name for field in fields(self)} - {"frame_days", "demand", "checkpoints", "hazards"}
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    def of_paths(self, paths: Ints) -> "Departures":
        """Only these rising paths, numbered from 0."""
        kept = self.among(np.flatnonzero(np.isin(self.path, paths)))
        hazards = None if self.hazards is None else self.hazards.of_paths(paths)
        return replace(
            kept, demand=self.demand[paths], hazards=hazards, path=np.searchsorted(paths, kept.path)
        )

    def share_to_come(self, days_prior: Floats) -> Floats:
        """[len(days_prior), frames]: a frame in progress keeps the share of its days that are left."""
        last_day = np.append(self.frame_days[1:], -1)
        share = (days_prior[:, None] - last_day) / (self.frame_days - last_day)
        return np.asarray(np.clip(share, 0, 1))

    def demand_to_come(self, path: Ints, days_prior: Floats) -> Floats:
        days, day = np.unique(days_prior, return_inverse=True)
        return np.asarray((self.demand @ self.share_to_come(days).T)[path, day])
