"""The most that a sale on a connecting path can displace, whatever its legs' bid prices add up to.

With one seat fewer on each of a path's legs, a seller can still copy every later decision until a leg runs
out. The passenger then turned away either flies the same legs, which restores them all, or is the only one
lost on that leg. So the loss is at most the larger of the top value on those very legs, and the sum of each
leg's top value among its other routes. A class that is worth as much should always be open.
"""

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.policy.availability import covers


def unbeatable_raised(network: Inventory, increments: Increments, path: Ints, value: Floats) -> Floats:
    """These values of products on these paths, with infinity for each that no bid price should close."""
    if not network.has_connections:
        return value
    return np.where(covers(value, _ceilings(network, increments)[path]), np.inf, value)


def _ceilings(network: Inventory, increments: Increments) -> Floats:
    wanted = np.where(increments.demand > 0, increments.value, 0)
    path_top = np.maximum(ragged.reduce_groups(np.maximum, wanted, increments.path_start), 0)
    routes, route = np.unique(np.sort(network.path_legs, axis=1), axis=0, return_inverse=True)
    top = np.zeros(len(routes))
    np.maximum.at(top, route, path_top)

    user, position = np.nonzero(routes >= 0)
    leg = routes[user, position]
    order = np.lexsort((-top[user], leg))
    user, leg = user[order], leg[order]
    # A leg's best other route is its first, except for that route itself, which gets the second.
    first = np.searchsorted(leg, leg)
    rival = np.where(first == np.arange(len(leg)), first + 1, first)
    has_rival = np.append(leg, -1)[rival] == leg
    rivals_top = np.bincount(user, has_rival * np.append(top[user], 0)[rival], len(routes))
    connects = (routes >= 0).sum(1) > 1
    return np.where(connects, np.maximum(top, rivals_top), np.inf)[route]
