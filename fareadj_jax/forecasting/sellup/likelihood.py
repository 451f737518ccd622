"""The most probable demand of each ladder, by Fisher scoring on autodiff gradients.

A group's sales are Poisson, with the mean `g * scale * exposure @ rates`. Log `scale` is the sum of a
departure's effects. Its own factor g is gamma with a mean of 1 and the shape r, and integrates out: a
departure with N bookings, where M were due at g = 1, adds `lgamma(r + N) - lgamma(r) + r log r - (r + N)
log(r + M)` to the sum of `sales * log(mean)`. Closures that react to earlier bookings then drop out of the
likelihood. All counts are divided by the dispersion, so that a party is one draw.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag, cho_solve
from jaxtyping import Float

from fareadj_jax.base.arrays import Floats
from fareadj_jax.demand.willingness import log_share_willing
from fareadj_jax.forecasting.sellup.tallies import DISTANCES
from fareadj_jax.runtime.jax_compat import jit_for_one_core

MOST_RESTATED = 8.0  # passengers at the lowest fare, for which one sale at a higher may stand
LONGEST_STEP = 2.0
SHORTEST_STEP = 0.01  # in the logs. If a step this short gains nothing, the fit lies on a bound of the rates
DEEPEST_CUT = 0.75  # of a volume, along a straight line
TYPICAL_LOG_SHAPE, LOG_SHAPE_SD = 2.5, 2.0
# How far a log volume may stray from its ladder's trends: with its class, its stage, its stage's product
# demand, and on its own.
CLASS_SD, STAGE_SD, MIX_SD, OWN_SD = 1.2, 1.0, 0.5, 0.4


class Stage(NamedTuple):
    """What is fixed in one stage. Its fares are given as the `spans` from its usual fare."""

    rise: Float[Array, "points steps"]
    mean_rise: Float[Array, "points steps"]  # to the mean of the market's paths' lowest fares
    class_rise: Float[Array, "classes steps"]
    unsure: Float[Array, " points"]
    has_product: Float[Array, " classes"]  # 0 or 1
    centre: Float[Array, " shape"]


class Task(NamedTuple):
    """One ladder's tally and prior. The parameters are its log volumes, its coefficients and log r.

    The volumes are each class's product demand and then the price demand at the usual fare, stage by stage.
    """

    stages: Stage
    sales: Float[Array, "stages groups"]
    group_exposure: Float[Array, "stages groups rates"]
    exposure: Float[Array, "stages rates departures"]
    bookings: Float[Array, " departures"]
    effects: Float[Array, "effects departures"]
    used: Array  # [departures]
    dispersion: Array
    charge: Float[Array, "stages rates"]  # what each unit of a rate adds to the negative log posterior
    level: Array  # the log of a typical volume
    mean: Float[Array, " coefficients"]
    precision: Float[Array, "coefficients coefficients"]
    start: Float[Array, " parameters"]
    most_steps: Array


class Fit(NamedTuple):
    parameters: Float[Array, " parameters"]
    factor: Float[Array, "means means"]  # Cholesky's, of the posterior precision of all but log r
    rates: Float[Array, "stages rates"]
    decrement: Array  # the squared length of the last step, in standard errors


@lru_cache(maxsize=4)
def volume_precision(stages: int, classes: int) -> Floats:
    """Give the precision of a weak normal prior on the log volumes.

    It settles what the bookings cannot, such as the kind of demand in the cheapest class or that of a class
    which was never open, by analogy with the ladder's other classes and stages.
    """
    stage, rank = np.divmod(np.arange(stages * (classes + 1)), classes + 1)
    is_product = rank < classes
    place = rank * is_product
    # Each row is a pattern, scaled by its sd: two levels, and trends over the stages and down the classes.
    levels = [np.full(len(stage), 3), 3 * is_product]
    trends = np.stack(
        [*levels, stage * ~is_product / 2, stage * is_product / 2, place / 2, stage * place / 10]
    )
    by_stage = (stage[:, None] == stage) * (STAGE_SD**2 + MIX_SD**2 * np.outer(is_product, is_product))
    by_class = CLASS_SD**2 * (rank[:, None] == rank)
    return np.asarray(np.linalg.inv(trends.T @ trends + by_stage + by_class + OWN_SD**2 * np.eye(len(stage))))


def stage_rates(local: Array, stage: Stage) -> Float[Array, " rates"]:
    """Give the bookings in a whole stage at each rate, from its log volumes and its changes of shape."""
    classes, steps = stage.class_rise.shape
    product, price = stage.has_product * jnp.exp(local[:classes]), local[classes]
    shape = local[classes + 1 :] + stage.centre
    log_beta, (loyalty,), log_fading, log_overflow = jnp.split(shape, [steps, steps + 1, steps + DISTANCES])

    def log_buyers(rise: Array) -> Array:
        # The bounds matter only for fares that nobody was offered, or that nobody would pay.
        return jnp.clip(price + log_share_willing(jnp.exp(log_beta)[None], rise).sum(1), -50, 50)

    at_points = jnp.exp(log_buyers(stage.rise + loyalty * (stage.mean_rise - stage.rise)))
    if not len(log_overflow):
        return jnp.concatenate([product, at_points])
    # These are [distances, classes]. A sale that overflows up stands for more who wanted the lower class.
    at_classes, up = log_buyers(stage.class_rise), np.arange(1, DISTANCES + 1)[:, None]
    target, source = (np.arange(classes) + sign * up for sign in (-1, 1))
    overflow = jnp.exp(log_overflow[None] + jnp.pad(log_fading.cumsum(), (1, 0))[:, None]) * (target >= 0)
    stands_for = jnp.exp((at_classes[None] - at_classes[target.clip(0)]).clip(0, np.log(MOST_RESTATED)))
    staying = 1 / (1 + (overflow * stands_for).sum(0))
    sent = jnp.pad(overflow * (staying * jnp.exp(at_classes))[None], [(0, 0), (0, DISTANCES)])
    at_points *= 1 - stage.unsure * jnp.tile(1 - staying, len(at_points) // classes)
    return jnp.concatenate([product, at_points, sent[up - 1, source].ravel()])


def departure_term(log_shape: Array, booked: Array, due: Array) -> Array:
    """Give what integrating out each departure's factor adds to the negative log-likelihood."""
    shape = jnp.exp(log_shape)
    rising = _log_gamma(shape + booked) - _log_gamma(shape) - booked * log_shape
    return ((shape + booked) * jnp.log1p(due / shape) - rising).sum(-1)


