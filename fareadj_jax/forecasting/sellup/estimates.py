"""Calibrating a whole history: fit every path, pool their sell-up curves, and fit again until they agree."""

from typing import Any, NamedTuple

import jax
import numpy as np

from fareadj_jax.base.arrays import Flags, Floats
from fareadj_jax.forecasting.history import Block, filled
from fareadj_jax.forecasting.sellup.likelihood import Parameters
from fareadj_jax.forecasting.sellup.model import Model
from fareadj_jax.forecasting.sellup.path_fit import TYPICAL_LOG_SHAPE, Task, fit_paths, volume_precision
from fareadj_jax.forecasting.sellup.pooling import Belief, Evidence, pool, vague_belief
from fareadj_jax.runtime.devices import double_precision
from fareadj_jax.runtime.threads import in_threads

MOST_ROUNDS = 8
SETTLED = 0.05  # the pooled curves' last move, in their own standard deviations
HOLD_OUT_EVERY = 5
FIXED = 1e8  # the precision that holds a curve in place


class Fitted(NamedTuple):
    """The lists have a `Fit` for each of the model's blocks."""

    model: Model
    prior: Belief
    fits: list[Any]
    trials: list[Any]  # without the held-out departures


class Estimates(NamedTuple):
    """Variances are of logarithms."""

    product: Floats  # by product, as is the next
    product_variance: Floats
    log_price: Floats  # [paths, frames], at the path's usual fare
    price_variance: Floats
    price_beta_covariance: Floats  # [paths, frames, steps], as are the next two
    beta: Floats
    shared_se: Floats  # the part of log beta's error that is the network's
    beta_covariance: Floats  # [paths, frames, steps, steps]
    own_se: Floats  # by path, as are the rest: of the level of the curve, from the path's bookings alone
    departure_cv: Floats  # with the effects
    held_out: Floats  # [paths, 5], as `path_fit` gives them
    converged: Flags
    scale: list[Floats]  # what the effects multiply each departure's demand by


def fit_model(model: Model) -> Fitted:
    prior = vague_belief(len(model.paths), model.patterns)
    fits = fit_history(model, prior)
    for round_number in range(1, MOST_ROUNDS + 1):
        with double_precision():
            pooled = pool(_evidence(model, prior, fits), model.patterns)
        spread = np.sqrt(np.diagonal(pooled.covariance, axis1=1, axis2=2))
        move = (abs(pooled.mean - prior.mean) / spread)[:, : model.patterns.knots]
        is_last = round_number == MOST_ROUNDS or move.mean() < SETTLED
        prior, fits = pooled, fit_history(model, pooled, fits, is_final=bool(is_last))
        if is_last:
            break
    return Fitted(model, prior, fits, fit_history(model, prior, fits, hold_out=True))


def estimates_of(fitted: Fitted) -> Estimates:
    """Of a model with all its blocks."""
    model, prior, fits, trials = fitted
    history, survey, curves, knots = model.history, model.survey, model.curves, model.patterns.knots

    def by_product(parts: list[Floats]) -> Floats:
        gathered = np.zeros(len(history.path))
        for block, part in zip(history.blocks, parts, strict=True):
            gathered[block.product[block.product >= 0]] = part[block.product >= 0]
        return gathered

    def by_frame(parts: list[Floats]) -> Floats:
        gathered = np.zeros((len(model.paths), len(history.days_prior) + 1, *parts[0].shape[2:]))
        for block, part in zip(history.blocks, parts, strict=True):  # padding goes to the last frame
            gathered[
                block.paths[:, None], history.over_block(block, history.frame, -1).max(2).astype(int)
            ] = part
        return gathered[:, :-1]

    before, fitted_here = np.linalg.inv(prior.covariance), survey.identified[:, None]
    mean = np.where(fitted_here, model.by_path(fit.parameters.pooled() for fit in fits), prior.mean)
    precision = model.by_path(fit.precision for fit in fits)
    covariance = np.linalg.inv(np.where(fitted_here[..., None] & np.isfinite(precision), precision, before))
    shared = curves.covariance_at(prior.shared[:, :knots, :knots], model.paths)
    scale: dict[int, Floats] = {}
    for number, (block, fit) in enumerate(zip(history.blocks, fits, strict=True)):
        rows = np.exp(np.einsum("pe,ped->pd", fit.parameters.effects, model.design(number)))
        scale |= {path: row[: history.departures[path]] for path, row in zip(block.paths, rows, strict=True)}
    by_effects = np.zeros(len(model.paths))
    if len(model.effects.kind):
        by_effects[:] = [scale[path].var() / scale[path].mean() ** 2 for path in model.paths]
    pairs = zip(history.blocks, fits, strict=True)
    return Estimates(
        by_product([np.exp(fit.parameters.product) * model.has_product(block) for block, fit in pairs]),
        by_product([fit.product_variance for fit in fits]),
        by_frame([fit.parameters.price for fit in fits]),
        by_frame([fit.price_variance for fit in fits]),
        by_frame([fit.price_beta_covariance for fit in fits]),
        np.exp(curves.at(mean[:, :knots], model.paths)) / survey.base_fare[:, None, None],
        np.sqrt(np.diagonal(shared, axis1=2, axis2=3)),
        curves.covariance_at(covariance[:, :knots, :knots], model.paths),
        _own_se(_evidence(model, prior, fits).precision, before, knots),
        np.sqrt((1 + np.exp(-model.by_path(fit.parameters.shape for fit in fits))) * (1 + by_effects) - 1),
        model.by_path(fit.held_out for fit in trials),
        model.by_path(fit.converged for fit in fits),
        [scale[path] for path in model.paths],
    )


