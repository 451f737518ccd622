"""Reading no-shows, denied costs, refunds, upgrades and cancellations, with dates and without."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.cli.main import main
from fareadj_jax.network import horizon
from tests.airlines import TODAY, day
from tests.overbooked import known_leg

LEGS = "leg,capacity,no_show,denied_cost\nA,100,0.1,600\n"
PRODUCTS = (
    "path,class,fare,days_prior,product_demand,refund\n"
    "A,Y,400,28,5,1\nA,Q,150,28,90,0\nA,Y,400,14,30,1\nA,Q,150,14,25,0\n"
)
RATES = "days_prior,cancel_rate\n28,0.2\n14,0.05\n"
KNOWN = 24869.56


def written(folder, **tables):
    for name, text in ({"legs": LEGS, "products": PRODUCTS, "cancellations": RATES} | tables).items():
        if text:
            (folder / f"{name}.csv").write_text(text)
    return folder


@pytest.mark.parametrize(
    "tables",
    [
        {"legs": "Flight,Seats,No-show rate,Denied boarding cost\nA,100,10%,$600\n"},
        {
            "legs": "leg,capacity,denied_cost\nA,100,600\n",
            "no_shows": "path,no_show,no_show_se\nA,0.1,0.01\n",
        },
        {"no_shows": "no_show\n0.5\n"},
        {"cancellations": "leg,days_prior,cancel_rate\n,28,0.9\nA,28,20%\n,14,5%\nB,14,0.5\n"},
        {"cancellations": "path,cabin,Days out,Cancellation rate\nA,Y,14,0.05\nA,Y,28,0.2\n"},
        {"cancellations": f"days_prior,cancel_rate\n40,0.5\n28,{1 - 0.8**0.5}\n21,{1 - 0.8**0.5}\n14,0.05\n"},
        {
            "products": PRODUCTS.replace(",refund", ",other"),
            "fares": "market,class,fare,Refundable\nA,Y,400,yes\nA,Q,150,no\n",
        },
        {
            "legs": None,
            "products": PRODUCTS.replace("\nA", "\n100,0.1,600,A").replace("path", LEGS[4:32] + ",path"),
        },
    ],
)
def test_each_way_of_writing_the_known_leg(tmp_path, tables):
    assert fa.optimize(fa.read_network(written(tmp_path, **tables))).expected_revenue == pytest.approx(
        KNOWN, 1e-4
    )


@pytest.mark.parametrize(
    ("tables", "file", "row", "column", "words"),
    [
        ({"legs": LEGS.replace("0.1", "10")}, "legs", 2, "no_show", "not a share"),
        ({"legs": LEGS.replace("0.1", "1")}, "legs", 2, "no_show", "no booking ever"),
        ({"legs": LEGS.replace("600", "-1")}, "legs", 2, "denied_cost", "negative"),
        ({"legs": LEGS.replace("600", "400")}, "legs", 2, "denied_cost", "without end"),
        ({"legs": LEGS.replace("600", "0")}, "legs", 2, "denied_cost", "without end"),
        ({"cancellations": RATES.replace("0.2", "0.8")}, "legs", 2, "denied_cost", "class Q .* without end"),
        ({"cancellations": RATES.replace("0.05", "-0.05")}, "cancellations", 3, "cancel_rate", "not a share"),
        (
            {"cancellations": RATES.replace("0.2", "100%")},
            "cancellations",
            2,
            "cancel_rate",
            "no booking ever",
        ),
        ({"cancellations": RATES + "28,0.1\n"}, "cancellations", 4, "cancel_rate", "duplicate"),
        ({"cancellations": "leg,days_prior,cancel_rate\na,28,0.2\n"}, "cancellations", 2, "leg", "no leg a"),
        (
            {"cancellations": "class,days_prior,cancel_rate\nY,28,0.2\n"},
            "cancellations",
            1,
            "class",
            "cannot use",
        ),
        ({"products": PRODUCTS.replace("5,1", "5,400")}, "products", 2, "refund", "not an amount"),
        ({"products": PRODUCTS.replace("refund", "denied_cost")}, "products", 2, "denied_cost", "legs table"),
        (
            {"products": PRODUCTS.replace(",0\n", ",1\n"), "cancellations": RATES.replace("0.2", "0.999")},
            "legs",
            2,
            "denied_cost",
            "limit of 8,000",
        ),
        ({"legs": "leg,capacity,upgrade_to\nA,100,J\n"}, "legs", 2, "upgrade_to", "no cabin J"),
    ],
)
def test_refusals_name_their_place(tmp_path, tables, file, row, column, words):
    with pytest.raises(fa.InputError, match=words) as refusal:
        fa.optimize(fa.read_network(written(tmp_path, **tables)))
    problem = refusal.value.problems[0]
    assert (problem.file, problem.row, problem.column) == (str(tmp_path / f"{file}.csv"), row, column)


@pytest.mark.parametrize(("targets", "words"), [("J ", "circle"), ("YJ", "circle"), (" JJ", "two cabins")])
def test_upgrades_must_form_a_chain(targets, words):
    cabins = list("JYW")[: len(targets)]
    legs = pl.DataFrame(
        {"leg": "A", "cabin": cabins, "capacity": 5, "upgrade_to": [it.strip() for it in targets]}
    )
    with pytest.raises(fa.InputError, match=words):
        fa.read_network(
            legs, pl.DataFrame({"path": ["A"], "cabin": "Y", "class": "Y", "fare": 9, "demand": 1})
        )


def test_a_frame_with_no_rate_is_named(tmp_path):
    network = fa.read_network(written(tmp_path, cancellations="days_prior,cancel_rate\n28,0.2\n"))
    assert any("no cancel_rate for A at days_prior 14" in notice for notice in network.notices)
    same = fa.read_network(*known_leg(cancel=(0.2, 0)))
    assert fa.optimize(network).expected_revenue == fa.optimize(same).expected_revenue


def test_a_leg_takes_the_mean_of_its_paths_by_their_demand():
    legs = pl.DataFrame({"leg": ["A", "B"], "capacity": 1000})
    paths = pl.DataFrame({"path": ["A", "AB", "AB"], "leg": ["A", "A", "B"]})
    products = pl.DataFrame({"path": ["A", "AB"], "class": "Y", "fare": 100, "demand": [30, 10]})
    rates = pl.DataFrame({"path": ["A", "AB"], "no_show": [0.1, 0.3]})
    fares = fa.optimize(fa.read_network(legs, paths, products, rates)).adjusted_fares
    assert fares["net_fare"].to_list() == pytest.approx([85, 100 - (15 + 30) / 2])


def test_demand_with_no_frames_meets_all_the_cancellations():
    legs, products, rates = known_leg(refund=(1, 1))
    timeless = products.filter(days_prior=14).drop("days_prior")
    assert fa.optimize(fa.read_network(legs, timeless, rates)).adjusted_fares["net_fare"][0] == pytest.approx(
        273.6
    )


def alone(days_to_go, sold):
    """The known leg on one day, with the share of its frame that is left."""
    first, second = np.clip([(days_to_go - 14) / 14, (days_to_go + 1) / 15], 0, 1)
    legs, products, _ = known_leg(sold=sold)
    share = pl.col("days_prior").replace_strict({28: first, 14: second})
    products = products.with_columns(pl.col("product_demand") * share).filter(share > 0)
    rates = pl.DataFrame({"days_prior": [28, 14], "cancel_rate": [1 - 0.8**first, 1 - 0.95**second]})
    return fa.read_network(
        legs, products, rates.filter(pl.col("days_prior").is_in(products["days_prior"].implode()))
    )


@pytest.fixture(scope="module")
def dated():
    legs, *others = known_leg()
    days, sold = [0, 9, 14, 21, 40], [109, 104, 70, 30, 0]
    flights = pl.DataFrame({"departure": list(map(day, days)), "sold": sold}).join(
        legs.drop("sold"), how="cross"
    )
    return fa.read_network(flights, *others, today=TODAY), list(map(alone, days, sold))


@pytest.mark.parametrize("method", ["dp", "lp"])
def test_each_date_has_the_cancellations_that_are_left_to_it(dated, method):
    controls, apart = (
        fa.optimize(dated[0], method=method),
        [fa.optimize(it, method=method) for it in dated[1]],
    )
    assert controls.expected_revenue == pytest.approx(sum(it.expected_revenue for it in apart), rel=1e-4)
    assert controls.leg_results["authorized"].to_list() == [it.leg_results["authorized"][0] for it in apart]
    assert controls.adjusted_fares["days_prior"].unique().to_list() == [0, 9, 14, 21, 40]
    if method == "dp":
        expected = pl.concat(it.leg_results for it in apart).drop("displacement_cost")
        assert_frame_equal(
            controls.leg_results.select(expected.columns), expected, rel_tol=0.03, abs_tol=0.01
        )


def test_a_schedule_is_measured_as_a_whole(dated):
    earned = fa.evaluate(dated[0], runs=1024)
    assert abs(earned.revenue - fa.optimize(dated[0]).expected_revenue) < 3 * earned.revenue_se
    assert earned.summary["load_factor"] == pytest.approx(earned.leg_loads["load_factor"].mean())
    assert earned.summary["denied_boardings"] == pytest.approx(earned.leg_loads["denied_boardings"].sum())


def test_windows_of_overnight_connections_keep_a_bound(monkeypatch):
    flights = {
        "leg": ["A", "B"] * 12,
        "departure": [day(k // 2) for k in range(24)],
        "capacity": 20,
        "sold": 12,
    }
    legs = pl.DataFrame(flights | {"no_show": 0.1, "denied_cost": 900})
    paths = pl.DataFrame({"path": ["A", "B", "AB", "AB"], "leg": list("ABAB"), "day_offset": [0, 0, 0, 1]})
    fares = {"path": ["A", "B", "AB"], "class": "Y", "fare": [200, 300, 420], "refund": [1.0, 0.0, 0.5]}
    products = pl.DataFrame(fares | {"demand": 12, "days_prior": 11})
    network = fa.read_network(
        legs, paths, products, pl.DataFrame({"days_prior": [11], "cancel_rate": 0.1}), today=TODAY
    )
    whole = fa.optimize(network)
    monkeypatch.setattr(horizon, "WINDOW_ROWS", 10)
    windows = fa.optimize(network)
    assert any("windows" in notice for notice in windows.notices)
    assert whole.upper_bound * (1 - 1e-4) <= windows.upper_bound <= whole.upper_bound * 1.005
    assert windows.expected_revenue == pytest.approx(whole.expected_revenue, rel=0.005)


@pytest.mark.parametrize(("command", "words"), [("optimize", "Authorized"), ("evaluate", "Denied in 10,000")])
def test_the_commands_show_denials_and_write_a_report(tmp_path, capsys, command, words):
    assert not main([command, str(written(tmp_path)), "--out", str(tmp_path / "out"), "--report"])
    assert words in " ".join(capsys.readouterr().out.split())
    assert (tmp_path / "out" / "report.html").stat().st_size > 10_000
