"""A carrier's controls for one frame, from its forecast and its seats left."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fareadj_jax.frontier.arrays import DenseDemand
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.buckets import as_given
from fareadj_jax.optimizers.decomposition import decompose
from fareadj_jax.optimizers.driver import Buckets
from fareadj_jax.optimizers.own import Optimizer, own_policy
from fareadj_jax.optimizers.valuation import prorated
from fareadj_jax.policy.availability import covers
from fareadj_jax.policy.ceiling import Ceilings
from fareadj_jax.simulation.carriers.drivers import CarrierDriver, carrier_driver, from_now
from fareadj_jax.simulation.carriers.forecasts import CarrierForecast
from fareadj_jax.simulation.carriers.leg_forecasts import LegClasses
from fareadj_jax.simulation.carriers.world import Airline, Method

# Gives a class that nobody is expected to book the plain mean of its fares.
TOKEN_DEMAND = 1e-6


class Control(NamedTuple):
    """In the form that `booking` describes, but for one carrier.

    Where the carrier knows of cancellations, the limits and the bid prices have each part of the frame in a
    first axis. The first bucket then holds the seats by which `TracedDriver`'s tables count.
    """

    bucket: Int[Array, "stages classes paths"]  # -1 closes the class, where the stage is a leg
    limit: Int[Array, "*parts buckets legs"]
    value: Float[Array, "classes paths"]  # negative for a class that is closed
    displacement_cost: Float[Array, " legs"]
    next_seat: Float[Array, " legs"]  # its bid price, which is only reported
    converged: Bool[Array, ""]
    valid: Bool[Array, ""]  # false if a user's own code gave numbers that cannot be used
    bid_price: Float[Array, "*parts legs seats"] | None = None  # for 1, 2, ... seats left
    ceilings: Ceilings | None = None

    def in_part(self, part: Array) -> "Control":
        if self.limit.ndim == 2:
            return self
        return self._replace(
            limit=self.limit[part], bid_price=None if self.bid_price is None else self.bid_price[part]
        )

    def without(self, closed: Bool[Array, "classes paths"]) -> "Control":
        return self._replace(value=jnp.where(closed, -1, self.value))


def frame_control(
    method: Method,
    airline: Airline,
    forecast: CarrierForecast | None,
    frame: Array,
    seats: Array,
    last_cost: Array,
    is_controlled: Array,
    halfway: Array | float = 0.5,
) -> Control:
    """First come, first served, until the carrier has a history. `last_cost` is a guess at the LP's duals."""
    network, yes = method.network(airline, seats, frame), jnp.asarray(True)
    bucket = jnp.zeros((network.path_legs.shape[1], *airline.fare.shape), jnp.int32)
    value = jnp.where(airline.on_sale[frame], airline.fare, -1)
    free = Control(bucket, seats[None], value, jnp.zeros(len(seats)), jnp.zeros(len(seats)), yes, yes)
    if forecast is None:
        return free

    def optimised() -> Control:
        if method.by_leg:
            now = jnp.where(LegClasses(method, airline).is_worth_selling(forecast.value[frame]), value, -1)
        else:
            now = jnp.maximum(forecast.value[frame], -1)
        control = free._replace(value=now, valid=forecast.valid)
        if method.own.optimizer:
            return _own(method.own.optimizer, network, from_now(forecast, frame), method.most_seats, control)
        seen = method.on_legs(len(seats)).network(airline, seats, frame)
        driver = carrier_driver(method, seen, forecast, frame, last_cost, halfway)
        if airline.overbooking:
            control = control._replace(limit=jnp.tile(driver.on_offer.seats_left, (method.parts, 1, 1)))
        return (
            _by_class(driver, method, airline, control) if method.by_class else _decomposed(driver, control)
        )

    # Traced once, for its shapes and for its branch.
    traced, inputs = jax.closure_convert(optimised)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, *inputs))
    limit = jnp.broadcast_to(seats[None], blank.limit.shape)
    uncontrolled = free._replace(limit=limit, bid_price=blank.bid_price, ceilings=blank.ceilings)
    chosen: Control = lax.cond(is_controlled, lambda: traced(*inputs), lambda: uncontrolled)
    return chosen


def _decomposed(driver: CarrierDriver, control: Control) -> Control:
    solved, network = decompose(driver), driver.network
    control = control._replace(next_seat=solved.bid_price)
    if driver.options.preset.valuation in ("coupled", "displaced"):
        control = control._replace(
            displacement_cost=driver.lp.displacement_cost, converged=driver.lp.converged
        )
    if solved.buckets:
        bucket, limit = driver.buckets_now(solved.buckets.pooled), _limits(solved.buckets, control)
        return _with_limits(control, jnp.where(bucket < 0, -1, bucket % limit.shape[-2]), limit)
    if solved.legs:
        control = control._replace(bid_price=solved.legs.table.met, ceilings=driver.ceilings())
    if network.overbooking:
        table = solved.bid_price[:, None] if control.bid_price is None else control.bid_price
        return control._replace(bid_price=jax.vmap(driver.at_least_denials, (None, 0))(table, driver.showing))
    if solved.legs:
        return control
    price = jnp.asarray(network.over_legs(solved.bid_price)).sum(1)
    return control._replace(value=jnp.where(covers(control.value, price[None]), control.value, -1))


def _limits(buckets: Buckets, control: Control) -> Array:
    """With the axes of the control's own."""
    *parts, _, legs = control.limit.shape
    return jnp.reshape(buckets.booking_limit, (*parts, legs, -1)).mT


def _with_limits(control: Control, bucket: Array, limit: Array) -> Control:
    """Under a first bucket that holds all the seats."""
    bucket = jnp.where(bucket < 0, -1, bucket + 1).astype(jnp.int32)
    return control._replace(bucket=bucket, limit=jnp.concatenate([control.limit, limit], -2))


def _by_class(driver: CarrierDriver, method: Method, airline: Airline, control: Control) -> Control:
    """Classic leg EMSRb, in which each fare class is a bucket."""
    network, classes = driver.network, driver.options.bucket_count
    legs, bucket = len(network.legs), jnp.broadcast_to(airline.fare_class[None], control.bucket.shape)
    share = prorated(network, jnp.zeros(legs, bool), driver.options.proration).share
    items = driver.items(driver.classes, driver.by_stage(share))
    items = items._replace(demand=items.demand + TOKEN_DEMAND * (driver.forecast.value[None, :1] > -jnp.inf))
    fare_class = jnp.arange(classes)[:, None] if method.by_leg else airline.fare_class
    pooled = as_given(items, fare_class[None, None], legs, classes, 1, empty=airline.fare.max())
    # Classes nest in their listed order, so none may be worth more than one above it.
    pooled = pooled._replace(value=lax.cummin(pooled.value.reshape(legs, classes), 1).reshape(1, -1))
    buckets = driver.in_bookings(driver.protect(pooled, np.full((1, legs), np.inf)))
    return control._replace(bucket=bucket, limit=_limits(buckets, control), next_seat=buckets.bid_price)


def _own(
    optimizer: Optimizer, network: Inventory, classes: DenseDemand, most: int, control: Control
) -> Control:
    policy = own_policy(
        optimizer, network, DenseDemand._make(jnp.moveaxis(part, 2, 0) for part in classes), most
    )
    control = control._replace(valid=control.valid & policy.valid)
    if policy.bid_price is not None:
        return control._replace(bid_price=policy.bid_price[:, 0])
    return _with_limits(control, policy.bucket[:, 0].T, policy.booking_limit[:, 0].T)
