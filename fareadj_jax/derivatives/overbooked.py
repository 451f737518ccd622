"""The derivatives by the no-show rate and the denied cost, on a network from `in_shows`."""

import numpy as np

from fareadj_jax.base.arrays import Floats
from fareadj_jax.derivatives import departure
from fareadj_jax.derivatives.chain import Chain
from fareadj_jax.derivatives.tangents import Directions, Tangent


def overbooking_columns(chain: Chain, directions: Directions) -> dict[str, Floats]:
    """By leg: of its net bid price as all legs move, and of the network's revenue as it moves alone."""
    network, products, states = directions.network, directions.network.products, chain.states
    assert states is not None
    by_path = departure.log_showing_change(network.path_rates().no_show)
    if products.worth is None or products.refund is None:
        tangent = Tangent(*np.zeros((2, len(directions.increments.value))))
    else:  # the part of a fare that is never paid back is spread over fewer shows
        tangent = directions.per_worth(
            (products.fare * products.refund - products.worth) * by_path[products.path]
        )
    of_paths, by_leg = chain.respond(tangent, log_showing=by_path), departure.per_no_show(network, states)
    revenue, bid = chain.respond_to_legs(by_leg)
    bid += chain.bid_change(of_paths) + chain.bids.result * by_leg.log_showing
    revenue_per_cost, bid_per_cost = chain.respond_to_legs(departure.per_denied_cost(network, states))
    columns = {
        "per_no_show": bid * states.showing,
        "per_denied_cost": bid_per_cost * states.showing,
        "revenue_per_no_show": revenue + of_paths.revenue @ departure.shares_of_no_show(network),
        "revenue_per_denied_cost": revenue_per_cost,
    }
    return {name: column + 0.0 for name, column in columns.items()}
