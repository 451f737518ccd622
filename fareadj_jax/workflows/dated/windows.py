"""The part of a revenue that belongs to some legs and paths, such as a window's without its margins."""

from typing import NamedTuple, cast

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats
from fareadj_jax.frontier.transform import transform
from fareadj_jax.frontier.transformed import Transformed
from fareadj_jax.network.network import Network
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.network.shows import in_shows
from fareadj_jax.optimizers.lp.simplex import margins
from fareadj_jax.optimizers.network_revenue import RevenueParts
from fareadj_jax.optimizers.overbooked import in_planned_shows


class _Value(NamedTuple):
    """A revenue as a sum over legs and paths."""

    rent: Floats  # of each leg
    surplus: Floats  # of each path, above its legs' costs
    cost_of_held: Floats  # of each leg's denied boardings, if nothing more were sold

    @classmethod
    def of_lp(cls, network: Network, transformed: Transformed, cost: Floats) -> "_Value":
        """The LP's value at these costs follows from its duality."""
        steps, cost_of_held = transformed.increments, np.zeros(len(cost))
        if network.overbooking:
            network = in_shows(network).sliced
            legs = cast(Overbooking, network.overbooking)
            steps = steps if network.products.worth is None else transform(network).increments
            steps = in_planned_shows(steps, network.path_rates().mean_showing())
            cost, cost_of_held = cost / legs.rates.showing()[:, 0], legs.cost_of_held(legs.excess_width)
        surplus, _ = margins(steps, network.over_legs(cost).sum(1))
        return cls(cost * network.seats_left, surplus * (network.full_legs_of_paths() == 0), cost_of_held)


def revenue_among(
    network: Network,
    transformed: Transformed,
    cost: Floats,
    parts: RevenueParts | None,
    legs: Flags,
    paths: Flags,
) -> float:
    """These legs and paths earn their own `parts` of the method's estimate, or else of the LP's value.

    The LP's parts add up to a bound at any costs, if every window takes the same ones.
    """
    value = _Value.of_lp(network, transformed, cost)
    if parts is not None:
        value = value._replace(rent=parts.rent, surplus=parts.surplus)
    return float((value.rent - value.cost_of_held)[legs].sum() + value.surplus[paths].sum())
