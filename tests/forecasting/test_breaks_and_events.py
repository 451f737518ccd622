"""Forecasts through what a smooth calendar cannot hold: launches, new paths, events, groups and lumps."""

import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from experiments.dated_forecast import BREAKING, ERROR, broken, hotel_backtest
from experiments.dated_history import TODAY, daily_sales
from tests.forecasting.test_dates import assert_tables_give_the_finals, frame_demand, whole_factors
from tests.io.bookings.airline import said

FEAST, FAST = [-330, -329, -328, 40, 41, 42], [-66, 299]  # days from today. The feast moves


def forecast(sales, *more, **options):
    return fa.forecast(sales.filter(pl.col("booking_date") < TODAY), *more, today=TODAY, **options)


def demand_on(made, days, path="P0"):
    """The whole demand of the dates so many days from today."""
    factors = whole_factors(made).filter(path=path)["factor"].to_numpy()
    return factors[days] * frame_demand(made).filter(path=path)["demand"].sum()


def events(**days):
    rows = [(name, TODAY + timedelta(day)) for name, own in days.items() for day in own]
    return pl.DataFrame(rows, ["event", "date"], orient="row")


@pytest.mark.parametrize("name", BREAKING)
def test_finals_are_not_much_worse_than_any_form_of_pickup(name):
    rows = pl.concat(broken(name, seed) for seed in (100, 101))
    errors = rows.select((pl.col("final", "additive", "recent", "weekday") - pl.col("demand")).abs().mean())
    assert errors["final"].item() < 1.05 * min(errors.drop("final").row(0))


def test_the_backtest_leans_on_pickup_only_where_that_does_better():
    shapes = ({}, BREAKING["Weekends that book late"])
    fits, misfits = (forecast(daily_sales(**shape)).summary["backtest"] for shape in shapes)
    assert fits["pickup_weight"] < 0.1 and fits["error"] < 0.85 * fits["pickup_error"]
    assert misfits["pickup_weight"] > 0.5 and misfits["error"] < 0.9 * misfits["model_error"]


def test_the_backtests_pickup_is_that_of_plain_means():
    """Every departure sells its day's number of seats on the eve, so pick-up lags by half the history."""
    sales = pl.DataFrame(
        [(TODAY + timedelta(day), TODAY + timedelta(day - 1), 800 + day) for day in range(-250, 0)],
        ["departure", "booking_date", "seats"],
        orient="row",
    )
    tested = forecast(sales)._backtest
    is_ahead = tested.days_prior == 1
    # A departure with n seats follows those with 550 to n - 2 when it is a day away.
    assert_allclose(tested.additive[is_ahead], (550 + tested.actual[is_ahead] - 2) / 2, atol=0.6)
    assert is_ahead.sum() == 5


def test_real_hotel_bookings_are_forecast_about_as_well_as_by_pickup(public_data):
    rows = hotel_backtest(public_data)
    pickup = (rows["additive"] - rows["demand"]).abs().mean()
    assert rows.select(ERROR.abs().mean()).item() < 1.25 * pickup


def test_the_screen_and_the_summary_give_both_errors(command, tmp_path):
    daily_sales().filter(pl.col("booking_date") < TODAY).write_csv(tmp_path / "sales.csv")
    done = command("forecast", tmp_path / "sales.csv", "--today", TODAY, "--out", tmp_path / "out")
    tested = json.loads((tmp_path / "out" / "summary.json").read_text())["backtest"]
    assert (
        f"{tested['error']:.1f} bookings, and additive pick-up by {tested['pickup_error']:.1f}" in done.stdout
    )


@pytest.mark.parametrize(
    "level",
    [
        lambda day, path: np.select([day < -330, day < -315], [0.08, 0.4], 1),
        lambda day, path: np.clip((day + 355) / 90, 0, 1),
    ],
    ids=["in steps", "in a line"],
)
def test_a_launch_passes_for_neither_trend_nor_season(level):
    made = forecast(daily_sales(1, past=352, volume=50, cv=0.1, weekday_sd=0, level=level))
    assert_allclose(demand_on(made, np.arange(60, 366)), 50, rtol=0.12)
    assert_tables_give_the_finals(made)


def test_a_high_season_is_no_step_though_the_history_ends_in_it():
    sales = daily_sales(1, past=760, weekday_sd=0, level=lambda day, path: 1 + ((day + 45) % 365 < 120))
    demand = demand_on(forecast(sales), np.arange(366))
    assert (demand[120:280].mean(), demand[335:].mean()) == pytest.approx((100, 200), rel=0.12)


@pytest.mark.parametrize(("joins", "has_market"), [(-130, True), (-130, False), (-5, True), (20, True)])
def test_a_flight_that_joins_a_market_halves_the_other_for_good(joins, has_market):
    def level(day, path):
        return np.where(day < joins, 1, 0.5)

    sales = daily_sales(past=380, volume=300, cv=0.1, weekday_sd=0, level=level)
    sales = sales.filter((pl.col("path") == "P0") | (pl.col("departure") >= TODAY + timedelta(joins)))
    made = forecast(sales.with_columns(market=pl.lit("A-B")) if has_market else sales)
    for days in (np.arange(60, 150), np.arange(150, 366)):
        assert demand_on(made, days).mean() == pytest.approx(150, rel=0.15)


