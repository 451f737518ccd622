"""The departure loop: forecast, then in each frame optimise and book, then remember."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Int

from fareadj_jax.policy.ceiling import Ceilings
from fareadj_jax.simulation.carriers.booking import NO_SALE, FramePolicy, book_frame, open_classes
from fareadj_jax.simulation.carriers.cancellations import Fates, changes_since, draw_fates, still_available
from fareadj_jax.simulation.carriers.closures import explored, matched, rivals_lowest
from fareadj_jax.simulation.carriers.controls import Control, frame_control
from fareadj_jax.simulation.carriers.forecasts import POOLS, CarrierForecast, Records, carrier_forecast
from fareadj_jax.simulation.carriers.passengers import Passengers, draw_passengers
from fareadj_jax.simulation.carriers.world import Program, World

DEPARTURES_A_CALL = 25
ENDLESS = 1 << 30  # the seats of the leg that pads short paths and takes those who buy nothing


class Memory(NamedTuple):
    """What a carrier takes from one departure to the next. First come, first served has no forecast."""

    records: Records
    forecast: CarrierForecast | None
    opening_cost: Array  # the first frame's displacement costs, from which the next LP starts
    cancellations: Array | None = None  # a ring like the records. Only a history that is written out uses it


class Tally(NamedTuple):
    """What one departure came to."""

    sales: Int[Array, "paths classes"]
    by_frame: Int[Array, "carriers frames"]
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
    unsolved: Int[Array, ""]
    invalid: Int[Array, " carriers"]
    cancellations: Int[Array, "frames paths classes"] | None = None  # by the frame in which they come
    no_shows: Int[Array, "paths classes"] | None = None


def blank_memories(program: Program, world: World) -> tuple[Memory, ...]:
    memories = []
    for method, airline in zip(program.methods, world.airlines, strict=True):
        frames, classes, paths = airline.on_sale.shape
        shape = (program.window, frames, classes, paths)
        records, forecast = Records._make(np.zeros(shape, kind) for kind in (np.int16, np.int8)), None
        if method.forecast:
            pools, stages = POOLS if method.adjusts else classes, max(map(len, method.paths))
            shapes = [(frames, width, paths) for width in (classes,) * 3 + (pools,) * 3] + [(paths,)]
            share = np.zeros((stages, frames, classes, paths), np.float32) if method.splits_fares else None
            forecast = CarrierForecast._make(
                [*(np.zeros(each, np.float32) for each in shapes), np.True_, share]
            )
        cost, cancellations = (
            np.zeros(len(airline.distance), np.float32),
            world.attrition and np.zeros(shape, np.int16),
        )
        memories.append(Memory._make((records, forecast, cost, cancellations)))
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
        memories = refreshed(program, world, state[0], number)
        day = fly(program, world, memories, people, number, own_key)
        by_frame = jnp.stack([day.bookings[:, paths].sum((1, 2)) for paths, _ in spans(world)])
        tally = Tally(day.bookings.sum(0), by_frame, day.seats_left, people.wanted, day.unsolved, day.invalid)
        if day.cancellations is not None:
            tally = tally._replace(cancelled=day.cancellations.sum(0), no_shows=day.no_shows)
        tallies = jax.tree.map(lambda every, one: every.at[k].set(one), state[1], tally)
        return remembered(program, world, memories, day, number), tallies

    paths, classes = world.offers.fare.shape
    shapes = ((paths - 1, classes), (carriers, frames), world.offers.seats.shape, (), (), (carriers,))
    lost = shapes[:1] * 2 if world.attrition else ()
    empty = Tally(*(jnp.zeros((DEPARTURES_A_CALL, *shape), jnp.int32) for shape in (*shapes, *lost)))
    done: tuple[tuple[Memory, ...], Tally] = lax.fori_loop(0, count, depart, (memories, empty))
    return done


def spans(world: World) -> list[tuple[slice, slice]]:
    """Each carrier's paths and legs among all."""
    found, path, leg = [], 0, 0
    for airline in world.airlines:
        paths, legs = airline.fare.shape[1], len(airline.distance)
        found.append((slice(path, path + paths), slice(leg, leg + legs)))
        path, leg = path + paths, leg + legs
    return found


