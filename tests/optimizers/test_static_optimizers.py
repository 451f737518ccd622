import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fareadj_jax as fa
from tests import reference
from tests.scenarios import PAPER_DEMAND, PAPER_FARES, PAPER_SD


def test_table_2():
    assert fa.emsrb(PAPER_FARES, PAPER_DEMAND, PAPER_SD, seats=100).booking_limit.tolist() == [
        100,
        80,
        65,
        46,
        20,
        0,
    ]
    adjusted = fa.adjust_fares(PAPER_FARES, price_demand=PAPER_DEMAND, sd=PAPER_SD)
    assert fa.emsrb(*adjusted[:3], seats=100).booking_limit.tolist() == [100, 65, 48, 16, 0, 0]


@pytest.mark.parametrize(
    ("fare", "mean", "sd", "protection"),
    [
        ([1050, 567, 534, 520], [17.3, 45.1, 39.6, 34], [5.8, 15, 13.2, 11.3], [16.72, 50.94, 83.15]),
        ([500, 450], [1, 50], [2, 7], [0]),
        ([1000, 900, 890], [10, 1, 5], [3, 20, 2], [6.16, 6.16]),
        ([300, 200, 100], [4, 7, 9], [0, 0, 0], [4, 11]),
        ([300, 200, 100], [0, 0, 0], None, [0, 0]),
    ],
    ids=["Talluri and van Ryzin", "negative", "falling", "certain", "no demand"],
)
def test_known_protection(fare, mean, sd, protection):
    limits = fa.emsrb(fare, mean, sd, seats=100)
    assert_allclose(limits.protection[:-1], protection, atol=0.005)
    assert limits.booking_limit.tolist() == [100, *(100 - np.round(protection))]


def test_emsrb_matches_the_formula_in_any_order(random, double):
    fare = -np.sort(-random.uniform(50, 900, (30, 8)))
    mean, sd = random.uniform(0.1, 20, (2, 30, 8))
    order = random.permutation(8)
    limits = jax.jit(fa.emsrb)(fare[:, order], mean[:, order], sd[:, order], seats=np.full(30, 90))
    expected = [reference.emsrb_protection(*leg) for leg in zip(fare, mean, sd, strict=True)]
    assert_allclose(limits.protection[:, np.argsort(order)][:, :-1], expected, atol=1e-9)


def test_the_deterministic_optimum_is_the_best_mix_of_offer_sets(random, double):
    fare, (product, price) = random.uniform(50, 900, 5), random.uniform(0, 6, (2, 5))
    sales = [reference.hybrid_sales(fare, product, price, chosen) for chosen in reference.subsets(range(5))]
    adjusted = fa.adjust_fares(fare, product_demand=product, price_demand=price)
    for seats in (0, 3, 11, 17, 100):
        optimum = fa.deterministic_optimum(adjusted.fare, adjusted.demand, seats=seats)
        assert optimum.revenue == pytest.approx(
            reference.choice_lp([[([0], *reference.points(fare, sales))]], [seats])
        )
        # Playing the mixed strategy at real fares must earn that revenue.
        share = np.asarray(optimum.open_share)
        wide, narrow = (
            reference.hybrid_sales(fare, product, price, np.flatnonzero(s)) for s in (share > 0, share == 1)
        )
        mix = share[share < 1].max(initial=0)
        assert (mix * wide + (1 - mix) * narrow) @ fare == pytest.approx(optimum.revenue)


def test_seats_from_nested_limits():
    assert fa.seats_from_limits([100, 80, 65, 0], [0, 0, 0, 0]).tolist() == [100, 80, 65, 0]
    assert fa.seats_from_limits([100, 80, 65, 20], [30, 5, 10, 4]).tolist() == [51, 51, 51, 16]
    assert fa.seats_from_limits([10, 4, 4], [0, 3, 3]).tolist() == [4, 0, 0]


def test_seats_from_bid_prices_sell_one_by_one(random):
    bids, left = -np.sort(-random.uniform(0, 300, (2, 20))), random.integers(0, 21, 2)
    fare = np.append(random.uniform(0, 700, 8), [-1, -np.inf])
    prices = [bids[0, left[0] - 1 - k] + bids[1, left[1] - 1 - k] for k in range(left.min())]
    assert fa.seats_from_bid_prices(fare, bids, left).tolist() == [sum(f >= p for p in prices) for f in fare]
