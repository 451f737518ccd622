"""The likelihood of a path's bookings under exponential sell-up, on plain arrays and in the user's units."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from fareadj_jax.base.arrays import Numbers, compiled, is_traced
from fareadj_jax.base.checks import aligned, checked
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.numerics import negligible, ratio
from fareadj_jax.demand.willingness import log_share_willing
from fareadj_jax.forecasting.exposure import lowest_share
from fareadj_jax.forecasting.pickup import checked_history
from fareadj_jax.forecasting.sellup.likelihood import departure_term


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
    """The log probability of a path's bookings under exponential sell-up, for fits of your own.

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
            rate of sales before it.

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
    product_demand, demand, beta = (part[..., None, :, :] for part in (product_demand, demand, beta))
    history = (bookings, share, past - base_fare, closed_by_sale)
    return _log_likelihood(*history, product_demand, demand, beta, departure_cv[..., 0, :1])


@compiled()
def _log_likelihood(
    bookings: Array,
    share: Array,
    premium: Array,
    closed_by_sale: Array,
    product: Array,
    demand: Array,
    beta: Array,
    departure_cv: Array,
) -> Array:
    """`premium` is the fare less the base fare."""
    lowest = lowest_share(share, premium, -1)
    # The floors keep the value and the gradient right where a parameter is 0.
    product, demand = (volume + negligible(volume) for volume in (product, demand))
    price = demand * jnp.exp(log_share_willing(beta, premium).clip(-50, 50))
    mean = product * share + price * lowest
    counts = bookings * jnp.log(jnp.where(share > 0, mean, 1)) - gammaln(bookings + 1)

    # Before a closure, sales came in the class itself and in all that outlasted it.
    scale = ratio(bookings, mean)
    outlasting = ((scale * product)[..., None, :] * (share[..., None, :] >= share[..., None])).sum(-1)
    chance = closed_by_sale * (lowest > 0) * (share < 1)
    pace = jnp.where(chance > 0, scale * price + outlasting, 0)
    closures = chance * jnp.log(jnp.where(pace > 0, pace, 1))
    factors = departure_term(-2 * jnp.log(departure_cv), bookings.sum((-2, -1)), mean.sum((-2, -1)))
    return (counts + closures).sum((-3, -2, -1)) - factors
