"""Selling one frame under all the carriers' controls: at once, in parts where bookings cancel, or by day."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random
from jaxtyping import Bool, Int

from fareadj_jax.policy.ceiling import Ceilings
from fareadj_jax.simulation.carriers.booking import FramePolicy, book_frame, open_classes
from fareadj_jax.simulation.carriers.cancellations import Fates, changes_since, still_available
from fareadj_jax.simulation.carriers.controls import Control
from fareadj_jax.simulation.carriers.passengers import Passengers
from fareadj_jax.simulation.carriers.world import Program, World, spans

ENDLESS = 1 << 30  # the seats of the leg that pads short paths and takes those who buy nothing
DAYS = 1 << 23  # sets the draws of booking days apart from those of the passengers


class Sold(NamedTuple):
    seats: Int[Array, " legs"]  # the capacity less the bookings held
    bought: Int[Array, " passengers"]
    open_ends: Int[Array, "paths classes"]
    at_end: Bool[Array, "paths classes"]


def sold_at_once(
    program: Program, world: World, controls: list[Control], people: Passengers, frame: Array, bought: Array
) -> Sold:
    after, bought, at_start, at_end = _sold(world, *_joined(program, world, controls), people, frame, bought)
    return Sold(after[:-1, 0], bought, at_start.astype(jnp.int8) + at_end.astype(jnp.int8), at_end)


def sold_by_day(
    program: Program,
    world: World,
    controls_at: Callable[[Array, Array], list[Control]],
    people: Passengers,
    key: Array,
    frame: Array,
    start: tuple[Array, Array],
) -> tuple[Sold, Any]:
    """Also the `report` of the first day's controls, with the failures of any day.

    `controls_at` takes the seats and the days left in the frame. `start` is the seats and the purchases.
    """
    assert world.days is not None
    days, number = world.days[frame], jnp.arange(len(people.row))
    is_now = (number >= people.start[frame]) & (number < people.start[frame + 1])
    # The order in a frame is random already, so only the number who come on each day is drawn.
    time = jnp.where(is_now, random.uniform(random.fold_in(key, DAYS), number.shape), 2)
    legs = [len(airline.distance) for airline in world.airlines]
    is_renewed = np.repeat([*(method.daily for method in program.methods), True], [*legs, 1])[:, None]

    def sell(day: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        seats, bought, kept = state
        controls = controls_at(seats, days - day)
        policy, before = _joined(program, world, controls)
        if kept:
            before = jnp.where(is_renewed | (day == 0), before, kept[0])
        bounds = people.start[frame] + (time[None] < ((day + jnp.arange(2)) / days)[:, None]).sum(1)
        after, bought, at_start, at_end = _sold(
            world, policy, before, people._replace(start=bounds), jnp.asarray(0), bought
        )
        first, failures = (at_start, report(controls)[:2]), report(controls)[2]
        if kept:
            first = jax.tree.map(lambda new, old: jnp.where(day == 0, new, old), first, kept[1])
            failures |= kept[2]
        return after[:-1, 0], bought, (after, first, failures, at_end)

    shapes = jax.eval_shape(sell, jnp.asarray(0), (*start, None))[2]
    seats, bought, kept = lax.fori_loop(0, days, sell, (*start, jax.tree.map(jnp.zeros_like, shapes)))
    _, (at_start, prices), failures, at_end = kept
    return Sold(seats, bought, at_start.astype(jnp.int8) + at_end.astype(jnp.int8), at_end), (
        *prices,
        failures,
    )


def report(controls: list[Control]) -> tuple[tuple[Array, ...], tuple[Array, ...], Array]:
    """Each carrier's displacement costs, its bid prices, and whether its LP or its own code failed."""
    return (
        tuple(control.displacement_cost for control in controls),
        tuple(control.next_seat for control in controls),
        jnp.array([[~control.converged, ~control.valid] for control in controls]),
    )


def _sold(
    world: World, policy: FramePolicy, before: Array, people: Passengers, frame: Array, bought: Array
) -> tuple[Array, ...]:
    """The seats available afterwards, the purchases, and the classes open at the start and at the end."""
    offers, paths = world.offers, jnp.arange(len(world.offers.fare) - 1)
    after, bought = book_frame(offers, policy, people, frame, before, bought)
    return after, bought, *(open_classes(offers, policy, end, paths) for end in (before, after))


def sold_in_parts(
    program: Program,
    world: World,
    controls: list[Control],
    people: Passengers,
    fates: Fates,
    frame: Array,
    seats: Array,
    bought: Array,
) -> Sold:
    """A class may close and open again, so it counts as open at both ends only if it was so in every part."""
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
    return Sold(seats + changes[:-1, -1] - changes[:-1, :-1].sum(1), bought, ends, is_open[-1, -1])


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
