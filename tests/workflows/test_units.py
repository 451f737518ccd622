"""Each command's figures agree with closed forms, or with the other columns that define them."""

import math
from functools import partial

import polars as pl
import pytest

from tests.conftest import FORMAT_1

SCENARIO, SIMULATION = FORMAT_1 / "scenario", FORMAT_1 / "simulation.toml"


def test_units_of_optimize_and_sensitivity_on_a_leg_with_a_closed_form(written, tmp_path):
    # With one class, N requests and 3 seats, revenue is 400 E[min(N, 3)].
    source = tmp_path / "leg.csv"
    source.write_text("leg,capacity,class,fare,demand\nA,3,Y,400,2\n")
    at_least = [1 - sum(math.exp(-2) * 2**n / math.factorial(n) for n in range(k)) for k in (1, 2, 3)]
    close, revenue = partial(pytest.approx, rel=1e-3), 400 * sum(at_least)
    run = written("optimize", source)
    assert (run.summary["expected_revenue"], run.summary["upper_bound"]) == close((revenue, 800))
    prices = dict(run.tables["bid_prices"].select("seats_left", "bid_price").rows())
    assert prices == close({k + 1: 400 * chance for k, chance in enumerate(at_least)})
    assert run.tables["leg_results"].row(0)[:4] == ("A", 3, close(prices[3]), 0)
    assert run.tables["availability"].row(0)[:3] == ("A", "Y", 3)
    # A derivative is for a rise of 100%, not of 1%.
    run = written("sensitivity", source, "--runs", 0)
    for totals in (run.summary, run.tables["path_sensitivity"].row(0, named=True)):
        assert (totals["per_fare"], totals["per_demand"]) == close((revenue, 800 * (1 - at_least[2])))
    leg = run.tables["leg_sensitivity"].row(0, named=True)
    assert (leg["per_fare"], leg["per_demand"]) == close((prices[3], 800 * (at_least[1] - at_least[2])))


def test_units_of_evaluate(written):
    run = written("evaluate", SCENARIO, "--runs", 200, "--compare-adjust")
    first, second = run.tables["methods"].rows(named=True)
    legs, classes = (run.tables[name].filter(adjust=True) for name in ("leg_loads", "class_mix"))
    carried, seats = (legs["bookings"] + pl.Series([1, 0])).to_numpy(), [8, 6]  # one seat was sold before
    assert legs["load_factor"].to_numpy() == pytest.approx(100 * carried / seats)
    assert first["load_factor"] == pytest.approx(100 * carried.sum() / sum(seats))
    assert first["gap"] == pytest.approx(100 * (1 - first["revenue"] / first["upper_bound"]))
    assert second["difference"] == pytest.approx(second["revenue"] - first["revenue"])
    assert classes["share"].to_numpy() == pytest.approx(100 * classes["bookings"] / first["bookings"])
    assert classes["revenue"].sum() == pytest.approx(first["revenue"])
    for figure in ("revenue", "revenue_se", "load_factor", "upper_bound"):
        assert run.summary[figure] == pytest.approx(first[figure])


def test_units_of_a_wrong_beta(written):
    tables = written("sensitivity", SCENARIO, "--runs", 200).tables
    wrong = tables["wrong_beta"]
    best = wrong.filter(beta_scale=1, adjust=True)["revenue"].item()
    assert wrong["loss"].to_numpy() == pytest.approx(best - wrong["revenue"]) and wrong["loss"].max() > 0
    assert wrong["loss_percent"].to_numpy() == pytest.approx(100 * wrong["loss"] / best)
    assert 0 < tables["classes_in_doubt"]["chance_open"].max() <= 1


def test_units_of_simulate(written):
    tables, seats, miles = written("simulate", SIMULATION).tables, 20, 500
    before, after = tables["carriers"].rows(named=True)
    own = {name: table.filter(scenario="adjusted") for name, table in tables.items()}
    for suffix in ("", "_se"):
        assert after[f"load_factor{suffix}"] == pytest.approx(100 * after[f"bookings{suffix}"] / seats)
    assert after["yield"] == pytest.approx(after["revenue"] / after["bookings"] / miles)
    for name in ("class_mix", "bookings_by_frame", "leg_loads"):
        assert own[name]["bookings"].sum() == pytest.approx(after["bookings"])
    assert own["class_mix"]["revenue"].sum() == pytest.approx(after["revenue"])
    course = own["revenue_by_departure"].filter(burn=False)
    assert course["departure"].to_list() == list(range(41, 301))
    assert course["load_factor"].mean() == pytest.approx(after["load_factor"])
    earned = course["yield"] * course["load_factor"] / 100 * seats * miles
    assert (earned.fill_null(0).mean(), course["revenue"].mean()) == pytest.approx([after["revenue"]] * 2)
    change = own["differences"].row(0, named=True)
    assert change["revenue_change"] == pytest.approx(after["revenue"] - before["revenue"])
    assert change["revenue_percent"] == pytest.approx(100 * change["revenue_change"] / before["revenue"])
    assert change["load_factor_change"] == pytest.approx(after["load_factor"] - before["load_factor"])
    alone = written("simulate", SIMULATION, "--scenario", "adjusted", "--history").summary
    assert (alone["revenue"], alone["revenue_se"]) == pytest.approx((after["revenue"], after["revenue_se"]))


def test_a_simulated_history_is_input(written):
    run = written("simulate", SIMULATION, "--scenario", "adjusted", "--history")
    history = run.tables["history"]
    assert (history["open"].min(), history["open"].max(), history["departure"].n_unique()) == (0, 1, 2 * 26)
    forecast = written("forecast", run.folder)
    assert forecast.summary["bookings"] == pytest.approx(history["bookings"].sum() / 52)
