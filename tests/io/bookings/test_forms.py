"""One airline's history gives the same frames in every form, on any day and under the usual headings."""

from datetime import date, datetime, timedelta

import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.io.tables.frat5 import read_frat5
from tests.io.bookings.airline import (
    BOOKED,
    DATES,
    FARES,
    FRAMES,
    TODAY,
    availability,
    by_date,
    cells,
    held,
    means,
    pickup,
    read,
    refusal,
    said,
    sales,
    snapshots,
    true_cells,
)
from tests.io.test_meaning import CASES, table

KEYS = ["path", "departure", "class", "days_prior"]
DAILY = range(28, -1, -1)


def wide(rows, heading):
    rows = rows.with_columns(pl.format(heading, "days_prior").alias("days_prior"))
    return rows.pivot("days_prior", values="on_hand")


def daily_pickup():
    return sales().group_by("path", "departure", "class", "fare", date="booking_date").len("bookings")


FORMS = {
    "pick-up": lambda: [pickup()],
    "pick-up in two files": lambda: pickup().partition_by("class"),
    "pick-up with no zeros": lambda: [pickup().filter(pl.col("bookings") > 0).drop("open"), availability()],
    "pick-up with seats": lambda: [pickup().drop("open").join(availability(), KEYS)],
    "pick-up with cancellations": lambda: [pickup().with_columns(cancellations=pl.col("bookings") // 2)],
    "pick-up by date": lambda: [daily_pickup(), availability()],
    "snapshots": lambda: [snapshots(), availability()],
    "snapshots with open": lambda: [snapshots().join(pickup().select(*KEYS, "open"), KEYS, "left")],
    "snapshots by date": lambda: [by_date(snapshots(DAILY)), by_date(availability(DAILY))],
    "wide snapshots": lambda: [wide(snapshots(), "on_hand_{}"), availability()],
    "wide daily snapshots": lambda: [wide(snapshots(DAILY), "D-{}"), availability()],
    "sales": lambda: [availability(), sales()],
    "sales of parties": lambda: [sales().group_by(pl.all()).len("seats"), by_date(availability(DAILY))],
    "sales and snapshots": lambda: [
        sales().filter(pl.col("departure") >= DATES[9]),
        snapshots().filter(pl.col("departure") < DATES[9]),
        availability(),
    ],
}


@pytest.mark.parametrize("today", [None, TODAY])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_frames_that_are_over(form, today):
    named = read(*FORMS[form](), frames=None if form == "pick-up" else FRAMES, today=today, buy_down=True)
    expected, found = true_cells(today or date.max), cells(named)
    assert found == expected
    assert dict(named.products().select("class", "fare").rows()) == FARES
    assert named.today == today


@pytest.mark.parametrize("form", ["pick-up", "snapshots", "snapshots by date", "sales"])
def test_curves_hold_what_was_known(form):
    curves = read(*FORMS[form](), today=TODAY).curves
    for path, departure, day, on_hand in curves.drop("outside").rows():
        left = (departure - TODAY).days
        assert day >= left
        if form != "pick-up" or left:
            today = sum(BOOKED[path, departure, name, day] for name in FARES) * (0 < day == left)
            assert on_hand == sum(held(path, departure, name, int(day)) for name in FARES) + today * (
                form == "sales"
            )
    last = curves.filter(path="A", departure=TODAY + timedelta(10))["days_prior"][-1]
    assert last == (14 if form in ("pick-up", "snapshots") else 10)
    assert curves.filter(days_prior=0).filter(pl.col("departure") < TODAY).height == 2 * 28


def test_an_extract_shows_its_own_day():
    for extract, column in ((sales(), "booking_date"), (by_date(snapshots(DAILY)), "date")):
        known = extract.filter(pl.col(column) < TODAY + timedelta(column == "date"))
        named = read(known, availability(), frames=FRAMES)
        assert named.today == TODAY and "today is taken to be 2027-03-01" in said(named)
        assert cells(named) == true_cells(TODAY)


def test_zeros_for_frames_to_come_are_named_and_a_frame_in_progress_is_on_hand():
    has_begun = pl.col("departure") - pl.duration(days="days_prior") <= TODAY
    extract = pickup().with_columns(pl.col("bookings") * has_begun)
    assert read(extract).today == TODAY + timedelta(1) and read(pickup()).today is None
    named = read(extract, today=TODAY)
    assert cells(named) == true_cells(TODAY)
    departure = TODAY + timedelta(10)
    now = (10, sum(held("A", departure, name, 3) for name in FARES))
    assert named.curves.filter(path="A", departure=departure).row(-1)[2:4] == now


def test_the_forecast_is_that_of_the_pickup():
    assert_frame_equal(fa.forecast(sales(), availability()).products, fa.forecast(pickup()).products)


@pytest.mark.parametrize(
    "heading", ["cum_bookings", "On Hand", "Bookings to date", "BOH", "Booked", "Seats Sold"]
)
def test_counts_on_hand_are_not_added_up(heading):
    counts = pl.read_csv(CASES / "cumulative-bookings" / "history.csv").rename({"cum_bookings": heading})
    is_unclear = heading in ("Booked", "Seats Sold")
    if is_unclear:
        assert "--on-hand" in refusal(counts).remedy
    made = fa.forecast(counts, on_hand=heading if is_unclear else None)
    assert made.products["days_prior"].to_list() == [35, 28, 21, 14]
    assert made.products["demand"].sum() == pytest.approx(40)


def test_missing_rows_may_be_zeros():
    days = (14, 7, 3, 1, 30)
    rows = ";".join(f"P,2026-05-{k + 1:02},{days[k % 5]},Y,200,yes,2" for k in range(20))
    history = table("path,departure,days_prior,class,fare,open,bookings;" + rows)
    named = read(history)
    assert "--missing zero" in said(named) and sum(means(named)) == 10
    assert sum(means(read(history, missing="zero"))) == sum(means(read(history.drop("open")))) == 2


def test_pickup_is_merged_into_longer_frames():
    named = read(pickup(), frames=[28, 3])
    one, truth = cells(named), true_cells()
    for (path, name, day, departure), (bookings, share) in one.items():
        parts = [truth[path, name, it, departure] for it in ((28, 14) if day == 28 else (3,))]
        assert bookings == sum(part[0] for part in parts)
        assert share == pytest.approx((14 * parts[0][1] + 11 * parts[-1][1]) / 25)
    assert "cannot be split" in refusal(pickup(), frames="28,7").fault


def test_the_usual_headings_and_dates(tmp_path):
    moment = pl.col("booking_date").dt.strftime("%d/%m/%Y 23:10+02:00")
    typed = sales().with_columns(moment, pl.col("departure").dt.strftime("%d%b%y").str.to_uppercase(), Pax=1)
    names = {"path": "Flight No", "departure": "Dep Date", "booking_date": "Booked On", "class": "RBD"}
    typed.rename(names | {"fare": "Fare Paid (EUR)"}).write_csv(
        tmp_path / "a.csv", separator=";", decimal_comma=True
    )
    offered = by_date(availability()).with_columns(pl.col("departure", "date").dt.strftime("%Y%m%d"))
    offered.rename({"date": "Snapshot Date", "seats": "Avail"}).write_csv(tmp_path / "b.csv")
    assert cells(read(tmp_path / "a.csv", tmp_path / "b.csv")) == true_cells()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("City Pair,Travel Date,Sale Date,Quantity,CXL Date", "2027-02-01,3,"),
        ("OND,Flight Date,Created At,Party Size,Cancelled On", "2027-02-01T08:00:00Z,3,NaT"),
        ("Route,DEP_DT,PurchaseDate,Passengers,Cancellation Date", "1 Feb 2027,3,"),
        ("Origin Destination,Dep Date,As Of,OTB", "2027-02-20,3"),
        ("Market,Dep Date,Capture Date,Cumulative Bookings,Seats Available", "2027-02-20,3,9"),
        ("Flight,Dep Date,Days To Go,Bookings On Hand", "0,3"),
        ("Flight,Dep Date,Days Before,Net Bookings,Cancellations", "7,2,1"),
        ("Flight,Dep Date,Lead Time,New Bookings,Cancellations,Status", "7,3,1,O"),
        ("Flight,Dep Date,DTD,Pickup", "7,3"),
    ],
)
def test_other_headings(header, row):
    named = read(table(f"{header};A,2027-02-20,{row}"))
    assert named.paths.to_list() == ["A"] and sum(means(named)) == 3


