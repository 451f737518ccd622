"""Cancellation rates by path and frame, and no-show rates by path, pooled as far as the counts are thin.

At a constant hazard h, a frame loses the share `1 - exp(-h)` of the bookings held at its start, and the share
`1 - (1 - exp(-h)) / h` of those made evenly through it. The estimate is the h at which these add up to the
cancellations seen. So gross bookings times survival give the net bookings, even where the model is not true.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, gammaln, softmax

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.posterior import posterior_factor

HIGHEST_RATE = 0.99
HIGHEST_HAZARD = -np.log1p(-HIGHEST_RATE)
SPREADS = np.geomspace(0.02, 4, 16)  # the cvs of rates about their mean, equally likely before any data
CONSPICUOUS = 20  # losses expected, at which having none is not put down to chance
EM_STEPS, EM_TOLERANCE = 500, 1e-7


class Flows(NamedTuple):
    """A row for each departure of each path, over all its classes."""

    path: Ints
    made: Floats  # [rows, frames]: all bookings, also those that later cancel
    lost: Floats  # [rows, frames]: cancellations, whenever the bookings were made
    lost_old: Floats  # [rows, frames]: those of them that were made in earlier frames, or NaN
    counted: Flags  # [rows, frames]: the frame is over, and these are known
    no_shows: Floats  # NaN where it has not flown, or they are not known

    @property
    def held(self) -> Floats:
        """At the start of each frame."""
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


def fit_cancellations(flows: Flows, days_prior: Floats, paths: int) -> Hazards:
    held, made, lost = (part * flows.counted for part in (flows.held, flows.made, flows.lost))
    return _fit(flows.path, held, made, lost, days_prior - np.append(days_prior[1:], -1), paths)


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
    return _fit(flown.path, held, np.zeros_like(held), flown.no_shows[:, None], np.ones(1), paths)


def _fit(path: Ints, held: Floats, made: Floats, lost: Floats, length: Floats, paths: int) -> Hazards:
    def by_path(values: Floats) -> Floats:
        return np.stack([np.bincount(path, column, paths) for column in values.T], axis=1).astype(float)

    count = by_path(lost)
    at_risk = _time_at_risk(by_path(held), by_path(made), count)
    alone = 1 / np.maximum(at_risk, 1)  # the standard error of a hazard of 0
    unseen, has_lost = at_risk.sum(0) == 0, count.any(1)
    if not has_lost.any():
        return Hazards(np.zeros(count.shape), alone, np.zeros(paths, bool), unseen)
    # Cancellations that were never recorded must not pull down the rates of other paths.
    silent = ~has_lost & (at_risk @ _ratio(count.sum(0), at_risk[has_lost].sum(0)) >= CONSPICUOUS)
    at_risk[silent] = 0

    # Parties cancel together, and then a count says less than that of single bookings would.
    own = np.minimum(_ratio(count, at_risk), HIGHEST_HAZARD)[path]
    rate, new_rate = -np.expm1(-own), 1 - exprel(-own)
    due, variance = held * rate + made * new_rate, held * rate * (1 - rate) + made * new_rate * (1 - new_rate)
    freedom = 1 - _ratio(due, by_path(due)[path])
    dispersion = max((((lost - due) ** 2).sum() + 1) / ((variance * freedom).sum() + 1), 1)

    mean, sd = _pooled_hazards(count / dispersion, at_risk / dispersion, length)
    mean = np.minimum(mean, HIGHEST_HAZARD) * ~silent[:, None]
    return Hazards(mean, np.where(silent[:, None], alone, sd), silent, unseen)


def _time_at_risk(held: Floats, made: Floats, lost: Floats) -> Floats:
    """In bookings times frames, so that `lost` over it is the hazard. Lost bookings cut it short."""

    def at(hazard: Floats) -> Floats:
        safe = np.maximum(hazard, 1e-6)
        return np.asarray(held * exprel(-safe) + made * (1 - exprel(-safe)) / safe)

    hazard = np.zeros(lost.shape)
    for _ in range(EM_STEPS):
        at_risk, before = at(hazard), hazard
        usual = _ratio(lost.sum(0), at_risk.sum(0))
        # One cancellation's worth of the frame's usual hazard, so that a lone loss is not instant.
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
    level = np.ones(len(count))
    for _ in range(3):
        frames = _pooled(count.sum(0), level @ at_risk * length)
        paths = _pooled(count.sum(1), at_risk @ (frames.mean * length))
        level = paths.mean
    usual = np.outer(level, frames.mean * length)
    cells = _pooled(count.ravel(), (usual * at_risk).ravel())
    left, own_doubt, leaning = (part.reshape(count.shape) for part in cells)
    doubt = own_doubt + leaning**2 * (paths.cv_squared[:, None] + frames.cv_squared + 1 / count.sum())
    # With few paths, those parts count the same cancellations, and pooling cannot be worse than none.
    doubt = np.minimum(doubt, _ratio(np.ones(count.shape), usual * left * at_risk, np.inf))
    return usual * left, usual * left * np.sqrt(doubt)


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
