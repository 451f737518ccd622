"""The most that a sale on a connecting path can displace, whatever its legs' bid prices add up to.

With one seat fewer on each of a path's legs, a seller can still copy every later decision until a leg runs
out. The passenger then turned away either flies the same legs, which restores them all, or is the only one
lost on that leg. A route's best product loses nothing in the first case. So no leg may charge it more than
the top value among that leg's other routes, although the leg's bid price counts the product itself too.
"""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory


class Ceilings(NamedTuple):
    """A product that is worth at least its path's `best` pays no leg more than `most`."""

    best: Floats  # [paths]; infinite for a path of one leg
    most: Floats  # [paths, most legs]

    @classmethod
    def none(cls, network: Inventory) -> "Ceilings":
        return cls(np.full(len(network.path_legs), np.inf), np.zeros(network.path_legs.shape))


def ceilings_of(network: Inventory, increments: Increments) -> Ceilings:
    """A route is all the paths that use the same legs."""
    if not network.has_connections:
        return Ceilings.none(network)
    wanted = np.where(increments.demand > 0, increments.value, 0)
    path_top = ragged.reduce_groups(np.maximum, wanted, increments.path_start)
    routes, route = np.unique(np.sort(network.path_legs, axis=1), axis=0, return_inverse=True)
    top = np.zeros(len(routes))
    np.maximum.at(top, route, path_top)

    user, position = np.nonzero(routes >= 0)
    leg, user_top = routes[user, position], top[user]
    order = np.lexsort((-user_top, leg))
    ranked = np.append(user_top[order], 0)
    start = np.searchsorted(leg[order], np.arange(len(network.legs) + 1))
    first, second = (
        np.where(np.diff(start) > k, ranked.take(start[:-1] + k, mode="clip"), 0) for k in (0, 1)
    )
    # A leg's best other route is its first, except for that route itself, which gets the second.
    is_first = top[route, None] == network.over_legs(first)
    most = np.where(is_first, network.over_legs(second), network.over_legs(first))
    connects = (network.path_legs >= 0).sum(1) > 1
    return Ceilings(np.where(connects, top[route], np.inf), most)
