"""The forecast for each date, against histories whose truth is known."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from experiments.dated_forecast import COVERED, ERROR, real_backtest, simulated
from experiments.dated_history import TODAY, dated_history
from experiments.known_history import known_history
from fareadj_jax.forecasting.posterior import posterior_factor

WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def whole_factors(made):
    """By path and date: the product of the rows that apply."""
    weekdays = made.factors.drop_nulls("weekday").select("path", "weekday", by_weekday="factor")
    dated = made.factors.drop_nulls("departure").with_columns(weekday=pl.col("departure").dt.strftime("%a"))
    both = dated.join(weekdays, ["path", "weekday"], maintain_order="left")
    return both.select("path", "departure", factor=pl.col("factor") * pl.col("by_weekday"))


def frame_demand(made):
    """With every class open, and by the plain estimate where the tables are cautious."""
    parts = [made.products.select("path", start="days_prior", demand=pl.sum_horizontal("^.*demand$"))]
    if made.sellup is not None:
        parts.append(
            made.sellup.select("path", start="days_prior", demand=pl.coalesce("^fitted_demand$", "demand"))
        )
    return pl.concat(parts)


def assert_tables_give_the_finals(made):
    starts = made.products["days_prior"].unique().sort(descending=True)
    frames = frame_demand(made).join(
        pl.DataFrame({"start": starts, "end": starts.shift(-1, fill_value=-1)}), "start"
    )
    share = ((pl.col("counted_at") - pl.col("end")) / (pl.col("start") - pl.col("end"))).clip(0, 1)
    rows = made.departures.join(whole_factors(made), ["path", "departure"]).join(frames, "path")
    totals = rows.group_by("path", "departure").agg(
        pl.first("final"), tables=pl.first("on_hand") + (pl.col("factor") * share * pl.col("demand")).sum()
    )
    assert len(totals) == len(made.departures) > 0
    assert_allclose(totals["tables"], totals["final"], rtol=1e-9)


def mean_error(rows, column="final"):
    return (rows[column] - rows["demand"]).abs().mean()


def snapshots(held, days_prior, first=date(2027, 1, 1)):
    """From counts [departures, days]."""
    departure, day = np.indices(held.shape).reshape(2, -1)
    dates = [first + timedelta(int(each)) for each in departure]
    return pl.DataFrame(
        {"departure": dates, "days_prior": np.array(days_prior)[day], "on_hand": held.ravel()}
    )


@pytest.fixture(scope="module")
def ladders():
    """Six classes with sell-up and closures, on 120 days of which the last 30 have not flown."""
    history = known_history(3, departures=120).history
    return history.with_columns(departure=pl.lit(TODAY) + pl.duration(days=pl.col("departure") - 90))


def test_the_posterior_factor_is_that_of_numerical_integration():
    factor = np.linspace(1e-6, 6, 60_001)
    density = factor ** (1 / 0.09 - 1 + 17) * np.exp(-factor * (1 / 0.09 + 10))
    assert posterior_factor(0.09, np.array(17), np.array(10)) == pytest.approx(
        factor @ density / density.sum()
    )


@pytest.mark.parametrize(
    ("shape", "slack"),
    [
        ({}, 1.05),
        ({"level": "trend"}, 1.05),
        ({"level": "step"}, 1.1),
        ({"level": "season", "past": 730}, 1.05),
        ({"seats": 80}, 1.05),
        ({"paths": 40, "volume": 2.0}, 1.05),
        ({"cv": 0.05, "timing_cv": 0.3}, 0.9),
    ],
    ids=str,
)
def test_finals_are_nearly_as_good_as_those_of_one_who_knows_the_calendar(shape, slack):
    rows = pl.concat(simulated(seed, **shape) for seed in (100, 101, 102))
    assert mean_error(rows) < slack * mean_error(rows, "ideal")
    assert rows["final"].sum() == pytest.approx(rows["demand"].sum(), rel=0.03)
    assert 0.85 < rows.select(COVERED).item() < 0.95


def test_weekdays_and_the_season_are_recovered_for_dates_with_no_bookings():
    truth = dated_history(past=730, ahead=360, level="season", seed=1)
    made = fa.forecast(truth.history, today=TODAY)
    weekdays = made.factors.drop_nulls("weekday")
    assert weekdays["weekday"].to_list() == WEEKDAYS * 4
    assert_allclose(weekdays["factor"], truth.weekdays.ravel(), rtol=0.08)
    far = truth.coming.join(made.departures, ["path", "departure"], "anti")
    far = far.join(whole_factors(made), ["path", "departure"])
    far = far.join(frame_demand(made).group_by("path").agg(usual=pl.sum("demand")), "path")
    assert len(far) > 900 and (far["factor"] * far["usual"] / far["mean"]).log().abs().mean() < 0.05


def test_noise_on_thin_paths_is_not_taken_for_weekdays():
    history = dated_history(30, past=56, volume=1.0).history
    history = history.with_columns(bookings=np.random.default_rng(0).poisson(0.1, len(history)))
    # Plain means by weekday would stray by 37%.
    assert fa.forecast(history, today=TODAY).factors.drop_nulls("weekday")["factor"].std() < 0.08


def test_a_steep_trend_is_followed_and_levels_off():
    finals = np.rint(50 * 2 ** (np.arange(60) / 60))
    made = fa.forecast(snapshots(np.outer(finals, [0, 1]).astype(int), [7, 0]), today="2027-03-02")
    demand = whole_factors(made)["factor"] * made.products["demand"].sum()
    assert demand[0] == pytest.approx(100, rel=0.05)
    assert demand[0] < demand[30] and demand.max() < 150 and len(demand) > 365


def test_early_bookings_mean_fewer_to_come_where_every_flight_fills():
    early = np.append(np.random.default_rng(0).integers(20, 90, 80), [30, 80])
    held = np.column_stack([0 * early, early, 100 + 0 * early])
    made = fa.forecast(
        snapshots(held, [30, 2, 0]).filter(
            (pl.col("departure") < date(2027, 3, 22)) | (pl.col("days_prior") > 0)
        ),
        today="2027-03-22",
    )
    assert made.departures["on_hand"].to_list() == [30, 80]
    assert_allclose(made.departures["final"], 100, atol=2)


def test_counts_that_only_fall_give_a_final_below_those_on_hand():
    held = np.tile([0, 60, 50], (40, 1))
    history = snapshots(held, [30, 7, 0]).filter(
        pl.col("departure") - pl.duration(days="days_prior") <= date(2027, 2, 2)
    )
    last = fa.forecast(history, today="2027-02-02").departures.filter(days_prior=7)
    assert last["on_hand"].item() == 60 and last["final"].item() == pytest.approx(50, abs=0.5)
    made = fa.forecast(history, today="2027-02-02", frames=[30])  # one frame cannot tell the two apart
    assert made.departures.filter(days_prior=7)["final"].item() < 53
    assert any("expected to cancel" in notice for notice in made.notices)


def test_cancellations_of_bookings_on_hand_are_not_taken_off_the_demand_to_come():
    """Each departure books 100 on day 20, loses 20 of them on day 2, and books 10 on day 3."""
    rows = [
        (day, day - timedelta(booked), seats, day - timedelta(2) if cancels else None)
        for day in (TODAY + timedelta(k) for k in range(-40, 8))
        for booked, seats, cancels in ((20, 80, False), (20, 20, True), (3, 10, False))
    ]
    sales = pl.DataFrame(rows, ["departure", "booking_date", "seats", "cancel_date"], orient="row")
    made = fa.forecast(sales, today=TODAY, frames=[20, 7])
    coming = made.departures.join(whole_factors(made), ["path", "departure"]).filter(days_prior=7)
    assert coming["on_hand"].item() == 100
    assert coming.select("factor", "final").row(0) == pytest.approx((1, 90), rel=0.02)


def test_a_closure_is_not_taken_for_weak_demand():
    history = dated_history(1).history
    chosen = pl.col("departure") == TODAY + timedelta(21)
    unsold = history.with_columns(bookings=pl.when(chosen).then(0).otherwise("bookings"))
    closed = unsold.with_columns(open=pl.when(chosen).then(0).otherwise("open"))
    weak, unknown = (
        fa.forecast(each, today=TODAY).departures.filter(chosen)["final"].item() for each in (unsold, closed)
    )
    truth = dated_history(1).coming.filter(chosen)["mean"].item()
    to_come = np.diff(np.exp(-np.array([21, -1]) / 35)) / np.diff(np.exp(-np.array([120, -1]) / 35))
    assert unknown == pytest.approx(truth * to_come[0], rel=0.2) and weak < unknown / 2


class Doubled(fa.Forecaster):
    def predict(self, history):
        return 2 * fa.standard_forecast(history.bookings, history.open).mean


@pytest.mark.parametrize(
    ("command", "options"),
    [
        (fa.forecast, {}),
        (fa.forecast, {"frat5": 2}),
        (fa.forecast, {"frat5": 2, "sellup": "tabulated"}),
        (fa.forecast, {"method": Doubled()}),
        (fa.calibrate, {}),
    ],
    ids=["standard", "hybrid", "tabulated", "own", "calibrate"],
)
def test_the_factors_times_the_tables_give_the_finals(ladders, command, options):
    assert_tables_give_the_finals(command(ladders, today=TODAY, **options))


def test_calibrate_gives_the_demand_with_every_class_open(ladders):
    truth, made = known_history(3, departures=120), fa.calibrate(ladders, today=TODAY)
    far = whole_factors(made).filter(pl.col("departure") > TODAY + timedelta(60))
    usual = frame_demand(made).group_by("path").agg(pl.sum("demand")).sort("path")["demand"]
    factor = far.group_by("path").agg(pl.mean("factor")).sort("path")["factor"]
    # Closures turn a third away. Over seeds, one path's level so far ahead has an sd of 6%, and the sum's 4%.
    assert_allclose(usual * factor, truth.price.sum(1) + truth.product.sum((1, 2)), rtol=0.2)
    assert (usual * factor).sum() == pytest.approx(truth.price.sum() + truth.product.sum(), rel=0.1)


def test_the_factors_leave_the_level_of_a_users_own_forecast_alone(ladders):
    plain, own = (
        fa.forecast(ladders, today=TODAY, method=each).departures for each in ("standard", Doubled())
    )
    assert (own["final"] - own["on_hand"]).sum() / (plain["final"] - plain["on_hand"]).sum() > 1.7


def test_a_hybrid_forecasts_sellup_is_its_price_demand_and_answers_to_fares(ladders):
    curve, table = (fa.forecast(ladders, frat5=2, sellup=form) for form in ("exponential", "tabulated"))
    assert table.sellup is None and fa.forecast(ladders, frat5=2, today=TODAY).sellup is not None
    legs = pl.DataFrame({"leg": ladders["path"].unique(), "capacity": 30})

    def controls(*tables):
        return fa.optimize(fa.read_network(*tables, legs), method="emsrb")

    by_curve, by_table = controls(curve.products, curve.sellup), controls(table.products)
    assert_frame_equal(by_curve.booking_limits, by_table.booking_limits)
    dearer = [made.products.with_columns(pl.col("fare") * 3) for made in (curve, table)]
    bounds = [
        each.summary["upper_bound"] for each in (controls(dearer[0], curve.sellup), controls(dearer[1]))
    ]
    assert bounds[0] < 0.8 * bounds[1]


def test_a_history_without_dates_has_no_factors():
    made = fa.forecast(known_history(3, departures=120).history)
    assert made.factors is None and made.departures is None


def test_with_no_today_the_factors_follow_the_last_departure(ladders):
    made = fa.forecast(ladders)
    assert made.departures.is_empty() and made.factors["departure"].min() == TODAY + timedelta(30)


@pytest.mark.parametrize(
    "shape", [{"past": 0}, {"past": 1}, {"past": 3, "ahead": 1}, {"volume": 1e-9}, {"volume": 2e4}], ids=str
)
def test_degenerate_histories_give_finite_tables_that_agree(shape):
    made = fa.forecast(dated_history(2, **{"past": 20} | shape).history, today=TODAY)
    assert made.factors["factor"].is_between(0, 5).all() and made.departures["final_sd"].is_finite().all()
    assert_tables_give_the_finals(made)


def test_cabins_are_forecast_apart():
    history = dated_history(2, past=30).history
    cabins = history.with_columns(cabin=pl.col("path").replace({"P0": "J", "P1": "Y"}), path=pl.lit("A"))
    apart, together = (fa.forecast(each, today=TODAY) for each in (history, cabins))
    assert together.factors.select("path", "cabin").unique().sort("cabin").rows() == [("A", "J"), ("A", "Y")]
    assert_allclose(together.departures.sort("cabin", "departure")["final"], apart.departures["final"])


def test_real_curves_are_forecast_within_21_seats(public_data):
    rows = real_backtest(public_data)
    assert len(rows) == 280 and rows.select(ERROR.abs().mean()).item() < 21
    assert 0.8 <= rows.select(COVERED).item() <= 0.97


def test_nothing_after_today_reaches_the_forecast_of_real_curves(public_data):
    whole, today = pl.read_csv(public_data / "curves" / "seats_sold.csv").drop("Target"), date(2022, 9, 15)
    days_left = (pl.col("departure_Date").str.head(10).str.to_date() - today).dt.total_days()
    known = whole.with_columns(pl.when(days_left <= day).then(f"{day}_SeatsSold_sum") for day in range(342))
    made = (fa.forecast(each, today=today, on_hand="*_SeatsSold_sum").departures for each in (whole, known))
    assert_frame_equal(*made)


def test_sales_that_begin_late_are_not_counted_twice():
    """Every departure sells a seat on each of its last 40 days, and the records begin 50 days ago."""
    rows = [
        (TODAY + timedelta(day), TODAY + timedelta(day - prior))
        for day in range(-50, 40)
        for prior in range(40)
    ]
    sales = pl.DataFrame(rows, ["departure", "booking_date"], orient="row")
    for days, whole in ((50, True), (30, False)):
        known = sales.filter(pl.col("booking_date").is_between(TODAY - timedelta(days), TODAY - timedelta(1)))
        made = fa.forecast(known, today=TODAY)
        assert made.departures["final"].max() < 42 and (not whole or made.departures["final"].min() > 38)
        assert made.departures["on_hand"].max() == min(days, 39)