def fit_history(
    model: Model,
    prior: Belief,
    earlier: list[Any] | None = None,
    *,
    is_final: bool = False,
    hold_out: bool = False,
) -> list[Any]:
    """A `Fit` of NumPy arrays for each of the model's blocks, starting from the `earlier` ones."""
    history, survey, knots = model.history, model.survey, model.patterns.knots
    fixed, precision = ~survey.identified[model.paths], np.linalg.inv(prior.covariance)
    precision[fixed] += FIXED * np.diag(model.patterns.level)

    def fit(position: int) -> Any:
        number = model.blocks[position]
        block, mix = history.blocks[number], model.mixes[number] if model.mixes else None
        paths, row = block.paths, np.searchsorted(model.paths, block.paths)
        start = earlier[position].parameters if earlier else first_guess(model, block, prior.mean[row])
        held = (np.arange(block.shape.departures) % HOLD_OUT_EVERY == HOLD_OUT_EVERY - 1) & (
            block.departure >= 0
        )
        usual, base = survey.usual_fare[paths, None], survey.base_fare[paths, None]
        task: tuple[Any, ...] = (
            block.bookings,
            block.open_share,
            (block.fare - usual[..., None, None]) / base[..., None, None],
            mix and (mix.lowest, mix.closes),
            (model.curves.edges[paths] - usual) / base,
            model.curves.weights(paths, history.over_block(block, history.frame, 0).max(2).astype(int)),
            model.design(number),
            model.has_product(block),
            ~(held & hold_out),
            survey.level[paths],
            prior.mean[row],
            precision[row],
            start._replace(beta=np.where(fixed[row, None], prior.mean[row, :knots], start.beta)),
        )
        wanted = np.arange(block.shape.paths) < len(paths)
        tasks = jax.tree.map(lambda part: filled(block, part), Task(*task))
        fits = fit_paths(tasks, wanted, volume_precision(*block.shape[:2]), is_final)
        return jax.tree.map(lambda part: np.asarray(part)[: len(paths)], fits)

    return list(in_threads("Testing" if hold_out else "Fitting", fit, range(len(model.blocks))))


def first_guess(model: Model, block: Block, pooled: Floats) -> Any:
    """Half of each product's bookings are of either kind."""
    history, knots = model.history, model.patterns.knots
    bookings, exposure = (history.over_block(block, part, 0) for part in (history.bookings, history.exposure))
    typical = np.exp(model.survey.level[block.paths, None, None])
    rate = (bookings + typical) / (exposure + 1) / 2
    price = (bookings.sum(2) + typical[..., 0]) / (exposure.max(2) + 1) / 2
    shape = np.full(len(block.paths), TYPICAL_LOG_SHAPE)
    return Parameters._make((np.log(rate), np.log(price), pooled[:, :knots], pooled[:, knots:], shape))


def _evidence(model: Model, prior: Belief, fits: list[Any]) -> Evidence:
    """Take the prior back out of each posterior."""
    found = model.by_path(fit.parameters.pooled() for fit in fits)
    posterior = model.by_path(fit.precision for fit in fits)
    converged = model.by_path(fit.converged for fit in fits)
    usable, before = (
        (model.survey.identified[model.paths] & converged)[:, None, None],
        np.linalg.inv(prior.covariance),
    )
    shift = posterior @ found[..., None] - before @ prior.mean[..., None]
    # Pooling sums over the paths, so each round would multiply any asymmetry from rounding by their number.
    own = posterior - before
    return Evidence(np.where(usable, shift, 0)[..., 0], np.where(usable, (own + own.mT) / 2, 0))


def _own_se(evidence: Floats, prior: Any, knots: int) -> Floats:
    """With the effects unknown too."""
    own, cross = evidence[:, :knots, :knots].sum((1, 2)), evidence[:, knots:, :knots].sum(2, keepdims=True)
    own = own - (cross * np.linalg.solve((evidence + prior)[:, knots:, knots:], cross)).sum((1, 2))
    return np.asarray(np.maximum(own, 1e-12) ** -0.5)
