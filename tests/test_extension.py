"""A user's own demand model, optimiser or forecaster works wherever a built-in one does."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from tests.conftest import ROOT
from tests.optimizers.test_solve import mixed_network
from tests.own_code import Budgets, Fixed, Hybrid, Latest, LegEmsrb, Logit, Unconstrained, Wrapped
from tests.scenarios import one_leg
from tests.simulated import market

FARE = np.array([400.0, 300, 200, 100])
HISTORY = ROOT / "tests" / "format_1" / "history.csv"


def test_a_demand_model_gives_what_its_table_does(double):
    problem = fa.Problem(FARE, Budgets(30.0, 0.005), seats=10)
    curve = pl.DataFrame({"path": "A", "demand": 30, "beta": 0.005, "base_fare": 1e-9})
    network = fa.read_network(one_leg(FARE).with_columns(capacity=10), curve)
    expected = fa.optimize(network, precision="float64")
    for found in (fa.solve(problem).revenue, fa.optimize(problem, precision="float64").expected_revenue):
        assert found == pytest.approx(expected.expected_revenue, 1e-6)
    earned = fa.evaluate(problem, runs=4000)
    assert abs(earned.revenue - expected.expected_revenue) < 4 * earned.revenue_se

    def revenue(model):
        return fa.solve(problem.replace(demand=model)).revenue

    slopes, by_table = jax.grad(revenue)(problem.demand), fa.sensitivity(network, runs=0).path_sensitivity
    assert slopes.beta * 0.005 == pytest.approx(by_table["per_beta"][0], 1e-3)
    own = fa.sensitivity(problem, runs=0)
    assert own.path_sensitivity["per_demand"][0] == pytest.approx(30 * float(slopes.arrivals), 1e-3)
    assert any("jax.grad of solve" in notice for notice in own.notices)


def test_a_model_that_is_not_nested_has_every_set_tried():
    weight = jnp.array([0.3, 0.1, 0.8, 2.0])
    problem, adjusted = (
        fa.Problem(FARE, Logit(25.0, weight), seats=8),
        fa.adjust_logit_fares(FARE, 25.0, weight),
    )
    best = fa.bellman(adjusted.fare, adjusted.demand, seats=8).revenue
    assert fa.optimize(problem).expected_revenue == pytest.approx(float(best), 1e-4)


def test_a_faulty_model_is_named():
    with pytest.raises(fa.InputError, match=r"Budgets.sales is -"):
        fa.optimize(fa.Problem(FARE, Budgets(-1.0, 0.005), seats=10))


@pytest.mark.parametrize("method", ["lp", "davn"])
def test_an_optimizer_gives_what_the_built_in_method_does(method):
    network, own = fa.read_network(ROOT / "tests" / "format_1" / "scenario"), Wrapped(method)
    ours, theirs = (fa.optimize(network, method=each, precision="float64") for each in (method, own))
    assert theirs.summary["settings"]["method"] == f"own {method}"
    differs = ["bid_price"] * (method == "davn")  # a user's limits have only the LP's costs as their prices
    assert_frame_equal(ours.availability.drop(differs), theirs.availability.drop(differs))
    earned = fa.evaluate(network, method=[method, own], runs=8, reoptimize=1, precision="float64").methods
    assert earned["method"].to_list() == [method, own.name]
    assert abs(earned["difference"][1]) <= 4 * earned["difference_se"][1]


def test_an_optimizer_sees_adjusted_fares_and_may_be_traced():
    fare = jnp.arange(1200.0, 0, -200)[::-1]
    buyers = fa.sellup_demand(fare, demand=140, beta=0.0015)
    problem, limits = (
        fa.Problem(fare, fa.HybridDemand(0, buyers, 2 * buyers**0.5), seats=100),
        [100, 65, 48, 16, 0, 0],
    )
    assert (
        jax.jit(lambda one: fa.solve(one, method=LegEmsrb()))(problem).available[0, ::-1].tolist() == limits
    )
    assert fa.optimize(problem, method=LegEmsrb()).availability["seats"].to_list() == limits


def test_prices_that_fall_as_seats_are_sold_stop_at_the_first_that_is_too_high():
    problem, own = fa.Problem(FARE, 1, seats=4), Fixed(bid_price=np.array([[[50.0, 350, 50, 150]]]))
    assert fa.optimize(problem, method=own).availability["seats"].to_list() == [4, 2, 2, 0]
    assert fa.solve(problem, method=own).available.tolist() == [[4, 2, 2, 0]]


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({}, "bid prices or booking limits"),
        ({"bid_price": np.ones(3)}, r"Give it the shape \[4\] or \[4, 2, 14\]"),
        ({"bid_price": np.ones((4, 2, 5))}, r"shape \[4, 2, 5\]"),
        ({"bid_price": np.full(4, np.nan)}, r"bid_price\[0\] is nan"),
        ({"booking_limit": np.ones((4, 3))}, r"Give it the shape \[4, 4\]"),
        ({"booking_limit": np.ones((4, 3)), "bucket": np.full((1, 1, 1, 1), 3)}, "there is a bucket 3"),
    ],
)
def test_a_faulty_policy_is_named(policy, message):
    with pytest.raises(fa.InputError, match=f"Fixed.solve: .*{message}"):
        fa.optimize(mixed_network(), method=Fixed(**policy))


def test_a_forecaster_gives_what_the_built_in_method_does():
    ours, theirs = (fa.forecast(HISTORY, method=each).products for each in ("standard", Unconstrained()))
    np.testing.assert_allclose(theirs["product_demand"], ours["demand"], 1e-6, 1e-9)


def simulated(**systems):
    scenarios = {name: {"X": name} for name in systems}
    return fa.simulate(market({"X": "fcfs"}, systems=systems, scenarios=scenarios))


def test_own_code_in_the_simulator():
    built_in = {"optimizer": "lp", "forecast": "hybrid", "frat5": 2}
    result = simulated(ours=built_in, theirs={"optimizer": Wrapped("lp", "smooth"), "forecast": Hybrid(2.0)})
    ours, theirs = result.carriers["revenue"]
    assert theirs == pytest.approx(ours, 0.01)
    assert result.summary["settings"]["systems"]["theirs"]["optimizer"] == "own lp"


def test_the_simulator_keeps_given_limits_and_shows_the_latest_departure_last():
    class Echo(fa.Optimizer):
        """It sells one seat more than the first path sold in this frame last time, up to 3."""

        def solve(self, problem):
            limit = jnp.where(
                problem.fare[0, -1, 0] > 0, jnp.minimum(problem.demand.mean[0, 0].sum(), 2) + 1, 0
            )
            bucket = jnp.where(jnp.arange(3) == 0, 0, -1).reshape(3, 1, 1, 1)
            return fa.Policy(booking_limit=jnp.full((2, 1), limit), bucket=bucket)

    settings = market({"X": "own"}, systems={"own": {"optimizer": Echo(), "forecast": Latest()}})
    result = fa.simulate(settings, {"passengers": {"multiplier": 30}})
    assert result.leg_loads["bookings"].to_list() == [3, 0]


def test_the_simulator_refuses_what_it_cannot_use(tmp_path):
    with pytest.raises(fa.InputError, match="own: Fixed gave a number that is negative or not finite"):
        simulated(
            own={"optimizer": type("Fixed", (Fixed,), {"solve": lambda _, p: fa.Policy(p.seats / 0)})()}
        )
    with pytest.raises(fa.InputError, match=r"Pass an instance, as Latest\(\)"):
        simulated(own={"optimizer": "lp", "forecast": Latest})
    with pytest.raises(fa.InputError, match="whether Latest has changed"):
        fa.simulate(
            market({"X": "own"}, systems={"own": {"optimizer": "lp", "forecast": Latest()}}), resume=tmp_path
        )


def test_a_forecaster_may_give_a_demand_model():
    """The hybrid forecast's own curve, as a model, and with the simulator's exact LP."""

    class Curve(fa.Forecaster):
        def predict(self, history):
            lowest = history.fare.min(-1, keepdims=True)
            beta = fa.frat5_to_beta(3.0, lowest)
            buyers = Hybrid(3.0).predict(history).price_demand.sum(-1, keepdims=True)
            return Budgets(buyers * jnp.exp(beta * lowest), beta)

    exact = {"optimizer": "lp", "lp": "exact", "adjustment": 1, "forecast": Curve()}
    result = fa.simulate(market({"X": "own"}, systems={"own": exact}), history=True)
    # At a FRAT5 of 3, opening Q loses revenue, and opening M does not.
    sold = dict(result.class_mix.select("class", "bookings").rows())
    assert sold["Q"] == 0 and sold["M"] > 5
    made = fa.forecast(result.history, method=Curve())
    assert {"Y", "Y|M"} <= set(made.offers["open"])