@pytest.fixture(scope="module")
def holidays():
    def level(day, path):
        return np.where(np.isin(day, FEAST) & (path < 3), 1.8, 1) * np.where(np.isin(day, FAST), 0.4, 1)

    return daily_sales(6, past=380, ahead=20, cv=0.15, weekday_sd=0, level=level).with_columns(
        market=pl.when(pl.col("path") < "P3").then(pl.lit("A-B")).otherwise(pl.lit("C-D"))
    )


def test_events_are_learnt_from_one_past_occurrence_and_leak_into_no_other_day(holidays):
    feast = events(feast=FEAST).with_columns(market=pl.lit("A-B"))
    made = forecast(holidays, pl.concat([feast, events(fast=FAST)], how="diagonal"))
    for path, level in (("P0", 180), ("P4", 100)):
        assert_allclose(demand_on(made, [*FEAST[3:], FAST[1]], path), [level] * 3 + [40], rtol=0.2)
    # The dates of last year's feast are usual ones now, and would be so whatever the feast had sold.
    is_feast = pl.col("departure").is_in(feast["date"].implode()) & (pl.col("market") == "A-B")
    busier = forecast(pl.concat([holidays, holidays.filter(is_feast).head(400)]), feast, events(fast=FAST))
    assert_allclose(demand_on(made, [35, 36, 37]), demand_on(made, [28, 29, 30]), rtol=0.06)
    assert_allclose(demand_on(busier, [35, 36, 37]), demand_on(made, [35, 36, 37]), rtol=0.005)


def test_events_on_one_day_multiply_together():
    week = [*range(-100, -93), *range(100, 107)]

    def level(day, path):
        return np.where(np.isin(day, week), 2, 1) * np.where(np.isin(day, [-97, 103]), 0.25, 1)

    sales = daily_sales(4, cv=0.1, weekday_sd=0, level=level)
    made = forecast(sales, events(fair=week, closed=[-97, 103]))
    assert_allclose(demand_on(made, [99, 102, 103]), [100, 200, 50], rtol=0.2)


def test_an_event_with_no_past_day_or_no_such_market_has_no_effect():
    sales, stranger = daily_sales(), events(fair=[-20, 20]).with_columns(market=pl.lit("X-Y"))
    plain, made = forecast(sales), forecast(sales, events(match=[10, 200]), stranger)
    assert_frame_equal(made.factors, plain.factors)
    assert_frame_equal(made.departures, plain.departures)
    assert "no market or path named X-Y" in said(made)


def steady_sales(path, days, seats, **columns):
    """So many single sales on each of the last eight days of each departure, in class Y from day 3."""
    rows = [
        (
            path,
            TODAY + timedelta(day),
            TODAY + timedelta(day - prior),
            *(("Y", 200) if prior <= 3 else ("Q", 100)),
        )
        for day in days
        for prior in range(8)
        for _ in range(seats)
    ]
    sales = pl.DataFrame(rows, ["path", "departure", "booking_date", "class", "fare"], orient="row")
    return sales.with_columns(**{name: pl.lit(value) for name, value in columns.items()})


@pytest.mark.parametrize("options", [{}, {"frat5": 2}, {"frat5": 2, "sellup": "tabulated"}], ids=str)
@pytest.mark.parametrize("seats", [2, 6])
def test_a_new_route_borrows_the_frames_to_come_at_its_own_size(options, seats):
    sales = pl.concat([steady_sales("OLD", range(-21, 7), 2), steady_sales("NEW", range(7), seats)])
    made = forecast(sales, frames=[7, 3], **options)
    demand = dict(frame_demand(made).group_by("path").agg(pl.sum("demand")).rows())
    assert demand["NEW"] == pytest.approx(demand["OLD"] * seats / 2, rel=0.05)
    new, old = (made.departures.filter(path=path)["final"] for path in ("NEW", "OLD"))
    assert_allclose(new, old * seats / 2, rtol=0.06)
    assert "get no demand" not in said(made)
    assert_tables_give_the_finals(made)


def test_a_new_route_takes_the_curve_of_its_own_market():
    is_early = pl.col("class") == "Q"
    sales = [
        steady_sales("LATE", range(-21, 7), 3, market="A-B"),
        steady_sales("EARLY", range(-21, 7), 3, market="C-D").filter(is_early),
        steady_sales("NEW", range(7), 3, market="A-B").filter(is_early),
    ]
    made = forecast(pl.concat(sales), frames=[7, 3])
    assert made.products.filter(path="NEW")["class", "days_prior", "demand"].rows() == [
        ("Q", 7, pytest.approx(12)),
        ("Q", 3, pytest.approx(12)),
    ]


def test_a_group_adds_its_seats_to_the_final_and_nothing_to_the_factor():
    sales, day = daily_sales(1, ahead=60), TODAY + timedelta(50)
    group = pl.DataFrame([("P0", day, TODAY - timedelta(8), 40, None)], sales.schema, orient="row")
    plain, made = forecast(sales), forecast(pl.concat([sales, group]))
    assert_frame_equal(made.factors, plain.factors, rel_tol=1e-3)
    for name in ("on_hand", "final"):
        added = made.departures[name] - plain.departures[name]
        assert_allclose(added, 40 * (made.departures["departure"] == day).to_numpy(), atol=0.1)
