"""The stages of the booking horizon. The fit gives each stage demand of its own, whatever the frames are."""

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.history import History

MOST_STAGES = 16
USUAL_STARTS = np.array([180, 120, 90, 63, 49, 35, 27, 20, 13, 9, 6, 2])
MOST_DEADLINES = 5
THIN = 0.02  # the share of the bookings below which the earliest days get no stage of their own


def stage_starts(history: History) -> Ints:
    """Choose the period on which each stage starts. A history with few periods has a stage for each."""
    days = history.days_prior
    if len(days) <= MOST_STAGES:
        return np.arange(len(days))
    booked = np.bincount(history.frame, history.bookings, len(days))
    usual = np.searchsorted(-days, -USUAL_STARTS).clip(max=len(days) - 1)
    usual = usual[(booked.cumsum() - booked)[usual] >= THIN * booked.sum()]
    deadlines = _deadlines(history)
    is_apart = (abs(days[usual, None] - days[deadlines]) > 1).all(1)
    return np.unique(np.concatenate([[0], usual[is_apart], deadlines]))


def middle_days(days_prior: Floats) -> Floats:
    """Give the days prior halfway through each of the spans that start on these falling days."""
    return np.asarray((days_prior + np.append(days_prior[1:], -1) + 1) / 2)


def _deadlines(history: History) -> Ints:
    """Find the periods from which busy classes are never open, as under advance purchase.

    Passengers rush to meet a deadline, so the step in sales there must not be taken for sell-up.
    """
    periods = len(history.days_prior)
    _, series = np.unique(history.path.astype(np.int64) << 32 | history.fare_class, return_inverse=True)
    end = np.zeros(series.max() + 1, int)
    np.maximum.at(end, series, (history.frame + 1) * (history.exposure > 0))
    ending = np.bincount(end[series], history.bookings, periods + 1)[:periods]
    busiest = np.argsort(-ending, kind="stable")[:MOST_DEADLINES]
    return np.asarray(busiest[ending[busiest] > THIN / 4 * history.bookings.sum()])
