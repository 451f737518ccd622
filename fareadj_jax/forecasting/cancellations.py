"""Cancellation rates by path and frame, and no-show rates by path, pooled as far as the counts are thin.

At a constant hazard h, a period loses the share `1 - exp(-h)` of the bookings held at its start, and the
share `1 - (1 - exp(-h)) / h` of those made evenly through it. That gives the time for which bookings were at
risk. A frame's hazard is its cancellations over the time at risk in its periods, which are days if the
records have them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, gammaln, softmax

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.posterior import posterior_factor

HIGHEST_RATE = 0.99
HIGHEST_HAZARD = -np.log1p(-HIGHEST_RATE)
SPREADS = np.geomspace(0.02, 4, 16)  # the cvs of rates about their mean, equally likely before any data
SLOPES = np.linspace(-0.5, 0.5, 51)  # of the log daily hazard in the root of the days left, likewise
CONSPICUOUS = 20  # losses expected, at which having none is not put down to chance
EM_STEPS, EM_TOLERANCE = 500, 1e-7


class Flows(NamedTuple):
    """A row for each departure of each path, over all its classes."""

    path: Ints
    made: Floats  # [rows, periods]: all bookings, also those that later cancel
    lost: Floats  # [rows, periods]: cancellations, whenever the bookings were made
    lost_old: Floats  # [rows, periods]: those of them that were made in earlier frames, or NaN
    counted: Flags  # [rows, periods]: the period is over, and these are known
    no_shows: Floats  # NaN where it has not flown, or they are not known

    @property
    def held(self) -> Floats:
        """At the start of each period."""
        net = self.made - self.lost
        return np.asarray(np.maximum(net.cumsum(1) - net, 0))

    def among(self, rows: Flags) -> "Flows":
        return Flows._make(part[rows] for part in self)


class Hazards(NamedTuple):
    """Arrays are [paths, frames]. A hazard is that of the whole frame."""

    mean: Floats
    sd: Floats
    silent: Flags  # by path: it lost nothing where the others' rates would have lost many
    unseen: Flags  # by frame: no booking was seen through it

    @property
    def rate(self) -> Floats:
        return np.asarray(-np.expm1(-self.mean))

    @property
    def rate_se(self) -> Floats:
        return np.asarray(self.sd * np.exp(-self.mean))

    def of_paths(self, paths: Ints) -> "Hazards":
        return Hazards(self.mean[paths], self.sd[paths], self.silent[paths], self.unseen)

    def in_frames(self, first: Ints) -> "Hazards":
        """For longer frames, each of which starts with one of these."""
        mean, sd = (np.add.reduceat(part, first, axis=1) for part in self[:2])
        unseen = np.logical_or.reduceat(self.unseen, first)
        return Hazards(np.minimum(mean, HIGHEST_HAZARD), sd, self.silent, unseen)


def survival(hazard: Floats) -> tuple[Floats, Floats]:
    """The chance of staying to departure, for a booking held now and for one made in each frame.

    `hazard` is [..., frames], of what is left of each frame.
    """
    from_start = hazard[..., ::-1].cumsum(-1)[..., ::-1]
    return np.exp(-from_start[..., 0]), exprel(-hazard) * np.exp(hazard - from_start)


def fit_cancellations(flows: Flows, periods: Floats, frames: Floats, paths: int) -> Hazards:
    """Fit a hazard for each frame. `periods` and `frames` are the days prior on which those start."""
    held, made, lost = (part * flows.counted for part in (flows.held, flows.made, flows.lost))
    first = np.searchsorted(-periods, -frames)
    return _fit(flows.path, held, made, lost, -np.diff(periods, append=-1), first, paths)


def old_losses(flows: Flows, hazards: Hazards) -> tuple[float, float]:
    """The cancellations of bookings held at a frame's start, where that is known, and those expected."""
    is_known = flows.counted & ~np.isnan(flows.lost_old)
    return float(flows.lost_old[is_known].sum()), float(
        (flows.held * hazards.rate[flows.path])[is_known].sum()
    )


def fit_no_shows(flows: Flows, paths: int) -> Hazards | None:
    """As one frame in which nothing is booked. None if no booking is known to have come or not."""
    flown = flows.among(~np.isnan(flows.no_shows))
    held = (flown.made - flown.lost).sum(1, keepdims=True).clip(0)
    if not held.any():
        return None
    absent = flown.no_shows[:, None]
    return _fit(flown.path, held, np.zeros_like(held), absent, np.ones(1), np.zeros(1, int), paths)


