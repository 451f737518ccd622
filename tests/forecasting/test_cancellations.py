"""Cancellation and no-show rates against sales with known ones, and gross demand against net bookings."""

import dataclasses
import json
from datetime import timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy.optimize import brentq

import fareadj_jax as fa
from experiments.dated_forecast import COVERED, ERROR, rate_errors, with_cancellations
from experiments.dated_history import FRAMES, TODAY, cancelling_history
from fareadj_jax.examples.history import airline_with_history
from tests.io.bookings.airline import refusal, said
from tests.io.test_meaning import CASES, table

FLOWN = pl.col("departure") < TODAY
PICKUP = "departure,days_prior,bookings,cancellations"


@cache
def truth():
    return cancelling_history(3, past=120, ahead=30)


def forecast(*history, command=fa.forecast):
    return command(*history, today=TODAY, frames=FRAMES)


@cache
def from_sales():
    return forecast(truth().history)


@cache
def from_pickup():
    return forecast(as_pickup(truth().history))


def frame_of(column):
    days = (pl.col("departure") - pl.col(column)).dt.total_days()
    starts = {day: FRAMES[day <= FRAMES].min() for day in range(FRAMES[0] + 1)}
    return days.replace_strict(starts, return_dtype=pl.Int64).alias("days_prior")


def as_pickup(sales):
    keys, seats = ["path", "departure", "days_prior"], pl.col("seats")
    events = [
        sales.select("path", "departure", frame_of("booking_date"), bookings=seats),
        sales.drop_nulls("cancel_date").select(
            "path", "departure", frame_of("cancel_date"), cancellations=seats
        ),
        sales.filter("no_show", FLOWN).select(
            "path", "departure", days_prior=pl.lit(3, pl.Int64), no_shows=seats
        ),
    ]
    return pl.concat(events, how="diagonal").group_by(keys).sum().with_columns(fare=100.0).sort(keys)


def as_ledger(sales):
    refunds = sales.drop_nulls("cancel_date").with_columns(booking_date="cancel_date", seats=-pl.col("seats"))
    return pl.concat([sales, refunds]).drop("cancel_date")


def net_by_path(made):
    """Each frame's demand times its chance of staying, from the tables as they are written."""
    demand = made.products.group_by("path", "days_prior").agg(
        pl.col("^(product_)?demand$").sum().alias("gross")
    )
    if made.sellup is not None:
        demand = demand.join(made.sellup, ["path", "days_prior"]).with_columns(
            pl.col("gross") + pl.col("demand")
        )
    rows, held = (
        demand.join(made.cancellations, ["path", "days_prior"]).sort("days_prior", descending=True),
        {},
    )
    for path, gross, rate in rows["path", "gross", "cancel_rate"].rows():
        held[path] = held.get(path, 0) * (1 - rate) + gross * (rate / -np.log1p(-rate) if rate else 1)
    return held


def stayed(sales, departures):
    return dict(
        sales.filter(pl.col("cancel_date").is_null()).group_by("path").agg(pl.len() / departures).rows()
    )


def test_one_frame_after_another_has_its_closed_form():
    made = fa.forecast(table(f"{PICKUP},no_shows;A,14,100000,20000,0;A,3,50000,30000,5000"))
    first = brentq(lambda h: (1 - np.exp(-h)) / h - 0.8, 0.01, 5)
    second = brentq(lambda h: 8 * np.exp(-h) + 5 * (1 - np.exp(-h)) / h - 10, 0.01, 5)
    assert_allclose(made.cancellations["cancel_rate"], 1 - np.exp([-first, -second]), rtol=1e-3)
    assert made.no_shows["no_show"].item() == pytest.approx(0.05, rel=1e-3)
    assert made.products["demand"].to_list() == [100_000, 50_000]
    assert made.summary["net_demand"] == pytest.approx(100_000, rel=1e-3)


