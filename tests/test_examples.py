"""The example airline's passengers, its incumbent, its extracts, and the loop that is closed on it."""

import copy
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fareadj_jax as fa
from experiments import closed_loop
from fareadj_jax.examples import selling
from fareadj_jax.examples.airline import ADVANCE_PURCHASE, TODAY, airline_tables
from fareadj_jax.examples.history import airline_today, airline_with_history, extracts, hub_with_history
from fareadj_jax.examples.hub import example_hub

LEGS = 4


@pytest.fixture(scope="module")
def tables():
    return airline_with_history(70, LEGS)


@pytest.fixture(scope="module")
def morning():
    return airline_today(example_hub(LEGS, 0), closed_loop.SCHEDULE_DAYS, 0)


@pytest.fixture
def airline(morning):
    return copy.deepcopy(morning)


def test_the_seats_sold_are_those_of_the_sales_still_held(tables):
    sales, schedule = tables["sales"], tables["schedule"]
    assert sales["booking_date"].max() == TODAY - timedelta(1) == sales["cancel_date"].max()
    legs = tables["paths"].unpivot(["Leg 1", "Leg 2"], index="path", value_name="leg").drop_nulls()
    held = sales.filter(pl.col("cancel_date").is_null()).join(legs, "path")
    held = held.group_by("leg", "departure").agg(pl.sum("seats"))
    future = schedule.join(held, ["leg", "departure"], "left").fill_null(0)
    assert len(future) == 70 * LEGS and (future["sold"] == future["seats"]).all()
    spare = held.join(schedule[:LEGS], "leg").select(pl.col("capacity") - pl.col("seats"))
    assert spare.to_series().min() == 0


def test_sales_obey_the_morning_and_classes_close_during_the_day(tables):
    sales = tables["sales"].with_columns(days=(pl.col("departure") - pl.col("booking_date")).dt.total_days())
    assert dict(sales.group_by("class").agg(pl.min("days")).filter(pl.col("days") > 7).rows()) == (
        ADVANCE_PURCHASE
    )
    snapshots = tables["availability"].rename({"date": "booking_date", "seats": "shown", "fare": "filed"})
    offered = (
        sales.with_row_index()
        .join(tables["availability"].select("path", other="class").unique(), "path")
        .sort("booking_date")
        .join_asof(
            snapshots.rename({"class": "other"}).sort("booking_date"),
            on="booking_date",
            by=["path", "departure", "other"],
            check_sortedness=False,
        )
    )
    bought = offered.filter(pl.col("class") == pl.col("other"))
    assert len(bought) == len(sales) and (bought["shown"] >= bought["seats"]).all()
    # These passengers always buy down, so a cheaper class with room that morning had closed when they came.
    hub = example_hub(LEGS, 0)
    unfenced = hub.paths.filter(np.isin(hub.structure, ("undifferentiated", "sellup")))
    had_room = (pl.col("filed") < pl.col("fare")) & (pl.col("shown") >= pl.col("seats"))
    sold_up = offered.filter(pl.col("path").is_in(unfenced.implode())).group_by("index").agg(had_room.any())
    assert 0.005 < sold_up["filed"].mean() < 0.3


def test_parties_are_served_as_they_would_be_one_by_one(airline, monkeypatch):
    """Every passenger of the day is served in a plain loop, against the limits of that night."""
    hub, seats_left, queues = airline.hub, airline.seats_left.copy(), []
    serve = airline._serve
    monkeypatch.setattr(airline, "_serve", lambda *given: (queues.append(given[0]), serve(*given)))
    airline.level *= 5
    airline.sell_day()
    expected = []
    for party in map(selling.Parties._make, zip(*queues[0], strict=True)):
        legs = list(set(hub.routes[party.path]))
        for chosen in range(party.cheapest, party.dearest - 1, -1):
            room = (
                seats_left[legs, party.departure]
                - airline.incumbent.protection[legs, party.days_prior, chosen]
            )
            if room.min() >= party.seats and party.days_prior >= airline.advance_purchase[chosen]:
                seats_left[legs, party.departure] -= party.seats
                expected.append((party.path, party.departure, party.seats, chosen))
                break
    buyers, bought = airline.sales[-1]
    assert 500 < len(expected) < 0.9 * len(queues[0].path)
    assert_array_equal(np.transpose([buyers.path, buyers.departure, buyers.seats, bought]), expected)


def test_the_incumbents_limits_are_those_of_emsrb(airline):
    incumbent = airline.incumbent
    incumbent.set_limits(np.array([2]), np.array([40]))
    demand = incumbent.pickup[0, 2, :41].sum(0).clip(1e-6)
    limits = fa.emsrb(airline.hub.fare[0], demand, np.sqrt(3 * demand), seats=1000).booking_limit
    assert incumbent.protection[0, 40, -1] > 20
    assert_allclose(incumbent.protection[0, 40], 1000 - limits, atol=1)


def test_a_copy_meets_the_same_passengers_under_other_controls(airline):
    def with_room(path, days_prior, seats_left):
        return np.full((*seats_left.shape[:-1], 10), 9)

    other = copy.deepcopy(airline)
    for _ in range(3):
        other.sell_day(lambda *given: 0 * with_room(*given))
        airline.sell_day()
    assert len(other.sales[-1][1]) == 0
    for each in (airline, other):
        each.seats_left += 1000
        each.sell_day(with_room)
    assert len(other.sales[-1][1]) > 100
    assert_array_equal(airline.sales[-1][0], other.sales[-1][0])


def test_the_weekly_history_sells_only_open_classes_and_fits_the_seats():
    tables = hub_with_history(LEGS)
    history = tables["history"]
    assert history.filter(open=0)["bookings"].max() == 0 and history["open"].is_between(0.1, 0.9).any()
    flown = history.join(tables["paths"], "path").group_by("leg", "departure").agg(pl.sum("bookings"))
    load = flown.join(tables["legs"], "leg").select(pl.col("bookings") / pl.col("capacity")).to_series()
    assert len(load) == 26 * LEGS and load.max() <= 1 and load.mean() > 0.7


def test_the_experiments_bid_prices_offer_what_optimize_says_is_available(airline):
    filed, schedule = airline_tables(1, LEGS), extracts(airline, 30)["schedule"]
    network = fa.read_network(*closed_loop.true_demand(airline, {}), schedule, filed["paths"], filed["fares"])
    controls = fa.optimize(network, today=TODAY, all_frames=True)
    airline.sell_day(closed_loop.BidPrices(controls, airline))
    shown = (
        extracts(airline, 29)["availability"].sort("date").unique(["path", "departure", "class"], keep="last")
    )
    both = controls.availability.join(shown, ["path", "departure", "class"])
    assert len(both) == 30 * 10 * len(airline.hub.paths)
    assert_array_equal(both["seats"].clip(0, 9), both["seats_right"])


def test_true_demand_earns_more_than_the_incumbent():
    [score] = closed_loop.closed_loop(closed_loop.true_demand, legs=LEGS, seed=0)
    assert score.gain > 3 * score.error > 0


def test_the_nightly_job_earns_more_than_the_incumbent():
    [score] = closed_loop.closed_loop(closed_loop.calibrated_demand, legs=LEGS, seed=0)
    assert score.gain > 2 * score.error > 0
