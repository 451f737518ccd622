"""Markets of several flights, and the free curve. Most histories have one shape, so little is compiled."""

import numpy as np
import polars as pl
import pytest
from fareadj_jax.forecasting.sellup.markets import by_market
from fareadj_jax.forecasting.sellup.path_choice import choices_of
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from experiments.calibration_recovery import recovery
from experiments.known_history import known_markets
from fareadj_jax.forecasting.sellup import estimates, untimed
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
    assert not any("free" in notice or "explore" in notice for notice in fitted.notices)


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
    market = by_market(read_history(rows.with_columns(departure=apart, market=unnamed)).history).market
    together = {tuple(np.flatnonzero(market == number)) for number in market}
    assert together == {(0,), (1, 2), (3,), (4,), (5,), (6, 7, 8)}


def test_a_path_alone_in_its_market_is_fitted_as_with_no_market(truth):
    """Its market is among others of three flights, which have no bookings and so add nothing to the pool."""
    one = truth.history.filter(path="M0000a")
    empty = truth.history.filter(market="M0001").with_columns(pl.col("bookings") * 0)
    among, alone = fa.calibrate(pl.concat([one, empty])), fa.calibrate(one.drop("market"))
    assert_frame_equal(among.sellup[:4, :7], alone.sellup[:, :7], rel_tol=2e-3)
    assert among.sellup["demand"].tail(12).sum() == 0


def test_the_lowest_fare_of_a_market_is_that_of_a_fine_clock(random):
    share = np.sort(random.choice([0, 0.2, 0.5, 0.7, 1], (3, 4, 40)), 1)[:, ::-1]
    fare = np.sort(random.uniform(100, 400, share.shape), 1)[:, ::-1]
    spells = choices_of(np.zeros(share.shape), share, fare, 100).spells
    clock = np.arange(0.05, 1, 0.1)[:, None, None, None]
    lowest = np.where(share > clock, fare, np.inf).min((1, 2))
    expected = np.where(np.isfinite(lowest), lowest, 0).mean(0)
    assert_allclose(np.bincount(spells.column, spells.length * spells.lowest_fare, 40), expected)


def test_closures_of_unknown_time_are_noticed_and_spread_as_independent_times_are():
    share = np.zeros((3, 3, 1, 300), np.float32)
    share[:, 0], share[:, 1, :, 100:], share[:, 1, :, :100], share[:, 2] = 1, 1, 0.5, 0.5
    share[:, 2, :, 200:] = 1
    spread = untimed.staggered(share, np.array([0.1, 0.1]))
    assert_allclose(spread[:, 2, 0, 100:200].max(0), 3 / 4)  # the mean of the last of three uniform times
    assert_allclose(spread[:, 1:, 0, :100].mean(2), [[0.55, 0.5]] * 3, atol=0.01)
    product_only = 2 * share
    assert untimed.spells_between_halves([(product_only, share)]) is None
    by_price = (share == 0.5) * np.array([0, 2, 20]).reshape(1, 3, 1, 1)
    assert untimed.spells_between_halves([(by_price, share)])[0] == pytest.approx(0.1, rel=0.01)


def test_a_free_curve_recovers_the_share_of_each_class(bent, free):
    assert free.sellup is None
    willing = free.products["price_demand"].to_numpy().reshape(bent.willing.shape).cumsum(2)
    share = willing / willing[..., -1:]
    assert_allclose(free.standard_errors["share_willing"], share.ravel())
    error = free.standard_errors["share_willing_se"].to_numpy().reshape(share.shape)
    bias, median_error, coverage = recovery(share[..., :-1], error[..., :-1], bent.willing[..., :-1])
    assert abs(bias) < 0.04 and median_error < 0.07 and coverage > 0.85
    assert willing[..., -1].sum() == pytest.approx(bent.price.sum(), rel=0.04)


def test_rounding_does_not_grow_with_the_rounds_of_pooling(bent, free, monkeypatch):
    monkeypatch.setattr(estimates, "SETTLED", 0)
    monkeypatch.setattr(estimates, "MOST_ROUNDS", 16)
    longer = fa.calibrate(bent.history, sellup="free")
    assert_allclose(longer.standard_errors["share_willing"], free.standard_errors["share_willing"], atol=0.01)


def test_the_user_is_told_which_form_fits_better(bent, free):
    assert any("better than the exponential" in notice for notice in free.notices)
    exponential = fa.calibrate(bent.history)
    assert any(notice.endswith("Use --sellup free.") for notice in exponential.notices)
    assert exponential.summary["free_gain"] == pytest.approx(free.summary["free_gain"])
    # Here the exponential is true, and the cheapest class has much product demand, which a free curve lacks.
    straight = fa.calibrate(known_markets(30, seed=6, product=3.0).history, sellup="free")
    assert straight.summary["free_gain"] < 0 and not any("better than" in each for each in straight.notices)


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
    points = pl.DataFrame(next(rows for rows in chart["datasets"].values() if "class" in rows[0]))
    shares = (
        points.group_by("fare")
        .agg((pl.col("share") * pl.col("lowest")).sum() / pl.sum("lowest"))
        .sort("fare")
    )
    assert_allclose(shares["share"][:4], 100 * bent.willing[1, 0, ::-1][:4], atol=12)


def test_an_unknown_form_is_refused(truth):
    with pytest.raises(fa.InputError, match="Choose exponential or free"):
        fa.calibrate(truth.history, sellup="logit")
