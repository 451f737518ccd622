"""Additive pick-up: the bookings on hand, plus what the path's flown departures gained from that day on.

It has three forms, which average over all of those departures, the recent ones, and those of the same
weekday. Each gain is corrected for the difference in demand that was on offer, so that a closed flight is not
taken for a weak one. With no closures and no events there is no difference.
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
    """Means over flown departures as [forms, paths, weekdays, checkpoints], or NaN where there are none."""

    checkpoints: Floats
    gain: Floats  # in net bookings
    made: Floats  # the bookings that came, counted as the demand is
    due: Floats  # what the classes then open should have taken

    def pickup(self, path: Ints, day: Ints, days_prior: Floats, due: Floats, staying: Floats) -> Floats:
        """Return the net gains [forms, rows] of departures with `due` to come, of which a share stays."""
        place = np.interp(days_prior, self.checkpoints, np.arange(len(self.checkpoints)))
        below, above, weekday = np.floor(place).astype(int), np.ceil(place).astype(int), weekday_of(day)
        gain, made, usual = (
            part[:, path, weekday, below] * (1 - place % 1) + part[:, path, weekday, above] * (place % 1)
            for part in (self.gain, self.made, self.due)
        )
        return np.asarray(gain + staying * _level(made, usual) * (due - usual))

    def levels(self) -> Floats:
        """Return the bookings of the whole horizon over those due, as [forms, paths, weekdays]."""
        return _level(self.made[..., -1], self.due[..., -1])


def _level(made: Floats, due: Floats) -> Floats:
    # A fraction of a booking keeps the ratio sane where nearly all was closed.
    return np.asarray((made.clip(0) + 0.1) / (due + 0.1))


def fit_additive(departures: Departures, event_factor: Floats) -> Additive:
    """Average the gains of the flown departures. `event_factor` is that of each row."""
    rows, paths = latest_flown(departures), len(departures.demand)
    past = departures.among(rows)
    gain, made = past.net_on_hand[:, None] - past.net_held, past.on_hand[:, None] - past.held
    due = np.einsum("rf,cf->rc", past.expected, past.share_to_come(past.checkpoints))
    is_known = np.isfinite(gain)
    values = np.hstack(
        [np.where(is_known, part, 0) for part in (1, gain, made, due * event_factor[rows, None])]
    )
    age = past.day[np.searchsorted(past.path, past.path, "right") - 1] - past.day

    def sums(weight: Floats) -> Floats:
        places = past.path * 7 + weekday_of(past.day), np.arange(len(rows))
        by_weekday = sparse.csr_array((weight, places), shape=(paths * 7, len(rows))) @ values
        return np.asarray(by_weekday.reshape(paths, 7, 4, len(past.checkpoints)))

    whole, recent = (
        sums(weight).sum(1, keepdims=True) for weight in (np.ones(len(rows)), 0.5 ** (age / RECENT_HALF_LIFE))
    )
    others = OTHER_WEEKDAYS * whole / np.maximum(whole[:, :, :1], 1)
    forms = np.stack(np.broadcast_arrays(whole, recent, sums(0.5 ** (age / WEEKDAY_HALF_LIFE)) + others))
    count, *totals = np.moveaxis(forms, 3, 0)
    return Additive(past.checkpoints, *(total / np.where(count > 0, count, np.nan) for total in totals))
