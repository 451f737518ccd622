"""Borrowing strength: the prior for each path's sell-up curve, learnt from the other paths.

A curve is log(beta * base fare) at the knots. It is the network's curve plus the path's own level, trend
and wiggle, all normal. Their sizes maximise the marginal likelihood, so beta varies between paths and over
the horizon only as far as the bookings show.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fareadj_jax.base.arrays import Floats, compiled
from fareadj_jax.demand.willingness import beta_of
from fareadj_jax.forecasting.minimise import minimise

MOST_KNOTS = 16
ASSUMED_FRAT5 = 2.0  # before any data
ASSUMED_CURVE = math.log(beta_of(ASSUMED_FRAT5, base_fare=1.0))
NETWORK_LEVEL_SD = 1.5
# The sds of a path's level, trend and wiggle and of the network's trend and wiggle, before any data.
TYPICAL_SDS, LOG_SD_SD = np.array([0.3, 0.1, 0.05, 0.3, 0.1]), 1.5
LEAST_SD = 0.01
# Differences between paths that are smaller than their own errors cannot be ruled out, though on thin
# paths the normal approximation would claim to. So the level's sd is at least this share of those errors.
UNRESOLVED = 0.6
# A few paths are unlike the rest, and clear evidence of that must not be averaged away.
ODD_SHARE, ODD_SDS = 0.01, np.array([0.7, 0.7, 0.2])
SAMPLE = 256  # paths, which are plenty for five sds


class Belief(NamedTuple):
    """A normal distribution of each path's curve."""

    mean: Floats  # [paths, knots]
    covariance: Floats  # [paths, knots, knots]


class Evidence(NamedTuple):
    """Each path's log-likelihood of a curve c, as `shift @ c - c @ precision @ c / 2`."""

    shift: Floats
    precision: Floats


def knot_weights(frames: int) -> Floats:
    """[frames, knots]: each frame is a knot, or lies between two when there are many."""
    knots = min(frames, MOST_KNOTS)
    distance = np.abs(np.linspace(0, knots - 1, frames)[:, None] - np.arange(knots))
    return np.asarray(np.maximum(1 - distance, 0))


def vague_belief(paths: int, knots: int) -> Belief:
    covariance = np.tensordot(np.array([1.0, 0.7, 0.2]) ** 2, _patterns(knots), 1)
    return Belief(np.full((paths, knots), ASSUMED_CURVE), np.tile(covariance, (paths, 1, 1)))


def pool(evidence: Evidence) -> Belief:
    """For each path, what all the others say. A path with no evidence gets the network's curve."""
    shift, precision = evidence
    patterns = _patterns(shift.shape[1])
    shift = shift - precision.sum(2) * ASSUMED_CURVE
    between, network = (np.asarray(part) for part in _covariances(_log_sds(shift, precision), patterns))
    own = precision.sum((1, 2))
    unresolved = (
        min(UNRESOLVED / math.sqrt(np.median(own[own > 0])), TYPICAL_SDS[0]) if (own > 0).any() else 0
    )
    between = between + max(unresolved**2 - between.min(), 0)
    damping = np.linalg.inv(np.eye(len(network)) + precision @ between)
    weight, pull = damping @ precision, _times(damping, shift)
    uncertainty = np.linalg.inv(np.linalg.inv(network) + weight.sum(0) - weight)
    mean, usual = _times(uncertainty, pull.sum(0) - pull), between + uncertainty

    odd = np.tensordot(ODD_SDS**2, patterns, 1)
    surprise = shift - _times(precision, mean)
    log_odds = _log_evidence(surprise, precision, usual + odd) - _log_evidence(surprise, precision, usual)
    oddness = 1 / (1 + (1 / ODD_SHARE - 1) * np.exp(-np.maximum(log_odds, -100)))
    return Belief(mean + ASSUMED_CURVE, usual + oddness[:, None, None] * odd)


def _patterns(knots: int) -> Floats:
    """The covariances of a level, of a trend from the first frame to the last, and of a wiggle."""
    time = np.linspace(-0.5, 0.5, knots) * (knots > 1)
    wiggle = np.exp(-4 * np.abs(time[:, None] - time))
    return np.stack([np.ones((knots, knots)), np.outer(time, time), wiggle])


def _covariances(log_sds: Array, patterns: Floats | Array) -> tuple[Array, Array]:
    """Of a path's curve around the network's, and of that around the assumed one."""
    variance = jnp.exp(2 * log_sds) + LEAST_SD**2
    network = NETWORK_LEVEL_SD**2 * patterns[0] + jnp.tensordot(variance[3:], patterns[1:], 1)
    return jnp.tensordot(variance[:3], patterns, 1), network


def _log_sds(shift: Floats, precision: Floats) -> Array:
    informed = np.flatnonzero(precision.any((1, 2)))
    sample = informed[np.linspace(0, len(informed) - 1, min(len(informed), SAMPLE)).astype(int)]
    padding = [(0, SAMPLE - len(sample)), (0, 0), (0, 0)]
    # With a square root of each precision, the fit needs only symmetric factorisations.
    values, vectors = np.linalg.eigh(precision[sample])
    lengths = np.sqrt(np.maximum(values, 1e-12))
    seen = np.where(values > 1e-9, _times(vectors.mT, shift[sample]) / lengths, 0)
    roots = np.pad(vectors.mT * lengths[..., None], padding)
    return _most_likely_sds(np.pad(seen, padding[:2]), roots, _patterns(shift.shape[1]))


@compiled()
def _most_likely_sds(seen: Floats, roots: Floats, patterns: Floats) -> Array:
    """`seen` is `roots @ curve` plus standard normal noise. The network's curve is integrated out."""
    identity = jnp.eye(seen.shape[1])

    def objective(log_sds: Array) -> Array:
        between, network = _covariances(log_sds, patterns)
        inverse, log_determinant = _invert(identity[None] + roots @ between[None] @ roots.mT)
        scaled = (inverse * seen[:, None]).sum(2)
        pull, weight = (roots * scaled[..., None]).sum((0, 1)), (roots.mT @ inverse @ roots).sum(0)
        shared = identity + network @ weight
        misfit = (seen * scaled).sum() - pull @ jnp.linalg.solve(shared, network @ pull)
        unusual = (((log_sds - np.log(TYPICAL_SDS)) / LOG_SD_SD) ** 2).sum()
        return jnp.asarray(misfit + log_determinant.sum() + jnp.linalg.slogdet(shared)[1] + unusual) / 2

    return minimise(objective, jnp.log(TYPICAL_SDS), 0.02, 60)


def _invert(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of positive definite matrices."""
    factor = jnp.linalg.cholesky(matrices)
    root = jnp.linalg.inv(factor)
    return root.mT @ root, 2 * jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum(1)


def _log_evidence(surprise: Floats, precision: Floats, covariance: Floats) -> Floats:
    """The log marginal likelihood under a prior's covariance, up to a constant of the path."""
    inflated = np.eye(surprise.shape[1]) + covariance @ precision
    moved = np.linalg.solve(inflated, covariance @ surprise[..., None])[..., 0]
    return np.asarray(((surprise * moved).sum(1) - np.linalg.slogdet(inflated)[1]) / 2)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(matrices @ vectors[..., None])[..., 0]
