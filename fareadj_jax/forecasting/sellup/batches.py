"""A batch of ladders, which is tallied, fitted, and tested on held-out departures."""

from typing import Any, NamedTuple

import jax
import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.dated.shrinkage import Evidence
from fareadj_jax.forecasting.sellup import likelihood
from fareadj_jax.forecasting.sellup.likelihood import Fit, Stage, Task
from fareadj_jax.forecasting.sellup.model import Model
from fareadj_jax.forecasting.sellup.pooling import Prior, own_evidence
from fareadj_jax.forecasting.sellup.tallies import DISTANCES, HELD_OUT, Shape, Tally, is_held_out

MOST_STEPS = 100
LEAST_BASE = 0.25  # of the usual fare: a class that is cheaper still is no unit for the curve
CHARGE = 0.2  # on each sale of product demand, in log probability, where all sales are plainly overflow
SLIGHT_OVERFLOW = 1.5  # a class's sales just above the lowest over those further up, below which it is fenced
LOG_NO_OVERFLOW = -40.0
COMMON_OVERFLOW = 0.04  # of all sales. From there on, a charge on overflow would only lower the demand
PARTY_WEIGHT = 20.0  # in stages of departures seen: how far the dispersion leans on the sizes of parties


class HeldOut(NamedTuple):
    """Sums over the periods of each ladder's held-out departures. The last three are of squared errors."""

    periods: Floats
    bookings: Floats
    predicted: Floats
    of_model: Floats
    of_class_means: Floats
    of_fare_means: Floats


