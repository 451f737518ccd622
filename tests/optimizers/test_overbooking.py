"""Cancellations, no-shows and denied costs, against known answers and a plain float64 recursion."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog
from scipy.stats import binom

import fareadj_jax as fa
from fareadj_jax.base import binomial
from fareadj_jax.network.overbooking import slice_shares
from tests.overbooked import independent, known_leg, offer_sets, reference

METHODS = ("dp", "lagrangian", "davn", "emsrb", "lp", "probp")
FARES, DAYS = np.array([400.0, 330, 210, 120]), (20, 6)


def optimized(*tables, **options):
    return fa.optimize(fa.read_network(*tables), **options)


@pytest.mark.parametrize(
    ("leg", "revenue", "bid_price", "authorized"),
    [
        ({"cancel": None, "no_show": None, "cost": None}, 23443.93, 150.00, 100),
        ({"cancel": None}, 23287.30, 150.00, 112),
        ({"refund": (0, 0)}, 26804.16, 122.71, 162),
        ({}, 24869.56, 122.61, 132),
        ({"frames": (14,), "cancel": (0.05,), "sold": 104}, 3720.34, 341.88, 113),
    ],
)
def test_known_answers(leg, revenue, bid_price, authorized):
    controls = optimized(*known_leg(**leg))
    assert controls.expected_revenue == pytest.approx(revenue, rel=1e-4)
    assert controls.leg_results["bid_price"][0] == pytest.approx(bid_price, abs=2e-4 * 400)
    assert controls.leg_results["authorized"][0] == authorized
    assert controls.availability["seats"][0] == authorized - leg.get("sold", 0)


@pytest.mark.parametrize(("capacity", "showing"), [(0, 0.5), (1, 1.0), (7, 0.2), (300, 0.93), (5000, 0.8)])
def test_binomial_tails(capacity, showing):
    width = int(binomial.surely_enough(capacity, showing)) + 1
    seats, chance = np.array([capacity]), np.array([showing])
    expected = binom.sf(capacity - 1, capacity + np.arange(width), showing)
    np.testing.assert_allclose(binomial.chance_full(seats, chance, width)[0], expected, atol=1e-9)
    assert expected[-1] > 1 - 1e-5
    held = capacity + width // 2
    shows = np.arange(held + 1)
    excess = binom.pmf(shows, held, showing) @ np.maximum(shows - capacity, 0)
    assert binomial.expected_excess(np.array([held]), seats, chance, width)[0] == pytest.approx(
        excess, abs=1e-8
    )


def demand_model(kind, random, size):
    """The tables of one path over two frames, and each frame's sales under every offer set."""
    rows = pl.DataFrame({"path": "A", "days_prior": np.repeat(DAYS, 4), "class": list("YBMQ") * 2})
    product, price = random.uniform(0.02, 0.25, (2, 2, 4)) * size
    product, price = product * (kind in ("independent", "hybrid")), price * (kind in ("price", "hybrid"))
    products = rows.with_columns(
        fare=np.tile(FARES, 2), product_demand=product.ravel(), price_demand=price.ravel()
    )
    others, weight = [], random.uniform(0.1, 1, (2, 4))
    if kind == "sellup":
        others = [pl.DataFrame({"path": "A", "days_prior": DAYS, "demand": size, "beta": [0.008, 0.003]})]
        price = np.diff(size * np.exp(-np.array([[0.008], [0.003]]) * (FARES - 120)), prepend=0)
    if kind == "logit":
        others = [rows.with_columns(arrivals=size, weight=weight.ravel())]

    def sales(frame, is_open):
        if kind in ("logit", "offers"):
            return size * weight[frame] * is_open / (1 + weight[frame] @ is_open)
        is_lowest = np.arange(4) == max(np.flatnonzero(is_open), default=-1)
        return product[frame] * is_open + price[frame].cumsum() * is_lowest

    sets = [offer_sets(lambda is_open, frame=frame: sales(frame, is_open), 4) for frame in range(2)]
    if kind == "offers":
        names = np.array(list("YBMQ"))
        listed = [
            {
                "path": "A",
                "days_prior": day,
                "open": "|".join(names[sold > 0]),
                "class": names[k],
                "demand": sold[k],
            }
            for day, own in zip(DAYS, sets, strict=True)
            for sold in own
            for k in np.flatnonzero(sold)
        ]
        others = [pl.DataFrame(listed)]
    return products, others, sets


