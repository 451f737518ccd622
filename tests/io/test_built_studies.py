"""Each setting changes the study that is built, and PassengerSim's keys build what ours do.

A study holds all that a simulation uses, so nothing here needs to be compiled or run.
"""

import json
import tomllib

import jax
import numpy as np
import pytest

from tests.conftest import FORMAT_1
from tests.simulated import changed, study_of

# X's connections wait -1, 0, 240 and 241 minutes, on both sides of each default limit.
RIVALS = tomllib.loads("""
run = { trials = 1, departures = 20, burn = 0 }
booking = { days_prior = [21, 7], classes = ["Y", "Q"] }
curves = { early = [0.7, 1], late = [0.2, 1] }
carriers = { X = "fcfs", Z = "fcfs" }
segments.business = { emult = 2, curve = "late", restrictions = { stay = 0.9 } }
segments.leisure = { emult = 1.5, curve = "early", other_time = [30, 0.3] }
demands = [
  { origin = "A", destination = "B", segment = "business", demand = 12, reference_fare = 150 },
  { origin = "A", destination = "B", segment = "leisure", demand = 14, reference_fare = 100 },
]
fares = [
  { origin = "A", destination = "B", class = "Y", fare = 200 },
  { origin = "A", destination = "B", class = "Q", fare = 100, advance_purchase = 7, restrictions = ["stay"] },
]
""")
LEG_KEYS = ("carrier", "flight", "origin", "destination", "capacity", "departs", "arrives", "distance")
RIVALS["legs"] = [
    dict(zip(LEG_KEYS, leg, strict=True))
    for leg in (
        ("X", "1", "A", "H", 20, "07:00", "08:00", 300),
        ("X", "2", "H", "B", 9, "07:59", "09:00", 400),
        ("X", "3", "H", "B", 9, "08:00", "09:00", 400),
        ("X", "4", "H", "B", 9, "12:00", "13:00", 400),
        ("X", "5", "H", "B", 9, "12:01", "13:00", 400),
        ("X", "6", "A", "B", 9, "10:00", "12:00", 600),
        ("Z", "7", "A", "B", 12, "11:00", "13:00", 600),
    )
]
HUBS = {name: RIVALS[name] for name in ("booking", "curves", "segments")} | {
    "run": {"trials": 1, "departures": 2, "burn": 0},
    "passengers": {"multiplier": 0.1},
    "carriers": {"X": "fcfs"},
    "hubs": {
        "fares": [2, 1],
        "segments": {
            "business": {"share": 0.4, "reference_fare": 2},
            "leisure": {"share": 0.6, "reference_fare": 1},
        },
    },
}
# One carrier that forecasts and optimises.
HYBRID = tomllib.loads((FORMAT_1 / "simulation.toml").read_text(encoding="utf-8")) | {
    "scenarios": {},
    "carriers": {"X": "own"},
    "frat5": {"rising": [1.2, 3]},
    "systems": {"own": {"optimizer": "emsrb", "forecast": "hybrid", "frat5": 1.8, "adjustment": 1}},
}
STANDARD = HYBRID | {
    "systems": {"own": {"optimizer": "emsrb"}},
    "run": {},
}
# Matching needs a third fare, as it never closes the two dearest.
THREE_FARES = RIVALS | {
    "booking": {"days_prior": [21, 7], "classes": ["Y", "Q", "V"]},
    "fares": [
        {"origin": "A", "destination": "B", "class": name, "fare": fare, "carrier": carrier}
        for name, fare, carrier in (("Y", 200, None), ("Q", 100, None), ("V", 80, "X"))
    ],
    "systems": {"own": {"optimizer": "fcfs"}},
    "carriers": {"X": "own", "Z": "fcfs"},
}
STUDIES = {"rivals": RIVALS, "hubs": HUBS, "hybrid": HYBRID, "standard": STANDARD, "three fares": THREE_FARES}

