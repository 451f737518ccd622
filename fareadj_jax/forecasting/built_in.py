"""PassengerSim's other forecasts, each as a `Forecaster`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.demand.model import HybridDemand, StandardDemand
from fareadj_jax.forecasting.forecaster import BookingHistory, Forecaster
from fareadj_jax.forecasting.pickup import Regression, forecast_with_sellup
from fareadj_jax.forecasting.smoothing import USUAL_ALPHA, smoothed_forecast


@dataclass(frozen=True)
class ConditionalForecaster(Forecaster):
    """A hybrid forecast whose Q demand is a regression through the origin.

    With x the share who would pay a past departure's lowest open fare and y its price-oriented bookings,
    Q is `sum(x * y) / sum(x * x)`, and its variance is twice that.

    Attributes:
        frat5: one number above 1, or one for each frame from the earliest.

    Examples:
        Q is (1 * 12 + 0.5 * 9) / (1 + 0.25), and half of it would pay 200.

        >>> import jax.numpy as jnp
        >>> bookings = jnp.array([[[[0.0, 12.0]], [[9.0, 0.0]]]])  # 1 path, 2 departures, 1 frame, 2 classes
        >>> is_open, fare = jnp.array([[[[1.0, 1.0]], [[1.0, 0.0]]]]), jnp.array([[[200.0, 100.0]]])
        >>> history = fa.BookingHistory(bookings, is_open, fare[:, None], fare, fare > 0)
        >>> print(fa.ConditionalForecaster(frat5=2).predict(history).price_demand.round(1))
        [[[6.6 6.6]]]
    """

    frat5: float | Sequence[float]
    name: ClassVar[str] = "conditional"

    def predict(self, history: BookingHistory) -> HybridDemand:
        """Product demand by the standard forecast, and Q shared among the classes."""
        return forecast_with_sellup(
            history.bookings, history.open, history.fare, self.frat5, history.past_fare, Regression(self.name)
        )


class QForecaster(ConditionalForecaster):
    """The same with the weights `1 / x**2`, so Q is the mean of `y / x`. A booking counts as 10 at most.

    Examples:
        Q is the mean of 12 / 1 and 9 / 0.5, and half of it would pay 200.

        >>> import jax.numpy as jnp
        >>> bookings = jnp.array([[[[0.0, 12.0]], [[9.0, 0.0]]]])  # 1 path, 2 departures, 1 frame, 2 classes
        >>> is_open, fare = jnp.array([[[[1.0, 1.0]], [[1.0, 0.0]]]]), jnp.array([[[200.0, 100.0]]])
        >>> history = fa.BookingHistory(bookings, is_open, fare[:, None], fare, fare > 0)
        >>> print(fa.QForecaster(frat5=2).predict(history).price_demand.round(1))
        [[[7.5 7.5]]]
    """

    name = "q"


@dataclass(frozen=True)
class SmoothingForecaster(Forecaster):
    """The standard forecast, with more weight on recent departures.

    Attributes:
        alpha: above 0 and at most 1. Each departure weighs `1 - alpha` times as much as the next.

    Examples:
        With an alpha of 1, only the last departure counts.

        >>> import polars as pl
        >>> past = {"departure": [1, 2, 3, 4], "days_prior": 7, "class": "Y", "fare": 300, "open": 1}
        >>> history = pl.DataFrame(past | {"bookings": [4, 6, 4, 6]})
        >>> fa.forecast(history, method=fa.SmoothingForecaster(alpha=1)).products["demand"].to_list()
        [6.0]
    """

    alpha: float = USUAL_ALPHA
    name: ClassVar[str] = "smoothing"

    def __post_init__(self) -> None:
        if not (isinstance(self.alpha, int | float | np.floating) and 0 < self.alpha <= 1):
            remedy = f"Give a number above 0 and at most 1, such as {USUAL_ALPHA}"
            raise InputError(InputProblem(f"alpha is {self.alpha!r}", remedy))

    def predict(self, history: BookingHistory) -> StandardDemand:
        """Each class's smoothed pick-up in each frame, with censored frames completed by EM."""
        return smoothed_forecast(history.bookings, history.open, self.alpha)
