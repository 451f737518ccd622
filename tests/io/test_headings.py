"""A network's columns are found under each of their other headings."""

import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.parsing.headings import SPELLINGS

# Every column bears on the results.
TABLE = pl.read_csv(b"""leg,capacity,sold,days_prior,class,family,fare,demand,structure,sd
A,9,2,21,Y,flex,400,2,undifferentiated,0.5
A,9,2,21,M,basic,300,3,undifferentiated,2.5
A,9,2,21,Q,basic,200,4,undifferentiated,1
A,9,2,7,Y,flex,420,1,differentiated,0.5
""")
WITH_UNITS = {
    "fare": ["Fare (EUR)", "fare_usd", "Price [$]"],
    "capacity": ["Capacity (seats)"],
    "demand": ["Demand (pax)", "Demand in passengers"],
    "days_prior": ["Days Prior (days)"],
}


def results(table):
    controls = fa.optimize(fa.read_network(table), method="emsrb")
    return controls.adjusted_fares.rows(), controls.booking_limits.rows()


@pytest.mark.parametrize("column", TABLE.columns)
def test_other_headings_give_the_same_results(column):
    shouted, expected = column.replace("_", " ").upper(), results(TABLE)
    for heading in (shouted, *SPELLINGS.get(column, "").split(), *WITH_UNITS.get(column, ())):
        assert results(TABLE.rename({column: heading})) == expected, heading