def refreshed(
    program: Program, world: World, memories: tuple[Memory, ...], number: Array
) -> tuple[Memory, ...]:
    """Forecast again, if this departure is due. Departures are numbered from 0."""
    age = number + 1 - program.control_from

    def renewed() -> list[CarrierForecast | None]:
        each = zip(program.methods, world.airlines, memories, spans(world), strict=True)
        return [
            memory.forecast
            and carrier_forecast(method, airline, memory.records, number, world.offers.seats[legs])
            for method, airline, memory, (_, legs) in each
        ]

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
        each = zip(program.methods, world.airlines, memories, spans(world), costs, strict=True)
        controls = [
            frame_control(method, airline, memory.forecast, frame, seats[legs], cost, is_controlled)
            for method, airline, memory, (_, legs), cost in each
        ]
        for k, closed in trying.items():
            controls[k] = controls[k].without(closed[frame])
        for k, fare in rival_fares.items():
            controls[k] = controls[k].without(matched(world.airlines[k], frame, fare))
        if fates:
            seats, bought, ends, at_end = _sold_in_parts(
                program, world, controls, people, fates, frame, seats, bought
            )
        else:
            after, bought, at_start, at_end = _sold(
                world, *_joined(program, world, controls), people, frame, bought
            )
            seats, ends = after[:-1, 0], at_start.astype(jnp.int8) + at_end.astype(jnp.int8)
        rival_fares = {k: rivals_lowest(offers, at_end, k) for k in rival_fares}
        costs = tuple(control.displacement_cost for control in controls)
        failures = jnp.array([[~control.converged, ~control.valid] for control in controls])
        return (seats, bought, costs, rival_fares), (ends, costs, failures)

    start = (
        offers.seats,
        jnp.full(len(people.row), NO_SALE),
        tuple(memory.opening_cost for memory in memories),
        {k: jnp.zeros(markets) for k, method in methods if method.matches},  # no rival has been seen yet
    )
    (seats, bought, *_), (ends, costs, failures) = lax.scan(sell, start, jnp.arange(frames))
    is_sale = (bought != NO_SALE) & (jnp.arange(len(bought)) < people.start[-1])

    def counted(among: Array, frame: Array) -> Array:
        """[frames, paths, classes]. A frame beyond the last does not count."""
        cell = jnp.where(among, frame, frames) * paths * classes + jnp.maximum(bought, 0)
        return jnp.zeros(ends.size, jnp.int32).at[cell].add(1, mode="drop").reshape(ends.shape)

    opening, failed = tuple(cost[0] for cost in costs), (failures[..., 0].sum(), failures[..., 1].sum(0))
    day = Day(bought, counted(is_sale, people.frame), ends, seats, opening, *failed)
    if not fates:
        return day
    no_shows = counted(is_sale & fates.stays_away, jnp.asarray(0))[0]
    return day._replace(cancellations=counted(is_sale, fates.leaves // world.parts), no_shows=no_shows)


def _sold(
    world: World, policy: FramePolicy, before: Array, people: Passengers, frame: Array, bought: Array
) -> tuple[Array, ...]:
    """The seats available afterwards, the purchases, and the classes open at the start and at the end."""
    offers, paths = world.offers, jnp.arange(len(world.offers.fare) - 1)
    after, bought = book_frame(offers, policy, people, frame, before, bought)
    return after, bought, *(open_classes(offers, policy, end, paths) for end in (before, after))


def _sold_in_parts(
    program: Program,
    world: World,
    controls: list[Control],
    people: Passengers,
    fates: Fates,
    frame: Array,
    seats: Array,
    bought: Array,
) -> tuple[Array, ...]:
    """The capacity less the bookings held, the purchases, the ends open, and the classes open at the end.

    A class may close and open again, so it counts as open at both ends only if it was so in every part.
    """
    first, queue = frame * world.parts, people._replace(start=fates.start)

    def sell(state: tuple[Array, Array], part: Array) -> tuple[Any, Array]:
        policy, limit = _joined(program, world, [control.in_part(part) for control in controls])
        before = still_available(limit, state[0])
        _, bought, *is_open = _sold(world, policy, before, queue, first + part, state[1])
        changes = changes_since(policy, fates, bought, first, first + part + 1, limit.shape)
        return (changes, bought), jnp.stack(is_open)

    none = jnp.zeros((len(seats) + 1, max(control.limit.shape[-2] for control in controls) + 1), jnp.int32)
    (changes, bought), is_open = lax.scan(sell, (none, bought), jnp.arange(world.parts))
    ends = is_open.any((0, 1)).astype(jnp.int8) + is_open.all((0, 1)).astype(jnp.int8)
    return seats + changes[:-1, -1] - changes[:-1, :-1].sum(1), bought, ends, is_open[-1, -1]


def remembered(
    program: Program, world: World, memories: tuple[Memory, ...], day: Day, number: Array
) -> tuple[Memory, ...]:
    def added(ring: Any, new: Any, own: slice) -> Any:
        if ring is None:
            return None
        return lax.dynamic_update_index_in_dim(ring, new[:, own].swapaxes(1, 2).astype(ring.dtype), slot, 0)

    slot = number % program.window
    return tuple(
        Memory(
            Records(*map(added, memory.records, (day.bookings, day.open_ends), (own, own))),
            memory.forecast,
            cost,
            added(memory.cancellations, day.cancellations, own),
        )
        for memory, (own, _), cost in zip(memories, spans(world), day.opening_costs, strict=True)
    )


def _joined(program: Program, world: World, controls: list[Control]) -> tuple[FramePolicy, Array]:
    """All carriers' controls as one, and the seats available in each leg's buckets."""
    shut = max(len(control.limit) for control in controls)
    limits = [jnp.pad(control.limit, ((0, shut + 1 - len(control.limit)), (0, 0))).T for control in controls]
    available = jnp.concatenate([*limits, jnp.full((1, shut + 1), ENDLESS).at[0, shut].set(0)])
    value = jnp.pad(jnp.concatenate([control.value.T for control in controls]), ((0, 1), (0, 0)))
    path_legs = world.offers.path_legs.T[:, :, None]
    stages, is_leg = len(path_legs), path_legs < len(available) - 1
    buckets = (
        jnp.pad(control.bucket, ((0, stages - len(control.bucket)), (0, 0), (0, 0))) for control in controls
    )
    bucket = jnp.pad(jnp.concatenate([part.mT for part in buckets], 1), ((0, 0), (0, 1), (0, 0)))
    is_shut = (value[None] < 0) | (is_leg & (bucket < 0))
    slot = path_legs * (shut + 1) + jnp.where(is_shut, shut, bucket * is_leg)
    if all(control.bid_price is None for control in controls):
        return FramePolicy(slot, None, None, None), available
    bids = jnp.zeros((len(available), max(method.most_seats for method in program.methods) + 1))
    best, most = jnp.full(len(value), jnp.inf), jnp.zeros((len(value), stages))
    for control, (paths, legs) in zip(controls, spans(world), strict=True):
        if control.bid_price is not None:
            bids = bids.at[legs, 1 : 1 + control.bid_price.shape[1]].set(control.bid_price)
        if control.ceilings:
            best = best.at[paths].set(control.ceilings.best)
            most = most.at[paths, : len(control.bucket)].set(control.ceilings.most)
    return FramePolicy(slot, value, bids, Ceilings(best, most)), available
