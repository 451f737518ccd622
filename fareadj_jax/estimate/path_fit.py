"""The most probable parameters of each path, by Fisher scoring with a line search."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

from fareadj_jax.arrays import Floats, compiled, ratio
from fareadj_jax.estimate.exposure import lowest_share
from fareadj_jax.estimate.likelihood import (
    Parameters,
    Sales,
    information,
    negative_log_likelihood,
    rates,
    summarise,
)

MOST_STEPS = 200
TOLERANCE = 1e-5  # the squared length of the last step, in standard errors
LONGEST_STEP = 2.0
TYPICAL_LOG_SHAPE, LOG_SHAPE_SD = 2.5, 2.0


class Task(NamedTuple):
    """One path's rows and prior. Fares are in units of its base fare, from the one typically lowest."""

    bookings: Float[Array, "frames classes departures"]
    open_share: Float[Array, "frames classes departures"]
    fare: Float[Array, "frames classes cases"]
    knots: Float[Array, "frames knots"]
    used: Array  # [departures]: false for those that are held out
    level: Array  # the log of the bookings in a typical open row
    beta_mean: Float[Array, " knots"]
    beta_precision: Float[Array, "knots knots"]
    start: Parameters


class Fit(NamedTuple):
    parameters: Parameters
    beta_precision: Float[Array, "knots knots"]  # of the posterior, with all else unknown too
    product_variance: Float[Array, "frames classes"]  # of the logarithms, as are the next two
    price_variance: Float[Array, " frames"]
    price_beta_covariance: Float[Array, " frames"]
    held_out: Float[Array, " 5"]  # see `_held_out`
    objective: Array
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
    trends = np.stack([3.0 + 0 * frame, 3.0 * is_product, 0.5 * frame * ~is_product, 0.5 * place])
    trends = np.vstack([trends, 0.5 * frame * is_product, 0.1 * frame * place])
    covariance = (
        trends.T @ trends + 1.5**2 * same_class + same_frame * (1 + 0.5**2 * np.outer(is_product, is_product))
    )
    return np.asarray(np.linalg.inv(covariance + 0.6**2 * np.eye(len(frame))), float)


@compiled()
def fit_paths(tasks: Task, wanted: Array, precision: Array, with_errors: Array) -> Fit:
    """Fit the `wanted` paths of a block in turn, so that each stays in the cache and stops when it is done."""

    def fit(task: Task) -> Fit:
        return _fit(task, precision, with_errors)

    def fit_if_wanted(entry: tuple[Task, Array]) -> Fit:
        fitted: Fit = lax.cond(entry[1], fit, skip, entry[0])
        return fitted

    def skip(task: Task) -> Fit:
        start, zero = task.start, jnp.zeros(())
        volumes = (start.product, start.price, start.price)
        return Fit(start, task.beta_precision, *volumes, jnp.zeros(5), zero, jnp.zeros((), int), zero > 0)

    fits: Fit = lax.map(fit_if_wanted, (tasks, wanted))
    return fits


class _State(NamedTuple):
    parameters: Parameters
    objective: Array
    factor: Array  # Cholesky's, of the curvature
    decrement: Array
    steps: Array


def _fit(task: Task, precision: Array, with_errors: Array) -> Fit:
    bookings, open_share = task.bookings.astype(float), task.open_share.astype(float)
    lowest = lowest_share(open_share, task.fare, 1)
    used = task.used[None, None]
    sales = summarise(bookings * used, open_share * used, lowest * used, task.fare, task.knots)
    prior_precision = jax.scipy.linalg.block_diag(precision, task.beta_precision)
    prior_mean = jnp.concatenate([jnp.full(len(precision), task.level), task.beta_mean])
    is_volume = jnp.arange(len(prior_mean)) < len(precision)

    def penalty(parameters: Parameters) -> Array:
        gap = parameters.means() - prior_mean
        return (
            gap @ prior_precision @ gap + ((parameters.shape - TYPICAL_LOG_SHAPE) / LOG_SHAPE_SD) ** 2
        ) / 2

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
        direction *= jnp.minimum(1, LONGEST_STEP / jnp.abs(direction).max())
        shape_step = jnp.clip(shape_step, -LONGEST_STEP, LONGEST_STEP)
        promised = -(direction @ gradient + shape_step * by_shape)

        def moved(length: Array) -> Parameters:
            return here.with_means(here.means() + length * direction)._replace(
                shape=here.shape + length * shape_step
            )

        def falls_short(length: Array) -> Array:
            enough = objective(moved(length)) <= value + charge - 0.3 * length * promised
            return ~enough & (length > 1e-4) & (decrement > TOLERANCE)

        length = lax.while_loop(falls_short, lambda length: length / 2, jnp.ones(()))
        there = jax.tree.map(
            lambda new, old: jnp.where(jnp.isfinite(decrement), new, old), moved(length), here
        )
        return _State(there, value + charge, factor, decrement, state.steps + 1)

    first = _State(task.start, jnp.zeros(()), prior_precision, jnp.full((), jnp.inf), jnp.zeros((), int))
    last = lax.while_loop(
        lambda state: (state.decrement > TOLERANCE) & (state.steps < MOST_STEPS), step, first
    )
    found, corner = last.parameters, last.factor[len(precision) :, len(precision) :]
    variances = lax.cond(
        with_errors,
        lambda: _variances(found, last.factor, task.knots),
        lambda: (found.product, found.price, found.price),
    )
    held_out = lax.cond(
        task.used.all(),
        lambda: jnp.zeros(5),
        lambda: _held_out(found, sales, bookings, open_share, lowest, task.used),
    )
    converged = last.decrement <= TOLERANCE
    return Fit(found, corner @ corner.T, *variances, held_out, last.objective, last.steps, converged)


def _variances(parameters: Parameters, factor: Array, knots: Array) -> tuple[Array, Array, Array]:
    root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    variance = parameters.with_means((root**2).sum(0))
    price, beta = jnp.split(root[:, parameters.product.size :], [parameters.price.size], axis=1)
    return variance.product, variance.price, (price * (beta @ knots.T)).sum(0)


def _held_out(
    parameters: Parameters, sales: Sales, bookings: Array, open_share: Array, lowest: Array, used: Array
) -> Array:
    """Open rows, bookings, predictions, and the squared errors of these and of plain class means.

    A frame is predicted from its departure's earlier ones, since they decided which classes were open.
    """
    product, price, _ = rates(parameters, sales)
    mean, shape = product * open_share + price * lowest, jnp.exp(parameters.shape)
    sold, expected = (jnp.cumsum(part.sum(1), 0) - part.sum(1) for part in (bookings, mean))
    predicted = mean * ((shape + sold) / (shape + expected))[:, None]
    plain = ratio((bookings * used[None, None]).sum(-1), sales.open_share.sum(-1))[..., None] * open_share
    parts = (open_share > 0, bookings, predicted, (bookings - predicted) ** 2, (bookings - plain) ** 2)
    return jnp.stack([(part * ~used[None, None]).sum() for part in parts])
