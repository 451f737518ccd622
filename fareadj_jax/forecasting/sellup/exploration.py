"""How much a carrier must close classes at random to learn the sell-up that its history cannot show."""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats
from fareadj_jax.forecasting.sellup.curves import lifts
from fareadj_jax.forecasting.sellup.estimates import Estimates
from fareadj_jax.forecasting.sellup.model import Model

UNKNOWN, WANTED = (
    0.25,
    0.2,
)  # standard errors of log beta: too large in a frame, and the aim for a whole curve
MUCH = 0.1  # of the bookings
EXPLORED = (0.05, 0.2)  # shares of the frames
LARGEST_LIFT = 3.0  # an untried fare is not trusted to bring more than e to this power times the demand


class Advice(NamedTuple):
    unknown: float  # the share of the bookings that are in frames whose beta is not known
    departures: tuple[int, ...]  # for each of EXPLORED, on the median such path. Empty if it has one class


def advice_on_exploring(model: Model, estimates: Estimates) -> Advice | None:
    """None if the history's closures are enough."""
    history, survey = model.history, model.survey
    start = ragged.run_starts(history.path, history.frame)
    first, paths = start[:-1], len(history.departures)
    path, frame, sold = history.path[first], history.frame[first], np.add.reduceat(history.bookings, first)
    error = np.sqrt(estimates.beta_covariance.mean((2, 3)))[path, frame]
    is_unknown = ~survey.frame_differs[first] | (error > UNKNOWN) | survey.rests_on_fare_levels
    unknown = np.bincount(path, sold * is_unknown, paths)
    if unknown.sum() <= MUCH * sold.sum() and not (survey.booked & ~survey.fares_differ).any():
        return None
    lift = lifts(
        estimates.beta[history.path, history.frame],
        model.curves.edges[history.path],
        survey.usual_fare[history.path],
        history.fare,
    ).sum(1)
    price = np.exp(np.minimum(estimates.log_price[path, frame], 100)) * (sold > 0)
    buyers = price[ragged.owners(start)] * np.exp(np.minimum(lift, LARGEST_LIFT))
    # Product demand in the same class is noise.
    weight = (
        buyers**2 / np.maximum(buyers + estimates.product, 1e-300) / np.diff(start).repeat(np.diff(start))
    )
    has_choice = np.bincount(path, np.diff(start) > 1, paths) > 0

    def information(explored: float) -> Floats:
        """Of one departure, about the level of log beta. Frames that are not explored have the usual fare."""
        total, shift, square = (explored * np.add.reduceat(weight * lift**power, first) for power in range(3))
        within = square - shift**2 / np.maximum(total + (1 - explored) * price, 1e-300)
        return np.bincount(path, within, paths)[(unknown > 0) & has_choice].astype(float)

    each = [information(explored) for explored in EXPLORED]
    needed = (
        int(np.ceil(WANTED**-2 / np.median(part))) for part in each if len(part) and np.median(part) > 1e-9
    )
    return Advice(float(unknown.sum() / sold.sum()), tuple(needed))
