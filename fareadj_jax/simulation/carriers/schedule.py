"""The legs and paths that the settings describe, checked, and with their fares."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple, TypeAlias

from fareadj_jax.simulation.carriers.settings import Fare, Faults, Leg, Settings

Market: TypeAlias = tuple[str, str]
Flights: TypeAlias = dict[tuple[str, str], dict[str | None, Leg]]  # by carrier and flight, and then cabin

MOST_PATHS = 200_000
# PassengerSim's most flown over direct distance, under and from LONG_HAUL miles, and what a market with no
# path may add to it.
CIRCUITY, LONG_HAUL, LEEWAYS = (1.5, 1.3), 2000, (0, 0.25, 0.5, 0.75, 1)


class Path(NamedTuple):
    legs: tuple[Leg, ...]
    fares: list[Fare]  # by falling fare

    @property
    def carrier(self) -> str:
        return self.legs[0].carrier

    @property
    def market(self) -> Market:
        return self.legs[0].origin, self.legs[-1].destination

    @property
    def name(self) -> str:
        return self.in_cabin(f"{self.carrier} {'+'.join(leg.flight for leg in self.legs)}")

    def in_cabin(self, name: str) -> str:
        return f"{name} {self.legs[0].cabin}" if self.legs[0].cabin else name

    @property
    def minutes(self) -> int:
        """By the local clocks."""
        return self.legs[-1].arrives - self.legs[0].departs


def find_paths(settings: Settings, faults: Faults, notices: list[str]) -> list[Path]:
    """The paths that have both demand and fares, carrier by carrier."""
    legs, fares = _legs(settings, faults), _fares(settings, faults)
    faults.stop_if_any()
    wanted = {(row.origin, row.destination) for row in settings.demands}
    routes = [Path(route, []) for route in _given(settings, legs, faults)]
    if settings.booking.add_paths or not settings.paths:
        routes += _built(settings, wanted - {path.market for path in routes})
    paths, unpriced = [], []
    for path in routes:
        if path.market in wanted:
            by_class = fares.get((None, path.market), {}) | fares.get((path.carrier, path.market), {})
            ladder = [by_class[name] for name in settings.booking.classes if name in by_class]
            if ladder := [fare for fare in ladder if fare.cabin == path.legs[0].cabin]:
                paths.append(Path(path.legs, sorted(ladder, key=lambda fare: -fare.fare)))
            else:
                unpriced.append(path.name)
    if len(routes) > MOST_PATHS:
        faults.add(
            ("legs",), f"there are over {MOST_PATHS:,} paths, which is the limit", "Lower max_connection"
        )
    faults.stop_if_any()
    for carrier in settings.carriers.keys() - {path.carrier for path in paths}:
        fault = f"{carrier} has no path in a market with both demand and fares"
        faults.add(("carriers", carrier), fault, "Give it legs and fares, or remove it")
    faults.stop_if_any()
    measured = {
        (row.origin, row.destination)
        for row in settings.demands
        if row.distance and settings.legs[0].distance
    }
    unlimited = [path for path in paths if len(path.legs) > 1 and path.market not in measured]
    if settings.booking.limit_circuity and unlimited:
        notices.append(f"Circuity is not limited where distances are not known, as for {unlimited[0].name}.")
    if strays := sorted(settings.places.keys() - {end for leg in settings.legs for end in _timing(leg)[:2]}):
        notices.append(f"No leg uses the places {', '.join(strays[:9])}.")
    if unpriced:
        notices.append(f"{len(unpriced):,} paths have no fares and are not sold, such as {unpriced[0]}.")
    if unserved := sorted(wanted - {path.market for path in paths}):
        notices.append(
            f"{len(unserved):,} markets have demand and nothing to buy, such as {'-'.join(unserved[0])}."
        )
    order = list(settings.carriers)
    return sorted(paths, key=lambda path: order.index(path.carrier))


def _legs(settings: Settings, faults: Faults) -> Flights:
    legs: Flights = {}
    for k, leg in enumerate(settings.legs):
        faults.known(("legs", k, "carrier"), leg.carrier, settings.carriers, "carrier")
        cabins = legs.setdefault((leg.carrier, leg.flight), {})
        if leg.cabin in cabins or any(_timing(other) != _timing(leg) for other in cabins.values()):
            faults.add(
                ("legs", k), f"{leg.carrier} has two legs {leg.flight}", "Give each leg its own number"
            )
        if leg.origin == leg.destination:
            faults.add(("legs", k), f"the leg starts and ends at {leg.origin}", "Correct one of them")
        for name in ("distance", "cabin"):
            if (getattr(leg, name) is None) != (getattr(settings.legs[0], name) is None):
                faults.add(
                    ("legs", k), f"some legs have a {name} and some have none", "Give it for all or none"
                )
        cabins[leg.cabin] = leg
    for name in ("legs", "demands", "fares"):
        if not getattr(settings, name):
            faults.add((name,), "there are none", "List them, or generate a network with hubs")
    return legs


def _timing(leg: Leg) -> tuple[str, str, int, int]:
    return leg.origin, leg.destination, leg.departs, leg.arrives


def _fares(settings: Settings, faults: Faults) -> dict[tuple[str | None, Market], dict[str, Fare]]:
    fares: dict[tuple[str | None, Market], dict[str, Fare]] = defaultdict(dict)
    cabins = {leg.cabin for leg in settings.legs}
    for k, fare in enumerate(settings.fares):
        if cabins and fare.cabin not in cabins:
            fault = (
                f"no leg has the cabin {fare.cabin}" if fare.cabin else "the fare has no cabin, and legs do"
            )
            faults.add(("fares", k), fault, "Give legs and fares the same cabins")
        faults.known(("fares", k, "class"), fare.fare_class, settings.booking.classes, "class")
        if fare.carrier is not None:
            faults.known(("fares", k, "carrier"), fare.carrier, settings.carriers, "carrier")
        ladder = fares[fare.carrier, (fare.origin, fare.destination)]
        if fare.fare_class in ladder:
            fault = f"class {fare.fare_class} has two fares in {fare.origin}-{fare.destination}"
            faults.add(("fares", k), fault, "Keep one, or give the other a class of its own")
        ladder[fare.fare_class] = fare
    return fares


def _given(settings: Settings, legs: Flights, faults: Faults) -> Iterator[tuple[Leg, ...]]:
    """Once for each cabin that all the legs have."""
    seen = set()
    for k, path in enumerate(settings.paths):
        keys = tuple((path.carrier, flight) for flight in path.flights)
        if missing := [flight for _, flight in keys if (path.carrier, flight) not in legs]:
            faults.add(("paths", k), f"{path.carrier} has no leg {missing[0]}", "Name one of its flights")
            continue
        flown = (next(iter(legs[key].values())) for key in keys)
        if any(one.destination != other.origin for one, other in pairwise(flown)):
            faults.add(("paths", k), "the legs do not join up", "List them in the order flown")
        elif keys in seen or len(set(keys)) < len(keys):
            faults.add(("paths", k), "the path, or a leg in it, is listed twice", "Keep one")
        else:
            seen.add(keys)
            shared = (cabin for cabin in legs[keys[0]] if all(cabin in legs[key] for key in keys))
            yield from (tuple(legs[key][cabin] for key in keys) for cabin in shared)


def _built(settings: Settings, markets: set[Market]) -> list[Path]:
    found = (path for route in _routes(settings) if (path := Path(route, [])).market in markets)
    paths = list(islice(found, MOST_PATHS + 1))
    if len(paths) > MOST_PATHS or not settings.booking.limit_circuity:
        return paths
    direct = {(row.origin, row.destination): row.distance for row in settings.demands if row.distance}

    def leeway(path: Path) -> float:
        """The least that lets it through."""
        flown, distance = sum(leg.distance or 0 for leg in path.legs), direct.get(path.market)
        excess = flown / distance - CIRCUITY[distance >= LONG_HAUL] if distance and len(path.legs) > 1 else 0
        return next((each for each in LEEWAYS if each >= excess), math.inf)

    allowed: dict[Market, float] = {}
    for path in paths:
        allowed[path.market] = min(allowed.get(path.market, LEEWAYS[-1]), leeway(path))
    return [path for path in paths if leeway(path) <= allowed[path.market]]


def _routes(settings: Settings) -> Iterator[tuple[Leg, ...]]:
    """Each leg, and each connection of two legs in one cabin of one carrier."""
    leaving, booking = defaultdict(list), settings.booking
    for leg in settings.legs:
        leaving[leg.carrier, leg.cabin, leg.origin].append(leg)
    for leg in settings.legs:
        yield (leg,)
        hub = settings.places.get(leg.destination, booking)
        least = booking.min_connection if hub.min_connection is None else hub.min_connection
        most = booking.max_connection if hub.max_connection is None else hub.max_connection
        for onward in leaving[leg.carrier, leg.cabin, leg.destination]:
            if least <= onward.departs - leg.arrives <= most:
                yield leg, onward
