"""ProBP against a plain float64 version of its definition, and against EMSRb on a lone leg."""

import numpy as np
import pytest
from scipy.stats import norm

import fareadj_jax as fa

PATHS = [[0], [1], [2], [0, 1], [1, 2], [0, 1, 2]]


def plain_price(share, demand, seats):
    order = np.argsort(-share)
    share, mean, revenue = share[order], demand[order].cumsum(), (share * demand)[order].cumsum()
    return np.minimum(revenue / mean * norm.sf(seats - 0.5, mean, mean**0.5), share).max()


def plain_probp(fare, demand, seats):
    """Each leg's price for any number of seats left."""

    def price_of(leg, left, price):
        own = [k for k, path in enumerate(PATHS) if leg in path]
        share = np.concatenate([fare[k] * price[leg] / price[PATHS[k]].sum() for k in own])
        return plain_price(share, demand[own].ravel(), left)

    price = np.ones(len(seats))
    for _ in range(10):
        price += 0.3 * (np.array([price_of(leg, left, price) for leg, left in enumerate(seats)]) - price)
    return [[price_of(leg, x, price) for x in range(1, left + 1)] for leg, left in enumerate(seats)]


def test_the_prices_are_those_of_the_definition(random):
    fare = (
        -np.sort(-random.uniform(50, 400, (6, 3))) * np.array([len(path) for path in PATHS])[:, None] ** 0.7
    )
    demand, seats = random.uniform(0.5, 6, (6, 3)), random.integers(5, 45, 3)
    problem, plain = (
        fa.Problem(fare, demand[:, None], paths=PATHS, seats=seats),
        plain_probp(fare, demand, seats),
    )
    controls = fa.optimize(problem, method="probp")
    np.testing.assert_allclose(controls.bid_prices["bid_price"], np.concatenate(plain), 1e-4, 1e-4)
    next_seat = [prices[-1] for prices in plain]
    np.testing.assert_allclose(controls.leg_results["bid_price"], next_seat, 1e-4, 1e-4)
    np.testing.assert_allclose(fa.solve(problem, method="probp").bid_price, next_seat, 1e-3, 1e-3)
    assert controls.expected_revenue is None


def test_a_lone_leg_sells_as_under_emsrb(random):
    fare, demand = -np.sort(-random.uniform(50, 900, 6)), random.uniform(4, 25, 6)
    seats = fa.optimize(fa.Problem(fare, demand, seats=[70]), method="probp").availability["seats"]
    assert seats.to_list() == fa.emsrb(fare, demand, seats=70).booking_limit.tolist()


@pytest.mark.parametrize("reoptimize", [0, 3])
def test_its_prices_fall_through_a_frame_so_that_it_earns_nearly_what_dp_does(reoptimize):
    network = fa.read_network("configs/two_legs")
    earned = fa.evaluate(network, method=["dp", "probp"], runs=256, reoptimize=reoptimize).methods["revenue"]
    assert 0.98 * earned[0] < earned[1] < earned[0]
