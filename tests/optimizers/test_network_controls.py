"""Controls on small, lopsided and degenerate networks, against closed forms and the exact optimum."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import fareadj_jax as fa
from experiments.families import FAMILIES, loss_of_dp, small_network
from fareadj_jax.frontier.transform import transform
from fareadj_jax.policy.ceiling import ceilings_of
from tests import reference
from tests.conftest import ROOT
from tests.scenarios import MODELS, Scenario, one_leg

CASES = ROOT / "tests" / "cases"
METHODS = ("dp", "lagrangian", "davn", "emsrb", "lp", "probp")


def network_of(seats, *products):
    """Legs are letters, and a path is named by its legs. A product is a path, a fare and a demand."""
    rows = [(path, f"K{k}", float(fare), float(demand)) for k, (path, fare, demand) in enumerate(products)]
    uses = sorted({(path, leg) for path, *_ in products for leg in path})
    return fa.read_network(
        pl.DataFrame({"leg": list(seats), "capacity": list(seats.values())}),
        pl.DataFrame(uses, ["path", "leg"], orient="row"),
        pl.DataFrame(rows, ["path", "class", "fare", "product_demand"], orient="row"),
    )


def seats_of(controls):
    """Of each path's most open class."""
    return dict(controls.availability.group_by("path").agg(pl.max("seats")).rows())


def expected_sales(demand, seats):
    return poisson.sf(np.arange(seats), demand).sum()


def assert_earns(result, revenue):
    assert result.revenue_se < 0.003 * revenue
    assert abs(result.revenue - revenue) < 3.5 * result.revenue_se


def test_a_through_flight_is_one_resource():
    network = fa.read_network(CASES / "through-flight")
    controls = fa.optimize(network, precision="float64")
    assert seats_of(controls) == {"ABC": 10}
    assert 500 * expected_sales(9.5, 10) == pytest.approx(4252.03, abs=0.005)
    assert controls.expected_revenue == pytest.approx(4252.03, rel=2e-5)
    assert fa.sensitivity(network, runs=0).expected_revenue == pytest.approx(4252.03, rel=2e-5)
    traced = fa.dp_decomposition([[500]], [[9.5]], paths=[[0, 1, 2]], seats=[10, 10, 10])
    assert traced.revenue == pytest.approx(4252.03, rel=2e-5)
    assert_earns(fa.evaluate(network, runs=20_000), 4252.03)


@pytest.mark.parametrize("seats", [(9, 9), (9, 10, 30), (12, 9, 9, 9)])
@pytest.mark.parametrize("load", [0.3, 1])
def test_legs_with_the_same_paths_have_the_bid_prices_of_the_smallest(seats, load):
    fare, demand, path = np.array([700.0, 420, 200]), load * np.array([3, 6, 14]), "ABCD"[: len(seats)]
    products = ((path, *product) for product in zip(fare, demand, strict=True))
    controls = fa.optimize(network_of(dict(zip(path, seats, strict=True)), *products))
    exact = reference.leg_bid_prices(fare[None], demand[None], 9)[0]
    total = sum(controls.bid_prices.filter(leg=leg)["bid_price"].to_numpy()[-9:] for leg in path)
    assert_allclose(total, exact, atol=2e-4 * 700)
    assert controls.expected_revenue == pytest.approx(exact.sum(), rel=1e-4)


def test_a_stay_of_many_nights_can_fill_the_house():
    assert max(seats_of(fa.optimize(fa.read_network(CASES / "long-stay"))).values()) == 10


