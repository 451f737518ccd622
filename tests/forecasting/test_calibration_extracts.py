"""Sell-up from sales and morning snapshots, of passengers who are served one by one against booking limits.

The last seats of a class go during the day, and a party that does not fit is offered the next class up.
Half of the passengers are left at each 100 above the lowest fare, so FRAT5 is 2.
"""

from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa

TODAY, DAYS, FLOWN = date(2027, 3, 1), 30, 700
FARES = {"Y": 300, "M": 200, "H": 160, "Q": 125, "L": 100}
FLEX = {"F": 340, "G": 240}
FRAMES = [29, 13, 6]


@cache
def extracts(*, parties=False, flexible=0.0, own_y=0.0):
    """`flexible` and `own_y` are the passengers a day who want only a Flex fare, and only class Y."""
    random, sales, shown = np.random.default_rng(0), [], []
    for departure in (TODAY + timedelta(day) for day in range(-FLOWN, DAYS)):
        level = random.gamma(20, 1 / 20)
        for day in (departure - timedelta(prior) for prior in range(DAYS - 1, -1, -1)):
            if day >= TODAY:
                break
            # Each morning some class is the lowest, and has only a few seats.
            left = dict(
                zip(reversed(FARES), np.cumsum(random.integers(1, 4, 5)) - random.integers(6), strict=True)
            )
            left["Y"] = 99
            left |= {"F": 99, "G": 99 * random.integers(2)} if flexible else {}
            shown += [
                (departure, day, name, (FARES | FLEX)[name], int(seats > 0)) for name, seats in left.items()
            ]
            taken = 0
            for _ in range(random.poisson(2.5 * level)):
                seats, pays = (
                    random.integers(1, 4) if parties else 1,
                    100 + random.exponential(100 / np.log(2)),
                )
                name = next(name for name in reversed(FARES) if left[name] >= taken + seats)
                if FARES[name] <= pays:
                    sales.append((departure, day, name, FARES[name], int(seats)))
                    taken += seats
            sales += [(departure, day, "Y", 300, 1)] * random.poisson(own_y * level)
            name = "G" if left.get("G") else "F"
            sales += [(departure, day, name, FLEX[name], 1)] * random.poisson(
                flexible * level * (0.8 if name == "F" else 1)
            )
    return (
        pl.DataFrame(sales, ["departure", "booking_date", "class", "fare", "seats"], orient="row"),
        pl.DataFrame(shown, ["departure", "date", "class", "fare", "open"], orient="row"),
    )


def calibrate(*tables):
    return fa.calibrate(*tables, today=TODAY, frames=FRAMES)


def assert_frat5_is_2(sellup, demand):
    assert sellup["frat5"].to_numpy() == pytest.approx(2, abs=0.25)
    assert (abs(sellup["fitted_beta"] - np.log(2) / 100) < 3 * sellup["beta_se"]).all()
    assert sellup["fitted_demand"].sum() == pytest.approx(demand, rel=0.08)


@pytest.mark.parametrize(("parties", "seats"), [(False, 1), (True, 2)])
def test_passengers_who_found_the_lowest_class_gone_are_not_taken_for_product_demand(parties, seats):
    fitted = calibrate(*extracts(parties=parties))
    assert_frat5_is_2(fitted.sellup, 2.5 * DAYS * seats)
    assert fitted.products["product_demand"].sum() < 0.05 * 2.5 * DAYS * seats


def test_product_demand_is_still_found_among_them():
    fitted = calibrate(*extracts(own_y=0.5))
    assert_frat5_is_2(fitted.sellup, 2.5 * DAYS)
    assert fitted.products.filter(fare=300)["product_demand"].sum() == pytest.approx(0.5 * DAYS, rel=0.08)


