"""Peak dates, fits that predict badly, and histories that cannot show sell-up."""

import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from experiments.calibration_recovery import recovery
from experiments.known_history import known_history
from tests.conftest import ROOT

FARES = np.array([300.0, 200.0, 100.0])


def test_peak_fares_do_not_pass_for_sell_up():
    """Half of the departures have fares 30% higher, and more demand. The truth is a FRAT5 of 2 at 100."""
    sellup = fa.calibrate(ROOT / "tests" / "cases" / "peak-fares" / "history.csv").sellup
    bias, _, coverage = recovery(sellup["fitted_beta"], sellup["beta_se"], np.log(2) / 100)
    assert abs(bias) < 0.05 and coverage == 1


def test_beta_is_recovered_when_fares_closures_and_demand_follow_the_calendar():
    truth = known_history(30, seed=3, peak_fares=0.7, peak_closures=4.0, dated=True)
    fitted = fa.calibrate(truth.history)
    bias, _, coverage = recovery(fitted.sellup["fitted_beta"], fitted.sellup["beta_se"], truth.beta)
    assert abs(bias) < 0.05 and coverage > 0.85
    rise = fitted.sellup["base_fare"].to_numpy() - truth.base_fare.repeat(5)
    demand = fitted.sellup["demand"].to_numpy() * np.exp(truth.beta.ravel() * rise)
    assert demand.sum() == pytest.approx(truth.price.sum(), rel=0.04)


def ladders(lowest, mean, random):
    """Three classes, from the lowest open one and its mean bookings, each [paths, departures, frames]."""
    path, departure, frame, rank = np.indices((*lowest.shape, 3)).reshape(4, -1)
    columns = {
        "path": [f"P{number:02}" for number in path],
        "departure": departure,
        "days_prior": 7 * (3 - frame),
        "class": np.array(list("YMQ"))[rank],
        "fare": FARES[rank],
        "open": rank <= lowest.repeat(3),
        "bookings": random.poisson(mean).repeat(3) * (rank == lowest.repeat(3)),
    }
    return pl.DataFrame(columns)


def explored(share, paths, departures, seed):
    """A share of the frames has a random lowest class. FRAT5 is 2."""
    random, shape = np.random.default_rng(seed), (paths, departures, 3)
    lowest = np.where(random.random(shape) < share, random.integers(3, size=shape), 2)
    return ladders(lowest, 2 * 0.5 ** (FARES[lowest] / 100 - 1), random)


def test_a_fit_that_predicts_worse_than_means_is_not_marked_fitted():
    """On the second path the middle class sells most, which no falling curve can give."""
    random = np.random.default_rng(0)
    lowest = random.integers(3, size=(2, 120, 3))
    mean = np.array([[5, 10, 20], [3, 30, 3]])[np.arange(2)[:, None, None], lowest]
    fitted = fa.calibrate(ladders(lowest, mean, random))
    odd = fitted.path_fit.row(1, named=True)
    assert odd["held_out_rmse"] > odd["fare_means_rmse"] and odd["beta_source"] == "poor"
    assert fitted.path_fit["beta_source"][0] == "fitted" and any("P01" in it for it in fitted.notices)


def test_the_tables_trust_sell_up_as_far_as_the_history_has_explored():
    """A fare of 200 earns as much as one of 100, and the usual curve would have it earn more at the end."""
    curves = [fa.calibrate(explored(share, 5, 120, seed=1)).sellup for share in (0, 0.02, 0.5)]
    none, some, much = (curve["evidence"].mean() for curve in curves)
    assert none < 0.01 and 0.2 < some < 0.9 < much
    for curve in curves:
        trust = curve["evidence"].clip(0.15)
        np.testing.assert_allclose(curve["frat5"] - 1, trust * (curve["fitted_frat5"] - 1))
    assert curves[0]["frat5"].max() < 1.3 and curves[2]["frat5"].mean() == pytest.approx(2, rel=0.1)


def test_with_no_evidence_buy_down_closes_nothing():
    made = fa.calibrate(explored(0, 5, 120, seed=1))
    legs = pl.DataFrame({"leg": made.path_fit["path"], "capacity": 100})
    controls = fa.optimize(fa.read_network(legs, made.products, made.sellup), method="lp")
    assert (controls.adjusted_fares.filter(fare=100)["adjusted_fare"] > 90).all()


def test_a_dear_opening_shows_a_departure_that_was_expected_to_be_busy():
    """The airline knows each departure's demand, and closes classes by it from the first frame on."""
    random = np.random.default_rng(6)
    busy = random.normal(size=(20, 120, 1))
    closed = 1 + busy + random.normal(size=(20, 120, 3)) * [0.1, 0.7, 0.7]
    lowest = 2 - closed.round().clip(0, 2).astype(int)
    mean = 20 * np.exp(0.3 * busy) * 0.5 ** (FARES[lowest] / 100 - 1)
    assert fa.calibrate(ladders(lowest, mean, random)).sellup["fitted_frat5"].mean() == pytest.approx(
        2, abs=0.15
    )


def test_paths_that_are_pooled_share_the_error_of_the_one_that_is_not():
    history = pl.concat(
        [explored(0.5, 1, 120, seed=3), explored(0, 3, 120, seed=4).filter(pl.col("path") > "P00")]
    )
    sellup = fa.calibrate(history).sellup.with_columns(
        pl.col("beta_se", "beta_shared_se") / pl.col("fitted_beta")
    )
    own, pooled = sellup.head(3), sellup.tail(6)
    assert (pooled["beta_shared_se"] > own["beta_se"].mean()).all()
    assert (pooled["beta_shared_se"] < pooled["beta_se"]).all()


def test_fares_that_differ_only_between_departures_are_used_with_some_doubt():
    random = np.random.default_rng(5)
    fare = random.uniform(100, 300, 200).round()
    sold = random.poisson(40 * np.exp(-0.007 * (fare - 100)))
    columns = {
        "path": "A",
        "departure": np.arange(200),
        "days_prior": 7,
        "class": "Y",
        "fare": fare,
        "open": 1,
    }
    fitted = fa.calibrate(pl.DataFrame(columns | {"bookings": sold}))
    assert fitted.sellup["fitted_beta"][0] == pytest.approx(0.007, rel=0.1)
    assert fitted.sellup["beta_se"][0] > 0.1 * 0.007 and fitted.products["product_demand"][0] == 0
