"""Why a class is closed, in `availability` and by `explain`, and what `compare` finds between two runs."""

import re
import shutil
import subprocess
import sys

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.examples.airline import airline_tables
from fareadj_jax.examples.hub import example_tables
from tests.conftest import FORMAT_1, ROOT
from tests.scenarios import MODELS, PAPER_DEMAND, PAPER_FARES, Scenario, one_leg

METHODS = ("dp", "lagrangian", "lp", "probp", "davn", "emsrb")
ODD_NAME = "=SUM(1;'+2)"


def tight(**changes):
    """Ten seats, and classes that each have their own passengers."""
    columns = {"fare": [500.0, 300, 100], "capacity": 10, "demand": [4.0, 6, 20]} | changes
    return one_leg(**columns)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("terms", [{}, {"no_show": 0.1, "denied_cost": 3000}], ids=["plain", "overbooked"])
def test_each_reason_follows_from_the_figures_beside_it(random, method, terms):
    scenario = Scenario(random, [3, 5, 0], [[0], [1], [0, 1], [1, 2]], random.choice(MODELS, 4))
    legs, *rest = scenario.tables()
    rows = fa.optimize(fa.read_network(legs.with_columns(**terms), *rest), method=method).availability
    for row in rows.iter_rows(named=True):
        worth, reason = -1 if row["adjusted_fare"] is None else row["adjusted_fare"], row["reason"]
        assert (reason == "open") == (row["seats"] > 0)
        assert terms or (reason == "full") == (row["path"] == "P3")
        if reason != "full":
            assert (reason == "buy_down") == (worth < 0)
        if method not in ("davn", "emsrb") and reason in ("open", "bid_price"):
            assert (worth >= row["bid_price"] * (1 - 1e-4)) == (reason == "open")
        assert reason != ("bid_price" if method in ("davn", "emsrb") else "booking_limit")


def test_the_expected_load_is_near_the_simulated_one():
    network = fa.read_network(*example_tables(20).values())
    gap = (
        fa.optimize(network).leg_results["expected_load"]
        - fa.evaluate(network, runs=200).leg_loads["load_factor"]
    )
    assert gap.abs().mean() < 2 and gap.abs().max() < 5


def test_explain_gives_the_papers_buy_down(command, tmp_path):
    command("optimize", ROOT / "configs" / "two_legs", "--method", "emsrb", "--out", tmp_path)
    shown = command("explain", tmp_path, "--path", "U", "--class", "5").stdout
    assert re.search(r"5 +buy_down +400.00 +571.66 +-171.66", shown) and "1,200.00" not in shown


def test_what_explain_says_would_open_a_class_does(command, tmp_path):
    fa.optimize(fa.read_network(tight()), method="lp").write(tmp_path)
    rise = float(re.search(r"falls by ([\d.]+)", command("explain", tmp_path, "--path", "A").stdout)[1])
    for extra, is_open in ((-1, False), (1, True)):
        again = fa.optimize(fa.read_network(tight(fare=[500, 300, 100 + rise + extra])), method="lp")
        assert (again.availability.filter(**{"class": "C02"})["seats"][0] > 0) == is_open


@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx"])
def test_explain_reads_a_connection_in_any_format_and_without_jax(tmp_path, format):
    tables = airline_tables(3, 4)
    path = "S1-H1-S2"
    tables = [
        it.with_columns(pl.col("^path$").cast(pl.String).replace(path, ODD_NAME)) for it in tables.values()
    ]
    controls = fa.optimize(fa.read_network(*tables, today="2027-03-01"))
    controls.write(tmp_path, format)
    line = ["explain", str(tmp_path), "--path", ODD_NAME, "--departure", "2027-03-02"]
    script = f"import sys; from fareadj_jax.cli.main import main; main({line}); print('jax' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    shown = done.stdout
    assert not done.stderr
    day = pl.col("departure") == pl.date(2027, 3, 2)
    legs = controls.path_legs.filter(day, path=ODD_NAME).join(controls.leg_results.filter(day), "leg")
    assert len(legs) == 2 and shown.endswith("False\n") and "1 day before departure" in shown
    for leg, seats, price in legs.select("leg", "seats_left", "bid_price").rows():
        assert re.search(rf"{leg} 2027-03-02 +{seats} +{price:,.2f}\n", shown)


def test_explain_shows_each_cabin_and_an_upgrades_two_legs(command, tmp_path):
    legs = pl.DataFrame({"leg": "A", "cabin": ["J", "Y"], "capacity": [4, 10], "upgrade_to": [None, "J"]})
    products = pl.DataFrame(
        {"path": "A", "cabin": ["J", "Y"], "class": ["C", "M"], "fare": [900, 300], "demand": 9}
    )
    fa.optimize(fa.read_network(legs, products)).write(tmp_path)
    business, economy = command("explain", tmp_path, "--path", "A").stdout.split("A Y, by dp")
    assert "  A J " in business and "  A Y " in business and "  A J " not in economy


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("explain result --path A", "Did you mean results"),
        ("explain . --path A", "Did you mean results"),
        ("explain results/availability.csv --path A", "Did you mean results"),
        ("explain results --path a", "Did you mean A?"),
        ("explain results --path A --class C2", "Did you mean C02"),
        ("explain results --path A --departure 2027-03-01", "have no dates"),
        ("explain cut --path A", "incomplete"),
        ("compare results lacking", "leg_results.csv: the results are incomplete"),
        ("compare results damaged", "changed or saved again"),
        (f"compare results {FORMAT_1}/results/evaluate", "results of evaluate"),
        (f"compare results {FORMAT_1}/results/optimize", "no path or leg in common"),
    ],
)
def test_a_fault_is_named(command, tmp_path, monkeypatch, line, words):
    monkeypatch.chdir(tmp_path)
    fa.optimize(fa.read_network(tight().with_columns(leg=pl.lit("Z" if "common" in words else "A")))).write(
        "results"
    )
    for name, file in (
        ("cut", "summary.json"),
        ("lacking", "leg_results.csv"),
        ("damaged", "leg_results.csv"),
    ):
        shutil.copytree("results", name)
        (tmp_path / name / file).unlink()
    (tmp_path / "damaged" / "leg_results.csv").write_text("leg,seats_left,bid_price\nA,ten,1\n")
    (tmp_path / "damaged" / "summary.json").rename(tmp_path / "damaged" / "summary-of-optimize.json")
    if line.startswith("explain ."):
        for name in ("lacking", "damaged"):
            shutil.rmtree(name)
    run = command(*line.split())
    assert run.returncode == 2 and words in run.stderr


