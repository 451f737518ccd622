"""Cancellations, no-shows and overbooking in `simulate`, against closed forms and the dynamic program."""

import numpy as np
import pytest
from scipy.stats import binom

import fareadj_jax as fa
from fareadj_jax.simulation.carriers.world import Method
from tests.simulated import changed, market

WHERE = {"origin": "A", "destination": "B"}
FARES, SEATS, RATES = np.array([400, 150]), 30, np.array([0.2, 0.05])
ARRIVALS = np.array([[0.25, 0.8], [0.75, 0.2]])  # [frames, classes]


def one_flight(optimizer, demand=(16, 40), **booking):
    """Poisson demand for each class: business will not take Q's restriction, and leisure cannot pay Y."""
    return {
        "run": {"trials": 4, "departures": 700, "burn": 200, "window": 150, "forecast_every": 25},
        "passengers": {"day_cv": 0, "market_cv": 0, "own_cv": 0, "variance_ratio": 1},
        "booking": {"days_prior": [28, 14], "classes": ["Y", "Q"], **booking},
        "curves": {"late": [0.25, 1], "early": [0.8, 1]},
        "segments": {
            "business": {"emult": 1, "curve": "late", "restrictions": {"stay": 100}},
            "leisure": {"emult": 1, "curve": "early"},
        },
        "systems": {"own": {"optimizer": optimizer}},
        "carriers": {"X": "own"},
        "legs": [
            WHERE | {"carrier": "X", "flight": "1", "capacity": SEATS, "departs": "1:00", "arrives": "2:00"}
        ],
        "demands": [
            WHERE | {"segment": name, "demand": mean, "reference_fare": int(fare) + 1}
            for name, mean, fare in zip(("business", "leisure"), demand, FARES, strict=True)
        ],
        "fares": [
            WHERE | {"class": "Y", "fare": 400},
            WHERE | {"class": "Q", "fare": 150, "restrictions": ["stay"]},
        ],
    }


def carrier(*configs):
    return fa.simulate(*configs).carriers.row(0, named=True)


TERMS = {"cancel_rate": RATES.tolist(), "no_show": 0.1, "refund": {"Q": 0.25}}


def test_with_seats_for_all_the_refunds_and_boardings_have_closed_forms():
    result = fa.simulate(changed(one_flight("fcfs", **TERMS), {"legs.0.capacity": 200}))
    found = result.carriers.row(0, named=True)
    lasting = RATES / -np.log1p(-RATES) * [1 - RATES[1], 1] * 0.9  # for a booking made at any time in a frame
    shows = lasting @ (ARRIVALS * [16, 40])
    refunds = ([16, 40] - shows) * FARES * [1, 0.25]
    assert found["revenue"] == pytest.approx(FARES @ [16, 40] - refunds.sum(), abs=3 * found["revenue_se"])
    assert result.class_mix["refunds"].to_numpy() == pytest.approx(refunds, rel=0.03)
    assert found["load_factor"] == pytest.approx(shows.sum() / 2, abs=3 * found["load_factor_se"])
    assert found["denied_boardings"] == 0 and found["net_revenue"] == found["revenue"]


@pytest.mark.parametrize("optimizer", ["dp", "davn", "emsrb", "lp"])
def test_endless_demand_is_sold_up_to_the_critical_fractile(optimizer):
    found = carrier(one_flight(optimizer, (200, 0), no_show=0.2, denied_cost=1200))
    held = np.arange(SEATS, 2 * SEATS)
    denied = np.array([binom.expect(lambda k: np.maximum(k - SEATS, 0), (n, 0.8)) for n in held])
    net = 400 * 0.8 * held - 1200 * denied
    assert found["bookings"] == held[net.argmax()]
    assert found["revenue"] == pytest.approx(net.max(), abs=3 * found["revenue_se"])
    assert found["denied_boardings"] == pytest.approx(denied[net.argmax()], rel=0.15)
    boarded = found["load_factor"] / 100 * SEATS
    assert found["denied_per_10000"] == pytest.approx(10_000 * found["denied_boardings"] / boarded)


