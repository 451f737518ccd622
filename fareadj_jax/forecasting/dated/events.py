"""The effects of days that are alike, such as each year's Good Friday.

The calendar is fitted without those days, so they cannot pass for season, trend or drift. What they then
sold against it gives the log effects, by a negative binomial regression. An event has one effect on all its
paths, and each path has its own difference from that. Events that fall on one day multiply together.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints

EVENT_SD, PATH_SD = 0.7, 0.1  # of the log effects, before any data
MOST_ROUNDS, TOLERANCE = 12, 0.01


class Events(NamedTuple):
    """A row for each day of each event on each path that it applies to, past and future."""

    event: Ints
    path: Ints
    day: Ints

    def of_paths(self, paths: Ints) -> "Events":
        """Keep only these rising paths, numbered from 0."""
        path = ragged.find(paths, self.path)
        return Events(event=self.event[path >= 0], path=path[path >= 0], day=self.day[path >= 0])

    def total(self, values: Floats, paths: int, days: Ints) -> Floats:
        """Add up a value of each row as [paths, the rising days]."""
        column = ragged.find(days, self.day)
        totals = np.zeros((paths, len(days)))
        np.add.at(totals, (self.path[column >= 0], column[column >= 0]), values[column >= 0])
        return totals


class EventEffects(NamedTuple):
    """The log effect of each row of the events, and its variance. Both are 0 for one with no past day."""

    events: Events
    mean: Floats
    variance: Floats


def fit_events(events: Events, days: Ints, booked: Floats, usual: Floats, cv_squared: Floats) -> EventEffects:
    """Fit the effects to what was `booked` where the calendar gives `usual`, as [paths, flown days]."""
    column = ragged.find(days, events.day)
    past = np.flatnonzero((column >= 0) & (usual[events.path, column] > 0))
    if not len(past):
        return EventEffects(events, *np.zeros((2, len(events.day))))

    # The effects are those of the events, and then those of each event on each path.
    count = int(events.event.max()) + 1
    pairs, pair = np.unique(events.event * len(usual) + events.path, return_inverse=True)
    own, owner = count + pair, pairs // len(usual)
    cells, cell = np.unique(events.path[past] * len(days) + column[past], return_inverse=True)
    places = np.tile(cell, 2), np.append(events.event[past], own[past])
    design = sparse.csr_array((np.ones(2 * len(past)), places), shape=(len(cells), count + len(pairs)))
    booked, usual, cv_squared = booked.ravel()[cells], usual.ravel()[cells], cv_squared[cells // len(days)]

    effect, own_variance = np.zeros(count + len(pairs)), np.full(count, PATH_SD**2)
    for _ in range(MOST_ROUNDS):
        mean = usual * np.exp(design @ effect)
        damping = 1 / (1 + cv_squared * mean)
        prior = 1 / np.append(np.full(count, EVENT_SD**2), own_variance[owner])
        precision = design.T @ sparse.diags_array(mean * damping) @ design + sparse.diags_array(prior)
        step, _ = cg(precision, design.T @ (damping * (booked - mean)) - prior * effect)
        effect += step / max(abs(design @ step).max(), 1)
        variance = 1 / precision.diagonal()
        # MacKay's fixed point gives the variance of each event's differences between paths.
        squares, resolved = (
            np.bincount(owner, part[count:], count) for part in (effect**2, 1 - variance * prior)
        )
        own_variance = (PATH_SD**2 + squares) / (1 + resolved)
        if abs(step).max() < TOLERANCE:
            break
    is_seen = np.isin(events.event, events.event[past])
    return EventEffects(
        events=events,
        mean=effect[events.event] + effect[own],
        variance=(variance[events.event] + variance[own]) * is_seen,
    )
