"""How each candidate would have done on departures that have since flown, and the blend that follows.

Everything is fitted again as of a few past days, and forecasts the departures after them under the closures
that those went on to have. At each horizon, the blend's weights are their posterior mean over a grid, where
the errors are Laplace and the prior favours the model.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from fareadj_jax.base.arrays import Floats
from fareadj_jax.forecasting.dated.additive import FORMS
from fareadj_jax.forecasting.dated.candidates import Candidates
from fareadj_jax.forecasting.dated.departures import Departures
from fareadj_jax.forecasting.dated.seasons import fit_calendar

TRIAL_AGES = np.array([7, 14, 28, 56, 112])  # days before the history's end, if it is long enough
OLDEST_SHARE = 0.6  # of a shorter history, which the oldest trial forecasts
FEWEST_DATES = 4  # flown before a trial
MOST_PATHS = 32
HORIZONS = np.array([0, 3, 7, 14, 28, 56, 112])
HORIZON_SD = 0.4  # in log days: how far a forecast counts toward the weights of other horizons
# The forecasts of one trial share more of their errors the further ahead they are, and so are worth less.
NEAREST_WORTH, HALF_WORTH_DAYS = 2.0, 10.0
# These are the odds of the model alone against pick-up alone, which knows less of a date that is far off.
MODEL_LOG_ODDS = 1 + 3 * HORIZONS[:, None] / 28
UNUSED_LOG_ODDS = 2.0  # of a weight of 0 against any other, so that a poor candidate gets none
VARIANCE_WORTH, WILDEST_SDS = 60.0, 4.0  # the errors at which the backtest's variance counts for half
GRID = np.array([tenths for tenths in product(range(11), repeat=1 + FORMS) if sum(tenths) == 10]) / 10


class Blend(NamedTuple):
    """What the backtest has taught, at each of the `HORIZONS`."""

    weights: Floats  # [horizons, candidates]
    dispersion: Floats  # the variance of the blend's errors, over that which the model gives

    def weights_at(self, days_prior: Floats) -> Floats:
        """Return the weights as [candidates, len(days_prior)]."""
        return np.stack([np.interp(days_prior, HORIZONS, each) for each in self.weights.T])

    def fading(self) -> "Blend":
        """Leave the furthest horizon to the model, as pick-up knows nothing of a season."""
        return self._replace(weights=np.vstack([self.weights[:-1], MODEL_ALONE.weights[-1:]]))

    def sd(self, days_prior: Floats, variance: Floats) -> Floats:
        return np.asarray(np.sqrt(variance * np.interp(days_prior, HORIZONS, self.dispersion)))


MODEL_ALONE = Blend(weights=np.eye(1 + FORMS)[[0] * len(HORIZONS)], dispersion=np.ones(len(HORIZONS)))


class Backtest(NamedTuple):
    """A row for each forecast. All bookings are net."""

    days_prior: Floats
    actual: Floats
    final: Floats  # the blend's
    final_sd: Floats
    model: Floats  # the model's alone
    additive: Floats  # the bookings on hand and the path's mean pick-up from there
    pickup_weight: Floats  # of all the forms of pick-up in the blend


class _Trial(NamedTuple):
    days_prior: Floats
    actual: Floats
    additive: Floats
    variance: Floats
    candidates: Floats  # [rows, candidates]


def backtest(departures: Departures, half_life: float) -> tuple[Backtest | None, Blend]:
    """Test the candidates, and learn their blend. There is no test if too few departures have flown."""
    flown = departures.among(np.flatnonzero(departures.flown))
    if not len(flown.path):
        return None, MODEL_ALONE
    # Paths from the busiest to the thinnest stand for all, so that the time does not grow with the network.
    paths = np.unique(flown.path)
    by_demand = paths[np.argsort(-flown.demand.sum(1)[paths], kind="stable")]
    flown = flown.of_paths(np.sort(by_demand[:: -(-len(paths) // MOST_PATHS)]))
    shortening = min(OLDEST_SHARE * np.ptp(flown.day) / TRIAL_AGES[-1], 1)
    ages = np.unique(np.rint(TRIAL_AGES * shortening ** np.linspace(0.5, 1, len(TRIAL_AGES))).astype(int))
    trials = (_trial(flown, int(flown.day.max() - age), half_life) for age in ages)
    if not (made := [trial for trial in trials if trial is not None]):
        return None, MODEL_ALONE
    tried = _Trial(*map(np.concatenate, zip(*made, strict=True)))
    blend = _learnt_blend(tried)
    weights = blend.weights_at(tried.days_prior)
    tested = Backtest(
        days_prior=tried.days_prior,
        actual=tried.actual,
        final=(weights * tried.candidates.T).sum(0),
        final_sd=blend.sd(tried.days_prior, tried.variance),
        model=tried.candidates[:, 0],
        additive=tried.additive,
        pickup_weight=1 - weights[0],
    )
    return tested, blend


def _trial(departures: Departures, today: int, half_life: float) -> _Trial | None:
    """Forecast each departure from `today` on, from its last checkpoint before that day."""
    ahead, flown = departures.day - today, departures.day < today
    checkpoint = np.searchsorted(departures.checkpoints, ahead).clip(max=len(departures.checkpoints) - 1)
    counted_at, each = departures.checkpoints[checkpoint], np.arange(len(ahead))
    held, net_held = departures.held[each, checkpoint], departures.net_held[each, checkpoint]
    is_counted = np.isfinite(held) & (counted_at >= ahead)
    is_counted &= departures.has_curve | (departures.hazards is None)  # or else its net counts are estimates
    rows = np.flatnonzero(~flown & is_counted & np.isin(departures.path, departures.path[flown]))
    if not len(rows) or len(np.unique(departures.day[flown])) < FEWEST_DATES:
        return None
    needed = slice(checkpoint[rows].max() + 1)
    then = replace(
        departures,
        flown=flown,
        counted_at=np.where(flown, departures.counted_at, counted_at),
        on_hand=np.where(flown, departures.on_hand, held),
        net_on_hand=np.where(flown, departures.net_on_hand, net_held),
        booked=departures.booked * flown,
        due=departures.due * flown,
        checkpoints=departures.checkpoints[needed],
        held=departures.held[:, needed],
        net_held=departures.net_held[:, needed],
    )
    finals = Candidates(then, fit_calendar(then), half_life).finals(rows, then.expected[rows], as_sold=True)
    return _Trial(
        days_prior=counted_at[rows],
        actual=departures.net_on_hand[rows],
        additive=finals.additive,
        variance=finals.variance,
        candidates=finals.candidates.T,
    )


def _learnt_blend(tried: _Trial) -> Blend:
    # A horizon beyond those tried takes the weights of the furthest.
    horizons = HORIZONS.clip(tried.days_prior.min(), tried.days_prior.max())
    apart = np.log((tried.days_prior + 2) / (horizons[:, None] + 2)) / HORIZON_SD
    worth = np.exp(-(apart**2) / 2) * NEAREST_WORTH / (1 + tried.days_prior / HALF_WORTH_DAYS)
    errors = (tried.candidates - tried.actual[:, None]) / np.sqrt(tried.variance + 1)[:, None]
    losses = np.einsum("hr,gr->hg", worth, abs(np.einsum("gc,rc->gr", GRID, errors))) + 1e-6
    log_prior = MODEL_LOG_ODDS * GRID[:, 0] + UNUSED_LOG_ODDS * (GRID == 0).sum(1)
    weights = softmax(log_prior - worth.sum(1)[:, None] * np.log(losses), axis=1) @ GRID
    squares = np.minimum(np.einsum("hc,rc->hr", weights, errors) ** 2, WILDEST_SDS**2)
    seen, due = ((worth * part).sum(1) for part in (squares, tried.variance / (tried.variance + 1)))
    return Blend(weights=weights, dispersion=(seen + VARIANCE_WORTH) / (due + VARIANCE_WORTH))