X_PATHS = [{"carrier": "X", "flights": flights} for flights in (["1", "3"], ["1", "5"], ["6"])]
CHANGES = {
    "rivals": {
        "run.trials": 2,
        "run.departures": 21,
        "run.burn": 5,
        "run.seed": 1,
        "passengers.multiplier": 0.9,
        "passengers.day_cv": 0.05,
        "passengers.market_cv": 0.1,
        "passengers.segment_cv": 0.1,
        "passengers.own_cv": 0.3,
        "passengers.variance_ratio": 1,
        "passengers.time_window": 30,
        "booking.days_prior": [28, 7],
        "booking.classes": ["Q", "Y"],
        "booking.advance_purchase": False,
        "booking.min_connection": 1,
        "booking.max_connection": 239,
        "booking.cancel_rate": [0.2, 0.1],
        "booking.no_show": 0.2,
        "curves.early": {"21": 0.3, "7": 1},
        "segments.business.emult": 1.1,
        "segments.business.curve": "early",
        "segments.business.restrictions": {"stay": 0.1},
        "segments.business.connection": [50, 0],
        "segments.business.other_carrier": [0, 0.2],
        "segments.business.other_time": [50, 0],
        "legs.5.flight": "8",
        "legs.5.capacity": 2,
        "legs.5.distance": 700,
        "legs.2.departs": "07:58",
        "legs.0.arrives": "08:01",
        "paths": [*X_PATHS, {"carrier": "Z", "flights": ["7"]}],
        "demands.0.demand": 10,
        "demands.0.segment": "leisure",
        "demands.0.reference_fare": 120,
        "demands.0.curve": "early",
        "fares.0.fare": 210,
        "fares.1.carrier": "X",
        "fares.1.advance_purchase": 0,
        "fares.1.restrictions": [],
        "scenarios": {"named": {}},
    },
    "hubs": {
        "hubs.seed": 1,
        "hubs.city_cv": 0.2,
        "hubs.local_share": 0.34,
        "hubs.lowest_fare": [60, 0.06],
        "hubs.fares": [2, 1.1],
        "hubs.restrictions": {"stay": ["Q"]},
        "hubs.segments.leisure.reference_fare": 0.7,
        "hubs.segments": {
            "business": {"share": 0.5, "reference_fare": 2},
            "leisure": {"share": 0.5, "reference_fare": 1},
        },
    },
    "hybrid": {"systems.own.frat5": "rising", "systems.own.adjustment": 0.2},
    "standard": {
        "run.window": 5,
        "run.control_from": 30,
        "run.forecast_every": 7,
        "systems.own.buckets": 2,
        "systems.own.unconstrain": "average",
    },
    "three fares": {"systems.own.match_rivals": True, "systems.own.explore": 0.3},
}


# No value is our default, so a key that is dropped changes the results.
OURS = changed(
    RIVALS,
    {
        "run.seed": 5,
        "run.burn": 3,
        "passengers": {"multiplier": 0.9, "day_cv": 0.05, "market_cv": 0.15, "segment_cv": 0.12},
        "passengers.own_cv": 0.3125,
        "passengers.variance_ratio": 1.5,
        "segments.business.connection": [10, 0.1],
        "segments.business.other_carrier": [20, 0.2],
        "booking.max_connection": 239,
        "carriers": {"X": "FCFS", "Z": "FCFS"},
        "systems": {"FCFS": {"optimizer": "fcfs"}},
    },
)
THEIRS = """
scenario: rivals
db: {engine: sqlite}
outputs: {reports: [fare_class_mix]}
tags: {owner: us}
snapshot_filters: [{type: leg}]
raw_license_certificate: none
simulation_controls:
  {num_trials: 1, num_samples: 20, burn_samples: 3, random_seed: 5, demand_multiplier: 0.9,
   sys_k_factor: 0.05, mkt_k_factor: 0.15, segment_k_factor: 0.12, simple_k_factor: 0.1875,
   pax_type_k_factor: 0.25, tot_z_factor: 1.5, max_connect_time: 239, disable_ap: false,
   show_progress_bar: false, update_frequency: 5, write_raw_files: false, base_date: 2026-01-01,
   controller_time_zone: 0, prorate_revenue: true, timeframe_demand_allocation: pods, dwm_lite: false,
   tf_k_factor: 0, tf_z_factor: 1, capacity_multiplier: 1,
   connection_builder: {nonstop_leg_path_id_alignment: true}}
choice_models:
  business: {kind: pods, emult: 2, basefare_mult: 2, restrictions: {stay: 0.9}, path_quality: [10, 0.1],
             preferred_carrier: [20, 0.2]}
  leisure: {emult: 1.5, replanning: [30, 0.3]}
carriers: [{name: X, rm_system: FCFS}, {name: Z, rm_system: FCFS}]
classes: [Y, Q]
dcps: [21, 7, 0]
booking_curves: [{name: early, curve: {21: 0.7, 7: 1}}, {name: late, curve: {21: 0.2, 7: 1}}]
places:
  A: {label: Ayr, lat: 60, lon: 10, time_zone: UTC, country: GB, state: none}
  B: {lat: 63, lon: 10}
  H: {mct: 0}
legs:
  - {carrier: X, fltno: 1, orig: A, dest: H, capacity: 20, dep_time: 07:00, arr_time: 08:00, distance: 300,
     leg_id: 91, arr_day: 0, time_adjusted: true, orig_timezone: UTC, dest_timezone: UTC, tags: {a: b},
     date: &day 2026-01-01}
  - &onward {carrier: X, fltno: 2, orig: H, dest: B, capacity: 9, dep_time: 07:59, arr_time: 09:00,
             distance: 400, date: *day}
  - {<<: *onward, fltno: 3, dep_time: 08:00}
  - {<<: *onward, fltno: 4, dep_time: 12:00, arr_time: 13:00}
  - {<<: *onward, fltno: 5, dep_time: 12:01, arr_time: 13:00}
  - {<<: *onward, fltno: 6, orig: A, dep_time: 10:00, arr_time: 12:00, distance: 600}
  - {<<: *onward, carrier: Z, fltno: 7, orig: A, capacity: 12, dep_time: 11:00, arr_time: 13:00,
     distance: 600}
demands:
  - {orig: A, dest: B, segment: business, base_demand: 12, reference_price: 150, curve: late, distance: 600}
  - {orig: A, dest: B, segment: other, choice_model: leisure, base_demand: 14, reference_fare: 100,
     curve: early, distance: 600}
fares:
  - {orig: A, dest: B, booking_class: Y, price: 200, category: full}
  - {orig: A, dest: B, booking_class: Q, price: 100, advance_purchase: 7, restrictions: [stay]}
"""
PATHS = """paths:
  - {legs: [91, 3], orig: A, dest: B, path_id: 1}
  - {legs: [91, 5]}
  - {legs: [6]}
  - {legs: [7]}
"""
# Their text, what replaces it, and the same change to our settings.
VARIANTS = {
    "as it is": ("", "", {}),
    "airlines": ("carriers:", "airlines:", {}),
    "airline_pref_pods": ("preferred_carrier", "airline_pref_pods", {}),
    "restrictions as text": ("[stay]", "stay|other", {}),
    "disable_ap": ("disable_ap: false", "disable_ap: true", {"booking.advance_purchase": False}),
    "a fare's carrier": ("price: 100", "price: 100, carrier: X", {"fares.1.carrier": "X"}),
    "paths": ("demands:", f"{PATHS}demands:", {"paths": [*X_PATHS, {"carrier": "Z", "flights": ["7"]}]}),
    "arr_day": ("arr_day: 0", "arr_day: 1", {"legs.0.arrives": "32:00"}),
}


