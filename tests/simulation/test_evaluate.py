"""The Lagrangian bound and the Monte Carlo evaluation, against exact values and a plain simulation."""

import json

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.stats import poisson

import fareadj_jax as fa
from fareadj_jax.frontier.transform import transform
from fareadj_jax.optimizers import lagrangian
from fareadj_jax.optimizers.methods import MethodOptions
from fareadj_jax.simulation.known_demand.policies import Optimization
from tests import reference
from tests.conftest import ROOT
from tests.scenarios import MODELS, PAPER_DEMAND, PAPER_FARES, Scenario, one_leg

PAPER = ROOT / "configs" / "two_legs"
ERRORS = (
    3.5  # standard errors: over all the seeded comparisons here, chance alone passes it once in a hundred
)


def assert_earns(row, exact):
    assert row["revenue_se"] < 0.005 * exact
    assert abs(row["revenue"] - exact) < ERRORS * row["revenue_se"]


@pytest.mark.parametrize("steps", [None, 40])
@pytest.mark.parametrize("model", MODELS)
def test_a_single_leg_earns_its_dp_value(model, steps):
    scenario = Scenario(np.random.default_rng(len(model)), [6], [[0], [0]], [model] * 2)
    exact = reference.network_values(scenario.frames, scenario.seats, steps)[0, -1]
    result = fa.evaluate(fa.read_network(*scenario.tables()), runs=40_000, steps=steps)
    assert_earns(result.methods.row(0, named=True), exact)


def test_a_frontier_that_is_not_nested_is_offered_exactly():
    products = pl.DataFrame({"leg": "A", "capacity": 8, "class": ["Y", "M"], "fare": [500.0, 300]})
    offers = pl.DataFrame({"path": "A", "open": ["Y", "M"], "class": ["Y", "M"], "demand": [3.0, 12]})
    exact = reference.network_values([[([0], np.array([3.0, 12]), np.array([1500.0, 3600]))]], [8])[0, -1]
    assert_earns(
        fa.evaluate(fa.read_network(products, offers), runs=20_000).methods.row(0, named=True), exact
    )


def test_the_papers_busy_legs_earn_their_dp_values():
    result = fa.evaluate(fa.read_network(PAPER), adjust=(True, False), runs=50_000)
    assert_earns(result.methods.row(0, named=True), 80_054.22 + 46_098.01)
    # Without adjustment passengers buy down, and no policy beats the adjusted one.
    assert result.methods["difference"][1] < -ERRORS * result.methods["difference_se"][1] < 0
    assert result.upper_bound == pytest.approx(fa.optimize(fa.read_network(PAPER)).upper_bound)


@pytest.mark.parametrize("method", ["dp", "lagrangian", "davn", "emsrb", "lp"])
def test_with_seats_to_spare_every_method_sells_at_the_revenue_maximum(method):
    network = fa.read_network(one_leg(PAPER_FARES, 200, price_demand=PAPER_DEMAND))
    result = fa.evaluate(network, method=method, runs=4000)
    assert_earns(result.methods.row(0, named=True), 46_100.2)
    assert result.class_mix.filter(pl.col("bookings") > 0)["class"].to_list() == ["C03"]
    assert result.class_mix["revenue"].sum() == pytest.approx(result.revenue)
    assert result.methods["load_factor"][0] == pytest.approx(100 * result.revenue / 600 / 200)


@pytest.mark.parametrize("solves", [1, 3])
def test_booking_limits_match_a_plain_simulation_of_standard_nesting(solves):
    fare, demand, seats, runs = np.array([500.0, 300, 120]), np.array([4.0, 7, 14]), 15, 6000
    random, left, revenues = np.random.default_rng(0), np.full(runs, seats), np.zeros(runs)
    for to_come in np.arange(solves, 0, -1) / solves:
        kept = np.append(
            0, reference.emsrb_protection(fare, demand * to_come, (demand * to_come) ** 0.5).round()
        )
        for run, count in enumerate(random.poisson(demand.sum() / solves, runs)):
            sold = [0, 0, 0]
            for k in random.choice(3, count, p=demand / demand.sum()):
                sold[k] += all(sum(sold[j:]) < left[run] - kept[j] for j in range(k + 1))
            left[run], revenues[run] = left[run] - sum(sold), revenues[run] + fare @ sold
    network = fa.read_network(one_leg(fare, seats, demand=demand))
    result = fa.evaluate(network, method="emsrb", runs=20_000, reoptimize=solves - 1)
    assert abs(result.revenue - revenues.mean()) < ERRORS * np.hypot(
        result.revenue_se, revenues.std() / runs**0.5
    )