def test_davn_does_not_close_a_path_for_its_empty_leg():
    network = fa.read_network(CASES / "davn-slack-leg")
    controls = fa.optimize(network, method="davn")
    assert (seats_of(controls)["AB"], controls.upper_bound) == (10, 6000)
    assert_earns(fa.evaluate(network, method="davn", runs=4000), 6000)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_closes_a_path_for_a_leg_that_leaves_nearly_empty(random, method):
    """The second leg changes nothing, so the path gets the seats that it would on the first alone."""
    for _ in range(1 if method == "lagrangian" else 8):
        seats, fare = int(random.integers(3, 12)), np.sort(random.uniform(100, 900, 3))
        demand, local = random.uniform(1, 15, 3), ("B", random.uniform(20, 2000), random.uniform(0.1, 6))
        through, alone = ([(path, *each) for each in zip(fare, demand, strict=True)] for path in ("AB", "A"))
        joined, apart = (
            fa.optimize(network_of({"A": seats, "B": 100}, *products, local), method=method).availability
            for products in (through, alone)
        )
        assert joined.filter(path="AB")["seats"].to_list() == apart.filter(path="A")["seats"].to_list()


@pytest.mark.parametrize("method", ["dp", "lagrangian", "davn"])
@pytest.mark.parametrize("local_demand", [65, 88])
def test_a_feeders_only_product_is_sold_when_it_outbids_the_trunks(method, local_demand):
    network = network_of({"A": 10, "B": 100}, ("AB", 500, 30), ("B", 200, local_demand))
    assert seats_of(fa.optimize(network, method=method))["AB"] == 10


@pytest.mark.parametrize("method", METHODS)
def test_feeders_fill_when_their_trunk_has_room(method):
    feeders = (("AC", 300, 25), ("BC", 310, 25), ("C", 100, 70))
    seats = seats_of(fa.optimize(network_of({"A": 5, "B": 5, "C": 100}, *feeders), method=method))
    assert (seats["AC"], seats["BC"]) == (5, 5)


@pytest.mark.parametrize("trunk", [20, 100])
@pytest.mark.parametrize("method", ["dp", "davn", "emsrb"])
def test_a_trunk_protects_no_more_for_a_connection_than_its_other_leg_holds(method, trunk):
    fan = (("AB", 900, 30), ("AC", 800, 30), ("AD", 700, 30), ("A", 100, 4))
    network = network_of({"A": trunk, "B": 3, "C": 3, "D": 3}, *fan)
    assert fa.evaluate(network, method=method, runs=2000).revenue == pytest.approx(7200 + 400, rel=0.01)


def test_emsrb_gives_no_share_of_a_fare_to_a_leg_with_room_for_everyone():
    network = network_of({"A": 100, "B": 10}, ("AB", 500, 20), ("B", 300, 20))
    assert seats_of(fa.optimize(network, method="emsrb")) == {"AB": 10, "B": 0}


def test_emsrb_protects_nothing_for_a_path_that_another_leg_has_closed():
    network = fa.read_network(CASES / "emsrb-empty-leg")
    assert seats_of(fa.optimize(network, method="emsrb")) == {"Feed": 10, "Thru": 0, "Trunk": 10}
    assert_earns(fa.evaluate(network, method="emsrb", runs=4000), 6822.52)


def test_emsrb_on_a_through_flight_protects_as_on_one_leg():
    through = network_of({"A": 10, "B": 10}, ("AB", 500, 25), ("AB", 400, 9))
    assert fa.optimize(through, method="emsrb").availability["seats"].to_list() == [10, 0]


@pytest.mark.parametrize("family", ["nearly through", "line", "hub"])
def test_a_class_above_the_ceiling_is_open_in_every_state_of_the_exact_optimum(family):
    raised = 0
    for seed in range(12):
        small = small_network(family, seed, 2)
        small = small._replace(
            seats=np.minimum(small.seats, 3), demand=small.demand.sum(1, keepdims=True) / 3
        )
        network, paths = small.network(), np.arange(len(small.routes))
        ceilings = ceilings_of(network, transform(network).increments)
        unbeatable = small.fare[:, 0] >= np.maximum(ceilings.best, ceilings.most.sum(1))
        sets = [(small.demand[p, 0].cumsum(), (small.demand[p, 0] * small.fare[p]).cumsum()) for p in paths]
        frame = [(route, *points) for route, points in zip(small.routes, sets, strict=True)]
        value = reference.network_values([frame], small.seats)[0]
        for path in np.flatnonzero(unbeatable):
            route, raised = small.routes[path], raised + 1
            has_seats = np.all(np.indices(value.shape)[route] > 0, axis=0)
            displaced = (value - np.roll(value, 1, tuple(route)))[has_seats]
            assert displaced.max() <= small.fare[path, 0] * (1 + 1e-5)
    assert raised or family == "hub"


