"""The simulator's parts, each against something independent."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import fareadj_jax as fa
from fareadj_jax.frontier.arrays import DenseDemand
from fareadj_jax.optimizers.lp.dense import Routes
from fareadj_jax.optimizers.lp.smooth import smooth_lp
from fareadj_jax.policy.ceiling import Ceilings
from fareadj_jax.simulation.carriers.booking import NO_SALE, FramePolicy, book_frame
from fareadj_jax.simulation.carriers.controls import frame_control
from fareadj_jax.simulation.carriers.forecasts import Records, carrier_forecast, pooled_forecast
from fareadj_jax.simulation.carriers.passengers import QUEUE, draw_passengers
from tests.reference_simulator import censored_normal
from tests.simulated import NETWORK_D, duopoly, market, one_leg, study_of

NOISE = {"day_cv": 0.1, "market_cv": 0.15, "segment_cv": 0.12, "own_cv": 0.08, "variance_ratio": 2}
HYBRID = {"optimizer": "davn", "forecast": "hybrid", "frat5": 3, "adjustment": 1}
FARES = [400, 300, 200, 150, 125, 100]


def drawn(scenario, days):
    world, room = scenario.world, scenario.program.most_passengers
    draw = partial(draw_passengers, carriers=len(world.airlines), room=room)
    keys = jax.random.split(jax.random.key(5), days)
    return jax.device_get(jax.jit(jax.vmap(draw, (0, None, None)))(keys, world.demand, world.offers))


def parts(study):
    scenario = study.scenarios[0]
    return scenario.program.methods[0], jax.device_put(scenario.world.airlines[0])


def test_passengers_follow_the_model():
    scenario = study_of(duopoly(passengers=NOISE | {"multiplier": 2})).scenarios[0]
    people, days = drawn(scenario, 3000), 3000
    place = np.arange(people.row.shape[1])
    real = place < people.start[:, -1:]
    assert (people.wanted == real.sum(1)).all() and people.wanted.max() + QUEUE < len(place)

    counts = np.stack([((people.row == row) & real).sum(1) for row in range(6)], 1)
    mean, (market_of, segment_of) = np.tile([40, 56], 3), np.divmod(np.arange(6), 2)
    shared = (
        0.1**2
        + 0.15**2 * np.equal.outer(market_of, market_of)
        + 0.12**2 * np.equal.outer(segment_of, segment_of)
    )
    covariance = np.outer(mean, mean) * shared + np.diag((0.08 * mean) ** 2 + 2 * mean + 1 / 12)
    variance = np.diag(covariance)
    assert (abs(counts.mean(0) - mean) < 4 * np.sqrt(variance / days)).all()
    assert (
        abs(np.cov(counts.T) - covariance)
        < 4 * np.sqrt((np.outer(variance, variance) + covariance**2) / days)
    ).all()

    def assert_share(flags, share):
        assert abs(flags.mean() - share) < 4 * np.sqrt(share * (1 - share) / flags.size)

    frame = (people.start[:, 1:-1, None] <= place).sum(1)
    business = real & (people.row == 0)  # with a reference fare of 250 and an emult of 1.6
    for number, share in enumerate([0.15, 0.2, 0.35, 0.3]):
        assert_share(frame[business] == number, share)
    assert people.willing[business].min() >= 250
    assert_share(people.willing[business] > 400, 0.5)
    assert_share(people.willing[business] > 700, 0.125)
    assert_share(people.carrier[business] == 1, 0.5)
    assert_share(people.time[business] == 6 * 60, 0.5)
    for column, cost in enumerate([30, 25, 22.5, 125, 150]):
        assert_share(people.disutility[:, column][business] > cost, 0.5)
        assert_share(people.disutility[:, column][business] > 1.3 * cost, 0.158655)
    # Within a frame, the order is random.
    first, second = people.row[:, 0], people.row[np.arange(days), people.start[:, 1] - 1]
    assert_share((first < second)[first != second], 0.5)


def test_a_queue_books_as_one_passenger_at_a_time_would(random):
    scenario = study_of(duopoly()).scenarios[0]
    offers, people = scenario.world.offers, jax.tree.map(lambda part: part[0], drawn(scenario, 1))
    people = people._replace(start=people.start[[0, -1, -1, -1, -1]])
    limit = np.c_[-np.sort(-random.integers(0, 30, (4, 5))), np.zeros(4, int)]
    limit = np.r_[limit, [[10**6] * 5 + [0]]].astype(np.int32)
    bucket = random.choice(6, (2, 7, 3), p=[0.3, 0.2, 0.2, 0.15, 0.1, 0.05])
    bids = np.r_[-np.sort(-random.uniform(0, 250, (4, 41))), np.zeros((1, 41))].astype(np.float32)
    value = np.where(np.isfinite(offers.fare), offers.fare, 0)
    best, ceiling = value[:, 1], random.uniform(0, 250, (7, 2)).astype(np.float32)
    policy = FramePolicy(offers.path_legs.T[:, :, None] * 6 + bucket, value, bids, Ceilings(best, ceiling))
    left, bought = jax.jit(book_frame)(offers, policy, people, 0, limit, np.full(len(people.row), NO_SALE))

    sold, expected = np.zeros_like(limit), []
    for k in range(people.start[1]):
        options, dislike = [(np.inf, NO_SALE)], people.disutility[:, k]
        for path in offers.market_paths[people.market[k]]:
            legs = offers.path_legs[path]
            prices = np.array([bids[leg, limit[leg, 0] - sold[leg].sum()] if leg < 4 else 0 for leg in legs])
            reasons = [offers.connections[path], offers.carrier[path] != people.carrier[k]]
            reasons.append(abs(offers.departs[path] - people.time[k]) > 120)
            for rung, fare in enumerate(offers.fare[path]):
                uses = zip(legs, bucket[:, path, rung], strict=True)
                has_seat = all(
                    limit[leg, b] > sold[leg, b:].sum() for leg, own in uses for b in range(own + 1)
                )
                price = np.minimum(prices, ceiling[path] if fare >= best[path] else np.inf).sum()
                if has_seat and price <= fare <= people.willing[k]:
                    options.append((fare + dislike @ [*reasons, rung > 0, rung > 1], path * 3 + rung))
        expected.append(min(options)[1])
        if expected[-1] != NO_SALE:
            path, rung = divmod(expected[-1], 3)
            sold[offers.path_legs[path], bucket[:, path, rung]] += 1
    assert bought[: len(expected)].tolist() == expected and 5 < expected.count(NO_SALE) < len(expected) - 5
    assert (left[:4, 0] == limit[:4, 0] - sold[:4].sum(1)).all()


def test_ties_are_broken_at_random():
    settings = market(dict.fromkeys("XYZ", "fcfs"), passengers={"multiplier": 40})
    settings["fares"] = [fare | {"carrier": None} for fare in settings["fares"] if fare["carrier"] == "X"]
    free = {"other_carrier": [0, 0], "other_time": [0, 0]}
    scenario = study_of(settings, {"segments": {"business": free, "leisure": free}}).scenarios[0]
    offers, people = scenario.world.offers, jax.tree.map(lambda part: part[0], drawn(scenario, 1))
    policy = FramePolicy(np.broadcast_to(offers.path_legs.T[:, :, None], (2, 10, 3)), None, None, None)
    nobody = np.full(len(people.row), NO_SALE)
    bought = jax.jit(book_frame)(offers, policy, people, 0, np.full((7, 1), 10**6), nobody)[1]
    wins = np.bincount(offers.carrier[np.asarray(bought)[: people.start[1]] // 3])
    assert wins.sum() > 1500 and (abs(wins - wins.mean()) < 4 * np.sqrt(wins.sum() * 2 / 9)).all()


def test_the_standard_outlook_is_the_products_forecast(random):
    method, airline = parts(study_of(duopoly()))
    ends = random.choice(3, (26, 4, 3, 3), p=[0.2, 0.1, 0.7]) * (random.random((4, 3, 3)) > 0.1)
    ends = np.minimum(ends, random.choice([1, 2], (4, 3, 3), p=[0.1, 0.9])) * np.asarray(airline.on_sale)
    bookings = random.poisson(random.choice([0.1, 5], (4, 3, 3)), ends.shape) * (ends > 0)
    forecast = jax.jit(carrier_forecast, static_argnums=0)(
        method, airline, Records(bookings, ends), 26, np.array([100])
    )
    mean, sd = (
        np.moveaxis(part, 0, -1) for part in fa.standard_forecast(*np.moveaxis([bookings, ends / 2], -1, 1))
    )
    np.testing.assert_allclose(forecast.demand, mean, 1e-4, 1e-6)
    np.testing.assert_allclose(forecast.pool_variance[1], (sd[1:] ** 2).sum(0), 1e-4, 1e-6)
    by_em = [
        censored_normal(list(zip(*cell, strict=True)), 1e-9)[0]
        for cell in zip(bookings.reshape(26, -1).T, ends.reshape(26, -1).T, strict=True)
    ]
    np.testing.assert_allclose(forecast.demand.ravel(), by_em, 1e-4, 1e-6)


def price_outlook(study, lowest_open, booked):
    """After 26 departures with the same bookings, all in the lowest open class."""
    method, airline = parts(study)
    rung = np.arange(len(airline.fare))[None, None, :, None] + np.zeros((26, 1, 1, 1), int)
    ends = 2 * (rung <= lowest_open) * np.asarray(airline.on_sale)
    records = Records(booked * (rung == lowest_open), ends)
    forecast = jax.jit(carrier_forecast, static_argnums=0)(method, airline, records, 26, np.array([100]))
    forecast = forecast._replace(value=np.maximum(forecast.value, -1), top=None, valid=None, expected=None)
    return jax.tree.map(lambda part: np.asarray(part)[0, :, 0], forecast)


def test_hybrid_outlooks():
    willing = 0.5 ** ((np.array(FARES) / 100 - 1) / 2)
    full = price_outlook(one_leg(FARES, HYBRID), 2, 10)
    np.testing.assert_allclose(full.value, [400, 58.579, -1, -1, -1, -1], 1e-4)
    np.testing.assert_allclose(full.demand[:2], np.diff([0, *willing[:2]]) * 10 / willing[2], 1e-4)
    assert full.pool_value @ full.pool_demand == pytest.approx(300 * willing[1] * 10 / willing[2], 1e-4)
    # A path that has sold nothing is adjusted all the same.
    np.testing.assert_allclose(price_outlook(one_leg(FARES, HYBRID), 2, 0).value, full.value, 1e-4)

    # Scaling moves the fares, and leaves the forecast.
    scaled = price_outlook(one_leg(FARES, HYBRID | {"adjustment": 0.25}), 2, 10)
    steep = 0.5 ** ((np.array(FARES) / 100 - 1) / 0.5)
    np.testing.assert_allclose(scaled.value, np.diff([0, *steep * FARES]) / np.diff([0, *steep]), 1e-4)
    np.testing.assert_allclose(scaled.demand, np.diff([0, *willing]) * 10 / willing[2], 1e-4)

    # Those who would pay for a class that is off sale buy the next one down.
    system = HYBRID | {"adjustment": 0.25}
    gaps, on = price_outlook(one_leg(FARES, system, advance_purchase=[0, 7, 0, 0, 0, 7]), 2, 10), [0, 2, 3, 4]
    np.testing.assert_allclose(gaps.demand[on], np.diff([0, *willing[on]]) * 10 / willing[2], 1e-4)
    np.testing.assert_allclose(
        gaps.value[on], np.diff([0, *(steep * FARES)[on]]) / np.diff([0, *steep[on]]), 1e-4
    )
    assert (gaps.value[[1, 5]] < 0).all()


def control_of(study, value, demand, variance, seats, frame=0):
    """From arrays [frames, classes, paths] whose values are the same in every frame."""
    method, airline = parts(study)
    seats, classes = jnp.array(seats), DenseDemand(*map(jnp.asarray, (value, demand, variance)))
    forecast = pooled_forecast(method, airline, seats, classes)
    forecast = forecast._replace(pool_value=classes.value)
    return jax.jit(frame_control, static_argnums=0)(
        method, airline, forecast, frame, seats, 0.0 * seats, True
    )


@pytest.mark.parametrize("optimizer", ["emsrb", "davn"])
def test_the_papers_booking_limits(optimizer):
    fares = np.array([1200.0, 1000, 800, 600, 400, 200])
    demand = np.diff([0, *140 * np.exp(-0.0015 * (fares - 200))])[None, :, None]
    adjusted = np.r_[1200, fares[1:] - 571.66]
    for value, limits in ((fares, [100, 80, 65, 46, 20, 0]), (adjusted, [100, 65, 48, 16, 0, 0])):
        control = control_of(
            one_leg(fares, {"optimizer": optimizer}), value[None, :, None], demand, 4 * demand, [100]
        )
        seats = np.append(control.limit[:, 0], 0)[control.bucket[0, :, 0]] * (control.value[:, 0] >= 0)
        assert seats.tolist() == limits


def network_case(system):
    """Leg 2 is worth 130 a seat, as Q on H-B is its marginal product, and leg 1 has seats to spare."""
    study = study_of(
        market(
            {"X": "own"},
            systems={"own": system},
            booking={"days_prior": [42, 21, 16, 15], "classes": ["Y", "M", "Q"]},
        )
    )
    assert study.paths == ("X 1", "X 1+2", "X 2")
    value = np.broadcast_to(study.fare.T, (4, 3, 3))
    return study, value, np.broadcast_to([[0.5, 0.5, 1], [1, 1, 1], [2, 2, 20 / 3]], (4, 3, 3))


def test_network_controls_charge_only_the_other_legs():
    study, value, demand = network_case({"optimizer": "dp", "buckets": 64})
    control = control_of(study, value, demand, demand, [30, 26], frame=1)
    np.testing.assert_allclose(control.displacement_cost, [0, 130], atol=2)
    # Bid prices are those of the middle of the frame.
    to_come = demand[1:] * np.array([0.5, 1, 1])[:, None, None]
    for leg, (paths, charge) in enumerate((([0, 1], [0, control.displacement_cost[1]]), ([1, 2], [0, 0]))):
        worth = (value[1:, :, paths] - np.array(charge)).reshape(3, -1)
        exact = fa.bellman(worth, to_come[:, :, paths].reshape(3, -1), seats=30).bid_price[0]
        np.testing.assert_allclose(control.bid_price[leg, :30], exact, atol=0.005 * value.max())

    study, *_ = network_case({"optimizer": "davn", "buckets": 64})
    control = control_of(study, value, demand, demand, [20, 26], frame=1)
    worth = (value[0, :, :2] - np.array([0, control.displacement_cost[1]])).ravel()
    limits = fa.emsrb(worth, 3 * demand[0, :, :2].ravel(), seats=20).booking_limit
    assert control.limit[control.bucket[0, :, :2].ravel(), 0].tolist() == limits.tolist()

    study, *_ = network_case({"optimizer": "lp"})
    closed = control_of(study, value, demand, demand, [30, 15], frame=1).value < 0
    assert np.argwhere(closed).tolist() == [[2, 2]]


def test_davn_leaves_the_marginal_connection_to_its_tight_leg():
    """The first leg's cost takes the whole of the lowest connecting fare, and the second leg is empty."""
    study, value, _ = network_case({"optimizer": "davn"})
    demand = np.broadcast_to([[0, 0.25, 0.25], [0, 0, 0], [0, 10, 0]], (4, 3, 3))
    control = control_of(study, value, demand, demand, [10, 40])
    assert control.displacement_cost[0] > value[0, 2, 1] == control.value[2, 1]
    first, second = (control.limit[control.bucket[leg, 2, 1], leg] for leg in range(2))
    assert first >= 8 and second >= 30


