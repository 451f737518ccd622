"""Sums and maxima by group, for formulas that take NumPy arrays on the host and JAX arrays under `jit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def totals(group: Any, amount: Any, groups: int) -> Any:
    """The sum of the amounts in each group, as floats. The two arrays broadcast."""
    xp = namespace(group, amount)
    group, amount = (part.ravel() for part in xp.broadcast_arrays(group, amount))
    if xp is np:
        return np.bincount(group, amount, groups).astype(float, copy=False)
    empty = jnp.zeros(groups, jnp.result_type(amount, 0.0))
    return empty.at[group].add(amount, mode="promise_in_bounds", wrap_negative_indices=False)


def maxima(group: Any, amount: Any, groups: int) -> Any:
    """The largest amount in each group, or 0 if that is more."""
    xp = namespace(group, amount)
    group, amount = (part.ravel() for part in xp.broadcast_arrays(group, amount))
    if xp is not np:
        return jnp.zeros(groups, amount.dtype).at[group].max(amount)
    largest = np.zeros(groups, amount.dtype)
    np.maximum.at(largest, group, amount)
    return largest


def running_max(numbers: Any) -> Any:
    """Along the first axis."""
    return np.maximum.accumulate(numbers) if namespace(numbers) is np else lax.cummax(numbers)