def losses_on(family):
    losses = np.array([loss_of_dp(small_network(family, seed, classes=4)) for seed in range(40)])
    assert losses.min() > -1e-9
    return losses


@pytest.mark.parametrize("family", [family for family in FAMILIES if family != "nearly through"])
def test_dp_loses_little_to_the_exact_optimum(family):
    losses = losses_on(family)
    assert losses.mean() < 0.5 and losses.max() < 2


def test_on_nearly_through_flights_dp_loses_a_little_more():
    """This family does not meet the others' bounds, for the reason in docs/methods.md."""
    losses = losses_on("nearly through")
    assert losses.mean() < 0.6 and losses.max() < 4


def test_the_exact_measure_of_loss_agrees_with_evaluate():
    small = small_network("nearly through", 3, classes=2)
    inputs = (small.fare[:, None], small.demand)
    best = float(fa.exact_network_dp(*inputs, paths=small.routes, seats=small.seats.tolist()).revenue)
    assert_earns(fa.evaluate(small.network(), runs=100_000), best * (1 - loss_of_dp(small) / 100))


@pytest.mark.parametrize("method", ["emsrb", "davn"])
def test_each_frame_protects_for_the_demand_still_to_come(method):
    fare, demand = np.array([500.0, 300, 120]), np.array([[3.0, 2, 12], [4, 6, 5], [1, 1, 9]])
    table = pl.concat(
        one_leg(fare, 20, demand=row, days_prior=day) for row, day in zip(demand, (9, 5, 1), strict=True)
    )
    network = fa.read_network(table)
    limits = fa.optimize(network, method=method, all_frames=True).booking_limits
    assert fa.optimize(network, method=method).booking_limits.equals(limits.filter(days_prior=9))
    random, runs = np.random.default_rng(0), 4000
    left, revenue = np.full(runs, 20), np.zeros(runs)
    for frame, day in enumerate((9, 5, 1)):
        to_come = demand[frame:].sum(0)
        protection = reference.emsrb_protection(fare, to_come, to_come**0.5)
        assert_allclose(limits.filter(days_prior=day)["demand"], to_come)
        assert_allclose(limits.filter(days_prior=day)["protection"][:-1], protection)
        kept = np.append(0, protection.round())
        for run, count in enumerate(random.poisson(demand[frame].sum(), runs)):
            sold = [0, 0, 0]
            for k in random.choice(3, count, p=demand[frame] / demand[frame].sum()):
                sold[k] += all(sum(sold[j:]) < left[run] - kept[j] for j in range(k + 1))
            left[run], revenue[run] = left[run] - sum(sold), revenue[run] + fare @ sold
    result = fa.evaluate(network, method=method, runs=20_000)
    assert abs(result.revenue - revenue.mean()) < 3.5 * np.hypot(result.revenue_se, revenue.std() / runs**0.5)


def test_without_adjustment_listed_sets_keep_their_face_fares():
    network = fa.read_network(CASES / "no-adjust-bound")
    controls = fa.optimize(network, adjust=False)
    assert controls.adjusted_fares.select("adjusted_fare", "adjusted_demand").rows() == [
        (1000, 10),
        (200, 10),
    ]
    assert controls.upper_bound == pytest.approx(12_000)
    assert_earns(fa.evaluate(network, adjust=False, runs=20_000), 12_000)


