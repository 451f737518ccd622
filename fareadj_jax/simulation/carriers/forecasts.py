"""From a carrier's own history to the independent demand that its optimiser sees."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fareadj_jax.base.numerics import ratio, root
from fareadj_jax.demand.ladder import hybrid_ladder, one_family
from fareadj_jax.demand.model import HybridDemand, StandardDemand
from fareadj_jax.demand.sellup import ladder_sellup
from fareadj_jax.demand.willingness import beta_of
from fareadj_jax.forecasting.forecaster import BookingHistory, fares_to_forecast, predicted
from fareadj_jax.forecasting.pickup import (
    REGRESSIONS,
    Regression,
    exponential_sellup,
    q_forecast,
    standard_forecast,
)
from fareadj_jax.forecasting.smoothing import smoothed
from fareadj_jax.frontier.arrays import DenseDemand, transform_arrays
from fareadj_jax.frontier.independent import Curve, partly_adjusted
from fareadj_jax.frontier.ladder import ladder_hull
from fareadj_jax.network.problem import Cells, is_usable
from fareadj_jax.optimizers.buckets import still_to_come
from fareadj_jax.optimizers.traced import TracedDriver, shows_of
from fareadj_jax.simulation.carriers.leg_forecasts import LegClasses
from fareadj_jax.simulation.carriers.settings import SELLING_UP
from fareadj_jax.simulation.carriers.world import Airline, Method

# So that the forecasters' iterations stay in a core's cache.
PATHS_AT_ONCE, CELLS_AT_ONCE = 4, 32
LANES = 16
POOLS = 16
# A path with no bookings in a frame is still believed to sell up, which takes some demand to express.
LEAST_Q = 1e-4


class Records(NamedTuple):
    """The last departures, in a ring. Slots not yet filled are closed and empty."""

    bookings: Int[Array, "window frames classes paths"]
    open_ends: Int[Array, "window frames classes paths"]  # at how many of the frame's two ends


class CarrierForecast(NamedTuple):
    """Each frame's own demand, and in the pools all that is to come from each frame on.

    Where bookings may cancel, the demand is gross, values are for a show, and the pools count shows.
    """

    value: Float[Array, "frames classes paths"]  # the adjusted or face fare; minus infinity when not on sale
    demand: Float[Array, "frames classes paths"]
    variance: Float[Array, "frames classes paths"]
    pool_value: Float[Array, "frames pools paths"]
    pool_demand: Float[Array, "frames pools paths"]
    pool_variance: Float[Array, "frames pools paths"]
    top: Float[Array, " paths"]  # the highest value
    valid: Bool[Array, ""]
    share: Float[Array, "stages frames classes paths"] | None  # the Lagrangian's split
    expected: Float[Array, " frames"]  # all the passengers forecast, also those not worth a seat

    def classes(self) -> DenseDemand:
        return DenseDemand(self.value, self.demand, self.variance)

    def partway(self, frame: Array, left: Array) -> "CarrierForecast":
        """When the share `left` of this frame's demand is still to come."""
        pools = (self.pool_value, self.pool_demand, self.pool_variance)
        scale = jnp.where(jnp.arange(len(self.value)) == frame, left, 1)[:, None, None]
        now = zip(pools, still_to_come(*pools, frame, left), strict=True)
        amounts = (self.demand * scale, self.variance * scale, *(old.at[frame].set(new) for old, new in now))
        return CarrierForecast._make((self.value, *amounts, *self[6:]))


def carrier_forecast(
    method: Method, airline: Airline, records: Records, filled: Array, seats: Array
) -> CarrierForecast:
    """Forecast and transform. `filled` is the number of departures so far, and `seats` are the legs' own."""
    if method.own.forecaster:
        return pooled_forecast(method, airline, seats, *_own(method, airline, records, filled))
    if method.forecast in SELLING_UP:
        product, price, variance = _hybrid(method, airline, records, filled)
    else:
        product, price, variance = _standard(records, filled, method.unconstrain)
    if method.forecast == "smoothing":
        product, variance = _smoothed(records, filled, StandardDemand(product, root(variance)), method.alpha)
    face = airline.fare[None] if airline.worth is None else airline.worth
    value = _adjusted(airline, product, price, method.adjustment_form) if method.adjusts else face
    classes = DenseDemand(jnp.where(airline.on_sale, value, -jnp.inf), product + price, variance)
    return pooled_forecast(method, airline, seats, classes)


