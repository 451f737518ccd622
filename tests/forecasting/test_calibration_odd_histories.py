"""Calibration on histories that are legal but unusual. Wherever there is sell-up, FRAT5 is 2."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.forecasting.sellup.batches import Batch

FARES = np.array([320, 250, 200, 160, 125, 100.0])
CLASSES = np.array(list("YBMHQV"))
FENCED = np.array([0.1, 0.15, 0.2, 0.3, 0.4, 0.6])  # passengers a day who want only that class
TODAY, DAYS, FLOWN = date(2027, 3, 1), 30, 160


def under_booking_limits(path, product, price):
    """Sales and morning snapshots of passengers who come one by one. Busy departures close classes sooner."""
    random, rates = np.random.default_rng(0), np.append(product, price)
    sold, is_open = np.zeros((2, FLOWN, DAYS, len(FARES)), int)
    for departure, level in enumerate(random.gamma(15, 1 / 15, FLOWN)):
        left = np.array([9, 9, 1.1, 0.9, 0.75, 0.55]) * rates.sum() * DAYS * random.uniform(0.8, 1.2)
        for day in range(DAYS):
            is_open[departure, day] = left > 0
            for kind in random.choice(len(rates), random.poisson(level * rates.sum()), p=rates / rates.sum()):
                wanted = kind if kind < len(FARES) else (left > 0).sum() - 1
                pays = np.inf if kind < len(FARES) else 100 + random.exponential(100 / np.log(2))
                if left[wanted] > 0 and FARES[wanted] <= pays:
                    sold[departure, day, wanted] += 1
                    left -= 1
    departure, day, rank = np.indices(sold.shape).reshape(3, -1)
    departure = np.datetime64(TODAY) - FLOWN + departure
    keys = {"path": path, "departure": departure, "class": CLASSES[rank], "fare": FARES[rank]}
    rows, day = pl.DataFrame(keys), departure - (DAYS - 1 - day)
    sales = rows.with_columns(booking_date=day)[np.arange(len(rows)).repeat(sold.ravel())]
    return sales, rows.with_columns(date=day, open=is_open.ravel())


def test_fenced_demand_is_kept_beside_a_path_whose_passengers_overflow():
    tables = under_booking_limits("fenced", FENCED, 0), under_booking_limits("open", 0 * FENCED, 3)
    fitted = fa.calibrate(*map(pl.concat, zip(*tables, strict=True)), today=TODAY, frames=[DAYS - 1])
    assert fitted.path_fit["converged"].all()
    product = fitted.products["product_demand"].to_numpy().reshape(2, -1)
    # In the cheapest class the two kinds of demand look almost alike, so only their sum is known well.
    product = product + np.outer([fitted.sellup["fitted_demand"][0], 0], FARES == 100)
    assert product[0] == pytest.approx(FENCED * DAYS, rel=0.15)
    assert product[1].sum() < 0.05 * 3 * DAYS
    assert fitted.sellup["fitted_demand"][1] == pytest.approx(3 * DAYS, rel=0.1)
    assert fitted.sellup["fitted_frat5"][1] == pytest.approx(2, abs=0.25)


def pickup(fares, *, is_one_market=False):
    """Ten passengers a frame would pay 100 for the lowest open fare. `fares` are [paths, frames, classes]."""
    random, shape = np.random.default_rng(0), (2, 60, 5, len(FARES))
    is_open = np.arange(len(FARES)) <= random.integers(len(FARES), size=(*shape[:3], 1))
    offered, rivals = np.where(is_open, fares[:, None], np.inf), (0, 3) if is_one_market else 3
    lowest = offered.min(rivals, keepdims=True)
    share = (offered == lowest) / (offered == lowest).sum(rivals, keepdims=True)
    sold = random.poisson(0.3 * is_open + 10 * share * 0.5 ** (lowest / 100 - 1))
    path, departure, frame, rank = np.indices(shape).reshape(4, -1)
    columns = {"path": path, "market": path * (not is_one_market), "departure": departure}
    columns |= {"days_prior": 7 * (5 - frame), "class": CLASSES[rank], "fare": fares[path, frame, rank]}
    return pl.DataFrame(columns | {"open": is_open.ravel(), "bookings": sold.ravel()})


@pytest.mark.parametrize("is_one_market", [False, True], ids=["in late frames", "on one of a market's paths"])
def test_two_classes_may_change_places(is_one_market):
    fares = np.tile(FARES, (2, 5, 1))
    fares[np.s_[0, :, 4:] if is_one_market else np.s_[:, 3:, 4:]] = [100, 125]
    sellup = fa.calibrate(pickup(fares, is_one_market=is_one_market)).sellup
    assert sellup["fitted_frat5"].to_numpy() == pytest.approx(2, abs=0.3)
    assert sellup["fitted_demand"].sum() == pytest.approx(50 if is_one_market else 100, rel=0.1)


@pytest.mark.parametrize("name", ["A", "Z"])
def test_of_two_classes_at_one_fare_the_lower_is_the_one_that_sold(name):
    history = pickup(np.tile([*FARES[:4], 100.001, 100], (2, 5, 1)))
    history = history.with_columns(pl.col("fare").round(), pl.col("class").replace("V", name))
    sellup = fa.calibrate(history.sort("class")).sellup
    assert sellup["fitted_frat5"].to_numpy() == pytest.approx(2, abs=0.3)
    assert sellup["fitted_demand"].sum() == pytest.approx(100, rel=0.1)


def test_a_fit_that_ends_on_a_bound_has_converged(monkeypatch):
    """Taken for overflow, fenced demand pushes the passengers for whom a sale may stand up to their limit."""
    monkeypatch.setattr(Batch, "is_fenced", lambda batch: np.zeros(len(batch.members), bool))
    fitted = fa.calibrate(*under_booking_limits("A", 3 * FENCED, 0), today=TODAY, frames=[DAYS - 1])
    assert fitted.path_fit["converged"].all()
