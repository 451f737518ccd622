"""The part of a window's revenue and bound that belongs to its own dates, and not to its margins."""

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats
from fareadj_jax.frontier.transformed import Transformed
from fareadj_jax.network.horizon import Piece
from fareadj_jax.network.network import Network


def _surplus(network: Network, transformed: Transformed, cost: Floats) -> Floats:
    """What each path would earn above its legs' costs."""
    steps = transformed.increments
    path = ragged.owners(steps.path_start)
    margin = np.maximum(steps.value - network.over_legs(cost).sum(1)[path], 0)
    surplus = np.bincount(path, margin * steps.demand, len(network.paths))
    return np.asarray(surplus * (network.full_legs_of_paths() == 0), float)


def own_bound(piece: Piece, transformed: Transformed, cost: Floats) -> float:
    """By the LP's duality these add up to a bound at any costs, if every window takes the same ones."""
    rent, surplus = cost * piece.network.seats_left, _surplus(piece.network, transformed, cost)
    return float(rent[piece.own_legs].sum() + surplus[piece.own_paths].sum())


def own_revenue(
    piece: Piece, transformed: Transformed, tables: dict[str, pl.DataFrame], revenue: float | None
) -> float | None:
    """The LP's value, less a share of what uncertainty costs the window, by what it costs each leg."""
    if revenue is None:
        return None
    network, cost = piece.network, tables["leg_results"]["displacement_cost"].to_numpy()
    certain = own_bound(piece, transformed, cost)
    if "bid_prices" not in tables:
        return certain
    rent, surplus = cost * network.seats_left, _surplus(network, transformed, cost)
    prices = tables["bid_prices"].filter(days_prior=network.days_prior[0])["bid_price"].to_numpy()
    expected = ragged.reduce_groups(np.add, prices, ragged.starts(network.seats_left))
    loss = np.maximum(rent + network.onto_legs(surplus) - expected, 0)
    share = loss[piece.own_legs].sum() / (loss.sum() or 1)
    return float(certain - share * (rent.sum() + surplus.sum() - revenue))