def test_the_smooth_lp_comes_close_to_the_exact_one(random):
    small = {"hubs": {"cities": 5, "banks": 2}}
    method, airline = parts(study_of(NETWORK_D, small))
    routes = jax.device_get(Routes.of(method.network(airline, airline.distance)))
    paths, legs = routes.path_legs.shape[1], routes.leg_paths.shape[1]
    value = (random.uniform(80, 250, paths) * np.array([4, 2, 1, 0.3, -1])[:, None]).astype(np.float32)
    demand = random.gamma(0.7, 4, value.shape).astype(np.float32) * (random.random(paths) > 0.1)
    seats = (random.integers(1, 90, legs) * (np.arange(legs) != 3)).astype(np.float32)
    uses = np.tile((routes.path_legs[:, None] == np.arange(legs)[:, None]).any(0), 5)
    exact = -linprog(-value.ravel(), uses, seats, bounds=np.c_[0 * demand.ravel(), demand.ravel()]).fun
    for start in (np.zeros(legs), random.uniform(0, 3000, legs)):
        found = jax.jit(smooth_lp)(value, demand, seats, *routes, start.astype(np.float32))
        cost = np.where(seats > 0, found.displacement_cost, 1e6)
        bound = seats @ cost + demand.ravel() @ np.maximum(value.ravel() - cost @ uses, 0)
        assert found.converged and exact * (1 - 1e-6) <= bound <= exact * 1.002
    assert jax.jit(smooth_lp)(value, demand, seats, *routes, found.displacement_cost).steps == 0
    idle = jax.jit(smooth_lp)(value, 0 * demand, seats, *routes, found.displacement_cost)
    assert idle.converged and not idle.displacement_cost.any()


def test_network_d_has_the_published_shape():
    study = study_of(NETWORK_D, NETWORK_D.with_name("competition.toml"))
    offers = study.scenarios[0].world.offers
    assert (len(study.legs), len(study.paths), offers.market_paths.shape) == (2 * 126, 2 * 1446, (482, 6))
    assert (offers.market_size == 6).all() and not offers.rules.any()
    assert all(airline.on_sale.all() for airline in study.scenarios[0].world.airlines)
    semi = study_of(NETWORK_D, NETWORK_D.with_name("semi_differentiated.toml"))
    assert (semi.scenarios[0].world.offers.rules[:-1] == [0, 1, 3, 3, 3, 3]).all()
    assert (semi.fare == study.fare[:1446]).all()
    assert (study_of(NETWORK_D, {"hubs": {"seed": 1}}).fare != semi.fare).any()