def leg_forecast(
    method: Method, airline: Airline, by_path: Records, by_leg: Records, filled: Array, seats: Array
) -> CarrierForecast:
    legs, bookings = LegClasses(method, airline), by_path.bookings.sum((0, 1), dtype=jnp.float32)
    forecast = carrier_forecast(method.on_legs(len(seats)), legs.as_airline(bookings), by_leg, filled, seats)
    passengers = ratio((forecast.demand * legs.passengers(bookings)).sum((1, 2)), forecast.demand.sum((1, 2)))
    return forecast._replace(expected=forecast.expected * passengers)


def pooled_forecast(
    method: Method, airline: Airline, seats: Array, classes: DenseDemand, valid: Array | bool = True
) -> CarrierForecast:
    """With all that need not be done again in every frame."""
    value, sells, expected = classes.value, classes.value >= 0, classes.demand.sum((1, 2))
    worth, demand, variance = (jnp.where(sells, amount, 0) for amount in classes)
    classes, share, network = DenseDemand(value, demand, variance), None, method.network(airline, seats)
    _, demand, variance = shows_of(network, classes)
    if method.pools_by_value:
        top = airline.fare[None, :1] if airline.worth is None else airline.worth.max((0, 1), keepdims=True)
        pool = jnp.minimum((worth / top * POOLS).astype(jnp.int32), POOLS - 1)
        member = pool[:, :, None] == jnp.arange(POOLS)[None, None, :, None]
        revenue, total, spread = (
            _to_come(jnp.where(member, amount[:, :, None], 0).sum(1))
            for amount in (worth * demand, demand, variance)
        )
        pools = (ratio(revenue, total), total, spread)
    else:
        mean, total = jnp.broadcast_to(airline.fare[None], value.shape), _to_come(demand)
        if method.adjusts:
            mean = ratio(_to_come(worth * demand), total, worth)
        elif airline.worth is not None:
            mean = ratio(_to_come(worth * demand), total, airline.worth)
        pools = (mean, total, _to_come(variance))
    if method.splits_fares:
        share = TracedDriver(network, method.options, classes, classes, method.most_seats).split()[0]
    return CarrierForecast(*classes, *pools, worth.max((0, 1)), jnp.asarray(valid), share, expected)


def _own(method: Method, airline: Airline, records: Records, filled: Array) -> tuple[DenseDemand, Array]:
    """A user's forecast, transformed, and whether its numbers can be used."""
    assert method.own.forecaster
    bookings, ends = (jnp.moveaxis(jnp.roll(ring, -filled, 0), 3, 0).astype(jnp.float32) for ring in records)
    fare, on_sale = (jnp.moveaxis(part, 2, 0) for part in (_fares(airline), airline.on_sale))
    history = BookingHistory(bookings, ends / 2, jnp.broadcast_to(fare[:, None], ends.shape), fare, on_sale)
    cells = Cells(fare, on_sale, predicted(method.own.forecaster, history))
    worth = None if airline.worth is None else jnp.moveaxis(airline.worth, 2, 0)
    found = transform_arrays(cells, method.adjusts, airline.adjustment if method.adjusts else None, worth)
    return found.classes.paths_last(), found.valid & is_usable(cells)


def _fares(airline: Airline) -> Array:
    return fares_to_forecast(airline.fare[None], airline.on_sale, airline.fare[None, -1:])


def _to_come(amount: Array) -> Array:
    return lax.scan(lambda total, own: (total + own,) * 2, jnp.zeros_like(amount[0]), amount, reverse=True)[1]


