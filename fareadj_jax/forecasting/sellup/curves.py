"""Sell-up curves whose beta is constant on each *step* of fares. Fares here are multiples of a base fare.

An estimate of sell-up that is too high closes classes that passengers would have bought, and then nothing
shows the error. One that is too low only leaves things as they were. So the tables trust a fare above the
usual one only as far as the *evidence* goes: the share of the prior's variance that the bookings removed.
"""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.demand.willingness import log_share_willing

# Where the steps of each form of curve start. The first goes on down, and the last goes on up.
FORMS: dict[str, Floats] = {"exponential": np.ones(1), "free": 1.25 ** np.arange(8.0)}
LEAST_TRUST = 0.15  # with no evidence, FRAT5 - 1 is multiplied by this, and buy-down closes hardly anything


def spans(fare: Floats, steps: Floats) -> Floats:
    """Give the part of the way from the base fare to each fare that lies on each step, in a new last axis."""
    least = np.append(-np.inf, np.zeros(len(steps) - 1))
    return np.asarray(np.clip(fare[..., None] - steps, least, np.append(np.diff(steps), np.inf)))


def variance_along(weights: Floats, covariance: Floats) -> Floats:
    return np.asarray(np.einsum("ca,cab,cb->c", weights, covariance, weights).clip(0))


class Exponential(NamedTuple):
    """The one beta that stands for each curve."""

    beta: Floats
    weights: Floats  # [curves, steps]: the derivative of its logarithm by those of the steps' betas
    evidence: Floats

    @property
    def cautious_beta(self) -> Floats:
        return np.asarray(self.beta / np.maximum(self.evidence, LEAST_TRUST))


class Curves(NamedTuple):
    """Some fitted curves. The first axis of every array runs over them, and any other over the steps."""

    steps: Floats  # where they start, which is the same for all curves
    beta: Floats
    covariance: Floats  # of its logarithm
    prior: Floats  # the same, before any data
    usual: Floats  # the mean of the lowest open fare in the history
    spread: Floats  # and its standard deviation
    top: Floats  # the highest fare on sale

    def lifts(self, curve: Ints | slice, fare: Floats) -> Floats:
        """Give each step's part in the log of the buyers at a fare, over those at the usual one."""
        return log_share_willing(
            self.beta[curve], spans(fare, self.steps) - spans(self.usual[curve], self.steps)
        )

    def cautious_share(self, curve: Ints, fare: Floats) -> Floats:
        """Give the buyers at a fare over those at the usual one, as far as each step's evidence goes."""
        evidence = 1 - self.covariance.diagonal(0, 1, 2) / self.prior.diagonal(0, 1, 2)
        lifts = self.lifts(curve, fare)
        return np.asarray(
            np.exp(np.where(lifts < 0, lifts / evidence[curve].clip(LEAST_TRUST), lifts).sum(1))
        )

    def exponential(self) -> Exponential:
        """Average beta over the fares that matter: the usual ones, and on up to where half are lost."""
        lost = (-self.lifts(slice(None), np.full(len(self.usual), 1e9))).clip(max=1)
        halving = (np.clip(np.log(2) - (lost.cumsum(1) - lost), 0, lost) / self.beta).sum(1)
        rise = np.maximum(np.minimum(halving, self.top - self.usual), np.maximum(self.spread, 1e-3))
        length = spans(self.usual + rise, self.steps) - spans(self.usual - self.spread, self.steps)
        drop = (length * self.beta).sum(1)
        weights = length * self.beta / drop[:, None]
        evidence = 1 - variance_along(weights, self.covariance) / variance_along(weights, self.prior)
        return Exponential(beta=drop / length.sum(1), weights=weights, evidence=evidence.clip(0, 1))
