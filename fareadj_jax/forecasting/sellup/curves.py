"""The forms of a sell-up curve.

Beta is constant on each *step* of fares. An exponential curve has one step, and a free one has a step from
each class to the next. log(beta * base fare) is interpolated between knots over the frames. A free curve also
has knots over the ratio of the fare to the base fare, which ladders of different lengths have in common.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.demand.willingness import log_share_willing
from fareadj_jax.forecasting.history import History

FORMS = ("exponential", "free")
FRAME_KNOTS, FREE_FRAME_KNOTS, FARE_KNOTS = 16, 5, 8
STEPS = 12  # on a longer ladder, neighbouring classes share one
ENDLESS = 1e30


@dataclass(frozen=True)
class Curves:
    """A curve's knots are ordered by fare and then by frame."""

    by_frame: Floats  # [frames, frame knots]
    by_step: Floats  # [paths, steps, fare knots]
    edges: Floats  # [paths, steps + 1]: rising fares, of which the first and last are endless

    @property
    def shape(self) -> tuple[int, int]:
        return self.by_step.shape[2], self.by_frame.shape[1]

    def weights(self, paths: Ints, frames: Ints) -> Floats:
        """[paths, steps, frames, knots], for each path's own frames."""
        outer = self.by_step[paths, :, None, :, None] * self.by_frame[frames][:, None, :, None]
        return outer.reshape(*outer.shape[:3], -1)

    def at(self, knots: Floats, paths: Ints) -> Floats:
        """[paths, frames, steps], from the values at these paths' knots."""
        return np.asarray((self.by_step[paths] @ knots.reshape(-1, *self.shape) @ self.by_frame.T).mT)

    def covariance_at(self, covariance: Floats, paths: Ints) -> Floats:
        """[paths, frames, steps, steps], from that of the knots."""
        split, by_step = covariance.reshape(-1, *self.shape, *self.shape), self.by_step[paths, None]
        in_frame = np.einsum("fk,pakbl,fl->pfab", self.by_frame, split, self.by_frame, optimize=True)
        return np.asarray(by_step @ in_frame @ by_step.mT)


def knot_weights(count: int, most: int = FRAME_KNOTS) -> Floats:
    """[count, knots]: each is a knot, or lies between two when there are many."""
    knots = min(count, most)
    distance = np.abs(np.linspace(0, knots - 1, count)[:, None] - np.arange(knots))
    return np.asarray(np.maximum(1 - distance, 0))


def rise_within(low: Any, high: Any, start: Any, end: Any) -> Any:
    """How much of the way from one fare to another lies on a step."""
    return end.clip(low, high) - start.clip(low, high)


def lifts(beta: Floats, edges: Floats, start: Floats, end: Floats) -> Floats:
    """[..., steps]: each step's part in the log of the share who go from one fare to another."""
    return log_share_willing(
        beta, rise_within(edges[..., :-1], edges[..., 1:], start[..., None], end[..., None])
    )


def halving_rise(beta: Floats, edges: Floats, start: Floats) -> Floats:
    """The rise in fare that half would pay."""
    lost = -np.maximum(lifts(beta, edges, start, np.array(ENDLESS)), -1)
    return np.asarray((np.clip(np.log(2) - (lost.cumsum(-1) - lost), 0, lost) / beta).sum(-1))


def exponential_curves(history: History) -> Curves:
    paths = len(history.departures)
    edges = np.tile([-ENDLESS, ENDLESS], (paths, 1))
    return Curves(knot_weights(len(history.days_prior)), np.ones((paths, 1, 1)), edges)


def free_curves(history: History, base_fare: Floats) -> Curves:
    ladders = _ladders(history, base_fare)
    steps = max(max(map(len, ladders)) - 1, 1)
    edges, middle = np.full((len(ladders), steps + 1), ENDLESS), np.full((len(ladders), steps), np.nan)
    edges[:, 0] = -ENDLESS
    for path, fares in enumerate(ladders):
        edges[path, 1 : len(fares) - 1] = fares[1:-1]
        middle[path, : len(fares) - 1] = np.log(fares[1:] * fares[:-1] / base_fare[path] ** 2) / 2
    known, count = middle[~np.isnan(middle)], min(steps, FARE_KNOTS)
    shares = (np.arange(count) + 0.5) / count
    knots = np.unique(np.quantile(known if len(known) else [0], shares, method="inverted_cdf").round(9))
    by_step = np.stack([np.interp(np.nan_to_num(middle), knots, one) for one in np.eye(len(knots))], -1)
    return Curves(knot_weights(len(history.days_prior), FREE_FRAME_KNOTS), by_step, edges)


def _ladders(history: History, base_fare: Floats) -> list[Floats]:
    """Each path's distinct fares above 0, rising. A class's is its mean over the frames."""
    ladders = [np.zeros(0)] * len(base_fare)
    for block in history.blocks:
        fare = history.over_block(block, history.fare, 0)
        means = fare.sum(1) / np.maximum((fare > 0).sum(1), 1)
        for path, own in zip(block.paths, means, strict=True):
            fares = np.unique(own[own > 0]) if own.any() else base_fare[path, None]
            ladders[path] = fares[
                np.linspace(0, len(fares) - 1, min(len(fares), STEPS + 1)).round().astype(int)
            ]
    return ladders
