"""Calibrating a whole history: fit every path, pool their sell-up curves, and fit again until they agree."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.history import Block, History, filled
from fareadj_jax.forecasting.sellup.likelihood import Parameters
from fareadj_jax.forecasting.sellup.path_fit import TYPICAL_LOG_SHAPE, Task, fit_paths, volume_precision
from fareadj_jax.forecasting.sellup.pooling import Belief, Evidence, knot_weights, pool, vague_belief
from fareadj_jax.runtime.devices import double_precision
from fareadj_jax.runtime.threads import in_threads

MOST_ROUNDS = 8
SETTLED = 0.05  # the pooled curves' last move, in their own standard deviations
HOLD_OUT_EVERY = 5
FIXED = 1e8  # the precision that holds a curve in place


class Survey(NamedTuple):
    """What can be seen of each path without fitting it."""

    base_fare: Floats  # the lowest fare above 0: the unit of the curve
    usual_fare: Floats  # the mean of the lowest open fare, at which price demand is fitted
    level: Floats
    booked: Flags
    lowest_booked: Flags
    fares_differ: Flags  # in some frame, the lowest open fare was not always the same
    has_product: Flags
    frame_differs: Flags  # by product: `fares_differ` in its own frame

    @property
    def identified(self) -> Flags:
        return self.lowest_booked & self.fares_differ


class Estimates(NamedTuple):
    """The first five are by product, and the rest by path. Variances are of logarithms."""

    product: Floats
    product_variance: Floats
    log_price: Floats  # of the product's frame, at the path's usual fare
    price_variance: Floats
    price_beta_covariance: Floats
    curve: Belief
    own_se: Floats  # of the level of the curve, from the path's bookings alone
    departure_cv: Floats
    held_out: Floats  # [paths, 5], as `path_fit` gives them
    converged: Flags
    survey: Survey


def calibrate_history(history: History) -> Estimates:
    survey = survey_paths(history)
    prior = vague_belief(len(history.departures), knot_weights(len(history.days_prior)).shape[1])
    fits = fit_history(history, survey, prior)
    for round_number in range(1, MOST_ROUNDS + 1):
        with double_precision():
            pooled = pool(_evidence(history, survey, prior, fits))
        spread = np.sqrt(np.diagonal(pooled.covariance, axis1=1, axis2=2))
        is_last = round_number == MOST_ROUNDS or np.mean(abs(pooled.mean - prior.mean) / spread) < SETTLED
        prior, fits = pooled, fit_history(history, survey, pooled, fits, is_final=bool(is_last))
        if is_last:
            break
    trial = fit_history(history, survey, prior, fits, hold_out=True)

    def by_product(parts: Iterable[Floats]) -> Floats:
        gathered = np.zeros(len(history.path))
        for block, part in zip(history.blocks, parts, strict=True):
            real = block.product >= 0
            gathered[block.product[real]] = np.broadcast_to(np.atleast_3d(part), real.shape)[real]
        return gathered

    fitted = survey.identified[:, None]
    mean = np.where(fitted, _by_path(history, (fit.parameters.beta for fit in fits)), prior.mean)
    precision = _by_path(history, (fit.beta_precision for fit in fits))
    precision = np.where(
        fitted[..., None] & np.isfinite(precision), precision, np.linalg.inv(prior.covariance)
    )
    own = _evidence(history, survey, prior, fits).precision.sum((1, 2))
    return Estimates(
        by_product(np.exp(fit.parameters.product) for fit in fits) * survey.has_product[history.path],
        by_product(fit.product_variance for fit in fits),
        by_product(fit.parameters.price for fit in fits),
        by_product(fit.price_variance for fit in fits),
        by_product(fit.price_beta_covariance for fit in fits),
        Belief(mean, np.linalg.inv(precision)),
        np.maximum(own, 1e-12) ** -0.5,
        np.exp(-_by_path(history, (fit.parameters.shape for fit in fits)) / 2),
        _by_path(history, (fit.held_out for fit in trial)),
        _by_path(history, (fit.converged for fit in fits)),
        survey,
    )


def survey_paths(history: History) -> Survey:
    frame_differs = np.zeros(len(history.path), bool)

    def look(block: Block) -> tuple[Any, ...]:
        is_open = block.open_share > 0
        offered = np.where(is_open, block.fare, np.inf)
        cheapest = offered.min(2)
        # When a class closes part of the way through a frame, the dearest that outlasts it is lowest too.
        longest = block.open_share == block.open_share.max(2, keepdims=True)
        last = np.where(longest, offered, np.inf).min(2) if block.shape.varied else cheapest
        selling = np.isfinite(cheapest)
        is_lowest = is_open & (offered <= last[:, :, None])
        differs = np.where(selling, last, 0).max(2) > cheapest.min(2) * (1 + 1e-6)
        frame_differs[block.product[(block.product >= 0) & differs[..., None]]] = True
        return (
            np.where(selling, cheapest, 0).sum((1, 2)) / np.maximum(selling.sum((1, 2)), 1),
            (is_lowest & (block.bookings > 0)).any((1, 2, 3)),
            differs.any(1),
            (is_open.sum(2, dtype=np.int8) > 1).any((1, 2)),
        )

    seen = zip(*in_threads("Surveying", look, history.blocks), strict=True)
    usual_fare, lowest_booked, fares_differ, has_product = (_by_path(history, parts) for parts in seen)
    start = np.searchsorted(history.path, np.arange(len(history.departures)))
    base_fare = np.minimum.reduceat(np.where(history.fare > 0, history.fare, np.inf), start)
    bookings, exposure = (np.add.reduceat(part, start) for part in (history.bookings, history.exposure))
    return Survey(
        np.where(np.isfinite(base_fare), base_fare, 1),
        usual_fare,
        np.log((bookings + 0.5) / (exposure + 0.5)),
        bookings > 0,
        lowest_booked,
        fares_differ,
        has_product,
        frame_differs,
    )


def fit_history(
    history: History,
    survey: Survey,
    prior: Belief,
    earlier: list[Any] | None = None,
    *,
    is_final: bool = False,
    hold_out: bool = False,
) -> list[Any]:
    """A `Fit` of NumPy arrays for each block, starting from the `earlier` ones."""
    weights = knot_weights(len(history.days_prior))
    fixed = ~survey.identified
    precision = np.where(
        fixed[:, None, None], FIXED * np.eye(weights.shape[1]), np.linalg.inv(prior.covariance)
    )

    def fit(number: int) -> Any:
        block = history.blocks[number]
        paths, departure = block.paths, np.arange(block.shape.departures)
        start = earlier[number].parameters if earlier else first_guess(history, block, survey, prior)
        held = (departure % HOLD_OUT_EVERY == HOLD_OUT_EVERY - 1) & (
            departure < history.departures[paths, None]
        )
        each = (paths, None, None, None)
        fare = (block.fare - survey.usual_fare[each]) / survey.base_fare[each]
        knots = weights[history.over_block(block, history.frame, 0).max(2).astype(int)]
        start = start._replace(beta=np.where(fixed[paths, None], prior.mean[paths], start.beta))
        rows = (block.bookings, block.open_share, fare, knots, ~(held & hold_out))
        task = Task._make((*rows, survey.level[paths], prior.mean[paths], precision[paths], start))
        wanted = np.arange(block.shape.paths) < len(paths)
        tasks = jax.tree.map(lambda part: filled(block, part), task)
        fits = fit_paths(tasks, wanted, volume_precision(*block.shape[:2]), is_final)
        return jax.tree.map(lambda part: np.asarray(part)[: len(paths)], fits)

    return list(in_threads("Testing" if hold_out else "Fitting", fit, range(len(history.blocks))))


def first_guess(history: History, block: Block, survey: Survey, prior: Belief) -> Any:
    """Half of each product's bookings are of either kind."""
    bookings, exposure = (history.over_block(block, part, 0) for part in (history.bookings, history.exposure))
    typical = np.exp(survey.level[block.paths, None, None])
    rate = (bookings + typical) / (exposure + 1) / 2
    price = (bookings.sum(2) + typical[..., 0]) / (exposure.max(2) + 1) / 2
    shape = np.full(len(block.paths), TYPICAL_LOG_SHAPE)
    return Parameters._make((np.log(rate), np.log(price), prior.mean[block.paths], shape))


def _evidence(history: History, survey: Survey, prior: Belief, fits: list[Any]) -> Evidence:
    """Take the prior back out of each posterior."""
    curve = _by_path(history, (fit.parameters.beta for fit in fits))
    posterior = _by_path(history, (fit.beta_precision for fit in fits))
    usable = (survey.identified & _by_path(history, (fit.converged for fit in fits)))[:, None, None]
    before = np.linalg.inv(prior.covariance)
    shift = posterior @ curve[..., None] - before @ prior.mean[..., None]
    return Evidence(np.where(usable, shift, 0)[..., 0], np.where(usable, posterior - before, 0))


def _by_path(history: History, parts: Iterable[Any]) -> Any:
    order: Ints = np.argsort(np.concatenate([block.paths for block in history.blocks]))
    return np.concatenate(list(parts))[order]
