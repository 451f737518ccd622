"""Schedules, fares and factors mean what the manual says, and what does not fit is named."""

from datetime import datetime

import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.tables.dated.factors import weekdays_in
from tests.airlines import DEMAND, TODAY, day, flights, mixed_airline, table
from tests.io.test_reading import problems

ONE_CLASS = table("path,class,fare,demand;A,Y,100,1")
TWO_LEGS = pl.concat([flights(1, 2, 3), flights(1, 3, leg="B")])


def solved(*sources, **options):
    return fa.optimize(fa.read_network(*map(_frame, sources), **options), method="lp")


def _frame(source):
    return table(source) if isinstance(source, str) else source


def refusal(*sources):
    return problems(*map(_frame, sources))[0]


def sales(*sources, **options):
    """With seats to spare, the LP sells all the demand."""
    return solved(*sources, **options).allocation["seats"].to_list()


def said(controls):
    return "\n".join(controls.notices)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Dep Date", ["02/03/2027", "21/03/2027"]),
        ("Date", ["2MAR27", "21MAR27"]),
        ("Flt Date", [20270302, 20270321]),
        ("departure", [46448, 46467]),
        ("Departure", ["2027-03-02T23:30:00-05:00", "2027-03-21 06:15"]),
        ("departure_time", [datetime(2027, 3, 2, 8), datetime(2027, 3, 21)]),
    ],
)
def test_dates_as_people_write_them(heading, cells):
    legs = pl.DataFrame({"Flight": "A", heading: cells, "Seats": 9})
    assert solved(legs, ONE_CLASS).leg_results["departure"].to_list() == [day(1), day(20)]


def test_a_time_of_day_is_no_date():
    legs = "leg,Departure,Date,capacity;A,08:30,2027-03-02,9;A,09:10,2027-03-03,9"
    assert len(solved(legs, ONE_CLASS).leg_results) == 2
    assert "several departures" in refusal(legs.replace("03-03", "03-02"), ONE_CLASS).fault
    assert "departure" not in solved("leg,Departure,capacity;A,08:30,9", ONE_CLASS).leg_results.columns


def test_the_order_of_a_date_is_not_guessed():
    legs = "leg,departure,capacity;A,02/03/2027,9"
    assert "--dates" in refusal(legs, ONE_CLASS).remedy
    assert solved(legs, ONE_CLASS, dates="dmy").leg_results["departure"][0] == day(1)


@pytest.mark.parametrize(
    ("legs", "today", "words"),
    [
        (flights(1), "soon", "Write it as"),
        (flights(1), "2027-04-01", "every departure is before today"),
        (table("leg,capacity;A,1"), TODAY, "no leg has a departure"),
    ],
)
def test_a_today_that_cannot_be_used(legs, today, words):
    with pytest.raises(fa.InputError, match=words):
        solved(legs, ONE_CLASS, today=today)


def test_rows_with_no_departure_hold_where_a_date_has_none():
    products = "path,departure,class,fare,demand;A,,Y,100,1;A,,Q,50,2;A,2027-03-03,Y,100,7"
    controls = solved(flights(1, 2, 3), products)
    assert controls.allocation["seats"].to_list() == [1, 2, 7, 1, 2]
    assert controls.adjusted_fares["departure"].to_list() == [None, None, day(2)]
    assert "class Q has no demand then" in said(controls)
    legs = "leg,departure,capacity;A,,5;A,2027-03-03,8;B,2027-03-02,1"
    assert solved(legs, ONE_CLASS).leg_results["seats_left"].to_list() == [5, 1, 8]


def test_factors_multiply():
    paths, products = "path,market,leg;A,M,A;B,M,B", "path,class,fare,demand;A,Y,100,1;B,Y,100,1"
    factors = (
        "path,market,departure,weekday,factor;,,,,2;A,,,Tue,3;,M,2027-03-04,,5;A,,,tuesday,0.5;"
        "Z,,,,9;B,,2027-03-03,,9"
    )
    controls = solved(TWO_LEGS, paths, products, factors)
    assert controls.allocation["seats"].to_list() == [3, 2, 2, 10, 10]
    assert "row 5: left out the factors rows of Z" in said(controls)
    assert "row 6: the factor is for a date or a cabin that is not sold" in said(controls)


def test_a_factor_for_a_cabin():
    products = "leg,cabin,capacity,class,fare,demand;A,J,9,C,900,1;A,Y,9,Y,100,1"
    assert sales(products, "cabin,factor;j,3") == [3, 1]


