"""Ladders as independent demand, with no adjustment, the whole of it, or a part."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fareadj_jax.base.numerics import negligible
from fareadj_jax.demand.ladder import Ladder, hybrid_ladder
from fareadj_jax.demand.sellup import ladder_sellup
from fareadj_jax.demand.willingness import share_willing
from fareadj_jax.frontier.ladder import ladder_hull


class Independent(NamedTuple):
    value: Any
    demand: Any
    variance: Any
    efficient: Any


class Spread(NamedTuple):
    variance: Any  # of a class's own demand
    is_total: Any  # it covers the demand from the other tables too


class Curve(NamedTuple):
    """Exponential sell-up. The arrays broadcast against the fares."""

    demand: Any
    beta: Any
    base_fare: Any

    def scaled(self, scale: Any, lowest_fare: Array) -> "Curve":
        """With `frat5 - 1` times the scale, and the same demand at a fare that no class is below."""
        anchor = jnp.minimum(self.base_fare, lowest_fare)
        return Curve(
            self.demand * share_willing(self.beta, anchor - self.base_fare), self.beta / scale, anchor
        )


def independent_ladders(
    fare: Array,
    first: Array,
    own: tuple[Array, Array],
    spread: Spread,
    curve: Curve,
    adjust: bool,
    scale: Any = None,
    worth: Array | None = None,
) -> tuple[Independent, Array]:
    """Also gives all the price demand. `own` is product and price demand, and classes are the first axis.

    Passengers choose by `fare`. A sale brings its `worth`, where that differs.
    """
    (product, price), worth = own, fare if worth is None else worth
    from_curve = ladder_sellup(fare, *curve, first=first)
    ladder = hybrid_ladder(worth, product, price + from_curve, first)
    found = independent(ladder, spread, from_curve, adjust, scale)
    if scale is not None:
        family = jnp.cumsum(first, 0)
        in_family = family[:, None] == family[None]
        lowest = jnp.where(in_family, fare[None], jnp.inf).min(1)
        believed = ladder_sellup(fare, *curve.scaled(scale, lowest), first=first)
        value = ladder_hull(hybrid_ladder(worth, product, believed, first), believed).fare
        has_only_curve = (curve.demand > 0) & ~(in_family & (price[None] > 0)).any(1)
        value = jnp.where(has_only_curve, value, found.value)
        found = found._replace(value=value, efficient=value >= 0)
    return found, price + from_curve


def crossed_kinds(is_crossed: Any, product: Any, price: Any, any_in_ladder: Callable[[Any], Any]) -> Any:
    """A refund can leave a class worth less than one below it, and the best sets are then not nested by fare.

    Without price demand, the classes stand apart with their own worth and demand. With nothing else, the
    lowest open class is all that matters. Any other ladder is mixed, and must be searched. So is one with a
    class that adds no buyers, which is a vertical step that its hull cannot climb.
    """
    buys_down = any_in_ladder(price > 0)
    is_mixed = buys_down & any_in_ladder((product > 0) | (price <= negligible(price)))
    return is_crossed & ~buys_down, is_crossed & is_mixed


def independent(
    ladder: Ladder, spread: Spread, from_other_tables: Array, adjust: bool, scale: Any
) -> Independent:
    """Demand with no stated sd is Poisson."""
    variance = jnp.where(spread.is_total, 0, from_other_tables) + spread.variance
    if not adjust:
        return Independent(ladder.fare, ladder.demand, variance, jnp.ones_like(ladder.idle))
    adjusted = ladder_hull(ladder, variance)
    if scale is None:
        return Independent(adjusted.fare, adjusted.demand, adjusted.sd**2, adjusted.efficient)
    value = partly_adjusted(ladder.fare, adjusted.fare, scale)
    return Independent(value, ladder.demand, variance, value >= 0)


def partly_adjusted(face: Array, adjusted: Array, scale: Any) -> Array:
    """The fare less a share of its modifier. A class that can only lose revenue stays closed."""
    opens = (adjusted > -jnp.inf) & (face > -jnp.inf)
    face, adjusted = jnp.where(opens, face, 0), jnp.where(opens, adjusted, 0)
    return jnp.where(opens, face - scale * (face - adjusted), -jnp.inf)
