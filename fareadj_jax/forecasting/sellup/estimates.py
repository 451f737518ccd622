"""Calibrating a whole history. A sample of its ladders teaches each pool's prior, and the rest borrow it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.dated.shrinkage import Evidence
from fareadj_jax.forecasting.sellup.batches import Batch
from fareadj_jax.forecasting.sellup.ladders import Ladders
from fareadj_jax.forecasting.sellup.model import Model, joined
from fareadj_jax.forecasting.sellup.pooling import Pools, Prior
from fareadj_jax.forecasting.sellup.tallies import Shape
from fareadj_jax.runtime.threads import in_threads

SAMPLE, BUSIEST = 400, 6  # ladders
MOST_ROUNDS = 6
SETTLED = 0.1  # the last move of the priors' means, in their own standard deviations
# The squared length of a fit's last step, in standard errors: of the reported fit, and of the others.
TOLERANCE, ROUGH_TOLERANCE = 0.03, 3.0
DOUBT_OF_LEVELS = 0.4  # of log beta, where it rests on fares that may have been set by expected demand
EXCESS, EXCESS_ERRORS = 0.04, 3.0  # of sales just above the lowest class, that show unseen closures


class Estimates(NamedTuple):
    """The first axis is the ladders, and the second the stages. Variances are of logarithms."""

    product: Floats  # [classes], as is the next
    product_variance: Floats
    price: Floats  # the passengers who would pay the usual fare
    log_beta: Floats  # [steps], for fares in base fares
    covariance: Floats  # [1 + steps, 1 + steps], of the last two
    shared: Floats  # [steps, steps]: the part of log beta's that comes from the error of the pool's
    usual_fare: Floats  # the mean of the lowest open fare
    fare_sd: Floats  # and its standard deviation
    time: Floats  # [points]: the departures for which each price point was the lowest
    fare: Floats  # [points]
    sold_against_fit: Floats  # [points]: its price-oriented sales over those expected
    base_fare: Floats  # by ladder, as are the rest
    pace: Floats  # [periods]: the share of its stage's arrivals
    price_share: Floats  # [paths]: the demand of a path's average departure, over the ladder's
    share_variance: Floats  # [paths]
    product_share: Floats  # [paths, classes]: the same, over the former
    own_se: Floats  # of the level of log beta, from the ladder's bookings alone
    departure_cv: Floats  # with the effects
    converged: Flags
    held_out: Floats  # [the fields of `HeldOut`]


def estimate(ladders: Ladders, steps: Floats) -> tuple[Model, Estimates]:
    """Fit every ladder. Closures that the availability hides are allowed for wherever the sales show any."""
    model, in_sample = Model.of(ladders, steps, overflows=False), _sample(ladders)
    if model.by_mornings and _plainly_hides_closures(model):
        model = Model.of(ladders, steps, overflows=True)
    sample, pools = _learn_pools(model, in_sample)
    if not model.overflows and _hides_closures(sample):
        model = Model.of(ladders, steps, overflows=True)
        sample, pools = _learn_pools(model, in_sample)

    def finish(each: Batch | tuple[Ints, Shape]) -> tuple[Ints, Estimates]:
        batch = each if isinstance(each, Batch) else _first_fit(model, pools, *each)
        batch.prior = _prior(batch, pools, is_in_sample=batch is each)
        if batch is each or model.is_timed:
            batch.try_out(ROUGH_TOLERANCE)
        batch.fit(TOLERANCE)
        return batch.members, _estimates_of(batch)

    waiting: list[Batch | tuple[Ints, Shape]] = [*sample, *model.batches(~in_sample)]
    members, parts = zip(*in_threads("Fitting", finish, waiting), strict=True)
    order = np.argsort(np.concatenate(members))
    return model, Estimates._make(joined(field)[order] for field in zip(*parts, strict=True))


def _sample(ladders: Ladders) -> Flags:
    """Choose ladders at even intervals, the busier ones more often."""
    if len(ladders) <= SAMPLE:
        return np.ones(len(ladders), bool)
    weight = np.sqrt(ladders.table["bookings"].to_numpy() + 1)
    return np.asarray(np.diff(np.floor(SAMPLE * weight.cumsum() / weight.sum()), prepend=-1) > 0)


def new_batch(model: Model, pools: Pools, members: Ints, shape: Shape) -> Batch:
    """Tally some ladders, and start them from what their pools say."""
    batch, size = Batch(model, members, shape), len(model.terms.kind)
    nothing = Evidence(np.zeros((len(members), size)), np.zeros((len(members), size, size)))
    batch.prior = pools.prior(nothing, batch.pool, model.terms, is_in_sample=False)
    batch.parameters[:, batch.coefficients] = batch.prior.mean
    return batch


def _first_fit(model: Model, pools: Pools, members: Ints, shape: Shape) -> Batch:
    batch = new_batch(model, pools, members, shape)
    start = batch.parameters
    batch.try_out(ROUGH_TOLERANCE)
    if model.overflows and (is_fenced := batch.is_fenced()).any():
        batch.rule_out_overflow(is_fenced, start)
        batch.try_out(ROUGH_TOLERANCE)
    if model.is_timed:
        batch.reweigh()
    return batch


def _prior(batch: Batch, pools: Pools, *, is_in_sample: bool) -> Prior:
    return pools.prior(batch.evidence(), batch.pool, batch.model.terms, is_in_sample=is_in_sample)


def _learn_pools(model: Model, in_sample: Flags) -> tuple[list[Batch], Pools]:
    """Fit the sample, pool it, and fit it again until the two agree."""
    pools = Pools.unlearnt(int(model.ladders.table["pool"].to_numpy().max()) + 1, model.terms)
    sample = list(
        in_threads("Surveying", lambda each: _first_fit(model, pools, *each), model.batches(in_sample))
    )
    pool, curve = np.concatenate([batch.pool for batch in sample]), slice(2)

    def refit(batch: Batch) -> float:
        before, prior = batch.prior.mean, _prior(batch, pools, is_in_sample=True)
        batch.prior = prior
        batch.fit(ROUGH_TOLERANCE / 10)
        return float(
            (abs(prior.mean - before) / np.sqrt(prior.covariance.diagonal(0, 1, 2)))[:, curve].mean()
        )

    def pooled() -> Pools:
        evidence = Evidence._make(map(np.concatenate, zip(*map(Batch.evidence, sample), strict=True)))
        return pools.learnt(evidence, pool, model.terms)

    for _ in range(MOST_ROUNDS):
        pools = pooled()
        if np.mean(list(in_threads("Pooling", refit, sample))) < SETTLED:
            break
    return sample, pooled()


def _plainly_hides_closures(model: Model) -> bool:
    """Look at the busiest ladders' sales alone, which saves compiling a fit that will not be used."""
    busiest = np.argsort(np.argsort(-model.ladders.table["bookings"].to_numpy())) < BUSIEST
    excess, variance = np.sum([Batch(model, *each).excess() for each in model.batches(busiest)], axis=0)
    return bool(excess > EXCESS_ERRORS * np.sqrt(variance + 1))


