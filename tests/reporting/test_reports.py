"""The reports: what they say, what they never do with users' text, and how they look in a browser."""

import json
import os
import shutil
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

import fareadj_jax as fa
from fareadj_jax.examples.hub import example_tables
from tests.conftest import ROOT
from tests.scenarios import PAPER_DEMAND, PAPER_FARES, one_leg

HOSTILE = '</svg><script>alert(1)</script><img src="x" onerror="alert(2)"> & \'Zürich\' {0}'
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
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


def test_the_page_does_not_grow_with_the_network(hub):
    small, large = (
        fa.report(fa.optimize(each)).html for each in (hub, fa.read_network(*example_tables(126).values()))
    )
    assert len(large) < 1.5 * len(small) < 1e6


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
        html = fa.report(result).html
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
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser and not os.getenv("FAREADJ_REQUIRE_BROWSER"):
        pytest.skip("Chromium is not on the PATH")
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
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser, args=QUIET)
        for name in runs:
            page, events = chromium.new_page(viewport={"width": 1280, "height": 800}, offline=True), []
            for event in ("console", "pageerror", "dialog", "request"):
                page.on(event, lambda seen, events=events: events.append(getattr(seen, "url", seen)))
            page.goto(address := (tmp_path / name / "report.html").as_uri())
            page.screenshot(path=tmp_path / f"{name}.png", full_page=True)
            assert events == [address] and page.locator("script, img").count() == 0
            assert page.locator("svg").count() >= 3 and page.evaluate(COLLISIONS) == []
            assert page.evaluate("document.documentElement.scrollWidth") <= 1280
            assert (HOSTILE in page.inner_text("body")) == (name == "limits")


def test_calibrate_refuses_an_unknown_path_before_the_fit(command, tmp_path, monkeypatch):
    monkeypatch.setattr("fareadj_jax.workflows.calibrate.fit_model", None)
    run = command("calibrate", ROOT / "tests" / "format_1" / "history.csv", "--out", tmp_path, "--path", "AA")
    assert run.returncode == 2 and "no path named AA" in run.stderr