@pytest.mark.parametrize("kind", ["independent", "price", "hybrid", "sellup", "logit", "offers"])
@pytest.mark.parametrize(
    ("capacity", "sold", "no_show", "cost", "cancel", "refund"),
    [
        (20, 0, 0.1, 900, (0.25, 0.1), (1, 0, 0.5, 0)),  # Y's net fare starts below B's
        (20, 25, 0.0, 450, (0.3, 0.02), (1, 1, 1, 1)),
        (12, 14, 0.2, None, (0.3, 0.2), (0, 1, 0, 1)),
        (1, 0, 0.3, 5000, (0.0, 0.1), (1, 1, 0, 0)),
        (0, 2, 0.5, 1000, (0.0, 0.0), (0.2, 0.2, 0.2, 0.2)),
    ],
)
def test_every_demand_model_agrees_with_the_best_offer_set_at_each_moment(
    kind, capacity, sold, no_show, cost, cancel, refund
):
    products, others, sets = demand_model(kind, np.random.default_rng(capacity), 1.5 * capacity + 1)
    legs = pl.DataFrame({"leg": ["A"], "capacity": capacity, "sold": sold, "no_show": no_show})
    legs = legs.with_columns(denied_cost=pl.lit(cost, pl.Float64))
    rates = pl.DataFrame({"days_prior": DAYS, "cancel_rate": cancel})
    controls = optimized(legs, products.with_columns(refund=np.tile(refund, 2) * 1.0), rates, *others)
    terms = {"capacity": capacity, "no_show": no_show, "cost": cost, "sold": sold}
    revenue, bids, denied, empty = reference(sets, FARES, refund, cancel, **terms, steps=250)
    assert controls.expected_revenue == pytest.approx(revenue, rel=2e-4, abs=2e-4 * 400)
    assert controls.upper_bound >= revenue - 1e-6
    table = controls.bid_prices
    np.testing.assert_allclose(
        table["bid_price"], bids[capacity - table["seats_left"].to_numpy()], atol=1e-3 * 400
    )
    gate = controls.leg_results.row(0, named=True)
    assert gate["empty_seats"] == pytest.approx(empty, rel=0.03, abs=0.003)
    if min(refund) < 1 and any(cancel):
        # Slices open a class at another moment than the optimum does. That costs almost no revenue, but it is
        # another policy with other denials, and those are the ones to be reported.
        assert gate["denied_boardings"] == pytest.approx(denied, rel=0.05, abs=0.003)
        slices = slice_shares(-np.log1p(-np.array([cancel])))
        denied = reference(sets, FARES, refund, cancel, **terms, steps=250, slices=slices)[2]
    assert gate["denied_boardings"] == pytest.approx(denied, rel=0.03, abs=0.003)


def test_bid_prices_of_every_frame_are_those_of_a_leg_that_starts_there():
    later = optimized(*known_leg(), all_frames=True).bid_prices.filter(days_prior=14)
    bids = reference(
        [independent((30, 25))], (400, 150), (1, 0), [0.05], capacity=100, no_show=0.1, cost=600
    )[1]
    assert later["seats_left"].to_list() == list(range(later["seats_left"][0], 101))
    np.testing.assert_allclose(later["bid_price"], bids[100 - later["seats_left"].to_numpy()], atol=0.4)


def test_adjusted_fares_are_net_of_the_expected_refund():
    fares = optimized(*known_leg()).adjusted_fares
    assert fares["fare"].to_list() == [400, 150, 400, 150]
    np.testing.assert_allclose(fares["adjusted_fare"], [400 * 0.8 * 0.95 * 0.9, 150, 400 * 0.95 * 0.9, 150])
    np.testing.assert_allclose(fares["net_fare"], fares["adjusted_fare"])


