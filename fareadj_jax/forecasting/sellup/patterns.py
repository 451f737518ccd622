"""The ways in which the pooled parameters vary: a curve's knots, and then the effects on demand."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.sellup.effects import FARE_LEVEL, SCHEDULE, SEASON, WEEKDAY

# The sds of each pattern: with no pooling, between paths, of the network, and on a path unlike the rest.
LEVEL, TREND, WIGGLE = (1.0, 0.3, 1.5, 0.7), (0.7, 0.1, 0.3, 0.7), (0.2, 0.05, 0.1, 0.2)
BEND, CHANGING_BEND = (0.5, 0.1, 0.5, 0.3), (0.3, 0.05, 0.3, 0.1)
EFFECTS = {
    FARE_LEVEL: (1.0, 0.3, 1.0, 1.0),
    SCHEDULE: (0.7, 0.3, 0.7, 0.5),
    WEEKDAY: (0.2, 0.1, 0.15, 0.2),
    SEASON: (0.25, 0.1, 0.2, 0.25),
}


class Patterns(NamedTuple):
    """The first is the level of the curve. The sds are those before any data."""

    covariances: Floats  # [patterns, parameters, parameters]
    vague: Floats
    own: Floats
    network: Floats
    odd: Floats

    @property
    def level(self) -> Floats:
        """1 for a knot, and 0 for an effect."""
        return np.asarray(self.covariances[0, 0])

    @property
    def knots(self) -> int:
        return int(self.level.sum())

    def covariance(self, sds: Floats) -> Floats:
        return np.tensordot(sds**2, self.covariances, 1)


def patterns_of(fares: int, frames: int, effects: Ints) -> Patterns:
    """For a curve with these numbers of knots, and effects of these kinds."""
    time = np.linspace(-0.5, 0.5, frames) * (frames > 1)
    level, across = np.ones((frames, frames)), np.ones((fares, fares))
    curve = [
        (across, level, LEVEL),
        (across, np.outer(time, time), TREND),
        (across, _fading(frames, 4), WIGGLE),
    ]
    if fares > 1:
        curve += [(_fading(fares, 3), level, BEND), (_fading(fares, 3), _fading(frames, 1), CHANGING_BEND)]
    no_curve, no_effects = np.zeros((fares * frames,) * 2), np.zeros((len(effects),) * 2)
    patterns = [(block_diag(np.kron(by_fare, by_frame), no_effects), sds) for by_fare, by_frame, sds in curve]
    patterns += [
        (block_diag(no_curve, np.diag(effects == kind)), EFFECTS[kind]) for kind in np.unique(effects)
    ]
    covariances, sds = zip(*patterns, strict=True)
    return Patterns(np.stack(covariances), *np.array(sds).T)


def _fading(count: int, rate: float) -> Floats:
    place = np.linspace(0, 1, count)
    return np.asarray(np.exp(-rate * np.abs(place[:, None] - place)))
