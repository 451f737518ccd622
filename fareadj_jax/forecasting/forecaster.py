"""The way to forecast by a method of one's own."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from fareadj_jax.base.display import name_of
from fareadj_jax.base.errors import InputError, InputProblem, faults_of
from fareadj_jax.demand.arrays import Demand, DemandArrays, demand_arrays


class BookingHistory(NamedTuple):
    """Some paths' past departures, oldest first, as a `Forecaster` gets them. Classes are by falling fare.

    Padding looks like a class, frame or departure that was closed, which says nothing about demand.

    Attributes:
        bookings: taken in each frame.
        open: the share of the frame for which the class was open.
        past_fare: the fares then.
        fare: the fares to forecast for. A class that is not on sale has one just under the lowest.
        on_sale: false for padding and outside advance purchase. Demand for such a class is dropped.

    Examples:
        >>> import jax.numpy as jnp
        >>> bookings = jnp.array([[[[0.0, 12.0]], [[9.0, 0.0]]]])  # 1 path, 2 departures, 1 frame, 2 classes
        >>> is_open, fare = jnp.array([[[[1.0, 1.0]], [[1.0, 0.0]]]]), jnp.array([[[200.0, 100.0]]])
        >>> history = fa.BookingHistory(bookings, is_open, fare[:, None], fare, fare > 0)
        >>> fa.standard_forecast(history.bookings, history.open).mean.tolist()
        [[[4.5, 12.0]]]
    """

    bookings: Float[Array, "paths departures frames classes"]
    open: Float[Array, "paths departures frames classes"]
    past_fare: Float[Array, "paths departures frames classes"]
    fare: Float[Array, "paths frames classes"]
    on_sale: Bool[Array, "paths frames classes"]


class Forecaster(ABC):
    """A forecasting method of your own, for `forecast` and for a system's `forecast` in `simulate`.

    Subclass it and write `predict`. Results call it by its attribute `name`, or else by its class.

    Examples:
        >>> import polars as pl
        >>> past = {"departure": [1, 2, 3, 4], "days_prior": 7, "class": "Y", "fare": 300, "open": 1}
        >>> history = pl.DataFrame(past | {"bookings": [4, 6, 4, 6]})
        >>> class Busiest(fa.Forecaster):
        ...     def predict(self, history):
        ...         return history.bookings.max(1)
        >>> fa.forecast(history, method=Busiest()).products["product_demand"].to_list()
        [6.0]
    """

    @abstractmethod
    def predict(self, history: BookingHistory) -> Demand:
        """Fit the history, and give one departure's demand in each frame, shaped like `history.fare`.

        Return an array of means, a `StandardDemand`, a `HybridDemand` or a `DemandModel`. The simulator
        calls this under `jit`, so write it in `jax.numpy`.
        """


def fares_to_forecast(fare: Array, on_sale: Array, lowest: Array) -> Array:
    """Placed just under the lowest fare, a class that is not on sale takes no demand from those that are."""
    return jnp.where(on_sale, fare, lowest * (1 - 1e-6))


def predicted(forecaster: Forecaster, history: BookingHistory) -> DemandArrays:
    place = f"{name_of(forecaster)}.predict"
    with faults_of(place):
        demand = demand_arrays(forecaster.predict(history), history.fare, history.on_sale)
    if demand.product_demand.shape != history.fare.shape:
        fault = f"the demand has the shape {demand.product_demand.shape}, and the fares {history.fare.shape}"
        remedy = "Return demand shaped like history.fare"
        raise InputError(InputProblem(fault, remedy, place))
    return demand