def test_known_rates_are_recovered_within_their_standard_errors():
    made = from_sales()
    assert made.cancellations.columns == ["path", "days_prior", "cancel_rate", "cancel_rate_se"]
    assert made.no_shows.columns == ["path", "no_show", "no_show_se"]
    for rows, rate in (
        (made.cancellations.join(truth().rates, ["path", "days_prior"]), "cancel_rate"),
        (made.no_shows.join(truth().no_shows, "path"), "no_show"),
    ):
        assert len(rows) in (3, 27) and (rows[f"{rate}_se"] < 0.15 * rows[rate]).all()
        assert ((rows[rate] - rows["true_rate"]).abs() < 3.5 * rows[f"{rate}_se"]).all()
        assert abs(rate_errors(rows, rate)[1]) < 0.03


def test_exact_dates_give_the_rate_of_a_frame_whose_bookings_come_early():
    """Three in four are made in the first week of 30 days, and all cancel at one daily hazard."""
    random, hazard = np.random.default_rng(0), -np.log(0.8) / 30
    day = random.integers(-40, 0, 20_000)
    booked = np.where(
        random.random(len(day)) < 0.75, 114 + 7 * random.random(len(day)), 114 * random.random(len(day))
    )
    lost = booked - random.exponential(1 / hazard, len(day))
    dates = {"departure": day, "booking_date": day - np.floor(booked), "cancel_date": day - np.floor(lost)}
    sales = pl.DataFrame({name: np.datetime64(TODAY) + days.astype(int) for name, days in dates.items()})
    sales = sales.with_columns(pl.when(pl.Series(lost >= 0)).then("cancel_date"))
    rates = fa.forecast(sales, today=TODAY, frames=[120, 90, 60, 29]).cancellations
    assert_allclose(rates["cancel_rate"], 1 - np.exp(-hazard * np.array([30, 30, 31, 30])), atol=0.01)


def test_high_rates_are_recovered_though_many_bookings_go_in_the_frame_that_made_them():
    _, rates, _ = with_cancellations(1, paths=2, past=150, ahead=1, rate=0.5)
    assert_allclose(rates["cancel_rate"], rates["true_rate"], atol=0.03)


@pytest.mark.parametrize("form", ["pick-up", "whole pick-up", "net pick-up", "by day", "ledger", "two forms"])
def test_every_gross_form_gives_the_same_rates_and_demand(form):
    sales = truth().history
    pickup, early = as_pickup(sales), pl.col("departure") < TODAY - timedelta(50)
    grid = pickup.select("path", "departure").unique().join(pl.DataFrame({"days_prior": FRAMES}), how="cross")
    whole = grid.join(pickup, grid.columns, "left").fill_null(0)
    by_day = as_ledger(sales).group_by("path", "departure", date="booking_date")
    by_day = by_day.agg(
        bookings=pl.col("seats").clip(0).sum(),
        cancellations=-pl.col("seats").clip(None, 0).sum(),
        no_shows=pl.sum("no_show"),
    )
    made = forecast(
        *{
            "pick-up": [pickup],
            "whole pick-up": [whole.with_columns(fare=100, open=1, **{"class": pl.lit("Y")})],
            "net pick-up": [
                pickup.with_columns(net_bookings=pl.col("bookings") - pl.col("cancellations")).drop(
                    "bookings"
                )
            ],
            "by day": [by_day],
            "ledger": [as_ledger(sales)],
            "two forms": [pickup.filter(early), sales.filter(~early).drop("class")],
        }[form]
    )
    for name, column in (("no_shows", "no_show"), ("products", "demand")):
        assert_allclose(getattr(made, name)[column], getattr(from_sales(), name)[column], rtol=1e-3)
    # Counts by frame do not show when in it the bookings were made, so they agree only with each other.
    alike = from_sales() if form in ("by day", "ledger") else from_pickup()
    assert_allclose(made.cancellations["cancel_rate"], alike.cancellations["cancel_rate"], rtol=1e-3)
    apart = made.cancellations["cancel_rate"] - from_sales().cancellations["cancel_rate"]
    assert (apart.abs() < made.cancellations["cancel_rate_se"] / 2).all()
    assert_allclose(made.departures["final"].sum(), from_sales().departures["final"].sum(), rtol=0.005)