def _standard(records: Records, filled: Array, unconstrain: str | None) -> tuple[Array, Array, Array]:
    """Product demand, price demand and the variance of their sum, each [frames, classes, paths].

    With no censored bookings, `standard_forecast` is the plain mean and variance of the open frames. That
    is most cells, so only the others go through its iterations.
    """
    bookings, ends = records.bookings.astype(jnp.float32), records.open_ends
    if unconstrain == "average":
        mean, sd = _averaged(filled, bookings, ends / 2)
        return mean, jnp.zeros_like(mean), sd**2
    if unconstrain:
        counts = ends == 2
    else:  # every departure counts as it was booked
        counts = jnp.broadcast_to(lax.broadcasted_iota(int, ends.shape, 0) < filled, ends.shape)
    known = counts.sum(0, dtype=jnp.float32)
    mean = ratio((bookings * counts).sum(0), known)
    variance = ratio(((bookings - mean[None]) ** 2 * counts).sum(0), known)
    if unconstrain:
        is_censored = (bookings * ~counts).sum(0) > 0
        found = _by_em(is_censored, bookings, ends / 2)
        mean, variance = (
            jnp.where(is_censored, found.mean, mean),
            jnp.where(is_censored, found.sd**2, variance),
        )
    return mean, jnp.zeros_like(mean), variance


def _smoothed(records: Records, filled: Array, fit: StandardDemand, alpha: float) -> tuple[Array, Array]:
    bookings, ends = (jnp.roll(ring, -filled, 0).swapaxes(0, 1).astype(jnp.float32) for ring in records)
    mean, sd = smoothed(bookings, ends / 2, fit, alpha)
    return mean, sd**2


