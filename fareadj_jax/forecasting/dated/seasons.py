"""Each path's demand by date: weekday, trend, season and a level that drifts, fitted to flown departures.

A departure's bookings are negative binomial around what its open classes should have taken, times the
factor. Closures that react to bookings drop out of that likelihood. The log factor is the network's, fitted
to the total of all paths, plus the path's own difference from it, its steps and its events.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.breaks import NO_STEPS, Steps, find_steps
from fareadj_jax.forecasting.dated.departures import TYPICAL_CV, Departures, weekday_of
from fareadj_jax.forecasting.dated.events import EventEffects, fit_events
from fareadj_jax.forecasting.dated.shrinkage import Effects, Evidence, shrunk, without_outliers

YEAR = 365.25
SEASON_NEEDS = 350  # days from the first flown departure to the last
LEVEL, WEEKDAY, TREND, DRIFT, SEASON, PEAKS = range(6)
TYPICAL_SDS = np.array([0.2, 0.15, 0.15, 0.1, 0.1, 0.02])  # of the log factor
SMOOTH_SDS = np.array([2, 0.15, 2, 0.15, 0.1])  # those that a step is tested against: any trend is smooth
SEASON_WAVES, PEAK_WAVES = 4, 26  # a year: the network's season can show a fortnight's peak
DRIFT_DAYS = 120.0  # over which a drift of the level fades to 1 / e
DRIFT_AGES = np.array([0, 14, 28, 49, 77, 112, 161, 224, 308, 420, 560, 730])
CV_SQUARED_SD, LEAST_CV = 0.1, 0.01
ROUNDS, LONGEST_STEP = 6, 1.0


class Terms:
    """What each effect adds to the log factor of a date. All but the level average 0 over the history."""

    def __init__(self, flown_days: Ints, waves: int) -> None:
        self.last, span = int(flown_days.max()), int(np.ptp(flown_days))
        self.trend_days = float(np.sqrt(np.clip(span, 28, YEAR) * YEAR))  # a short trend may be steeper
        self.trend_reach = min(max(span, 1) / 2, YEAR)
        self.waves = np.arange(1, waves + 1) if span >= SEASON_NEEDS else np.zeros(0, int)
        self.ages = DRIFT_AGES[: np.searchsorted(DRIFT_AGES, span) + 1]
        self.drift_root = np.linalg.cholesky(np.exp(-abs(self.ages[:, None] - self.ages) / DRIFT_DAYS))
        by_wave = np.where(self.waves <= SEASON_WAVES, SEASON, PEAKS)
        self.group = np.concatenate(
            [[LEVEL, *[WEEKDAY] * 7, TREND], [DRIFT] * len(self.ages), *[by_wave] * 2]
        )
        self.centre = self._uncentred(flown_days).mean(0) * (self.group != LEVEL)

    def at(self, days: Ints) -> Floats:
        """[days, effects]."""
        return np.asarray(self._uncentred(days) - self.centre)

    def drift_kept(self, days: Ints) -> Floats:
        return np.asarray(np.exp(-np.maximum(days - self.last, 0) / DRIFT_DAYS))

    def _uncentred(self, days: Ints) -> Floats:
        since = days - self.last
        # The trend levels off, after adding at most half of the change that the history saw.
        trend = np.minimum(since, 0) - self.trend_reach * np.expm1(-np.maximum(since, 0) / self.trend_reach)
        knots = np.stack([np.interp(-since, self.ages, one) for one in np.eye(len(self.ages))], axis=1)
        drift = knots @ self.drift_root * self.drift_kept(days)[:, None]
        angle = 2 * np.pi * days[:, None] * self.waves / YEAR
        height = np.where(self.waves <= SEASON_WAVES, 1 / self.waves, 1)
        waves = (height * np.sin(angle), height * np.cos(angle))
        return np.column_stack(
            [np.ones(len(days)), np.eye(7)[weekday_of(days)], trend / self.trend_days, drift, *waves]
        )


class Layer(NamedTuple):
    """The network's effects, or each path's difference from them."""

    terms: Terms
    effects: Effects

    def log_factor(self, days: Ints) -> Floats:
        return np.asarray(self.effects.mean @ self.terms.at(days).T)

    def variance(self, days: Ints) -> Floats:
        """Of the log factor: that of the fit, and that of the drift still to come."""
        covariance = self.effects.covariance
        fitted = covariance.reshape(len(covariance), -1) @ _products(self.terms.at(days)).T
        drift = self.effects.prior_variance[:, self.terms.group == DRIFT][:, :1]
        return np.asarray(fitted + drift * (1 - self.terms.drift_kept(days) ** 2))


@dataclass(frozen=True)
class Calendar:
    """With no flown departure there are no layers, and every factor is 1."""

    scale: Floats  # by path: it makes the network's factor and the steps average 1 over its departures
    cv_squared: Floats  # by path: of a departure's demand around its date's, beyond Poisson
    events: EventEffects
    steps: Steps = NO_STEPS
    layers: tuple[Layer, ...] = ()

    @property
    def has_season(self) -> bool:
        return any(len(layer.terms.waves) for layer in self.layers)

    def without_drift(self) -> "Calendar":
        """The drift then counts as part of each departure's own demand."""
        layers, cv_squared = [], self.cv_squared
        for terms, effects in self.layers:
            kept = terms.group != DRIFT
            cv_squared = cv_squared + effects.prior_variance[:, ~kept][:, 0]
            parts = (
                effects.mean * kept,
                effects.covariance * np.outer(kept, kept),
                effects.prior_variance * kept,
            )
            layers.append(Layer(terms, Effects(*parts)))
        return replace(self, cv_squared=cv_squared, layers=tuple(layers))

    def factor(self, days: Ints) -> Floats:
        """Return the whole factor as [paths, the rising days]."""
        logs = sum(
            (layer.log_factor(days) for layer in self.layers), self.steps.log_factor(len(self.scale), days)
        )
        return np.asarray(self.scale[:, None] * np.exp(logs) * self.event_factor(days))

    def event_factor(self, days: Ints) -> Floats:
        return np.exp(self.events.events.total(self.events.mean, len(self.scale), days))

    def variance(self, days: Ints) -> Floats:
        """Return that of the log factor, as [paths, the rising days]."""
        of_events = self.events.events.total(self.events.variance, len(self.scale), days)
        return sum((layer.variance(days) for layer in self.layers), of_events)

    def weekdays(self) -> Floats:
        """[paths, 7] from Monday, with a mean of 1."""
        own = (layer.effects.mean[:, layer.terms.group == WEEKDAY] for layer in self.layers)
        factor = np.exp(sum(own, np.zeros((len(self.scale), 7))))
        return np.asarray(factor / factor.mean(1, keepdims=True))


