"""How errors in beta spread to bid prices and to the margins of classes, to first order.

A path's frames err together. One part of the error is common to all paths, and the rest is independent
between groups of them. With J [legs, groups] the bid prices' response to one standard error of that rest,
their covariance is J J'. J is dense, so it is applied and never stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.derivatives.chain import Chain, Response
from fareadj_jax.derivatives.tangents import Directions
from fareadj_jax.network.network import Network
from fareadj_jax.network.products import Sellup

COLUMNS_AT_ONCE = 64


class Spread(NamedTuple):
    leg_variance: Floats
    margin_variance: Floats  # of each row's adjusted fare less its legs' bid prices


class _Independent(NamedTuple):
    leg_variance: Floats
    path_variance: Floats  # of the sum of a path's bid prices
    own: Floats  # that sum's response to the error of the path's own group


def spread_of(chain: Chain, directions: Directions, opening: Directions, rows: Ints) -> Spread:
    """`rows` are the products of `opening` whose margins are wanted.

    Where bookings cancel, `opening` has their worth now and `directions` its mean over a slice of a frame.
    """
    network, path = directions.network, opening.network.products.path[rows]

    def moved_by(error: Callable[[Sellup], Floats]) -> tuple[Response, Floats]:
        tangent = directions.per_beta_error(error(network.sellup))
        own = tangent if opening is directions else opening.per_beta_error(error(opening.network.sellup))
        return chain.respond(tangent), opening.of_rows(own.value, rows)

    response, moved = moved_by(lambda it: np.sqrt(np.maximum(it.beta_se**2 - it.beta_shared_se**2, 0)))
    spread = _independent(chain, response, network)
    legs, margins = spread.leg_variance, moved**2 - 2 * moved * spread.own[path] + spread.path_variance[path]
    if not network.sellup.beta_shared_se.any():
        return Spread(legs, margins)
    response, moved = moved_by(lambda it: it.beta_shared_se)
    bids = chain.bid_change(response)
    return Spread(legs + bids**2, margins + (moved - (chain.costs.uses.T @ bids)[path]) ** 2)


def _independent(chain: Chain, response: Response, network: Network) -> _Independent:
    costs, by_cost = chain.costs, chain.bids_by_cost
    direct, sales = response.bid_price, costs.uses * response.sales[None]
    # Legs that no paths connect cannot affect each other, so one column serves one leg of every group.
    group = network.leg_groups()
    sizes, column = np.bincount(group), np.empty(len(group), int)
    column[np.argsort(group, kind="stable")] = ragged.spans(0 * sizes, sizes)
    members = _members(network, group)
    spread = _Independent(np.zeros(len(group)), *np.zeros((2, len(network.path_legs))))
    for first in range(0, sizes.max(), COLUMNS_AT_ONCE):
        chosen = (column[:, None] == np.arange(first, min(first + COLUMNS_AT_ONCE, sizes.max()))).astype(
            float
        )
        rows = members @ (members.T @ (direct.T @ chosen + sales.T @ costs.solve(by_cost.T @ chosen)))
        covariance = direct @ rows + by_cost @ costs.solve(sales @ rows)
        on_path = costs.uses.T @ chosen
        spread.leg_variance[:] += (covariance * chosen).sum(1)
        spread.path_variance[:] += ((costs.uses.T @ covariance) * on_path).sum(1)
        spread.own[:] += (rows * on_path).sum(1)
    return spread


def _members(network: Network, leg_group: Ints) -> csr_array:
    """[paths, groups]. Paths on legs that are not connected count as apart, as their legs share columns."""
    products, paths = network.products, np.arange(len(network.path_legs))
    named = np.zeros(len(paths), int)
    np.maximum.at(named, products.path[products.ladder_start[:-1]], network.sellup.beta_group.astype(int))
    key = np.where(named > 0, named * len(leg_group) + leg_group[network.path_legs[:, 0]], -1 - paths)
    return csr_array((np.ones(len(paths)), (paths, np.unique(key, return_inverse=True)[1])))