def test_reoptimising_the_lp_matches_a_closed_form():
    """The LP closes the cheap class when the dear one's demand to come would fill the seats left."""
    fare, demand, seats = np.array([400.0, 100]), np.array([7.0, 9]), 8

    def half(left, frames_to_come):
        rates = demand / 2 * [1, left > demand[0] / 2 * frames_to_come]
        chance = poisson.pmf(np.arange(left + 1), rates.sum())
        chance[-1] += poisson.sf(left, rates.sum())
        return chance, np.arange(left + 1) * (rates @ fare / rates.sum())

    later = [np.dot(*half(left, 1)) for left in range(seats, -1, -1)]
    chance, earned = half(seats, 2)
    result = fa.evaluate(
        fa.read_network(one_leg(fare, seats, demand=demand)), method="lp", reoptimize=1, runs=20_000
    )
    assert_earns(result.methods.row(0, named=True), chance @ (earned + later))


@pytest.mark.parametrize("steps", [None, 30])
def test_reoptimising_a_single_legs_dp_changes_nothing(steps):
    scenario = Scenario(np.random.default_rng(1), [6], [[0]], ["all"])
    result = fa.evaluate(fa.read_network(*scenario.tables()), runs=20_000, reoptimize=2, steps=steps)
    assert_earns(
        result.methods.row(0, named=True), reference.network_values(scenario.frames, [6], steps)[0, -1]
    )


def tiny_network(random):
    routes = [[0], [1], [2], [0, 1], [1, 2], [0, 1, 2]]
    return Scenario(random, [4, 5, 3], routes, random.choice(MODELS, len(routes)), requests=1.5)


@pytest.mark.parametrize("steps", [None, 40])
def test_policy_exact_lagrangian_and_lp_come_in_that_order(random, steps):
    scenario = tiny_network(random)
    network = fa.read_network(*scenario.tables())
    exact = reference.network_values(scenario.frames, scenario.seats, steps)[0, -1, -1, -1]
    lp = reference.choice_lp(scenario.frames, scenario.seats)
    result = fa.evaluate(network, method=["lagrangian", "dp", "davn", "emsrb", "lp"], runs=8192, steps=steps)
    assert (result.methods["revenue"] < exact + ERRORS * result.methods["revenue_se"]).all()
    assert result.revenue > 0.97 * exact
    assert exact < result.upper_bound < exact + 0.7 * (lp - exact)
    assert result.upper_bound == fa.optimize(network, method="lagrangian", steps=steps).upper_bound


@pytest.mark.parametrize("method", ["dp", "davn"])
def test_runs_that_are_optimised_together_get_the_controls_of_each_alone(method):
    network = fa.read_network(*tiny_network(np.random.default_rng(0)).tables())
    optimization = Optimization(network, transform(network), MethodOptions(method))
    seats, edges = np.array([[4, 5, 3], [1, 0, 2], [2, 4, 1]]), np.array([0.4, 1, 1.5])
    together, alone = (
        optimization.policy(seats, edges).controls,
        [optimization.policy(s[None], edges).controls for s in seats],
    )
    if method == "dp":
        expected = np.hstack([each.price.reshape(3, -1) for each in alone])
        np.testing.assert_allclose(together.price.reshape(3, -1), expected, atol=1e-3)
    else:
        np.testing.assert_array_equal(together.withheld, np.concatenate([each.withheld for each in alone]))
        np.testing.assert_array_equal(together.bucket, np.concatenate([each.bucket for each in alone]))


def test_the_bound_of_a_lone_leg_errs_upward_and_barely(random):
    scenario = Scenario(random, [9], [[0]], ["hybrid"], requests=8)
    exact = reference.network_values(scenario.frames, [9])[0, -1]
    bound = fa.optimize(fa.read_network(*scenario.tables()), method="lagrangian").upper_bound
    assert exact * (1 - 1e-7) < bound < exact * (1 + 1e-4)


def test_the_coarse_model_of_a_hub_leg_finds_nearly_the_same_bound(monkeypatch):
    routes = [[0], [1], *[[0, 1]] * 14]
    network = fa.read_network(
        *Scenario(np.random.default_rng(0), [30, 25], routes, ["hybrid"] * 16, requests=1.5).tables()
    )
    coarse = fa.optimize(network, method="lagrangian").upper_bound
    monkeypatch.setattr(lagrangian, "NODES", 100)
    assert coarse == pytest.approx(fa.optimize(network, method="lagrangian").upper_bound, rel=1e-3)