def test_an_undated_network_takes_only_undated_factors():
    controls = solved("leg,capacity;A,9", ONE_CLASS, "path,weekday,factor;A,Mon,5;A,,2")
    assert controls.allocation.rows() == [("A", "Y", 0, 2)]
    assert "the legs have no dates" in said(controls)


@pytest.mark.parametrize(
    ("cell", "days"),
    [
        *(("Thurs.", [4]), ("SAT, sun", [6, 7]), ("Fri - Mon", [1, 5, 6, 7]), ("weekends", [6, 7])),
        *(("7", [7]), ("1.3.5..", [1, 3, 5]), ("Mo to We", [1, 2, 3]), ("T", []), ("8", []), ("Mon-", [])),
    ],
)
def test_weekdays(cell, days):
    assert weekdays_in(cell) == days


def test_a_numbered_weekday_is_explained():
    controls = solved(flights(0, 6), ONE_CLASS, "DOW,factor;1,2;7,3")
    assert controls.allocation["seats"].to_list() == [2, 3] and "1 as Monday" in said(controls)


def test_a_curve_answers_to_a_filed_fare():
    for sellup in ("path,demand,frat5,base_fare;A,8,2,100", "path,demand,frat5;A,8,2"):
        assert sales(
            flights(1), "path,class,fare;A,Y,100", sellup, "market,class,fare;A,Y,200"
        ) == pytest.approx([4])


def test_the_most_particular_fare_holds():
    paths, products = "path,OD,leg;A,M,A;B,M,B", "path,class,demand;A,Y,1;A,Q,1;B,Y,1;B,Q,1"
    fares = "path,market,departure,class,fare;,M,,Y,100;,M,,Q,10;B,,,Y,200;,M,2027-03-04,Y,300"
    rows = solved(TWO_LEGS, paths, products, fares).adjusted_fares.select("path", "departure", "fare")
    assert rows.filter(pl.col("fare") > 10).rows() == [
        ("A", None, 100),
        ("A", day(3), 300),
        ("B", None, 200),
        ("B", day(3), 300),
    ]
    assert len(rows) == 8


def test_fares_are_known_by_their_file_or_by_what_they_price(tmp_path):
    for products in (ONE_CLASS, ONE_CLASS.drop("fare")):
        assert solved(flights(1), products, "path,class,fare;A,Y,250").upper_bound == 250
    table("leg,capacity,class,fare,demand;A,5,Y,70,1").write_csv(tmp_path / "fares.csv")
    assert solved(tmp_path / "fares.csv").upper_bound == 70


def test_an_advance_purchase_cuts_a_frame_by_its_days():
    fares = "path,class,fare,advance_purchase;A,Y,400,;A,Q,150,21"
    controls = solved(flights(20, 21, 28, capacity=200), DEMAND, fares, today=TODAY)
    cheap = controls.allocation.filter(pl.col("class") == "Q")
    assert cheap["seats"].to_list() == pytest.approx([50 / 14, 50 * 8 / 14])
    assert controls.allocation.filter(departure=day(28))["seats"].sum() == pytest.approx(30 + 50 * 8 / 14)
    assert controls.availability.filter(pl.col("class") == "Q")["seats"].to_list() == [0, 200, 200]


@pytest.mark.parametrize("name", ["Y", "M", "Q"])
def test_a_class_past_its_advance_purchase_is_as_one_with_no_row(name):
    airline = mixed_airline([20])
    is_off = (pl.col("class") == name) & (pl.col("days_prior") < 15)
    ruled = airline["products"].with_columns(advance_purchase=15 * (pl.col("class") == name))
    cheaper = pl.col("class") == {"Y": "M", "M": "Q", "Q": ""}[name]
    handed_down = (pl.col("price_demand") * is_off).sum().over("path", "days_prior") * cheaper
    removed = airline["products"].with_columns(pl.col("price_demand") + handed_down).filter(~is_off)
    found, wanted = (solved(*(airline | {"products": each}).values()) for each in (ruled, removed))
    assert found.upper_bound == pytest.approx(wanted.upper_bound)
    assert found.frontier.drop("departure").rows() == [
        pytest.approx(row) for row in wanted.frontier.drop("departure").rows()
    ]


def test_a_path_with_nothing_left_on_sale_is_closed():
    fares = "path,class,fare,advance_purchase;A,Y,400,4;A,Q,150,15"
    controls = solved(flights(2, 10), DEMAND, fares, today=TODAY)
    assert controls.availability["seats"].to_list() == [0, 0, 100, 0] and len(controls.leg_results) == 2