def _log_gamma(x: Array) -> Array:
    """Use Stirling's series at x + 4, up to a constant and good to 3e-9. XLA's trigamma is far slower."""
    shifted = x + 4
    square = shifted**-2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / shifted
    return (shifted - 0.5) * jnp.log(shifted) - shifted + series - jnp.log(x * (x + 1) * (x + 2) * (x + 3))


class Likelihood:
    """One ladder's, as a function of its parameters."""

    def __init__(self, task: Task, basis: Float[Array, "stages shape coefficients"]) -> None:
        self.stages, self.basis, self.effects = task.stages, basis, task.effects
        self.sales, self.bookings = task.sales / task.dispersion, task.bookings * task.used / task.dispersion
        self.group_exposure = task.group_exposure.astype(float) / task.dispersion
        self.exposure = task.exposure.astype(float) * (task.used / task.dispersion)[None, None]
        self.charge = task.charge
        self.volumes = len(task.start) - len(task.mean) - 1

    def _split(self, parameters: Array) -> tuple[Array, Array]:
        """Give each stage's own parameters, and each departure's log scale."""
        volumes, shaping, effects = jnp.split(
            parameters[:-1], [self.volumes, self.volumes + self.basis.shape[2]]
        )
        local = jnp.concatenate([volumes.reshape(len(self.basis), -1), self.basis @ shaping], 1)
        return local, effects @ self.effects

    def rates(self, parameters: Array) -> Array:
        return jax.vmap(stage_rates)(self._split(parameters)[0], self.stages)

    def negative_log(self, parameters: Array) -> tuple[Array, tuple[Array, Array]]:
        """Give it up to a constant, with the rates and the bookings due on each departure."""
        rates, (_, log_scale) = self.rates(parameters), self._split(parameters)
        due = jnp.exp(log_scale) * (rates.ravel() @ self.exposure.reshape(rates.size, -1))
        mean = (self.group_exposure * rates[:, None]).sum(2)
        counts = (self.sales * jnp.log(jnp.where(mean > 0, mean, 1))).sum() + log_scale @ self.bookings
        counts -= (self.charge * rates).sum()
        return departure_term(parameters[-1], self.bookings, due) - counts, (rates, due)

    def information(self, parameters: Array, rates: Array, due: Array) -> tuple[Array, Array]:
        """Give Fisher's information at each departure's likely factor, and what not knowing that takes away.

        Each stage's rates depend on few parameters, so this is far cheaper than a Hessian.
        """
        local, log_scale = self._split(parameters)
        shape, scale, own = jnp.exp(parameters[-1]), jnp.exp(log_scale), self.volumes // len(local)
        factor = (shape + self.bookings) / (shape + due)
        slopes = jax.vmap(jax.jacfwd(stage_rates))(local, self.stages)
        busy = (self.exposure @ (factor * scale)) / jnp.maximum(self.group_exposure.sum(1), 1e-30)
        exposure = self.group_exposure * busy[:, None]
        by_group = exposure @ slopes
        in_stage = by_group.mT @ (by_group / jnp.maximum(exposure @ rates[..., None], 1e-30))
        in_stage += slopes.mT @ (slopes * (self.charge / jnp.maximum(rates, 1e-30))[..., None])
        basis = self.basis.reshape(-1, self.basis.shape[2])
        between = (in_stage[:, :own, own:] @ self.basis).reshape(self.volumes, -1)
        of_shaping = basis.T @ (in_stage[:, own:, own:] @ self.basis).reshape(basis.shape)
        of_volumes = in_stage[:, :own, None, :own] * np.eye(len(local))[:, None, :, None]
        poisson = jnp.block([[of_volumes.reshape(self.volumes, -1), between], [between.T, of_shaping]])

        by_volume = (slopes[..., :own].mT @ self.exposure).reshape(self.volumes, -1)
        by_shaping = (slopes[..., own:] @ self.basis).reshape(rates.size, -1).T @ self.exposure.reshape(
            rates.size, -1
        )
        by_departure = jnp.concatenate(
            [by_volume * scale[None], by_shaping * scale[None], self.effects * due[None]]
        )
        of_effects = by_departure @ (self.effects * factor[None]).T
        poisson = jnp.block([[poisson, of_effects[: len(poisson)]], [of_effects.T]])
        shared = by_departure * jnp.sqrt(factor / (shape + due))[None]
        return poisson, shared @ shared.T


