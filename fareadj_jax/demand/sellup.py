"""Exponential sell-up, given by beta or by FRAT5."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from fareadj_jax.base.arrays import Numbers, compiled, is_traced
from fareadj_jax.base.checks import aligned, checked
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.ordering import classes_first, classes_last, descending
from fareadj_jax.demand.ladder import one_family
from fareadj_jax.demand.willingness import beta_of, log_share_willing, share_willing


def frat5_to_beta(frat5: Numbers, base_fare: Numbers) -> Array:
    """The beta at which half of the passengers would pay `frat5` times the base fare.

    `beta = ln 2 / (base_fare * (frat5 - 1))`, per unit of currency. The arguments broadcast.

    Examples:
        >>> print(f"{fa.frat5_to_beta(2, base_fare=100):.5f}")
        0.00693
    """
    frat5, base_fare = jnp.broadcast_arrays(checked("frat5", frat5), checked("base_fare", base_fare))
    is_defined = (frat5 > 1) & (base_fare > 0)
    if not is_traced(is_defined) and not is_defined.all():
        raise InputError(InputProblem("sell-up is undefined", "Pass a frat5 above 1 and a base_fare above 0"))
    return beta_of(frat5, base_fare)


def sellup_demand(
    fare: Numbers, demand: Numbers, beta: Numbers, base_fare: Numbers | None = None
) -> Float[Array, "*batch classes"]:
    """The price demand of each class under exponential sell-up.

    `demand * exp(-beta * (fare - base_fare))` passengers buy when `fare` is the lowest open. The
    result is those who would pay each fare but not the next one up, as `adjust_fares` takes it.

    Args:
        fare: [..., classes], in any order.
        demand: [...], passengers who would pay the base fare.
        beta: [...], per unit of currency.
        base_fare: [...]. The default is the lowest fare.

    Examples:
        Of the 40 who would pay 100, half would pay 200.

        >>> fa.sellup_demand([200, 100], demand=40, beta=fa.frat5_to_beta(2, 100)).round().tolist()
        [20.0, 20.0]
    """
    fare = jnp.atleast_1d(checked("fare", fare))
    base_fare = fare.min(-1) if base_fare is None else checked("base_fare", base_fare)
    return _in_any_order(
        *aligned(
            fare=fare,
            demand=checked("demand", demand)[..., None],
            beta=checked("beta", beta)[..., None],
            base_fare=base_fare[..., None],
        )
    )


@compiled()
def _in_any_order(fare: Array, demand: Array, beta: Array, base_fare: Array) -> Array:
    order, rank = descending(fare)
    curve = (demand[..., 0], beta[..., 0], base_fare[..., 0])
    return classes_last(ladder_sellup(classes_first(fare, order), *curve), rank)


def ladder_sellup(
    fare: Float[Array, "classes *batch"], demand: Array, beta: Array, base_fare: Array, first: Any = None
) -> Float[Array, "classes *batch"]:
    """`sellup_demand` on falling fares in the first axis. `first` flags the heads of several families."""
    demand, beta, base_fare = (jnp.broadcast_to(part, fare.shape) for part in (demand, beta, base_fare))
    first = one_family(fare) if first is None else first
    willing = demand * share_willing(beta, fare - base_fare)
    fall = jnp.where(first, 0, jnp.roll(fare, 1, axis=0) - fare)
    # expm1 keeps the difference between close fares accurate.
    return willing * jnp.where(first, 1, -jnp.expm1(log_share_willing(beta, fall)))
