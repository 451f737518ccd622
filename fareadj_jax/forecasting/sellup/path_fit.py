"""The most probable parameters of each path, by Fisher scoring with a line search."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

from fareadj_jax.base.arrays import Flags, Floats, compiled
from fareadj_jax.base.numerics import ratio
from fareadj_jax.forecasting.exposure import lowest_share
from fareadj_jax.forecasting.sellup.curves import rise_within
from fareadj_jax.forecasting.sellup.likelihood import (
    Parameters,
    Sales,
    closes_within_frame,
    information,
    likely_factors,
    negative_log_likelihood,
    rates,
    scale_of,
    summarise,
    with_triggers,
)

MOST_STEPS = 200
# The squared length of the last step, in standard errors: of the reported fit, and of those on the way.
TOLERANCE, ROUGH_TOLERANCE = 1e-5, 3e-3
LONGEST_STEP = 2.0
DEEPEST_CUT = 0.75  # of a volume, along a straight line
TYPICAL_LOG_SHAPE, LOG_SHAPE_SD = 2.5, 2.0
# How far a log volume may stray from its path's trends: with its class, its frame, its frame's product
# demand, and on its own.
CLASS_SD, FRAME_SD, MIX_SD, OWN_SD = 1.2, 1.0, 0.5, 0.4


class Task(NamedTuple):
    """One path's rows and prior. Fares are in units of its base fare, from the one typically lowest."""

    bookings: Float[Array, "frames classes departures"]
    open_share: Float[Array, "frames classes departures"]
    fare: Float[Array, "frames classes cases"]
    mix: tuple[Array, Array] | None  # a market's `lowest` and `closes`
    edges: Float[Array, " edges"]
    knots: Float[Array, "steps frames knots"]
    design: Float[Array, "effects departures"]
    has_product: Array  # [frames, classes]
    used: Array  # [departures]: false for those that are held out
    level: Array  # the log of the bookings in a typical open row
    mean: Float[Array, " pooled"]  # of the knots and then the effects
    precision: Float[Array, "pooled pooled"]
    start: Parameters


class Fit(NamedTuple):
    parameters: Parameters
    precision: Float[Array, "pooled pooled"]  # of the posterior, with all else unknown too
    product_variance: Float[Array, "frames classes"]  # of the logarithms, as are the next two
    price_variance: Float[Array, " frames"]
    price_beta_covariance: Float[Array, "frames steps"]
    price_bookings: Float[Array, "2 classes"]  # see `_price_bookings`
    held_out: Float[Array, " 5"]  # see `_held_out`, as for the next
    held_out_score: Float[Array, " departures"]
    steps: Array
    converged: Array


@lru_cache(maxsize=4)
def volume_precision(frames: int, classes: int) -> Floats:
    """The precision of a weak normal prior on the log volumes, product demand first.

    It settles what the bookings cannot, such as the kind of demand in the cheapest class, by analogy with
    the path's other classes and frames. Padding leaves the prior of the real entries unchanged.
    """
    frame = np.append(np.repeat(np.arange(frames), classes), np.arange(frames))
    rank = np.append(np.tile(np.arange(classes), frames), np.full(frames, -1))
    is_product = rank >= 0
    place = rank * is_product
    same_frame, same_class = frame[:, None] == frame, rank[:, None] == rank
    is_price = ~is_product
    # Each row is a pattern, scaled by its sd: two levels, and trends over the frames and down the classes.
    trends = np.stack(
        [
            np.full(len(frame), 3),
            3 * is_product,
            frame * is_price / 2,
            frame * is_product / 2,
            place / 2,
            frame * place / 10,
        ]
    )
    by_frame = same_frame * (FRAME_SD**2 + MIX_SD**2 * np.outer(is_product, is_product))
    covariance = trends.T @ trends + by_frame + CLASS_SD**2 * same_class + OWN_SD**2 * np.eye(len(frame))
    return np.asarray(np.linalg.inv(covariance), float)


