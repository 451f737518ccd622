"""How full each leg will be, and how its demand compares with its seats."""

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.network import Network

SOFTNESS = 1.74  # at which a softplus is within 0.04 standard deviations of the normal loss function


def demand_of_paths(increments: Increments, least_value: Floats | None = None) -> Floats:
    """The passengers if every class were open whose adjusted fare is positive, or is each path's least."""
    is_open = increments.value > 0
    if least_value is not None:
        is_open &= increments.value >= np.repeat(least_value * (1 - 1e-9), np.diff(increments.path_start))
    return ragged.reduce_groups(np.add, increments.demand * is_open, increments.path_start)


def outlook(network: Network, increments: Increments, cost: Floats, held: Floats) -> list[pl.Series]:
    """Columns of `leg_results`. The requests that cover the LP's costs fill the seats left."""
    covering = demand_of_paths(increments, network.over_legs(cost).sum(1))
    accepted = network.onto_legs(covering * (network.full_legs_of_paths() == 0))
    wanted = network.onto_legs(demand_of_paths(increments))
    room, spread = np.maximum(network.capacity - held, 0), np.sqrt(accepted) / SOFTNESS
    turned_away = spread * np.logaddexp(0, (accepted - room) / np.maximum(spread, 1e-9))
    boarding = np.minimum(held + np.maximum(accepted - turned_away, 0), network.capacity)
    seats = network.in_own_cabin(network.capacity)
    load = 100 * network.in_own_cabin(boarding) / np.maximum(seats, 1)
    return [
        pl.Series("capacity", seats, pl.Int64),
        pl.Series("demand_to_come", network.in_own_cabin(wanted)),
        pl.Series("expected_load", load),
    ]
