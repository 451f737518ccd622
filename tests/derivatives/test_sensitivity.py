"""Derivatives against central differences, and the cost of a wrong beta against a plain recursion."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.examples.hub import example_tables
from fareadj_jax.optimizers.dp import adjoint
from tests import reference
from tests.scenarios import MODELS, PAPER_FARES, Scenario, one_leg

STEP = 1e-5
ROUTES = [[0], [1], [2], [0, 1], [1, 2], [0, 1, 2]]
COLUMNS = {
    "per_beta": ("beta",),
    "per_demand": ("demand", "product_demand", "price_demand", "arrivals"),
    "per_fare": ("fare",),
}


def scaled(tables, name, factor, path=None):
    """The tables with one input multiplied, on one path or on all."""
    changed = []
    for table in tables:
        own = pl.when(True if path is None else pl.col("path") == path).then(factor).otherwise(1.0)
        changed.append(
            table.with_columns(pl.col(column) * own for column in COLUMNS[name] if column in table)
        )
    return changed


def analyse(tables, **options):
    return fa.sensitivity(fa.read_network(*tables), **{"runs": 0, "precision": "float64"} | options)


def difference(tables, name, path=None, solve=analyse):
    """Of the revenue and the bid prices, by the input's logarithm."""
    ends = [solve(scaled(tables, name, np.exp(step), path)) for step in (STEP, -STEP)]
    legs = (end.leg_sensitivity if solve is analyse else end.leg_results for end in ends)
    bids = [table["bid_price"].to_numpy() for table in legs]
    return (ends[0].expected_revenue - ends[1].expected_revenue) / 2 / STEP, (bids[0] - bids[1]) / 2 / STEP


def close(expected, scale):
    return pytest.approx(expected, rel=1e-3, abs=1e-6 * scale)


@pytest.mark.parametrize("model", MODELS)
def test_on_a_single_leg_they_are_the_derivatives_of_optimize(model):
    scenario = Scenario(np.random.default_rng(len(model)), [6], [[0], [0]], [model] * 2)
    result = analyse(tables := scenario.tables())
    for name in COLUMNS:
        solve = lambda tables: fa.optimize(fa.read_network(*tables), precision="float64")  # noqa: E731
        assert result.leg_sensitivity[name][0] == close(difference(tables, name, None, solve)[1][0], 500)
        assert result.path_sensitivity[name][1] == close(difference(tables, name, "P1", solve)[0], 500)


@pytest.mark.parametrize(("seats", "steps"), [([7, 9, 6], None), ([7, 9, 6], 60), ([5, 8, 0], None)])
def test_on_a_network_they_flow_through_the_displacement_costs(seats, steps):
    models = ["sellup", "hybrid", "all", "sellup", "mixture", "sellup"]
    tables = Scenario(np.random.default_rng(3), seats, ROUTES, models, (30, 14, 7)).tables()
    result = analyse(tables, steps=steps)
    assert (fa.optimize(fa.read_network(*tables)).leg_results["displacement_cost"] > 0).sum() >= 2
    for name in COLUMNS:
        ends = [analyse(scaled(tables, name, np.exp(step)), steps=steps) for step in (STEP, -STEP)]
        bids = (ends[0].leg_sensitivity["bid_price"] - ends[1].leg_sensitivity["bid_price"]) / 2 / STEP
        assert result.leg_sensitivity[name].to_numpy() == close(bids.to_numpy(), 500)
        assert result.summary[name] == close(
            (ends[0].expected_revenue - ends[1].expected_revenue) / 2 / STEP, 500
        )
        for path in (0, 3, 5) if steps is None else ():
            assert result.path_sensitivity[name][path] == close(difference(tables, name, f"P{path}")[0], 500)


@pytest.mark.parametrize("seats", [[8, 8, 9], [8, 8, 30]])
def test_on_a_nearly_through_flight_they_flow_through_the_legs_shares(seats):
    routes, models = [[0, 1, 2], [0], [1], [1, 2]], ["sellup", "sellup", "hybrid", "sellup"]
    tables = Scenario(np.random.default_rng(2), seats, routes, models, requests=[7, 0.6, 0.5, 0.3]).tables()
    result, controls = analyse(tables), fa.optimize(fa.read_network(*tables))
    assert (result.leg_sensitivity["bid_price"] > 10).sum() >= 2
    assert result.leg_sensitivity["bid_price"].sum() == pytest.approx(
        controls.leg_results["bid_price"].sum(), rel=0.02
    )
    for name in COLUMNS:
        assert result.leg_sensitivity[name].to_numpy() == close(difference(tables, name)[1], 500)
        for path in (0, 1):
            assert result.path_sensitivity[name][path] == close(difference(tables, name, f"P{path}")[0], 500)


