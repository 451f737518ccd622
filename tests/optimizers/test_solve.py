"""`solve` on a `Problem` gives the controls of `optimize`, under every transformation of JAX."""

import dataclasses
from functools import cache, partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from experiments.fare_ladders import design, hub
from tests.scenarios import MODELS, Scenario, one_leg

METHODS = ("dp", "lp", "davn", "emsrb", "lagrangian", "probp")
ROUTES = [[0], [1], [0, 1], [1, 2], [2], [0, 1, 2], [0, 1], [3], [2, 3]]
FARE, DEMAND = np.array([[300.0, 120], [250, 100], [480, 190]]), np.array([[1.0, 3], [2, 2], [1.5, 3]])
SMALL = {"paths": [[0], [1], [0, 1]], "seats": [4, 5]}


@cache
def mixed_network():
    """Every demand model, legs that share most passengers, and a full leg."""
    tables = Scenario(np.random.default_rng(5), [9, 14, 7, 0], ROUTES, MODELS, requests=3.0).tables()
    return dataclasses.replace(fa.read_network(*tables), distance=np.array([300.0, 900, 500, 100]))


def seats_of(controls, problem):
    table = controls.availability
    seats = np.zeros(problem.fare.shape[::2], int)
    places = zip(table["path"], table["class"], table["seats"], strict=True)
    for path, name, count in places:
        seats[problem.names.paths.index(path), problem.names.classes.index(name)] = count
    return seats


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dp"},
        {"method": "lp", "adjust": False},
        {"method": "davn", "buckets": 5, "adjustment": 0.4},
        {"method": "emsrb", "proration": "distance", "bucket_rule": "width", "buckets": 12},
    ],
    ids=lambda options: options["method"],
)
def test_the_exact_lp_gives_the_controls_of_optimize(options, double):
    network = mixed_network()
    problem, controls = (
        network.problem(),
        fa.optimize(network, precision="float64", all_frames=True, **options),
    )
    solution = fa.solve(problem, lp="exact", **options)
    np.testing.assert_allclose(solution.bid_price, controls.leg_results["bid_price"], atol=0.02)
    np.testing.assert_allclose(
        solution.displacement_cost, controls.leg_results["displacement_cost"], atol=1e-6
    )
    assert solution.upper_bound == pytest.approx(controls.upper_bound, 1e-9)
    assert solution.revenue == pytest.approx(controls.expected_revenue or controls.upper_bound, 1e-4)
    assert solution.available.tolist() == seats_of(controls, problem).tolist()
    if controls.bid_prices is not None:
        is_left = np.arange(14) < network.seats_left[:, None, None].repeat(2, 1)
        np.testing.assert_allclose(
            solution.policy.bid_price[is_left], controls.bid_prices["bid_price"], atol=0.02
        )
    for leg, frame, bucket, limit in [] if controls.booking_limits is None else limits_of(controls):
        assert solution.policy.booking_limit[leg, frame, bucket] == limit


def limits_of(controls):
    table = controls.booking_limits
    leg, frame = pl.col("leg").str.slice(1).cast(int), (pl.col("days_prior") == 7).cast(int)
    return table.select(leg, frame, pl.col("bucket") - 1, "booking_limit").rows()


def test_optimize_has_the_smooth_lp_too(double):
    problem = fa.Problem(FARE, DEMAND, **SMALL)
    solution, controls = fa.solve(problem), fa.optimize(problem, lp="smooth", precision="float64")
    np.testing.assert_allclose(solution.displacement_cost, controls.leg_results["displacement_cost"], 1e-6)
    assert solution.revenue == pytest.approx(controls.expected_revenue, 1e-5)
    exact = fa.optimize(problem).leg_results["displacement_cost"]
    assert 0 < abs(solution.displacement_cost - exact.to_numpy()).max() < 0.02 * FARE.max()


def test_a_network_survives_the_way_to_arrays_and_back(double):
    network = mixed_network()
    there, back = fa.optimize(network), fa.optimize(network.problem())
    for name in ("adjusted_fares", "availability", "frontier", "bid_prices"):
        assert_frame_equal(getattr(there, name), getattr(back, name))
    # A problem that cannot overbook has only the seats left, and these columns count those sold too.
    sold, legs = network.capacity - network.seats_left, back.leg_results
    load = (legs["expected_load"] * legs["capacity"] + 100 * sold) / network.capacity
    assert_frame_equal(
        there.leg_results, legs.with_columns(legs["authorized"] + sold, legs["capacity"] + sold, load)
    )


