import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fareadj_jax as fa
from tests import reference
from tests.scenarios import PAPER_DEMAND, PAPER_FARES

BIDS = np.linspace(0, 1100, 441)


def test_table_1():
    adjusted = fa.adjust_fares(PAPER_FARES, price_demand=fa.sellup_demand(PAPER_FARES, 140, 0.0015))
    assert_allclose(adjusted.fare, [1200, 428.34, 228.34, 28.34, -171.66, -371.66], atol=0.006)
    assert_allclose(adjusted.modifier[1:], 571.66, atol=0.006)
    assert_allclose(adjusted.demand, PAPER_DEMAND, rtol=1e-5)
    assert adjusted.efficient.tolist() == [True] * 4 + [False] * 2


def test_a_class_under_the_hull():
    adjusted = fa.adjust_fares([1000, 700, 600], price_demand=[10, 5, 25], sd=[3, 2, 5])
    assert_allclose(adjusted.fare, [1000, 466.67, 466.67], atol=0.005)
    assert adjusted.demand.tolist() == [10, 0, 30]
    assert adjusted.efficient.tolist() == [True, False, True]
    assert fa.emsrb(*adjusted[:3], seats=50).protection[0] == pytest.approx(10.25, abs=0.005)


@pytest.mark.parametrize(
    ("fare", "product", "price", "expected"),
    [
        ([500, 400, 300, 200], [4, 6, 8, 10], [5, 5, 10, 20], [500, 354.55, 244.44, 133.33]),
        ([90, 80, 70, 60], 0, [4, 2, 0, 14], [90, 60, 51.43, 51.43]),
        ([90, 80, 70], 0, [0, 0, 3], [90, 80, 70]),
        ([90, 80], 0, [3, 0], [90, -np.inf]),
        ([90, 90, 0], 0, [3, 2, 5], [90, 90, -90]),
    ],
)
def test_known_ladders(fare, product, price, expected):
    assert_allclose(
        fa.adjust_fares(fare, product_demand=product, price_demand=price).fare, expected, atol=0.005
    )


def test_frat5_is_the_fare_ratio_at_which_half_buy():
    fare = np.array([400, 300, 200, 150, 125, 100])
    demand = fa.sellup_demand(fare, 8, fa.frat5_to_beta(3, 100))
    assert demand[:2].sum() == pytest.approx(4)
    expected = [400, 58.579, -41.421, -114.261, -151.219, -176.219]
    assert_allclose(fa.adjust_fares(fare, price_demand=demand).fare, expected, atol=0.001)


def test_nested_out_of_fare_order():
    sales = [
        [0.3, 0, 0],
        [0, 0.4, 0],
        [0, 0, 0.5],
        [0.1, 0.6, 0],
        [0.3, 0, 0.5],
        [0, 0.4, 0.5],
        [0.1, 0.4, 0.5],
    ]
    frontier = fa.efficient_frontier([800, 500, 450], np.array(sales) > 0, sales)
    assert frontier.offered[: frontier.size].tolist() == [[1, 0, 0], [1, 0, 1], [1, 1, 1]]
    assert_allclose(frontier.by_class.fare, [800, 200, 450], rtol=1e-5)
    assert frontier.nested
    assert frontier.nesting_loss == 0


def test_the_loss_of_nesting_is_reported():
    # {A} then {B}: a chain must take {A, B}, which earns 60 less at the same 3 seats.
    frontier = fa.efficient_frontier([100, 80], [[1, 0], [0, 1], [1, 1]], [[1, 0], [0, 3], [0, 2.25]])
    assert_allclose(frontier.fare[: frontier.size], [100, 70])
    assert not frontier.nested
    assert frontier.nesting_loss == pytest.approx(60)


@pytest.mark.parametrize("classes", [1, 3, 7])
def test_ladders_gain_what_the_best_offer_set_gains(random, classes, double):
    fare = random.choice(np.arange(0, 1000, 25.0), (40, classes))
    fare += np.arange(classes) * 1e-3
    product, price = random.gamma(1, 3, (2, 40, classes)) * (random.random((2, 40, classes)) < 0.6)
    family = random.integers(0, 2, (40, classes)) * (np.arange(40) % 2)[:, None]
    adjusted = fa.adjust_fares(fare, product_demand=product, price_demand=price, family=family)
    for k in range(40):
        sets = reference.subsets(range(classes))
        sales = [reference.hybrid_sales(fare[k], product[k], price[k], chosen, family[k]) for chosen in sets]
        expected = reference.best_gain(*reference.points(fare[k], sales), BIDS)
        assert_allclose(
            reference.independent_gain(adjusted.fare[k], adjusted.demand[k], BIDS), expected, atol=1e-8
        )


