"""`solve` with cancellations, no-shows and overbooking: known answers, `optimize` and a float64 reference."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.network.overbooking import MOST_ADDED_SLICES
from tests.overbooked import independent, known_leg, offer_sets, reference

FARE, REFUND, CANCEL = np.array([400.0, 150.0]), (1.0, 0.0), (0.2, 0.05)
DEMAND = np.array([[1.0, 9.0], [3.0, 2.5]])


def small_leg(**changes):
    terms = {"cancel_rate": CANCEL, "no_show": 0.1, "denied_cost": 600, "refund": REFUND, "sold": 3}
    return fa.Problem(FARE, DEMAND[None], seats=[10], **terms | changes)


def small_reference(cancel=CANCEL, refund=REFUND, no_show=0.1, cost=600, sold=3, slices=None):
    sales = [independent(frame) for frame in DEMAND]
    return reference(
        sales,
        FARE,
        refund,
        cancel,
        capacity=10,
        no_show=no_show,
        cost=cost,
        sold=sold,
        steps=100,
        slices=slices,
    )


def two_legs(**changes):
    """The legs differ in their rates, and the second accepts no more bookings than seats."""
    random = np.random.default_rng(5)
    terms = {
        "sold": [13, 2],
        "cancel_rate": [[0.1, 0.03], [0.06, 0.05]],
        "no_show": [0.15, 0.05],
        "denied_cost": [900, np.inf],
        "refund": [1, 0.5, 0],
    }
    demand = fa.HybridDemand(*random.uniform(0.3, 2.5, (3, 3, 2, 3)))
    fare = [[400, 230, 110], [350, 210, 90], [640, 380, 170]]
    return fa.Problem(fare, demand, seats=[18, 14], paths=[[0], [1], [0, 1]], **terms | changes)


@pytest.mark.parametrize(
    ("terms", "revenue", "bid_price", "authorized"),
    [
        ({"cancel": None}, 23_287.30, 150.00, 112),
        ({"refund": (0, 0)}, 26_804.16, 122.71, 162),
        ({}, 24_869.56, 122.61, 132),
        ({"cancel": (0.05,), "frames": (14,), "sold": 104}, 3_720.34, 341.88, 113),
    ],
)
def test_the_known_answers(terms, revenue, bid_price, authorized):
    problem = fa.read_network(*known_leg(**terms)).problem()
    solution = jax.jit(fa.solve)(problem)
    assert solution.revenue == pytest.approx(revenue, rel=1e-4)
    assert solution.bid_price[0] == pytest.approx(bid_price, rel=1e-3)
    assert problem.sold[0] + solution.available.max() == authorized
    assert fa.optimize(problem).expected_revenue == pytest.approx(revenue, rel=1e-4)


@pytest.mark.parametrize("cost", [600, None])
def test_every_number_of_bookings_held_under_vmap(cost):
    problem, sold = small_leg(denied_cost=cost, most_seats=30), np.array([0, 9, 10, 14])
    solved = jax.vmap(lambda held: fa.solve(problem.replace(sold=held)))(sold)
    for k, held in enumerate(sold):
        revenue, prices, *_ = small_reference(cost=cost, sold=held)
        assert solved.revenue[k] == pytest.approx(revenue, abs=0.2)
    by_held = solved.policy.bid_price[0, 0, 0, ::-1]
    np.testing.assert_allclose(by_held[:10], prices[:10], atol=0.3)
    assert np.isinf(by_held[10]) == (cost is None)


@pytest.mark.parametrize(("no_show", "cancel"), [(0.1, CANCEL), (0.0, (0.3, 0.0))])
def test_derivatives_are_those_of_the_reference(no_show, cancel):
    """At a rate of 0 they are one-sided."""
    at = {"no_show": no_show, "cost": 700.0, "cancel": np.array(cancel), "refund": np.array([0.9, 0.2])}

    def revenue(at):
        terms = {"denied_cost": at["cost"], "cancel_rate": at["cancel"], "refund": at["refund"]}
        return fa.solve(small_leg(no_show=at["no_show"], most_seats=45, **terms)).revenue

    # Traced rates get equal slices. The reference needs them too, for without them the derivative by a
    # cancellation rate differs by 0.15% of the revenue, which the manual allows.
    count = MOST_ADDED_SLICES // 2 + 1
    slices = [[1 / count] * count] * 2

    def expected(name, step, slices):
        ends = (at, at | {name: at[name] + 1e-5 * np.array(step)})
        level, moved = (small_reference(**end, slices=slices)[0] for end in ends)
        return (moved - level) / 1e-5

    level, slopes = jax.value_and_grad(revenue)(at)
    for name, step in (("no_show", 1), ("cost", 1000), ("cancel", [0, 1]), ("refund", [0, 1])):
        found = np.dot(slopes[name], step)
        assert found == pytest.approx(expected(name, step, slices), rel=0.01, abs=0.5), name
        allowed = 0.002 * float(level) if name == "cancel" else 0.5
        assert found == pytest.approx(expected(name, step, None), rel=0.01, abs=allowed), name


def test_a_network_has_the_derivative_of_its_revenue():
    with jax.enable_x64():
        problem = two_legs(refund=None, most_seats=50)
        revenue = jax.jit(lambda rate: fa.solve(problem.replace(no_show=jnp.array([rate, 0.05]))).revenue)
        slope = jax.jvp(revenue, (0.15,), (1.0,))[1]
        assert slope == pytest.approx(float(revenue(0.15001) - revenue(0.14999)) / 2e-5, rel=2e-3)


@pytest.mark.parametrize(
    ("method", "options", "changes"),
    [
        ("dp", {}, {}),
        ("dp", {"steps": 40}, {"cancel_rate": None}),
        ("lp", {"adjustment": 0.5}, {}),
        ("davn", {}, {}),
        ("emsrb", {}, {}),
        ("lagrangian", {}, {"refund": None, "no_show": 0.1, "cancel_rate": 0.05}),
    ],
)
def test_each_method_agrees_with_optimize(method, options, changes):
    problem = two_legs(**changes)
    solution = fa.solve(problem, method=method, lp="exact", **options)
    controls = fa.optimize(problem, method=method, **options)
    is_searched = method == "lagrangian"  # the two searches for its split take different steps
    assert solution.upper_bound == pytest.approx(controls.upper_bound, rel=2e-3 if is_searched else 1e-4)
    assert solution.revenue == pytest.approx(
        controls.expected_revenue or float(solution.upper_bound), rel=2e-4
    )
    np.testing.assert_allclose(solution.displacement_cost, controls.leg_results["displacement_cost"], 1e-4)
    np.testing.assert_allclose(
        solution.bid_price, controls.leg_results["bid_price"], 0.05 if is_searched else 1e-3
    )
    for path, name, seats in controls.availability.select("path", "class", "seats").rows():
        assert abs(solution.available[int(path), int(name)] - seats) <= is_searched
    for path, day, name, fare in controls.adjusted_fares.select(
        "path", "days_prior", "class", "adjusted_fare"
    ).rows():
        assert solution.adjusted_fare[int(path), 2 - day, int(name)] == pytest.approx(fare, abs=0.02)


@pytest.mark.parametrize("price", [(1.0, 2.0, 3.0), (0.0, 0.0, 0.0)])
def test_a_refund_may_leave_a_class_worth_less_than_the_one_below(price):
    fare, refund, product = np.array([300.0, 210.0, 190.0]), (1, 1, 0), np.array([1.0, 4.0, 3.0])

    def sales_under(is_open):
        lowest = np.flatnonzero(is_open)[-1:]
        return product * is_open + np.bincount(lowest, np.cumsum(price)[lowest], 3)

    terms = {"cancel_rate": 0.2, "no_show": 0.3, "denied_cost": 700, "refund": refund}
    problem = fa.Problem(fare, fa.HybridDemand(product, price, 1.0), seats=[4], **terms)
    expected = reference(
        [offer_sets(sales_under, 3)], fare, refund, [0.2], capacity=4, no_show=0.3, cost=700, steps=100
    )
    assert fa.solve(problem).revenue == pytest.approx(expected[0], rel=2e-4)


def test_upgrades_survive_the_round_trip():
    cabins = {"leg": "A", "cabin": ["J", "Y"], "capacity": [4, 10], "upgrade_to": [None, "J"]}
    legs = pl.DataFrame(cabins | {"no_show": [0.3, 0.05], "denied_cost": [2000, 500], "sold": [1, 2]})
    classes = {"path": "A", "cabin": ["J", "Y", "Y"], "class": ["J", "Y", "Q"], "fare": [900, 300, 120]}
    network = fa.read_network(legs, pl.DataFrame(classes | {"product_demand": [2, 6, 10]}))
    expected, again = fa.optimize(network), fa.optimize(network.problem())
    assert again.expected_revenue == pytest.approx(expected.expected_revenue, rel=1e-5)
    assert again.leg_results["authorized"].equals(expected.leg_results["authorized"])
    assert fa.solve(network.problem(), lp="exact").revenue == pytest.approx(
        expected.expected_revenue, rel=2e-4
    )
    without = fa.optimize(network.problem().replace(upgrade_to=None))
    assert without.expected_revenue != pytest.approx(expected.expected_revenue, rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"no_show": 1}, "no_show is 1"),
        ({"cancel_rate": [0.1, -0.2]}, r"cancel_rate\[1\] is -0.2"),
        ({"cancel_rate": [0.1, 0.1, 0.1]}, "2 frames"),
        ({"refund": 50}, "refund is 50"),
        ({"sold": 1.5}, "whole numbers"),
        ({"denied_cost": np.nan}, "denied_cost is nan"),
        ({"denied_cost": 300}, "without end"),
        ({"upgrade_to": [0]}, "upgrades to leg 0"),
    ],
)
def test_known_faults_are_refused(changes, words):
    with pytest.raises(fa.InputError, match=words):
        fa.solve(small_leg(**changes), method="lp")


def test_traced_faults_are_not_valid():
    problem = small_leg()

    def solved(no_show, cost, sold):
        return fa.solve(problem.replace(no_show=no_show, denied_cost=cost, sold=sold), method="lp")

    cases = [(0.1, 600, 3), (-0.1, 600, 3), (0.1, 300, 3), (0.8, 6000, 3), (0.1, 600, 99)]
    solutions = jax.vmap(solved)(*map(jnp.array, zip(*cases, strict=True)))
    assert solutions.valid.tolist() == np.isfinite(solutions.revenue).tolist() == [True] + [False] * 4
    with pytest.raises(fa.InputError, match="most_seats"):
        jax.jit(lambda rate: small_leg(no_show=rate))(0.1)
