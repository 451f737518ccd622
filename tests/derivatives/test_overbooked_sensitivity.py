"""Derivatives with cancellations, no-shows and overbooking, against central differences."""

import json
from datetime import date
from functools import partial

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from tests.derivatives.test_sensitivity import COLUMNS, ROUTES, STEP, analyse, close
from tests.overbooked import known_leg
from tests.scenarios import Scenario

OF_LEGS = {"per_no_show": ("no_show",), "per_denied_cost": ("denied_cost",)}
INPUTS = COLUMNS | OF_LEGS
REFUNDS = {"Y": 1.0, "B": 0.0, "M": 0.5, "Q": 0.0}


def scaled(tables, name, factor, own):
    own = pl.when(own).then(factor).otherwise(1.0)
    return [table.with_columns(pl.col(it) * own for it in INPUTS[name] if it in table) for table in tables]


def optimized(tables, **options):
    return fa.optimize(fa.read_network(*tables), precision="float64", **options)


def difference(solve, tables, name, own=True):
    """Of the revenue and the bid prices, by the input's logarithm in the rows that are `own`."""
    ends = [solve(scaled(tables, name, np.exp(step), own)) for step in (STEP, -STEP)]
    legs = (end.leg_results if isinstance(end, fa.Controls) else end.leg_sensitivity for end in ends)
    bids = [table["bid_price"].to_numpy() for table in legs]
    return (ends[0].expected_revenue - ends[1].expected_revenue) / 2 / STEP, (bids[0] - bids[1]) / 2 / STEP


def overbooked(seats, routes, models, refunds=REFUNDS, cancel=(0.1, 0.05), requests=4.0, seed=3, **terms):
    scenario = Scenario(np.random.default_rng(seed), seats, routes, models, requests=requests)
    legs, paths, products, *others = scenario.tables()
    legs = legs.with_columns(pl.Series(name, column, pl.Float64) for name, column in terms.items())
    products = products.with_columns(refund=pl.col("class").replace_strict(refunds, default=1.0))
    rates = [pl.DataFrame({"days_prior": [30, 7], "cancel_rate": cancel})] if cancel else []
    return [legs, paths, products, *others, *rates]


def lone(model, **terms):
    return overbooked(
        [4], [[0]], [model], **{"no_show": [0.2], "denied_cost": [900], "requests": 6.0} | terms
    )


LONE_LEGS = {
    "refundable": known_leg(refund=(1, 1), scale=0.1),
    "not refundable": known_leg(scale=0.1),
    "held beyond capacity": known_leg(sold=13, scale=0.1),
    "no denied cost": known_leg(cost=None, sold=3, scale=0.1),
    "full until some cancel": known_leg(cost=None, sold=11, scale=0.1),
    "refundable sell-up": lone("sellup", refunds={}),
} | {model: lone(model) for model in ("sellup", "differentiated", "hybrid", "logit", "offers")}


@pytest.mark.parametrize("case", LONE_LEGS)
def test_on_a_lone_leg_they_are_the_derivatives_of_optimize(case):
    tables = LONE_LEGS[case]
    result, controls = analyse(tables), optimized(tables)
    leg = result.leg_sensitivity.row(0, named=True)
    assert result.expected_revenue == pytest.approx(controls.expected_revenue, rel=1e-9)
    for column in ("bid_price", "exact_lp_bid_price"):
        assert leg[column] == pytest.approx(controls.leg_results["bid_price"][0], rel=1e-9)
    for name in INPUTS:
        revenue, bid = difference(optimized, tables, name)
        assert (result.summary[name], leg[name]) == close((revenue, bid[0]), 500), name


def test_with_the_papers_periods_too():
    tables = lone("sellup", cancel=None)
    result = analyse(tables, steps=20)
    for name in INPUTS:
        revenue, bid = difference(partial(optimized, steps=20), tables, name)
        assert (result.summary[name], result.leg_sensitivity[name][0]) == close((revenue, bid[0]), 500)


MODELS = ["sellup", "hybrid", "sellup", "sellup", "differentiated", "sellup"]
NETWORKS = {
    "a cost is capped, and a leg has none": overbooked(
        [2, 6, 4],
        ROUTES[1:],
        MODELS[1:],
        requests=[2, 2, 9, 2, 2],
        no_show=[0.1, 0.2, 0.12],
        denied_cost=[60, None, 1500],
    ),
    "nearly through": overbooked(
        [6, 6, 7],
        [[0, 1, 2], [0], [1], [1, 2]],
        MODELS[:4],
        requests=[9, 0.6, 0.5, 0.3],
        no_show=[0.1, 0.12, 0.05],
        denied_cost=[900, 1100, 1000],
    ),
}


