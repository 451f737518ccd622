"""Snapshots of bookings on hand: wide layouts, gaps and glitches."""

from datetime import date, timedelta

import polars as pl
import pytest

from tests.io.bookings.airline import (
    DATES,
    FRAMES,
    availability,
    by_date,
    cells,
    held,
    means,
    read,
    refusal,
    said,
    snapshots,
    true_cells,
)
from tests.io.test_meaning import table

ROWS = ";2027-02-01,4,10,30;2027-02-02,6,20,40"


@pytest.mark.parametrize(
    ("header", "option"),
    [
        ("on_hand_28,on_hand_7,on_hand_0", None),
        ("28 days BOH,7 days BOH,0 days BOH", None),
        ("Cum D-28,Cum D-7,Cum D-0", None),
        ("28,7,0", "*"),
        ("D-28,D-7,D-0", "D-*"),
        ("Booked 28,Booked 7,Booked 0", "Booked *"),
        ("28_SeatsSold_sum,7_SeatsSold_sum,0_SeatsSold_sum", "SeatsSold"),
    ],
)
def test_a_column_for_each_day(header, option):
    counts = table(f"Dep Date,{header}{ROWS}")
    named = read(counts, on_hand=option)
    assert (named.by_frame.days_prior.tolist(), means(named)) == ([49, 28, 7], [5, 10, 20])
    if option:
        asked = refusal(counts).remedy.split("'")[1]
        assert means(read(counts, on_hand=asked)) == [5, 10, 20]


def test_a_column_for_each_date_or_class():
    dated = by_date(snapshots()).pivot("date", values="on_hand")
    classes = snapshots().drop("fare").with_columns(("on hand " + pl.col("class")).alias("class"))
    assert cells(read(dated, availability(), on_hand="*")) == true_cells()
    assert cells(read(classes.pivot("class", values="on_hand"), availability())) == true_cells()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "serial"])
def test_both_columns_of_dates_may_have_any_spelling(form):
    dates = pl.col("departure", "date")
    spelt = dates.cast(pl.Int32) + 25_569 if form == "serial" else dates.dt.strftime(form)
    assert cells(read(by_date(snapshots()).with_columns(spelt), availability())) == true_cells()


@pytest.mark.parametrize("headings", [("Date", "Bookings"), ("As Of", "Booked"), ("Booking Date", "Sold")])
def test_counts_by_date_are_not_added_up_as_sales(headings):
    counts = by_date(snapshots()).rename(dict(zip(("date", "on_hand"), headings, strict=True)))
    assert "may be counts on hand" in refusal(counts).fault
    assert cells(read(counts, availability(), on_hand=headings[1])) == true_cells()


def test_a_bad_count_is_named_by_its_own_column():
    problem = refusal(table(f"departure,boh_28,boh_7,boh_0{ROWS};2027-02-03,1,x,3"))
    assert (problem.row, problem.column) == (3, "boh_7")


def test_a_gap_follows_the_mean_curve_and_missing_ends_are_not_zeros():
    rows = "1,0,2,20,22;2,0,4,40,44;3,0,3,,33;4,0,3,30,;5,,,30,33"
    named = read(table(f"departure,boh_28,boh_14,boh_7,boh_0;{rows}"))
    assert means(named) == pytest.approx([3, 27, 3])
    assert named.by_frame.observations.tolist() == [4, 4, 4] and "interpolated" in said(named)


def test_weekly_snapshots_are_put_in_common_frames():
    rows = [(day, day - timedelta(left), 200 - 2 * left) for day in DATES for left in range(71)]
    counts = pl.DataFrame(rows, ["departure", "date", "on_hand"], orient="row").filter(
        pl.col("date").dt.weekday() == 1
    )
    assert means(read(counts, frames=[63, 28, 7])) == pytest.approx([74, 70, 42, 14])


def test_falling_counts_are_net():
    named = read(table("departure,boh_28,boh_14,boh_3,boh_0;1,0,30,20,24"))
    assert means(named) == [20, 0, 4]


def test_rows_of_zeros_may_be_left_out():
    counts = snapshots((28, 27, *FRAMES[1:], 0)).filter(pl.col("on_hand") > 0)
    named = read(counts, frames=FRAMES)
    assert means(named) == means(read(snapshots())) and "--missing closed" in said(named)


def test_a_day_that_was_loaded_twice_is_left_out():
    counts = by_date(snapshots(range(29))).with_columns(pl.col("on_hand") + 50)
    doubled = counts.with_columns(pl.col("on_hand") * (1 + (pl.col("date") == DATES[9])))
    named = read(doubled, frames=FRAMES)
    assert "doubled overnight on 2027-02-10" in said(named)
    assert cells(named) == cells(read(counts.filter(pl.col("date") != DATES[9]), frames=FRAMES))


def test_repeated_and_late_snapshots_are_refused():
    header = "departure,date,on_hand;2027-02-09,2027-02-01,3;2027-02-09,"
    assert "duplicate of row 1" in refusal(table(header + "2027-02-01,4")).fault
    assert "after its departure" in refusal(table(header + "2027-02-10,4")).fault


def test_real_curves_are_read_as_saved(public_data):
    file = public_data / "curves" / "seats_sold.csv"
    saved, named = pl.read_csv(file, infer_schema_length=None), read(file)
    finals = saved.filter(pl.col("Target") < 600).group_by("Origin_Destination").agg(pl.col("Target").mean())
    assert sum(means(named)) == pytest.approx(finals["Target"].sum(), rel=0.005)
    assert named.curves["on_hand"].max() < 600


def test_an_older_count_of_one_class_does_not_pass_for_the_latest():
    departure = date(2027, 3, 4)
    is_gap = (pl.col("departure") == departure) & (pl.col("class") == "M") & (pl.col("days_prior") == 3)
    named = read(snapshots().filter(~is_gap), today="2027-03-01")
    latest = named.curves.filter(path="A", departure=departure).row(-1)[2:4]
    assert latest == (14, sum(held("A", departure, name, 14) for name in "YMQ"))
