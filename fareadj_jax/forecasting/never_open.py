"""Demand for a class that is on sale in a frame, but was never open there.

With none, the controls would keep it closed for ever, and so never learn better.
"""

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.departures import TYPICAL_CV
from fareadj_jax.forecasting.history import History

MOST_TIMES = 3  # the demand of the largest class that was open in the frame
ROUNDS = 50  # of proportional fitting


def with_never_open_demand(history: History, demands: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Give such products their class's demand in other frames, scaled by the other classes in their own.

    `demands` is [kinds, products]. Only the first kind is filled in, as sell-up gives the price-oriented one.
    """
    is_unseen = (history.exposure == 0) & (history.observations > 0)
    if not is_unseen.any():
        return demands, sd
    own = np.flatnonzero(np.isin(history.path, history.path[is_unseen]))
    path, was_open = history.path[own].astype(np.int64), history.exposure[own] > 0
    frame = ragged.owners(ragged.run_starts(path, history.frame[own]))
    key = path * (history.fare_class.max() + 1) + history.fare_class[own]
    fare_class = np.unique(key, return_inverse=True)[1]
    first, total = demands[0, own].clip(0) * was_open, demands[:, own].sum(0).clip(0) * was_open

    def ratio(group: Ints, amount: Floats, weight: Floats) -> Floats:
        amounts, weights = np.bincount(group, amount), np.bincount(group, weight * was_open)
        return np.asarray((amounts / np.where(weights > 0, weights, np.inf))[group])

    # The open products' demand is fitted as their class's level times their frame's size.
    size = np.ones(len(own))
    for _ in range(ROUNDS):
        size = ratio(frame, total, ratio(fare_class, total, size))
    largest = np.zeros(frame[-1] + 1)
    np.maximum.at(largest, frame, total)
    added = np.zeros(len(sd))
    added[own] = np.minimum(ratio(fare_class, first, size) * size, MOST_TIMES * largest[frame])
    added *= is_unseen
    return np.vstack([demands[0] + added, demands[1:]]), np.sqrt(sd**2 + added + (TYPICAL_CV * added) ** 2)
