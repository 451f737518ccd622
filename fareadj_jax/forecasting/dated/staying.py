"""From the gross bookings to come to the net bookings at departure."""

import numpy as np

from fareadj_jax.base.arrays import Floats
from fareadj_jax.forecasting.cancellations import survival
from fareadj_jax.forecasting.dated.departures import Departures
from fareadj_jax.forecasting.dated.learning import latest_flown, pooled_dispersion
from fareadj_jax.forecasting.dated.update import Pickup, share_of


def survivors(
    departures: Departures, chosen: Departures, gross: Pickup, demand: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return what the chosen keep of their bookings, the share of those to come that stays, and the variance.

    The `gross` bookings come in proportion to what is left of `demand`, which is [rows, frames].
    """
    if departures.hazards is None:
        return chosen.on_hand, np.ones(len(chosen.path)), gross.variance
    path, days_prior, on_hand = chosen.path, chosen.counted_at, chosen.net_on_hand
    hazard, sd = (part[path] for part in departures.hazards[:2])
    left = departures.share_to_come(days_prior)
    old, new = _shares_staying(hazard, left, demand)
    mean, scatter = _thinned(on_hand, gross.mean, old, new)
    if_higher, _ = _thinned(on_hand, gross.mean, *_shares_staying(hazard + sd, left, demand))
    dispersion = _dispersions(departures)[departures.nearest_checkpoint(days_prior), path]
    return on_hand * old, new, new**2 * gross.variance + dispersion * scatter + (mean - if_higher) ** 2


def _shares_staying(hazard: Floats, left: Floats, demand: Floats) -> tuple[Floats, Floats]:
    old, by_frame = survival(hazard * left)
    return old, share_of((demand * left * by_frame).sum(1), (demand * left).sum(1))


def _thinned(on_hand: Floats, to_come: Floats, old: Floats, new: Floats) -> tuple[Floats, Floats]:
    """The mean and variance, were each booking to stay or go on its own."""
    return on_hand * old + to_come * new, on_hand * old * (1 - old) + to_come * new * (1 - new)


def _dispersions(departures: Departures) -> Floats:
    """[checkpoints, paths]: how far flown departures strayed from that, as parties and bad days make them."""
    assert departures.hazards is not None
    rows = latest_flown(departures)
    past = departures.among(rows[departures.has_curve[rows]])
    hazard, found = departures.hazards.mean[past.path], []
    for number, left in enumerate(past.share_to_come(past.checkpoints)):
        shares = _shares_staying(hazard, left[None], past.expected)
        mean, variance = _thinned(past.net_held[:, number], past.on_hand - past.held[:, number], *shares)
        is_known = np.isfinite(mean)
        error, variance = (past.net_on_hand - mean)[is_known], variance[is_known]
        found.append(pooled_dispersion(past.path[is_known], error, variance, 1.0, len(departures.demand)))
    return np.stack(found)
