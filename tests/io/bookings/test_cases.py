"""Extracts with the faults and extras that real ones have, each against the answer that is known for it."""

from datetime import date, datetime, time, timedelta

import numpy as np
import polars as pl
import pytest
from xlsxwriter import Workbook

import fareadj_jax as fa
from fareadj_jax.io.parsing.dialect import UNSTATED
from fareadj_jax.io.parsing.table import Findings
from fareadj_jax.io.tables.bookings.coverage import Coverage, coverage_of
from fareadj_jax.io.tables.bookings.forms import read_forms
from tests.io.bookings import airline
from tests.io.bookings.airline import TODAY, cells, means, read, refusal, said, table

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


def test_a_workbook_brings_its_fares_and_events(tmp_path):
    with Workbook(tmp_path / "export.xlsx") as book:
        for title, rows in {"Export": airline.sales().head(20), "Fares": FARES, "Events": EVENTS}.items():
            rows.write_excel(book, title)
    assert len(forms_of(tmp_path / "export.xlsx").fares) == 2
    named = read(tmp_path / "export.xlsx")
    assert named.events.rows() == READ_EVENTS and "ignored" not in said(named)


def test_a_network_is_quiet_about_events(tmp_path):
    table("leg,capacity,class,fare,demand", [("A", 9, "Y", 100, 5)]).write_csv(tmp_path / "products.csv")
    EVENTS.write_csv(tmp_path / "events.csv")
    assert not [notice for notice in fa.read_network(tmp_path).notices if "events.csv" in notice]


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


BOOKED_ON, DAYS_PRIOR = pl.col("booking_date"), (pl.col("departure") - pl.col("booking_date")).dt.total_days()


def february(day):
    return date(2027, 2, day)


def steady(horizon=7):
    """A daily flight sells 2 seats on each of its last days, and so 16 by default."""
    departures = [TODAY + timedelta(day) for day in range(-21, 7)]
    rows = ((it, it - timedelta(day), 2) for it in departures for day in range(horizon, -1, -1))
    return table("departure,booking_date,seats", rows).filter(BOOKED_ON < TODAY)


def plus(sales, departure, booking_date):
    return pl.concat([sales, table("departure,booking_date,seats", [(departure, booking_date, 2)])])


def steady_pickup(sales):
    frame = pl.when(DAYS_PRIOR > 3).then(7).otherwise(3)
    rows = sales.group_by("departure", days_prior=frame).agg(bookings=pl.sum("seats"))
    return rows.with_columns(pl.lit("Y").alias("class"), path=pl.lit("A"), fare=100, open=1)


def on_hand(named, departure):
    return named.curves.filter(departure=departure).select("days_prior", "on_hand").row(-1)


GAP = steady().filter(~BOOKED_ON.is_between(february(12), february(18)))
CUT, STALE = steady().filter(february(17) <= BOOKED_ON), steady().filter(february(23) >= BOOKED_ON)
LAST = date(2027, 3, 7)
EXTRACTS = {
    "whole": steady(),
    "gap": GAP,
    "gap with a stray row": plus(GAP, february(17), february(15)),
    "cut": CUT,
    "cut with an old row": plus(CUT, february(17), february(10)),
    "stale": STALE,
    "stale with a late row": plus(STALE, LAST, february(28)),
    "a row from the future": plus(steady(), LAST, LAST),
    "placeholders": steady().with_columns(cancel_date=date(2099, 12, 31)),
}


@pytest.mark.parametrize("today", [TODAY, None])
@pytest.mark.parametrize("name", EXTRACTS)
def test_days_that_an_extract_lacks_are_not_zeros(name, today):
    named = read(EXTRACTS[name], frames=[7, 3], today=today)
    assert means(named) == [8, 8]
    assert named.today == (february(24) if "stale" in name and not today else TODAY)
    assert on_hand(named, date(2027, 3, 2)) == ((6, 2) if "stale" in name else (1, 12))
    assert ("lack 2027-02-12 to 2027-02-18" in said(named)) == ("gap" in name)
    assert "cancelled" not in said(named)


def test_a_count_on_hand_includes_the_usual_sales_of_a_gap():
    sales = steady(20).filter(~BOOKED_ON.is_between(february(20), february(23)))
    assert on_hand(read(sales, today=TODAY), date(2027, 3, 5)) == pytest.approx((4, 32))