def test_full_idle_and_empty_legs_are_ordinary():
    legs = pl.DataFrame({"leg": list("ABCD"), "capacity": [5, 5, 0, 9], "sold": [5, 0, 0, 0]})
    paths = pl.DataFrame({"path": ["AB", "AB", "B"], "leg": ["A", "B", "B"]})
    products = pl.DataFrame({"path": ["AB", "B"], "class": "Y", "fare": [900.0, 100], "demand": [9.0, 0]})
    methods = ["dp", "lagrangian", "davn", "emsrb", "lp"]
    result = fa.evaluate(fa.read_network(legs, paths, products), method=methods, runs=3, reoptimize=1)
    assert (result.methods["revenue"].to_list(), result.upper_bound) == ([0] * 5, 0)
    assert result.leg_loads["load_factor"].to_list() == [100, 0, None, 0] * 5


def test_the_command_compares_methods_on_the_same_passengers(command, tmp_path):
    run = command(
        "evaluate", PAPER, "--method", "dp", "emsrb", "--compare-adjust", "--runs", 300, "--out", tmp_path
    )
    table, summary = (
        pl.read_csv(tmp_path / "methods.csv"),
        json.loads((tmp_path / "summary.json").read_text()),
    )
    assert (run.returncode, "emsrb, not adjusted" in run.stdout, len(table)) == (0, True, 4)
    alone = fa.evaluate(fa.read_network(PAPER), method="emsrb", runs=300)
    assert (summary["revenue"], table["revenue"][2]) == (table["revenue"][0], alone.revenue)
    assert table["difference_se"][2] < table["revenue_se"][2]
    assert fa.evaluate(fa.read_network(PAPER), method="emsrb", runs=300, seed=1).revenue != alone.revenue


@pytest.mark.parametrize("option", [("--runs", 1), ("--method", "best"), ("--seed", -1), ("--steps", 100)])
def test_bad_options_are_refused(command, option):
    run = command("evaluate", PAPER, *option)
    assert (run.returncode, option[0][2:] in run.stderr) == (2, True)


INSTANCE = """# periods
2

2
1 0 1
0 2 1
2
1 0 0 30.0
1 2 1 100
0\t[ 1 0 0 ]\t0.5\t[ 1 2 1 ]\t0.25
1\t[ 1 0 0 ]\t0\t[ 1 2 1 ]\t0.5
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_topaloglus_format_has_one_period_a_frame(tmp_path, encoding):
    (tmp_path / "hub.txt").write_text(INSTANCE, encoding, newline="\r\n")
    result = fa.evaluate(fa.read_network(tmp_path / "hub.txt"), method="lagrangian", runs=40_000)
    assert_earns(result.methods.row(0, named=True), 0.25 * 100 + 0.75 * 0.5 * 100)
    assert result.upper_bound == pytest.approx(62.5, rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25", "0.75", "row 10: the probabilities add up to 1.25"),
        ("0 2 1\n", "0 3 1\n", "row 9: this product flies leg 0-2"),
        ("30.0", "30,0", "row 8: the fare is '30,0'"),
        ("\n2\n\n", "\n3\n\n", "ends where Topaloglu's format has period 2"),
        ("\n2\n\n", "\n1\n\n", "row 11: there is more"),
    ],
)
def test_a_faulty_instance_is_refused_by_its_row(tmp_path, old, new, message):
    (tmp_path / "hub.txt").write_text(INSTANCE.replace(old, new))
    with pytest.raises(fa.InputError, match=message):
        fa.read_network(tmp_path / "hub.txt")


@settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.integers(0, len(INSTANCE)), st.integers(0, 9), st.text("0129 .-e[]#\n\0nafi²", max_size=12))
def test_any_damaged_instance_gives_a_network_or_a_refusal(tmp_path, at, cut, text):
    (tmp_path / "hub.txt").write_text(INSTANCE[:at] + text + INSTANCE[at + cut :], "utf-8")
    try:
        assert np.isfinite(fa.read_network(tmp_path / "hub.txt").products.product_demand).all()
    except fa.InputError as error:
        assert "hub.txt" in str(error)


def test_a_published_instance(public_data):
    network = fa.read_network(public_data / "topaloglu" / "rm_200_4_1.6_4.0.txt")
    result = fa.evaluate(network, method="lagrangian", runs=2000)
    assert fa.optimize(network, method="lp").upper_bound == pytest.approx(17_530, abs=1)
    assert 0.97 * result.upper_bound < result.revenue < result.upper_bound < 16_600