def _fit(
    path: Ints, held: Floats, made: Floats, lost: Floats, days: Floats, first: Ints, paths: int
) -> Hazards:
    """The counts are [rows, periods]. The periods last so many `days`, and each frame has a `first` one."""

    def by_path(values: Floats) -> Floats:
        return np.stack([np.bincount(path, column, paths) for column in values.T], axis=1).astype(float)

    def by_frame(values: Floats) -> Floats:
        return np.add.reduceat(values, first, -1)

    length, frame = by_frame(days), np.searchsorted(first, np.arange(len(days)), "right") - 1
    share = days / length[frame]
    count = by_frame(by_path(lost))
    at_risk = by_frame(share * _time_at_risk(by_path(held), by_path(made), by_path(lost)))
    alone = 1 / np.maximum(at_risk, 1)  # the standard error of a hazard of 0
    unseen, has_lost = at_risk.sum(0) == 0, count.any(1)
    if not has_lost.any():
        return Hazards(np.zeros(count.shape), alone, np.zeros(paths, bool), unseen)
    # Cancellations that were never recorded must not pull down the rates of other paths.
    silent = ~has_lost & (at_risk @ _ratio(count.sum(0), at_risk[has_lost].sum(0)) >= CONSPICUOUS)
    at_risk[silent] = 0

    # Parties cancel together, and then a count says less than that of single bookings would.
    own = np.minimum(_ratio(count, at_risk), HIGHEST_HAZARD)[:, frame] * share
    rate, new_rate = -np.expm1(-own)[path], 1 - exprel(-own)[path]
    due = by_frame(held * rate + made * new_rate)
    variance = by_frame(held * rate * (1 - rate) + made * new_rate * (1 - new_rate))
    freedom = 1 - _ratio(due, by_path(due)[path])
    dispersion = max((((by_frame(lost) - due) ** 2).sum() + 1) / ((variance * freedom).sum() + 1), 1)

    mean, sd = _pooled_hazards(count / dispersion, at_risk / dispersion, length)
    mean = np.minimum(mean, HIGHEST_HAZARD) * ~silent[:, None]
    return Hazards(mean, np.where(silent[:, None], alone, sd), silent, unseen)


def _time_at_risk(held: Floats, made: Floats, lost: Floats) -> Floats:
    """In bookings times periods, so that `lost` over it is the hazard. Lost bookings cut it short."""

    def at(hazard: Floats) -> Floats:
        safe = np.maximum(hazard, 1e-6)
        return np.asarray(held * exprel(-safe) + made * (1 - exprel(-safe)) / safe)

    hazard = np.zeros(lost.shape)
    for _ in range(EM_STEPS):
        at_risk, before = at(hazard), hazard
        usual = _ratio(lost.sum(0), at_risk.sum(0))
        # One cancellation's worth of the period's usual hazard, so that a lone loss is not instant.
        hazard = np.minimum(usual * posterior_factor(1.0, lost, usual * at_risk), HIGHEST_HAZARD)
        if abs(hazard - before).max() < EM_TOLERANCE:
            break
    return at(hazard)


class _Pooled(NamedTuple):
    mean: Floats
    cv_squared: Floats  # of its error, were the mean of all known
    leaning: Floats  # from 0 where its own count decides it to 1 where the mean of all does


def _pooled_hazards(count: Floats, at_risk: Floats, length: Floats) -> tuple[Floats, Floats]:
    """A hazard is the network's for the frame, times the path's level, times what is left to the cell."""
    level, shape = np.ones(len(count)), length * _rise(count.sum(0), at_risk.sum(0) * length, length)
    for _ in range(3):
        frames = _pooled(count.sum(0), level @ at_risk * shape)
        paths = _pooled(count.sum(1), at_risk @ (frames.mean * shape))
        level = paths.mean
    usual = np.outer(level, frames.mean * shape)
    cells = _pooled(count.ravel(), (usual * at_risk).ravel())
    left, own_doubt, leaning = (part.reshape(count.shape) for part in cells)
    doubt = own_doubt + leaning**2 * (paths.cv_squared[:, None] + frames.cv_squared + 1 / count.sum())
    # With few paths, those parts count the same cancellations, and pooling cannot be worse than none.
    doubt = np.minimum(doubt, _ratio(np.ones(count.shape), usual * left * at_risk, np.inf))
    return usual * left, usual * left * np.sqrt(doubt)


def _rise(count: Floats, due: Floats, length: Floats) -> Floats:
    """Fit the daily hazard's rise toward departure, so that a thin frame follows its neighbours."""
    root = np.sqrt(length[::-1].cumsum()[::-1] - length / 2)
    logs = SLOPES[:, None] * root
    log_likelihood = logs @ count - count.sum() * np.log(np.exp(logs) @ due)
    return np.asarray(np.exp(root * (softmax(log_likelihood) @ SLOPES)))


def _pooled(count: Floats, due: Floats) -> _Pooled:
    """Each `count / due`, for Poisson counts whose ratios are gamma about one mean with an unknown spread."""
    spread = SPREADS[:, None] ** 2
    weight = 1 / (1 + spread * due * count.sum() / due.sum())
    center = (weight @ count / (weight @ due))[:, None]
    shape, expected = 1 / spread + count, center * due
    leaning = 1 / (1 + spread * expected)
    terms = gammaln(shape) - gammaln(1 / spread) + count * np.log(spread * center) + shape * np.log(leaning)
    # The second term allows for the mean having been fitted too.
    belief = softmax(terms.sum(1) - np.log((expected * leaning).sum(1)) / 2)
    each = center * posterior_factor(spread, count, expected)
    mean = belief @ each
    return _Pooled(mean, belief @ (each**2 / shape + (each - mean) ** 2) / mean**2, belief @ leaning)


def _ratio(part: Floats, whole: Floats, otherwise: float = 0.0) -> Floats:
    return np.asarray(np.divide(part, whole, out=np.full(part.shape, otherwise), where=whole > 0))
