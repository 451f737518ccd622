"""A problem with cancellations, no-shows or overbooking, put in shows as `network.shows` puts a network."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base import ragged
from fareadj_jax.demand.arrays import by_cell
from fareadj_jax.frontier.arrays import DenseDemand, DenseTransformed
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.overbooking import Slices, worth_of_show
from fareadj_jax.network.problem import Cells
from fareadj_jax.network.terms import Terms


class DenseShows(NamedTuple):
    network: Inventory  # with a frame for each slice, and each leg's room for shows as its seats left
    sliced: DenseTransformed
    at_starts: DenseDemand  # the classes, with their worth at the start of each frame


def dense_shows(
    network: Inventory,
    cells: Cells,
    terms: Terms,
    slices: Slices,
    most_bookings: int,
    transform: Callable[[Array | None], DenseTransformed],
) -> DenseShows:
    """`network` has the capacities as its seats, and `transform` takes each class's worth."""
    counts, share = np.array([len(each) for each in slices]), np.concatenate(slices)
    first = ragged.starts(counts)
    frame, legs = ragged.owners(first), terms.of_legs(network.seats_left, len(slices))
    legs = legs._replace(hazard=legs.hazard[:, frame] * share[None], width=most_bookings)
    network = replace(network, days_prior=np.arange(len(frame), 0.0, -1), overbooking=legs)
    if terms.refund is None:
        worth, found = cells.fare, transform(None)
        at_starts = found.classes
    else:
        # Every frame is transformed at its start, and then at as many slices as any frame has.
        rates, nth = network.path_rates(), np.minimum(np.arange(counts.max())[:, None], counts - 1)
        showing = jnp.concatenate(
            [rates.showing()[:, None, first[:-1]], rates.mean_showing()[:, first[:-1] + nth]], 1
        )
        refund = by_cell("refund", jnp.asarray(terms.refund, float))
        worths = worth_of_show(cells.fare[None], refund[None], showing.swapaxes(0, 1)[..., None])
        worth, every = worths[0], jax.vmap(transform)(worths)

        def sliced(demand: DenseDemand) -> DenseDemand:
            place = 1 + np.arange(len(frame)) - first[frame]
            value, *amounts = (part[place, :, frame].swapaxes(0, 1) for part in demand)
            return DenseDemand(value, *(amount * share[None, :, None] for amount in amounts))

        found = DenseTransformed(sliced(every.classes), sliced(every.increments), every.valid.all())
        at_starts = DenseDemand._make(part[0] for part in every.classes)
    dearest: Any = lax.stop_gradient(jnp.where(cells.on_sale, worth, 0).max((1, 2)))
    legs = legs.with_most(network.top_of_legs(dearest))
    has_room = jnp.maximum(legs.most, legs.held + legs.overbooks) <= most_bookings
    valid = found.valid & terms.are_usable() & has_room.all() & ~network.would_never_stop(dearest).any()
    network = replace(network, overbooking=legs)
    return DenseShows(
        replace(network, seats_left=network.room_for_shows()), found._replace(valid=valid), at_starts
    )
