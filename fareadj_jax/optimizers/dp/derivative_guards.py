"""Where autodiff would give a wrong derivative of a dynamic program, it gets NaN or a refusal instead."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fareadj_jax.base.errors import InputError, InputProblem


def nan_unless(valid: Array, array: Array) -> Array:
    """NaN where not valid, in the derivatives too. `jnp.where` would give derivatives of 0."""
    return array * jnp.where(valid, 1, jnp.nan).astype(array.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def not_differentiable(method: str, inputs: Any) -> Any:
    """The inputs as they are, for a method whose controls move in jumps or come from the host."""
    return inputs


@not_differentiable.defjvp
def _no_derivative(method: str, primals: Any, tangents: Any) -> Any:
    raise InputError(
        InputProblem(f"{method} has no derivative", "Differentiate dp or lp, with the smooth LP")
    )


@jax.custom_jvp
def once_differentiable(inputs: tuple[Array, ...]) -> tuple[Array, ...]:
    """The inputs as they are. Guard them together, so that mixed second derivatives are refused too."""
    return inputs


@once_differentiable.defjvp
def _first_derivative(primals: Any, tangents: Any) -> Any:
    return _differentiated(*primals), tangents[0]


@jax.custom_jvp
def _differentiated(inputs: tuple[Array, ...]) -> tuple[Array, ...]:
    return inputs


@_differentiated.defjvp
def _second_derivative(primals: Any, tangents: Any) -> Any:
    fault = (
        "a dynamic program has no second derivative by autodiff, which would miss how the times at which "
        "classes open and close move"
    )
    remedy = (
        "Take central differences of the gradient instead, in float64 with steps of about 2% of the input"
    )
    raise InputError(InputProblem(fault, remedy))
