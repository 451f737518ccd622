import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fareadj_jax as fa
from tests import reference
from tests.scenarios import PAPER_DEMAND, PAPER_FARES

ACCURACY = 2e-4  # of the top fare


@pytest.mark.parametrize(
    ("structure", "steps", "revenue", "bids"),
    [
        ("product_demand", None, 80_054.22, [1152.48, 788.49, 528.88, 349.27]),
        ("product_demand", 1000, 80_168.47, [1154.61, 789.95, 530.86, 351.12]),
        ("price_demand", None, 46_098.01, [1086.70, 240.73, 28.68, 0.76]),
    ],
)
def test_the_papers_legs(structure, steps, revenue, bids):
    adjusted = fa.adjust_fares(PAPER_FARES, **{structure: PAPER_DEMAND})
    solution = fa.bellman(adjusted.fare, adjusted.demand, seats=100, steps=steps)
    assert solution.revenue == pytest.approx(revenue, rel=1e-6 if steps else 2e-5)
    assert_allclose(solution.bid_price[0, 24::25], bids, atol=0.01 if steps else 1200 * ACCURACY)


@pytest.mark.parametrize(("sensitivity", "revenue"), [(0.0015, 66_634.45), (0.005, 36_944.47)])
def test_logit_dp(sensitivity, revenue):
    fare = np.array([600, 550, 475, 400, 300, 280, 240, 200, 185, 175])
    adjusted = fa.adjust_logit_fares(fare, 205, np.exp(-sensitivity * fare))
    assert fa.bellman(adjusted.fare, adjusted.demand, seats=185, steps=410).revenue == pytest.approx(
        revenue, abs=0.05
    )


def test_the_pricing_limit_of_gallego_and_van_ryzin():
    fare = np.arange(1500.0, 150, -5)
    solution = fa.pricing_dp(fare, fa.sellup_demand(fare, 60, 1 / 200, 0), seats=10)
    closed_form = 200 * math.log(sum((60 / math.e) ** i / math.factorial(i) for i in range(11)))
    assert closed_form == pytest.approx(3277.81, abs=0.005)
    assert solution.revenue == pytest.approx(closed_form, rel=1e-4)
    assert_allclose(solution.best_fare, solution.bid_price + 200, atol=2.6)


@pytest.mark.parametrize("requests", [0.3, 3, 40, 250])
def test_float32_is_accurate_on_thin_and_busy_legs(random, requests):
    fare = random.uniform(50, 1000, (3, 4))
    demand = random.gamma(0.5, 1, (3, 4))
    demand *= requests / demand.sum()
    bids = np.asarray(fa.bellman(fare, demand, seats=150).bid_price)
    assert bids.dtype == np.float32
    assert_allclose(bids, reference.leg_bid_prices(fare, demand, 150), atol=ACCURACY * fare.max())
    assert (np.diff(bids, axis=1) <= 1e-3).all(), "bid prices fall as seats rise"
    assert (np.diff(bids, axis=0) <= 1e-3).all(), "and as departure nears"


def test_a_rare_top_fare_still_pulls_on_a_very_long_horizon():
    # One seat, far above the low fare's reach at once: b = top - (top - low) * exp(-requests).
    solution = fa.bellman([1000, 100], [7, 60_000], seats=1)
    assert solution.revenue == pytest.approx(1000 - 900 * math.exp(-7), abs=0.02)


def test_a_batch_equals_its_legs_and_scales_with_the_fares(random):
    fare, demand = random.uniform(50, 900, (70, 2, 3)), random.gamma(1, 3, (70, 2, 3))
    batch = fa.bellman(fare, demand, seats=12).bid_price
    assert_allclose(batch[66], fa.bellman(fare[66], demand[66], seats=12).bid_price, atol=1e-3)
    mapped = jax.jit(jax.vmap(lambda f, d: fa.bellman(4 * f, d, seats=12).bid_price))(fare, demand)
    assert_allclose(mapped / 4, batch, atol=1e-3)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_derivatives_match_finite_differences(mode, double):
    @jax.jit
    def outputs(inputs):
        price = fa.sellup_demand(PAPER_FARES * inputs[2], 30 * inputs[1], 0.003 * inputs[0], 200)
        solution = fa.bellman(*fa.adjust_fares(PAPER_FARES * inputs[2], price_demand=price)[:2], seats=15)
        return jnp.stack([solution.revenue, solution.bid_price[0, -1]])

    differences = [(outputs(1 + step) - outputs(1 - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(mode(outputs)(np.ones(3)), np.transpose(differences), rtol=1e-5)


def test_the_gradient_at_zero_demand_is_the_fare():
    gradient = jax.grad(lambda demand: fa.bellman([300, 100], demand, seats=15).revenue)(jnp.zeros(2))
    assert_allclose(gradient, [300, 100], rtol=1e-5)


def test_limits_are_refused_or_flagged():
    with pytest.raises(fa.InputError, match="Raise steps"):
        fa.bellman([100], [11], seats=3, steps=10)
    with pytest.raises(fa.InputError, match="100,000"):
        fa.bellman([100], [100_001], seats=3)
    with pytest.raises(fa.InputError, match="plain integer"):
        jax.jit(lambda seats: fa.bellman([100], [1], seats=seats))(3)
    assert not jax.jit(lambda demand: fa.bellman([100], demand, seats=3, steps=10).valid)(jnp.array([11.0]))


@pytest.mark.parametrize("steps", [None, 40])
def test_the_exact_network_dp_on_transformed_demand_equals_the_one_on_offer_sets(random, steps, double):
    paths, seats = [[0], [1], [0, 1], [1, 2]], [3, 4, 2]
    fare, (product, price) = random.uniform(50, 600, (4, 2, 3)), random.uniform(0, 0.7, (2, 4, 2, 3))
    frames = [
        [
            (
                legs,
                *reference.points(
                    cell[0], [reference.hybrid_sales(*cell, s) for s in reference.subsets(range(3))]
                ),
            )
            for legs, *cell in zip(paths, fare[:, frame], product[:, frame], price[:, frame], strict=True)
        ]
        for frame in range(2)
    ]
    adjusted = fa.adjust_fares(fare, product_demand=product, price_demand=price)
    exact = fa.exact_network_dp(adjusted.fare, adjusted.demand, paths=paths, seats=seats, steps=steps)
    assert_allclose(exact.value, reference.network_values(frames, seats, steps), atol=1e-9 if steps else 0.05)
    assert exact.revenue <= reference.choice_lp(frames, seats)


def test_the_exact_dp_refuses_a_large_state_space():
    with pytest.raises(fa.InputError, match="1,030,301 states"):
        fa.exact_network_dp([[1]], [[1]], paths=[[0, 1, 2]], seats=[100, 100, 100])