def test_the_cabin_of_a_class_may_come_from_its_fare():
    legs, fares = "leg,cabin,capacity;A,J,2;A,Y,5", "path,cabin,class,fare;A,J,C,900;A,Y,Y,100"
    controls = solved(legs, "path,class,demand;A,C,9;A,Y,9", fares)
    assert controls.allocation.select("cabin", "seats").rows() == [("J", 2), ("Y", 5)]


def test_a_fare_with_no_demand_and_demand_with_no_fare():
    controls = solved(
        flights(1), "path,class,fare,demand;A,Y,100,1;A,Q,50,1", "market,class,fare;A,Y,120;A,M,80"
    )
    assert controls.availability.select("class", "seats").rows() == [("Y", 100), ("M", 100), ("Q", 0)]
    for words in (
        "row 2: class Q of A has no fare",
        "row 2: no table gives demand for class M",
        "cannot answer",
    ):
        assert words in said(controls)


def test_a_path_is_not_sold_when_a_leg_does_not_fly():
    controls = solved(TWO_LEGS, "path,leg;AB,A;AB,B", "path,class,fare,demand;AB,Y,100,1;Old,Y,1,1")
    assert controls.availability["departure"].to_list() == [day(1), day(3)]
    assert "data frame 2, row 2: AB is not sold on 2027-03-03, as its leg B does not fly" in said(controls)
    assert "row 2: left out the products rows of Old" in said(controls)


def test_a_cabin_that_a_leg_lacks_on_one_date():
    legs = flights(1, 1, 2, cabin=["J", "Y", "Y"])
    controls = solved(legs, "path,cabin,class,fare,demand;A,Y,Y,100,1;A,J,C,900,1")
    assert controls.upper_bound == 1100
    assert "row 2: cabin J of A is not sold" in said(controls) and "on 2027-03-03" in said(controls)


def test_legs_that_each_fly_once_connect_by_name():
    legs = pl.concat([flights(1), flights(2, leg="B")])
    controls = solved(legs, "path,leg;AB,A;AB,B", "path,class,fare,demand;AB,Y,100,1")
    assert controls.upper_bound == 100 and "connect across dates" in said(controls)


@pytest.mark.parametrize("offsets", ["Day Offset 2,Day Offset 3", "leg2_day_offset,leg3_day_offset"])
def test_each_later_leg_has_its_offset(offsets):
    paths = f"path,Leg 1,Leg 2,Leg 3,{offsets};AAA,A,A,A,1,3"
    controls = solved(flights(1, 2, 3, 4), paths, "path,class,fare,demand;AAA,Y,100,500")
    assert controls.availability["departure"].to_list() == [day(1)]


CABINS = flights(1, 1, cabin=["J", "Y"])