def _by_em(among: Array, bookings: Array, share: Array) -> StandardDemand:
    """`standard_forecast` of the flagged cells, and 0 for the rest. Departures are the first axis."""
    size = min(CELLS_AT_ONCE, among.size)
    cells = jnp.nonzero(among.ravel(), size=-(-among.size // size) * size, fill_value=among.size)[0]

    def tile(number: Array, moments: tuple[Array, Array]) -> tuple[Array, Array]:
        own = lax.dynamic_slice_in_dim(cells, number * size, size)
        past = (
            jnp.take(ring.reshape(len(ring), -1), own, 1, mode="clip")[:, None] for ring in (bookings, share)
        )
        demand = standard_forecast(*_as_history(*past))
        new = (demand.mean[0], demand.sd[0])
        return moments[0].at[own].set(new[0], mode="drop"), moments[1].at[own].set(new[1], mode="drop")

    flat = lax.fori_loop(0, -(-among.sum() // size), tile, (jnp.zeros(among.size, bookings.dtype),) * 2)
    return StandardDemand._make(part.reshape(among.shape) for part in flat)


def _averaged(filled: Array, bookings: Array, share: Array) -> StandardDemand:
    """A frame that was ever closed counts as the larger of its bookings and the open frames' mean.

    Departures are the first axis, and only the first `filled` of them have flown.
    """
    is_open, has_flown = share >= 1, lax.broadcasted_iota(int, share.shape, 0) < filled

    def mean_of(amount: Array, among: Array) -> Array:
        return ratio((amount * among).sum(0), among.sum(0, dtype=amount.dtype))

    demand = jnp.where(is_open, bookings, jnp.maximum(bookings, mean_of(bookings, is_open)[None]))
    mean = mean_of(demand, has_flown)
    return StandardDemand(mean, root(mean_of((demand - mean[None]) ** 2, has_flown)))


def _as_history(bookings: Array, share: Array) -> tuple[Array, Array]:
    """Closed departures change no forecast, and fill out the CPU's vectors."""
    spare = [(0, -len(bookings) % LANES)] + [(0, 0)] * (bookings.ndim - 1)
    return jnp.pad(bookings, spare), jnp.pad(share, spare)


def _hybrid(method: Method, airline: Airline, records: Records, filled: Array) -> tuple[Array, ...]:
    """The same three, by Q forecasting."""
    fare, name = _fares(airline), str(method.forecast)
    regression = Regression(name, method.q_variance) if name in REGRESSIONS else None
    paths = fare.shape[-1]
    size = min(PATHS_AT_ONCE, paths)
    belief = airline.frat5 if airline.willing is None else jnp.where(airline.on_sale, airline.willing, 1)

    def unconstrained(bookings: Array, share: Array) -> StandardDemand:
        bookings, share = (jnp.moveaxis(part, 1, 0) for part in (bookings, share))
        if method.unconstrain == "average":
            return _averaged(filled, bookings, share)
        # Most classes have no product-oriented bookings at all, and need no iterations.
        return _by_em(bookings.any(0), bookings, share)

    def of_paths(bookings: Array, ends: Array, fare: Array, belief: Array) -> HybridDemand:
        past = jnp.broadcast_to(fare[:, None], bookings.shape)
        if airline.willing is None:
            curve = exponential_sellup(past, fare, jnp.broadcast_to(belief[..., None], fare.shape))
        else:
            curve = (jnp.log(belief)[:, None], belief)
        return q_forecast(bookings, ends / 2, past, fare, *curve, unconstrained, regression)

    def tile(number: Array, parts: tuple[Array, ...]) -> tuple[Array, ...]:
        # The last tile overlaps the one before, so that one shape is compiled.
        first = jnp.minimum(number * size, paths - size)
        own = (lax.dynamic_slice_in_dim(part, first, size, -1) for part in (*records, fare, belief))
        demand = of_paths(*(jnp.moveaxis(part, -1, 0).astype(jnp.float32) for part in own))
        product, price, sd = (jnp.moveaxis(part, 0, -1) for part in demand)
        pairs = zip(parts, (product, price, sd**2), strict=True)
        return tuple(lax.dynamic_update_slice_in_dim(whole, new, first, -1) for whole, new in pairs)

    parts: tuple[Array, ...] = lax.fori_loop(0, -(-paths // size), tile, (jnp.zeros_like(fare),) * 3)
    return parts


def _adjusted(airline: Airline, product: Array, price: Array, form: str) -> Array:
    """The marginal revenue transformation. As in `optimize`, scaling moves a FRAT5, or else the modifier.

    The ki form always scales the modifier. The mr form has that of a continuous range of fares, 1 / beta.
    """
    if form == "mr":
        face = airline.fare[None] if airline.worth is None else airline.worth
        return face - (airline.adjustment / beta_of(airline.frat5, airline.fare[-1:]))[:, None]
    scales_frat5 = airline.willing is None and form == "frat5"
    on_sale, product = jnp.moveaxis(airline.on_sale, 1, 0), jnp.moveaxis(product, 1, 0)
    fare, q = jnp.broadcast_to(airline.fare[:, None], product.shape), jnp.maximum(price.sum(1), LEAST_Q)
    # A class that is not on sale repeats the fare above it, and so adds nobody.
    ceiling = jnp.where(on_sale, fare, 0).max(0, keepdims=True)
    steps = lax.cummin(jnp.where(on_sale, fare, ceiling), 0)
    if airline.willing is None:
        curve = Curve(q, beta_of(airline.frat5, fare[-1]), fare[-1])
        price = ladder_sellup(steps, *curve.scaled(airline.adjustment if scales_frat5 else 1.0, fare[-1]))
    else:
        willing = lax.cummax(jnp.where(on_sale, jnp.moveaxis(airline.willing, 1, 0), 0), 0)
        price = q[None] * jnp.diff(willing, axis=0, prepend=0)
    if airline.worth is not None:  # passengers choose by fare, and the frontier is that of worth
        own = jnp.where(on_sale, lax.broadcasted_iota(int, on_sale.shape, 0), on_sale.argmax(0)[None])
        steps = jnp.take_along_axis(jnp.moveaxis(airline.worth, 1, 0), lax.cummax(own, 0), 0)
    ladder = hybrid_ladder(steps, product, price, one_family(fare))
    value = ladder_hull(ladder, ladder.demand).fare
    if not scales_frat5:
        value = partly_adjusted(steps, value, airline.adjustment)
    return jnp.moveaxis(value, 0, 1)
