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
from fareadj_jax.base.limits import MAX_BOOKINGS, MAX_LEGS_PER_PATH, MAX_SEATS, TOO_MANY_LEGS
from fareadj_jax.base.pytrees import Pytree
from fareadj_jax.demand.arrays import Demand, DemandArrays, amounts_of, by_cell, common_shape, demand_arrays
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.terms import Plan, Terms, checked_upgrades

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

    It is a pytree. `paths`, `most_seats`, `steps`, `names` and `upgrade_to` are fixed under `jit`, and the
    rest is data.

    Attributes:
        fare: [classes], [paths, classes] or [paths, frames, classes]. Frame 0 is now.
        demand: each frame's independent demand as an array that broadcasts against `fare`, or a
            `StandardDemand`, `HybridDemand`, `DemandArrays` or `DemandModel`.
        seats: [legs], the seats left, or with `sold` the capacity.
        paths: the legs of each path, numbered from 0. By default path k is leg k alone.
        most_seats: the length of the tables of bid prices. It is needed when `seats` is traced. Where legs
            overbook it counts bookings, and is needed when the rates are traced too.
        on_sale: false for a class that is not sold in a frame, and for padding. Its demand is dropped.
        distance: [legs], for proration by distance.
        steps: periods a frame, if they are part of the problem, as in Topaloglu's benchmarks.
        names: the `legs`, `paths`, `days_prior` and `classes` along the axes, if it came from tables.
        sold: [legs], the bookings held. They may exceed `seats`.
        cancel_rate: [frames] or [legs, frames], the share of those held at a frame's start that
            cancel in it.
        no_show: [legs], the share of the bookings at departure that do not come.
        denied_cost: [legs], of one passenger left behind. Where it is infinite or not given, no more
            bookings than seats are accepted.
        refund: the share of the fare that is paid back, which broadcasts against `fare`. The default is 1.
        upgrade_to: [legs], the cabin above each leg or -1. A lower cabin's `seats` and `sold` include those
            above it, and a higher cabin's paths list the lower one too.

    Examples:
        >>> problem = fa.Problem([400, 150], [6, 30], seats=20)
        >>> fa.solve(problem.replace(seats=[3])).available.tolist()
        [[3, 0]]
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
    sold: Array | None
    cancel_rate: Array | None
    no_show: Array | None
    denied_cost: Array | None
    refund: Array | None
    upgrade_to: tuple[int, ...] | None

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
        sold: Numbers | None = None,
        cancel_rate: Numbers | None = None,
        no_show: Numbers | None = None,
        denied_cost: Numbers | None = None,
        refund: Numbers | None = None,
        upgrade_to: Sequence[int] | None = None,
    ) -> None:
        terms, has_most = Terms.checked(sold, cancel_rate, no_show, denied_cost, refund), bool(most_seats)
        seats, most_seats = _checked_seats(seats, most_seats, MAX_BOOKINGS if terms.are_given else MAX_SEATS)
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
            **terms._asdict(),
        }
        fields["upgrade_to"] = (
            None if upgrade_to is None else checked_upgrades(upgrade_to, fields["paths"], len(seats))
        )
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        frames, plan = self.shape[1], None
        if terms.are_given:
            if (needed := terms.most_bookings(seats, frames)) is None and not has_most:
                remedy = "Pass most_seats too: the most bookings that a leg may hold, as a plain integer"
                raise InputError(InputProblem("the bookings held or the rates are traced", remedy))
            object.__setattr__(self, "most_seats", max(most_seats, needed or 0))
            plan = terms.plan(seats, self.fare, self.on_sale, frames, _may_buy_down(amounts))
        object.__setattr__(self, "_plan", plan)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values for these attributes."""
        return dataclasses.replace(self, **changes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of paths, frames and classes."""
        flags = {name: part for name in ("on_sale", "refund") if (part := getattr(self, name)) is not None}
        shape = common_shape(fare=self.fare, **amounts_of(self.demand), **flags)
        if shape[0] != len(self.paths):
            fault = f"the fares and demand are for {shape[0]} paths, and there are {len(self.paths)}"
            remedy = "Pass [paths, classes] or [paths, frames, classes], with the legs of each path"
            raise InputError(InputProblem(fault, remedy))
        by_leg = {} if self.distance is None else {"distance": (self.distance, "legs")}
        require_axes("Give one number for each leg, and vmap for more", seats=(self.seats, "legs"), **by_leg)
        terms_of(self).check_shapes(len(self.seats), shape[1])
        return shape

    @property
    def incidence(self) -> Float[Array, "legs paths"]:
        """1 where a path uses a leg, and otherwise 0."""
        return jnp.asarray(inventory_of(self.paths, self.seats, 1).incidence().toarray(), self.fare.dtype)

    def _is_fixed(self, name: str, value: object) -> bool:
        return name in ("paths", "most_seats", "steps", "names", "upgrade_to", "_plan")

    def __repr__(self) -> str:
        return f"Problem({len(self.paths)} paths, fare {jnp.shape(self.fare)}, seats {jnp.shape(self.seats)})"


def terms_of(problem: Problem) -> Terms:
    return Terms._make(getattr(problem, name) for name in Terms._fields)


def plan_of(problem: Problem) -> Plan | None:
    return vars(problem)["_plan"]  # type: ignore[no-any-return]


def _may_buy_down(amounts: dict[str, Array]) -> bool:
    parts = [amounts[name] for name in ("price_demand", "sellup_demand") if name in amounts]
    return any(is_traced(part) or np.asarray(part).any() for part in parts)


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
        routes = tuple(
            tuple(whole(f"a leg of paths[{k}]", leg, 0, legs - 1) for leg in path)
            for k, path in enumerate(paths)
        )
    except TypeError:
        remedy = "List the legs of each path, such as [[0], [1], [0, 1]]"
        raise InputError(InputProblem("paths is not a list of lists", remedy)) from None
    for k, route in enumerate(routes):
        if not route or len(set(route)) < len(route):
            fault = f"paths[{k}] is empty or repeats a leg"
            raise InputError(InputProblem(fault, "List each of its legs once"))
        if len(route) > MAX_LEGS_PER_PATH:
            raise InputError(InputProblem(f"paths[{k}] has over {MAX_LEGS_PER_PATH} legs", TOO_MANY_LEGS))
    return routes


def _checked_seats(seats: Numbers, most: int | None, limit: int) -> tuple[Array, int]:
    most = None if most is None else whole("most_seats", most, 1, limit)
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