class _Search(NamedTuple):
    best: Fit
    value: Array
    step: Array  # from the best parameters so far, which is tried next
    tries: Array


@jit_for_one_core
def fit_ladders(tasks: Task, basis: Floats, volume_prior: Floats, tolerance: float) -> Fit:
    """Fit the ladders in turn, so that each stays in the cache and stops when it is done."""
    fits: Fit = lax.map(lambda task: _fit(task, jnp.asarray(basis), volume_prior, tolerance), tasks)
    return fits


def _fit(task: Task, basis: Array, volume_prior: Floats, tolerance: float) -> Fit:
    likelihood = Likelihood(task, basis)
    precision = block_diag(volume_prior, task.precision)
    mean = jnp.concatenate([jnp.full(likelihood.volumes, task.level), task.mean])
    is_volume = np.arange(len(task.start)) < likelihood.volumes

    def moved(search: _Search) -> Array:
        return search.best.parameters + jnp.where(is_volume, _straightened(search.step), search.step)

    def advance(search: _Search) -> _Search:
        here = moved(search)
        (value, (rates, due)), gradient = jax.value_and_grad(likelihood.negative_log, has_aux=True)(here)
        pull, unusual = precision @ (here[:-1] - mean), (here[-1] - TYPICAL_LOG_SHAPE) / LOG_SHAPE_SD
        value += (pull @ (here[:-1] - mean) + unusual**2) / 2
        poisson, unknown = likelihood.information(here, rates, due)
        # A volume that the sales push toward zero has this much more curvature on the log scale.
        curvature = poisson + precision + jnp.diag((jnp.maximum(gradient, 0) * is_volume)[:-1])
        factor = lax.linalg.cholesky(curvature - unknown, symmetrize_input=False)
        # Groups lose a little of what departures show, so far from the fit this can be indefinite.
        factor = lax.cond(jnp.isnan(factor[-1, -1]), lambda: jnp.linalg.cholesky(curvature), lambda: factor)
        gradient += jnp.append(pull, unusual / LOG_SHAPE_SD)
        by_shape = jax.jacfwd(jax.jacfwd(departure_term))(here[-1], likelihood.bookings, due)
        of_means = -cho_solve((factor, True), gradient[:-1])
        of_shape = -gradient[-1] / (jnp.abs(by_shape) + LOG_SHAPE_SD**-2)
        decrement = -jnp.append(of_means, of_shape) @ gradient
        of_means *= jnp.minimum(1, LONGEST_STEP / 2 / jnp.abs(of_means[likelihood.volumes :]).max())
        step = jnp.append(of_means, jnp.clip(of_shape, -LONGEST_STEP, LONGEST_STEP))
        onward = _Search(Fit(here, factor, rates, decrement), value, step, search.tries + 1)
        # On a bound the gradient never vanishes, so a fit that is stuck within a standard error is done.
        is_stuck = (jnp.abs(search.step).max() < SHORTEST_STEP) & (search.best.decrement < 1)
        best = search.best._replace(decrement=jnp.where(is_stuck, 0, search.best.decrement))
        back = search._replace(best=best, step=search.step / 2, tries=search.tries + 1)
        is_better = (value <= search.value) & jnp.isfinite(decrement)
        chosen: _Search = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), onward, back)
        return chosen

    def goes_on(search: _Search) -> Array:
        return (search.best.decrement > tolerance) & (search.tries < task.most_steps)

    unfitted = Fit(task.start, jnp.eye(len(mean)), jnp.zeros(task.exposure.shape[:2]), jnp.full((), jnp.inf))
    first = _Search(unfitted, unfitted.decrement, jnp.zeros_like(task.start), jnp.zeros((), int))
    last = lax.while_loop(goes_on, advance, first)
    # A step this short needs no check, and takes the fit most of the rest of the way.
    parameters = jnp.where(last.best.decrement <= tolerance, moved(last), last.best.parameters)
    return last.best._replace(parameters=parameters, rates=likelihood.rates(parameters))


def _straightened(change: Array) -> Array:
    """Give the change in a log volume that moves the volume itself in a straight line, as far as it can.

    The cheapest class fixes the sum of two volumes. That valley is straight, and curved in their logarithms.
    """
    within = jnp.maximum(change, -DEEPEST_CUT)
    return jnp.log1p(within) + jnp.maximum(change - within, -LONGEST_STEP)