def test_a_departure_that_was_on_sale_before_the_extract_holds_what_it_shows():
    sales = steady(60).filter(date(2027, 1, 20) <= BOOKED_ON)
    sales = plus(sales, date(2027, 3, 5), february(28))
    assert on_hand(read(sales, today=TODAY), date(2027, 3, 5)) == (4, 82)


def random_sales(seed, seats, *, weekends=1.0, low_season=1.0):
    random, lead = np.random.default_rng(seed), np.arange(90)
    departure = np.arange(20_000, 20_400)[:, None]
    rate = seats * np.exp(-lead / 20) / 20 * random.gamma(4, 1 / 4, departure.shape)
    rate *= np.where(abs(departure - 20_200) < 50, low_season, 1) * np.where(
        (departure - lead) % 7 < 2, weekends, 1
    )
    row, day = np.nonzero(random.poisson(rate))
    days = {"departure": departure[row, 0], "booking_date": departure[row, 0] - day}
    return pl.DataFrame(days).cast(pl.Int32).cast(pl.Date).with_columns(path=pl.lit("A"))


@pytest.mark.parametrize("seats", [1, 5, 30, 300])
@pytest.mark.parametrize("quiet", [{}, {"weekends": 0.0}, {"low_season": 0.1}], ids=str)
def test_chance_weekends_and_seasons_leave_no_gap(seats, quiet):
    for seed in range(5):
        found = coverage_of(forms_of(random_sales(seed, seats, **quiet)).bookings["sales"])
        assert found == Coverage(horizon=found.horizon)


@pytest.mark.parametrize(("seats", "days"), [(5, 14), (30, 3), (300, 1)])
def test_a_gap_is_found_among_random_sales(seats, days):
    sales = random_sales(0, seats).filter(~BOOKED_ON.cast(pl.Int32).is_between(20_100, 20_099 + days))
    [(first, last)] = coverage_of(forms_of(sales).bookings["sales"]).gaps
    assert 20_098 <= first <= 20_100 and 20_099 + days <= last <= 20_101 + days


def test_pickup_shows_which_departures_have_not_flown():
    named = read(steady_pickup(steady()))
    assert (named.today, means(named)) == (TODAY, [8, 8])


def test_stale_pickup_ends_on_its_last_day():
    named = read(steady_pickup(STALE), today=TODAY, missing="zero")
    assert means(named) == [8, 8] and on_hand(named, date(2027, 3, 2)) == (6, 2)


@pytest.mark.parametrize("today", [TODAY, None])
def test_pickup_of_finished_frames_alone_is_not_stale(today):
    last_day = pl.col("days_prior").replace({28: 15, 14: 4, 3: 0})
    finished = airline.pickup().filter(pl.col("departure") - pl.duration(days=last_day) < TODAY)
    named = read(finished, today=today)
    assert named.today == TODAY and cells(named) == airline.true_cells(TODAY)


def test_a_stray_snapshot_does_not_set_today():
    counts = airline.by_date(airline.snapshots(range(29))).filter(pl.col("date") <= TODAY)
    stray = counts.tail(1).with_columns(date="departure")
    assert read(pl.concat([counts, stray])).today == TODAY


def test_a_snapshot_of_nothing_but_zeros_is_a_gap():
    counts, failed = airline.by_date(airline.snapshots(range(29))), pl.col("date") == february(10)
    named = read(counts.with_columns(pl.col("on_hand") * ~failed), frames=airline.FRAMES)
    assert cells(named) == cells(read(counts.filter(~failed), frames=airline.FRAMES))
    assert "0 on 2027-02-10" in said(named)


def at(column, clock):
    return pl.col(column).cast(pl.String) + clock


def in_new_york(column):
    return pl.col(column).dt.combine(time(20, 30)).dt.replace_time_zone("America/New_York")


@pytest.mark.parametrize(
    "departure",
    [
        in_new_york("departure"),
        *(
            at("departure", it)
            for it in ("T20:30:00-05:00", " 00:30+09", " 8:30 PM EST", "T00:30+01:00[Europe/Oslo]")
        ),
    ],
)
@pytest.mark.parametrize("form", [airline.pickup, airline.snapshots, airline.sales])
def test_a_departure_keeps_its_local_date(form, departure):
    assert cells(read(form().with_columns(departure), today=TODAY)) == cells(read(form(), today=TODAY))