def test_a_folder_or_workbook_holds_tables_named_after_the_forms(tmp_path):
    tables = {"sales": sales().filter(path="A"), "availability": availability().filter(path="A")}
    (tmp_path / "all").mkdir()
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        for name, rows in tables.items():
            rows.write_excel(book, name.title())
            rows.write_csv(tmp_path / "all" / f"{name}.csv")
    for source in ("all", "book.xlsx"):
        assert cells(read(tmp_path / source)) == cells(read(*tables.values()))
    assert "given twice" in refusal(tmp_path / "all", tmp_path / "all" / "sales.csv").fault


def test_path_class_and_fare_may_be_left_out():
    bare = sales().filter(path="A").select("departure", "booking_date")
    made = fa.forecast(bare, frames=[28])
    assert made.products.select("path", "class", "demand").rows() == [
        ("all", "all", pytest.approx(len(bare) / 40))
    ]
    assert "fare" not in made.products.columns and "every class counts as open" in " ".join(made.notices)
    assert refusal(bare, buy_down=True).column == "fare"
    assert "other files have a path column" in refusal(bare, sales()).fault


def test_a_market_or_two_airports_name_a_path():
    airports = sales().rename({"path": "Origin"}).with_columns(Destination=pl.lit("Z"))
    assert read(airports).paths.to_list() == ["A-Z", "B-Z"]
    by_market = availability().filter(path="A").drop("path").with_columns(market=pl.lit("X"))
    named = read(sales().with_columns(market=pl.lit("X")), by_market)
    assert named.labels.rows() == [("A", "X"), ("B", "X")] and cells(named) == true_cells()
    assert "several markets" in refusal(sales().with_columns(market="class")).fault


