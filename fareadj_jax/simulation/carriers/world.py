"""What is simulated, as arrays. Legs and paths run by carrier, and a path's classes by falling fare."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fareadj_jax.base.display import name_of
from fareadj_jax.forecasting.forecaster import Forecaster
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.network.problem import Paths, inventory_of
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.own import Optimizer


class Population(NamedTuple):
    """The truth about passengers, which no carrier sees. A row is one segment in one market."""

    mean: Float[Array, " rows"]
    market: Int[Array, " rows"]
    segment: Int[Array, " rows"]
    reference_fare: Float[Array, " rows"]
    halving: Float[Array, " rows"]  # the rise in fare that loses half of those still willing
    arrived: Float[Array, "frames rows"]  # the share that has come by the end of each frame
    # Mean costs: of a connection, of another carrier, of another time, and then of each restriction.
    disutility: Float[Array, "rows costs"]
    noise: Float[Array, " 4"]  # coefficients of variation: of the day, a market, a segment and a row
    variance_ratio: Float[Array, ""]


class Windows(NamedTuple):
    """The decision windows of the population's rows. Times are in minutes."""

    is_used: Bool[Array, " rows"]
    shortest: Float[Array, " rows"]  # the market's shortest trip, by the local clocks
    tolerance: Float[Array, " rows"]
    by_hour: Float[Array, "rows 24"]  # the share whose window's middle is before the end of each hour
    early: Float[Array, "rows 3"]  # the cost's top, middle and slope
    late: Float[Array, "rows 3"]
    arrives: Float[Array, " paths"]


class LogitCosts(NamedTuple):
    """In money. Other segments have no noise, and buy if they can."""

    noise: Float[Array, " segments"]  # the scale of the Gumbel term
    no_purchase: Float[Array, " segments"]
    of_path: Float[Array, "segments paths"]


class Marketplace(NamedTuple):
    """All carriers' schedules and fares. The last path and the last leg are padding."""

    market_paths: Int[Array, "markets choices"]
    market_size: Int[Array, " markets"]
    path_legs: Int[Array, "paths stages"]
    connections: Float[Array, " paths"]
    carrier: Int[Array, " paths"]
    departs: Float[Array, " paths"]  # in minutes
    fare: Float[Array, "paths classes"]  # infinite for padding
    rules: Int[Array, "paths classes"]  # a bit for each restriction
    seats: Int[Array, " legs"]
    time_window: Float[Array, ""]
    windows: Windows | None = None
    logit: LogitCosts | None = None


class Airline(NamedTuple):
    """What one carrier knows or believes, with its own numbering of legs and paths."""

    distance: Float[Array, " legs"]
    fare: Float[Array, "classes paths"]  # padding repeats the lowest fare
    fare_class: Int[Array, "classes paths"]
    on_sale: Bool[Array, "frames classes paths"]
    market: Int[Array, " paths"]  # in the numbering of `Marketplace`
    frat5: Float[Array, "frames paths"]  # relative to the path's lowest fare
    adjustment: Float[Array, ""]
    explore: Float[Array, ""]
    # The share of price demand that would pay each fare. If it is given, it is believed in place of `frat5`.
    willing: Float[Array, "frames classes paths"] | None = None
    overbooking: Overbooking | None = None  # with no bookings held. The rates are the true ones
    # Of a sale for each show, in the mean over the frame. None if that is its fare.
    worth: Float[Array, "frames classes paths"] | None = None


class Attrition(NamedTuple):
    """The truth about cancellations and no-shows, which is the same for every booking."""

    reach: Float[Array, " parts+1"]  # the hazard up to the start of each part of each frame
    no_show: Float[Array, ""]


class World(NamedTuple):
    demand: Population
    offers: Marketplace
    airlines: tuple[Airline, ...]
    attrition: Attrition | None = None
    days: Int[Array, " frames"] | None = None  # in each frame, if some carrier optimises daily

    @property
    def parts(self) -> int:
        """In which each frame is sold."""
        return (len(self.attrition.reach) - 1) // len(self.demand.arrived) if self.attrition else 1


@dataclass(frozen=True, eq=False, repr=False)
class OwnCode:
    """A user's objects. They may change between calls, so no other holder counts as equal to this one."""

    optimizer: Optimizer | None = None
    forecaster: Forecaster | None = None

    def __repr__(self) -> str:
        return " or ".join(name_of(part) for part in (self.forecaster, self.optimizer) if part)


NOTHING_OWN = OwnCode()


class Method(NamedTuple):
    """The part of a carrier's system and network that shapes the compiled program."""

    forecast: str | None  # None for first come, first served
    unconstrain: str | None  # "em" or "average"
    adjusts: bool
    explores: bool
    matches: bool
    options: MethodOptions
    by_class: bool
    paths: Paths
    most_seats: int  # or bookings, where a leg may hold more of those
    own: OwnCode
    excess_width: int = 1  # at least the bookings that any leg may hold beyond its seats
    parts: int = 1  # of a frame
    by_leg: bool = False
    daily: bool = False
    adjustment_form: str = "frat5"
    alpha: float = 0.0
    q_variance: float = 0.0

    def on_legs(self, legs: int) -> "Method":
        """For what is forecast. By leg, each leg stands for a path."""
        return self._replace(paths=tuple((leg,) for leg in range(legs))) if self.by_leg else self

    @property
    def pools_by_value(self) -> bool:
        """Adjusted fares differ by frame, so a path's products then pool by value and not by class."""
        return self.adjusts and not self.by_class

    @property
    def splits_fares(self) -> bool:
        return self.options.preset.valuation == "split"

    def holding(self, legs: Overbooking, parts: int) -> "Method":
        """With tables for all the bookings that these legs may hold, and the price of one more."""
        most, width = int(legs.most.max()) + 1, legs.excess_width + 1
        return self._replace(most_seats=most, excess_width=width, parts=parts)

    def network(self, airline: Airline, seats: Array, frame: Array | int = 0) -> Inventory:
        """`seats` is the capacity less the bookings held. Frames count from `frame`, as in `from_now`."""
        frames = len(airline.on_sale)
        network = inventory_of(self.paths, seats, frames, airline.distance)
        if not (legs := airline.overbooking):
            return network
        hazard = jnp.roll(legs.hazard * (jnp.arange(frames) >= frame)[None], -frame, 1)
        legs = legs._replace(held=legs.capacity - seats, hazard=hazard, width=self.excess_width)
        network = replace(network, overbooking=legs)
        return replace(network, seats_left=network.room_for_shows())


class Program(NamedTuple):
    """Everything, besides the shapes of the arrays, for which the departure loop is compiled."""

    methods: tuple[Method, ...]
    most_passengers: int
    window: int
    control_from: int
    forecast_every: int
    segments: int


def single(numbers: Any) -> Any:
    """The loop runs in 32 bits on any device. Revenue is counted outside it, in 64."""
    array = np.asarray(numbers)
    return array.astype({"f": np.float32, "i": np.int32, "b": bool}[array.dtype.kind])


def spans(world: World) -> list[tuple[slice, slice]]:
    """Each carrier's paths and legs among all."""
    found, path, leg = [], 0, 0
    for airline in world.airlines:
        paths, legs = airline.fare.shape[1], len(airline.distance)
        found.append((slice(path, path + paths), slice(leg, leg + legs)))
        path, leg = path + paths, leg + legs
    return found
