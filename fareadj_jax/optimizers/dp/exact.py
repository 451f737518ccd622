"""The exact network dynamic program: a reference for networks of a few small legs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from fareadj_jax.base.arrays import Numbers, compiled, is_traced
from fareadj_jax.base.checks import aligned, checked, whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_EXACT_STATES, MAX_SEATS, MAX_STEPS
from fareadj_jax.base.numerics import rounding
from fareadj_jax.network.problem import Paths, checked_paths
from fareadj_jax.optimizers.dp.derivative_guards import nan_unless, once_differentiable
from fareadj_jax.optimizers.dp.recursion import DISCRETE, POISSON, Scheme, whole_step

STEPS_PER_REQUEST = 8
FEWEST_STEPS = 64


class ExactSolution(NamedTuple):
    """The exact answer.

    Attributes:
        revenue: the expected revenue of the best policy with the given seats.
        value: J at the start of each frame, with an axis for each leg's seats left, from 0.

    Examples:
        >>> fa.exact_network_dp([[100]], [[1]], paths=[[0, 1]], seats=[1, 1], steps=2).value[0].tolist()
        [[0.0, 0.0], [0.0, 75.0]]
    """

    revenue: Array
    value: Float[Array, "frames *seats"]


def exact_network_dp(
    fare: Numbers,
    demand: Numbers,
    *,
    paths: Sequence[Sequence[int]],
    seats: Sequence[int],
    steps: int | None = None,
    poisson: bool | None = None,
) -> ExactSolution:
    """Solve a network over every combination of seats left. More than 250,000 states are refused.

    In each period, `J(x) += sum of demand / steps * max(0, fare - (J(x) - J(x - path)))` over the
    paths that have a seat on every leg, and over their classes.

    Args:
        fare: [paths, classes] or [paths, frames, classes], face or adjusted. Frame 0 is now.
        demand: expected requests in each frame; broadcasts against `fare`.
        paths: the legs of each path, numbered from 0.
        seats: the seats left on each leg.
        steps: periods in a frame, each with at most one request in the whole network. The default is
            Poisson arrivals.
        poisson: with `steps`, integrate Poisson arrivals in that many steps a frame. Traced demand
            needs this, because the count cannot be chosen from values that are unknown.

    Examples:
        A request comes with a chance of 0.5 in each of two periods.

        >>> float(fa.exact_network_dp([[100]], [[1]], paths=[[0, 1]], seats=[1, 1], steps=2).revenue)
        75.0
    """
    shape = tuple(whole("seats", count, 0, MAX_SEATS) + 1 for count in seats)
    if math.prod(shape) > MAX_EXACT_STATES:
        fault = f"the network has {math.prod(shape):,} states, and the limit is {MAX_EXACT_STATES:,}"
        raise InputError(InputProblem(fault, "Use fewer seats or legs, or use optimize, which decomposes it"))
    fare, demand, routes = checked_network(fare, demand, paths, len(shape))
    scheme = POISSON if steps is None or poisson else DISCRETE
    count = _step_count(demand, steps)
    # Traced demand could not be checked against its steps.
    valid = demand.sum((0, 2)).max() <= count * (1 + rounding(demand))
    fare, demand = once_differentiable((nan_unless(valid, fare), nan_unless(valid, demand)))
    value = nan_unless(valid, _solve(fare, demand, routes, shape, count, scheme))
    return ExactSolution(value[0].ravel()[-1], value)


def checked_network(
    fare: Numbers, demand: Numbers, paths: Sequence[Sequence[int]], legs: int
) -> tuple[Array, Array, Paths]:
    """Fare and demand as [paths, frames, classes], and the paths as tuples."""
    fare, demand = aligned(fare=checked("fare", fare, signed=True), demand=checked("demand", demand))
    routes = checked_paths(paths, legs)
    if fare.ndim not in (2, 3) or len(fare) != len(routes):
        fault = f"fare has shape {fare.shape} for {len(routes)} paths"
        raise InputError(InputProblem(fault, "Pass [paths, classes] or [paths, frames, classes]"))
    return (fare, demand, routes) if fare.ndim == 3 else (fare[:, None], demand[:, None], routes)


def _step_count(demand: Array, steps: int | None) -> int:
    if is_traced(demand):
        if steps is None:
            remedy = f"Pass poisson=True and steps of about {STEPS_PER_REQUEST} for each request in a frame"
            raise InputError(InputProblem("the steps cannot be chosen from traced demand", remedy))
        return whole("steps", steps, 1, MAX_STEPS)
    requests = float(np.asarray(demand).sum((0, 2)).max())
    if steps is None:
        steps = max(FEWEST_STEPS, 1 << math.ceil(STEPS_PER_REQUEST * requests).bit_length())
    if requests > whole("steps", steps, 1, MAX_STEPS) * (1 + rounding(demand)):
        fault = f"a frame expects {requests:.6g} requests, more than its {steps} steps can hold"
        raise InputError(InputProblem(fault, "Raise steps, or leave it out"))
    return steps


@compiled("routes", "shape", "steps", "scheme")
def _solve(
    fare: Array,
    demand: Array,
    routes: Paths,
    shape: tuple[int, ...],
    steps: int,
    scheme: Scheme,
) -> Array:
    def gain(fares: Array, rates: Array, value: Array, onto: Array) -> Array:
        total = jnp.zeros_like(value)
        for path, route in enumerate(routes):
            before = tuple(slice(1, None) if leg in route else slice(None) for leg in range(len(shape)))
            after = tuple(slice(None, -1) if leg in route else slice(None) for leg in range(len(shape)))
            bid = value[before] - value[after]
            # `summed_gain` as a matrix product, which over this many states is about twice as fast.
            margin = jnp.maximum(jnp.expand_dims(fares[path], range(len(shape))) - bid[..., None], 0)
            total = total.at[before].add(jnp.matmul(margin, rates[path], precision="highest"))
        return onto + total

    def frame(value: Array, products: tuple[Array, Array]) -> tuple[Array, Array]:
        def step(value: Array, _: None) -> tuple[Array, None]:
            # The state is J itself, and the rates are already those of one step.
            return whole_step(value, partial(gain, *products), scheme, 1.0, difference=lambda j: j), None

        value = lax.scan(step, value, length=steps)[0]
        return value, value

    by_frame = (jnp.maximum(fare, 0).swapaxes(0, 1), (demand / steps).swapaxes(0, 1))
    return lax.scan(frame, jnp.zeros(shape, fare.dtype), by_frame, reverse=True)[1]
