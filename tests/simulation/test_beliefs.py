"""A carrier's belief in a share for each class, and its ways of unconstraining."""

import jax
import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.config.study import read_study
from fareadj_jax.simulation.carriers.forecasts import Records, carrier_forecast
from tests.reference_simulator import averaged
from tests.simulated import duopoly, market, one_leg, study_of

FARES = np.array([400.0, 300, 200, 100])
PRICE_DEMAND = np.array([2.0, 1, 5, 12])
WILLING = np.array([0.1, 0.15, 0.4, 1])
HYBRID = {"optimizer": "davn", "forecast": "hybrid", "adjustment": 1}


def products(demand=PRICE_DEMAND):
    rows = {"path": "X 1", "days_prior": 1, "class": ["C0", "C1", "C2", "C3"], "fare": FARES}
    return pl.DataFrame(rows | {"price_demand": demand}).reverse()


def forecast_of(study, bookings, ends, filled=26):
    """The value, demand and variance of each class, from arrays [departures, classes]."""
    _, _, program, world = study.scenarios[0]
    records = Records(bookings[:, None, :, None], ends[:, None, :, None])
    compiled = jax.jit(carrier_forecast, static_argnums=0)
    found = compiled(program.methods[0], world.airlines[0], records, filled, world.offers.seats)
    return [np.ravel(part) for part in found.classes()]


def only_class(lowest_open, booked):
    rung = np.tile(np.arange(4), (26, 1))
    return booked * (rung == lowest_open), 2 * (rung <= lowest_open)


def test_a_free_curve_gives_the_closed_form(tmp_path):
    products().write_csv(tmp_path / "products.csv")
    system = HYBRID | {"sellup": str(tmp_path)}
    # Revenues are 40, 45, 80 and 100, so 300 lies under the hull, and opens with 200.
    adjusted = np.array([400, 40 / 0.3, 40 / 0.3, 20 / 0.6])
    value, demand, _ = forecast_of(one_leg(FARES, system), *only_class(2, 8))
    np.testing.assert_allclose([value, demand], [adjusted, PRICE_DEMAND], 1e-5)
    value, *_ = forecast_of(one_leg(FARES, system | {"adjustment": 0.25}), *only_class(2, 0))
    np.testing.assert_allclose(value, FARES - 0.25 * (FARES - adjusted), 1e-4)
    # Those who would pay for a class that is off sale buy the next one down.
    bookings, ends = only_class(2, 8)
    value, demand, _ = forecast_of(
        one_leg(FARES, system, advance_purchase=[7, 0, 0, 7]), bookings, ends * [0, 1, 1, 0]
    )
    np.testing.assert_allclose([value, demand], [[-np.inf, 300, 140, -np.inf], [0, 3, 5, 0]], 1e-5)


def test_an_exponential_curve_is_the_same_in_either_table(tmp_path, random):
    products(np.diff([0, *0.5 ** ((FARES / 100 - 1) / 2)])).write_parquet(tmp_path / "products.parquet")
    ends = 2 * (np.arange(4) <= random.integers(-1, 4, (26, 1)))
    ends -= (ends > 0) & (random.random((26, 1)) < 0.2)
    history = random.poisson(3, ends.shape) * (ends > 0), ends
    expected = forecast_of(one_leg(FARES, HYBRID | {"frat5": 3}), *history)
    free = forecast_of(one_leg(FARES, HYBRID | {"sellup": str(tmp_path / "products.parquet")}), *history)
    np.testing.assert_allclose(free, expected, 1e-4)


