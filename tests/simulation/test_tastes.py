"""Logit choice, decision windows and cabins, against closed forms and plain sampling."""

import numpy as np
import pytest
from scipy.special import expit, softmax

import fareadj_jax as fa
from tests.simulated import changed

WHERE = {"origin": "A", "destination": "B"}
TIMES = np.array([[7 * 60, 9 * 60], [13 * 60, 16 * 60], [23 * 60, 25 * 60]])
FARES = np.array([100.0, 110.0, 90.0])


def flights(segment):
    """Three carriers with one roomy flight each, and 400 passengers a day."""
    clock = [[f"{time // 60}:00" for time in ends] for ends in TIMES]
    return {
        "run": {"trials": 1, "departures": 250, "burn": 0},
        "passengers": {"day_cv": 0, "market_cv": 0, "own_cv": 0, "variance_ratio": 0},
        "booking": {"days_prior": [7], "classes": ["Y"]},
        "curves": {"all": [1]},
        "segments": {"all": {"curve": "all", **segment}},
        "carriers": dict.fromkeys("XYZ", "fcfs"),
        "legs": [
            WHERE | {"carrier": name, "flight": "1", "capacity": 400, "departs": departs, "arrives": arrives}
            for name, (departs, arrives) in zip("XYZ", clock, strict=True)
        ],
        "demands": [WHERE | {"segment": "all", "demand": 400, "reference_fare": 200}],
        "fares": [
            WHERE | {"carrier": name, "class": "Y", "fare": fare}
            for name, fare in zip("XYZ", FARES, strict=True)
        ],
    }


def shares(*configs):
    return fa.simulate(*configs).carriers["bookings"].to_numpy() / 400


def test_logit_shares_have_their_closed_form():
    logit = {
        "fare": -0.02,
        "no_purchase": -2.5,
        "nonstop": 0.4,
        "duration": -0.01,
        "time_of_day": [0.3, 0, 0, -0.2, 0, 0],
    }
    angle = 2 * np.pi * TIMES[:, 0] / 1440
    minutes = np.diff(TIMES)[:, 0] - 60  # as B's clock is an hour ahead
    utility = -0.02 * FARES + 0.4 - 0.01 * minutes + 0.3 * np.sin(angle) - 0.2 * np.cos(2 * angle)
    found = shares(flights({"logit": logit}), {"places": {"B": {"utc_offset": 1}}})
    np.testing.assert_allclose(found, softmax([*utility, -2.5])[:3], atol=0.005)


@pytest.mark.parametrize("cost", ["other_time", "s-curves"])
def test_decision_windows_agree_with_plain_sampling(cost):
    random, count = np.random.default_rng(0), 400_000
    by_hour = random.uniform(0, 1, 24)
    middle = 60 * (random.choice(24, count, p=by_hour / by_hour.sum()) + random.random(count))
    half = (120 + 5 * 60 * np.maximum(random.normal(1, 0.3, count), 0)) / 2
    costs = []
    for departs, arrives in TIMES:
        days = np.array([-1440, 0, 1440])[:, None] + middle
        nearest = np.take_along_axis(days, abs(days - (departs + arrives) / 2).argmin(0)[None], 0)[0]
        early, late = nearest - half - departs, arrives - nearest - half
        if cost == "other_time":
            costs.append(((early > 0) | (late > 0)) * 1.0)
        else:
            costs.append(
                (early > 0) * 60 * expit(0.02 * (early - 90)) + (late > 0) * 30 * expit(0.05 * (late - 40))
            )
    scale = 16 * np.maximum(random.normal(1, 0.3, count), 0) if cost == "other_time" else 1
    expected = np.bincount((FARES[:, None] + scale * np.array(costs)).argmin(0)) / count
    ends = {"early": [0.3, 90, 0.02], "late": [0.15, 40, 0.05]}
    segment = {"emult": 1, "tolerance": 5, "time_of_day": ["flat", "flat", "own", "flat"]}
    settings = flights(segment | ({"other_time": [6, 0.05]} if cost == "other_time" else ends))
    found = shares(settings, {"time_of_day": {"own": by_hour.tolist(), "flat": [1] * 24}})
    np.testing.assert_allclose(found, expected, atol=0.006)


def with_cabins():
    settings = flights({"emult": 1})
    leg = settings["legs"][0]
    return settings | {
        "carriers": {"X": "fcfs"},
        "booking": {"days_prior": [7], "classes": ["J", "Y"]},
        "legs": [leg | {"cabin": "front", "capacity": 150}, leg | {"cabin": "back", "capacity": 300}],
        "fares": [
            WHERE | {"class": "J", "fare": 180, "cabin": "front"},
            WHERE | {"class": "Y", "fare": 100, "cabin": "back"},
        ],
    }


def test_passengers_move_to_the_dearer_cabin_when_the_cheaper_is_full():
    result = fa.simulate(with_cabins())
    assert result.leg_loads["cabin", "bookings"].rows() == [("front", 100), ("back", 300)]
    assert result.carriers["revenue"][0] == 100 * 180 + 300 * 100
    assert result.load_factors.filter(share=0.5)["load_factor_from"].to_list() == [60, 100]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fares.0.cabin": "top"}, "no leg has the cabin top"),
        ({"legs.1.departs": "7:05"}, "has two legs 1"),
        ({"segments.all.tolerance": 2}, "needs a time_of_day"),
        ({"segments.all.time_of_day": "x", "segments.all.tolerance": 2}, "no time-of-day curve named x"),
        ({"segments.all.logit": {"fare": 0.01}}, "logit.fare: 0.01 cannot be used"),
        ({"segments.all": {"curve": "all"}}, "emult: this is missing"),
    ],
)
def test_faults_are_refused(changes, words):
    with pytest.raises(fa.InputError, match=words):
        fa.simulate(changed(with_cabins(), changes))
