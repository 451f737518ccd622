"""How many steps each frame needs for the Poisson limit to be accurate."""

from typing import TypeVar

from jax import Array

from fareadj_jax.arrays import Floats

Values = TypeVar("Values", Array, Floats)

LEVELS = 8
# Steps are sized for a bid-price error of about half of 0.02% of the top fare.
ERROR_SCALE = 600.0


def poisson_steps(value: Values, demand: Values) -> Values:
    """Steps [..., frames] for products [..., frames, products] whose values are not negative.

    At each level of value, the requests worth more drive a front across the seats. A third-order step
    of h requests misplaces it by about `h**3 / age`, where age counts those requests from departure
    back to the frame's start. So thin legs, the last frames and jumps in fares get short steps, and a
    busy leg gets one request a step, which is the most that is stable. The count depends on the leg
    alone, so a leg's result does not depend on its batch.
    """
    xp = value.__array_namespace__()
    top = xp.max(xp.where(demand > 0, value, 0), axis=(-2, -1), keepdims=True)
    rates = [xp.sum(demand * (value > top * (level / LEVELS)), axis=-1) for level in range(LEVELS)]
    rate: Values = xp.stack(rates, axis=-1)
    return steps_for_rates(rate)


def steps_for_rates(rate: Values) -> Values:
    """`poisson_steps` from the requests [..., frames, levels] that are worth more than each level."""
    xp = rate.__array_namespace__()
    age = xp.flip(xp.cumsum(xp.flip(rate, axis=-2), axis=-2), axis=-2)
    error = xp.mean(rate * rate * rate / (age + 0.5), axis=-1)
    steps = xp.ceil(xp.maximum(rate[..., 0], (ERROR_SCALE * error) ** (1 / 3)))
    return xp.maximum(steps, xp.sign(rate[..., 0]))  # type: ignore[no-any-return]