@pytest.mark.parametrize("case", NETWORKS)
def test_on_a_network_they_flow_through_the_costs_and_the_room_for_shows(case):
    tables = NETWORKS[case]
    result, controls = analyse(tables), optimized(tables)
    legs = result.leg_sensitivity
    assert (controls.leg_results["displacement_cost"] > 0).sum() >= 2
    assert (controls.leg_results["displacement_cost"][0] == pytest.approx(60 * 0.9**2 * 0.95)) == (
        "cap" in case
    )
    assert result.expected_revenue == pytest.approx(controls.expected_revenue, rel=0.01)
    assert legs["bid_price"].sum() == pytest.approx(controls.leg_results["bid_price"].sum(), rel=0.02)
    for name in INPUTS:
        revenue, bids = difference(analyse, tables, name)
        assert [result.summary[name], *legs[name]] == close([revenue, *bids], 500), name
    for name in OF_LEGS:
        by_leg = [difference(analyse, tables, name, pl.col("leg") == leg)[0] for leg in legs["leg"][:2]]
        assert legs[f"revenue_{name}"][:2].to_list() == close(by_leg, 500), name
    by_path = difference(analyse, tables, "per_demand", pl.col("path") == "P3")[0]
    assert result.path_sensitivity["per_demand"][3] == close(by_path, 500)


def test_intervals_and_doubts_are_in_the_net_fares_of_optimize():
    tables = lone("sellup")
    tables = [it.with_columns(beta_se=2 * pl.col("beta")) if "beta" in it else it for it in tables]
    result = analyse(tables)
    assert result.leg_sensitivity.columns[-5:-3] == ["bid_price_high", "per_no_show"]
    assert result.leg_sensitivity["bid_price_se"][0] == close(
        2 * abs(difference(optimized, tables, "per_beta")[1][0]), 500
    )

    def now(factor):
        controls = optimized(scaled(tables, "per_beta", factor, True))
        fares = controls.adjusted_fares.filter(days_prior=30).select("class", "adjusted_fare")
        seats = controls.availability.select("class", open=pl.col("seats") > 0)
        return fares.join(seats, "class", maintain_order="left").with_columns(
            bid_price=controls.leg_results["bid_price"][0]
        )

    margin = pl.col("adjusted_fare") - pl.col("bid_price")
    higher, lower = (now(1 + step).select(margin).to_series() for step in (STEP, -STEP))
    expected = now(1.0).with_columns(margin_se=2 * (higher - lower).abs() / 2 / STEP)
    expected = expected.filter(margin.abs() < 1.96 * pl.col("margin_se"))
    assert 0 < len(expected) < 4
    assert_frame_equal(result.classes_in_doubt.select(expected.columns), expected, rel_tol=1e-3)


def test_on_a_schedule_each_date_has_its_own_and_they_add_up():
    legs, *others = known_leg(scale=0.1)
    days = pl.DataFrame({"departure": [date(2027, 3, 10), date(2027, 3, 20)], "sold": [11, 2]})
    tables = [legs.drop("sold").join(days, how="cross"), *others]
    result, solve = analyse(tables, today="2027-03-01"), partial(optimized, today="2027-03-01")
    for name in INPUTS:
        revenue, bids = difference(solve, tables, name)
        assert [result.summary[name], *result.leg_sensitivity[name]] == close([revenue, *bids], 500)
    for name in OF_LEGS:
        first = difference(solve, tables, name, pl.col("sold") == 11)[0]
        assert result.leg_sensitivity[f"revenue_{name}"][0] == close(first, 500)


def test_without_overbooking_there_are_no_such_columns():
    result = analyse(known_leg(cancel=None, no_show=None, cost=None, scale=0.1))
    assert not set(OF_LEGS) & {*result.summary, *result.leg_sensitivity.columns}


def test_a_wrong_beta_is_simulated_with_refunds_and_denials():
    tables = lone("sellup")
    result = analyse(tables, runs=16_384, beta_scales=[0.25])
    low, right, _ = result.wrong_beta.rows(named=True)
    assert 0 < abs(right["revenue"] - result.expected_revenue) < 3.5 * right["revenue_se"]
    assert 3.5 * low["loss_se"] < low["loss"] and low["loss_se"] < low["revenue_se"]


def test_the_command_shows_them_on_screen_and_in_the_report(command, tmp_path):
    for name, table in zip(("legs", "products", "cancellations"), LONE_LEGS["refundable"], strict=True):
        table.write_csv(tmp_path / f"{name}.csv")
    done = command("sensitivity", tmp_path, "--out", tmp_path / "out", "--runs", 0, "--report")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    for shown in (done.stdout, (tmp_path / "out" / "report.html").read_text()):
        assert all(f"{summary[name] / 100:+,.2f}" in shown for name in OF_LEGS) and "Denied cost" in shown
