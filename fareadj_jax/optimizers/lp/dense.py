"""Either LP on padded arrays [products, paths] under `jit`. The smoothed one has derivatives."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.grouping import maxima
from fareadj_jax.base.numerics import ratio, rounding
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.dp.derivative_guards import once_differentiable
from fareadj_jax.optimizers.lp.simplex import LpSolution, solve_lp
from fareadj_jax.optimizers.lp.smooth import path_totals, smooth_lp, summed
from fareadj_jax.runtime.devices import on_host

FLATTEST = 1e-4  # the least curvature that still fixes the costs, as a share of the greatest


class Routes(NamedTuple):
    """As `smooth_lp` takes them."""

    path_legs: Array
    leg_paths: Array

    @classmethod
    def of(cls, network: Inventory) -> "Routes":
        tables = ((network.path_legs, len(network.legs)), (network.leg_paths(), len(network.path_legs)))
        return cls._make(jnp.asarray(np.where(table < 0, end, table).T, np.int32) for table, end in tables)


class DenseLp:
    def __init__(self, network: Inventory, value: Array, demand: Array, name: str) -> None:
        self.network, self.is_exact = network, name == "exact"
        self.value, self.wanted = jnp.where(value > 0, value, 0), jnp.where(value > 0, demand, 0)
        self.demand = self.wanted * (network.full_legs_of_paths() == 0)[None]
        self.top = jnp.where(self.demand > 0, self.value, 0).max(0)
        self.seats = jnp.asarray(network.seats_left, value.dtype)

    def solve(self) -> LpSolution:
        legs, converged = len(self.seats), jnp.asarray(True)
        if self.is_exact:
            both = on_host(_highs(self.network), legs + len(self.top), self.value, self.wanted, self.seats)
            cost, sales = both[:legs], both[legs:]
        else:
            products = once_differentiable((self.value, self.demand, self.top))
            cost, sales, converged = jax.jit(_smooth_costs)(products, self.seats, Routes.of(self.network))
        cost = self._capped(cost)
        lp = LpSolution.at(self.network, cost, lax.stop_gradient(sales), *self._margins(cost))
        return lp if self.is_exact else self._smoothed(lp, lp.displacement_cost, converged)

    def solve_from(self, start: Array) -> LpSolution:
        """The smoothed LP to a tenth of a seat, for one of many like problems. A full leg's cost is 0."""
        lp = smooth_lp(self.value, self.demand, self.seats, *Routes.of(self.network), start)
        cost = self._capped(lp.displacement_cost)
        solution = LpSolution.at(self.network, cost, lp.sales, *self._margins(cost))
        return self._smoothed(solution, cost, lp.converged)

    def _capped(self, cost: Array) -> Array:
        """A show can always be had for the denied cost."""
        legs = self.network.overbooking
        return jnp.where(cost > legs.denied_cost, legs.charged, cost) if legs else cost

    def _smoothed(self, lp: LpSolution, cost: Array, converged: Array) -> LpSolution:
        """Where demand far exceeds the seats, smoothing lifts a cost just above the fare that sets it.

        As a fixed price, it is lowered until the path that sells most on each leg has a class open.
        """
        network, price = self.network, self._price(cost)
        leg, is_leg = network.path_legs.clip(0), network.path_legs >= 0
        sales = lp.sales[:, None] * is_leg
        leads = ((sales > 0) & (sales == maxima(leg, sales, len(cost))[leg])).any(1)
        excess = jnp.where(leads & (price > self.top), 1 - ratio(self.top, price), 0)
        fixed = cost * (1 - maxima(leg, excess[:, None] * is_leg, len(cost)))
        return lp._replace(displacement_cost=cost, converged=converged, fixed_price=fixed)

    def surplus(self, cost: Array) -> Array:
        if self.is_exact:
            return jnp.where(self.network.full_legs_of_paths() > 0, 0, self._margins(cost)[0])
        return path_totals(self.value, self.demand, self.top, self._price(cost))[1]

    def _price(self, cost: Any) -> Array:
        return jnp.asarray(self.network.over_legs(cost)).sum(1)

    def _margins(self, cost: Array) -> tuple[Array, Array]:
        """Each path's surplus over its price, and the largest margin that it has demand for."""
        margin = self.value - self._price(cost)[None]
        margin = jnp.where(margin > 0, margin, 0)
        return (margin * self.wanted).sum(0), jnp.where(self.wanted > 0, margin, 0).max(0)


def _highs(network: Inventory) -> Any:
    """From a copy of the network that holds nothing traced."""
    fixed = Inventory(network.legs, network.days_prior, np.zeros(0, int), network.path_legs)
    kind = float if network.overbooking else int

    def solve(*arrays: Floats) -> Floats:
        # Numbers that no model has make the solution not valid, and must not stop HiGHS first.
        value, demand, seats = (np.maximum(np.nan_to_num(part, posinf=0), 0) for part in arrays)
        paths = np.arange(value.shape[1] + 1)
        start, frame = paths * len(value), np.zeros(value.size, int)
        increments = Increments(start, start, paths, frame, value.T.ravel(), demand.T.ravel())
        lp = solve_lp(replace(fixed, seats_left=seats.astype(kind)), increments)
        return np.append(lp.displacement_cost, lp.sales)

    return solve


Products = tuple[Array, ...]  # values, demands, and each path's top value


@jax.custom_jvp
def _smooth_costs(products: Products, seats: Array, routes: Routes) -> tuple[Array, Array, Array]:
    """The costs, each path's sales, and whether they converged."""
    value, demand, top = products
    tolerance = max(1e-4, 1e4 * rounding(value))
    # Aim closer than is required: a product that is nearly closed would otherwise pass for the marginal one.
    solved = smooth_lp(value, demand, seats, *routes, jnp.zeros_like(seats), top, tolerance / 1000)
    return solved.displacement_cost, solved.sales, solved.error <= tolerance


@_smooth_costs.defjvp
def _implicit_derivative(primals: Any, tangents: Any) -> Any:
    """The costs move so that the legs that have one stay just full."""
    products, _, routes = primals
    cost, sales, converged = _smooth_costs(*primals)

    def sold(products: Products, at: Array) -> Array:
        return summed(path_totals(*products, summed(at, routes.path_legs))[0], routes.leg_paths) * (cost > 0)  # type: ignore[call-arg]

    bend = -jax.jacfwd(sold, 1)(products, cost) * (cost > 0)[None]
    size = jnp.diag(bend)
    scale = jnp.where(size > 0, lax.rsqrt(jnp.where(size > 0, size, 1)), 0)
    # Legs that sell to the same passengers fix only the sum of their costs, so its split is left as it is.
    inverse = jnp.linalg.pinv(scale[:, None] * bend * scale[None], rtol=FLATTEST, hermitian=True)
    oversold = jax.jvp(lambda moved: sold(moved, cost), (products,), (tangents[0],))[1]
    oversold -= tangents[1] * (cost > 0)  # the room for shows moves with the rates
    change = scale * jnp.matmul(inverse, scale * oversold, precision="highest")
    return (cost, sales, converged), (change, jnp.zeros_like(sales), np.zeros((), jax.dtypes.float0))