@pytest.mark.parametrize("method", METHODS)
def test_seats_are_data(method):
    problem, seats = fa.Problem(FARE, DEMAND, **SMALL), np.array([[4, 5], [1, 3], [0, 3], [6, 0]])
    chex.clear_trace_counter()
    solve = jax.jit(
        jax.vmap(chex.assert_max_traces(lambda left: fa.solve(problem.replace(seats=left), method=method), 1))
    )
    solved = solve(seats)
    assert solved.valid.tolist() == [True, True, True, False] and np.isnan(solved.revenue[3])
    assert not solved.available[3].any() and solve(seats[::-1].copy()).revenue[3] == solved.revenue[0]
    for left, one in zip(seats[:3], zip(*solved[:4], strict=True), strict=False):
        revenue, bid_price, _, bound = one
        controls = fa.optimize(problem.replace(seats=left), method=method, lp="smooth")
        assert bound == pytest.approx(controls.upper_bound, 2e-3) and revenue <= bound
        np.testing.assert_allclose(
            bid_price, controls.leg_results["bid_price"], atol=8 if method == "lagrangian" else 0.1
        )
        assert (
            bound
            >= fa.exact_network_dp(FARE, DEMAND, paths=SMALL["paths"], seats=left.tolist()).revenue * 0.9999
        )


def test_the_smooth_lp_does_not_close_the_only_product():
    problem = fa.Problem([[200.0], [90], [90]], [[40.0], [0], [0]], paths=[[0, 1], [0], [1]], seats=[2, 3])
    solution, controls = fa.solve(problem, method="lp"), fa.optimize(problem, method="lp", lp="smooth")
    assert solution.displacement_cost.sum() > 200 and solution.bid_price.sum() == pytest.approx(200)
    assert solution.available[0, 0] == controls.availability["seats"][0] == 2


def test_the_papers_example_from_arrays():
    fare = jnp.arange(1200.0, 0, -200)
    buyers = fa.sellup_demand(fare, demand=140, beta=0.0015)
    problem = fa.Problem(fare, fa.HybridDemand(0, buyers, 2 * buyers**0.5), seats=100)
    assert fa.solve(problem, method="emsrb").available.tolist() == [[100, 65, 48, 16, 0, 0]]


def test_the_gradient_reaches_fares_and_demand(double):
    network = fa.read_network(
        *Scenario(np.random.default_rng(1), [3, 4], SMALL["paths"], ["sellup"] * 3).tables()
    )
    problem = network.problem()

    def revenue(scales):
        demand = problem.demand
        demand = demand._replace(beta=demand.beta * scales[1], sellup_demand=demand.sellup_demand * scales[2])
        return fa.solve(problem.replace(fare=problem.fare * scales[0], demand=demand)).revenue

    slopes, moves = jax.grad(revenue)(jnp.ones(3)), 1e-4 * np.eye(3)
    np.testing.assert_allclose(
        slopes, [(revenue(1 + move) - revenue(1 - move)) / 2e-4 for move in moves], 2e-3
    )


@pytest.mark.parametrize("options", [{"method": "davn"}, {"method": "lagrangian"}, {"lp": "exact"}])
def test_a_derivative_that_would_be_wrong_is_refused(options):
    problem = fa.Problem(FARE, DEMAND, **SMALL)
    with pytest.raises(fa.InputError, match=r"has no derivative\. Differentiate dp or lp"):
        jax.eval_shape(jax.grad(lambda fare: fa.solve(problem.replace(fare=fare), **options).revenue), FARE)


def test_the_smooth_lp_needs_no_host():
    problem = mixed_network().problem()
    for lp, calls_host in (("smooth", False), ("exact", True)):
        assert (
            "callback" in str(jax.make_jaxpr(partial(fa.solve, method="lp", lp=lp))(problem))
        ) == calls_host