@pytest.mark.parametrize("method", ["davn", "emsrb", "lp"])
@pytest.mark.parametrize("cost", [450, 600, 5000])
def test_static_methods_stop_where_a_denial_costs_as_much_as_the_top_fare(method, cost):
    controls = optimized(*known_leg(cancel=None, cost=cost), method=method)
    held = np.arange(200)
    assert controls.leg_results["authorized"][0] == (cost * binom.sf(99, held, 0.9) <= 400).sum()
    assert controls.leg_results["denied_boardings"][0] is None


@pytest.mark.parametrize("method", METHODS)
def test_without_a_denied_cost_no_more_is_sold_than_seats(method):
    assert optimized(*known_leg(cost=None, sold=90), method=method).availability["seats"].max() <= 10
    oversold = optimized(*known_leg(cost=None, cancel=None, no_show=None, sold=104), method=method)
    assert oversold.availability["seats"].to_list() == [0, 0]
    assert oversold.leg_results["seats_left"][0] == -4
    assert oversold.upper_bound == 0
    assert any("More is sold than the capacity" in notice for notice in oversold.notices)


def test_periods_of_one_request_take_no_shows_and_no_cancellations():
    fine = optimized(*known_leg(cancel=None), steps=20_000)
    assert fine.expected_revenue == pytest.approx(23287.30, rel=2e-4)
    assert fine.leg_results["denied_boardings"][0] == pytest.approx(0.5495, rel=0.02)
    with pytest.raises(fa.InputError, match="Leave out steps"):
        optimized(*known_leg(), steps=200)


def two_legs(no_show=(0.1, 0.1), cost=(700, 700), through=520):
    """Seats, paths, and refundable fares in one frame, in which 20% of those held at its start cancel."""
    legs = pl.DataFrame({"leg": ["A", "B"], "capacity": [5, 7], "no_show": no_show, "denied_cost": cost})
    paths = pl.DataFrame({"path": ["A", "B", "AB", "AB"], "leg": ["A", "B", "A", "B"]})
    fares = {"path": ["A", "A", "B", "AB"], "class": ["Y", "Q", "Y", "Y"], "fare": [400, 150, 300, through]}
    products = pl.DataFrame(fares | {"product_demand": [2.0, 6, 7, 4], "days_prior": 9})
    return legs, paths, products, pl.DataFrame({"days_prior": [9], "cancel_rate": [0.2]})


def exact_two_legs(steps=1500, most=16):
    """With the bookings of each of the three paths as the state, since a connection cancels on both legs."""
    a, b, ab = held = np.indices((most,) * 3)
    counts = np.arange(2 * most)

    def denied(on_leg, capacity):
        return (binom.pmf(counts[None], counts[:, None], 0.9) @ np.maximum(counts - capacity, 0))[on_leg]

    value, hazard = -700 * (denied(a + ab, 5) + denied(b + ab, 7)), -np.log(0.8)

    def slope(value, time):
        change = sum(-hazard * held[k] * np.diff(value, axis=k, prepend=0) for k in range(3))
        for path, fare, demand in ((0, 400, 2), (0, 150, 6), (1, 300, 7), (2, 520, 4)):
            margin = fare * 0.9 * np.exp(-hazard * time) + np.diff(value, axis=path, append=-1e9)
            change += demand * np.maximum(margin, 0)
        return change

    for time in np.arange(steps) / steps:
        value = value + slope(value + slope(value, time) / (2 * steps), time + 0.5 / steps) / steps
    return value[0, 0, 0]


def test_on_a_network_the_bounds_hold_and_dp_is_near_the_optimum():
    network, best = fa.read_network(*two_legs()), exact_two_legs(300)
    lp, lagrangian = (fa.optimize(network, method=method).upper_bound for method in ("lp", "lagrangian"))
    showing = 0.9 * 0.2 / -np.log(0.8)
    uses = showing * np.array([[1, 1, 0, 1], [0, 0, 1, 1]])
    plain = linprog(
        -showing * np.array([400, 150, 300, 520]), uses, [5, 7], bounds=[(0, d) for d in (2, 6, 7, 4)]
    )
    assert lp == pytest.approx(-plain.fun)
    assert best < lagrangian < lp
    assert fa.optimize(network).expected_revenue == pytest.approx(best, rel=0.02)
    earned = fa.evaluate(network, method=["dp", "lagrangian"], runs=40_000).methods
    # The optimum also knows which bookings connect, and a leg's state does not.
    assert earned["revenue"].is_between(0.99 * best, best).all()


