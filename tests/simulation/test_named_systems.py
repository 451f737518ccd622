"""What PassengerSim's systems need: forecasts by leg, forms of adjustment and daily controls."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
import yaml

import fareadj_jax as fa
from fareadj_jax.simulation.carriers import named
from fareadj_jax.simulation.carriers.forecasts import Records, carrier_forecast
from fareadj_jax.simulation.carriers.leg_forecasts import LegClasses
from tests.simulated import duopoly, market, one_leg, study_of
from tests.simulation.test_carriers_overbook import ARRIVALS, FARES, SEATS, one_flight

LADDER = np.array([400, 300, 200, 100])
forecast_of = jax.jit(carrier_forecast, static_argnums=0)


def parts(study):
    scenario = study.scenarios[0]
    return scenario.program.methods[0], jax.device_put(scenario.world.airlines[0])


@pytest.mark.parametrize("form", ["mr", "ki"])
def test_the_forms_of_adjustment(form):
    system = {
        "optimizer": "probp",
        "forecast": "conditional",
        "frat5": 3,
        "adjustment": 0.4,
        "q_variance": 1.5,
    }
    method, airline = parts(one_leg(LADDER, system | {"adjustment_form": form}))
    records = Records(jnp.array([0, 0, 0, 20]).reshape(1, 1, 4, 1), jnp.full((1, 1, 4, 1), 2))
    forecast = forecast_of(method, airline, records, jnp.asarray(1), jnp.array([100]))
    willing = 2 ** -((LADDER / 100 - 1) / 2)
    marginal = np.diff(willing * LADDER, prepend=0) / np.diff(willing, prepend=0)
    value = LADDER - 0.4 * 100 * 2 / np.log(2) if form == "mr" else 0.4 * marginal + 0.6 * LADDER
    np.testing.assert_allclose(forecast.value.ravel(), value, 1e-4)
    demand = 20 * np.diff(willing, prepend=0) * (value > 0)
    np.testing.assert_allclose(forecast.demand.ravel(), demand, 1e-4)
    np.testing.assert_allclose(forecast.variance.ravel(), 1.5 * demand, 1e-4)


def test_a_leg_counts_its_paths_bookings_at_their_prorated_fares():
    study = study_of(market({"Blue": "E"}))
    assert study.paths == ("Blue 1", "Blue 1+2", "Blue 2")
    legs, bookings = LegClasses(*parts(study)), jnp.array([[3.0, 1, 0], [0, 2, 5], [4, 4, 4]]) * 1e5
    np.testing.assert_allclose(legs.total(bookings[None])[0] / 1e5, [[4, 1], [2, 7], [8, 8]])
    first = 180 * 500 / 1400
    lowest = [
        [(300 + first) / 4, 180 - first],
        [first, (2 * (180 - first) + 650) / 7],
        [(100 + first) / 2, (310 - first) / 2],
    ]
    np.testing.assert_allclose(legs.as_airline(bookings).fare, np.array(lowest) * [[4], [2], [1]], 1e-4)


def test_a_forecast_by_leg_is_that_by_path_where_a_leg_is_its_one_path():
    settings = one_flight("emsrb") | {"scenarios": {"path": {"X": "by path"}, "leg": {"X": "E"}}}
    result = fa.simulate(
        settings, {"systems": {"by path": {"optimizer": "emsrb", "nesting": "class"}}}, trials=1
    )
    assert result.differences["revenue_change"][0] == 0
    by_path, by_leg = result.bookings_by_frame["forecast"].to_numpy().reshape(2, -1)
    np.testing.assert_allclose(by_leg, by_path, 1e-5)


def test_daily_prices_bring_dp_close_to_its_optimum():
    best = float(fa.solve(fa.Problem(FARES, (ARRIVALS * [16, 40])[None], seats=[SEATS])).revenue)
    result = fa.simulate(one_flight("dp"), {"scenarios": {"frame": {}, "daily": {"X": "U"}}})
    by_frame, daily = result.carriers.iter_rows(named=True)
    assert by_frame["revenue"] < 0.975 * best < daily["revenue"] < best + 3 * daily["revenue_se"]


def test_a_carrier_sells_the_same_whether_or_not_a_distant_one_optimises_daily():
    settings = duopoly()
    for part in ("legs", "fares"):
        for row in settings[part]:
            row |= {end: row[end].lower() for end in ("origin", "destination") if row["carrier"] == "Red"}
    settings["demands"] += [
        row | {end: row[end].lower() for end in ("origin", "destination")} for row in settings["demands"]
    ]
    scenarios = {"frame": {"Red": "fcfs"}, "daily": {"Red": "M"}}
    result = fa.simulate(settings, {"scenarios": scenarios, "systems": {"M": {"frat5": "curve_E"}}})
    blue, red = result.differences["revenue_change"]
    assert blue == 0 and red > 0


def test_the_tables_of_traffic_add_up():
    result = fa.simulate(duopoly())
    by_segment = result.bookings_by_segment.group_by("carrier", "days_prior", maintain_order=True).agg(
        pl.sum("bookings")
    )
    np.testing.assert_allclose(by_segment["bookings"], result.bookings_by_frame["bookings"])
    business = result.bookings_by_segment.filter(segment="business", days_prior=3)["bookings"].sum()
    assert business > 3 * result.bookings_by_segment.filter(segment="leisure", days_prior=3)["bookings"].sum()
    came = result.bookings_by_frame.filter(carrier="Red")["passengers"]
    np.testing.assert_allclose(
        came, 60 * np.array([0.15, 0.2, 0.35, 0.3]) + 84 * np.array([0.5, 0.3, 0.15, 0.05]), 0.12
    )
    loads = result.leg_loads.group_by("carrier", maintain_order=True).agg(
        pl.sum("bookings", "local_bookings")
    )
    np.testing.assert_allclose((loads["bookings"] + loads["local_bookings"]) / 2, result.carriers["bookings"])
    assert result.bookings_by_frame["displacement_cost"].null_count() == 8
    charts = fa.report(result).charts.keys()
    assert charts >= {
        "bid prices over time",
        "forecast and demand base",
        "leg load factors",
        "local and connecting",
    }


@pytest.fixture(scope="module")
def smoothing_systems():
    forecasts = ({"forecast": "smoothing", "alpha": 0.4}, {"forecast": fa.SmoothingForecaster(0.4)})
    return [parts(one_leg(LADDER, {"optimizer": "emsrb", **each}, frames=(7, 1))) for each in forecasts]


@pytest.mark.parametrize("flown", [7, 26, 61], ids=["a short history", "a full ring", "a ring that wrapped"])
def test_smoothing_in_a_system_is_the_forecaster_of_that_name(flown, smoothing_systems):
    random = np.random.default_rng(flown)
    ends = random.choice(3, (26, 2, 4, 1), p=[0.1, 0.2, 0.7]) * (np.arange(26) < flown)[:, None, None, None]
    records = Records(random.poisson(4, ends.shape) * (ends > 0), ends)
    named, own = (forecast_of(*system, records, flown, np.array([100])) for system in smoothing_systems)
    assert named.demand.min() > 0
    np.testing.assert_allclose([named.demand, named.variance], [own.demand, own.variance], 1e-3)


def test_the_headline_states_no_gain_that_is_within_its_noise():
    result = fa.simulate(duopoly(scenarios={"first": {"Blue": "naive"}, "second": {}}))
    result.carriers[2, "revenue"] = 1e6
    for error, words in ((0.05, "1.0% more than in first"), (0.5, "cannot tell"), (None, "cannot tell")):
        result.differences[0, "revenue_percent"], result.differences[0, "revenue_percent_se"] = 1.0, error
        assert words in fa.report(result)._contents.answer


def test_the_standard_curves_are_the_published_ones(public_data):
    published = yaml.safe_load((public_data / "passengersim" / "standard-frat5.yaml").read_text())[
        "frat5_curves"
    ]
    ours = {name: dict(zip(named.FRAT5_DAYS, curve, strict=True)) for name, curve in named.FRAT5.items()}
    assert ours == {name: each["curve"] for name, each in published.items()}


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"carriers": {"Blue": "M"}}, "needs one belief about sell-up"),
        ({"systems": {"P": {"forecast_by": "leg"}}}, "a forecast by leg is for emsrb"),
        ({"systems": {"U": {"bid_price_vector": False}}}, "is for probp"),
        ({"systems": {"E": {"alpha": 0.5}}}, "alpha is for smoothing"),
        ({"carriers": {"Blue": "P"}, "booking": {"no_show": 0.1}}, "not modelled with cancellations"),
    ],
)
def test_faults_are_refused(more, words):
    with pytest.raises(fa.InputError, match=words):
        study_of(duopoly(), more)
