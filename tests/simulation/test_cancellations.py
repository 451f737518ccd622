"""`evaluate` where bookings cancel, fail to show and are denied."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import binom

import fareadj_jax as fa
from fareadj_jax.simulation.known_demand import runs
from tests.overbooked import known_leg

FRAMES = [0.95 * 0.2 / -np.log(0.8), 0.05 / -np.log(0.95)]  # the chance of staying booked, by frame of sale


@pytest.mark.parametrize(
    "leg",
    [
        {},
        {"cancel": None},
        {"refund": (0, 0), "scale": 0.1},
        {"frames": (14,), "cancel": (0.05,), "sold": 104},
        {"cost": None, "sold": 110},
    ],
)
def test_net_revenue_agrees_with_the_dynamic_program(leg):
    network = fa.read_network(*known_leg(**leg))
    controls, earned = fa.optimize(network), fa.evaluate(network, runs=4096)
    assert abs(earned.revenue - controls.expected_revenue) < 3 * earned.revenue_se
    assert earned.upper_bound == pytest.approx(controls.upper_bound)
    for column in ("denied_boardings", "empty_seats"):
        assert earned.leg_loads[column][0] == pytest.approx(
            controls.leg_results[column][0], rel=0.06, abs=0.03
        )
    row = earned.methods.row(0, named=True)
    assert row["denied_per_10000"] == pytest.approx(1e4 * row["denied_boardings"] / row["boarded"])
    assert row["denied_cost"] == pytest.approx((leg.get("cost", 600) or 0) * row["denied_boardings"])
    faces = earned.class_mix["bookings"].dot(earned.class_mix["class"].replace_strict({"Y": 400, "Q": 150}))
    assert row["net_revenue"] == row["revenue"] == pytest.approx(faces - row["refunds"] - row["denied_cost"])


def test_with_seats_for_all_the_refunds_and_boardings_have_closed_forms():
    legs, *others = known_leg(sold=40)
    row = fa.evaluate(fa.read_network(legs.with_columns(capacity=400), *others), runs=4096).methods.row(
        0, named=True
    )
    assert row["refunds"] == pytest.approx(400 * (35 - 0.9 * np.dot([5, 30], FRAMES)), rel=0.02)
    assert row["boarded"] == pytest.approx(0.9 * (np.dot([95, 55], FRAMES) + 40 * 0.8 * 0.95), rel=0.004)
    assert row["denied_boardings"] == 0


def test_blocks_of_events_change_nothing(monkeypatch):
    network = fa.read_network(*known_leg(sold=30))
    whole = fa.evaluate(network, method=["dp", "davn"], runs=64).methods
    monkeypatch.setattr(runs, "REQUESTS_AT_ONCE", 64 * 7)
    assert fa.evaluate(network, method=["dp", "davn"], runs=64).methods.equals(whole)


@pytest.mark.parametrize("method", ["dp", "davn", "emsrb"])
def test_overbooking_pays_under_each_method(method):
    capped, free = (
        fa.evaluate(fa.read_network(*known_leg(cost=cost)), method=method, runs=1024) for cost in (None, 600)
    )
    assert capped.methods["denied_boardings"][0] == 0
    assert free.revenue > capped.revenue + 5 * free.revenue_se


def test_solving_again_from_the_bookings_then_held_changes_little_on_one_leg():
    network = fa.read_network(*known_leg(sold=4, scale=0.2))
    again = fa.evaluate(network, runs=1024, reoptimize=2)
    assert abs(again.revenue - fa.optimize(network).expected_revenue) < 3 * again.revenue_se


def test_given_limits_above_the_capacity_overbook():
    legs, products = known_leg(cancel=None, frames=(14,), refund=(0, 0))
    network = fa.read_network(legs.with_columns(sold=60), products.with_columns(product_demand=90.0))
    limits = pl.DataFrame({"leg": "A", "class": ["Y", "Q"], "booking_limit": [55, 0]})
    given = fa.evaluate(network, method=[], controls=limits, runs=4096)
    denied = binom.pmf(np.arange(116), 115, 0.9) @ np.maximum(np.arange(116) - 100, 0)
    assert abs(given.revenue - (55 * 400 - 600 * denied)) < 3 * given.revenue_se


def test_given_bid_prices_keep_their_seats_left_below_zero():
    network = fa.read_network(*known_leg(frames=(14,), cancel=(0.05,), sold=104))
    both = fa.evaluate(network, controls=fa.optimize(network), runs=2048).methods
    assert both["bookings"][0] > 10
    assert abs(both["difference"][1]) < 0.01 * both["revenue"][1]


def test_a_cancelled_business_booking_frees_its_seat_for_an_upgrade():
    cabins = {"leg": "A", "cabin": ["J", "Y"], "capacity": [6, 4], "sold": [6, 4], "upgrade_to": [None, "J"]}
    products = pl.DataFrame(
        {"path": ["A"], "cabin": "Y", "class": "Y", "fare": 100, "demand": 80, "days_prior": 0}
    )
    rates = pl.DataFrame({"cabin": ["J", "J"], "days_prior": [9, 0], "cancel_rate": [0.5, 0]})
    early = products.with_columns(demand=0, days_prior=9)
    earned = fa.evaluate(
        fa.read_network(pl.DataFrame(cabins), pl.concat([early, products], how="vertical_relaxed"), rates)
    )
    assert abs(earned.revenue - 100 * 3) < 3 * earned.revenue_se
    assert earned.methods["load_factor"][0] == 100