def test_nothing_after_today_is_used():
    is_today = pl.any_horizontal(pl.col("booking_date", "cancel_date").eq_missing(TODAY))
    sales = truth().sales.filter(~is_today)
    whole = forecast(sales.with_columns(no_show=pl.col("no_show") | ~FLOWN))
    known = forecast(dataclasses.replace(truth(), sales=sales).history)
    for name in ("products", "cancellations", "no_shows", "departures"):
        assert_frame_equal(getattr(whole, name), getattr(known, name))


def test_pooling_beats_each_thin_paths_own_rates():
    thin = cancelling_history(60, past=25, ahead=1, volume=3.0)
    made, rows = forecast(thin.history), as_pickup(thin.history.filter(FLOWN))
    rows = rows.drop("departure").group_by("path", "days_prior").sum().sort("days_prior", descending=True)
    net = pl.col("bookings") - pl.col("cancellations")
    at_risk = net.cum_sum().over("path") - net / 2
    rows = rows.with_columns(own=1 - (-pl.col("cancellations") / at_risk).exp()).drop_nans("own")
    absent = rows.group_by("path").agg(own=pl.sum("no_shows") / net.sum())
    for own, pooled, true, rate in (
        (rows, made.cancellations, thin.rates, "cancel_rate"),
        (absent, made.no_shows, thin.no_shows, "no_show"),
    ):
        both = true.join(pooled, true.columns[:-1]).join(own, true.columns[:-1])
        mean = true.with_columns(mean=pl.mean("true_rate").over(true.columns[1:-1] or pl.lit(1)))
        errors = [((both[name] - both["true_rate"]) ** 2).mean() for name in (rate, "own")]
        assert errors[0] < 0.7 * errors[1] and errors[0] < ((mean["mean"] - mean["true_rate"]) ** 2).mean()
        assert 0.8 < rate_errors(both, rate)[2] < 0.99


@pytest.mark.parametrize(("command", "regret"), [(fa.forecast, 0), (fa.forecast, 0.2), (fa.calibrate, 0)])
def test_gross_demand_times_survival_is_the_net_bookings(command, regret):
    sales = cancelling_history(2, past=60, ahead=1, regret=regret).history.filter(FLOWN)
    made = forecast(sales, command=command)
    assert net_by_path(made) == pytest.approx(stayed(sales, 60), rel=0.01)
    assert made.summary["net_demand"] == pytest.approx(sum(net_by_path(made).values()))
    assert made.summary["demand_basis"] == "gross" and "taken off twice" not in said(made)
    assert ("overbooked too far" in said(made)) == (regret > 0)


@pytest.mark.parametrize("party", [1, 4])
def test_finals_are_net_and_their_intervals_hold(party):
    rows = pl.concat(with_cancellations(seed, past=100, party=party)[0] for seed in range(2))
    error, ideal, bias, covered = rows.select(
        error=ERROR.abs().mean(),
        ideal=(pl.col("ideal") - pl.col("demand")).abs().mean(),
        bias=ERROR.sum() / pl.sum("demand"),
        covered=COVERED,
    ).row(0)
    assert error < 1.06 * ideal and abs(bias) < 0.03 and 0.85 < covered < 0.95