def test_the_allocation_is_in_bookings_that_fill_the_seats_with_shows():
    seats = optimized(*known_leg(refund=(1, 1)), method="lp").allocation
    showing = {28: 0.9 * 0.95 * 0.2 / -np.log(0.8), 14: 0.9 * 0.05 / -np.log(0.95)}
    assert seats["seats"].dot(seats["days_prior"].replace_strict(showing)) == pytest.approx(100)
    assert seats.filter(pl.col("class") == "Y")["seats"].to_list() == pytest.approx([5, 30])


def test_the_lagrangian_says_when_it_has_no_bound():
    network = fa.read_network(*two_legs(no_show=(0.05, 0.2)))
    controls = fa.optimize(network, method="lagrangian")
    assert any("proves no bound" in notice for notice in controls.notices)
    assert controls.upper_bound == fa.optimize(network, method="lp").upper_bound
    assert fa.evaluate(network, method="lagrangian", runs=16).summary["bound_method"] == "lp"


def test_the_lp_buys_denials_where_a_connection_is_worth_more_than_one():
    legs, *others = two_legs(cost=(450, 2000), through=1500)
    controls = optimized(legs.with_columns(capacity=pl.Series([1, 20])), *others, method="lp")
    showing = 0.9 * 0.2 / -np.log(0.8)
    assert controls.upper_bound == pytest.approx(showing * (7 * 300 + 4 * (1500 - 450)) + 450)
    assert any("is below a fare over it" in notice for notice in controls.notices)


UPGRADES = (
    pl.DataFrame({"leg": "A", "cabin": ["J", "Y"], "capacity": [4, 10], "upgrade_to": [None, "j"]}),
    pl.DataFrame(
        {
            "path": "A",
            "cabin": list("JYY"),
            "class": list("JYQ"),
            "fare": [900, 300, 120],
            "demand": [2, 6, 10],
        }
    ),
)


def test_upgrades_earn_the_known_optimum():
    legs, products = UPGRADES
    assert optimized(legs.drop("upgrade_to"), products).expected_revenue == pytest.approx(3877.60, rel=1e-4)
    network = fa.read_network(legs, products)
    controls = fa.optimize(network)
    assert controls.expected_revenue == pytest.approx(4064.42, rel=1e-3)
    assert controls.leg_results["seats_left"].to_list() == [4, 10]
    assert fa.optimize(network, method="lp").upper_bound == pytest.approx(4320)
    earned = fa.evaluate(network, runs=50_000)
    assert abs(earned.revenue - 4064.42) < 3 * earned.revenue_se
    assert earned.methods["load_factor"][0] == pytest.approx(100 * earned.methods["bookings"][0] / 14)
    assert earned.leg_loads["bookings"].sum() == pytest.approx(earned.methods["bookings"][0])


def test_a_chain_of_cabins_lends_every_seat_above_and_none_below():
    cabins = {"leg": "A", "cabin": list("FJY"), "capacity": [2, 4, 10], "sold": [1, 0, 12]}
    legs = pl.DataFrame(cabins | {"upgrade_to": [None, "F", "J"]})
    products = pl.DataFrame(
        {"path": "A", "cabin": list("FJY"), "class": list("FJY"), "fare": 100, "demand": 0.01}
    )
    controls = optimized(legs, products)
    assert controls.availability["seats"].to_list() == [1, 3, 3]
    assert controls.leg_results["seats_left"].to_list() == [1, 4, -2]
    assert controls.leg_results["authorized"].to_list() == [2, 3, 15]
    assert not any("More is sold" in notice for notice in controls.notices)
    assert optimized(legs, products[2:]).availability["seats"].to_list() == [3]
