"""The industry's forecasts of bookings by frame and class. Both work under `jit`, `vmap` and `grad`.

The definitions are those of the PODS simulator, as PassengerSim's public documentation gives them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from fareadj_jax.base.arrays import Numbers, compiled, is_traced
from fareadj_jax.base.checks import aligned, checked
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.numerics import ratio, root, rounding
from fareadj_jax.demand.model import HybridDemand, StandardDemand
from fareadj_jax.demand.willingness import beta_of, log_share_willing, share_willing
from fareadj_jax.forecasting.exposure import lowest_share

NEWTON_STEPS = 12
MOST_Q_EQUIVALENTS = 10.0
REGRESSIONS = ("conditional", "q")


class Regression(NamedTuple):
    """How Q comes from the price-oriented bookings, where it is not unconstrained as a class is."""

    name: str
    variance_ratio: float = 2.0

    def q(self, by_price: Array, lowest: Array, log_willing: Array) -> StandardDemand:
        floor = -math.log(MOST_Q_EQUIVALENTS) if self.name == "q" else None
        # The upper bound is for padding, whose fare of 0 would overflow.
        x = (lowest * jnp.exp(jnp.clip(log_willing, floor, 20))).sum(-1, keepdims=True)
        weighted = ratio(jnp.ones_like(x), x) if self.name == "q" else x
        mean = ratio((weighted * by_price.sum(-1, keepdims=True)).sum(-3), (weighted * x).sum(-3))
        return StandardDemand(mean, root(self.variance_ratio * mean))


def standard_forecast(bookings: Numbers, open: Numbers) -> StandardDemand:
    """Each class's pick-up in each frame, unconstrained as a censored normal.

    A class that was closed for part of a frame had at least its bookings in demand. The result is the
    maximum of that likelihood, to which EM converges. A class that was never open for a whole frame has no
    such maximum, and gets its bookings per frame open. One that was never open gets 0.

    Args:
        bookings: [..., departures, frames, classes].
        open: the same shape: true or false, or the share of the frame for which the class was open.

    Examples:
        >>> fa.standard_forecast([[[4]], [[6]]], open=[[[1]], [[1]]]).mean.tolist()
        [[5.0]]
    """
    bookings, share = checked_history(bookings, open)
    return _standard(bookings, share)


def hybrid_forecast(
    bookings: Numbers, open: Numbers, fare: Numbers, frat5: Numbers, *, past_fare: Numbers | None = None
) -> HybridDemand:
    """Q forecasting for the bookings in the lowest open class, and the standard forecast for the rest.

    The share who would pay a fare is `p = 2 ** -((fare / lowest fare - 1) / (frat5 - 1))`. A booking in the
    lowest open class counts as `min(1 / p, 10)` at the lowest fare. Their total, Q, is censored only when
    every class was closed. Class k gets the share `p[k] - p[k - 1]` of Q's mean and of its variance.

    Args:
        bookings: [..., departures, frames, classes].
        open: the same shape: true or false, or the share of the frame for which the class was open.
        fare: [..., frames, classes] or [classes], in any order: the fares to forecast for.
        frat5: [..., frames] or one number, above 1.
        past_fare: shaped like `bookings`, if the fares were different then.

    Examples:
        With a FRAT5 of 2, half of those who bought at 100 would pay 200.

        >>> demand = fa.hybrid_forecast([[[1, 12]]], [[[1, 1]]], fare=[200, 100], frat5=2)
        >>> demand.price_demand.round(1).tolist()
        [[6.0, 6.0]]
    """
    return forecast_with_sellup(bookings, open, fare, frat5, past_fare)


def forecast_with_sellup(
    bookings: Numbers,
    open: Numbers,
    fare: Numbers,
    frat5: Numbers,
    past_fare: Numbers | None,
    regression: Regression | None = None,
) -> HybridDemand:
    bookings, share = checked_history(bookings, open)
    frat5 = checked("frat5", frat5)
    if not is_traced(frat5) and (least := np.asarray(frat5).min(initial=np.inf)) <= 1:
        raise InputError(InputProblem(f"frat5 is {least:g}", "Pass ratios of fares above 1, such as 1.5"))
    cells = jnp.zeros(bookings.shape[:-3] + bookings.shape[-2:], bookings.dtype)
    _, fare, frat5 = aligned(forecast=cells, fare=checked("fare", fare), frat5=frat5[..., None])
    past = fare[..., None, :, :] if past_fare is None else checked("past_fare", past_fare)
    bookings, share, past = aligned(bookings=bookings, open=share, past_fare=past)
    return _hybrid(bookings, share, past, fare, frat5, regression)


def checked_history(bookings: Numbers, open: Numbers) -> list[Array]:
    counts, share = aligned(bookings=checked("bookings", bookings), open=checked("open", open))
    if counts.ndim < 3 or not counts.size:
        fault = f"the history has shape {counts.shape}"
        raise InputError(
            InputProblem(fault, "Pass [..., departures, frames, classes], with at least one of each")
        )
    if not is_traced(counts) and not is_traced(share):
        # In NumPy, because inside `jit` even a comparison of known arrays is traced.
        sold, was_open = np.asarray(counts) > 0, np.asarray(share)
        checks = (
            (was_open > 1, "open{} is above 1", "Pass the share of the frame, from 0 to 1"),
            ((was_open == 0) & sold, "bookings{} are in a closed class", "Pass the share that was open"),
        )
        for bad, fault, remedy in checks:
            if bad.any():
                raise InputError(InputProblem(fault.format(np.argwhere(bad)[0].tolist()), remedy))
    return [counts, share]


@compiled()
def _standard(bookings: Array, share: Array) -> StandardDemand:
    return _unconstrain(jnp.moveaxis(bookings, -3, -1), jnp.moveaxis(share, -3, -1))


@compiled("regression")
def _hybrid(
    bookings: Array, share: Array, past_fare: Array, fare: Array, frat5: Array, regression: Regression | None
) -> HybridDemand:
    curve = exponential_sellup(past_fare, fare, frat5)
    return q_forecast(bookings, share, past_fare, fare, *curve, regression=regression)


def exponential_sellup(past_fare: Array, fare: Array, frat5: Array) -> tuple[Array, Array]:
    """The logarithm of the share who would pay each past fare, and the share who would pay each fare now."""
    positive = jnp.where(fare > 0, fare, jnp.inf).min(-1, keepdims=True)
    base = jnp.where(jnp.isfinite(positive), positive, 1)
    beta = beta_of(frat5, base)
    past = log_share_willing(beta[..., None, :, :], past_fare - base[..., None, :, :])
    return past, share_willing(beta, jnp.maximum(fare - base, 0))


def q_forecast(
    bookings: Array,
    share: Array,
    past_fare: Array,
    fare: Array,
    log_willing_then: Array,
    willing: Array,
    unconstrained: Callable[[Array, Array], StandardDemand] = _standard,
    regression: Regression | None = None,
) -> HybridDemand:
    """`hybrid_forecast` for any curve of sell-up and any way of unconstraining. It checks nothing."""
    lowest = lowest_share(share, past_fare, -1)
    by_price = bookings * ratio(lowest, share)
    if regression:
        q = regression.q(by_price, lowest, log_willing_then)
    else:
        equivalents = by_price * jnp.exp(jnp.minimum(-log_willing_then, math.log(MOST_Q_EQUIVALENTS)))
        q = unconstrained(equivalents.sum(-1, keepdims=True), share.max(-1, keepdims=True))
    product = unconstrained(bookings - by_price, share)
    # Those who would pay this fare and no dearer one: the same arithmetic as the lowest open class.
    portion = lowest_share(willing, -fare, -1)
    return HybridDemand(product.mean, portion * q.mean, root(product.sd**2 + portion * q.sd**2))


def _unconstrain(bookings: Array, share: Array) -> StandardDemand:
    """The censored normal's mean and sd over the last axis.

    EM can take thousands of steps when most departures are censored. The likelihood is concave in
    mean / sd and 1 / sd (Olsen's parameters), where Newton's method takes a few.
    """
    # "At least 0" says nothing about a count, and a normal would take it as evidence of a higher mean.
    exact, censored = share >= 1, (share < 1) & (bookings > 0)
    seen = exact | censored

    def total(values: Array) -> Array:
        return values.sum(-1, keepdims=True, dtype=bookings.dtype)

    known = total(exact)
    plain = ratio(total(bookings * exact), known)
    # A bound that is below the exact observations must not set the scale.
    gap = jnp.where(exact, bookings - plain, jnp.maximum(bookings - plain, 0)) * seen
    scale = root(ratio(total(gap**2), total(seen)))
    is_spread = (scale > rounding(bookings) * plain) & (known > 0)
    value = (bookings - plain) / jnp.where(is_spread, scale, 1) * seen
    squares, count = total(value**2 * exact), jnp.maximum(known, 1)

    def newton(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        location, sharpness = point
        hazard, bend = (part * censored for part in normal_hazard(sharpness * value - location))
        by_location = total(hazard) - count * location
        by_sharpness = count / sharpness - sharpness * squares - total(hazard * value)
        first, cross = count + total(bend), -total(bend * value)
        second = count / sharpness**2 + squares + total(bend * value**2)
        scaling = is_spread / (first * second - cross**2)
        to_location = (second * by_location - cross * by_sharpness) * scaling
        to_sharpness = (first * by_sharpness - cross * by_location) * scaling
        length = 1 / jnp.maximum(1, -1.5 * to_sharpness / sharpness)
        return location + length * to_location, sharpness + length * to_sharpness

    location, sharpness = lax.fori_loop(
        0, NEWTON_STEPS, newton, (jnp.zeros_like(plain), jnp.ones_like(plain))
    )
    sd = jnp.where(is_spread, scale / sharpness, 0)
    rate = ratio(total(bookings), total(share))
    scatter = ratio(total((bookings - rate * share) ** 2), total(share))
    mean = jnp.where(known > 0, plain + location * sd, rate)
    return StandardDemand(mean[..., 0], jnp.where(known > 0, sd, root(jnp.maximum(scatter, rate)))[..., 0])


def normal_hazard(z: Array) -> tuple[Array, Array]:
    """The standard normal's density over its upper tail, and the derivative of that."""
    near, far = jnp.clip(z, -12, 6), jnp.maximum(z, 6)
    excess = far
    for term in range(8, 1, -1):  # Laplace's continued fraction, where the tail would underflow
        excess = far + term / excess
    direct = math.sqrt(2 / math.pi) * jnp.exp(-(near**2) / 2) / erfc(near / math.sqrt(2))
    hazard = jnp.where(z > 6, far + 1 / excess, direct * (z > -12))
    return hazard, hazard * jnp.where(z > 6, 1 / excess, direct - near)
