"""L-BFGS for small, smooth problems."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax  # type: ignore[import-untyped]
from jax import Array, lax


def minimise(objective: Callable[[Array], Array], start: Array, tolerance: float, most_steps: int) -> Array:
    """Step until no entry of the gradient is above `tolerance`. The caller checks that it got there."""
    search = optax.scale_by_backtracking_linesearch(
        30, decrease_factor=0.5, increase_factor=4, store_grad=True
    )
    solver = optax.lbfgs(linesearch=search)
    value_and_gradient = optax.value_and_grad_from_state(objective)

    def step(carry: tuple[Array, Any, int]) -> tuple[Array, Any, int]:
        point, state, steps = carry
        value, gradient = value_and_gradient(point, state=state)
        change, state = solver.update(gradient, state, point, value=value, grad=gradient, value_fn=objective)
        return point + change, state, steps + 1

    def goes_on(carry: tuple[Array, Any, int]) -> Array:
        steep = jnp.abs(optax.tree.get(carry[1], "grad")).max() > tolerance
        return (carry[2] == 0) | (steep & (carry[2] < most_steps))

    return lax.while_loop(goes_on, step, (start, solver.init(start), 0))[0]