class Batch:
    """Some ladders of one shape, and their fit so far. The first axis of every array is the ladders."""

    prior: Prior
    held_out: HeldOut
    fitted: Any  # a `Fit` of NumPy arrays

    def __init__(self, model: Model, members: Ints, shape: Shape) -> None:
        self.model, self.members, self.shape = model, members, shape
        self.tally = counts = model.tally(members, shape)
        self.pool = model.ladders.table["pool"].to_numpy()[members]
        self.party = model.ladders.table["party"].to_numpy()[members]
        self.dispersion, self.effects = self.party, model.terms.effects(counts)
        self.points = slice(shape.classes, shape.classes + shape.points)
        self.time = counts.exposure[:, :, self.points].sum(3, dtype=float)  # for which each point was lowest

        time, in_stage = self.time, self.time.sum(2)
        overall = _mean(counts.fare, time, (1, 2), 1.0)
        cheapest = np.where(counts.class_fare > 0, counts.class_fare, np.inf).min((1, 2))
        cheapest = np.minimum(cheapest, np.where(counts.fare > 0, counts.fare, np.inf).min((1, 2)))
        self.base_fare = np.maximum(np.nan_to_num(cheapest, posinf=1), LEAST_BASE * overall)
        self.usual_fare = _mean(counts.fare, time, 2, overall[:, None])
        self.fare_sd = np.sqrt(_mean((counts.fare - self.usual_fare[..., None]) ** 2, time, 2, 0.0))
        usual = model.terms.spans(self.usual_fare / self.base_fare[:, None])[:, :, None]
        fares = (counts.fare, counts.mean_fare, counts.class_fare)
        rises = (model.terms.spans(fare / self.base_fare[:, None, None]) - usual for fare in fares)
        centre = np.broadcast_to(model.terms.centre, (len(members), *model.terms.centre.shape))
        has_product = _has_product(counts, shape, is_free=len(model.terms.steps) > 1)
        self.stages = Stage._make((*rises, counts.unsure, has_product, centre))

        open_time = counts.exposure[:, :, : shape.classes].sum((1, 2, 3))
        self.level = np.log((counts.bookings.sum((1, 2)) + 0.5) / (open_time + 0.5))
        self.charge = _charges(counts, shape)
        volumes = _first_volumes(counts, shape, in_stage, np.exp(self.level))
        coefficients = np.zeros((len(members), len(model.terms.kind)))
        log_shape = np.full(len(members), likelihood.TYPICAL_LOG_SHAPE)
        self.parameters = np.column_stack(
            [np.log(volumes).reshape(len(members), -1), coefficients, log_shape]
        )
        self.coefficients = slice(volumes[0].size, -1)

    def fit(self, tolerance: float, *, hold_out: bool = False) -> None:
        """Go on from the last fit, under the `prior`."""
        self.fitted = self._solve(tolerance, hold_out=hold_out)
        self.parameters, self.fitted_dispersion = self.fitted.parameters, self.dispersion

    def try_out(self, tolerance: float) -> None:
        """Fit without every fifth departure, score that fit on them, and measure the dispersion."""
        self.fit(tolerance, hold_out=True)
        self.held_out = self._score()
        due, booked = self.due(), self.tally.bookings
        # Given a departure's total, its stages are multinomial, whatever its own factor is.
        total = due.sum(1, keepdims=True)
        share = due / np.maximum(total, 1e-30)
        mean = booked.sum(1, keepdims=True) * share
        weight = ~is_held_out(self.shape.departures) / (mean + 1)
        squares, variance = (
            (weight * part).sum((1, 2)) for part in ((booked - mean) ** 2, mean * (1 - share))
        )
        self.dispersion = np.maximum((squares + PARTY_WEIGHT * self.party) / (variance + PARTY_WEIGHT), 1)

    def reweigh(self) -> None:
        """Weigh each departure by its demand, since busy ones close classes sooner and fill other groups."""
        self.tally = self.model.tally(self.members, self.shape, self.likely_demand())

    def evidence(self) -> Evidence:
        corner = self.fitted.factor[:, self.coefficients.start :, self.coefficients.start :]
        return own_evidence(self.parameters[:, self.coefficients], corner @ corner.mT, self.prior)

    def scale(self) -> Floats:
        """Give what the effects multiply each departure's demand by."""
        effects = self.parameters[:, None, -1 - self.effects.shape[1] : -1]
        return np.asarray(np.exp(effects @ self.effects)[:, 0])

    def due(self) -> Floats:
        """Give the mean bookings of [ladders, stages, departures], at a departure's factor of 1."""
        return np.asarray(_exposed(self.fitted.rates, self.tally.exposure) * self.scale()[:, None])

    def likely_demand(self) -> Floats:
        """Give each departure's scale times its factor, as its bookings show that."""
        shape = np.exp(self.parameters[:, -1:]) * self.fitted_dispersion[:, None]
        booked, due = self.tally.bookings.sum(1), self.due().sum(1)
        return np.asarray(self.scale() * (shape + booked) / (shape + due))

    def group_means(self) -> Floats:
        """Give the sales that the fit expects of [ladders, stages, groups, rates]."""
        exposure = self.tally.group_exposure.sum(1)
        by_rate = (self.tally.exposure @ self.likely_demand()[:, None, :, None])[..., 0] * self.fitted.rates
        return np.asarray(exposure * (by_rate / np.maximum(exposure.sum(2), 1e-30))[:, :, None])

    def excess(self) -> Floats:
        """Count the sales just above the lowest class beyond their share, and give the variance of that."""
        (near, far), (near_time, far_time) = _by_distance(self.tally, self.shape)
        share = near_time / np.maximum(near_time + far_time, 1e-30)
        parts = (near - share * (near + far), (near + far) * share * (1 - share) * self.party[:, None, None])
        return np.array([part.sum() for part in parts])

    def just_above(self) -> Floats:
        """Count the sales in the class just above the lowest, and those that the fit expects there."""
        self.reweigh()
        near = slice(self.shape.points, self.shape.points + self.shape.classes)
        sold, due = self.tally.sales.sum(1)[:, :, near], self.group_means()[:, :, near].sum(3)
        return np.array([(part / self.dispersion[:, None, None]).sum() for part in (sold, due)])

    def is_fenced(self) -> Flags:
        """Flag the ladders whose classes surely sell much the same however far below them the lowest is."""
        # Busy departures close classes sooner, which only weighing them allows for. That takes a new tally.
        is_fenced = self._hardly_fades(self.tally, 2 * SLIGHT_OVERFLOW)
        if is_fenced.any():
            weighed = self.model.tally(self.members, self.shape, self.likely_demand())
            is_fenced &= self._hardly_fades(weighed, SLIGHT_OVERFLOW)
        return is_fenced

    def rule_out_overflow(self, chosen: Flags, start: Floats) -> None:
        """Start the chosen ladders again without it, as it would mimic their product demand."""
        centre: Any = np.array(self.stages.centre)
        centre[chosen, :, -self.shape.classes :] = LOG_NO_OVERFLOW
        self.stages = self.stages._replace(centre=centre)
        self.charge = self.charge * ~chosen[:, None, None]
        self.parameters = np.where(chosen[:, None], start, self.parameters)

    def _hardly_fades(self, counts: Tally, ratio: float) -> Flags:
        """Test whether the rate just above the lowest class is under `ratio` times that further up.

        This is Mantel and Haenszel's comparison, within each stage and class, at two standard errors.
        """
        (near, far), (near_time, far_time) = _by_distance(counts, self.shape)
        share = near_time / np.maximum(near_time + far_time, 1e-30)
        shortfall = (ratio * far * share - near * (1 - share)).sum((1, 2)) / self.dispersion
        variance = ratio * ((near + far) * share * (1 - share)).sum((1, 2)) / self.dispersion
        return np.asarray(shortfall > 2 * np.sqrt(variance + 1))

    def _score(self) -> HeldOut:
        """Predict each period of the held-out departures from their earlier ones."""
        trial, counts, stage = self.fitted, self.tally, self.model.stage
        booked, is_fitted = counts.held_bookings, ~is_held_out(self.shape.departures)
        due = _exposed(trial.rates[:, stage], counts.held_exposure) * self.scale()[:, None, HELD_OUT]
        shape = np.exp(trial.parameters[:, -1:, None]) * self.dispersion[:, None, None]
        predicted = due * (shape + booked.cumsum(1) - booked) / (shape + due.cumsum(1) - due)

        def by_means(sales: Floats, rates: slice) -> Floats:
            time = counts.exposure[:, :, rates] @ is_fitted.astype(np.float32)
            means = sales / np.maximum(time, 1e-30)
            means = np.where(time > 0, means, _mean(means, time, 2, 0.0)[..., None])
            return _exposed(means[:, stage], counts.held_exposure[:, :, rates])

        by_class = by_means(counts.class_sales, slice(self.shape.classes))
        squares = (
            (booked - it) ** 2 for it in (predicted, by_class, by_means(counts.point_sales, self.points))
        )
        return HeldOut._make(part.sum((1, 2), dtype=float) for part in (due > 0, booked, predicted, *squares))

    def _solve(self, tolerance: float, *, hold_out: bool) -> Any:
        counts, count = self.tally, len(self.members)
        folds = slice(1 if hold_out else 2)
        used = ~(is_held_out(self.shape.departures) & hold_out)
        tasks: Any = {
            "stages": self.stages,
            "sales": counts.sales[:, folds].sum(1),
            "group_exposure": counts.group_exposure[:, folds].sum(1),
            "exposure": counts.exposure,
            "bookings": counts.bookings.sum(1, dtype=float),
            "effects": self.effects,
            "used": np.tile(used, (count, 1)),
            "dispersion": self.dispersion,
            "charge": self.charge / self.dispersion[:, None, None],
            "level": self.level,
            "mean": self.prior.mean,
            "precision": np.linalg.inv(self.prior.covariance),
            "start": self.parameters,
            "most_steps": np.full(count, MOST_STEPS),
        }
        # A short batch is padded with ladders that take no step, so that it needs no program of its own.
        missing = self.model.batch_size(self.shape) - count
        if missing:
            tasks = jax.tree.map(lambda it: np.pad(it, [(0, missing)] + [(0, 0)] * (it.ndim - 1)), tasks)
        volume_prior = likelihood.volume_precision(len(self.model.terms.basis), self.shape.classes)
        fits = likelihood.fit_ladders(Task(**tasks), self.model.terms.basis, volume_prior, tolerance)
        return Fit._make(np.asarray(part)[:count] for part in fits)


