"""A whole network as one pytree of arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fareadj_jax.base.arrays import Numbers, is_traced
from fareadj_jax.base.checks import checked, require_axes, whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_LEGS_PER_PATH, MAX_SEATS
from fareadj_jax.base.pytrees import Pytree
from fareadj_jax.demand.arrays import Demand, DemandArrays, amounts_of, by_cell, common_shape, demand_arrays
from fareadj_jax.network.inventory import Inventory

Paths: TypeAlias = tuple[tuple[int, ...], ...]


class Names(NamedTuple):
    """What the axes of a problem's arrays stand for."""

    legs: tuple[str, ...]
    paths: tuple[str, ...]
    days_prior: tuple[float, ...]
    classes: tuple[str, ...]


class Cells(NamedTuple):
    """A problem's arrays, all as [paths, frames, classes]."""

    fare: Array
    on_sale: Array
    demand: DemandArrays


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Problem(Pytree):
    """Legs, paths, fares and demand as arrays. `Network.problem()` makes one from tables.

    It is a pytree. `paths`, `most_seats`, `steps` and `names` are fixed under `jit`, and the rest is data.

    Attributes:
        fare: [classes], [paths, classes] or [paths, frames, classes]. Frame 0 is now.
        demand: each frame's independent demand as an array that broadcasts against `fare`, or a
            `StandardDemand`, `HybridDemand`, `DemandArrays` or `DemandModel`.
        seats: [legs], the seats left.
        paths: the legs of each path, numbered from 0. By default path k is leg k alone.
        most_seats: the length of the tables of bid prices. It is needed when `seats` is traced.
        on_sale: false for a class that is not sold in a frame, and for padding. Its demand is dropped.
        distance: [legs], for proration by distance.
        steps: periods a frame, if they are part of the problem, as in Topaloglu's benchmarks.
        names: the `legs`, `paths`, `days_prior` and `classes` along the axes, if it came from tables.
    """

    fare: Array
    demand: Any
    seats: Array
    paths: Paths
    most_seats: int
    on_sale: Array | None
    distance: Array | None
    steps: int | None
    names: Names | None

    def __init__(
        self,
        fare: Numbers,
        demand: Demand,
        *,
        seats: Numbers,
        paths: Sequence[Sequence[int]] | None = None,
        most_seats: int | None = None,
        on_sale: Numbers | None = None,
        distance: Numbers | None = None,
        steps: int | None = None,
        names: Names | None = None,
    ) -> None:
        seats, most_seats = _checked_seats(seats, most_seats)
        amounts = amounts_of(demand)
        if isinstance(demand, tuple) and hasattr(demand, "_replace"):
            demand = demand._replace(**amounts)
        fields = {
            "fare": checked("fare", fare),
            "demand": amounts.get("demand", demand),
            "seats": seats,
            "paths": checked_paths(
                [[leg] for leg in range(len(seats))] if paths is None else paths, len(seats)
            ),
            "most_seats": most_seats,
            "on_sale": None if on_sale is None else jnp.asarray(on_sale, bool),
            "distance": None if distance is None else _checked_distance(distance),
            "steps": steps,
            "names": names,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        _ = self.shape

    def replace(self, **changes: Any) -> Self:
        """A copy with other values for these attributes."""
        return dataclasses.replace(self, **changes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of paths, frames and classes."""
        flags = {} if self.on_sale is None else {"on_sale": self.on_sale}
        shape = common_shape(fare=self.fare, **amounts_of(self.demand), **flags)
        if shape[0] != len(self.paths):
            fault = f"the fares and demand are for {shape[0]} paths, and there are {len(self.paths)}"
            remedy = "Pass [paths, classes] or [paths, frames, classes], with the legs of each path"
            raise InputError(InputProblem(fault, remedy))
        by_leg = {} if self.distance is None else {"distance": (self.distance, "legs")}
        require_axes("Give one number for each leg, and vmap for more", seats=(self.seats, "legs"), **by_leg)
        return shape

    @property
    def incidence(self) -> Float[Array, "legs paths"]:
        """1 where a path uses a leg, and otherwise 0."""
        return jnp.asarray(inventory_of(self.paths, self.seats, 1).incidence().toarray(), self.fare.dtype)

    def _is_fixed(self, name: str, value: object) -> bool:
        return name in ("paths", "most_seats", "steps", "names")

    def __repr__(self) -> str:
        return f"Problem({len(self.paths)} paths, fare {jnp.shape(self.fare)}, seats {jnp.shape(self.seats)})"


def cells_of(problem: Problem) -> Cells:
    shape, fare = problem.shape, jnp.asarray(problem.fare, float)
    on_sale = jnp.asarray(True if problem.on_sale is None else problem.on_sale)
    if on_sale.ndim > fare.ndim or (fare.ndim == 2 and on_sale.ndim == 3):
        fare = by_cell("fare", fare)
    on_sale = by_cell("on_sale", on_sale) if fare.ndim == 3 else on_sale
    # A DemandModel sees the fares as they were given, unless the classes on sale add an axis.
    demand = demand_arrays(problem.demand, *jnp.broadcast_arrays(fare, on_sale))

    def spread(array: Array) -> Array:
        return jnp.broadcast_to(by_cell("fare", array), shape)

    by_class = DemandArrays._make([*map(spread, demand[:-1]), demand.choice_cells])
    return Cells(spread(fare), spread(on_sale), by_class)


def is_usable(cells: Cells) -> Array:
    """Whether the numbers of the classes on sale are finite and not negative, for those that are traced."""
    by_class = [jnp.where(cells.on_sale, part, 0) for part in (cells.fare, *cells.demand[:-1])]
    numbers = [
        part for part in jax.tree.leaves((by_class, cells.demand.choice_cells)) if part.dtype.kind == "f"
    ]
    return jnp.stack([(jnp.isfinite(part) & (part >= 0)).all() for part in numbers]).all()


def inventory_of(paths: Paths, seats: Any, frames: int, distance: Any = None) -> Inventory:
    longest = max(map(len, paths))
    path_legs = np.array([(*legs, *[-1] * (longest - len(legs))) for legs in paths], np.int32)
    names, days_prior = tuple(map(str, range(len(seats)))), np.arange(frames, 0.0, -1)
    return Inventory(names, days_prior, seats, path_legs, distance=distance)


def paths_of(network: Inventory) -> Paths:
    return tuple(tuple(leg for leg in legs if leg >= 0) for legs in network.path_legs.tolist())


def checked_paths(paths: Sequence[Sequence[int]], legs: int) -> Paths:
    try:
        routes = tuple(tuple(whole("a path's leg", leg, 0, legs - 1) for leg in path) for path in paths)
    except TypeError:
        remedy = "List the legs of each path, such as [[0], [1], [0, 1]]"
        raise InputError(InputProblem("paths is not a list of lists", remedy)) from None
    if any(not route or len(set(route)) < len(route) for route in routes):
        raise InputError(InputProblem("a path is empty or repeats a leg", "List each of its legs once"))
    if any(len(route) > MAX_LEGS_PER_PATH for route in routes):
        raise InputError(InputProblem(f"a path has over {MAX_LEGS_PER_PATH} legs", "Split it"))
    return routes


def _checked_seats(seats: Numbers, most: int | None) -> tuple[Array, int]:
    most = None if most is None else whole("most_seats", most, 1, MAX_SEATS)
    if any(map(is_traced, jax.tree.leaves(seats))):
        if most is None:
            raise InputError(InputProblem("seats is traced", "Pass most_seats too, as a plain integer"))
        if not jnp.issubdtype((counts := jnp.atleast_1d(jnp.asarray(seats))).dtype, jnp.integer):
            remedy = "Pass integers. A leg's bid price is what its last seat adds to the revenue"
            raise InputError(InputProblem(f"seats has the type {counts.dtype}", remedy))
        return counts.astype(jnp.int32), most
    known = np.atleast_1d(np.asarray(seats, float))
    if not known.size or not ((known >= 0) & (known <= MAX_SEATS) & (known == np.floor(known))).all():
        remedy = f"Give each leg a whole number from 0 to {MAX_SEATS:,}"
        raise InputError(InputProblem(f"seats is {seats!r}", remedy))
    return jnp.asarray(known, jnp.int32), max(most or 1, int(known.max()))


def _checked_distance(distance: Numbers) -> Array:
    lengths = jnp.atleast_1d(checked("distance", distance))
    if not is_traced(lengths) and not np.asarray(lengths).all():
        raise InputError(InputProblem("a distance is 0", "Give each leg a distance above 0"))
    return lengths
