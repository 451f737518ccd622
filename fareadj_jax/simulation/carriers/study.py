"""From settings to arrays. Scenarios share the network and the passengers, and differ in the systems."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.limits import MAX_REQUESTS
from fareadj_jax.network.problem import Paths
from fareadj_jax.simulation.carriers.beliefs import SellupReader, belief_of
from fareadj_jax.simulation.carriers.hubs import with_hub_network
from fareadj_jax.simulation.carriers.overbooking import attrition_of, known_to, rates_of, refund_of
from fareadj_jax.simulation.carriers.passengers import room_for
from fareadj_jax.simulation.carriers.population import minded_restrictions, population_of
from fareadj_jax.simulation.carriers.schedule import Market, Path, find_paths
from fareadj_jax.simulation.carriers.settings import (
    BUILT_IN,
    Faults,
    Leg,
    Run,
    Settings,
)
from fareadj_jax.simulation.carriers.systems import check_system, method_of
from fareadj_jax.simulation.carriers.tastes import logit_of, windows_of
from fareadj_jax.simulation.carriers.world import (
    Airline,
    Marketplace,
    Method,
    Population,
    Program,
    World,
    single,
)

MOST_PASSENGERS = 2_000_000
MOST_RECORDS = 500_000_000
MOST_CHOICES = 4_096
MOST_DAYS = 1_000
ONLY_SCENARIO = "base"


class Scenario(NamedTuple):
    name: str
    systems: tuple[str, ...]
    program: Program
    world: World


@dataclass(frozen=True)
class Study:
    run: Run
    scenarios: tuple[Scenario, ...]
    carriers: tuple[str, ...]
    classes: tuple[str, ...]
    days_prior: Floats
    legs: tuple[Leg, ...]
    paths: tuple[str, ...]
    markets: tuple[str, ...]  # of each path, named with its carrier, who sees no other's bookings
    fare: Floats  # [paths, classes] by falling fare, and 0 for padding
    fare_class: Ints
    distance: Floats  # by leg
    notices: tuple[str, ...]
    refund: Floats  # as `fare`: the share of it that is paid back
    denied_cost: float
    segments: tuple[str, ...]


def build_study(settings: Settings, read_sellup: SellupReader, only: Sequence[str] = ()) -> Study:
    """Raises SettingsFault. `only` names the scenarios wanted, if not all."""
    faults, notices = Faults(), list[str]()
    days = _check_basics(settings, faults)
    rates = rates_of(settings.booking, faults, notices)
    if settings.hubs:
        settings = with_hub_network(settings, settings.hubs, faults)
    paths = find_paths(settings, faults, notices)
    legs = [leg for carrier in settings.carriers for leg in settings.legs if leg.carrier == carrier]
    markets = {
        market: k
        for k, market in enumerate(dict.fromkeys((d.origin, d.destination) for d in settings.demands))
    }
    rules = minded_restrictions(settings, paths, faults, notices)
    demand = population_of(settings, days, markets, rules, faults)
    _check_sizes(settings, paths, demand, faults)
    fare = _padded([[fare.fare for fare in path.fares] for path in paths], 0.0)
    fare_class = _padded([[settings.booking.classes.index(f.fare_class) for f in p.fares] for p in paths], 0)
    offers = _offers(settings, paths, legs, markets, rules, fare)
    segments = tuple(dict.fromkeys(row.segment for row in settings.demands))
    logit = logit_of(settings, paths, [settings.segments[name] for name in segments])
    windows, logit = jax.tree.map(single, (windows_of(settings, paths, faults), logit))
    offers = offers._replace(windows=windows, logit=logit)
    airlines = [
        _airline(settings, carrier, paths, legs, markets, days, fare, fare_class)
        for carrier in settings.carriers
    ]
    seats = [np.array([leg.capacity for leg in legs if leg.carrier == name]) for name in settings.carriers]
    routes = [_routes(carrier, paths, legs) for carrier in settings.carriers]
    run, scenarios = settings.run, []
    for name, systems in _line_ups(settings, only, faults).items():
        world, methods = World(demand, offers, (), rates and attrition_of(rates)), list[Method]()
        for k, (carrier, label) in enumerate(zip(settings.carriers, systems, strict=True)):
            airline, system = airlines[k], (BUILT_IN | settings.systems)[label]
            own = [path.name for path in paths if path.carrier == carrier]
            frat5, willing = belief_of(settings, label, system, airline, own, read_sellup, faults, notices)
            parts = {"frat5": frat5, "adjustment": system.adjustment, "explore": system.explore}
            parts |= {} if willing is None else {"willing": willing}
            airline = airline._replace(**{name: single(part) for name, part in parts.items()})
            notices += _idle_matching(carrier, paths) if system.match_rivals else []
            method = method_of(system, len(settings.booking.classes), routes[k], int(seats[k].max(initial=1)))
            if rates:
                network = (routes[k], own, seats[k])
                known = known_to(settings.booking, rates, (label, system), airline, network, faults, notices)
                terms, worth = jax.tree.map(single, known)
                airline = airline._replace(overbooking=terms, worth=worth)
                method = method.holding(terms, world.parts) if terms else method
            world, methods = world._replace(airlines=(*world.airlines, airline)), [*methods, method]
            if system.daily:
                world = world._replace(days=_days_in_frames(days, world, label, faults))
        course = (run.window, run.control_from, run.forecast_every)
        program = Program(tuple(methods), room_for(demand), *course, len(segments))
        scenarios.append(Scenario(name, systems, program, world))
    faults.stop_if_any()
    if legs[0].distance is None:
        notices.append("The legs have no distances, so each counts as 1 in load factor, yield and proration.")
    if run.burn < run.control_from + run.window and any(
        method.forecast for scenario in scenarios for method in scenario.program.methods
    ):
        notices.append(
            f"A burn of {run.burn} leaves in departures whose controls rest on uncontrolled history."
        )
    distance = np.array([leg.distance or 1.0 for leg in legs])
    return Study(
        run,
        tuple(scenarios),
        tuple(settings.carriers),
        tuple(settings.booking.classes),
        days,
        tuple(legs),
        tuple(path.name for path in paths),
        tuple(path.in_cabin(f"{path.carrier} {'-'.join(path.market)}") for path in paths),
        fare,
        fare_class,
        distance,
        tuple(dict.fromkeys(notices)),
        refund_of(settings.booking, fare_class),
        settings.booking.denied_cost or 0.0,
        segments,
    )


def _days_in_frames(days_prior: Floats, world: World, system: str, faults: Faults) -> Any:
    place, remedy = ("systems", system, "daily"), "Set it to false, to optimise once a frame"
    if world.attrition:
        faults.add(place, "daily optimisation is not modelled with cancellations or no-shows", remedy)
    if days_prior[0] > MOST_DAYS:
        faults.add(place, f"booking starts over {MOST_DAYS:,} days out, which is the limit for this", remedy)
    return single(np.maximum(np.ceil(-np.diff(days_prior, append=0)), 1).astype(int))


def _padded(rows: Sequence[Sequence[Any]], filler: Any, width: int = 1) -> Any:
    width = max(width, *map(len, rows))
    return np.array([[*row, *[filler] * (width - len(row))] for row in rows])


def _check_basics(settings: Settings, faults: Faults) -> Floats:
    booking, run = settings.booking, settings.run
    days = np.array(booking.days_prior)
    if (np.diff(days) >= 0).any():
        faults.add(
            ("booking", "days_prior"), "the days do not fall", "List each frame's first day, earliest first"
        )
    if len(set(booking.classes)) < len(booking.classes):
        faults.add(("booking", "classes"), "a class is listed twice", "Keep one")
    if run.burn >= run.departures:
        fault = f"a burn of {run.burn} leaves none of the {run.departures} departures"
        faults.add(("run", "burn"), fault, "Lower burn, or raise departures")
    for name, system in settings.systems.items():
        check_system(name, system, faults)
    faults.stop_if_any()
    return days


def _check_sizes(settings: Settings, paths: list[Path], demand: Population, faults: Faults) -> None:
    classes, mean = max(len(path.fares) for path in paths), np.asarray(demand.mean)
    busiest = np.unique(["\0".join(path.market) for path in paths], return_counts=True)[1].max()
    records = len(paths) * classes * len(settings.booking.days_prior) * settings.run.window
    limits = (
        (
            "demands",
            "passengers a departure",
            mean.sum(),
            MOST_PASSENGERS,
            "Check the demands and multiplier",
        ),
        ("demands", "passengers in one row", mean.max(), MAX_REQUESTS, "Check the demands and multiplier"),
        ("legs", "paths times classes in one market", busiest * classes, MOST_CHOICES, "List fewer paths"),
        ("run", "paths times classes, frames and window", records, MOST_RECORDS, "Shorten the window"),
    )
    for place, what, size, most, remedy in limits:
        if size > most:
            faults.add((place,), f"there are {size:,.0f} {what}, and the limit is {most:,}", remedy)
    faults.stop_if_any()


def _offers(
    settings: Settings,
    paths: list[Path],
    legs: list[Leg],
    markets: dict[Market, int],
    rules: list[str],
    fare: Floats,
) -> Marketplace:
    members: list[list[int]] = [[] for _ in markets]
    for k, path in enumerate(paths):
        members[markets[path.market]].append(k)
    number, carriers = _numbered(legs), list(settings.carriers)

    def kind(restrictions: list[str]) -> int:
        named = {rule.lower() for rule in restrictions}
        return sum(1 << bit for bit, rule in enumerate(rules) if rule in named)

    arrays = (
        _padded(members, len(paths)),
        [len(own) for own in members],
        _padded([*([number[leg] for leg in path.legs] for path in paths), []], len(legs)),
        [*(len(path.legs) - 1.0 for path in paths), 0.0],
        [*(carriers.index(path.carrier) for path in paths), 0],
        [*(float(path.legs[0].departs) for path in paths), 0.0],
        np.pad(np.where(fare > 0, fare, np.inf), ((0, 1), (0, 0)), constant_values=np.inf),
        _padded([*([kind(fare.restrictions) for fare in path.fares] for path in paths), []], 0),
        [leg.capacity for leg in legs],
        settings.passengers.time_window,
    )
    return Marketplace(*map(single, arrays))


def _numbered(legs: list[Leg]) -> dict[Leg, int]:
    return {leg: k for k, leg in enumerate(legs)}


def _routes(carrier: str, paths: list[Path], legs: list[Leg]) -> Paths:
    """The legs of each of a carrier's paths, in its own numbering."""
    number = _numbered([leg for leg in legs if leg.carrier == carrier])
    return tuple(tuple(number[leg] for leg in path.legs) for path in paths if path.carrier == carrier)