@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx"])
def test_the_folder_of_an_exponential_fit_gives_its_betas(tmp_path, format):
    beta = pl.DataFrame({"path": "X 1", "days_prior": 1, "beta": [np.log(2) / 150]})
    for name, table in (("sellup", beta), ("products", products()), ("path_fit", beta.select("path"))):
        getattr(table, f"write_{format}".replace("xlsx", "excel"))(tmp_path / f"{name}.{format}")

    def airline():
        return one_leg(FARES, HYBRID | {"sellup": str(tmp_path)}).scenarios[0].world.airlines[0]

    assert airline().willing is None and airline().frat5.item() == pytest.approx(2.5)
    (tmp_path / f"sellup.{format}").unlink()
    np.testing.assert_allclose(airline().willing.ravel(), WILLING, 1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (products().with_columns(days_prior=2), "no price_demand for X 1 at days_prior 1"),
        (products().with_columns(pl.col("class").replace("C1", "Z")), "no class is named Z"),
        (products().vstack(products()[0]), "is a duplicate of row 2"),
        (products(0.0), "0 throughout"),
        (products(-PRICE_DEMAND), "is negative"),
        (products().drop("price_demand"), "price_demand"),
    ],
)
def test_a_bad_free_curve_is_refused(tmp_path, table, message):
    table.write_csv(tmp_path / "products.csv")
    with pytest.raises(fa.InputError, match=message):
        one_leg(FARES, HYBRID | {"sellup": str(tmp_path)})


def test_gaps_in_a_free_curve_are_filled_with_a_notice(tmp_path):
    ladders = {"X 1": {"Y": 1, "M": 1, "Q": 6}, "X 2": {"Y": 1, "Q": 1}, "X 1+2": {"Y": 0, "M": 0, "Q": 0}}
    rows = [
        {"path": path, "days_prior": day, "class": name, "price_demand": demand, "fare": 400}
        for path, ladder in ladders.items()
        for name, demand in ladder.items()
        for day in (42, 21, 14, 3)
    ]
    pl.DataFrame(rows).write_csv(tmp_path / "products.csv")
    read = read_study([market({"X": "own"}, systems={"own": HYBRID | {"sellup": str(tmp_path)}})], {})
    willing = read.study.scenarios[0].world.airlines[0].willing[0].T
    np.testing.assert_allclose(willing, [[0.125, 0.25, 1], [0.2, 0.3, 1], [0.5, 0.5, 1]], 1e-6)
    said = " ".join(read.notices)
    assert (
        "some frames of X 1+2," in said and "classes of X 2," in said and "other fares on X 1 and 2" in said
    )


def test_averaging_by_hand_and_in_a_hybrid_forecast():
    """Four departures have flown. The open frames' mean is 4, so 2, 6, 1 and 9 count as 2, 6, 4 and 9."""
    bookings, ends = np.zeros((2, 26, 4), int)
    bookings[:4, 3], ends[:4] = [2, 6, 1, 9], np.array([[2], [2], [1], [1]])
    assert averaged([(2, 2), (6, 2), (1, 1), (9, 1)]) == (5.25, 6.6875)
    standard = one_leg(FARES, {"optimizer": "davn", "unconstrain": "average"})
    _, demand, variance = forecast_of(standard, bookings, ends, 4)
    np.testing.assert_allclose([demand, variance], np.outer([5.25, 6.6875], [0, 0, 0, 1]), 1e-6)
    hybrid = one_leg(FARES, HYBRID | {"frat5": 2, "unconstrain": "average", "adjustment": 0})
    _, demand, variance = forecast_of(hybrid, bookings, ends, 4)
    np.testing.assert_allclose([demand, variance], np.outer([5.25, 6.6875], [1, 1, 2, 4]) / 8, 1e-5)


def test_em_is_the_default():
    stated = study_of(duopoly(), {"systems": {"em": {"unconstrain": "em"}}})
    assert stated.scenarios[0].program == study_of(duopoly()).scenarios[0].program


def test_a_cost_is_never_below_zero():
    study = study_of(duopoly(), {"segments": {"leisure": {"other_carrier": [-12, 0.1]}}})
    np.testing.assert_allclose(study.scenarios[0].world.demand.disutility[1::2, 1], [0, 1, 6], 1e-6)
