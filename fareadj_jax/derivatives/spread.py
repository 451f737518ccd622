"""How errors in beta spread to bid prices and to the margins of classes, to first order.

A path's frames err together, and different paths independently. With J [legs, paths] the bid prices' response
to one standard error on each path, their covariance is J J'. J is dense, so it is applied and never stored.
"""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats
from fareadj_jax.derivatives.chain import Chain, Response

COLUMNS_AT_ONCE = 64


class Spread(NamedTuple):
    leg_variance: Floats
    path_variance: Floats  # of the sum of a path's bid prices
    own: Floats  # that sum's response to the path's own error


def spread_of(chain: Chain, response: Response) -> Spread:
    costs, path_legs, by_cost = chain.costs, chain.network.path_legs, chain.bids_by_cost
    direct, sales = response.bid_price, costs.uses * response.sales[None]
    # Legs that no paths connect cannot affect each other, so one column serves one leg of every group.
    group = chain.network.leg_groups()
    sizes, column = np.bincount(group), np.empty(len(group), int)
    column[np.argsort(group, kind="stable")] = ragged.spans(0 * sizes, sizes)
    spread = Spread(np.zeros(len(group)), *np.zeros((2, len(path_legs))))
    for first in range(0, sizes.max(), COLUMNS_AT_ONCE):
        chosen = (column[:, None] == np.arange(first, min(first + COLUMNS_AT_ONCE, sizes.max()))).astype(
            float
        )
        rows = direct.T @ chosen + sales.T @ costs.solve(by_cost.T @ chosen)
        covariance = direct @ rows + by_cost @ costs.solve(sales @ rows)
        on_path = costs.uses.T @ chosen
        spread.leg_variance[:] += (covariance * chosen).sum(1)
        spread.path_variance[:] += ((costs.uses.T @ covariance) * on_path).sum(1)
        spread.own[:] += (rows * on_path).sum(1)
    return spread