@pytest.mark.parametrize(
    ("sources", "row", "column", "words"),
    [
        ((flights(1, 1), ONE_CLASS), 2, "leg", "A 2027-03-02 is a duplicate"),
        (("leg,departure,capacity;A,2027-03-02,1;A,2027-02-30,1", ONE_CLASS), 2, "departure", "not a date"),
        ((flights(1, 1, cabin=["J", None]), ONE_CLASS), 2, "cabin", "has cabins on other rows"),
        ((CABINS, ONE_CLASS), 1, "cabin", "nothing says which"),
        ((CABINS, "path,cabin,class,fare,demand;A,Eco,Y,1,1"), 1, "cabin", "no leg has the cabin Eco"),
        ((flights(1), "path,cabin,class,fare,demand;A,J,C,1,1;A,Y,Y,1,1"), 1, "cabin", "has no cabins"),
        ((CABINS, "path,cabin,class,fare;A,J,C,9;A,Y,Y,1", "path,demand,beta;A,1,1"), 1, "cabin", "several"),
        (
            (CABINS, "path,cabin,class,fare;A,J,C,9;A,Y,Y,1", "path,arrivals,class,weight;A,1,C,1;A,1,Y,1"),
            *(2, "class", "several cabins"),
        ),
        ((flights(1), "path,class,demand;A,Y,1;A,Q,1", "market,class,fare;A,Y,1"), 2, "class", "has no fare"),
        ((TWO_LEGS, ONE_CLASS, "path,demand,beta;B,1,1"), 1, "path", "demand but no fares"),
        ((flights(1), ONE_CLASS, "market,class,fare;A,y,1"), 1, "class", "though there is 'Y'"),
        ((flights(1), ONE_CLASS, "market,class,fare;a,Y,1"), 1, "market", "though there is 'A'"),
        ((flights(1), ONE_CLASS, "market,class,fare;A,Y,1;A,Y,2"), 2, "class", "duplicate of row 1"),
        ((flights(1), ONE_CLASS, "market,class,fare,AP;A,Y,1,7"), 1, "AP", "no days_prior"),
        (
            (flights(1), ONE_CLASS, "market,class,fare,Valid To;A,Y,1,2020-01-01"),
            None,
            "Valid To",
            "cannot use",
        ),
        (
            (flights(1), ONE_CLASS, "market,class,fare,advance_purchse;A,Y,1,3"),
            None,
            "advance_purchse",
            "looks",
        ),
        ((flights(1, 2), "path,leg,departure;A,A,2027-03-02", ONE_CLASS), None, "departure", "list it once"),
        ((flights(1, 2), "path,DOW,class,fare,demand;A,Mon,Y,1,1"), None, "DOW", "in a factors table"),
        ((flights(1), ONE_CLASS, "path,class,factor;A,Y,2"), None, "class", "cannot use"),
        ((flights(1), ONE_CLASS, "origin,factor;OSL,2"), None, "origin", "cannot use"),
        ((flights(1), ONE_CLASS, "weekday,factor;1,2;0,2"), 2, "weekday", "Sunday in others"),
        ((flights(1), ONE_CLASS, "departure,weekday,factor;2027-03-02,Mon,2"), 1, "weekday", "does not fall"),
        ((flights(1), ONE_CLASS, "path,factor;A,1e6"), None, None, "A 2027-03-02 expects 1000000 requests"),
        ((TWO_LEGS, "path,leg,day_offset;A,A,1;A,B,1", ONE_CLASS), 1, "day_offset", "of 0"),
        ((TWO_LEGS, "path,Leg 1,Leg 2,Leg 3,day_offset;A,A,B,A,1", ONE_CLASS), 1, "day_offset", "Offset 3"),
        (
            (flights(1), "path,class,fare,days_prior,demand_to_come;A,Y,1,9,3;A,Y,1,2,4"),
            *(1, "demand_to_come", "less than is still to come"),
        ),
    ],
)
def test_a_fault_has_its_place(sources, row, column, words):
    problem = refusal(*sources)
    assert words in str(problem)
    assert (problem.row, problem.column) == (row, column)


def test_distances_are_read_where_every_leg_has_one():
    products = table("path,class,fare,demand;A,Y,1,1;B,Y,1,1")
    assert fa.read_network(
        table("leg,capacity,Distance (km);B,1,700;A,1,300"), products
    ).distance.tolist() == [300, 700]
    for cell in ("", "far"):
        network = fa.read_network(table(f"leg,capacity,distance;B,1,{cell};A,1,300"), products)
        assert network.distance is None and "Distances are not used" in said(network)


def forecast_of(*paths):
    days = pl.DataFrame({"departure": [day(-k) for k in range(1, 15)], "days_prior": 7, "bookings": 4})
    history = pl.DataFrame({"path": paths, "class": "Y", "fare": 100, "cabin": "Y"}).join(days, how="cross")
    return fa.forecast(history, today=TODAY)


def test_a_forecasts_spare_factors_pass_quietly_and_an_analysts_do_not(tmp_path):
    made = forecast_of("A")
    made.write(tmp_path)
    assert "factor is for" not in said(solved(flights(1, 3), tmp_path))
    assert "factor is for" not in said(solved(flights(1, 3), made.products, made.factors))
    slip = made.factors.drop_nulls("departure")[2:3]
    for factors in ([made.factors, slip], [pl.concat([made.factors, slip])]):
        notices = said(solved(flights(1, 3), made.products, *factors))
        assert "factor is for" in notices and "more row" not in notices
    assert "factor is for" in said(solved(flights(400), made.products, made.factors))


def test_a_dropped_path_gets_one_notice_and_its_factors_do_not_pass_to_its_market():
    made = forecast_of("A", "M")
    factors = made.factors.with_columns(factor=pl.when(path="M").then(3.0).otherwise(1.0))
    controls = solved(flights(8), "path,market,leg;A,M,A", made.products, factors)
    assert controls.allocation["seats"].to_list() == pytest.approx([4])
    assert said(controls).count("left out the") == 1
