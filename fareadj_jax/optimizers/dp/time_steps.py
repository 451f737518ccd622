"""How many steps each frame needs for the Poisson limit to be accurate.

At each level of value, the requests worth more drive a front across the seats. A third-order step of h
requests misplaces it by about `h**3 / age`, where age counts those requests from departure back to the
frame's start. A change in fares starts a new front, and a bid price that crosses a fare meets a kink. So
thin legs, the last frames and lumpy demand get short steps, and a busy leg gets one request a step,
which is the most that is stable. The count depends on the leg alone, never on its batch.
"""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.numerics import ratio

Values = TypeVar("Values", Array, Floats)

LEVELS = 8
# Fitted so that the worst error on the legs of `experiments.accuracy` is about 0.01% of the top fare.
FRONT_WEIGHT = 600.0
KINK_WEIGHT = 3000.0


def poisson_steps(value: Array, demand: Array) -> Array:
    """Steps [frames] for products [frames, products] whose values are not negative."""
    height = ratio(value * LEVELS, jnp.where(demand > 0, value, 0).max())
    bands = [jnp.clip(height - level, 0, 1) for level in range(LEVELS)]
    return steps_for_rates(jnp.stack([(demand * share).sum(1) for share in (value > 0, *bands)], axis=-1))


def steps_for_rates(rate: Values) -> Values:
    """Steps [..., frames] from rates [..., frames, 1 + LEVELS].

    These are a frame's requests, and then for each band of value the mean requests worth more.
    """
    xp = rate.__array_namespace__()
    requests, below, band = rate[..., 0], rate[..., :-1], rate[..., 1:]
    age = xp.flip(xp.cumsum(xp.flip(rate, axis=-2), axis=-2), axis=-2)
    speed = band / (age[..., 1:] + 0.5)
    share, share_to_come = (part[..., 1:] / (part[..., :1] + 1e-30) for part in (rate, age))
    next_share = xp.concat([share[..., 1:, :], share[..., -1:, :]], axis=-2)
    change = xp.maximum(xp.abs(share - next_share), share - share_to_come)
    fronts = xp.maximum(band * band * speed, below * below * change)
    kinks = (below - band) ** 2 * xp.maximum(speed * speed, change) * (1 + xp.sqrt(band) / 8)
    error = xp.sum(FRONT_WEIGHT / LEVELS * fronts + KINK_WEIGHT * kinks, axis=-1)
    steps = xp.ceil(xp.maximum(requests, xp.cbrt(error)))
    return steps  # type: ignore[no-any-return]