def _hides_closures(sample: list[Batch]) -> bool:
    """Product demand does not care how far below it the lowest class is, but overflow does."""
    sold, due = np.sum([batch.just_above() for batch in sample], axis=0)
    return bool(sold - due > max(EXCESS * due, EXCESS_ERRORS * np.sqrt(due + 1)))


def _estimates_of(batch: Batch) -> Estimates:
    counts, terms, fit, classes = batch.tally, batch.model.terms, batch.fitted, batch.shape.classes
    count, first = len(batch.members), batch.coefficients.start
    basis, shaping = terms.basis[:, : len(terms.steps)], slice(first, first + terms.basis.shape[2])
    volumes = np.exp(fit.parameters[:, :first]).reshape(count, -1, classes + 1)
    # With the precision's factor inverted, the covariance of any two parameters is a product of two rows.
    root = np.stack([lapack.dtrtri(factor.T)[0] for factor in fit.factor])
    of_volumes = root[:, :first].reshape(*volumes.shape, -1)
    of_curve = np.concatenate([of_volumes[:, :, classes:], basis @ root[:, None, shaping]], 2)
    is_beta = np.arange(1 + len(terms.steps)) > 0
    doubt = DOUBT_OF_LEVELS**2 * counts.rests_on_levels[:, None, None, None] * np.outer(is_beta, is_beta)
    is_seen, scale = counts.seen.sum(1) > 0, batch.scale()
    mean, square = ((scale**power * is_seen).sum(1) / np.maximum(is_seen.sum(1), 1) for power in (1, 2))
    due = batch.group_means()[:, :, : batch.shape.points]
    by_product, by_price = due[..., :classes].sum(3), due[..., classes:].sum(3)
    is_booked = counts.bookings.sum((1, 2))[:, None] > 0
    seen = counts.seen / np.maximum(counts.seen.sum(2, keepdims=True), 1e-30)
    return Estimates(
        product=fit.rates[..., :classes] * is_booked[..., None],
        product_variance=(of_volumes[:, :, :classes] ** 2).sum(3),
        price=volumes[..., classes] * is_booked,
        log_beta=terms.centre[:, : len(terms.steps)]
        + (basis @ fit.parameters[:, None, shaping, None])[..., 0],
        covariance=of_curve @ of_curve.mT + doubt,
        shared=basis @ batch.prior.shared[:, None, : basis.shape[2], : basis.shape[2]] @ basis.mT,
        usual_fare=batch.usual_fare,
        fare_sd=batch.fare_sd,
        time=batch.time,
        fare=counts.fare,
        sold_against_fit=(counts.sales.sum(1)[..., : batch.shape.points] - by_product) / (by_price + 1e-30),
        base_fare=batch.base_fare,
        pace=counts.pace,
        price_share=(seen * counts.price_share * scale[:, None]).sum(2),
        share_variance=counts.share_variance * batch.dispersion[:, None],
        product_share=counts.product_share,
        own_se=_own_se(batch),
        departure_cv=np.sqrt(
            (1 + np.exp(-fit.parameters[:, -1])) * square / np.maximum(mean, 1e-30) ** 2 - is_seen.any(1)
        ),
        converged=fit.decrement <= TOLERANCE,
        held_out=np.column_stack(batch.held_out),
    )


def _own_se(batch: Batch) -> Floats:
    """Give the error of the level of log beta from the ladder's own bookings, with the effects unknown."""
    own, others = batch.evidence().precision, slice(batch.model.terms.curve_size, None)
    cross, rest = own[:, others, :1], (own + np.linalg.inv(batch.prior.covariance))[:, others, others]
    level = own[:, 0, 0] - (cross * np.linalg.solve(rest, cross)).sum((1, 2))
    return np.asarray(np.maximum(level, 1e-12) ** -0.5)