@pytest.mark.parametrize("curve", [{"beta": 0.002}, {"frat5": 2.2}], ids=str)
@pytest.mark.parametrize("base", [{}, {"base_fare": 260.0}], ids=str)
def test_a_fare_change_moves_only_the_defaults_that_follow_the_fares(curve, base):
    tables = [one_leg(PAPER_FARES, 20), pl.DataFrame({"path": "A", "demand": 40.0, **curve, **base})]
    revenue, bid = difference(tables, "per_fare")
    result = analyse(tables)
    assert (result.summary["per_fare"], result.leg_sensitivity["per_fare"][0]) == close((revenue, bid[0]), 1)


def test_with_seats_to_spare_they_have_a_closed_form():
    """Only 600 is sold, to 140 * exp(-beta * 400) passengers."""
    tables = [
        one_leg(PAPER_FARES, 400),
        pl.DataFrame({"path": "A", "demand": 140.0, "beta": 0.0015, "base_fare": 200}),
    ]
    revenue = 600 * 140 * np.exp(-0.6)
    row = analyse(tables, precision="float32").path_sensitivity.row(0)
    assert row[1:] == pytest.approx((-0.6 * revenue, revenue, (1 - 0.9) * revenue), rel=1e-3)


@pytest.mark.parametrize("most_spans", [64, 0], ids=["kept", "replayed"])
def test_searching_a_hubs_products_equals_summing_them(monkeypatch, most_spans):
    tables = example_tables(12).values()
    monkeypatch.setattr(adjoint, "WIDE", np.inf)
    summed = analyse(tables)
    monkeypatch.setattr(adjoint, "WIDE", 0)
    monkeypatch.setattr(adjoint, "MOST_SPANS_KEPT", most_spans)
    searched = analyse(tables)
    assert_frame_equal(searched.leg_sensitivity, summed.leg_sensitivity, rel_tol=1e-9)
    assert_frame_equal(searched.path_sensitivity, summed.path_sensitivity, rel_tol=1e-9)


def test_single_precision_and_smoothing_change_little_on_a_hub():
    tables = example_tables(12).values()
    single, double = analyse(tables, precision="float32"), analyse(tables)
    for name in COLUMNS:
        for table in ("leg_sensitivity", "path_sensitivity"):
            exact = getattr(double, table)[name].to_numpy()
            assert getattr(single, table)[name].to_numpy() == pytest.approx(
                exact, abs=2e-3 * abs(exact).max()
            )
    controls = fa.optimize(fa.read_network(*tables))
    assert single.expected_revenue == pytest.approx(controls.expected_revenue, rel=2e-3)
    assert single.leg_sensitivity["bid_price"].to_numpy() == pytest.approx(
        controls.leg_results["bid_price"], abs=3
    )


@pytest.mark.parametrize("shared", [0.0, 0.6], ids=["independent", "shared"])
def test_intervals_and_doubts_follow_from_the_errors_of_the_paths(shared):
    """With a shared part, P0, P3 and P6 are also of one market, though no path connects P6 to them."""
    routes, models = [*ROUTES, [3]], ["sellup", "sellup", "all", "sellup", "hybrid", "sellup", "sellup"]
    tables = Scenario(np.random.default_rng(5), [7, 9, 6, 4], routes, models, (30, 14, 7)).tables()
    columns, paths = {"beta_se": 0.4 * pl.col("beta")}, [f"P{path}" for path in range(len(routes))]
    group = np.array([0, 1, 2, 0, 4, 5, 0]) if shared else np.arange(len(paths))
    if shared:
        market = pl.when(pl.col("path").is_in(["P0", "P3", "P6"])).then(pl.lit("AB"))
        columns |= {"beta_shared_se": shared * columns["beta_se"], "beta_group": market}
    tables = [table.with_columns(**columns) if "beta" in table else table for table in tables]
    # A row for each independent source of error, and a column for each path.
    sources = np.vstack([np.sqrt(1 - shared**2) * np.eye(len(paths))[group].T, np.full(len(paths), shared)])
    result = analyse(tables)
    by_path = 0.4 * np.array([difference(tables, "per_beta", path)[1] for path in paths])
    legs = result.leg_sensitivity
    assert legs["bid_price_se"].to_numpy() == close(np.linalg.norm(sources @ by_path, axis=0), 500)
    assert (legs["bid_price_high"] - legs["bid_price"]).to_numpy() == close(1.96 * legs["bid_price_se"], 1)

    def now(factor):
        controls = fa.optimize(fa.read_network(*scaled(tables, "per_beta", factor)), precision="float64")
        return controls.adjusted_fares.filter(days_prior=30).join(
            controls.availability, on=["path", "class"], maintain_order="left"
        )

    fares, expected = now(1.0), {}
    own = 0.4 * (now(1 + STEP)["adjusted_fare"] - now(1 - STEP)["adjusted_fare"]) / 2 / STEP
    for row, moved in zip(fares.iter_rows(named=True), own, strict=True):
        path = paths.index(row["path"])
        error = np.linalg.norm(
            sources @ ((moved or 0) * (np.arange(len(paths)) == path) - by_path[:, routes[path]].sum(1))
        )
        margin = (row["adjusted_fare"] or -np.inf) - legs["exact_lp_bid_price"][routes[path]].sum()
        if abs(margin) < 1.96 * error and (row["path"] != "P2" or row["adjusted_fare"] > 0):
            expected[row["path"], row["class"], row["seats"] > 0] = error
    doubts = result.classes_in_doubt.filter((pl.col("path") != "P2") | (pl.col("adjusted_fare") > 0))
    found = {row[:3]: row[3] for row in doubts.select("path", "class", "open", "margin_se").rows()}
    assert 0 < len(expected) < len(fares) and found == close(expected, 500)