def test_a_final_follows_from_the_tables():
    made, departure = from_sales(), TODAY + timedelta(17)
    factors = made.factors.filter(path="P1")
    factor = factors.filter((pl.col("departure") == departure) | (pl.col("weekday") == f"{departure:%a}"))
    row = made.departures.filter(path="P1", departure=departure).row(0, named=True)
    held = row["on_hand"]
    assert held == truth().history.filter(path="P1", departure=departure)["cancel_date"].null_count()
    frames = made.products.join(made.cancellations, ["path", "days_prior"]).filter(path="P1")
    for day, left in ((21, 3 / 7), (14, 1), (7, 1), (3, 1)):
        demand, rate = frames.filter(days_prior=day)["demand", "cancel_rate"].row(0)
        hazard = -np.log1p(-rate)
        stays = np.exp(-hazard * left)
        held = held * stays + factor["factor"].product() * demand * (1 - stays) / hazard
    assert row["final"] == pytest.approx(held, rel=1e-6)


def test_the_backtest_compares_net_with_net():
    tested = from_sales()._backtest
    usual = np.mean(list(stayed(truth().history.filter(FLOWN), 120).values()))
    for each in (tested.actual, tested.final, tested.additive):
        assert each.mean() == pytest.approx(usual, rel=0.04)
    assert 0.84 < (abs(tested.final - tested.actual) < 1.645 * tested.final_sd).mean() < 0.96


def test_sales_that_begin_late_give_rates_but_their_refund_rows_do_not():
    is_late = pl.col("booking_date") > TODAY - timedelta(70)
    made = forecast(truth().history.filter(is_late))
    rows = made.cancellations.join(truth().rates, ["path", "days_prior"])
    assert abs(rate_errors(rows, "cancel_rate")[1]) < 0.05 and made.departures["final_sd"].is_finite().all()
    made = forecast(as_ledger(truth().history).filter(is_late))
    assert made.cancellations is None and "add the earlier sales" in said(made)


@pytest.mark.parametrize("older", ["no column", "purged", "net pick-up"])
def test_one_net_file_makes_all_demand_net(older):
    sales = truth().history.filter(FLOWN).drop("class")
    is_old = pl.col("departure") < TODAY - timedelta(60)
    purged = sales.filter(is_old, pl.col("cancel_date").is_null())
    net = as_pickup(sales.filter(is_old)).with_columns(pl.col("bookings") - pl.col("cancellations"))
    old = {
        "no column": purged.drop("cancel_date"),
        "purged": purged,
        "net pick-up": net.drop("cancellations"),
    }
    made = forecast(old[older], sales.filter(~is_old))
    assert made.cancellations is None and made.summary["demand_basis"] == "net"
    assert "but not data frame 1" in said(made) and "taken off twice" in said(made)
    assert made.summary["demand"] == pytest.approx(sum(stayed(sales, 120).values()), rel=0.002)
    assert_allclose(made.no_shows["no_show"], from_sales().no_shows["no_show"], rtol=1e-3)


def test_a_path_with_no_cancellations_has_none_and_leaves_the_others_alone():
    sales = truth().history.filter(FLOWN)
    other = sales.filter(path="P0").with_columns(path=pl.lit("Z"), cancel_date=None, no_show=False)
    made, alone = forecast(sales, other), forecast(sales)
    assert made.cancellations.filter(path="Z")["cancel_rate"].max() == made.no_shows["no_show"][-1] == 0
    assert_allclose(made.cancellations["cancel_rate"][:27], alone.cancellations["cancel_rate"], rtol=1e-3)
    assert "no cancellation on Z" in said(made) and "no no-show on Z" in said(made)


def test_no_shows_come_only_from_the_files_and_words_that_show_them():
    sales, is_old = truth().history, pl.col("departure") < TODAY - timedelta(60)
    status = pl.when("no_show").then(pl.lit("No-show")).otherwise(pl.lit("flown"))
    recent = sales.filter(~is_old)
    made = forecast(sales.filter(is_old).drop("no_show"), recent.with_columns(status=status).drop("no_show"))
    own = recent.filter(FLOWN, pl.col("cancel_date").is_null()).group_by("path").agg(pl.mean("no_show"))
    assert_allclose(made.no_shows["no_show"], own.sort("path")["no_show"], rtol=0.03)
    made = forecast(sales.filter(~FLOWN))
    assert made.no_shows is None and "No flown departure has its no-shows" in said(made)


