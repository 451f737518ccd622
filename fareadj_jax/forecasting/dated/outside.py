"""The seats outside the ladder, such as groups'. They count in a final, and say nothing of its demand.

At each checkpoint, a departure keeps the share of those held that the network's flown departures kept, and
gains what its path's gained besides.
"""

import numpy as np

from fareadj_jax.base.arrays import Floats
from fareadj_jax.forecasting.dated.departures import Departures
from fareadj_jax.forecasting.dated.update import share_of


def outside_finals(departures: Departures, chosen: Departures) -> tuple[Floats, Floats]:
    """Return the mean and variance of the seats outside the ladder that the chosen will depart with."""
    past = departures.among(np.flatnonzero(departures.flown))
    if not (past.outside.any() or (past.outside_held > 0).any()):
        return chosen.outside, np.zeros(len(chosen.path))
    is_known = np.isfinite(past.outside_held)
    held, final = np.nan_to_num(past.outside_held), past.outside[:, None] * is_known
    kept = share_of(np.minimum(held, final).sum(0), held.sum(0))
    gained = final - kept * held

    def by_path(values: Floats) -> Floats:
        return np.stack([np.bincount(past.path, column, len(past.demand)) for column in values.T], axis=1)

    count = np.maximum(by_path(is_known), 1)
    mean, squares = by_path(gained) / count, by_path(gained**2) / count
    nearest = departures.nearest_checkpoint(chosen.counted_at)
    cell, stays = (chosen.path, nearest), kept[nearest]
    # Those that a departure holds may well be one party, which stays or goes as a whole.
    variance = squares[cell] - mean[cell] ** 2 + stays * (1 - stays) * chosen.outside**2
    return (stays * chosen.outside + mean[cell]).clip(0), variance.clip(0)
