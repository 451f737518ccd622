"""Exponential smoothing of unconstrained pick-up."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fareadj_jax.base.arrays import compiled
from fareadj_jax.base.numerics import ratio, root
from fareadj_jax.demand.model import StandardDemand
from fareadj_jax.forecasting.pickup import normal_hazard, standard_forecast

USUAL_ALPHA = 0.15


@compiled()
def smoothed_forecast(bookings: Any, share: Any, alpha: float) -> StandardDemand:
    """For [..., departures, frames, classes], oldest first."""
    return smoothed(bookings, share, standard_forecast(bookings, share), alpha)


def smoothed(bookings: Array, share: Array, fit: StandardDemand, alpha: float) -> StandardDemand:
    """Each observation weighs `1 - alpha` times as much as the next. A censored one is completed by `fit`."""
    mean, sd = (part[..., None, :, :] for part in fit)
    is_exact = share >= 1
    is_seen = is_exact | (bookings > 0)
    hazard, bend = normal_hazard(ratio(bookings - mean, sd))
    demand = jnp.where(is_exact, bookings, jnp.maximum(mean + sd * hazard, bookings))
    later = lax.cumsum(is_seen.astype(bookings.dtype), bookings.ndim - 3, reverse=True) - is_seen
    weight = is_seen * (1 - alpha) ** later

    def average(amount: Array) -> Array:
        return ratio((weight * amount).sum(-3), weight.sum(-3))

    level = average(demand)
    variance = average((demand - level[..., None, :, :]) ** 2 + ~is_exact * sd**2 * (1 - bend))
    is_known = is_exact.any(-3)
    return StandardDemand(jnp.where(is_known, level, fit.mean), jnp.where(is_known, root(variance), fit.sd))
