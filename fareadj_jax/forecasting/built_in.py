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
    """

    frat5: float | Sequence[float]
    name: ClassVar[str] = "conditional"

    def predict(self, history: BookingHistory) -> HybridDemand:
        """Product demand by the standard forecast, and Q shared among the classes."""
        return forecast_with_sellup(
            history.bookings, history.open, history.fare, self.frat5, history.past_fare, Regression(self.name)
        )


class QForecaster(ConditionalForecaster):
    """The same with the weights `1 / x**2`, so Q is the mean of `y / x`. A booking counts as 10 at most."""

    name = "q"


@dataclass(frozen=True)
class SmoothingForecaster(Forecaster):
    """The standard forecast, with more weight on recent departures.

    Attributes:
        alpha: above 0 and at most 1. Each departure weighs `1 - alpha` times as much as the next.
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
