"""The `flown` table, and the load and revenue that `optimize` promises beside it."""

import json
import re

import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.network import horizon
from tests.airlines import TODAY, day, flights, table

PRODUCTS = table("path,class,fare,demand;A,Y,400,10;A,Q,100,30;B,Y,900,5")
FLOWN = table("path,departures,bookings,revenue;A,50,83,16600;gone,9,1,1")


def promised(*tables, method="dp"):
    return fa.optimize(fa.read_network(*tables), method=method).summary.get("promised")


def sales():
    """Each departure keeps 3 Y and 6 Q, and loses 2 more Q. Those still to fly have no Y yet."""
    rows = [
        ("A", day(-ago), day(-ago - before), name, fare, seats, day(-ago - 8) if cancels else None)
        for ago in range(-5, 30)
        for before, name, fare, seats, cancels in (
            (2, "Y", 400, 3, 0),
            (20, "Q", 100, 6, 0),
            (19, "Q", 100, 2, 1),
        )
        if before + ago > 0
    ]
    names = ["path", "departure", "booking_date", "class", "fare", "seats", "cancel_date"]
    return pl.DataFrame(rows, names, orient="row")


@pytest.mark.parametrize("is_gross", [False, True], ids=["net", "gross"])
def test_flown_has_the_net_bookings_of_flown_departures(is_gross):
    records = sales() if is_gross else sales().filter(pl.col("cancel_date").is_null()).drop("cancel_date")
    forecast = fa.forecast(records, today=TODAY, frames=[21, 7])
    assert (forecast.cancellations is not None) == is_gross
    assert forecast.flown.rows() == [("A", 29, 9, pytest.approx(3 * 400 + 6 * 100, rel=0.01))]


def test_flown_of_pickup_with_cabins_and_no_dates():
    history = table(
        """departure,days_prior,cabin,class,fare,bookings
1,7,J,C,900,1;2,7,J,C,700,3;1,7,Y,Q,100,10;2,7,Y,Q,100,20;1,3,J,C,900,0;2,3,J,C,900,0;1,3,Y,Q,150,4;2,3,Y,Q,150,2"""
    ).with_columns(path=pl.lit("A"), open=1)
    rows = (
        fa.forecast(history).flown.select("cabin", "departures", "bookings", "revenue").sort("cabin").rows()
    )
    assert rows == [("J", 2, 2, pytest.approx(1500)), ("Y", 2, 18, pytest.approx(1950))]


@pytest.mark.parametrize("method", ["dp", "emsrb"])
@pytest.mark.parametrize("is_dated", [False, True], ids=["undated", "dated"])
def test_only_legs_with_a_history_count_and_seats_sold_have_its_fare(method, is_dated):
    legs = pl.concat([flights(1, 2, sold=10), flights(1, leg="B", sold=0)])
    legs = legs if is_dated else legs.drop("departure").unique()
    expected = {"load": 50, "history_load": 83, "revenue": 7000 + 10 * 200, "history_revenue": 16600}
    found = promised(legs, PRODUCTS, FLOWN, method=method)
    assert found == pytest.approx(expected | {"departures": 1 + is_dated}, rel=1e-4)
    assert promised(legs, PRODUCTS, method=method) is None


def test_cancellations_and_no_shows_come_off_both_sides():
    rates = table("days_prior,cancel_rate;0,0.5")
    found = promised(flights(1, sold=20, no_show=0.1), PRODUCTS[:2].with_columns(demand=0), FLOWN, rates)
    assert (found["load"], found["history_load"]) == pytest.approx((20 * 0.5 * 0.9, 83 * 0.9), rel=1e-3)
    assert found["revenue"] == pytest.approx(20 * 0.5 * 200)


def test_a_connection_counts_once_in_revenue_and_windows_count_each_leg_once(monkeypatch):
    legs = pl.concat([flights(*range(1, 13)), flights(*range(2, 14), leg="B")])
    tables = [legs, table("path,leg,day_offset;C,A,0;C,B,1"), table("path,class,fare,demand;C,Y,300,20")]
    flown = table("path,departures,bookings,revenue;C,5,40,9000")
    expected = {"departures": 24, "load": 20, "history_load": 40, "revenue": 3000, "history_revenue": 4500}
    assert promised(*tables, flown, method="lp") == pytest.approx(expected)
    monkeypatch.setattr(horizon, "WINDOW_ROWS", 5)
    assert len(horizon.Horizon(fa.read_network(*tables)).spans()) > 1
    assert promised(*tables, flown, method="lp") == pytest.approx(expected)


@pytest.mark.parametrize("flown", ["cabin,bookings,revenue;j,5,4000;Y,55,8000", "bookings,revenue;60,12000"])
def test_a_departure_has_all_its_cabins(flown):
    legs = flights(1, capacity=50).join(table("cabin;J;Y"), how="cross")
    products = table("path,cabin,class,fare,demand;A,J,C,900,5;A,Y,Q,100,15")
    found = promised(legs, products, table(flown).with_columns(path=pl.lit("A"), departures=9), method="lp")
    expected = {"departures": 1, "load": 20, "history_load": 60, "revenue": 6000, "history_revenue": 12000}
    assert found == pytest.approx(expected)


def test_the_command_reads_it_with_the_folder(command, tmp_path):
    # The optimiser takes bookings to come evenly through a frame, so those of class Q get one of their own.
    fa.forecast(sales(), today=TODAY, frames=[20, 18, 7]).write(tmp_path / "demand")
    flights(25, capacity=30, sold=0).write_csv(legs := tmp_path / "schedule.csv")
    run = command(
        "optimize", tmp_path / "demand", legs, "--today", TODAY, "--method", "lp", "--out", tmp_path
    )
    found = json.loads((tmp_path / "summary.json").read_text())["promised"]
    assert (found["load"], found["history_load"]) == pytest.approx((30, 30), rel=0.03)
    assert re.search(rf"Load +{found['load']:.1f}% +30.0%", run.stdout) and "flown" not in run.stderr


def test_a_users_own_file_of_that_name_is_no_obstacle(tmp_path):
    for name, rows in {
        "legs": flights(1),
        "products": PRODUCTS[:2],
        "flown": sales(),
        "flows": FLOWN,
    }.items():
        rows.write_csv(tmp_path / f"{name}.csv")
    assert "flown.csv: ignored" in "".join(fa.read_network(tmp_path).notices)
