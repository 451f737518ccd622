"""Demand models that are nested by fare: what opening each class in turn adds, and what it costs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from fareadj_jax.base.numerics import negligible


class Ladder(NamedTuple):
    """Classes in the first axis, by family and falling fare.

    Opening class k adds `demand[k]` sales and `fare[k] * demand[k] - buy_down[k]` revenue. These
    increments keep the digits that differences of cumulative revenue would lose.
    """

    fare: Float[Array, "classes *batch"]
    demand: Float[Array, "classes *batch"]
    buy_down: Float[Array, "classes *batch"]
    idle: Bool[Array, "classes *batch"]  # nobody would buy the class
    first: Bool[Array, "classes *batch"]  # the class heads a family


def hybrid_ladder(fare: Array, product_demand: Array, price_demand: Array, first: Array) -> Ladder:
    """Product demand buys its own class, and price demand the lowest open class of its family."""
    price_demand = _significant(price_demand)
    demand = _significant(product_demand) + price_demand
    above = _sum_above(price_demand, first)
    return Ladder(fare, demand, above * _fall(fare), (demand == 0) & (above == 0), first)


def logit_ladder(fare: Array, arrivals: Array, weight: Array) -> Ladder:
    """One logit segment. Class k's modifier is the sum over dearer i of `weight[i] * (fare[i] - fare[k])`."""
    first = one_family(fare)
    above = _sum_above(weight, first)
    demand = _significant(arrivals[None] / (1 + above) * weight / (1 + above + weight))
    step = above * _fall(fare)
    return Ladder(fare, demand, demand * (_sum_above(step, first) + step), demand == 0, first)


def one_family(fare: Array) -> Array:
    """The `first` flags of a single ladder."""
    return jnp.zeros(fare.shape, bool).at[0].set(True)


def _fall(fare: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(fare[:1]), fare[:-1] - fare[1:]])


def _significant(demand: Array) -> Array:
    """Flush a negligible demand to zero and keep its gradient."""
    return demand - lax.stop_gradient(jnp.where(demand > negligible(demand), 0, demand))


def _sum_above(amount: Array, first: Array) -> Array:
    def add(total: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        own, heads_family = entry
        total = jnp.where(heads_family, 0, total)
        return total + own, total

    return lax.scan(add, jnp.zeros_like(amount[0]), (amount, first))[1]
