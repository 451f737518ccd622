"""The fit, carried from ladders and stages back to the history's paths and frames."""

from typing import Any

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.demand.willingness import share_willing
from fareadj_jax.forecasting.dated.gathering import TableDemand
from fareadj_jax.forecasting.dated.new_routes import with_borrowed_demand
from fareadj_jax.forecasting.history import frame_of
from fareadj_jax.forecasting.sellup.curves import Curves
from fareadj_jax.forecasting.sellup.estimates import Estimates
from fareadj_jax.forecasting.sellup.model import Model
from fareadj_jax.io.tables.history import NamedHistory

FURTHEST = 3.0  # times the demand of any class that was open in a frame: the most for one that never was


class Cells:
    """A *cell* is one ladder of one path in one frame. Fares are multiples of the ladder's base fare.

    Attributes:
        table: the keys of the products, of which `cell`, `fare`, `product` and `was_open` tell more.
        first: each cell's first product. The other arrays have an entry for each cell.
        price: the price-oriented passengers who would pay the usual fare.
    """

    def __init__(self, named: NamedHistory, model: Model, found: Estimates) -> None:
        history, self.table = named.by_frame, named.products()
        places, self.was_open = model.ladders.places(history), history.exposure > 0
        frame_key = history.path.astype(np.int64) * len(history.days_prior) + history.frame
        key = frame_key * (history.family.max() + 1) + history.family
        _, self.first, self.cell = np.unique(key, return_index=True, return_inverse=True)
        self.ladder, self._frame = places.ladder[self.first], history.frame[self.first]
        self.has_other_family = pl.Series(frame_key[self.first]).is_duplicated().to_numpy()
        self.base_fare = found.base_fare[self.ladder]

        # A dearer path sells what its market's curve gives at the cheapest path's fares.
        own_fare = history.fare / self.base_fare[self.cell]
        by_class = pl.DataFrame({"ladder": places.ladder, "frame": history.frame, "rank": places.rank})
        least = (
            by_class.with_columns(fare=own_fare)
            .select(pl.min("fare").over(by_class.columns))
            .to_series()
            .to_numpy()
        )
        self.premium = self.extreme(np.minimum, own_fare - least)
        self.fare = own_fare - self.premium[self.cell]
        lowest = self.extreme(np.minimum, np.where(own_fare > 0, self.fare, np.inf))
        self.lowest = np.where(np.isfinite(lowest), lowest, 1)

        stages, frame = found.price.shape[1], frame_of(history.days_prior, named.history.days_prior)
        overlap = np.zeros((len(found.pace), len(history.days_prior), stages))  # shares of each stage
        np.add.at(overlap.transpose(1, 2, 0), (frame, model.stage), found.pace.T)
        passengers = overlap * (found.price[:, None] + 1e-30)
        self._weight = passengers / np.maximum(passengers.sum(2, keepdims=True), 1e-300)
        usual, sd = (part / found.base_fare[:, None] for part in (found.usual_fare, found.fare_sd))
        self.covariance = self.mean(found.covariance)
        self.curves = Curves(
            steps=model.terms.steps,
            beta=np.exp(self.mean(found.log_beta)),
            covariance=self.covariance[:, 1:, 1:],
            prior=self.mean(np.broadcast_to(model.terms.curve_covariance, found.shared.shape)),
            usual=self.mean(usual),
            spread=np.sqrt(np.maximum(self.mean(sd**2 + usual**2) - self.mean(usual) ** 2, 0)),
            top=self.extreme(np.maximum, self.fare),
        )

        share = found.price_share[self.ladder, places.member[self.first]]
        self.share_variance = found.share_variance[self.ladder, places.member[self.first]]
        rise = model.terms.spans(self.curves.usual)[:, None] - model.terms.spans(usual)[self.ladder]
        lift = np.exp(-(rise * np.exp(found.log_beta)[self.ladder]).sum(2).clip(-50))
        self.price = (overlap[self.ladder, self._frame] * found.price[self.ladder] * lift).sum(1) * share
        product, weighted = (
            (overlap @ by_class)[places.ladder, history.frame, places.rank]
            for by_class in (found.product, found.product * found.product_variance)
        )
        self.product_variance = weighted / np.maximum(product, 1e-300)
        self.product = self._bounded(product * share[self.cell] * found.product_share[*places])
        if not history.observations.all():
            self._borrow_for_new_paths(named)

    def mean(self, by_stage: Floats) -> Floats:
        """Average an array of [ladders, stages, ...] over each cell's stages, by their passengers."""
        by_frame = self._weight @ by_stage.reshape(*by_stage.shape[:2], -1)
        return np.asarray(by_frame[self.ladder, self._frame].reshape(-1, *by_stage.shape[2:]))

    def extreme(self, choose: np.ufunc, by_product: Any) -> Any:
        chosen = by_product[self.first]
        choose.at(chosen, self.cell, by_product)
        return chosen

    def increments(self, buyers: Floats, fare: Floats) -> Floats:
        """Count those who would pay each product's fare but not the next one up."""
        rows = pl.DataFrame({"cell": self.cell, "buyers": buyers, "fall": -fare})
        added = pl.col("buyers").diff().over("cell", order_by="fall").fill_null(pl.col("buyers"))
        return rows.select(added.clip(0)).to_series().to_numpy()

    def at_lowest(self, beta: Floats) -> Floats:
        """Follow an exponential from the usual fare to the lowest."""
        rise = np.maximum(self.lowest - self.curves.usual, -50 / beta)
        return np.asarray(self.price * share_willing(beta, rise))

    def cautious_buyers(self, fare: Floats) -> Floats:
        return self._bounded(self.price[self.cell] * self.curves.cautious_share(self.cell, fare))

    def plain_demand(self) -> TableDemand:
        buyers = self.price[self.cell] * np.exp(self.curves.lifts(self.cell, self.fare).sum(1).clip(max=50))
        beta = self.curves.beta[self.cell, np.searchsorted(self.curves.steps[1:], self.fare)]
        return TableDemand(self.product, self._bounded(buyers), beta / self.base_fare[self.cell])

    def _bounded(self, demand: Floats) -> Floats:
        """Nothing shows how many would come for a class that was never open, so it may promise no crowd."""
        most, any_open = (
            self.extreme(np.maximum, it)[self.cell] for it in (demand * self.was_open, self.was_open)
        )
        return np.where(any_open & ~self.was_open, np.minimum(demand, FURTHEST * most), demand)

    def _borrow_for_new_paths(self, named: NamedHistory) -> None:
        """The fit can only guess at frames that a path has not reached, so like paths give their volumes."""
        own = np.stack([self.product, self.increments(self.plain_demand().willing, self.fare)])
        (self.product, price), _ = with_borrowed_demand(
            named.by_frame, named.cabins, named.today, own, own[0]
        )
        borrowed, fitted = (np.bincount(self.cell, part) for part in (price, own[1]))
        self.price = self.price * borrowed / np.maximum(fitted, 1e-300)