def _airline(
    settings: Settings,
    carrier: str,
    paths: list[Path],
    legs: list[Leg],
    markets: dict[Market, int],
    days: Floats,
    fare: Floats,
    fare_class: Ints,
) -> Airline:
    is_own = np.array([path.carrier == carrier for path in paths])
    paths, fare = [path for path in paths if path.carrier == carrier], fare[is_own].T
    distance = [leg.distance or 1.0 for leg in legs if leg.carrier == carrier]
    ahead = _padded([[fare.advance_purchase for fare in path.fares] for path in paths], 0.0, len(fare)).T
    # A 21-day fare is already closed in the frame that starts on day 21.
    in_time = (days[:, None, None] > ahead) | (ahead == 0) | (not settings.booking.advance_purchase)
    ladder = np.minimum.accumulate(np.where(fare > 0, fare, np.inf))
    market = [markets[path.market] for path in paths]
    arrays = (distance, ladder, fare_class[is_own].T, in_time & (fare > 0), market, 0.0, 0.0, 0.0)
    return Airline(*map(single, arrays))


def _idle_matching(carrier: str, paths: list[Path]) -> list[str]:
    contested = {path.market for path in paths if path.carrier != carrier}
    ladders = [path.fares for path in paths if path.carrier == carrier and path.market in contested]
    if any(len({fare.fare for fare in ladder}) > 2 for ladder in ladders):
        return []
    cause = "it never closes a path's two dearest fares" if ladders else "no rival flies in its markets"
    return [f"match_rivals does nothing for {carrier}, as {cause}."]


def _line_ups(settings: Settings, only: Sequence[str], faults: Faults) -> dict[str, tuple[str, ...]]:
    """Each scenario's system for each carrier."""
    systems, scenarios = BUILT_IN | settings.systems, settings.scenarios or {ONLY_SCENARIO: {}}
    for carrier, system in settings.carriers.items():
        faults.known(("carriers", carrier), system, systems, "system")
    for name, changes in scenarios.items():
        for carrier, system in changes.items():
            faults.known(("scenarios", name, carrier), carrier, settings.carriers, "carrier")
            faults.known(("scenarios", name, carrier), system, systems, "system")
    for name in only:
        faults.known(("scenarios",), name, scenarios, "scenario")
    faults.stop_if_any()
    return {name: tuple((settings.carriers | scenarios[name]).values()) for name in only or scenarios}
