"""Small settings for the simulator's tests. Most share a shape, so that they share a compiled program."""

import copy
from itertools import pairwise
from pathlib import Path

import jax

from fareadj_jax.io.config.study import read_study
from fareadj_jax.simulation.carriers.passengers import draw_passengers
from tests.reference_simulator import Passenger, Reference

CONFIGS = Path(__file__).parent.parent / "configs"
NETWORK_D = CONFIGS / "network_d" / "network.toml"

LADDER = (("Y", 4.0, 0, []), ("M", 2.0, 3, ["Fee"]), ("Q", 1.0, 14, ["Fee", "stay"]))
LOWEST = {("A", "H"): 100, ("H", "B"): 130, ("A", "B"): 180}


def market(carriers, **more):
    """Each carrier flies A-H-B once. Their fares differ, so that no passenger meets a tie."""
    legs = [
        {"carrier": name, "flight": flight, "origin": origin, "destination": destination, "capacity": seats}
        | {"departs": f"{hour + 3 * k}:00", "arrives": f"{hour + 3 * k + 1}:00", "distance": miles}
        for k, name in enumerate(carriers)
        for flight, origin, destination, seats, hour, miles in (
            ("1", "A", "H", 30, 6, 500),
            ("2", "H", "B", 40, 8, 900),
        )
    ]
    fares = [
        {"carrier": name, "origin": origin, "destination": destination, "class": fare_class}
        | {"fare": lowest * multiple - 1.25 * k, "advance_purchase": days, "restrictions": rules}
        for k, name in enumerate(carriers)
        for (origin, destination), lowest in LOWEST.items()
        for fare_class, multiple, days, rules in LADDER
    ]
    demands = [
        {"origin": origin, "destination": destination, "segment": segment}
        | {"demand": demand * len(carriers), "reference_fare": lowest * multiple}
        for (origin, destination), lowest in LOWEST.items()
        for segment, demand, multiple in (("business", 10, 2.5), ("leisure", 14, 1))
    ]
    costs = {"connection": [5, 0.1], "other_carrier": [0, 0.1], "other_time": [10, 0.05]}
    return {
        "run": {"trials": 2, "departures": 60, "burn": 36},
        "booking": {"days_prior": [42, 21, 14, 3], "classes": ["Y", "M", "Q"]},
        "curves": {"late": [0.15, 0.35, 0.7, 1], "early": [0.5, 0.8, 0.95, 1]},
        "segments": {
            "business": {"emult": 1.6, "curve": "late", "restrictions": {"fee": 0.5, "Stay": 0.6}, **costs},
            "leisure": {"emult": 1.5, "curve": "early", "restrictions": {"fee": 0.1}, **costs},
        },
        "systems": {
            "em": {"optimizer": "emsrb", "nesting": "class"},
            "naive": {"optimizer": "emsrb", "nesting": "class", "unconstrain": False},
        },
        "carriers": carriers,
        "legs": legs,
        "demands": demands,
        "fares": fares,
    } | more


def duopoly(**more):
    return market({"Blue": "em", "Red": "naive"}, **more)


def one_leg(fares, system, seats=100, frames=(1,), advance_purchase=None):
    """The study of one carrier on one leg."""
    where, classes = {"origin": "A", "destination": "B"}, [f"C{k}" for k in range(len(fares))]
    ahead = advance_purchase or [0] * len(fares)
    settings = {
        "booking": {"days_prior": list(frames), "classes": classes},
        "curves": {"all": [1] * len(frames)},
        "segments": {"all": {"emult": 2, "curve": "all"}},
        "systems": {"own": system},
        "carriers": {"X": "own"},
        "legs": [
            where | {"carrier": "X", "flight": "1", "capacity": seats, "departs": "1:00", "arrives": "2:00"}
        ],
        "demands": [where | {"segment": "all", "demand": 1, "reference_fare": 100}],
        "fares": [
            where | {"class": name, "fare": fare, "advance_purchase": days}
            for name, fare, days in zip(classes, fares, ahead, strict=True)
        ],
    }
    return study_of(settings)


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


def study_of(*configs):
    return read_study(configs, {}).study


def reference_of(read, **options):
    settings = read.settings
    return Reference(
        settings, {name: settings.systems[own] for name, own in settings.carriers.items()}, **options
    )


def passengers_of(read):
    """Those of the first trial of a `market`, by departure and frame, as the reference takes them."""
    _, _, program, world = read.study.scenarios[0]
    draw, carriers = jax.jit(draw_passengers, static_argnums=(3, 4)), read.study.carriers
    for departure in range(read.study.run.departures):
        key = jax.random.fold_in(jax.random.key(0), departure)
        people = jax.device_get(draw(key, world.demand, world.offers, len(carriers), program.most_passengers))
        columns = (people.market, people.willing, people.disutility.T, people.carrier, people.time)
        everyone = [
            Passenger(
                list(LOWEST)[market],
                willing,
                *costs[:3],
                {"fee": costs[3], "stay": costs[4]},
                carriers[liked],
                time,
            )
            for market, willing, costs, liked, time in zip(*(part.tolist() for part in columns), strict=True)
        ]
        yield [everyone[first:end] for first, end in pairwise(people.start)]
