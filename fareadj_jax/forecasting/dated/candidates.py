"""The forecasts that are blended: the model's, and those of additive pick-up."""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.additive import fit_additive
from fareadj_jax.forecasting.dated.departures import Departures, weekday_of
from fareadj_jax.forecasting.dated.learning import fit_update
from fareadj_jax.forecasting.dated.seasons import Calendar
from fareadj_jax.forecasting.dated.staying import survivors
from fareadj_jax.forecasting.dated.update import share_of

SLIGHT_SDS = 0.5  # of the number of bookings on hand that cancel


class Finals(NamedTuple):
    """The net bookings at departure of some rows."""

    candidates: Floats  # [candidates, rows]: the model's, and then each form of additive pick-up's
    additive: Floats  # that of the first form, with all the cancellations that it has seen
    variance: Floats  # of the model's error
    kept: Floats  # of those on hand, after the cancellations that are expected
    staying: Floats  # the share of the bookings to come that does not cancel


class Candidates:
    """Each way to forecast, fitted to the departures that have flown."""

    def __init__(self, departures: Departures, calendar: Calendar, half_life: float) -> None:
        self.departures, self.calendar = departures, calendar
        days, day = np.unique(departures.day, return_inverse=True)
        self.event_factor = calendar.event_factor(days)[departures.path, day]
        self.additive = fit_additive(departures, self.event_factor)
        self.half_life = half_life

    def finals(self, rows: Ints, demand: Floats, *, as_sold: bool = False) -> Finals:
        """Forecast the rows from their counts, with every class open or `as_sold` under their closures.

        The bookings to come are spread over the frames as `demand` is, which is [rows, frames].
        """
        departures, chosen = self.departures, self.departures.among(rows)
        update = fit_update(departures, self.calendar, self.half_life)
        pickup = update.pickup(rows, chosen.counted_at, chosen.on_hand, as_sold=as_sold)
        kept, staying, variance = survivors(departures, chosen, pickup, demand)
        offered = chosen.expected if as_sold else departures.demand[chosen.path]
        due = (offered * chosen.share_to_come(chosen.counted_at)).sum(1) * self.event_factor[rows]
        gains, losses = self.additive.pickup(chosen.path, chosen.day, chosen.counted_at, due, staying)
        held = chosen.on_hand if departures.hazards is None else chosen.net_on_hand
        # Losses that the cancellation rates miss come off the factor, so a slight miss is left alone.
        missed, scatter = losses - (held - kept), kept * (1 - share_of(kept, held))
        believed = missed * (1 - SLIGHT_SDS**2 * scatter / np.maximum(missed**2, 1e-9)).clip(0)
        model = kept + staying * pickup.mean
        additive, others = (
            np.where(np.isnan(each), model, each.clip(0))
            for each in (held + gains[0] - losses[0], kept + gains - believed)
        )
        return Finals(
            candidates=np.vstack([model, others]),
            additive=additive,
            variance=variance,
            kept=kept,
            staying=staying,
        )

    def factors(self, days: Ints, weights: Floats) -> Floats:
        """Blend the factors of dates with no bookings as [paths, days], by weights [candidates, days]."""
        model, event_factor = self.calendar.factor(days), self.calendar.event_factor(days)
        blended = weights[0] * model
        for weight, level in zip(weights[1:], self.additive.levels(), strict=True):
            factor = level[:, weekday_of(days)] * event_factor
            blended += weight * np.where(np.isnan(factor), model, factor)
        return np.asarray(blended)