def built(*configs):
    """The study in a form that `==` compares."""
    study = study_of(*configs)
    scenarios = [
        (each.name, each.program, jax.tree.map(lambda array: np.asarray(array).tolist(), each.world))
        for each in study.scenarios
    ]
    return study.run, scenarios, study.paths, study.classes, study.days_prior.tolist(), study.refund.tolist()


@pytest.mark.parametrize(("study", "key"), [(study, key) for study in CHANGES for key in CHANGES[study]])
def test_a_setting_changes_the_study(study, key):
    plain = STUDIES[study]
    assert built(changed(plain, {key: CHANGES[study][key]})) != built(plain) == built(plain)


def test_hubs_has_the_size_asked_for():
    small = changed(HUBS, {"hubs.cities": 1, "hubs.banks": 2, "hubs.seats": 7})
    # Each bank has a leg for the city on either side, and one each way to the other hub.
    assert [leg.capacity for leg in study_of(small).legs] == [7] * 2 * 4


@pytest.mark.parametrize("variant", VARIANTS)
def test_passengersims_keys_mean_what_ours_do(tmp_path, variant):
    old, new, changes = VARIANTS[variant]
    assert old in THEIRS
    (tmp_path / "base.yaml").write_text(THEIRS.replace(old, new))
    (tmp_path / "top.yml").write_text(f"include: {json.dumps([str(tmp_path / 'base.yaml')])}")
    assert built(tmp_path / "top.yml") == built(changed(OURS, changes))


def test_passengersims_places_give_distances(tmp_path):
    (tmp_path / "base.yaml").write_text(THEIRS)
    (tmp_path / "leg.yaml").write_text("""
carriers: [{name: X, rm_system: FCFS}]
legs: [{carrier: X, fltno: 1, orig: A, dest: B, capacity: 20, dep_time: 07:00, arr_time: 09:00}]
""")
    miles_a_degree = 69.09
    study = study_of(tmp_path / "base.yaml", tmp_path / "leg.yaml")
    assert study.distance.tolist() == pytest.approx([3 * miles_a_degree], rel=1e-3)


def test_passengersims_frat5_curves_serve_a_system(tmp_path):
    (tmp_path / "curve.yaml").write_text(
        "frat5_curves: [{name: theirs, max_cap: 10, curve: {21: 1.2, 7: 3}}]"
    )
    theirs, ours = (changed(HYBRID, {"systems.own.frat5": name}) for name in ("theirs", "rising"))
    assert built(theirs, tmp_path / "curve.yaml") == built(ours)
