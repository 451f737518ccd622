"""The legs and paths that the settings describe, checked, and with their fares."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from fareadj_jax.simulation.carriers.settings import Fare, Faults, Leg, Settings

Market: TypeAlias = tuple[str, str]

MOST_PATHS = 200_000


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
        return f"{self.carrier} {'+'.join(leg.flight for leg in self.legs)}"


def find_paths(settings: Settings, faults: Faults, notices: list[str]) -> list[Path]:
    """The paths that have both demand and fares, carrier by carrier."""
    legs, fares = _legs(settings, faults), _fares(settings, faults)
    faults.stop_if_any()
    wanted = {(row.origin, row.destination) for row in settings.demands}
    paths, unpriced = [], []
    for route in _given(settings, legs, faults) if settings.paths else _built(settings):
        path = Path(route, [])
        if path.market in wanted:
            by_class = fares.get((None, path.market), {}) | fares.get((path.carrier, path.market), {})
            ladder = [by_class[name] for name in settings.booking.classes if name in by_class]
            if ladder:
                paths.append(Path(route, sorted(ladder, key=lambda fare: -fare.fare)))
            else:
                unpriced.append(path.name)
        if len(paths) + len(unpriced) > MOST_PATHS:
            faults.add(
                ("legs",), f"there are over {MOST_PATHS:,} paths, which is the limit", "Lower max_connection"
            )
            break
    faults.stop_if_any()
    for carrier in settings.carriers.keys() - {path.carrier for path in paths}:
        fault = f"{carrier} has no path in a market with both demand and fares"
        faults.add(("carriers", carrier), fault, "Give it legs and fares, or remove it")
    faults.stop_if_any()
    if unpriced:
        notices.append(f"{len(unpriced):,} paths have no fares and are not sold, such as {unpriced[0]}.")
    if unserved := sorted(wanted - {path.market for path in paths}):
        notices.append(
            f"{len(unserved):,} markets have demand and nothing to buy, such as {'-'.join(unserved[0])}."
        )
    order = list(settings.carriers)
    return sorted(paths, key=lambda path: order.index(path.carrier))


def _legs(settings: Settings, faults: Faults) -> dict[tuple[str, str], Leg]:
    legs = {}
    for k, leg in enumerate(settings.legs):
        faults.known(("legs", k, "carrier"), leg.carrier, settings.carriers, "carrier")
        if (leg.carrier, leg.flight) in legs:
            faults.add(
                ("legs", k), f"{leg.carrier} has two legs {leg.flight}", "Give each leg its own number"
            )
        if leg.origin == leg.destination:
            faults.add(("legs", k), f"the leg starts and ends at {leg.origin}", "Correct one of them")
        if (leg.distance is None) != (settings.legs[0].distance is None):
            faults.add(("legs", k), "some legs have a distance and some have none", "Give it for all or none")
        legs[leg.carrier, leg.flight] = leg
    for name in ("legs", "demands", "fares"):
        if not getattr(settings, name):
            faults.add((name,), "there are none", "List them, or generate a network with hubs")
    return legs


def _fares(settings: Settings, faults: Faults) -> dict[tuple[str | None, Market], dict[str, Fare]]:
    fares: dict[tuple[str | None, Market], dict[str, Fare]] = defaultdict(dict)
    for k, fare in enumerate(settings.fares):
        faults.known(("fares", k, "class"), fare.fare_class, settings.booking.classes, "class")
        if fare.carrier is not None:
            faults.known(("fares", k, "carrier"), fare.carrier, settings.carriers, "carrier")
        ladder = fares[fare.carrier, (fare.origin, fare.destination)]
        if fare.fare_class in ladder:
            fault = f"class {fare.fare_class} has two fares in {fare.origin}-{fare.destination}"
            faults.add(("fares", k), fault, "Keep one, or give the other a class of its own")
        ladder[fare.fare_class] = fare
    return fares


def _given(settings: Settings, legs: dict[tuple[str, str], Leg], faults: Faults) -> Iterator[tuple[Leg, ...]]:
    seen = set()
    for k, path in enumerate(settings.paths):
        keys = tuple((path.carrier, flight) for flight in path.flights)
        if missing := [flight for _, flight in keys if (path.carrier, flight) not in legs]:
            faults.add(("paths", k), f"{path.carrier} has no leg {missing[0]}", "Name one of its flights")
        elif any(legs[one].destination != legs[other].origin for one, other in pairwise(keys)):
            faults.add(("paths", k), "the legs do not join up", "List them in the order flown")
        elif keys in seen or len(set(keys)) < len(keys):
            faults.add(("paths", k), "the path, or a leg in it, is listed twice", "Keep one")
        else:
            seen.add(keys)
            yield tuple(legs[key] for key in keys)


def _built(settings: Settings) -> Iterator[tuple[Leg, ...]]:
    """Each leg, and each connection of two legs of one carrier."""
    leaving = defaultdict(list)
    for leg in settings.legs:
        leaving[leg.carrier, leg.origin].append(leg)
    for leg in settings.legs:
        yield (leg,)
        for onward in leaving[leg.carrier, leg.destination]:
            wait = onward.departs - leg.arrives
            if settings.booking.min_connection <= wait <= settings.booking.max_connection:
                yield leg, onward
