"""Regressions of many series at once, each shrunk as far as its data are thin."""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints

SAMPLE, SAMPLE_STEPS = 128, 6  # series, which are plenty for a few variances
SHARED_WEIGHT = 3.0  # in effects seen: how far a series' own variances lean on those of all the series
LEAST_SHARE = 0.01  # of a typical variance, so that a series that is unlike the rest can still show it
OUTLIER_SDS, OUTLIER_BOOKINGS = 4.0, 3.0


class Evidence(NamedTuple):
    """Each series' log-likelihood of its effects e, as `shift @ e - e @ precision @ e / 2`."""

    shift: Floats  # [series, effects]
    precision: Floats  # [series, effects, effects]


class Effects(NamedTuple):
    mean: Floats  # [series, effects]
    covariance: Floats  # [series, effects, effects]
    prior_variance: Floats  # [series, effects]

    def resolved(self) -> Floats:
        """For each effect, from 0 where the prior decides it to 1 where the data do."""
        return np.asarray(1 - np.diagonal(self.covariance, axis1=1, axis2=2) / self.prior_variance)


def shrunk(evidence: Evidence, group: Ints, typical_sd: Floats, earlier: Effects | None = None) -> Effects:
    """Normal effects with a mean of 0, and one variance for each `group` of them.

    The variances are MacKay's fixed point of the marginal likelihood, starting from `typical_sd`. They are
    learnt from all the series, and then moved toward what each series' `earlier` effects showed.
    """
    same_group = (group[:, None] == group).astype(float)
    typical = typical_sd[group] ** 2
    step = -(-len(evidence.shift) // SAMPLE)
    sample, shared = Evidence(evidence.shift[::step], evidence.precision[::step]), typical
    for _ in range(SAMPLE_STEPS):
        effects = posterior(sample, shared)
        squares, seen = (part.sum(0) @ same_group for part in (effects.mean**2, effects.resolved()))
        shared = np.maximum((typical + squares) / (1 + seen), LEAST_SHARE * typical)
    if earlier is None or len(evidence.shift) == 1:
        return posterior(evidence, shared)
    squares, seen = (part @ same_group for part in (earlier.mean**2, earlier.resolved()))
    return posterior(evidence, (SHARED_WEIGHT * shared + squares) / (SHARED_WEIGHT + seen))


def posterior(evidence: Evidence, prior_variance: Floats) -> Effects:
    variance = np.broadcast_to(prior_variance, evidence.shift.shape)
    covariance = np.linalg.inv(evidence.precision + np.eye(variance.shape[1]) / variance[:, None])
    return Effects((covariance @ evidence.shift[..., None])[..., 0], np.asarray(covariance, float), variance)


def without_outliers(error: Floats, variance: Floats) -> Floats:
    """Cut back errors that only a glitch or a one-off explains. A few bookings are never an outlier."""
    limit = OUTLIER_SDS * np.sqrt(variance) + OUTLIER_BOOKINGS
    return np.asarray(np.clip(error, -limit, limit))
