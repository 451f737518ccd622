"""Indexing for inner loops, where every extra operation counts."""

from jax import Array, lax


def entry(array: Array, index: Array) -> Array:
    """`array[index]`, without the test for a negative index."""
    found: Array = lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
    return found


def with_entry(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, without a scatter."""
    new: Array = lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
    return new


def take(array: Array, index: Array) -> Array:
    """`array[index]` for an array of indices that are all in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
