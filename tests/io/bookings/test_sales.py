"""Sales records: cancellations, the span that they cover, their frames and their faults."""

from datetime import timedelta

import polars as pl
import pytest

from tests.io.bookings.airline import (
    DATES,
    FRAMES,
    TODAY,
    availability,
    cells,
    means,
    read,
    refusal,
    said,
    sales,
    true_cells,
)
from tests.io.test_meaning import table

HEADER = "departure,booking_date,fare,seats,"
SALE = "2027-02-20,2027-02-01,100,"


@pytest.mark.parametrize(
    ("rows", "demand"),
    [
        (f"cancel_date;{SALE}3,NULL;{SALE}2,2027-02-19", 5),
        (f"cancel_date;{SALE}3,2027-02-25;{SALE}2,2027-02-01", 5),
        (f"action;{SALE}5,book;2027-02-20,2027-02-19,100,2,cancel", 5),
        (f"note;{SALE}5,;2027-02-20,2027-02-19,-100,-2,", 5),
        (f"cancelled;{SALE}3,no;{SALE}2,yes", 3),
        (f"Status;{SALE}3,Flown;{SALE}2,CANCELLED", 3),
        (f"cancellations;{SALE}5,2", 3),
        (f"status,cancel_date;{SALE}3,ok,;{SALE}2,void,2027-02-19;{SALE}7,waitlist,", 5),
    ],
)
def test_demand_is_gross_where_cancellations_have_dates(rows, demand):
    named = read(table(HEADER + rows), frames=[28, 7])
    assert means(named) == [demand, 0] and named.curves["on_hand"][-1] == 3
    assert named.is_gross == (demand == 5) != ("taken off twice" in said(named))
    assert named.products()["fare"].to_list() == [100, 100]


def test_a_later_cancellation_is_not_known_today_but_net_demand_expects_it():
    lost = sales().with_columns(cancel_date="departure")
    named, kept = (
        read(*rows, today=TODAY, frames=FRAMES)
        for rows in (
            [sales(), lost.group_by(pl.all()).len("seats").with_columns(fare=pl.col("fare") + 1)],
            [sales()],
        )
    )
    assert means(named) == pytest.approx(means(kept), rel=0.01)
    now = [it.curves.filter(path="A", departure=TODAY + timedelta(5))["on_hand"][-1] for it in (named, kept)]
    assert now[0] == 2 * now[1] > 0


@pytest.mark.parametrize(
    ("row", "column", "fault"),
    [
        ("2027-02-20,2027-02-21,100,1,", "booking_date", "after its departure on 2027-02-20"),
        ("2027-02-20,2007-02-01,100,1,", "booking_date", "ten years"),
        ("2027-02-20,,100,1,", "booking_date", "empty"),
        (f"{SALE}1,2027-01-31", "cancel_date", "before it was made"),
        (f"{SALE}1,yes", "cancel_date", "not a date"),
        (f"{SALE}-2,", "seats", "loses more"),
        (f"{SALE}0.5,", "seats", "whole number"),
        ("2027-02-20,2027-02-01,-100,1,", "fare", "negative"),
        ("2027-02-20,2027-02-01,,1,", "fare", "empty"),
    ],
)
def test_an_impossible_sale_is_refused_in_its_place(row, column, fault):
    problem = refusal(table(f"{HEADER}cancel_date;{SALE}1,;{row}"))
    assert (problem.row, problem.column) == (2, column) and fault in problem.fault


def test_a_row_for_each_leg_of_a_connection_is_named():
    rows = table(f"path,{HEADER}flight;A-C,{SALE}1,A-B;A-C,{SALE}1,B-C")
    assert "A-C has several values of flight" in said(read(rows))


def test_an_unknown_status_is_refused():
    assert "'Maybe'" in refusal(table(f"{HEADER}status;{SALE}1,Maybe")).fault


def test_frames_before_the_extract_begins_are_not_zeros():
    begins = DATES[0] - timedelta(5)
    named = read(sales().filter(pl.col("booking_date") >= begins), availability())
    whole = {key: it for key, it in true_cells().items() if key[3] - timedelta(key[2]) >= begins}
    assert cells(named) == whole
    assert named.curves["departure"].min() == begins + timedelta(28)


def test_days_after_the_extract_ends_are_not_zeros():
    ends = TODAY - timedelta(4)
    named = read(sales().filter(pl.col("booking_date") < ends), availability(), today=TODAY)
    assert cells(named) == true_cells(ends) and "The sales end on 2027-02-24" in said(named)
    assert named.curves.filter(departure=TODAY)["days_prior"].min() == 4


def test_frames_are_chosen_and_named():
    named = read(sales())
    assert "The frames start on days 28, 21, 14, 10, 7, 3, 1" in said(named)
    assert sum(means(named)) == pytest.approx(len(sales()) / len(DATES))


def test_earlier_sales_get_a_frame_unless_they_are_few():
    assert cells(read(sales(), availability(), frames=FRAMES[1:])) == true_cells()
    named = read(sales(), frames=[27, 3])
    assert named.by_frame.days_prior.tolist() == [27, 3]
    assert sum(means(named)) == pytest.approx(len(sales()) / len(DATES))


def test_availability_shows_the_departures_that_sold_nothing():
    some = sales().filter(pl.col("departure") != DATES[5])
    found = cells(read(some, availability()))
    assert found == {
        key: (count * (key[3] != DATES[5]), share) for key, (count, share) in true_cells().items()
    }
    assert "others may have none" in said(read(table(f"{HEADER}x;{SALE}1,")))


def test_extracts_that_overlap_are_refused():
    early, late = (
        sales().filter(it) for it in (pl.col("booking_date") <= TODAY, pl.col("booking_date") >= TODAY)
    )
    assert "more than one of" in refusal(early, late).fault
    halves = (sales().gather_every(2, offset) for offset in (0, 1))
    assert cells(read(*halves, availability())) == true_cells()


def test_a_class_that_sold_nothing_in_a_frame_has_its_departures_fare():
    rows = "2027-02-20,2027-02-01,100;2027-02-21,2027-02-01,200;2027-02-21,2027-02-20,200"
    [block] = read(table(f"departure,booking_date,fare;{rows}"), frames=[28, 7]).by_frame.blocks
    assert block.fare[0, :, 0, :2].tolist() == [[100, 200], [100, 200]]
