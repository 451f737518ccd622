"""Peak dates, fits that predict badly, and histories that cannot show sell-up."""

import re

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
    bias, _, coverage = recovery(sellup["beta"], sellup["beta_se"], np.log(2) / 100)
    assert abs(bias) < 0.05 and coverage == 1


def test_beta_is_recovered_when_fares_closures_and_demand_follow_the_calendar():
    truth = known_history(30, seed=3, peak_fares=0.7, peak_closures=4.0, dated=True)
    fitted = fa.calibrate(truth.history)
    bias, _, coverage = recovery(fitted.sellup["beta"], fitted.sellup["beta_se"], truth.beta)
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
    """With a FRAT5 of 2, as is assumed when nothing is known."""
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
    assert odd["held_out_rmse"] > odd["class_means_rmse"] and odd["beta_source"] != "fitted"
    worse = fitted.path_fit.filter(pl.col("held_out_rmse") > pl.col("class_means_rmse"))
    assert "fitted" not in worse["beta_source"]


def test_exploring_as_advised_gives_the_error_that_was_promised():
    unexplored = fa.calibrate(explored(0, 5, 120, seed=1))
    (advice,) = (notice for notice in unexplored.notices if "explore" in notice)
    assert "100% of the bookings" in advice
    departures = int(re.search(r"in 20% for about (\d+)", advice)[1])
    history = explored(0.2, 25, departures, seed=2)
    alone = [fa.calibrate(part) for part in history.partition_by("path")]
    errors = [np.log(each.sellup["beta"].to_numpy() * 100 / np.log(2)).mean() for each in alone]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(0.2, abs=0.07)
    assert not any("explore" in notice for notice in fa.calibrate(history).notices)


def test_paths_that_are_pooled_share_the_error_of_the_one_that_is_not():
    history = pl.concat(
        [explored(0.5, 1, 120, seed=3), explored(0, 3, 120, seed=4).filter(pl.col("path") > "P00")]
    )
    sellup = fa.calibrate(history).sellup.with_columns(pl.col("beta_se", "beta_shared_se") / pl.col("beta"))
    own, pooled = sellup.head(3), sellup.tail(6)
    assert (pooled["beta_shared_se"] > own["beta_se"].mean()).all()
    assert (pooled["beta_shared_se"] < pooled["beta_se"]).all()


def test_fares_that_differ_only_between_departures_are_used_with_a_warning():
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
    assert fitted.sellup["beta"][0] == pytest.approx(0.007, rel=0.1)
    assert any("beta rests on fares that differ" in notice for notice in fitted.notices)
