"""How a leg's terms at departure move with its no-show rate and its denied cost, each by its logarithm."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from fareadj_jax.base import binomial
from fareadj_jax.base.arrays import Floats
from fareadj_jax.network.inventory import LEAST_ROOM, Inventory
from fareadj_jax.optimizers.dp.held import HeldStates


class LegTangent(NamedTuple):
    """The change in each leg's terms as its own input moves."""

    at_departure: Floats  # as in `HeldStates`
    log_showing: Floats
    cost_of_held: Floats
    denied_cost: Floats
    room: Any  # sparse [legs, legs]: a leg's room for shows may rest on the rates of those it connects to


def log_showing_change(no_show: Floats) -> Floats:
    return -no_show / (1 - no_show)


def per_denied_cost(network: Inventory, states: HeldStates) -> LegTangent:
    assert network.overbooking is not None
    legs = len(network.legs)
    charged, no_room = network.overbooking.charged, csr_array((legs, legs))
    return LegTangent(states.at_departure, np.zeros(legs), states.cost_of_held, charged, no_room)


def per_no_show(network: Inventory, states: HeldStates) -> LegTangent:
    """By log p, the chance F(n) that n bookings fill the seats has the derivative `n * (F(n) - F(n - 1))`."""
    legs, width = network.overbooking, states.at_departure.shape[1]
    assert legs is not None
    change, booked = log_showing_change(legs.no_show), states.highest[:, None] - 1 - np.arange(width)
    prices = booked * -np.diff(states.at_departure, append=0) * change[:, None]
    # Each held booking adds a denial where it shows and the others fill the seats, and else takes a seat.
    others, shows = legs.held - 1 - legs.capacity, legs.held * states.showing * change
    full = binomial.chance_full(legs.capacity, states.showing, width)
    is_denied = full[np.arange(len(full)), others.clip(0)] * (others >= 0)
    room = diags_array(-shows * (1 - is_denied) * legs.overbooks)
    room += diags_array(network.seats_left * ~legs.overbooks * 1.0) @ _best_showing_change(network)
    room = diags_array(1.0 * (network.seats_left > LEAST_ROOM)) @ room
    return LegTangent(prices, change, legs.charged * shows * is_denied, np.zeros(len(change)), room)


def shares_of_no_show(network: Inventory) -> Any:
    """Sparse [paths, legs]: the derivative of the logarithm of a path's rate by that of a leg's."""
    assert network.overbooking is not None
    path, position = np.nonzero(network.own_cabins())
    leg = network.path_legs[path, position]
    rate = network.overbooking.no_show[leg]
    share = rate / np.where(rate > 0, np.bincount(path, rate)[path], 1)
    return csr_array((share, (path, leg)), (len(network.path_legs), len(network.legs)))


def _best_showing_change(network: Inventory) -> Any:
    """Sparse [legs, legs], of the log of each leg's best chance of showing. In a tie it is the leg's own."""
    assert network.overbooking is not None
    own, of_path, paths = network.overbooking.no_show, network.path_rates().no_show, network.leg_paths()
    rates = np.append(of_path, np.inf)[paths]
    best, is_better = paths[np.arange(len(own)), rates.argmin(1)], rates.min(1) < own - 1e-12
    by_path = diags_array(log_showing_change(of_path[best]) * is_better) @ shares_of_no_show(network)[best]
    return by_path + diags_array(log_showing_change(own) * ~is_better)
