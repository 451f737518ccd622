"""Markets of several flights, and the free curve. Most histories have one shape, so little is compiled."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from experiments.calibration_recovery import recovery
from experiments.known_history import FARE_RATIOS, known_markets
from fareadj_jax.forecasting.sellup import estimates
from fareadj_jax.forecasting.sellup.ladders import Ladders
from fareadj_jax.io.tables.history import read_history

NONE_IN_THE_CHEAPEST = np.array([1, 1, 1, 1, 1, 0])


@pytest.fixture(scope="module")
def truth():
    return known_markets(30, seed=1, dearer=0.1)


@pytest.fixture(scope="module")
def fitted(truth):
    return fa.calibrate(truth.history)


@pytest.fixture(scope="module")
def bent():
    return known_markets(30, seed=2, bend=0.3, product=NONE_IN_THE_CHEAPEST)


@pytest.fixture(scope="module")
def free(bent):
    return fa.calibrate(bent.history, sellup="free")


def test_a_passenger_who_takes_the_next_flight_is_not_lost(truth, fitted):
    bias, _, coverage = recovery(fitted.sellup["beta"], fitted.sellup["beta_se"], truth.beta)
    assert abs(bias) < 0.05 and coverage > 0.85
    assert (fitted.summary["markets"], fitted.summary["paths"]) == (30, 90)


def test_the_demand_is_shared_out_among_the_flights(truth, fitted):
    found = fitted.sellup["demand"].to_numpy().reshape(30, 3, -1)
    assert_allclose(found.sum((0, 2)), truth.price.reshape(found.shape).sum((0, 2)), rtol=0.08)
    assert np.median(abs(found.ravel() / truth.price.ravel() - 1)) < 0.12
    product = fitted.products["product_demand"].to_numpy().reshape(30, 3, -1, 6)[..., :-1]
    assert_allclose(
        product.sum((0, 2, 3)), truth.product.reshape(30, 3, -1, 6)[..., :-1].sum((0, 2, 3)), rtol=0.08
    )
    assert fitted.sellup["beta_group"].to_list() == [path[:-1] for path in fitted.sellup["path"]]


def test_held_out_bookings_are_counted_once(truth, fitted):
    held = truth.history.filter(pl.col("departure").rank("dense") % 5 == 0)["bookings"].sum()
    assert fitted.summary["held_out_bookings"] == held


def test_flights_that_never_fly_together_or_have_no_market_stand_alone(truth):
    rows = truth.history.filter(pl.col("market") < "M0003")
    apart = pl.col("departure") + 1000 * (pl.col("path") == "M0000a")
    unnamed = pl.when(pl.col("market") != "M0001").then("market")
    named = read_history(rows.with_columns(departure=apart, market=unnamed))
    together = set(map(tuple, Ladders(named.history, named.cabins).table["members"].to_list()))
    assert together == {(0,), (1, 2), (3,), (4,), (5,), (6, 7, 8)}


def test_a_path_alone_in_its_market_is_fitted_as_with_no_market(truth):
    """Its market is among others of three flights, which have no bookings and so add nothing to the pool."""
    one = truth.history.filter(path="M0000a")
    empty = truth.history.filter(market="M0001").with_columns(pl.col("bookings") * 0)
    among, alone = fa.calibrate(pl.concat([one, empty])), fa.calibrate(one.drop("market"))
    assert_frame_equal(among.sellup[:4, :7], alone.sellup[:, :7], rel_tol=2e-3)
    assert among.sellup["demand"].tail(12).sum() == 0


def test_closures_within_frames_are_followed_across_a_market():
    truth = known_markets(30, seed=3, slices=2, dearer=0.2)
    sellup = fa.calibrate(truth.history).sellup
    bias, _, coverage = recovery(sellup["fitted_beta"], sellup["beta_se"], truth.beta)
    assert abs(bias) < 0.05 and coverage > 0.85


def test_a_free_curve_recovers_the_share_of_each_class(bent, free):
    assert free.sellup is None
    willing = free.products["price_demand"].to_numpy().reshape(bent.willing.shape).cumsum(2)
    share = free.standard_errors["share_willing"].to_numpy().reshape(willing.shape)
    trusted = willing / willing[..., -1:] / share
    assert trusted.max() < 1 + 1e-9 and np.median(trusted) > 0.97
    error = free.standard_errors["share_willing_se"].to_numpy().reshape(share.shape)
    bias, median_error, coverage = recovery(share[..., :-1], error[..., :-1], bent.willing[..., :-1])
    assert abs(bias) < 0.04 and median_error < 0.07 and coverage > 0.85
    assert willing[..., -1].sum() == pytest.approx(bent.price.sum(), rel=0.04)


def test_rounding_does_not_grow_with_the_rounds_of_pooling(bent, free, monkeypatch):
    monkeypatch.setattr(estimates, "SETTLED", 0)
    monkeypatch.setattr(estimates, "MOST_ROUNDS", 16)
    longer = fa.calibrate(bent.history, sellup="free")
    assert_allclose(longer.standard_errors["share_willing"], free.standard_errors["share_willing"], atol=0.01)


def test_a_free_curve_replaces_an_exponential_and_is_read_as_it_is(fitted, free, tmp_path):
    fitted.write(tmp_path)
    free.write(tmp_path)
    assert not list(tmp_path.glob("sellup*"))
    legs = pl.DataFrame({"leg": free.path_fit["path"], "capacity": 1000})
    revenue = fa.optimize(fa.read_network(tmp_path, legs), method="lp").upper_bound
    # With seats to spare, each frame offers the classes down to the one that earns most.
    fare, product, price = (
        free.products[name].to_numpy().reshape(-1, 6) for name in ("fare", "product_demand", "price_demand")
    )
    assert revenue == pytest.approx(
        ((fare * product).cumsum(1) + fare * price.cumsum(1)).max(1).sum(), rel=1e-4
    )
    fitted.sellup.write_csv(tmp_path / "sellup.csv")
    with pytest.raises(fa.InputError, match="add its demand to that of the free curve"):
        free.write(tmp_path)


def test_the_report_draws_the_markets_free_curve_through_its_points(bent, free):
    chart = fa.report(free, paths=["M0000b"]).charts["sell-up M0000b"].to_dict()
    points = pl.DataFrame(next(rows for rows in chart["datasets"].values() if "point" in rows[0]))
    ratio = (points["fare"] / bent.history.filter(market="M0000")["fare"].min()).to_numpy()
    nearest = abs(ratio[:, None] - FARE_RATIOS).argmin(1)
    total, time = (
        np.bincount(nearest, part) for part in (points["share"] * points["lowest"], points["lowest"])
    )
    assert_allclose((total / time)[2:], 100 * bent.willing[1, 0, 2:], atol=12)


def test_an_unknown_form_is_refused(truth):
    with pytest.raises(fa.InputError, match="Choose exponential or free"):
        fa.calibrate(truth.history, sellup="logit")
