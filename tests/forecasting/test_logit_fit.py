import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fareadj_jax as fa


def indicators(table, column, levels):
    return {f"{column} {level}": table[column] == level for level in levels}


def test_itinerary_choice_matches_larch(public_data):
    table = pl.read_csv(public_data / "choice" / "itineraries.csv", infer_schema_length=None)
    measured = ("fare_hy", "fare_ly", "elapsed_time", "nb_cnxs")
    attributes = table.select(measured).to_dict() | indicators(table, "timeperiod", range(2, 10))
    attributes |= indicators(table, "carrier", range(2, 6)) | indicators(table, "equipment", [2])
    fit = fa.fit_logit(attributes, table["choice"], table["id_case"])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-777_770.07, abs=0.005)
    assert_allclose(
        [fit.coefficients[name] for name in measured], [-0.001175, -0.001177, -0.006087, -2.947], rtol=5e-4
    )


def test_hotel_choice(public_data):
    table = pl.read_csv(public_data / "choice" / "hotel.csv")
    attributes = indicators(table, "Room_Type", table["Room_Type"].unique().sort()[1:])
    fit = fa.fit_logit(attributes | {"price": table["Price"]}, table["Purchase"], table["Booking_ID"])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-2038.98, abs=0.005)
    assert fit.coefficients["price"] == pytest.approx(-0.01485, abs=5e-6)
    assert fit.standard_errors["price"] == pytest.approx(0.0050, abs=5e-5)


def test_two_alternatives_have_a_closed_form():
    fit = fa.fit_logit({"flexible": [1, 0]}, [30, 10], ["a", "a"])
    assert fit.coefficients["flexible"] == pytest.approx(np.log(3))
    assert fit.standard_errors["flexible"] == pytest.approx(np.sqrt(1 / 30 + 1 / 10))
    assert fit.log_likelihood == pytest.approx(30 * np.log(0.75) + 10 * np.log(0.25))


def test_the_weights_give_the_demand_models_the_true_sales(random):
    """The fourth alternative is not buying. Expected counts make the fit exact."""
    fare, buys = random.uniform(100, 600, (50, 4)) * [1, 1, 1, 0], np.tile([1, 1, 1, 0], (50, 1))
    weight = np.exp(1.5 * buys - 0.006 * fare)
    order = random.permutation(200)
    records = (fare, buys, 20 * weight / weight.sum(1, keepdims=True), np.arange(50).repeat(4))
    fares, flags, chosen, case = (part.ravel()[order] for part in records)
    fit = fa.fit_logit({"fare": fares, "buys": flags}, chosen, case)
    assert fit.coefficients == pytest.approx({"fare": -0.006, "buys": 1.5})
    offer = {"fare": fare[0, :3], "buys": [1, 1, 1]}
    assert_allclose(fa.logit_sales([[1, 1, 1]], 20, fit.weights(offer))[0], records[2][0, :3], rtol=1e-5)
    assert fa.logit_sales([[1, 1, 1]], 20, fit.weights(offer, buying=0.4)).sum() == pytest.approx(8)


@pytest.mark.parametrize(
    ("attributes", "chosen", "message"),
    [
        ({"a": [1, 0, 1, 0], "b": [0, 1, 0, 1]}, [1, 0, 0, 1], "a, b are collinear"),
        ({"a": [1, 0, 1, 0], "income": [0.1, 0.1, 7, 7]}, [1, 0, 0, 1], "never differ in income"),
        ({"a": [1, 0, 1, 0]}, [1, 0, 1, 0], "predicted perfectly by a"),
        ({"a": [1, 0, 0, 0], "b": [0, 0, 1, 0]}, [3, 2, 0, 4], "predicted perfectly by b,"),
        ({"a": [1, 0, np.nan, 0]}, [1, 0, 0, 1], r"a\[2\] is nan"),
        ({"a": list("wxyz")}, [1, 0, 0, 1], "a is not numeric"),
        ({"a": [1, 0, 1, 0]}, [1, 0, -1, 1], r"chosen\[2\] is negative"),
        ({"a": [1, 0, 1, 0]}, [0, 0, 0, 0], "nothing was chosen"),
        ({"a": [1, 0, 1]}, [1, 0, 0, 1], "3 records"),
    ],
)
def test_records_that_determine_no_model_are_refused(attributes, chosen, message):
    with pytest.raises(fa.InputError, match=message):
        fa.fit_logit(attributes, chosen, [1, 1, 2, 2])