def test_a_carrier_comes_as_near_to_the_optimum_as_it_does_without_cancellations():
    """Both fall about 4% short, as demand must be learnt, and prices stand for one of only two frames."""
    terms = {"cancel_rate": RATES, "no_show": 0.1, "denied_cost": 900.0, "refund": np.array([1, 0.25])}
    plain = fa.Problem(FARES, (ARRIVALS * [16, 40])[None], seats=[SEATS])
    best, plain_best = (float(fa.solve(each).revenue) for each in (plain.replace(**terms), plain))
    share = carrier(one_flight("dp"))["revenue"] / plain_best
    settings = one_flight("dp", **TERMS, denied_cost=900)
    cautious = {"systems": {"cautious": {"optimizer": "dp", "overbook": False}}}
    result = fa.simulate(settings, cautious, {"scenarios": {"over": {}, "none": {"X": "cautious"}}})
    over, none = result.carriers.iter_rows(named=True)
    assert over["revenue"] == pytest.approx(share * best, abs=3 * over["revenue_se"]) and 0.95 < share < 1
    assert none["denied_boardings"] == 0 < over["denied_boardings"]
    assert none["revenue"] < 0.97 * over["revenue"]


def test_forecast_recovers_the_rates_from_the_history():
    history = fa.simulate(
        changed(one_flight("fcfs", **TERMS), {"legs.0.capacity": 200}), history=True
    ).history
    rates = fa.forecast(history).cancellations.sort("days_prior", descending=True)
    assert rates["cancel_rate"].to_numpy() == pytest.approx(RATES, rel=0.08)


@pytest.fixture
def one_width(monkeypatch):
    """Pad the tables of bookings held, so that a system has one program whether it overbooks or not."""
    holding = Method.holding

    def padded(method, legs, parts):
        needed = holding(method, legs, parts)
        assert needed.most_seats <= 72 and needed.excess_width <= 32
        return needed._replace(most_seats=72, excess_width=32)

    monkeypatch.setattr(Method, "holding", padded)


@pytest.mark.parametrize(
    "system",
    [
        {"optimizer": "emsrb", "nesting": "class"},
        {"optimizer": "davn", "forecast": "hybrid", "frat5": 2, "adjustment": 1},
        {"optimizer": "dp", "bucket_rule": "balanced", "lp": "exact"},
        {"optimizer": "lagrangian"},
    ],
    ids=lambda system: system["optimizer"],
)
def test_overbooking_pays_on_a_network(system, one_width):
    settings = market({"Blue": "over"}, systems={"over": system, "none": system | {"overbook": False}})
    terms = {"cancel_rate": [0.1, 0.05, 0.05, 0.02], "no_show": 0.12, "denied_cost": 1000}
    more = {
        "booking": terms,
        "passengers": {"multiplier": 1.8},
        "run": {"forecast_every": 10, "departures": 160},
    }
    result = fa.simulate(settings, more, {"scenarios": {"none": {"Blue": "none"}, "over": {}}})
    assert result.differences["revenue_percent"][0] > 3 * result.differences["revenue_percent_se"][0]
    assert result.carriers["denied_boardings"][0] == 0
    assert (result.leg_loads["empty_seats"] >= 0).all()


@pytest.mark.parametrize(
    ("booking", "words"),
    [
        ({"no_show": 8}, "no_show"),
        ({"cancel_rate": 0.1}, "a rate for each frame"),
        ({"cancel_rate": [0.1]}, "does not match the frames"),
        ({"no_show": 0.1, "refund": {"Z": 1}}, "no class named Z"),
        ({"no_show": 0.1, "denied_cost": 300}, "without end"),
    ],
)
def test_faults_are_refused(booking, words):
    with pytest.raises(fa.InputError, match=words):
        fa.simulate(one_flight("dp", **booking))
