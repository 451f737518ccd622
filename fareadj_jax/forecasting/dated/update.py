"""The bookings to come on a departure, given those on hand.

The start is the posterior mean of a gamma demand factor, by which a departure that is ahead stays ahead. At
each checkpoint, weights learnt from flown departures correct that in two ways: for the pick-up that is usual
from there, and for what being ahead has really meant. So early bookings may come to mean fewer later.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.dated.departures import Departures
from fareadj_jax.forecasting.dated.seasons import Calendar
from fareadj_jax.forecasting.posterior import posterior_factor

FEW_BOOKINGS = 10.0  # being ahead of fewer than about this many says little
LEAST_SHARE = 0.01  # of a path's demand, as the scale of its pick-up where the tables have none


class Standing(NamedTuple):
    """Of some departures, each at some days prior. Demand is at a factor of 1."""

    on_hand: Floats
    usual: Floats  # on hand
    to_come: Floats  # with every class open
    total: Floats  # of the whole horizon
    open_share: Floats  # of the demand to come


class Weights(NamedTuple):
    """What was learnt, by checkpoint and path."""

    usual: Floats  # on hand at a factor of 1, had every class been open
    correction: Floats  # a last axis for the two
    covariance: Floats  # two last axes
    dispersion: Floats  # the variance of the errors, over that of the gamma model


class Pickup(NamedTuple):
    """Net bookings to come."""

    mean: Floats
    variance: Floats


class PickupModel(NamedTuple):
    gamma: Pickup
    regressors: Floats  # [rows, 2]

    def mean(self, correction: Floats) -> Floats:
        return np.asarray(self.gamma.mean + np.einsum("rk,rk->r", self.regressors, correction))


@dataclass(frozen=True)
class Update:
    departures: Departures
    calendar: Calendar
    weights: Weights
    cancels: Flags  # by path: some departure ended with fewer bookings than it once held

    def pickup(self, rows: Ints, days_prior: Floats, on_hand: Floats, *, as_sold: bool = False) -> Pickup:
        """With every class open, or `as_sold` under the closures that these departures went on to have."""
        departures, path = self.departures, self.departures.path[rows]
        days, day = np.unique(departures.day[rows], return_inverse=True)
        factor, doubt = self.calendar.factor(days)[path, day], self.calendar.variance(days)[path, day]
        learnt = self._interpolated(path, days_prior)
        to_come, total = departures.demand_to_come(path, days_prior), departures.demand.sum(1)[path]
        ahead, expected = departures.share_to_come(days_prior), departures.expected[rows]
        usual = learnt.usual * share_of((expected * (1 - ahead)).sum(1), total - to_come)
        open_share = share_of((expected * ahead).sum(1), to_come) if as_sold else np.ones(len(rows))
        standing = Standing(on_hand, usual, to_come, total, open_share)

        cv_squared = self.calendar.cv_squared[path]
        model = pickup_model(standing, factor, cv_squared + doubt)
        sure, higher = (
            pickup_model(standing, factor * np.exp(step), cv_squared) for step in (0, np.sqrt(doubt))
        )
        of_calendar = (higher.mean(learnt.correction) - sure.mean(learnt.correction)) ** 2
        of_weights = np.einsum("rk,rkl,rl->r", model.regressors, learnt.covariance, model.regressors)
        variance = learnt.dispersion * sure.gamma.variance + of_calendar + of_weights
        return Pickup(
            np.maximum(model.mean(learnt.correction), -np.maximum(on_hand, 0) * self.cancels[path]), variance
        )

    def _interpolated(self, path: Ints, days_prior: Floats) -> Weights:
        checkpoints = self.departures.checkpoints
        place = np.interp(days_prior, checkpoints, np.arange(len(checkpoints)))
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)

        def between(part: Floats) -> Floats:
            share = (place - below).reshape(-1, *[1] * (part.ndim - 2))
            return np.asarray(part[below, path] * (1 - share) + part[above, path] * share)

        return Weights(*map(between, self.weights))


class Handover(NamedTuple):
    """Two updates, of which the second takes over as the demand arrives.

    Far out, the calendar's drift is the best guide to the level. But it was fitted to the same departures as
    the weights, and takes credit that is due to bookings on hand. So the second update does without it.
    """

    early: Update
    late: Update

    def pickup(self, rows: Ints, days_prior: Floats, on_hand: Floats, *, as_sold: bool = False) -> Pickup:
        departures = self.early.departures
        path = departures.path[rows]
        share = share_of(departures.demand_to_come(path, days_prior), departures.demand.sum(1)[path])
        both = (update.pickup(rows, days_prior, on_hand, as_sold=as_sold) for update in self)
        return Pickup(*(share * early + (1 - share) * late for early, late in zip(*both, strict=True)))


def share_of(part: Floats, whole: Floats) -> Floats:
    return np.asarray(np.divide(part, whole, out=np.ones(len(whole)), where=whole > 1e-9))


def pickup_model(standing: Standing, factor: Floats, cv_squared: Floats) -> PickupModel:
    on_hand, usual = np.maximum(standing.on_hand, 0), factor * np.maximum(standing.usual, 0)
    exposure = factor * standing.open_share
    pace = posterior_factor(cv_squared, on_hand, usual)
    scale = np.maximum(standing.to_come, LEAST_SHARE * standing.total)
    poisson = pace * exposure * scale
    variance = poisson + poisson**2 * cv_squared / (1 + cv_squared * on_hand)
    size = exposure * np.sqrt(scale * standing.total)
    lead = (on_hand - usual) / (FEW_BOOKINGS + usual)
    return PickupModel(
        Pickup(pace * exposure * standing.to_come, variance), np.stack([size, size * lead], axis=1)
    )
