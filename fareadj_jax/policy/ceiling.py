"""The most that a sale on a connecting path can displace, whatever its legs' bid prices add up to.

With one seat fewer on each of a path's legs, a seller can still copy every later decision until a leg runs
out. The passenger then turned away either flies the same legs, which restores them all, or is the only one
lost on that leg. A route's best product loses nothing in the first case. So no leg may charge it more than
the top value among that leg's other routes, although the leg's bid price counts the product itself too.
"""

from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Ints
from fareadj_jax.base.grouping import maxima, namespace, totals
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory


class Ceilings(NamedTuple):
    """A product that is worth at least its path's `best` pays no leg more than `most`."""

    best: Any  # [paths]; infinite for a path of one leg
    most: Any  # [paths, most legs]

    @classmethod
    def none(cls, network: Inventory) -> "Ceilings":
        return cls(np.full(len(network.path_legs), np.inf), np.zeros(network.path_legs.shape))


def ceilings_of(network: Inventory, increments: Increments) -> Ceilings:
    if not network.has_connections or network.overbooking:  # a sale may then cost a denial too
        return Ceilings.none(network)
    wanted = np.where(increments.demand > 0, increments.value, 0)
    return ceilings_at(network, ragged.reduce_groups(np.maximum, wanted, increments.path_start))


def ceilings_at(network: Inventory, path_top: Any) -> Ceilings:
    """From each path's top value with demand, in NumPy or JAX. A route is all paths with the same legs."""
    xp, legs = namespace(path_top), len(network.legs)
    routes, route = _routes(network.path_legs)
    top = maxima(route, path_top, len(routes))
    user, position = np.nonzero(routes >= 0)
    leg, user_top = routes[user, position], top[user]
    first = maxima(leg, user_top, legs)
    is_alone_first = (user_top == first[leg]) & (totals(leg, user_top == first[leg], legs) == 1)[leg]
    second = maxima(leg, xp.where(is_alone_first, 0, user_top), legs)
    # A leg's best other route is its first, except for that route itself, which gets the second.
    is_first = top[route, None] == network.over_legs(first)
    most = xp.where(is_first, network.over_legs(second), network.over_legs(first))
    connects = (network.path_legs >= 0).sum(1) > 1
    return Ceilings(xp.where(connects, top[route], np.inf), most)


def _routes(path_legs: Ints) -> tuple[Ints, Ints]:
    """The distinct sets of legs, and each path's. This is `np.unique` by rows, which is much slower."""
    legs = np.sort(path_legs, axis=1)
    order = np.lexsort(legs.T)
    start, route = ragged.run_starts(*legs[order].T), np.empty(len(legs), int)
    route[order] = ragged.owners(start)
    return legs[order[start[:-1]]], route
