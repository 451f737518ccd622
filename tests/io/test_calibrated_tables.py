"""The tables that `calibrate` writes are read whole, with their families, beside the filed fares."""

import polars as pl
import pytest

import fareadj_jax as fa
from tests.airlines import TODAY, flights, table
from tests.io.test_reading import problems

FARES = table("market,class,fare,family;A,Y,400,Flex;A,M,220,Flex;A,K,260,Light;A,L,100,Light")
PRODUCTS = table(
    """path,class,days_prior,fare,family,product_demand,price_demand,evidence
A,Y,28,400,Flex,1,0,0.5;A,M,28,220,Flex,0,0,0.5;A,K,28,260,Light,0,0,0.9;A,L,28,100,Light,0,0,0.9
A,Y,7,400,Flex,1,0,0;A,M,7,220,Flex,0,0,0;A,K,7,260,Light,0,4,1;A,L,7,100,Light,0,12,1"""
)
SELLUP = table(
    """path,family,days_prior,demand,frat5,base_fare,evidence,fitted_demand,fitted_beta,fitted_frat5
A,Flex,28,10,1.5,220,0.5,9,0.003,2;A,Light,28,40,1.5,100,0.9,40,0,inf
A,Flex,7,10,1.5,220,0,9,0.003,2;A,Light,7,0,1.5,100,1,16,0.01,1.7"""
)


def adjusted(*tables):
    network = fa.read_network(flights(30), *tables, today=TODAY)
    fares = fa.optimize(network, method="lp").adjusted_fares
    return {(name, day): fare for name, day, fare in fares["class", "days_prior", "adjusted_fare"].rows()}


def test_evidence_and_the_plain_estimate_get_no_notice():
    assert fa.read_network(flights(30), PRODUCTS, SELLUP, FARES).notices == ()
    assert fa.read_network(flights(30), PRODUCTS.with_columns(sd=2), SELLUP).notices == ()


@pytest.mark.parametrize(("old", "notices"), [("400", 0), ("260", 1)])
def test_only_tabulated_demand_cannot_answer_to_a_new_fare(old, notices):
    fares = FARES.with_columns(pl.col("fare").replace(old, "300"))
    said = fa.read_network(flights(30), PRODUCTS, SELLUP, fares).notices
    assert ["class K of A is tabulated" in notice for notice in said] == [True] * notices


@pytest.mark.parametrize(
    ("products", "fares"),
    [
        (PRODUCTS, FARES),
        (PRODUCTS, FARES.drop("family")),
        (PRODUCTS.drop("family", "price_demand"), FARES),
    ],
    ids=["both", "products", "fares"],
)
def test_each_family_is_a_ladder_whichever_table_names_it(products, fares):
    found = adjusted(products, SELLUP, fares)
    # K heads its own ladder. At a FRAT5 of 1.5, a share of 2 ** -3.2 of those who pay 100 would pay 260.
    share = 2**-3.2
    assert found["K", 28] == pytest.approx(260)
    assert found["L", 28] == pytest.approx((100 - 260 * share) / (1 - share))


@pytest.mark.parametrize(
    "demand",
    [
        [PRODUCTS.drop("family")],
        [PRODUCTS.drop("family", "price_demand"), SELLUP.filter(family="Light").drop("family")],
        [SELLUP.filter(family="Light").drop("family")],
    ],
    ids=["tabulated", "curve", "no products"],
)
def test_one_ladder_of_demand_over_two_filed_families_is_refused(demand):
    assert "give the fares table to calibrate" in problems(flights(30), *demand, FARES)[0].remedy


def test_a_newly_filed_family_stands_outside_the_old_ladder():
    light = [each.filter(family="Light") for each in (PRODUCTS, SELLUP)]
    expected = adjusted(*light)
    for demand in (light, [each.drop("family") for each in light]):
        found = adjusted(*demand, FARES)
        assert {key: found[key] for key in expected} == pytest.approx(expected)
