"""The likelihood of one path's bookings.

On a departure with demand factor g, the bookings of class k in frame t are Poisson with the mean

    g * scale * (product[t, k] * open + price[t] * lowest * exp(-beta[t] @ rise))

where `open` and `lowest` are the shares of the frame for which the class was open and the lowest open, `rise`
is the part of its fare on each step of the curve, and log `scale` is the sum of the departure's effects.
g is gamma with mean 1 and shape r, and integrates out: a departure with N bookings and a total mean of M
at g = 1 adds `lgamma(r + N) - lgamma(r) + r log r - (r + N) log(r + M)` to the sum of `n log(mean)`.
Closures that react to earlier frames' bookings then drop out of the likelihood. Those that a booking sets off
within a frame do not: see `with_triggers`.
"""

from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.numerics import ratio
from fareadj_jax.demand.willingness import log_share_willing

EM_STEPS = 50


class Parameters(NamedTuple):
    """All are logarithms. Beta is in units of the path's base fare, and linear between its knots."""

    product: Float[Array, "frames classes"]
    price: Float[Array, " frames"]
    beta: Float[Array, " knots"]
    effects: Float[Array, " effects"]
    shape: Float[Array, ""]

    def means(self) -> Array:
        """Everything but the gamma shape, as one vector."""
        return jnp.concatenate([self.product.ravel(), self.price, self.beta, self.effects])

    def with_means(self, means: Array) -> "Parameters":
        product, *rest = jnp.split(means, list(accumulate(part.size for part in self[:3])))
        return Parameters._make((product.reshape(self.product.shape), *rest, self.shape))

    def pooled(self) -> Floats:
        """Of fits that are done."""
        return np.concatenate([self.beta, self.effects], -1)


class Sales(NamedTuple):
    """What the likelihood needs of a path.

    With steady fares and whole frames, every departure on which a class is lowest has the same mean. The
    `cases` axis then has one entry for them all, and otherwise one for each departure.
    """

    open_share: Float[Array, "frames classes departures"]
    lowest: Float[Array, "frames classes departures"]
    bookings: Float[Array, "frames classes departures"]
    totals: Float[Array, " departures"]
    product_bookings: Float[Array, "frames classes"]  # made while a cheaper class was open
    mixed_bookings: Float[Array, "frames classes cases"]  # which may be of either kind
    lowest_of_open: Float[Array, "frames classes cases"]
    rise: Float[Array, "steps frames classes cases"]
    knots: Float[Array, "steps frames knots"]  # the weights that interpolate log beta
    design: Float[Array, "effects departures"]
    has_product: Float[Array, "frames classes"]  # 0 or 1
    triggered: Float[Array, "frames classes cases"] | None = None  # see `with_triggers`

    @property
    def is_steady(self) -> bool:
        return self.rise.shape[-1] == 1


def summarise(
    bookings: Array,
    open_share: Array,
    lowest: Array,
    rise: Array,
    knots: Array,
    design: Array | None = None,
    has_product: Array | None = None,
) -> Sales:
    """`rise` has one entry in its last axis only when every share is 0 or 1."""
    mixed = jnp.where(lowest > 0, bookings, 0)
    is_steady, dtype = rise.shape[-1] == 1, rise.dtype
    return Sales(
        open_share,
        lowest,
        bookings,
        bookings.sum((0, 1)),
        (bookings - mixed).sum(-1),
        mixed.sum(-1, keepdims=True) if is_steady else mixed,
        jnp.ones_like(rise[0]) if is_steady else ratio(lowest, open_share),
        rise,
        knots,
        jnp.zeros((0, bookings.shape[-1]), dtype) if design is None else design,
        jnp.ones(bookings.shape[:2], dtype) if has_product is None else has_product.astype(dtype),
    )


def rates(parameters: Parameters, sales: Sales) -> tuple[Array, Array, Array]:
    """Product and price bookings in a whole frame, and the latter's log derivative by each log beta."""
    beta = jnp.exp(sales.knots @ parameters.beta)
    slopes = log_share_willing(beta[..., None, None], sales.rise)
    product = (sales.has_product * jnp.exp(parameters.product))[..., None]
    # The bounds matter only for fares that nobody was offered, or that nobody would pay.
    return product, jnp.exp(jnp.clip(sum(slopes, parameters.price[:, None, None]), -100, 100)), slopes


def scale_of(parameters: Parameters, sales: Sales) -> Float[Array, " departures"]:
    return jnp.exp(parameters.effects @ sales.design)


def expected_totals(parameters: Parameters, sales: Sales) -> Float[Array, " departures"]:
    product, price, _ = rates(parameters, sales)
    return scale_of(parameters, sales) * (
        _weighted(product, sales.open_share) + _weighted(price, sales.lowest)
    )


def likely_factors(parameters: Parameters, sales: Sales) -> Float[Array, " departures"]:
    """Each departure's g, given its bookings."""
    shape = jnp.exp(parameters.shape)
    return (shape + sales.totals) / (shape + expected_totals(parameters, sales))


def negative_log_likelihood(parameters: Parameters, sales: Sales) -> Array:
    """Up to a constant."""
    product, price, _ = rates(parameters, sales)
    mean = jnp.where(sales.mixed_bookings > 0, product + sales.lowest_of_open * price, 1)
    counts = (sales.product_bookings * parameters.product).sum() + (
        sales.mixed_bookings * jnp.log(mean)
    ).sum()
    counts += parameters.effects @ sales.design @ sales.totals
    if sales.triggered is not None:
        pace = jnp.where(sales.triggered > 0, _pace(parameters, sales), 1)
        counts += (sales.triggered * jnp.log(pace)).sum()
    return departure_term(parameters.shape, sales.totals, expected_totals(parameters, sales)) - counts