def fit_calendar(departures: Departures) -> Calendar:
    paths, events = len(departures.demand), departures.events
    unfitted = EventEffects(events, *np.zeros((2, len(events.day))))
    every_day, day = np.unique(departures.day, return_inverse=True)
    is_usual = events.total(np.ones(len(events.day)), paths, every_day)[departures.path, day] == 0
    is_seen = departures.flown & (departures.due > 0)
    days = np.unique(departures.day[is_seen])
    if not (is_seen & is_usual).any():
        return Calendar(scale=np.ones(paths), cv_squared=np.full(paths, TYPICAL_CV**2), events=unfitted)

    def by_day(values: Floats) -> Floats:
        table = np.zeros((paths, len(days)))
        table[departures.path[is_seen], np.searchsorted(days, departures.day[is_seen])] = values[is_seen]
        return table

    terms = Terms(every_day[np.bincount(day, departures.due) > 0], SEASON_WAVES)
    steps = find_steps(departures, is_usual, every_day, terms.at(every_day) * SMOOTH_SDS[terms.group])
    booked, due = by_day(departures.booked * is_usual), by_day(departures.due * is_usual)
    expected = due * np.exp(steps.log_factor(paths, days))
    scale = _scale(due, expected)
    in_all = booked.sum(0)[None], (expected * scale[:, None]).sum(0)[None]
    network, cv_squared = _fit(Terms(days, PEAK_WAVES), days, *in_all)
    layers: tuple[Layer, ...] = (network,)
    if paths > 1:
        expected *= np.exp(network.log_factor(days))
        scale = _scale(due, expected)
        own, cv_squared = _fit(Terms(days, SEASON_WAVES), days, booked, expected * scale[:, None])
        layers += (own,)
    calendar = Calendar(scale=scale, cv_squared=cv_squared, events=unfitted, steps=steps, layers=layers)
    usual = by_day(departures.due) * calendar.factor(days)
    return replace(calendar, events=fit_events(events, days, by_day(departures.booked), usual, cv_squared))


