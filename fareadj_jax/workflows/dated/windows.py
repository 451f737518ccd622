"""The part of a window's revenue and bound that belongs to its own dates, and not to its margins."""

from typing import NamedTuple, cast

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats
from fareadj_jax.frontier.transform import transform
from fareadj_jax.frontier.transformed import Transformed
from fareadj_jax.network.horizon import Piece
from fareadj_jax.network.network import Network
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.network.shows import in_shows
from fareadj_jax.optimizers.lp.simplex import margins
from fareadj_jax.optimizers.overbooked import in_planned_shows

EVERY = slice(None)


class _Certain(NamedTuple):
    """The LP's value at some costs, by its duality."""

    rent: Floats  # of each leg
    surplus: Floats  # of each path, above its legs' costs
    cost_of_held: Floats  # of each leg's denied boardings, if nothing more were sold

    @classmethod
    def of(cls, network: Network, transformed: Transformed, cost: Floats) -> "_Certain":
        steps, cost_of_held = transformed.increments, np.zeros(len(cost))
        if network.overbooking:
            network = in_shows(network).sliced
            legs = cast(Overbooking, network.overbooking)
            steps = steps if network.products.worth is None else transform(network).increments
            steps = in_planned_shows(steps, network.path_rates().mean_showing())
            cost, cost_of_held = cost / legs.rates.showing()[:, 0], legs.cost_of_held(legs.excess_width)
        surplus, _ = margins(steps, network.over_legs(cost).sum(1))
        return cls(cost * network.seats_left, surplus * (network.full_legs_of_paths() == 0), cost_of_held)

    def total(self, legs: Flags | slice = EVERY, paths: Flags | slice = EVERY) -> float:
        return float((self.rent - self.cost_of_held)[legs].sum() + self.surplus[paths].sum())


def own_bound(piece: Piece, transformed: Transformed, cost: Floats) -> float:
    """These add up to a bound at any costs, if every window takes the same ones."""
    return _Certain.of(piece.network, transformed, cost).total(piece.own_legs, piece.own_paths)


def own_revenue(
    piece: Piece, transformed: Transformed, tables: dict[str, pl.DataFrame], revenue: float | None
) -> float | None:
    """The LP's value, less a share of what uncertainty costs the window, by what it costs each leg."""
    if revenue is None:
        return None
    network, cost = piece.network, tables["leg_results"]["displacement_cost"].to_numpy()
    certain = _Certain.of(network, transformed, cost)
    own = certain.total(piece.own_legs, piece.own_paths)
    if "bid_prices" not in tables:
        return own
    if network.overbooking:  # the prices no longer add up to a leg's revenue, and a loss comes with a rent
        loss = certain.rent + 1e-9 * network.onto_legs(certain.surplus)
    else:
        prices = tables["bid_prices"].filter(days_prior=network.days_prior[0])["bid_price"].to_numpy()
        expected = ragged.reduce_groups(np.add, prices, ragged.starts(network.seats_left))
        loss = np.maximum(certain.rent + network.onto_legs(certain.surplus) - expected, 0)
    return float(own - loss[piece.own_legs].sum() / (loss.sum() or 1) * (certain.total() - revenue))
