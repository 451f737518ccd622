"""Learning the update's weights, by a regression on the flown departures at each checkpoint."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.departures import Departures
from fareadj_jax.forecasting.dated.seasons import Calendar
from fareadj_jax.forecasting.dated.shrinkage import Evidence, posterior, shrunk, without_outliers
from fareadj_jax.forecasting.dated.update import Handover, Standing, Update, Weights, pickup_model, share_of

HALF_LIVES = (896.0, 448.0, 224.0, 112.0, 56.0, 28.0, 14.0)  # days
NETWORK_SDS, PATH_SDS = np.array([0.15, 0.7]), np.array([0.1, 0.3])  # of the two corrections, before any data
NETWORK_DEPARTURES, PATH_DEPARTURES = 3.0, 10.0  # at which the errors seen count for half
ROUNDS = 3
# Many paths learn from each other, so to save time each brings only its latest departures.
LATEST_OF_A_PATH, LATEST_OF_ALL = 42, 50_000
TRIAL_PATHS, TRIAL_DATES = 32, 365  # the busiest and the latest, on which the half-lives are tried


class _Lesson(NamedTuple):
    """Of one checkpoint. The last two are by row, and scaled to errors with a variance of 1."""

    weights: Weights
    regressors: Floats
    gamma_error: Floats


def fit_update(departures: Departures, calendar: Calendar, half_life: float) -> Handover:
    early, late = (_fit(departures, each, half_life) for each in (calendar, calendar.without_drift()))
    return Handover(early=early, late=late)


def _fit(departures: Departures, calendar: Calendar, half_life: float) -> Update:
    flown = np.flatnonzero(departures.flown)
    past = _Past(departures, calendar, latest_flown(departures), half_life)
    learnt = [past.lesson(number).weights for number in range(len(departures.checkpoints))]
    weights = Weights(*map(np.stack, zip(*learnt, strict=True)))
    fell = (departures.held[flown] > departures.on_hand[flown, None] + 0.01).any(1)
    cancels = np.bincount(departures.path[flown], fell, len(departures.demand)) > 0
    return Update(departures, calendar, weights, cancels)


def latest_flown(departures: Departures) -> Ints:
    flown = np.flatnonzero(departures.flown)
    path = departures.path[flown]
    later = np.searchsorted(path, path, side="right") - np.arange(len(path))
    return np.asarray(flown[later <= max(LATEST_OF_A_PATH, LATEST_OF_ALL // len(departures.demand))])


def pooled_dispersion(
    path: Ints, error: Floats, variance: Floats, weight: Floats | float, paths: int
) -> Floats:
    """Each path's squared errors over their `variance`, shrunk toward the network's and that toward 1."""
    # A departure with almost no variance says almost nothing about the size of the errors.
    telling = weight / (variance + 0.5)
    seen, squares = (np.bincount(path, telling * part, paths) for part in (variance, error**2))
    shared = (squares.sum() + NETWORK_DEPARTURES) / (seen.sum() + NETWORK_DEPARTURES)
    return np.asarray((squares + PATH_DEPARTURES * shared) / (seen + PATH_DEPARTURES))


def best_half_life(departures: Departures, calendar: Calendar) -> float:
    """Average the half-lives, by how well the weights known at each checkpoint foretold the pick-up."""
    busiest = np.argsort(-departures.demand.sum(1), kind="stable")[:TRIAL_PATHS]
    rows = np.flatnonzero(departures.flown & np.isin(departures.path, busiest))
    calendar = calendar.without_drift()
    days, day = np.unique(departures.day[rows], return_inverse=True)
    age = days[-TRIAL_DATES:, None] - days
    decays = [0.5 ** (np.maximum(age, 0) / half_life) for half_life in HALF_LIVES]
    past, gains = _Past(departures, calendar, rows, HALF_LIVES[0]), np.zeros(len(HALF_LIVES))
    for number, days_prior in enumerate(departures.checkpoints):
        _, regressors, error = past.lesson(number)
        by_day = _summed(regressors, regressors, error, day, len(days))
        sums = np.column_stack([by_day.shift, by_day.precision.reshape(-1, 4)]).T.copy()
        tried = Evidence(*(part[-TRIAL_DATES:] for part in by_day))
        for k, (half_life, decay) in enumerate(zip(HALF_LIVES, decays, strict=True)):
            # Weights count from the latest departure that had flown by then.
            weight = decay * (age >= max(days_prior, 1)) * 2 ** min(days_prior / half_life, 500)
            known = np.einsum("ab,kb->ak", weight, sums)  # too small to be worth the threads of a matmul
            guess = posterior(Evidence(known[:, :2], known[:, 2:].reshape(-1, 2, 2)), NETWORK_SDS**2).mean
            gains[k] += (guess * (2 * tried.shift - np.einsum("dkl,dl->dk", tried.precision, guess))).sum()
    # The checkpoints share their departures, so together they count as one test.
    belief = softmax(gains / 2 / len(departures.checkpoints))
    return float(np.exp(belief @ np.log(HALF_LIVES)))


class _Past:
    def __init__(self, departures: Departures, calendar: Calendar, rows: Ints, half_life: float) -> None:
        self.departures, self.rows, self.cv_squared = departures, rows, calendar.cv_squared
        self.path, self.expected = departures.path[rows], departures.expected[rows]
        self.whole, day = self.expected.sum(1, dtype=float), departures.day[rows]
        days, place = np.unique(day, return_inverse=True)
        self.factor = calendar.factor(days)[self.path, place]
        latest = np.full(len(departures.demand), day.min(initial=0))
        np.maximum.at(latest, self.path, day)
        self.recency = 0.5 ** ((latest[self.path] - day) / half_life)

    def lesson(self, checkpoint: int) -> _Lesson:
        departures, path, factor = self.departures, self.path, self.factor
        held = departures.held[self.rows, checkpoint].astype(float)
        is_known, held = np.isfinite(held), np.nan_to_num(held)
        ahead = departures.share_to_come(departures.checkpoints[[checkpoint]])[0]
        total, to_come = departures.demand.sum(1), departures.demand @ ahead
        passed, still_expected = total - to_come, self.expected @ ahead
        was_open = share_of(np.maximum(self.whole - still_expected, 0), passed[path])
        # The tables count as one more departure, and the weights are those of the negative binomial.
        trust = self.recency * is_known / (1 + (self.cv_squared * passed)[path] * factor * was_open)
        prior = 1 / (1 + self.cv_squared * passed)
        usual = (self._by_path(trust * held) + prior * passed) / (
            self._by_path(trust * factor * was_open) + prior
        )
        open_share = share_of(still_expected, to_come[path]) * is_known
        standing = Standing(held, usual[path] * was_open, to_come[path], total[path], open_share)
        model = pickup_model(standing, factor, self.cv_squared[path])
        error = (departures.on_hand[self.rows] - held - model.gamma.mean) * is_known
        return self._regress(model.regressors, error, model.gamma.variance, self.recency * is_known, usual)

    def _regress(
        self, regressors: Floats, gamma_error: Floats, variance: Floats, weight: Floats, usual: Floats
    ) -> _Lesson:
        """The network's corrections, each path's difference from them, and the size of the errors left."""
        path, paths = self.path, len(usual)
        inverse = np.divide(1, variance, out=np.zeros(len(path)), where=variance > 0)
        weighted = regressors * (weight * inverse)[:, None]

        def dispersion_of(error: Floats) -> Floats:
            return pooled_dispersion(path, error, variance, weight, paths)

        tamed, dispersion, own = gamma_error, dispersion_of(gamma_error), None
        for _ in range(ROUNDS):
            shift, precision = _summed(weighted / dispersion[path, None], regressors, tamed, path, paths)
            network = posterior(Evidence(shift.sum(0)[None], precision.sum(0)[None]), NETWORK_SDS**2)
            left = Evidence(shift - precision @ network.mean[0], precision)
            own = shrunk(left, np.arange(2), PATH_SDS, own)
            correction = network.mean + own.mean
            explained = np.einsum("rk,rk->r", regressors, correction[path])
            error = without_outliers(gamma_error - explained, np.maximum(dispersion, 1)[path] * variance)
            tamed, dispersion = explained + error, dispersion_of(error)
        assert own is not None
        scale = np.sqrt(inverse / dispersion[path])
        weights = Weights(usual, correction, network.covariance + own.covariance, dispersion)
        return _Lesson(weights, regressors * scale[:, None], tamed * scale)

    def _by_path(self, values: Floats) -> Floats:
        return np.bincount(self.path, values, len(self.cv_squared)).astype(float)


def _summed(weighted: Floats, regressors: Floats, error: Floats, series: Ints, count: int) -> Evidence:
    """The normal equations of each series."""
    sums = [[np.bincount(series, a * b, count) for b in (error, *regressors.T)] for a in weighted.T]
    table = np.moveaxis(np.array(sums, float), -1, 0)
    return Evidence(table[..., 0], table[..., 1:])
