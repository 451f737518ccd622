"""Borrowing strength: the prior for each path's sell-up curve, learnt from the other paths.

The pooled parameters are a curve's log(beta * base fare) at its knots, and the effects on demand. They are
the network's plus the path's own, which vary in a few normal patterns. Their sizes maximise the marginal
likelihood, so beta varies between paths and over the horizon only as far as the bookings show.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fareadj_jax.base.arrays import Floats, compiled
from fareadj_jax.demand.willingness import beta_of
from fareadj_jax.forecasting.minimise import minimise
from fareadj_jax.forecasting.sellup.patterns import Patterns

ASSUMED_FRAT5 = 2.0  # before any data
ASSUMED_CURVE = math.log(beta_of(ASSUMED_FRAT5, base_fare=1.0))
LOG_SD_SD = 1.5
LEAST_SD = 0.01
# Differences between paths that are smaller than their own errors cannot be ruled out, though on thin
# paths the normal approximation would claim to. So the level's sd is at least this share of those errors.
UNRESOLVED = 0.6
# A few paths are unlike the rest, and clear evidence of that must not be averaged away.
ODD_SHARE = 0.01
SAMPLE = 256  # paths, which are plenty for a few sds
FEW_PARAMETERS, SMALL_SAMPLE = 16, 96  # the work grows as the cube of the parameters


class Belief(NamedTuple):
    """A normal distribution of each path's pooled parameters."""

    mean: Floats  # [paths, parameters]
    covariance: Floats  # [paths, parameters, parameters]
    shared: Floats  # the part of the posterior's covariance that comes from the error of the network's


class Evidence(NamedTuple):
    """Each path's log-likelihood of a curve c, as `shift @ c - c @ precision @ c / 2`."""

    shift: Floats
    precision: Floats


def vague_belief(paths: int, patterns: Patterns) -> Belief:
    covariance = np.tile(patterns.covariance(patterns.vague), (paths, 1, 1))
    return Belief(np.tile(ASSUMED_CURVE * patterns.level, (paths, 1)), covariance, 0 * covariance)


def pool(evidence: Evidence, patterns: Patterns) -> Belief:
    """For each path, what all the others say. A path with no evidence gets the network's curve."""
    (shift, precision), level, knots = evidence, patterns.level, patterns.knots
    shift = shift - precision @ level * ASSUMED_CURVE
    log_sds = _log_sds(shift, precision, patterns)
    between, network = (np.asarray(part) for part in _covariances(log_sds, patterns))
    own = precision @ level @ level
    unresolved = (
        min(UNRESOLVED / math.sqrt(np.median(own[own > 0])), patterns.own[0]) if (own > 0).any() else 0
    )
    between = between + max(unresolved**2 - between[:knots, :knots].min(), 0) * patterns.covariances[0]
    damping = np.linalg.inv(np.eye(len(network)) + precision @ between)
    weight, pull = damping @ precision, _times(damping, shift)
    together = np.linalg.inv(network) + weight.sum(0)
    uncertainty = np.linalg.inv(together - weight)
    mean, usual = _times(uncertainty, pull.sum(0) - pull), between + uncertainty

    odd, surprise = patterns.covariance(patterns.odd), shift - _times(precision, mean)
    log_odds = _log_evidence(surprise, precision, usual + odd) - _log_evidence(surprise, precision, usual)
    oddness = 1 / (1 + (1 / ODD_SHARE - 1) * np.exp(-np.maximum(log_odds, -100)))
    shared = damping.mT @ np.linalg.inv(together) @ damping
    return Belief(mean + ASSUMED_CURVE * level, usual + oddness[:, None, None] * odd, shared)


def _covariances(log_sds: Array, patterns: Patterns) -> tuple[Array, Array]:
    """Of a path's parameters around the network's, and of those around the assumed ones.

    The sd of the network's level is not learnt.
    """
    own, network = jnp.split(jnp.exp(2 * log_sds) + LEAST_SD**2, [len(patterns.own)])
    network = jnp.append(patterns.network[0] ** 2, network)
    return jnp.tensordot(own, patterns.covariances, 1), jnp.tensordot(network, patterns.covariances, 1)


def _log_sds(shift: Floats, precision: Floats, patterns: Patterns) -> Array:
    informed = np.flatnonzero(precision.any((1, 2)))
    size = SAMPLE if shift.shape[1] <= FEW_PARAMETERS else SMALL_SAMPLE
    sample = informed[np.linspace(0, len(informed) - 1, min(len(informed), size)).astype(int)]
    padding = [(0, size - len(sample)), (0, 0), (0, 0)]
    # With a square root of each precision, the fit needs only symmetric factorisations.
    values, vectors = np.linalg.eigh(precision[sample])
    lengths = np.sqrt(np.maximum(values, 1e-12))
    seen = np.where(values > 1e-9, _times(vectors.mT, shift[sample]) / lengths, 0)
    roots = np.pad(vectors.mT * lengths[..., None], padding)
    return _most_likely_sds(np.pad(seen, padding[:2]), roots, patterns)


@compiled()
def _most_likely_sds(seen: Floats, roots: Floats, patterns: Patterns) -> Array:
    """`seen` is `roots @ curve` plus standard normal noise. The network's curve is integrated out."""
    identity, typical = jnp.eye(seen.shape[1]), jnp.log(jnp.append(patterns.own, patterns.network[1:]))

    def objective(log_sds: Array) -> Array:
        between, network = _covariances(log_sds, patterns)
        inverse, log_determinant = _invert(identity[None] + roots @ between[None] @ roots.mT)
        scaled = (inverse * seen[:, None]).sum(2)
        pull, weight = (roots * scaled[..., None]).sum((0, 1)), (roots.mT @ inverse @ roots).sum(0)
        shared = identity + network @ weight
        misfit = (seen * scaled).sum() - pull @ jnp.linalg.solve(shared, network @ pull)
        unusual = (((log_sds - typical) / LOG_SD_SD) ** 2).sum()
        return jnp.asarray(misfit + log_determinant.sum() + jnp.linalg.slogdet(shared)[1] + unusual) / 2

    return minimise(objective, typical, 0.02, 60)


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
