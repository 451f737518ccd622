"""Finding a flight in the optimize page, and reading why its classes are closed."""

from datetime import date

import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.examples.airline import airline_tables
from fareadj_jax.reporting import page as pages
from fareadj_jax.reporting.exceptions import exceptions
from fareadj_jax.workflows.explain import REASON_WORDS
from tests.reporting.pages import HOSTILE, chromium, opened, readable
from tests.scenarios import PAPER_DEMAND, PAPER_FARES, one_leg

CELLS = "#flights > div .role-mark path"


@pytest.fixture(scope="module")
def controls():
    return fa.optimize(fa.read_network(*airline_tables(20, 8).values(), today="2027-03-01"))


def saved(folder, report):
    (folder / "report.html").write_text(report.html, encoding="utf-8")
    return folder / "report.html"


def ladder_on(page):
    page.wait_for_selector("#detail svg")
    return [row.split("\t") for row in page.locator("#ladder tr").all_inner_texts()[1:]]


def test_a_user_searches_clicks_and_reads_the_reasons(controls, tmp_path):
    connections = controls.path_legs.filter(pl.len().over("path", "departure") == 2)
    closed = controls.availability.filter(reason="bid_price").join(connections, ["path", "departure"])
    path, day, leg = closed.select("path", "departure", "leg").row(0)
    expected = controls.availability.filter(path=path, departure=day).sort(
        "fare", descending=True, nulls_last=True, maintain_order=True
    )
    with chromium() as browser:
        page, events = opened(browser, saved(tmp_path, fa.report(controls)))
        page.fill("input[type=search]", f" {path.lower()}")
        page.wait_for_function(
            "() => document.querySelector('#flights').innerText.includes('2 of 8 flights')"
        )
        assert page.locator(CELLS).count() == 2 * 20
        cell = page.locator(f'{CELLS}[aria-label*="{leg}"][aria-label*="{day}"]')
        cell.hover()
        assert "Seats left" in page.inner_text("#vg-tooltip-element")
        cell.click()
        rows = ladder_on(page)
        assert page.inner_text("#detail h3") == f"{leg} {day}" and page.locator("#detail svg").count() == 3
        assert [(row[0], row[1], row[5]) for row in rows] == [
            (name, REASON_WORDS[reason], str(seats))
            for name, reason, seats in expected["class", "reason", "seats"].rows()
        ]
        assert rows[0][4] == f"{expected['bid_price'][0]:,.2f}"
        page.select_option("#detail select", label=f"{leg} {day}")
        assert (
            ladder_on(page)[0][2]
            == f"{controls.availability.filter(path=leg, departure=day)['fare'].max():,.2f}"
        )
        button = page.locator("#exceptions button").first
        button.click()
        assert page.inner_text("#detail h3") == button.inner_text()
        page.fill("input[type=search]", "no such flight")
        page.get_by_label("Bid price", exact=True).check()
        page.wait_for_function(
            "() => document.querySelector('#flights').innerText.includes('0 of 8 flights')"
        )
        assert events == []


def test_the_page_reads_without_scripts(controls, tmp_path):
    with chromium() as browser:
        page, _ = opened(browser, saved(tmp_path, fa.report(controls)), java_script_enabled=False)
        assert page.locator(CELLS).count() == 8 * 20 and page.locator("input").count() == 0
        assert page.locator("h2").all_inner_texts()[:2] == ["Flights by date", "Where to look"]
        assert "Closed by " in page.inner_text("body")


def test_a_page_with_too_little_room_keeps_what_was_asked_for(controls, tmp_path, monkeypatch):
    leg = controls.leg_results.sort("bid_price")["leg"][0]
    whole = fa.report(controls, legs=f"{leg} 2027-03-20").html
    room = len(whole.encode()) - len(whole.split('type="text/plain">')[1].partition("<")[0]) // 2
    monkeypatch.setattr(pages, "PAGE_BYTES", room)
    file = saved(tmp_path, fa.report(controls, legs=f"{leg} 2027-03-20"))
    assert file.stat().st_size <= room
    with chromium() as browser:
        page, events = opened(browser, file)
        page.wait_for_selector("input[type=search]")
        page.locator(f'{CELLS}[aria-label*="{leg}"][aria-label*="2027-03-20"]').click()
        assert ladder_on(page)
        listed = page.inner_text("#exceptions")
        other = next(
            it for it in controls.leg_results["leg"] if it != leg and f"{it} 2027-03-20" not in listed
        )
        page.locator(f'{CELLS}[aria-label*="{other}"][aria-label*="2027-03-20"]').click()
        assert "no room" in page.inner_text("#detail") and "--leg" in page.inner_text("#detail")
        assert events == []


@pytest.mark.parametrize("name", [HOSTILE, "constructor", "<!--<script>", "x" * 30 + "\U0001f6eb" * 40])
def test_users_text_stays_text(name, tmp_path):
    table = one_leg(PAPER_FARES, price_demand=PAPER_DEMAND).with_columns(leg=pl.lit(name))
    table = table.with_columns(pl.col("class").replace("C00", name))
    with chromium() as browser:
        page, events = opened(browser, saved(tmp_path, fa.report(fa.optimize(fa.read_network(table)))))
        page.fill("input[type=search]", name)
        page.locator(CELLS).click()
        assert ladder_on(page)[0][0] == name == page.inner_text("#detail h3")
        page.locator("#detail .role-mark path").first.hover()
        assert events == [] and page.locator("img").count() == 0 and page.locator("script").count() == 3


def test_exceptions_are_the_flights_that_were_made_so():
    """Each has 100 seats, and half of its demand lies in the frame that is past."""
    flights = {
        "usual": (80, 40),
        "spills": (300, 60),
        "empty": (30, 15),
        "ahead": (40, 60),
        "behind": (90, 5),
    }
    flights["sold out"] = (300, 100)
    legs = pl.DataFrame(
        {"leg": list(flights), "departure": date(2027, 3, 11), "capacity": 100}
        | {"sold": [sold for _, sold in flights.values()]}
    )
    rows = [(leg, "Y", day, 200.0, demand / 2) for leg, (demand, _) in flights.items() for day in (30, 10)]
    products = pl.DataFrame(rows, ["path", "class", "days_prior", "fare", "demand"], orient="row")
    controls = fa.optimize(fa.read_network(legs, products, today="2027-03-01"))
    results = controls.leg_results
    assert results["demand_so_far"].to_list() == results["demand_to_come"].to_list()
    assert results["demand_to_come"].to_list() == [flights[leg][0] / 2 for leg in results["leg"]]
    assert set(exceptions(results).select("leg", "kind").rows()) == {
        ("spills", "Will spill"),
        ("empty", "Will leave empty"),
        ("behind", "Will leave empty"),
        ("ahead", "Booking ahead"),
        ("behind", "Booking behind"),
    }
    report = fa.report(controls)
    assert "sold out, 1" in readable(report) and "sold out 2027" not in str(
        report.charts["tightest legs"].to_dict()
    )