def test_daily_pickup_that_hides_its_closures_gives_itself_away():
    sales, shown = extracts()
    sold = sales.group_by("departure", "class", date="booking_date").agg(bookings=pl.sum("seats"))
    pickup = shown.join(sold, ["departure", "date", "class"], "left").fill_null(0)
    pickup = pickup.with_columns(days_prior=(pl.col("departure") - pl.col("date")).dt.total_days()).drop(
        "date"
    )
    assert_frat5_is_2(calibrate(pickup).sellup, 2.5 * DAYS)


def test_groups_and_staff_tickets_change_nothing():
    sales, shown = extracts()
    groups = sales.gather_every(400).with_columns(pl.lit("X").alias("class"), fare=80, seats=30)
    staff = pl.when(pl.int_range(pl.len()) % 50 == 0).then(10).otherwise("fare")
    spoilt = calibrate(pl.concat([sales.with_columns(fare=staff), groups.cast(sales.schema)]), shown)
    assert spoilt.summary["outside_seats"] == 30 * len(groups)
    assert spoilt.sellup["beta"].to_numpy() == pytest.approx(calibrate(sales, shown).sellup["beta"], rel=0.02)


def test_each_family_is_a_ladder_and_its_table_is_made_for_the_filed_fares():
    filed = pl.DataFrame(
        [("all", name, fare, "Light") for name, fare in FARES.items()]
        + [("all", name, fare, "Flex") for name, fare in (FLEX | {"G": 290}).items()],
        ["path", "class", "fare", "family"],
        orient="row",
    )
    fitted = calibrate(*extracts(flexible=1.0), filed)
    assert_frat5_is_2(fitted.sellup.filter(family="Light"), 2.5 * DAYS)
    flex = (
        fitted.products.filter(family="Flex")
        .group_by("class", "fare")
        .agg(pl.sum("^.*_demand$"))
        .sort("fare")
    )
    assert flex["fare"].to_list() == [290, 340]
    assert flex["price_demand"].sum() + flex["product_demand"].sum() == pytest.approx(0.9 * DAYS, rel=0.08)
    legs = pl.DataFrame({"leg": ["all"], "capacity": [500]})
    offered = fa.optimize(fa.read_network(legs, fitted.products, fitted.sellup), method="lp").availability
    assert offered.filter(fare=160)["seats"][0] > 0 and offered.filter(fare=100)["seats"][0] == 0


def test_a_class_that_was_never_open_in_a_frame_gets_demand_from_the_others():
    random, shape = np.random.default_rng(1), (100, 3, 4)
    departure, frame, rank = np.indices(shape).reshape(3, -1)
    is_open = (rank <= random.integers(4, size=shape[:2]).repeat(4)) & ((frame < 2) | (rank < 3))
    columns = {"departure": departure, "days_prior": 7 * (3 - frame), "class": rank, "fare": 400 - 100 * rank}
    history = pl.DataFrame(columns | {"open": is_open, "bookings": random.poisson(20 * is_open)})
    fitted = fa.calibrate(history)
    last = fitted.products.filter(days_prior=7, fare=100)["product_demand"][0]
    assert last + fitted.sellup["demand"][-1] == pytest.approx(20, rel=0.25)


def test_sixty_daily_frames_converge():
    random, shape = np.random.default_rng(2), (60, 60, 5)
    departure, day, rank = np.indices(shape).reshape(3, -1)
    lowest, fare = random.integers(5, size=shape[:2]).repeat(5), 260 - 40 * rank
    sold = random.poisson((1 + day / 30) * np.exp(-0.01 * (fare - 100)) * (rank == lowest))
    columns = {"departure": departure, "days_prior": 59 - day, "class": rank, "fare": fare}
    fitted = fa.calibrate(pl.DataFrame(columns | {"open": rank <= lowest, "bookings": sold}))
    assert len(fitted.sellup) == 60 and fitted.summary["converged"] == 1
    assert fitted.sellup["fitted_beta"].mean() == pytest.approx(0.01, rel=0.1)
    assert fitted.sellup["fitted_demand"].sum() == pytest.approx(119, rel=0.1)