@pytest.mark.parametrize("segments", [1, 3])
def test_logit_gains_what_the_best_offer_set_gains(random, segments, double):
    fare, arrivals = random.uniform(50, 1000, 6), random.uniform(1, 9, segments)
    weight = random.gamma(0.3, 4, (segments, 6))
    sales = [
        sum(reference.logit_sales(*segment, chosen) for segment in zip(arrivals, weight, strict=True))
        for chosen in reference.subsets(range(6))
    ]
    expected = reference.best_gain(*reference.points(fare, sales), BIDS)
    offered = fa.all_offer_sets(6)
    answers = [fa.efficient_frontier(fare, offered, fa.logit_sales(offered, arrivals, weight))]
    if segments == 1:
        answers += [fa.adjust_logit_fares(fare, arrivals[0], weight[0]), answers[0].by_class]
    for answer in answers:
        assert_allclose(reference.independent_gain(answer.fare, answer.demand, BIDS), expected, atol=1e-8)


def test_differentiated_fares_are_unchanged_and_the_transformation_is_idempotent(random, double):
    fare, demand = random.uniform(500, 1000, (50, 6)), random.uniform(0, 9, (50, 6)).round()
    assert np.array_equal(fa.adjust_fares(fare, product_demand=demand).fare, fare)
    once = fa.adjust_fares(fare, product_demand=demand + 20, price_demand=random.uniform(0, 2, (50, 6)))
    twice = fa.adjust_fares(once.fare, product_demand=once.demand)
    assert_allclose(twice.fare, once.fare, rtol=1e-12)
    assert_allclose(twice.demand, once.demand, rtol=1e-12)


def test_a_hybrid_fare_is_the_weighted_mean_on_a_concave_ladder(random, double):
    price = np.asarray(fa.sellup_demand(PAPER_FARES, 100, random.uniform(0.002, 0.004)))
    product = price * random.uniform(0.9, 1.1, 6)
    mean = (product * PAPER_FARES + price * fa.adjust_fares(PAPER_FARES, price_demand=price).fare) / (
        product + price
    )
    assert_allclose(fa.adjust_fares(PAPER_FARES, product_demand=product, price_demand=price).fare, mean)


def test_the_order_of_classes_and_vmap_change_nothing(random):
    fare, price = random.uniform(50, 900, (9, 40)), random.uniform(0, 3, (9, 40))
    order = random.permutation(40)
    mapped = jax.jit(jax.vmap(lambda f, d: fa.adjust_fares(f, price_demand=d).fare))(
        fare[:, order], price[:, order]
    )
    assert_allclose(mapped, fa.adjust_fares(fare, price_demand=price).fare[:, order], rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("demand", [[0.0, 0, 0], [2.0, 0, 1], [0.0, 0, 1], [1.0, 0, 0]])
def test_gradients_are_finite_at_zero_demand_and_ties(demand):
    def total(fare, price):
        adjusted = fa.adjust_fares(fare, price_demand=price)
        return jnp.maximum(adjusted.fare, 0).sum() + fa.emsrb(*adjusted[:3], seats=5).protection.sum()

    assert np.isfinite(jax.grad(total, (0, 1))(jnp.array([90.0, 60, 60]), jnp.array(demand))).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fa.adjust_fares([9, np.nan], price_demand=1), r"fare\[1\] is nan"),
        (lambda: fa.adjust_fares([9, 5], price_demand=[1, -1]), r"price_demand\[1\] is -1"),
        (lambda: fa.adjust_fares([9, 5], price_demand=[1, 1, 1]), "shapes do not fit"),
        (lambda: fa.frat5_to_beta(1, 100), "frat5 above 1"),
        (lambda: fa.all_offer_sets(17), "from 1 to 16"),
        (lambda: fa.efficient_frontier([9, 5], [[1, 0]], [[1, 1]]), "does not offer"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(fa.InputError, match=message):
        call()