@pytest.mark.parametrize("form", ["pick-up", "sales"])
def test_each_cabin_is_a_ladder_of_its_own(form):
    cabin = (
        pl.when((pl.col("class") == "Y") & (pl.col("path") == "A")).then(pl.lit("J")).otherwise(pl.lit("E"))
    )
    *others, rows = FORMS[form]()
    named = read(rows.with_columns(cabin=cabin), *others)
    assert named.labels.rows() == [("A", "E"), ("A", "J"), ("B", "E")]
    ladders = {("A", "Y"): "A (J)", ("A", "M"): "A (E)", ("A", "Q"): "A (E)"}
    assert cells(named) == {(ladders.get(key[:2], "B"), *key[1:]): it for key, it in true_cells().items()}
    frat5, _ = read_frat5(pl.DataFrame({"path": ["B", "A"], "frat5": [3, 2]}), named)
    written = named.labelled(named.products()).with_columns(frat5=frat5).filter(days_prior=3)
    assert written["path", "class", "cabin", "frat5"].rows()[1:4] == [
        ("A", "Q", "E", 2),
        ("A", "Y", "J", 2),
        ("B", "Y", "E", 3),
    ]


def test_times_tell_departures_apart_only_where_they_must():
    def at(hour):
        return sales().with_columns(pl.col("departure").cast(pl.Datetime) + timedelta(hours=hour))

    assert cells(read(at(8), availability())) == true_cells()
    twice = read(pl.concat([at(8), at(17)]), frames=FRAMES, today=datetime(2027, 3, 1, 4))
    assert not twice.is_dated and "several departures on one date" in said(twice)
    assert means(twice) == means(read(sales(), frames=FRAMES, today=TODAY))


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"today": "soon"}, "today is 'soon'"),
        ({"today": "01/03/2027"}, "today is"),
        ({"today": "2026-01-01"}, "no frame of any departure is over"),
        ({"frames": "28,28"}, "frames is"),
        ({"frames": [-1]}, "frames is"),
        ({"frames": "weekly"}, "frames is"),
        ({"missing": "open"}, "missing is"),
        ({"on_hand": "held"}, "no heading matches"),
    ],
)
def test_bad_options_are_refused(options, fault):
    assert fault in refusal(pickup(), **options).fault


def test_today_needs_dates_and_a_departure_has_one_form():
    assert (
        "not a date" in refusal(pickup().with_columns(pl.col("departure").rank("dense")), today=TODAY).fault
    )
    assert "count twice" in refusal(sales(), snapshots()).fault
    assert refusal(availability()).column == "bookings"


@pytest.mark.parametrize(
    ("rows", "heading"),
    [
        (sales, "cancelled_when"),
        (sales, "lowest_open_class"),
        (sales, "adults"),
        (lambda: sales().drop("class"), "clas"),
        (lambda: snapshots().rename({"on_hand": "cum_bookings"}), "cum_cancellations"),
        (lambda: pickup().drop("open"), "opn"),
    ],
)
def test_a_column_that_may_change_the_answer_is_not_ignored(rows, heading):
    assert refusal(rows().with_columns(pl.lit(1).alias(heading))).column == heading
