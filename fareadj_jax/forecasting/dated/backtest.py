"""How the forecast for each date would have done on departures that have since flown."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.departures import Departures
from fareadj_jax.forecasting.dated.learning import fit_update
from fareadj_jax.forecasting.dated.seasons import fit_calendar
from fareadj_jax.forecasting.dated.staying import net_final

TRIALS, DAYS_BETWEEN, DAYS_AHEAD = 5, 14, 28
FEWEST_DATES = 4  # flown before a trial


class Backtest(NamedTuple):
    """A row for each forecast. All bookings are net."""

    path: Ints
    days_prior: Floats
    actual: Floats
    final: Floats
    final_sd: Floats
    additive: Floats  # the bookings on hand and the path's mean pick-up from there


def backtest(departures: Departures) -> Backtest | None:
    """Fit again as of some past days, and forecast the next weeks' departures under the closures they had.

    Each is forecast from its last checkpoint before that day. None if too few departures have flown.
    """
    flown = departures.among(np.flatnonzero(departures.flown))
    latest = flown.day.max(initial=0) - DAYS_AHEAD
    trials = [_trial(flown, int(latest) - DAYS_BETWEEN * k) for k in range(TRIALS)]
    made = [trial for trial in trials if trial is not None]
    return Backtest(*map(np.concatenate, zip(*made, strict=True))) if made else None


def _trial(departures: Departures, today: int) -> Backtest | None:
    then, ahead = replace(departures, flown=departures.day < today), departures.day - today
    checkpoint = np.minimum(np.searchsorted(then.checkpoints, ahead), len(then.checkpoints) - 1)
    held = then.held[np.arange(len(ahead)), checkpoint].astype(float)
    is_counted = np.isfinite(held) & (then.checkpoints[checkpoint] >= ahead)
    is_counted &= then.has_curve | (then.hazards is None)  # or else its net counts are only estimates
    has_past = np.isin(then.path, then.path[then.flown])
    rows = np.flatnonzero((ahead >= 1) & (ahead <= DAYS_AHEAD) & is_counted & has_past)
    if not len(rows) or len(np.unique(then.day[then.flown])) < FEWEST_DATES:
        return None
    path, held, days_prior = then.path[rows], held[rows], then.checkpoints[checkpoint[rows]]
    pickup = fit_update(then, fit_calendar(then)).pickup(rows, days_prior, held, as_sold=True)
    final, variance, held = held + pickup.mean, pickup.variance, then.net_held[rows, checkpoint[rows]]
    if then.hazards is not None:
        final, variance = net_final(then, path, days_prior, held, pickup, then.expected[rows])
    past = then.among(np.flatnonzero(then.flown))
    gained = past.net_on_hand[:, None] - past.net_held
    total, count = np.zeros((2, len(then.demand), len(then.checkpoints)))
    np.add.at(total, past.path, np.nan_to_num(gained))
    np.add.at(count, past.path, np.isfinite(gained))
    additive = held + (total / np.maximum(count, 1))[path, checkpoint[rows]]
    return Backtest(path, days_prior, then.net_on_hand[rows], final, np.sqrt(variance), additive)