def plain_policy_revenue(fare, demand, beta, believed, seats, steps, adjust):
    """Post the believed best fare, or the lowest that covers the bid price, and meet the true beta."""
    true, rate = (demand * np.exp(-each * (fare - fare[-1])) / steps for each in (beta, believed))
    value, earned = np.zeros((2, seats + 1))
    for _ in range(steps):
        bid = np.diff(value)[:, None]
        gain = rate * (fare - bid) if adjust else np.cumsum(np.diff(rate, prepend=0) * (fare - bid), axis=1)
        choice = gain.argmax(1)
        earned[1:] += (gain.max(1) >= 0) * true[choice] * (fare[choice] - np.diff(earned))
        value[1:] += np.maximum(gain.max(1), 0)
    return earned[-1]


@pytest.mark.parametrize(("seats", "demand", "steps"), [(3, 5.0, None), (30, 70.0, None), (10, 25.0, 50)])
def test_a_wrong_beta_is_evaluated_exactly_on_a_single_leg(seats, demand, steps):
    tables = [one_leg(PAPER_FARES, seats), pl.DataFrame({"path": "A", "demand": demand, "beta": 0.0017})]
    wrong = analyse(tables, runs=None, steps=steps).wrong_beta
    assert wrong["beta_scale"].to_list() == [0.5, 0.75, 1, 1.5, 2, 1] and not wrong["revenue_se"].sum()
    for scale, adjust, revenue in wrong[:, :3].rows():
        plain = plain_policy_revenue(
            PAPER_FARES, demand, 0.0017, scale * 0.0017, seats, steps or 20_000, adjust
        )
        assert revenue == pytest.approx(plain, rel=1e-9 if steps else 2e-4)


@pytest.mark.parametrize("model", MODELS)
def test_exact_evaluation_agrees_with_the_dp_and_with_simulation(model):
    scenario = Scenario(np.random.default_rng(len(model)), [6], [[0], [0]], [model] * 2)
    network = fa.read_network(*scenario.tables())
    wrong = fa.sensitivity(network, beta_scales=[]).wrong_beta
    assert wrong["revenue"][0] == pytest.approx(
        reference.network_values(scenario.frames, [6])[0, -1], rel=1e-4
    )
    simulated = fa.evaluate(network, adjust=False, runs=40_000)
    assert abs(wrong["revenue"][1] - simulated.revenue) < 3.5 * simulated.revenue_se


def test_simulated_and_exact_legs_add_up():
    """A connection that nobody wants makes two legs simulated, and changes nothing else."""
    products = pl.concat(one_leg(PAPER_FARES, 12).with_columns(leg=pl.lit(leg)) for leg in "ABC")
    sellup = pl.DataFrame({"path": list("ABC"), "demand": [30.0, 20, 25], "beta": [0.002, 0.003, 0.0017]})
    legs, fares = (
        products.select("leg", "capacity").unique(),
        products.select("class", "fare", path="leg", demand=0.0),
    )
    idle = pl.DataFrame({"class": "C00", "fare": 900.0, "path": "AB", "demand": 0.0})
    joined = [legs, pl.concat([fares, idle]), pl.DataFrame({"path": "AB", "leg": ["A", "B"]}), sellup]
    exact, mixed = (analyse(tables, runs=20_000).wrong_beta for tables in ([products, sellup], joined))
    assert (mixed["revenue_se"] > 0).all()
    for name in ("revenue", "loss"):
        assert ((mixed[name] - exact[name]).abs() <= 3.5 * mixed[f"{name}_se"]).all()


