"""The likelihood that `calibrate` maximises, on plain arrays and in the user's units."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from fareadj_jax.base.arrays import Numbers, compiled, is_traced
from fareadj_jax.base.checks import aligned, checked
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.numerics import negligible, ratio
from fareadj_jax.forecasting.exposure import lowest_share
from fareadj_jax.forecasting.pickup import checked_history
from fareadj_jax.forecasting.sellup.likelihood import (
    Parameters,
    closes_within_frame,
    negative_log_likelihood,
    summarise,
)


def sellup_log_likelihood(
    bookings: Numbers,
    open: Numbers,
    fare: Numbers,
    *,
    demand: Numbers,
    beta: Numbers,
    departure_cv: Numbers,
    product_demand: Numbers = 0.0,
    base_fare: Numbers | None = None,
    past_fare: Numbers | None = None,
    closed_by_sale: Numbers = 0.0,
) -> Float[Array, "*batch"]:
    """The log probability of a path's bookings under exponential sell-up: `calibrate`'s, without its priors.

    A class's bookings in a frame are Poisson, with the mean
    `g * (product_demand * open + demand * exp(-beta * (fare - base_fare)) * lowest)`, where `lowest` is the
    share of the frame for which it was the lowest open. Each departure's factor g is gamma with mean 1, and
    is integrated out. Bookings that the parameters rule out give a very low number, not minus infinity.

    Args:
        bookings: [..., departures, frames, classes]. The result has a number for each path in the first axes.
        open: the same shape: true or false, or the share of the frame for which the class was open.
        fare: [..., frames, classes] or [classes], in any order.
        demand: [..., frames] or one number: price-oriented passengers who would pay the base fare.
        beta: [..., frames] or one number, per unit of currency.
        departure_cv: [...], the standard deviation of g, above 0. Below about 0.05 it needs float64.
        product_demand: [..., frames, classes] or [classes]: passengers who buy only this class.
        base_fare: [..., frames] or one number. The default is the frame's lowest `fare`.
        past_fare: shaped like `bookings`, if the fares were different then.
        closed_by_sale: one number, or shaped like `bookings`: the chance that a closure within a frame was
            set off by a sale on this path, as under a booking limit. Each such closure adds the log of the
            rate of sales before it. `calibrate` estimates these chances.

    Examples:
        >>> bookings, is_open = [[[0, 40]], [[20, 0]]], [[[1, 1]], [[1, 0]]]
        >>> def fit(beta):
        ...     terms = {"demand": 40, "beta": beta, "departure_cv": 0.1}
        ...     return float(fa.sellup_log_likelihood(bookings, is_open, [200, 100], **terms))
        >>> max([0.003, 0.007, 0.012], key=fit)
        0.007
    """
    bookings, share = checked_history(bookings, open)
    fare, departure_cv = jnp.atleast_1d(checked("fare", fare)), checked("departure_cv", departure_cv)
    closed_by_sale = checked("closed_by_sale", closed_by_sale)
    if not is_traced(departure_cv) and not np.asarray(departure_cv).all():
        raise InputError(InputProblem("departure_cv is 0", "Pass a number above 0, such as 0.3"))
    if not is_traced(closed_by_sale) and (np.asarray(closed_by_sale) > 1).any():
        raise InputError(InputProblem("closed_by_sale is above 1", "Pass a chance from 0 to 1"))
    _, fare, base_fare, product_demand, demand, beta, departure_cv = aligned(
        history=bookings[..., 0, :, :],
        fare=fare,
        base_fare=(fare.min(-1) if base_fare is None else checked("base_fare", base_fare))[..., None],
        product_demand=checked("product_demand", product_demand),
        demand=checked("demand", demand)[..., None],
        beta=checked("beta", beta)[..., None],
        departure_cv=departure_cv[..., None, None],
    )
    given = bookings.shape[-3:]
    bookings, share, past, base_fare, closed_by_sale = aligned(
        bookings=bookings,
        open=share,
        past_fare=fare[..., None, :, :] if past_fare is None else checked("past_fare", past_fare),
        base_fare=base_fare[..., None, :, :],
        closed_by_sale=closed_by_sale,
    )
    if bookings.shape[-3:] != given:  # broadcasting would count the bookings several times
        fault = f"the history has shape {given}, and the other arguments {bookings.shape[-3:]}"
        raise InputError(InputProblem(fault, "Give fares and demand for the history's frames and classes"))
    by_frame = (demand[..., 0], beta[..., 0])
    history = (bookings, share, past - base_fare, closed_by_sale)
    return _every_path(history, product_demand, *by_frame, departure_cv[..., 0, 0])


@compiled()
def _every_path(
    history: tuple[Array, ...], product_demand: Array, demand: Array, beta: Array, departure_cv: Array
) -> Array:
    # The floor keeps the value and the gradient right where a parameter is 0.
    logs = (jnp.log(value + negligible(value)) for value in (product_demand, demand, beta))
    each = jnp.vectorize(_one_path, signature="(f,c,d),(f,c,d),(f,c,d),(f,c,d),(f,c),(f),(f),()->()")
    departures_last = [jnp.moveaxis(array, -3, -1) for array in history]
    batch, own_axes = history[0].shape[:-3], departure_cv.ndim
    parameters = (
        jnp.broadcast_to(log, batch + log.shape[own_axes:]) for log in (*logs, -2 * jnp.log(departure_cv))
    )
    with jax.default_matmul_precision("highest"):  # a GPU would otherwise round to three digits
        return jnp.asarray(each(*departures_last, *parameters))


def _one_path(bookings: Array, share: Array, premium: Array, closed_by_sale: Array, *logs: Array) -> Array:
    """`premium` is the fare less the base fare."""
    chex.assert_type([bookings, share, premium, *logs], float)
    lowest = lowest_share(share, premium, 1)
    sales = summarise(
        bookings, share, lowest, premium[None], knots=jnp.eye(len(share), dtype=share.dtype)[None]
    )
    # `summarise` takes a single departure to have whole frames.
    triggered = closed_by_sale * closes_within_frame(sales)
    sales = sales._replace(lowest_of_open=ratio(lowest, share), triggered=triggered)
    parameters = Parameters._make((*logs[:3], jnp.zeros(0, share.dtype), logs[3]))
    constant = bookings * jnp.log(jnp.where(share > 0, share, 1)) - gammaln(bookings + 1)
    return constant.sum() - negative_log_likelihood(parameters, sales)
