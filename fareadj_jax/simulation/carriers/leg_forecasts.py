"""Forecasts by leg and class. Each leg is taken for a path, with the mean of its prorated fares."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base.grouping import maxima, totals
from fareadj_jax.base.numerics import ratio
from fareadj_jax.network.problem import inventory_of
from fareadj_jax.optimizers.valuation import prorated
from fareadj_jax.simulation.carriers.world import Airline, Method


class LegClasses:
    """Takes arrays [..., classes, paths] to the legs. There the classes are in the order of the settings."""

    def __init__(self, method: Method, airline: Airline) -> None:
        legs = len(airline.distance)
        self.airline, self.shape = airline, (method.options.bucket_count, legs)
        network = inventory_of(method.paths, np.zeros(legs, int), 1, airline.distance)
        self.stages = network.path_legs.T[:, None]
        self.share = prorated(network, jnp.zeros(legs, bool), method.options.proration).share.T[:, None]
        self.is_real = (self.stages >= 0) & airline.on_sale.any(0)[None]
        self.cell = airline.fare_class[None] * legs + self.stages.clip(0)  # [stages, classes, paths]

    def _gathered(self, amount: Array, how: Any) -> Array:
        """`amount` is [frames, stages or 1, classes, paths]."""
        size, frames = self.shape[0] * self.shape[1], len(amount)
        cell = self.cell[None] + size * jnp.arange(frames).reshape(-1, 1, 1, 1)
        gathered: Array = how(cell, amount * self.is_real[None], frames * size)
        return gathered.reshape(frames, *self.shape)

    def total(self, by_frame: Array) -> Array:
        return self._gathered(by_frame[:, None], totals)

    def highest(self, by_frame: Array) -> Array:
        return self._gathered(by_frame[:, None], maxima)

    def mean(self, by_stage: Array, bookings: Array) -> Array:
        """Weighted by the bookings [classes, paths]. A rare class leans on those of the whole path."""
        by_path = bookings.sum(0, keepdims=True) + 1
        weight = (bookings + by_path / by_path.mean())[None, None]
        return ratio(self._gathered(by_stage * weight, totals), self._gathered(weight, totals))

    def as_airline(self, bookings: Array) -> Airline:
        airline = self.airline
        fare = self.mean((airline.fare[None] * self.share)[None], bookings)[0]
        fare = lax.cummin(jnp.where(fare > 0, fare, jnp.maximum(fare.max(0, keepdims=True), 1)), 0)
        worth = airline.worth
        return airline._replace(
            fare=fare,
            fare_class=lax.broadcasted_iota(jnp.int32, self.shape, 0),
            on_sale=self.highest(airline.on_sale.astype(jnp.int32)) > 0,
            frat5=jnp.broadcast_to(airline.frat5[:, :1], (len(airline.frat5), self.shape[1])),
            worth=None if worth is None else self.mean(worth[:, None] * self.share[None], bookings),
        )

    def passengers(self, bookings: Array) -> Array:
        """For each booking on a leg, as a connection counts on several."""
        return self.mean(1 / (self.stages >= 0).sum(0)[None, None], bookings)

    def is_worth_selling(self, value: Array) -> Array:
        """[classes, paths], from the legs' values."""
        return ((value.ravel()[self.cell] >= 0) | (self.stages < 0)).all(0)