def test_compare_finds_what_an_edited_table_changes(command, tmp_path):
    for name, table in (("old", tight()), ("new", tight(demand=[4.0, 2, 20]))):
        (tmp_path / name).mkdir()
        table.write_csv(tmp_path / name / "products.csv")
        one_leg(PAPER_FARES, price_demand=PAPER_DEMAND).with_columns(leg=pl.lit("B")).write_csv(
            tmp_path / name / "products_2.csv"
        )
        command("optimize", tmp_path / name, "--method", "lp", "--out", tmp_path / f"{name} results")
    found = fa.compare(tmp_path / "old results", tmp_path / "new results")
    change = found.class_changes.select("path", "class", "change", "old_reason", "at_stake")
    assert change.rows() == [("A", "C02", "opened", "bid_price", 100 * 20)]
    ((leg, move, at_stake),) = found.bid_price_changes.select("leg", "change", "at_stake").rows()
    assert (leg, at_stake) == ("A", -10 * move) and found.bid_price_changes["new_bid_price"][
        0
    ] == pytest.approx(100)
    assert found.input_changes["name"].to_list() == ["products.csv", "demand in the current frame"]
    run = command(
        "compare", tmp_path / "old results", tmp_path / "new results", "--out", tmp_path / "out", "--report"
    )
    assert "1 opened and 0 closed" in run.stdout and "C02" in (tmp_path / "out" / "report.html").read_text()


def test_compare_ranks_by_revenue_and_counts_a_withdrawn_class_as_closed():
    old = fa.optimize(fa.read_network(tight(capacity=99)))
    found = fa.compare(old, fa.optimize(fa.read_network(tight(capacity=99).head(1)), method="emsrb"))
    rows = found.class_changes.select("class", "change", "new_reason", "at_stake").rows()
    assert rows == [("C02", "closed", "not_on_sale", 2000), ("C01", "closed", "not_on_sale", 1800)]
    assert ("setting", "method", "from dp to emsrb") in found.input_changes.rows()


def test_compare_takes_two_nights_in_any_formats(tmp_path):
    nights = [
        fa.optimize(fa.read_network(*airline_tables(9, 4).values(), today=f"2027-03-0{day}"))
        for day in (1, 2)
    ]
    nights[0].write(tmp_path / "old"), nights[1].write(tmp_path / "new", "xlsx")
    stored, kept = fa.compare(tmp_path / "old", tmp_path / "new"), fa.compare(*nights)
    assert_frame_equal(stored.class_changes, kept.class_changes)
    old, new = (
        {row[:3] for row in it.availability.filter(pl.col("seats") > 0).rows() if row[1].day > 1}
        for it in nights
    )
    assert {row[:3] for row in stored.class_changes.rows()} == old ^ new != set()
    assert "only the old run" in " ".join(stored.notices)


def test_the_first_releases_results_are_read(command):
    stored, network = FORMAT_1 / "results" / "optimize", fa.read_network(FORMAT_1 / "scenario")
    same = fa.compare(stored, fa.optimize(network, all_frames=True))
    assert same.class_changes.is_empty() and set(same.input_changes["name"]) <= {"version"}
    assert "no record" in " ".join(same.notices)
    roomy = pl.read_csv(FORMAT_1 / "scenario" / "legs.csv").with_columns(capacity=500)
    others = (file for file in (FORMAT_1 / "scenario").iterdir() if file.stem != "legs")
    changes = fa.compare(stored, fa.optimize(fa.read_network(roomy, *others))).class_changes
    assert ("A", "Q", "opened") in changes.select("path", "class", "change").rows()
    run = command("explain", stored, "--path", "A")
    assert run.returncode == 0 and "earlier release" in run.stderr and "Q is closed" in run.stdout


@pytest.mark.parametrize("name", ["optimize", "evaluate", "sensitivity", "forecast", "calibrate", "simulate"])
def test_help_shows_no_python_tuple(command, name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    shown = command(name, "--help").stdout
    assert "--out" in shown and not re.search(r"default: [(\[]", shown)


def test_an_empty_column_of_a_workbook_is_read_without_a_remark(process, tmp_path):
    controls = fa.optimize(fa.read_network(tight(no_show=0.1, denied_cost=3000)), method="emsrb")
    assert controls.leg_results["denied_boardings"].is_null().all()
    controls.write(tmp_path, "xlsx")
    shown, remarks = process("explain", tmp_path, "--path", controls.availability["path"][0]).communicate()
    assert "Reason" in shown and not remarks
