"""The departure loop: forecast, then in each frame optimise and book, then remember."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Float, Int

from fareadj_jax.base.numerics import ratio
from fareadj_jax.simulation.carriers.booking import NO_SALE
from fareadj_jax.simulation.carriers.cancellations import draw_fates
from fareadj_jax.simulation.carriers.closures import explored, matched, rivals_lowest
from fareadj_jax.simulation.carriers.controls import Control, frame_control
from fareadj_jax.simulation.carriers.forecasts import (
    POOLS,
    CarrierForecast,
    Records,
    carrier_forecast,
    leg_forecast,
)
from fareadj_jax.simulation.carriers.leg_forecasts import LegClasses
from fareadj_jax.simulation.carriers.passengers import Passengers, draw_passengers
from fareadj_jax.simulation.carriers.selling import report, sold_at_once, sold_by_day, sold_in_parts
from fareadj_jax.simulation.carriers.tastes import with_windows
from fareadj_jax.simulation.carriers.world import Airline, Method, Program, World, spans

DEPARTURES_A_CALL = 25


class Memory(NamedTuple):
    """What a carrier takes from one departure to the next. First come, first served has no forecast."""

    records: Records
    forecast: CarrierForecast | None
    opening_cost: Array  # the first frame's displacement costs, from which the next LP starts
    cancellations: Array | None = None  # a ring like the records. Only a history that is written out uses it
    leg_records: Records | None = None  # for a forecast by leg


class Tally(NamedTuple):
    """What one departure came to."""

    sales: Int[Array, "paths classes"]
    by_segment: Int[Array, "carriers segments frames"]
    came: Int[Array, " frames"]
    outlook: Float[
        Array, "carriers 3 frames"
    ]  # the forecast, and the legs' mean displacement cost and bid price
    seats_left: Int[Array, " legs"]
    passengers: Int[Array, ""]
    unsolved: Int[Array, ""]  # LPs that stopped short
    invalid: Int[Array, " carriers"]  # frames in which a user's own code gave numbers that cannot be used
    cancelled: Int[Array, "paths classes"] | None = None
    no_shows: Int[Array, "paths classes"] | None = None


class Day(NamedTuple):
    """One departure in full."""

    bought: Int[Array, " passengers"]
    bookings: Int[Array, "frames paths classes"]
    open_ends: Int[Array, "frames paths classes"]
    seats_left: Int[Array, " legs"]
    opening_costs: tuple[Array, ...]
    prices: Float[Array, "carriers 2 frames"]  # as in `Tally`
    unsolved: Int[Array, ""]
    invalid: Int[Array, " carriers"]
    cancellations: Int[Array, "frames paths classes"] | None = None  # by the frame in which they come
    no_shows: Int[Array, "paths classes"] | None = None


def blank_memories(program: Program, world: World) -> tuple[Memory, ...]:
    def rings(*shape: int) -> Records:
        return Records._make(np.zeros((program.window, *shape), kind) for kind in (np.int16, np.int8))

    memories = []
    for method, airline in zip(program.methods, world.airlines, strict=True):
        (frames, classes, paths), legs = airline.on_sale.shape, len(airline.distance)
        records, by_leg, forecast = rings(frames, classes, paths), None, None
        cancellations = world.attrition and np.zeros_like(records.bookings)
        if method.by_leg:
            classes, paths = method.options.bucket_count, legs
            by_leg = rings(frames, classes, paths)
        if method.forecast:
            pools, stages = POOLS if method.pools_by_value else classes, max(map(len, method.paths))
            shapes = [(frames, width, paths) for width in (classes,) * 3 + (pools,) * 3] + [(paths,)]
            share = np.zeros((stages, frames, classes, paths), np.float32) if method.splits_fares else None
            amounts = (np.zeros(each, np.float32) for each in shapes)
            forecast = CarrierForecast._make([*amounts, np.True_, share, np.zeros(frames, np.float32)])
        memories.append(Memory._make((records, forecast, np.zeros(legs, np.float32), cancellations, by_leg)))
    return tuple(memories)


def run_departures(
    program: Program, world: World, memories: tuple[Memory, ...], key: Array, first: Array, count: Array
) -> tuple[tuple[Memory, ...], Tally]:
    """Up to DEPARTURES_A_CALL departures of a trial, numbered from `first`, and a tally of each.

    `key` is the seed and the trial's number. With the departure's number, it fixes the passengers.
    """
    key = random.wrap_key_data(key, impl="threefry2x32")
    carriers, (frames, _) = len(world.airlines), world.demand.arrived.shape

    def depart(k: Array, state: tuple[tuple[Memory, ...], Tally]) -> tuple[tuple[Memory, ...], Tally]:
        number = first + k
        own_key = random.fold_in(key, number)
        people = draw_passengers(own_key, world.demand, world.offers, carriers, program.most_passengers)
        if world.offers.windows:
            people = with_windows(own_key, world.offers.windows, people)
        memories = refreshed(program, world, state[0], number)
        day = fly(program, world, memories, people, number, own_key)
        tally = _tally(program, world, memories, people, day)
        tallies = jax.tree.map(lambda every, one: every.at[k].set(one), state[1], tally)
        return remembered(program, world, memories, day, number), tallies

    paths, classes = world.offers.fare.shape
    shapes = [(paths - 1, classes), (carriers, program.segments, frames), (frames,), (carriers, 3, frames)]
    shapes += [world.offers.seats.shape, (), (), (carriers,), *(shapes[:1] * 2 if world.attrition else ())]
    empty = Tally(*(jnp.zeros((DEPARTURES_A_CALL, *shape), jnp.int32) for shape in shapes))
    empty = empty._replace(outlook=empty.outlook.astype(jnp.float32))
    done: tuple[tuple[Memory, ...], Tally] = lax.fori_loop(0, count, depart, (memories, empty))
    return done


def _tally(
    program: Program, world: World, memories: tuple[Memory, ...], people: Passengers, day: Day
) -> Tally:
    offers, frames = world.offers, len(day.bookings)
    carrier = offers.carrier[jnp.maximum(day.bought, 0) // offers.fare.shape[1]]
    by_segment = jnp.zeros((len(memories), program.segments, frames), jnp.int32)
    by_segment = by_segment.at[carrier, people.segment, people.frame].add(_is_sale(people, day.bought))
    expected = [memory.forecast.expected if memory.forecast else jnp.zeros(frames) for memory in memories]
    return Tally(
        day.bookings.sum(0),
        by_segment,
        jnp.diff(people.start),
        jnp.concatenate([jnp.stack(expected)[:, None], day.prices], 1),
        day.seats_left,
        people.wanted,
        day.unsolved,
        day.invalid,
        None if day.cancellations is None else day.cancellations.sum(0),
        day.no_shows,
    )


def _is_sale(people: Passengers, bought: Array) -> Array:
    return (bought != NO_SALE) & (jnp.arange(len(bought)) < people.start[-1])


def refreshed(
    program: Program, world: World, memories: tuple[Memory, ...], number: Array
) -> tuple[Memory, ...]:
    """Forecast again, if this departure is due. Departures are numbered from 0."""
    age = number + 1 - program.control_from

    def of(method: Method, airline: Airline, memory: Memory, seats: Array) -> CarrierForecast | None:
        if memory.leg_records:
            return leg_forecast(method, airline, memory.records, memory.leg_records, number, seats)
        return memory.forecast and carrier_forecast(method, airline, memory.records, number, seats)

    def renewed() -> list[CarrierForecast | None]:
        seats = (world.offers.seats[legs] for _, legs in spans(world))
        return list(map(of, program.methods, world.airlines, memories, seats))

    is_due = (age >= 0) & (age % program.forecast_every == 0)
    forecasts = lax.cond(is_due, renewed, lambda: [memory.forecast for memory in memories])
    return tuple(memory._replace(forecast=new) for memory, new in zip(memories, forecasts, strict=True))


def fly(
    program: Program,
    world: World,
    memories: tuple[Memory, ...],
    people: Passengers,
    number: Array,
    key: Array,
) -> Day:
    """Sell one departure, frame by frame."""
    offers, frames = world.offers, len(world.demand.arrived)
    paths, classes = len(offers.fare) - 1, offers.fare.shape[1]
    is_controlled = number + 1 >= program.control_from
    markets, methods = len(offers.market_size), list(enumerate(program.methods))
    trying = {k: explored(key, k, world.airlines[k], markets) for k, method in methods if method.explores}
    fates = world.attrition and draw_fates(key, world.attrition, people)

    def sell(state: tuple[Any, ...], frame: Array) -> tuple[Any, Any]:
        seats, bought, costs, rival_fares = state

        def control_of(k: int, seats: Array, days_left: Array | None = None) -> Control:
            airline, forecast, halfway = world.airlines[k], memories[k].forecast, jnp.asarray(0.5)
            if forecast and days_left is not None and world.days is not None:
                forecast, halfway = (
                    forecast.partway(frame, days_left / world.days[frame]),
                    1 - 0.5 / days_left,
                )
            own = seats[spans(world)[k][1]]
            control = frame_control(
                program.methods[k], airline, forecast, frame, own, costs[k], is_controlled, halfway
            )
            control = control.without(trying[k][frame]) if k in trying else control
            return control.without(matched(airline, frame, rival_fares[k])) if k in rival_fares else control

        standing = {k: control_of(k, seats) for k, method in methods if not method.daily}

        def controls_at(seats: Array, days_left: Array) -> list[Control]:
            return [standing.get(k) or control_of(k, seats, days_left) for k, _ in methods]

        if world.days is not None:
            sold, seen = sold_by_day(program, world, controls_at, people, key, frame, (seats, bought))
        elif fates:
            sold = sold_in_parts(program, world, list(standing.values()), people, fates, frame, seats, bought)
        else:
            sold = sold_at_once(program, world, list(standing.values()), people, frame, bought)
        new_costs, bids, failures = seen if world.days is not None else report(list(standing.values()))
        has_seats = [1.0 * (seats[legs] > 0) for _, legs in spans(world)]
        prices = [
            ratio(jnp.stack(both) @ among, among.sum())
            for *both, among in zip(new_costs, bids, has_seats, strict=True)
        ]
        rivals = {k: rivals_lowest(offers, sold.at_end, k) for k in rival_fares}
        return (*sold[:2], new_costs, rivals), (sold.open_ends, new_costs, jnp.stack(prices), failures)

    start = (
        offers.seats,
        jnp.full(len(people.row), NO_SALE),
        tuple(memory.opening_cost for memory in memories),
        {k: jnp.zeros(markets) for k, method in methods if method.matches},  # no rival has been seen yet
    )
    (seats, bought, *_), (ends, costs, prices, failures) = lax.scan(sell, start, jnp.arange(frames))
    is_sale = _is_sale(people, bought)

    def counted(among: Array, frame: Array) -> Array:
        """[frames, paths, classes]. A frame beyond the last does not count."""
        cell = jnp.where(among, frame, frames) * paths * classes + jnp.maximum(bought, 0)
        return jnp.zeros(ends.size, jnp.int32).at[cell].add(1, mode="drop").reshape(ends.shape)

    opening, failed = tuple(cost[0] for cost in costs), (failures[..., 0].sum(), failures[..., 1].sum(0))
    day = Day(
        bought, counted(is_sale, people.frame), ends, seats, opening, jnp.moveaxis(prices, 0, 2), *failed
    )
    if not fates:
        return day
    no_shows = counted(is_sale & fates.stays_away, jnp.asarray(0))[0]
    return day._replace(cancellations=counted(is_sale, fates.leaves // world.parts), no_shows=no_shows)


def remembered(
    program: Program, world: World, memories: tuple[Memory, ...], day: Day, number: Array
) -> tuple[Memory, ...]:
    def added(ring: Any, new: Any) -> Any:
        return lax.dynamic_update_index_in_dim(ring, new.astype(ring.dtype), number % program.window, 0)

    def of(method: Method, airline: Airline, memory: Memory, own: slice, cost: Array) -> Memory:
        bookings, ends, lost = (
            None if part is None else part[:, own].swapaxes(1, 2)
            for part in (day.bookings, day.open_ends, day.cancellations)
        )
        by_leg = memory.leg_records
        if by_leg:  # a class is open on a leg if it is so on any of its paths
            legs = LegClasses(method, airline)
            by_leg = Records(*map(added, by_leg, (legs.total(bookings), legs.highest(ends))))  # type: ignore[arg-type]
        cancellations = None if lost is None else added(memory.cancellations, lost)
        records = Records(*map(added, memory.records, (bookings, ends)))
        return Memory(records, memory.forecast, cost, cancellations, by_leg)

    paths = (own for own, _ in spans(world))
    return tuple(map(of, program.methods, world.airlines, memories, paths, day.opening_costs))
