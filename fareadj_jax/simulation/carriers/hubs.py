"""A seeded stand-in for PODS network D: traffic from west to east, through one hub for each carrier."""

import math
from itertools import product

import numpy as np

from fareadj_jax.simulation.carriers.settings import Fare, Faults, Hubs, Leg, MarketDemand, Settings

# Miles east and north of the middle of a country the size of the contiguous United States.
HUBS = {"H1": (0.0, 300.0), "H2": (0.0, -300.0)}
NEAREST, FURTHEST, HALF_HEIGHT = 300.0, 1300.0, 500.0
MILES_A_MINUTE, TAXI, CONNECTION = 8.0, 30, 45
FIRST_BANK, BANK_GAP = 9 * 60, 5 * 60


def with_hub_network(settings: Settings, hubs: Hubs, faults: Faults) -> Settings:
    """Fill in the legs, demands and fares. The cities depend on the seed alone, not on the carriers."""
    _check(settings, hubs, faults)
    places, size = _cities(hubs)
    west, east = ([name for name in places if name[0] == side] for side in "WE")

    def miles(origin: str, destination: str) -> float:
        return math.dist(places[origin], places[destination])

    legs, weight = [], dict[tuple[str, str], float]()
    # A spoke leg carries its own market and one for each other spoke, in the proportion of `local_share`.
    hub_size = (hubs.cities + 1) * hubs.local_share / (1 - hubs.local_share)
    unit = hubs.seats * hubs.banks / (hubs.cities + 1 + hub_size)
    for carrier, hub, other in zip(settings.carriers, HUBS, reversed(HUBS), strict=False):
        spokes = [(city, hub) for city in (*west, other)] + [(hub, city) for city in (*east, other)]
        for bank, (origin, destination) in product(range(hubs.banks), spokes):
            minutes, meet = (
                TAXI + round(miles(origin, destination) / MILES_A_MINUTE),
                FIRST_BANK + bank * BANK_GAP,
            )
            departs = meet - minutes if destination == hub else meet + CONNECTION
            legs.append(
                Leg.model_construct(
                    carrier=carrier,
                    flight=f"{origin}{destination}.{bank + 1}",
                    origin=origin,
                    destination=destination,
                    capacity=hubs.seats,
                    departs=departs,
                    arrives=departs + minutes,
                    distance=miles(origin, destination),
                )
            )
        # Each carrier brings the demand that would fill its own seats, and the markets then share it.
        own = size | {hub: hub_size, other: 1.0}
        for origin, destination in product((*west, *HUBS), (*east, *HUBS)):
            if origin != destination:
                market = (origin, destination)
                weight[market] = weight.get(market, 0.0) + unit * own[origin] * own[destination]
    demands, fares = [], []
    for (origin, destination), demand in weight.items():
        market_of = {"origin": origin, "destination": destination}
        lowest = hubs.lowest_fare[0] + hubs.lowest_fare[1] * miles(origin, destination)
        for name, segment in hubs.segments.items():
            row = {"demand": demand * segment.share, "reference_fare": lowest * segment.reference_fare}
            demands.append(MarketDemand.model_construct(None, **market_of, **row, segment=name))
        for name, multiple in zip(settings.booking.classes, hubs.fares, strict=True):
            rules = [rule for rule, classes in hubs.restrictions.items() if name in classes]
            offer = {"fare_class": name, "fare": lowest * multiple, "restrictions": rules}
            fares.append(Fare.model_construct(None, **market_of, **offer))
    return settings.model_copy(update={"legs": legs, "demands": demands, "fares": fares})


def _cities(hubs: Hubs) -> tuple[dict[str, tuple[float, float]], dict[str, float]]:
    # NumPy promises this generator's stream for all time, and promises nothing of its newer ones.
    random = np.random.RandomState(hubs.seed)
    places, size = dict(HUBS), {}
    for side, sign in (("W", -1), ("E", 1)):
        across = sign * random.uniform(NEAREST, FURTHEST, hubs.cities)
        up = random.uniform(-HALF_HEIGHT, HALF_HEIGHT, hubs.cities)
        people = random.lognormal(0, math.sqrt(math.log1p(hubs.city_cv**2)), hubs.cities)
        for k in range(hubs.cities):
            name = f"{side}{k + 1:02}"
            places[name], size[name] = (float(across[k]), float(up[k])), float(people[k] / people.mean())
    return places, size


def _check(settings: Settings, hubs: Hubs, faults: Faults) -> None:
    for name in ("legs", "paths", "demands", "fares"):
        if getattr(settings, name):
            faults.add(
                (name,), "these are given as well as hubs, which generates them", "Keep one or the other"
            )
    if len(settings.carriers) > len(HUBS):
        faults.add(("carriers",), "the generated network has two hubs", "Give one or two carriers")
    if len(hubs.fares) != len(settings.booking.classes):
        fault = f"there are {len(hubs.fares)} fares for {len(settings.booking.classes)} classes"
        faults.add(("hubs", "fares"), fault, "Give one multiple of the lowest fare for each class")
    if not settings.booking.min_connection <= CONNECTION <= settings.booking.max_connection:
        fault = f"the generated connections take {CONNECTION} minutes"
        faults.add(("booking",), fault, "Let min_connection and max_connection allow that")
    if abs(sum(segment.share for segment in hubs.segments.values()) - 1) > 1e-6:
        faults.add(("hubs", "segments"), "the shares do not add up to 1", "Change them so that they do")
    for name in hubs.segments:
        if faults.known(("hubs", "segments", name), name, settings.segments, "segment"):
            faults.known(("segments", name, "curve"), settings.segments[name].curve, settings.curves, "curve")
    for rule, classes in hubs.restrictions.items():
        for name in classes:
            faults.known(("hubs", "restrictions", rule), name, settings.booking.classes, "class")
    faults.stop_if_any()