@compiled()
def fit_paths(tasks: Task, wanted: Flags, precision: Floats, is_final: bool) -> Fit:
    """Fit the `wanted` paths in turn, so that each stays in the cache and stops when it is done.

    Only a final fit is taken to full precision and has variances.
    """

    def fit(task: Task) -> Fit:
        return _fit(task, precision, is_final)

    def fit_if_wanted(entry: tuple[Task, Array]) -> Fit:
        fitted: Fit = lax.cond(entry[1], fit, skip, entry[0])
        return fitted

    def skip(task: Task) -> Fit:
        steps = jnp.zeros((), int)
        return Fit._make((task.start, task.precision, *_no_details(task), *_no_trial(task), steps, steps > 0))

    fits: Fit = lax.map(fit_if_wanted, (tasks, wanted))
    return fits


class _State(NamedTuple):
    parameters: Parameters
    factor: Array  # Cholesky's, of the curvature
    decrement: Array
    steps: Array


def _fit(task: Task, precision: Floats, is_final: bool) -> Fit:
    bookings, open_share = task.bookings.astype(float), task.open_share.astype(float)
    lowest = task.mix[0].astype(float) if task.mix else lowest_share(open_share, task.fare, 1)
    used, edges = task.used[None, None], task.edges[:, None, None, None]
    rise = rise_within(edges[:-1], edges[1:], jnp.zeros((1, 1, 1, 1)), task.fare[None])
    rows = (bookings * used, open_share * used, lowest * used)
    sales = summarise(*rows, rise, task.knots, task.design, task.has_product)
    sales = with_triggers(sales, task.start, task.mix[1] & used if task.mix else closes_within_frame(sales))
    prior_precision = jax.scipy.linalg.block_diag(precision, task.precision)
    prior_mean = jnp.concatenate([jnp.full(len(precision), task.level), task.mean])
    tolerance = jnp.where(is_final, TOLERANCE, ROUGH_TOLERANCE)
    is_volume = jnp.arange(len(prior_mean)) < len(precision)

    def penalty(parameters: Parameters) -> Array:
        gap = parameters.means() - prior_mean
        unusual = (parameters.shape - TYPICAL_LOG_SHAPE) / LOG_SHAPE_SD
        return jnp.asarray(gap @ prior_precision @ gap + unusual**2) / 2

    def objective(parameters: Parameters) -> Array:
        return negative_log_likelihood(parameters, sales) + penalty(parameters)

    def step(state: _State) -> _State:
        here = state.parameters
        value, from_sales = jax.value_and_grad(negative_log_likelihood)(here, sales)
        charge, from_prior = jax.value_and_grad(penalty)(here)
        gradient, by_shape = from_sales.means() + from_prior.means(), from_sales.shape + from_prior.shape
        curvature, shape_curvature = information(here, sales)
        # A volume that the data push toward zero has this much more curvature on the log scale.
        vanishing = jnp.diag(jnp.maximum(from_sales.means(), 0) * is_volume)
        factor = lax.linalg.cholesky(curvature + prior_precision + vanishing, symmetrize_input=False)
        direction = -cho_solve((factor, True), gradient)
        shape_step = -by_shape / (jnp.abs(shape_curvature) + LOG_SHAPE_SD**-2)
        decrement = -(direction @ gradient + shape_step * by_shape)
        direction *= jnp.minimum(1, LONGEST_STEP / jnp.abs(direction[len(precision) :]).max())
        shape_step = jnp.clip(shape_step, -LONGEST_STEP, LONGEST_STEP)
        promised = -(direction @ gradient + shape_step * by_shape)

        def moved(length: Array) -> Parameters:
            change = jnp.where(is_volume, _straightened(length * direction), length * direction)
            return here.with_means(here.means() + change)._replace(shape=here.shape + length * shape_step)

        def falls_short(length: Array) -> Array:
            enough = objective(moved(length)) <= value + charge - 0.1 * length * promised
            return jnp.asarray(~enough & (length > 1e-4) & (decrement > tolerance))

        length = lax.while_loop(falls_short, lambda length: length / 2, jnp.ones(()))
        there = jax.tree.map(
            lambda new, old: jnp.where(jnp.isfinite(decrement), new, old), moved(length), here
        )
        return _State(there, factor, decrement, state.steps + 1)

    first = _State(task.start, prior_precision, jnp.full((), jnp.inf), jnp.zeros((), int))
    last = lax.while_loop(
        lambda state: (state.decrement > tolerance) & (state.steps < MOST_STEPS), step, first
    )
    found, corner = last.parameters, last.factor[len(precision) :, len(precision) :]
    details = lax.cond(
        is_final,
        lambda: (*_variances(found, last.factor, task.knots), _price_bookings(found, sales)),
        lambda: _no_details(task),
    )
    trial = lax.cond(
        task.used.all(),
        lambda: _no_trial(task),
        lambda: _held_out(found, sales, bookings, open_share, lowest, task.used),
    )
    return Fit._make((found, corner @ corner.T, *details, *trial, last.steps, last.decrement <= tolerance))


