"""Whole networks, from tables to controls."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from tests import reference
from tests.scenarios import MODELS, PAPER_DEMAND, PAPER_FARES, PAPER_SD, Scenario, one_leg

METHODS = ("dp", "emsrb", "lp", "davn")
HUB = [[0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2], [0], [1]]


def solve(*tables, **options):
    return fa.optimize(fa.read_network(*tables), **options)


def bids_of(controls, leg, frames=1):
    return controls.bid_prices.filter(leg=leg)["bid_price"].to_numpy().reshape(frames, -1)


@pytest.mark.parametrize("steps", [None, 30])
def test_every_demand_model_gives_the_dp_over_all_offer_sets(random, steps):
    routes = [[leg] for leg in range(len(MODELS))]
    scenario = Scenario(random, [6] * len(MODELS), routes, MODELS)
    controls = solve(
        *scenario.tables(), steps=steps, all_frames=True, precision="float64" if steps else "float32"
    )
    revenue = 0
    for leg in range(len(MODELS)):
        values = reference.network_values([[([0], *frame[leg][1:])] for frame in scenario.frames], [6], steps)
        assert_allclose(bids_of(controls, f"L{leg}", 2), np.diff(values), atol=1e-9 if steps else 2e-4 * 400)
        revenue += values[0, -1]
    assert controls.expected_revenue == pytest.approx(revenue, rel=1e-4)


def test_the_lp_is_the_choice_based_lp_and_its_duals_are_optimal(random):
    scenario = Scenario(random, [9, 14, 5], HUB, random.permutation(MODELS))
    controls = solve(*scenario.tables(), method="lp")
    assert controls.upper_bound == pytest.approx(reference.choice_lp(scenario.frames, scenario.seats))
    cost = controls.leg_results["displacement_cost"].to_numpy()
    cells = [cell for frame in scenario.frames for cell in frame]
    dual = cost @ scenario.seats + sum(
        reference.best_gain(*points, cost[legs].sum()) for legs, *points in cells
    )
    assert dual == pytest.approx(controls.upper_bound)


def test_legs_that_share_little_traffic_are_charged_only_the_others_lp_costs(random):
    requests = [0.15 if len(route) > 1 else 8 for route in HUB]
    scenario = Scenario(random, [9, 14, 5], HUB, random.permutation(MODELS), requests=requests)
    controls = solve(*scenario.tables(), all_frames=True)
    cost = controls.leg_results["displacement_cost"].to_numpy()
    for leg, seats in enumerate(scenario.seats):
        frames = [
            [([0], q, tr - q * (cost[legs].sum() - cost[leg])) for legs, q, tr in frame if leg in legs]
            for frame in scenario.frames
        ]
        expected = np.diff(reference.network_values(frames, [seats]))
        assert_allclose(bids_of(controls, f"L{leg}", 2), expected, atol=2e-4 * scenario.top_fare)
    now = controls.adjusted_fares.filter(days_prior=30).join(controls.availability, on=["path", "class"])
    for path, value, seats in now.select("path", pl.col("adjusted_fare").fill_null(-1), "seats").iter_rows():
        curves = [bids_of(controls, f"L{leg}", 2)[0, ::-1] for leg in HUB[int(path[1:])]]
        assert seats == sum(value >= sum(prices) for prices in zip(*curves, strict=False))


@pytest.mark.parametrize("requests", [2, 300])
def test_a_hub_leg_with_hundreds_of_products_is_accurate(random, requests):
    fare, demand = np.exp(random.normal(5, 0.5, (3, 300))), random.gamma(0.7, requests / 630, (3, 300))
    frame, item = np.indices(fare.shape).reshape(2, -1)
    products = {"path": item // 10, "class": item % 10, "days_prior": 9 - frame}
    controls = solve(
        pl.DataFrame({"leg": ["A"], "capacity": [200]}),
        pl.DataFrame({"path": np.arange(30), "leg": "A"}),
        pl.DataFrame(products | {"fare": fare.ravel(), "demand": demand.ravel()}),
        all_frames=True,
    )
    assert_allclose(
        bids_of(controls, "A", 3), reference.leg_bid_prices(fare, demand, 200), atol=2e-4 * fare.max()
    )


def test_a_very_long_horizon_keeps_its_accuracy():
    controls = solve(one_leg([1000, 100], 1, demand=[7, 60_000]))
    assert controls.expected_revenue == pytest.approx(1000 - 900 * np.exp(-7), abs=0.02)


def test_degenerate_lp():
    routes = ["12", "1", "2", "23", "3"]
    controls = solve(
        pl.DataFrame({"leg": ["1", "2", "3"], "capacity": [10, 10, 8]}),
        pl.DataFrame([(path, leg) for path in routes for leg in path], ["path", "leg"], orient="row"),
        pl.DataFrame(
            {
                "path": routes * 2,
                "class": ["high"] * 5 + ["low"] * 5,
                "fare": [800, 500, 580, 350, 120, 450, 380, 400, 250, 100],
                "demand": [6, 4, 5, 4, 3, 15, 14, 8, 11, 5],
            }
        ),
        method="lp",
    )
    first, second, third = controls.leg_results["displacement_cost"]
    assert controls.upper_bound == pytest.approx(10_140)
    assert (first, second) == pytest.approx((380, 420))
    assert 0 <= third <= 100 + 1e-9


@pytest.mark.parametrize("method", ["emsrb", "davn"])
@pytest.mark.parametrize(
    ("adjust", "limits"), [(False, [100, 80, 65, 46, 20, 0]), (True, [100, 65, 48, 16, 0, 0])]
)
def test_table_2(method, adjust, limits):
    controls = solve(
        one_leg(PAPER_FARES, price_demand=PAPER_DEMAND, sd=PAPER_SD), method=method, adjust=adjust
    )
    assert controls.availability["seats"].to_list() == limits
    assert controls.booking_limits["booking_limit"].to_list() == limits


def test_emsrb_splits_a_fare_equally_among_legs_that_may_fill(random):
    scenario = Scenario(random, [5, 5], [[0], [1], [0, 1]], ["differentiated"] * 3)
    values = solve(*scenario.tables(), method="emsrb").booking_limits.filter(leg="L0")["value"]
    shares = {"P0": 1, "P2": 0.5}
    assert set(values) == {
        row["fare"] * shares[row["path"]] for row in scenario.rows["products"] if row["path"] in shares
    }


@pytest.mark.parametrize("method", ["emsrb", "davn"])
def test_buckets_hold_prorated_or_displaced_values_of_all_frames(random, method):
    # Under emsrb the second leg has room for everyone, and so takes no share. Under davn the first is full.
    seats = [5, 60] if method == "emsrb" else [5, 16]
    scenario = Scenario(random, seats, [[0], [1], [0, 1]], ["differentiated"] * 3)
    controls = solve(*scenario.tables(), method=method, buckets=99)
    other_cost = controls.leg_results["displacement_cost"][1]
    connecting = pl.col("fare") - other_cost
    products = (
        pl.DataFrame(scenario.rows["products"])
        .filter(pl.col("path") != "P1")
        .group_by(value=pl.when(pl.col("path") == "P2").then(connecting).otherwise("fare"))
        .agg(pl.col("product_demand").sum())
        .sort("value", descending=True)
    )
    buckets = controls.booking_limits.filter(leg="L0")
    assert_allclose(buckets.select("value", "demand").to_numpy(), products.to_numpy(), atol=1e-9)
    value, mean = products.filter(pl.col("value") > 0).to_numpy().T
    first = np.argmax(mean > 0)
    expected = reference.emsrb_protection(value[first:], mean[first:], np.sqrt(mean[first:]))
    assert_allclose(buckets["protection"][first : len(value) - 1], expected, atol=1e-8)


def test_davn_keeps_to_its_buckets_and_loses_no_demand(random):
    scenario = Scenario(random, [9, 14, 5], HUB, ["differentiated"] * 9)
    few, many = (solve(*scenario.tables(), method="davn", buckets=n).booking_limits for n in (4, 999))
    assert few["bucket"].max() == 4
    assert few["demand"].sum() == pytest.approx(many["demand"].sum())


@pytest.mark.parametrize("method", METHODS)
def test_row_order_and_currency_change_nothing(random, method):
    tables = Scenario(random, [9, 14, 5], HUB, random.permutation(MODELS)).tables()
    plain = solve(*tables, method=method)
    shuffled = solve(
        *(table.sample(fraction=1, shuffle=True, seed=1) for table in tables[::-1]), method=method
    )
    for name in ("adjusted_fares", "availability", "leg_results", "frontier"):
        assert_frame_equal(getattr(plain, name), getattr(shuffled, name), check_exact=True)
    rescale = (pl.col("^fare$") * 1000, pl.col("^beta$") / 1000)
    scaled = solve(*(table.with_columns(*rescale) for table in tables), method=method)
    assert_frame_equal(*(each.availability["path", "class", "seats", "reason"] for each in (plain, scaled)))
    assert_allclose(scaled.leg_results["bid_price"] / 1000, plain.leg_results["bid_price"], rtol=1e-5)


def test_neighbours_and_capacity_change_nothing(random):
    leg = one_leg(PAPER_FARES, price_demand=PAPER_DEMAND)
    ferry = one_leg(random.uniform(9, 1e6, 26), 1500, price_demand=np.full(26, 70.0)).with_columns(
        leg=pl.lit("F")
    )
    alone, together = solve(leg), solve(leg, ferry)
    assert_allclose(bids_of(together, "A"), bids_of(alone, "A"), atol=1e-3)
    assert_frame_equal(solve(leg.with_columns(capacity=7)).adjusted_fares, alone.adjusted_fares)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("adjust", [True, False])
@pytest.mark.parametrize(
    ("table", "seats"),
    [
        (one_leg([200, 100], 9, price_demand=[0, 0]), [9, 9]),
        (one_leg([200, 200], 9, price_demand=[3, 30]), [9, 9]),
        (one_leg([200, 0], 9, product_demand=[30, 5]), [9, 0]),
        (one_leg([0], 9, product_demand=[30]), [9]),
        (one_leg([200], 9, price_demand=[500]), [9]),
        (one_leg([200, 100], 9, sold=9, price_demand=[3, 4]), [0, 0]),
        (one_leg([200, 100], 0, price_demand=[3, 4]), [0, 0]),
    ],
    ids=["no demand", "equal fares", "a zero fare", "only a zero fare", "one class", "full", "no seats"],
)
def test_edge_cases_are_ordinary(table, seats, method, adjust):
    controls = solve(table, pl.DataFrame({"leg": ["unused"], "capacity": [5]}), method=method, adjust=adjust)
    assert controls.availability["seats"].to_list() == seats
    assert np.isfinite(controls.leg_results.drop("leg").to_numpy()).all()
    assert controls.leg_results.row(1) == ("unused", 5, 0, 0, 0, 5, 0, 0)


@pytest.mark.parametrize("method", METHODS)
def test_a_full_leg_closes_its_connections_and_frees_the_other_leg(random, method):
    scenario = Scenario(random, [0, 5], [[1], [0, 1]], ["hybrid"] * 2)
    controls = solve(*scenario.tables(), method=method)
    local = solve(
        *(t.filter(path="P0") if "path" in t.columns else t for t in scenario.tables()), method=method
    )
    assert controls.availability["seats"].to_list() == [*local.availability["seats"], 0, 0, 0, 0]
    assert controls.upper_bound == pytest.approx(local.upper_bound)


def test_a_class_that_is_not_on_sale_now_has_no_seats():
    table = one_leg([300, 200, 100], 50, demand=[1, 1, 1], days_prior=[9, 2, 9])
    assert dict(solve(table).availability.select("class", "seats").rows()) == {"C00": 50, "C01": 0, "C02": 48}


def test_a_frontier_that_is_not_nested_is_listed_and_reported():
    offers = {
        "path": "A",
        "open": ["C00", "C01", "C01|C00"],
        "class": ["C00", "C01", "C01"],
        "demand": [1.0, 3, 2.25],
    }
    controls = solve(one_leg([100, 80], 3), pl.DataFrame(offers))
    assert controls.frontier.drop("path", "days_prior").rows() == [("C00", 1, 100, 100), ("C01", 3, 240, 70)]
    assert controls.upper_bound == pytest.approx(240)
    assert controls.summary["nesting_loss"] == pytest.approx(60)
    assert any("not nested" in notice for notice in controls.notices)


def test_a_wide_mixture_is_built_greedily_and_says_so(random):
    table, weight = one_leg(random.uniform(50, 900, 20), 8), random.gamma(1, 0.3, 20)
    segment = table.select(pl.col("leg").alias("path"), "class", weight=weight)
    halves = pl.concat(segment.with_columns(segment=k, arrivals=10) for k in (1, 2))
    mixed, plain = solve(table, halves), solve(table, segment.with_columns(arrivals=20))
    assert any("greedily" in notice for notice in mixed.notices)
    assert_allclose(bids_of(mixed, "A"), bids_of(plain, "A"), atol=1e-3)


def test_too_few_steps_are_refused():
    with pytest.raises(fa.InputError, match=r"leg A expects 140 requests.*Raise steps to 140"):
        solve(one_leg(PAPER_FARES, demand=PAPER_DEMAND.round(6)), steps=100)


@pytest.mark.parametrize("method", METHODS)
def test_a_real_schedule(public_data, method):
    controls = solve(public_data / "roadef", method=method)
    assert controls.upper_bound == pytest.approx(97_743_044.76, abs=0.01)
    assert len(controls.leg_results) == 3440
    assert np.isfinite(controls.leg_results["bid_price"].to_numpy()).all()