def _has_product(counts: Tally, shape: Shape, *, is_free: bool) -> Floats:
    """Allow product demand only on ladders that could show it, by having a class open above another."""
    was_above = counts.group_exposure[..., shape.points :, : shape.classes].sum((1, 2, 3)) > 0
    has_product = was_above.any(1, keepdims=True)
    if is_free:
        # The lowest step of a free curve holds those who buy only the cheapest class.
        has_product = np.logical_or.accumulate(was_above[:, ::-1], 1)[:, ::-1]
    return np.broadcast_to(has_product[:, None], counts.class_fare.shape).astype(float)


def _by_distance(counts: Tally, shape: Shape) -> list[tuple[Floats, Floats]]:
    """Give the sales and then the exposures of [ladders, stages, classes], one above the lowest and more."""
    parts = (counts.sales.sum(1), counts.group_exposure[..., : shape.classes].sum(1).sum(3))
    above = (it[..., shape.points :].reshape(*it.shape[:2], -1, shape.classes) for it in parts)
    return [(it[:, :, 0], it[:, :, 1:DISTANCES].sum(2)) for it in above]


def _charges(counts: Tally, shape: Shape) -> Floats:
    """Lean against product demand as far as sales plainly fall with the distance from the lowest class.

    Either can be mistaken for the other. Overflow that passes for product demand makes sell-up seem far too
    strong, and the reverse inflates the demand at low fares. So sales that either could explain go to
    overflow where it is plainly common, and to product demand elsewhere.
    """
    (near, far), (near_time, far_time) = _by_distance(counts, shape)
    excess = (near * far_time - far * near_time) / np.maximum(far_time + 1, near_time)
    evident = (excess.sum((1, 2)) / (counts.sales.sum((1, 2, 3)) + 1)).clip(0) * shape.overflows
    lean = np.zeros((len(near), 1, shape.rates))
    lean[..., : shape.classes] = evident[:, None, None]
    lean[..., shape.classes + shape.points :] = (COMMON_OVERFLOW - evident[:, None, None]).clip(0)
    return np.asarray(CHARGE * lean * counts.group_exposure.sum((1, 3)))


def _first_volumes(counts: Tally, shape: Shape, time: Floats, typical: Floats) -> Floats:
    """Start with what sold above the lowest class as product demand, and the rest as price demand."""
    exposure = counts.group_exposure[..., : shape.classes].sum(1)
    above = counts.sales.sum(1)[..., shape.points :].reshape(*time.shape, -1, shape.classes).sum(2)
    open_above = exposure[:, :, shape.points :].sum(2)
    usual = (above.sum(2) + typical[:, None] / 10) / (open_above.sum(2) + 1)
    product = (above + usual[..., None]) / (open_above + 1)
    sold = counts.bookings.sum(2) + typical[:, None]
    price = np.maximum(sold - (product * exposure.sum(2)).sum(2), sold / 4) / (time + 1)
    return np.dstack([product, price])


def _exposed(rates: Floats, exposure: Any) -> Floats:
    return np.asarray((rates.astype(np.float32)[:, :, None] @ exposure)[:, :, 0], float)


def _mean(values: Any, weight: Any, axis: int | tuple[int, ...], otherwise: Any) -> Floats:
    total = weight.sum(axis)
    return np.asarray(np.where(total > 0, (values * weight).sum(axis) / np.maximum(total, 1e-30), otherwise))