def _scale(due: Floats, expected: Floats) -> Floats:
    """Return what brings each path's total of `expected` back to that of `due`."""
    return np.asarray(np.divide(due.sum(1), expected.sum(1), out=np.ones(len(due)), where=due.any(1)))


def _fit(terms: Terms, days: Ints, booked: Floats, expected: Floats) -> tuple[Layer, Floats]:
    """Fisher scoring of [series, days], which gives each series' squared cv too."""
    design, effects = terms.at(days), None
    products, size = _products(design) if len(booked) > 1 else None, design.shape[1]
    log_factor, cv_squared = np.zeros_like(booked), np.full(len(booked), TYPICAL_CV**2)
    mean, seen = expected, np.maximum((expected > 0).sum(1), 1)
    error = booked - mean
    for _ in range(ROUNDS):
        damping = 1 / (1 + cv_squared[:, None] * mean)
        weight = mean * damping
        shift = (weight * log_factor + damping * error) @ design
        precision = (design.T * weight) @ design if products is None else weight @ products
        evidence = Evidence(shift, precision.reshape(-1, size, size))
        effects = shrunk(evidence, terms.group, TYPICAL_SDS, effects)
        log_factor += np.clip(effects.mean @ design.T - log_factor, -LONGEST_STEP, LONGEST_STEP)
        mean = expected * np.exp(log_factor)
        error = without_outliers(booked - mean, mean + cv_squared[:, None] * mean**2) * (expected > 0)
        # A fit is closer to its own data than to the next departure's.
        optimism = np.minimum(effects.resolved().sum(1) / seen, 0.9)
        cv_squared = _cv_squared(mean + error, mean, optimism, cv_squared)
    assert effects is not None
    return Layer(terms, effects), cv_squared


def _cv_squared(booked: Floats, mean: Floats, optimism: Floats, earlier: Floats) -> Floats:
    """A step of Fisher scoring, in which a series that says little leans on all of them."""

    def scored(cv_squared: Floats) -> tuple[Floats, Floats]:
        shape, spread = 1 / cv_squared, 1 + cv_squared * mean
        slope = digamma(shape + booked) - digamma(shape) - np.log(spread) + (mean - booked) / (shape + mean)
        precision = (mean / spread) ** 2 / 2
        pull = cv_squared * precision - shape**2 * slope + optimism[:, None] * mean / spread / 2
        return pull.sum(1), precision.sum(1)

    pull, precision = (part.sum() for part in scored(earlier.mean(keepdims=True)[:, None]))
    shared = max((pull + (TYPICAL_CV / CV_SQUARED_SD) ** 2) / (precision + CV_SQUARED_SD**-2), LEAST_CV**2)
    own_pull, own_precision = scored(earlier[:, None])
    leaning = (shared / 2 + CV_SQUARED_SD / 10) ** -2
    return np.asarray(np.maximum((own_pull + leaning * shared) / (own_precision + leaning), LEAST_CV**2))


def _products(design: Floats) -> Floats:
    """Each row's outer product with itself, flat, so that one matrix product serves every series."""
    return (design[:, :, None] * design[:, None]).reshape(len(design), -1)