def test_a_schedule_and_its_fares_and_factors_keep_their_local_dates():
    dated = pl.DataFrame({"departure": [date(2027, 3, 5)]}).with_columns(in_new_york("departure"))
    network = fa.read_network(
        dated.with_columns(leg=pl.lit("A"), capacity=100),
        table("path,class,fare,days_prior,demand", [("A", "Y", 100, 3, 5)]),
        dated.with_columns(pl.lit("Y").alias("class"), market=pl.lit("A"), fare=300),
        dated.with_columns(factor=2),
    )
    controls = fa.optimize(network, method="lp", today=TODAY)
    assert controls.leg_results["departure"].to_list() == [date(2027, 3, 5)]
    assert controls.summary["expected_revenue"] == pytest.approx(3000)


def test_bookings_in_utc_are_put_on_the_departures_clock():
    in_utc = in_new_york("booking_date").dt.offset_by("-20m").dt.convert_time_zone("UTC")
    zoned = steady().with_columns(in_new_york("departure"), in_utc)
    assert cells(read(zoned, frames=[7, 3])) == cells(read(steady(), frames=[7, 3]))


@pytest.mark.parametrize("departure", ["2027-02-08", "2027-02-08 20:30"])
def test_a_booking_in_utc_just_before_an_evening_departure_is_not_after_it(departure):
    def sale(stamp):
        return table("departure,booking_date", [(departure, stamp)])

    assert forms_of(sale("2027-02-09T01:10:00Z")).bookings["sales"].frame["days_prior"].to_list() == [0]
    assert "after its departure" in refusal(sale("2027-02-09T13:00:00Z")).fault


def test_times_that_lost_their_format_in_a_spreadsheet_are_read():
    serials = steady().with_columns(pl.col("departure", "booking_date").cast(pl.Int32) + 25_569.85)
    assert cells(read(serials, frames=[7, 3])) == cells(read(steady(), frames=[7, 3]))


def test_a_flight_that_was_moved_is_one_departure():
    moved = steady().with_columns(
        pl.when(february(19) > BOOKED_ON).then(at("departure", " 07:30")).otherwise(at("departure", " 07:45"))
    )
    named = read(moved, frames=[7, 3], today=TODAY)
    assert named.is_dated and cells(named) == cells(read(steady(), frames=[7, 3], today=TODAY))
    for clock in (" 08:15", " 18:00"):
        twice = read(
            pl.concat([moved, steady().with_columns(at("departure", clock))]), frames=[7, 3], today=TODAY
        )
        assert not twice.is_dated and means(twice) == [8, 8]


def days_prior_of(*stamps):
    rows = table(
        "departure,date,class,seats", [("2027-02-10", it, "Y", 9 - k) for k, it in enumerate(stamps)]
    )
    return forms_of(steady(), rows).availability[0].frame["days_prior"].to_list()


def test_the_times_of_closures_are_kept():
    stamps = ("2027-02-08 00:00", "2027-02-08 6:00 pm", "2027-02-10 00:00", "2027-02-10T06:00:00")
    assert days_prior_of(*stamps) == [2, 1.25, 0, -0.25]
    assert days_prior_of(datetime(2027, 2, 7, 12), datetime(2027, 2, 9, 18)) == [2.5, 0.25]


def test_the_hour_of_a_daily_capture_is_dropped():
    assert days_prior_of("2027-02-08 02:00", "2027-02-09 02:40", "2027-02-10 01:55") == [2, 1, 0]
    assert days_prior_of("2027-02-08 23:50", "2027-02-10 00:10", "2027-02-10 23:50") == [1, 0]


def test_a_class_that_closes_at_noon_was_open_for_half_of_that_day():
    sales = table("departure,booking_date,class", [("2027-02-10", "2027-02-07", "Y")])
    log = [("2027-02-10", stamp, "Y", seats) for stamp, seats in (("2027-02-07", 1), ("2027-02-09 12:00", 0))]
    named = read(sales, table("departure,date,class,open", log), frames=[3])
    assert list(cells(named).values()) == [(1, 2.5 / 4)]


@pytest.mark.parametrize(
    ("form", "column"),
    [
        (lambda: steady(), "seats"),
        (lambda: steady().with_columns(cancellations=0), "cancellations"),
        (airline.pickup, "bookings"),
        (airline.pickup, "days_prior"),
        (airline.snapshots, "on_hand"),
        (airline.snapshots, "days_prior"),
        (airline.availability, "days_prior"),
    ],
)
def test_a_number_beyond_the_limits_is_refused_in_its_place(form, column):
    rows = form()
    rows[2, column] = 999_999_999
    others = [airline.sales()] if form is airline.availability else []
    problem = refusal(*others, rows, today=TODAY)
    assert (problem.row, problem.column) == (3, column)