@pytest.mark.parametrize("model", ["offers", "mixture", "all"])
def test_without_adjustment_the_bound_still_holds(random, model):
    scenario = Scenario(random, [9], [[0]], [model])
    bound = fa.optimize(fa.read_network(*scenario.tables()), adjust=False, method="lp").upper_bound
    assert bound >= reference.choice_lp(scenario.frames, [9]) * (1 - 1e-9)


def test_a_request_meets_the_bid_price_of_its_periods_end():
    controls = fa.optimize(fa.read_network(CASES / "one-step"), steps=1)
    assert controls.availability["seats"].to_list() == [1, 1]
    assert controls.expected_revenue == pytest.approx(540)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_with_steps_the_open_classes_are_those_of_the_recursion(random, steps):
    fare, chance = -np.sort(-random.uniform(50, 900, 6)), random.dirichlet(np.ones(7), 2)[:, :6]
    periods = np.repeat(chance, steps, axis=0)
    met = np.vstack([reference.leg_bid_prices([fare] * len(periods), periods, 3, 1), np.zeros(3)])[1::steps]
    frames = (
        one_leg(fare, 3, demand=steps * row, days_prior=day) for row, day in zip(chance, (9, 2), strict=True)
    )
    controls = fa.optimize(fa.read_network(*frames), steps=steps)
    assert controls.availability["seats"].to_list() == (fare[:, None] >= met[0][None]).sum(1).tolist()

    adjusted = fa.adjust_fares(fare, price_demand=periods)
    later = reference.leg_bid_prices(np.maximum(adjusted.fare, 0), np.asarray(adjusted.demand), 3, 1)
    met = np.vstack([later, np.zeros(3)])[1::steps]
    margin = chance.cumsum(1)[:, None] * (fare[None, None] - met[..., None])
    posted = fa.pricing_dp(fare, steps * chance, seats=3, steps=steps).best_fare
    assert_allclose(posted, fare[margin.argmax(2)], rtol=1e-6)


def test_the_lp_gives_its_allocation():
    allocation = fa.optimize(fa.read_network(CASES / "lp-no-allocation"), method="lp").allocation
    assert allocation.columns == ["path", "class", "days_prior", "seats"]
    assert dict(allocation.select("class", "seats").rows()) == {"Full": 100, "Saver": 60}


def test_the_allocation_fits_the_seats_and_earns_the_bound(random):
    routes, seats = [[0], [1], [2], [0, 1], [1, 2], [0, 1, 2], [3], [3], [0, 4]], [9, 14, 5, 6, 0]
    nested = random.choice([model for model in MODELS if model not in ("offers", "mixture", "all")], 9)
    for models, loses_by_nesting in ((nested, False), (random.permutation(MODELS), True)):
        controls = fa.optimize(
            fa.read_network(*Scenario(random, seats, routes, models).tables()), method="lp"
        )
        rows = controls.allocation.join(controls.adjusted_fares, on=["path", "class", "days_prior"])
        assert (rows["seats"] <= rows["adjusted_demand"] + 1e-9).all()
        sold = [rows.filter(path=f"P{path}")["seats"].sum() for path in range(len(routes))]
        for leg, left in enumerate(seats):
            assert sum(each for each, route in zip(sold, routes, strict=True) if leg in route) <= left + 1e-6
        shortfall = controls.upper_bound - (rows["seats"] * rows["adjusted_fare"]).sum()
        assert -1e-6 < shortfall < 1e-6 + loses_by_nesting * controls.summary["nesting_loss"]


def test_a_method_that_has_no_use_for_sd_says_so():
    network = fa.read_network(CASES / "sd-ignored" / "sd30.csv")
    results = {method: fa.optimize(network, method=method) for method in METHODS}
    results |= {"evaluate": fa.evaluate(network, runs=2), "sensitivity": fa.sensitivity(network, runs=0)}
    for name, result in results.items():
        told = any("sd column" in notice and "emsrb, davn and probp" in notice for notice in result.notices)
        assert told == (name not in ("emsrb", "davn", "probp"))
    assert not any("sd" in notice for notice in fa.optimize(fa.read_network(CASES / "one-step")).notices)
