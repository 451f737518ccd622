"""For the same forecast and options, the simulator's controls are those of `optimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fareadj_jax as fa
from fareadj_jax.simulation.carriers.controls import frame_control
from fareadj_jax.simulation.carriers.forecasts import Records, carrier_forecast
from tests.simulated import market, study_of

SEATS, FRAT5 = np.array([11, 17]), 2.5
AS_OPTIMIZE = {"lp": "exact", "bucket_rule": "balanced"}


def both(optimizer, parts, adjustment, frame=1):
    """The simulator's controls in a frame, and a problem of the same forecast."""
    belief = {"optimizer": optimizer, "forecast": "hybrid", "frat5": FRAT5, "adjustment": adjustment}
    scenario = study_of(market({"X": "own"}, systems={"own": belief | parts})).scenarios[0]
    method, airline = scenario.program.methods[0], jax.device_put(scenario.world.airlines[0])
    random, on_sale = np.random.default_rng(3), np.asarray(airline.on_sale)
    ends = 2 * (np.arange(3)[:, None] <= random.integers(0, 3, (26, 4, 1, 3))) * on_sale
    records = Records(random.poisson(1.6, ends.shape) * (ends > 0), ends)

    @jax.jit
    def control(records, seats):
        forecast = carrier_forecast(method, airline, records, 26, seats)
        return frame_control(method, airline, forecast, frame, seats, jnp.zeros(2), True)

    on_sale, face = np.moveaxis(on_sale, 2, 0), np.asarray(airline.fare).T[:, None]
    fare = np.where(on_sale, face, face[..., -1:] * (1 - 1e-6))
    bookings, ends = (np.moveaxis(part, 3, 0) for part in records)
    product, price, sd = jax.vmap(fa.hybrid_forecast, (0, 0, 0, None))(bookings, ends / 2, fare, FRAT5)
    lowest = face[..., -1:]
    curve = (price.sum(2, keepdims=True), fa.frat5_to_beta(FRAT5, lowest), lowest)
    demand = fa.DemandArrays(product, 0, 0, *curve, sd**2, True)
    problem = fa.Problem(
        fare, demand, paths=method.paths, seats=SEATS, on_sale=on_sale, distance=airline.distance
    )
    return control(records, SEATS), problem


def from_frames(problem, frames, share=1.0):
    share = np.broadcast_to(share, len(frames))[None, :, None]
    demand = jax.tree.map(lambda part: jnp.broadcast_to(part, problem.shape)[:, frames], problem.demand)
    amounts = {name: getattr(demand, name) * share for name in ("product_demand", "sellup_demand")}
    return problem.replace(
        fare=problem.fare[:, frames], on_sale=problem.on_sale[:, frames], demand=demand._replace(**amounts)
    )


@pytest.mark.parametrize(
    ("optimizer", "parts", "adjustment"),
    [
        ("davn", AS_OPTIMIZE, 1),
        ("emsrb", {"bucket_rule": "balanced", "proration": "equal"}, 0.5),
        ("lp", {"lp": "exact"}, 0),
        ("davn", {"lp": "smooth", "bucket_rule": "width", "buckets": 32}, 0),
        ("emsrb", {"bucket_rule": "width", "buckets": 32, "proration": "distance"}, 0),
    ],
)
def test_the_same_seats_are_available(optimizer, parts, adjustment):
    control, problem = both(optimizer, parts, adjustment)
    table = fa.optimize(
        from_frames(problem, [1, 2, 3]), method=optimizer, adjustment=adjustment, **parts
    ).availability
    for path, name, seats in table.select("path", "class", "seats").rows():
        legs, place = problem.paths[int(path)], (int(name), int(path))
        buckets = [control.bucket[(stage, *place)] for stage in range(len(legs))]
        allowed = min(
            control.limit[bucket, leg] * (bucket >= 0) for bucket, leg in zip(buckets, legs, strict=True)
        )
        assert seats == allowed * (control.value[place] >= 0)
    assert len(set(table["seats"])) > 3 or optimizer == "lp", "some limit binds"


@pytest.mark.parametrize(
    ("optimizer", "parts", "tolerance"),
    [
        ("dp", AS_OPTIMIZE, 2e-4),
        ("dp", {"lp": "smooth", "bucket_rule": "width"}, 0.01),
        ("lagrangian", {"lp": "smooth", "bucket_rule": "width"}, 0.05),
    ],
)
def test_the_bid_prices_are_those_of_the_middle_of_the_frame(optimizer, parts, tolerance):
    """The fast schedule takes longer steps, and the simulator splits fares before the first frame."""
    frame = 0 if optimizer == "lagrangian" else 1
    control, problem = both(optimizer, parts, 1, frame)
    halved = from_frames(problem, [frame, *range(frame, 4)], [0.5, 0.5, *[1] * (3 - frame)])
    prices = fa.optimize(halved, method=optimizer, all_frames=True, **parts).bid_prices.filter(
        days_prior=4 - frame
    )
    own = np.concatenate([control.bid_price[leg, :seats] for leg, seats in enumerate(SEATS)])
    np.testing.assert_allclose(own, prices["bid_price"], atol=tolerance * problem.fare.max())


def test_a_carrier_may_use_the_lagrangian():
    scenarios = {name: {"X": name} for name in ("fcfs", "lagrangian")}
    result = fa.simulate(
        market({"X": "fcfs"}, scenarios=scenarios),
        {"passengers": {"multiplier": 1.5}, "run": {"forecast_every": 20}},
    )
    [gain] = result.differences.rows(named=True)
    assert gain["revenue_percent"] > 4 * gain["revenue_percent_se"] > 0