@pytest.mark.parametrize(
    "table",
    [
        one_leg([300.0, 300, 0], 5, price_demand=[0.0, 2, 0]),
        one_leg([300.0], 5, demand=[0.0]),
        one_leg([300.0, 100], 5, sold=5, price_demand=[1.0, 2]),
    ],
)
def test_ordinary_oddities_give_finite_numbers(table):
    result = fa.sensitivity(fa.read_network(table, pl.DataFrame({"leg": ["idle"], "capacity": [3]})))
    for numbers in (result.leg_sensitivity[:, 1:], result.path_sensitivity[:, 1:], result.wrong_beta[:, 2:6]):
        assert np.isfinite(numbers.to_numpy()).all()
    assert result.classes_in_doubt is None and "no beta" in result.notices[-1]


def test_the_command(command, tmp_path):
    command("example", tmp_path / "in", "--legs", 6)
    done = command(
        "sensitivity", tmp_path / "in", "--out", tmp_path / "out", "--runs", 64, "--beta-scales", 0.5, 2
    )
    assert done.returncode == 0 and "beta x 0.5" in done.stdout and "Whole network" in done.stdout
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert pl.read_csv(tmp_path / "out" / "path_sensitivity.csv")["per_beta"].sum() == pytest.approx(
        summary["per_beta"]
    )
    refused = command("sensitivity", tmp_path / "in", "--beta-scales", 0)
    assert refused.returncode == 2 and "from 0.01 to 100" in refused.stderr


FARE = np.array([[400.0, 250, 150], [380, 260, 120], [700, 430, 240]])
SMALL = {"paths": [[0], [1], [0, 1]], "seats": [6, 5]}


def from_inputs(logs):
    """Two paths sell up and one is a logit, with the logarithms of beta, demand, fares and weights moved."""
    beta, demand, fare, weight = jnp.exp(logs)
    price_demand = fa.sellup_demand(
        fare * FARE[:2], demand * np.array([14.0, 11]), beta * np.array([0.004, 0.003])
    )
    curved = fa.adjust_fares(fare * FARE[:2], price_demand=price_demand)
    logit = fa.adjust_logit_fares(fare * FARE[2:], demand * 12, weight * np.array([[0.2, 0.3, 0.5]]))
    return fa.dp_decomposition(*map(jnp.concatenate, zip(curved[:2], logit[:2], strict=True)), **SMALL)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev], ids=["forward", "reverse"])
def test_the_library_differentiates_from_end_to_end(double, mode):
    solve = jax.jit(lambda logs: jnp.hstack(from_inputs(logs)[:3]))
    central = np.array([(solve(STEP * unit) - solve(-STEP * unit)) / 2 / STEP for unit in np.eye(4)]).T
    assert (solve(np.zeros(4)) > 1).all() and (abs(central[-2:]).max(1) > 1).all()
    assert np.asarray(jax.jit(mode(solve))(np.zeros(4))) == close(central, 500)


@pytest.mark.parametrize("seats", [[6, 5], [6, 0]])
def test_the_library_and_the_command_agree(double, seats):
    demand = np.array([[2.0, 3, 5], [1.5, 0, 6], [1, 2.2, 3]])
    solved = fa.dp_decomposition(FARE, demand, paths=SMALL["paths"], seats=seats)
    products = {"path": np.repeat(["A", "B", "C"], 3), "class": [*"YMQ"] * 3, "fare": FARE.ravel()}
    tables = [
        {"leg": ["A", "B"], "capacity": seats},
        {"path": "C", "leg": ["A", "B"]},
        products | {"demand": demand.ravel()},
    ]
    result = analyse(map(pl.DataFrame, tables))
    assert solved.revenue == pytest.approx(result.expected_revenue, rel=1e-5)
    assert np.asarray(solved.bid_price) == pytest.approx(result.leg_sensitivity["bid_price"], rel=1e-4)
    exact = fa.exact_network_dp(FARE, demand, paths=SMALL["paths"], seats=seats).revenue
    assert solved.revenue == pytest.approx(float(exact), rel=0.05)


def test_gradients_are_finite_at_zero_demand_ties_and_padding():
    fare = jnp.array([[300.0, 300, 0], [200, -jnp.inf, -5], [400, 400, 400]])
    demands = jnp.array([[[4.0, 4, 0], [0, 0, 0], [3, 0, 3]], np.zeros((3, 3))])
    revenue = lambda fare, demand: fa.dp_decomposition(fare, demand, **SMALL).revenue  # noqa: E731
    slopes = jax.jit(jax.vmap(jax.grad(revenue, (0, 1)), (None, 0)))(fare, demands)
    assert all(np.isfinite(part).all() for part in slopes)
    # With no demand yet, the first passenger pays the whole fare.
    assert np.asarray(slopes[1][1, 0]) == pytest.approx([300, 300, 0], rel=1e-3)
