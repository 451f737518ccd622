"""The denied boardings and empty seats that each leg's dynamic program expects at departure."""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base import binomial
from fareadj_jax.base.arrays import Floats
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.optimizers.dp.adjoint import differentiate_legs
from fareadj_jax.optimizers.dp.engine import Steps, plan_legs, time_grid
from fareadj_jax.optimizers.dp.leg_demand import LegDemand
from fareadj_jax.runtime.devices import Hardware


class AtDeparture(NamedTuple):
    denied: Floats
    empty: Floats


def at_departure(legs: Overbooking, products: LegDemand, steps: Steps, hardware: Hardware) -> AtDeparture:
    """The revenue's derivative by the last price with n bookings held is the chance of ending with more."""
    states = products.states
    assert states is not None
    counts, scheme = time_grid(products.requests, products.poisson_steps, steps)
    every = np.ones(len(legs.held), int)
    plan = plan_legs(products.start, counts, every, scheme, hardware, states)
    by_column = differentiate_legs(plan, products.value, products.demand, every, ranked=True).by_departure
    assert by_column is not None
    held = states.highest[:, None] - 1 - np.arange(by_column.shape[1])
    shows_beyond, excess = np.maximum(-by_column, 0) * (held >= 0), held - legs.capacity[:, None]
    full = binomial.chance_full(legs.capacity, 1 - legs.no_show, max(int(excess.max()) + 1, 1))
    denied = (shows_beyond * np.take_along_axis(full, excess.clip(0), 1) * (excess >= 0)).sum(1)
    return AtDeparture(denied, np.maximum(legs.capacity - shows_beyond.sum(1) + denied, 0))
