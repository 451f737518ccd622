"""The conditional, Q and smoothed forecasts, against figures worked by hand and against pandas."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fareadj_jax as fa

FARES = np.array([300.0, 200.0, 100.0])


def history(lowest, sold):
    """One frame. Each departure sells only its lowest open class."""
    departure, rank = np.indices((len(lowest), 3)).reshape(2, -1)
    lowest = np.repeat(lowest, 3)
    columns = {"departure": departure, "class": np.array(list("YMQ"))[rank], "fare": FARES[rank]}
    rows = columns | {"open": rank <= lowest, "bookings": np.repeat(sold, 3) * (rank == lowest)}
    return pl.DataFrame(rows | {"path": "A", "days_prior": 7})


@pytest.mark.parametrize(
    ("kind", "q"),
    [
        (fa.ConditionalForecaster, (20 + 12 / 2 + 2 / 4) / (1 + 1 / 4 + 1 / 16)),
        (fa.QForecaster, (20 + 24 + 8) / 3),
    ],
)
def test_q_is_the_weighted_regression(kind, q):
    """At a FRAT5 of 2, half would pay M and a quarter Y. The last departure was closed, and says nothing."""

    class Own(kind):
        """It takes the way of any user's forecaster."""

    past = history([2, 1, 0, -1], [20, 12, 2, 0])
    for made in (
        fa.forecast(past, method=kind.name, frat5=2),
        *(fa.forecast(past, method=it(2)) for it in (kind, Own)),
    ):
        np.testing.assert_allclose(made.products["price_demand"], q * np.array([0.25, 0.25, 0.5]), 1e-5)
        np.testing.assert_allclose(made.products["sd"] ** 2, 2 * made.products["price_demand"], 1e-5)


def test_smoothing_is_the_exponentially_weighted_mean(random):
    sold = random.poisson(np.linspace(5, 30, 21))
    made = fa.forecast(history([2] * 21, sold), method=fa.SmoothingForecaster(0.3))
    weighted = pd.Series(sold).ewm(alpha=0.3)
    assert made.products["demand"][-1] == pytest.approx(weighted.mean().iloc[-1], rel=1e-5)
    assert made.products["sd"][-1] == pytest.approx(weighted.std(bias=True).iloc[-1], rel=1e-5)


def test_smoothing_with_even_weights_unconstrains_as_em_does(random):
    wanted = random.poisson(12, 40)
    is_cut = pl.col("bookings") >= 13
    past = history([2] * 40, wanted).with_columns(
        open=pl.when(is_cut).then(0.5).otherwise(1.0), bookings=pl.col("bookings").clip(upper_bound=13)
    )
    smoothed, standard = (
        fa.forecast(past, **how).products for how in ({"method": "smoothing", "alpha": 1e-6}, {})
    )
    np.testing.assert_allclose(smoothed["demand", "sd"], standard["demand", "sd"], 1e-3)


def test_options_are_checked():
    past = history([2, 1], [20, 12])
    for options, words in (
        ({"method": "conditional"}, "needs a FRAT5"),
        ({"method": "smoothing", "alpha": 15}, "alpha is 15"),
        ({"method": fa.QForecaster(2), "frat5": 3}, "do not reach"),
    ):
        with pytest.raises(fa.InputError, match=words):
            fa.forecast(past, **options)
    assert "The alpha option does nothing for the standard method." in fa.forecast(past, alpha=0.5).notices
