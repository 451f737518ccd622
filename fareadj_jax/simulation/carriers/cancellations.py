"""Bookings that cancel or fail to show. A passenger's fate is drawn with them, whatever they go on to buy.

Where bookings cancel, a frame is sold in parts, and the seats that one part frees are on sale in the next.
Parts are numbered on through the frames.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, random
from jaxtyping import Bool, Int

from fareadj_jax.base.indexing import take
from fareadj_jax.policy.availability import seats_from_limits
from fareadj_jax.simulation.carriers.booking import NO_SALE, FramePolicy
from fareadj_jax.simulation.carriers.passengers import Passengers
from fareadj_jax.simulation.carriers.world import Attrition

FATES = 1 << 21  # sets these draws apart from those of the passengers


class Fates(NamedTuple):
    start: Int[Array, " parts+1"]  # the first passenger of each part
    leaves: Int[Array, " passengers"]  # the part in which a booking is cancelled, or the number of parts
    stays_away: Bool[Array, " passengers"]  # if the booking is still held at departure


def draw_fates(key: Array, attrition: Attrition, people: Passengers) -> Fates:
    """A frame's passengers are spread evenly over it, in their order. `key` is the departure's."""
    frames, reach, frame = len(people.start) - 1, attrition.reach, people.frame
    parts = (len(reach) - 1) // frames
    offset, patience, absence = random.uniform(random.fold_in(key, FATES), (3, len(frame)))
    rank, size = jnp.arange(len(frame)) - people.start[frame], jnp.diff(people.start)[frame]
    time = (rank + offset) / jnp.maximum(size, 1) * parts
    nth = jnp.minimum(time, parts - 1).astype(jnp.int32)
    part = jnp.where(rank < size, frame * parts + nth, frames * parts)
    goal = reach[part] + (time - nth) * jnp.diff(reach, append=reach[-1])[part] - jnp.log1p(-patience)
    leaves = jnp.maximum((reach[1:, None] <= goal[None]).sum(0), part)
    start = (part[None] < jnp.arange(len(reach))[:, None]).sum(1)
    return Fates(start, leaves, (leaves == frames * parts) & (absence < attrition.no_show))


def changes_since(
    policy: FramePolicy, fates: Fates, bought: Array, first: Array, end: Array, shape: tuple[int, ...]
) -> Int[Array, "legs buckets"]:
    """Over the parts from `first` up to `end`: each bucket's sales that still stand.

    The last bucket never sells, and has the earlier bookings that were cancelled.
    """
    number, (legs, buckets) = jnp.arange(len(bought)), shape
    is_new, stands = number >= fates.start[first], fates.leaves >= end
    counts = jnp.where(is_new, stands, ~stands & (fates.leaves >= first))
    counts &= (bought != NO_SALE) & (number < fates.start[end])
    slot = jnp.stack([take(stage.ravel(), jnp.maximum(bought, 0)) for stage in policy.slot])
    slot = jnp.where(is_new[None], slot, (slot // buckets + 1) * buckets - 1)
    return jnp.zeros(legs * buckets, jnp.int32).at[slot].add(counts[None] * 1).reshape(shape)


def still_available(limit: Array, changes: Array) -> Array:
    """[legs, buckets], from limits on the bookings added to those held at the frame's start.

    A limit is negative where more than it allows was held then. The last leg is padding.
    """
    raised = jnp.maximum(limit[:-1, :-1] + changes[:-1, -1:], 0)
    return limit.at[:-1, :-1].set(seats_from_limits(raised, changes[:-1, :-1]))
