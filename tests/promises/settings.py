"""Simulation settings in which every key bears on the results, and another value for each key."""

import copy
import tomllib

import fareadj_jax as fa
from tests.promises.inputs import SIMULATION
from tests.promises.shell import contents, tables_of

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
# One carrier that forecasts and optimises. It has the stored simulation's shapes, which compile once.
HYBRID = tomllib.loads(SIMULATION.read_text(encoding="utf-8")) | {
    "scenarios": {},
    "carriers": {"X": "own"},
    "frat5": {"rising": [1.2, 3]},
    "systems": {"own": {"optimizer": "emsrb", "forecast": "hybrid", "frat5": 1.8, "adjustment": 1}},
}
# Some prefer Y to a restricted fare, or a standard forecast would never protect a seat.
STANDARD = HYBRID | {
    "systems": {"own": {"optimizer": "emsrb"}},
    "segments": {"all": {"emult": 4, "curve": "even", "restrictions": {"change_fee": 1.4}}},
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


def changed(settings, changes):
    """A copy with new values at places such as `legs.0.capacity`."""
    settings = copy.deepcopy(settings)
    for place, value in changes.items():
        *sections, key = place.split(".")
        parent = settings
        for section in sections:
            parent = parent[int(section)] if isinstance(parent, list) else parent.setdefault(section, {})
        parent[key] = value
    return settings


def spelt_out(settings, defaults):
    """A copy that states each default, given by places such as `legs.*.distance`, where it was silent."""
    settings = copy.deepcopy(settings)
    for place, default in defaults.items():
        _state(settings, place.split("."), default)
    return settings


def _state(section, keys, default):
    key, *rest = keys
    if not rest:
        section.setdefault(key, default)
    elif key == "*":
        for member in section.values() if isinstance(section, dict) else section:
            _state(member, rest, default)
    elif key in ("run", "passengers") or section.get(key):
        _state(section.setdefault(key, {}), rest, default)


def simulated(*configs):
    return contents(tables_of(fa.simulate(*configs)))