def _no_details(task: Task) -> tuple[Array, ...]:
    frames, classes = task.start.product.shape
    return tuple(map(jnp.zeros, ((frames, classes), frames, (frames, len(task.knots)), (2, classes))))


def _no_trial(task: Task) -> tuple[Array, Array]:
    return jnp.zeros(5), jnp.zeros(task.used.shape)


def _straightened(change: Array) -> Array:
    """The change in a log volume that moves the volume itself in a straight line, as far as it can.

    The cheapest class fixes the sum of two volumes. That valley is straight, and curved in their logarithms.
    """
    within = jnp.maximum(change, -DEEPEST_CUT)
    return jnp.log1p(within) + jnp.maximum(change - within, -LONGEST_STEP)


def _variances(parameters: Parameters, factor: Array, knots: Array) -> tuple[Array, Array, Array]:
    root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    variance = parameters.with_means((root**2).sum(0))
    ends = [parameters.price.size, parameters.price.size + parameters.beta.size]
    price, beta, _ = jnp.split(root[:, parameters.product.size :], ends, axis=1)
    return variance.product, variance.price, (knots * (price.T @ beta)[None]).sum(2).T


def _price_bookings(parameters: Parameters, sales: Sales) -> Array:
    """Each class's price-oriented bookings, as the sales show them and as the curve expects them."""
    product, price, _ = rates(parameters, sales)
    by_price = sales.lowest_of_open * price
    weight = likely_factors(parameters, sales) * scale_of(parameters, sales)
    shown = sales.mixed_bookings * ratio(by_price, product + by_price)
    return jnp.stack([shown.sum((0, 2)), (price * sales.lowest).sum(0) @ weight])


def _held_out(
    parameters: Parameters, sales: Sales, bookings: Array, open_share: Array, lowest: Array, used: Array
) -> tuple[Array, Array]:
    """Open rows, bookings, predictions, and the squared errors of these and of plain class means.

    And each departure's Poisson log-likelihood, up to a constant. A frame is predicted from its departure's
    earlier ones, since they decided which classes were open.
    """
    product, price, _ = rates(parameters, sales)
    mean = (product * open_share + price * lowest) * scale_of(parameters, sales)[None, None]
    shape = jnp.exp(parameters.shape)
    sold, expected = (jnp.cumsum(part.sum(1), 0) - part.sum(1) for part in (bookings, mean))
    predicted = mean * ((shape + sold) / (shape + expected))[:, None]
    plain = ratio((bookings * used[None, None]).sum(-1), sales.open_share.sum(-1))[..., None] * open_share
    parts = (open_share > 0, bookings, predicted, (bookings - predicted) ** 2, (bookings - plain) ** 2)
    score = (bookings * jnp.log(jnp.maximum(predicted, 1e-9)) - predicted).sum((0, 1)) * ~used
    return jnp.stack([(part * ~used[None, None]).sum() for part in parts]), score
