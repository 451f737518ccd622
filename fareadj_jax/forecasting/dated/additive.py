"""Additive pick-up: the bookings on hand, plus what the path's departures have gained from that day on.

The gain from each checkpoint to the next is averaged over the departures that have been through both, flown
or not. The three forms average over all of those, the recent ones, and those of the same weekday. Each gain
is corrected for the difference in the demand on offer, so that a closed flight is not taken for a weak one.
With no closures and no events there is no difference.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.departures import Departures, weekday_of
from fareadj_jax.forecasting.dated.learning import latest_flown

RECENT_HALF_LIFE, WEEKDAY_HALF_LIFE = 10.0, 42.0  # days
OTHER_WEEKDAYS = 0.01  # their weight, in departures, which counts only where a weekday has none of its own
FORMS = 3


class Additive(NamedTuple):
    """Means from each checkpoint on, as [forms, paths, weekdays, checkpoints], or NaN if none is known."""

    checkpoints: Floats
    gain: Floats  # in net bookings
    made: Floats  # the bookings that came, counted as the demand is
    due: Floats  # what the classes then open should have taken

    def pickup(
        self, path: Ints, day: Ints, days_prior: Floats, due: Floats, staying: Floats
    ) -> tuple[Floats, Floats]:
        """Return the bookings to come that stay and the losses of those on hand, each as [forms, rows].

        The rows have the demand `due` to come, of which the share `staying` will not cancel.
        """
        place = np.interp(days_prior, self.checkpoints, np.arange(len(self.checkpoints)))
        below, above, weekday = np.floor(place).astype(int), np.ceil(place).astype(int), weekday_of(day)
        gain, made, usual = (
            part[:, path, weekday, below] * (1 - place % 1) + part[:, path, weekday, above] * (place % 1)
            for part in (self.gain, self.made, self.due)
        )
        closed_out = made.clip(0) * (1 - due / np.maximum(usual, 1e-9))
        more = np.where(due < usual, -closed_out, _level(made, usual) * (due - usual))
        return staying * (made + more), staying * made - gain

    def levels(self) -> Floats:
        """Return the bookings of the whole horizon over those due, as [forms, paths, weekdays]."""
        return _level(self.made[..., -1], self.due[..., -1])


def _level(made: Floats, due: Floats) -> Floats:
    # One booking more keeps the ratio sane where nearly all was closed.
    return np.asarray((made.clip(0) + 1) / (due + 1))


def fit_additive(departures: Departures, event_factor: Floats) -> Additive:
    """Average the departures' gains. `event_factor` is that of each row."""
    rows = np.union1d(latest_flown(departures), np.flatnonzero(~departures.flown))
    seen, paths, checkpoints = departures.among(rows), len(departures.demand), departures.checkpoints
    due = np.einsum("rf,cf->rc", seen.expected, seen.share_to_come(checkpoints)) * event_factor[rows, None]
    # A stretch runs from a checkpoint to the next one, or to the departure.
    gain = -np.diff(seen.net_held, prepend=seen.net_on_hand[:, None])
    made = -np.diff(seen.held, prepend=seen.on_hand[:, None])
    ends = np.append(-1, checkpoints[:-1])
    is_known = np.isfinite(gain) & (seen.flown[:, None] | (ends >= seen.counted_at[:, None]))
    values = np.stack([np.where(is_known, part, 0) for part in (1, gain, made, np.diff(due, prepend=0))])
    latest = np.full((paths, len(checkpoints)), seen.day.min())
    np.maximum.at(latest, seen.path, np.where(is_known, seen.day[:, None], seen.day.min()))
    age = (latest[seen.path] - seen.day[:, None]).clip(0)
    places = seen.path * 7 + weekday_of(seen.day), np.arange(len(rows))
    by_weekday = sparse.csr_array((np.ones(len(rows)), places), shape=(paths * 7, len(rows)))

    def sums(half_life: float) -> Floats:
        weight = 0.5 ** (age / half_life)
        return np.stack([(by_weekday @ (weight * part)).reshape(paths, 7, -1) for part in values])

    whole, recent = (sums(half_life).sum(2, keepdims=True) for half_life in (np.inf, RECENT_HALF_LIFE))
    weekday = sums(WEEKDAY_HALF_LIFE) + OTHER_WEEKDAYS * whole / np.maximum(whole[0], 1)
    count, *totals = np.stack(np.broadcast_arrays(whole, recent, weekday), axis=1)
    means = (total / np.where(count > 0, count, np.nan) for total in totals)
    return Additive(checkpoints, *(mean.cumsum(-1) for mean in means))
