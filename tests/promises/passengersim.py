"""PassengerSim files that use every key that is read, and the same study in our own terms."""

from tests.promises.settings import RIVALS, X_PATHS, changed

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
SYSTEMS = {
    "FCFS": {"optimizer": "fcfs"},
    "E": {"optimizer": "emsrb", "nesting": "class", "forecast": "standard", "unconstrain": True},
    "E_NoDetruncation": {"optimizer": "emsrb", "nesting": "class", "unconstrain": False},
}
FRAT5_CURVE = "frat5_curves: [{name: theirs, max_cap: 10, curve: {21: 1.2, 7: 3}}]"
NO_DISTANCE = """
carriers: [{name: X, rm_system: FCFS}]
legs: [{carrier: X, fltno: 1, orig: A, dest: B, capacity: 20, dep_time: 07:00, arr_time: 09:00}]
"""