def test_a_class_that_is_not_on_sale_counts_for_nothing():
    on_sale = np.array([[True, False], [True, True], [False, False]])
    closed = fa.solve(fa.Problem(FARE, DEMAND, on_sale=on_sale, **SMALL), method="lp")
    assert closed.revenue == pytest.approx(300 + 2 * 250 + 2 * 100) and not closed.available[~on_sale].any()
    assert fa.optimize(fa.Problem(FARE, DEMAND, on_sale=on_sale, **SMALL)).upper_bound == pytest.approx(1000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fare": -FARE}, r"fare\[0, 0\] is -300"),
        ({"demand": DEMAND[:2]}, "the shapes do not fit"),
        ({"demand": "many"}, "Pass an array, a StandardDemand"),
        ({"paths": [[0], [1]]}, "are for 3 paths, and there are 2"),
        ({"paths": [[0], [1], [0, 2]]}, r"a leg of paths\[2\] is 2"),
        ({"paths": [[0], [1, 1], [0, 1]]}, r"paths\[1\] is empty or repeats a leg"),
        ({"paths": [[0], [1], range(33)], "seats": [4] * 33}, r"paths\[2\] has over 32 legs. Join legs"),
        ({"paths": [0, 1, 1]}, "not a list of lists"),
        ({"seats": [4, 2.5]}, "a whole number from 0"),
        ({"distance": [1.0, 0]}, "a distance is 0"),
        ({"distance": [1.0, 2, 3]}, "one number for each leg"),
    ],
)
def test_a_bad_problem_is_refused(changes, message):
    with pytest.raises(fa.InputError, match=message):
        fa.Problem(FARE, DEMAND, **SMALL).replace(**changes)


def test_mistaken_calls_are_refused():
    problem = fa.Problem(FARE, DEMAND, **SMALL)
    calls = {
        "Pass most_seats": lambda: jax.jit(lambda seats: fa.Problem(FARE[0], 1, seats=seats))(3),
        "call solve": lambda: jax.jit(fa.optimize)(problem),
        r"\.problem\(\)": lambda: fa.solve(mixed_network()),
        "the legs have none": lambda: fa.optimize(problem, method="emsrb", proration="distance"),
        "Choose exact or smooth": lambda: fa.solve(problem, lp="highs"),
        "from 0.01 to 1": lambda: fa.optimize(problem, adjustment=1.5),
        "switched off": lambda: fa.evaluate(problem, adjust=False, adjustment=0.5),
        "an instance of an Optimizer": lambda: fa.optimize(problem, method=fa.Optimizer),
    }
    for message, call in calls.items():
        with pytest.raises(fa.InputError, match=message):
            call()


def test_a_scaled_adjustment_scales_frat5_or_the_modifier():
    fares, scale = np.array([400.0, 300, 200, 100]), 0.25
    buyers = 20 * 0.5 ** ((fares / 100 - 1) / 2)
    curve = fa.read_network(one_leg(fares), pl.DataFrame({"path": "A", "demand": 20, "frat5": 3}))
    table = fa.read_network(one_leg(fares, price_demand=np.diff(buyers, prepend=0)))
    by_curve, by_table, full, none = (
        fa.optimize(network, adjustment=part).adjusted_fares
        for network, part in ((curve, scale), (table, scale), (table, 1), (table, 0))
    )
    steep = 0.5 ** ((fares / 100 - 1) / (2 * scale))
    believed = np.diff(steep * fares, prepend=0) / np.diff(steep, prepend=0)
    np.testing.assert_allclose(by_curve["adjusted_fare"], believed)
    np.testing.assert_allclose(by_table["fare_modifier"], scale * full["fare_modifier"], atol=1e-9)
    np.testing.assert_allclose(by_curve["adjusted_demand"], np.diff(buyers, prepend=0))
    assert_frame_equal(none, fa.optimize(table, adjust=False).adjusted_fares)


def test_proration_by_distance():
    problem = fa.Problem(
        [[400.0], [150], [150]], 30, paths=[[0, 1], [0], [1]], seats=[20, 20], distance=[1, 3]
    )
    for proration, values in (("equal", [200, 150, 200, 150]), ("distance", [150, 100, 300, 150])):
        limits = fa.optimize(problem, method="emsrb", proration=proration).booking_limits
        assert limits["value"].to_list() == pytest.approx(values)


def test_a_fare_ladder_designed_by_gradient_earns_more():
    usual, designed = (
        fa.evaluate(each, runs=32768) for each in design(hub(spokes=1, seats=12, seed=0), steps=25)
    )
    assert designed.revenue - usual.revenue > 4 * np.hypot(usual.revenue_se, designed.revenue_se)
