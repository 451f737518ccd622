"""Borrowing strength: the prior for each ladder's coefficients, learnt from the other ladders of its pool.

How far ladders differ is MacKay's fixed point of the marginal likelihood, so beta varies between markets
only as far as their bookings show.
"""

from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.shrinkage import Evidence
from fareadj_jax.forecasting.sellup.terms import Terms

STEPS = 4
TYPICAL_WEIGHT = 1.0  # in ladders seen: how far the spread between them leans on a typical one
# Differences between ladders that are smaller than their own errors cannot be ruled out, though on thin
# ladders the normal approximation would claim to. So the level's sd is at least this share of those errors.
UNRESOLVED = 0.6
ODD_SHARE = 0.01  # of ladders that are unlike the rest, whose evidence of that must not be averaged away


class Prior(NamedTuple):
    """A normal distribution of each ladder's coefficients."""

    mean: Floats
    covariance: Floats
    shared: Floats  # the part of the posterior's covariance that comes from the error of the pool's


class Pools(NamedTuple):
    """What each pool's sample of ladders says. The first axis is the pools."""

    own_variance: Floats  # of a ladder's coefficients about the pool's
    evidence: Evidence  # about the pool's, with their prior

    @classmethod
    def unlearnt(cls, count: int, terms: Terms) -> "Pools":
        precision = np.tile(np.diag(terms.pool_sd**-2), (count, 1, 1))
        return cls(np.tile(terms.own_sd**2, (count, 1)), Evidence(0 * precision[:, 0], precision))

    def learnt(self, evidence: Evidence, pool: Ints, terms: Terms) -> "Pools":
        """Fit the pools to the evidence of ladders, each of which belongs to its `pool`."""
        members = (np.arange(len(self.own_variance))[:, None] == pool).astype(float)
        same_kind, variance = (terms.kind[:, None] == terms.kind).astype(float), self.own_variance
        level = evidence.precision[:, 0, 0]
        least = np.zeros_like(variance)
        for number in np.unique(pool[level > 1]):
            typical = np.median(level[(pool == number) & (level > 1)])
            least[number, 0] = min(UNRESOLVED**2 / typical, terms.own_sd[0] ** 2)

        def added_up(variance: Floats) -> tuple[Evidence, Evidence]:
            each, _ = _about_the_pool(evidence, variance[pool])
            precision = np.tensordot(members, each.precision, 1) + np.diag(terms.pool_sd**-2)
            return each, Evidence(members @ each.shift, precision)

        for _ in range(STEPS):
            each, total = added_up(variance)
            doubt = np.linalg.inv(total.precision)
            own = variance[pool] * (each.shift - _times(each.precision, _times(doubt, total.shift)[pool]))
            seen = each.precision.diagonal(0, 1, 2) - (each.precision @ doubt[pool] * each.precision).sum(2)
            squares, resolved = (members @ part @ same_kind for part in (own**2, variance[pool] * seen))
            variance = (TYPICAL_WEIGHT * terms.own_sd**2 + squares) / (TYPICAL_WEIGHT + resolved.clip(0))
            variance = np.maximum(variance, least)
        return Pools(variance, added_up(variance)[1])

    def prior(self, own: Evidence, pool: Ints, terms: Terms, *, is_in_sample: bool) -> Prior:
        """Give each ladder what all the others say. Its `own` evidence shows only whether it is odd."""
        each, damping = _about_the_pool(own, self.own_variance[pool])
        shift, precision = (part[pool] for part in self.evidence)
        doubt = np.linalg.inv(precision - is_in_sample * each.precision)
        mean = _times(doubt, shift - is_in_sample * each.shift)
        usual = doubt + self.own_variance[pool, None] * np.eye(mean.shape[1])
        odd, surprise = np.diag(terms.odd_sd**2), own._replace(shift=own.shift - _times(own.precision, mean))
        log_odds = _log_marginal(surprise, usual + odd) - _log_marginal(surprise, usual)
        oddness = 1 / (1 + (1 / ODD_SHARE - 1) * np.exp(-np.maximum(log_odds, -100)))
        shared = damping.mT @ np.linalg.inv(precision) @ damping
        return Prior(mean, usual + oddness[:, None, None] * odd, shared)


def own_evidence(mean: Floats, precision: Floats, prior: Prior) -> Evidence:
    """Take the prior back out of each ladder's posterior."""
    before = np.linalg.inv(prior.covariance)
    own = precision - before
    # Pooling sums over the ladders, so each round would multiply any asymmetry from rounding by their number.
    return Evidence(_times(precision, mean) - _times(before, prior.mean), (own + own.mT) / 2)


def _about_the_pool(evidence: Evidence, own_variance: Floats) -> tuple[Evidence, Any]:
    """Blur evidence about ladders by how far they differ from their pool. Give the blurring matrix too."""
    damping = np.linalg.inv(np.eye(own_variance.shape[1]) + evidence.precision * own_variance[:, None])
    return Evidence(_times(damping, evidence.shift), damping @ evidence.precision), damping


def _log_marginal(surprise: Evidence, covariance: Floats) -> Floats:
    """Give the log marginal likelihood under a prior's covariance, up to a constant of the ladder."""
    inflated = np.eye(covariance.shape[1]) + covariance @ surprise.precision
    moved = np.linalg.solve(inflated, covariance @ surprise.shift[..., None])[..., 0]
    return np.asarray(((surprise.shift * moved).sum(1) - np.linalg.slogdet(inflated)[1]) / 2)


def _times(matrices: Any, vectors: Any) -> Any:
    return np.asarray(matrices @ vectors[..., None])[..., 0]
