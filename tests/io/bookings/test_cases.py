"""Extracts with the faults and extras that real ones have, each against the answer that is known for it."""

from datetime import date

import polars as pl
import pytest

from fareadj_jax.io.parsing.dialect import UNSTATED
from fareadj_jax.io.parsing.table import Findings
from fareadj_jax.io.tables.bookings.forms import read_forms
from tests.io.bookings import airline
from tests.io.bookings.airline import cells, read, refusal, said, table

FARES = table("path,class,fare,advance_purchase,refund", [("A", "Y", 400, 0, 1.0), ("A", "Q", 100, 14, 0.0)])
EVENTS = table("Holiday,Date,Market", [("Easter", "28/03/2027", None), ("Fair", "15/03/2027", "A")])
READ_EVENTS = [("Easter", date(2027, 3, 28), None), ("Fair", date(2027, 3, 15), "A")]


def forms_of(*sources):
    findings = Findings()
    forms = read_forms(sources, UNSTATED, None, findings)
    findings.stop_if_any()
    return forms


def test_fares_and_events_are_known_by_their_columns():
    sources = (EVENTS, airline.sales(), FARES)
    assert forms_of(*sources).fares.frame.select(FARES.columns).rows() == FARES.rows()
    named = read(*sources)
    assert named.events.rows() == READ_EVENTS
    assert named.events.schema == {"event": pl.String, "date": pl.Date, "market": pl.String}
    assert read(airline.sales()).events is None


@pytest.mark.parametrize("name", ["history", "sales"])
def test_a_folder_brings_its_fares_and_events(tmp_path, name):
    for stem, rows in {name: airline.sales(), "fares": FARES, "events": EVENTS.drop("Market")}.items():
        rows.write_csv(tmp_path / f"{stem}.csv")
    assert len(forms_of(tmp_path).fares) == 2
    named = read(tmp_path)
    assert named.events.rows() == [(*event[:2], None) for event in READ_EVENTS]
    assert "ignored" not in said(named)


def test_faulty_fares_and_events_are_refused():
    assert refusal(airline.sales(), EVENTS.with_columns(Date=pl.lit("spring"))).column == "Date"
    assert refusal(airline.sales(), EVENTS.with_columns(end_date="Date")).column == "end_date"
    assert "duplicate" in refusal(airline.sales(), pl.concat([FARES, FARES])).fault


@pytest.mark.parametrize("form", [airline.sales, airline.pickup, airline.snapshots])
def test_every_form_takes_a_family(form):
    rows = form().with_columns(
        pl.col("class").replace({"Y": "Flex", "M": "Flex", "Q": None}).alias("Fare Family")
    )
    (bookings,) = forms_of(rows).bookings.values()
    assert bookings.frame["family"].to_list() == rows["Fare Family"].to_list()


def test_origin_and_destination_beside_a_flight_give_its_market():
    by_ends = read(airline.sales().with_columns(Origin=pl.lit("OSL"), Destination=pl.lit("BGO")))
    by_market = read(airline.sales().with_columns(market=pl.lit("OSL-BGO")))
    assert by_ends.labels.rows() == [("A", "OSL-BGO"), ("B", "OSL-BGO")]
    assert cells(by_ends) == cells(by_market)
