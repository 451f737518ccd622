"""Availability as seats, letters and lists, by day or as it changes."""

from datetime import date

import polars as pl
import pytest

from tests.io.bookings.airline import (
    DATES,
    FARES,
    FRAMES,
    availability,
    cells,
    pickup,
    read,
    refusal,
    said,
    sales,
    true_cells,
)
from tests.io.test_meaning import table

DAY = ["path", "departure", "days_prior"]
IS_OPEN = pl.col("seats") > 0
ONE = "departure,booking_date,class,fare,seats;2027-02-20,2027-02-07,Y,100,2"


def spelt(name, is_open, is_closed):
    cell = pl.when(IS_OPEN).then(pl.format(is_open, *["class"] * ("{}" in is_open)))
    cell = cell.otherwise(pl.format(is_closed, *["class"] * ("{}" in is_closed)))
    return availability().select(*DAY, "class", cell.alias(name))


def listing(name, is_open, is_closed, separator):
    rows = spelt(name, is_open, is_closed).filter(pl.col(name) != "")
    return rows.group_by(DAY).agg(pl.col(name).str.join(separator))


def changes():
    is_new = pl.col("seats").ne_missing(pl.col("seats").shift().over("path", "departure", "class"))
    return availability().filter(is_new)


TABLES = {
    "yes and no": lambda: spelt("open", "yes", "no"),
    "closed": lambda: spelt("closed", "0", "1"),
    "O and C": lambda: spelt("status", "O", "C"),
    "A and L": lambda: spelt("open", "A", "L"),
    "9+ and C": lambda: spelt("seats", "9+", "C"),
    "Y9": lambda: spelt("availability", "{}9", "{}0"),
    "displays": lambda: listing("availability", "{}7", "{}C", " "),
    "lists": lambda: listing("open", "{}", "", "|"),
    "strings": lambda: listing("open_classes", "{}", "", ""),
    "changes": changes,
    "open rows alone": lambda: availability().filter(IS_OPEN),
    "closed rows alone": lambda: availability().filter(~IS_OPEN),
    "closings alone": lambda: changes().filter(~IS_OPEN),
    "wide": lambda: (
        spelt("open", "1", "0")
        .with_columns(("open_" + pl.col("class")).alias("class"))
        .pivot("class", values="open")
    ),
}


@pytest.mark.parametrize("spelling", TABLES)
def test_every_spelling_gives_the_same_shares(spelling):
    assert cells(read(sales(), TABLES[spelling](), frames=FRAMES)) == true_cells()


@pytest.mark.parametrize("spelling", ["O and C", "A and L", "Y9", "lists"])
def test_letters_may_be_a_column_of_pickup(spelling):
    offered = TABLES[spelling]()
    rows = pickup().drop("open").join(offered, offered.columns[:-1])
    assert cells(read(rows)) == true_cells()


def test_a_column_for_each_class(tmp_path):
    availability().pivot("class", values="seats").write_csv(tmp_path / "availability.csv")
    assert cells(read(sales(), tmp_path / "availability.csv")) == true_cells()


def shares(rows, **options):
    offered = table("departure,days_prior,seats;" + ";".join(f"2027-02-20,{row}" for row in rows.split(";")))
    named = read(table(ONE), offered, frames=FRAMES, **options)
    return named.by_frame.exposure.tolist(), said(named)


def test_a_state_holds_until_the_next():
    assert shares("30,9;21,0;10,9;1,0")[0] == pytest.approx([7 / 14, 7 / 11, 2 / 4])


def test_a_class_that_sells_its_last_seat_closes():
    assert shares("28,9;14,2;3,0")[0] == pytest.approx([1, 2 / 3, 0])
    assert shares("28,9;14,3;3,0")[0] == [1, 1, 0]


def test_a_sale_in_a_closed_class_is_named():
    share, notices = shares("28,9;14,0;3,0")
    assert share == [1, 0.5, 0] and "Y of all on 2027-02-20 from day 14" in notices


def test_results_of_optimize_bring_the_fares_of_classes_that_never_sold():
    nights = [
        night.with_columns(
            fare=pl.col("class").replace_strict(FARES), adjusted_fare=1.0, reason=pl.lit("open")
        )
        for night in availability().partition_by("days_prior")
    ]
    named = read(sales().filter(pl.col("class") != "M"), *nights)
    assert cells(named) == {key: (count * (key[1] != "M"), it) for key, (count, it) in true_cells().items()}
    assert dict(named.products().select("class", "fare").rows()) == FARES
    assert "Class M was open but has no" in said(read(sales().filter(pl.col("class") != "M"), availability()))


def test_departures_with_none_are_open_or_left_out_of_a_fit_of_sell_up():
    recent = availability().filter(pl.col("departure") >= DATES[10])
    plain, fitted = (read(sales(), recent, buy_down=buy_down) for buy_down in (False, True))
    assert cells(plain)["A", "Q", 3, date(2027, 2, 3)] == (0, 1) and "count as open" in said(plain)
    assert cells(fitted) == {key: it for key, it in true_cells().items() if key[3] >= DATES[10]}


def test_availability_that_cannot_be_used_is_refused():
    assert "no row has" in refusal(sales(), availability().with_columns(pl.col("path") + "X")).fault
    assert (
        "both open and closed" in refusal(sales(), availability(), availability().with_columns(seats=0)).fault
    )
    problem = refusal(sales(), spelt("seats", "9", "maybe"))
    assert (problem.column, "'maybe'" in problem.fault) == ("seats", True)


def lowest_open():
    lowest = pl.col("class").filter(IS_OPEN).last()
    return availability().group_by(DAY, maintain_order=True).agg(lowest.alias("Lowest Open"))


def test_the_lowest_open_class_opens_those_above_it():
    is_nested = pl.col("departure").dt.day() % 6 != 2
    truth = {key: cell for key, cell in true_cells().items() if key[-1].day % 6 != 2}
    for forms in ([sales(), lowest_open()], [pickup().drop("open").join(lowest_open(), DAY)]):
        assert cells(read(*(form.filter(is_nested) for form in forms), frames=FRAMES)) == truth


def test_a_lowest_open_class_with_no_fare_is_refused():
    assert refusal(sales().drop("fare"), lowest_open()).column == "Lowest Open"
    problem = refusal(sales(), lowest_open().with_columns(pl.col("Lowest Open").replace("M", "K")))
    assert "no fare for class K" in problem.fault


def test_availability_is_not_given_to_another_market_or_lost_to_a_slip():
    by_market = availability().rename({"path": "market"})
    assert cells(read(sales(), by_market, frames=FRAMES)) == true_cells()
    one_market = by_market.filter(market="A").with_columns(market=pl.lit("OSL-BGO"))
    assert "which market a path is in" in refusal(sales(), one_market).fault
    assert refusal(sales(), availability().with_columns(pl.col("path").replace("B", "b"))).column == "path"