def test_a_no_show_rate_in_pick_up_is_not_taken_for_a_count():
    made = fa.forecast(table(f"{PICKUP},no_show;A,7,9,1,0.05"))
    assert made.no_shows is None and "ignored the column no_show" in said(made)


def test_frames_that_a_path_lacks_lose_nothing_only_if_missing_rows_are_zeros():
    rows = table(f"path,{PICKUP},no_shows;A,1,14,100,0,;A,1,3,0,20,8;B,1,14,100,0,")
    unknown, zero = (fa.forecast(rows, missing=missing) for missing in ("closed", "zero"))
    assert_allclose(unknown.no_shows["no_show"], 0.1, rtol=0.02)
    *_, rate, error = unknown.cancellations.row(-1)
    assert abs(rate - 0.2) < error and zero.cancellations["cancel_rate"][-1] < rate / 10


def test_cabins_have_rates_of_their_own():
    rows = table(f"path,cabin,class,{PICKUP};A,J,C,1,7,1000,500;A,Y,Q,1,7,1000,50")
    rates = fa.forecast(rows).cancellations
    assert rates["path", "cabin"].rows() == [("A", "J"), ("A", "Y")]
    assert_allclose(rates["cancel_rate"], [0.797, 0.098], atol=0.005)


def test_histories_that_lose_everything_or_nothing():
    made = fa.forecast(table(f"{PICKUP};A,14,500,0;A,3,0,500"))
    assert made.cancellations["cancel_rate"][1] == pytest.approx(0.99) and "is cut to 0.99" in said(made)
    made = fa.forecast(table(f"{PICKUP},no_shows;A,14,5,0,;A,3,1,,0"))
    assert made.cancellations is None and made.no_shows["no_show"].item() == 0


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        (f"{PICKUP};A,14,9,0;A,3,-1,2", "not gross"),
        ("departure,days_prior,net_bookings,cancellations;A,14,9,0;A,3,-3,2", "a greater loss"),
        (f"{PICKUP};A,14,9,0;A,3,1,12", "has lost 2 more"),
        (f"{PICKUP},open;A,14,9,0,1;A,3,2,2,0", "closed but has 2 bookings"),
        (f"{PICKUP},No Show;A,14,9,0,0;A,3,1,2,9", "9 no-shows, and held only 8"),
        (f"{PICKUP},no_shows" + "".join(f";{k},{day},9,1,2" for k in "ABCD" for day in (7, 3)), "its frames"),
        (
            f"{PICKUP},no_shows,class" + "".join(f";{k},7,9,1,2,{it}" for k in "ABCD" for it in "YQ"),
            "its classes",
        ),
    ],
)
def test_impossible_counts_are_refused(rows, fault):
    assert fault in refusal(table(rows)).fault


def test_net_demand_does_not_leave_earlier_rates_beside_it(tmp_path):
    net = fa.forecast(CASES / "net-cancellations" / "history.csv")
    assert net.cancellations is None and net.no_shows is None and "taken off twice" in said(net)
    from_sales().write(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["demand_basis"] == "gross"
    written = (rates := tmp_path / "cancellations.csv").read_text()
    net.write(tmp_path)
    assert not rates.exists() and not (tmp_path / "no_shows.csv").exists()
    from_sales().write(tmp_path)
    rates.write_text(written + "P9,3,0.1,0\n")
    with pytest.raises(fa.InputError, match="rates of an earlier run"):
        net.write(tmp_path)


def test_the_example_airline_has_its_stated_rates():
    tables = airline_with_history(30, legs=3)
    made = fa.forecast(tables["sales"], tables["availability"], today=TODAY)
    rates = made.cancellations.group_by("path").agg(stays=(1 - pl.col("cancel_rate")).product())
    assert_allclose(rates["stays"], np.exp(-0.003 * 64), atol=0.015)
    assert_allclose(made.no_shows["no_show"], 0.06, atol=0.008)
