"""A path with no demand shares its market's, and gets the controls that its share would if written out."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from tests.airlines import TODAY, day, flights, table

PATHS = table("path,market,leg;F1,AB,F1;F2,AB,F2")
FARES = table("market,class,fare;AB,Y,400;AB,M,240;AB,L,100")
PRODUCTS = table("path,class,fare,product_demand;F1,Y,400,4;F1,M,240,2;F1,L,100,0")
SELLUP = table("path,demand,frat5,base_fare;F1,40,2,100")


def schedule(*legs, days=(30, 31), **columns):
    return pl.concat(flights(*days, leg=leg, capacity=12, **columns) for leg in legs)


def solved(*tables, method="lp"):
    return fa.optimize(fa.read_network(*tables, today=TODAY), method=method)


def halved(rows):
    half = rows.with_columns(pl.col("^(.*demand|arrivals)$").cast(float) / 2)
    return pl.concat([half, half.with_columns(path=pl.lit("F2"))])


def assert_same_controls(found, expected):
    assert_frame_equal(found.availability, expected.availability)
    assert_frame_equal(found.leg_results, expected.leg_results)


def demand(*tables):
    """Of each path and days to go, where all of it is product demand."""
    rows = solved(*tables).availability.group_by("path", "departure").agg(pl.sum("adjusted_demand"))
    return {(path, (date - TODAY).days): amount for path, date, amount in rows.iter_rows()}


def plain(**amounts):
    return pl.DataFrame({"path": list(amounts), "class": "Y", "product_demand": list(amounts.values())})


@pytest.mark.parametrize(
    ("shared", "lent"),
    [
        ([FARES], [PRODUCTS, SELLUP]),
        ([FARES], [PRODUCTS.drop("fare")]),
        ([FARES], [SELLUP]),
        ([], [PRODUCTS, SELLUP]),
        ([FARES], [table("path,arrivals,class,weight;F1,60,Y,0.2;F1,60,M,0.5;F1,60,L,1")]),
        ([FARES], [PRODUCTS.join(schedule("F1").select("departure"), how="cross"), SELLUP]),
    ],
    ids=["both", "products", "curve", "no fares table", "logit", "dated"],
)
def test_a_second_flight_gets_half(shared, lent):
    network = [schedule("F1", "F2"), PATHS, *shared]
    found = solved(*network, *lent)
    assert_same_controls(found, solved(*network, *map(halved, lent)))
    assert "No table gives demand for F2, so each shares its market's." in found.notices


def test_it_is_not_given_away():
    rows = solved(schedule("F1", "F2"), PATHS, FARES, PRODUCTS, SELLUP, method="dp").availability
    assert rows.filter(path="F2", departure=day(30))["reason"].to_list() == ["open", "open", "bid_price"]
    assert rows.filter(path="F2")["bid_price"].min() > 50


@pytest.mark.parametrize("key", ["path", "leg"])
@pytest.mark.parametrize("cabins_in_fares", [True, False])
def test_with_cabins_families_rates_and_factors(key, cabins_in_fares):
    fares = table("market,class,fare,cabin;AB,C,900,J;AB,Y,400,Y;AB,M,240,Y;AB,K,260,Y;AB,L,100,Y")
    fares = fares if cabins_in_fares else fares.drop("cabin")
    frames = table("days_prior;28;7")
    products = table(
        """path,class,cabin,family,product_demand
