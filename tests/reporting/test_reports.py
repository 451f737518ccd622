"""The reports: what they say, what they never do with users' text, and how they look in a browser."""

import json
import re
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.examples.hub import example_tables
from tests.conftest import ROOT
from tests.reporting.pages import HOSTILE, chromium, opened, readable
from tests.scenarios import PAPER_DEMAND, PAPER_FARES, one_leg

# Every pair of labels in one chart whose boxes cross, and every label that leaves its chart.
COLLISIONS = """() => [...document.querySelectorAll('svg')].flatMap(svg => {
    const frame = svg.getBoundingClientRect();
    const labels = [...svg.querySelectorAll('text')]
        .filter(text => text.textContent && text.getAttribute('opacity') !== '0')
        .map(text => [text.textContent, text.getBoundingClientRect()]);
    const cross = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
        && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2;
    return labels.flatMap(([name, box], k) => [
        ...labels.slice(0, k).filter(other => cross(box, other[1])).map(other => `${name} on ${other[0]}`),
        ...(box.left < frame.left - 1 || box.right > frame.right + 1 ? [`${name} is cut`] : []),
    ]);
})"""


def rows_of(chart):
    spec = chart.to_dict()
    return pl.DataFrame(
        next(iter(spec["datasets"].values())) if "datasets" in spec else spec["data"]["values"]
    )


@pytest.fixture(scope="module")
def hub():
    return fa.read_network(*example_tables(20).values())


def test_the_papers_example_leads_with_the_classes_that_adjustment_closes():
    report = fa.report(fa.optimize(fa.read_network(one_leg(PAPER_FARES, price_demand=PAPER_DEMAND))))
    assert "<h1>4 of 6 classes are open now. Fare adjustment closes 2.</h1>" in report.html
    frontier = rows_of(report.charts["frontier A"])[1:]
    buyers = np.cumsum(PAPER_DEMAND)
    assert (
        pytest.approx(np.array([buyers, buyers * PAPER_FARES]))
        == frontier.select("demand", "revenue").to_numpy().T
    )


@pytest.mark.parametrize("method", ["dp", "lagrangian"])
def test_a_leg_asked_for_shows_the_bid_prices_of_later_frames(hub, method):
    leg, path = hub.legs[7], hub.paths[50]
    report = fa.report(fa.optimize(hub, method=method), legs=leg, paths=[path])
    every = fa.optimize(hub, method=method, all_frames=True).bid_prices.filter(leg=leg)
    shown = rows_of(report.charts[f"bid prices {leg}"]).join(every, on=["days_prior", "seats_left"])
    assert shown["days_prior"].n_unique() == 6 and f"frontier {path}" in report.charts
    assert shown["bid_price"].to_numpy() == pytest.approx(shown["bid_price_right"], abs=0.01)


def test_what_reads_without_scripts_does_not_grow_with_the_network(hub):
    networks = (hub, fa.read_network(*example_tables(126).values()))
    small, large = (readable(fa.report(fa.optimize(each))) for each in networks)
    assert len(large) < 1.5 * len(small) < 1e6


def test_the_evaluate_page_has_the_gain_from_adjustment_and_the_caveat():
    network = fa.read_network(one_leg(PAPER_FARES, price_demand=PAPER_DEMAND))
    result = fa.evaluate(network, adjust=(True, False), runs=200)
    adjusted, plain = result.methods["revenue"]
    html = fa.report(result).html
    assert f"Fare adjustment gains {adjusted / plain - 1:.2%}.</h1>" in html and "solved once" in html


def test_a_page_has_its_inputs_its_date_and_every_notice(tmp_path):
    one_leg(PAPER_FARES, demand=PAPER_DEMAND).write_csv(source := tmp_path / "leg.csv")
    result = fa.evaluate(fa.read_network(source), runs=4)
    result.summary["notices"] = [f"Notice {number}." for number in range(50)]
    html = fa.report(result).html
    assert all(text in html for text in (str(source), *result.summary["notices"]))
    assert re.search(r"Made on 20\d\d-\d\d-\d\d", html)


def test_classes_are_in_fare_order_even_if_only_a_long_path_sells_the_cheapest():
    rows = [("Long", "A", 900.0), ("Long", "Z", 1500.0), ("Long", "M", 1000.0)]
    rows += [("Short", "M", 100.0), ("Short", "Z", 150.0)]
    table = pl.DataFrame(rows, ["leg", "class", "fare"], orient="row").with_columns(capacity=9, demand=1.0)
    assert fa.evaluate(fa.read_network(table), runs=4).class_mix["class"].to_list() == ["Z", "M", "A"]