def closes_within_frame(sales: Sales) -> Array:
    return (sales.lowest > 0) & (sales.open_share < 1)


def with_triggers(sales: Sales, parameters: Parameters, closes: Array) -> Sales:
    """Add the chance that each closure within a frame was set off by a booking on the path itself.

    A booking limit closes a class at the moment of a sale, so one of the frame's bookings is known to have
    come just before it. Ignoring that put beta 9% low. Closures come at some rate by the clock, as when
    other paths fill a leg, and with some chance at each booking. EM finds the two.
    """
    if sales.is_steady:
        return sales
    pace = _pace(parameters, sales) * closes
    time, sold = sales.open_share.max(1).sum(), sales.totals.sum()

    def step(_: Array, chance: Array) -> Array:
        by_booking = ratio(chance.sum(), sold) * pace
        return ratio(by_booking, by_booking + ratio((closes - chance).sum(), time))

    return sales._replace(triggered=jax.lax.fori_loop(0, EM_STEPS, step, (pace > 0) / 2))


def _pace(parameters: Parameters, sales: Sales) -> Float[Array, "frames classes departures"]:
    """The likely rate of bookings while each class was the lowest open, given the frame's bookings."""
    product, price, _ = rates(parameters, sales)
    scale = ratio(sales.bookings, product * sales.open_share + price * sales.lowest)
    own, share = scale * product, sales.open_share
    outlasting = (own[:, k, None] * (share[:, k, None] >= share) for k in range(share.shape[1]))
    return sum(outlasting, scale * price)


def departure_term(log_shape: Array, totals: Array, expected: Array) -> Array:
    shape = jnp.exp(log_shape)
    rising = _log_gamma(shape + totals) - _log_gamma(shape) - totals * log_shape
    return ((shape + totals) * jnp.log1p(expected / shape) - rising).sum()


def information(parameters: Parameters, sales: Sales) -> tuple[Array, Array]:
    """Fisher's information about `Parameters.means`, and the curvature in the log shape.

    The first is the Poisson information at each departure's likely factor, less what not knowing the
    factors takes away. It is never indefinite, and costs one matrix product where a Hessian by autodiff
    would cost a pass over the rows for each parameter. The two are uncorrelated in expectation.
    """
    product, price, slopes = rates(parameters, sales)
    (frames, classes), knots = parameters.product.shape, sales.knots
    by_product = (product * sales.open_share).reshape(frames * classes, -1)
    by_price = _over_classes(price, sales.lowest)
    by_step = jnp.concatenate([_over_classes(price * slope, sales.lowest) for slope in slopes])
    by_beta = knots.reshape(len(by_step), -1).T @ by_step
    expected, shape, scale = (
        expected_totals(parameters, sales),
        jnp.exp(parameters.shape),
        scale_of(parameters, sales),
    )
    factor = likely_factors(parameters, sales)
    by_rates = jnp.concatenate([by_product, by_price, by_beta]) * scale[None]
    by_all = jnp.concatenate([by_rates, sales.design * expected[None]])
    jacobian = by_all * jnp.sqrt(factor / (shape + expected))[None]
    with_effects = by_all @ (sales.design * factor[None]).T

    weight = factor * scale
    exposure = (sales.lowest @ weight)[..., None] if sales.is_steady else sales.lowest * weight[None, None]
    price_share = ratio(sales.lowest_of_open * price, product + sales.lowest_of_open * price)
    own, shared = exposure * price * price_share, exposure * price * (1 - price_share)
    with_price, with_beta = shared.sum(-1), (shared[None] * slopes).sum(-1)
    product_product = jnp.diag((product[..., 0] * (sales.open_share @ weight) - with_price).ravel())
    product_price = (with_price[..., None] * jnp.eye(frames)[:, None]).reshape(frames * classes, -1)
    product_beta = (with_beta[..., None] * knots[:, :, None]).sum(0).reshape(frames * classes, -1)
    price_beta = ((own[None] * slopes).sum((2, 3))[..., None] * knots).sum(0)
    bends = jnp.stack([(own[None] * slope[None] * slopes).sum((2, 3)) for slope in slopes])
    beta_beta = jnp.einsum("sfk,sfl->kl", knots, (bends[..., None] * knots[None]).sum(1))
    poisson = jnp.block(
        [
            [product_product, product_price, product_beta],
            [product_price.T, jnp.diag(own.sum((1, 2))), price_beta],
            [product_beta.T, price_beta.T, beta_beta],
        ]
    )
    poisson = jnp.block([[poisson, with_effects[: len(poisson)]], [with_effects.T]])
    by_shape = jax.jacfwd(jax.jacfwd(departure_term))(parameters.shape, sales.totals, expected)
    return poisson - jacobian @ jacobian.T, by_shape


def _weighted(rate: Array, share: Array) -> Array:
    """The sum of `rate * share` over frames and classes."""
    if rate.shape[-1] == 1:
        return rate.ravel() @ share.reshape(rate.size, -1)
    return (rate * share).sum((0, 1))


def _over_classes(rate: Array, share: Array) -> Array:
    # XLA fuses these additions into one loop, and a reduction over a middle axis is several times slower.
    return sum((rate[:, k] * share[:, k] for k in range(1, share.shape[1])), rate[:, 0] * share[:, 0])


def _log_gamma(x: Array) -> Array:
    """Stirling's series at x + 4, up to a constant and good to 3e-9. XLA's trigamma is far slower."""
    shifted = x + 4
    square = shifted**-2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / shifted
    return (shifted - 0.5) * jnp.log(shifted) - shifted + series - jnp.log(x * (x + 1) * (x + 2) * (x + 3))