F1,C,J,Flex,8;F1,Y,Y,Flex,2;F1,M,Y,Flex,0;F1,K,Y,Light,0;F1,L,Y,Light,0"""
    ).join(frames, how="cross")
    sellup = table("path,cabin,family,demand,frat5,base_fare;F1,Y,Flex,6,1.6,240;F1,Y,Light,20,1.7,100")
    sellup = sellup.join(frames, how="cross")
    rates = [
        table(f"{key},cabin,days_prior,cancel_rate;F1,J,28,0.3;F1,J,7,0.2;F1,Y,28,0.1;F1,Y,7,0.05"),
        table(f"{key},no_show;F1,0.1"),
        table("path,weekday,factor;F1,Wed,1.5"),
    ]
    legs = schedule("F1", "F2", days=(9, 31), denied_cost=3000).join(table("cabin;J;Y"), how="cross")
    network = [legs, PATHS, fares, table("market,factor;AB,1.2")]
    doubled = [pl.concat([rows, rows.with_columns(pl.lit("F2").alias(rows.columns[0]))]) for rows in rates]
    found = solved(*network, products, sellup, *rates)
    assert_same_controls(found, solved(*network, halved(products), halved(sellup), *doubled))
    assert len(found.notices) == 1


def test_the_total_is_kept_on_each_date():
    paths = pl.concat([PATHS, table("path,market,leg;F3,AB,F3;G,CD,G")])
    legs = [schedule("F1", "F3", "G", days=(30, 31, 32)), schedule("F2", days=(31, 32, 33))]
    factors = pl.DataFrame({"path": ["F3", "F1"], "departure": [day(32), day(33)], "factor": [4.0, 0.5]})
    fares = table("market,class,fare;AB,Y,400;CD,Y,400")
    found = demand(*legs, paths, fares, plain(F1=24, F3=6, G=9), factors)
    expected = {
        30: {"F1": 24, "F3": 6},
        31: {"F1": 16, "F2": 10, "F3": 4},
        32: {"F1": 16, "F2": 16, "F3": 16},
    }
    expected = {
        (path, days): each for days, row in expected.items() for path, each in (row | {"G": 9}).items()
    }
    assert found == pytest.approx(expected | {("F2", 33): 12})


@pytest.mark.parametrize(
    ("known", "expected"),
    [
        ({"F1": 22}, {"F1": 10, "F2": 10, "C1": 1, "C2": 1}),
        ({"F1": 20, "C1": 2}, {"F1": 10, "F2": 10, "C1": 1, "C2": 1}),
    ],
    ids=["nonstop", "both"],
)
def test_a_path_is_likened_to_those_with_as_many_legs(known, expected):
    paths = pl.concat([PATHS, table("path,market,leg;C1,AB,A;C1,AB,B;C2,AB,A;C2,AB,C")])
    found = demand(schedule("F1", "F2", "A", "B", "C", days=[30]), paths, FARES[:1], plain(**known))
    assert found == pytest.approx({(path, 30): each for path, each in expected.items()})


def test_a_factor_or_a_written_zero_sets_the_share():
    network = [schedule("F1", "F2", days=[30]), PATHS, FARES[:1]]
    for more, share in ((table("path,factor;F2,0.5"), 10), (table("path,factor;F2,0"), 0), (plain(F2=0), 0)):
        assert demand(*network, plain(F1=30), more) == pytest.approx(
            {("F1", 30): 30 - share, ("F2", 30): share}
        )


def test_it_keeps_its_own_fares_and_classes():
    fares = table("path,class,fare;F1,Y,400;F1,M,240;F1,L,100;F2,Y,500;F2,M,300")
    network, zeros = [schedule("F1", "F2"), PATHS], pl.lit(0).alias("product_demand")
    expected = solved(*network, fares, halved(SELLUP)).availability
    unpriced = PRODUCTS.drop("fare").with_columns(zeros)
    for tables in ([fares], [fares, unpriced], [fares.with_columns(zeros)]):
        found = solved(*network, *tables, SELLUP).availability
        assert_frame_equal(found.filter(pl.col("reason") != "not_on_sale"), expected)


def test_without_dates_and_with_the_seats_in_products():
    products = PRODUCTS.with_columns(capacity=12)
    found = fa.optimize(fa.read_network(table("leg,capacity;F2,20"), PATHS, products), method="lp")
    assert found.leg_results["leg", "capacity", "demand_to_come"].rows() == [("F1", 12, 3), ("F2", 20, 3)]