@pytest.mark.parametrize("method", ["dp", "emsrb", "lp"])
@pytest.mark.parametrize(
    "columns", [{"demand": [0.0, 0]}, {"demand": [1.0, 2], "sold": 100}], ids=["empty", "full"]
)
def test_a_leg_with_nothing_to_sell_has_reports_too(method, columns):
    network = fa.read_network(one_leg([200.0, 0], **columns))
    for result in (
        fa.optimize(network, method=method),
        fa.evaluate(network, method=method, runs=4),
        fa.sensitivity(network),
    ):
        html = readable(fa.report(result))
        assert "<svg" in html and "NaN" not in html and "nan" not in html.replace("dominant", "")


def test_the_points_of_a_calibration_are_the_shares_that_bought():
    """80, 40 and 20 buy when 100, 200 and 300 are the lowest open, and nobody books above the lowest."""
    rows = [
        ("A", day, 7, name, 100.0 * (3 - k), k <= day % 3, (20 << k) * (k == day % 3))
        for day in range(30)
        for k, name in enumerate("YMQ")
    ]
    history = pl.DataFrame(
        rows, ["path", "departure", "days_prior", "class", "fare", "open", "bookings"], orient="row"
    )
    points = rows_of(fa.report(fa.calibrate(history)).charts["sell-up A"].layer[1]).sort("fare")
    assert points["share"].to_list() == pytest.approx([100, 50, 25], rel=0.03)


def test_a_report_is_refused_before_any_work_and_is_replaced_with_its_results(command, tmp_path):
    source = ROOT / "configs" / "two_legs"
    assert "Add --out" in command("optimize", source, "--report").stderr
    unknown = command("optimize", source, "--out", tmp_path, "--leg", "UU")
    assert unknown.returncode == 2 and "Did you mean U?" in unknown.stderr and not list(tmp_path.iterdir())
    command("optimize", source, "--out", tmp_path, "--report")
    assert "report.html" in json.loads((tmp_path / "summary.json").read_text())["files"]
    command("optimize", source, "--out", tmp_path, "--no-adjust")
    assert not (tmp_path / "report.html").exists()


def test_charts_show_in_a_notebook_and_keep_text_as_text():
    report = fa.report(
        fa.optimize(fa.read_network(one_leg([9.0], demand=[1.0]).with_columns(leg=pl.lit("<b>&"))))
    )
    assert all(chart._repr_mimebundle_() for chart in report.charts.values())
    assert "<iframe" in report._repr_html_() and "<b>&" not in report.html
    drawn = ElementTree.fromstring("<svg" + report.html.split("<svg")[1].split("</figure>")[0])
    assert "<b>&" in drawn.itertext()


def test_every_report_opens_offline_in_a_browser(command, tmp_path):
    source, demand, odd = tmp_path / "in", tmp_path / "calibrate", tmp_path / "odd.csv"
    command("example", source, "--legs", 12, "--history")
    one_leg(PAPER_FARES, price_demand=PAPER_DEMAND).with_columns(leg=pl.lit(HOSTILE)).write_csv(odd)
    runs = {
        "calibrate": ["calibrate", source / "history.csv"],
        "optimize": ["optimize", source],
        "limits": ["optimize", odd, "--method", "emsrb"],
        "evaluate": ["evaluate", source, "--method", "dp", "davn", "--compare-adjust", "--runs", 64],
        "sensitivity": ["sensitivity", demand, source / "legs.csv", source / "paths.csv", "--runs", 64],
        "simulate": ["simulate", ROOT / "configs" / "two_carriers.toml", "--trials", 2, "--departures", 150],
    }
    for name, arguments in runs.items():
        assert command(*arguments, "--out", tmp_path / name, "--report").returncode == 0
    with chromium() as browser:
        for name in runs:
            page, events = opened(browser, tmp_path / name / "report.html")
            is_explored = runs[name][0] == "optimize"
            if is_explored:
                page.wait_for_selector("input[type=search]")
            assert events == [] and page.locator("script, img").count() == 3 * is_explored
            assert page.locator("svg").count() >= 3 and page.evaluate(COLLISIONS) == []
            assert page.evaluate("document.documentElement.scrollWidth") <= 1280
            assert (HOSTILE in page.inner_text("body")) == (name == "limits")


def test_calibrate_refuses_an_unknown_path_before_the_fit(command, tmp_path, monkeypatch):
    monkeypatch.setattr("fareadj_jax.workflows.calibrate.estimate", None)
    run = command("calibrate", ROOT / "tests" / "format_1" / "history.csv", "--out", tmp_path, "--path", "AA")
    assert run.returncode == 2 and "no path named AA" in run.stderr
